"""The method `direct-dynamic`: moving leaves, fitted to the head."""

from dataclasses import replace

import numpy as np

from mlc_model.errors import InputError
from mlc_model.progress import report_progress
from sequencers.catalogue.options import Options
from sequencers.direct.fit import Prices, Stage
from sequencers.direct.motion import Motion, with_halved_steps
from sequencers.direct.problem import Candidate, Problem, chosen
from sequencers.direct.time_limit import within_time

_TIME_PRICE = 0.95
_MU_PRICE = 2.0
"""The percent of RMS error that the start's whole moving time, and its whole MU, are worth."""

_FIXED_RATE_PRICE_FACTOR = 1.4
"""At a fixed dose rate, the leaves' travel costs MU as well as time."""

_ROUGH = (Stage(100, 3.0, 0.3, 0.3),)
_POLISH = (Stage(200, 1.0, 0.15, 3.0), Stage(250, 0.2, 0.06, 30.0))
_AGAIN = (Stage(120, 0.5, 0.1, 30.0),)

_LEAST_STEPS = 40
_STEPS_PER_PEAK = 16
"""A sweep of more MU for its peak has more hills to climb, and gets more control points."""

_RESCUES = 3
_QUICKENINGS = 4
_FIRST_PRICE_RISE = 4.0
"""The factor on the price of time from one try to the next. A failure takes its root."""


def direct_dynamic(problem: Problem, options: Options) -> Candidate:
    """Return a quick motion that is close to the target, or the closest within `options.time_s`."""
    if options.time_s is not None:
        return within_time(problem, options.time_s, starts(problem))
    return in_demanded_time(problem, balanced(problem)[0])


def in_demanded_time(problem: Problem, found: Candidate) -> Candidate:
    """Return the candidate or, if it is late for the criteria, a motion that is on target in time."""
    if not found.outcome.is_late:
        return found
    try:
        timed = within_time(problem, problem.demands.time_s, starts(problem))
    except InputError:
        # No motion is that quick. The verdict will say that the time is missed.
        return found
    return timed if timed.outcome.on_target else found


def starts(problem: Problem) -> list[Motion]:
    """Return the sweeps that are worth a try."""
    start, groups = problem.start, problem.start.carriage_groups
    most_steps = problem.most_points - 2 * groups
    if most_steps < groups:
        if problem.most_points < 3 or groups > 2:
            raise InputError(
                f"moving leaves need at least {3 * groups} control points for this map, and the "
                f"limit is {problem.most_points}. Allow more, or use direct-aperture"
            )
        groups, most_steps = 1, problem.most_points - 2
    steps = min(max(_LEAST_STEPS, round(_STEPS_PER_PEAK * start.mu_per_peak)), most_steps)
    sweeps = [start.dynamic(steps, groups, aligned=True)]
    if groups > 1 and start.spares_a_group:
        sweeps.append(start.dynamic(steps, groups - 1, aligned=True))
    sweeps.append(start.dynamic(steps, groups, aligned=False))
    if start.gains_by_parking:
        sweeps.append(start.dynamic(steps, groups, aligned=True, parking=True))
    return sweeps


def balanced(problem: Problem) -> tuple[Candidate, Prices]:
    """Return a motion that trades error against time evenly, and the prices that led to it.

    If that has no margin, time is made cheaper and the motion gets more points.
    """
    fit, sweeps = problem.fit, starts(problem)
    fit.goal.reset_weights()
    prices = Prices(_TIME_PRICE / fit.moving_time_s(sweeps[0]), _MU_PRICE / sweeps[0].mu.sum())
    prices = prices.times(problem.demands.price_factor)
    if problem.demands.fixed_dose_rate:
        prices = prices.times(_FIXED_RATE_PRICE_FACTOR)
    rough = [fit.improved(sweep, prices, _ROUGH) for sweep in sweeps]
    report_progress(0.3)
    motion = fit.improved(min(rough, key=lambda each: fit.cost(each, prices)), prices, _POLISH)
    found = [problem.replayed(motion)]
    for attempt in range(_RESCUES):
        report_progress(0.6 + 0.4 * attempt / _RESCUES)
        if found[-1].outcome.has_margin:
            break
        if attempt and found[-1].outcome.miss > 0.97 * found[-2].outcome.miss:
            break
        if attempt == 1 and 2 * motion.points <= problem.most_points:
            motion = with_halved_steps(motion, motion.beam_on)
        # A patch or a valley alone is often mended by the new weights, at no cost in time.
        if attempt or not found[-1].outcome.clears_limits:
            prices = prices.times(0.5)
        fit.goal.reweight_misses(fit.fluence(motion))
        motion = fit.improved(motion, prices, _AGAIN)
        found.append(problem.replayed(motion))
    return chosen(found), prices


def quickened(problem: Problem, start: Candidate, prices: Prices) -> list[Candidate]:
    """Return ever quicker motions, from one that is on target until the margin is used up."""
    fit, motion = problem.fit, start.motion
    found: list[Candidate] = []
    factor = _FIRST_PRICE_RISE
    for attempt in range(_QUICKENINGS):
        # A try that lost its margin shows best which pixels need the weight.
        fit.goal.reweight_misses(fit.fluence(found[-1].motion if found else motion))
        dearer = replace(prices, second=prices.second * factor)
        found.append(problem.replayed(fit.improved(motion, dearer, _AGAIN)))
        outcome = found[-1].outcome
        if outcome.clears_limits and outcome.has_no_more_flaws_than(start.outcome.flaw):
            motion, prices = found[-1].motion, dearer
        else:
            factor = float(np.sqrt(factor))
        report_progress((attempt + 1) / _QUICKENINGS)
    return found
