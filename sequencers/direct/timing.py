"""The time that a motion takes: each step lasts as long as its slowest leaf, or its MU, needs."""

from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.compiled import in_place_vector_kernel
from sequencers.direct.motion import Motion
from sequencers.geometry.overheads import ramp_s, restart_s, slow_start_loss_s


class Pace(NamedTuple):
    """For each step from a point to the next: a leaf's seconds for a millimetre, and the least time.

    `s_per_mu` is the time of one MU, which runs beside the leaves' if `dynamic` and else before it.
    """

    s_per_mm: Floats
    least_s: Floats
    s_per_mu: float
    dynamic: bool


def pace_of(motion: Motion, machine: Machine, rate_mu_s: float) -> Pace:
    """Return what sets the duration of each of a motion's steps on a machine."""
    mlc = machine.mlc
    irradiates = motion.beam_on[:-1] & motion.dynamic
    speed_mm_s = mlc.max_speed_mm_s * np.where(irradiates, 1.0, mlc.beam_off_speed_factor)
    jaws_s = np.abs(np.diff(motion.jaws_mm, axis=0)).max(axis=1) / machine.jaws.max_speed_mm_s
    return Pace(
        1 / speed_mm_s, np.maximum(jaws_s, motion.least_s[:-1]), 1 / rate_mu_s, motion.dynamic
    )


def step_times_s(pace: Pace, tips_mm: Floats, mu: Floats) -> Floats:
    """Return the time from each point to the next. A segment's own MU are not part of that."""
    leaves_s = np.abs(np.diff(tips_mm, axis=1)).max(axis=(0, 2)) * pace.s_per_mm
    steps_s = np.maximum(leaves_s, pace.least_s)
    if pace.dynamic:
        return np.maximum(steps_s, mu[:-1] * pace.s_per_mu)
    return steps_s


def moving_time_s(pace: Pace, tips_mm: Floats, mu: Floats) -> float:
    """Return the time of all steps and all MU, without the ramps and delays around them."""
    segments_s = 0.0 if pace.dynamic else mu.sum() * pace.s_per_mu
    return float(step_times_s(pace, tips_mm, mu).sum() + segments_s)


def overhead_s(motion: Motion, machine: Machine) -> float:
    """Return the most time that ramps, and the stops between stretches of beam, can add."""
    stop_s = restart_s(machine) + ramp_s(machine) * machine.mlc.beam_off_speed_factor
    if not motion.dynamic:
        return slow_start_loss_s(machine) + (motion.points - 1) * stop_s
    stops = int(np.count_nonzero(~motion.beam_on[:-1]))
    # A leaf that turns back needs two ramps.
    return slow_start_loss_s(machine) + (stops + 1) * 2 * ramp_s(machine) + stops * stop_s


def smooth_time_s(
    pace: Pace, tips_mm: Floats, mu: Floats, softness_s: float, tips_slope: Floats, mu_slope: Floats
) -> float:
    """Return `moving_time_s` with each maximum smoothed, and write its gradient by tips and MU.

    The smooth maximum of some needs is the least, over t, of t + sum((need - t)+^2) / 2 softness.
    Only the needs above that t get a share of the gradient, so slow leaves are left in peace.
    """
    tips_slope.fill(0.0)
    mu_slope.fill(0.0)
    needs_s = np.empty(2 * tips_mm.shape[2] + 2)
    total_s = _smooth_steps_s(pace, tips_mm, mu, softness_s, tips_slope, mu_slope, needs_s)
    if pace.dynamic:
        return total_s
    mu_slope.fill(pace.s_per_mu)
    return total_s + float(mu.sum()) * pace.s_per_mu


@in_place_vector_kernel
def _smooth_steps_s(
    pace: Pace,
    tips_mm: Floats,
    mu: Floats,
    softness_s: float,
    tips_slope: Floats,
    mu_slope: Floats,
    needs_s: Floats,
) -> float:
    """Sum the steps. `needs_s` is room for the need of each leaf, of the MU and of the other axes."""
    _, points, pairs = tips_mm.shape
    of_mu, of_other_axes = 2 * pairs, 2 * pairs + 1
    total_s = 0.0
    for step in range(points - 1):
        s_per_mm = pace.s_per_mm[step]
        for bank in range(2):
            for pair in range(pairs):
                move_mm = tips_mm[bank, step + 1, pair] - tips_mm[bank, step, pair]
                needs_s[np.uint64(bank * pairs + pair)] = abs(move_mm) * s_per_mm
        needs_s[of_mu] = mu[step] * pace.s_per_mu if pace.dynamic else 0.0
        needs_s[of_other_axes] = pace.least_s[step]
        level_s = _water_level(needs_s, softness_s)
        total_s += level_s
        # From here on, `needs_s` holds each need's share of the gradient.
        for k in range(len(needs_s)):
            needs_s[k] = max(needs_s[k] - level_s, 0.0) / softness_s
            total_s += 0.5 * softness_s * needs_s[k] ** 2
        for bank in range(2):
            for pair in range(pairs):
                goes_right = tips_mm[bank, step + 1, pair] > tips_mm[bank, step, pair]
                share = needs_s[np.uint64(bank * pairs + pair)]
                slope = share * (s_per_mm if goes_right else -s_per_mm)
                tips_slope[bank, step + 1, pair] += slope
                tips_slope[bank, step, pair] -= slope
        mu_slope[step] = needs_s[of_mu] * pace.s_per_mu
    return total_s


@in_place_vector_kernel
def _water_level(needs_s: Floats, softness_s: float) -> float:
    """Return the level, not below 0, that the needs exceed by `softness_s` in sum."""
    level_s, counted = 0.0, 0
    # Michelot's method: each round can only raise the level, and ends when no need drops out.
    for _ in range(len(needs_s)):
        above, total_s = 0, 0.0
        for k in range(len(needs_s)):
            is_above = needs_s[k] > level_s
            above += is_above
            total_s += needs_s[k] if is_above else 0.0
        if above == counted or total_s <= softness_s:
            break
        level_s, counted = (total_s - softness_s) / above, above
    return level_s
