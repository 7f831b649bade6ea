"""A delivery: what a machine did, the same whether simulated or read from a log."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats, Ints, runs
from mlc_model.leaf_names import leaf_name
from mlc_model.log_record import LogFormat, LogRecord
from mlc_model.plan import MOST_BEAMS_PRINTED, Beam, Leaf, Plan


class Activity(IntEnum):
    """What set the pace during a step. The beam is wanted in those before `TRAVEL`."""

    DOSE_RATE = 0
    LEAF_SPEED = 1
    JAW_SPEED = 2
    GANTRY_SPEED = 3
    PLANNED_TIME = 4
    ROTATION_SPEED = 5
    """The collimator or the couch."""
    SLOW_START = 6
    """The beam has just come on, and is not yet at its dose rate."""
    TRAVEL = 7
    SEGMENT_DELAY = 8
    LATENCY = 9
    HOLD = 10
    """The controller holds the beam for a leaf."""
    INTERRUPTION = 11
    GATED = 12
    """A gate, or another process of the user's, holds the beam."""


@dataclass(frozen=True)
class Episode:
    """Something that happened during a beam, for a time line.

    Attributes:
        kind: "hold" while the beam was held, "fault" from the onset of a fault to the end of the
            beam, or "interlock" for the moment at which one ended the beam.
        reason: For a hold, the leaf that was waited for, "gate", "interruption" or the
            reason that a process gave. For a fault, its kind and leaf. For an interlock, its
            message.
        start_s, end_s: On the clock of `BeamDelivery.time_s`.
        mu: The MU that had been given at the start.
    """

    kind: Literal["hold", "fault", "interlock"]
    reason: str
    start_s: float
    end_s: float
    mu: float


@dataclass(frozen=True)
class Violation:
    """A broken machine rule, at the first place where it is broken.

    `beam` is the beam's number, `control_point` counts from 0 as in DICOM, and `leaf` is the
    pair, from 1. `count` is the number of control points at which this leaf breaks this rule.
    """

    rule: str
    beam: int
    control_point: int | None
    leaf: int | None
    value: float | None
    limit: float | None
    message: str
    count: int = 1


