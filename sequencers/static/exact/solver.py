"""The method `exact`: searches from above and from below, by turns, until they meet."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from mlc_model.arrays import Ints
from mlc_model.cores import usable_cores
from mlc_model.decomposition import Decomposition
from sequencers.catalogue.options import Options
from sequencers.static.exact.ascent import Ascent
from sequencers.static.exact.from_above.descent import can_descend, compile_descent, new_descent
from sequencers.static.exact.frontier import Frontier
from sequencers.static.exact.grooves import with_less_tgi
from sequencers.static.exact.lanes import LANES, Lanes
from sequencers.static.exact.row_bounds import empty_bounds
from sequencers.static.kalinowski import MAX_INTERVALS, kalinowski_until
from sequencers.static.objective import QUICK_INTERVALS, Objective, best_heuristic
from sequencers.static.time_limit import TimeLimit

_TGI_SHARE_OF_TIME = 0.1

_HEAD_START = 1_500_000
"""The work that the search from below does alone. It is enough for most maps."""

_WORK_WITHOUT_PROOF = 30_000_000
"""Where a proof is unlikely or impossible, the search gets this, unless a time limit is given."""


def exact(matrix: Ints, icc: bool, options: Options) -> Decomposition:
    """Return the best plan found within the time limit, with a proven bound on the objective."""
    _compile(icc, options.reduce_tgi)
    return _solve(matrix, icc, options)


@cache
def _compile(icc: bool, reduce_tgi: bool) -> None:
    """Solve a small map first, so that compiling never eats into a time limit."""
    options = Options(objective="segments", time_limit_s=np.inf, reduce_tgi=reduce_tgi)
    _solve(np.array([[3, 6, 4], [2, 1, 5], [5, 1, 2]]), icc, options)


def _solve(matrix: Ints, icc: bool, options: Options) -> Decomposition:
    limit = TimeLimit(options.time_limit_s)
    objective = Objective.of(matrix, icc, options)
    cutoff = math.inf if options.cutoff is None else options.cutoff
    frontier = Frontier(objective, best_heuristic(matrix, icc), int(matrix.max()), cutoff)
    lowers_tgi = options.reduce_tgi and not icc
    tgi_s = 0.0
    if lowers_tgi and math.isfinite(options.time_limit_s):
        tgi_s = _TGI_SHARE_OF_TIME * options.time_limit_s

    with Lanes(threads=options.workers or usable_cores()) as lanes:
        search = _TwoSidedSearch(matrix, icc, options, frontier, lanes)
        stopped = limit.run(lambda: search.run(limit), lanes.stop, spare_s=tgi_s)

        def lower_tgi() -> None:
            rows = None if search.ascent is None else search.ascent.rows
            frontier.best = with_less_tgi(frontier.best, rows, lanes.controls[0], options.seed)

        if lowers_tgi and objective.value(frontier.best) < cutoff:
            lanes.resume()
            stopped |= limit.run(lower_tgi, lanes.stop)

    found = objective.judged(frontier.best, frontier.lower_bound, stopped=search.ascent is None)
    return replace(found, stopped=found.stopped or stopped)


class _TwoSidedSearch:
    """Shares the turns between the two searches. `ascent` is None if its tables are too large."""

    def __init__(
        self, matrix: Ints, icc: bool, options: Options, frontier: Frontier, lanes: Lanes
    ) -> None:
        self._matrix, self._icc, self._frontier, self._lanes = matrix, icc, frontier, lanes
        bounds = empty_bounds(matrix)
        self.ascent = None if bounds is None else Ascent(matrix, icc, bounds, frontier, lanes)
        self._descents = []
        if can_descend(matrix, icc, frontier.best):
            self._descents = [
                new_descent(matrix, icc, frontier.objective, options.seed, lane)
                for lane in range(LANES)
            ]

        has_limit = "time_limit_s" in options.model_fields_set
        if self.ascent is None:
            # Nothing else would end this search, so an infinite limit counts as none.
            works_to_limit = has_limit and math.isfinite(options.time_limit_s)
        else:
            works_to_limit = has_limit or not icc
        self._most_work = math.inf if works_to_limit else _WORK_WITHOUT_PROOF
        self._work_above = 0
        self._work_below = -_HEAD_START

    def run(self, limit: TimeLimit) -> None:
        """Search until the best plan is proven, the work is spent, or the lanes are stopped."""
        lanes = self._lanes
        rows, columns = self._matrix.shape
        if self._icc and QUICK_INTERVALS < rows * columns**2 <= MAX_INTERVALS // 2:
            # This heuristic was too slow for the first plan, but is far better than the sweep.
            self._frontier.offer(kalinowski_until(self._matrix, lambda: lanes.is_stopped))
        ascent_turns = None if self.ascent is None else self.ascent.turns()
        while not lanes.is_stopped and lanes.spent < self._most_work:
            before, best, gap = lanes.spent, self._frontier.best, self._frontier.gap
            if self._is_turn_from_above(gap):
                with limit.paused():
                    compile_descent(self._icc)
                self._descend()
                self._work_above += lanes.spent - before
            elif ascent_turns is not None and self._goes_on_from_below(gap):
                next(ascent_turns, None)
                self._work_below += lanes.spent - before
            else:
                return
            if self._frontier.best is not best:
                self._work_above, self._work_below = 0, min(0, self._work_below)

    def _goes_on_from_below(self, gap: int) -> bool:
        """Lowering TGI needs the tables, so they are filled even if the first plan is optimal."""
        assert self.ascent is not None
        return gap > 0 or self.ascent.rows is None

    def _is_turn_from_above(self, gap: int) -> bool:
        """Compare the work since the last gain. The wider the gap, the more goes from above."""
        best = self._frontier.best
        if gap == 0 or all(descent.has_given_up_on(best) for descent in self._descents):
            return False
        if self.ascent is None:
            return True
        return self._work_above <= self._work_below * min(gap, 5) ** 2 / 8

    def _descend(self) -> None:
        best = self._frontier.best

        def improve(lane: int) -> Decomposition:
            return self._descents[lane].improve(best, self._lanes.controls[lane])

        for plan in self._lanes.turn(improve, range(LANES)):
            self._frontier.offer(plan)
