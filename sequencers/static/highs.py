"""Solving a Pyomo model with HiGHS, again and again if cuts are added."""

from typing import Any, NamedTuple

from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Highs


class Answer(NamedTuple):
    """Whether the model now holds a solution, whether the solve ran to its end, and its bound."""

    found: bool
    finished: bool
    bound: float


class Solver:
    """Keeps the model loaded between solves."""

    def __init__(self, model: Any) -> None:
        self._model, self._highs = model, Highs()
        self._highs.config.load_solution = False
        self._highs.config.mip_gap = 0.0

    def solve(self, seconds: float) -> Answer:
        self._highs.config.time_limit = min(max(seconds, 1e-3), 1e9)
        results = self._highs.solve(self._model)
        ending = results.termination_condition
        if ending in (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded):
            return Answer(False, True, float("inf"))
        if found := results.best_feasible_objective is not None:
            results.solution_loader.load_vars()
        return Answer(
            found, ending == TerminationCondition.optimal, results.best_objective_bound or 0.0
        )
