"""Better plans under ICC: take a few segments out, vary their weights, and build them anew.

Segments of weight 1 are never laid out, because a sweep makes any residual from as many of them
as its least MU. They all take part in each rebuild. One that is no gain is kept if it leaves that
residual with more MU to spare, and now and then if not (simulated annealing).
"""

import math
from typing import NamedTuple

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel, kernel_step
from mlc_model.decomposition import LEFT, RIGHT
from sequencers.static.digraph import Digraph, Trial, find_paths
from sequencers.static.effort import STOP, WORK, must_pause
from sequencers.static.exact.from_above.icc_segment import (
    Choices,
    choose_segment,
    price_intervals,
    tightness,
)
from sequencers.static.exact.from_above.step_costs import StepCosts, fill_step_costs
from sequencers.static.exact.from_above.weights import Leeway, random_below, uniform, vary_weights

_MOST_TAKEN_OUT = 8
_DROP_CHANCE = 0.5
_TEMPERATURE = 0.6


class SegmentSlots(NamedTuple):
    """`weights[slot]`, 0 for an empty slot, and `tips[slot, LEFT or RIGHT, row]` for those above 1."""

    weights: Ints
    tips: Ints


class IccWalk(NamedTuple):
    """The plan in hand and its `tightness[0]`. `rebuilt` is to replace its slots in `taken_out`.

    `tries[0]` counts the rebuilds tried.
    """

    plan: SegmentSlots
    rebuilt: SegmentSlots
    taken_out: Ints
    tightness: Floats
    random_state: Ints
    tries: Ints


class RebuildMemory(NamedTuple):
    """Working memory for building segments; `graph.a` is the matrix that they have yet to make."""

    graph: Digraph
    trial: Trial
    choices: Choices
    costs: StepCosts


@kernel
def improve_segments(
    matrix: Ints, walk: IccWalk, leeway: Leeway, space: RebuildMemory, control: Ints
) -> bool:
    """Rebuild parts of the plan again and again; return True as soon as that is a gain."""
    graph, random_state = space.graph, walk.random_state
    while not must_pause(control):
        walk.tries[0] += 1
        control[WORK] -= len(walk.plan.weights) + matrix.size // 4
        taken = _take_out(walk.plan.weights, walk.taken_out, walk.rebuilt.weights, random_state)
        plan_mu = _subtract_the_rest(matrix, walk.plan, walk.taken_out[:taken], graph.a)
        count, is_gain = vary_weights(
            walk.rebuilt.weights[:taken], plan_mu, _DROP_CHANCE, leeway, random_state
        )
        if count == 0:
            continue
        ones = _rebuild(walk.rebuilt, count, space, random_state, control)
        if ones < 0:
            continue
        tight = _tightness_of_residual(graph, ones)
        if is_gain or tight < walk.tightness[0] - _TEMPERATURE * math.log(
            1 - uniform(random_state)
        ):
            walk.tightness[0] = tight
            _put_back(walk.plan, walk.taken_out[:taken], walk.rebuilt, count)
            if is_gain:
                return True
    return False


@kernel_step
def _take_out(weights: Ints, taken_out: Ints, taken_weights: Ints, random_state: Ints) -> int:
    """List a few heavy slots, the lightest or any, and all of weight 1; return how many that is.

    They are listed in order of falling weight.
    """
    # All slots in use, the heaviest first and equal ones shuffled.
    count = heavy = 0
    for slot in range(len(weights)):
        if weights[slot] == 0:
            continue
        at = count
        while at > 0 and weights[taken_out[at - 1]] < weights[slot] + uniform(random_state) - 0.5:
            taken_out[at] = taken_out[at - 1]
            at -= 1
        taken_out[at] = slot
        count += 1
        if weights[slot] > 1:
            heavy += 1

    wanted = 1 + random_below(random_state, _MOST_TAKEN_OUT)
    takes_lightest = uniform(random_state) < 0.5
    taken = 0
    for k in range(count):
        if k >= heavy:
            is_taken = True
        elif takes_lightest:
            is_taken = heavy - k <= wanted
        else:
            is_taken = random_below(random_state, heavy - k) < wanted - taken
        if is_taken:
            taken_weights[taken] = weights[taken_out[k]]
            taken_out[taken] = taken_out[k]
            taken += 1
    return taken


@kernel_step
def _subtract_the_rest(matrix: Ints, plan: SegmentSlots, taken_out: Ints, padded: Ints) -> int:
    """Set `padded` to what the segments taken out must make, and return the whole plan's MU."""
    rows, columns = matrix.shape
    for row in range(rows):
        for column in range(columns):
            padded[row, column + 1] = matrix[row, column]
    plan_mu = 0
    for slot, weight in enumerate(plan.weights):
        plan_mu += weight
        stays = weight > 1
        for other in taken_out:
            stays &= other != slot
        if stays:
            _subtract(padded, weight, plan.tips[slot, LEFT], plan.tips[slot, RIGHT])
    return plan_mu


@kernel_step
def _subtract(padded: Ints, weight: int, left: Ints, right: Ints) -> None:
    for row in range(len(padded)):
        for column in range(left[row], right[row]):
            padded[row, column + 1] -= weight


@kernel_step
def _rebuild(
    rebuilt: SegmentSlots, count: int, space: RebuildMemory, random_state: Ints, control: Ints
) -> int:
    """Lay out the weights above 1, heaviest first. Return how many of 1 remain, or -1 on failure."""
    graph, trial, choices, costs = space
    weights = rebuilt.weights[:count]
    total_mu = 0
    for weight in weights:
        total_mu += weight
    control[WORK] -= fill_step_costs(costs, weights)
    for k in range(count + 1):
        if find_paths(graph) > total_mu or control[STOP]:
            return -1
        if k == count or weights[k] == 1:
            break
        price_intervals(graph, choices, weights[k], total_mu, costs.after[k], random_state)
        found, nodes = choose_segment(graph, trial, choices, weights[k], total_mu)
        row_work = graph.a.size + choices.joinable.size // 2
        control[WORK] -= (choices.costs.size + 4 * graph.a.size) // 10 + nodes * row_work // 24
        if not found:
            return -1
        for row in range(len(graph.a)):
            rebuilt.tips[k, LEFT, row] = trial.left[row]
            rebuilt.tips[k, RIGHT, row] = trial.right[row]
        _subtract(graph.a, weights[k], trial.left, trial.right)
        total_mu -= weights[k]
    return total_mu


@kernel_step
def _tightness_of_residual(graph: Digraph, ones: int) -> float:
    """Return how near the residual is to needing all its MU, along rows and along any path."""
    a, alpha1, alpha2 = graph
    columns = a.shape[1] - 2
    total = 0.0
    for i in range(len(a)):
        rises = 0
        for j in range(1, columns + 1):
            rises += max(0, a[i, j] - a[i, j - 1])
            total += tightness(ones - alpha1[i, j] - alpha2[i, j]) / columns
        total += tightness(ones - rises)
    return total


@kernel_step
def _put_back(plan: SegmentSlots, taken_out: Ints, rebuilt: SegmentSlots, count: int) -> None:
    """Put `count` rebuilt segments into the slots that were taken out, and empty the others."""
    for k, slot in enumerate(taken_out):
        plan.weights[slot] = rebuilt.weights[k] if k < count else 0
        for side in (LEFT, RIGHT):
            for row in range(plan.tips.shape[2]):
                plan.tips[slot, side, row] = rebuilt.tips[k, side, row]
