"""The verdict on one beam.

A beam passes if it breaks no machine rule (`verifier.rules`), its axes and MU keep their
tolerances, the delivery matches the plan, and the plan is right for its map. A plan is right if it
matches the map through the real head, which is being on target, or if it keeps a published
method's promise (`verifier.fluence.readings`). "Matches" always means the planar comparison: the
mean, the gamma pass rate, and no patch.
"""

from collections.abc import Iterator

import numpy as np

from machine_profiles.capability import changed_filter
from verifier.beam_report import BeamReport, Misses
from verifier.criteria import Criteria
from verifier.fluence.bixel_limits import is_fair_approximation, missed_bixel_limits
from verifier.fluence.checks import FluenceChecks
from verifier.fluence.off_target import CAUSES, agreement, how_far_off, in_sector, patch_words
from verifier.fluence.patches import find_patch
from verifier.fluence.planar import PlanarComparison
from verifier.fluence.readings import Readings
from verifier.limits import ROUNDING, above
from verifier.tracking.criteria import missed_tracking

_MOST_MU_MOVED_PERCENT = 2.0
"""A healthy gantry that lags by half a degree moves about this much of a sector's MU to the next."""


def judge(beam: BeamReport, fluence: FluenceChecks, criteria: Criteria) -> Misses:
    """Hold a beam's figures against the criteria."""
    changed = changed_filter(beam.delivery.planned)
    misses = Misses(
        setup=(changed,) if changed else (),
        tolerances=tuple(_axes_and_mu(beam, criteria)),
        target=tuple(_on_target_if_required(fluence, criteria)),
    )
    if beam.judged_by_leaves:
        return misses
    return misses._replace(
        bixels=tuple(missed_bixel_limits(beam, criteria)),
        delivery=tuple(_delivery_matches_plan(fluence, criteria)),
        plan=tuple(_plan_is_right(fluence, criteria)),
    )


def _axes_and_mu(beam: BeamReport, criteria: Criteria) -> Iterator[str]:
    """Judge the leaves, the MU, the time and the other axes."""
    by_leaf = beam.tracking.leaves.rms_by_leaf
    if by_leaf.size:
        what = f"the RMS error of {beam.delivery.leaf_name(int(by_leaf.argmax()))}"
        yield from above(what, float(by_leaf.max()), criteria.max_leaf_rms_mm, " mm")
    error_mu, record = abs(beam.delivered_mu - beam.tnmu), beam.delivery.record
    if record is None or error_mu > record.mu_resolution:
        percent = 100 * error_mu / (beam.tnmu or 1.0)
        for sentence in above("the MU error", percent, criteria.max_mu_error_percent):
            yield f"{sentence} ({beam.mu_given})"
    yield from above("the delivery time", beam.delivery_time_s, criteria.max_delivery_time_s, " s")
    yield from missed_tracking(beam.tracking, criteria)


def _delivery_matches_plan(fluence: FluenceChecks, criteria: Criteria) -> Iterator[str]:
    """Judge what the machine's motion changed: the aim, the mean, the pass rate and any patch."""
    motion = fluence.motion
    # A log's angles have limits of their own, in `missed_tracking`.
    if fluence.delivery.record is None:
        what = f"the error in the {motion.aim.axis} angle"
        yield from above(what, motion.aim.degrees, criteria.max_aim_error_deg, " degrees")
    limit = criteria.max_motion_error_percent
    if moved := _moved_too_far(motion, limit):
        yield (
            f"the machine's motion changes the mean fluence by {moved.mean_error_percent:+.1f}%"
            f"{in_sector(moved.gantry_deg)}; the limit is {limit:g}%"
        )
    if not motion.gamma_passes and not criteria.loosens_bixel_limits:
        yield f"against {fluence.delivery.planned_words}, {_too_few_pass(motion)}"
    if patch := find_patch(motion, criteria.patch_tolerance_percent):
        yield f"the machine's motion leaves {patch_words(patch, fluence.delivery.planned)}"


