"""Reading a DICOM RT Image. Only numbers, dates and UIDs are taken from it, and no free text."""

import os
import re
from datetime import datetime

import numpy as np
from pydicom.dataset import Dataset

from mlc_io.files import PathLike, read_bytes
from mlc_io.foreign import is_dicom
from mlc_io.images.geometry import PixelPlaces, pixel_places, upright
from mlc_io.images.pixels import (
    falls_with_dose,
    signal_range,
    stored_values,
    without_dead_pixels,
    without_stuck_lines,
)
from mlc_io.plans.dicom_file import (
    CUT_SHORT,
    code,
    items,
    kind_of,
    number,
    numbers,
    opened_dicom,
    text,
    whole_number,
)
from mlc_model.arrays import Bools
from mlc_model.errors import InputError, located
from mlc_model.limits import MAX_MAP_MU, MAX_POSITION_MM
from mlc_model.portal_image import PortalImage

_MU_PER_CU = 100.0
"""Varian's convention: 100 MU in a 10 x 10 cm field give 1 CU on a panel at the isocentre."""
_TUBE_RANGE_KV = (30.0, 500.0)
"""A KVP above this is a linac's energy in kV, and one below it is that energy in MV."""
_NOT_MEASURED = {
    "DRR": "a radiograph computed from CT (DRR)",
    "SIMULATOR": "a simulator's kV image",
    "RADIOGRAPH": "a kV image",
    "FLUENCE": "a planning system's fluence",
    "CALCULATED_DOSE": "a planning system's prediction",
    "PREDICTED_DOSE": "a planning system's prediction",
    "BLANK": "a blank image",
}
_WANTED = "give an integrated MV image of the beam"
_FIRST_YEAR = 1990
"""Anonymisers write dates such as the year 1 or 1900."""

Jaws = tuple[float, float] | None


class NotAPortalImageError(InputError):
    """The file is sound, but holds something else. A search of a folder passes over it."""


