"""A dose case: how much dose each bixel gives each voxel, and which voxels make each structure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from mlc_model.angles import signed_deg
from mlc_model.arrays import Floats, Ints, assign, centres, frozen
from mlc_model.beam_settings import BeamSettings
from mlc_model.errors import InputError, nearest
from mlc_model.fluence_map import FluenceMap, check_map_size


@dataclass(frozen=True, eq=False)
class DoseCase:
    """The dose that each bixel of some beams gives each voxel of a patient or phantom.

    Attributes:
        matrix: Gy per MU as `[voxel, bixel]`, given as any SciPy sparse or dense matrix.
        structures: Each structure's voxels by name, as indices from 0 or as a mask.
        bixel_beam: The beam of each bixel, from 0.
        bixel_x_mm, bixel_y_mm: Each bixel's centre, in the axes of a collimator at 0 degrees. A
            beam's bixels lie on one grid, but need not fill a rectangle.
        bixel_mm: The side of the square bixels.
        gantry_deg: The angle of each beam.
        settings: Each beam's energy, couch angle and so on; empty if the case states none.

    Raises:
        InputError: If the parts do not fit each other, or a beam's bixels are not on a grid.
    """

    matrix: Any
    structures: Mapping[str, Ints]
    bixel_beam: Ints
    bixel_x_mm: Floats
    bixel_y_mm: Floats
    bixel_mm: float
    gantry_deg: Floats
    settings: tuple[BeamSettings, ...] = ()

    def __post_init__(self) -> None:
        gantry = frozen(np.atleast_1d(self.gantry_deg), "gantry_deg", (None,))
        beam = _indices(self.bixel_beam, "bixel_beam", len(gantry), "beams in gantry_deg")
        matrix = _checked_matrix(self.matrix, len(beam))
        if np.size(self.bixel_mm) != 1 or not 0.01 <= np.ravel(self.bixel_mm)[0] <= 1000:
            raise InputError(f"bixel_mm is {self.bixel_mm}; give one size from 0.01 to 1000 mm")
        if len(self.settings) not in (0, len(gantry)):
            raise InputError(
                f"there are {len(self.settings)} settings for {len(gantry)} beams; "
                "give one for each beam, or none"
            )
        structures = {
            str(name): np.unique(
                _indices(
                    voxels, f"the structure '{name}'", matrix.shape[0], "rows in the dose matrix"
                )
            )
            for name, voxels in self.structures.items()
        }
        assign(
            self,
            matrix=matrix,
            structures=structures,
            bixel_beam=beam,
            bixel_x_mm=frozen(self.bixel_x_mm, "bixel_x_mm", beam.shape),
            bixel_y_mm=frozen(self.bixel_y_mm, "bixel_y_mm", beam.shape),
            bixel_mm=float(np.ravel(self.bixel_mm)[0]),
            gantry_deg=gantry,
        )
        for number in range(len(gantry)):
            self.grid(number)

    def name_of(self, structure: str) -> str:
        """Return the case's own name for a structure, which may be given in either case.

        Raises:
            InputError: If there is no such structure.
        """
        if structure in self.structures:
            return structure
        folded = [name for name in self.structures if name.casefold() == structure.casefold()]
        if len(folded) != 1:
            raise InputError(
                f"there is no structure '{structure}'. {nearest(structure, self.structures)}"
            )
        return folded[0]

    def voxels(self, structure: str) -> Ints:
        """Return the voxels of a structure; its name may be in either case.

        Raises:
            InputError: If there is no such structure, or it is empty.
        """
        voxels = self.structures[self.name_of(structure)]
        if not len(voxels):
            raise InputError(f"the structure '{structure}' has no voxels; remove its goal")
        return voxels

    def grid(self, beam: int) -> tuple[FluenceMap, Ints]:
        """Return the empty map around a beam's bixels, and the bixel in each cell, or -1.

        Beams count from 0.
        """
        own = np.flatnonzero(self.bixel_beam == beam)
        if not len(own):
            raise InputError(f"beam {beam + 1} has no bixels; remove it from gantry_deg")
        middles = np.column_stack((self.bixel_x_mm[own], self.bixel_y_mm[own]))
        places = (middles - middles.min(axis=0)) / self.bixel_mm
        cells = np.round(places).astype(np.int64)
        columns, rows = cells.max(axis=0) + 1
        check_map_size(rows, columns)
        index = np.full((rows, columns), -1)
        index[cells[:, 1], cells[:, 0]] = own
        if np.abs(places - cells).max() > 0.01 or (index >= 0).sum() < len(own):
            raise InputError(
                f"the bixels of beam {beam + 1} are not one to a cell of a {self.bixel_mm:g} mm "
                "grid; check bixel_mm and their positions"
            )
        x, y = (
            low + (np.arange(n + 1) - 0.5) * self.bixel_mm
            for low, n in zip(middles.min(axis=0), (columns, rows), strict=True)
        )
        empty = FluenceMap(
            np.zeros(index.shape),
            x,
            y,
            gantry_deg=float(self.gantry_deg[beam]),
            settings=self.settings[beam] if self.settings else None,
        )
        return empty, index

    def sectors(self) -> list[tuple[int, float, float]]:
        """Return each beam with the angles that it stands for in one clockwise arc from -180.

        Each is (beam, first degree, last degree), and reaches halfway to its neighbours.

        Raises:
            InputError: If there are not two or more beams, each at its own angle.
        """
        angles = signed_deg(self.gantry_deg)
        order = np.argsort(angles, kind="stable")
        angles = angles[order]
        if len(angles) < 2 or np.diff(angles).min() < 1e-3:
            raise InputError("an arc needs two or more beams, each at its own gantry angle")
        halfway = centres(angles)
        # The outer beams reach as far outwards as they do inwards.
        first, last = 2 * angles[0] - halfway[0], 2 * angles[-1] - halfway[-1]
        bounds = np.clip([first, *halfway, last], -180, 180)
        return list(zip(order.tolist(), bounds[:-1].tolist(), bounds[1:].tolist(), strict=True))


def _indices(values: Any, name: str, count: int, counted: str) -> Ints:
    if np.asarray(values).dtype == bool and np.shape(values) == (count,):
        return np.flatnonzero(values)
    numbers = frozen(values, name, (None,))
    if ((numbers < 0) | (numbers >= count) | (numbers % 1 != 0)).any():
        raise InputError(
            f"{name} runs from {numbers.min():g} to {numbers.max():g}, but there are {count} "
            f"{counted}; give whole numbers from 0 to {count - 1}"
        )
    return numbers.astype(np.int64)


def _checked_matrix(given: Any, bixels: int) -> Any:
    try:
        matrix = scipy.sparse.csr_array(given, dtype=np.float64, copy=True)
        matrix.check_format(full_check=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"the dose matrix is not a valid matrix ({error})") from None
    if matrix.ndim != 2 or matrix.shape[1] != bixels:
        hint = "; it may need transposing" if matrix.shape[0] == bixels else ""
        raise InputError(
            f"the dose matrix has shape {matrix.shape}, but there are {bixels} bixels and it must "
            f"be voxels by bixels{hint}"
        )
    if not np.isfinite(matrix.data).all():
        raise InputError("the dose matrix holds a value that is not a finite number")
    return matrix
