"""The least MU in which a matrix can be delivered: c(A) of Kalinowski."""

from typing import Any

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel


def least_tnmu(matrix: Floats | Ints, icc: bool) -> float:
    """Return the longest path through Kalinowski's digraph; without ICC, the worst row's rises."""
    return float(closing_mu(matrix, icc)[:, -1].max())


def closing_mu(matrix: Floats | Ints, icc: bool) -> Floats:
    """Return alpha1 of equation 5: the MU at which a left-to-right sweep covers each bixel."""
    values = np.array(matrix, np.float64, order="C")
    alpha = np.empty_like(values)
    longest_paths(values, len(values), icc, alpha)
    return alpha


@kernel
def longest_paths(a: Any, rows: int, icc: bool, alpha: Any) -> Any:
    """Fill `alpha` for the first `rows` rows of `a`, and return the longest path of all."""
    for j in range(a.shape[1]):
        for i in range(rows):
            alpha[i, j] = alpha[i, j - 1] + max(0, a[i, j] - a[i, j - 1]) if j else a[i, 0]
        if icc:
            for i in range(1, rows):
                alpha[i, j] = max(alpha[i, j], alpha[i - 1, j] - a[i - 1, j])
            for i in range(rows - 2, -1, -1):
                alpha[i, j] = max(alpha[i, j], alpha[i + 1, j] - a[i + 1, j])
    longest = alpha[0, -1]
    for i in range(1, rows):
        longest = max(longest, alpha[i, -1])
    return longest
