"""The method `direct-aperture`: step-and-shoot with continuous tips and weights."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np

from mlc_model.errors import InputError
from mlc_model.progress import report_progress, step_of
from sequencers.catalogue.options import Options
from sequencers.direct.fit import Prices, Stage
from sequencers.direct.level_weights import level_fits
from sequencers.direct.motion import Motion
from sequencers.direct.problem import Candidate, Problem, chosen
from sequencers.direct.row_search import SEGMENTS_AT_ONCE, rows_from_map, searched_rows

_TIME_PRICE = 3.8
"""The percent of RMS error that the start's whole moving time is worth."""

_GLANCE = (Stage(30, 0.1, 0.2, 1.0),)
_ROUGH = (Stage(40, 1.5, 0.2, 1.0),)
_POLISH = (Stage(80, 1.0, 0.15, 3.0), Stage(120, 0.05, 0.06, 30.0))
_SHARPEN = (Stage(60, 0.01, 0.06, 30.0),)
_REWEIGHTED = (Stage(60, 0.3, 0.1, 30.0),)
_SEARCH_ROUNDS = 10
_IDLE_ROUNDS = 2
_NOTABLE_GAIN = 0.005
_REWEIGHTINGS = 3
_WEIGHT_GUESSES = 10

_FEW_LEVELS_MISS_PERCENT = 2.5
_EXACT_RMS_PERCENT = 0.15
_CLOSE_RMS_PERCENT = 0.8
_PROMISING_SHARE = 0.75
_WORTH_REWEIGHTING_SHARE = 0.9
"""The shares of the demanded pass rate from which a rough fit is finished, and a fit reweighted."""

_FIRST_SEGMENTS = 9
_GROWTH = 1.6
_MOST_FITS = 8


def direct_aperture(problem: Problem, options: Options) -> Candidate:
    """Return a fit of `options.segments` segments, or of the number that is quickest on target."""
    if options.segments is None:
        return chosen(static_candidates(problem))
    limit = min(options.max_control_points or np.inf, problem.machine.controller.max_control_points)
    if 2 * options.segments > limit:
        raise InputError(
            f"{options.segments} segments take {2 * options.segments} control points, and the "
            f"limit is {limit:g}. Ask for at most {int(limit // 2)}"
        )
    return fitted_segments(problem, options.segments)


