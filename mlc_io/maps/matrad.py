"""The bixel weights of a matRad workspace as maps, and maps as bixel weights again."""

import io
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlc_io.files import PathLike, write_whole
from mlc_io.matlab.matrad import MatradBeam, Workspace
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats, Ints
from mlc_model.errors import InputError, located
from mlc_model.fluence_map import FluenceMap, check_map_size

WEIGHT_SUFFIXES = (".mat", ".npy", ".csv")

_OFF_GRID_BIXELS = 0.01
_ROUNDING_SHARE = 1e-6
"""An optimiser may leave a weight this far below zero, as a share of the largest."""


class BixelGrid(NamedTuple):
    """An empty map around a beam's bixels, and the cell of each bixel in the order of its rays."""

    empty: FluenceMap
    rows: Ints
    columns: Ints


def maps_in_workspace(workspace: Workspace) -> list[FluenceMap]:
    """Return a map in MU for each beam, in its place and with its angles and settings."""
    weights = workspace.weights()
    if weights.min() < -_ROUNDING_SHARE * weights.max():
        bixel = int(weights.argmin())
        raise InputError(
            f"weight {bixel + 1} is {weights[bixel]:g}, and fluence cannot be negative"
        )
    grids = bixel_grids(workspace)
    ends = np.cumsum([len(grid.rows) for grid in grids])
    maps = []
    for grid, own_weights in zip(grids, np.split(weights.clip(0), ends[:-1]), strict=True):
        values = np.zeros(grid.empty.values.shape)
        values[grid.rows, grid.columns] = own_weights * workspace.mu_per_weight
        maps.append(replace(grid.empty, values=values, notes=tuple(workspace.notes)))
    return maps


def bixel_grids(workspace: Workspace) -> list[BixelGrid]:
    """Return the grid of each beam."""
    grids = []
    for number, beam in enumerate(workspace.beams, 1):
        with located(f"beam {number}"):
            grids.append(_grid(beam, f"beam {number}"))
    return grids


def _grid(beam: MatradBeam, name: str) -> BixelGrid:
    if beam.bixel_mm < 0.01:
        raise InputError(f"its bixels are {beam.bixel_mm:g} mm wide; they need at least 0.01 mm")
    middles = np.array([beam.x_mm, beam.y_mm])
    lowest = middles.min(axis=1)
    places = (middles - lowest[:, None]) / beam.bixel_mm
    cells = places.round().astype(np.int64)
    is_shared = np.unique(cells, axis=1).shape[1] < cells.shape[1]
    if is_shared or np.abs(places - cells).max() > _OFF_GRID_BIXELS:
        raise InputError(f"its rays are not one to a cell of a {beam.bixel_mm:g} mm grid")
    width, height = cells.max(axis=1) + 1
    check_map_size(height, width)
    x_edges, y_edges = (
        low + (np.arange(count + 1) - 0.5) * beam.bixel_mm
        for low, count in zip(lowest, (width, height), strict=True)
    )
    empty = FluenceMap(
        np.zeros((height, width)),
        x_edges,
        y_edges,
        name,
        gantry_deg=wrapped_deg(beam.gantry_deg),
        states_gantry=True,
        states_collimator=True,
        settings=beam.settings,
    )
    columns, rows = cells
    return BixelGrid(empty, rows, columns)


def weights_suffix(path: PathLike) -> str:
    """Return the suffix of a file of weights to be written, if it is one that can be."""
    suffix = Path(path).suffix.lower()
    if suffix not in WEIGHT_SUFFIXES:
        raise InputError(f"{path}: weights are written as {', '.join(WEIGHT_SUFFIXES)}")
    return suffix


def write_weights(weights: Floats, path: PathLike) -> None:
    """Write one weight for each bixel: as the column `w` of a .mat file, as .npy, or as CSV."""
    suffix, buffer = weights_suffix(path), io.BytesIO()
    if suffix == ".mat":
        from scipy.io import savemat

        savemat(buffer, {"w": weights}, oned_as="column")
    elif suffix == ".npy":
        np.save(buffer, weights)
    else:
        np.savetxt(buffer, weights, "%.17g")
    write_whole(path, buffer.getvalue())
