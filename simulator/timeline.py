"""A timeline: a timed run of control points, and the set points along it."""

from typing import NamedTuple

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel

MU = -1
"""The column of the MU in knots and set points. It follows those of `Beam.all_axes`."""


class Timeline(NamedTuple):
    """A run of control points that is delivered, or travelled, without a planned stop.

    Set points are the mean of the motion between the knots over the last `ramp_s`. A mean turns
    each change of speed into a ramp within the leaves' acceleration. It is also one mix of legal
    apertures for all leaves, so it never brings them nearer a collision than the plan does.

    The time into a timeline is called its progress. It stands still during a hold.

    Attributes:
        knot_s: The progress at which each knot is reached.
        knots: `[knot, column]`: the axes and then the MU.
        ramp_s: The length of that mean.
        irradiates: False for a move with the beam off.
        moves: Whether any axis moves.
        top_rate_mu_s: The highest dose rate that the beam is allowed.
        activity, limiting_leaf: What sets the pace of each interval between knots.
        heading_for: The beam's control point that each interval leads to.
    """

    knot_s: Floats
    knots: Floats
    ramp_s: float
    irradiates: bool
    moves: bool
    top_rate_mu_s: float
    activity: Ints
    limiting_leaf: Ints
    heading_for: Ints

    @property
    def duration_s(self) -> float:
        """The progress at which the set points reach the last knot."""
        return float(self.knot_s[-1]) + self.ramp_s


@kernel
def knot_before(knot_s: Floats, at_s: float) -> int:
    """Return the last knot at or before a time, or the first if there is none."""
    low, high = 0, len(knot_s)
    while high - low > 1:
        middle = (low + high) // 2
        if knot_s[middle] <= at_s:
            low = middle
        else:
            high = middle
    return low


@kernel
def interval_at(knot_s: Floats, ramp_s: float, progress_s: float) -> int:
    """Return the interval that is under way. Set points pass a knot half a ramp late."""
    last = len(knot_s) - 2
    interval = min(knot_before(knot_s, progress_s - ramp_s / 2), last)
    # The subtraction above may round to just short of a knot that has been reached.
    while interval < last and knot_s[interval + 1] + ramp_s / 2 <= progress_s:
        interval += 1
    return interval


@kernel
def set_points(knot_s: Floats, knots: Floats, ramp_s: float, at_s: float, out: Floats) -> None:
    """Fill `out` with the mean of the timeline's motion over the `ramp_s` that end at `at_s`."""
    last = len(knot_s) - 1
    ramp_s = ramp_s if ramp_s > 1e-9 else 0.0
    first = last if at_s >= knot_s[last] + ramp_s else knot_before(knot_s, at_s - ramp_s)
    for axis in range(len(out)):
        out[axis] = knots[first, axis]
    for k in range(first, last):
        if knot_s[k] >= at_s:
            break
        length = knot_s[k + 1] - knot_s[k]
        if ramp_s:
            # The mean, over the ramp, of the share of this interval's move that is done.
            low, high = max(knot_s[k], at_s - ramp_s), min(knot_s[k + 1], at_s)
            done = ((high - low) * ((low + high) / 2 - knot_s[k]) / length + at_s - high) / ramp_s
        else:
            done = (at_s - knot_s[k]) / length
        for axis in range(len(out)):
            out[axis] += done * (knots[k + 1, axis] - knots[k, axis])
