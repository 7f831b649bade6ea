"""Xia and Verhey's reducing levels: halve the largest residual with the largest legal aperture."""

import math

import numpy as np

from mlc_model.arrays import Bools, Ints, runs
from mlc_model.decomposition import Decomposition, without_collisions
from sequencers.options import Options
from sequencers.static.greedy import peel


def xia_verhey(matrix: Ints, icc: bool, options: Options) -> Decomposition:
    """Return a decomposition whose weights are powers of two."""
    weight = math.inf

    def next_segment(residual: Ints, left: Ints, right: Ints) -> int:
        nonlocal weight
        # A level is kept until no cell holds that much.
        if residual.max() < weight:
            weight = 2 ** max(0, round(math.log2(residual.max())) - 1)
        for row, start, stop in (_joined_runs if icc else _longest_runs)(residual >= weight):
            left[row], right[row] = start, stop
        return int(weight)

    found = peel(matrix, next_segment, least_mu=False)
    return without_collisions(found) if icc else found


def _longest_runs(holding: Bools) -> list[tuple[int, int, int]]:
    by_row = enumerate(map(runs, holding))
    return [(row, *max(each, key=lambda run: run[1] - run[0])) for row, each in by_row if each]


def _joined_runs(holding: Bools) -> list[tuple[int, int, int]]:
    """Return the largest area of runs, at most one a row, each touching the last one above it."""
    found = [(row, *run) for row, cells in enumerate(holding) for run in runs(cells)]
    rows, starts, stops = np.transpose(found)
    area, parent = stops - starts, np.full(len(found), -1)
    for k, (row, start, stop) in enumerate(found):
        joinable = area * ((rows < row) & (starts <= stop) & (stops >= start))
        if joinable.any():
            parent[k] = joinable.argmax()
            area[k] += joinable.max()
    chain = [int(area.argmax())]
    while parent[chain[-1]] >= 0:
        chain.append(parent[chain[-1]])
    return [found[k] for k in chain]
