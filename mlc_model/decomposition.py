"""An integer matrix written as a weighted sum of apertures, and the measures of one."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from mlc_model.arrays import Bools, Floats, Ints, assign
from mlc_model.compiled import kernel
from mlc_model.errors import InputError

LEFT, RIGHT = 0, 1
"""The two banks, where an array holds the tips of both."""


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A matrix as step-and-shoot segments, each an aperture with a whole number of MU.

    The arrays are copied, and cannot be written to.

    Attributes:
        weights: The monitor units (MU) of each segment.
        left, right: The leaf tips as `[segment, row]`, in bixel widths. Segment k exposes columns
            `left[k, i] <= j < right[k, i]` of row i. A closed pair has both at one place.
        optimal: Whether the plan is proven best for the method's objective.
        lower_bound: A proven bound on that objective, or None. For a heuristic it is on the MU.
        stopped: Whether a time or memory limit cut the search short.
        quarter_turns: 1 if the apertures belong to the turned matrix, `numpy.rot90(matrix)`.

    Raises:
        InputError: If the shapes disagree, or a weight or tip is no whole number.

    Examples:
        >>> plan = Decomposition([2, 1], left=[[0, 0], [0, 2]], right=[[3, 1], [2, 3]])
        >>> plan.matrix(columns=3).tolist(), plan.ns, plan.tnmu
        ([[3, 3, 2], [2, 0, 1]], 2, 3)
    """

    weights: Ints
    left: Ints
    right: Ints
    optimal: bool = False
    lower_bound: float | None = None
    stopped: bool = False
    quarter_turns: int = 0

    def __post_init__(self) -> None:
        for name in ("weights", "left", "right"):
            given = np.asarray(getattr(self, name))
            whole = given.astype(np.int64, order="C")
            if (whole != given).any():
                raise InputError(
                    f"a decomposition's {name} must be whole numbers; 'mlcsim check' and "
                    "mlcsim.testing also take a list of (weight, left, right)"
                )
            if name != "weights" and whole.shape == (0,):
                whole = whole.reshape(0, 0)
            whole.flags.writeable = False
            assign(self, **{name: whole})
        if self.lower_bound is not None:
            assign(self, lower_bound=float(self.lower_bound))
        banks_agree = self.left.ndim == 2 and self.left.shape == self.right.shape
        if not banks_agree or self.weights.shape != (len(self.left),):
            shapes = self.weights.shape, self.left.shape, self.right.shape
            raise InputError(
                f"weights, left and right have shapes {shapes}; expected [K], [K, rows], [K, rows]"
            )

    @property
    def tnmu(self) -> int:
        """The total number of monitor units."""
        return int(self.weights.sum())

    @property
    def ns(self) -> int:
        """The number of segments."""
        return len(self.weights)

    @cached_property
    def tgi(self) -> int:
        """The tongue-and-groove index in MU (equation 33 of Taşkın et al.); 0 is best."""
        return round(tongue_groove_index(self.weights, self.left, self.right))

    def flipped(self, columns: int, rows_reversed: bool, columns_reversed: bool) -> Self:
        """Return the decomposition of the mirrored matrix, which is `columns` wide."""
        left, right = self.left, self.right
        if rows_reversed:
            left, right = left[:, ::-1], right[:, ::-1]
        if columns_reversed:
            left, right = columns - right, columns - left
        return replace(self, left=left, right=right)

    def masks(self, columns: int) -> Bools:
        """Return `[segment, row, column]`: which bixels each aperture exposes.

        Give the matrix's number of `columns`: tips do not show how many empty ones follow.
        """
        at = np.arange(columns)
        return (self.left[..., None] <= at) & (at < self.right[..., None])

    def matrix(self, columns: int) -> Ints:
        """Return the matrix, `columns` wide, that the segments add up to."""
        steps = np.zeros((self.left.shape[1], columns + 1), np.int64)
        rows = np.arange(len(steps))
        np.add.at(steps, (rows, self.left), self.weights[:, None])
        np.subtract.at(steps, (rows, self.right), self.weights[:, None])
        return steps.cumsum(axis=1)[:, :-1]


def tongue_groove_index(weights: Floats | Ints, left: Floats | Ints, right: Floats | Ints) -> float:
    """Return equation 33 of Taşkın et al. Tips are `[segment, row]`, in bixel widths."""
    mu = np.array(weights, np.float64)
    tips = np.stack((left.T, right.T), axis=1).astype(np.float64, order="C")
    return sum((groove_between(mu, upper, lower) for upper, lower in pairwise(tips)), 0.0)


@kernel
def groove_between(weights: Floats, upper: Floats, lower: Floats) -> float:
    """Return the TGI of two neighbouring rows, each as `[LEFT or RIGHT, segment]`."""
    total = 0.0
    for k in range(len(weights)):
        if upper[RIGHT, k] <= upper[LEFT, k]:
            continue
        for q in range(len(weights)):
            # Where k exposes the upper row and q the lower, less where either exposes both.
            start, stop = max(upper[LEFT, k], lower[LEFT, q]), min(upper[RIGHT, k], lower[RIGHT, q])
            if stop > start:
                k_start, k_stop = max(start, lower[LEFT, k]), min(stop, lower[RIGHT, k])
                q_start, q_stop = max(start, upper[LEFT, q]), min(stop, upper[RIGHT, q])
                length = stop - start - max(0.0, k_stop - k_start) - max(0.0, q_stop - q_start)
                counted_twice = max(0.0, min(k_stop, q_stop) - max(k_start, q_start))
                total += min(weights[k], weights[q]) * (length + counted_twice)
    return total


def without_collisions(segments: Decomposition) -> Decomposition:
    """Return the segments with their closed rows placed so that ICC holds, if it can."""
    left, right = segments.left.astype(np.float64), segments.right.astype(np.float64)
    for k in range(segments.ns):
        left[k], right[k] = placed_under_icc(left[k], right[k], np.zeros(left.shape[1]))
    return replace(segments, left=left.astype(np.int64), right=right.astype(np.int64))


def placed_under_icc(left: Floats, right: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Move the closed rows of one aperture as near to `wanted` as interleaf collision allows.

    Neighbouring closed rows must share one position, inside the openings on either side. Where
    there is none, the result collides.
    """
    left, right = left.copy(), right.copy()
    rows = len(left)
    closed = np.concatenate(([False], right <= left, [False]))
    changes = np.flatnonzero(closed[1:] != closed[:-1]).tolist()
    for start, stop in zip(changes[::2], changes[1::2], strict=True):
        position = (wanted[start:stop].min() + wanted[start:stop].max()) / 2
        for neighbour in (start - 1, stop):
            if 0 <= neighbour < rows:
                position = min(max(position, left[neighbour]), right[neighbour])
        left[start:stop] = right[start:stop] = position
    return left, right
