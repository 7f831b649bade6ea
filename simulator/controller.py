"""The controller, as a SimPy process: it switches the beam, and leads the axes along the timelines.

The clock leads. The compiled loop ticks up to the step in which the next scheduled event falls,
and the controller then sleeps until that step's end. A process that wakes meanwhile reads the
machine part of the way through the step. If it changes anything, the step is cut short there.
"""

import heapq
from collections.abc import Generator
from itertools import count
from math import inf
from typing import Any, TypeVar

import simpy

from machine_profiles.machine import Machine
from mlc_model.delivery import Activity, Episode, Violation
from mlc_model.errors import InputError
from mlc_model.plan import Beam
from simulator.axis_limits import axis_limits
from simulator.control_loop import IN_PLACE, SAME_TIME_S, Order, StopReason, Task
from simulator.interlocks import breach, endless_hold
from simulator.motion import SimulatedMotion
from simulator.pacing import plan_timelines
from simulator.timeline import MU, Timeline

Result = TypeVar("Result")
Steps = Generator[simpy.Event, Any, Result]

LONGEST_HOLD_S = 3600.0
"""A process that holds the beam for longer is taken to have forgotten it."""

_LEAST_GAIN_MM = 0.05
"""A leaf that gains less than this during `hold_timeout_s` is stuck."""
_SAME_MU = 1e-9


