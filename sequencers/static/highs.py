"""Solving a Pyomo model with HiGHS, again and again if cuts are added."""

import atexit
import contextlib
import math
import os
import sys
import threading
from functools import partial
from typing import Any, NamedTuple

from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Highs

_SHORTEST_S, _LONGEST_S = 1e-3, 1e9
_LOOK_EVERY_S = 0.1
_CANCEL_WAIT_S = 0.5
_INTERRUPTED_STATUS = 130


class SolverStatus(NamedTuple):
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
        self._highs.set_instance(model)
        self._highs.highs_options["output_flag"] = False
        # Pyomo has no public way to interrupt a solve, so its private call to HiGHS is replaced.
        # A Pyomo without that solves as usual, and Ctrl-C then waits for the time limit.
        highs: Any = getattr(self._highs, "_solver_model", None)
        if all(hasattr(highs, name) for name in ("run", "cancelSolve", "resetGlobalScheduler")):
            with contextlib.suppress(AttributeError):
                highs.run = partial(_run_interruptibly, highs)

    def solve(self, seconds: float) -> SolverStatus:
        """Solve for at most so long, and load the best solution into the model's variables."""
        self._highs.config.time_limit = min(max(seconds, _SHORTEST_S), _LONGEST_S)
        results = self._highs.solve(self._model)
        ending = results.termination_condition
        if ending in (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded):
            return SolverStatus(found=False, finished=True, bound=math.inf)
        found = results.best_feasible_objective is not None
        if found:
            results.solution_loader.load_vars()
        finished = ending == TerminationCondition.optimal
        return SolverStatus(found, finished, results.best_objective_bound or 0.0)


def _run_interruptibly(highs: Any) -> None:
    """Run HiGHS in a thread, so that this one can raise KeyboardInterrupt at once.

    On this thread, Ctrl-C would be raised within a callback, and HiGHS would take it for an
    ordinary end. HiGHS may also go a minute without a callback, so it is not waited for long.
    """
    errors: list[Exception] = []
    ended = threading.Event()

    def run() -> None:
        try:
            type(highs).run(highs)
            # HiGHS keeps a scheduler for each thread, which must go before the thread does.
            highs.resetGlobalScheduler(False)
        except Exception as error:
            errors.append(error)
        finally:
            ended.set()

    try:
        threading.Thread(target=run, daemon=True).start()
        while not ended.wait(_LOOK_EVERY_S):
            pass
    except KeyboardInterrupt:
        highs.cancelSolve()
        if not ended.wait(_CANCEL_WAIT_S):
            atexit.register(_exit_if_running, ended)
        raise
    if errors:
        raise errors[0]


def _exit_if_running(ended: threading.Event) -> None:
    """Leave at once: HiGHS would abort the process if it called Python while that shuts down."""
    if not ended.is_set():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(_INTERRUPTED_STATUS)
