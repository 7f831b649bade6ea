"""Reading what anyone's sequencer returned: a Decomposition, or (weight, mask) pairs."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.decomposition import Decomposition, placed_under_icc

Sequencer = Callable[..., Any]
"""A function from an integer matrix to a Decomposition or a list of (weight, 0/1 mask) pairs."""


class BrokenRule(AssertionError):
    """A sequencer's result breaks `rule`."""

    def __init__(self, rule: str, detail: str) -> None:
        super().__init__(rule, detail)
        self.rule, self.detail = rule, detail

    def __str__(self) -> str:
        return f"{self.rule}: {self.detail}"


class Segments(NamedTuple):
    """Legal apertures for `matrix`: `weights[segment]`, and tips as `[segment, row]`."""

    matrix: Ints
    weights: Floats
    left: Floats
    right: Floats

    def require_exact_sum(self) -> None:
        at = np.arange(self.matrix.shape[1])
        total = np.tensordot(
            self.weights, (self.left[..., None] <= at) & (at < self.right[..., None]), 1
        )
        for i, j in np.argwhere(np.abs(total - self.matrix) > 1e-9)[:1]:
            detail = f"row {i + 1}, column {j + 1} gets {total[i, j]:g} and should get {self.matrix[i, j]}"
            raise BrokenRule("exact_sum", detail)

    def require_no_collision(self) -> None:
        left, right = self.left, self.right
        for k, i in np.argwhere((left[:, 1:] > right[:, :-1]) | (left[:, :-1] > right[:, 1:]))[:1]:
            closed = (left[k, i : i + 2] == right[k, i : i + 2]).any()
            detail = f"in segment {k + 1}, the leaves of rows {i + 1} and {i + 2} interdigitate"
            raise BrokenRule("icc", detail + "; a closed pair has a position too" * bool(closed))


def told_about_icc(sequencer: Sequencer, icc: bool) -> Sequencer:
    """Return a function of the matrix alone; one that has a parameter `icc` is given it."""
    try:
        takes_icc = "icc" in inspect.signature(sequencer).parameters
    except (TypeError, ValueError):
        takes_icc = False
    return partial(sequencer, icc=icc) if takes_icc else sequencer


def segments_of(matrix: Ints, result: Any) -> Segments:
    """Return a result's apertures, or raise BrokenRule if leaves cannot form them.

    The closed rows of a mask are put where they collide with nothing, if there is such a place.
    """
    if isinstance(result, Decomposition):
        matrix = np.rot90(matrix, result.quarter_turns)
        if result.ns and result.left.shape[1] != len(matrix):
            raise BrokenRule("result", f"it has {result.left.shape[1]} rows, not {len(matrix)}")
        weights = result.weights.astype(np.float64)
        left, right = (
            t.astype(np.float64).reshape(-1, len(matrix)) for t in (result.left, result.right)
        )
    else:
        weights, left, right = _from_masks(result, matrix.shape)
    for k in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise BrokenRule("legal_apertures", f"segment {k + 1} has a weight of {weights[k]:g}")
    for k, i in np.argwhere((left < 0) | (left > right) | (right > matrix.shape[1]))[:1]:
        tips = f"left {left[k, i]:g} and right {right[k, i]:g}"
        raise BrokenRule("legal_apertures", f"in segment {k + 1}, row {i + 1} has {tips}")
    return Segments(matrix, weights, left, right)


def _from_masks(result: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
    expected = "a Decomposition or a list of (weight, mask) pairs"
    if not isinstance(result, Iterable):
        raise BrokenRule("result", f"it returned {type(result).__name__}, not {expected}")
    try:
        pairs = [(float(weight), np.asarray(mask, np.float64)) for weight, mask in result]
    except (TypeError, ValueError) as error:
        raise BrokenRule("result", f"it did not return {expected} ({error})") from None
    left, right = np.zeros((2, len(pairs), shape[0]))
    for k, (_, mask) in enumerate(pairs):
        if mask.shape != shape or not np.isin(mask, (0, 1)).all():
            raise BrokenRule(
                "result", f"mask {k + 1} is not {shape[0]} x {shape[1]} zeros and ones"
            )
        for i in np.flatnonzero((np.diff(mask, axis=1, prepend=0) > 0).sum(axis=1) > 1)[:1]:
            raise BrokenRule(
                "legal_apertures", f"in segment {k + 1}, row {i + 1} has a split opening"
            )
        first = mask.argmax(axis=1).astype(np.float64)
        left[k], right[k] = placed_under_icc(first, first + mask.sum(axis=1), first)
    return np.array([weight for weight, _ in pairs]), left, right
