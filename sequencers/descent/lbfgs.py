"""Projected L-BFGS: quasi-Newton descent on variables that each have a lower and an upper bound.

SciPy's L-BFGS-B makes a whole fit take half as long again, as `benchmarks/bench_direct.py` shows,
and it cannot be called from a kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.compiled import in_place_kernel, in_place_vector_kernel, kernel_step
from mlc_model.progress import heed_stop

MEMORY = 6
"""How many past steps shape the next one."""

BACKTRACKS = 12
BACKTRACK_FACTOR = 0.3
SUFFICIENT_DECREASE = 1e-4
"""Armijo's rule: a step must gain this share of what the gradient promises."""

_FIRST_STEP_LENGTH = 0.3
_LEAST_CURVATURE = 1e-14
_PATIENCE = 20

Objective = Callable[[Floats, Floats], float]
"""Returns the value at its first argument, and writes the gradient into its second."""


class LbfgsState(NamedTuple):
    """The state of one descent. The last four hold the remembered steps, in a ring."""

    point: Floats
    gradient: Floats
    trial: Floats
    trial_gradient: Floats
    low: Floats
    high: Floats
    direction: Floats
    moves: Floats
    gradient_changes: Floats
    curvatures: Floats
    projections: Floats


def minimise(
    objective: Objective, start: Floats, low: Floats, high: Floats, steps: int, tolerance: float
) -> Floats:
    """Return the best point found in at most `steps` steps, or once they gain under `tolerance`.

    The loop itself is Python, so that Ctrl-C is heard at once.
    """
    state = new_descent(len(start))
    state.low[:], state.high[:] = low, high
    state.point[:] = np.clip(start, low, high)
    values = [objective(state.point, state.gradient)]
    remembered = 0
    for _ in range(steps):
        heed_stop()
        choose_direction(state, remembered)
        found = _line_search(objective, state, values[-1])
        if found < values[-1]:
            remembered = accept_trial(state, remembered)
            values.append(found)
        elif remembered:
            # The remembered curvature misleads, as it can at a kink: start again downhill.
            remembered = 0
        else:
            break
        if len(values) > _PATIENCE and values[-1 - _PATIENCE] - values[-1] < _PATIENCE * tolerance:
            break
    return state.point


def _line_search(objective: Objective, state: LbfgsState, value: float) -> float:
    """Shorten the step until it gains enough; leave it in `state.trial` and return its value."""
    length, found = 1.0, value
    for _ in range(BACKTRACKS):
        promised = place_trial(state, length)
        found = objective(state.trial, state.trial_gradient)
        if found < value + SUFFICIENT_DECREASE * min(promised, 0.0):
            break
        length *= BACKTRACK_FACTOR
    return found


def new_descent(size: int) -> LbfgsState:
    """Return the state of a descent in `size` variables, all zero."""
    return LbfgsState(
        point=np.zeros(size),
        gradient=np.zeros(size),
        trial=np.zeros(size),
        trial_gradient=np.zeros(size),
        low=np.zeros(size),
        high=np.zeros(size),
        direction=np.zeros(size),
        moves=np.zeros((MEMORY, size)),
        gradient_changes=np.zeros((MEMORY, size)),
        curvatures=np.zeros(MEMORY),
        projections=np.zeros(MEMORY),
    )


@in_place_kernel
def place_trial(state: LbfgsState, length: float) -> float:
    """Step against `direction`, within the bounds; return the change that the gradient promises."""
    promised = 0.0
    for k in range(len(state.point)):
        moved = state.point[k] - length * state.direction[k]
        state.trial[k] = min(max(moved, state.low[k]), state.high[k])
        promised += state.gradient[k] * (state.trial[k] - state.point[k])
    return promised


@in_place_vector_kernel
def choose_direction(state: LbfgsState, remembered: int) -> None:
    """Nocedal's two-loop recursion, on the variables that are not pressed against a bound."""
    direction, moves, changes = state.direction, state.moves, state.gradient_changes
    _without_held(state, state.gradient)
    scale = _FIRST_STEP_LENGTH / np.sqrt(_dot(direction, direction) + 1e-12)
    oldest = max(0, remembered - MEMORY)
    for step in range(remembered - 1, oldest - 1, -1):
        slot = step % MEMORY
        state.projections[slot] = _dot(moves[slot], direction) / state.curvatures[slot]
        _add(direction, -state.projections[slot], changes[slot])
    if remembered:
        slot = (remembered - 1) % MEMORY
        scale = state.curvatures[slot] / _dot(changes[slot], changes[slot])
    for k in range(len(direction)):
        direction[k] *= scale
    for step in range(oldest, remembered):
        slot = step % MEMORY
        undone = _dot(changes[slot], direction) / state.curvatures[slot]
        _add(direction, state.projections[slot] - undone, moves[slot])
    _without_held(state, direction)


@in_place_vector_kernel
def accept_trial(state: LbfgsState, remembered: int) -> int:
    """Move to the trial point, and return how many steps have been remembered.

    A step is remembered only if the objective curves upwards along it.
    """
    point, trial = state.point, state.trial
    gradient, trial_gradient = state.gradient, state.trial_gradient
    curvature = 0.0
    for k in range(len(point)):
        curvature += (trial[k] - point[k]) * (trial_gradient[k] - gradient[k])
    if curvature > _LEAST_CURVATURE:
        slot = remembered % MEMORY
        move, change = state.moves[slot], state.gradient_changes[slot]
        state.curvatures[slot] = curvature
        for k in range(len(point)):
            move[k] = trial[k] - point[k]
            change[k] = trial_gradient[k] - gradient[k] if trial[k] != point[k] else 0.0
        remembered += 1
    for k in range(len(point)):
        point[k] = trial[k]
        gradient[k] = trial_gradient[k]
    return remembered


@kernel_step
def _without_held(state: LbfgsState, vector: Floats) -> None:
    """Copy `vector` to `direction`, with zeros where the gradient presses against a bound."""
    point, gradient, low, high = state.point, state.gradient, state.low, state.high
    direction = state.direction
    for k in range(len(point)):
        # `&` and `|` in place of `and` and `or` leave the loop free of branches.
        at_low = (point[k] <= low[k]) & (gradient[k] > 0)
        at_high = (point[k] >= high[k]) & (gradient[k] < 0)
        direction[k] = 0.0 if at_low | at_high else vector[k]


@kernel_step
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel_step
def _add(total: Floats, factor: float, vector: Floats) -> None:
    for k in range(len(total)):
        total[k] += factor * vector[k]
