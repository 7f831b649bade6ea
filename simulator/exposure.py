"""The exposure of a strip behind moving leaves and jaws, integrated in closed form.

Between control points every tip is linear in MU, so a strip's opening is linear between the
moments at which one tip takes over from another or a cross jaw passes the strip's side. Each
such piece is integrated exactly, partial pixels included.
"""

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel


def strip_exposures(
    tips: Floats, mu: Floats, lefts: Ints, rights: Ints, sides: Floats, edges_mm: Floats
) -> Floats:
    """Return the mean MU as `[strip, pixel]`.

    `tips[axis, point]` has the two cross jaws in rows -3 and -2, and `mu[interval]` is given
    between each point and the next. Strip s spans `sides[s]` and is open beyond all the axes
    `lefts[s]` and short of all `rights[s]`, whose unused places hold -1.
    """
    cells = np.concatenate(([-1e9], edges_mm, [1e9]))
    passed, partial = np.zeros((2, len(sides), len(cells) - 1))
    _integrate(tips, mu, lefts, rights, sides, cells, passed, partial)
    beyond = np.cumsum(passed[:, ::-1], axis=1)[:, -2::-1]
    exposure = beyond[:, 1:] + partial[:, 1:-1] / np.diff(edges_mm)
    exposure[exposure < 1e-12 * mu.sum()] = 0.0
    return exposure


@kernel
def _integrate(
    tips: Floats,
    mu: Floats,
    lefts: Ints,
    rights: Ints,
    sides: Floats,
    cells: Floats,
    passed: Floats,
    partial: Floats,
) -> None:
    """Add the MU left of each strip's right tip, and take off the MU left of its left tip."""
    breaks = np.empty(lefts.shape[1] ** 2 + 6)
    for s in range(len(sides)):
        low, high = sides[s, 0], sides[s, 1]
        left_cell = right_cell = 0
        for k in range(len(mu)):
            if mu[k] <= 0 or min(tips[-3, k], tips[-3, k + 1]) >= high:
                continue
            if max(tips[-2, k], tips[-2, k + 1]) <= low:
                continue
            count = 0
            for a in range(lefts.shape[1]):
                for b in range(a if lefts[s, a] >= 0 else 0):
                    for p, q in ((lefts[s, a], lefts[s, b]), (rights[s, a], rights[s, b])):
                        before, after = tips[p, k] - tips[q, k], tips[p, k + 1] - tips[q, k + 1]
                        if before * after < 0:
                            count = _insert(breaks, count, before / (before - after))
            for jaw in (-3, -2):
                for side in (low, high):
                    before, after = tips[jaw, k] - side, tips[jaw, k + 1] - side
                    if before * after < 0:
                        count = _insert(breaks, count, before / (before - after))
            before, after = tips[-2, k] - tips[-3, k], tips[-2, k + 1] - tips[-3, k + 1]
            if before * after < 0:
                count = _insert(breaks, count, before / (before - after))
            breaks[count] = 1.0

            start = l0 = r0 = w0 = 0.0
            for piece in range(-1, count + 1):
                end = breaks[piece] if piece >= 0 else 0.0
                l1, r1 = -np.inf, np.inf
                for a in range(lefts.shape[1]):
                    if lefts[s, a] >= 0:
                        l1 = max(l1, _mix(tips[lefts[s, a], k], tips[lefts[s, a], k + 1], end))
                        r1 = min(r1, _mix(tips[rights[s, a], k], tips[rights[s, a], k + 1], end))
                top = min(high, _mix(tips[-2, k], tips[-2, k + 1], end))
                w1 = max(0.0, top - max(low, _mix(tips[-3, k], tips[-3, k + 1], end)))
                w1 *= mu[k] / (high - low)
                if end > start and (r0 > l0 or r1 > l1):
                    # Only the share from t0 to t1 of the piece is open if the tips pass each other.
                    meet = (r0 - l0) / (r0 - l0 - r1 + l1) if r0 < l0 or r1 < l1 else 0.0
                    t0, t1 = meet if r0 < l0 else 0.0, meet if r1 < l1 else 1.0
                    length = (end - start) * (t1 - t0)
                    m0, m1 = _mix(w0, w1, t0) * length, _mix(w0, w1, t1) * length
                    x0, x1 = _mix(r0, r1, t0), _mix(r0, r1, t1)
                    right_cell = _sweep(x0, x1, m0, m1, cells, right_cell, passed, partial, s)
                    x0, x1 = _mix(l0, l1, t0), _mix(l0, l1, t1)
                    left_cell = _sweep(x0, x1, -m0, -m1, cells, left_cell, passed, partial, s)
                start, l0, r0, w0 = end, l1, r1, w1


@kernel
def _mix(first: float, second: float, share: float) -> float:
    return second if share == 1.0 else first + share * (second - first)


@kernel
def _insert(ascending: Floats, count: int, value: float) -> int:
    at = count
    while at and ascending[at - 1] > value:
        ascending[at] = ascending[at - 1]
        at -= 1
    ascending[at] = value
    return count + 1


@kernel
def _sweep(
    x0: float,
    x1: float,
    m0: float,
    m1: float,
    cells: Floats,
    cell: int,
    passed: Floats,
    partial: Floats,
    strip: int,
) -> int:
    """Book a tip's move from x0 to x1, at an MU density going from m0 to m1, to the cells it crosses.

    `passed` gets the MU spent in a cell and `partial` its moment about the cell's left edge.
    Returns the last cell, as the place to start looking next time.
    """
    if x1 < x0:
        x0, x1, m0, m1 = x1, x0, m1, m0
    while x0 < cells[cell]:
        cell -= 1
    while x0 >= cells[cell + 1]:
        cell += 1
    t, x, m = 0.0, x0, m0
    while True:
        last = x1 <= cells[cell + 1]
        x_next = x1 if last else cells[cell + 1]
        t_next = 1.0 if last else (x_next - x0) / (x1 - x0)
        m_next = m0 + t_next * (m1 - m0)
        a, b = x - cells[cell], x_next - cells[cell]
        passed[strip, cell] += (t_next - t) * (m + m_next) / 2
        partial[strip, cell] += (t_next - t) * (m * (2 * a + b) + m_next * (a + 2 * b)) / 6
        if last:
            return cell
        t, x, m, cell = t_next, x_next, m_next, cell + 1
