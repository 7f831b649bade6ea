"""The bixel MU that would best meet the goals if a machine could give any fluence."""

import numpy as np
import scipy.sparse as sparse

from mlc_model.arrays import Floats, Ints
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from sequencers.descent.lbfgs import minimise
from sequencers.direct.dose.dose_cost import DoseCost

_ROUGHNESS_PRICE = 0.01
"""What a step of one MU between two bixels costs, against an error of one MU on one of them."""

_ROUNDS = 10
_STEPS = 30
_UNUSED_BEAM_SHARE = 0.01


class BixelOptimum:
    """Finds smooth bixel MU, which also leaves the penalties of `cost` near what a plan will need.

    Attributes:
        mu: The MU of each of the case's bixels.

    Raises:
        InputError: If the goals are best met with no dose at all.
    """

    def __init__(self, cost: DoseCost) -> None:
        self._cost = cost
        mean_curvature = cost.curvature.mean() or 1.0
        steps = _steps_between_bixels(cost.case)
        self._roughness = sparse.csr_array(_ROUGHNESS_PRICE * mean_curvature * (steps.T @ steps))
        # A unit step of any variable then costs about as much, which L-BFGS needs to be quick.
        self._units = 1 / np.sqrt(cost.curvature + mean_curvature / 3)
        self.mu = np.zeros(len(self._units))
        self._low, self._high = np.zeros(len(self.mu)), np.full(len(self.mu), np.inf)
        for _ in range(_ROUNDS):
            self._descend()
            cost.end_round(self.mu)
        for penalty in cost.penalties:
            penalty.restart()
        if not self.mu.any():
            raise InputError(
                "the goals are best met with no dose at all; give a dose_gy or a lower limit to a "
                "structure that the beams reach"
            )
        self._faint_mu = _UNUSED_BEAM_SHARE * self.mu.max()

    def map_of(self, beam: int) -> FluenceMap:
        """Return the MU of one of the case's beams. One that is hardly needed gets a faint map."""
        outline, index = self._cost.case.grid(beam)
        mu = np.where(index >= 0, self.mu[index], 0.0)
        return outline.with_values(
            mu if mu.max() > self._faint_mu else self._faint_mu * (index >= 0)
        )

    def fix(self, bixels: Ints, mu: Floats) -> None:
        """Hold some bixels at the MU that they really get, and let the others make up for it."""
        self._low[bixels] = self._high[bixels] = mu / self._units[bixels]
        self._descend()

    def _descend(self) -> None:
        dose_cost = self._cost.begin_round(self.mu)

        def objective(values: Floats, gradient: Floats) -> float:
            mu = values * self._units
            cost, slope = dose_cost(mu)
            half_roughness_slope = self._roughness @ mu
            gradient[:] = (slope + 2 * half_roughness_slope) * self._units
            return cost + float(mu @ half_roughness_slope)

        start = self.mu / self._units
        self.mu = minimise(objective, start, self._low, self._high, _STEPS, 0.0) * self._units


def _steps_between_bixels(case: DoseCase) -> sparse.csr_array:
    """Return the matrix that gives the difference between each two bixels that share a side."""
    indices = [case.grid(beam)[1] for beam in range(len(case.gantry_deg))]
    sides = [(grid[:-1], grid[1:]) for index in indices for grid in (index, index.T)]
    first, second = np.hstack([(one.ravel(), other.ravel()) for one, other in sides])
    both = (first >= 0) & (second >= 0)
    identity = sparse.eye_array(len(case.bixel_beam), format="csr")
    return identity[first[both]] - identity[second[both]]
