"""Reading one beam of a DICOM RT Plan: its motion and its settings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from mlc_io.plans import rtplan_segments as segments
from mlc_io.plans.dicom_file import (
    CUT_SHORT,
    carried,
    code,
    items,
    number,
    numbers,
    private_text,
    required_number,
    text,
    whole_number,
)
from mlc_io.plans.plan_json import recipe_from_json
from mlc_io.plans.rtplan_angles import COLLIMATOR, COUCH, GANTRY, STILL_DEG, read_angles
from mlc_io.plans.rtplan_devices import Stated, read_devices
from mlc_io.plans.rtplan_marks import (
    MANUFACTURER,
    NO_JAWS,
    PRIVATE_GROUP,
    RECIPE_ELEMENT,
    TABLE_TOP_KEYWORDS,
)
from mlc_model.angles import signed_deg
from mlc_model.arrays import Floats
from mlc_model.beam_settings import FFF, STANDARD, TableTop
from mlc_model.errors import InputError
from mlc_model.limits import MAX_CONTROL_POINTS
from mlc_model.plan import Beam, Recipe

_USUAL_FFF_MU_MIN = 1400.0
_WEIGHT_ROUNDING, _FINAL_WEIGHT_ROUNDING = 1e-4, 1e-3
"""Shares of the final meterset weight that are put down to rounding."""
_STEADY = 0.01
"""A setting that changes by no more than this, in mm, degrees or MV, is constant."""
_ACCESSORIES = {
    "wedge": ("NumberOfWedges", "WedgeSequence"),
    "block": ("NumberOfBlocks", "BlockSequence"),
    "compensator": ("NumberOfCompensators", "CompensatorSequence"),
}
"""The count and the list of each. Either shows that there is one, since some files lack the other."""


def read_beam(item: Dataset, mu: float, maker: str, as_segments: bool) -> tuple[Beam, list[str]]:
    """Return the beam, and remarks on what it holds that is not modelled or had to be assumed.

    `maker` is the text that names the file's makers and models, in capitals.
    """
    points = _control_points(item)
    devices = read_devices(item, points, maker)
    remarks = list(devices.remarks)
    is_static = code(item, "BeamType") == "STATIC"
    angles = {}
    for rotation in (GANTRY, COLLIMATOR, COUCH):
        angles[rotation], doubts = read_angles(points, rotation, is_static)
        remarks += doubts
    has_jaws = text(item, "BeamDescription") != NO_JAWS
    beam = Beam(
        _meterset_shares(item, points) * mu,
        devices.layers,
        x_jaws_mm=devices.x_jaws_mm if has_jaws else None,
        y_jaws_mm=devices.y_jaws_mm if has_jaws else None,
        gantry_deg=angles[GANTRY],
        collimator_deg=float(angles[COLLIMATOR][0]),
        collimator_path_deg=_if_turning(angles[COLLIMATOR]),
        couch_deg=float(angles[COUCH][0]),
        couch_path_deg=_if_turning(angles[COUCH]),
        leaf_axis=devices.leaf_axis,
        number=required_number(item, "BeamNumber"),
        energy_mv=number(points[0], "NominalBeamEnergy"),
        recipe=_recipe(item, remarks),
        fluence_mode=_fluence_mode(item),
        isocentre_mm=_isocentre(points[0]),
        table_top=_table_top(points[0]),
        source_axis_mm=number(item, "SourceAxisDistance") or None,
    )
    beam = _with_dose_rate(beam, points, remarks)
    unmodelled = dict(_unmodelled(item, points))
    remarks += filter(None, unmodelled.values())
    for part, path in (("collimator", beam.collimator_path_deg), ("couch", beam.couch_path_deg)):
        if path is not None:
            remarks.append(
                f"the {part} turns during the beam; fluence is summed in the collimator's own axes"
            )
    beam = replace(beam, unmodelled=tuple(unmodelled))
    expects_segments = is_static or "MATRAD" in maker or "PORTPY" in maker
    beam, said = _as_meant(beam, points, devices.stated, expects_segments, as_segments)
    return beam, [*remarks, *said]


def _control_points(item: Dataset) -> list[Dataset]:
    stated = whole_number(item, "NumberOfControlPoints") or 0
    if stated > MAX_CONTROL_POINTS:
        raise InputError(f"it has {stated} control points; the limit is {MAX_CONTROL_POINTS}")
    points = items(item, "ControlPointSequence")
    if len(points) < max(stated, 2) or len(points) > MAX_CONTROL_POINTS:
        raise InputError(CUT_SHORT.format(f"{len(points)} of {stated} control points are there"))
    return points


def _meterset_shares(item: Dataset, points: list[Dataset]) -> Floats:
    """Return the share of the beam's MU at each point."""
    stated = [number(point, "CumulativeMetersetWeight") for point in points]
    if len(points) == 2 and None in stated:
        return np.array([0.0, 1.0])
    if None in stated:
        raise InputError(f"control point {stated.index(None)} has no meterset weight")
    weights = np.array(stated, np.float64)
    final = number(item, "FinalCumulativeMetersetWeight") or weights[-1]
    starts_at_zero = abs(weights[0]) <= _WEIGHT_ROUNDING * final
    ends_at_final = abs(weights[-1] - final) <= _FINAL_WEIGHT_ROUNDING * final
    if final <= 0 or not starts_at_zero or not ends_at_final:
        raise InputError(
            f"its meterset weights run from {weights[0]:g} to {weights[-1]:g}, not from 0 to the "
            f"final weight of {final:g}; control points may be missing"
        )
    # A fall within rounding is levelled. A larger one is kept, for Beam to refuse.
    rising = np.maximum.accumulate(np.concatenate(([0.0], weights[1:])))
    return np.where(rising - weights < _WEIGHT_ROUNDING * final, rising, weights) / rising[-1]


