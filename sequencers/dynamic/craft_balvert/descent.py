"""Local descent by projected L-BFGS, in place of the interior-point solver of section 3.

The variables are each leaf's first position and its move in each step, which turns the speed limit
of equation 3 into simple bounds. The dose rates follow them, if they are free.

The steps of the method are those of `sequencers.descent.lbfgs`. Only the loop around them is
written again here: one row's error takes microseconds, so the loop must be compiled with it.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.compiled import in_place_kernel, kernel_step
from sequencers.descent.lbfgs import (
    BACKTRACK_FACTOR,
    BACKTRACKS,
    SUFFICIENT_DECREASE,
    LbfgsState,
    accept_trial,
    choose_direction,
    new_descent,
    place_trial,
)
from sequencers.dynamic.craft_balvert.problem import SweepProblem
from sequencers.dynamic.craft_balvert.squared_error import Gradient, new_gradient, squared_error

_RATE_SCALE = 0.5
"""A rate acts on every row, so its variable is scaled to move it less than a leaf."""

_FAR = 1e3
"""A bound on first positions that is never met: the penalties keep the tips within range."""

_SMALL_RELATIVE_GAIN, _SMALL_GAIN = 1e-5, 1e-9
_PATIENCE = 5
"""The descent ends after so many small gains in succession."""


class DescentMemory(NamedTuple):
    """The memory for descents on `rows` rows at a time. One thread may use it again and again."""

    rows: int
    free_rates: bool
    lbfgs: LbfgsState
    gradient: Gradient


def new_workspace(
    problem: SweepProblem, tips: Floats, rows: int, free_rates: bool
) -> DescentMemory:
    """Return room to improve `rows` of the rows of `tips` at a time, with or without the rates."""
    _, banks, knots = tips.shape
    variables = rows * banks * knots
    if free_rates:
        variables += knots - 1
    return DescentMemory(rows, free_rates, new_descent(variables), new_gradient(problem, tips))


@in_place_kernel
def descend(
    problem: SweepProblem,
    tips: Floats,
    rates: Floats,
    first: int,
    iterations: int,
    work: DescentMemory,
) -> float:
    """Improve `work.rows` rows from `first` on, and the rates if they are free; return the error.

    `tips` and `rates` are changed in place.
    """
    state = work.lbfgs
    _set_start(problem, tips, rates, first, work)
    error = _evaluate(problem, tips, rates, first, work, state.point, state.gradient)
    # A literal 0 would make Numba compile each kernel that takes it a second time.
    remembered, small_gains = int(np.int64(0)), 0
    for _ in range(iterations):
        choose_direction(state, remembered)
        found = _line_search(problem, tips, rates, first, work, error)
        if found >= error:
            if remembered == 0:
                break
            # The remembered curvature misleads, as it can at a bixel's edge: start again downhill.
            remembered = 0
            continue
        remembered = accept_trial(state, remembered)
        if error - found < _SMALL_RELATIVE_GAIN * error + _SMALL_GAIN:
            small_gains += 1
        else:
            small_gains = 0
        error = found
        if small_gains == _PATIENCE:
            break
    # The last trial may have been refused, so the best point is written back once more.
    return _evaluate(problem, tips, rates, first, work, state.point, state.gradient)


@kernel_step
def _set_start(
    problem: SweepProblem, tips: Floats, rates: Floats, first: int, work: DescentMemory
) -> None:
    """Turn tips and rates into variables, with their bounds."""
    state, index = work.lbfgs, 0
    for row in range(first, first + work.rows):
        for bank in range(2):
            _set_variable(state, index, tips[row, bank, 0], -_FAR, _FAR + problem.high)
            for knot in range(1, tips.shape[2]):
                move = tips[row, bank, knot] - tips[row, bank, knot - 1]
                _set_variable(state, index + knot, move, -problem.max_move, problem.max_move)
            index += tips.shape[2]
    if work.free_rates:
        low, high = problem.min_rate / _RATE_SCALE, 1 / _RATE_SCALE
        for step in range(len(rates)):
            _set_variable(state, index + step, rates[step] / _RATE_SCALE, low, high)


@kernel_step
def _set_variable(state: LbfgsState, index: int, value: float, low: float, high: float) -> None:
    state.low[index], state.high[index] = low, high
    state.point[index] = min(max(value, low), high)


@kernel_step
def _line_search(
    problem: SweepProblem,
    tips: Floats,
    rates: Floats,
    first: int,
    work: DescentMemory,
    error: float,
) -> float:
    """Shorten the step until it gains enough; leave it as the trial point and return its error."""
    state = work.lbfgs
    length, found = 1.0, error
    for _ in range(BACKTRACKS):
        promised = place_trial(state, length)
        found = _evaluate(problem, tips, rates, first, work, state.trial, state.trial_gradient)
        if found < error + SUFFICIENT_DECREASE * min(promised, 0.0):
            break
        length *= BACKTRACK_FACTOR
    return found


@in_place_kernel
def _evaluate(
    problem: SweepProblem,
    tips: Floats,
    rates: Floats,
    first: int,
    work: DescentMemory,
    variables: Floats,
    by_variable: Floats,
) -> float:
    """Write `variables` into `tips` and `rates`; return their error, and fill in `by_variable`."""
    stop, knots = first + work.rows, tips.shape[2]
    index = 0
    for row in range(first, stop):
        for bank in range(2):
            position = 0.0
            for knot in range(knots):
                position += variables[index + knot]
                tips[row, bank, knot] = position
            index += knots
    if work.free_rates:
        for step in range(len(rates)):
            rates[step] = variables[index + step] * _RATE_SCALE

    error = squared_error(problem, tips, rates, first, stop, work.gradient)

    index = 0
    for row in range(first, stop):
        for bank in range(2):
            # A move shifts its own knot and every later one.
            by_later_knots = 0.0
            for knot in range(knots - 1, -1, -1):
                by_later_knots += work.gradient.tips[row, bank, knot]
                by_variable[index + knot] = by_later_knots
            index += knots
    if work.free_rates:
        for step in range(len(rates)):
            by_variable[index + step] = work.gradient.rates[step] * _RATE_SCALE
    return error
