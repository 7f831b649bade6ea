"""One map on one machine, and the judging of the motions that are fitted to it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from sequencers.direct.beam import beam_of
from sequencers.direct.demands import USUAL_DEMANDS, Demands
from sequencers.direct.field import field_for, lit_box
from sequencers.direct.fit import Fit
from sequencers.direct.motion import Motion
from sequencers.direct.sweep_start import SweepStart

MOST_CONTROL_POINTS = 199

_PATCH_MM2_PER_MISS = 50.0
"""A patch of this size is as bad as a further percent of the pixels failing gamma."""

_MOST_FLAW_IN_MISS = 2.0
"""The pixels of a larger patch are counted well enough by the pass rate."""

_SIMILAR_FLAW_FACTOR = 1.2
_SIMILAR_MISS_FACTOR = 1.02


class Outcome(NamedTuple):
    """What a replay found: the planar figures in percent, and the delivery time.

    A beam is `on_target` only if the verdict would find no patch in it. `worst_sector` is the lowest
    pass rate among the sectors of an arc. `patch_mm2` is the largest patch at the demanded depth,
    and `valley_excess` how far a valley is overfilled; each is 0 if it is within its limit.
    `demands` are those that the beam was held against.
    """

    on_target: bool
    gamma_pass: float
    mean_error: float
    rms: float
    time_s: float
    worst_sector: float = 100.0
    patch_mm2: float = 0.0
    valley_excess: float = 0.0
    demands: Demands = USUAL_DEMANDS

    @property
    def has_margin(self) -> bool:
        """Whether the beam clears the limits, with no patch and no filled valley."""
        return self.clears_limits and not self.flaw

    @property
    def is_late(self) -> bool:
        """Whether the delivery takes longer than the criteria allow."""
        return self.time_s > self.demands.time_s

    @property
    def flaw(self) -> float:
        """How bad the patch and the valley are together, on the scale of `miss`; 0 for neither."""
        return self.patch_mm2 / _PATCH_MM2_PER_MISS + self.valley_excess

    def has_no_more_flaws_than(self, flaw: float) -> bool:
        """Return whether `flaw` is about as large as this beam's, or larger."""
        return self.flaw <= _SIMILAR_FLAW_FACTOR * flaw

    @property
    def clears_limits(self) -> bool:
        """Whether the beam is on target with room to spare for a real machine's small errors."""
        return (
            self.on_target
            and min(self.gamma_pass, self.worst_sector) >= self.demands.gamma_pass_percent
            and abs(self.mean_error) <= self.demands.mean_error_percent
        )

    @property
    def miss(self) -> float:
        """How far off the beam is: the percentage that fails gamma, an excess in the mean, and flaws."""
        excess = max(0.0, abs(self.mean_error) - self.demands.mean_error_percent)
        failing = 100 - min(self.gamma_pass, self.worst_sector + 2)
        return failing + 2 * excess + 0.1 * self.rms + min(self.flaw, _MOST_FLAW_IN_MISS)


Replay = Callable[[Beam, FluenceMap, Machine], Outcome]
"""Delivers a beam on a machine and compares it with a map in the beam's axes.

Sequencers do not import the simulator or the verifier, so the caller hands this in.
"""


class Candidate(NamedTuple):
    """A fitted motion, the beam that it makes, and how that beam did."""

    motion: Motion
    beam: Beam
    outcome: Outcome


class Problem:
    """What the direct methods share. `target` is lined up with the leaves, and is not all zero.

    A beam may have `most_points` control points: fewer than 200, unless the user or the machine
    says otherwise.
    """

    def __init__(
        self,
        target: FluenceMap,
        machine: Machine,
        replay: Replay,
        seed: int,
        most_points: int | None,
        demands: Demands = USUAL_DEMANDS,
    ) -> None:
        self.target, self.machine, self._replay = target, machine, replay
        self.field = field_for(lit_box(target), machine, target.y_edges_mm)
        self.demands = demands
        self.start = SweepStart(target, self.field, machine.beam.max_mu_s)
        self.fit = Fit(self.field, [target], (), demands, self.start.least_mu)
        self.random = np.random.default_rng(seed)
        machine_limit = machine.controller.max_control_points
        self.most_points = int(min(most_points or MOST_CONTROL_POINTS, machine_limit))

    def replayed(self, motion: Motion) -> Candidate:
        """Make the motion into a beam, and see how the machine delivers it."""
        beam = beam_of(motion, self.field)
        return candidate_of(self.fit, motion, beam, self._replay(beam, self.target, self.machine))


def candidate_of(fit: Fit, motion: Motion, beam: Beam, replayed: Outcome) -> Candidate:
    """Return a candidate with the outcome of its replay, and the fit's own look at its valleys."""
    excess_percent = fit.goal.valley_excess_percent(fit.fluence(motion))
    return Candidate(motion, beam, replayed._replace(valley_excess=excess_percent))


def chosen(candidates: Iterable[Candidate]) -> Candidate:
    """Return the quickest candidate that is on target with some margin, or else the nearest.

    Where all have a patch or a filled valley, as when the leaves are too wide for the map, those
    with the least count as having margin. Of those that are about as near, the quickest is taken.
    Before all that, one that is on target within the demanded time beats any that is not.
    """
    pool = list(candidates)
    pool = [each for each in pool if each.outcome.on_target and not each.outcome.is_late] or pool
    if clear := [each for each in pool if each.outcome.clears_limits]:
        least_flaw = min(each.outcome.flaw for each in clear)
        pool = [each for each in clear if each.outcome.has_no_more_flaws_than(least_flaw)]
    else:
        pool = [each for each in pool if each.outcome.on_target] or pool
        least_miss = min(each.outcome.miss for each in pool)
        pool = [each for each in pool if each.outcome.miss <= _SIMILAR_MISS_FACTOR * least_miss]
    return min(pool, key=lambda each: each.outcome.time_s)