class Controller:
    """Delivers one beam on `env`. Whoever changes the machine first calls `prepare_change`.

    Attributes:
        holds: The reasons for which processes hold the beam, each with its open episode.
        episodes: The holds that have ended.
        interlock: What ended the beam early, if anything did.
        finished: Whether the beam has ended.
        rate_cap_mu_s: A limit on the dose rate, besides the plan's and the profile's.
    """

    def __init__(self, env: simpy.Environment, beam: Beam, machine: Machine) -> None:
        self.env, self.machine = env, machine
        limits = axis_limits(beam, machine)
        self._timelines = plan_timelines(beam, machine, limits)
        self.motion = SimulatedMotion(beam, machine, limits, self._timelines)
        self.holds: dict[str, Episode] = {}
        self.episodes: list[Episode] = []
        self.interlock: Violation | None = None
        self.finished = False
        self.rate_cap_mu_s = inf

        self._beam_on = False
        self._off_at_s = inf
        self._on_since_s = self._slow_until_s = 0.0
        self._interruption_s = 0.0
        self._marks: list[tuple[float, int, simpy.Event]] = []
        self._mark_numbers = count()
        self._sleeping = self._changed = False
        self.process = env.process(self._deliver())

    @property
    def mu(self) -> float:
        """The MU given by now."""
        return float(self.motion.value_at(self.motion.record.expected[:, MU], self.env.now))

    def episode(self, kind: Any, reason: str) -> Episode:
        """Return an episode that starts now and has not ended."""
        return Episode(kind, reason, float(self.env.now), inf, self.mu)

    def prepare_change(self) -> None:
        """End the step that is under way, and have the controller think again."""
        self.motion.cut(self.env.now)
        self._changed = True
        self._wake()

    def at_mu(self, mu: float) -> simpy.Event:
        """Return an event that happens when the meter reaches these MU."""
        event = self.env.event()
        if mu - _SAME_MU <= self.mu:
            return event.succeed()
        heapq.heappush(self._marks, (mu, next(self._mark_numbers), event))
        self._wake()
        return event

    def hold(self, reason: str) -> None:
        """Stop the beam after its latency, and keep it off until this reason is released."""
        if reason in self.holds:
            return
        self.prepare_change()
        self.holds[reason] = self.episode("hold", reason)
        # A beam that was to come on at this very moment has nothing to run on with.
        just_on = self.env.now <= self._on_since_s + SAME_TIME_S
        latency_s = 0.0 if just_on else self.machine.beam.stop_latency_s
        self._off_at_s = min(self._off_at_s, self.env.now + latency_s)

    def release(self, reason: str) -> None:
        """End the hold for this reason, if there is one."""
        if reason not in self.holds:
            return
        self.prepare_change()
        self._close(self.holds.pop(reason))
        if not self.holds:
            self._off_at_s = inf

    def interrupt(self, duration_s: float) -> None:
        """Drop the beam at once, and keep it off for this long from when it is next wanted."""
        self.prepare_change()
        self._interruption_s += duration_s

    def trip(self, violation: Violation) -> None:
        """End the beam with an interlock."""
        if not self.finished:
            self.interlock, self.finished = violation, True

    def _deliver(self) -> Steps[None]:
        for timeline in self._timelines:
            self.motion.begin(timeline)
            if timeline.irradiates:
                yield from self._irradiate(timeline)
            else:
                self._beam_on = False
                yield from self._complete(Order(Task.ADVANCE.value))
            if timeline.moves:
                yield from self._wait(self.machine.mlc.lag_s, Activity.TRAVEL)
            if not timeline.irradiates and timeline is not self._timelines[-1]:
                yield from self._await_heavy_axes(Activity.TRAVEL)
                yield from self._await_leaves(self.machine.controller.tolerance_mm)
                yield from self._wait(self.machine.beam.segment_delay_s, Activity.SEGMENT_DELAY)
        self.finished = True

    def _irradiate(self, timeline: Timeline) -> Steps[None]:
        tolerance_mm = self.machine.controller.tolerance_mm
        while not self.motion.at_end_of_timeline:
            if not self._beam_on or self._must_stop():
                yield from self._switch_on(timeline)
            stop = yield from self._run(self._advancing(tolerance_mm))
            if stop == StopReason.OUT_OF_TOLERANCE:
                yield from self._hold_for_leaves(tolerance_mm / 2)

    def _advancing(self, tolerance_mm: float, until_s: float = inf) -> Order:
        """Return the order to go on with the beam on, up to the next change in its state."""
        until_s = min(until_s, self._off_at_s)
        slow_mu_s = self.machine.beam.slow_start_mu_min / 60
        if self.motion.time_s < self._slow_until_s - SAME_TIME_S and slow_mu_s < self.rate_cap_mu_s:
            until_s = min(until_s, self._slow_until_s)
            activity = Activity.SLOW_START.value
            return Order(Task.ADVANCE.value, until_s, tolerance_mm, slow_mu_s, activity)
        return Order(Task.ADVANCE.value, until_s, tolerance_mm, self.rate_cap_mu_s)

    def _must_stop(self) -> bool:
        return self._interruption_s > 0 or self.motion.time_s >= self._off_at_s - SAME_TIME_S

    def _switch_on(self, timeline: Timeline) -> Steps[None]:
        """Sit out interruptions and holds, and bring the beam on after its latency."""
        source, was_on = self.machine.beam, self._beam_on
        self._beam_on = False
        while not self._beam_on:
            if self._interruption_s > 0:
                pause_s, self._interruption_s = self._interruption_s, 0.0
                interruption = self.episode("hold", "interruption")
                yield from self._wait(pause_s, Activity.INTERRUPTION)
                self._close(interruption)
                yield from self._await_return(Activity.INTERRUPTION)
            elif self.holds:
                yield from self._await_release()
                yield from self._await_return(Activity.GATED)
            else:
                if timeline.knots[-1, MU] > timeline.knots[0, MU]:
                    yield from self._wait(source.start_latency_s, Activity.LATENCY)
                if was_on:
                    # After a very short hold, the axes have only begun to overrun by now.
                    yield from self._await_return(Activity.LATENCY)
                self._beam_on = not self.holds and self._interruption_s == 0
        self._on_since_s = self.motion.time_s
        if source.slow_restart or self.motion.mu == 0:
            self._slow_until_s = self._on_since_s + source.slow_start_s

    def _hold_for_leaves(self, release_mm: float) -> Steps[None]:
        """Stop the beam after its latency, and wait until every axis is back in place."""
        off_s = self.motion.time_s + self.machine.beam.stop_latency_s
        while self.motion.time_s < off_s - SAME_TIME_S:
            if self.motion.at_end_of_timeline or self._must_stop():
                break
            yield from self._run(self._advancing(inf, off_s))
        self._beam_on = False
        leaf = yield from self._await_leaves(release_mm)
        yield from self._await_heavy_axes(Activity.HOLD, leaf)

    def _await_release(self) -> Steps[None]:
        while self.holds:
            oldest = next(iter(self.holds.values()))
            deadline_s = oldest.start_s + LONGEST_HOLD_S
            abandoned = self.env.peek() == inf
            if abandoned or self.motion.time_s >= deadline_s - SAME_TIME_S:
                cause = (
                    "no process is left to release it" if abandoned else "not released in an hour"
                )
                raise InputError(
                    f"the beam was held for {oldest.reason!r} at {oldest.start_s:.2f} s and "
                    f"{oldest.mu:.2f} MU, and {cause}. Call linac.release({oldest.reason!r}), "
                    "or end the beam with linac.trip"
                )
            yield from self._run(Order(Task.WAIT.value, deadline_s, activity=Activity.GATED.value))

    def _await_leaves(self, release_mm: float) -> Steps[int]:
        """Hold until all leaves are in place, and return the last that was waited for, or -1.

        A hold in which the worst leaf gains nothing trips an interlock.
        """
        motion, leaf = self.motion, -1
        while motion.leaf_errors_mm.max(initial=0) > release_mm:
            leaf, errors_mm = int(motion.leaf_errors_mm.argmax()), motion.leaf_errors_mm
            until_s = motion.time_s + self.machine.controller.hold_timeout_s
            order = Order(
                Task.AWAIT_LEAVES.value, until_s, release_mm, inf, Activity.HOLD.value, leaf
            )
            if (yield from self._complete(order)) == StopReason.IN_POSITION:
                break
            worst = int(motion.leaf_errors_mm.argmax())
            if motion.leaf_errors_mm[worst] > errors_mm.max() - _LEAST_GAIN_MM:
                yield from self._end_with(endless_hold(motion, worst))
        return leaf

    def _await_return(self, activity: Activity) -> Steps[None]:
        """Wait for the axes that overran when the beam was stopped.

        Leaves get only the time that healthy ones need. One that is later is held for as usual.
        """
        mlc = self.machine.mlc
        # Braking from v and coming back takes (1 + sqrt 2) v / a.
        return_s = mlc.lag_s + 2.5 * mlc.max_speed_mm_s / mlc.max_acceleration_mm_s2
        until_s = self.motion.time_s + return_s
        period_s = self.machine.controller.period_s
        order = Order(Task.AWAIT_LEAVES.value, until_s, IN_PLACE, activity=activity.value)
        while (yield from self._complete(order)) == StopReason.IN_POSITION:
            # A leaf that is only passing its set point would start behind, and at top speed stay so.
            is_still = self.motion.fastest_leaf_mm_s * period_s <= IN_PLACE
            if is_still or self.motion.time_s >= until_s:
                break
            yield from self._wait(period_s, activity)
        yield from self._await_heavy_axes(activity)

    def _await_heavy_axes(self, activity: Activity, leaf: int = -1) -> Steps[None]:
        """Wait for an axis that overran when the set points stopped to brake and come back."""
        yield from self._complete(
            Order(Task.AWAIT_HEAVY_AXES.value, activity=activity.value, leaf=leaf)
        )

    def _wait(self, duration_s: float, activity: Activity) -> Steps[None]:
        if duration_s > 0:
            until_s = self.motion.time_s + duration_s
            yield from self._complete(Order(Task.WAIT.value, until_s, activity=activity.value))

    def _complete(self, order: Order) -> Steps[StopReason]:
        """Carry out an order to its end, whatever other processes do meanwhile."""
        stop = StopReason.PAUSED
        while stop == StopReason.PAUSED:
            stop = yield from self._run(order)
        return stop

    def _run(self, order: Order) -> Steps[StopReason]:
        """Carry out an order as far as the next event, and let the clock get there."""
        pause_mu = self._marks[0][0] - _SAME_MU if self._marks else inf
        self._changed = False
        stop = self.motion.run(order, float(self.env.peek()), pause_mu)
        yield from self._sleep_through_step()
        if self._changed:
            # The step may have been cut, so what the loop found at its end no longer holds.
            return StopReason.PAUSED
        if stop == StopReason.BREACH:
            yield from self._end_with(breach(self.motion))
        return stop

    def _sleep_through_step(self) -> Steps[None]:
        """Sleep until the last sample's time, and on the way set off the marks that are reached."""
        motion, marks = self.motion, self._marks
        while True:
            mark_is_due = bool(marks) and marks[0][0] - _SAME_MU <= motion.mu
            wake_s = motion.time_at_mu(marks[0][0]) if mark_is_due else motion.time_s
            if not mark_is_due and wake_s <= self.env.now + SAME_TIME_S:
                return
            self._sleeping = True
            try:
                yield self.env.timeout(max(wake_s - self.env.now, 0.0))
            except simpy.Interrupt:
                continue
            self._sleeping = False
            if not mark_is_due:
                return
            heapq.heappop(marks)[-1].succeed()
            # Let whoever waited for the mark act, even if the step ends here.
            yield self.env.timeout(0)

    def _wake(self) -> None:
        if self._sleeping and not self.finished:
            self._sleeping = False
            self.process.interrupt()

    def _close(self, hold: Episode) -> None:
        self.episodes.append(Episode("hold", hold.reason, hold.start_s, self.env.now, hold.mu))

    def _end_with(self, violation: Violation) -> Steps[None]:
        self.trip(violation)
        yield self.env.event()
