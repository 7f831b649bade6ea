"""Measures of a planned beam: segments, tongue-and-groove index and complexity."""

from dataclasses import dataclass

import numpy as np

from mlc_model.arrays import Floats, centres, merged_edges
from mlc_model.decomposition import tongue_groove_index
from mlc_model.plan import STILL_MM, Beam

NOMINAL_BIXEL_MM = 10.0
"""The bixel width that TGI is counted in where there is no map."""


@dataclass(frozen=True)
class Complexity:
    """The usual complexity measures; docs/metrics.md defines them."""

    mcs: float
    mean_gap_mm: float
    leaf_travel_mm: float


def segment_count(beam: Beam) -> int | None:
    """Return NS, the fixed apertures delivered with the beam on; None for a dynamic beam."""
    return None if beam.is_dynamic else len(_segments(beam)[0])


def beam_tgi(beam: Beam, x_edges_mm: Floats | None) -> float | None:
    """Return TGI in MU over bixels with those edges; None for a dynamic beam."""
    if beam.is_dynamic:
        return None
    weights, points = _segments(beam)
    left, right = (tips[points] for tips in row_openings(beam)[:2])
    if x_edges_mm is None or beam.leaf_axis != "x":
        return tongue_groove_index(weights, left / NOMINAL_BIXEL_MM, right / NOMINAL_BIXEL_MM)
    columns = np.arange(len(x_edges_mm))
    return tongue_groove_index(weights, *(np.interp(x, x_edges_mm, columns) for x in (left, right)))


def complexity(beam: Beam) -> Complexity | None:
    """Return the measures over the rows that are open inside the jaws; None without leaves."""
    if not beam.layers or not beam.total_mu:
        return None
    left, right, heights = row_openings(beam)
    is_open = right > left
    share = np.diff(beam.mu) / beam.total_mu
    weight = (np.append(share, 0) + np.insert(share, 0, 0)) / 2
    is_open &= weight[:, None] > 0
    if not is_open.any():
        return None
    gap = np.where(is_open, right - left, 0.0)
    widest = np.where(is_open, right, -np.inf).max(0) - np.where(is_open, left, np.inf).min(0)
    area_variability = gap @ heights / (np.maximum(widest, 0) @ heights)
    sequence_variability = _bank_variability(left, is_open) * _bank_variability(right, is_open)
    mean_area, mean_sequence = (centres(v) for v in (area_variability, sequence_variability))
    travel = np.abs(np.diff(beam.axes()[:, :-5], axis=0)).sum(axis=0)
    return Complexity(
        mcs=float(share @ (mean_area * mean_sequence)),
        mean_gap_mm=float(weight @ gap.sum(axis=1) / (weight @ is_open.sum(axis=1))),
        leaf_travel_mm=float(travel[travel > STILL_MM].mean()) if travel.max() > STILL_MM else 0.0,
    )


def row_openings(beam: Beam) -> tuple[Floats, Floats, Floats]:
    """Return `[point, row]` tips of what all layers and the jaws leave open, and row heights.

    The rows lie between the leaf edges of every layer. A shut row has equal tips.
    """
    jaws = beam.axes()[:, -5:-1]
    if not beam.layers:
        return jaws[:, :1], jaws[:, 1:2], np.ones(1)
    edges = merged_edges(*(layer.edges_mm for layer in beam.layers))
    left, right = jaws[:, :1], jaws[:, 1:2]
    visible = (edges[1:] > jaws[:, 2:3] + STILL_MM) & (edges[:-1] < jaws[:, 3:] - STILL_MM)
    for layer in beam.layers:
        pair = np.searchsorted(layer.edges_mm, centres(edges)) - 1
        visible &= (pair >= 0) & (pair < layer.pairs)
        pair = pair.clip(0, layer.pairs - 1)
        left = np.maximum(left, layer.left_mm[:, pair])
        right = np.minimum(right, layer.right_mm[:, pair])
    return left, np.where(visible, np.maximum(left, right), left), np.diff(edges)


def _segments(beam: Beam) -> tuple[Floats, np.ndarray]:
    """Return the MU and a control point of each run of one aperture."""
    on = np.flatnonzero(beam.beam_on)
    changed = (np.abs(np.diff(beam.axes(on), axis=0)) > STILL_MM).any(axis=1)
    points = on[np.concatenate(([True], changed))[: len(on)]]
    return np.diff(beam.mu[points], append=beam.total_mu)[: len(points)], points


def _bank_variability(tips: Floats, is_open: np.ndarray) -> Floats:
    """Return McNiven's leaf sequence variability of one bank at each control point."""
    extent = np.where(is_open, tips, -np.inf).max(1) - np.where(is_open, tips, np.inf).min(1)
    neighbours = is_open[:, 1:] & is_open[:, :-1]
    steps = np.where(neighbours, np.abs(np.diff(tips, axis=1)), 0.0).sum(axis=1)
    scale = neighbours.sum(axis=1) * np.maximum(extent, 0)
    return 1 - np.divide(steps, scale, out=np.zeros(len(tips)), where=scale > STILL_MM)
