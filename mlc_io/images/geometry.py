"""Where the pixels of an RT Image lie, and turning them into the collimator's axes."""

from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset
from scipy.ndimage import affine_transform

from mlc_io.plans.dicom_file import code, number, numbers
from mlc_model.arrays import Bools, Floats
from mlc_model.errors import InputError
from mlc_model.limits import MAX_PIXELS
from mlc_model.portal_image import rotation

_USUAL_SAD_MM = 1000.0
_USUAL_ORIENTATION = np.array([1.0, 0.0, 0.0, 0.0, -1.0, 0.0])
"""Columns count towards +x, and rows towards -y."""
_DISTANCE_RANGE_MM = (500.0, 2500.0)
_SPACING_RANGE_MM = (0.05, 5.0)
_FURTHEST_OFF_AXIS_MM = 500.0
_EXPORT_AGAIN = "export the original image from the linac or the record-and-verify system"


class PixelPlaces(NamedTuple):
    """Pixel (row, column) is centred at `first_mm + steps_mm @ (row, column)`, at the isocentre.

    `magnification` is SID / SAD, and `stated` is False if the panel was taken as centred.
    """

    first_mm: Floats
    steps_mm: Floats
    magnification: float
    stated: bool

    def in_collimator_axes(self, collimator_deg: float) -> "PixelPlaces":
        """Return the same places, given in the gantry's axes, in those of the collimator."""
        # Rounding the angle lets a collimator that reads 359.999 leave the pixels as they are.
        back = rotation(-round(collimator_deg, 2))
        return self._replace(first_mm=back @ self.first_mm, steps_mm=back @ self.steps_mm)

    def centres_mm(self, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
        """Return x and y of every pixel."""
        rows, columns = np.ogrid[: shape[0], : shape[1]]
        x, y = (
            first + per_row * rows + per_column * columns
            for first, (per_row, per_column) in zip(self.first_mm, self.steps_mm, strict=True)
        )
        return x, y


def pixel_places(dataset: Dataset, shape: tuple[int, ...], notes: list[str]) -> PixelPlaces:
    """Return the places of an image's pixels in the gantry's axes. Assumptions go into `notes`."""
    if code(dataset, "RTImagePlane") == "NON_NORMAL":
        raise InputError("the image cannot be placed: its panel was not square to the beam")
    translation = _vector(dataset, "XRayImageReceptorTranslation", 3)
    magnification = _magnification(dataset, translation, notes)
    steps = _steps_on_panel(dataset)
    to_middle = steps @ (np.array(shape) - 1) / 2
    position = _vector(dataset, "RTImagePosition", 2)
    if position is None:
        notes.append("the image states no position, so the panel is taken as centred")
    first = -to_middle if position is None else position

    to_gantry = rotation(round(number(dataset, "XRayImageReceptorAngle") or 0.0, 2))
    first = to_gantry @ first + (0.0 if translation is None else translation[:2])
    if np.abs(first + to_gantry @ to_middle).max() > _FURTHEST_OFF_AXIS_MM:
        raise InputError(
            f"the image cannot be placed: its middle is over {_FURTHEST_OFF_AXIS_MM:g} mm from the "
            f"beam's axis; {_EXPORT_AGAIN}"
        )
    return PixelPlaces(
        first / magnification,
        to_gantry @ steps / magnification,
        magnification,
        position is not None,
    )


def upright(values: Floats, places: PixelPlaces) -> tuple[Floats, Bools, Floats, Floats]:
    """Return an image on square pixels along x and y: values, which are on the panel, and edges.

    The pixels keep their size. Interpolation is linear, and changes nothing at a quarter turn.
    """
    pitch = float(np.linalg.norm(places.steps_mm, axis=0).min())
    last_row, last_column = np.array(values.shape) - 1
    corner_pixels = np.array([[0, 0, last_row, last_row], [0, last_column, 0, last_column]])
    corners = places.first_mm[:, None] + places.steps_mm @ corner_pixels
    lowest = corners.min(axis=1)
    columns, rows = np.floor(np.ptp(corners, axis=1) / pitch + 1e-6).astype(int) + 1
    if rows * columns > MAX_PIXELS:
        raise InputError(f"the image would have over {MAX_PIXELS} square pixels")

    to_pixels = np.linalg.inv(places.steps_mm)
    # The new row counts along y, and the new column along x.
    matrix, offset = pitch * to_pixels[:, ::-1], to_pixels @ (lowest - places.first_mm)
    turned = affine_transform(values, matrix, offset, (rows, columns), order=1, mode="nearest")
    on_panel = affine_transform(
        np.ones(values.shape, bool), matrix, offset, (rows, columns), order=0, mode="grid-constant"
    )
    x_edges = lowest[0] + pitch * (np.arange(columns + 1) - 0.5)
    y_edges = lowest[1] + pitch * (np.arange(rows + 1) - 0.5)
    return np.where(on_panel, turned, 0.0), on_panel, x_edges, y_edges


def _magnification(dataset: Dataset, translation: Floats | None, notes: list[str]) -> float:
    sad_mm = number(dataset, "RadiationMachineSAD")
    if not sad_mm:
        sad_mm = _USUAL_SAD_MM
        notes.append(f"the image states no source-axis distance; {sad_mm:g} mm is assumed")
    sid_mm = number(dataset, "RTImageSID")
    if not sid_mm:
        if translation is None:
            raise InputError(
                "the image cannot be scaled: it states no distance from the source (RTImageSID); "
                + _EXPORT_AGAIN
            )
        # The receptor's z runs from the isocentre towards the source.
        sid_mm = sad_mm - float(translation[2])
    least, most = _DISTANCE_RANGE_MM
    for keyword, distance_mm in (("RadiationMachineSAD", sad_mm), ("RTImageSID", sid_mm)):
        if not least <= distance_mm <= most:
            raise InputError(
                f"the image cannot be scaled: {keyword} is {distance_mm:g}, and should be from "
                f"{least:g} to {most:g} mm"
            )
    return sid_mm / sad_mm


def _steps_on_panel(dataset: Dataset) -> Floats:
    """Return (x, y) from one row to the next, and from one column to the next, as two columns."""
    spacing = _vector(dataset, "ImagePlanePixelSpacing", 2)
    if spacing is None:
        raise InputError(
            "the image cannot be scaled: it states no pixel size (ImagePlanePixelSpacing); "
            + _EXPORT_AGAIN
        )
    least, most = _SPACING_RANGE_MM
    if spacing.min() < least or spacing.max() > most:
        raise InputError(
            f"the image cannot be scaled: its pixels are {spacing[0]:g} by {spacing[1]:g} mm, and "
            f"should be from {least:g} to {most:g} mm"
        )
    orientation = _vector(dataset, "RTImageOrientation", 6)
    along_row, along_column = (_USUAL_ORIENTATION if orientation is None else orientation).reshape(
        2, 3
    )
    directions = np.column_stack((along_column[:2], along_row[:2]))
    if not np.allclose(directions.T @ directions, np.eye(2), atol=1e-3):
        raise InputError(
            "the image cannot be placed: RTImageOrientation is not two directions at right angles "
            "in the panel's plane"
        )
    return directions * spacing


def _vector(dataset: Dataset, keyword: str, length: int) -> Floats | None:
    values = numbers(dataset, keyword)
    if values is not None and len(values) != length:
        raise InputError(
            f"the image cannot be placed: {keyword} should hold {length} numbers, not {len(values)}"
        )
    return values
