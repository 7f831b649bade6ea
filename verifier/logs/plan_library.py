"""A folder of plans, and finding among them the one that a log delivered."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from machine_profiles.energy import Energy
from machine_profiles.machine import Machine
from machine_profiles.plan_match import choose_machine
from mlc_io.plans.formats import read_plan
from mlc_model.angles import apart_deg
from mlc_model.beam_settings import FFF
from mlc_model.delivery import BeamDelivery, Delivery
from mlc_model.errors import InputError
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.log_record import LogFormat
from mlc_model.openings import shaping_leaves
from mlc_model.plan import Beam, Plan
from verifier.logs.beam_fit import MOST_MISMATCH_MM
from verifier.logs.plan_match import Match, format_of, match_beams, treatment_beams

_PLANS_IN_MEMORY = 16
_MOST_PLANS_TRIED = 24
_RIVAL_MM = 1.0
"""A plan whose outline is this nearly as good as the best one's is also tried in full."""


class Outline(NamedTuple):
    """Enough of a beam to tell quickly whether a log may be of it.

    `low_mm` and `high_mm` are the ends of each axis's range: the leaves, then the jaws. `energy`
    is a name such as "6X" or "10FFF", or "" if the beam states none.
    """

    low_mm: np.ndarray
    high_mm: np.ndarray
    total_mu: float
    gantry_deg: float
    number: int
    fraction_groups: tuple[int, ...]
    energy: str


class PlanFile(NamedTuple):
    """What is kept of each of many plans.

    Attributes:
        number: It counts from 1 in the order of the paths.
        path: The file.
        outlines: Those of its beams.
        label, uid: As in `Plan`.
        delivered: Whether it is a delivered plan, which its own logs would fit whatever went wrong.
    """

    number: int
    path: Path
    outlines: tuple[Outline, ...]
    label: str = ""
    uid: str = ""
    delivered: bool = False


def plan_file(path: Path) -> PlanFile | None:
    """Return what is kept of a plan, still without a number; None if the file holds none with MU."""
    try:
        plan = read_plan(path)
    except InputError:
        return None
    outlines = tuple(_outline(beam) for beam in plan.beams if beam.total_mu)
    return PlanFile(0, path, outlines, plan.label, plan.uid, plan.delivered) if outlines else None


@lru_cache(_PLANS_IN_MEMORY)
def plan_and_machine(path: Path, logged_in: LogFormat | None) -> tuple[Plan, Machine]:
    """Return a plan and the profile that fits it. Logs of one plan tend to come together."""
    plan = read_plan(path)
    return plan, choose_machine(plan, logged_in)[0]


def find_plan(log: Delivery, plans: Sequence[PlanFile]) -> tuple[PlanFile, list[Match]] | None:
    """Return the plan that fits a log best and the matches of its beams, or None if none fits."""
    distances = _outline_distances(treatment_beams(log)[0], log.absolute_mu, plans)
    likeliest = [k for k in np.argsort(distances, kind="stable") if np.isfinite(distances[k])]
    best: tuple[PlanFile, list[Match]] | None = None
    best_score = best_distance = np.inf
    for k in likeliest[:_MOST_PLANS_TRIED]:
        if distances[k] > best_distance + _RIVAL_MM and best_score < _RIVAL_MM:
            break
        try:
            matches = match_beams(log, plan_and_machine(plans[k].path, format_of(log))[0])
        except InputError:
            continue
        score = float(np.mean([match.fit.score for match in matches]))
        if score < best_score:
            best, best_score, best_distance = (plans[k], matches), score, distances[k]
    return best


def _outline(beam: Beam) -> Outline:
    on = np.flatnonzero(beam.beam_on)
    points = np.union1d(on, on + 1)
    positions_mm = beam.axes(points)[:, : beam.layout.gantry].astype(np.float32)
    return Outline(
        positions_mm.min(axis=0),
        positions_mm.max(axis=0),
        beam.total_mu,
        float(beam.gantry_deg[points[0]]),
        beam.number,
        (beam.fraction_group, *dict(beam.other_groups)),
        str(Energy(beam.energy_mv, beam.fluence_mode == FFF)) if beam.energy_mv else "",
    )


def _outline_distances(
    logged: BeamDelivery, absolute_mu: bool, plans: Sequence[PlanFile]
) -> list[float]:
    """Return for each plan how unlike a logged beam its likest beam is; infinite for another MLC."""
    beam = logged.expected if logged.expected.total_mu else logged.actual
    own, layout = _outline(beam), beam.layout
    # Machines park the other leaves as they like, and a missing jaw has no position.
    telling = np.abs(own.low_mm) < MAX_POSITION_MM
    some_points = np.flatnonzero(beam.beam_on)[:: 1 + len(beam.mu) // 50]
    telling[layout.leaves] = shaping_leaves(beam, beam.axes(some_points), 1.0).any(axis=0)

    def distance(planned: Outline) -> float:
        if len(planned.low_mm) == len(own.low_mm):
            columns = slice(None)
        elif len(planned.low_mm) == len(own.low_mm) - layout.leaf_count:
            columns = layout.jaws
        else:
            return np.inf
        shared = telling[columns] & (np.abs(planned.low_mm) < MAX_POSITION_MM)
        below_mm = (planned.low_mm - own.low_mm[columns])[shared]
        above_mm = (own.high_mm[columns] - planned.high_mm)[shared]
        unlike = apart_deg(planned.gantry_deg, own.gantry_deg) / 90
        if absolute_mu:
            unlike += min(1.0, 10 * abs(own.total_mu / planned.total_mu - 1))
        if not shared.any():
            return unlike
        # A log that was cut short covers less than its plan's range, but never more.
        outside_mm = float(np.maximum(below_mm, above_mm).clip(min=0).mean())
        inside_mm = float(np.abs(below_mm).mean() + np.abs(above_mm).mean()) / 2
        return unlike + 10 * outside_mm + min(inside_mm, MOST_MISMATCH_MM)

    return [min(map(distance, plan.outlines)) for plan in plans]
