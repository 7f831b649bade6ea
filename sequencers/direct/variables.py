"""A motion as the variables of a descent: scaled, and each with simple bounds."""

from dataclasses import replace

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.compiled import in_place_vector_kernel
from sequencers.direct.field import Field
from sequencers.direct.limits import least_gaps_mm
from sequencers.direct.motion import LEFT, RIGHT, Motion
from sequencers.geometry.overheads import overrun_mu

_BLURRED_EDGE_MM = 7.0
_LEAST_SEGMENT_SHARE = 0.002


class Variables:
    """Each pair's middle and gap at each point, and then each point's MU.

    A gap in place of a second tip turns "the leaves may not cross" into a bound. Each is scaled so
    that a unit step changes the fluence by about as much, which quasi-Newton descent needs to be
    quick. `start` stands for `motion`, and `low` and `high` are the bounds.
    """

    def __init__(
        self,
        motion: Motion,
        field: Field,
        sector_peaks_mu: Floats,
        mu_bounds: tuple[Floats, Floats],
    ) -> None:
        self._motion = motion
        self._units = _units(motion, field, sector_peaks_mu)
        left, right = motion.tips_mm
        middle_mm, gap_mm = (left + right) / 2, right - left
        least_mu, most_mu = mu_bounds
        self.start = self._scaled(middle_mm, gap_mm, motion.mu)
        self.low = self._scaled(
            np.where(motion.parked, middle_mm, -np.inf), least_gaps_mm(motion, field), least_mu
        )
        self.high = self._scaled(
            np.where(motion.parked, middle_mm, np.inf), np.where(motion.parked, 0, np.inf), most_mu
        )

    def unpack(self, values: Floats, tips_mm: Floats, mu: Floats) -> None:
        """Write the tips and MU that the values stand for."""
        _unpack(values, self._units, tips_mm, mu)

    def pack_gradient(self, tips_slope: Floats, mu_slope: Floats, gradient: Floats) -> None:
        """Write the gradient by the variables, given that by the tips and MU."""
        _pack_gradient(tips_slope, mu_slope, self._units, gradient)

    def motion_at(self, values: Floats) -> Motion:
        """Return the motion that the values stand for."""
        tips_mm, mu = np.empty_like(self._motion.tips_mm), np.empty_like(self._motion.mu)
        self.unpack(values, tips_mm, mu)
        # Scaling there and back must not set a parked pair moving by a rounding error.
        tips_mm = np.where(self._motion.parked, self._motion.tips_mm.mean(axis=0), tips_mm)
        return replace(self._motion, tips_mm=tips_mm, mu=mu)

    def _scaled(self, middle_mm: Floats, gap_mm: Floats, mu: Floats) -> Floats:
        return np.concatenate((middle_mm.ravel(), gap_mm.ravel(), mu)) / self._units


def usual_mu_bounds(motion: Motion, machine: Machine, peak_mu: float) -> tuple[Floats, Floats]:
    """Return the least and most MU of each point."""
    least_mu = max(machine.beam.min_segment_mu, _LEAST_SEGMENT_SHARE * peak_mu)
    if motion.dynamic:
        # A step with no MU at all would be a stop, which costs the machine a delay.
        least_mu = max(least_mu / np.count_nonzero(motion.beam_on), 1e-4 * peak_mu)
    elif motion.points > 1:
        least_mu += overrun_mu(machine)
    return np.where(motion.beam_on, least_mu, 0.0), np.where(motion.beam_on, np.inf, 0.0)


def _units(motion: Motion, field: Field, sector_peaks_mu: Floats) -> Floats:
    """Return the millimetres or MU that a unit step of each variable stands for.

    A tip's effect grows with its MU and the root of its leaf's width, and an MU's with the root of
    the open area. The constants were tuned for the fewest steps on real maps.
    """
    peaks_mu = sector_peaks_mu[motion.sector_at(motion.progress)]
    share = motion.mu / peaks_mu
    mean_share = share[motion.beam_on].mean()
    mean_mu = mean_share * peaks_mu
    if motion.dynamic:
        share = (share + np.append(0, share[:-1])) / 2
    relative_mu = np.hypot(share / mean_share, 0.5)
    heights_mm = np.maximum(field.heights_mm, field.heights_mm.max() / 4)
    tip_effect = relative_mu[:, None] * np.sqrt(heights_mm / _BLURRED_EDGE_MM)
    left, right = motion.tips_mm
    area_mm2 = np.maximum(right - left, 1.0) @ heights_mm / len(field.fitted)
    mu_effect = 3 * np.sqrt(area_mm2 + area_mm2.mean() / 4) / mean_mu
    middle_unit, gap_unit = 1 / (np.sqrt(2) * tip_effect), np.sqrt(2) / tip_effect
    return np.concatenate((middle_unit.ravel(), gap_unit.ravel(), 1 / mu_effect))


@in_place_vector_kernel
def _unpack(variables: Floats, units: Floats, tips_mm: Floats, mu: Floats) -> None:
    _, points, pairs = tips_mm.shape
    first_gap, first_mu = points * pairs, 2 * points * pairs
    for point in range(points):
        for pair in range(pairs):
            k = point * pairs + pair
            middle_mm = variables[k] * units[k]
            half_gap_mm = 0.5 * variables[first_gap + k] * units[first_gap + k]
            tips_mm[LEFT, point, pair] = middle_mm - half_gap_mm
            tips_mm[RIGHT, point, pair] = middle_mm + half_gap_mm
        mu[point] = variables[first_mu + point] * units[first_mu + point]


@in_place_vector_kernel
def _pack_gradient(tips_slope: Floats, mu_slope: Floats, units: Floats, gradient: Floats) -> None:
    _, points, pairs = tips_slope.shape
    first_gap, first_mu = points * pairs, 2 * points * pairs
    for point in range(points):
        for pair in range(pairs):
            k = point * pairs + pair
            by_left, by_right = tips_slope[LEFT, point, pair], tips_slope[RIGHT, point, pair]
            gradient[k] = (by_left + by_right) * units[k]
            gradient[first_gap + k] = 0.5 * (by_right - by_left) * units[first_gap + k]
        gradient[first_mu + point] = mu_slope[point] * units[first_mu + point]
