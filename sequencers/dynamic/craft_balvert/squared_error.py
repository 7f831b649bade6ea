"""The objective of equation 3 and its gradient, for leaves that move evenly between knots.

The exposure of equation 1 is taken apart by leaf: a step's MU go to all that lies left of the
right tip, less all that lies left of the left tip. Each tip then touches only the cells that it
crosses, so a row costs about its steps plus its columns, and not their product.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.compiled import in_place_kernel, kernel_step
from sequencers.dynamic.craft_balvert.problem import LEFT, RIGHT, SweepProblem


class CellSums(NamedTuple):
    """Working space for one row, with a value for each cell.

    Attributes:
        mu: The MU given while a tip is in the cell, positive for the right tip and negative for
            the left.
        moment: Those MU, each times the tip's distance from the cell's left edge.
        slope: The derivative of the error by the cell's opening, in MU times length.
        slope_integral: The integral of `slope` along the row, up to the cell's left edge.
    """

    mu: Floats
    moment: Floats
    slope: Floats
    slope_integral: Floats


class Gradient(NamedTuple):
    """The error's derivatives by `tips[row, bank, knot]` and `rates[step]`, and working space."""

    tips: Floats
    rates: Floats
    sums: CellSums


def new_gradient(problem: SweepProblem, tips: Floats) -> Gradient:
    """Return room for the gradient at tips of this shape."""
    steps = tips.shape[2] - 1
    sums = CellSums(*np.zeros((len(CellSums._fields), len(problem.cell_edges))))
    return Gradient(np.zeros_like(tips), np.zeros(steps), sums)


@in_place_kernel
def squared_error(
    problem: SweepProblem, tips: Floats, rates: Floats, first: int, stop: int, gradient: Gradient
) -> float:
    """Return the error of the rows in `range(first, stop)` with its penalties; fill in `gradient`.

    The speed limit and the range of the dose rate have no penalty: they are bounds of the descent.
    """
    total_mu = 0.0
    for step in range(len(rates)):
        gradient.rates[step] = 0.0
        total_mu += rates[step]

    # Each step below adds its terms to `error` and returns the new sum.
    error = 0.0
    for row in range(first, stop):
        _expose_row(problem, tips, rates, row, gradient.sums)
        error, leak_slope = _add_row_error(error, problem, row, total_mu, gradient.sums)
        _differentiate_row(problem, tips, rates, row, leak_slope, gradient)
        error = _add_gap_and_range_penalty(error, problem, tips, row, gradient.tips)
    if problem.icc:
        # The rows just outside the range count too, since they are in the way of those inside.
        for row in range(max(first, 1), min(stop + 1, len(tips))):
            error = _add_icc_penalty(error, problem, tips, row, row - 1, gradient.tips)
            error = _add_icc_penalty(error, problem, tips, row - 1, row, gradient.tips)
    if problem.max_rate_change < 1:
        error = _add_rate_change_penalty(error, problem, rates, gradient.rates)
    return error


@kernel_step
def _expose_row(
    problem: SweepProblem, tips: Floats, rates: Floats, row: int, sums: CellSums
) -> None:
    """Equations 1 and 2: spread each step's MU over the cells that each tip crosses in it."""
    edges = problem.cell_edges
    for cell in range(len(edges) - 1):
        sums.mu[cell] = sums.moment[cell] = 0.0
    for bank in range(2):
        cell = 1
        for step in range(len(rates)):
            start, finish = _field_edge(problem, tips, row, bank, step)
            x, end = min(start, finish), max(start, finish)
            mu = _outward(bank) * rates[step]
            cell = _cell_at(edges, x, cell)
            mu_per_length = mu / (end - x) if end > edges[cell + 1] else 0.0
            while end > edges[cell + 1]:
                part = mu_per_length * (edges[cell + 1] - x)
                sums.mu[cell] += part
                sums.moment[cell] += part * ((x + edges[cell + 1]) / 2 - edges[cell])
                mu -= part
                cell += 1
                x = edges[cell]
            sums.mu[cell] += mu
            sums.moment[cell] += mu * ((x + end) / 2 - edges[cell])


@kernel_step
def _add_row_error(
    error: float, problem: SweepProblem, row: int, total_mu: float, sums: CellSums
) -> tuple[float, float]:
    """Add the row's squared differences of equation 3, and fill in the slopes of `sums`.

    Also return the derivative of the row's error by `total_mu`, which acts through transmission.
    """
    edges, weight = problem.cell_edges, problem.weight[row]
    far_right_cell = len(edges) - 2
    blocked = 1 - problem.transmission
    mu_to_the_right = sums.mu[far_right_cell]
    leak_slope = 0.0
    for cell in range(far_right_cell - 1, 0, -1):
        per_width = 1 / (edges[cell + 1] - edges[cell])
        open_mu = mu_to_the_right + sums.moment[cell] * per_width
        fluence = problem.transmission * total_mu + blocked * open_mu
        excess = fluence - problem.target[row, cell - 1]
        mu_to_the_right += sums.mu[cell]
        error += weight * excess * excess
        leak_slope += 2 * weight * excess * problem.transmission
        sums.slope[cell] = 2 * weight * excess * blocked * per_width
    for cell in range(1, far_right_cell):
        width = edges[cell + 1] - edges[cell]
        sums.slope_integral[cell + 1] = sums.slope_integral[cell] + sums.slope[cell] * width
    return error, leak_slope


