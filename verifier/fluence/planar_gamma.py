"""Blur and gamma on square pixels: the compiled part of the planar comparison."""

import numpy as np

from mlc_model.arrays import Bools, Floats
from mlc_model.compiled import kernel, kernel_step
from simulator.exposure import add_scaled

BLUR_REACH_SIGMAS = 4.0
"""The Gaussian is cut off this far from its middle."""

_LINES_IN_A_CELL = 4
_ROUNDING = 1e-6


def blurred(values: Floats, sigma_pixels: float) -> Floats:
    """Return a map convolved with a Gaussian. The map is taken as zero outside itself.

    This is `scipy.ndimage.gaussian_filter(mode="constant")`, which takes longer to import than
    a whole plan takes to verify.
    """
    radius = int(BLUR_REACH_SIGMAS * sigma_pixels + 0.5)
    if radius == 0:
        return np.array(values, order="C")
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma_pixels) ** 2)
    result, padded_row = np.zeros(values.shape), np.zeros(values.shape[1] + 2 * radius)
    _convolve(np.require(values, float, ["C", "W"]), weights / weights.sum(), padded_row, result)
    return result


def gamma_failures(
    reference: Floats, evaluated: Floats, judged: Bools, tolerance_mu: float, distance_pixels: float
) -> Bools:
    """Return which of the `judged` pixels have a global gamma index above 1.

    The index is that of Low et al. (1998). The evaluated map is interpolated linearly between
    pixel centres, and searched around each reference pixel.
    """
    failing = judged & (np.abs(evaluated - reference) > tolerance_mu * (1 + _ROUNDING))
    if failing.any():
        failing = np.array(failing, order="C")
        _clear_matched(
            np.ascontiguousarray(reference / tolerance_mu),
            np.ascontiguousarray(evaluated / tolerance_mu),
            1 / distance_pixels,
            failing,
        )
    return failing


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


@kernel
def _clear_matched(reference: Floats, evaluated: Floats, pitch: float, failing: Bools) -> None:
    """Clear each failing pixel that has a match nearby. Units are the two tolerances."""
    for row in range(failing.shape[0]):
        for column in range(failing.shape[1]):
            if failing[row, column]:
                wanted = reference[row, column]
                failing[row, column] = not _has_match(evaluated, row, column, wanted, pitch)


@kernel_step
def _has_match(evaluated: Floats, row: int, column: int, wanted: float, pitch: float) -> bool:
    """Return whether the evaluated surface comes within 1 of a pixel, in (x, y, fluence).

    A cell is the square between four pixel centres. Most cells are ruled out by their distance
    and the range of their corners. In the others, the surface is a straight line along every
    cut in x or y, and a few such lines each way are measured exactly.
    """
    reach = int(np.ceil(1 / pitch))
    rows, columns = evaluated.shape
    for i in range(max(0, row - reach), min(rows - 1, row + reach)):
        y = (i - row) * pitch
        for j in range(max(0, column - reach), min(columns - 1, column + reach)):
            x = (j - column) * pitch
            lower_left = evaluated[i, j] - wanted
            lower_right = evaluated[i, j + 1] - wanted
            upper_left = evaluated[i + 1, j] - wanted
            upper_right = evaluated[i + 1, j + 1] - wanted
            lowest = min(min(lower_left, lower_right), min(upper_left, upper_right))
            highest = max(max(lower_left, lower_right), max(upper_left, upper_right))
            if _gap(x, x + pitch) ** 2 + _gap(y, y + pitch) ** 2 + _gap(lowest, highest) ** 2 > 1:
                continue
            for line in range(_LINES_IN_A_CELL + 1):
                share = line / _LINES_IN_A_CELL
                left = lower_left + share * (upper_left - lower_left)
                right = lower_right + share * (upper_right - lower_right)
                lower = lower_left + share * (lower_right - lower_left)
                upper = upper_left + share * (upper_right - upper_left)
                along_x = (y + share * pitch) ** 2 + _squared_distance(x, pitch, left, right)
                along_y = (x + share * pitch) ** 2 + _squared_distance(y, pitch, lower, upper)
                if min(along_x, along_y) <= 1:
                    return True
    return False


@kernel_step
def _gap(low: float, high: float) -> float:
    """Return the distance from 0 to an interval."""
    return max(0.0, max(low, -high))


@kernel_step
def _squared_distance(start: float, length: float, first: float, last: float) -> float:
    """Return that from the origin to the segment from (start, first) to (start + length, last)."""
    rise = last - first
    share = -(start * length + first * rise) / (length * length + rise * rise)
    share = min(max(share, 0.0), 1.0)
    return (start + share * length) ** 2 + (first + share * rise) ** 2
