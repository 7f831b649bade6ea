"""Finding a patch of fluence that is plainly wrong, however small a share of the field it is."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import centres
from verifier.fluence.planar import PlanarComparison

_FAINT_DEPTH_FACTOR = 0.5
_GROSS_DEPTH_FACTOR = 2
_GROSS_AREA_FACTOR = 5


class Patch(NamedTuple):
    """Adjoining pixels that fail gamma widely, with the place and size of their worst error.

    `error_percent` is of the peak, and positive for too much. `gantry_deg` is the sector of an
    arc in which the patch lies, or None if it shows in the whole beam.
    """

    area_mm2: float
    x_mm: float
    y_mm: float
    error_percent: float
    gantry_deg: tuple[float, float] | None


def find_patch(planar: PlanarComparison, depth_percent: float) -> Patch | None:
    """Return the largest patch that fails gamma at that percentage of the peak, or None.

    A patch counts if it is larger than the criteria's `max_patch_mm2`. One in the whole beam comes
    before one in a sector of an arc.
    """
    limit = depth_percent, planar.criteria.max_patch_mm2
    if whole := _largest_patch(planar, *limit):
        return whole
    in_sectors = filter(None, (_largest_patch(sector, *limit) for sector in planar.sectors))
    return max(in_sectors, key=lambda patch: patch.area_mm2, default=None)


def wrong_patch(planar: PlanarComparison) -> Patch | None:
    """Return the largest patch above the criteria's limit, in the whole beam or else in a sector."""
    return find_patch(planar, planar.criteria.patch_tolerance_percent)


def gross_patch(planar: PlanarComparison) -> Patch | None:
    """Return a patch that is twice as deep as the criteria's limit, or many times as large.

    This is the test for a plan that is on target. Such a plan may give up a corner or a narrow
    peak to save time, which is no fault of a leaf or a segment.
    """
    percent, area_mm2 = planar.criteria.patch_tolerance_percent, planar.criteria.max_patch_mm2
    large = _largest_patch(planar, percent, _GROSS_AREA_FACTOR * area_mm2)
    return large or _largest_patch(planar, _GROSS_DEPTH_FACTOR * percent, area_mm2)


def faint_patch(planar: PlanarComparison) -> Patch | None:
    """Return a patch that is over half as deep as the criteria's limit, as one level in twenty is."""
    percent = _FAINT_DEPTH_FACTOR * planar.criteria.patch_tolerance_percent
    return _largest_patch(planar, percent, planar.criteria.max_patch_mm2)


def _largest_patch(planar: PlanarComparison, percent: float, most_mm2: float) -> Patch | None:
    failing, pixel_mm2 = planar.failing_at(percent), planar.grid.pixel_mm**2
    if failing.sum() * pixel_mm2 <= most_mm2:
        return None
    from scipy import ndimage  # Slow to import, and a healthy beam never gets here.

    labels, _ = ndimage.label(failing, np.ones((3, 3)))
    largest = labels == np.bincount(labels[failing]).argmax()
    area_mm2 = float(largest.sum() * pixel_mm2)
    if area_mm2 <= most_mm2:
        return None
    error = np.where(largest, planar.delivered - planar.reference, 0.0)
    row, column = np.unravel_index(np.abs(error).argmax(), error.shape)
    return Patch(
        area_mm2,
        float(centres(planar.grid.x_edges_mm)[column]),
        float(centres(planar.grid.y_edges_mm)[row]),
        100 * float(error[row, column]) / planar.peak_mu,
        planar.gantry_deg,
    )
