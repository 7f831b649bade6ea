"""The moving parts of one beam: their state, and the record of all that they did."""

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.plan import Beam
from simulator.axis_limits import AxisLimits, opposed_leaves, travel_range
from simulator.control_loop import SAME_TIME_S, Order, Record, StopReason, run_loop
from simulator.pacing import require_finite_run
from simulator.servo import STATE_ROWS, TARGET, VELOCITY, Drives
from simulator.timeline import MU, Timeline, interval_at

_BY_SAMPLE = Record._fields[Record._fields.index("time_s") :]


class SimulatedMotion:
    """Runs the control loop along a beam's timelines, and keeps its samples.

    Everything moves linearly between two samples. The last step may still be under way on the
    clock: it can be read at any time within it, and `cut` ends it early.

    Attributes:
        now: The last sample.
    """

    def __init__(
        self, beam: Beam, machine: Machine, limits: AxisLimits, timelines: list[Timeline]
    ) -> None:
        self.beam, self.machine, self._limits = beam, machine, limits
        self._speed_cap = np.full(len(limits.speed), np.inf)
        self._catch_up_factor = np.ones(len(limits.speed))
        self._catch_up_factor[: limits.leaf_count] = machine.mlc.catch_up_speed_factor
        self.drives = _drives(beam, machine, limits)
        self.now = 0

        moving_s = sum(timeline.duration_s for timeline in timelines if timeline.moves)
        knots = sum(len(timeline.knots) for timeline in timelines)
        size = int(moving_s / machine.controller.period_s) + 20 * len(timelines) + knots + 200
        self.record = _empty_record(size, len(limits.speed))
        start = timelines[0].knots[0]
        self.record.time_s[0] = 0.0
        self.record.expected[0] = start
        self.record.actual[0] = self.drives.state[TARGET] = start[:MU]
        self.begin(timelines[0])

    @property
    def time_s(self) -> float:
        """The time of the last sample."""
        return float(self.record.time_s[self.now])

    @property
    def mu(self) -> float:
        """The MU given by the last sample."""
        return float(self.record.expected[self.now, MU])

    @property
    def position(self) -> Floats:
        """The actual position of each axis at the last sample."""
        return self.record.actual[self.now]

    @property
    def at_end_of_timeline(self) -> bool:
        """Whether the set points have reached the timeline's last knot."""
        return bool(self.record.progress_s[self.now] >= self._timeline_s)

    @property
    def giving_mu(self) -> bool:
        """Whether the last step gives MU."""
        return self.now > 0 and bool(self.mu > self.record.expected[self.now - 1, MU])

    @property
    def control_point(self) -> int:
        """The control point that the machine stands at or is heading for."""
        timeline, progress_s = self._timeline, float(self.record.progress_s[self.now])
        point = int(timeline.heading_for[interval_at(timeline.knot_s, timeline.ramp_s, progress_s)])
        if progress_s == 0:
            point -= 1
        return min(point, len(self.beam.mu) - 1)

    @property
    def leaf_errors_mm(self) -> Floats:
        """How far each leaf is from its set point at the last sample."""
        leaves = slice(self.drives.leaf_count)
        return np.abs(self.record.expected[self.now, leaves] - self.position[leaves])

    @property
    def fastest_leaf_mm_s(self) -> float:
        """The highest speed of any leaf in the last step."""
        velocity = self.drives.state[VELOCITY, : self.drives.leaf_count]
        return float(np.abs(velocity).max(initial=0.0))

    def value_at(self, samples: Floats, time_s: float) -> Floats:
        """Return what an array of the record holds at a time within the last step."""
        share = self._share_of_step(time_s)
        if share == 1:
            return np.array(samples[self.now])
        before = samples[self.now - 1]
        return np.asarray(before + share * (samples[self.now] - before))

    def time_at_mu(self, mu: float) -> float:
        """Return when, within the last step, the meter reaches these MU."""
        step = slice(max(self.now - 1, 0), self.now + 1)
        return float(np.interp(mu, self.record.expected[step, MU], self.record.time_s[step]))

    def begin(self, timeline: Timeline) -> None:
        """Start on the next timeline."""
        self._timeline, self._timeline_s = timeline, timeline.duration_s
        self.record.progress_s[self.now] = 0.0
        self.record.pace[self.now] = 1.0
        self.record.at_rest[self.now] = False
        self._set_speeds()

    def limit_speed(self, axes: Ints, speed: float) -> None:
        """Hold these axes to a speed, or to the profile's where that is lower."""
        self._speed_cap[axes] = speed
        self._set_speeds()

    def limit_acceleration(self, axes: Ints, acceleration: float) -> None:
        """Hold these axes to an acceleration, or to the profile's where that is lower."""
        self.drives.acceleration[axes] = np.minimum(self._limits.acceleration[axes], acceleration)

    def limit_range(self, axes: Ints, lowest: float, highest: float) -> None:
        """Hold these axes to the part of the profile's range that lies within this one."""
        usual_lowest, usual_highest = travel_range(self.beam.layout, self.machine)
        self.drives.lowest[axes] = np.maximum(usual_lowest[axes], lowest)
        self.drives.highest[axes] = np.minimum(usual_highest[axes], highest)

    def shift_set_points(self, axes: Ints | slice, shift: Floats) -> None:
        """Put these axes' set points this far from the timeline's, from the next sample on."""
        if not len(self.record.past_shifts):
            self.record = self.record._replace(past_shifts=np.zeros(self.record.actual.shape))
        self.record.shift[axes] = shift

    def run(self, order: Order, pause_s: float = np.inf, pause_mu: float = np.inf) -> StopReason:
        """Carry out an order, as `run_loop` does."""
        period_s = self.machine.controller.period_s
        while True:
            self.now, stop = run_loop(
                self._timeline,
                self.drives,
                self.record,
                order,
                self.now,
                period_s,
                pause_s,
                pause_mu,
            )
            require_finite_run(self.time_s, self.now)
            if stop != StopReason.RECORD_FULL:
                return StopReason(stop)
            self.record = _doubled(self.record)

    def cut(self, time_s: float) -> None:
        """End the last step at a time within it, because something is about to change."""
        record, state = self.record, self.drives.state
        share = self._share_of_step(time_s)
        if share == 0:
            self.now -= 1
            state[:] = record.earlier_state
        elif share < 1:
            for samples in (record.progress_s, record.expected, record.actual, record.past_shifts):
                if len(samples):
                    samples[self.now] = self.value_at(samples, time_s)
            record.time_s[self.now] = time_s
            velocity = state[VELOCITY].copy()
            state[:] = record.earlier_state + share * (state - record.earlier_state)
            state[VELOCITY] = velocity
            self._fit_heavy_axes_to_short_step()
        record.at_rest[self.now] = False

    def delivery(self) -> BeamDelivery:
        """Return all that was recorded."""
        record = self.record
        if self.now:
            samples: slice | list[int] = slice(self.now + 1)
            activity, leaf = (
                record.activity[1 : self.now + 1],
                record.limiting_leaf[1 : self.now + 1],
            )
        else:
            # A beam needs two points, even one that an interlock ended before its first step.
            samples = [0, 0]
            activity, leaf = np.full(1, Activity.TRAVEL.value), np.full(1, -1)
        time_s, expected, actual = (
            array[samples] for array in (record.time_s, record.expected, record.actual)
        )
        # A Beam copies any array that can be written to.
        for array in (time_s, expected, actual):
            array.flags.writeable = False
        return BeamDelivery(
            planned=self.beam,
            expected=self.beam.with_axes(expected[:, MU], expected[:, :MU], time_s),
            actual=self.beam.with_axes(expected[:, MU], actual, time_s),
            activity=activity,
            limiting_leaf=leaf,
            maker=self.machine.maker,
        )

    def _fit_heavy_axes_to_short_step(self) -> None:
        """Take back the speed that a heavy axis would have gained only in the rest of a cut step.

        This moves an accelerating gantry by less than a thousandth of a degree.
        """
        record, now, heavy = self.record, self.now, slice(self.drives.leaf_count, None)
        step_s = record.time_s[now] - record.time_s[now - 1]
        change_s = (record.time_s[now] - record.time_s[max(now - 2, 0)]) / 2
        earlier, velocity = (
            record.earlier_state[VELOCITY, heavy],
            self.drives.state[VELOCITY, heavy],
        )
        change = self.drives.acceleration[heavy] * change_s
        possible = np.clip(velocity, earlier - change, earlier + change)
        record.actual[now, heavy] += (possible - velocity) * step_s
        velocity[:] = possible

    def _set_speeds(self) -> None:
        speed = self._limits.speed if self._timeline.irradiates else self._limits.beam_off_speed
        np.minimum(speed * self._catch_up_factor, self._speed_cap, out=self.drives.speed)

    def _share_of_step(self, time_s: float) -> float:
        end_s = self.time_s
        if time_s >= end_s - SAME_TIME_S:
            return 1.0
        start_s = float(self.record.time_s[self.now - 1])
        if time_s <= start_s + SAME_TIME_S:
            return 0.0
        return (time_s - start_s) / (end_s - start_s)


