"""Delivered fluence against the target, bixel by bixel, with the error split by cause."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt

import numpy as np

from mlc_model.arrays import Floats, centres
from mlc_model.fluence_map import FluenceMap
from simulator.fluence import Aperture, Head, enclosing, pixel_grid
from verifier.fluence.fitted_target import FittedTarget

OWN_FLUENCE_PIXEL_MM = 1.0
_OWN_FLUENCE_MARGIN_MM = 2.0
_MOST_PIXELS_A_SIDE = 1000


@dataclass(frozen=True, eq=False)
class Comparison:
    """Maps in MU as `[y, x]` on the target's grid, in the collimator's axes.

    Attributes:
        target: The target, with empty bixels added wherever the plan opens outside it.
        delivered: The delivered fluence, through the machine's head.
        fitted: The target on the leaf rows and in the plan's levels, on its own grid.
        achievable: What a faultless sequencer and machine would give through these very leaves.
        causes: The error by cause, under the keys of `CAUSES`. They add up to `error`.
    """

    target: FluenceMap
    delivered: Floats
    fitted: FluenceMap
    achievable: Floats
    causes: dict[str, Floats]

    @property
    def error(self) -> Floats:
        """Delivered less target."""
        return self.delivered - self.target.values

    def rms(self, error: Floats) -> float:
        """Return the root mean square of an error map over the whole grid, weighted by area."""
        return sqrt(self._squared_mm2(error) / self._areas_mm2.sum())

    def field_rms(self) -> float:
        """Return the RMS of `error` over the rectangle that holds the target's fluence.

        A border of zeros thus dilutes nothing. What the plan sends outside the rectangle adds to
        the error but not to the area.
        """
        if not self.target.max_mu:
            return self.rms(self.error)
        x_low, x_high, y_low, y_high = self.target.lit_box()
        x, y = centres(self.target.x_edges_mm), centres(self.target.y_edges_mm)
        inside = np.outer((y > y_low) & (y < y_high), (x > x_low) & (x < x_high))
        stray = self.causes["sequencer"] + self.causes["dynamics"]
        error = np.where(inside, self.error, stray)
        return sqrt(self._squared_mm2(error) / ((x_high - x_low) * (y_high - y_low)))

    def _squared_mm2(self, error: Floats) -> float:
        # A dot product of this size wakes the threads of BLAS, which then keep the other cores busy.
        return float((self._areas_mm2 * error**2).sum())

    @cached_property
    def _areas_mm2(self) -> Floats:
        return np.outer(np.diff(self.target.y_edges_mm), np.diff(self.target.x_edges_mm))


def compare(plan: Aperture, actual: Aperture, fit: FittedTarget | None, head: Head) -> Comparison:
    """Compare a delivery with a map or, lacking one, with the plan's fluence through opaque leaves.

    Each cause is the change that one more step of the chain makes.
    """
    if fit is None:
        target = on_rows = stratified = _own_fluence(plan, actual, head)
    else:
        target, on_rows, stratified = _covering(fit.target, plan), fit.on_rows, fit.stratified
    x, y = target.x_edges_mm, target.y_edges_mm
    grooveless = replace(head, tongue_groove_mm=0.0)
    chain = {
        "resampling": on_rows.values_on(x, y),
        "stratification": stratified.values_on(x, y),
        "sequencer": plan.fluence(x, y),
        "dynamics": actual.fluence(x, y),
        "transmission": actual.fluence(x, y, Head(head.transmission)),
        "leaf_tips": actual.fluence(x, y, grooveless),
        "tongue_groove": actual.fluence(x, y, head),
    }
    maps = [target.values, *chain.values()]
    causes = {cause: maps[step + 1] - maps[step] for step, cause in enumerate(chain)}

    # The head adds fluence under leaves and tips and takes some at their sides. A plan may make
    # up for all, some or none of that.
    without_groove, through_head = plan.fluence(x, y, grooveless), plan.fluence(x, y, head)
    least = chain["stratification"] + through_head - without_groove
    most = chain["stratification"] + without_groove - chain["sequencer"]
    achievable = np.maximum(np.minimum(np.maximum(through_head, least), most), 0.0)
    return Comparison(target, chain["tongue_groove"], stratified, achievable, causes)


def _own_fluence(plan: Aperture, actual: Aperture, head: Head) -> FluenceMap:
    box = enclosing([plan.box(), actual.box()], _OWN_FLUENCE_MARGIN_MM + head.tip_offset_mm)
    x, y = pixel_grid(box, max(OWN_FLUENCE_PIXEL_MM, np.ptp(box) / _MOST_PIXELS_A_SIDE))
    return FluenceMap(plan.fluence(x, y), x, y, plan.beam.name)


def _covering(target: FluenceMap, plan: Aperture) -> FluenceMap:
    """Return the target with empty bixels added wherever the plan opens outside it."""
    x_low, x_high, y_low, y_high = plan.box()
    x = _extended(target.x_edges_mm, x_low, x_high)
    y = _extended(target.y_edges_mm, y_low, y_high)
    if (len(x), len(y)) == (len(target.x_edges_mm), len(target.y_edges_mm)):
        return target
    keep = plan.fluence(x, y) > 0
    keep |= target.with_values(np.ones_like(target.values)).values_on(x, y) > 0
    rows, columns = np.flatnonzero(keep.any(axis=1)), np.flatnonzero(keep.any(axis=0))
    return target.resampled(x[columns[0] : columns[-1] + 2], y[rows[0] : rows[-1] + 2])


def _extended(edges: Floats, low: float, high: float) -> Floats:
    """Return the edges with more cells like the outer ones, until they reach `low` and `high`."""

    def beyond(gap: float, width: float) -> Floats:
        width = max(width, gap / _MOST_PIXELS_A_SIDE)
        return np.arange(1, np.ceil(gap / width - 1e-6) + 1) * width

    before = edges[0] - beyond(edges[0] - low, edges[1] - edges[0])[::-1]
    after = edges[-1] + beyond(high - edges[-1], edges[-1] - edges[-2])
    return np.concatenate((before, edges, after))
