"""A closer look at a plan that meets its map exactly in many bixels.

The published methods give every bixel exactly its value. Where such a plan misses a few, that is
no approximation but a lost segment or a wrong leaf, even if the head's effects happen to mask it.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from mlc_model.fluence_map import FluenceMap
from simulator.fluence import OPAQUE, Aperture, Head
from verifier.fluence.patches import Patch, faint_patch
from verifier.fluence.planar import PlanarComparison

_EXACT_SHARE_OF_PEAK = 2e-5
_LEAST_EXACT_SHARE_OF_BIXELS = 0.25
_HIGHEST_LEAKAGE_SHARE_OF_PEAK = 0.3
_LEAST_DISTINCT_VALUES = 3
"""With fewer, a plan that makes up for nothing can be a multiple of its map by chance."""


def surplus_of_compensated_plan(plan: Aperture, wanted: FluenceMap, head: Head) -> float:
    """Return by how many percent a plan that makes up for the head has too many MU, or else 0.

    Such a plan's mean can be that of a healthy one which makes up for nothing. But through the head
    it gives one exact multiple of the map, as leakage never does.
    """
    lit = wanted.values > 0
    if not lit.any():
        return 0.0
    grooveless = replace(head, tongue_groove_mm=0.0)
    given = plan.fluence(wanted.x_edges_mm, wanted.y_edges_mm, grooveless)[lit]
    values = wanted.values[lit]
    ratios = np.sort(given / values)
    alike = np.searchsorted(ratios, ratios * (1 + _EXACT_SHARE_OF_PEAK)) - np.arange(len(ratios))
    scale = float(ratios[alike.argmax()])
    exact = np.abs(given - scale * values) <= _EXACT_SHARE_OF_PEAK * wanted.max_mu
    distinct = len(np.unique(np.round(values[exact] / wanted.max_mu, 2)))
    if exact.mean() < _LEAST_EXACT_SHARE_OF_BIXELS or distinct < _LEAST_DISTINCT_VALUES:
        return 0.0
    return 100 * max(0.0, scale - 1)


def patch_in_exact_plan(
    plan: Aperture, wanted: FluenceMap, head: Head, planar: PlanarComparison
) -> Patch | None:
    """Return a patch in which a plan that is exact elsewhere departs from the fitted map.

    A plan may be exact through opaque leaves, or make up for transmission and leaf tips, so it has
    a patch only if it has one both ways. The patch must also show both in the bixels' means, which
    hide a ripple within a bixel, and on fine pixels, where gamma forgives an edge that is a little
    off. `planar` lends its grid and criteria.
    """
    x, y, lit = wanted.x_edges_mm, wanted.y_edges_mm, wanted.values > 0
    grooveless = replace(head, tongue_groove_mm=0.0)
    exact_mu = _EXACT_SHARE_OF_PEAK * wanted.max_mu
    opaque, leaky = (
        np.abs(plan.fluence(x, y, each) - wanted.values) <= exact_mu
        for each in (OPAQUE, grooveless)
    )
    exact_bixels = max(opaque[lit].sum(), leaky[lit].sum())
    if opaque.all() or not lit.any() or exact_bixels < _LEAST_EXACT_SHARE_OF_BIXELS * lit.sum():
        return None

    patches = []
    for edges, through in product(((x, y), planar.grid), (grooveless, OPAQUE)):
        patch = _patch(FluenceMap(plan.fluence(*edges, through), *edges), wanted, through, planar)
        if patch is None:
            return None
        patches.append(patch)
    return min(patches, key=lambda each: each.area_mm2)


def _patch(
    given: FluenceMap, wanted: FluenceMap, head: Head, planar: PlanarComparison
) -> Patch | None:
    grid, criteria = planar.grid, planar.criteria
    reference, planned = wanted.resampled(*grid).values, given.resampled(*grid).values
    if head != OPAQUE:
        # No plan can bring a bixel below what leaks onto it.
        may_be_leakage = planned < _HIGHEST_LEAKAGE_SHARE_OF_PEAK * wanted.max_mu
        planned = np.where(may_be_leakage, np.minimum(planned, reference), planned)
    blurred = grid.blur(reference, criteria), grid.blur(planned, criteria)
    return faint_patch(PlanarComparison(grid, *blurred, criteria))
