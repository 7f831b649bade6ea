"""Where a beam is open: between the tips of its leaves, and in view between its jaws."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats, centres, merged_edges
from mlc_model.plan import POSITION_SLACK_MM, STILL_MM, Beam


class Openings(NamedTuple):
    """The opening of each row, within the jaws. Rows run along the leaves' travel.

    Attributes:
        edges_mm: The ascending edges of the rows.
        left_mm, right_mm: The ends of each `[point, row]` opening. They are equal where the row
            is shut or hidden.
        visible_mm: How much of the height of each `[point, row]` the jaws leave uncovered.
    """

    edges_mm: Floats
    left_mm: Floats
    right_mm: Floats
    visible_mm: Floats

    @property
    def width_mm(self) -> Floats:
        """The width of each `[point, row]` opening."""
        return self.right_mm - self.left_mm

    def in_view(self, least_mm: float = POSITION_SLACK_MM) -> Bools:
        """Return `[point, row]`: whether the jaws uncover more than `least_mm` of its height."""
        return self.visible_mm > least_mm

    def is_open(self, least_mm: float = POSITION_SLACK_MM) -> Bools:
        """Return `[point, row]`: whether the row is in view, and wider than `least_mm`."""
        return self.in_view() & (self.width_mm > least_mm)


def row_openings(beam: Beam, tip_offset_mm: float = 0.0) -> Openings:
    """Return what passes all layers and the jaws at each control point.

    The rows lie between the leaf edges of every layer. A beam without leaves has a single row.
    Radiation reaches `tip_offset_mm` under each leaf's tip.
    """
    left, right, lower, upper = np.hsplit(beam.axes()[:, beam.layout.jaws], 4)
    edges = np.array([lower.min(), upper.max()])
    if beam.layers:
        edges = merged_edges(*(layer.edges_mm for layer in beam.layers))
    visible = _visible_mm(edges, lower, upper)
    for layer in beam.layers:
        pair = np.searchsorted(layer.edges_mm, centres(edges)) - 1
        visible *= (pair >= 0) & (pair < layer.pairs)
        pair = pair.clip(0, layer.pairs - 1)
        left = np.maximum(left, layer.left_mm[:, pair] - tip_offset_mm)
        right = np.minimum(right, layer.right_mm[:, pair] + tip_offset_mm)
    return _openings(edges, left, right, visible)


def pair_openings(beam: Beam, layer: int, axes: Floats | None = None) -> Openings:
    """Return what passes one layer, counted from 0, and the jaws. Each row is a leaf pair.

    `axes` gives other positions than the control points', laid out as by `Beam.axes`.
    """
    if axes is None:
        axes = beam.axes()
    layout, edges = beam.layout, beam.layers[layer].edges_mm
    left_jaw, right_jaw, lower, upper = np.hsplit(axes[:, layout.jaws], 4)
    left = np.maximum(axes[:, layout.left_bank(layer)], left_jaw)
    right = np.minimum(axes[:, layout.right_bank(layer)], right_jaw)
    return _openings(edges, left, right, _visible_mm(edges, lower, upper))


def shaping_leaves(
    beam: Beam, axes: Floats | None = None, least_mm: float = POSITION_SLACK_MM
) -> Bools:
    """Return `[point, leaf]`: whether the leaf's pair is open within the jaws.

    The leaves are in the order of `Beam.axes`. See `pair_openings` and `Openings.is_open`.
    """
    if axes is None:
        axes = beam.axes()
    layout = beam.layout
    shaping = np.zeros((len(axes), layout.leaf_count), bool)
    for layer in range(len(beam.layers)):
        is_open = pair_openings(beam, layer, axes).is_open(least_mm)
        shaping[:, layout.left_bank(layer)] = shaping[:, layout.right_bank(layer)] = is_open
    return shaping


def _visible_mm(edges: Floats, lower_jaw: Floats, upper_jaw: Floats) -> Floats:
    return np.maximum(np.minimum(edges[1:], upper_jaw) - np.maximum(edges[:-1], lower_jaw), 0.0)


def _openings(edges: Floats, left: Floats, right: Floats, visible: Floats) -> Openings:
    right = np.where(visible > STILL_MM, np.maximum(left, right), left)
    return Openings(edges, left, right, visible)
