"""The linac as SimPy processes on one clock: the controller, the beam and the interlocks.

SimPy carries the discrete events. Between two of them the control loop ticks in compiled code,
and the clock then moves on by the time that it took.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

from machine_profiles.machine import Machine
from mlc_model.delivery import Activity, BeamDelivery, Violation
from mlc_model.plan import Beam
from simulator.course import Course, plot_courses
from simulator.interlocks import breach, endless_hold
from simulator.motion import Motion
from simulator.servo import Outcome

Steps = Generator[simpy.Event, Any, None]
Stop = Generator[simpy.Event, Any, tuple[Outcome, int]]

_LEAST_GAIN_MM = 0.05


class Linac:
    """Delivers one beam. Other processes on `env` may wait for `at_mu` and call `interrupt`."""

    def __init__(self, beam: Beam, machine: Machine) -> None:
        self.env = simpy.Environment()
        self.machine = machine
        self._courses = plot_courses(beam, machine)
        self.motion = Motion(beam, machine, self._courses)
        self._alarm = self.env.event()
        self._marks: list[tuple[float, simpy.Event]] = []
        self._beam_on = False
        self._interruption_s: float | None = None

    def at_mu(self, mu: float) -> simpy.Event:
        """Return an event that happens when the beam has given that many MU."""
        event = self.env.event()
        self._marks = sorted([*self._marks, (mu, event)], key=lambda mark: mark[0])
        return event

    def interrupt(self, duration_s: float) -> None:
        """Drop the beam for a time; delivery then resumes where it stopped."""
        self._interruption_s = (self._interruption_s or 0.0) + duration_s

    def deliver(self) -> BeamDelivery:
        """Run the beam to its end or to an interlock."""
        controller = self.env.process(self._controller())
        interlocks = self.env.process(self._interlocks(controller))
        return self.motion.delivery(self.env.run(interlocks))

    def _interlocks(self, controller: simpy.Process) -> Generator[simpy.Event, Any, Any]:
        """End the beam at the first alarm, and return it."""
        yield controller | self._alarm
        return self._alarm.value if self._alarm.triggered else None

    def _controller(self) -> Steps:
        for course in self._courses:
            self.motion.begin(course)
            if course.irradiates:
                yield from self._irradiate(course)
            else:
                self._beam_on = False
                yield from self._elapse(self.motion.advance(course.duration_s, np.inf))
            if course.moves:
                yield from self._wait(self.machine.mlc.lag_s, Activity.TRAVEL)
            if not course.irradiates and course is not self._courses[-1]:
                yield from self._await_leaves(self.machine.controller.tolerance_mm)
                yield from self._wait(self.machine.beam.segment_delay_s, Activity.SEGMENT_DELAY)

    def _irradiate(self, course: Course) -> Steps:
        tolerance_mm = self.machine.controller.tolerance_mm
        while self.motion.progress_s < course.duration_s:
            mark_s = self._next_mark_s(course)
            if mark_s <= self.motion.progress_s:
                self._marks.pop(0)[1].succeed()
                yield self.env.timeout(0)
                continue
            if not self._beam_on or self._interruption_s is not None:
                yield self.env.process(self._switch_on(course))
            until_s = min(mark_s, course.duration_s)
            outcome, _ = yield from self._elapse(self.motion.advance(until_s, tolerance_mm))
            if outcome == Outcome.OUT_OF_TOLERANCE:
                late_s = self.motion.progress_s + self.machine.beam.stop_latency_s
                yield from self._elapse(self.motion.advance(min(late_s, until_s), np.inf))
                self._beam_on = False
                yield from self._await_leaves(tolerance_mm / 2)

    def _switch_on(self, course: Course) -> Steps:
        """The beam: it sits out any interruption, and comes on after its latency."""
        pause_s, self._interruption_s = self._interruption_s or 0.0, None
        yield from self._wait(pause_s, Activity.INTERRUPTION)
        if course.knots[-1, -1] > course.knots[0, -1]:
            yield from self._wait(self.machine.beam.start_latency_s, Activity.LATENCY)
        self._beam_on = True

    def _await_leaves(self, release_mm: float) -> Steps:
        """Hold until all leaves are in place; a hold in which the worst gains nothing trips."""
        motion, timeout_s = self.motion, self.machine.controller.hold_timeout_s
        outcome, leaf = motion.wait(0.0, Activity.HOLD, release_mm)
        while outcome != Outcome.IN_POSITION:
            error_mm = motion.error_mm(leaf)
            held = motion.wait(timeout_s, Activity.HOLD, release_mm, leaf)
            outcome, leaf = yield from self._elapse(held)
            if outcome == Outcome.REACHED and motion.error_mm(leaf) > error_mm - _LEAST_GAIN_MM:
                yield from self._trip(endless_hold(motion, leaf))

    def _wait(self, duration_s: float, activity: Activity) -> Steps:
        if duration_s > 0:
            yield from self._elapse(self.motion.wait(duration_s, activity))

    def _elapse(self, stop: tuple[Outcome, int]) -> Stop:
        """Let the clock catch up with the control loop, and raise the alarm if it saw a breach."""
        yield self.env.timeout(max(0.0, self.motion.time_s - self.env.now))
        if stop[0] in (Outcome.COLLISION, Outcome.OUT_OF_RANGE):
            yield from self._trip(breach(self.motion, *stop))
        return stop

    def _trip(self, violation: Violation) -> Steps:
        self._alarm.succeed(violation)
        yield self.env.event()

    def _next_mark_s(self, course: Course) -> float:
        mu = course.knots[:, -1]
        if not self._marks or self._marks[0][0] >= mu[-1]:
            return np.inf
        if self._marks[0][0] <= mu[0]:
            return 0.0
        return float(np.interp(self._marks[0][0], mu, course.knot_s)) + course.ramp_s / 2
