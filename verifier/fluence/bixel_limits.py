"""The limits on the unblurred bixels. They decide only where a user has changed one of them."""

from collections.abc import Iterator

import numpy as np

from verifier.beam_report import BeamReport
from verifier.criteria import Criteria
from verifier.fluence.patches import find_patch
from verifier.fluence.planar import PlanarComparison
from verifier.fluence.readings import Readings
from verifier.limits import above

_EXACT_SHARE_OF_PEAK = 0.001


def missed_bixel_limits(beam: BeamReport, criteria: Criteria) -> Iterator[str]:
    """Yield a sentence for each limit on the bixels that applies and is missed."""
    maps, has_target = beam.comparison, beam.target_gamma_pass_percent is not None
    if criteria.max_error_percent is None and not criteria.changes_bixel_limits:
        return
    if has_target:
        largest_mu, rms_mu = beam.max_abs_error_mu, maps.field_rms()
        peak_mu = beam.target_max_mu or 1.0
    else:
        # A plan judged by itself answers only for its delivery: its planning system knew the head.
        error = maps.delivered - maps.achievable
        largest_mu, rms_mu = float(np.abs(error).max()), maps.rms(error)
        peak_mu = float(maps.achievable.max()) or 1.0
    # A plan that is fitted to the head meets the blurred target, and need not meet each bixel.
    applies = criteria.changes_bixel_limits and not (has_target and beam.on_target)
    too_few = beam.gamma_pass_percent < criteria.min_gamma_pass_percent
    if too_few and (applies or criteria.tightens_gamma):
        yield (
            f"{beam.gamma_pass_percent:.1f}% of points pass gamma {criteria.gamma_percent:g}%/"
            f"{criteria.gamma_distance_mm:g} mm; {criteria.min_gamma_pass_percent:g}% must"
        )
    yield from above("the largest error", 100 * largest_mu / peak_mu, criteria.max_error_percent)
    if applies or criteria.tightens_rms:
        yield from above("the RMS error", 100 * rms_mu / peak_mu, criteria.max_rms_error_percent)


def is_fair_approximation(readings: Readings) -> bool:
    """Return whether a plan that holds in no reading may be left to looser limits on its bixels.

    It may if its mean error is explained, an arc's sectors are near their targets, and the error
    that all its readings have in common has no patch. Segments that are exact in most of the field
    are no approximation, so there a patch of half the depth counts.
    """
    planar, criteria = readings.delivered, readings.delivered.criteria
    if abs(readings.unexplained_mean_percent) > criteria.max_unexplained_percent:
        return False
    if not any(_sectors_are_near(reading.sectors, criteria) for reading in readings):
        return False
    errors = [reading.whole.delivered - reading.whole.reference for reading in readings]
    common = np.clip(0.0, np.min(errors, axis=0), np.max(errors, axis=0))
    depth = criteria.plan_patch_percent if planar.on_target else criteria.patch_tolerance_percent
    if find_patch(planar.alike(planar.reference, planar.reference + common), depth):
        return False
    nearest = readings.nearest.whole
    if readings.plan.beam.is_dynamic or not _is_mostly_exact(nearest):
        return True
    return find_patch(nearest, criteria.patch_tolerance_percent / 2) is None


def _sectors_are_near(sectors: tuple[PlanarComparison, ...], criteria: Criteria) -> bool:
    """Return whether each sector keeps the limit on the mean, and the pass rate at a patch's depth."""
    most_failing = 1 - criteria.min_planar_gamma_pass_percent / 100
    return all(
        abs(sector.mean_error_percent) <= criteria.max_unexplained_percent
        and sector.failing_at(criteria.patch_tolerance_percent).sum()
        <= most_failing * sector.judged.sum()
        for sector in sectors
    )


def _is_mostly_exact(planar: PlanarComparison) -> bool:
    is_exact = np.abs(planar.delivered - planar.reference) < _EXACT_SHARE_OF_PEAK * planar.peak_mu
    return bool(2 * is_exact[planar.field].sum() > planar.field.sum())
