"""The controller's look-ahead: a beam cut into courses, each timed so that every axis keeps up."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel
from mlc_model.delivery import Activity
from mlc_model.plan import STILL_MM, Beam

_SHORTEST_S = 1e-11
_EASING_STEPS = 20


@dataclass(frozen=True, eq=False)
class Course:
    """A run of control points that is delivered, or travelled, without a planned stop.

    `knots[point]` holds the axes and then the MU, reached at `knot_s[point]` into the course.
    Set points are the mean of that motion over the last `ramp_s`. A mean turns each change of
    speed into a ramp within the acceleration limit, and, being one mix of legal apertures for
    all leaves, never brings them nearer a collision than the plan does.
    """

    knot_s: Floats
    knots: Floats
    ramp_s: float
    irradiates: bool
    moves: bool
    activity: Ints
    limiting_leaf: Ints
    heading_for: Ints
    """The beam's control point that each interval between knots leads to."""

    @property
    def duration_s(self) -> float:
        return float(self.knot_s[-1]) + self.ramp_s

    def interval_at(self, progress_s: Floats) -> Ints:
        """Return which interval between knots is under way."""
        return np.searchsorted(self.knot_s[1:-1] + self.ramp_s / 2, progress_s, side="right")


def axis_speeds(beam: Beam, machine: Machine, beam_on: bool) -> Floats:
    """Return the top speed of each of `beam.axes()`."""
    mlc, gantry = machine.mlc, machine.gantry
    return _per_axis(
        beam,
        mlc.max_speed_mm_s * (1.0 if beam_on else mlc.beam_off_speed_factor),
        machine.jaws.max_speed_mm_s,
        gantry.max_speed_deg_s * (1.0 if beam_on else gantry.beam_off_speed_factor),
    )


def axis_accelerations(beam: Beam, machine: Machine) -> Floats:
    """Return the top acceleration of each of `beam.axes()`."""
    leaf, gantry = machine.mlc.max_acceleration_mm_s2, machine.gantry.max_acceleration_deg_s2
    return _per_axis(beam, leaf, np.inf, gantry)


def plot_courses(beam: Beam, machine: Machine) -> list[Course]:
    """Return the beam's courses in order.

    An interval without MU is a planned stop, unless it lies in a dynamic beam that turns the
    gantry there or states its own times: then the motion flows on through it.

    A beam that stops late has given MU that belong to the next segment. That segment is the
    shorter for it and may vanish; the beam's total MU stands.
    """
    knots = np.column_stack((beam.axes(), beam.mu))
    stop = ~beam.beam_on
    if beam.is_dynamic:
        stop &= (np.abs(np.diff(beam.gantry_deg)) <= STILL_MM) & (beam.time_s is None)
    bounds = [0, *(np.flatnonzero(np.diff(stop)) + 1).tolist(), len(stop)]
    rate = machine.beam.ceiling_mu_min(beam.dose_rate_mu_min) / 60
    speeds = {on: axis_speeds(beam, machine, on) for on in (False, True)}
    planned_s = np.zeros(len(stop)) if beam.time_s is None else np.diff(beam.time_s)

    def timed(first: int, part: Floats, least_s: Floats, on: bool) -> Course:
        return _timed(first, part, least_s, on, speeds[on], rate, machine)

    courses, given_mu = [], 0.0
    for first, last in pairwise(bounds):
        part, on = knots[first : last + 1].copy(), not stop[first]
        part[:, -1] = np.maximum(part[:, -1], given_mu)
        courses.append(timed(first, part, planned_s[first:last], on))
        late_mu = min(part[-1, -1] + rate * machine.beam.stop_latency_s, beam.total_mu)
        if part[0, -1] < part[-1, -1] < late_mu:
            overshoot, given_mu = part[[-1, -1]], late_mu
            overshoot[1, -1] = late_mu
            courses.append(timed(last, overshoot, np.zeros(1), True))
    return courses


def _per_axis(beam: Beam, leaf: float, jaw: float, gantry: float) -> Floats:
    return np.array([leaf] * beam.leaf_count + [jaw] * 4 + [gantry])


def _timed(
    first: int,
    knots: Floats,
    least_s: Floats,
    irradiates: bool,
    speeds: Floats,
    rate_mu_s: float,
    machine: Machine,
) -> Course:
    knot_s = np.zeros(len(knots))
    activity, leaf = np.zeros((2, len(knots) - 1), np.int64)
    swing, moves = _pace(knots, least_s, speeds, rate_mu_s, knot_s, activity, leaf)
    ramp_s = swing / machine.mlc.max_acceleration_mm_s2
    heading_for = first + 1 + np.arange(len(activity))
    course = Course(knot_s, knots, ramp_s, irradiates, moves, activity, leaf, heading_for)
    turns = knots[0, -2] != knots[1, -2] or knots[-1, -2] != knots[-2, -2]
    return _eased(course, machine.gantry.max_acceleration_deg_s2) if turns else course


