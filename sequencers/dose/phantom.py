"""A small C-shape phantom with a simple pencil beam. It is illustrative, not dosimetry.

The phantom is a cylinder along y, the axis that the gantry turns about. At a gantry angle of 0 the
source is above it, along +z, and the leaves travel along x.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import ndtr

from mlc_model.angles import wrapped_deg
from mlc_model.arguments import checked_whole
from mlc_model.arrays import Bools, Floats
from mlc_model.dose_case import DoseCase

_MOST_BEAMS = 180
_BODY_RADIUS_MM = 70.0
_CORE_RADIUS_MM = 9.0
_TARGET_INNER_RADIUS_MM, _TARGET_OUTER_RADIUS_MM = 18.0, 37.0
_TARGET_HALF_LENGTH_MM = 20.0
_OPENING_HALF_WIDTH_MM = 16.0
_SLICES_Y_MM = np.arange(-25.0, 30, 10)

_BIXEL_MM = 10.0
_PENUMBRA_MM = 3.0
_ATTENUATION_PER_MM = 0.004
_GY_PER_MU_AT_AXIS = 0.008
_LEAST_SHARE_ON_TARGET = 0.02
"""A beam keeps only the bixels of which more than this share reaches some voxel of the target."""

_LEAST_SHARE = 1e-3
"""A bixel's tail is cut off here, which keeps the dose matrix sparse."""


class _Voxels(NamedTuple):
    """The centre of each voxel, in mm from the isocentre."""

    x: Floats
    y: Floats
    z: Floats


def c_shape_phantom(beams: int = 7) -> DoseCase:
    """Return a small dose case for trying `optimize_dose`: a C-shaped target around a core.

    The phantom is a cylinder, 140 mm across and 60 mm long, in voxels of 5 x 5 x 10 mm. Its beams
    are parallel, fall off exponentially and have a Gaussian penumbra. They give 0.008 Gy per MU
    on the axis. This is no model of a real beam, so the doses are only illustrative.

    Args:
        beams: The number of beams, from 1 to 180. They are evenly spaced around the phantom, and
            have bixels of 10 mm wherever they reach the target.

    Returns:
        A case with the structures "target", "core" and "body", which is all the rest.

    Raises:
        InputError: If `beams` is not a whole number in that range.

    Examples:
        >>> import mlcsim
        >>> case = mlcsim.c_shape_phantom(beams=4)
        >>> list(case.structures)
        ['target', 'core', 'body']
        >>> case.gantry_deg.tolist()
        [225.0, 315.0, 45.0, 135.0]
    """
    beams = checked_whole(
        beams, f"the phantom takes 1 to {_MOST_BEAMS} beams, and beams", 1, _MOST_BEAMS
    )
    voxels = _body_voxels()
    masks = _structure_masks(voxels)
    gantry_deg = (np.arange(beams) + 0.5) * 360 / beams - 180
    grid = np.meshgrid(np.arange(-45.0, 50, _BIXEL_MM), _SLICES_Y_MM)
    grid_x_mm, grid_y_mm = (axis.ravel() for axis in grid)

    doses, bixel_beam, bixel_x_mm, bixel_y_mm = [], [], [], []
    for beam, angle in enumerate(np.radians(gantry_deg)):
        lateral_mm = voxels.x * np.cos(angle) - voxels.z * np.sin(angle)
        towards_source_mm = voxels.x * np.sin(angle) + voxels.z * np.cos(angle)
        depth_mm = np.sqrt(_BODY_RADIUS_MM**2 - lateral_mm**2) - towards_source_mm
        gy_per_mu = _GY_PER_MU_AT_AXIS * np.exp(_ATTENUATION_PER_MM * (_BODY_RADIUS_MM - depth_mm))

        # The share of an open field's dose that each [voxel, bixel] has.
        share = _through_bixel(lateral_mm[:, None] - grid_x_mm)
        share *= _through_bixel(voxels.y[:, None] - grid_y_mm)
        used = share[masks["target"]].max(axis=0) > _LEAST_SHARE_ON_TARGET
        share[share <= _LEAST_SHARE] = 0.0

        doses.append(scipy.sparse.csr_array(gy_per_mu[:, None] * share[:, used]))
        bixel_beam.append(np.full(used.sum(), beam))
        bixel_x_mm.append(grid_x_mm[used])
        bixel_y_mm.append(grid_y_mm[used])
    return DoseCase(
        matrix=scipy.sparse.hstack(doses),
        structures={name: np.flatnonzero(mask) for name, mask in masks.items()},
        bixel_beam=np.concatenate(bixel_beam),
        bixel_x_mm=np.concatenate(bixel_x_mm),
        bixel_y_mm=np.concatenate(bixel_y_mm),
        bixel_mm=_BIXEL_MM,
        gantry_deg=wrapped_deg(gantry_deg),
    )


def _body_voxels() -> _Voxels:
    across_mm = np.arange(-67.5, _BODY_RADIUS_MM, 5)
    x, y, z = np.meshgrid(across_mm, _SLICES_Y_MM, across_mm, indexing="ij")
    inside = np.hypot(x, z) <= _BODY_RADIUS_MM
    return _Voxels(x[inside], y[inside], z[inside])


def _structure_masks(voxels: _Voxels) -> dict[str, Bools]:
    radius_mm = np.hypot(voxels.x, voxels.z)
    ring = (radius_mm >= _TARGET_INNER_RADIUS_MM) & (radius_mm <= _TARGET_OUTER_RADIUS_MM)
    opening = (voxels.z < 0) & (np.abs(voxels.x) < _OPENING_HALF_WIDTH_MM)
    target = ring & ~opening & (np.abs(voxels.y) < _TARGET_HALF_LENGTH_MM)
    core = radius_mm <= _CORE_RADIUS_MM
    return {"target": target, "core": core, "body": ~target & ~core}


def _through_bixel(offset_mm: Floats) -> Floats:
    """Return a bixel's profile at offsets from its middle: a step blurred by the penumbra."""
    from_one_edge = ndtr((offset_mm + _BIXEL_MM / 2) / _PENUMBRA_MM)
    from_other_edge = ndtr((offset_mm - _BIXEL_MM / 2) / _PENUMBRA_MM)
    return from_one_edge - from_other_edge
