"""Every comparison of one beam's fluence, gathered for the verdict and the report."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from math import ceil

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.critical_path import CriticalPath
from mlc_model.delivery import BeamDelivery
from mlc_model.fluence_map import FluenceMap
from mlc_model.least_mu import least_tnmu
from mlc_model.plan import Beam
from simulator.fluence import OPAQUE, Aperture, Head
from verifier.criteria import Criteria
from verifier.fluence.allowance import Allowance
from verifier.fluence.comparison import Comparison, compare
from verifier.fluence.exact_plans import patch_in_exact_plan
from verifier.fluence.fitted_target import fit_target
from verifier.fluence.patches import Patch, wrong_patch
from verifier.fluence.placement import place
from verifier.fluence.planar import (
    PlanarComparison,
    compare_beams,
    compare_with_map,
    sectors_against,
)
from verifier.fluence.sectors import is_arc
from verifier.tracking.aim import aim_against_beam, aim_against_map, aim_of_flattened_arc, worst_aim

_FLATTENED_ARC = (
    "the target is an arc, flattened here into one field, so the dose will differ; "
    "'mlcsim transfer' keeps an arc"
)
_UNSEEN_SETTINGS = {
    "energy_mv": "energy in MV",
    "fluence_mode": "fluence mode",
    "isocentre_mm": "isocentre in mm",
    "patient_position": "patient position",
}
_SAME_SETTING = 0.05


@dataclass(frozen=True, eq=False)
class FluenceChecks:
    """One beam's fluence, compared in each way.

    Attributes:
        bixels: Delivered against the target, bixel by bixel.
        planar: Delivered against the target or, with none, against the plan through the same head.
        motion: Delivered against the plan through the same head.
        arc_sectors: If the target is an arc's, the sectors by which `passed` is judged.
        bound: The fitted map with the rule under which its least MU are counted.
        least_mu: Those least MU.
        unexplained_mean_percent: The mean error beyond what head, leaf width and levels explain.
        patch: A patch that is plainly wrong, or None.
        patch_is_motion: Whether the machine's motion made that patch, and not the plan.
        cause: What puts the fluence off target, or None if it is on target.
        notes: How the target was read.
        warnings: What the comparisons cannot see.
    """

    bixels: Comparison
    planar: PlanarComparison
    motion: PlanarComparison
    bound: CriticalPath
    least_mu: float
    unexplained_mean_percent: float | None
    patch: Patch | None
    patch_is_motion: bool
    cause: str | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    arc_sectors: tuple[PlanarComparison, ...] = ()

    @property
    def has_target(self) -> bool:
        """Whether the beam was compared with a map."""
        return self.unexplained_mean_percent is not None


def check_fluence(
    delivery: BeamDelivery, target: FluenceMap | None, machine: Machine | None, criteria: Criteria
) -> FluenceChecks:
    """Compare a delivered beam with its plan and, if there is one, with its target."""
    if target is None:
        return _against_plan(delivery, Head.of(machine), criteria)
    return _against_map(delivery, target, machine, criteria)


def _against_plan(delivery: BeamDelivery, head: Head, criteria: Criteria) -> FluenceChecks:
    plan, actual = Aperture(delivery.planned), Aperture(delivery.actual)
    # The planar grid holds the bixels' own, so in this order nothing is integrated twice.
    motion = compare_beams(actual, head, plan, head, criteria)
    bixels = compare(plan, actual, None, head)
    bound = CriticalPath(bixels.fitted, delivery.planned.leaf_axis, icc=False)
    cause = "aim" if motion.aim_is_off else _machine_cause(delivery, motion)
    return FluenceChecks(
        bixels,
        planar=motion,
        motion=motion,
        bound=bound,
        least_mu=_least_mu(bound),
        unexplained_mean_percent=None,
        patch=wrong_patch(motion),
        patch_is_motion=True,
        cause=None if motion.on_target else cause,
    )


def _against_map(
    delivery: BeamDelivery, target: FluenceMap, machine: Machine | None, criteria: Criteria
) -> FluenceChecks:
    planned, head = delivery.planned, Head.of(machine)
    plan, actual = Aperture(planned), Aperture(delivery.actual)
    placed, notes = place(target, planned, machine)
    fit = fit_target(placed, plan, machine)
    bound = CriticalPath(fit.stratified, planned.leaf_axis, bool(machine and machine.mlc.icc))
    least_mu = _least_mu(bound)
    planar = compare_with_map(actual, head, placed, criteria)
    needed_mu = least_mu * _carriage_groups(placed, planned, machine)
    allowance = Allowance(planar, plan, fit, head, needed_mu)

    if is_arc(planned):
        motion = compare_beams(actual, head, plan, head, criteria)
    else:
        aim = aim_against_beam(delivery.actual, planned, in_sectors=False)
        motion = PlanarComparison(
            planar.grid, allowance.planned, planar.delivered, criteria, aim=aim
        )
    # Unless the map is an arc's, it holds no angles, and the sectors are held against the plan's.
    wanted_sectors = _against_arc(actual, head, target, planned.collimator_deg, criteria)
    # Not every log holds the couch, and the angle of one that does is judged against its plan.
    aim = worst_aim(motion.aim, aim_against_map(planned, target, delivery.record is None))
    flattened = aim_of_flattened_arc(planned, target)
    if flattened and aim.degrees <= criteria.max_aim_error_deg:
        aim = worst_aim(aim, flattened)
    planar = replace(planar, sectors=wanted_sectors or motion.sectors, aim=aim)

    warnings = list(_other_settings(target, planned))
    if flattened:
        warnings.insert(0, _FLATTENED_ARC)

    if planar.on_target:
        cause = None
    elif planar.aim_is_off:
        cause = "aim"
    elif planar.meets_limits:
        cause = "sequencer" if motion.on_target else "dynamics"
    else:
        cause = allowance.main_cause()
    if cause == "dynamics":
        cause = _machine_cause(delivery, motion)
    motion_patch = wrong_patch(motion)
    patch = motion_patch or patch_in_exact_plan(plan, fit.stratified, head, planar)
    return FluenceChecks(
        compare(plan, actual, fit, head),
        planar,
        motion,
        bound,
        least_mu,
        allowance.unexplained_mean_percent,
        patch=patch or allowance.unexplained_patch(),
        patch_is_motion=motion_patch is not None,
        cause=cause,
        notes=notes,
        arc_sectors=_with_head_explained(wanted_sectors, actual, head, target, criteria),
        warnings=tuple(f"beam {planned.number}: {warning}" for warning in warnings),
    )


def _machine_cause(delivery: BeamDelivery, motion: PlanarComparison) -> str:
    """Return "mu" if wrong MU account for most of what the machine changed, or else "dynamics"."""
    percent = 100 * abs(delivery.actual.total_mu / (delivery.planned.total_mu or 1.0) - 1)
    least_percent = max(motion.criteria.max_mu_error_percent, abs(motion.mean_error_percent) / 2)
    return "mu" if percent > least_percent else "dynamics"


def _against_arc(
    actual: Aperture, head: Head, target: FluenceMap, collimator_deg: float, criteria: Criteria
) -> tuple[PlanarComparison, ...]:
    """Return a delivered arc's sectors against those of the arc whose fluence the target is."""
    arc = target.arc
    if arc is None or not is_arc(actual.beam) or not arc.integral_mu_mm2:
        return ()
    scale = target.integral_mu_mm2 / arc.integral_mu_mm2
    wanted = replace(arc.beam, mu=arc.beam.mu * scale)
    turn_deg = collimator_deg - wanted.collimator_deg
    return sectors_against(actual, head, wanted, Head(**asdict(arc.head)), turn_deg, criteria)


