"""The objective of a dose case: the weighted sum of squared errors of equation 3."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse

from mlc_io.dose.goals import Goal
from mlc_model.arrays import Floats
from mlc_model.dose_case import DoseCase

_VOXELS_A_BLOCK = 4096


def objective_gy2(case: DoseCase, goals: Mapping[str, Goal], dose_gy: Floats) -> float:
    """Return the objective of a dose in each voxel, in Gy squared."""
    total = 0.0
    for structure, goal in goals.items():
        error_gy = dose_gy[case.voxels(structure)] - goal.dose_gy
        total += float(goal.weight * error_gy @ error_gy)
    return total


def least_squares_form(case: DoseCase, goals: Mapping[str, Goal]) -> tuple[Any, Floats]:
    """Return a sparse `dose` and `aim`: the objective is `|dose @ bixel_mu - aim|^2` + a constant.

    A voxel in several structures gets one row, which aims at their weighted mean dose.
    """
    weight, weighted_gy = np.zeros((2, case.matrix.shape[0]))
    for structure, goal in goals.items():
        voxels = case.voxels(structure)
        weight[voxels] += goal.weight
        weighted_gy[voxels] += goal.weight * goal.dose_gy
    counted = np.flatnonzero(weight)
    root_weight = np.sqrt(weight[counted])
    dose = sparse.diags_array(root_weight) @ case.matrix[counted]
    return dose, weighted_gy[counted] / root_weight


def gram_matrix(dose: Any) -> Floats:
    """Return `dose.T @ dose`, the Q of equation 4. It is dense, but does not grow with the voxels."""
    voxels, bixels = dose.shape
    q = np.zeros((bixels, bixels))
    # Dense products are much quicker than sparse ones here, and blocks bound their memory.
    for start in range(0, voxels, _VOXELS_A_BLOCK):
        block = dose[start : start + _VOXELS_A_BLOCK].toarray()
        q += block.T @ block
    return q
