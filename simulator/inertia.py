"""Slowing a timeline where a heavy axis (a jaw, the gantry, the collimator, the couch) changes speed.

A plan's motion has corners, which no axis can follow exactly. So each heavy axis's path is first
rounded, by no more than its path tolerance. The whole delivery, dose rate and leaves too, is then
slowed just enough to keep that path within the axis's acceleration.

Let s be the time that the timeline would take without inertia, q(s) an axis's rounded path, and
x = (ds/dt)^2, which is at most 1. The axis accelerates at

    q'(s) x'(s) / 2 + q''(s) x(s).                                              (1)

The largest x that keeps (1) within limits is found in one pass from each end.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats, Ints
from mlc_model.compiled import kernel
from mlc_model.delivery import Activity
from simulator.axis_limits import AxisLimits
from simulator.timeline import MU, Timeline

_WIDEST_ROUNDING_S = 3.0
_COARSEST_GRID_S = 0.02
_NODES_IN_A_ROUNDING = 4
_MOST_NODES = 200_000
_SAME_TIME_S = 1e-6
_STRAIGHT = 1e-6
"""A path that bends less than this, in mm or degrees a second squared, is straight."""


class _Path(NamedTuple):
    """An axis's position at ascending values of s, and q'' there."""

    at_s: Floats
    position: Floats
    bend: Floats

    def at(self, at_s: Floats) -> Floats:
        """Return q, as a cubic. Straight pieces would show as jerks where the timeline is slowed."""
        piece = _pieces(self.at_s, at_s)
        length_s = np.diff(self.at_s)[piece]
        done = (at_s - self.at_s[piece]) / length_s
        bend = (2 - done) * self.bend[piece] + (1 + done) * self.bend[piece + 1]
        chord = self.position[piece] + done * np.diff(self.position)[piece]
        return chord - done * (1 - done) * bend * length_s**2 / 6

    def velocity(self, at_s: Floats) -> Floats:
        """Return the mean of q' over the piece that holds each value of s."""
        piece = _pieces(self.at_s, at_s)
        return np.diff(self.position)[piece] / np.diff(self.at_s)[piece]


def with_inertia(timeline: Timeline, limits: AxisLimits, period_s: float) -> Timeline:
    """Return the timeline slowed for its heavy axes, with a knot at every tick where it bends."""
    if not timeline.moves:
        return timeline
    others = slice(limits.leaf_count, MU)
    moves = (timeline.knots[:, others] != timeline.knots[0, others]).any(axis=0)
    has_inertia = limits.acceleration[limits.leaf_count :] < np.inf
    heavy = (limits.leaf_count + np.flatnonzero(moves & has_inertia)).tolist()
    if not heavy or timeline.knot_s[-1] < 4 * _SAME_TIME_S:
        return timeline
    acceleration = limits.acceleration[heavy]
    grid_s, paths = _rounded_paths(timeline, heavy, limits)

    ramps_s = _end_ramps_s(paths, acceleration)
    ramp_ends_s = np.array([ramps_s[0], timeline.knot_s[-1] - ramps_s[1]])
    node_s = _merged(_merged(timeline.knot_s, ramp_ends_s, _SAME_TIME_S), grid_s, _SAME_TIME_S)

    middle_s = (node_s[:-1] + node_s[1:]) / 2
    velocity = np.column_stack([path.velocity(middle_s) for path in paths])
    bend = np.column_stack([np.interp(node_s, path.at_s, path.bend) for path in paths])
    pace_squared = np.ones(len(node_s))
    pace_squared[[0, -1]] = np.where(ramps_s > 2 * _SAME_TIME_S, 0.0, 1.0)
    limiter = _limit_pace(node_s, velocity, bend, acceleration, pace_squared)

    pace = np.sqrt(pace_squared)
    bent = (pace < 1) | (np.abs(bend) > _STRAIGHT).any(axis=1)
    knot_s, at_s = _new_knots(timeline.knot_s, node_s, pace, bent[:-1] | bent[1:], period_s)
    knots = _knots_at(timeline, at_s)
    for column, path in zip(heavy, paths, strict=True):
        knots[1:-1, column] = path.at(at_s[1:-1])

    halfway_s = (at_s[:-1] + at_s[1:]) / 2
    interval, cell = _pieces(timeline.knot_s, halfway_s), _pieces(node_s, halfway_s)
    slowest = np.where(pace[cell] < pace[cell + 1], cell, cell + 1)
    slowed = (pace[slowest] < 0.99) & (np.diff(knots[:, MU]) > 0)
    held_back_by = limits.activity[heavy][limiter[slowest]]
    activity = np.where(slowed, held_back_by, timeline.activity[interval])
    return timeline._replace(
        knot_s=knot_s,
        knots=knots,
        activity=activity,
        limiting_leaf=np.where(
            activity == Activity.LEAF_SPEED, timeline.limiting_leaf[interval], -1
        ),
        heading_for=timeline.heading_for[interval],
    )


