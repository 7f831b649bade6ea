"""The optimisation problem of equation 3, in the units that the search works in.

The time is cut into equal *steps*, whose ends are the *knots*. The unknowns are the leaf positions
`tips[row, bank, knot]` and the dose rates `rates[step]`. Positions are in mean bixel widths from
the map's left edge, and rates are shares of the top dose rate. So the unit of fluence is the MU of
one step at the top rate, and all unknowns are of about the same size, which the descent needs.
"""

from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats
from mlc_model.fluence_map import FluenceMap
from sequencers.catalogue.options import Options
from sequencers.geometry.assembly import parking_places

LEFT, RIGHT = 0, 1
"""The banks, as the middle index of `tips`."""

_STIFFNESS = 2.0
_FAR_EDGE = 1e9


class SweepProblem(NamedTuple):
    """A map and a machine's limits.

    Attributes:
        target: The wanted fluence f, as `[row, column]`.
        weight: The weight of each row's squared error, which goes with the row's height.
        cell_edges: The columns' edges, with a far one added on each side so that every tip lies
            in some cell. Column j of the target is therefore cell j + 1.
        low, high: The range that the tips must stay in.
        max_move: How far a leaf can go in one step; the paper's c.
        min_gap: The least gap between opposed tips.
        tip_offset: How far radiation reaches under each rounded tip.
        transmission: The share of the fluence that passes through shut leaves.
        icc: Whether the interleaf collision constraint holds.
        stepwise: Whether leaves stand still in each step and then jump, as in equation 2.
            Otherwise they move evenly from knot to knot.
        min_rate: The least dose rate: 0, or 1 if the rate is fixed.
        max_rate_change: The most that the dose rate may change from one step to the next.
        stiffness: The penalty on a squared breach of the range, gap, ICC or rate change.
    """

    target: Floats
    weight: Floats
    cell_edges: Floats
    low: float
    high: float
    max_move: float
    min_gap: float
    tip_offset: float
    transmission: float
    icc: bool
    stepwise: bool
    min_rate: float
    max_rate_change: float
    stiffness: float


def pose(
    rows: FluenceMap, active: Bools, machine: Machine, options: Options, steps: int
) -> SweepProblem:
    """Return the problem of giving the `active` rows in `options.time_s`, cut into `steps`."""
    assert options.time_s is not None
    mlc, edges_mm, bixel_mm = machine.mlc, rows.x_edges_mm, mean_bixel_mm(rows)
    step_s = options.time_s / steps
    top_rate_mu_min = machine.beam.max_dose_rate_mu_min

    low_mm, high_mm = edges_mm[0], edges_mm[-1]
    if machine.jaws.x and (mlc.dosimetric_gap_mm or mlc.min_gap_mm):
        # A shut pair leaks between its tips, so it is allowed to wait behind a jaw.
        before_mm, after_mm = parking_places((low_mm, high_mm), machine)
        low_mm, high_mm = min(low_mm, before_mm), max(high_mm, after_mm)

    heights_mm = np.diff(rows.y_edges_mm)
    rate_change_mu_min_s = options.max_dose_rate_change_mu_min_s or np.inf
    # The errors of a high map pull harder on the tips, so the penalties grow with the peak, once
    # that needs more than ten steps at the top dose rate.
    tens_of_steps = rows.max_mu * 6 / (top_rate_mu_min * step_s)
    return SweepProblem(
        target=np.ascontiguousarray(rows.values[active] / (machine.beam.max_mu_s * step_s)),
        weight=(heights_mm / np.median(heights_mm))[active],
        cell_edges=np.concatenate(([-_FAR_EDGE], (edges_mm - edges_mm[0]) / bixel_mm, [_FAR_EDGE])),
        low=float(low_mm - edges_mm[0]) / bixel_mm,
        high=float(high_mm - edges_mm[0]) / bixel_mm,
        max_move=mlc.max_speed_mm_s * step_s / bixel_mm,
        min_gap=mlc.min_gap_mm / bixel_mm,
        tip_offset=mlc.tip_offset_mm / bixel_mm if options.compensate else 0.0,
        transmission=mlc.shut_transmission if options.compensate else 0.0,
        icc=mlc.icc,
        stepwise=options.exposure == "stepwise",
        min_rate=1.0 if options.fixed_dose_rate else 0.0,
        max_rate_change=min(1.0, rate_change_mu_min_s * step_s / top_rate_mu_min),
        stiffness=_STIFFNESS * max(1.0, tens_of_steps),
    )


def mean_bixel_mm(rows: FluenceMap) -> float:
    """Return the problem's unit of length."""
    return float(np.diff(rows.x_edges_mm).mean())
