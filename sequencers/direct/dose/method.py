"""Rounds of descent on a whole plan, each replayed, and the choice among their results."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.errors import InputError
from mlc_model.plan import Plan
from mlc_model.progress import report_progress, step_of
from sequencers.descent.lbfgs import minimise
from sequencers.direct.dose import start
from sequencers.direct.dose.beam_motion import BeamMotion
from sequencers.direct.dose.bixel_optimum import BixelOptimum
from sequencers.direct.dose.dose_cost import DoseCost
from sequencers.direct.dose.mu_limits import MuLimits, sector_mu
from sequencers.direct.dose.plan_cost import PlanCost, PlanPrices
from sequencers.direct.fit import Stage
from sequencers.dose.least_squares import objective_gy2
from sequencers.dose.problem import DoseProblem, DoseResult

_USUAL_SEGMENTS = 10

_TIME_PRICE = 0.01
_MU_PRICE = 0.005
"""The shares of the best objective that the start's whole moving time, and all its MU, are worth."""

_STRAY_PRICE = 20.0
"""Each percent of the fluence that strays costs at least this many percent of the best objective."""

_JUMP_PRICE = 0.03
"""The share of the best objective that an arc pays if each step's MU differ from the last by their
mean. Even MU spare the gantry from speeding up and slowing down, and spread over each sector."""

_ROUGH = (Stage(120, 2.0, 0.3, 0.3), Stage(120, 2.0, 0.3, 0.3), Stage(120, 1.0, 0.15, 3.0))
_POLISH = (Stage(120, 1.0, 0.15, 3.0), *(Stage(steps, 0.3, 0.1, 30.0) for steps in (100, 80, 60)))
_WHILE_MISSED = (Stage(60, 0.3, 0.1, 30.0),) * 10
_ANCHORS = (1.0, 3.0, 10.0, 30.0, 100.0)
"""What holds the plan where it is, in the last of those rounds. A replay corrects the model only
near the plan that it was of, so free rounds can swing to and fro around a limit."""


class Replayed(NamedTuple):
    """A simulated delivery: the MU on each of the case's bixels, and those of each beam."""

    bixel_mu: Floats
    beam_mu: Floats


Replay = Callable[[Plan], Replayed]
"""Delivers a plan. Sequencers import neither simulator nor verifier, so the caller hands this in."""


def direct_plan(
    problem: DoseProblem, segments: int | None, seed: int, replay: Replay
) -> DoseResult:
    """Return the best plan found that keeps every limit in its replay, or else the nearest.

    Raises:
        InputError: If the machine cannot take such beams, or the goals ask for no dose.
    """
    notes = []
    if segments is not None and problem.arc:
        raise InputError("an arc has moving leaves; leave out either segments or arc")
    if segments is None and not problem.machine.mlc.dynamic:
        segments = _USUAL_SEGMENTS
        notes.append(
            f"{problem.machine.name} cannot move leaves with the beam on, so each beam has "
            f"{segments} segments; set segments for another number"
        )
    stages = [*_ROUGH, *_POLISH, *_WHILE_MISSED]
    with step_of(0, len(stages) + 1):
        descent = _Descent(problem, segments, np.random.default_rng(seed), replay)
    found = []
    anchors = [0.0] * (len(stages) - len(_ANCHORS)) + list(_ANCHORS)
    for done, (stage, anchor) in enumerate(zip(stages, anchors, strict=True), 1):
        found.append(descent.improved(stage, anchor))
        report_progress((done + 1) / (len(stages) + 1))
        if done == len(_ROUGH):
            descent.settle()
        if done >= len(_ROUGH) + len(_POLISH) and not found[-1].misses:
            break
    report_progress(1.0)
    best = min(found, key=_rank)
    notes += map(str, best.misses)
    if len(best.misses) > 1:
        notes.append("limits that conflict share the miss, so loosening one may let the rest hold")
    return replace(best, plan=replace(best.plan, notes=(*best.plan.notes, *notes)))


def _rank(result: DoseResult) -> tuple[float, float, float]:
    """Return what results are compared by: missed MU, then missed dose, then the objective."""
    missed_mu = sum(miss.by for miss in result.misses if not miss.structure)
    missed_gy = sum(miss.by for miss in result.misses if miss.structure)
    return missed_mu, missed_gy, result.objective


class _Descent:
    """The beams as they now stand, their last replay, and the penalties that keep their limits."""

    def __init__(
        self,
        problem: DoseProblem,
        segments: int | None,
        random: np.random.Generator,
        replay: Replay,
    ) -> None:
        self._problem, self._replay = problem, replay
        self._dose = DoseCost(problem.case, problem.goals)
        optimum = BixelOptimum(self._dose)
        scale_gy2, total_bixel_mu = self._dose.scale_gy2(optimum.mu), optimum.mu.sum()
        self._beams: list[BeamMotion]
        if problem.arc:
            self._beams = [start.arc(problem, optimum)]
        elif segments is None:
            self._beams = start.sweeps(problem, optimum)
        else:
            self._beams = start.apertures(problem, optimum, segments, random)
        self._replayed_mu: Floats | None = None
        start_mu = sector_mu(self._beams)
        self._mu_limits = MuLimits(len(start_mu), problem.max_mu, problem.max_beam_mu, scale_gy2)
        self._prices = PlanPrices(
            second=_TIME_PRICE * scale_gy2 / sum(beam.moving_time_s for beam in self._beams),
            mu=_MU_PRICE * scale_gy2 / start_mu.sum(),
            stray_mu=_STRAY_PRICE * scale_gy2 / total_bixel_mu,
        )
        if problem.arc:
            steps = self._beams[0].motion.points - 1
            jump_price = _JUMP_PRICE * scale_gy2 * steps / start_mu.sum() ** 2
            self._prices = self._prices._replace(jump_mu2=jump_price)

    def improved(self, stage: Stage, anchor: float) -> DoseResult:
        """Descend for one round, make that a plan within the rules, and replay it."""
        problem = self._problem
        prices = self._prices._replace(anchor=anchor)
        cost = PlanCost(self._beams, self._dose, self._mu_limits, prices, stage, self._replayed_mu)
        beams = cost.beams_at(minimise(cost, cost.start, cost.low, cost.high, stage.steps, 0.0))
        self._mu_limits.end_round(beams)
        self._beams = self._mu_limits.repaired(beams)
        plan = problem.plan_of([beam.beam() for beam in self._beams])
        bixel_mu, beam_mu = self._replay(plan)
        self._dose.end_round(bixel_mu)
        self._replayed_mu = bixel_mu

        dose_gy = problem.case.matrix @ bixel_mu
        objective = objective_gy2(problem.case, problem.goals, dose_gy)
        misses = problem.misses(dose_gy, sector_mu(self._beams) if problem.arc else beam_mu)
        return DoseResult(plan, objective, dose_gy, bixel_mu, problem.case, problem.goals, misses)

    def settle(self) -> None:
        """Keep, from now on, the choice of the voxels that each dose-volume limit lets go."""
        for penalty in self._dose.penalties:
            penalty.is_settled = True
