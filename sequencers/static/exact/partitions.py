"""All integer partitions up to a size, numbered, and linked by taking one part away."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Ints

MAX_LEVEL = 40
_MOST_DISTINCT_PARTS = 8


class Partitions(NamedTuple):
    """Those of n are numbered `first[n]` to `first[n + 1] - 1`; number 0 is the empty one.

    Partition s has `counts[s, k]` parts of `sizes[s, k]`, largest first and ending at a size of
    0. Without one such part it is `smaller[s, k]`. `mask[s]` has a bit for each of its sizes.
    """

    first: Ints
    sizes: np.ndarray
    counts: np.ndarray
    smaller: np.ndarray
    mask: Ints


def random_keys(count: int) -> Ints:
    """Return fixed 64-bit numbers, whose weighted sums serve as hashes of multisets."""
    return np.random.default_rng(2009).integers(-(2**63), 2**63, count)


@lru_cache(maxsize=8)
def partitions_up_to(level: int) -> Partitions:
    """Return the partitions of 0 to `level`."""
    by_sum, largest = [np.zeros((1, level + 1), np.int8)], [np.zeros(1, np.int64)]
    for total in range(1, level + 1):
        parts = range(total, 0, -1)
        grown = [by_sum[total - part][largest[total - part] <= part] for part in parts]
        for part, block in zip(parts, grown, strict=True):
            block[:, part] += 1
        by_sum.append(np.vstack(grown))
        largest.append(np.repeat(parts, [len(block) for block in grown]))
    dense = np.vstack(by_sum)
    keys = random_keys(level + 1)
    codes = dense @ keys
    by_code = np.argsort(codes)
    sizes = np.zeros((len(dense), _MOST_DISTINCT_PARTS + 1), np.int8)
    counts, smaller = np.zeros_like(sizes), np.zeros(sizes.shape, np.int32)
    used, mask = np.zeros((2, len(dense)), np.int64)
    for part in range(level, 0, -1):
        s = np.flatnonzero(dense[:, part])
        sizes[s, used[s]], counts[s, used[s]] = part, dense[s, part]
        smaller[s, used[s]] = by_code[np.searchsorted(codes[by_code], codes[s] - keys[part])]
        mask[s] |= 1 << part
        used[s] += 1
    return Partitions(np.cumsum([0, *map(len, by_sum)]), sizes, counts, smaller, mask)
