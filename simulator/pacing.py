"""The controller's look-ahead: a beam cut into timelines, each timed so that every axis keeps up."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats, Ints
from mlc_model.compiled import kernel
from mlc_model.delivery import Activity
from mlc_model.errors import InputError
from mlc_model.limits import MAX_BEAM_STEPS, MAX_BEAM_TIME_S
from mlc_model.plan import STILL_MM, Beam
from simulator.axis_limits import AxisLimits
from simulator.carriage_moves import carriage_times_s
from simulator.inertia import with_inertia
from simulator.timeline import MU, Timeline

_SHORTEST_S = 1e-11
"""The time of an interval in which nothing happens, so that knots keep their order."""


class _Stretch(NamedTuple):
    """Control points that are yet to be timed, with each interval's dose rate and least time."""

    first_point: int
    knots: Floats
    rate_mu_s: Floats
    least_s: Floats
    irradiates: bool


def plan_timelines(beam: Beam, machine: Machine, limits: AxisLimits) -> list[Timeline]:
    """Return the beam's timelines in order.

    A beam that stops late has given MU that belong to the next segment. That segment is the
    shorter for it and may vanish; the beam's total MU stands.

    Raises:
        InputError: The beam would take absurdly long.
    """
    knots = np.column_stack((beam.all_axes(), beam.mu))
    rate_mu_s = machine.beam.ceilings_mu_min(beam) / 60
    least_s = carriage_times_s(beam, machine)
    if beam.time_s is not None:
        least_s = np.maximum(least_s, np.diff(beam.time_s))
    stops = _planned_stops(beam)
    bounds = [0, *(np.flatnonzero(np.diff(stops)) + 1).tolist(), len(stops)]

    stretches, given_mu = [], 0.0
    for first, last in pairwise(bounds):
        part, rates = knots[first : last + 1].copy(), rate_mu_s[first:last]
        part[:, MU] = np.maximum(part[:, MU], given_mu)
        stretches.append(_Stretch(first, part, rates, least_s[first:last], not stops[first]))
        late_mu = min(part[-1, MU] + rates[-1] * machine.beam.stop_latency_s, beam.total_mu)
        if part[0, MU] < part[-1, MU] < late_mu:
            overshoot = part[[-1, -1]]
            overshoot[1, MU] = given_mu = late_mu
            stretches.append(_Stretch(last, overshoot, rates[-1:], np.zeros(1), True))

    period_s = machine.controller.period_s
    timelines = [_quickest_timeline(stretch, machine, limits) for stretch in stretches]
    moving_s = sum(timeline.duration_s for timeline in timelines if timeline.moves)
    require_finite_run(sum(timeline.duration_s for timeline in timelines), moving_s / period_s)
    return [with_inertia(timeline, limits, period_s) for timeline in timelines]


def require_finite_run(time_s: float, steps: float) -> None:
    """Raise InputError for a beam that takes longer than any real one."""
    if time_s > MAX_BEAM_TIME_S or steps > MAX_BEAM_STEPS:
        raise InputError(
            f"it would take {time_s:.3g} s and {steps:.0f} controller steps or more, and the "
            f"limits are {MAX_BEAM_TIME_S:g} s and {MAX_BEAM_STEPS} steps a beam. Check the MU, "
            "the dose rate and the leaf speed, and anything that holds the beam"
        )


def _planned_stops(beam: Beam) -> Bools:
    """Return the intervals in which the beam goes off and the axes come to rest.

    These are the intervals without MU, unless they lie in a dynamic beam that turns the gantry
    there or states its own times: then the motion flows on through them.
    """
    stops = ~beam.beam_on
    if not stops.any() or not beam.is_dynamic:
        return stops
    if beam.time_s is not None:
        return np.zeros_like(stops)
    return stops & (np.abs(np.diff(beam.gantry_deg)) <= STILL_MM)


