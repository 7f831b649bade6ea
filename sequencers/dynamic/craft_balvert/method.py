"""The method `craft-balvert`: from a map and a machine to the search, and back to legal motion."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, centres
from mlc_model.fluence_map import FluenceMap
from mlc_model.least_mu import least_tnmu
from sequencers.catalogue.options import Options
from sequencers.dynamic.craft_balvert.problem import LEFT, RIGHT, SweepProblem, mean_bixel_mm, pose
from sequencers.dynamic.craft_balvert.search import TrialMotion, polished, restarted, search
from sequencers.dynamic.craft_balvert.squared_error import new_gradient, squared_error
from sequencers.dynamic.sliding_window import sliding_window, still_aperture
from sequencers.dynamic.sweep_motion import kept_clear
from sequencers.geometry.assembly import parking_places
from sequencers.geometry.trajectory import Trajectory

_CLOSE_ENOUGH = 0.02
"""The RMS error, as a share of the peak, up to which a sliding window is kept without a search.

The search does not see tongue and groove, which can cost it as much.
"""

_MOST_SWEEP_TIMES = 2.0
"""The search gets at most this multiple of a sliding window's time; more only coarsens its steps."""

_MOST_STEPS = 48
_STIFFENINGS = (1.0, 8.0, 60.0, 500.0)
"""The factors by which the penalties rise at the end. A descent stalls if they start so high."""

_BEAM_OFF_RATE = 1e-6


class _ScoredMotion(NamedTuple):
    """A motion, and its sum of squared differences (ssdif) in the optimiser's model."""

    motion: Trajectory
    ssdif: float


def craft_balvert(rows: FluenceMap, machine: Machine, options: Options) -> Trajectory:
    """Return the motion with the least squared error found that takes at most `options.time_s`.

    `rows` has a row for each leaf pair, and fits within one position of the carriages.
    """
    assert options.time_s is not None
    rate_mu_s = machine.beam.max_mu_s
    allowed_mu = rate_mu_s * options.time_s
    still = still_aperture(rows, machine, options.compensate)
    if still is not None:
        return replace(still, mu=still.mu.clip(max=allowed_mu))

    # No sweep has fewer MU than `least_tnmu`, which is quicker to find than the sweep itself.
    if options.exposure == "stepwise" or least_tnmu(rows.values, icc=False) > allowed_mu:
        return _optimised(rows, machine, options).motion
    sweep = sliding_window(rows, machine, options)
    if sweep.mu[-1] > allowed_mu:
        return _optimised(rows, machine, options).motion

    sweep_ssdif = _modelled_ssdif(sweep, rows, machine, options)
    if max(sweep.left_mm.max(), -sweep.right_mm.min()) > machine.mlc.overtravel_mm + 1e-6:
        # A sweep takes both leaves across the whole field, which the search need not do.
        sweep_ssdif = math.inf
    if sweep_ssdif > (_CLOSE_ENOUGH * rows.max_mu) ** 2 * rows.values.size:
        # A sweep leaks all the way across, so on real leaves fewer MU can come closer.
        useful_s = min(options.time_s, _MOST_SWEEP_TIMES * sweep.mu[-1] / rate_mu_s)
        fit = _optimised(rows, machine, options.adjusted(time_s=useful_s))
        if fit.ssdif < sweep_ssdif:
            return fit.motion
    return replace(sweep, notes=("the time is enough for a sliding window",))


def _modelled_ssdif(
    motion: Trajectory, rows: FluenceMap, machine: Machine, options: Options
) -> float:
    """Return the optimiser's measure of any motion, in MU squared and without its penalties."""
    problem = pose(rows, np.ones(len(rows.values), bool), machine, options, steps=1)
    # With the target in MU and each interval's MU as its rate, intervals need not be equally long.
    problem = problem._replace(target=np.array(rows.values, order="C"), stiffness=0.0)
    tips_mm = np.stack((motion.left_mm.T, motion.right_mm.T), axis=1) - rows.x_edges_mm[0]
    tips = np.ascontiguousarray(tips_mm / mean_bixel_mm(rows))
    gradient = new_gradient(problem, tips)
    return squared_error(problem, tips, np.diff(motion.mu), 0, len(tips), gradient)


