"""The three readings of a plan against its map. The plan is right if any one of them holds.

    real         the plan through the machine's head, against the map
    compensated  for moving leaves: each bixel's mean through the head less its tongue and groove
    ideal        each bixel's mean through opaque leaves

The last two are what the published methods promise, so they are held against the map on the leaf
rows and in its levels. Those methods are exact in the ideal reading, which is why it is tight.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.fluence_map import subdivided
from mlc_model.plan import STILL_MM
from simulator.fluence import OPAQUE, Aperture, Head
from verifier.fluence.fitted_target import FittedTarget
from verifier.fluence.patches import Patch, patch_in
from verifier.fluence.planar import BeamInHead, Grid, PlanarComparison, sectors_against

MOST_MU_OVER_LEAST = 4.0
"""A map may take this many times its least MU; the method of Xia and Verhey nears that."""

_WIDEST_BIXEL_MM = 20.0
"""A wider bixel is averaged in parts, so that its mean cannot hide a wrong shape."""


@dataclass(frozen=True, eq=False)
class Reading:
    """One planar comparison of a plan with its map, and the limits that apply to it.

    Attributes:
        through: What the plan's fluence was taken through, in the words of a sentence.
        whole: The comparison of the whole beam.
        sectors: If the map is an arc's, the comparison of each sector.
        max_mean_percent, patch_percent: The limit on the mean error, and the depth of a patch.
        needless_leakage_percent: Fluence that this reading cannot see and that is the plan's fault.
    """

    through: str
    whole: PlanarComparison
    sectors: tuple[PlanarComparison, ...]
    max_mean_percent: float
    patch_percent: float
    needless_leakage_percent: float = 0.0

    @cached_property
    def missed_part(self) -> PlanarComparison | None:
        """The whole beam, or else the worst sector, if its mean or pass rate misses the limit."""
        if not self.whole.is_within(self.max_mean_percent):
            return self.whole
        missed = [each for each in self.sectors if not each.is_within(self.max_mean_percent)]
        return max(missed, key=lambda sector: sector.rms_percent, default=None)

    @cached_property
    def patch(self) -> Patch | None:
        """The largest patch, if there is one."""
        return patch_in(self.whole, self.sectors, self.patch_percent)

    @property
    def holds(self) -> bool:
        """Whether the plan matches its map in this reading."""
        if self.needless_leakage_percent > self.whole.criteria.max_unexplained_percent:
            return False
        return self.missed_part is None and self.patch is None

    @property
    def mean_error_percent(self) -> float:
        """The error in mean fluence for which the plan answers."""
        return self.whole.mean_error_percent + self.needless_leakage_percent


@dataclass(frozen=True, eq=False)
class Readings:
    """A plan's readings against its map. Each is worked out when it is first needed.

    Attributes:
        delivered: The delivered fluence against the map. It lends its grid and criteria.
        plan, head: The planned beam, and the machine's head.
        fit: The map on the leaf rows and in its levels.
        target_arc: The arc whose fluence the map is, if the plan is an arc too.
        needed_mu: The least MU in which the machine could deliver the map.
    """

    delivered: PlanarComparison
    plan: Aperture
    head: Head
    fit: FittedTarget
    target_arc: BeamInHead | None
    needed_mu: float

    def __iter__(self) -> Iterator[Reading]:
        yield self.real
        if self.plan.beam.is_dynamic:
            yield self.compensated
        yield self.ideal

    @cached_property
    def as_delivered(self) -> Reading:
        """The real reading, taken of the delivery. The fitted methods aim at this one."""
        sectors = self.delivered.sectors if self.target_arc else ()
        return self._through_the_head(self.delivered, sectors)

    @cached_property
    def real(self) -> Reading:
        """The plan through the head, against the map itself."""
        grid, criteria = self.delivered.grid, self.delivered.criteria
        planned = grid.blur(self.plan.fluence(*grid, self.head), criteria)
        whole = self.delivered.alike(self.delivered.reference, planned)
        return self._through_the_head(whole, self._sectors(self.head, None))

    @cached_property
    def compensated(self) -> Reading:
        """Each bixel's mean through leaves that leak, but have no tongue and groove."""
        head = replace(self.head, tongue_groove_mm=0.0)
        criteria = self.delivered.criteria
        return Reading(
            "the head less its tongue and groove",
            self._bixel_means(head),
            self._sectors(head, self._bixels),
            criteria.max_mean_error_percent,
            criteria.patch_tolerance_percent,
        )

    @cached_property
    def ideal(self) -> Reading:
        """Each bixel's mean through opaque leaves."""
        criteria = self.delivered.criteria
        return Reading(
            "opaque leaves",
            self._bixel_means(OPAQUE),
            self._sectors(OPAQUE, self._bixels),
            criteria.ideal_mean_percent,
            criteria.ideal_patch_percent,
            self._needless_leakage_percent(),
        )

    @cached_property
    def plan_is_right(self) -> bool:
        """Whether any reading holds."""
        return self.as_delivered.holds or any(reading.holds for reading in self)

    @property
    def nearest(self) -> Reading:
        """The reading with the least RMS error, which best shows what is wrong with a plan."""
        return min(self, key=lambda reading: round(reading.whole.rms_percent, 6))

    @property
    def unexplained_mean_percent(self) -> float:
        """The mean error beyond what the head, the leaf width and the levels explain.

        For a right plan, that is the smallest error of any reading, or 0 if they differ in sign.
        For a wrong one it is that of the nearest reading.
        """
        if not self.plan_is_right:
            return self.nearest.mean_error_percent
        errors = [reading.mean_error_percent for reading in self]
        return float(np.clip(0.0, min(errors), max(errors)))

    @cached_property
    def needless_mu(self) -> float:
        """The MU that the map does not call for. They only add leakage.

        These are the MU given with every leaf shut, or those beyond `MOST_MU_OVER_LEAST`.
        """
        beam = self.plan.beam
        shut = np.zeros(len(beam.mu), bool)
        for layer in beam.layers:
            shut |= (layer.right_mm - layer.left_mm).max(axis=1) <= STILL_MM
        shut_mu = float(np.diff(beam.mu) @ (shut[:-1] & shut[1:]))
        surplus_mu = beam.total_mu - MOST_MU_OVER_LEAST * self.needed_mu
        return max(shut_mu, surplus_mu)

    @cached_property
    def opaque(self) -> Floats:
        """The plan's fluence through opaque leaves, blurred, on the planar grid."""
        grid = self.delivered.grid
        return grid.blur(self.plan.fluence(*grid), self.delivered.criteria)

    @cached_property
    def _bixels(self) -> Grid:
        """The map's bixels on the leaf rows, and beyond the map the planar pixels."""
        rows, pixels = self.fit.on_rows, self.delivered.grid
        return Grid(
            _continued(subdivided(rows.x_edges_mm, _WIDEST_BIXEL_MM), pixels.x_edges_mm),
            _continued(subdivided(rows.y_edges_mm, _WIDEST_BIXEL_MM), pixels.y_edges_mm),
        )

    @cached_property
    def in_levels(self) -> Floats:
        """The map on the leaf rows and in its levels, blurred, on the planar grid."""
        grid = self.delivered.grid
        return grid.blur(self.fit.stratified.values_on(*grid), self.delivered.criteria)

    def _needless_leakage_percent(self) -> float:
        """Return the part of the field's leakage that `needless_mu` cause, in percent of the map."""
        planar = self.delivered
        if not self.needless_mu or not planar.field.any():
            return 0.0
        leakage_percent = planar.share_percent(self.real.whole.delivered - self.opaque)
        covered_mu = self.plan.beam.total_mu - float(self.opaque[planar.field].mean())
        return max(0.0, leakage_percent) * self.needless_mu / max(covered_mu, self.needless_mu)

    def _bixel_means(self, head: Head) -> PlanarComparison:
        grid = self.delivered.grid
        means = grid.taken_from(self._bixels, self.plan.fluence(*self._bixels, head))
        return self.delivered.alike(self.in_levels, grid.blur(means, self.delivered.criteria))

    def _sectors(self, head: Head, bixels: Grid | None) -> tuple[PlanarComparison, ...]:
        if self.target_arc is None:
            return ()
        planned = BeamInHead(self.plan, head)
        return sectors_against(planned, self.target_arc, self.delivered.criteria, bixels)

    def _through_the_head(
        self, whole: PlanarComparison, sectors: tuple[PlanarComparison, ...]
    ) -> Reading:
        criteria = self.delivered.criteria
        return Reading(
            "the head", whole, sectors, criteria.max_mean_error_percent, criteria.plan_patch_percent
        )


def _continued(edges_mm: Floats, pixel_edges_mm: Floats) -> Floats:
    """Return some edges, with those of the pixels that lie beyond them on either side."""
    before = pixel_edges_mm[pixel_edges_mm < edges_mm[0] - STILL_MM]
    after = pixel_edges_mm[pixel_edges_mm > edges_mm[-1] + STILL_MM]
    return np.concatenate((before, edges_mm, after))
