"""What the MU on a case's bixels cost: the goals' objective, and penalties for their limits."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.linalg.blas import dsymv

from mlc_io.dose.goals import Goal, limits_of, prescription_gy
from mlc_model.arrays import Floats
from mlc_model.dose_case import DoseCase
from sequencers.direct.dose.penalties import SquaredExcess, dose_penalty
from sequencers.dose.least_squares import gram_matrix, least_squares_form, objective_gy2

_MOST_DENSE_BIXELS = 6000
_SPARSE_VALUE_COST = 10
"""A value of the sparse dose matrix takes about as long as this many of its dense Gram matrix."""

_SMALL_ERROR_SHARE = 0.02

BixelCost = Callable[[Floats], tuple[float, Floats]]
"""Takes the MU of a case's bixels, and returns a cost and its gradient."""


class DoseCost:
    """The goals of a case as a function of its bixels' MU, in Gy squared.

    Attributes:
        curvature: What the objective charges for an error of one MU on each bixel alone.
        penalties: One for each limit.
    """

    def __init__(self, case: DoseCase, goals: Mapping[str, Goal]) -> None:
        self.case, self._goals = case, goals
        self._dose, aim = least_squares_form(case, goals)
        self._pull = aim @ self._dose
        self._at_no_dose = objective_gy2(case, goals, np.zeros(case.matrix.shape[0]))
        bixels = self._dose.shape[1]
        self._gram = None
        if bixels <= _MOST_DENSE_BIXELS and bixels**2 < _SPARSE_VALUE_COST * self._dose.nnz:
            # The transpose is the same matrix, in the order that BLAS takes without a copy.
            self._gram = gram_matrix(self._dose).T
        self.curvature = self._dose.power(2).sum(axis=0)

        self._weight = max(goal.weight for goal in goals.values())
        self._prescription_gy = prescription_gy(goals)
        # Any dose keeps a lower limit of 0.
        limits = [
            (name, limit) for name, limit in limits_of(goals) if limit.gy or not limit.is_lower
        ]
        self.penalties = [
            dose_penalty(case, name, limit, self._weight, self._prescription_gy)
            for name, limit in limits
        ]
        self._targets = {name for name, goal in goals.items() if goal.dose_gy}
        self._targets |= {name for name, limit in limits if limit.is_lower}

    def objective(self, bixel_mu: Floats) -> tuple[float, Floats]:
        """Return the objective and its gradient."""
        if self._gram is None:
            pushed = (self._dose @ bixel_mu) @ self._dose
        else:
            pushed = dsymv(1.0, self._gram, bixel_mu)
        objective = float(bixel_mu @ (pushed - 2 * self._pull)) + self._at_no_dose
        return objective, 2 * (pushed - self._pull)

    def scale_gy2(self, best_mu: Floats) -> float:
        """Return a size against which time and MU can be priced, given the best bixel MU.

        It is their objective, which may be 0, plus that of a small error throughout the targets.
        """
        voxels = sum(len(self.case.voxels(name)) for name in self._targets)
        small_gy2 = self._weight * voxels * (_SMALL_ERROR_SHARE * self._prescription_gy) ** 2
        return self.objective(best_mu)[0] + small_gy2

    def begin_round(self, bixel_mu: Floats) -> BixelCost:
        """Return the objective plus the penalties, for a round that starts at those bixel MU."""
        squared_excess = SquaredExcess(self.penalties, bixel_mu)

        def cost(mu: Floats) -> tuple[float, Floats]:
            objective, slope = self.objective(mu)
            penalty, penalty_slope = squared_excess(mu)
            return objective + penalty, slope + penalty_slope

        return cost

    def end_round(self, bixel_mu: Floats) -> None:
        """Adjust the penalties after a round that ended at those bixel MU."""
        for penalty in self.penalties:
            penalty.end_round(bixel_mu)
