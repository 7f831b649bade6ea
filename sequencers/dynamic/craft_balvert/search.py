"""The global search: many candidates improved side by side, the worse dropped at each stage.

For fixed dose rates the rows are independent, so a round restarts each row by itself and keeps
its best, and then polishes all rows and the rates together. Every candidate draws from its own
random stream, so the result does not depend on how many threads share the work.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats
from mlc_model.compiled import in_place_kernel, kernel_step
from mlc_model.cores import usable_cores
from mlc_model.progress import report_progress
from sequencers.catalogue.options import Options
from sequencers.dynamic.craft_balvert.descent import DescentMemory, descend, new_workspace
from sequencers.dynamic.craft_balvert.problem import SweepProblem
from sequencers.dynamic.craft_balvert.squared_error import squared_error
from sequencers.dynamic.craft_balvert.starts import Family, draw_starts, random_families, spliced


class _Stage(NamedTuple):
    """How many candidates a stage keeps, and how many rounds each of them gets."""

    candidates: int
    rounds: int


_STAGES = (_Stage(16, 2), _Stage(8, 2), _Stage(4, 4), _Stage(2, 6))
_FIRST_STAGE_WITH_ALL_ROWS = 1
_RESTARTS = 8
"""The starts for each row in a round, at an effort of 1 on a problem of ordinary size."""

_SMALL_SIZE, _LARGE_SIZE = 300, 2_500
_MOST_SHARE_OF_EFFORT = 5.0
_FAINT_ROW_SHARE = 0.1
_SOLVED = 1e-5
"""An error so small that the search ends."""

_SCREENING_ITERATIONS, _ROW_ITERATIONS = 25, 100
_by_error = attrgetter("error")


class TrialMotion(NamedTuple):
    """`tips[row, bank, knot]` and `rates[step]`, their penalised error, and a random stream."""

    tips: Floats
    rates: Floats
    error: float
    random: np.random.Generator


def search(problem: SweepProblem, steps: int, options: Options) -> TrialMotion:
    """Return the best trajectories found, with the options' `effort`, `seed` and `workers`."""
    restarts = max(1, round(_RESTARTS * options.effort * _share_of_effort(problem, steps)))
    tough = tough_rows(problem)
    # Section 3.2: the tough rows decide the dose rates, so the first stage leaves out the others.
    current = problem._replace(target=problem.target[tough], weight=problem.weight[tough])
    streams = np.random.default_rng(options.seed).spawn(_STAGES[0].candidates)
    all_rounds = sum(stage.candidates * stage.rounds for stage in _STAGES)
    rounds_done = 0

    pool = ThreadPoolExecutor(options.workers or usable_cores())
    try:
        first_candidate = partial(_first_candidate, current, steps)
        candidates = list(pool.map(first_candidate, range(len(streams)), streams))
        for number, stage in enumerate(_STAGES):
            candidates = sorted(candidates, key=_by_error)[: stage.candidates]
            if number == _FIRST_STAGE_WITH_ALL_ROWS:
                with_easy_rows = partial(_with_easy_rows, problem, tough, restarts)
                candidates = list(pool.map(with_easy_rows, candidates))
                current = problem
            for _ in range(stage.rounds):
                if current is problem and min(map(_by_error, candidates)) < _SOLVED:
                    break
                candidates = list(pool.map(partial(_after_round, current, restarts), candidates))
                rounds_done += stage.candidates
                report_progress(rounds_done / all_rounds)
    finally:
        # Unlike a `with` block, this drops the waiting work when the user presses Ctrl-C.
        pool.shutdown(cancel_futures=True)
    return min(candidates, key=_by_error)


def _share_of_effort(problem: SweepProblem, steps: int) -> float:
    """Small problems are cheap enough for more restarts; large ones get fewer, to bound the time."""
    rows, columns = problem.target.shape
    size = rows * (steps + columns / 4)
    if size < _SMALL_SIZE:
        return min(_MOST_SHARE_OF_EFFORT, _SMALL_SIZE / size)
    return min(1.0, _LARGE_SIZE / size)


def tough_rows(problem: SweepProblem) -> Bools:
    """Return the rows that section 3.2 solves first.

    They are not faint, and their sum of positive gradients (SPG) is at least the mean.
    """
    spg = np.maximum(0, np.diff(problem.target, axis=1, prepend=0)).sum(axis=1)
    totals = problem.target.sum(axis=1)
    tough = (spg >= spg.mean() * (1 - 1e-9)) & (totals >= _FAINT_ROW_SHARE * totals.max())
    # Under ICC no row can be left out, since it lies between two others.
    if problem.icc or not tough.any():
        return np.ones_like(tough)
    return tough


