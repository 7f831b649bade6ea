"""The global gamma index of Low et al., on two maps that share a grid."""

import numpy as np

from mlc_model.arrays import Floats, centres
from mlc_model.compiled import kernel
from mlc_model.fluence_map import FluenceMap

MAX_GAMMA = 2.0
_RAYS = 96
_STEPS_PER_DISTANCE = 10


def gamma_index(
    reference: FluenceMap, evaluated: Floats, percent: float, distance_mm: float, cutoff: float
) -> Floats:
    """Return gamma at each reference pixel, up to 2; NaN below `cutoff` percent of the maximum.

    The evaluated map is interpolated linearly between pixel centres. A pixel counts if either
    map is above the cutoff there, so that fluence where none was wanted fails.
    """
    top = reference.max_mu or float(evaluated.max())
    gamma = np.full(evaluated.shape, np.nan)
    if top > 0:
        tolerance = top * percent / 100
        gamma[np.maximum(reference.values, evaluated) >= top * cutoff / 100] = MAX_GAMMA
        angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
        _search(
            np.ascontiguousarray(reference.values / tolerance),
            np.ascontiguousarray(evaluated / tolerance),
            centres(reference.x_edges_mm) / distance_mm,
            centres(reference.y_edges_mm) / distance_mm,
            np.cos(angles).round(12),
            np.sin(angles).round(12),
            gamma,
        )
    return gamma


@kernel
def _search(
    wanted: Floats, given: Floats, x: Floats, y: Floats, cos: Floats, sin: Floats, gamma: Floats
) -> None:
    """Walk outwards along rays while a nearer match is possible; units are the two tolerances."""
    step = 1 / _STEPS_PER_DISTANCE
    last = np.empty(len(cos))
    for i in range(len(y)):
        for j in range(len(x)):
            if np.isnan(gamma[i, j]):
                continue
            best, radius = min(gamma[i, j], abs(given[i, j] - wanted[i, j])) ** 2, 0.0
            for ray in range(len(cos)):
                last[ray] = given[i, j] - wanted[i, j]
            while radius * radius < best and best > 1e-4:
                for ray in range(len(cos)):
                    at_x, at_y = (
                        x[j] + (radius + step) * cos[ray],
                        y[i] + (radius + step) * sin[ray],
                    )
                    inside = x[0] <= at_x <= x[-1] and y[0] <= at_y <= y[-1]
                    at_x, at_y = min(max(at_x, x[0]), x[-1]), min(max(at_y, y[0]), y[-1])
                    j0, j1, u = _bracket(x, j, at_x)
                    i0, i1, v = _bracket(y, i, at_y)
                    below = given[i0, j0] + u * (given[i0, j1] - given[i0, j0])
                    above = given[i1, j0] + u * (given[i1, j1] - given[i1, j0])
                    change = below + v * (above - below) - wanted[i, j] - last[ray]
                    if not inside:
                        # A ray that leaves the grid slides on along its border.
                        distance = (at_x - x[j]) ** 2 + (at_y - y[i]) ** 2
                        best = min(best, distance + (last[ray] + change) ** 2)
                        continue
                    # The point of this step that is nearest the origin in (distance, dose).
                    t = -(radius * step + last[ray] * change) / (step * step + change * change)
                    t = min(max(t, 0.0), 1.0)
                    best = min(best, (radius + t * step) ** 2 + (last[ray] + t * change) ** 2)
                    last[ray] += change
                radius += step
            gamma[i, j] = np.sqrt(best)


@kernel
def _bracket(grid: Floats, near: int, at: float) -> tuple[int, int, float]:
    while grid[near] > at:
        near -= 1
    while near + 1 < len(grid) and grid[near + 1] <= at:
        near += 1
    if near + 1 == len(grid):
        return near, near, 0.0
    return near, near + 1, (at - grid[near]) / (grid[near + 1] - grid[near])
