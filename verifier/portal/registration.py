"""Laying a measured image over its prediction, by a shift and a turn.

No magnification is fitted, since one would hide an error of the jaws.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from mlc_model.arrays import Floats, centres
from mlc_model.portal_image import PortalImage, rotation
from simulator.fluence import Box, pixel_grid
from verifier.fluence.planar_gamma import blurred

PIXEL_MM = 1.0
"""Images are compared on pixels of this size."""

_SEARCH_BLURS_MM = (4.0, 1.0)
"""The search starts on blurred images, which draw it in from further off."""
_SEARCH_STRIDE = 2
_MOST_STEPS = 15
_SETTLED_MM = 0.005
_TURN_ARM_MM = 100.0
"""A turn is searched for as the distance that it moves a point this far from the axis."""
_LONGEST_STEP_MM = 4.0
_PULL_TO_ZERO = 3e-4
"""Holds at 0 what the image does not show: a shift along a slit, or the turn of a round field."""


class Offset(NamedTuple):
    """Where the measured field is: the predicted one, turned anticlockwise and then shifted."""

    x_mm: float = 0.0
    y_mm: float = 0.0
    turn_deg: float = 0.0

    @property
    def distance_mm(self) -> float:
        """The length of the shift."""
        return float(np.hypot(self.x_mm, self.y_mm))

    def limited(self, most_mm: float, most_deg: float) -> "Offset":
        """Return the nearest offset within these limits."""
        share = most_mm / self.distance_mm if self.distance_mm > most_mm else 1.0
        turn_deg = min(max(self.turn_deg, -most_deg), most_deg)
        return Offset(share * self.x_mm, share * self.y_mm, turn_deg)


class ImageSampler:
    """Gives a measured image's values at any point of a beam's collimator axes.

    Args:
        image: The image.
        collimator_deg: The beam's collimator angle, for an image that states none.
        axis_mm: Where the beam's axis lies in the image, in the gantry's axes.
    """

    def __init__(
        self, image: PortalImage, collimator_deg: float, axis_mm: tuple[float, float] = (0.0, 0.0)
    ) -> None:
        self._image = image
        stated_deg = image.collimator_deg
        self._axes_deg = collimator_deg if stated_deg is None else 0.0
        axis_in_image = rotation(-(stated_deg or 0.0)) @ axis_mm
        self._corner_mm = np.array([image.x_edges_mm[0], image.y_edges_mm[0]]) - axis_in_image
        self._pitch_mm = np.array([np.diff(image.x_edges_mm)[0], np.diff(image.y_edges_mm)[0]])
        # Finer pixels are averaged first, with a Gaussian as wide as a pixel of the comparison.
        pitch_mm = self._pitch_mm.max()
        sigma_pixels = np.sqrt(max(0.0, (PIXEL_MM / pitch_mm) ** 2 - 1) / 12)
        self._values = blurred(np.where(image.on_panel, image.values, np.nan), sigma_pixels)
        rim = int(np.ceil(2 * sigma_pixels))
        if rim:
            # The blur darkens the rim, since it takes the image as 0 outside itself.
            self._values[:rim] = self._values[-rim:] = np.nan
            self._values[:, :rim] = self._values[:, -rim:] = np.nan

    def box(self) -> Box:
        """Return the least and greatest x, and then y, that the image covers."""
        x_ends, y_ends = self._image.x_edges_mm[[0, -1]], self._image.y_edges_mm[[0, -1]]
        x, y = rotation(-self._axes_deg) @ np.array([np.repeat(x_ends, 2), np.tile(y_ends, 2)])
        return x.min(), x.max(), y.min(), y.max()

    def values(self, x_mm: Floats, y_mm: Floats, offset: Offset) -> Floats:
        """Return the image as `[y, x]` with the offset taken out. It is NaN off the panel."""
        points = np.stack(np.meshgrid(x_mm, y_mm)).reshape(2, -1)
        moved = rotation(offset.turn_deg) @ points + [[offset.x_mm], [offset.y_mm]]
        from_corner = rotation(self._axes_deg) @ moved - self._corner_mm[:, None]
        columns, rows = from_corner / self._pitch_mm[:, None] - 0.5
        values = map_coordinates(self._values, (rows, columns), order=1, cval=np.nan)
        return values.reshape(len(y_mm), len(x_mm))


def pixel_centres(box: Box) -> tuple[Floats, Floats]:
    """Return x and y of the pixels on which images are compared within a box."""
    x_edges, y_edges = pixel_grid(box, PIXEL_MM)
    return centres(x_edges), centres(y_edges)


def register(sampler: ImageSampler, predicted: Floats, x_mm: Floats, y_mm: Floats) -> Offset:
    """Return the offset at which an image best matches a prediction, at any scale and level.

    This is Gauss-Newton on the squared difference, with the gradients of the prediction. `x_mm`
    and `y_mm` are the prediction's `pixel_centres`.
    """
    x, y = x_mm / _TURN_ARM_MM, y_mm[:, None] / _TURN_ARM_MM
    slope_y, slope_x = np.gradient(predicted, PIXEL_MM)
    slopes = (slope_x, slope_y, x * slope_y - y * slope_x)
    # The scale may vary smoothly over the field, so that only edges move the image.
    shapes = (predicted, x * predicted, y * predicted, (x**2 + y**2) * predicted)
    terms: tuple[Any, ...] = (*slopes, *shapes, np.ones(predicted.shape))
    found_mm = np.zeros(3)
    for blur_mm in _SEARCH_BLURS_MM:
        for _ in range(_MOST_STEPS):
            measured = sampler.values(x_mm, y_mm, _as_offset(found_mm))
            step_mm = _step(measured, terms, found_mm, blur_mm / PIXEL_MM)
            found_mm += step_mm.clip(-_LONGEST_STEP_MM, _LONGEST_STEP_MM)
            if np.abs(step_mm).max() < _SETTLED_MM * blur_mm**2:
                break
    return _as_offset(found_mm)


def scale_and_level(measured: Floats, predicted: Floats) -> tuple[float, float]:
    """Return the straight line, by least squares, that takes predicted values to raw counts."""
    spread = predicted - predicted.mean()
    scale = float(spread @ measured / max(spread @ spread, np.finfo(float).tiny))
    return scale, float(measured.mean() - scale * predicted.mean())


def _as_offset(found_mm: Floats) -> Offset:
    x_mm, y_mm, around_mm = found_mm.tolist()
    return Offset(x_mm, y_mm, math.degrees(around_mm / _TURN_ARM_MM))


def _step(
    measured: Floats, terms: tuple[Floats, ...], found_mm: Floats, sigma_pixels: float
) -> Floats:
    """Return how much further the measured field lies in x, in y and around the axis, in mm.

    `terms` are the prediction's slopes in those three directions, then the prediction itself, and
    then whatever else may be added to it to make the image.
    """
    seen = np.isfinite(measured)
    sparse = (slice(None, None, _SEARCH_STRIDE),) * 2
    # Every map is blurred over the same pixels, so the panel's edge is no feature of any.
    maps = [blurred(np.where(seen, each, 0.0), sigma_pixels) for each in (measured, *terms)]
    columns = np.column_stack([each[sparse].ravel() for each in maps])
    signal_and_slopes, shapes = columns[:, :4], columns[:, 4:]
    weights = np.linalg.lstsq(shapes, signal_and_slopes)[0]
    scale = weights[0, 0]
    if scale <= 0:
        return np.zeros(3)
    # The step is fitted to what the shapes leave over, of the image and of the slopes alike.
    left_over = signal_and_slopes - shapes @ weights
    missing, slopes = -left_over[:, 0] / scale, left_over[:, 1:]
    normal = slopes.T @ slopes
    pull = _PULL_TO_ZERO * np.trace(normal)
    return np.linalg.lstsq(normal + pull * np.eye(3), missing @ slopes - pull * found_mm)[0]