def polished(
    problem: SweepProblem, candidate: TrialMotion, iterations: int, free_rates: bool = True
) -> TrialMotion:
    """Return the candidate after a descent on all its rows together."""
    tips, rates = candidate.tips.copy(), candidate.rates.copy()
    free_rates = free_rates and problem.min_rate < 1
    together = new_workspace(problem, tips, len(tips), free_rates)
    descend(problem, tips, rates, 0, iterations, together)
    if free_rates:
        # Rates that flutter at their limit stall the joint descent, so each row finishes alone.
        alone = new_workspace(problem, tips, rows=1, free_rates=False)
        for row in range(len(tips)):
            descend(problem, tips, rates, row, iterations // 2, alone)
    error = squared_error(problem, tips, rates, 0, len(tips), together.gradient)
    return TrialMotion(tips, rates, error, candidate.random)


def restarted(problem: SweepProblem, restarts: int, candidate: TrialMotion) -> TrialMotion:
    """Return the candidate, polished, after each row has tried `restarts` other starts.

    About half of them are new, and the rest splice a new stretch into the row's present motion.
    """
    tips, rates, random = candidate.tips.copy(), candidate.rates, candidate.random
    fresh = draw_starts(problem, rates, random_families((restarts, len(tips)), random), random)
    use_splice = random.random((restarts, len(tips), 1, 1)) < 0.5
    starts = np.ascontiguousarray(np.where(use_splice, spliced(tips, fresh, random), fresh))
    work = new_workspace(problem, tips, rows=1, free_rates=False)
    _restart_rows(problem, tips, rates, starts, np.empty(tips.shape[1:]), work)
    return polished(problem, candidate._replace(tips=tips), iterations=200)


def _first_candidate(
    problem: SweepProblem, steps: int, number: int, random: np.random.Generator
) -> TrialMotion:
    """Start from each family in turn, and then from the mixed types 6 and 7 of section 3.1."""
    rows, kind = len(problem.target), number % (len(Family) + 2)
    if kind < len(Family):
        families = np.full(rows, kind)
    elif kind == len(Family):
        families = random_families(rows, random)
    else:
        totals = problem.target.sum(axis=1)
        families = np.where(totals >= np.median(totals), Family.RIGHTWARD, Family.CLOSE_IN)
    rates = np.ones(steps)
    if number % 2 == 0:
        rates = _perturbed_rates(problem, rates, random)
    (tips,) = draw_starts(problem, rates, families[None], random)
    start = TrialMotion(tips, rates, np.inf, random)
    return polished(problem, start, iterations=100, free_rates=False)


def _with_easy_rows(
    problem: SweepProblem, tough: Bools, restarts: int, candidate: TrialMotion
) -> TrialMotion:
    """The second step of section 3.2: fit the easy rows to the rates that the tough ones chose."""
    families = np.full((1, len(tough)), Family.SLIDING_WINDOW)
    (tips,) = draw_starts(problem, candidate.rates, families, candidate.random)
    tips[tough] = candidate.tips
    whole = polished(problem, candidate._replace(tips=tips), iterations=100, free_rates=False)
    return restarted(problem, restarts, whole)


def _after_round(problem: SweepProblem, restarts: int, candidate: TrialMotion) -> TrialMotion:
    """Restart the rows, half of the time under other dose rates; keep the result if it is better."""
    trial = candidate
    if problem.min_rate < 1 and candidate.random.random() < 0.5:
        rates = _perturbed_rates(problem, candidate.rates, candidate.random)
        trial = polished(problem, candidate._replace(rates=rates), iterations=60, free_rates=False)
    return min(candidate, restarted(problem, restarts, trial), key=_by_error)


def _perturbed_rates(problem: SweepProblem, rates: Floats, random: np.random.Generator) -> Floats:
    """Return rates with one or two changes: a short dip, or a stretch put back to the top rate.

    The best plans drop the rate while leaves pass a valley, and a descent seldom finds where.
    """
    rates = rates.copy()
    for _ in range(random.integers(1, 3)):
        step = random.integers(len(rates))
        if random.random() < 0.6:
            low_rate = max(problem.min_rate, random.random() / 2)
            rates[step : step + random.integers(1, 3)] = low_rate
        else:
            rates[max(0, step - 2) : step + 3] = 1.0
    return rates


@in_place_kernel
def _restart_rows(
    problem: SweepProblem,
    tips: Floats,
    rates: Floats,
    starts: Floats,
    best: Floats,
    work: DescentMemory,
) -> None:
    """Descend from each of `starts[start, row]`, and keep each row's best in `tips`.

    `best` is room for one row's tips.
    """
    for row in range(len(tips)):
        least = squared_error(problem, tips, rates, row, row + 1, work.gradient)
        _copy_row(tips[row], best)
        for start in range(len(starts)):
            if least < _SOLVED / len(tips):
                break
            _copy_row(starts[start, row], tips[row])
            # Most starts are hopeless, so only one that soon nears the best gets the long descent.
            for iterations in (_SCREENING_ITERATIONS, _ROW_ITERATIONS):
                error = descend(problem, tips, rates, row, iterations, work)
                if error > 2 * least + 0.02:
                    break
            if error < least:
                least = error
                _copy_row(tips[row], best)
        _copy_row(best, tips[row])


@kernel_step
def _copy_row(source: Floats, into: Floats) -> None:
    """Do `into[:] = source`, which Numba takes much longer to compile."""
    for bank in range(2):
        for knot in range(source.shape[1]):
            into[bank, knot] = source[bank, knot]
