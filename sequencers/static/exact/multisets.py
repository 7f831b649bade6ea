"""The master problem: list the multisets of a given size and sum, and fit every row to each."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Ints
from mlc_model.compiled import kernel
from sequencers.static.exact.partitions import Partitions
from sequencers.static.exact.row_bounds import RowBounds, price_lists
from sequencers.static.exact.row_search import NO, STOP, UNKNOWN, WORK, YES, Search, fit_row


class Cursor(NamedTuple):
    """A place in the listing. `supply[w]` is fixed for weights up to `place[0]`.

    `rest[w]` is the (count, sum) that weights from w on must make up, and `lack[w]` what they
    must be worth at each price. `place[1]` is 1 while a complete multiset awaits its check.
    """

    place: Ints
    supply: Ints
    rest: Ints
    lack: np.ndarray


def new_cursor(bounds: RowBounds, count: int, total: int) -> Cursor:
    """Return the start of the listing of `count` weights that add up to `total`."""
    weights, lanes = bounds.prices.shape
    supply, rest = np.zeros(weights + 1, np.int64), np.zeros((weights + 1, 2), np.int64)
    lack = np.zeros((weights + 1, lanes), np.float32)
    supply[1], rest[1], lack[1] = -1, (count, total), bounds.need.max(axis=0)
    return Cursor(np.array([1, 0]), supply, rest, lack)


@lru_cache(maxsize=8)
def price_ceilings(level: int) -> np.ndarray:
    """Return `[least weight, mean weight, price]`: the most that a mix of weights can average.

    That is the concave hull of each price over the weights from the least one up.
    """
    prices = price_lists(level).astype(np.float64)
    ceilings = np.zeros((level + 2, level + 2, prices.shape[1]), np.float32)
    for low in range(level, 0, -1):
        ceilings[low] = ceilings[low + 1]
        for high in range(low, level + 1):
            chord = np.linspace(prices[low], prices[high], high - low + 1)
            ceilings[low, low : high + 1] = np.maximum(ceilings[low, low : high + 1], chord)
    return ceilings


@kernel
def next_fitting(
    bounds: RowBounds,
    partitions: Partitions,
    search: Search,
    ceilings: np.ndarray,
    cursor: Cursor,
    row_order: Ints,
) -> int:
    """Move on to the next multiset that fits all rows (YES), to the end (NO), or pause (UNKNOWN)."""
    place, supply, rest, lack = cursor
    level, lanes = len(bounds.prices) - 1, bounds.prices.shape[1]
    while place[0]:
        if search.control[WORK] <= 0 or search.control[STOP]:
            return UNKNOWN
        if place[1]:
            answer = YES
            for k in range(len(row_order)):
                answer = fit_row(bounds, partitions, search, row_order[k], supply, row_order[:0])
                if answer != YES:
                    # The row that failed will likely fail next time too.
                    for j in range(k, 0, -1):
                        row_order[j], row_order[j - 1] = row_order[j - 1], row_order[j]
                    break
            place[1] = answer == UNKNOWN
            if answer != NO:
                return answer
        w = place[0]
        supply[w] += 1
        search.control[WORK] -= 1
        count, total = rest[w, 0] - supply[w], rest[w, 1] - supply[w] * w
        if count < 0 or total > count * level:
            supply[w] = 0
            place[0] -= 1
            continue
        if total < count * (w + 1):
            continue
        mean = total // count if count else 0
        above = np.float32(total - mean * count)
        below, taken = np.float32(count) - above, np.float32(supply[w])
        lower, upper, price = ceilings[w + 1, mean], ceilings[w + 1, mean + 1], bounds.prices[w]
        before, after, short = lack[w], lack[w + 1], False
        for v in range(lanes):
            after[v] = before[v] - taken * price[v]
            short |= below * lower[v] + above * upper[v] + np.float32(0.1) < after[v]
        if short:
            continue
        if count == 0:
            place[1] = 1
        else:
            rest[w + 1, 0], rest[w + 1, 1], supply[w + 1] = count, total, -1
            place[0] += 1
    return NO