@dataclass(frozen=True, eq=False)
class BeamDelivery:
    """One beam as delivered, by the simulator or by a real machine.

    Attributes:
        planned: The beam of the plan. A log that comes without its plan has the segments or the
            set points that it shows.
        expected: The controller's set points, with a control point and a time for each sample.
        actual: Where the axes were and the MU that were given, at the same samples.
        activity: For each step between samples, the Activity that set its pace.
        limiting_leaf: For each step, the leaf that slowed or held the beam, as a column of
            `Beam.axes`, or -1.
        interlock: What ended the beam early, if anything did.
        episodes: What the simulator noted as it ran. `timeline` has those of any delivery.
        record: What a log says besides positions. A simulated beam has none.
        maker: The maker of the linac, such as "Varian", or "" if that is not known.
        unmounted: The plan's own beam, if the simulator moved its rows onto other leaves to make
            `planned`.
    """

    planned: Beam
    expected: Beam
    actual: Beam
    activity: Ints
    limiting_leaf: Ints
    interlock: Violation | None = None
    episodes: tuple[Episode, ...] = ()
    record: LogRecord | None = None
    maker: str = ""
    unmounted: Beam | None = None

    def __repr__(self) -> str:
        given = f"{self.actual.total_mu:.1f}" + ("% of its dose" if self.in_percent else " MU")
        steps = self.timed_steps
        start, stop = self.actual.gantry_deg[[steps.start, steps.stop]].tolist()
        gantry = f"gantry {wrapped_deg(start, 0):g}"
        if self.actual.is_arc:
            gantry += f" to {wrapped_deg(stop, 0):g} {'CW' if stop > start else 'CCW'}"
        parts = [f"{given} in {self.delivery_time_s:.1f} s", gantry, f"{len(self.time_s)} samples"]
        if self.holds:
            parts.append("1 hold" if self.holds == 1 else f"{self.holds} holds")
        if self.interlock:
            parts.append(f"ended by an interlock: {self.interlock.message}")
        return f"beam {self.planned.number}: {', '.join(parts)}"

    @property
    def in_percent(self) -> bool:
        """Whether the MU are only percent of the beam, as those of a DynaLog without its plan are."""
        record = self.record
        return record is not None and record.format == LogFormat.DYNALOG and not record.has_plan

    @property
    def planned_words(self) -> str:
        """What `planned` is, for a message: a log that was matched to no plan has only its own."""
        return "the log's set points" if self.record and not self.record.has_plan else "the plan"

    def leaf_name(self, leaf: Leaf | int) -> str:
        """Name a leaf, or a column of `Beam.axes`, for a message: "left leaf 28 (B28)"."""
        return leaf_name(self.actual, leaf, self.maker)

    @property
    def time_s(self) -> Floats:
        """The time of each sample, in seconds."""
        assert self.actual.time_s is not None
        return self.actual.time_s

    @property
    def timed_steps(self) -> slice:
        """The steps from the first beam-on to the last beam-off."""
        on = np.flatnonzero(self.actual.beam_on)
        return slice(int(on[0]), int(on[-1]) + 1) if len(on) else slice(0, 0)

    @property
    def delivery_time_s(self) -> float:
        """The seconds from the first beam-on to the last beam-off, with all pauses between."""
        steps = self.timed_steps
        return float(self.time_s[steps.stop] - self.time_s[steps.start])

    @property
    def holds(self) -> int:
        """How many times the controller held the beam, counting a hold that ended it.

        In a simulation these are the waits for a leaf; a gate's holds are in `timeline`. A log
        does not always say why it held, so all of its holds count.
        """
        steps = slice(None) if self.interlock else self.timed_steps
        return len(runs(self.activity[steps] == Activity.HOLD))

    @property
    def timeline(self) -> tuple[Episode, ...]:
        """The holds, faults and interlock, by their start. They may overlap.

        These are the `episodes`, and those that `activity` and `interlock` show besides.
        """
        time_s, mu = self.time_s, self.actual.mu
        found = list(self.episodes)
        pauses = {Activity.HOLD: "hold"}
        if not any(episode.kind == "hold" for episode in self.episodes):
            pauses |= {Activity.INTERRUPTION: "interruption", Activity.GATED: "gate"}
        for activity, reason in pauses.items():
            for first, last in runs(self.activity == activity):
                leaf = int(self.limiting_leaf[first])
                cause = str(self.actual.leaf_at(leaf)) if leaf >= 0 else reason
                start_s, end_s = float(time_s[first]), float(time_s[last])
                found.append(Episode("hold", cause, start_s, end_s, float(mu[first])))
        if self.interlock:
            end_s = float(time_s[-1])
            found.append(Episode("interlock", self.interlock.message, end_s, end_s, float(mu[-1])))
        return tuple(sorted(found, key=lambda episode: episode.start_s))


@dataclass(frozen=True, eq=False)
class Delivery:
    """The beams of one plan as delivered.

    `simulate` and `read_log` return one, and `verify` judges it.

    Attributes:
        beams: In the order of delivery.
        period_s: The usual time between samples.
        machine: The Machine whose rules apply. A log by itself has none.
        between_beams_s: The time to move from each beam to the next, in all.
        from_log: Whether a real machine recorded it.
        absolute_mu: False where the log held only fractions; each beam then counts as 100 MU.
        notes: What a reader or a sequencer had to say about the plan or the log.
        plan: The plan that was simulated, or that `match_log` attached. A log by itself has none.
    """

    beams: tuple[BeamDelivery, ...]
    period_s: float
    machine: object = None
    between_beams_s: float = 0.0
    from_log: bool = False
    absolute_mu: bool = True
    notes: tuple[str, ...] = ()
    plan: Plan | None = None

    def __repr__(self) -> str:
        source = "from a log" if self.from_log else "simulated"
        # The class of a machine lies above this package.
        if name := getattr(self.machine, "name", ""):
            source += f", on {name}"
        count = "1 beam" if len(self.beams) == 1 else f"{len(self.beams)} beams"
        lines = [f"Delivery of {count} in {self.delivery_time_s:.1f} s, {source}"]
        lines += [f"  {beam!r}" for beam in self.beams[:MOST_BEAMS_PRINTED]]
        if len(self.beams) > MOST_BEAMS_PRINTED:
            lines.append(f"  and {len(self.beams) - MOST_BEAMS_PRINTED} more")
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    @property
    def delivery_time_s(self) -> float:
        """The sum of the beams' delivery times, without the time between them."""
        return sum(beam.delivery_time_s for beam in self.beams)
