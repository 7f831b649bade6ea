"""Dose cases in matRad workspaces: the variables `dij`, `cst` and `stf`."""

from typing import Any

import numpy as np

from mlc_io.matlab.mat_file import Variables
from mlc_io.matlab.matrad import Struct, Workspace, numbers_in
from mlc_io.matlab.values import loaded, outline
from mlc_model.arrays import Ints
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError

_NAME_COLUMN, _VOXELS_COLUMN = 1, 3
"""The columns of `cst`, from 0."""
_MOST_VOXELS = 512 * 512 * 400
"""Of one structure: the whole of a long CT."""
_FROM_PYRADPLAN = (
    "as pyRadPlan does. Its voxels are in another order than matRad's too, so adding 1 would not "
    "mend it. Save the case as .npz (see docs/formats.md), or read only its weights as maps"
)


def case_from_matrad(variables: Variables) -> DoseCase:
    """Return the nominal scenario. Structures keep their overlaps; priorities are not applied."""
    missing = [name for name in ("dij", "cst", "stf") if name not in variables]
    if missing:
        raise InputError(
            f"the workspace lacks {', '.join(missing)}; save it after the dose calculation"
        )
    workspace = Workspace(variables)
    dij, beams = workspace.dij, workspace.beams
    if dij is None:
        raise InputError("dij is not a struct, so it is not as matRad saves it")
    widths = {beam.bixel_mm for beam in beams}
    if len(widths) > 1:
        raise InputError("the beams have different bixel widths; give them one")
    bixel_beam, bixel = _bixels(dij, [len(beam.x_mm) for beam in beams])
    matrix = _nominal(dij.value("physicalDose"))
    if len(matrix.shape) != 2 or matrix.shape[1] != len(bixel):
        shape = " x ".join(map(str, matrix.shape))
        raise InputError(
            f"dij.physicalDose is {shape}; it needs a column for each of {len(bixel)} bixels"
        )
    matrix = loaded(matrix)
    if matrix.dtype.kind not in "biuf":
        raise InputError("dij.physicalDose is not a matrix of numbers")
    return DoseCase(
        matrix / workspace.mu_per_weight,
        _structures(outline(variables["cst"]), dij),
        bixel_beam,
        np.concatenate([beam.x_mm for beam in beams])[bixel],
        np.concatenate([beam.y_mm for beam in beams])[bixel],
        widths.pop(),
        np.array([beam.gantry_deg for beam in beams]),
        settings=tuple(beam.settings for beam in beams),
    )


def _bixels(dij: Struct, rays_in_beam: list[int]) -> tuple[Ints, Ints]:
    """Return for each column of the dose matrix its beam, and its place among all rays of `stf`."""
    beams = dij.numbers("beamNum").astype(np.int64) - 1
    rays = dij.numbers("rayNum", len(beams)).astype(np.int64) - 1
    if min(beams.min(), rays.min()) < 0:
        raise InputError(f"dij counts its beams and rays from 0, {_FROM_PYRADPLAN}")
    if beams.max() >= len(rays_in_beam) or (rays >= np.take(rays_in_beam, beams)).any():
        raise InputError("dij names a beam or ray that stf lacks; save both from one calculation")
    return beams, np.cumsum([0, *rays_in_beam])[beams] + rays


def _structures(cst: Any, dij: Struct) -> dict[str, Ints]:
    is_table = isinstance(cst, np.ndarray) and cst.dtype == object and cst.ndim == 2
    if not is_table or cst.shape[1] <= _VOXELS_COLUMN:
        raise InputError("cst is not a cell array of structures, as matRad saves it")
    structures = {}
    for row in cst:
        name = "".join(map(str, np.ravel(outline(row[_NAME_COLUMN]))))
        numbers = numbers_in(_nominal(row[_VOXELS_COLUMN]), f"the structure '{name}'", _MOST_VOXELS)
        structures[name] = _on_dose_grid(numbers.astype(np.int64) - 1, dij, name)
    return structures


def _nominal(value: Any) -> Any:
    """Return the outline of a cell array's first scenario, or of a value that is no cell array."""
    value = outline(value)
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        return outline(value.flat[0])
    return value


def _on_dose_grid(ct_voxels: Ints, dij: Struct, name: str) -> Ints:
    """Return the dose voxels whose nearest CT voxel is one of those."""
    if not dij.has("doseGrid"):
        return ct_voxels
    # MATLAB's cubes run along y first, then x, then z.
    ct_axes, dose_axes = (
        [dij.structs(grid)[0].numbers(axis) for axis in "yxz"] for grid in ("ctGrid", "doseGrid")
    )
    inside = np.zeros(np.prod([len(axis) for axis in ct_axes]), bool)
    if ((ct_voxels < 0) | (ct_voxels >= len(inside))).any():
        raise InputError(f"the structure '{name}' has voxels outside the CT")
    inside[ct_voxels] = True
    nearest = [
        np.abs(wanted[:, None] - given).argmin(axis=1)
        for given, wanted in zip(ct_axes, dose_axes, strict=True)
    ]
    cube = inside.reshape([len(axis) for axis in ct_axes], order="F")[np.ix_(*nearest)]
    return np.flatnonzero(cube.ravel(order="F"))