def _drives(beam: Beam, machine: Machine, limits: AxisLimits) -> Drives:
    layout, mlc = beam.layout, machine.mlc
    lowest, highest = travel_range(layout, machine)
    return Drives(
        leaf_count=layout.leaf_count,
        lag_s=float(mlc.lag_s),
        servo_frequency_rad_s=float(mlc.servo_frequency_rad_s),
        servo_damping=float(mlc.servo_damping),
        speed=limits.speed.copy(),
        acceleration=limits.acceleration.copy(),
        catch_up_s=_catch_up_s(limits),
        lowest=lowest,
        highest=highest,
        opposed=opposed_leaves(layout, machine).astype(np.uint64),
        state=np.zeros((STATE_ROWS, layout.count)),
    )


def _catch_up_s(limits: AxisLimits) -> Floats:
    """Return twice the time of a full ramp for axes with a path tolerance, and 0 for the rest.

    Their motion is planned at their full acceleration, so any speed gained in catching up cannot
    be shed while the set point brakes. Catching up this slowly keeps small errors from growing.
    """
    planned = np.isfinite(limits.path_tolerance) & np.isfinite(limits.speed)
    catch_up_s = np.zeros(len(planned))
    catch_up_s[planned] = 2 * limits.speed[planned] / limits.acceleration[planned]
    return catch_up_s


def _empty_record(size: int, axes: int) -> Record:
    # The allocator hands one large block on from beam to beam, where it gives two back to the
    # system. Fetching fresh memory would take as long as the control loop itself.
    block = np.empty(size * (2 * axes + 1))
    return Record(
        shift=np.zeros(axes),
        earlier_state=np.zeros((STATE_ROWS, axes)),
        time_s=np.empty(size),
        progress_s=np.empty(size),
        expected=block[size * axes :].reshape(size, axes + 1),
        actual=block[: size * axes].reshape(size, axes),
        past_shifts=np.empty((0, axes)),
        pace=np.empty(size),
        at_rest=np.empty(size, np.bool_),
        activity=np.empty(size, np.int64),
        limiting_leaf=np.empty(size, np.int64),
    )


def _doubled(record: Record) -> Record:
    """Return the record with room for twice as many samples."""
    longer = {}
    for name in _BY_SAMPLE:
        samples = getattr(record, name)
        longer[name] = np.empty((2 * len(samples), *samples.shape[1:]), samples.dtype)
        longer[name][: len(samples)] = samples
    return record._replace(**longer)
