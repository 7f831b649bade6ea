"""The exposure of a strip behind moving leaves and jaws, integrated in closed form.

A strip runs along the leaves' travel. It is open from the greatest of some left tips to the least
of some right tips, and as far across as the two cross jaws allow. Between control points every
tip is linear in MU, so the opening is linear between the moments at which one tip takes over from
another or a cross jaw passes the strip's side. Each such piece is integrated exactly, partial
pixels included.

The MU that reach a point are those given while the right tip is beyond it, less those given while
the left tip is. So each tip only books the MU that it spends in each pixel, and a running sum
from the right turns the bookings into exposure.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel, kernel_step

_FAR_MM = 1e9
_ROUNDING = 1e-12
_MOST_JAW_BREAKS = 5
"""Each cross jaw can pass each side of a strip, and the two can pass each other."""


class BeamOnMotion(NamedTuple):
    """The positions of a beam's axes while it is on. A step leads from each point to the next.

    Attributes:
        tips: Positions in mm as `[axis, point]`.
        lower_jaw, upper_jaw: The positions of the two cross jaws at each point.
        step_mu: The MU of each step.
        step_part: The part of the result, from 0, to which each step adds.
    """

    tips: Floats
    lower_jaw: Floats
    upper_jaw: Floats
    step_mu: Floats
    step_part: Ints


class Strips(NamedTuple):
    """Strip s spans `low_mm[s]` to `high_mm[s]`, and is bounded by the axes `lefts[s]` and `rights[s]`.

    Each list starts with a jaw, and goes on with leaves. It may name a leaf twice.
    """

    low_mm: Floats
    high_mm: Floats
    lefts: Ints
    rights: Ints


class _Ledger(NamedTuple):
    """What the tips have booked, as `[part, cell]`. The cells are the pixels, and one on each side.

    `spent_mu` is the MU spent in a cell, and `moment` their moment about its left edge.
    """

    cell_edges: Floats
    spent_mu: Floats
    moment: Floats


class _Side(NamedTuple):
    """One side of a strip's opening: its axes, and at each point the tip that bounds it.

    `sign` is 1 for the left side and -1 for the right. `cell[0]` is where the tip was last seen.
    """

    axes: Ints
    sign: float
    tip_offset_mm: float
    position: Floats
    leader: Ints
    cell: Ints


def strip_exposures(
    motion: BeamOnMotion, parts: int, strips: Strips, edges_mm: Floats, tip_offset_mm: float
) -> Floats:
    """Return the mean MU as `[part, strip, pixel]`, with each leaf drawn back by the offset."""
    cell_edges = np.concatenate(([-_FAR_MM], edges_mm, [_FAR_MM]))
    ledger = _Ledger(cell_edges, *np.zeros((2, parts, len(cell_edges) - 1)))
    exposure = np.empty((parts, len(strips.low_mm), len(edges_mm) - 1))
    positions = np.empty((2, motion.tips.shape[1]))
    leaders, cells = np.empty(positions.shape, np.int64), np.zeros((2, 1), np.int64)
    axes = np.empty((2, strips.lefts.shape[1]), np.int64)
    left = _Side(axes[0], 1.0, float(tip_offset_mm), positions[0], leaders[0], cells[0])
    right = _Side(axes[1], -1.0, float(tip_offset_mm), positions[1], leaders[1], cells[1])
    breaks = np.empty(axes.shape[1] ** 2 + _MOST_JAW_BREAKS + 1)
    least_mu = _ROUNDING * float(motion.step_mu.sum())
    _integrate(motion, strips, left, right, ledger, breaks, least_mu, exposure)
    return exposure


def add_to_pixels(
    total: Floats, edges_mm: Floats, strips: Strips, exposure: Floats, weight: float
) -> None:
    """Add the weighted exposure of ascending strips to `total[part, row, pixel]`, by overlap."""
    _spread(total, np.array(edges_mm), strips.low_mm, strips.high_mm, exposure, float(weight))


@kernel
def _integrate(
    motion: BeamOnMotion,
    strips: Strips,
    left: _Side,
    right: _Side,
    ledger: _Ledger,
    breaks: Floats,
    least_mu: float,
    exposure: Floats,
) -> None:
    for strip in range(len(strips.low_mm)):
        for k in range(len(left.axes)):
            left.axes[k], right.axes[k] = strips.lefts[strip, k], strips.rights[strip, k]
        _follow_leaders(motion.tips, left)
        _follow_leaders(motion.tips, right)
        _book_strip(
            motion, strips.low_mm[strip], strips.high_mm[strip], left, right, ledger, breaks
        )
        _settle(ledger, least_mu, exposure, strip)


@kernel_step
def _follow_leaders(tips: Floats, side: _Side) -> None:
    """Find at each point which of a side's axes reaches furthest into the field, and where it is."""
    for point in range(tips.shape[1]):
        side.position[point], side.leader[point] = tips[side.axes[0], point], 0
    for k in range(1, len(side.axes)):
        axis, offset = side.axes[k], side.sign * side.tip_offset_mm
        for point in range(tips.shape[1]):
            tip = tips[axis, point] - offset
            if side.sign * (tip - side.position[point]) > 0:
                side.position[point], side.leader[point] = tip, k


