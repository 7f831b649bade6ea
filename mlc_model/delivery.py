"""A delivery: what a machine did, the same whether simulated or read from a log."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mlc_model.arrays import Floats, Ints, runs
from mlc_model.plan import Beam


class Activity(IntEnum):
    """What set the pace during a step: the first five with the beam on, the rest between."""

    DOSE_RATE = 0
    LEAF_SPEED = 1
    JAW_SPEED = 2
    GANTRY_SPEED = 3
    PLANNED_TIME = 4
    TRAVEL = 5
    SEGMENT_DELAY = 6
    LATENCY = 7
    HOLD = 8
    INTERRUPTION = 9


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
    """One beam as delivered.

    `expected` (the controller's set points) and `actual` have one control point for each sample,
    and carry its time. `activity` and `limiting_leaf` (a column of `Beam.axes`, or -1) describe
    each step between samples. A log that comes without its plan has `expected` for `planned`.
    """

    planned: Beam
    expected: Beam
    actual: Beam
    activity: Ints
    limiting_leaf: Ints
    interlock: Violation | None = None

    @property
    def time_s(self) -> Floats:
        assert self.actual.time_s is not None
        return self.actual.time_s

    @property
    def timed_steps(self) -> slice:
        """Return the steps from the first beam-on to the last beam-off."""
        on = np.flatnonzero(self.actual.beam_on)
        return slice(int(on[0]), int(on[-1]) + 1) if len(on) else slice(0, 0)

    @property
    def delivery_time_s(self) -> float:
        steps = self.timed_steps
        return float(self.time_s[steps.stop] - self.time_s[steps.start])

    @property
    def holds(self) -> int:
        """Return how many times the beam was held for a leaf, with a hold that ended it."""
        steps = slice(None) if self.interlock else self.timed_steps
        return len(runs(self.activity[steps] == Activity.HOLD))


@dataclass(frozen=True, eq=False)
class Delivery:
    """The beams of one plan as delivered.

    `machine` is the Machine whose rules apply; a log by itself has none. `period_s` is the time
    between samples. Where `absolute_mu` is false the log held only fractions, and each beam
    counts as 100 MU.
    """

    beams: tuple[BeamDelivery, ...]
    period_s: float
    machine: object = None
    between_beams_s: float = 0.0
    from_log: bool = False
    absolute_mu: bool = True
    notes: tuple[str, ...] = ()

    @property
    def delivery_time_s(self) -> float:
        return sum(beam.delivery_time_s for beam in self.beams)
