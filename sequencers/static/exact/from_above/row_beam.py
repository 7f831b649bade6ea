"""Better plans without ICC: vary the weights, and fit each row to them by a beam search.

The beam places one aperture after another, heaviest first, and keeps the few residual rows that
look easiest to finish. It may miss a fit that exists, but needs no table of partitions.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel, kernel_step
from mlc_model.decomposition import LEFT, RIGHT
from sequencers.static.effort import STOP, WORK, must_pause
from sequencers.static.exact.from_above.step_costs import (
    IMPOSSIBLE,
    StepCosts,
    fill_step_costs,
    wasted_mu,
)
from sequencers.static.exact.from_above.weights import Leeway, uniform, vary_weights
from sequencers.static.exact.multisets import move_to_front
from sequencers.static.exact.partitions import random_keys

WIDEST_BEAM = 512
_NARROWEST_BEAM = 2
_WIDENING = 4

_DROP_CHANCE = 0.7
"""The other changes keep the number of segments, and lead to other weights to drop from."""

_WASTE_COST = 4.0
"""The cost of wasting all of a row's spare MU, on the scale of the step costs."""

_NOISE = 0.05
"""Breaks ties at random, so that a second attempt differs from the first."""

_SEEN_SLOTS = 2**14

_NODE = np.dtype(
    [(name, np.float64 if name == "cost" else np.int64)
     for name in ("cost", "spare_mu", "hash", "parent", "left", "right")]
)  # fmt: skip
"""A residual row in the beam, and the aperture that made it from its parent."""


class RowSearchMemory(NamedTuple):
    """Working memory. `nodes[k, slot]` are the residual rows once k apertures are placed.

    `cells[k % 2, slot]` holds their values, with a zero at each end. `heap` orders the slots of
    the newest nodes, the dearest first. `seen` and `keys` spot a row that is reached twice.
    `tip_costs[LEFT or RIGHT, place]` and `noise[place]` belong to the aperture being placed.
    """

    nodes: np.ndarray
    cells: Ints
    heap: Ints
    seen: Ints
    keys: Ints
    tip_costs: Floats
    noise: Floats


class RowWalk(NamedTuple):
    """The weights in hand, in falling order and then zeros, and what is needed to vary them.

    `tips[row, LEFT or RIGHT, aperture]` are those of the latest fits. `row_order` has the rows
    that failed last in front. `tries[0]` counts the changes tried.
    """

    weights: Ints
    tips: Ints
    varied: Ints
    row_order: Ints
    random_state: Ints
    tries: Ints


def new_beam(count: int, columns: int) -> RowSearchMemory:
    """Return working memory for up to `count` apertures."""
    return RowSearchMemory(
        nodes=np.zeros((count + 1, WIDEST_BEAM), _NODE),
        cells=np.zeros((2, WIDEST_BEAM, columns + 2), np.int64),
        heap=np.zeros(WIDEST_BEAM, np.int64),
        seen=np.zeros(_SEEN_SLOTS, np.int64),
        keys=random_keys(columns + 2),
        tip_costs=np.zeros((2, columns + 1)),
        noise=np.zeros(columns + 1),
    )


@kernel
def improve_rows(
    matrix: Ints,
    walk: RowWalk,
    leeway: Leeway,
    costs: StepCosts,
    beam: RowSearchMemory,
    most_width: int,
    control: Ints,
) -> bool:
    """Keep each change of weights that all rows fit; return True at one that is a gain."""
    while not must_pause(control):
        walk.tries[0] += 1
        control[WORK] -= len(walk.weights)
        count = plan_mu = 0
        while count < len(walk.weights) and walk.weights[count]:
            walk.varied[count] = walk.weights[count]
            plan_mu += walk.weights[count]
            count += 1
        count, is_gain = vary_weights(
            walk.varied[:count], plan_mu, _DROP_CHANCE, leeway, walk.random_state
        )
        if count == 0:
            continue
        weights = walk.varied[:count]
        control[WORK] -= fill_step_costs(costs, weights)
        for turn, row in enumerate(walk.row_order):
            width, fits = _NARROWEST_BEAM, False
            while width <= most_width and not fits:
                _start(beam, matrix[row], weights)
                fits = _fit(beam, width, weights, costs.after, walk.random_state, control)
                width *= _WIDENING
            if not fits:
                move_to_front(walk.row_order, turn)
                break
            _trace_back(beam.nodes, count, walk.tips[row])
        else:
            for k in range(len(walk.weights)):
                walk.weights[k] = weights[k] if k < count else 0
            if is_gain:
                return True
    return False


@kernel_step
def _start(beam: RowSearchMemory, row: Ints, weights: Ints) -> None:
    """Make the whole row the only node. Its spare MU are the weights less the sum of its rises."""
    root, cells = beam.nodes[0, 0], beam.cells[0, 0]
    root["spare_mu"] = 0
    for weight in weights:
        root["spare_mu"] += weight
    for j in range(len(row)):
        cells[j + 1] = row[j]
        root["spare_mu"] -= max(0, cells[j + 1] - cells[j])


