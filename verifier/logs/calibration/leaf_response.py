"""How leaves follow their set points: their lag, their servo and their acceleration."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from machine_profiles.lookup import load_machine
from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.delivery import Activity
from verifier.logs.calibration import evidence
from verifier.logs.calibration.finding import ENOUGH, Finding, joined
from verifier.logs.calibration.prediction import Recording

_LAG, _FREQUENCY, _DAMPING = "mlc.lag_s", "mlc.servo_frequency_rad_s", "mlc.servo_damping"
_CATCH_UP = "mlc.catch_up_speed_factor"
_MOST_BEAMS = 4
_REACTION_S = 0.5
"""An error that no hold follows within this time was tolerated."""
_WORTH_A_SERVO = 0.85
"""A servo is added only if it leaves less than this share of the error that a lag leaves."""
_LOGGED_TO_MM = 0.05
"""Errors below this are a log's rounding, which no servo explains."""


def lag_and_servo(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Fit the lag, and a second-order servo where the leaves overshoot."""
    moving = [each for each in recordings if len(each.moving[1])]
    moving = sorted(moving, key=lambda each: -len(each.moving[0]))[:_MOST_BEAMS]
    if sum(len(each.moving[0]) for each in moving) < 10 * ENOUGH:
        for key in (_LAG, _FREQUENCY, _DAMPING):
            yield Finding(key, None, "no leaf moved for long with the beam on")
        return
    # The limits of speed and acceleration are yet to be fitted, and must not pass for a lag.
    free = load_machine(machine, {_CATCH_UP: 10, "mlc.max_acceleration_mm_s2": np.inf})

    def misses_mm(lag_s: float, frequency: float = np.inf, damping: float = 1.0) -> Floats:
        trial = load_machine(free, {_LAG: lag_s, _FREQUENCY: frequency, _DAMPING: damping})
        return joined(each.leaf_misses_mm(trial) for each in moving)

    def rms_mm(*values: float) -> float:
        return float(np.sqrt(np.mean(misses_mm(*values) ** 2)))

    lag = minimize_scalar(rms_mm, bounds=(0, 0.3), method="bounded", options={"xatol": 2e-6})
    gain = f"it takes the RMS error of moving leaves from {rms_mm(0.0):.3f} to"
    has_servo = machine.mlc.servo_frequency_rad_s < np.inf
    if has_servo or lag.fun > _LOGGED_TO_MM:
        servo = least_squares(
            lambda values: misses_mm(*values),
            x0=[lag.x + 0.001, 12.0, 0.8],
            bounds=([0, 1, 0.1], [0.31, 200, 10]),
            x_scale=[0.01, 5, 0.3],
            diff_step=1e-3,
            ftol=1e-5,
            max_nfev=25,
        )
        left_mm = float(np.sqrt(np.mean(servo.fun**2)))
        if has_servo or left_mm < _WORTH_A_SERVO * lag.fun:
            lag_s, frequency, damping = servo.x
            basis = f"with the other two of lag and servo, {gain} {left_mm:.3f} mm"
            yield Finding(_LAG, round(lag_s, 4), basis)
            yield Finding(_FREQUENCY, frequency, basis)
            yield Finding(_DAMPING, damping, basis)
            return
    yield Finding(_LAG, round(lag.x, 5), f"{gain} {lag.fun:.3f} mm")
    for key in (_FREQUENCY, _DAMPING):
        yield Finding(key, None, "a plain lag explains the leaves as well")


def catching_up(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Find how much faster than their set points leaves go, and how far behind they may be."""
    if machine.mlc.servo_frequency_rad_s == np.inf:
        return
    speeds, errors = [], []
    for each in recordings:
        samples, leaves = each.moving
        if not len(leaves):
            continue
        actual, time_s = each.beam.actual.axes(samples)[:, leaves], each.beam.time_s[samples]
        # Four steps even out the rounding of the positions, and are short beside an overshoot.
        moves = np.abs(actual[4:] - actual[:-4]).max(axis=1)
        speeds.append(moves / (time_s[4:] - time_s[:-4]))
        worst_mm = np.abs(each.beam.expected.axes(samples)[:, leaves] - actual).max(axis=1)
        held_s = np.append(each.beam.time_s[:-1][each.beam.activity == Activity.HOLD], np.inf)
        until_held_s = held_s[np.searchsorted(held_s, time_s)] - time_s
        errors.append(worst_mm[until_held_s > _REACTION_S])
    factor = joined(speeds).max(initial=0) / machine.mlc.max_speed_mm_s
    if factor > 1.1 * machine.mlc.catch_up_speed_factor:
        yield Finding(
            _CATCH_UP, min(factor, 10), "only a lower bound: a leaf went this much faster"
        )
    else:
        yield Finding(_CATCH_UP, None, "no leaf went clearly faster than the profile allows")
    # A real machine that did not hold at some error has a tolerance above it.
    error_mm = joined(errors).max(initial=0)
    if error_mm > machine.controller.tolerance_mm:
        basis = "only a lower bound: a leaf was nearly this far off, with no hold"
        yield Finding("controller.tolerance_mm", 1.05 * error_mm, basis)


def leaf_acceleration(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Find the acceleration from moves between segments, which start from rest."""
    key, mlc = "mlc.max_acceleration_mm_s2", machine.mlc
    changes = [change for each in recordings for change in evidence.segment_changes(each.beam)]
    shown = [change.acceleration_mm_s2 for change in changes]
    if not any(shown):
        yield Finding(key, None, "no moves between segments")
        return
    top, period_s = float(np.quantile(shown, 0.75)), max(each.period_s for each in recordings)
    if mlc.max_speed_mm_s * mlc.beam_off_speed_factor >= 2 * period_s * top > 0:
        yield Finding(key, top, "from the start and end of moves between segments")
    elif top > 0.99 * mlc.max_acceleration_mm_s2:
        yield Finding(key, top, "only a lower bound: leaves reach full speed within two samples")
    else:
        yield Finding(key, None, "leaves reach full speed within two samples")
