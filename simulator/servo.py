"""The control loop between two discrete events, compiled: every axis advances in one step."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel
from mlc_model.plan import POSITION_SLACK_MM
from simulator.course import knot_before, set_points

_RESTING_STEP_S = 0.25
_ROUNDING_MM = 1e-9


class Outcome(IntEnum):
    """Why the loop handed back control."""

    REACHED = 0
    OUT_OF_TOLERANCE = 1
    IN_POSITION = 2
    RECORD_FULL = 3
    COLLISION = 4
    OUT_OF_RANGE = 5


class Drives(NamedTuple):
    """The limits and state of each axis. Leaf `keep_apart[k, 0]` may not pass `keep_apart[k, 1]`."""

    speed: Floats
    acceleration: Floats
    lowest: Floats
    highest: Floats
    keep_apart: Ints
    velocity: Floats
    reference: Floats


class Record(NamedTuple):
    """The samples so far. `expected` has the MU in its last column; `progress_s` is on course."""

    time_s: Floats
    progress_s: Floats
    expected: Floats
    actual: Floats


@kernel
def run_loop(
    knot_s: Floats,
    knots: Floats,
    ramp_s: float,
    moves: bool,
    drives: Drives,
    record: Record,
    course_start: int,
    now: int,
    waiting: bool,
    until_s: float,
    period_s: float,
    lag_s: float,
    rate_mu_s: float,
    tolerance_mm: float,
) -> tuple[int, int, int]:
    """Tick on from sample `now`; return the last sample, the Outcome and the axis or rule at fault.

    When advancing, the loop runs until the course's progress is `until_s` or a leaf leaves the
    tolerance. When `waiting`, set points stand still until the clock reads `until_s` or all
    leaves are within the tolerance.
    """
    time_s, progress_s, expected, actual = record
    leaves = len(drives.speed) - 5
    delayed = np.empty(expected.shape[1])
    resting = False
    while True:
        worst, error = _worst_leaf(expected[now], actual[now], leaves)
        outcome, culprit = _breach(actual[now], drives)
        if outcome != Outcome.REACHED.value:
            return now, outcome, culprit
        if waiting and error <= tolerance_mm:
            return now, Outcome.IN_POSITION.value, worst
        if (time_s[now] if waiting else progress_s[now]) >= until_s:
            return now, Outcome.REACHED.value, worst
        if not waiting and error > tolerance_mm:
            return now, Outcome.OUT_OF_TOLERANCE.value, worst
        if now + 1 == len(time_s):
            return now, Outcome.RECORD_FULL.value, worst

        tick = max(period_s, _RESTING_STEP_S) if resting and (waiting or not moves) else period_s
        progress = progress_s[now]
        if not waiting:
            progress = _next_stop(knot_s, ramp_s, progress, tick, until_s)
        set_points(knot_s, knots, ramp_s, progress, expected[now + 1])
        mu = expected[now + 1, -1] = max(expected[now + 1, -1], expected[now, -1])
        if waiting:
            end_s = until_s if time_s[now] + tick > until_s - 1e-7 else time_s[now] + tick
        else:
            given_s = (mu - expected[now, -1]) / rate_mu_s
            end_s = time_s[now] + max(progress - progress_s[now], given_s * (1 - 1e-12))
        now += 1
        time_s[now], progress_s[now] = end_s, progress

        # Leaves aim for where their set points were a lag ago; jaws and gantry have no lag.
        earlier = _progress_at(time_s, progress_s, course_start, now, end_s - lag_s)
        if lag_s > 0 and moves:
            set_points(knot_s, knots, ramp_s, earlier, delayed)
        for axis in range(leaves if lag_s > 0 and moves else 0, len(delayed)):
            delayed[axis] = expected[now, axis]
        step_s, last_step_s = end_s - time_s[now - 1], time_s[now - 1] - time_s[max(now - 2, 0)]
        resting = _follow(delayed, actual[now - 1], actual[now], drives, step_s, last_step_s)
        resting &= earlier == progress or not moves
        _keep_apart(delayed, actual[now], drives.keep_apart)


@kernel
def _next_stop(knot_s: Floats, ramp_s: float, progress: float, tick: float, until: float) -> float:
    """Return the progress one tick on, or at the next control point if that comes first."""
    k = max(knot_before(knot_s, progress - ramp_s / 2), 1)
    while k < len(knot_s) - 1 and knot_s[k] + ramp_s / 2 <= progress:
        k += 1
    stop = min(until, knot_s[k] + ramp_s / 2) if k < len(knot_s) - 1 else until
    return stop if progress + tick > stop - 1e-7 else progress + tick


@kernel
def _progress_at(time_s: Floats, progress_s: Floats, first: int, k: int, at_s: float) -> float:
    while k > first and time_s[k - 1] >= at_s:
        k -= 1
    if k == first or at_s >= time_s[k]:
        return progress_s[k]
    share = (at_s - time_s[k - 1]) / (time_s[k] - time_s[k - 1])
    return progress_s[k - 1] + share * (progress_s[k] - progress_s[k - 1])


@kernel
def _follow(
    target: Floats, before: Floats, after: Floats, drives: Drives, step_s: float, last_step_s: float
) -> bool:
    """Move each axis after its target within its limits; return whether all stood still."""
    resting = True
    step_s = max(step_s, 1e-12)
    for axis in range(len(before)):
        after[axis] = before[axis]
        behind = drives.reference[axis] - before[axis]
        wanted = target[axis] - before[axis]
        drives.reference[axis] = target[axis]
        if wanted == 0 and drives.velocity[axis] == 0:
            continue
        acceleration = drives.acceleration[axis]
        move = wanted
        if acceleration < np.inf:
            if abs(behind) > _ROUNDING_MM:
                # Catch up no faster than the axis can brake from, so that it does not overshoot.
                half = acceleration * step_s / 2
                braking = (np.sqrt(half * half + 2 * acceleration * abs(behind)) - half) * step_s
                move += min(max(behind, -braking), braking) - behind
            coast = drives.velocity[axis] * step_s
            change = acceleration * (step_s + last_step_s) / 2 * step_s + _ROUNDING_MM
            move = min(max(move, coast - change), coast + change)
        reach = drives.speed[axis] * step_s
        if abs(move) > reach + _ROUNDING_MM:
            move = reach if move > 0 else -reach
        after[axis] = target[axis] if move == wanted else before[axis] + move
        if drives.lowest[axis] <= target[axis] <= drives.highest[axis]:
            after[axis] = min(max(after[axis], drives.lowest[axis]), drives.highest[axis])
        drives.velocity[axis] = move / step_s
        resting &= move == 0
    return resting


@kernel
def _keep_apart(target: Floats, position: Floats, keep_apart: Ints) -> None:
    """Stop a leaf short of one that is out of place, unless the plan itself drives them together."""
    for _ in range(len(position)):
        touched = False
        for k in range(len(keep_apart)):
            left, right = keep_apart[k, 0], keep_apart[k, 1]
            overlap = position[left] - position[right]
            if overlap > 1e-6 and target[left] - target[right] < 1e-6:
                touched = True
                if abs(position[left] - target[left]) < abs(position[right] - target[right]):
                    position[left] = position[right]
                else:
                    position[right] = position[left]
        if not touched:
            return


@kernel
def _worst_leaf(expected: Floats, actual: Floats, leaves: int) -> tuple[int, float]:
    worst, error = -1, 0.0
    for axis in range(leaves):
        if abs(expected[axis] - actual[axis]) > error:
            worst, error = axis, abs(expected[axis] - actual[axis])
    return worst, error


@kernel
def _breach(position: Floats, drives: Drives) -> tuple[int, int]:
    """Return what the interlocks see in the actual positions."""
    for k in range(len(drives.keep_apart)):
        overlap = position[drives.keep_apart[k, 0]] - position[drives.keep_apart[k, 1]]
        if overlap > POSITION_SLACK_MM:
            return Outcome.COLLISION.value, k
    for axis in range(len(position) - 5):
        outside = max(drives.lowest[axis] - position[axis], position[axis] - drives.highest[axis])
        if outside > POSITION_SLACK_MM:
            return Outcome.OUT_OF_RANGE.value, axis
    return Outcome.REACHED.value, -1
