"""The planar comparison: is a beam's fluence on target?

It works as a physicist's planar QA does. Both fluences go on 1 mm pixels and are blurred, for the
size of the source and the detector. They are then compared by gamma and by their means, with no
allowance for anything. Nothing here reads a plan's recipe.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mlc_model.angles import signed_deg
from mlc_model.arrays import Bools, Floats
from mlc_model.fluence_map import FluenceMap, overlap_shares
from mlc_model.plan import Beam
from simulator.fluence import OPAQUE, Aperture, Box, Head, enclosing, pixel_grid
from verifier.criteria import Criteria
from verifier.fluence.planar_gamma import BLUR_REACH_SIGMAS, blurred, gamma_failures, gamma_values
from verifier.fluence.sectors import has_sectors, in_sectors, sector_bounds
from verifier.limits import ROUNDING
from verifier.tracking.aim import AimError, aim_against_beam

PIXEL_MM = 1.0
_MOST_PIXELS_A_SIDE = 1000
SAME_ANGLE_DEG = 0.05
_SLIGHTLY_LARGER_GRID = 1.5
"""Up to this ratio of pixels, a grid out to the jaws costs less than finding out if it is needed."""

_TRUE_AIM = AimError()
_ABOVE = 1 + 1e-5
"""A plateau at the very cutoff must not come and go with the rounding of a file's numbers."""


class Grid(NamedTuple):
    """The edges of cells in the collimator's axes. Those of a comparison are square pixels."""

    x_edges_mm: Floats
    y_edges_mm: Floats

    @property
    def pixel_mm(self) -> float:
        """The side of a pixel."""
        return float(self.x_edges_mm[1] - self.x_edges_mm[0])

    @property
    def pixels(self) -> int:
        """The number of pixels."""
        return (len(self.x_edges_mm) - 1) * (len(self.y_edges_mm) - 1)

    def taken_from(self, other: "Grid", values: Floats) -> Floats:
        """Return the mean in each cell of maps that lie on another grid."""
        by_row = overlap_shares(self.y_edges_mm, other.y_edges_mm)
        return by_row @ values @ overlap_shares(self.x_edges_mm, other.x_edges_mm).T

    def blur(self, values: Floats, criteria: Criteria) -> Floats:
        """Return a map on this grid with the criteria's blur."""
        return blurred(values, criteria.planar_blur_mm / self.pixel_mm)


class BeamInHead(NamedTuple):
    """A beam, and the head through which its fluence is taken."""

    aperture: Aperture
    head: Head

    @property
    def integral_mu_mm2(self) -> float:
        """All of its fluence, leakage included."""
        x_low, x_high, y_low, y_high = enclosing([self.aperture.box(self.head)], PIXEL_MM)
        x, y = np.array([x_low, x_high]), np.array([y_low, y_high])
        return float(self.aperture.fluence(x, y, self.head)[0, 0] * np.ptp(x) * np.ptp(y))


