"""The colour scales of the report's maps, for its script and its still pictures alike."""

import io
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor

from mlc_model.arrays import Floats
from mlcsim.reports.page import png_url

LEVELS = 254
"""Colours in a scale. It is even, so that a gamma of 1 lies between two of them."""

ON_TARGET = "#23803f"
OFF_TARGET = "#aab3bd"
_NO_VALUE = "#e9ecef"
_HALVES = {
    # Each half of a scale runs evenly through its colours. "fluence" follows viridis.
    "fluence": (
        ("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c"),
        ("#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"),
    ),
    "difference": (
        ("#0b3d78", "#3f8ec0", "#b5d7e8", "#f7f7f7"),
        ("#f7f7f7", "#f9c4a9", "#d25849", "#7a0a22"),
    ),
    "gamma": (("#f2f8f0", "#3c8d5a"), ("#f6b26b", "#b2182b")),
}
SCALES = tuple(_HALVES)


@cache
def palette(scale: str) -> NDArray[np.uint8]:
    """Return a scale as `[level, RGB]`, followed by the colour of a pixel that has no value."""
    levels = []
    for half in _HALVES[scale]:
        stops = np.array([ImageColor.getrgb(colour) for colour in half])
        at = np.linspace(0, len(stops) - 1, LEVELS // 2)
        levels.append(np.column_stack([np.interp(at, range(len(stops)), c) for c in stops.T]))
    return np.vstack([*levels, ImageColor.getrgb(_NO_VALUE)]).round().astype(np.uint8)


def css_gradient(scale: str) -> str:
    """Return a scale as the background of a colour bar."""
    stops = [
        f"{colour} {50 * (number + place / (len(half) - 1)):.4g}%"
        for number, half in enumerate(_HALVES[scale])
        for place, colour in enumerate(half)
    ]
    return f"linear-gradient(to right, {', '.join(stops)})"


def picture_url(values: Floats, scale: str, low: float, high: float) -> str:
    """Return values as a PNG data URL with a pixel for each; row 0 is at the bottom."""
    levels = np.clip(np.ceil((values[::-1] - low) / (high - low) * LEVELS) - 1, 0, LEVELS - 1)
    picture = Image.fromarray(np.nan_to_num(levels, nan=LEVELS).astype(np.uint8))
    picture.putpalette(palette(scale).tobytes())
    content = io.BytesIO()
    picture.save(content, format="png")
    return png_url(content.getvalue())