def _end_ramps_s(paths: list[_Path], acceleration: Floats) -> Floats:
    """Return how much of s it takes to start from rest, and to come to rest: v / 2a at each end."""
    end_s = paths[0].at_s[-1]
    just_inside_s = np.array([_SAME_TIME_S, end_s - _SAME_TIME_S])
    end_speeds = np.abs([path.velocity(just_inside_s) for path in paths])
    return np.minimum((end_speeds / (2 * acceleration[:, None])).max(axis=0), end_s / 2)


def _rounded_paths(
    timeline: Timeline, columns: list[int], limits: AxisLimits
) -> tuple[Floats, list[_Path]]:
    """Return an even grid over the timeline, and the rounded path of each of these axes."""
    widths_s = [_rounding_s(timeline, column, limits) for column in columns]
    step_s = min([_COARSEST_GRID_S, *(w / _NODES_IN_A_ROUNDING for w in widths_s if w)])
    cells = int(min(np.ceil(timeline.knot_s[-1] / step_s), _MOST_NODES))
    grid_s, step_s = np.linspace(0, timeline.knot_s[-1], cells + 1), timeline.knot_s[-1] / cells
    paths = []
    for column, width_s in zip(columns, widths_s, strict=True):
        planned = timeline.knots[:, column]
        if not width_s:
            paths.append(_Path(timeline.knot_s, planned, np.zeros(len(planned))))
            continue
        reach = int(np.clip(width_s / step_s + 1e-9, 1, cells))
        weights = (reach - np.abs(np.arange(1 - reach, reach))) / reach**2
        # Mirroring the path through each end keeps that end in place. The mean is taken of the
        # distance from the start, so that an axis which waits there does so exactly.
        moved = np.interp(grid_s, timeline.knot_s, planned - planned[0])
        mirrored = np.pad(moved, reach, mode="reflect", reflect_type="odd")
        rounded = np.convolve(mirrored, weights, mode="valid")
        paths.append(_Path(grid_s, planned[0] + rounded[1:-1], np.diff(rounded, 2) / step_s**2))
    return grid_s, paths


def _rounding_s(timeline: Timeline, column: int, limits: AxisLimits) -> float:
    """Return the half-width of the triangular mean that rounds an axis's path, or 0 for none.

    Such a mean of half-width w moves a path whose speed is at most v by at most v w / 3, and
    on the grid by up to 3% more.
    """
    tolerance = limits.path_tolerance[column]
    if tolerance == np.inf:
        return 0.0
    speed = (limits.speed if timeline.irradiates else limits.beam_off_speed)[column]
    if speed == np.inf:
        speed = np.abs(np.diff(timeline.knots[:, column]) / np.diff(timeline.knot_s)).max()
    return float(min(2.9 * tolerance / speed, _WIDEST_ROUNDING_S))