@dataclass(frozen=True, eq=False)
class PlanarComparison:
    """Two blurred fluences in MU as `[y, x]` on one grid, and how well they agree.

    Each figure is computed when it is first asked for.

    Attributes:
        sectors: For an arc, the same comparison for each range of gantry angle.
        gantry_deg: For a sector, its range.
        mu_error_percent: For a sector, how many more MU it got than the reference's.
        aim: How far the beam's direction is from the reference's.
        target_peak_mu: The peak of which percentages are taken, if not the reference's own.
        reference_beam, delivered_beam: The beam and head behind each fluence, where leakage
            may reach beyond the grid.
    """

    grid: Grid
    reference: Floats
    delivered: Floats
    criteria: Criteria
    sectors: tuple["PlanarComparison", ...] = ()
    gantry_deg: tuple[float, float] | None = None
    mu_error_percent: float = 0.0
    aim: AimError = _TRUE_AIM
    target_peak_mu: float | None = None
    reference_beam: BeamInHead | None = None
    delivered_beam: BeamInHead | None = None

    @cached_property
    def peak_mu(self) -> float:
        """The reference's peak, of which percentages are taken; the delivered if it is empty."""
        return float(self.target_peak_mu or self.reference.max() or self.delivered.max())

    @cached_property
    def field(self) -> Bools:
        """The pixels where the reference is above the cutoff."""
        return self.reference > self._cutoff_mu

    @cached_property
    def judged(self) -> Bools:
        """The pixels where either fluence is above the cutoff."""
        return self.field | (self.delivered > self._cutoff_mu)

    @cached_property
    def failing(self) -> Bools:
        """The judged pixels that fail gamma."""
        return self.failing_at(self.criteria.planar_gamma_percent)

    @cached_property
    def gamma(self) -> Floats:
        """The gamma index of each judged pixel, up to 2, and NaN for the others."""
        return gamma_values(*self._gamma_test(self.criteria.planar_gamma_percent))

    @cached_property
    def mean_error_percent(self) -> float:
        """Delivered over reference fluence in the field, less 1. Positive is too much.

        Fluence where none at all was wanted counts as 100%.
        """
        if not self.field.any():
            return 100.0 if self.judged.any() else 0.0
        return self.share_percent(self.delivered - self.reference)

    @cached_property
    def gamma_pass_percent(self) -> float:
        """The share of the judged pixels that pass gamma."""
        return 100 * (1 - int(self.failing.sum()) / max(1, int(self.judged.sum())))

    @cached_property
    def rms_percent(self) -> float:
        """The RMS difference over the judged pixels, in percent of the peak."""
        errors = (self.delivered - self.reference)[self.judged]
        return 100 * float(np.sqrt(np.mean(errors**2))) / self.peak_mu if errors.size else 0.0

    @cached_property
    def low_fluence_excess_percent(self) -> float:
        """Delivered less wanted fluence below the cutoff, in percent of all that is wanted.

        It takes in the leakage beyond the grid, out to the jaws.
        """
        wanted = _total(self.reference, self.reference_beam, self.grid)
        given = _total(self.delivered, self.delivered_beam, self.grid)
        excess = given - wanted - float((self.delivered - self.reference)[self.field].sum())
        return 100 * excess / wanted if wanted else 0.0

    @property
    def mean_is_off(self) -> bool:
        """Whether the mean error is beyond its limit."""
        return abs(self.mean_error_percent) > self.criteria.max_mean_error_percent + ROUNDING

    @property
    def aim_is_off(self) -> bool:
        """Whether an angle of the beam is beyond its limit."""
        return self.aim.degrees > self.criteria.max_aim_error_deg + ROUNDING

    @property
    def gamma_passes(self) -> bool:
        """Whether enough pixels pass gamma."""
        return self.gamma_pass_percent >= self.criteria.min_planar_gamma_pass_percent - ROUNDING

    @property
    def meets_limits(self) -> bool:
        """Whether gamma and the mean are within the criteria, leaving aim and sectors aside."""
        return self.is_within(self.criteria.max_mean_error_percent)

    @property
    def on_target(self) -> bool:
        """Whether the beam is aimed right, and the whole and every sector meet the limits."""
        return not self.aim_is_off and all(part.meets_limits for part in (self, *self.sectors))

    def is_within(self, max_mean_percent: float) -> bool:
        """Return `meets_limits` with another limit on the mean."""
        return abs(self.mean_error_percent) <= max_mean_percent + ROUNDING and self.gamma_passes

    def alike(self, reference: Floats, delivered: Floats) -> "PlanarComparison":
        """Return a comparison of two other maps on this grid, in percent of this one's peak."""
        return PlanarComparison(
            self.grid, reference, delivered, self.criteria, target_peak_mu=self.peak_mu
        )

    def failing_at(self, percent: float) -> Bools:
        """Return the judged pixels that fail gamma at another percentage of the peak."""
        return gamma_failures(*self._gamma_test(percent))

    def share_percent(self, values: Floats) -> float:
        """Return the sum of a map over the field, in percent of the reference's sum there."""
        wanted = float(self.reference[self.field].sum())
        return 100 * float(values[self.field].sum()) / wanted if wanted else 0.0

    def to_dict(self) -> dict[str, Any]:
        """Return the four figures under their names in a report."""
        return {
            "on_target": self.on_target,
            "mean_error_percent": self.mean_error_percent,
            "planar_gamma_pass_percent": self.gamma_pass_percent,
            "planar_rms_percent": self.rms_percent,
        }

    def _gamma_test(self, percent: float) -> tuple[Floats, Floats, Bools, float, float]:
        distance_pixels = self.criteria.planar_gamma_distance_mm / self.grid.pixel_mm
        tolerance_mu = self.peak_mu * percent / 100
        return self.reference, self.delivered, self.judged, tolerance_mu, distance_pixels

    @property
    def _cutoff_mu(self) -> float:
        return self.peak_mu * max(self.criteria.planar_cutoff_percent / 100, ROUNDING) * _ABOVE


