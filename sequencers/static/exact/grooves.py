"""TGI reduction (section 2.5): other fits of each row, matched by assignment, joined by shortest path.

The paper lists 250 fits of each row blindly. Here a few rounds draw fewer, each steered towards
partitions that nest with those of the neighbouring rows in the best plan so far.
"""

from itertools import pairwise

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel
from mlc_model.decomposition import Decomposition, groove_between
from sequencers.static.exact.partitions import Partitions
from sequencers.static.exact.row_bounds import RowBounds
from sequencers.static.exact.row_search import STOP, WORK, YES
from sequencers.static.exact.rows import Rows, from_tips

_ROUNDS = 20
_IDLE_ROUNDS = 2
_TERMS = 150_000
_FITS_PER_ROUND = 20
_WORK_PER_FIT = 30_000


def with_less_tgi(
    plan: Decomposition, rows: Rows | None, control: Ints, seed: int
) -> Decomposition:
    """Return a plan with the same weights and no more TGI. Without `rows`, only the matching changes."""
    order = np.argsort(-plan.weights, kind="stable")
    weights = plan.weights[order]
    tips = np.ascontiguousarray(np.stack((plan.left[order].T, plan.right[order].T), axis=1))
    tips = _shortest_path(weights, [each[None] for each in tips], control)
    best = min(plan, from_tips(weights, tips), key=lambda each: each.tgi)
    random, idle = np.random.default_rng(seed), 0
    for _ in range(int(np.clip(_TERMS // (len(tips) * plan.ns**2), 3, _ROUNDS))):
        if rows is None or best.tgi == 0 or idle == _IDLE_ROUNDS or control[STOP]:
            break
        layers = [_other_fits(rows, row, weights, tips, random) for row in range(len(tips))]
        tips = _shortest_path(weights, layers, control)
        found = from_tips(weights, tips)
        best, idle = (found, 0) if found.tgi < best.tgi else (best, idle + 1)
    return best


def _other_fits(
    rows: Rows, row: int, weights: Ints, tips: Ints, random: np.random.Generator
) -> Ints:
    """Return `[fit, 2, aperture]`: the row's present tips, and others from the same weights."""
    bounds, supply = rows.bounds, np.bincount(weights, minlength=rows.level + 2)
    first = bounds.offset[row, 0] + rows.partitions.first[bounds.cells[row, 0]]
    last = bounds.length[row] - 1
    states = slice(
        first, bounds.offset[row, last] + rows.partitions.first[bounds.cells[row, last] + 1]
    )
    clash = np.zeros((2, states.stop - first))
    for side, neighbour in enumerate((row - 1, row + 1)):
        if 0 <= neighbour < len(tips):
            _add_clashes(bounds, rows.partitions, row, weights, tips[neighbour], first, clash[side])
    taste = np.empty(len(bounds.finish), np.int64)
    fits = {tips[row].tobytes(): tips[row]}
    for _ in range(_FITS_PER_ROUND):
        noise = random.exponential(0.7) * random.random(clash.shape[1])
        taste[states] = 64 * (random.random(2) @ clash + noise)
        rows.control[WORK] = _WORK_PER_FIT
        if rows.fit(row, supply, taste) == YES:
            fit = rows.fitted_tips(row, weights)
            fits[fit.tobytes()] = fit
    return np.array(list(fits.values()))


@kernel
def _add_clashes(
    bounds: RowBounds,
    partitions: Partitions,
    row: int,
    weights: Ints,
    beside: Ints,
    first: int,
    clash: Floats,
) -> None:
    """Add to each state the TGI that it must cause beside a neighbouring row, however matched."""
    sizes, counts = partitions.sizes, partitions.counts
    theirs = np.zeros(len(bounds.prices), np.int64)
    present = np.zeros(len(weights), np.int64)
    for cell in range(bounds.length[row]):
        value = bounds.cells[row, cell]
        for column in range(bounds.starts[row, cell], bounds.starts[row, cell + 1]):
            distinct = 0
            for k in range(len(weights)):
                if beside[0, k] <= column < beside[1, k]:
                    present[distinct] = weights[k]
                    distinct += theirs[weights[k]] == 0
                    theirs[weights[k]] += 1
            for s in range(partitions.first[value], partitions.first[value + 1]):
                k = total = 0
                while sizes[s, k]:
                    theirs[sizes[s, k]] -= counts[s, k]
                    k += 1
                for j in range(k):
                    only_ours = max(0, -theirs[sizes[s, j]])
                    for q in range(distinct if only_ours else 0):
                        total += (
                            only_ours * max(0, theirs[present[q]]) * min(present[q], sizes[s, j])
                        )
                for j in range(k):
                    theirs[sizes[s, j]] += counts[s, j]
                clash[bounds.offset[row, cell] + s - first] += total
            for q in range(distinct):
                theirs[present[q]] = 0


def _shortest_path(weights: Ints, layers: list[Ints], control: Ints) -> Ints:
    """Return `tips[row, 2, aperture]`: one fit from each layer, matched to the row before it."""
    as_floats = [layer.astype(np.float64) for layer in layers]
    mu = weights.astype(np.float64)
    distance, parents = np.zeros(len(layers[0])), []
    for upper, lower in pairwise(as_floats):
        parent, reached = np.zeros(len(lower), np.int64), np.full(len(lower), np.inf)
        if not control[STOP]:
            _relax(mu, upper, lower, distance, reached, parent)
        distance = reached
        parents.append(parent)
    path = [int(distance.argmin())]
    for parent in reversed(parents):
        path.insert(0, int(parent[path[0]]))
    tips = np.array([layer[fit] for layer, fit in zip(as_floats, path, strict=True)])
    for row in range(1, len(tips)):
        if not control[STOP]:
            _match(mu, tips[row - 1], tips[row].copy(), tips[row])
            _swap_while_better(mu, tips[row - 1], tips[row], control)
    return tips.astype(np.int64)


@kernel
def _relax(
    weights: Floats, upper: Floats, lower: Floats, distance: Floats, reached: Floats, parent: Ints
) -> None:
    matched = np.empty((2, len(weights)))
    for b in range(len(lower)):
        for a in range(len(upper)):
            if distance[a] < reached[b]:
                _match(weights, upper[a], lower[b], matched)
                length = distance[a] + groove_between(weights, upper[a], matched)
                if length < reached[b]:
                    reached[b], parent[b] = length, a


@kernel
def _match(weights: Floats, upper: Floats, lower: Floats, matched: Floats) -> None:
    """Reorder `lower` within each weight for the most overlap with `upper` (Hungarian method)."""
    size = len(weights) + 1
    real, whole = np.zeros((3, size)), np.zeros((3, size), np.int64)
    row_price, column_price, slack = real[0], real[1], real[2]
    owner, previous, visited = whole[0], whole[1], whole[2]
    start = 0
    while start < len(weights):
        n = 1
        while start + n < len(weights) and weights[start + n] == weights[start]:
            n += 1
        for j in range(n + 1):
            row_price[j] = column_price[j] = owner[j] = 0
        for i in range(1, n + 1):
            owner[0], at = i, 0
            for j in range(n + 1):
                slack[j], visited[j] = np.inf, 0
            while owner[at]:
                visited[at], k, step, nearest = 1, start + owner[at] - 1, np.inf, 0
                for j in range(1, n + 1):
                    if not visited[j]:
                        q = start + j - 1
                        overlap = min(upper[1, k], lower[1, q]) - max(upper[0, k], lower[0, q])
                        reduced = -max(0.0, overlap) - row_price[owner[at]] - column_price[j]
                        if reduced < slack[j]:
                            slack[j], previous[j] = reduced, at
                        if slack[j] < step:
                            step, nearest = slack[j], j
                for j in range(n + 1):
                    if visited[j]:
                        row_price[owner[j]] += step
                        column_price[j] -= step
                    else:
                        slack[j] -= step
                at = nearest
            while at:
                owner[at], at = owner[previous[at]], previous[at]
        for j in range(1, n + 1):
            for side in range(2):
                matched[side, start + owner[j] - 1] = lower[side, start + j - 1]
        start += n


@kernel
def _swap_while_better(weights: Floats, upper: Floats, lower: Floats, control: Ints) -> None:
    """Overlap only stands in for TGI, so finish with exchanges that lower TGI itself."""
    best, improved = groove_between(weights, upper, lower), True
    while improved:
        improved = False
        for k in range(len(weights)):
            for q in range(k):
                if weights[k] != weights[q] or control[STOP]:
                    continue
                _exchange(lower, k, q)
                now = groove_between(weights, upper, lower)
                if now < best:
                    best, improved = now, True
                else:
                    _exchange(lower, k, q)


@kernel
def _exchange(tips: Floats, k: int, q: int) -> None:
    for side in range(2):
        tips[side, k], tips[side, q] = tips[side, q], tips[side, k]
