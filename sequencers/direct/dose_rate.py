"""The dose rate that a motion needs. A machine lowers it in a step whose axes are too slow.

With a fixed dose rate no step may need that. Otherwise none may need less than the machine gives.
"""

from dataclasses import replace

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats
from mlc_model.beam_settings import BeamSettings
from mlc_model.compiled import in_place_vector_kernel
from sequencers.direct.motion import Motion
from sequencers.direct.timing import pace_of, step_times_s

_ROUNDING_FACTOR = 1.005
"""A step gets this many times the MU that it needs, for the rounding of a plan file."""

_PENALTY_SPEED_SHARE = 0.985
"""The penalty sets in at this share of the top speed, since descent ends a little beyond it."""


def with_dose_rate(settings: BeamSettings, rate_mu_min: float, machine: Machine) -> BeamSettings:
    """Return the settings with one stated dose rate, and still with the same energy."""
    changed = replace(settings, dose_rate_mu_min=rate_mu_min, dose_rate_changes=())
    energy = machine.energy_of(settings)
    if machine.energy_of(changed) != energy:
        # Where no fluence mode is stated, the rate would be taken to say whether the beam is FFF.
        return replace(changed, fluence_mode=energy.fluence_mode)
    return changed


def lowest_rate_mu_s(machine: Machine, fixed_dose_rate: bool) -> float:
    """Return the lowest dose rate that a step may need."""
    return machine.beam.max_mu_s if fixed_dose_rate else machine.beam.min_mu_s


def least_step_mu(
    motion: Motion, machine: Machine, rate_mu_s: float, with_leaves: bool = True
) -> Floats:
    """Return the MU that pass at a dose rate while the axes move on from each point.

    That is 0 where they move with the beam off. Without `with_leaves`, only the jaws and the gantry
    count.
    """
    if not motion.dynamic or not rate_mu_s:
        return np.zeros(motion.points)
    pace = pace_of(motion, machine, rate_mu_s)
    steps_s = pace.least_s
    if with_leaves:
        steps_s = step_times_s(pace, motion.tips_mm, np.zeros(motion.points))
    return np.append(steps_s, 0.0) * motion.beam_on * rate_mu_s * _ROUNDING_FACTOR


def reach_mm_per_mu(machine: Machine, rate_mu_s: float) -> float:
    """Return how far a leaf may go for each MU before `overspeed` counts it."""
    return _PENALTY_SPEED_SHARE * machine.mlc.max_speed_mm_s / rate_mu_s


@in_place_vector_kernel
def overspeed(
    tips_mm: Floats,
    mu: Floats,
    beam_on: Bools,
    reach_mm_per_mu: float,
    stiffness: float,
    tips_slope: Floats,
    mu_slope: Floats,
) -> float:
    """Return `stiffness` times the summed squares of all moves beyond reach, and add its gradient."""
    _, points, pairs = tips_mm.shape
    squares = 0.0
    for step in range(points - 1):
        if not beam_on[step]:
            continue
        reach_mm, total_excess_mm = mu[step] * reach_mm_per_mu, 0.0
        for bank in range(2):
            for pair in range(pairs):
                move_mm = tips_mm[bank, step + 1, pair] - tips_mm[bank, step, pair]
                excess_mm = move_mm - min(max(move_mm, -reach_mm), reach_mm)
                squares += excess_mm**2
                total_excess_mm += abs(excess_mm)
                tips_slope[bank, step + 1, pair] += 2 * stiffness * excess_mm
                tips_slope[bank, step, pair] -= 2 * stiffness * excess_mm
        mu_slope[step] -= 2 * stiffness * total_excess_mm * reach_mm_per_mu
    return stiffness * squares
