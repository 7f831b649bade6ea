"""The control loop between two events of the clock, compiled."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats, Ints
from mlc_model.compiled import kernel, long_kernel_step
from mlc_model.plan import POSITION_SLACK_MM
from simulator.servo import LEFT, RIGHT, VELOCITY, Drives, follow
from simulator.timeline import MU, Timeline, interval_at, set_points

SAME_TIME_S = 1e-9
"""Two times this near are one: the clock and the loop add up their steps separately."""

_RESTING_STEP_S = 0.25
"""While nothing moves, the loop takes steps this long."""
_LEAST_STEP_S = 1e-7
"""A step that would end this near to a stop is drawn out to it."""
IN_PLACE = 0.05
"""An axis this near its set point, in mm or degrees, is in place."""


class Task(IntEnum):
    """What the loop does. In all but the first, the set points stand still."""

    ADVANCE = 0
    WAIT = 1
    AWAIT_LEAVES = 2
    AWAIT_HEAVY_AXES = 3


class StopReason(IntEnum):
    """Why the loop handed back control."""

    REACHED = 0
    """The end of the timeline, or the time that was ordered."""
    PAUSED = 1
    """The clock has something else to do first."""
    OUT_OF_TOLERANCE = 2
    IN_POSITION = 3
    RECORD_FULL = 4
    BREACH = 5
    """Leaves have collided, or one has left its range."""


_GO_ON = -1


class Order(NamedTuple):
    """What the controller asks of the loop.

    Attributes:
        task: The value of a Task.
        until_s: The time at which to stop in any case.
        tolerance_mm: The leaf error above which advancing ends, or within which waiting does.
        rate_mu_s: A cap on the dose rate, to which the whole motion slows.
        activity, leaf: What to record for each step. An activity of -1 takes the timeline's.
    """

    task: int
    until_s: float = np.inf
    tolerance_mm: float = np.inf
    rate_mu_s: float = np.inf
    activity: int = -1
    leaf: int = -1


class Record(NamedTuple):
    """The samples so far. The last four arrays describe the step that ended at each sample.

    `expected` has the MU in its last column, and includes `shift`, which a process may add to
    the set points. `past_shifts` has the shift at each sample, and no rows until there is one.
    `pace` is the progress made in a second: 1 as planned, and 0 in a hold.
    `earlier_state` is `Drives.state` as it was before the last step in which the loop paused.
    """

    shift: Floats
    earlier_state: Floats
    time_s: Floats
    progress_s: Floats
    expected: Floats
    actual: Floats
    past_shifts: Floats
    pace: Floats
    at_rest: Bools
    activity: Ints
    limiting_leaf: Ints


@kernel
def run_loop(
    timeline: Timeline,
    drives: Drives,
    record: Record,
    order: Order,
    now: int,
    period_s: float,
    pause_s: float,
    pause_mu: float,
) -> tuple[int, int]:
    """Tick on from sample `now`; return the last sample and the StopReason.

    The loop pauses in the step during which the time reaches `pause_s` or the MU `pause_mu`. That
    step keeps its usual length, so a pause changes no result.
    """
    time_s, expected, actual = record.time_s, record.expected, record.actual
    scratch, wanted = np.empty((2, expected.shape[1])), np.empty(actual.shape[1])
    pausing = False
    while True:
        stop = _reason_to_stop(timeline, drives, record, order, now, period_s)
        if stop != _GO_ON:
            return now, stop
        if pausing:
            return now, StopReason.PAUSED.value
        if now + 1 == len(time_s):
            return now, StopReason.RECORD_FULL.value

        tick_s = period_s
        if record.at_rest[now] and not (order.task == Task.ADVANCE.value and timeline.moves):
            tick_s = max(period_s, _RESTING_STEP_S)
        if time_s[now] + tick_s > order.until_s - _LEAST_STEP_S:
            tick_s = order.until_s - time_s[now]
        if order.task == Task.ADVANCE.value:
            pace = _allowed_pace(timeline, drives, record, order, now, period_s, scratch)
            _advance_set_points(timeline, record, order, now, tick_s, pace)
        else:
            _hold_set_points(timeline, record, order, now, tick_s)
        now += 1

        pausing = time_s[now] >= pause_s - SAME_TIME_S or expected[now, MU] >= pause_mu
        if pausing:
            _copy(drives.state, record.earlier_state)
        caught_up = _delayed_set_points(timeline, record, now, drives, wanted)
        step_s, last_step_s = (
            time_s[now] - time_s[now - 1],
            time_s[now - 1] - time_s[max(now - 2, 0)],
        )
        at_rest = follow(drives, wanted, actual[now - 1], actual[now], step_s, last_step_s)
        record.at_rest[now] = at_rest and caught_up


@long_kernel_step
def _reason_to_stop(
    timeline: Timeline, drives: Drives, record: Record, order: Order, now: int, period_s: float
) -> int:
    """Return the StopReason at this sample, or `_GO_ON`."""
    expected, actual = record.expected[now], record.actual[now]
    if _is_breach(actual, drives):
        return StopReason.BREACH.value
    astray = False
    for leaf in range(drives.leaf_count):
        astray |= abs(expected[leaf] - actual[leaf]) > order.tolerance_mm
    advancing = order.task == Task.ADVANCE.value
    if order.task == Task.AWAIT_LEAVES.value and not astray:
        return StopReason.IN_POSITION.value
    if order.task == Task.AWAIT_HEAVY_AXES.value and _in_place(expected, actual, drives, period_s):
        return StopReason.IN_POSITION.value
    if record.time_s[now] >= order.until_s - SAME_TIME_S:
        return StopReason.REACHED.value
    if advancing and record.progress_s[now] >= timeline.knot_s[-1] + timeline.ramp_s:
        return StopReason.REACHED.value
    if advancing and astray:
        return StopReason.OUT_OF_TOLERANCE.value
    return _GO_ON


@long_kernel_step
def _allowed_pace(
    timeline: Timeline,
    drives: Drives,
    record: Record,
    order: Order,
    now: int,
    period_s: float,
    scratch: Floats,
) -> float:
    """Return the share of the planned speed at which the next step may go.

    It is below 1 where the dose rate is capped, and while axes gather speed after a hold.
    """
    progress_s, last_pace = record.progress_s[now], record.pace[now]
    if last_pace == 1 and order.rate_mu_s >= timeline.top_rate_mu_s:
        return 1.0
    interval = interval_at(timeline.knot_s, timeline.ramp_s, progress_s)
    ahead_s = min(_next_stop_s(timeline, interval) - progress_s, period_s)
    if ahead_s < _LEAST_STEP_S:
        return last_pace if last_pace > 0 else 1 - _LEAST_STEP_S
    here, ahead = scratch[0], scratch[1]
    set_points(timeline.knot_s, timeline.knots, timeline.ramp_s, progress_s, here)
    set_points(timeline.knot_s, timeline.knots, timeline.ramp_s, progress_s + ahead_s, ahead)
    pace = 1.0
    if ahead[MU] - here[MU] > order.rate_mu_s * ahead_s:
        pace = order.rate_mu_s * ahead_s / (ahead[MU] - here[MU])
    if last_pace == 1:
        return pace
    gathering_s = min(max(record.time_s[now] - record.time_s[now - 1], _LEAST_STEP_S), period_s)
    for axis in range(len(drives.speed)):
        planned_speed = abs(ahead[axis] - here[axis]) / ahead_s
        if planned_speed == 0:
            continue
        # A leaf's own velocity is no guide, since it lags and may be faulty.
        speed = last_pace * planned_speed
        if axis >= drives.leaf_count:
            speed = min(speed, abs(drives.state[VELOCITY, axis]))
        pace = min(pace, (speed + drives.acceleration[axis] * gathering_s) / planned_speed)
    return pace


@long_kernel_step
def _next_stop_s(timeline: Timeline, interval: int) -> float:
    """Return the progress at which an interval ends. No step goes past it."""
    if interval == len(timeline.knot_s) - 2:
        return timeline.knot_s[-1] + timeline.ramp_s
    return timeline.knot_s[interval + 1] + timeline.ramp_s / 2


@long_kernel_step
def _advance_set_points(
    timeline: Timeline, record: Record, order: Order, now: int, tick_s: float, pace: float
) -> None:
    """Record the set points one tick on, or at the next control point if that comes first."""
    before_s = record.progress_s[now]
    interval = interval_at(timeline.knot_s, timeline.ramp_s, before_s)
    progress_s, stop_s = before_s + pace * tick_s, _next_stop_s(timeline, interval)
    if progress_s > stop_s - pace * _LEAST_STEP_S:
        progress_s = stop_s
    _record_set_points(timeline, record, now + 1, progress_s)
    expected = record.expected
    expected[now + 1, MU] = max(expected[now + 1, MU], expected[now, MU])
    rate_mu_s = min(order.rate_mu_s, timeline.top_rate_mu_s)
    dose_s = (expected[now + 1, MU] - expected[now, MU]) / rate_mu_s * (1 - 1e-12)
    record.time_s[now + 1] = record.time_s[now] + max((progress_s - before_s) / pace, dose_s)
    record.pace[now + 1] = pace
    if order.activity >= 0 and pace < 1 and dose_s > 0:
        record.activity[now + 1], record.limiting_leaf[now + 1] = order.activity, order.leaf
    else:
        record.activity[now + 1] = timeline.activity[interval]
        record.limiting_leaf[now + 1] = timeline.limiting_leaf[interval]


@long_kernel_step
def _hold_set_points(
    timeline: Timeline, record: Record, order: Order, now: int, tick_s: float
) -> None:
    """Record a tick without progress or MU."""
    progress_s = record.progress_s[now]
    _record_set_points(timeline, record, now + 1, progress_s)
    record.expected[now + 1, MU] = record.expected[now, MU]
    record.time_s[now + 1] = record.time_s[now] + tick_s
    # A timeline starts from rest by itself, so waiting at its start costs no speed.
    record.pace[now + 1] = 0.0 if progress_s > 0 else 1.0
    record.activity[now + 1], record.limiting_leaf[now + 1] = order.activity, order.leaf


@long_kernel_step
def _record_set_points(timeline: Timeline, record: Record, sample: int, progress_s: float) -> None:
    expected, shift = record.expected[sample], record.shift
    set_points(timeline.knot_s, timeline.knots, timeline.ramp_s, progress_s, expected)
    if len(record.past_shifts):
        for axis in range(len(shift)):
            expected[axis] += shift[axis]
            record.past_shifts[sample, axis] = shift[axis]
    record.progress_s[sample] = progress_s


@long_kernel_step
def _delayed_set_points(
    timeline: Timeline, record: Record, now: int, drives: Drives, out: Floats
) -> bool:
    """Fill `out` with the leaves' set points of a lag ago, and the other axes' of now.

    Return whether the set points have stood still for that long.
    """
    time_s, progress_s, expected = record.time_s, record.progress_s, record.expected[now]
    lagging = drives.leaf_count if drives.lag_s > 0 else 0
    caught_up = True
    if lagging:
        then_s, after, same_timeline = time_s[now] - drives.lag_s, now, True
        while after > 1 and time_s[after - 1] > then_s:
            after -= 1
            same_timeline &= progress_s[after] > 0
        before = after - 1
        share = max(then_s - time_s[before], 0.0) / max(time_s[after] - time_s[before], 1e-12)
        progress_then_s = progress_s[before] + share * (progress_s[after] - progress_s[before])
        # The controller lets the leaves arrive before it begins a timeline.
        if not same_timeline:
            progress_then_s = 0.0
        set_points(timeline.knot_s, timeline.knots, timeline.ramp_s, progress_then_s, out)
        shifts = record.past_shifts
        if len(shifts):
            for leaf in range(lagging):
                earlier = shifts[before, leaf]
                out[leaf] += earlier + share * (shifts[after, leaf] - earlier)
        for leaf in range(lagging):
            caught_up &= out[leaf] == expected[leaf]
    for axis in range(lagging, len(out)):
        out[axis] = expected[axis]
    return caught_up


@long_kernel_step
def _copy(source: Floats, copy: Floats) -> None:
    """Copy a matrix. Numba compiles a slice assignment far more slowly than this."""
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            copy[row, column] = source[row, column]


@long_kernel_step
def _in_place(expected: Floats, actual: Floats, drives: Drives, period_s: float) -> bool:
    """Return whether each heavy axis is at its set point, and could stop within two ticks."""
    for axis in range(drives.leaf_count, len(actual)):
        if abs(expected[axis] - actual[axis]) > IN_PLACE:
            return False
        if abs(drives.state[VELOCITY, axis]) > 2 * drives.acceleration[axis] * period_s:
            return False
    return True


@long_kernel_step
def _is_breach(position: Floats, drives: Drives) -> bool:
    """Return whether the interlocks see opposed leaves that overlap, or a leaf out of range."""
    opposed, lowest, highest = drives.opposed, drives.lowest, drives.highest
    # Loops without an early exit are compiled to vector instructions.
    breach = False
    for k in range(len(opposed)):
        breach |= position[opposed[k, LEFT]] - position[opposed[k, RIGHT]] > POSITION_SLACK_MM
    for leaf in range(drives.leaf_count):
        breach |= lowest[leaf] - position[leaf] > POSITION_SLACK_MM
        breach |= position[leaf] - highest[leaf] > POSITION_SLACK_MM
    return breach