def compare_with_map(
    beam: Beam | Aperture, head: Head, target: FluenceMap, criteria: Criteria | None = None
) -> PlanarComparison:
    """Compare a planned or delivered beam, through a head, with a map.

    The map must be in the beam's collimator axes and lined up with the leaves already, as
    `verifier.fluence.placement.place` returns it.
    """
    criteria, aperture = criteria or Criteria(), _aperture(beam)
    grid = _grid_around([target.lit_box(), aperture.box()], criteria)
    reference = grid.blur(target.values_on(*grid), criteria)
    if _leakage_counts(aperture, head, float(reference.max()), criteria):
        wider = _grid_around([target.lit_box(), aperture.box(head)], criteria)
        if wider.pixels > grid.pixels:
            grid, reference = wider, wider.blur(target.values_on(*wider), criteria)
    delivered = grid.blur(aperture.fluence(*grid, head), criteria)
    source = BeamInHead(aperture, head)
    return PlanarComparison(grid, reference, delivered, criteria, delivered_beam=source)


def compare_beams(
    beam: Beam | Aperture,
    head: Head,
    reference: Beam | Aperture,
    reference_head: Head,
    criteria: Criteria | None = None,
) -> PlanarComparison:
    """Compare a beam with a reference beam, each through its own head and in its own axes.

    Their angles must agree for the beam to be on target. An arc is also compared in sectors of
    the reference's gantry angle.
    """
    criteria = criteria or Criteria()
    given, wanted = (
        BeamInHead(_aperture(beam), head),
        BeamInHead(_aperture(reference), reference_head),
    )
    grid = _grid_for_both(given, wanted, criteria)
    sectors: tuple[PlanarComparison, ...] = ()
    if has_sectors(wanted.aperture.beam):
        sectors = _sectors(given, wanted, grid, criteria)
    # The sectors come first, since the apertures then know their sums.
    whole_reference, whole = (
        grid.blur(each.aperture.fluence(*grid, each.head), criteria) for each in (wanted, given)
    )
    aim = aim_against_beam(given.aperture.beam, wanted.aperture.beam, in_sectors=len(sectors) > 1)
    return PlanarComparison(
        grid,
        whole_reference,
        whole,
        criteria,
        sectors,
        aim=aim,
        reference_beam=wanted,
        delivered_beam=given,
    )


def sectors_against(
    given: BeamInHead, arc: BeamInHead, criteria: Criteria, bixels: Grid | None = None
) -> tuple[PlanarComparison, ...]:
    """Compare a beam with each sector of an arc, in the beam's collimator axes.

    With `bixels`, both fluences are first averaged over those.
    """
    turn_deg = signed_deg(given.aperture.beam.collimator_deg - arc.aperture.beam.collimator_deg)
    if abs(turn_deg) <= SAME_ANGLE_DEG:
        return _sectors(given, arc, _grid_for_both(given, arc, criteria), criteria, 0.0, bixels)
    x_low, x_high, y_low, y_high = arc.aperture.box(arc.head)
    radius_mm = float(np.hypot(max(-x_low, x_high), max(-y_low, y_high)))
    any_turn = (-radius_mm, radius_mm, -radius_mm, radius_mm)
    grid = _grid_around([given.aperture.box(given.head), any_turn], criteria)
    return _sectors(given, arc, grid, criteria, turn_deg, bixels)


