"""Delivered fluence against the target, with the error split by cause."""

from dataclasses import dataclass, replace

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from simulator.fluence import OPAQUE, Aperture, Box, Head, pixel_grid

OWN_FLUENCE_PIXEL_MM = 1.0
_MAX_PADDING = 1000

CAUSE_NAMES = {
    "resampling": "resampling onto the leaves",
    "stratification": "stratification",
    "sequencer": "the sequencer's approximation",
    "dynamics": "machine dynamics",
    "transmission": "transmission",
    "leaf_tips": "the leaf tips",
    "tongue_groove": "tongue and groove",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Maps on one grid, in the collimator's axes. `causes` add up to `delivered - target`.

    `fitted` is the target on the leaf rows and in the levels that were asked for, on its own grid.
    `achievable` is what a faultless sequencer and machine would give through these very leaves.
    """

    target: FluenceMap
    delivered: Floats
    fitted: FluenceMap
    achievable: Floats
    causes: dict[str, Floats]

    @property
    def error(self) -> Floats:
        return self.delivered - self.target.values

    def rms(self, error: Floats) -> float:
        """Return the root mean square of an error map, weighted by area."""
        x, y = np.diff(self.target.x_edges_mm), np.diff(self.target.y_edges_mm)
        return float(np.sqrt(y @ error**2 @ x / (x.sum() * y.sum())))


def compare(planned: Beam, actual: Aperture, target: FluenceMap | None, head: Head) -> Comparison:
    """Compare a delivery with a map or, lacking one, with the plan's fluence through opaque leaves.

    Each cause is the change that one more step of the chain makes.
    """
    plan = Aperture(planned)
    grooveless = replace(head, tongue_groove_mm=0.0)
    if target is None:
        box = _union(plan.box(), actual.box(), 2 + head.tip_offset_mm)
        x, y = pixel_grid(box, max(OWN_FLUENCE_PIXEL_MM, np.ptp(box) / 1000))
        target = on_rows = fitted = FluenceMap(plan.fluence(x, y), x, y, planned.name)
    else:
        target, on_rows, fitted = _fitted(_facing(target, planned, plan), planned)
        target = _covering(target, plan)
    x, y = target.x_edges_mm, target.y_edges_mm
    chain = {
        "resampling": on_rows.resampled(x, y).values,
        "stratification": fitted.resampled(x, y).values,
        "sequencer": plan.fluence(x, y),
        "dynamics": actual.fluence(x, y),
        "transmission": actual.fluence(x, y, Head(head.transmission)),
        "leaf_tips": actual.fluence(x, y, grooveless),
        "tongue_groove": actual.fluence(x, y, head),
    }
    maps = [target.values, *chain.values()]
    causes = {cause: maps[k + 1] - maps[k] for k, cause in enumerate(chain)}
    # The head adds fluence under leaves and tips and takes some at their sides. A plan may make
    # up for all, some or none of that.
    no_groove, achievable = plan.fluence(x, y, grooveless), plan.fluence(x, y, head)
    least = chain["stratification"] + achievable - no_groove
    most = chain["stratification"] + no_groove - chain["sequencer"]
    achievable = np.maximum(np.minimum(np.maximum(achievable, least), most), 0.0)
    return Comparison(target, maps[-1], fitted, achievable, causes)


def _facing(target: FluenceMap, beam: Beam, plan: Aperture) -> FluenceMap:
    """Return the target in the collimator's axes.

    A file other than plan JSON forgets whether its sequencer turned the head. There, a
    collimator a quarter turn from the map's leaves two readings, and the better match is taken.
    """
    if beam.recipe:
        return target.seen_from_collimator(beam.recipe.quarter_turns)
    turns = (beam.collimator_deg - target.collimator_deg) % 360 / 90
    readings = [target]
    if turns in (1, 3):
        readings.append(target.seen_from_collimator(int(turns)))

    def mismatch(reading: FluenceMap) -> float:
        given = plan.fluence(reading.x_edges_mm, reading.y_edges_mm)
        return float(np.abs(given - reading.values).sum())

    return min(readings, key=mismatch) if len(readings) > 1 else target


def _fitted(target: FluenceMap, beam: Beam) -> tuple[FluenceMap, FluenceMap, FluenceMap]:
    """Return the target lined up, then averaged over the leaf rows, then stratified."""
    recipe = beam.recipe
    if not beam.layers or beam.leaf_axis != "x":
        return target, target, target
    if recipe is None:
        target = target.lined_up(beam.layers[0].edges_mm)
        return target, target, target
    if not target.positioned:
        target = replace(target, y_edges_mm=target.y_edges_mm + recipe.shift_mm)
    low, high = target.y_edges_mm[[0, -1]]
    rows = np.array(recipe.y_edges_mm)
    # Any part of the target that lies beyond the plan's rows stays, and shows as missing.
    rows = np.concatenate(
        (
            target.y_edges_mm[target.y_edges_mm < rows[0] - 1e-6] if low < rows[0] else [],
            rows,
            target.y_edges_mm[target.y_edges_mm > rows[-1] + 1e-6] if high > rows[-1] else [],
        )
    )
    on_rows = target.resampled(target.x_edges_mm, rows)
    return target, on_rows, on_rows.stratified(recipe.levels) if recipe.levels else on_rows


def _covering(target: FluenceMap, plan: Aperture) -> FluenceMap:
    """Return the target with empty bixels added wherever the plan opens outside it."""
    x0, x1, y0, y1 = plan.box()
    x, y = _extended(target.x_edges_mm, x0, x1), _extended(target.y_edges_mm, y0, y1)
    if (len(x), len(y)) == (len(target.x_edges_mm), len(target.y_edges_mm)):
        return target
    keep = plan.fluence(x, y, OPAQUE) > 0
    keep |= target.with_values(np.ones_like(target.values)).resampled(x, y).values > 0
    rows, columns = np.flatnonzero(keep.any(axis=1)), np.flatnonzero(keep.any(axis=0))
    return target.resampled(x[columns[0] : columns[-1] + 2], y[rows[0] : rows[-1] + 2])


def _extended(edges: Floats, low: float, high: float) -> Floats:
    def beyond(gap: float, width: float) -> Floats:
        width = max(width, gap / _MAX_PADDING)
        return np.arange(1, np.ceil(gap / width - 1e-6) + 1) * width

    before = edges[0] - beyond(edges[0] - low, edges[1] - edges[0])[::-1]
    after = edges[-1] + beyond(high - edges[-1], edges[-1] - edges[-2])
    return np.concatenate((before, edges, after))


def _union(a: Box, b: Box, margin_mm: float) -> Box:
    return (
        min(a[0], b[0]) - margin_mm,
        max(a[1], b[1]) + margin_mm,
        min(a[2], b[2]) - margin_mm,
        max(a[3], b[3]) + margin_mm,
    )
