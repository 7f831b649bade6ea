"""The beams of a matRad or pyRadPlan workspace: their bixels, their settings and their weights."""

from typing import Any, NamedTuple

import numpy as np

from mlc_io.matlab.mat_file import MatFile
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.beam_settings import BeamSettings
from mlc_model.errors import InputError, located

_USUAL_MU_PER_WEIGHT = 100.0
"""matRad's own factor, for a `dij` that has no `weightToMU`."""


class Struct:
    """One MATLAB struct. A field that is missing or of the wrong kind is named in an InputError."""

    def __init__(self, record: Any, name: str) -> None:
        self._record, self.name = record, name

    def has(self, key: str) -> bool:
        """Return whether the field is there and not empty."""
        return key in self._record.dtype.names and 0 not in np.shape(self._record[key])

    def value(self, key: str) -> Any:
        """Return a field as it is stored."""
        if not self.has(key):
            raise InputError(f"{self.name} has no '{key}', so it is not as matRad saves it")
        return self._record[key]

    def numbers(self, key: str, count: int | None = None) -> Floats:
        """Return a field's finite numbers in a row, and require that many if `count` is given."""
        values = numbers_in(self.value(key), f"{self.name}.{key}")
        if count is not None and len(values) != count:
            raise InputError(f"{self.name}.{key} holds {len(values)} numbers, not {count}")
        return values

    def number(self, key: str) -> float | None:
        """Return a field's first number, or None if the field is absent."""
        return float(self.numbers(key)[0]) if self.has(key) else None

    def text(self, key: str) -> str:
        """Return a field's text."""
        return str(np.ravel(self.value(key))[0])

    def structs(self, key: str) -> list["Struct"]:
        """Return the structs in a field."""
        return structs_in(self.value(key), f"{self.name}.{key}")


def structs_in(value: Any, name: str) -> list[Struct]:
    """Return the items of a struct array, or of a cell array of structs as Python programs save it."""
    if isinstance(value, np.ndarray) and value.size and value.dtype.names:
        records = list(value.ravel(order="F"))
    elif isinstance(value, np.ndarray) and value.size and value.dtype == object:
        records = [structs_in(cell, name)[0]._record for cell in value.ravel(order="F")]
    else:
        raise InputError(f"{name} is not a struct, so it is not as matRad saves it")
    if len(records) == 1:
        return [Struct(records[0], name)]
    return [Struct(record, f"{name}({k})") for k, record in enumerate(records, 1)]


def numbers_in(value: Any, name: str) -> Floats:
    """Return an array's finite numbers in a row, in MATLAB's order."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers")
    return array.ravel(order="F").astype(np.float64)


class MatradBeam(NamedTuple):
    """One item of `stf`. A photon ray is one square bixel, centred at (`x_mm`, `y_mm`)."""

    gantry_deg: float
    bixel_mm: float
    x_mm: Floats
    y_mm: Floats
    settings: BeamSettings


class Workspace:
    """A workspace that has the steering information `stf`. `notes` say what had to be assumed."""

    def __init__(self, file: MatFile) -> None:
        self.file = file
        self.dij = self._struct("dij")
        self.notes: list[str] = []
        stated = self.dij.number("weightToMU") if self.dij else None
        if stated is not None and stated <= 0:
            raise InputError(f"dij.weightToMU is {stated:g}; it must be above 0")
        self.mu_per_weight = stated or _USUAL_MU_PER_WEIGHT
        if stated is None:
            self.notes.append(
                f"the workspace has no dij.weightToMU, so a weight of 1 is taken as "
                f"{self.mu_per_weight:g} MU"
            )
        plan = self._struct("pln")
        fractions = plan.number("numOfFractions") if plan else None
        self.beams: list[MatradBeam] = []
        for number, beam in enumerate(structs_in(file.read("stf"), "stf"), 1):
            with located(f"beam {number}"):
                self.beams.append(self._beam(beam, None if fractions is None else int(fractions)))

    def weights(self) -> Floats:
        """Return `resultGUI.w`, or else `w`: a weight for each ray of each beam in turn."""
        result = self._struct("resultGUI")
        if result and result.has("w"):
            weights = result.numbers("w")
        elif "w" in self.file.variables:
            weights = numbers_in(self.file.read("w"), "w")
        else:
            raise InputError(
                "this matRad workspace has no resultGUI.w; save it after the optimisation, or pick "
                "one of its matrices with --map NAME"
            )
        rays = sum(len(beam.x_mm) for beam in self.beams)
        if len(weights) != rays:
            raise InputError(
                f"there are {len(weights)} weights, but stf has {rays} bixels; save both from the "
                "same optimisation"
            )
        return weights

    def _struct(self, name: str) -> Struct | None:
        """Return a variable that is a struct, or None."""
        variable = self.file.variables.get(name)
        if variable is None or not variable.is_container:
            return None
        return structs_in(self.file.read(name), name)[0]

    def _beam(self, beam: Struct, fractions: int | None) -> MatradBeam:
        radiation = beam.text("radiationMode")
        if radiation != "photons":
            raise InputError(f"the beams are {radiation}; mlcsim delivers photons")
        if beam.text("bixelWidth") == "field":
            raise InputError("it is a whole field imported from DICOM; read that RT Plan instead")
        if beam.number("collimatorAngle"):
            self.notes.append(f"{beam.name}.collimatorAngle is not applied to the bixels")
        rays = beam.structs("ray")
        # In matRad's beam's-eye view the leaves travel along the first axis and lie along the third.
        x_mm, _, y_mm = np.array([ray.numbers("rayPos_bev", 3) for ray in rays]).T
        settings = BeamSettings(
            energy_mv=rays[0].number("energy") or None,
            couch_deg=wrapped_deg(beam.number("couchAngle") or 0.0),
            isocentre_mm=self._isocentre(beam),
            fractions=fractions,
        )
        gantry_deg, bixel_mm = (
            beam.numbers(key, 1).item() for key in ("gantryAngle", "bixelWidth")
        )
        return MatradBeam(gantry_deg, bixel_mm, x_mm, y_mm, settings)

    def _isocentre(self, beam: Struct) -> tuple[float, float, float] | None:
        """Return the isocentre in patient coordinates.

        matRad 2 measures it from one voxel before the corner of the CT. Its workspaces are known
        by `isoCenterOffset`, which version 3 replaced.
        """
        if not beam.has("isoCenter"):
            return None
        isocentre = beam.numbers("isoCenter", 3)
        dij = self.dij
        if dij and dij.has("doseGrid") and dij.structs("doseGrid")[0].has("isoCenterOffset"):
            ct = dij.structs("ctGrid")[0]
            voxel = ct.structs("resolution")[0]
            isocentre += [ct.numbers(axis)[0] - voxel.numbers(axis)[0] for axis in "xyz"]
        x, y, z = isocentre.tolist()
        return x, y, z
