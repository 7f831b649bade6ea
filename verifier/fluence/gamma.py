"""The global gamma index of Low et al. (1998), between the bixels of two maps that share a grid."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, centres
from mlc_model.compiled import kernel, kernel_step
from mlc_model.fluence_map import FluenceMap

MAX_GAMMA = 2.0
_NEAR_ENOUGH_TO_ZERO = 0.01
_RAYS = 96
_STEP = 0.1
"""How far each ray advances at a time, as a share of the distance tolerance."""

_ANGLES = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
_DIRECTIONS = np.column_stack((np.cos(_ANGLES), np.sin(_ANGLES))).round(12)


class _Surface(NamedTuple):
    """The evaluated map at its bixel centres, in units of the two tolerances."""

    x: Floats
    y: Floats
    values: Floats


def gamma_index(
    reference: FluenceMap, evaluated: Floats, percent: float, distance_mm: float, cutoff: float
) -> Floats:
    """Return gamma at each reference bixel, up to 2; NaN below `cutoff` percent of the maximum.

    The evaluated map is interpolated linearly between bixel centres. A bixel counts if either
    map is above the cutoff there, so that fluence where none was wanted fails.
    """
    return _gamma(
        reference, evaluated, percent, distance_mm, cutoff, _NEAR_ENOUGH_TO_ZERO, MAX_GAMMA
    )


def gamma_pass_percent(
    reference: FluenceMap, evaluated: Floats, percent: float, distance_mm: float, cutoff: float
) -> float:
    """Return the share of `gamma_index` that is at most 1, which is far quicker to find."""
    gamma = _gamma(reference, evaluated, percent, distance_mm, cutoff, 1.0, 1 + _STEP / 2)
    judged = gamma[~np.isnan(gamma)]
    return 100 * float((judged <= 1).mean()) if judged.size else 100.0


def _gamma(
    reference: FluenceMap,
    evaluated: Floats,
    percent: float,
    distance_mm: float,
    cutoff: float,
    low_enough: float,
    highest: float,
) -> Floats:
    """Return gamma, searched only until it is `low_enough`, and never above `highest`."""
    peak_mu = reference.max_mu or float(evaluated.max())
    gamma = np.full(evaluated.shape, np.nan)
    if peak_mu <= 0:
        return gamma
    tolerance_mu = peak_mu * percent / 100
    gamma[np.maximum(reference.values, evaluated) >= peak_mu * cutoff / 100] = highest
    surface = _Surface(
        centres(reference.x_edges_mm) / distance_mm,
        centres(reference.y_edges_mm) / distance_mm,
        np.ascontiguousarray(evaluated / tolerance_mu),
    )
    wanted = np.ascontiguousarray(reference.values / tolerance_mu)
    _search(wanted, surface, _DIRECTIONS, low_enough, np.empty(_RAYS), gamma)
    return gamma


@kernel
def _search(
    wanted: Floats,
    surface: _Surface,
    directions: Floats,
    low_enough: float,
    ray_error: Floats,
    gamma: Floats,
) -> None:
    """Lower each gamma by walking outwards along rays, for as long as a nearer match is possible.

    `ray_error` holds the fluence error at the tip of each ray.
    """
    for row in range(len(surface.y)):
        for column in range(len(surface.x)):
            if np.isnan(gamma[row, column]):
                continue
            error = surface.values[row, column] - wanted[row, column]
            least_square, radius = min(gamma[row, column], abs(error)) ** 2, 0.0
            for ray in range(len(directions)):
                ray_error[ray] = error
            while max(radius, low_enough) ** 2 < least_square:
                for ray in range(len(directions)):
                    square, ray_error[ray] = _advance(
                        surface,
                        row,
                        column,
                        wanted[row, column],
                        directions[ray],
                        radius,
                        ray_error[ray],
                    )
                    least_square = min(least_square, square)
                radius += _STEP
            gamma[row, column] = np.sqrt(least_square)


@kernel_step
def _advance(
    surface: _Surface,
    row: int,
    column: int,
    wanted: float,
    direction: Floats,
    radius: float,
    error: float,
) -> tuple[float, float]:
    """Take one step along a ray. Return the least gamma squared on it, and the error at its end."""
    x, y = surface.x, surface.y
    free_x = x[column] + (radius + _STEP) * direction[0]
    free_y = y[row] + (radius + _STEP) * direction[1]
    at_x, at_y = min(max(free_x, x[0]), x[-1]), min(max(free_y, y[0]), y[-1])
    left, right, x_share = _bracket(x, column, at_x)
    lower, upper, y_share = _bracket(y, row, at_y)
    values = surface.values
    below = values[lower, left] + x_share * (values[lower, right] - values[lower, left])
    above = values[upper, left] + x_share * (values[upper, right] - values[upper, left])
    new_error = below + y_share * (above - below) - wanted
    if at_x != free_x or at_y != free_y:
        # A ray that leaves the grid slides on along its border.
        return (at_x - x[column]) ** 2 + (at_y - y[row]) ** 2 + new_error**2, error
    # The point of this step that is nearest the origin in (distance, fluence error).
    change = new_error - error
    share = -(radius * _STEP + error * change) / (_STEP**2 + change**2)
    share = min(max(share, 0.0), 1.0)
    return (radius + share * _STEP) ** 2 + (error + share * change) ** 2, new_error


@kernel_step
def _bracket(grid: Floats, near: int, at: float) -> tuple[int, int, float]:
    """Return the grid points on either side of a place, and its share of the way between them."""
    while grid[near] > at:
        near -= 1
    while near + 1 < len(grid) and grid[near + 1] <= at:
        near += 1
    if near + 1 == len(grid):
        return near, near, 0.0
    return near, near + 1, (at - grid[near]) / (grid[near + 1] - grid[near])
