"""The fluence that a beam puts on the bixels of a dose case, whatever its collimator angle."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.angles import apart_deg, whole_turns_deg, wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.axes import Axis
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from simulator.fluence import Aperture, Head, enclosing, pixel_grid, plan_fluence

SAME_ANGLE_DEG = 0.6
_COLLIMATOR_STEP_DEG = 1.0
_RIGHT_ANGLE_SLACK_DEG = 0.05
_FINE_PIXEL_MM = 1.0
_ANY_PIXEL_MM = 100.0
"""The integral of fluence is exact on any grid, and quickest on a coarse one."""


class Share(NamedTuple):
    """A beam of the case, from 0, and the stretch of a plan's beam that stands for it."""

    case_beam: int
    start_mu: float
    end_mu: float


def bixel_mu(
    beams: Sequence[Beam], planned: Sequence[Beam], case: DoseCase, machine: Machine | None
) -> Floats:
    """Return the mean MU that the beams put on each of a case's bixels.

    The twin of each beam in `planned` says which of the case's beams it stands for, and the
    energy. With no machine, the leaves are opaque.
    """
    total_mu = np.zeros(len(case.bixel_beam))
    for beam, twin in zip(beams, planned, strict=True):
        head = Head.of(machine, twin)
        for case_beam, start_mu, end_mu in shares(twin, case):
            bixels, index = case.grid(case_beam)
            known = index >= 0
            total_mu[index[known]] += on_bixels(part(beam, start_mu, end_mu), bixels, head)[known]
    return total_mu


def uncounted_percent(beams: Sequence[Beam], planned: Sequence[Beam], case: DoseCase) -> float:
    """Return the share of the fluence through open leaves that falls on none of a case's bixels."""
    whole_mu_mm2 = sum(plan_fluence(beam, _ANY_PIXEL_MM).integral_mu_mm2 for beam in beams)
    if not whole_mu_mm2:
        return 0.0
    counted_mu_mm2 = bixel_mu(beams, planned, case, None).sum() * case.bixel_mm**2
    return max(0.0, 100 * (1 - float(counted_mu_mm2 / whole_mu_mm2)))


def shares(beam: Beam, case: DoseCase) -> Iterator[Share]:
    """Yield the case's beams that a planned beam stands for: one, or for an arc one a sector.

    Raises:
        InputError: If the case has no beam in that direction, or an arc turns back.
    """
    angles = beam.gantry_deg - whole_turns_deg(float(beam.gantry_deg.mean()))
    if not beam.is_arc:
        yield Share(_nearest_beam(beam, case), 0.0, np.inf)
        return
    sectors = case.sectors()
    (_, lowest_deg, _), (_, _, highest_deg) = sectors[0], sectors[-1]
    if angles.min() < lowest_deg - SAME_ANGLE_DEG or angles.max() > highest_deg + SAME_ANGLE_DEG:
        raise InputError(f"beam {beam.number} turns beyond the angles that the dose case covers")
    way = 1 if angles[-1] > angles[0] else -1
    onward_deg = np.maximum.accumulate(angles * way)
    if (onward_deg - angles * way).max() > SAME_ANGLE_DEG:
        raise InputError(f"beam {beam.number} turns back; its dose needs an arc that turns one way")
    for case_beam, *ends_deg in sectors:
        start_mu, end_mu = sorted(np.interp(np.multiply(ends_deg, way), onward_deg, beam.mu))
        if start_mu < end_mu:
            # The last sector also takes whatever MU a delivery gives beyond the plan's.
            yield Share(case_beam, start_mu, end_mu if end_mu < beam.total_mu else np.inf)


def on_bixels(beam: Beam, bixels: FluenceMap, head: Head) -> Floats:
    """Return the mean MU on each bixel as `[y, x]`. The bixels are fixed in the gantry's axes."""
    turn_deg = float(np.ptp(beam.angle_deg(Axis.COLLIMATOR)))
    if turn_deg <= _COLLIMATOR_STEP_DEG:
        return _at_one_angle(beam, bixels, head)
    cuts_mu = np.linspace(0, beam.total_mu, int(np.ceil(turn_deg / _COLLIMATOR_STEP_DEG)) + 1)
    return np.sum(
        [_at_one_angle(part(beam, *mu), bixels, head) for mu in pairwise(cuts_mu)], axis=0
    )


def part(beam: Beam, start_mu: float, end_mu: float) -> Beam:
    """Return the motion between two MU, cutting the intervals that they fall in."""
    first, last = float(beam.places_at_mu(start_mu, leaving=True)), float(beam.places_at_mu(end_mu))
    # With no MU between them, and a pause there, the two places come in the wrong order.
    return beam.between(min(first, last), last)


def _nearest_beam(beam: Beam, case: DoseCase) -> int:
    gantry_deg = float(beam.gantry_deg[beam.irradiated.argmax()])
    off_deg = apart_deg(case.gantry_deg, gantry_deg)
    direction = f"gantry {wrapped_deg(gantry_deg):g}"
    # A case that states no couch angles is taken to have been computed for the plan's.
    if case.settings:
        couch_deg = np.array([settings.couch_deg for settings in case.settings])
        off_deg = np.maximum(off_deg, apart_deg(couch_deg, beam.couch_deg))
        direction += f" and couch {wrapped_deg(beam.couch_deg):g}"
    if off_deg.min() > SAME_ANGLE_DEG:
        raise InputError(f"beam {beam.number} is at {direction}, where the dose case has no beam")
    # Beams of a case may share a direction; then the number decides.
    nearest = np.flatnonzero(off_deg == off_deg.min()).tolist()
    return beam.number - 1 if beam.number - 1 in nearest else nearest[0]


def _at_one_angle(beam: Beam, bixels: FluenceMap, head: Head) -> Floats:
    """Integrate in the collimator's axes and turn back. Right angles are exact."""
    angles_deg = beam.angle_deg(Axis.COLLIMATOR)
    turn_deg = float(angles_deg.min() + angles_deg.max()) / 2 - bixels.collimator_deg
    aperture, quarter_turns = Aperture(beam), round(turn_deg / 90)
    if abs(turn_deg - 90 * quarter_turns) <= _RIGHT_ANGLE_SLACK_DEG:
        seen = bixels.seen_from_collimator(quarter_turns)
        given = seen.with_values(aperture.fluence(seen.x_edges_mm, seen.y_edges_mm, head))
        return given.seen_from_collimator(-quarter_turns).values
    reach_mm = float(np.hypot(np.abs(bixels.x_edges_mm).max(), np.abs(bixels.y_edges_mm).max()))
    x, y = pixel_grid(enclosing([(0.0, 0.0, 0.0, 0.0)], reach_mm), _FINE_PIXEL_MM)
    given = FluenceMap(aperture.fluence(x, y, head), x, y).turned(-turn_deg)
    return given.values_on(bixels.x_edges_mm, bixels.y_edges_mm)
