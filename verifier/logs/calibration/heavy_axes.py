"""The inertia of jaws, gantry, collimator and couch, and the speed of the carriages."""

from collections.abc import Iterator, Sequence

import numpy as np

from machine_profiles.lookup import load_machine
from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.axes import Axis
from mlc_model.plan import Beam
from simulator.carriage_moves import carriage_times_s
from verifier.logs.calibration import evidence
from verifier.logs.calibration.finding import Finding, joined, plateau, value_of
from verifier.logs.calibration.prediction import Recording

_GANTRY_ACCELERATION, _GANTRY_TOLERANCE = (
    "gantry.max_acceleration_deg_s2",
    "gantry.path_tolerance_deg",
)
_TOLERANCES = (0.1, 0.25, 0.5, 1.0, 2.0, 3.0)
_GANTRY_ACCELERATIONS_DEG_S2 = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 6.0, 8.0, 12.0)
_CARRIAGE_SPEEDS_MM_S = (6.0, 8.0, 10.0, 12.0, 15.0, 20.0, 30.0)
_USUAL_GANTRY_TOLERANCE_DEG = 2.0
_MOST_BEAMS = 6
_TELLING_PERCENT = 1.0
"""Delivery times tell two values apart if their errors differ by more than this."""


def accelerations(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Read each heavy axis's acceleration from the ramps of its set points.

    An axis that is slaved to another ramps more gently than it could. So a value below the
    profile's counts only if the axis went on to its top speed.
    """
    exact = [each for each in recordings if each.is_exact]
    for key, speed_key in (
        ("jaws.max_x_acceleration_mm_s2", "jaws.max_speed_mm_s"),
        ("jaws.max_y_acceleration_mm_s2", "jaws.max_speed_mm_s"),
        (_GANTRY_ACCELERATION, "gantry.max_speed_deg_s"),
        ("collimator.max_acceleration_deg_s2", "collimator.max_speed_deg_s"),
        ("couch.max_acceleration_deg_s2", "couch.max_speed_deg_s"),
    ):
        levels, top_speed = [], 0.0
        for each in exact:
            time_s = each.beam.time_s
            for position in _set_points_of(key, each.beam.expected):
                levels.append(evidence.level_accelerations(time_s, position, each.period_s))
                speeds = np.abs(np.diff(position)) / np.maximum(np.diff(time_s), 1e-6)
                top_speed = max(top_speed, float(speeds.max()))
        ramps = joined(levels)
        top = plateau(ramps[ramps > max(0.5, 0.5 * ramps.max(initial=0))], 0.95)
        if top is None:
            yield Finding(key, None, "its set points show no steady ramp")
        elif top >= value_of(machine, key) or top_speed >= 0.95 * value_of(machine, speed_key):
            yield Finding(key, top, "from the ramps of its set points")
        else:
            yield Finding(key, None, f"it ramped at {top:.3g}, but never up to its top speed")


def _set_points_of(key: str, beam: Beam) -> list[Floats]:
    part = key.partition(".")[0]
    if part != "jaws":
        return [beam.angle_deg(Axis[part.upper()])]
    jaws = beam.x_jaws_mm if "_x_" in key else beam.y_jaws_mm
    return [] if jaws is None else list(jaws.T)


def jaw_corners(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Fit the jaws' path tolerance to the times of beams in which they move."""
    tracking = [e for e in recordings if (e.windows.speeds["jaws"][e.windows.steady] > 2).any()]
    yield _by_time("jaws.path_tolerance_mm", _TOLERANCES, tracking, machine)


def gantry_corners(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Fit the gantry's inertia to the times of arcs.

    Times cannot tell its acceleration from its path tolerance. So the tolerance is fitted where
    set points show the acceleration, and otherwise the acceleration is, at a given tolerance.
    """
    arcs = [each for each in recordings if each.technique == "arc" and each.metered]
    if not arcs or any(each.is_exact for each in arcs):
        yield _by_time(_GANTRY_TOLERANCE, _TOLERANCES, arcs, machine)
        return
    has_tolerance = machine.gantry.path_tolerance_deg < np.inf
    if not has_tolerance:
        machine = load_machine(machine, {_GANTRY_TOLERANCE: _USUAL_GANTRY_TOLERANCE_DEG})
    found = _by_time(_GANTRY_ACCELERATION, _GANTRY_ACCELERATIONS_DEG_S2, arcs, machine)
    yield found
    if found.value is not None and not has_tolerance:
        basis = "the value at which the acceleration was fitted; times cannot tell the two apart"
        yield Finding(_GANTRY_TOLERANCE, _USUAL_GANTRY_TOLERANCE_DEG, basis)
    else:
        yield Finding(_GANTRY_TOLERANCE, None, "times cannot tell it from the acceleration")


def carriage_speed(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Fit the carriages' speed to the times of fields that are too wide for one position."""
    key = "mlc.carriage_speed_mm_s"
    timed = load_machine(machine, {key: 1.0})
    split = [each for each in recordings if carriage_times_s(each.plan, timed).any()]
    yield _by_time(key, _CARRIAGE_SPEEDS_MM_S, split, machine)


def _by_time(
    key: str, candidates: Sequence[float], recordings: Sequence[Recording], machine: Machine
) -> Finding:
    """Return the candidate that predicts these beams' times best.

    A fit to times takes up whatever else is amiss. So the profile's value stands unless another
    is clearly better, and it counts as confirmed only if another is clearly worse.
    """
    beams = recordings[:_MOST_BEAMS]
    if not beams:
        return Finding(key, None, "no beam's time depends on it")
    current = value_of(machine, key)
    errors = {}
    for value in (current, *candidates):
        trial = load_machine(machine, {key: value})
        percent = [each.time_error_percent(each.at_its_rate(trial)) for each in beams]
        errors[value] = float(np.mean(np.abs(percent)))
    best = min(errors, key=errors.__getitem__)
    if errors[best] < errors[current] - _TELLING_PERCENT:
        basis = f"it takes the error of the times from {errors[current]:.1f} to {errors[best]:.1f}%"
        return Finding(key, best, basis)
    if current < np.inf and max(errors.values()) > errors[current] + _TELLING_PERCENT:
        return Finding(key, current, "no other value predicts the times clearly better")
    return Finding(key, None, "the beams' times hardly depend on it")
