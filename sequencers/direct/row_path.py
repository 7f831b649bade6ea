"""The best openings of one pair in a few segments, as a shortest path along its row.

In each state of the path, every segment is not yet open, open, or shut again.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel, vector_kernel
from sequencers.direct.motion import LEFT, RIGHT

_WAITING, _OPEN, _DONE = range(3)


class Path(NamedTuple):
    """The states of the shortest path.

    `phase[state, segment]` says whether a segment is waiting, open or done, and `open_set[state]`
    has a bit for each open one. A row of `moves` is (from state, to state, segment, bank).
    """

    phase: Ints
    open_set: Ints
    moves: Ints


class PairProblem(NamedTuple):
    """One pair's problem. The pair covers one or more bands, which lie between all leaf edges.

    `gain[segment, band, pixel]` is the MU that opening this pair lets through there, and `now` is
    what it lets through at present. `lacking[band, pixel]` is the MU still wanted, whose square
    counts `weight` times. `tip_cost[segment, bank, edge]` is the price of a tip at a pixel's edge.
    """

    gain: Floats
    now: Floats
    lacking: Floats
    weight: Floats
    tip_cost: Floats


@cache
def path_of(segments: int) -> Path:
    """Return the states and moves for that many segments."""
    phases = list(product((_WAITING, _OPEN, _DONE), repeat=segments))
    number = {phase: state for state, phase in enumerate(phases)}
    moves = [
        (
            number[phase],
            number[(*phase[:segment], before + 1, *phase[segment + 1 :])],
            segment,
            bank,
        )
        for segment in range(segments)
        for bank, before in ((LEFT, _WAITING), (RIGHT, _OPEN))
        for phase in phases
        if phase[segment] == before
    ]
    phase_table = np.array(phases)
    return Path(phase_table, (phase_table == _OPEN) @ 2 ** np.arange(segments), np.array(moves))


@kernel
def reopen(
    row: PairProblem,
    path: Path,
    segments: Ints,
    pixel_edges_mm: Floats,
    keep_within_mm: float,
    edges_mm: Floats,
) -> None:
    """Give those segments their best `edges_mm[segment, bank]`, and bring the row up to date."""
    _, bands, pixels = row.gain.shape
    for segment in segments:
        for band in range(bands):
            for pixel in range(pixels):
                row.lacking[band, pixel] += row.now[segment, band, pixel]
    came_from = _shortest_path(row, path, segments, _pixel_costs(row, segments))

    state = len(path.phase) - 1
    for edge in range(pixels, -1, -1):
        earlier = came_from[edge, state]
        for k, segment in enumerate(segments):
            # Passing from waiting to open places the left tip, and from open to done the right.
            for bank in range(path.phase[earlier, k], path.phase[state, k]):
                if abs(pixel_edges_mm[edge] - edges_mm[segment, bank]) > keep_within_mm:
                    edges_mm[segment, bank] = pixel_edges_mm[edge]
        state = earlier

    for segment in segments:
        for pixel in range(pixels):
            low_mm = max(pixel_edges_mm[pixel], edges_mm[segment, LEFT])
            high_mm = min(pixel_edges_mm[pixel + 1], edges_mm[segment, RIGHT])
            share = max(high_mm - low_mm, 0.0) / (pixel_edges_mm[pixel + 1] - pixel_edges_mm[pixel])
            for band in range(bands):
                row.now[segment, band, pixel] = share * row.gain[segment, band, pixel]
                row.lacking[band, pixel] -= row.now[segment, band, pixel]


@vector_kernel
def _pixel_costs(row: PairProblem, segments: Ints) -> Floats:
    """Return `[set of open segments, pixel]`: the squared error that the set would leave there."""
    _, bands, pixels = row.gain.shape
    costs = np.zeros((1 << len(segments), pixels))
    error = np.empty(pixels)
    for open_set in range(len(costs)):
        for band in range(bands):
            for pixel in range(pixels):
                error[pixel] = row.lacking[band, pixel]
            for k, segment in enumerate(segments):
                if open_set >> k & 1:
                    for pixel in range(pixels):
                        error[pixel] -= row.gain[segment, band, pixel]
            for pixel in range(pixels):
                costs[open_set, pixel] += row.weight[band, pixel] * error[pixel] ** 2
    return costs


@kernel
def _shortest_path(row: PairProblem, path: Path, segments: Ints, pixel_costs: Floats) -> Ints:
    """Return `[edge, state]`: the state just before each pixel edge on the best way to one after it."""
    states, pixels = len(path.phase), pixel_costs.shape[1]
    came_from = np.empty((pixels + 1, states), np.int64)
    cost = np.empty(states)
    for state in range(states):
        cost[state] = np.inf if state else 0.0
    for edge in range(pixels + 1):
        origin = came_from[edge]
        for state in range(states):
            origin[state] = state
        for move in range(len(path.moves)):
            before, after = np.uint64(path.moves[move, 0]), np.uint64(path.moves[move, 1])
            segment, bank = np.uint64(segments[path.moves[move, 2]]), np.uint64(path.moves[move, 3])
            moved = cost[before] + row.tip_cost[segment, bank, edge]
            if moved < cost[after]:
                cost[after], origin[after] = moved, origin[before]
        if edge < pixels:
            for state in range(states):
                cost[state] += pixel_costs[path.open_set[state], edge]
    return came_from