@kernel_step
def _differentiate_row(
    problem: SweepProblem,
    tips: Floats,
    rates: Floats,
    row: int,
    leak_slope: float,
    gradient: Gradient,
) -> None:
    """Appendix B, for even motion: carry the cells' slopes back to the row's tips and the rates."""
    for bank in range(2):
        sign, cell = _outward(bank), 1
        gradient.tips[row, bank, 0] = 0.0
        for step in range(len(rates)):
            start, finish = _field_edge(problem, tips, row, bank, step)
            low, high = min(start, finish), max(start, finish)
            cell = _cell_at(problem.cell_edges, low, cell)
            by_mu, by_shift, by_high_end, cell = _means_along(
                problem.cell_edges, gradient.sums, low, high, cell
            )
            # Moving both ends shifts the whole path, so their derivatives add up to `by_shift`.
            if problem.stepwise:
                by_finish = 0.0
            elif finish >= start:
                by_finish = by_high_end
            else:
                by_finish = by_shift - by_high_end
            gradient.tips[row, bank, step] += sign * rates[step] * (by_shift - by_finish)
            gradient.tips[row, bank, step + 1] = sign * rates[step] * by_finish
            # Each of the two banks adds half of what the row has through transmission.
            gradient.rates[step] += sign * by_mu + leak_slope / 2


@kernel_step
def _means_along(
    edges: Floats, sums: CellSums, low: float, high: float, cell: int
) -> tuple[float, float, float, int]:
    """Average the slopes over a right tip's path from `low`, which is in `cell`, to `high`.

    Return the error's derivatives by the step's MU, by a shift of the whole path and by a move of
    its high end alone, the last two for one MU; and then the cell in which the path ends.
    """
    by_mu = by_shift = by_high_end = 0.0
    x, share_done = low, 0.0
    per_length = 1 / (high - low) if high > edges[cell + 1] else 0.0
    while True:
        leaves_cell = high > edges[cell + 1]
        end = edges[cell + 1] if leaves_cell else high
        # The last cell takes what is left, so that a tip at rest needs no division by 0.
        share = (end - x) * per_length if leaves_cell else 1 - share_done
        slope = sums.slope[cell]
        by_mu += share * (sums.slope_integral[cell] + slope * ((x + end) / 2 - edges[cell]))
        by_shift += share * slope
        by_high_end += share * slope * (share_done + share / 2)
        if not leaves_cell:
            return by_mu, by_shift, by_high_end, cell
        share_done += share
        x = end
        cell += 1


@kernel_step
def _add_gap_and_range_penalty(
    error: float, problem: SweepProblem, tips: Floats, row: int, by_tip: Floats
) -> float:
    """Equation 3's L <= R, widened to the least gap, and its outer bounds on L and R."""
    stiffness = problem.stiffness
    for knot in range(tips.shape[2]):
        left, right = tips[row, LEFT, knot], tips[row, RIGHT, knot]
        too_close = max(0.0, left + problem.min_gap - right)
        too_low = max(0.0, problem.low - left)
        too_high = max(0.0, right - problem.high)
        error += stiffness * (too_close * too_close + too_low * too_low + too_high * too_high)
        by_tip[row, LEFT, knot] += 2 * stiffness * (too_close - too_low)
        by_tip[row, RIGHT, knot] += 2 * stiffness * (too_high - too_close)
    return error


@kernel_step
def _add_icc_penalty(
    error: float, problem: SweepProblem, tips: Floats, row: int, neighbour: int, by_tip: Floats
) -> float:
    """Penalise the row's left leaf for passing its neighbour's right leaf."""
    for knot in range(tips.shape[2]):
        overlap = max(0.0, tips[row, LEFT, knot] - tips[neighbour, RIGHT, knot])
        error += problem.stiffness * overlap * overlap
        by_tip[row, LEFT, knot] += 2 * problem.stiffness * overlap
        by_tip[neighbour, RIGHT, knot] -= 2 * problem.stiffness * overlap
    return error


@kernel_step
def _add_rate_change_penalty(
    error: float, problem: SweepProblem, rates: Floats, by_rate: Floats
) -> float:
    """Penalise changes of the dose rate beyond their limit, which section 5 suggests."""
    limit = problem.max_rate_change
    for step in range(1, len(rates)):
        change = rates[step] - rates[step - 1]
        excess = change - min(max(change, -limit), limit)
        error += problem.stiffness * excess * excess
        by_rate[step] += 2 * problem.stiffness * excess
        by_rate[step - 1] -= 2 * problem.stiffness * excess
    return error


@kernel_step
def _field_edge(
    problem: SweepProblem, tips: Floats, row: int, bank: int, step: int
) -> tuple[float, float]:
    """Return where the radiation ends under a leaf, as the step starts and as it finishes."""
    offset = _outward(bank) * problem.tip_offset
    start = tips[row, bank, step] + offset
    if problem.stepwise:
        return start, start
    return start, tips[row, bank, step + 1] + offset


@kernel_step
def _outward(bank: int) -> float:
    """Return the direction in which a leaf opens: -1 for the left bank and 1 for the right."""
    return 2.0 * bank - 1


@kernel_step
def _cell_at(edges: Floats, x: float, cell: int) -> int:
    """Return the cell that holds `x`. A tip moves little, so walking from its last `cell` is quick."""
    while x < edges[cell]:
        cell -= 1
    while x >= edges[cell + 1]:
        cell += 1
    return cell
