"""One thread's search from above: it follows the best plan so far, and tries to better it."""

import math
from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from mlc_model.arrays import Ints
from mlc_model.decomposition import LEFT, RIGHT, Decomposition
from sequencers.catalogue.options import Options
from sequencers.static.digraph import new_digraph, new_trial
from sequencers.static.effort import WORK, new_control
from sequencers.static.exact.from_above.icc_rebuild import (
    IccWalk,
    RebuildMemory,
    SegmentSlots,
    improve_segments,
)
from sequencers.static.exact.from_above.icc_segment import new_choices
from sequencers.static.exact.from_above.row_beam import (
    WIDEST_BEAM,
    RowWalk,
    improve_rows,
    new_beam,
)
from sequencers.static.exact.from_above.step_costs import new_step_costs
from sequencers.static.exact.from_above.weights import Leeway, new_random_state
from sequencers.static.exact.rows import from_tips
from sequencers.static.objective import Objective
from sequencers.static.sweep import heavy_then_swept, sweep

_MOST_ENTRIES = 4_000_000
"""The largest table that a descent may keep."""

_PATIENCE = 100
"""A descent gives up after this many fruitless tries, times the square of the segment count."""

_BEAM_WIDTHS = ((200, 32), (1500, 128), (math.inf, WIDEST_BEAM))
"""Up to so many fruitless tries, the beam is at most so wide."""

_UNLIMITED_MU = 2**40


class Descent(ABC):
    """The state of one search from above, which can be paused and resumed."""

    def __init__(
        self, matrix: Ints, objective: Objective, random_state: Ints, may_add_mu: bool
    ) -> None:
        self._matrix, self._random_state, self._may_add_mu = matrix, random_state, may_add_mu
        self._leeway = _leeway(objective, int(matrix.max()))
        self._followed: Decomposition | None = None
        self._fruitless_tries = np.zeros(1, np.int64)

    def has_given_up_on(self, plan: Decomposition) -> bool:
        """Return whether this plan has withstood so many tries that more are unlikely to help."""
        return plan is self._followed and self._fruitless_tries[0] > _PATIENCE * plan.ns**2

    def improve(self, best: Decomposition, control: Ints) -> Decomposition:
        """Search for as long as `control` allows; return the best plan found, or else `best`."""
        if best is not self._followed:
            self._follow(best)
        while self._gain(control):
            best = self._plan()
            self._follow(best)
        return best

    def _follow(self, plan: Decomposition) -> None:
        self._followed = plan
        self._fruitless_tries[0] = 0
        if not self._may_add_mu:
            self._leeway = self._leeway._replace(most_mu=plan.tnmu)
        self._load(plan)

    @abstractmethod
    def _load(self, plan: Decomposition) -> None:
        """Make this the plan in hand."""

    @abstractmethod
    def _gain(self, control: Ints) -> bool:
        """Search until the plan in hand is a better one (True), or `control` says to pause."""

    @abstractmethod
    def _plan(self) -> Decomposition:
        """Return the plan in hand, just after a gain."""


class _RowDescent(Descent):
    """Without ICC."""

    def _load(self, plan: Decomposition) -> None:
        rows, columns = self._matrix.shape
        rises = np.maximum(0, np.diff(self._matrix, axis=1, prepend=0)).sum(axis=1)
        self._walk = RowWalk(
            weights=-np.sort(-plan.weights),
            tips=np.zeros((rows, 2, plan.ns), np.int64),
            varied=np.zeros(plan.ns, np.int64),
            row_order=np.argsort(-rises, kind="stable"),
            random_state=self._random_state,
            tries=self._fruitless_tries,
        )
        self._costs = new_step_costs(plan.ns, self._leeway.level)
        self._beam = new_beam(plan.ns, columns)

    def _gain(self, control: Ints) -> bool:
        width = next(width for tries, width in _BEAM_WIDTHS if self._fruitless_tries[0] < tries)
        return improve_rows(
            self._matrix, self._walk, self._leeway, self._costs, self._beam, width, control
        )

    def _plan(self) -> Decomposition:
        count = np.count_nonzero(self._walk.weights)
        return from_tips(self._walk.weights[:count], self._walk.tips[:, :, :count])


class _IccDescent(Descent):
    """Under ICC."""

    def _load(self, plan: Decomposition) -> None:
        shape = self._matrix.shape
        tips = np.stack((plan.left, plan.right), axis=1)
        self._walk = IccWalk(
            plan=SegmentSlots(plan.weights.copy(), tips),
            rebuilt=SegmentSlots(np.zeros(plan.ns, np.int64), np.zeros_like(tips)),
            taken_out=np.zeros(plan.ns, np.int64),
            tightness=np.array([np.inf]),
            random_state=self._random_state,
            tries=self._fruitless_tries,
        )
        costs = new_step_costs(plan.ns, self._leeway.level)
        self._space = RebuildMemory(
            new_digraph(*shape), new_trial(*shape), new_choices(*shape), costs
        )

    def _gain(self, control: Ints) -> bool:
        return improve_segments(self._matrix, self._walk, self._leeway, self._space, control)

    def _plan(self) -> Decomposition:
        weights, tips = self._walk.plan
        # With MU to spare, a segment may have been left shut in every row.
        is_heavy = (weights > 1) & (tips[:, RIGHT] > tips[:, LEFT]).any(axis=1)
        heavy = Decomposition(weights[is_heavy], tips[is_heavy, LEFT], tips[is_heavy, RIGHT])
        return heavy_then_swept(self._matrix, heavy, icc=True)


def can_descend(matrix: Ints, icc: bool, plan: Decomposition) -> bool:
    """Return whether a descent from this plan fits in memory."""
    rows, columns = matrix.shape
    placing = rows * (columns + 1) ** 2 if icc else plan.ns * WIDEST_BEAM
    return max(placing, plan.ns * int(matrix.max())) <= _MOST_ENTRIES


def new_descent(matrix: Ints, icc: bool, objective: Objective, seed: int, lane: int) -> Descent:
    """Return a descent. Each `lane` of a seed has a random stream of its own.

    Lane 0 never adds MU, and wins ties. So MU are spent on a segment only where that is quicker.
    """
    kind = _IccDescent if icc else _RowDescent
    return kind(matrix, objective, new_random_state(seed, lane), may_add_mu=lane > 0)


@cache
def compile_descent(icc: bool) -> None:
    """Run a descent on a small map, so that its kernels are ready."""
    matrix = np.array([[1, 2]])
    control = new_control()
    control[WORK] = 1
    descent = new_descent(matrix, icc, Objective.of(matrix, icc, Options()), seed=0, lane=0)
    descent.improve(sweep(matrix, icc, Options()), control)


def _leeway(objective: Objective, level: int) -> Leeway:
    mu_is_free = objective.mu_cost == 0
    mu_per_segment = _UNLIMITED_MU
    if not mu_is_free:
        break_even = min(objective.segment_cost / objective.mu_cost, _UNLIMITED_MU)
        mu_per_segment = max(0, math.ceil(break_even - 1e-6) - 1)
    most_mu = int(min(objective.most_mu, _UNLIMITED_MU))
    return Leeway(level, objective.least_mu, most_mu, mu_per_segment, bool(mu_is_free))
