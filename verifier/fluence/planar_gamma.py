"""Blur and gamma on square pixels."""

from functools import lru_cache

import numpy as np

from mlc_model.arrays import Bools, Floats
from mlc_model.compiled import kernel
from simulator.exposure import add_scaled
from verifier.fluence.gamma import GammaTest

BLUR_REACH_SIGMAS = 4.0
"""The Gaussian is cut off this far from its middle."""


def blurred(values: Floats, sigma_pixels: float) -> Floats:
    """Return a map convolved with a Gaussian. The map is taken as zero outside itself.

    This is `scipy.ndimage.gaussian_filter(mode="constant")`, which takes longer to import than
    a whole plan takes to verify.
    """
    radius = int(BLUR_REACH_SIGMAS * sigma_pixels + 0.5)
    if radius == 0:
        return np.array(values, order="C")
    result, padded_row = np.zeros(values.shape), np.zeros(values.shape[1] + 2 * radius)
    _convolve(
        np.require(values, float, ["C", "W"]), _gaussian(sigma_pixels, radius), padded_row, result
    )
    return result


@lru_cache(maxsize=16)
def _gaussian(sigma_pixels: float, radius: int) -> Floats:
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma_pixels) ** 2)
    return weights / weights.sum()


def gamma_failures(
    reference: Floats, evaluated: Floats, judged: Bools, tolerance_mu: float, distance_pixels: float
) -> Bools:
    """Return which of the `judged` pixels have a global gamma index above 1."""
    return _on_pixels(reference, evaluated, judged, tolerance_mu, distance_pixels).failures()


def gamma_values(
    reference: Floats, evaluated: Floats, judged: Bools, tolerance_mu: float, distance_pixels: float
) -> Floats:
    """Return the global gamma index of the `judged` pixels, up to 2, and NaN for the others."""
    return _on_pixels(reference, evaluated, judged, tolerance_mu, distance_pixels).values()


def _on_pixels(
    reference: Floats, evaluated: Floats, judged: Bools, tolerance_mu: float, distance_pixels: float
) -> GammaTest:
    y, x = (np.arange(pixels) / distance_pixels for pixels in reference.shape)
    return GammaTest(x, y, reference, evaluated, tolerance_mu, judged)


@kernel
def _convolve(values: Floats, weights: Floats, padded_row: Floats, result: Floats) -> None:
    """Convolve across the rows and then along them, one row at a time."""
    rows, columns = values.shape
    radius = len(weights) // 2
    row_so_far = padded_row[radius : radius + columns]
    for row in range(rows):
        for column in range(columns):
            row_so_far[column] = 0.0
        for source in range(max(0, row - radius), min(rows, row + radius + 1)):
            add_scaled(row_so_far, values[source], weights[source - row + radius])
        for tap in range(len(weights)):
            add_scaled(result[row], padded_row[tap : tap + columns], weights[tap])