def _if_turning(angles: Floats) -> Floats | None:
    return angles if np.ptp(angles) > STILL_DEG else None


def _recipe(item: Dataset, remarks: list[str]) -> Recipe | None:
    """Return the recipe in one of mlcsim's own exports. The beam is whole without it."""
    stored = private_text(item, PRIVATE_GROUP, MANUFACTURER, RECIPE_ELEMENT)
    try:
        return recipe_from_json(stored) if stored else None
    except InputError:
        remarks.append("the record of how it was sequenced is damaged, and was left out")
        return None


def _fluence_mode(item: Dataset) -> str | None:
    for mode in items(item, "PrimaryFluenceModeSequence"):
        kind, name = code(mode, "FluenceMode"), text(mode, "FluenceModeID")
        if FFF in name.upper():  # Some clinics add the energy, as in 6X-FFF.
            return FFF
        if kind == "STANDARD":
            return STANDARD
        if name or kind:
            return name or kind
    return None


def _with_dose_rate(beam: Beam, points: list[Dataset], remarks: list[str]) -> Beam:
    """A rate holds from its own point on. Some systems write 0 to leave it to the machine."""
    rates = carried(points, "DoseRateSet")
    if rates is not None and rates.max() > 0:
        rates = np.where(rates > 0, rates, rates.max())
        varying = rates if np.ptp(rates) else None
        return replace(beam, dose_rate_mu_min=float(rates.max()), dose_rates_mu_min=varying)
    # A two-layer machine has one beam, so its own rate needs no guess.
    if beam.fluence_mode != FFF or len(beam.layers) == 2:
        return beam
    remarks.append(f"unflattened with no dose rate stated; {_USUAL_FFF_MU_MIN:g} MU/min is assumed")
    return replace(beam, dose_rate_mu_min=_USUAL_FFF_MU_MIN)


def _isocentre(point: Dataset) -> tuple[float, float, float] | None:
    position = numbers(point, "IsocenterPosition")
    if position is None:
        return None
    if len(position) != 3:
        raise InputError(f"its isocentre has {len(position)} coordinates, not 3")
    x, y, z = position.tolist()
    return x, y, z


def _table_top(point: Dataset) -> TableTop | None:
    stated = {name: number(point, keyword) for name, keyword in TABLE_TOP_KEYWORDS.items()}
    table = TableTop(**{name: each for name, each in stated.items() if each is not None})
    return None if table == TableTop() else table


def _unmodelled(item: Dataset, points: list[Dataset]) -> Iterator[tuple[str, str]]:
    """Yield the name of each thing that is not modelled, with a remark if it bears on the fluence."""
    accessories = [
        name
        for name, (count, sequence) in _ACCESSORIES.items()
        if number(item, count) or items(item, sequence)
    ]
    wedges = (wedge for point in points for wedge in items(point, "WedgePositionSequence"))
    # A motorised wedge may be declared, and stay out of the beam.
    if "wedge" in accessories and {code(wedge, "WedgePosition") for wedge in wedges} == {"OUT"}:
        accessories.remove("wedge")
    if items(item, "ApplicatorSequence"):
        accessories.append("applicator")
    for name in accessories:
        yield name, f"the {name} is not modelled; fluence is that of the leaves and jaws alone"
    if number(item, "NumberOfBoli") or items(item, "ReferencedBolusSequence"):
        yield "bolus", ""
    if code(item, "HighDoseTechniqueType") not in ("", "NORMAL"):
        yield "high-dose technique", ""
    if any(_changes(points, each) for each in (*TABLE_TOP_KEYWORDS.values(), "IsocenterPosition")):
        yield "table motion", "the table moves during the beam, which is not modelled"
    if _changes(points, "NominalBeamEnergy"):
        yield "change of energy", "the energy changes during the beam; only the first is kept"


def _changes(points: list[Dataset], keyword: str) -> bool:
    stated = [values for point in points if (values := numbers(point, keyword)) is not None]
    for values in stated[1:]:
        if len(values) != len(stated[0]):
            return True
        change = values - stated[0]
        if keyword.endswith("Angle"):
            change = signed_deg(change)
        if np.abs(change).max() > _STEADY:
            return True
    return False


def _as_meant(
    beam: Beam, points: list[Dataset], stated: Stated, expects_segments: bool, as_segments: bool
) -> tuple[Beam, list[str]]:
    """Read one point for each segment as step-and-shoot if asked to, or else remark on the signs."""
    layout = segments.marked_layout(beam, points, stated)
    if as_segments and segments.could_be_segments(beam):
        stepped, remark = segments.as_step_and_shoot(beam, layout or segments.repeated_end(beam))
        return stepped, [remark]
    if as_segments and beam.is_dynamic:
        return beam, ["--as-segments does not apply: it is an arc, or moves with the beam off too"]
    if layout or (expects_segments and beam.is_dynamic and not beam.is_arc):
        return beam, [segments.SLIDING_REMARK]
    return beam, []
