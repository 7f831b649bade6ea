"""Equation 22 of Lan et al.: the dose objective and limits over all beams' sweeps."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from mlc_io.dose.goals import Goal
from mlc_model.arrays import Bools, Floats
from mlc_model.dose_case import DoseCase
from sequencers.dose.fields import SweepField
from sequencers.dose.least_squares import gram_matrix, least_squares_form, objective_gy2
from sequencers.dose.qp import Programme, Sparse, solve

_MOST_DENSE_VARIABLES = 5000
"""With more variables than this, the objective is not multiplied out into a dense matrix."""

_MOST_EAGER_ROWS = 40
"""A limit on up to so many voxels is in the programme from the first solve."""

_ROWS_A_ROUND = 600
_NEAR_A_LIMIT = 0.12
"""A voxel joins the programme when its dose is within this share of its limit."""

_LIMIT_SLACK = 1e-7
_COST_OF_AN_MU = 1e-9
"""A share of the objective at no dose: too little to cost quality, but it ends needless waiting."""


class Limit(NamedTuple):
    """`rules @ variables <= bounds`, under the name that a user knows it by."""

    name: str
    rules: Sparse
    bounds: Floats


class DoseModel:
    """The programme for a whole plan. Its variables are those of each field in turn.

    Args:
        case: The dose case.
        goals: The goal of each structure.
        fields: One for each of the case's beams.
        passes: How many times each field is swept, every time alike (equation 21).
        least_mu: A floor under each beam's MU.

    Attributes:
        to_bixels: `to_bixels @ variables` is the MU of the case's bixels.
        beam_mu: `beam_mu @ variables` is the MU of each beam (equation 17).
        least_total_mu: The programme for the fewest MU (equation 18), with no limits yet.
    """

    def __init__(
        self,
        case: DoseCase,
        goals: dict[str, Goal],
        fields: Sequence[SweepField],
        passes: int,
        least_mu: Floats,
    ) -> None:
        self._case, self._goals = case, goals
        self._field_ends = np.cumsum([field.model.size for field in fields])
        self._size = size = int(self._field_ends[-1])
        self.to_bixels = passes * sparse.hstack([field.to_bixels for field in fields], format="csr")

        # A sweep's MU are the last of its variables.
        beams = len(fields)
        places = np.arange(beams), self._field_ends - 1
        self.beam_mu = sparse.csr_array((np.full(beams, float(passes)), places), (beams, size))
        sweep_rules = sparse.block_diag([field.model.rules for field in fields])
        sweep_bounds = np.concatenate([field.model.bounds for field in fields])
        self.least_total_mu = Programme(
            hessian=sparse.csc_array((size, size)),
            linear=self.beam_mu.sum(axis=0),
            rules=sparse.vstack((sweep_rules, -self.beam_mu)),
            bounds=np.concatenate((sweep_bounds, -least_mu)),
        )

    def by_field(self, variables: Floats) -> list[Floats]:
        """Return each field's part of the variables."""
        return np.split(variables, self._field_ends[:-1])

    def dose_limits(self) -> list[Limit]:
        """Return the minimum, maximum and mean limits of equation 3."""
        limits = []
        for structure, goal in self._goals.items():
            for key, limit_gy in goal.limits.items():
                dose = self._case.matrix[self._case.voxels(structure)]
                if key == "mean_gy":
                    dose = sparse.csr_array(dose.mean(axis=0)[None])
                sign = -1 if key == "min_gy" else 1
                rules = sign * dose @ self.to_bixels
                bounds = np.full(dose.shape[0], sign * limit_gy)
                limits.append(Limit(f"{structure} {key} = {limit_gy:g}", rules, bounds))
        return limits

    def mu_limits(self, max_mu: float | None, max_beam_mu: float | None) -> list[Limit]:
        """Return equations 19 and 20, for those of the two limits that are set."""
        limits = []
        if max_mu is not None:
            total_mu = sparse.csr_array(self.beam_mu.sum(axis=0)[None])
            limits.append(_mu_limit("max_mu", total_mu, max_mu))
        if max_beam_mu is not None:
            limits.append(_mu_limit("max_beam_mu", self.beam_mu, max_beam_mu))
        return limits

    def objective(self, dose_gy: Floats) -> float:
        """Return the weighted sum of squared dose errors of equation 3, in Gy squared."""
        return objective_gy2(self._case, self._goals, dose_gy)

    def least_error(self) -> Programme:
        """Return the programme for the objective, with no limits yet."""
        dose, aim = least_squares_form(self._case, self._goals)
        mu_cost = _COST_OF_AN_MU * (aim @ aim) * self.least_total_mu.linear
        if self._size <= _MOST_DENSE_VARIABLES:
            return self._multiplied_out(dose, aim, mu_cost)
        return self._with_error_variables(dose, aim, mu_cost)

    def solve(self, programme: Programme, limits: Collection[Limit]) -> Floats | None:
        """Return the variables that solve the programme under the limits, or None if infeasible.

        Each voxel's limit is a dense row and slows every iteration, so those of all but small
        structures join only once a solution comes near them.
        """
        included = [
            np.full(len(limit.bounds), len(limit.bounds) <= _MOST_EAGER_ROWS) for limit in limits
        ]
        while True:
            limited = programme
            for limit, rows in zip(limits, included, strict=True):
                limited = limited.with_rules(limit.rules[np.flatnonzero(rows)], limit.bounds[rows])
            solution = solve(limited)
            if solution is None:
                return None
            variables = solution[: self._size]
            excesses = [
                np.where(rows, -np.inf, limit.rules @ variables - limit.bounds)
                for limit, rows in zip(limits, included, strict=True)
            ]
            if all(excess.max() <= _LIMIT_SLACK for excess in excesses):
                return variables
            for limit, rows, excess in zip(limits, included, excesses, strict=True):
                _include_worst_rows(limit, rows, excess)

    def _multiplied_out(self, dose: Sparse, aim: Floats, mu_cost: Floats) -> Programme:
        """Equations 4 and 5."""
        q = gram_matrix(dose)
        return self.least_total_mu._replace(
            hessian=sparse.csc_array(2 * (self.to_bixels.T @ (self.to_bixels.T @ q).T)),
            linear=mu_cost - 2 * (aim @ dose) @ self.to_bixels,
        )

    def _with_error_variables(self, dose: Sparse, aim: Floats, mu_cost: Floats) -> Programme:
        """Add each voxel's error as a variable, which keeps all as sparse as the dose matrix."""
        sweeps, errors = self.least_total_mu, sparse.eye_array(len(aim))
        return Programme(
            hessian=sparse.block_diag((sweeps.hessian, 2 * errors)),
            linear=np.append(mu_cost, np.zeros(len(aim))),
            rules=sparse.block_array([[dose @ self.to_bixels, -errors], [sweeps.rules, None]]),
            bounds=np.concatenate((aim, sweeps.bounds)),
            equalities=len(aim),
        )


def _mu_limit(name: str, rules: Sparse, mu: float) -> Limit:
    """Return a limit that is a little tight, so that the solver's tolerance cannot break it."""
    return Limit(f"{name} = {mu:g}", rules, np.full(rules.shape[0], mu * (1 - _LIMIT_SLACK)))


def _include_worst_rows(limit: Limit, included: Bools, excess: Floats) -> None:
    """Mark the rows that are past or near their bound. A round may double them, so rounds are few."""
    near = np.flatnonzero(excess > -_NEAR_A_LIMIT * np.abs(limit.bounds))
    worst_first = near[np.argsort(-excess[near])]
    included[worst_first[: max(_ROWS_A_ROUND, included.sum())]] = True