@kernel_step
def _book_strip(
    motion: BeamOnMotion,
    low: float,
    high: float,
    left: _Side,
    right: _Side,
    ledger: _Ledger,
    breaks: Floats,
) -> None:
    """Book each step. Most need no cutting, since a tip that leads at both ends leads throughout."""
    lower, upper = motion.lower_jaw, motion.upper_jaw
    for step in range(len(motion.step_mu)):
        mu, end = motion.step_mu[step], step + 1
        if mu <= 0 or min(lower[step], lower[end]) >= high or max(upper[step], upper[end]) <= low:
            continue
        in_one_piece = (
            left.leader[step] == left.leader[end]
            and right.leader[step] == right.leader[end]
            and max(lower[step], lower[end]) <= low
            and min(upper[step], upper[end]) >= high
        )
        if in_one_piece:
            first = (left.position[step], right.position[step], mu)
            last = (left.position[end], right.position[end], mu)
            _book_piece(first, last, left, right, ledger, motion.step_part[step])
        else:
            _book_in_pieces(motion, step, low, high, left, right, ledger, breaks)


@kernel_step
def _book_in_pieces(
    motion: BeamOnMotion,
    step: int,
    low: float,
    high: float,
    left: _Side,
    right: _Side,
    ledger: _Ledger,
    breaks: Floats,
) -> None:
    """Cut a step wherever the opening's rate of change may jump, and book each piece."""
    count = _tip_breaks(motion.tips, step, left, breaks, 0)
    count = _tip_breaks(motion.tips, step, right, breaks, count)
    lower, upper = motion.lower_jaw, motion.upper_jaw
    for jaw in (lower, upper):
        for side_mm in (low, high):
            count = _add_break(breaks, count, jaw[step] - side_mm, jaw[step + 1] - side_mm)
    count = _add_break(breaks, count, upper[step] - lower[step], upper[step + 1] - lower[step + 1])
    breaks[count] = 1.0

    start = start_left = start_right = start_share = 0.0
    for piece in range(-1, count + 1):
        end = breaks[piece] if piece >= 0 else 0.0
        end_left = _bound_at(motion.tips, step, end, left)
        end_right = _bound_at(motion.tips, step, end, right)
        top = min(high, _mix(upper[step], upper[step + 1], end))
        bottom = max(low, _mix(lower[step], lower[step + 1], end))
        end_share = max(0.0, top - bottom) / (high - low)
        if end > start:
            mu = motion.step_mu[step] * (end - start)
            first, last = (
                (start_left, start_right, mu * start_share),
                (end_left, end_right, mu * end_share),
            )
            _book_piece(first, last, left, right, ledger, motion.step_part[step])
        start, start_left, start_right, start_share = end, end_left, end_right, end_share


@kernel_step
def _tip(tips: Floats, side: _Side, k: int, point: int) -> float:
    """Return where the shadow of a side's axis begins. A jaw has no rounded tip."""
    return tips[side.axes[k], point] - (side.sign * side.tip_offset_mm if k else 0.0)


@kernel_step
def _tip_breaks(tips: Floats, step: int, side: _Side, breaks: Floats, count: int) -> int:
    """Add the moments at which two of a side's tips pass each other."""
    for k in range(len(side.axes)):
        for other in range(k):
            before = _tip(tips, side, k, step) - _tip(tips, side, other, step)
            after = _tip(tips, side, k, step + 1) - _tip(tips, side, other, step + 1)
            count = _add_break(breaks, count, before, after)
    return count


@kernel_step
def _add_break(breaks: Floats, count: int, before: float, after: float) -> int:
    """If a distance changes sign, add that moment to the ascending breaks. Return their count."""
    if before * after >= 0:
        return count
    moment, at = before / (before - after), count
    while at and breaks[at - 1] > moment:
        breaks[at] = breaks[at - 1]
        at -= 1
    breaks[at] = moment
    return count + 1


@kernel_step
def _bound_at(tips: Floats, step: int, moment: float, side: _Side) -> float:
    """Return where a side of the opening is at a moment, from 0 to 1, of a step."""
    furthest = -np.inf
    for k in range(len(side.axes)):
        tip = _mix(_tip(tips, side, k, step), _tip(tips, side, k, step + 1), moment)
        furthest = max(furthest, side.sign * tip)
    return side.sign * furthest


@kernel_step
def _mix(first: float, second: float, share: float) -> float:
    return second if share == 1.0 else first + share * (second - first)


