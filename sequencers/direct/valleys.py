"""The valleys of a map, such as the one over a spinal cord, and how low a head can keep them.

Gamma is global and stops at a cutoff, so it does not see a valley that gets twice its fluence.
"""

import numpy as np

from mlc_model.arrays import Bools, Floats
from sequencers.direct.demands import Demands
from sequencers.direct.field import Field

_DEEPEST_SHARE_OF_RIM = 1 / 3
_LOWEST_RIM_SHARE_OF_PEAK = 0.2


def valley_pixels(wanted: Floats) -> Bools:
    """Return the pixels of `[y, x]` that lie far below the map on both sides, in x or in y."""
    rim = np.maximum(_rim(wanted, axis=0), _rim(wanted, axis=1))
    is_walled = rim > _LOWEST_RIM_SHARE_OF_PEAK * wanted.max()
    return is_walled & (wanted < _DEEPEST_SHARE_OF_RIM * rim)


def leakage_mu(field: Field, beam_mu: float, fixed_dose_rate: bool) -> float:
    """Return the MU that reach a point which the leaves never open for.

    That is their transmission, and the narrowest opening crossing the point at top speed. A beam
    that has few MU for the width of its field lowers its dose rate, and the crossing leaks less.
    """
    machine, mlc = field.machine, field.machine.mlc
    opening_mm = mlc.dosimetric_gap_mm + (mlc.min_gap_mm if mlc.dynamic else 0.0)
    mu_per_mm = machine.beam.max_mu_s / mlc.max_speed_mm_s
    if not fixed_dose_rate:
        mu_per_mm = min(mu_per_mm, beam_mu / (field.box.right - field.box.left))
    return mlc.shut_transmission * beam_mu + opening_mm * mu_per_mm


def valley_allowance_mu(
    wanted: Floats, pixel_mm: float, leaked_mu: float, demands: Demands
) -> Floats:
    """Return how many MU each pixel of a blurred map may get too many; `inf` outside the valleys.

    On a valley's walls, the allowance grows with the slope as gamma's does.
    """
    across, along = np.gradient(wanted, pixel_mm)
    level_mu = demands.valley_percent / 100 * wanted.max()
    allowed_mu = np.hypot(level_mu, demands.distance_mm * np.hypot(across, along))
    return np.where(valley_pixels(wanted), allowed_mu + (leaked_mu - wanted).clip(0), np.inf)


def _rim(wanted: Floats, axis: int) -> Floats:
    """Return for each pixel the lower of the highest values before it and after it."""
    before = np.maximum.accumulate(wanted, axis)
    after = np.flip(np.maximum.accumulate(np.flip(wanted, axis), axis), axis)
    return np.minimum(before, after)
