"""The number of levels to which a plan's map was rounded, judged by the plan's fluence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.fluence_map import FluenceMap
from mlc_model.limits import MAX_LEVELS
from mlc_model.plan import Recipe

_ALWAYS_TRIED = 64
_MOST_CELLS_TRIED = 500
_MOST_STEPS_TRIED = 20
_CLEARLY_NEARER = 0.7
_ROUNDING = 2e-5
"""The share of a value that may be lost in a plan file's numbers."""

_HARMLESS_LEVELS = 20
"""From here on, rounding moves no bixel by over 2.5% of the peak, which gamma forgives anyway."""

_ENOUGH_DISTINCT_VALUES = 8
"""With fewer, a wrong plan can be some rounding of the map by chance."""

_DISTINCT_SHARE_OF_PEAK = 0.02
_FAINT_SHARE_OF_PEAK = 0.03
_NEARLY_ALL_OF_THE_AREA = 0.9


class Rounding(NamedTuple):
    """A number of levels, or None for no rounding, and how far the plan then is, in MU mm2."""

    levels: int | None
    miss: float


def proven_levels(rows: FluenceMap, given: Sequence[Floats], recipe: Recipe | None) -> int | None:
    """Return the levels whose rounding error a plan may be forgiven, or None.

    A recipe's levels count only if the fluence bears them out. A plan without a recipe is
    forgiven the levels that its fluence shows. The arguments are as for `nearest_levels`.
    """
    if recipe is None:
        levels = nearest_levels(rows, given).levels
        if levels is None or levels >= _HARMLESS_LEVELS:
            return levels
        return levels if _has_many_values(rows) else None
    if recipe.levels is None:
        return None
    rounded_miss = miss_mu_mm2(rows.stratified(recipe.levels), given)
    borne_out = rounded_miss <= miss_mu_mm2(rows, given) + _ROUNDING * rows.integral_mu_mm2
    return recipe.levels if borne_out else None


def _has_many_values(rows: FluenceMap) -> bool:
    """Return whether a map is more than a few plateaus, whatever their noise, edges and leakage.

    On plateaus, a plan that lost a weak segment looks just like a rounding to very few levels.
    """
    shares = rows.values / rows.max_mu
    areas = np.outer(np.diff(rows.y_edges_mm), np.diff(rows.x_edges_mm))
    lit = shares > _FAINT_SHARE_OF_PEAK
    bins = np.round(shares[lit] / _DISTINCT_SHARE_OF_PEAK).astype(int)
    by_value = np.sort(np.bincount(bins, areas[lit]))[::-1]
    commonest = by_value[: _ENOUGH_DISTINCT_VALUES - 1]
    return bool(commonest.sum() < _NEARLY_ALL_OF_THE_AREA * by_value.sum())


def nearest_levels(rows: FluenceMap, given: Sequence[Floats]) -> Rounding:
    """Return the rounding of a map that comes nearest to one of a plan's fluences.

    `given` are on the map's grid: first the fluence through opaque leaves, which the papers'
    methods match, then any through the head, which a compensated plan matches. A rounding must be
    clearly nearer than none. Levels are shares of the map's own peak, so none explains a wrong scale.
    """
    unrounded = Rounding(None, miss_mu_mm2(rows, given))
    if not rows.max_mu or unrounded.miss <= _ROUNDING * rows.integral_mu_mm2:
        return unrounded
    levels = _likeliest_levels(rows, given)
    rounded = Rounding(levels, miss_mu_mm2(rows.stratified(levels), given))
    return rounded if rounded.miss < _CLEARLY_NEARER * unrounded.miss else unrounded


def miss_mu_mm2(wanted: FluenceMap, given: Sequence[Floats]) -> float:
    """Return the integral of the absolute difference between a map and the nearest of some fluences."""
    heights, widths = np.diff(wanted.y_edges_mm), np.diff(wanted.x_edges_mm)
    return min(float(heights @ np.abs(each - wanted.values) @ widths) for each in given)


def _likeliest_levels(rows: FluenceMap, given: Sequence[Floats]) -> int:
    """Try every small number of levels, and the one that the plan's steps suggest."""
    lit = np.flatnonzero(rows.values)
    cells = lit[:: len(lit) // _MOST_CELLS_TRIED + 1]
    tried = np.append(np.arange(1, _ALWAYS_TRIED + 1), _levels_of_steps(given[0] / rows.max_mu))
    shares = rows.values.ravel()[cells] / rows.max_mu
    rounded = np.floor(shares * tried[:, None] + 0.5) / tried[:, None]
    misses = np.min(
        [np.abs(rounded - each.ravel()[cells] / rows.max_mu).mean(axis=1) for each in given], axis=0
    )
    return int(tried[np.argmax(misses <= misses.min() + _ROUNDING)])


def _levels_of_steps(shares: Floats) -> int:
    """Return the fewest levels of which all these shares of the peak are whole multiples, or 1."""
    distinct = np.unique(shares.round(7))
    tried = np.arange(1, MAX_LEVELS + 1)
    for share in distinct[::-1][:: len(distinct) // _MOST_STEPS_TRIED + 1]:
        tried = tried[np.abs(share * tried - np.round(share * tried)) <= 1e-6 * tried]
    return int(tried[0]) if len(tried) else 1
