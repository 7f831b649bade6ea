"""The beams of a matRad or pyRadPlan workspace: their bixels, their settings and their weights."""

import math
from typing import Any, NamedTuple

import numpy as np

from mlc_io.matlab.mat_file import Variables
from mlc_io.matlab.values import DEEPEST_NESTING, loaded, outline
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.beam_settings import BeamSettings
from mlc_model.errors import InputError, located

_USUAL_MU_PER_WEIGHT = 100.0
"""matRad's own factor, for a `dij` that has no `weightToMU`."""
_MOST_NUMBERS = 10_000_000
"""In a list with a number for each bixel or each slice of the CT."""


class Struct:
    """One MATLAB struct. A field that is missing or of the wrong kind is named in an InputError."""

    def __init__(self, record: Any, name: str) -> None:
        self._record, self.name = record, name

    def has(self, key: str) -> bool:
        """Return whether the field is there and not empty."""
        return key in self._record.dtype.names and 0 not in outline(self._record[key]).shape

    def value(self, key: str) -> Any:
        """Return the outline of a field, as `mlc_io.matlab.values` describes it."""
        if not self.has(key):
            raise InputError(f"{self.name} has no '{key}', so it is not as matRad saves it")
        return outline(self._record[key])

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
        value = self.value(key)
        is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
        return str(value.flat[0]) if is_text else ""

    def structs(self, key: str) -> list["Struct"]:
        """Return the structs in a field."""
        return structs_in(self.value(key), f"{self.name}.{key}")


def structs_in(value: Any, name: str) -> list[Struct]:
    """Return the items of a struct array, or of a cell array of structs as Python programs save it."""
    value = outline(value)
    if isinstance(value, np.ndarray) and value.size and value.dtype.names:
        records = list(value.ravel(order="F"))
    elif isinstance(value, np.ndarray) and value.size and value.dtype == object:
        records = [_record_in(cell, name) for cell in value.ravel(order="F")]
    else:
        raise InputError(f"{name} is not a struct, so it is not as matRad saves it")
    if len(records) == 1:
        return [Struct(records[0], name)]
    return [Struct(record, f"{name}({k})") for k, record in enumerate(records, 1)]


def _record_in(cell: Any, name: str) -> Any:
    value = outline(cell)
    for _ in range(DEEPEST_NESTING):
        if isinstance(value, np.ndarray) and value.size and value.dtype == object:
            value = outline(value.flat[0])
    if isinstance(value, np.ndarray) and value.size and value.dtype.names:
        return value.flat[0]
    raise InputError(f"{name} is not a struct, so it is not as matRad saves it")


def numbers_in(value: Any, name: str, most: int = _MOST_NUMBERS) -> Floats:
    """Return an array's finite numbers in a row, in MATLAB's order. Too many are not even read."""
    count = math.prod(outline(value).shape)
    if count > most:
        raise InputError(f"{name} holds {count} numbers; the limit is {most}")
    array = np.asarray(loaded(value))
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

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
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
        for number, beam in enumerate(structs_in(variables["stf"], "stf"), 1):
            with located(f"beam {number}"):
                self.beams.append(self._beam(beam, None if fractions is None else int(fractions)))

    def weights(self) -> Floats:
        """Return `resultGUI.w`, or else `w`: a weight for each ray of each beam in turn."""
        result = self._struct("resultGUI")
        if result and result.has("w"):
            weights = result.numbers("w")
        elif "w" in self._variables:
            weights = numbers_in(self._variables["w"], "w")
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
        value = outline(self._variables.get(name))
        if not isinstance(value, np.ndarray) or not value.dtype.hasobject or not value.size:
            return None
        return structs_in(value, name)[0]

    def _beam(self, beam: Struct, fractions: int | None) -> MatradBeam:
        radiation = beam.text("radiationMode")
        if radiation != "photons":
            raise InputError(
                f"the beams are {radiation or 'of no known kind'}; mlcsim delivers photons"
            )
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
