"""Writing one beam of a DICOM RT Plan."""

from typing import Any, NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from mlc_io.plans.dicom_elements import (
    LONG_STRING,
    SHORT_STRING,
    decimal,
    fitted_text,
    item,
    item_with_numbers,
)
from mlc_io.plans.plan_json import recipe_to_json
from mlc_io.plans.rtplan_angles import COLLIMATOR, COUCH, GANTRY, STILL_DEG, AngleElements
from mlc_io.plans.rtplan_marks import MANUFACTURER, NO_JAWS, PRIVATE_GROUP, RECIPE_ELEMENT
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.axes import Axis
from mlc_model.beam_settings import STANDARD, TableTop
from mlc_model.errors import InputError
from mlc_model.plan import Beam, TreatmentUnit

_USUAL_SOURCE_AXIS_MM = 1000.0
_ROTATIONS = {Axis.GANTRY: GANTRY, Axis.COLLIMATOR: COLLIMATOR, Axis.COUCH: COUCH}


class _Device(NamedTuple):
    """A pair of jaws or a layer of leaves, with its positions as `[point, position]`."""

    kind: str
    positions_mm: Floats
    edges_mm: Floats | None = None


def beam_item(beam: Beam, unit: TreatmentUnit, setup_number: int | None) -> Dataset:
    """Return the beam as an item of the Beam Sequence."""
    devices = _devices(beam)
    turns_with_beam_on = any(
        np.abs(np.diff(beam.angle_deg(axis))[beam.beam_on]).max(initial=0) > STILL_DEG
        for axis in _ROTATIONS
    )
    dataset = item(
        BeamNumber=beam.number,
        BeamName=fitted_text(beam.name or f"Beam {beam.number}", LONG_STRING),
        BeamType="DYNAMIC" if beam.is_dynamic or turns_with_beam_on else "STATIC",
        RadiationType="PHOTON",
        TreatmentDeliveryType="TREATMENT",
        TreatmentMachineName=fitted_text(unit.name, SHORT_STRING),
        ManufacturerModelName=fitted_text(unit.model, LONG_STRING),
        PrimaryDosimeterUnit="MU",
        SourceAxisDistance=decimal(beam.source_axis_mm or _USUAL_SOURCE_AXIS_MM),
        BeamLimitingDeviceSequence=[_declaration(device) for device in devices],
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=0,
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight=1,
        NumberOfControlPoints=len(beam.mu),
        ControlPointSequence=_control_points(beam, devices),
    )
    if unit.maker:
        dataset.Manufacturer = fitted_text(unit.maker, LONG_STRING)
    if setup_number is not None:
        dataset.ReferencedPatientSetupNumber = setup_number
    if beam.fluence_mode == STANDARD:
        dataset.PrimaryFluenceModeSequence = [item(FluenceMode="STANDARD")]
    elif beam.fluence_mode:
        name = fitted_text(beam.fluence_mode, SHORT_STRING)
        dataset.PrimaryFluenceModeSequence = [item(FluenceMode="NON_STANDARD", FluenceModeID=name)]
    if _needs_field_edges(beam):
        dataset.BeamDescription = NO_JAWS
    if beam.recipe is not None:
        block = dataset.private_block(PRIVATE_GROUP, MANUFACTURER, create=True)
        block.add_new(RECIPE_ELEMENT, "UT", recipe_to_json(beam.recipe))
    return dataset


def _needs_field_edges(beam: Beam) -> bool:
    return len(beam.layers) == 2 and beam.x_jaws_mm is None and beam.y_jaws_mm is None


def _devices(beam: Beam) -> list[_Device]:
    """Return the jaws and leaves. Two layers are named as in Varian's own Halcyon files.

    Those files also give the edges of the largest field as X and Y, though there are no jaws.
    """
    devices = []
    if _needs_field_edges(beam):
        half_mm = min(np.abs(layer.edges_mm).max() for layer in beam.layers)
        # The edges must never cut into the field, however far the leaves open.
        half_mm = max(half_mm, np.abs(beam.axes()[:, beam.layout.leaves]).max())
        field = np.tile([-half_mm, half_mm], (len(beam.mu), 1))
        devices += [_Device("X", field), _Device("Y", field)]
    for axis, jaws in (("X", beam.x_jaws_mm), ("Y", beam.y_jaws_mm)):
        if jaws is not None:
            is_symmetric = not jaws.sum(axis=1).any()
            is_halcyon_style = len(beam.layers) == 2 and is_symmetric
            devices.append(_Device(axis if is_halcyon_style else f"ASYM{axis}", jaws))
    for number, layer in enumerate(beam.layers, 1):
        kind = f"MLC{beam.leaf_axis.upper()}"
        if len(beam.layers) == 2:
            kind += str(number)
        devices.append(_Device(kind, np.hstack((layer.left_mm, layer.right_mm)), layer.edges_mm))
    return devices


