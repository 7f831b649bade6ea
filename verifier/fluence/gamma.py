"""The global gamma index of Low et al. (1998), between two maps on one rectangular grid."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats, centres
from mlc_model.compiled import kernel, kernel_step
from mlc_model.fluence_map import FluenceMap

MAX_GAMMA = 2.0
"""A search for the value of gamma stops here."""

_NEAR_ENOUGH_TO_ZERO = 0.01
_PASSING = 1 + 1e-6
"""The highest gamma that passes: an error that equals its tolerance must not fail by rounding."""

_LINES_IN_A_CELL = 4
_WORTH_ANOTHER_SEARCH = 0.8
"""A search that cuts gamma squared to this share is repeated, with its lines closer together."""


class GammaTest(NamedTuple):
    """Two maps as `[y, x]`, ready for a gamma test.

    Attributes:
        x, y: The centres of the columns and rows, in units of the distance tolerance.
        reference, evaluated: The maps. The evaluated one is interpolated linearly between centres,
            and searched around each point of the reference.
        tolerance: The difference that is allowed, in the maps' unit.
        judged: The points to test.
    """

    x: Floats
    y: Floats
    reference: Floats
    evaluated: Floats
    tolerance: float
    judged: Bools

    def values(self) -> Floats:
        """Return gamma up to `MAX_GAMMA`, and NaN where a point is not judged."""
        gamma = self._searched(self.judged, _NEAR_ENOUGH_TO_ZERO, MAX_GAMMA)
        # The two searches cut their cells differently, and must agree at the very limit.
        gamma = np.where(self.failures(), np.maximum(gamma, _PASSING), np.minimum(gamma, 1.0))
        return np.where(self.judged, gamma, np.nan)

    def failures(self) -> Bools:
        """Return the judged points whose gamma is above 1, which is far quicker than `values`."""
        differs = np.abs(self.evaluated - self.reference) > self.tolerance * _PASSING
        in_doubt: Bools = self.judged & differs
        if not in_doubt.any():
            return in_doubt
        return self._searched(in_doubt, 1.0, _PASSING) > 1

    def _searched(self, points: Bools, low_enough: float, highest: float) -> Floats:
        gamma = np.zeros(points.shape)
        if points.any():
            gamma[points] = highest
            wanted = np.multiply(self.reference, 1 / self.tolerance, order="C")
            given = np.multiply(self.evaluated, 1 / self.tolerance, order="C")
            _lower_gamma(self.x, self.y, wanted, given, low_enough, gamma)
        return gamma


def gamma_index(
    reference: FluenceMap, evaluated: Floats, percent: float, distance_mm: float, cutoff: float
) -> Floats:
    """Return gamma at each reference bixel, up to 2; NaN below `cutoff` percent of the maximum.

    A bixel counts if either map is above the cutoff there, so that fluence where none was wanted
    fails.
    """
    return _between_bixels(reference, evaluated, percent, distance_mm, cutoff).values()


def gamma_pass_percent(
    reference: FluenceMap, evaluated: Floats, percent: float, distance_mm: float, cutoff: float
) -> float:
    """Return the share of `gamma_index` that is at most 1."""
    test = _between_bixels(reference, evaluated, percent, distance_mm, cutoff)
    return 100 * (1 - int(test.failures().sum()) / max(1, int(test.judged.sum())))


def _between_bixels(
    reference: FluenceMap, evaluated: Floats, percent: float, distance_mm: float, cutoff: float
) -> GammaTest:
    peak_mu = reference.max_mu or float(evaluated.max())
    above_cutoff = np.maximum(reference.values, evaluated) >= peak_mu * cutoff / 100
    return GammaTest(
        centres(reference.x_edges_mm) / distance_mm,
        centres(reference.y_edges_mm) / distance_mm,
        reference.values,
        evaluated,
        peak_mu * percent / 100,
        above_cutoff & (peak_mu > 0),
    )


@kernel
def _lower_gamma(
    x: Floats, y: Floats, wanted: Floats, given: Floats, low_enough: float, gamma: Floats
) -> None:
    """Lower each gamma to its true value, or until it is `low_enough`. Units are the tolerances."""
    for row in range(len(y)):
        for column in range(len(x)):
            if gamma[row, column] <= low_enough:
                continue
            value = wanted[row, column]
            square, before = min(gamma[row, column], abs(given[row, column] - value)) ** 2, np.inf
            while low_enough**2 < square < _WORTH_ANOTHER_SEARCH * before:
                before = square
                square = _nearest(x, y, given, row, column, value, before, low_enough**2)
            gamma[row, column] = np.sqrt(square)


@kernel_step
def _nearest(
    x: Floats,
    y: Floats,
    given: Floats,
    row: int,
    column: int,
    wanted: float,
    square: float,
    enough: float,
) -> float:
    """Return the squared distance in (x, y, fluence) from a point to a surface, if below `square`.

    A cell is the rectangle between four centres. Most cells are ruled out by their distance and
    the range of their corners. In the others, the surface is a straight line along every cut in x
    or y, and a few such lines each way are measured exactly. The search ends at `enough`.
    """
    reach = np.sqrt(square)
    first_row, row_stop = _cells_within(y, row, reach)
    first_column, column_stop = _cells_within(x, column, reach)
    for i in range(first_row, row_stop):
        above = min(i + 1, len(y) - 1)
        y_low, y_high = y[i] - y[row], y[above] - y[row]
        y_first, y_step = _cuts(y_low, y_high, reach)
        for j in range(first_column, column_stop):
            beside = min(j + 1, len(x) - 1)
            x_low, x_high = x[j] - x[column], x[beside] - x[column]
            lower_left, lower_right = given[i, j] - wanted, given[i, beside] - wanted
            upper_left, upper_right = given[above, j] - wanted, given[above, beside] - wanted
            lowest = min(min(lower_left, lower_right), min(upper_left, upper_right))
            highest = max(max(lower_left, lower_right), max(upper_left, upper_right))
            gaps = _gap(x_low, x_high) ** 2 + _gap(y_low, y_high) ** 2 + _gap(lowest, highest) ** 2
            if gaps >= square:
                continue
            x_first, x_step = _cuts(x_low, x_high, reach)
            for line in range(_LINES_IN_A_CELL + 1):
                share = y_first + line * y_step
                at_y = y_low + share * (y_high - y_low)
                left = lower_left + share * (upper_left - lower_left)
                right = lower_right + share * (upper_right - lower_right)
                square = min(square, at_y**2 + _squared_distance(x_low, x_high, left, right))
                share = x_first + line * x_step
                at_x = x_low + share * (x_high - x_low)
                lower = lower_left + share * (lower_right - lower_left)
                upper = upper_left + share * (upper_right - upper_left)
                square = min(square, at_x**2 + _squared_distance(y_low, y_high, lower, upper))
                if square <= enough:
                    return square
    return square


@kernel_step
def _cells_within(axis: Floats, point: int, reach: float) -> tuple[int, int]:
    """Return the range of cells within reach of a point. An axis of one point has one flat cell."""
    # A cell that only touches the rim of the search, as on square pixels, can hold nothing nearer.
    reach *= 1 - 1e-5
    first = stop = point
    while first > 0 and axis[point] - axis[first] < reach:
        first -= 1
    while stop < len(axis) - 1 and axis[stop] - axis[point] < reach:
        stop += 1
    return first, max(stop, first + 1)


@kernel_step
def _cuts(low: float, high: float, reach: float) -> tuple[float, float]:
    """Return the first line and the lines' spacing, as shares of a cell, over its part in reach."""
    width = max(high - low, 1e-12)
    start, end = max(low, -reach), min(high, reach)
    return (start - low) / width, (end - start) / (width * _LINES_IN_A_CELL)


@kernel_step
def _gap(low: float, high: float) -> float:
    """Return the distance from 0 to an interval."""
    return max(0.0, max(low, -high))


@kernel_step
def _squared_distance(start: float, end: float, first: float, last: float) -> float:
    """Return that from the origin to the segment from (start, first) to (end, last)."""
    length, rise = end - start, last - first
    share = -(start * length + first * rise) / max(length * length + rise * rise, 1e-24)
    share = min(max(share, 0.0), 1.0)
    return (start + share * length) ** 2 + (first + share * rise) ** 2