@kernel_step
def _book_piece(
    first: tuple[float, float, float],
    last: tuple[float, float, float],
    left: _Side,
    right: _Side,
    ledger: _Ledger,
    part: int,
) -> None:
    """Book a piece in which all is linear. Each end is (left tip, right tip, MU for the whole piece)."""
    (left_0, right_0, mu_0), (left_1, right_1, mu_1) = first, last
    gap_0, gap_1 = right_0 - left_0, right_1 - left_1
    if gap_0 <= 0 and gap_1 <= 0:
        return
    if gap_0 < 0 or gap_1 < 0:
        # The tips pass each other, and only the share before or after that is open.
        meet = gap_0 / (gap_0 - gap_1)
        tip, mu = _mix(left_0, left_1, meet), _mix(mu_0, mu_1, meet)
        if gap_0 < 0:
            left_0, right_0, mu_0, mu_1 = tip, tip, mu * (1 - meet), mu_1 * (1 - meet)
        else:
            left_1, right_1, mu_0, mu_1 = tip, tip, mu_0 * meet, mu * meet
    _book_move(right_0, right_1, mu_0, mu_1, right, ledger, part)
    _book_move(left_0, left_1, -mu_0, -mu_1, left, ledger, part)


@kernel_step
def _book_move(
    from_mm: float,
    to_mm: float,
    from_mu: float,
    to_mu: float,
    side: _Side,
    ledger: _Ledger,
    part: int,
) -> None:
    """Book a tip's move to the cells that it crosses, at a rate going from `from_mu` to `to_mu`."""
    if to_mm < from_mm:
        from_mm, to_mm, from_mu, to_mu = to_mm, from_mm, to_mu, from_mu
    edges, cell = ledger.cell_edges, side.cell[0]
    while from_mm < edges[cell]:
        cell -= 1
    while from_mm >= edges[cell + 1]:
        cell += 1
    entered, entry_mm, entry_mu = 0.0, from_mm, from_mu
    while True:
        is_last = to_mm <= edges[cell + 1]
        exit_mm = to_mm if is_last else edges[cell + 1]
        exited = 1.0 if is_last else (exit_mm - from_mm) / (to_mm - from_mm)
        exit_mu = from_mu + exited * (to_mu - from_mu)
        # The integrals of a linear rate, and of that rate times the linear depth in the cell.
        near, far, share = entry_mm - edges[cell], exit_mm - edges[cell], exited - entered
        ledger.spent_mu[part, cell] += share * (entry_mu + exit_mu) / 2
        ledger.moment[part, cell] += (
            share * (entry_mu * (2 * near + far) + exit_mu * (near + 2 * far)) / 6
        )
        if is_last:
            side.cell[0] = cell
            return
        entered, entry_mm, entry_mu, cell = exited, exit_mm, exit_mu, cell + 1


@kernel_step
def _settle(ledger: _Ledger, least_mu: float, exposure: Floats, strip: int) -> None:
    """Turn the bookings into a strip's exposure, and clear them. Less than `least_mu` is rounding."""
    edges, (parts, cells) = ledger.cell_edges, ledger.spent_mu.shape
    for part in range(parts):
        beyond_mu = 0.0
        for cell in range(cells - 1, -1, -1):
            if 0 < cell < cells - 1:
                mu = beyond_mu + ledger.moment[part, cell] / (edges[cell + 1] - edges[cell])
                exposure[part, strip, cell - 1] = mu if mu >= least_mu else 0.0
            beyond_mu += ledger.spent_mu[part, cell]
            ledger.spent_mu[part, cell] = ledger.moment[part, cell] = 0.0


@kernel
def _spread(
    total: Floats, edges: Floats, low_mm: Floats, high_mm: Floats, exposure: Floats, weight: float
) -> None:
    first_row = 0
    for strip in range(len(low_mm)):
        while first_row < len(edges) - 1 and edges[first_row + 1] <= low_mm[strip]:
            first_row += 1
        for row in range(first_row, len(edges) - 1):
            if edges[row] >= high_mm[strip]:
                break
            overlap_mm = min(edges[row + 1], high_mm[strip]) - max(edges[row], low_mm[strip])
            share = overlap_mm / (edges[row + 1] - edges[row])
            # Edges that differ only by rounding must not smear whole numbers into fractions.
            if share < 10 * _ROUNDING:
                continue
            if share > 1 - 10 * _ROUNDING:
                share = 1.0
            for part in range(len(total)):
                add_scaled(total[part, row], exposure[part, strip], weight * share)


@kernel_step
def add_scaled(total: Floats, added: Floats, weight: float) -> None:
    """Add a multiple of one row to another, in a loop that the compiler vectorises."""
    for k in range(len(total)):
        total[k] += weight * added[k]
