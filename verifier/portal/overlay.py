"""A measured image and its prediction on the same pixels, before anything is judged."""

from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from machine_profiles.panel import Panel
from mlc_model.arrays import Bools, Floats
from mlc_model.errors import InputError
from mlc_model.plan import Beam
from mlc_model.portal_image import PortalImage
from simulator.fluence import Aperture, enclosing
from verifier.portal.prediction import ImagePredictor, within_reach
from verifier.portal.registration import (
    PIXEL_MM,
    ImageSampler,
    Offset,
    pixel_centres,
    register,
    scale_and_level,
)

FIELD_SHARE = 0.1
"""The field is where the prediction is above this share of its peak."""

_MARGIN_MM = 25.0
_LEAST_ON_PANEL = 0.25
_INSIDE_JAWS_MM = 6.0
_LEAST_GAIN_IN_FIT = 0.1
"""A shift of the leaves is real if it takes this share off the RMS error. Flat fields show none."""

Window = tuple[slice, slice]


class Overlay(NamedTuple):
    """A prediction over the whole panel and the whole field, and where the image fits it best.

    Attributes:
        sampler: Gives the measured image at any offset.
        x_mm, y_mm: The centres of the columns and the rows.
        predicted: The prediction as `[y, x]`.
        window: The rows and columns of the field and a margin around it.
        offset: The one that fits best, without any limit.
        on_panel_share: How much of the field the panel caught.
    """

    sampler: ImageSampler
    x_mm: Floats
    y_mm: Floats
    predicted: Floats
    window: Window
    offset: Offset
    on_panel_share: float

    def measured(self, offset: Offset, by_shape: bool) -> Floats:
        """Return the image on the prediction's pixels and, if `by_shape`, on its scale too."""
        measured = self.sampler.values(self.x_mm, self.y_mm, offset)
        if not by_shape:
            return measured
        seen = np.isfinite(measured[self.window])
        scale, level = scale_and_level(
            measured[self.window][seen], self.predicted[self.window][seen]
        )
        if scale <= 0:
            raise InputError("the image is of another beam: it shows nothing of this beam's field")
        return (measured - level) / scale


def overlay(image: PortalImage, beam: Beam, machine: Machine, panel: Panel) -> Overlay:
    """Predict a beam's image with a panel, and find the measured image's offset from it.

    Raises:
        InputError: The beam lets nothing through, or most of its field misses the panel.
    """
    axis_mm = None if image.positioned else panel.axis_mm
    sampler = ImageSampler(image, beam.collimator_deg, axis_mm or (0.0, 0.0))
    box = enclosing([sampler.box(), Aperture(beam).box()])
    x_mm, y_mm = pixel_centres(within_reach(box))
    predicted = ImagePredictor(beam, machine, x_mm, y_mm).image(panel)
    if predicted.max() <= 0:
        raise InputError(f"beam {beam.number} lets nothing through its jaws and leaves")

    field = predicted > FIELD_SHARE * predicted.max()
    rows, columns = window = window_around(field)
    seen = np.isfinite(sampler.values(x_mm[columns], y_mm[rows], Offset()))
    on_panel_share = float(seen[field[window]].mean())
    if on_panel_share < _LEAST_ON_PANEL:
        raise InputError(
            f"only {on_panel_share:.0%} of the field of beam {beam.number} falls on the panel; the "
            "image is of another beam, or its position is wrong"
        )
    offset = register(sampler, predicted[window], x_mm[columns], y_mm[rows])
    return Overlay(sampler, x_mm, y_mm, predicted, window, offset, on_panel_share)


def leaf_shift_mm(laid: Overlay, beam: Beam) -> float:
    """Return how far the pattern within the jaws lies along the leaves, or 0 if it does not show.

    The whole image's offset is a compromise with the jaws' edges, and understates that of the leaves.
    """
    inside = np.zeros(laid.predicted.shape, bool)
    inside[laid.window] = True
    for points_mm, jaws in ((laid.x_mm, beam.x_jaws_mm), (laid.y_mm[:, None], beam.y_jaws_mm)):
        if jaws is not None:
            low_mm, high_mm = jaws[beam.irradiated].T
            inside &= points_mm > low_mm.min() + _INSIDE_JAWS_MM
            inside &= points_mm < high_mm.max() - _INSIDE_JAWS_MM
    rows, columns = inside.any(axis=1), inside.any(axis=0)
    if not beam.layers or min(rows.sum(), columns.sum()) < _INSIDE_JAWS_MM / PIXEL_MM:
        return 0.0
    x_mm, y_mm, predicted = laid.x_mm[columns], laid.y_mm[rows], laid.predicted[rows][:, columns]
    offset = register(laid.sampler, predicted, x_mm, y_mm)
    images = np.stack([laid.sampler.values(x_mm, y_mm, each) for each in (laid.offset, offset)])
    seen = np.isfinite(images).all(axis=0)
    if not seen.any():
        return 0.0
    before, after = (
        np.std(image - scale_and_level(image, predicted[seen])[0] * predicted[seen])
        for image in images[:, seen]
    )
    if after >= (1 - _LEAST_GAIN_IN_FIT) * before:
        return 0.0
    return offset.x_mm if beam.leaf_axis == "x" else offset.y_mm


def window_around(pixels: Bools) -> Window:
    """Return the rows and columns that hold some pixels, with a margin."""
    margin = round(_MARGIN_MM / PIXEL_MM)
    rows, columns = (
        slice(max(0, int(places.min()) - margin), int(places.max()) + 1 + margin)
        for places in np.nonzero(pixels)
    )
    return rows, columns
