"""Every comparison of one beam's fluence, gathered for the verdict and the report."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from math import ceil

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.critical_path import CriticalPath
from mlc_model.delivery import BeamDelivery
from mlc_model.fluence_map import FluenceMap
from mlc_model.least_mu import least_tnmu
from mlc_model.plan import Beam
from simulator.fluence import Aperture, Head
from verifier.criteria import Criteria
from verifier.fluence.comparison import Comparison, compare
from verifier.fluence.error_split import main_cause, split_against_map, split_against_plan
from verifier.fluence.fitted_target import fit_target
from verifier.fluence.placement import place
from verifier.fluence.planar import (
    BeamInHead,
    PlanarComparison,
    compare_beams,
    compare_with_map,
    sectors_against,
)
from verifier.fluence.readings import Readings
from verifier.fluence.sectors import has_sectors
from verifier.tracking.aim import aim_against_beam, aim_against_map, aim_of_flattened_arc, worst_aim


@dataclass(frozen=True, eq=False)
class FluenceChecks:
    """One beam's fluence, compared in each way.

    Attributes:
        delivery: The beam.
        target: Its map as it was given, or None.
        planar: Delivered against the map or, with none, against the plan through its own head.
        motion: Delivered against the plan, both through this machine's head.
        readings: The plan against the map; None with no map.
        bixels: Delivered against the map, bixel by bixel.
        bound: The fitted map with the rule under which its least MU are counted.
        least_mu: Those least MU.
        notes: How the map was read.
    """

    delivery: BeamDelivery
    target: FluenceMap | None
    planar: PlanarComparison
    motion: PlanarComparison
    readings: Readings | None
    bixels: Comparison
    bound: CriticalPath
    least_mu: float
    notes: tuple[str, ...] = ()

    @cached_property
    def mean_error_by_cause(self) -> dict[str, float]:
        """Each cause's part of the mean error, in percentage points."""
        return {key: self.planar.share_percent(error) for key, error in self._split.items()}

    @cached_property
    def cause(self) -> str | None:
        """The key of `CAUSES` for what puts the fluence off target, or None if it is on target."""
        planar = self.planar
        if planar.on_target:
            return None
        if planar.aim_is_off:
            return "aim"
        if not planar.meets_limits:
            cause = main_cause(planar, self._split)
        elif not self.motion.on_target:
            cause = "dynamics"
        else:
            # Only a sector is off, and the machine followed the plan there.
            cause = "sequencer" if self.readings else "other_head"
        return "mu" if cause == "dynamics" and self._mu_explain_the_motion else cause

    @cached_property
    def _split(self) -> dict[str, Floats]:
        if self.readings is None:
            return split_against_plan(self.planar)
        return split_against_map(self.readings)

    @property
    def _mu_explain_the_motion(self) -> bool:
        """Whether wrong MU account for most of what the machine changed."""
        planned, actual = self.delivery.planned, self.delivery.actual
        percent = 100 * abs(actual.total_mu / (planned.total_mu or 1.0) - 1)
        limit = self.motion.criteria.max_mu_error_percent
        return percent > max(limit, abs(self.motion.mean_error_percent) / 2)


def check_against_plan(
    delivery: BeamDelivery, machine: Machine | None, source: Machine | None, criteria: Criteria
) -> FluenceChecks:
    """Compare a delivered beam with its plan. `source` is the plan's own machine, if another."""
    planned, head = delivery.planned, Head.of(machine, delivery.planned)
    plan, actual = Aperture(planned), Aperture(delivery.actual)
    # The planar grid holds the bixels' own, so in this order nothing is integrated twice.
    planar = motion = compare_beams(actual, head, plan, head, criteria)
    if source and (own_head := Head.of(source, planned)) != head:
        planar = compare_beams(actual, head, plan, own_head, criteria)
    bixels = compare(plan, actual, None, head)
    bound = CriticalPath(bixels.fitted, planned.leaf_axis, icc=False)
    return FluenceChecks(delivery, None, planar, motion, None, bixels, bound, _least_mu(bound))


def check_against_map(
    delivery: BeamDelivery,
    target: FluenceMap,
    machine: Machine | None,
    criteria: Criteria,
    levels: int | None,
) -> FluenceChecks:
    """Compare a delivered beam with its plan and its map. `levels` are those that the user states."""
    planned, head = delivery.planned, Head.of(machine, delivery.planned)
    plan, actual = Aperture(planned), Aperture(delivery.actual)
    placed, notes = place(target, planned, machine)
    fit = fit_target(placed, plan, machine, levels)
    bound = CriticalPath(fit.stratified, planned.leaf_axis, bool(machine and machine.mlc.icc))
    least_mu = _least_mu(bound)

    planar = compare_with_map(actual, head, placed, criteria)
    if has_sectors(planned):
        motion = compare_beams(actual, head, plan, head, criteria)
    else:
        planned_fluence = planar.grid.blur(plan.fluence(*planar.grid, head), criteria)
        aim = aim_against_beam(delivery.actual, planned, in_sectors=False)
        motion = PlanarComparison(planar.grid, planned_fluence, planar.delivered, criteria, aim=aim)

    # Unless the map is an arc's, it holds no angles, and the sectors are held against the plan's.
    arc, sectors = _target_arc(target, planned), motion.sectors
    if arc:
        sectors = sectors_against(BeamInHead(actual, head), arc, criteria)
    # Not every log holds the couch, and the angle of one that does is judged against its plan.
    aim = worst_aim(motion.aim, aim_against_map(planned, target, delivery.record is None))
    flattened = aim_of_flattened_arc(planned, target)
    if flattened and aim.degrees <= criteria.max_aim_error_deg:
        aim = worst_aim(aim, flattened)
    planar = replace(planar, sectors=sectors, aim=aim)

    needed_mu = least_mu * _carriage_groups(placed, planned, machine)
    readings = Readings(planar, plan, head, fit, arc, needed_mu)
    bixels = compare(plan, actual, fit, head)
    return FluenceChecks(delivery, target, planar, motion, readings, bixels, bound, least_mu, notes)


def _target_arc(target: FluenceMap, planned: Beam) -> BeamInHead | None:
    """Return the arc whose fluence a map is, scaled as the map was, if the plan is an arc too."""
    arc = target.arc
    if arc is None or not has_sectors(planned) or not arc.integral_mu_mm2:
        return None
    scale = target.integral_mu_mm2 / arc.integral_mu_mm2
    beam = replace(arc.beam, mu=arc.beam.mu * scale)
    return BeamInHead(Aperture(beam), Head(**asdict(arc.head)))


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