def _plan_is_right(fluence: FluenceChecks, criteria: Criteria) -> Iterator[str]:
    """Judge the plan against its map, if there is one: its aim, and then the three readings."""
    readings, aim = fluence.readings, fluence.planar.aim
    if readings is None:
        return
    if aim != fluence.motion.aim and not aim.flattened:
        what = f"the error in the {aim.axis} angle"
        yield from above(what, aim.degrees, criteria.max_aim_error_deg, " degrees")
    if readings.plan_is_right:
        if criteria.tightens_unexplained:
            yield from _unexplained(readings, criteria)
    elif not (criteria.loosens_bixel_limits and is_fair_approximation(readings)):
        yield from _what_is_wrong(readings, criteria)


def _on_target_if_required(fluence: FluenceChecks, criteria: Criteria) -> Iterator[str]:
    if criteria.require_on_target and fluence.cause:
        remedy = f"; {CAUSES[fluence.cause].remedy}" if fluence.cause == "other_head" else ""
        yield f"the fluence is off target: {how_far_off(fluence.planar)}{remedy}"


def _what_is_wrong(readings: Readings, criteria: Criteria) -> Iterator[str]:
    """Say how a wrong plan misses the reading that it comes nearest to."""
    reading, beam = readings.nearest, readings.plan.beam
    unexplained = list(_unexplained(readings, criteria))
    yield from unexplained
    part, through = reading.missed_part, f"through {reading.through}"
    if part and part.gantry_deg:
        yield (
            f"the plan's fluence{in_sector(part.gantry_deg)} is not the target arc's: "
            f"{agreement(part)} {through}"
        )
    elif part:
        if not unexplained and abs(part.mean_error_percent) > reading.max_mean_percent:
            yield (
                f"{through}, the plan's mean fluence is off by {part.mean_error_percent:+.1f}%; "
                f"the limit is {reading.max_mean_percent:g}%"
            )
        if not part.gamma_passes:
            yield f"in the plan {through}, {_too_few_pass(part)}"
    if reading.patch:
        yield f"the plan leaves {patch_words(reading.patch, beam)}"
    if not (unexplained or part or reading.patch):
        yield from above(
            "the leakage of MU that the map does not call for",
            reading.needless_leakage_percent,
            criteria.max_unexplained_percent,
        )


def _unexplained(readings: Readings, criteria: Criteria) -> Iterator[str]:
    percent, limit = readings.unexplained_mean_percent, criteria.max_unexplained_percent
    if abs(percent) > limit + ROUNDING:
        yield (
            f"the mean fluence is off by {readings.delivered.mean_error_percent:+.1f}%, which is "
            f"{abs(percent):.1f}% beyond what the head and the levels explain; "
            f"the limit is {limit:g}%"
        )


def _too_few_pass(planar: PlanarComparison) -> str:
    criteria = planar.criteria
    return (
        f"{planar.gamma_pass_percent:.1f}% of pixels pass the planar gamma "
        f"{criteria.planar_gamma_percent:g}%/{criteria.planar_gamma_distance_mm:g} mm; "
        f"{criteria.min_planar_gamma_pass_percent:g}% must"
    )


def _moved_too_far(motion: PlanarComparison, limit_percent: float) -> PlanarComparison | None:
    """Return the whole beam, or else its worst sector, if the motion changed its mean too much."""
    if abs(motion.mean_error_percent) > limit_percent + ROUNDING:
        return motion
    wrong = [each for each in motion.sectors if _mean_beyond_lag(each) > limit_percent + ROUNDING]
    return max(wrong, key=lambda sector: abs(sector.mean_error_percent), default=None)


def _mean_beyond_lag(sector: PlanarComparison) -> float:
    """Return the size of a sector's mean error, once a lagging gantry is allowed for."""
    moved = float(np.clip(sector.mu_error_percent, -_MOST_MU_MOVED_PERCENT, _MOST_MU_MOVED_PERCENT))
    return min(abs(sector.mean_error_percent), abs(sector.mean_error_percent - moved))
