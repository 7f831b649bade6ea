"""The moving parts of one beam: their state, and the record of all that they did."""

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.delivery import Activity, BeamDelivery, Violation
from mlc_model.errors import InputError
from mlc_model.limits import MAX_BEAM_STEPS, MAX_BEAM_TIME_S
from mlc_model.plan import Beam
from simulator.course import Course, axis_accelerations, axis_speeds
from simulator.servo import Drives, Outcome, Record, run_loop


class Motion:
    """Leaves, jaws and gantry. `speed_cap` and `rate_mu_s` are what they and the beam can do."""

    def __init__(self, beam: Beam, machine: Machine, courses: list[Course]) -> None:
        self.beam, self.machine = beam, machine
        self.drives = _drives(beam, machine)
        self.speed_cap = np.full(len(self.drives.speed), np.inf)
        self.rate_mu_s = machine.beam.ceiling_mu_min(beam.dose_rate_mu_min) / 60
        self.now = self._course_start = 0
        self._course = courses[0]
        self._speeds = {on: axis_speeds(beam, machine, on) for on in (False, True)}
        self._labels: list[tuple[Ints, Ints]] = []

        period_s = machine.controller.period_s
        moving_s = sum(course.duration_s for course in courses if course.moves)
        _require_finite_run(sum(course.duration_s for course in courses), moving_s / period_s)
        size = int(moving_s / period_s) + 20 * len(courses) + len(beam.mu) + 200
        self.record = _empty_record(size, len(self.drives.speed))
        self.record.time_s[0] = self.record.progress_s[0] = 0.0
        self.record.expected[0] = courses[0].knots[0]
        self.record.actual[0] = self.drives.reference[:] = courses[0].knots[0, :-1]

    @property
    def time_s(self) -> float:
        return float(self.record.time_s[self.now])

    @property
    def progress_s(self) -> float:
        return float(self.record.progress_s[self.now])

    @property
    def position(self) -> Floats:
        return self.record.actual[self.now]

    @property
    def control_point(self) -> int:
        """Return the control point that the machine stands at or is heading for."""
        point = self._course.heading_for[self._course.interval_at(self.record.progress_s[self.now])]
        return min(int(point) - (self.progress_s == 0), len(self.beam.mu) - 1)

    def error_mm(self, axis: int) -> float:
        """Return how far an axis is from its set point."""
        return abs(float(self.record.expected[self.now, axis] - self.position[axis]))

    def begin(self, course: Course) -> None:
        """Start on the next course."""
        self._course, self._course_start = course, self.now
        self.record.progress_s[self.now] = 0.0

    def advance(self, until_s: float, tolerance_mm: float) -> tuple[Outcome, int]:
        """Follow the course up to that progress, or until a leaf leaves the tolerance."""
        first = self.now
        outcome = self._run(False, until_s, tolerance_mm)
        interval = self._course.interval_at(self.record.progress_s[first : self.now])
        self._labels.append((self._course.activity[interval], self._course.limiting_leaf[interval]))
        return outcome

    def wait(
        self, duration_s: float, activity: Activity, release_mm: float = -1.0, leaf: int = -1
    ) -> tuple[Outcome, int]:
        """Hold the set points for a time, or until every leaf is within `release_mm`."""
        first = self.now
        outcome = self._run(True, self.time_s + duration_s, release_mm)
        self._labels.append((np.full(self.now - first, activity), np.full(self.now - first, leaf)))
        return outcome

    def delivery(self, interlock: Violation | None) -> BeamDelivery:
        """Return all that was recorded."""
        samples = slice(self.now + 1) if self.now else [0, 0]
        time_s, _, expected, actual = (array[samples] for array in self.record)
        for array in (time_s, expected, actual):
            array.flags.writeable = False
        labels = self._labels if self.now else [(np.full(1, Activity.TRAVEL), np.full(1, -1))]
        return BeamDelivery(
            self.beam,
            self.beam.with_axes(expected[:, -1], expected[:, :-1], time_s),
            self.beam.with_axes(expected[:, -1], actual, time_s),
            np.concatenate([activity for activity, _ in labels]),
            np.concatenate([leaf for _, leaf in labels]),
            interlock,
        )

    def _run(self, waiting: bool, until_s: float, tolerance_mm: float) -> tuple[Outcome, int]:
        course, machine = self._course, self.machine
        np.minimum(self._speeds[course.irradiates], self.speed_cap, out=self.drives.speed)
        while True:
            self.now, outcome, culprit = run_loop(
                course.knot_s,
                course.knots,
                course.ramp_s,
                course.moves,
                self.drives,
                self.record,
                self._course_start,
                self.now,
                waiting,
                float(until_s),
                machine.controller.period_s,
                machine.mlc.lag_s,
                self.rate_mu_s,
                float(tolerance_mm),
            )
            _require_finite_run(self.time_s, self.now)
            if outcome != Outcome.RECORD_FULL:
                return Outcome(outcome), culprit
            longer = _empty_record(2 * len(self.record.time_s), len(self.drives.speed))
            for new, old in zip(longer, self.record, strict=True):
                new[: len(old)] = old
            self.record = longer


def _empty_record(size: int, axes: int) -> Record:
    return Record(
        np.empty(size), np.empty(size), np.empty((size, axes + 1)), np.empty((size, axes))
    )


def _drives(beam: Beam, machine: Machine) -> Drives:
    mlc, axes = machine.mlc, beam.leaf_count + 5
    lowest, highest = np.full(axes, -np.inf), np.full(axes, np.inf)
    keep_apart, at = [np.zeros((0, 2), np.int64)], 0
    for layer in beam.layers:
        left = at + np.arange(layer.pairs)
        right, at = left + layer.pairs, at + 2 * layer.pairs
        lowest[left], highest[left] = -mlc.max_retraction_mm, mlc.overtravel_mm
        lowest[right], highest[right] = -mlc.overtravel_mm, mlc.max_retraction_mm
        keep_apart.append(np.column_stack((left, right)))
        if mlc.icc:
            keep_apart.append(np.column_stack((left[1:], right[:-1])))
            keep_apart.append(np.column_stack((left[:-1], right[1:])))
    speed, velocity, reference = np.zeros((3, axes))
    acceleration = axis_accelerations(beam, machine)
    return Drives(speed, acceleration, lowest, highest, np.vstack(keep_apart), velocity, reference)


def _require_finite_run(time_s: float, steps: float) -> None:
    if time_s > MAX_BEAM_TIME_S or steps > MAX_BEAM_STEPS:
        raise InputError(
            f"it would take {time_s:.3g} s and {steps:.0f} controller steps or more, and the "
            f"limits are {MAX_BEAM_TIME_S:g} s and {MAX_BEAM_STEPS} steps a beam. Check the MU, "
            "the dose rate and the leaf speed"
        )