def _sectors(
    given: BeamInHead,
    wanted: BeamInHead,
    grid: Grid,
    criteria: Criteria,
    turn_deg: float = 0.0,
    bixels: Grid | None = None,
) -> tuple[PlanarComparison, ...]:
    bounds = sector_bounds(wanted.aperture.beam, criteria.sector_deg)
    beam, arc = in_sectors(given.aperture, bounds), in_sectors(wanted.aperture, bounds)
    delivered = beam.fluence_by_sector(*grid, given.head)
    references = arc.fluence_by_sector(*grid, wanted.head)
    if turn_deg:
        turned = (FluenceMap(each, *grid).turned(turn_deg) for each in references)
        references = np.array([each.values_on(*grid) for each in turned])
    if bixels:
        references, delivered = (
            grid.taken_from(bixels, bixels.taken_from(grid, each))
            for each in (references, delivered)
        )
    given_mu, wanted_mu = beam.sector_mu.tolist(), arc.sector_mu.tolist()
    return tuple(
        PlanarComparison(
            grid,
            grid.blur(references[sector], criteria),
            grid.blur(delivered[sector], criteria),
            criteria,
            gantry_deg=ends,
            mu_error_percent=100 * (given_mu[sector] / (wanted_mu[sector] or 1.0) - 1),
        )
        for sector, ends in enumerate(pairwise(bounds.tolist()))
    )


def _grid_for_both(given: BeamInHead, wanted: BeamInHead, criteria: Criteria) -> Grid:
    """Return a grid around both openings, or out to the jaws if leakage there could count."""
    grid = _grid_around([given.aperture.box(), wanted.aperture.box()], criteria)
    if given.head == wanted.head == OPAQUE:
        return grid
    wider = _grid_around([each.aperture.box(each.head) for each in (given, wanted)], criteria)
    if wider.pixels <= _SLIGHTLY_LARGER_GRID * grid.pixels:
        return wider
    peak_mu = float(grid.blur(wanted.aperture.fluence(*grid, wanted.head), criteria).max())
    counts = any(_leakage_counts(*each, peak_mu, criteria) for each in (given, wanted))
    return wider if counts else grid


def _total(values: Floats, source: BeamInHead | None, grid: Grid) -> float:
    """Return the sum of a map's pixels, as if the grid reached as far as its source's leakage."""
    if source is None or not source.head.transmission:
        return float(values.sum())
    return source.integral_mu_mm2 / grid.pixel_mm**2


def _aperture(beam: Beam | Aperture) -> Aperture:
    return beam if isinstance(beam, Aperture) else Aperture(beam)


def _grid_around(boxes: list[Box], criteria: Criteria) -> Grid:
    """Return pixels that cover the boxes, with room for the blur and the gamma search.

    Pixels are 1 mm, and larger only for a field over a metre wide.
    """
    margin_mm = BLUR_REACH_SIGMAS * criteria.planar_blur_mm + 2 * criteria.planar_gamma_distance_mm
    x_low, x_high, y_low, y_high = box = enclosing(boxes, margin_mm)
    side_mm = max(x_high - x_low, y_high - y_low, PIXEL_MM)
    return Grid(*pixel_grid(box, PIXEL_MM * np.ceil(side_mm / PIXEL_MM / _MOST_PIXELS_A_SIDE)))


def _leakage_counts(aperture: Aperture, head: Head, peak_mu: float, criteria: Criteria) -> bool:
    """Return whether shut leaves, far from any opening, could pass enough to near the cutoff.

    If not, the grid need not reach out to the jaws. The tips of a shut pair leak too: a line as
    wide as the dosimetric gap, which the blur spreads.
    """
    spread_mm = max(np.sqrt(2 * np.pi) * criteria.planar_blur_mm, PIXEL_MM)
    through_a_layer = min(1.0, head.transmission + 2 * head.tip_offset_mm / spread_mm)
    leakage_mu = aperture.beam.total_mu * through_a_layer ** len(aperture.beam.layers)
    return bool(leakage_mu > 0.5 * peak_mu * criteria.planar_cutoff_percent / 100)