@kernel_step
def _fit(
    beam: RowSearchMemory,
    width: int,
    weights: Ints,
    step_costs: Floats,
    random_state: Ints,
    control: Ints,
) -> bool:
    """Place all apertures, keeping `width` nodes; return whether one of them is an empty row."""
    waste_cost = _WASTE_COST / (beam.nodes[0, 0]["spare_mu"] + 3)
    for k in range(len(weights)):
        children = beam.nodes[k + 1]
        for slot in range(width):
            beam.heap[slot] = slot
            children[slot]["cost"] = IMPOSSIBLE / 2
        for place in range(len(beam.noise)):
            beam.noise[place] = _NOISE * uniform(random_state)
        # Hashes get a new offset for each aperture, which saves clearing `seen`.
        salt = random_state[0]
        for slot in range(width if k > 0 else 1):
            if k == 0 or _is_alive(beam.nodes[k, slot]):
                work = _branch(beam, width, k, slot, weights[k], step_costs[k], waste_cost, salt)
                control[WORK] -= work
        if control[STOP] or not _subtract_apertures(beam, width, k, weights[k]):
            return False
    return True


@kernel_step
def _is_alive(node: np.void) -> bool:
    return node["cost"] < IMPOSSIBLE / 2


@kernel_step
def _branch(
    beam: RowSearchMemory,
    width: int,
    k: int,
    slot: int,
    weight: int,
    step_costs: Floats,
    waste_cost: float,
    salt: int,
) -> int:
    """Offer the beam every way to place aperture k in one node's row; return the work done."""
    parent, cells = beam.nodes[k, slot], beam.cells[k % 2, slot]
    children, heap = beam.nodes[k + 1], beam.heap[:width]
    opening, closing = beam.tip_costs[LEFT], beam.tip_costs[RIGHT]
    spare_mu, places = parent["spare_mu"], len(opening)
    cost = -waste_cost * spare_mu
    for place in range(places):
        rise = cells[place + 1] - cells[place]
        now = step_costs[abs(rise)] - beam.noise[place]
        cost += step_costs[abs(rise)]
        opening[place] = step_costs[abs(rise - weight)] - now + waste_cost * wasted_mu(weight, rise)
        closing[place] = (
            step_costs[abs(rise + weight)] - now + waste_cost * wasted_mu(weight, -rise)
        )

    intervals = 0
    for left in range(places):
        waste_on_left = wasted_mu(weight, cells[left + 1] - cells[left])
        # The closed row is offered once, as the interval (0, 0).
        right = left if left == 0 else left + 1
        while right == 0 or (waste_on_left <= spare_mu and cells[right] >= weight):
            intervals += 1
            added = opening[left] + closing[right] if right > 0 else waste_cost * weight
            child = children[heap[0]]
            if cost + added < child["cost"]:
                waste = weight
                if right > 0:
                    waste = waste_on_left + wasted_mu(weight, cells[right] - cells[right + 1])
                row_hash = parent["hash"] + salt + weight * (beam.keys[right] - beam.keys[left])
                if waste <= spare_mu and _is_new(beam.seen, row_hash):
                    child["cost"], child["spare_mu"] = cost + added, spare_mu - waste
                    child["hash"], child["parent"] = row_hash, slot
                    child["left"], child["right"] = left, right
                    _sink_top(heap, children)
            right += 1
    return 4 + places // 3 + intervals // 8


@kernel_step
def _is_new(seen: Ints, row_hash: int) -> bool:
    """Return whether a row has not been seen lately, and remember it."""
    slot = (row_hash >> 40) & (len(seen) - 1)
    is_new = seen[slot] != row_hash
    seen[slot] = row_hash
    return is_new


@kernel_step
def _sink_top(heap: Ints, nodes: np.ndarray) -> None:
    """Restore the heap after its dearest node was overwritten by a cheaper one."""
    sinking, at = heap[0], 0
    while 2 * at + 1 < len(heap):
        below = 2 * at + 1
        if below + 1 < len(heap) and nodes[heap[below + 1]]["cost"] > nodes[heap[below]]["cost"]:
            below += 1
        if nodes[heap[below]]["cost"] <= nodes[sinking]["cost"]:
            break
        heap[at] = heap[below]
        at = below
    heap[at] = sinking


@kernel_step
def _subtract_apertures(beam: RowSearchMemory, width: int, k: int, weight: int) -> bool:
    """Write out the rows that aperture k leaves; return whether there are any."""
    any_alive = False
    for slot in range(width):
        node = beam.nodes[k + 1, slot]
        if _is_alive(node):
            any_alive = True
            before, after = beam.cells[k % 2, node["parent"]], beam.cells[(k + 1) % 2, slot]
            for j in range(len(before)):
                after[j] = before[j]
            for j in range(node["left"] + 1, node["right"] + 1):
                after[j] -= weight
    return any_alive


@kernel_step
def _trace_back(nodes: np.ndarray, count: int, tips: Ints) -> None:
    """Read a fit's tips off the nodes. With no weight left any step is impossible, so all are fits."""
    slot = 0
    while not _is_alive(nodes[count, slot]):
        slot += 1
    for k in range(count - 1, -1, -1):
        node = nodes[k + 1, slot]
        tips[LEFT, k], tips[RIGHT, k] = node["left"], node["right"]
        slot = node["parent"]
