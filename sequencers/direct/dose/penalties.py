"""Limits on dose and MU, kept by the method of multipliers (an augmented Lagrangian).

A plain penalty leaves a miss that only a very stiff one removes, and stiffness slows descent. Here
each row's bound is instead moved inwards by a *shift*, which grows by the row's miss each round.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from mlc_model.arrays import Floats
from mlc_model.dose_case import DoseCase
from mlc_model.dose_limit import DoseLimit, hottest_voxels

_SLOW_PROGRESS = 0.5
_STIFFENING = 2.5
_MOST_STIFFENING = 1000.0
"""A round that does not halve the miss stiffens the penalty, up to this many times its first."""

_SOFTENING = 10.0

_NEAR_MISS = 3.0
"""A miss of under so many tolerances may be the replay's own scatter, which only more margin cures."""

_MARGIN_SHARE = 0.0015
"""A dose is aimed this share of the prescription inside its limit, so that the limit itself holds."""

_NEAR_SHARE = 0.08
_LEAST_ROWS = 300
"""A round watches the voxels within that share of the prescription of a limit, or at least so many."""

_MOST_VOXELS_FOR_A_MEAN = 10
"""A mean counts as this many voxels at most, or one that cannot hold would overrule all limits."""

_DENSE_SHARE = 0.15
_MOST_DENSE_VALUES = 20_000_000


class Penalty:
    """Keeps `rows @ values <= bound`, but for the `exempt` rows that would cost the most.

    `stiffness` is the first weight of a squared miss. A miss within `tolerance` does not stiffen
    the penalty, and a row with more room than `reach` may be left out until the next round.

    Attributes:
        is_settled: Once set, an exempt row stays so until it keeps the bound unaided. Before that,
            rows trade places freely, which finds a better choice but upsets the next round.
    """

    def __init__(
        self,
        rows: Any,
        bound: float,
        stiffness: float,
        tolerance: float,
        reach: float = np.inf,
        exempt: int = 0,
    ) -> None:
        self._rows, self._bound, self._exempt = sparse.csr_array(rows), bound, exempt
        self._stiffness = self._first_stiffness = stiffness
        self._tolerance, self._reach = tolerance, reach
        self._shift = np.zeros(self._rows.shape[0])
        self._held = np.ones(self._rows.shape[0], bool)
        self._last_miss = np.inf
        self.is_settled = False

    def begin_round(self, values: Floats) -> tuple[Any, Floats]:
        """Choose the exempt rows, and return `rows` and `bounds` for a round that starts here.

        The penalty is the sum of the squares of what is positive in `rows @ values - bounds`.
        """
        pressure = self._rows @ values - self._bound + self._shift
        stays_exempt = self.is_settled & ~self._held & (pressure > 0)
        dearest = np.argsort(-np.where(stays_exempt, np.inf, pressure), kind="stable")
        self._held[:] = True
        self._held[dearest[: self._exempt]] = False
        count = max(self._exempt + _LEAST_ROWS, np.count_nonzero(pressure > -self._reach))
        watched = dearest[self._exempt : count]
        root = np.sqrt(self._stiffness)
        return root * self._rows[watched], root * (self._bound - self._shift[watched])

    def end_round(self, values: Floats) -> None:
        """Move the shifts after a round that ended here, and stiffen if it gained little."""
        excess = self._rows @ values - self._bound
        self._shift = np.where(self._held, np.maximum(self._shift + excess, 0.0), 0.0)
        miss = excess[self._held].max()
        is_slow = miss > max(self._tolerance, _SLOW_PROGRESS * self._last_miss)
        if is_slow and self._stiffness < _MOST_STIFFENING * self._first_stiffness:
            self._set_stiffness(_STIFFENING * self._stiffness)
        self._last_miss = miss
        if self.is_settled and self._tolerance < miss < _NEAR_MISS * self._tolerance:
            self._bound -= self._tolerance / 2

    def restart(self) -> None:
        """Prepare for a new descent from further away, with a stiffness that is not extreme."""
        self._set_stiffness(max(self._stiffness / _SOFTENING, _SOFTENING * self._first_stiffness))
        self._last_miss = np.inf

    def _set_stiffness(self, stiffness: float) -> None:
        # The multipliers, which are stiffness times shift, stay as they are.
        self._shift *= self._stiffness / stiffness
        self._stiffness = stiffness


class SquaredExcess:
    """Begins a round of several penalties at `values`, and gives their sum as one product."""

    def __init__(self, penalties: Sequence[Penalty], values: Floats) -> None:
        terms = [penalty.begin_round(values) for penalty in penalties]
        rows = sparse.vstack([sparse.csr_array((0, len(values))), *(rows for rows, _ in terms)])
        self._bounds = np.concatenate([np.zeros(0), *(bounds for _, bounds in terms)])
        size = rows.shape[0] * rows.shape[1]
        is_dense = size <= _MOST_DENSE_VALUES and rows.nnz >= _DENSE_SHARE * size
        self._rows = rows.toarray() if is_dense else sparse.csr_array(rows)

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the sum of the penalties, and its gradient."""
        excess = self._rows @ values - self._bounds
        missed = np.flatnonzero(excess > 0)
        excess = excess[missed]
        return float(excess @ excess), 2 * excess @ self._rows[missed]


def dose_penalty(
    case: DoseCase, structure: str, limit: DoseLimit, stiffness: float, prescription_gy: float
) -> Penalty:
    """Return the penalty on bixel MU that keeps a limit. `stiffness` is that for one voxel.

    A dose-volume limit is a minimum or a maximum from which some voxels are exempt.
    """
    rows = case.matrix[case.voxels(structure)]
    voxels, percent = rows.shape[0], limit.volume_percent
    if percent is None:
        rows, exempt = rows.mean(axis=0)[None], 0
        stiffness *= min(voxels, _MOST_VOXELS_FOR_A_MEAN)
    elif limit.is_lower:
        exempt = voxels - hottest_voxels(percent, voxels)
    else:
        exempt = hottest_voxels(percent, voxels) - 1
    sign = -1.0 if limit.is_lower else 1.0
    margin_gy, reach_gy = _MARGIN_SHARE * prescription_gy, _NEAR_SHARE * prescription_gy
    return Penalty(sign * rows, sign * limit.gy - margin_gy, stiffness, margin_gy, reach_gy, exempt)
