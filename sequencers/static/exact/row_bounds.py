"""What each row needs, priced in many ways at once.

A state is a cell with one partition of its value into weights. Stepping from partition p to q
starts max(0, q - p) apertures of each weight. For any price of the weights, a backward pass gives
each state's least cost to finish its row, and a supply worth less than that cannot do.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Ints
from mlc_model.compiled import kernel
from sequencers.static.exact.partitions import MAX_LEVEL, Partitions, partitions_up_to

COUNT, MU = 0, 1
"""The first two prices: one for each aperture, and its weight."""

MAX_TABLE_BYTES = 400 * 2**20
MAX_WORTH = 30_000
_LANES = 16


class RowBounds(NamedTuple):
    """Rows with equal neighbours merged: `cells[row, :length[row]]`, starting at `starts[row]`.

    `finish[offset[row, cell] + partition, price]` is the least cost from that state on,
    `need[row, price]` that of the whole row, and `prices[weight, price]` the price list.
    """

    cells: Ints
    length: Ints
    starts: Ints
    offset: Ints
    finish: np.ndarray
    need: np.ndarray
    prices: np.ndarray


@lru_cache(maxsize=8)
def price_lists(level: int) -> np.ndarray:
    """Return `[weight, price]`, as many as fill whole vector registers."""
    w = np.arange(level + 1)
    lists = [w > 0, w, w + 1, w + 3]
    for k in range(1, min(level, 13)):
        lists += [w <= k, np.minimum(w, k + 1), -(-w // (k + 1)), np.maximum(0, k + 2 - w)]
        lists += [w % (k + 1) != 0, w % (k + 1), -w % (k + 1)] if k < 6 else []
    distinct = dict.fromkeys((0, *map(int, each[1:])) for each in lists[2:])
    table = np.array([*lists[:2], *distinct], np.int16)
    return np.ascontiguousarray(np.resize(table, (-(-len(table) // _LANES) * _LANES, level + 1)).T)


def empty_bounds(matrix: Ints) -> RowBounds | None:
    """Return tables for `fill_row` to fill, or None if they would take too much memory."""
    level = int(matrix.max())
    if level > MAX_LEVEL or 2 * (level + 3) * matrix.shape[1] > MAX_WORTH:
        return None
    first, prices = partitions_up_to(level).first, price_lists(level)
    is_new = np.diff(matrix, axis=1, prepend=-1) != 0
    length = is_new.sum(axis=1)
    order = np.argsort(~is_new, axis=1, kind="stable")
    used = np.arange(matrix.shape[1]) < length[:, None]
    cells = np.take_along_axis(matrix, order, 1) * used
    starts = np.pad(
        np.where(used, order, matrix.shape[1]), ((0, 0), (0, 1)), constant_values=matrix.shape[1]
    )
    states = np.diff(first)[cells] * used
    if states.sum() * prices[0].nbytes > MAX_TABLE_BYTES:
        return None
    offset = (states.cumsum() - states.ravel()).reshape(cells.shape) - first[cells]
    finish, need = (np.zeros((n, prices.shape[1]), np.int16) for n in (states.sum(), len(matrix)))
    return RowBounds(cells, length, starts, offset, finish, need, prices)


@kernel
def fill_row(bounds: RowBounds, partitions: Partitions, row: int) -> None:
    """Run the backward pass for one row.

    A step drops parts for free and then adds parts at their price, so two sweeps over the
    partitions take the place of trying every pair of them.
    """
    first, sizes, smaller = partitions.first, partitions.sizes, partitions.smaller
    prices, finish = bounds.prices, bounds.finish
    lanes = prices.shape[1]
    cost = np.empty((len(sizes), lanes), np.int16)
    for cell in range(bounds.length[row] - 1, -1, -1):
        value, before = bounds.cells[row, cell], bounds.cells[row, cell - 1] if cell else 0
        for s in range(first[max(value, before) + 1]):
            here = first[value] <= s < first[value + 1]
            for v in range(lanes):
                cost[s, v] = finish[bounds.offset[row, cell] + s, v] if here else MAX_WORTH
        for s in range(first[value + 1] - 1, 0, -1):
            k = 0
            while sizes[s, k]:
                less, whole, price = cost[smaller[s, k]], cost[s], prices[sizes[s, k]]
                for v in range(lanes):
                    less[v] = min(less[v], np.int16(whole[v] + price[v]))
                k += 1
        for s in range(first[before + 1]):
            k = 0
            while sizes[s, k]:
                less, whole = cost[smaller[s, k]], cost[s]
                for v in range(lanes):
                    whole[v] = min(whole[v], less[v])
                k += 1
        for s in range(first[before], first[before + 1]):
            out = finish[bounds.offset[row, cell - 1] + s] if cell else bounds.need[row]
            for v in range(lanes):
                out[v] = cost[s, v]
