"""Arithmetic on angles in degrees. Each function takes a number or an array, and returns the same."""

from typing import TypeVar

import numpy as np

from mlc_model.arrays import Floats

Degrees = TypeVar("Degrees", float, Floats)

FIXED_GANTRY_DEG = 1.0
"""A gantry that stays within this range stands at one angle.

It is the tolerance of AAPM TG-142 for the gantry's readout. The logs of fixed beams stray by a few
tenths of a degree at most, and the shortest clinical arcs are several times as long.
"""


def wrapped_deg(angle_deg: Degrees, decimals: int = 12) -> Degrees:
    """Return the angle from 0 up to, but never, 360, rounded to that many decimals."""
    # The second remainder is for an angle that the rounding takes up to 360.
    if isinstance(angle_deg, np.ndarray):
        return np.round(angle_deg % 360, decimals) % 360
    return round(float(angle_deg) % 360, decimals) % 360


def signed_deg(angle_deg: Degrees) -> Degrees:
    """Return the angle from -180 up to 180. Of a difference, that is the turn the short way."""
    return (angle_deg + 180) % 360 - 180


def apart_deg(first_deg: Degrees, second_deg: Degrees | float) -> Degrees:
    """Return how far two angles are apart the short way round, from 0 to 180."""
    return abs(signed_deg(first_deg - second_deg))


def whole_turns_deg(angle_deg: Degrees) -> Degrees:
    """Return the nearest multiple of 360, as is needed to line up two unwrapped paths."""
    return 360 * ((angle_deg + 180) // 360)


def unwrapped_deg(path_deg: Floats) -> Floats:
    """Return a series of angles counted on past 0 and 360, taking each step the short way."""
    return np.unwrap(path_deg, period=360)
