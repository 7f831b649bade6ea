"""An integer matrix written as a weighted sum of apertures, and the measures of one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlc_model.arrays import Bools, Floats, Ints, assign
from mlc_model.compiled import kernel
from mlc_model.errors import InputError


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Segment k delivers `weights[k]`, with row i open on columns `left[k, i] <= j < right[k, i]`.

    `optimal` means proven for the method's objective, and `lower_bound` is a proven bound on
    that objective. `stopped` says that a time or memory limit cut the search short.
    With `quarter_turns` 1, the apertures belong to the matrix `numpy.rot90(matrix)`.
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
                raise InputError(f"a decomposition's {name} must be whole numbers")
            if name != "weights" and whole.shape == (0,):
                whole = whole.reshape(0, 0)
            whole.flags.writeable = False
            assign(self, **{name: whole})
        if self.lower_bound is not None:
            assign(self, lower_bound=float(self.lower_bound))
        shapes = self.weights.shape, self.left.shape, self.right.shape
        if self.left.ndim != 2 or shapes[1] != shapes[2] or shapes[1][:1] != shapes[0]:
            raise InputError(
                f"weights, left and right have shapes {shapes}; expected [K], [K, rows], [K, rows]"
            )

    @property
    def tnmu(self) -> int:
        return int(self.weights.sum())

    @property
    def ns(self) -> int:
        return len(self.weights)

    @cached_property
    def tgi(self) -> int:
        return round(tongue_groove_index(self.weights, self.left, self.right))

    def masks(self, columns: int) -> Bools:
        """Return `[segment, row, column]`: which bixels each aperture exposes."""
        at = np.arange(columns)
        return (self.left[..., None] <= at) & (at < self.right[..., None])

    def matrix(self, columns: int) -> Ints:
        """Return the matrix that the segments add up to."""
        steps = np.zeros((self.left.shape[1], columns + 1), np.int64)
        rows = np.arange(len(steps))
        np.add.at(steps, (rows, self.left), self.weights[:, None])
        np.subtract.at(steps, (rows, self.right), self.weights[:, None])
        return steps.cumsum(axis=1)[:, :-1]


def tongue_groove_index(weights: Floats | Ints, left: Floats | Ints, right: Floats | Ints) -> float:
    """Return equation 33 of Taşkın et al. Tips are `[segment, row]`, in bixel widths."""
    weights, left, right = (np.array(a, np.float64, order="C") for a in (weights, left, right))
    return _tongue_groove_index(weights, left, right)


@kernel
def _tongue_groove_index(weights: Floats, left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(left.shape[1] - 1):
        for k in range(len(weights)):
            for q in range(len(weights)):
                # Where k exposes row i and q exposes row i + 1, less what either exposes in both.
                low, high = max(left[k, i], left[q, i + 1]), min(right[k, i], right[q, i + 1])
                if q == k or high <= low:
                    continue
                a0, a1 = max(low, left[k, i + 1]), min(high, right[k, i + 1])
                b0, b1 = max(low, left[q, i]), min(high, right[q, i])
                shared = max(0.0, min(a1, b1) - max(a0, b0))
                length = high - low - max(0.0, a1 - a0) - max(0.0, b1 - b0) + shared
                total += min(weights[k], weights[q]) * length
    return total


def placed_under_icc(left: Floats, right: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Move the closed rows of one aperture as near to `wanted` as interleaf collision allows.

    Neighbouring closed rows must share one position, inside the openings on either side. Where
    there is none, the result collides.
    """
    left, right = left.copy(), right.copy()
    rows = len(left)
    closed = np.concatenate(([False], right <= left, [False]))
    bounds = np.flatnonzero(closed[1:] != closed[:-1]).tolist()
    for start, stop in zip(bounds[::2], bounds[1::2], strict=True):
        position = (wanted[start:stop].min() + wanted[start:stop].max()) / 2
        for neighbour in (start - 1, stop):
            if 0 <= neighbour < rows:
                position = min(max(position, left[neighbour]), right[neighbour])
        left[start:stop] = right[start:stop] = position
    return left, right