def _optimised(rows: FluenceMap, machine: Machine, options: Options) -> _ScoredMotion:
    """Search, refine the best candidate, and make it legal."""
    assert options.time_s is not None
    stepwise = options.exposure == "stepwise"
    # Rows with nothing to give stay shut, unless ICC makes them follow their neighbours.
    active = (rows.values.max(axis=1) > 0) | machine.mlc.icc
    steps = min(_MOST_STEPS, math.ceil(options.time_s / options.step_s - 1e-9))
    problem = pose(rows, active, machine, options, steps)
    best = search(problem, steps, options)
    if not stepwise:
        problem = pose(rows, active, machine, options, 2 * steps)
        best = polished(problem, _in_half_steps(best), iterations=300)
        best = restarted(problem, restarts=4, candidate=best)
    for factor in _STIFFENINGS:
        stiffer = problem._replace(stiffness=problem.stiffness * factor)
        best = polished(stiffer, best, iterations=1000)

    rates = _legal_rates(problem, best.rates)
    time_s, step_s = np.linspace(0, options.time_s, len(rates) + 1, retstep=True)
    mu = np.append(0, np.cumsum(rates)) * machine.beam.max_mu_s * step_s
    window_mm = float(rows.x_edges_mm[0]), float(rows.x_edges_mm[-1])
    parked_mm, _ = parking_places(window_mm, machine)
    left_mm, right_mm = np.full((2, len(mu), len(active)), parked_mm)
    left_mm[:, active], right_mm[:, active] = _legal_tips_mm(problem, best.tips, rows, machine)
    motion = Trajectory(mu, left_mm, right_mm, window_mm, time_s)

    ssdif = _modelled_ssdif(motion, rows, machine, options)
    if stepwise:
        motion = _without_jumps(motion)
    note = f"by the optimiser's own model, ssdif on the leaf rows is {ssdif:.6g}"
    return _ScoredMotion(replace(motion, notes=(note,)), ssdif)


def _in_half_steps(candidate: TrialMotion) -> TrialMotion:
    """Return the same motion in steps half as long, which leave more freedom."""
    doubled = candidate.tips.repeat(2, axis=2)
    tips = (doubled[..., :-1] + doubled[..., 1:]) / 2
    return candidate._replace(tips=tips, rates=candidate.rates.repeat(2))


def _legal_rates(problem: SweepProblem, rates: Floats) -> Floats:
    """Lower each rate until every other one can be reached from it within the limit on change."""
    rates = np.where(rates < _BEAM_OFF_RATE, 0.0, rates)
    steps = np.arange(len(rates))
    steps_apart = np.abs(steps[:, None] - steps)
    return (rates + problem.max_rate_change * steps_apart).min(axis=1)


def _legal_tips_mm(
    problem: SweepProblem, tips: Floats, rows: FluenceMap, machine: Machine
) -> tuple[Floats, Floats]:
    """Remove the small breaches that penalties leave; return left and right as `[knot, row]`."""
    mlc, bixel_mm, origin_mm = machine.mlc, mean_bixel_mm(rows), rows.x_edges_mm[0]
    # Up to the last line, positions are in mm from the map's left edge.
    low, high = problem.low * bixel_mm, problem.high * bixel_mm
    highest_left = max(low, min(high - mlc.min_gap_mm, mlc.overtravel_mm - origin_mm))
    lowest_right = min(high, max(low, -mlc.overtravel_mm - origin_mm))
    left = (tips[:, LEFT].T * bixel_mm).clip(low, highest_left)
    right = (tips[:, RIGHT].T * bixel_mm).clip(lowest_right, high)
    right = kept_clear(left, right, mlc.min_gap_mm, mlc.icc)
    return left + origin_mm, right + origin_mm


def _without_jumps(stepwise: Trajectory) -> Trajectory:
    """Return real motion for the paper's model: each step's position is passed at its middle."""
    assert stepwise.time_s is not None
    steps = len(stepwise.time_s) - 1
    time_s = np.concatenate((stepwise.time_s[:1], centres(stepwise.time_s), stepwise.time_s[-1:]))
    # The leaves rest in the first half of the first step, and in the second half of the last.
    knots = [0, *range(steps), steps - 1]
    mu = np.interp(time_s, stepwise.time_s, stepwise.mu)
    left_mm, right_mm = stepwise.left_mm[knots], stepwise.right_mm[knots]
    return Trajectory(mu, left_mm, right_mm, stepwise.window_mm, time_s)
