"""A small C-shape phantom with a simple pencil beam. It is illustrative, not dosimetry."""

import numpy as np
import scipy.sparse
from scipy.special import ndtr

from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError

_BODY_RADIUS_MM = 70.0
_BIXEL_MM = 10.0
_PENUMBRA_MM = 3.0
_ATTENUATION_PER_MM = 0.004
_GY_PER_MU_AT_AXIS = 0.008


def c_shape_phantom(beams: int = 7) -> DoseCase:
    """Return a cylinder whose C-shaped `target` wraps a `core`, in a `body`, under evenly spaced beams.

    Beams are parallel, fall off exponentially and have a Gaussian penumbra.
    """
    if not 1 <= beams <= 180:
        raise InputError(f"the phantom takes 1 to 180 beams, not {beams}")
    across, along = np.arange(-67.5, 70, 5), np.arange(-25.0, 30, 10)
    x, y, z = (axis.ravel() for axis in np.meshgrid(across, along, across, indexing="ij"))
    x, y, z = (axis[np.hypot(x, z) <= _BODY_RADIUS_MM] for axis in (x, y, z))
    radius = np.hypot(x, z)
    target = (radius >= 18) & (radius <= 37) & (np.abs(y) < 20) & ~((z < 0) & (np.abs(x) < 16))
    core = radius <= 9

    gantry = (np.arange(beams) + 0.5) * 360 / beams - 180
    u, v = (axis.ravel() for axis in np.meshgrid(np.arange(-45.0, 50, _BIXEL_MM), along))
    blocks, places = [], []
    for number, angle in enumerate(np.radians(gantry)):
        lateral, towards_source = (
            x * np.cos(angle) - z * np.sin(angle),
            x * np.sin(angle) + z * np.cos(angle),
        )
        depth = np.sqrt(_BODY_RADIUS_MM**2 - lateral**2) - towards_source
        strength = _GY_PER_MU_AT_AXIS * np.exp(_ATTENUATION_PER_MM * (_BODY_RADIUS_MM - depth))
        profile = _through_bixel(lateral[:, None] - u) * _through_bixel(y[:, None] - v)
        used = profile[target].max(axis=0) > 0.02
        blocks.append(
            scipy.sparse.csr_array((strength[:, None] * profile * (profile > 1e-3))[:, used])
        )
        places.append(np.column_stack((np.full(used.sum(), number), u[used], v[used])))
    beam, bixel_x, bixel_y = np.vstack(places).T
    masks = {"target": target, "core": core, "body": ~target & ~core}
    structures = {name: np.flatnonzero(mask) for name, mask in masks.items()}
    return DoseCase(
        scipy.sparse.hstack(blocks), structures, beam, bixel_x, bixel_y, _BIXEL_MM, gantry % 360
    )


def _through_bixel(offset_mm: np.ndarray) -> np.ndarray:
    return ndtr((offset_mm + _BIXEL_MM / 2) / _PENUMBRA_MM) - ndtr(
        (offset_mm - _BIXEL_MM / 2) / _PENUMBRA_MM
    )