def read_image(path: PathLike) -> PortalImage:
    """Read a portal image, and return it in the collimator's axes at the isocentre.

    An image in calibrated units (CU) is scaled to about MU. Raw counts are turned the right way up,
    and count from their lowest level. Lone dead pixels are mended. `MetersetExposure` is not used,
    since some linacs write a wrong one. Nothing about the patient is read.

    Args:
        path: A DICOM RT Image of one MV beam, integrated over its delivery.

    Raises:
        InputError: The file is damaged, is no measured MV image, has several frames or exposures,
            or lacks what is needed to place or scale it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_image takes the path of a file, not a {type(path).__name__}")
    with located(path):
        return image_in(path)


def image_in(path: PathLike) -> PortalImage:
    """Do as `read_image`, but leave naming the file to the caller."""
    data = read_bytes(path)
    if not is_dicom(data):
        raise NotAPortalImageError("this is not a DICOM file; export the image as a DICOM RT Image")
    with opened_dicom(data) as dataset:
        _require_measured_mv_image(dataset)
        return _image(dataset)


def _require_measured_mv_image(dataset: Dataset) -> None:
    kind = kind_of(dataset)
    if kind not in ("RT Image", "RTIMAGE") and code(dataset, "Modality") != "RTIMAGE":
        if not kind and "DirectoryRecordSequence" not in dataset:
            raise InputError(CUT_SHORT.format("it does not say what it holds"))
        raise NotAPortalImageError(f"this is a DICOM {kind or 'directory'}, not an RT Image")
    for word in re.findall(r"\w+", code(dataset, "ImageType")):
        if word in _NOT_MEASURED:
            raise NotAPortalImageError(f"this is {_NOT_MEASURED[word]}; {_WANTED}")
    for item in (dataset, *items(dataset, "ExposureSequence")):
        kvp = number(item, "KVP") or 0.0
        if _TUBE_RANGE_KV[0] <= kvp <= _TUBE_RANGE_KV[1]:
            raise NotAPortalImageError(f"this is a kV image ({kvp:g} kV); {_WANTED}")


def _image(dataset: Dataset) -> PortalImage:
    notes: list[str] = []
    stored, stuck = without_stuck_lines(stored_values(dataset))
    exposure = _exposure(dataset)
    collimator_deg = _stated("BeamLimitingDeviceAngle", dataset, exposure)
    places = pixel_places(dataset, stored.shape, notes).in_collimator_axes(collimator_deg or 0.0)
    x_jaws, y_jaws = _jaws(exposure, "X"), _jaws(exposure, "Y")

    low, high = signal_range(stored)
    if high <= low:
        raise InputError("the image is blank: its pixels all have one value")
    stored, dead = without_dead_pixels(stored, high - low)
    if dead or stuck:
        notes.append(f"dead pixels that were filled in from their neighbours: {dead + stuck}")

    slope = number(dataset, "RescaleSlope")
    calibrated = code(dataset, "RescaleType") == "CU"
    if calibrated:
        if not slope:
            raise InputError("the image cannot be scaled: it is in CU, but states no RescaleSlope")
        in_cu = slope * stored + (number(dataset, "RescaleIntercept") or 0.0)
        # The inverse square law takes the panel's reading to the isocentre.
        values = _MU_PER_CU * places.magnification**2 * in_cu
        if np.abs(values).max() > MAX_MAP_MU:
            raise InputError(
                "the image cannot be scaled: its RescaleSlope or RescaleIntercept is absurd"
            )
    elif code(dataset, "PixelIntensityRelationship") == "LOG":
        raise InputError(f"the image cannot be scaled: its counts are logarithmic; {_WANTED}")
    else:
        unexposed = _unexposed(stored.shape, places, x_jaws, y_jaws)
        inverted = falls_with_dose(stored, unexposed, low, high)
        if inverted is None:
            inverted = _stated_as_inverted(dataset)
        values = high - stored if inverted else stored - low
        if inverted:
            notes.append("the raw counts fall as the dose rises, and were inverted")

    values, on_panel, x_edges, y_edges = upright(values, places)
    return PortalImage(
        values,
        x_edges,
        y_edges,
        calibrated=calibrated,
        on_panel=on_panel,
        positioned=places.stated,
        collimator_deg=collimator_deg,
        gantry_deg=_stated("GantryAngle", dataset, exposure),
        x_jaws_mm=x_jaws,
        y_jaws_mm=y_jaws,
        energy_mv=_energy_mv(_stated("KVP", exposure, dataset)),
        plan_uid=_plan_uid(dataset),
        beam_number=whole_number(dataset, "ReferencedBeamNumber"),
        taken=_taken(dataset),
        notes=tuple(notes),
    )


def _exposure(dataset: Dataset) -> Dataset:
    """Return what the machine recorded of the exposure; it is empty if the file has none."""
    exposures = items(dataset, "ExposureSequence")
    if len(exposures) > 1:
        raise InputError(f"the image is the sum of {len(exposures)} exposures; {_WANTED}")
    return exposures[0] if exposures else Dataset()


def _stated(keyword: str, *places: Dataset) -> float | None:
    """Return a number from the first place that has it."""
    found = (number(place, keyword) for place in places)
    return next((each for each in found if each is not None), None)


def _jaws(exposure: Dataset, axis: str) -> Jaws:
    for device in items(exposure, "BeamLimitingDeviceSequence"):
        if code(device, "RTBeamLimitingDeviceType") in (axis, f"ASYM{axis}"):
            positions = numbers(device, "LeafJawPositions")
            if positions is None:
                continue
            if (
                len(positions) != 2
                or not -MAX_POSITION_MM < positions[0] < positions[1] < MAX_POSITION_MM
            ):
                raise InputError(
                    f"the image's {axis} jaws are not two positions with a gap between"
                )
            return float(positions[0]), float(positions[1])
    return None


def _unexposed(shape: tuple[int, ...], places: PixelPlaces, x_jaws: Jaws, y_jaws: Jaws) -> Bools:
    """Return the pixels behind the jaws or, if the image states none, those along its border."""
    if x_jaws is None or y_jaws is None:
        return np.pad(np.zeros((shape[0] - 2, shape[1] - 2), bool), 1, constant_values=True)
    x, y = places.centres_mm(shape)
    return (x < x_jaws[0]) | (x > x_jaws[1]) | (y < y_jaws[0]) | (y > y_jaws[1])


def _stated_as_inverted(dataset: Dataset) -> bool:
    sign = whole_number(dataset, "PixelIntensityRelationshipSign")
    if not sign:
        raise InputError(
            "the image cannot be scaled: it holds raw counts, and neither it nor an unexposed margin "
            "shows whether they rise with the dose; acquire it in dosimetry mode, or with a smaller field"
        )
    return sign < 0


def _energy_mv(kvp: float | None) -> float | None:
    if kvp is None or kvp <= 0:
        return None
    return kvp / 1000 if kvp > _TUBE_RANGE_KV[1] else kvp


def _plan_uid(dataset: Dataset) -> str | None:
    plans = items(dataset, "ReferencedRTPlanSequence")
    uid = text(plans[0], "ReferencedSOPInstanceUID") if plans else ""
    return uid if re.fullmatch(r"[\d.]+", uid) else None


def _taken(dataset: Dataset) -> datetime | None:
    for event in ("Acquisition", "Content"):
        clock = text(dataset, f"{event}Time").partition(".")[0].ljust(6, "0")
        try:
            taken = datetime.strptime(text(dataset, f"{event}Date") + clock, "%Y%m%d%H%M%S")
        except ValueError:
            continue
        if taken.year >= _FIRST_YEAR:
            return taken
    return None
