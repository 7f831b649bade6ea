"""The usual measures of a beam's complexity. docs/complexity.md gives their formulas."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlc_model.angles import FIXED_GANTRY_DEG
from mlc_model.arrays import Bools, Floats, centres
from mlc_model.openings import row_openings
from mlc_model.plan import STILL_MM, Beam


@dataclass(frozen=True)
class Complexity:
    """A beam's measures, each weighted by MU. One that does not apply is None.

    Attributes:
        mcs: The modulation complexity score, from 0 to 1; an open field has 1.
        lsv: The leaf sequence variability, one of the two parts of `mcs`.
        aav: The aperture area variability, the other part.
        edge_metric_per_mm: The length of the aperture's edges along the leaves, over its area.
        sas_5mm: The small-aperture score: the share of open rows narrower than 5 mm.
        sas_10mm: The same for 10 mm.
        mean_area_mm2: The area of the aperture.
        mean_gap_mm: The width of an open row.
        leaf_travel_mm: The mean distance gone by the leaves that move; it is not weighted.
        mu_per_degree: The MU over the gantry's turn with the beam on; only an arc has it.
    """

    mcs: float | None = None
    lsv: float | None = None
    aav: float | None = None
    edge_metric_per_mm: float | None = None
    sas_5mm: float | None = None
    sas_10mm: float | None = None
    mean_area_mm2: float | None = None
    mean_gap_mm: float | None = None
    leaf_travel_mm: float | None = None
    mu_per_degree: float | None = None


class ApertureMeasures(NamedTuple):
    """The measures of the aperture at each control point. A shut one has an `lsv` of 1."""

    open_rows: Floats
    area_mm2: Floats
    mean_gap_mm: Floats
    lsv: Floats
    aav: Floats
    edge_metric_per_mm: Floats
    sas_5mm: Floats
    sas_10mm: Floats


def complexity(beam: Beam) -> Complexity:
    """Return a beam's measures. Those of the aperture need leaves that open with the beam on."""
    if not beam.layers or not beam.total_mu:
        return Complexity(mu_per_degree=_mu_per_degree(beam))
    points, weight = aperture_measures(beam), _point_weights(beam)
    if not weight @ points.open_rows:
        return Complexity(mu_per_degree=_mu_per_degree(beam))
    interval_share = np.diff(beam.mu) / beam.total_mu
    row_weight = weight * points.open_rows
    return Complexity(
        # Masi's form for moving leaves: each part is averaged over an interval before the product.
        mcs=float(interval_share @ (centres(points.aav) * centres(points.lsv))),
        lsv=float(weight @ points.lsv),
        aav=float(weight @ points.aav),
        edge_metric_per_mm=float(weight @ points.edge_metric_per_mm),
        sas_5mm=float(weight @ points.sas_5mm),
        sas_10mm=float(weight @ points.sas_10mm),
        mean_area_mm2=float(weight @ points.area_mm2),
        mean_gap_mm=float(row_weight @ points.mean_gap_mm / row_weight.sum()),
        leaf_travel_mm=_leaf_travel_mm(beam),
        mu_per_degree=_mu_per_degree(beam),
    )


def aperture_measures(beam: Beam) -> ApertureMeasures:
    """Return the measures at each control point of a beam that has leaves."""
    edges, left, right, uncovered_height = row_openings(beam)
    row_height = np.diff(edges)
    gap = right - left
    is_open = gap > 0
    open_rows = is_open.sum(axis=1)
    area = (gap * uncovered_height).sum(axis=1)

    # The largest aperture takes each row from its leftmost to its rightmost tip with the beam on.
    exposed = is_open & beam.irradiated[:, None]
    widest = right.max(0, where=exposed, initial=-np.inf) - left.min(
        0, where=exposed, initial=np.inf
    )
    largest_area = np.maximum(widest, 0) @ row_height

    def small_share(limit_mm: float) -> Floats:
        # A gap of exactly the limit is not small, whichever way its tips were rounded.
        return _ratio((is_open & (gap < limit_mm - STILL_MM)).sum(axis=1), open_rows)

    return ApertureMeasures(
        open_rows=open_rows,
        area_mm2=area,
        mean_gap_mm=_ratio(gap.sum(axis=1), open_rows),
        lsv=_bank_variability(left, is_open) * _bank_variability(right, is_open),
        aav=_ratio(gap @ row_height, largest_area),
        edge_metric_per_mm=_ratio(_side_length_mm(left, right), area),
        sas_5mm=small_share(5.0),
        sas_10mm=small_share(10.0),
    )


def _point_weights(beam: Beam) -> Floats:
    """Return each point's share of the MU: half of the interval on either side of it."""
    share = np.diff(beam.mu) / (beam.total_mu or 1.0)
    return (np.append(share, 0) + np.insert(share, 0, 0)) / 2


def _bank_variability(tips: Floats, is_open: Bools) -> Floats:
    """Return McNiven's leaf sequence variability of one bank at each control point."""
    extent = tips.max(1, where=is_open, initial=-np.inf) - tips.min(
        1, where=is_open, initial=np.inf
    )
    neighbours = is_open[:, 1:] & is_open[:, :-1]
    steps = np.abs(np.diff(tips, axis=1)).sum(axis=1, where=neighbours)
    return 1 - _ratio(steps, neighbours.sum(axis=1) * np.maximum(extent, 0))


def _side_length_mm(left: Floats, right: Floats) -> Floats:
    """Return the length of the aperture's edges that run along the leaves.

    Each row has two such sides, less the stretch that it shares with a neighbour's opening.
    """
    shared = np.minimum(right[:, 1:], right[:, :-1]) - np.maximum(left[:, 1:], left[:, :-1])
    return 2 * ((right - left).sum(axis=1) - np.maximum(shared, 0).sum(axis=1))


def _leaf_travel_mm(beam: Beam) -> float:
    travel = np.abs(np.diff(beam.axes()[:, beam.layout.leaves], axis=0)).sum(axis=0)
    moves = travel > STILL_MM
    return float(travel[moves].mean()) if moves.any() else 0.0


def _mu_per_degree(beam: Beam) -> float | None:
    turned_deg = float(np.abs(np.diff(beam.gantry_deg))[beam.beam_on].sum())
    # An arc that is given in steps does not turn with the beam on.
    if not beam.is_arc or turned_deg <= FIXED_GANTRY_DEG:
        return None
    return beam.total_mu / turned_deg


def _ratio(part: Floats, whole: Floats) -> Floats:
    """Return `part / whole`, and 0 where there is no whole."""
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > STILL_MM)