def _quickest_timeline(stretch: _Stretch, machine: Machine, limits: AxisLimits) -> Timeline:
    """Time a stretch at top speed or, if its leaf moves are too short to reach that, at less."""
    speed = limits.speed if stretch.irradiates else limits.beam_off_speed
    timeline, leaf_paced_s = _timeline_at(speed, stretch, machine, limits)
    if not 0 < leaf_paced_s < timeline.ramp_s:
        return timeline
    # Slowing the leaves by a factor f makes the time f * leaf_paced_s + ramp_s / f, which is
    # least where the two terms are equal. For one move of d, that is 2 sqrt(d / a).
    slower = speed.copy()
    slower[: limits.leaf_count] *= np.sqrt(leaf_paced_s / timeline.ramp_s)
    gentler, _ = _timeline_at(slower, stretch, machine, limits)
    return gentler if gentler.duration_s < timeline.duration_s else timeline


def _timeline_at(
    speed: Floats, stretch: _Stretch, machine: Machine, limits: AxisLimits
) -> tuple[Timeline, float]:
    """Return the timeline at these top speeds, and for how long a leaf sets its pace."""
    intervals = len(stretch.knots) - 1
    knot_s = np.zeros(intervals + 1)
    activity, leaf = np.empty((2, intervals), np.int64)
    moves, leaf_paced_s = _time_intervals(stretch, speed, limits.activity, knot_s, activity, leaf)
    swing_mm_s = _widest_swing(knot_s, stretch.knots, limits.leaf_count) if moves else 0.0
    timeline = Timeline(
        knot_s=knot_s,
        knots=stretch.knots,
        ramp_s=swing_mm_s / machine.mlc.max_acceleration_mm_s2,
        irradiates=stretch.irradiates,
        moves=moves,
        top_rate_mu_s=float(stretch.rate_mu_s.max()),
        activity=activity,
        limiting_leaf=leaf,
        heading_for=np.arange(intervals) + (stretch.first_point + 1),
    )
    return timeline, leaf_paced_s


@kernel
def _time_intervals(
    stretch: _Stretch,
    speed: Floats,
    activity_of_axis: Ints,
    knot_s: Floats,
    activity: Ints,
    leaf: Ints,
) -> tuple[bool, float]:
    """Give each interval the time of its slowest part, and fill the last three arrays.

    Return whether any axis moves, and for how long a leaf sets the pace.
    """
    knots = stretch.knots
    moves, leaf_paced_s = False, 0.0
    for k in range(len(knots) - 1):
        moving_s, slowest = 0.0, 0
        for axis in range(len(speed)):
            distance = abs(knots[k + 1, axis] - knots[k, axis])
            moves |= distance > 0
            if distance / speed[axis] > moving_s:
                moving_s, slowest = distance / speed[axis], axis
        dose_s = (knots[k + 1, MU] - knots[k, MU]) / stretch.rate_mu_s[k]
        duration_s = max(moving_s, dose_s, stretch.least_s[k], _SHORTEST_S)
        knot_s[k + 1] = knot_s[k] + duration_s

        by_leaf = activity_of_axis[slowest] == Activity.LEAF_SPEED.value
        if by_leaf and moving_s == duration_s:
            leaf_paced_s += duration_s
        # In a tie, the dose rate is named first, and then the plan's own time.
        tie_s = duration_s * (1 - 1e-6) - _SHORTEST_S
        leaf[k] = -1
        if dose_s <= 0:
            activity[k] = Activity.TRAVEL.value
        elif dose_s >= tie_s:
            activity[k] = Activity.DOSE_RATE.value
        elif stretch.least_s[k] >= tie_s:
            activity[k] = Activity.PLANNED_TIME.value
        else:
            activity[k] = activity_of_axis[slowest]
            if by_leaf:
                leaf[k] = slowest
    return moves, leaf_paced_s


@kernel
def _widest_swing(knot_s: Floats, knots: Floats, leaf_count: int) -> float:
    """Return the widest range of velocity that any leaf goes through, from rest to rest."""
    lowest, highest = np.zeros(leaf_count), np.zeros(leaf_count)
    swing = 0.0
    for k in range(len(knots) - 1):
        duration_s = max(knot_s[k + 1] - knot_s[k], _SHORTEST_S)
        for leaf in range(leaf_count):
            velocity = (knots[k + 1, leaf] - knots[k, leaf]) / duration_s
            lowest[leaf] = min(lowest[leaf], velocity)
            highest[leaf] = max(highest[leaf], velocity)
            swing = max(swing, highest[leaf] - lowest[leaf])
    return swing
