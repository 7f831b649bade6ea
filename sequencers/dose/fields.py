"""A dose case's beams on a machine's leaves: which cells there are, and which bixels they feed.

A *bixel* is the case's, and has a column in the dose matrix. A *cell* is the sweep's: it is as wide
as a bixel, and as high as the leaves that move together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sparse

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError, located
from mlc_model.fluence_map import FluenceMap, overlap_shares
from sequencers.dose.qp import Sparse, selection
from sequencers.dose.sweep_model import SweepModel
from sequencers.geometry.leaf_rows import onto_leaf_rows
from sequencers.geometry.trajectory import Trajectory

_NO_BIXEL = -1


class _Grid(NamedTuple):
    """An empty map around a beam's bixels, and the case's bixel at each `[row, column]` of it."""

    outline: FluenceMap
    bixel: Ints


@dataclass(frozen=True, eq=False)
class SweepField:
    """One beam of a case, as a sweep of a machine's leaves.

    Attributes:
        model: The sweep.
        to_bixels: `to_bixels @ variables` is the MU of the case's bixels, from one sweep.
        y_edges_mm: The edges of the leaf pairs that are used.
        row_of_pair: The row of the sweep that each of those pairs follows.
        cells_to_bixels: `cells_to_bixels @ cell_mu` is the MU of the case's bixels.
        cell_height_mm: The height of each cell, row by row.
    """

    model: SweepModel
    to_bixels: Sparse
    y_edges_mm: Floats
    row_of_pair: Ints
    cells_to_bixels: Sparse
    cell_height_mm: Floats

    def with_groove_loss(self, variables: Floats) -> Self:
        """Return the field with the tongue-and-groove loss that these variables would have."""
        loss_mu = sparse.diags_array(1 / self.cell_height_mm) @ self.model.groove_loss(variables)
        return replace(self, to_bixels=self.to_bixels - self.cells_to_bixels @ loss_mu)

    def motion(self, variables: Floats) -> Trajectory:
        """Return one sweep of the leaf pairs, from left to right."""
        sweep = self.model.motion(variables)
        return replace(
            sweep,
            left_mm=sweep.left_mm[:, self.row_of_pair],
            right_mm=sweep.right_mm[:, self.row_of_pair],
        )


def fields_of(
    case: DoseCase, machines: Sequence[Machine], synchronise: bool, one_grid: bool
) -> list[SweepField]:
    """Return each beam's field.

    Args:
        case: The dose case.
        machines: For each beam, the machine at that beam's dose rate.
        synchronise: Whether the rows share their mid-times (equation 14).
        one_grid: Give all fields the same grid, so that they can be joined into an arc.

    Raises:
        InputError: If a beam does not suit the leaves, or the beams cannot share a grid.
    """
    grids = [_Grid(*case.grid(beam)) for beam in range(len(case.gantry_deg))]
    if one_grid:
        grids = _on_one_grid(grids, case.bixel_mm)
    fields = []
    for number, (grid, machine) in enumerate(zip(grids, machines, strict=True), 1):
        with located(f"beam {number}"):
            fields.append(_field(grid, len(case.bixel_beam), machine, synchronise))
    return fields


def _field(grid: _Grid, case_bixels: int, machine: Machine, synchronise: bool) -> SweepField:
    outline, columns = grid.outline, grid.bixel.shape[1]
    width_mm = np.ptp(outline.x_edges_mm)
    if width_mm > machine.mlc.max_span_mm:
        raise InputError(
            f"it is {width_mm:g} mm wide, and one sweep on {machine.name} can span "
            f"{machine.mlc.max_span_mm:g} mm. Use a narrower beam or another machine"
        )
    leaf_edges = onto_leaf_rows(outline.with_values(np.ones(grid.bixel.shape)), machine).y_edges_mm

    # Leaves that lie within the same row of bixels move as one.
    covered = overlap_shares(leaf_edges, outline.y_edges_mm)
    starts_new_row = (covered[1:] != covered[:-1]).any(axis=1)
    row_edges = leaf_edges[np.concatenate(([True], starts_new_row, [True]))]

    # Where the case has no bixel the dose is unknown, so a cell that touches such a place stays shut.
    has_bixel = grid.bixel != _NO_BIXEL
    usable = overlap_shares(row_edges, outline.y_edges_mm) @ has_bixel > 1 - 1e-9
    if not usable.any():
        raise InputError(
            f"no leaf of {machine.name} fits within its bixels; choose a machine with narrower leaves"
        )
    model = SweepModel(usable, outline.x_edges_mm, machine, synchronise, with_leakage=True)

    cells_to_grid = sparse.kron(
        overlap_shares(outline.y_edges_mm, row_edges), sparse.eye_array(columns), format="csr"
    )
    grid_to_bixels = selection(
        grid.bixel[has_bixel], np.flatnonzero(has_bixel), (case_bixels, grid.bixel.size)
    )
    cells_to_bixels = grid_to_bixels @ cells_to_grid
    return SweepField(
        model=model,
        to_bixels=cells_to_bixels @ model.fluence,
        y_edges_mm=leaf_edges,
        row_of_pair=np.append(0, np.cumsum(starts_new_row)),
        cells_to_bixels=cells_to_bixels,
        cell_height_mm=np.diff(row_edges).repeat(columns),
    )


def _on_one_grid(grids: list[_Grid], bixel_mm: float) -> list[_Grid]:
    """Pad each grid to the rectangle that holds them all. Pairs of numbers here are (y, x)."""
    corners_mm = np.array([(g.outline.y_edges_mm[0], g.outline.x_edges_mm[0]) for g in grids])
    origin_mm = corners_mm.min(axis=0)
    offsets = (corners_mm - origin_mm) / bixel_mm
    if np.abs(offsets - offsets.round()).max() > 0.01:
        raise InputError("an arc needs the bixels of all beams on one grid")
    starts = offsets.round().astype(int)
    stops = starts + [grid.bixel.shape for grid in grids]
    shape = stops.max(axis=0)
    y_edges_mm = origin_mm[0] + np.arange(shape[0] + 1) * bixel_mm
    x_edges_mm = origin_mm[1] + np.arange(shape[1] + 1) * bixel_mm
    outline = FluenceMap(np.zeros(shape), x_edges_mm, y_edges_mm)

    padded = []
    for grid, start, stop in zip(grids, starts, stops, strict=True):
        margins = np.column_stack((start, shape - stop))
        padded.append(_Grid(outline, np.pad(grid.bixel, margins, constant_values=_NO_BIXEL)))
    return padded