def _with_head_explained(
    sectors: tuple[PlanarComparison, ...],
    actual: Aperture,
    head: Head,
    target: FluenceMap,
    criteria: Criteria,
) -> tuple[PlanarComparison, ...]:
    """Return an arc's sectors, leaving out the head's effects if the target left them out too.

    A plan may make up for the head or not, so the better of the two readings is taken.
    """
    if all(sector.meets_limits for sector in sectors) or head == OPAQUE:
        return sectors
    if target.arc is None or Head(**asdict(target.arc.head)) != OPAQUE:
        return sectors
    opaque = _against_arc(actual, OPAQUE, target, actual.beam.collimator_deg, criteria)
    return min(sectors, opaque, key=lambda reading: sum(each.rms_percent for each in reading))


def _other_settings(target: FluenceMap, beam: Beam) -> Iterator[str]:
    """Name each setting that fluence cannot show, in which a beam is not what its target states."""
    if target.settings is None:
        return
    for name, words in _UNSEEN_SETTINGS.items():
        wanted, given = getattr(target.settings, name), getattr(beam, name)
        if wanted is None or given is None:
            continue
        if isinstance(wanted, str):
            is_same = wanted == given
        else:
            is_same = np.allclose(wanted, given, rtol=0.0, atol=_SAME_SETTING)
        if not is_same:
            yield f"its {words} is {given}, and the target's is {wanted}, so the dose will differ"


def _least_mu(bound: CriticalPath) -> float:
    values = bound.fluence.values
    return least_tnmu(values if bound.leaf_axis == "x" else values.T, bound.icc)


def _carriage_groups(target: FluenceMap, beam: Beam, machine: Machine | None) -> int:
    """Return in how many parts the machine must deliver a field as wide as the target."""
    if machine is None:
        return 1
    x_low, x_high, y_low, y_high = target.lit_box()
    width_mm = x_high - x_low if beam.leaf_axis == "x" else y_high - y_low
    return max(1, ceil(width_mm / machine.mlc.max_span_mm))
