"""The drives, compiled: how every axis follows its set point through one step."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlc_model.arrays import Floats
from mlc_model.compiled import long_kernel_step

VELOCITY, TARGET, SERVO_ERROR, SERVO_VELOCITY = range(4)
"""The rows of `Drives.state`.

`VELOCITY` is an axis's mean over the last step, and `TARGET` is where it then aimed. A leaf's
target is its set point of a lag ago, less `SERVO_ERROR`; it moves at `SERVO_VELOCITY`.
"""
STATE_ROWS = 4
LEFT, RIGHT = range(2)
"""The columns of `Drives.opposed`."""

_ROUNDING_MM = 1e-9
_ROUNDING_S = 1e-10
_TOUCHING_MM = 1e-6
_SETTLED_MM = 1e-4


class Drives(NamedTuple):
    """The limits and the state of all axes, of which the first `leaf_count` are leaves.

    An axis that is behind a moving set point makes up for it no faster than in `catch_up_s`.

    The two leaves in a row of `opposed` may not pass each other. Its entries are unsigned, which
    spares each look-up the check for an index that counts from the end.
    """

    leaf_count: int
    lag_s: float
    servo_frequency_rad_s: float
    servo_damping: float
    speed: Floats
    acceleration: Floats
    catch_up_s: Floats
    lowest: Floats
    highest: Floats
    opposed: NDArray[np.uint64]
    state: Floats


@long_kernel_step
def follow(
    drives: Drives, wanted: Floats, before: Floats, after: Floats, step_s: float, last_step_s: float
) -> bool:
    """Move each axis from `before` towards `wanted`, into `after`; return whether all are at rest.

    `last_step_s` is the length of the step before this one.
    """
    step_s = max(step_s, 1e-12)
    # Velocities are means over steps, so they change over the time between the steps' middles.
    change_s = (step_s + last_step_s) / 2
    rings = drives.servo_frequency_rad_s < np.inf
    at_rest = True
    if rings:
        at_rest = _advance_servo(drives, wanted, step_s)
    _chase_targets(drives, wanted, before, after, step_s, change_s)
    if rings:
        _brake_before_contact(drives, wanted, before, after, step_s, change_s)
    velocity, steps_a_second = drives.state[VELOCITY], 1 / step_s
    for axis in range(len(after)):
        velocity[axis] = (after[axis] - before[axis]) * steps_a_second
        at_rest &= after[axis] == before[axis]
    _keep_apart(drives.opposed, wanted, after)
    return at_rest


@long_kernel_step
def _advance_servo(drives: Drives, wanted: Floats, step_s: float) -> bool:
    """Advance each leaf's servo error e by one step; return whether all have died away.

    With set point r, e'' + 2 z w e' + w^2 e = r''. Within a step r'' is 0, so e swings freely, and
    the step is exact whatever its length.
    """
    frequency, state = drives.servo_frequency_rad_s, drives.state
    decay = drives.servo_damping * frequency
    cosine, sine = _free_swing(frequency, drives.servo_damping, step_s)
    settled = True
    for leaf in range(drives.leaf_count):
        error = state[SERVO_ERROR, leaf]
        set_velocity = (wanted[leaf] - (state[TARGET, leaf] + error)) / step_s
        growth = set_velocity - state[SERVO_VELOCITY, leaf]
        new_error = cosine * error + sine * (growth + decay * error)
        new_growth = cosine * growth - sine * (decay * growth + frequency**2 * error)
        velocity = set_velocity - new_growth
        if (
            max(abs(new_error), abs(velocity) / frequency, abs(new_growth) / frequency)
            < _SETTLED_MM
        ):
            new_error, velocity = 0.0, 0.0
        else:
            settled = False
        state[SERVO_ERROR, leaf], state[SERVO_VELOCITY, leaf] = new_error, velocity
    return settled


@long_kernel_step
def _free_swing(frequency: float, damping: float, time_s: float) -> tuple[float, float]:
    """Return exp(-z w t) times cos(u t) and sin(u t) / u, where u = w sqrt(1 - z^2).

    For z above 1 these are the hyperbolic functions, written so that they cannot overflow.
    """
    decay = damping * frequency
    swing = frequency * math.sqrt(abs(1 - damping**2))
    if swing * time_s < 1e-6:
        fade = math.exp(-decay * time_s)
        return fade, fade * time_s
    if damping < 1:
        fade = math.exp(-decay * time_s)
        return fade * math.cos(swing * time_s), fade * math.sin(swing * time_s) / swing
    slow, fast = math.exp((swing - decay) * time_s), math.exp((-swing - decay) * time_s)
    return (slow + fast) / 2, (slow - fast) / (2 * swing)


@long_kernel_step
def _chase_targets(
    drives: Drives, wanted: Floats, before: Floats, after: Floats, step_s: float, change_s: float
) -> None:
    """Move each axis as near to its target as its speed, acceleration and range allow."""
    aimed_at, servo_error = drives.state[TARGET], drives.state[SERVO_ERROR]
    velocity, speed, acceleration = drives.state[VELOCITY], drives.speed, drives.acceleration
    for axis in range(len(after)):
        target = wanted[axis] - servo_error[axis]
        behind = aimed_at[axis] - before[axis]
        aimed_at[axis] = target
        move = target - before[axis]
        if abs(behind) > _ROUNDING_MM and acceleration[axis] < np.inf:
            # Catch up no faster than the axis can brake from, so that it does not overshoot.
            most = _braking_move(abs(behind), acceleration[axis], step_s)
            if move != behind and drives.catch_up_s[axis] > 0:
                most = min(most, abs(behind) * step_s / drives.catch_up_s[axis])
            move += min(max(behind, -most), most) - behind
        low, high = _possible_moves(
            velocity[axis], speed[axis], acceleration[axis], step_s, change_s
        )
        move = min(max(move, low), high)
        # Landing on the target itself keeps rounding errors from adding up.
        after[axis] = target if move == target - before[axis] else before[axis] + move
    lowest, highest = drives.lowest, drives.highest
    for leaf in range(drives.leaf_count):
        # Only its set point can drive a leaf out of its range, and the interlocks then see it.
        low_end = min(lowest[leaf], before[leaf]) if wanted[leaf] >= lowest[leaf] else -np.inf
        high_end = max(highest[leaf], before[leaf]) if wanted[leaf] <= highest[leaf] else np.inf
        after[leaf] = min(max(after[leaf], low_end), high_end)


@long_kernel_step
def _possible_moves(
    velocity: float, speed: float, acceleration: float, step_s: float, change_s: float
) -> tuple[float, float]:
    """Return the lowest and the highest move that an axis can make in this step."""
    coast = velocity * step_s
    change = acceleration * max(change_s, 1e-12) * step_s + _ROUNDING_MM
    # The allowance for rounding is a time, so that a stuck leaf does not creep.
    reach = speed * (step_s + _ROUNDING_S)
    return min(max(coast - change, -reach), reach), min(max(coast + change, -reach), reach)


@long_kernel_step
def _braking_move(distance: float, acceleration: float, step_s: float) -> float:
    """Return the longest move in one step after which an axis can still stop within a distance."""
    half_step_gain = acceleration * step_s / 2
    return (math.sqrt(half_step_gain**2 + 2 * acceleration * distance) - half_step_gain) * step_s


@long_kernel_step
def _brake_before_contact(
    drives: Drives, wanted: Floats, before: Floats, after: Floats, step_s: float, change_s: float
) -> None:
    """Slow opposed leaves whose overshoot would otherwise run them into each other."""
    velocity, speed, acceleration = drives.state[VELOCITY], drives.speed, drives.acceleration
    opposed = drives.opposed
    for k in range(len(opposed)):
        left, right = opposed[k, LEFT], opposed[k, RIGHT]
        gap = max(before[right] - before[left], 0.0)
        closing = gap - (after[right] - after[left])
        braking = min(acceleration[left], acceleration[right])
        if closing <= 0 or braking == np.inf or wanted[left] - wanted[right] >= _TOUCHING_MM:
            continue
        excess = closing - min(_braking_move(gap, braking, step_s), gap)
        if excess <= 0:
            continue
        low, _ = _possible_moves(velocity[left], speed[left], acceleration[left], step_s, change_s)
        _, high = _possible_moves(
            velocity[right], speed[right], acceleration[right], step_s, change_s
        )
        left_room = max(after[left] - (before[left] + low), 0.0)
        right_room = max(before[right] + high - after[right], 0.0)
        # Each gives way by half, or by more where the other cannot.
        left_share = min(max(excess / 2, excess - right_room), left_room)
        after[left] -= left_share
        after[right] += min(excess - left_share, right_room)


@long_kernel_step
def _keep_apart(opposed: NDArray[np.uint64], wanted: Floats, position: Floats) -> None:
    """Stop a leaf short of one that is out of place, unless the plan itself drives them together."""
    # Under ICC, a leaf that gives way may push its neighbours in turn.
    for _ in range(len(position)):
        touched = False
        for k in range(len(opposed)):
            left, right = opposed[k, LEFT], opposed[k, RIGHT]
            overlap = position[left] - position[right]
            if overlap > _TOUCHING_MM and wanted[left] - wanted[right] < _TOUCHING_MM:
                touched = True
                if abs(position[left] - wanted[left]) < abs(position[right] - wanted[right]):
                    position[left] = position[right]
                else:
                    position[right] = position[left]
        if not touched:
            return