def _eased(course: Course, acceleration_deg_s2: float) -> Course:
    """Slow the start and end of an arc, dose rate and leaves too, while the gantry gathers speed."""
    nominal_s, knots = course.knot_s, course.knots
    speeds = np.abs(np.diff(knots[:, -2]) / np.diff(nominal_s))[[0, -1]]
    # Each ramp covers half the ground that it would at full speed.
    start_s, end_s = np.minimum(speeds / acceleration_deg_s2 / 2, nominal_s[-1] / 2)
    if not start_s + end_s:
        return course
    shares = np.linspace(0, 1, _EASING_STEPS + 1) ** 2
    added = np.concatenate((shares * start_s, nominal_s[-1] - shares * end_s))
    clear = (
        np.abs(
            added[:, None] - nominal_s[np.searchsorted(nominal_s, added)[:, None].clip(1) - [0, 1]]
        ).min(1)
        > 1e-6
    )
    at_s = np.union1d(nominal_s, added[clear].round(9))
    old = np.searchsorted(nominal_s, at_s, side="right").clip(max=len(nominal_s) - 1) - 1
    share = ((at_s - nominal_s[old]) / np.diff(nominal_s)[old])[:, None]
    eased = np.where(share == 1, knots[old + 1], knots[old] + share * (knots[old + 1] - knots[old]))
    early, late = np.minimum(at_s, start_s), np.minimum(nominal_s[-1] - at_s, end_s)
    knot_s = (
        at_s + (2 * np.sqrt(early * start_s) - early) + (end_s - 2 * np.sqrt(late * end_s) + late)
    )
    old, ramping = old[:-1], (early[:-1] < start_s) | (late[1:] < end_s)
    activity = np.where(
        ramping & (np.diff(eased[:, -1]) > 0), Activity.GANTRY_SPEED, course.activity[old]
    )
    leaf = np.where(ramping, -1, course.limiting_leaf[old])
    return replace(
        course,
        knot_s=knot_s,
        knots=eased,
        activity=activity,
        limiting_leaf=leaf,
        heading_for=course.heading_for[old],
    )


@kernel
def _pace(
    knots: Floats,
    least_s: Floats,
    speeds: Floats,
    rate_mu_s: float,
    knot_s: Floats,
    activity: Ints,
    leaf: Ints,
) -> tuple[float, bool]:
    """Give each interval the time of its slowest axis; return the widest swing of a leaf's speed."""
    leaves = len(speeds) - 5
    slowest, fastest = np.zeros(leaves), np.zeros(leaves)
    moves, swing = False, 0.0
    for k in range(len(knots) - 1):
        mu = knots[k + 1, -1] - knots[k, -1]
        needed, limiter = 0.0, -1
        for axis in range(len(speeds)):
            distance = abs(knots[k + 1, axis] - knots[k, axis])
            moves |= distance > 0
            if distance > needed * speeds[axis]:
                needed, limiter = distance / speeds[axis], axis
        duration = max(needed, mu / rate_mu_s, least_s[k], _SHORTEST_S)
        tie = duration * (1 - 1e-6) - _SHORTEST_S
        leaf[k] = -1
        if mu <= 0:
            activity[k] = Activity.TRAVEL.value
        elif mu / rate_mu_s >= tie:
            activity[k] = Activity.DOSE_RATE.value
        elif least_s[k] >= tie:
            activity[k] = Activity.PLANNED_TIME.value
        elif limiter < leaves:
            activity[k], leaf[k] = Activity.LEAF_SPEED.value, limiter
        elif limiter < leaves + 4:
            activity[k] = Activity.JAW_SPEED.value
        else:
            activity[k] = Activity.GANTRY_SPEED.value
        knot_s[k + 1] = knot_s[k] + duration
        for axis in range(leaves):
            velocity = (knots[k + 1, axis] - knots[k, axis]) / duration
            slowest[axis], fastest[axis] = (
                min(slowest[axis], velocity),
                max(fastest[axis], velocity),
            )
            swing = max(swing, fastest[axis] - slowest[axis])
    return swing, moves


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
def set_points(knot_s: Floats, knots: Floats, ramp_s: float, at_s: float, out: Floats) -> None:
    """Fill `out` with the mean of the course's motion over the `ramp_s` that end at `at_s`."""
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
