"""What a beam leaves open at each control point, once all layers and the jaws are combined."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, centres, merged_edges
from mlc_model.axes import Axis
from mlc_model.plan import STILL_MM, Beam


class Openings(NamedTuple):
    """The opening of each row as `[point, row]`, in mm. A shut row has equal ends.

    The rows lie between the leaf edges of every layer. `row_height_mm[row]` is a whole row's
    height, and `uncovered_height_mm[point, row]` the part of it that the jaws do not cover.
    """

    left_mm: Floats
    right_mm: Floats
    row_height_mm: Floats
    uncovered_height_mm: Floats


def row_openings(beam: Beam) -> Openings:
    """Return the openings of a beam. One without leaves has a single row, between its jaws."""
    axes, layout = beam.axes(), beam.layout
    left, right, lower, upper = (
        axes[:, [layout.column(jaw)]]
        for jaw in (Axis.LEFT_JAW, Axis.RIGHT_JAW, Axis.LOWER_JAW, Axis.UPPER_JAW)
    )
    if not beam.layers:
        return Openings(left, right, np.ones(1), np.maximum(upper - lower, 0.0))

    edges = merged_edges(*(layer.edges_mm for layer in beam.layers))
    uncovered = np.minimum(edges[1:], upper) - np.maximum(edges[:-1], lower)
    visible = uncovered > STILL_MM
    for layer in beam.layers:
        pair = np.searchsorted(layer.edges_mm, centres(edges)) - 1
        visible &= (pair >= 0) & (pair < layer.pairs)
        pair = pair.clip(0, layer.pairs - 1)
        left = np.maximum(left, layer.left_mm[:, pair])
        right = np.minimum(right, layer.right_mm[:, pair])
    right = np.where(visible, np.maximum(left, right), left)
    return Openings(left, right, np.diff(edges), np.maximum(uncovered, 0.0))
