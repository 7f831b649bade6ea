"""C1-PARTITION (section 2.3): can a row be built from a multiset of weights?"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Ints
from mlc_model.compiled import kernel
from sequencers.static.exact.partitions import Partitions, partitions_up_to, random_keys
from sequencers.static.exact.row_bounds import COUNT, MU, RowBounds

NO, YES, UNKNOWN = 0, 1, 2
WORK, STOP = 0, 1
"""The places in `Search.control`: the work still allowed, and a flag that another thread may set."""

_MEMO_SLOTS = 2**21


class Search(NamedTuple):
    """Working memory. `chosen[row, cell]` holds the partitions of each row's last fit.

    `failed` remembers dead ends by a 64-bit hash of the state and the weights left, across
    multisets; a false match is less likely than one in 10^10 even in an hour's search.
    """

    control: Ints
    chosen: Ints
    failed: Ints
    keys: Ints
    left: Ints
    worth: np.ndarray
    options: Ints
    option_count: Ints
    trail: Ints


def new_search(bounds: RowBounds, control: Ints) -> Search:
    """Return working memory for a matrix's bounds."""
    weights, lanes = bounds.prices.shape
    depth = int(bounds.length.max()) + 1
    widest = int(np.diff(partitions_up_to(weights - 1).first).max())
    return Search(
        control,
        np.zeros_like(bounds.cells),
        np.zeros(_MEMO_SLOTS if len(bounds.finish) > 20_000 else _MEMO_SLOTS // 16, np.int64),
        random_keys(weights),
        np.zeros((depth + 1, weights), np.int64),
        np.zeros((depth + 1, lanes), np.int16),
        np.zeros((depth, widest), np.int64),
        np.zeros(depth, np.int64),
        np.zeros((depth, 3), np.int64),
    )


@kernel
def fit_row(
    bounds: RowBounds, partitions: Partitions, search: Search, row: int, supply: Ints, taste: Ints
) -> int:
    """Search depth first, cell by cell, given `supply[weight]` apertures; return YES, NO or UNKNOWN.

    The cheapest successor is tried first, or the one with the least `taste[state]` if any is given.
    """
    sizes, counts, mask = partitions.sizes, partitions.counts, partitions.mask
    prices, finish, keys, control = bounds.prices, bounds.finish, search.keys, search.control
    left, worth, options, trail = search.left, search.worth, search.options, search.trail
    failed, option_count = search.failed, search.option_count
    weights, lanes = prices.shape
    held = np.zeros(weights, np.int64)
    for v in range(lanes):
        worth[0, v] = 0
    for w in range(weights):
        left[0, w] = supply[w]
        for v in range(lanes):
            worth[0, v] += np.int16(supply[w] * prices[w, v])
    # trail[cell] holds the partition before the cell, the hash of the weights left, and the memo key.
    trail[0, 0] = trail[0, 1] = 0
    for w in range(weights):
        trail[0, 1] += supply[w] * keys[w]
    cell, entering = 0, True
    while cell >= 0:
        if cell == bounds.length[row]:
            for j in range(cell):
                search.chosen[row, j] = trail[j + 1, 0]
            return YES
        if control[WORK] <= 0 or control[STOP]:
            return UNKNOWN
        value, offset, before = bounds.cells[row, cell], bounds.offset[row, cell], trail[cell, 0]
        for w in range(weights):
            held[w] = 0
        for k in range(sizes.shape[1]):
            held[sizes[before, k]] = counts[before, k]

        if entering:
            missing = 0
            for w in range(1, weights):
                missing |= int(held[w] + left[cell, w] == 0) << w
            option_count[cell] = 0
            control[WORK] -= 4 + (partitions.first[value + 1] - partitions.first[value]) // 16
            for s in range(partitions.first[value], partitions.first[value + 1]):
                if mask[s] & missing:
                    continue
                k = started = mu = 0
                while sizes[s, k] and counts[s, k] <= held[sizes[s, k]] + left[cell, sizes[s, k]]:
                    new = max(0, counts[s, k] - held[sizes[s, k]])
                    started, mu = started + new, mu + new * sizes[s, k]
                    k += 1
                started, mu = started + finish[offset + s, COUNT], mu + finish[offset + s, MU]
                if sizes[s, k] or started > worth[cell, COUNT] or mu > worth[cell, MU]:
                    continue
                rank = taste[offset + s] if len(taste) else 3 * started + mu
                options[cell, option_count[cell]] = (rank << 24) | s
                option_count[cell] += 1

        entering = False
        while option_count[cell] and not entering:
            best = 0
            for k in range(1, option_count[cell]):
                best = k if options[cell, k] < options[cell, best] else best
            s = options[cell, best] & 0xFFFFFF
            option_count[cell] -= 1
            options[cell, best] = options[cell, option_count[cell]]
            control[WORK] -= 1
            after, now, needed = worth[cell + 1], worth[cell], finish[offset + s]
            for v in range(lanes):
                after[v] = now[v]
            code, k = trail[cell, 1], 0
            while sizes[s, k]:
                new, price = np.int16(counts[s, k] - held[sizes[s, k]]), prices[sizes[s, k]]
                if new > 0:
                    code -= new * keys[sizes[s, k]]
                    for v in range(lanes):
                        after[v] -= new * price[v]
                k += 1
            short = False
            for v in range(lanes):
                short |= after[v] < needed[v]
            key = code + (offset + s + 1) * keys[0]
            if short or failed[(key >> 20) & (len(failed) - 1)] == key:
                continue
            for w in range(weights):
                left[cell + 1, w] = left[cell, w]
            for j in range(k):
                left[cell + 1, sizes[s, j]] -= max(0, counts[s, j] - held[sizes[s, j]])
            trail[cell + 1, 0], trail[cell + 1, 1], trail[cell + 1, 2] = s, code, key
            entering = True
        if not entering and cell:
            failed[(trail[cell, 2] >> 20) & (len(failed) - 1)] = trail[cell, 2]
        cell += 1 if entering else -1
    return NO


@kernel
def row_intervals(
    partitions: Partitions, chosen: Ints, starts: Ints, weights: Ints, tips: Ints
) -> None:
    """Algorithm 3: turn a row's partitions into `tips[2, aperture]`; unused apertures get (0, 0).

    Of two open apertures with one weight, the one that opened last closes first.
    """
    wanted = np.zeros(64, np.int64)
    for k in range(len(weights)):
        tips[0, k] = tips[1, k] = -1
    for cell in range(len(chosen) + 1):
        for w in range(len(wanted)):
            wanted[w] = 0
        for j in range(partitions.sizes.shape[1] if cell < len(chosen) else 0):
            wanted[partitions.sizes[chosen[cell], j]] = partitions.counts[chosen[cell], j]
        for k in range(len(weights)):
            if tips[1, k] >= 0:
                continue
            if wanted[weights[k]]:
                wanted[weights[k]] -= 1
                tips[0, k] = starts[cell] if tips[0, k] < 0 else tips[0, k]
            elif tips[0, k] >= 0:
                tips[1, k] = starts[cell]
    for k in range(len(weights)):
        tips[0, k], tips[1, k] = max(0, tips[0, k]), max(0, tips[1, k])
