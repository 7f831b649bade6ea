"""The machine as a SimPy process sees it: what it can read, wait for and change."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, isinf, isnan
from typing import Any, Literal, NamedTuple

import numpy as np
import simpy
from numpy.typing import ArrayLike

from machine_profiles.machine import Machine
from mlc_model.arguments import checked_number, checked_whole
from mlc_model.arrays import Floats, Ints, frozen
from mlc_model.delivery import BeamDelivery, Episode
from mlc_model.errors import InputError
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.plan import Beam, Leaf
from simulator.control_loop import SAME_TIME_S
from simulator.controller import Controller
from simulator.interlocks import interlock
from simulator.pose import Pose, jaw_columns
from simulator.timeline import MU

Displacement = Callable[[Floats, Floats], ArrayLike]
"""From `time_s[sample]` and the encoders' `tips_mm[sample, leaf]` to where the tips really are."""


class _Displaced(NamedTuple):
    since_s: float
    leaves: Ints
    displacement: Displacement


class _Clock(simpy.Environment):
    """SimPy takes a delay of NaN, which then upsets the order of all other events."""

    def timeout(self, delay: float = 0, value: Any = None) -> simpy.Timeout:
        if isnan(delay):
            raise InputError("the time to wait is not a number (NaN)")
        return simpy.Timeout(self, delay, value)