@kernel
def _limit_pace(
    node_s: Floats, velocity: Floats, bend: Floats, acceleration: Floats, pace_squared: Floats
) -> Ints:
    """Lower x at each node until (1) is within limits; return the axis that lowered it last.

    `velocity` is q' as `[cell, axis]`, and `bend` is q'' as `[node, axis]`.
    """
    nodes = len(node_s)
    limiter = np.zeros(nodes, np.int64)
    for node in range(nodes):
        for axis in range(len(acceleration)):
            if abs(bend[node, axis]) * pace_squared[node] > acceleration[axis]:
                pace_squared[node] = acceleration[axis] / abs(bend[node, axis])
                limiter[node] = axis
    # Going backwards finds where to brake, and going forwards how soon speed is regained.
    for direction in (-1, 1):
        for step in range(nodes - 1):
            node = step if direction > 0 else nodes - 1 - step
            ahead = node + direction
            cell = min(node, ahead)
            for axis in range(len(acceleration)):
                speed = abs(velocity[cell, axis])
                if speed == 0:
                    continue
                heading = direction if velocity[cell, axis] > 0 else -direction
                # Equation (1) at the middle of the cell, solved for x at its far end.
                leverage = 2 * (node_s[cell + 1] - node_s[cell]) / speed
                turning = leverage * heading * (bend[node, axis] + bend[ahead, axis]) / 4
                if turning <= -1:
                    continue
                highest = pace_squared[node] * (1 - turning) + leverage * acceleration[axis]
                # Holding the pace is always possible, since x is within a / |q''| at every node.
                highest = max(highest / (1 + turning), pace_squared[node])
                if highest < pace_squared[ahead]:
                    pace_squared[ahead] = highest
                    limiter[ahead] = axis
    return limiter


def _new_knots(
    knot_s: Floats, node_s: Floats, pace: Floats, bent: Bools, period_s: float
) -> tuple[Floats, Floats]:
    """Return the slowed time, and s, of the old knots and of each tick in or beside a bent cell."""
    # x is linear in s within a cell, so ds/dt is linear in time.
    cell_s = 2 * np.diff(node_s) / (pace[:-1] + pace[1:])
    time_s = np.concatenate(([0.0], np.cumsum(cell_s)))
    ticks_s = np.arange(0.0, time_s[-1], period_s)
    bent_before = np.concatenate(([0], np.cumsum(bent)))
    first, last = _pieces(time_s, ticks_s - period_s), _pieces(time_s, ticks_s + period_s)
    ticks_s = ticks_s[bent_before[last + 1] > bent_before[first]]

    old_s = time_s[np.searchsorted(node_s, knot_s)]
    new_s = _merged(old_s, ticks_s, period_s / 100)
    cell = _pieces(time_s, new_s)
    into_s = new_s - time_s[cell]
    at_s = node_s[cell] + into_s * (pace[cell] + np.diff(pace)[cell] * into_s / cell_s[cell] / 2)
    at_s[np.searchsorted(new_s, old_s)] = knot_s
    return new_s, at_s


def _knots_at(timeline: Timeline, at_s: Floats) -> Floats:
    """Return the timeline's columns at these values of s, from its first knot to its last."""
    interval = _pieces(timeline.knot_s, at_s)
    share = (at_s - timeline.knot_s[interval]) / np.diff(timeline.knot_s)[interval]
    knots = np.diff(timeline.knots, axis=0)[interval]
    knots *= share[:, None]
    knots += timeline.knots[interval]
    knots[-1] = timeline.knots[-1]
    return knots


def _pieces(edges: Floats, values: Floats) -> Ints:
    """Return which piece between ascending edges holds each value, or else the nearest."""
    return np.searchsorted(edges[1:-1], values, side="right")


def _merged(kept: Floats, added: Floats, apart: float) -> Floats:
    """Return the ascending `kept`, with those of `added` that are `apart` from all of them."""
    piece = _pieces(kept, added)
    clear = (added - kept[piece] > apart) & (kept[piece + 1] - added > apart)
    return np.union1d(kept, added[clear])
