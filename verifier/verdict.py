"""Holding a beam's figures against the pass criteria."""

from collections.abc import Iterator

import numpy as np

from mlc_model.plan import Beam
from verifier.beam_report import BeamReport
from verifier.criteria import Criteria
from verifier.fluence.checks import FluenceChecks
from verifier.fluence.comparison import CAUSE_NAMES
from verifier.fluence.off_target import agreement, how_far_off, in_sector
from verifier.fluence.patches import Patch
from verifier.fluence.planar import PlanarComparison
from verifier.tracking.criteria import missed_tracking

_ROUNDING = 1e-9

_MOST_MU_MOVED_PERCENT = 2.0
"""A healthy gantry that lags by half a degree moves about this much of a sector's MU to the next."""


def missed_criteria(beam: BeamReport, fluence: FluenceChecks, criteria: Criteria) -> Iterator[str]:
    """Yield a sentence for each criterion that the beam misses."""
    if not beam.judged_by_leaves:
        yield from _bixel_misses(beam, criteria)
    yield from _delivery_misses(beam, criteria)
    yield from missed_tracking(beam.tracking, criteria)
    if not beam.judged_by_leaves:
        yield from _planar_misses(beam, fluence, criteria)
    if criteria.require_on_target and not beam.on_target:
        yield f"the fluence is off target: {how_far_off(fluence.planar)}"


def allowance_used(beam: BeamReport, criteria: Criteria) -> Iterator[str]:
    """Warn where gamma passes only because it ignores errors that this MLC cannot avoid."""
    bare, least = beam.target_gamma_pass_percent, criteria.min_gamma_pass_percent
    if bare is not None and bare < least <= beam.gamma_pass_percent and not beam.on_target:
        cause = max(beam.error_by_cause, key=lambda name: beam.error_by_cause[name]["rms_mu"])
        yield (
            f"beam {beam.number}: against the target itself, {bare:.1f}% of points pass gamma; "
            f"the largest cause of error is {CAUSE_NAMES[cause]}"
        )


def _bixel_misses(beam: BeamReport, criteria: Criteria) -> Iterator[str]:
    """Judge the unblurred fluence, on the target's own bixels."""
    maps, has_target = beam.comparison, beam.target_gamma_pass_percent is not None
    # A plan that is fitted to the head meets the blurred target, and need not meet each bixel.
    excused = has_target and beam.on_target
    too_few = beam.gamma_pass_percent < criteria.min_gamma_pass_percent
    if too_few and (criteria.tightens_gamma or not excused):
        yield (
            f"{beam.gamma_pass_percent:.1f}% of points pass gamma {criteria.gamma_percent:g}%/"
            f"{criteria.gamma_distance_mm:g} mm; {criteria.min_gamma_pass_percent:g}% must"
        )
    if has_target:
        largest_mu, rms_mu = beam.max_abs_error_mu, maps.field_rms()
        peak_mu = beam.target_max_mu or 1.0
    else:
        # A plan judged by itself answers only for its delivery: its planning system knew the head.
        error = maps.delivered - maps.achievable
        largest_mu, rms_mu = float(np.abs(error).max()), maps.rms(error)
        peak_mu = float(maps.achievable.max()) or 1.0
    yield from _above("the largest error", 100 * largest_mu / peak_mu, criteria.max_error_percent)
    if criteria.tightens_rms or not excused:
        yield from _above("the RMS error", 100 * rms_mu / peak_mu, criteria.max_rms_error_percent)


def _delivery_misses(beam: BeamReport, criteria: Criteria) -> Iterator[str]:
    """Judge the leaves, the MU and the time."""
    by_leaf = beam.tracking.leaves.rms_by_leaf
    if by_leaf.size:
        what = f"the RMS error of {beam.delivery.actual.leaf_at(int(by_leaf.argmax()))}"
        yield from _above(what, float(by_leaf.max()), criteria.max_leaf_rms_mm, " mm")
    error_mu, record = abs(beam.delivered_mu - beam.tnmu), beam.delivery.record
    if record is None or error_mu > record.mu_resolution:
        percent = 100 * error_mu / (beam.tnmu or 1.0)
        for sentence in _above("the MU error", percent, criteria.max_mu_error_percent):
            yield f"{sentence} ({beam.delivered_mu:.1f} of {beam.tnmu:.1f} MU were given)"
    yield from _above("the delivery time", beam.delivery_time_s, criteria.max_delivery_time_s, " s")