class Linac:
    """The machine while it delivers one beam. `simulate` hands one to each of its `processes`.

    Whatever a process reads is true at `env.now`, and whatever it changes takes effect then.
    Reading and waiting change no result. Every method raises InputError for a bad argument.

    Attributes:
        env: The SimPy environment. Its clock is in seconds, from 0 at the start of each beam.
        beam: The planned beam.
        machine: The profile.

    Examples:
        >>> import mlcsim
        >>> def pause_halfway(linac):
        ...     yield linac.at_mu(linac.beam.total_mu / 2)
        ...     linac.hold("breath")
        ...     yield linac.env.timeout(3)
        ...     linac.release("breath")
        >>> plan = mlcsim.Plan([mlcsim.Beam([0, 20])])
        >>> round(mlcsim.simulate(plan, "ideal", processes=[pause_halfway]).delivery_time_s, 6)
        5.0
    """

    def __init__(self, beam: Beam, machine: Machine) -> None:
        self.env = _Clock()
        self.beam, self.machine = beam, machine
        self._controller = Controller(self.env, beam, machine)
        self._motion = self._controller.motion
        self._faults: list[Episode] = []
        self._displaced: list[_Displaced] = []

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse what would look like a change to the machine, and change nothing."""
        is_built = hasattr(self, "_displaced")
        if is_built:
            raise InputError(
                f"linac.{name} cannot be set. Change the machine through its methods, such as "
                "hold, limit_dose_rate and limit_leaves, and keep your own state in variables"
            )
        super().__setattr__(name, value)

    @property
    def mu(self) -> float:
        """The MU that this beam has given."""
        return self._controller.mu

    @property
    def beam_on(self) -> bool:
        """Whether MU are being given."""
        return self._motion.giving_mu

    @property
    def held_for(self) -> tuple[str, ...]:
        """The reasons for which processes hold the beam, oldest first."""
        return tuple(self._controller.holds)

    @property
    def positions(self) -> Pose:
        """Where the axes are, as their encoders say.

        It has `left_mm`, `right_mm`, `tips_mm(layer)`, `x_jaws_mm`, `y_jaws_mm`, `gantry_deg`,
        `collimator_deg`, `couch_deg` and, for all at once, `axes`.
        """
        return Pose(self.beam, self._motion.value_at(self._motion.record.actual, self.env.now))

    @property
    def set_points(self) -> Pose:
        """Where the controller wants the axes, with the same names as `positions`."""
        expected = self._motion.value_at(self._motion.record.expected, self.env.now)
        return Pose(self.beam, expected[:MU])

    def leaves(
        self,
        pair: int | None = None,
        bank: Literal["left", "right"] | None = None,
        layer: int | None = None,
    ) -> Ints:
        """Return some leaves, as columns of `Beam.axes`, for the methods that take `leaves`.

        Args:
            pair: The pair, from 1; by default all.
            bank: "left" or "right"; by default both.
            layer: The layer, from 1; by default all, or the first where a pair is named.
        """
        if bank not in (None, "left", "right"):
            raise InputError(f"the bank is {bank!r}; give 'left' or 'right'")
        if pair is not None:
            pair = checked_whole(pair, "the pair, counting from 1,", 1, lenient=True)
        if layer is not None:
            layer = checked_whole(layer, "the layer, counting from 1,", 1, lenient=True)
        layers = list(range(1, len(self.beam.layers) + 1))
        if layer is not None or pair is not None:
            layers = [layer or 1]
        columns: list[int] = []
        for number in layers:
            for side in (bank,) if bank else ("left", "right"):
                first = self.beam.axis_of(Leaf(pair or 1, side, number))  # type: ignore[arg-type]
                columns += range(first, first + (1 if pair else self.beam.layers[number - 1].pairs))
        return np.array(columns, dtype=np.int64)

    def at_mu(self, mu: float) -> simpy.Event:
        """Return an event that happens when the beam has given `mu` MU.

        It happens at once if they have been given, and never if the beam ends before.
        """
        return self._controller.at_mu(_number(mu, "the MU", 0))

    def hold(self, reason: str = "hold") -> None:
        """Stop the beam, after the profile's stop latency, until `release(reason)`.

        A move between segments goes on meanwhile. The beam comes on again when every reason has
        been released and any axis that overran is back in place. Holding twice is holding once.
        """
        self._controller.hold(_text(reason, "the reason"))

    def release(self, reason: str = "hold") -> None:
        """End the hold for that reason. If there is none, nothing happens."""
        self._controller.release(_text(reason, "the reason"))

    def interrupt(self, duration_s: float) -> None:
        """Drop the beam with no latency, as a failing source does, and resume after `duration_s`.

        Between segments, the time counts from when the beam is next wanted.
        """
        self._controller.interrupt(_number(duration_s, "duration_s", 0, 3600))

    def trip(self, message: str) -> None:
        """End the beam with an interlock that gives this message. What was delivered is kept."""
        self._controller.prepare_change()
        self._controller.trip(interlock(self._motion, _text(message, "the message")))

    def limit_leaves(
        self,
        leaves: ArrayLike | None = None,
        *,
        speed_mm_s: float | None = None,
        acceleration_mm_s2: float | None = None,
        range_mm: tuple[float, float] | None = None,
    ) -> None:
        """Limit leaves further than the profile does. The controller does not plan for it.

        Each limit replaces one that was given before, and infinity lifts it. The profile's own
        limits hold throughout.

        Args:
            leaves: As `leaves` returns them; by default all.
            speed_mm_s: The top speed; 0 is a stuck leaf.
            acceleration_mm_s2: The top acceleration.
            range_mm: The lowest and highest position. A leaf outside them trips an interlock.
        """
        columns = self._columns(leaves)
        if speed_mm_s is None and acceleration_mm_s2 is None and range_mm is None:
            raise InputError("give a limit: speed_mm_s, acceleration_mm_s2 or range_mm")
        self._controller.prepare_change()
        if speed_mm_s is not None:
            self._motion.limit_speed(columns, _number(speed_mm_s, "speed_mm_s", 0))
        if acceleration_mm_s2 is not None:
            most = _number(acceleration_mm_s2, "acceleration_mm_s2", 0.001)
            self._motion.limit_acceleration(columns, most)
        if range_mm is not None:
            if np.shape(range_mm) != (2,):
                raise InputError(f"range_mm is {range_mm!r}; give (lowest, highest)")
            lowest = _number(range_mm[0], "the lowest of range_mm", -inf)
            highest = _number(range_mm[1], "the highest of range_mm", lowest)
            self._motion.limit_range(columns, lowest, highest)

    def limit_dose_rate(self, mu_min: float) -> None:
        """Cap the dose rate at `mu_min`; the whole motion slows to match. Infinity lifts the cap."""
        rate_mu_s = _number(mu_min, "the dose rate", 0.001) / 60
        self._controller.prepare_change()
        self._controller.rate_cap_mu_s = rate_mu_s

    def shift_leaves(self, mm: ArrayLike, leaves: ArrayLike | None = None) -> None:
        """Put set points this far from the plan's, along the leaves' travel, as tracking does.

        A shift replaces the one before. Leaves follow it within their limits, and the beam is
        held while one is out of tolerance.

        Args:
            mm: One distance, or one for each of the leaves.
            leaves: As `leaves` returns them; by default all.
        """
        columns = self._columns(leaves)
        self._shift(columns, mm, len(columns))

    def shift_jaws(self, x_mm: ArrayLike | None = None, y_mm: ArrayLike | None = None) -> None:
        """Move the X or Y jaws' set points `x_mm` or `y_mm` from the plan's: both, or one each."""
        for direction, mm in (("x", x_mm), ("y", y_mm)):
            if mm is None:
                continue
            if getattr(self.beam, f"{direction}_jaws_mm") is None:
                raise InputError(f"the beam has no {direction.upper()} jaws to shift")
            self._shift(jaw_columns(self.beam, direction), mm, 2)

    def displace_tips(self, displacement: Displacement, leaves: ArrayLike | None = None) -> None:
        """From now on, have leaf tips stand elsewhere than their encoders say.

        The controller, the interlocks and `positions` do not see this; the delivery records it.

        Args:
            displacement: Called once, when the beam has ended, with `time_s[sample]` and
                `tips_mm[sample, leaf]` for the samples from now on. It returns the true tips.
            leaves: As `leaves` returns them; by default all.
        """
        if not callable(displacement):
            raise InputError("the displacement must be a function of (time_s, tips_mm)")
        self._displaced.append(_Displaced(self.env.now, self._columns(leaves), displacement))

    def note_fault(self, description: str) -> None:
        """Put a fault's `description` on the delivery's time line, from now to the end of the beam."""
        self._faults.append(self._controller.episode("fault", _text(description, "the fault")))

    def _shift(self, columns: Ints | slice, mm: ArrayLike, count: int) -> None:
        shift = frozen(np.atleast_1d(mm), "the shift", (None,))
        if len(shift) not in (1, count) or np.abs(shift).max(initial=0) > MAX_POSITION_MM:
            raise InputError(f"a shift is one distance or {count}, each within the machine's size")
        if (self._motion.record.shift[columns] != shift).any():
            self._controller.prepare_change()
            self._motion.shift_set_points(columns, shift)

    def _columns(self, leaves: ArrayLike | None) -> Ints:
        if leaves is None:
            return np.arange(self.beam.leaf_count)
        columns = np.ravel(leaves)
        if len(columns) and not (
            columns.dtype.kind in "iu"
            and 0 <= columns.min() <= columns.max() < self.beam.leaf_count
        ):
            raise InputError(
                f"{leaves!r:.60} are not leaves of this beam; choose them with "
                "linac.leaves(pair, bank, layer)"
            )
        return columns.astype(np.int64)

    def _delivery(self) -> BeamDelivery:
        """Return the beam as delivered, once it has ended."""
        controller, delivery = self._controller, self._motion.delivery()
        end_s = self._motion.time_s
        unended = [*controller.holds.values(), *self._faults]
        ended = [replace(episode, end_s=max(end_s, episode.start_s)) for episode in unended]
        return replace(
            delivery,
            actual=self._with_true_tips(delivery.actual, delivery.time_s),
            interlock=controller.interlock,
            episodes=(*controller.episodes, *ended),
        )

    def _with_true_tips(self, actual: Beam, time_s: Floats) -> Beam:
        if not self._displaced:
            return actual
        axes = actual.all_axes()
        for since_s, leaves, displacement in self._displaced:
            first = int(np.searchsorted(time_s, since_s - SAME_TIME_S))
            encoded = axes[first:, leaves]
            try:
                tips = displacement(time_s[first:], encoded)
            except Exception as error:
                raise InputError(f"the function given to displace_tips raised {error!r}") from error
            axes[first:, leaves] = frozen(tips, "the result of a displacement", encoded.shape)
        return actual.with_axes(actual.mu, axes, time_s)


def _number(value: object, name: str, lowest: float, highest: float = inf) -> float:
    """Return a checked number, which may be infinite where a bound is."""
    if isinstance(value, float) and isinf(value) and lowest <= value <= highest:
        return value
    return checked_number(value, name, lowest, highest)


def _text(value: object, name: str) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"{name} is {value!r:.60}; give some text")
    return value
