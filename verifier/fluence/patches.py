"""Finding a patch of fluence that is plainly wrong, however small a share of the field it is."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, centres
from verifier.fluence.planar import PlanarComparison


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
    return patch_in(planar, planar.sectors, depth_percent)


def patch_in(
    whole: PlanarComparison, sectors: tuple[PlanarComparison, ...], depth_percent: float
) -> Patch | None:
    """Return what `find_patch` does, for a beam and those sectors."""
    limit = depth_percent, whole.criteria.max_patch_mm2
    if patch := _largest_patch(whole, *limit):
        return patch
    in_sectors = filter(None, (_largest_patch(sector, *limit) for sector in sectors))
    return max(in_sectors, key=lambda patch: patch.area_mm2, default=None)


def _largest_patch(planar: PlanarComparison, percent: float, most_mm2: float) -> Patch | None:
    failing, pixel_mm2 = planar.failing_at(percent), planar.grid.pixel_mm**2
    if failing.sum() * pixel_mm2 <= most_mm2:
        return None
    largest = largest_group(failing)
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


def largest_group(pixels: Bools) -> Bools:
    """Return the largest group of marked pixels that touch at a side or a corner.

    `scipy.ndimage.label` would do, but takes longer to import than a plan takes to verify. Here
    each run of pixels in a row joins the runs that it touches in the next row.
    """
    width = pixels.shape[1] + 2
    bordered = np.pad(pixels, ((0, 0), (1, 1))).ravel()
    starts, stops = (np.flatnonzero(np.diff(bordered)) + 1).reshape(-1, 2).T
    first_touched = np.searchsorted(stops, starts + width).tolist()
    after_touched = np.searchsorted(starts, stops + width, side="right").tolist()
    leaders = list(range(len(starts)))

    def leader_of(run: int) -> int:
        while leaders[run] != run:
            leaders[run] = leaders[leaders[run]]
            run = leaders[run]
        return run

    for run, touched in enumerate(map(range, first_touched, after_touched)):
        for other in touched:
            leaders[leader_of(other)] = leader_of(run)
    group_of_pixel = np.repeat([leader_of(run) for run in range(len(starts))], stops - starts)
    largest = np.zeros(pixels.shape, bool)
    largest[pixels] = group_of_pixel == np.bincount(group_of_pixel).argmax()
    return largest