def few_segments(problem: Problem) -> Iterator[Candidate]:
    """Yield a fit of one segment if that might do, and of up to four if the map has so few values."""
    for segments in range(1, min(SEGMENTS_AT_ONCE, problem.most_points // 2) + 1):
        nearest = level_fits(problem.target, segments, problem.random)[0]
        has_few_levels = nearest.miss_percent < _FEW_LEVELS_MISS_PERCENT / segments
        if has_few_levels or (segments == 1 and _one_segment_might_do(problem)):
            candidate = fitted_segments(problem, segments)
            yield candidate
            if candidate.outcome.has_margin:
                return


def _one_segment_might_do(problem: Problem) -> bool:
    """Return whether a short descent comes near, as for a field whose only slopes are its edges."""
    fit = problem.fit
    rough = fit.improved(problem.start.static(1), Prices(0.0), _ROUGH)
    return fit.closeness(rough).gamma_pass >= _PROMISING_SHARE * problem.demands.gamma_pass_percent


def static_candidates(problem: Problem) -> list[Candidate]:
    """Return fits of several sizes, which close in on the fewest segments that are on target."""
    found = list(few_segments(problem))
    if any(each.outcome.has_margin for each in found):
        return found
    most = problem.most_points // 2
    too_few, enough = 1, None
    segments, last_miss = min(_FIRST_SEGMENTS, most), np.inf
    for attempt in range(_MOST_FITS):
        with step_of(attempt, _MOST_FITS):
            found.append(fitted_segments(problem, segments))
        outcome = found[-1].outcome
        if outcome.has_margin:
            enough = segments
        else:
            too_few = segments
        if enough is not None:
            if enough - too_few <= max(1, enough // 10):
                break
            segments = (too_few + enough + 1) // 2
        elif segments == most or outcome.miss > 0.93 * last_miss:
            # More segments have stopped helping, so something else is in the way.
            break
        else:
            segments, last_miss = min(round(_GROWTH * segments), most), outcome.miss
    return found


def fitted_segments(problem: Problem, segments: int) -> Candidate:
    """Return the best motion found with that many segments."""
    fit, sweep = problem.fit, problem.start.static(segments)
    prices = Prices(_TIME_PRICE / fit.moving_time_s(sweep)).times(problem.demands.price_factor)
    fit.goal.reset_weights()
    starts = [fit.improved(sweep, prices, _ROUGH), *_level_starts(problem, sweep, prices)]
    motion = starts[-1]
    if len(starts) > 1 and fit.closeness(motion).rms < _EXACT_RMS_PERCENT:
        # The map is these very apertures; a little time is no reason to spoil them.
        motion = fit.improved(motion, Prices(prices.second / 30), _SHARPEN)
    else:
        rough = [min(starts, key=lambda start: fit.cost(start, prices))]
        if problem.machine.mlc.icc:
            # Under ICC a row cannot get past its neighbours, so much hangs on the start.
            rough.append(fit.improved(problem.start.static(segments, aligned=True), prices, _ROUGH))
        polished = [
            fit.improved(_searched(problem, each, prices), prices, _POLISH) for each in rough
        ]
        motion = min(polished, key=lambda each: fit.cost(each, prices))
    found = [problem.replayed(motion)]
    promising_percent = _WORTH_REWEIGHTING_SHARE * problem.demands.gamma_pass_percent
    for _ in range(_REWEIGHTINGS):
        outcome = found[-1].outcome
        if outcome.has_margin or outcome.gamma_pass < promising_percent:
            break
        fit.goal.reweight_misses(fit.fluence(motion))
        motion = fit.improved(
            searched_rows(fit, motion, prices, problem.random), prices, _REWEIGHTED
        )
        found.append(problem.replayed(motion))
    return chosen(found)


def _searched(problem: Problem, motion: Motion, prices: Prices) -> Motion:
    """Alternate jumps and descent. A round that does worse is still gone on from, to get out of a rut."""
    fit = problem.fit
    best, least_cost = motion, fit.cost(motion, prices)
    idle_rounds = 0
    for done in range(_SEARCH_ROUNDS):
        motion = fit.improved(searched_rows(fit, motion, prices, problem.random), prices, _ROUGH)
        cost = fit.cost(motion, prices)
        idle_rounds = 0 if cost < (1 - _NOTABLE_GAIN) * least_cost else idle_rounds + 1
        if cost < least_cost:
            best, least_cost = motion, cost
        if idle_rounds == _IDLE_ROUNDS or (
            done > 0 and fit.closeness(best).rms < _CLOSE_RMS_PERCENT
        ):
            break
        report_progress((done + 1) / (_SEARCH_ROUNDS + 2))
    return best


def _level_starts(problem: Problem, sweep: Motion, prices: Prices) -> Iterator[Motion]:
    """Yield starts from weights that suit the map's values, if the row search can take all at once."""
    if sweep.points > SEGMENTS_AT_ONCE:
        return
    fit = problem.fit
    guesses = _WEIGHT_GUESSES if sweep.points > 1 else 1
    for guess in level_fits(problem.target, sweep.points, problem.random)[:guesses]:
        motion = replace(sweep, mu=guess.weights)
        # The sweep's order means nothing for these weights, so at first travel is free.
        motion = rows_from_map(fit, motion, problem.target, problem.random)
        motion = fit.improved(
            _in_quickest_order(problem, motion), Prices(prices.second / 10), _GLANCE
        )
        yield motion
        if fit.closeness(motion).rms < _EXACT_RMS_PERCENT:
            return


def _in_quickest_order(problem: Problem, motion: Motion) -> Motion:
    orders = map(list, permutations(range(motion.points)))
    motions = (
        replace(motion, tips_mm=motion.tips_mm[:, order].copy(), mu=motion.mu[order])
        for order in orders
    )
    return min(motions, key=problem.fit.moving_time_s)