def _declaration(device: _Device) -> Dataset:
    if device.edges_mm is None:
        return item(RTBeamLimitingDeviceType=device.kind, NumberOfLeafJawPairs=1)
    return item_with_numbers(
        "LeafPositionBoundaries",
        device.edges_mm,
        RTBeamLimitingDeviceType=device.kind,
        NumberOfLeafJawPairs=len(device.edges_mm) - 1,
    )


def _control_points(beam: Beam, devices: list[_Device]) -> list[Dataset]:
    shares = beam.mu / beam.total_mu if beam.total_mu else np.linspace(0, 1, len(beam.mu))
    points = []
    for index, share in enumerate(shares):
        positions = [
            item_with_numbers("LeafJawPositions", tips[index], RTBeamLimitingDeviceType=kind)
            for kind, tips, _ in devices
            if kind not in ("X", "Y") or index == 0 or np.ptp(tips, axis=0).any()
        ]
        points.append(
            item(
                ControlPointIndex=index,
                CumulativeMetersetWeight=decimal(share),
                BeamLimitingDevicePositionSequence=positions,
            )
        )
    points[0].update(item(**_starting_settings(beam)))
    for axis, rotation in _ROTATIONS.items():
        angles = beam.angle_deg(axis)
        is_stated_once = axis != Axis.GANTRY and np.ptp(angles) <= STILL_DEG
        _state_angles(points[:1] if is_stated_once else points, angles, rotation)
    if beam.dose_rates_mu_min is not None:
        for point, rate in zip(points, beam.dose_rates_mu_min, strict=True):
            point.DoseRateSet = decimal(rate)
    return points


def _state_angles(points: list[Dataset], angles: Floats, rotation: AngleElements) -> None:
    """Give each of the points its angle, and the direction in which the axis leaves it."""
    turns = np.diff(angles, append=angles[-1])
    if np.abs(turns).max() > 360 + STILL_DEG:
        raise InputError(
            f"the {rotation.part} turns by more than 360 degrees between two control points, "
            "which DICOM cannot state; add a point between them"
        )
    for point, angle, turn in zip(points, angles, turns, strict=False):
        direction = "NONE"
        if abs(turn) > STILL_DEG:
            direction = rotation.rising if turn > 0 else rotation.falling
        setattr(point, rotation.angle_keyword, decimal(wrapped_deg(angle)))
        setattr(point, rotation.direction_keyword, direction)


def _starting_settings(beam: Beam) -> dict[str, Any]:
    """Return the elements that only the first control point states."""
    table = beam.table_top or TableTop()
    settings: dict[str, Any] = {
        "IsocenterPosition": [decimal(each) for each in beam.isocentre_mm or ()],
        "TableTopVerticalPosition": _decimal_or_empty(table.vertical_mm),
        "TableTopLongitudinalPosition": _decimal_or_empty(table.longitudinal_mm),
        "TableTopLateralPosition": _decimal_or_empty(table.lateral_mm),
        "TableTopEccentricAngle": decimal(table.eccentric_deg),
        "TableTopPitchAngle": float(table.pitch_deg),
        "TableTopRollAngle": float(table.roll_deg),
        "TableTopEccentricRotationDirection": "NONE",
        "TableTopPitchRotationDirection": "NONE",
        "TableTopRollRotationDirection": "NONE",
    }
    if beam.energy_mv is not None:
        settings["NominalBeamEnergy"] = decimal(beam.energy_mv)
    if beam.dose_rate_mu_min is not None:
        settings["DoseRateSet"] = decimal(beam.dose_rate_mu_min)
    return settings


def _decimal_or_empty(value: float | None) -> str:
    return "" if value is None else decimal(value)