def _planar_misses(beam: BeamReport, fluence: FluenceChecks, criteria: Criteria) -> Iterator[str]:
    """Judge the blurred fluence: its aim, its mean, and any patch of it."""
    planar = fluence.planar
    # A log's own angles have limits of their own, in `missed_tracking`.
    judged_already = beam.delivery.record is not None and planar.aim == fluence.motion.aim
    if planar.aim_is_off and not judged_already and not planar.aim.flattened:
        what = f"the error in the {planar.aim.axis} angle"
        yield from _above(what, planar.aim.degrees, criteria.max_aim_error_deg, " degrees")
    limit = criteria.max_motion_error_percent
    if moved := _moved_too_far(fluence.motion, limit):
        yield (
            f"the machine's motion changes the mean fluence by {moved.mean_error_percent:+.1f}%"
            f"{in_sector(moved.gantry_deg)}; the limit is {limit:g}%"
        )
    unexplained, limit = fluence.unexplained_mean_percent, criteria.max_unexplained_percent
    if unexplained is not None and abs(unexplained) > limit + _ROUNDING:
        yield (
            f"the mean fluence is off by {beam.mean_error_percent:+.1f}%, which is "
            f"{abs(unexplained):.1f}% beyond what the head and the levels explain; "
            f"the limit is {limit:g}%"
        )
    yield from _sector_misses(fluence.arc_sectors, criteria)
    if fluence.patch:
        yield _patch_sentence(fluence.patch, fluence.patch_is_motion, beam.delivery.planned)


def _moved_too_far(motion: PlanarComparison, limit_percent: float) -> PlanarComparison | None:
    """Return the whole beam, or else its worst sector, if the motion changed its mean too much."""
    if abs(motion.mean_error_percent) > limit_percent + _ROUNDING:
        return motion
    wrong = [
        each for each in motion.sectors if _mean_excess_percent(each, limit_percent) > _ROUNDING
    ]
    return max(wrong, key=lambda sector: abs(sector.mean_error_percent), default=None)


def _mean_excess_percent(sector: PlanarComparison, limit_percent: float) -> float:
    """Return how far a sector's mean error is over a limit, once a lagging gantry is allowed for."""
    moved = float(np.clip(sector.mu_error_percent, -_MOST_MU_MOVED_PERCENT, _MOST_MU_MOVED_PERCENT))
    error = sector.mean_error_percent
    return min(abs(error), abs(error - moved)) - limit_percent


def _sector_misses(sectors: tuple[PlanarComparison, ...], criteria: Criteria) -> Iterator[str]:
    """Name the worst sector in which an arc is plainly not the arc that it should equal."""
    most_failing = 1 - criteria.min_planar_gamma_pass_percent / 100
    wrong = [
        sector
        for sector in sectors
        if _mean_excess_percent(sector, criteria.max_unexplained_percent) > _ROUNDING
        or sector.failing_at(criteria.patch_tolerance_percent).sum()
        > most_failing * sector.judged.sum()
    ]
    if wrong:
        worst = max(wrong, key=lambda sector: sector.rms_percent)
        yield f"the fluence{in_sector(worst.gantry_deg)} is not the target arc's: {agreement(worst)}"


def _patch_sentence(patch: Patch, is_motion: bool, beam: Beam) -> str:
    where = f"x = {round(patch.x_mm)}, y = {round(patch.y_mm)} mm"
    if beam.layers:
        across_mm = patch.y_mm if beam.leaf_axis == "x" else patch.x_mm
        pair = int(np.searchsorted(beam.layers[0].edges_mm, across_mm))
        if 1 <= pair <= beam.layers[0].pairs:
            where += f", behind pair {pair}"
    maker = "the machine's motion" if is_motion else "the plan"
    kind = "hot" if patch.error_percent > 0 else "cold"
    return (
        f"{maker} leaves a {kind} patch of {patch.area_mm2:.0f} mm2{in_sector(patch.gantry_deg)}, "
        f"off by up to {abs(patch.error_percent):.0f}% of the peak at {where}"
    )


def _above(what: str, value: float, limit: float | None, unit: str = "%") -> Iterator[str]:
    if limit is not None and value > limit + _ROUNDING:
        yield f"{what} is {value:.3g}{unit}; the limit is {limit:g}{unit}"
