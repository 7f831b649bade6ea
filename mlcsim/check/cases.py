"""The cases to try, the simple ones first, and the ways to make a failing one simpler."""

import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self, TypeVar

import hypothesis
import numpy as np
from hypothesis import strategies as st
from hypothesis.configuration import set_hypothesis_home_dir

from machine_profiles.lookup import load_machine
from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.fluence_map import FluenceMap
from mlcsim.check.strategies import (
    FIELD_BIXELS_MM,
    FIELD_LEVEL_MU,
    HEAD_FEATURES,
    MACHINE_FEATURES,
    field_on_leaf_edges,
    machine_changes,
    matrices,
)

Drawn = TypeVar("Drawn")

_TINY = (
    (1, 1, 4),
    (1, 2, 3),
    (2, 1, 3),
    (1, 3, 3),
    (3, 1, 2),
    (2, 2, 2),
    (2, 3, 1),
    (3, 2, 1),
    (3, 3, 1),
)
"""Rows, columns and top level of the matrices that are all tried."""

_FIRST_FIELDS = (
    [[1]],
    [[2, 1]],
    [[1, 0, 2]],
    [[1], [3]],
    [[2, 0, 0], [0, 0, 0], [0, 0, 1]],
    [[1, 3, 0, 2, 4, 1, 0, 2], [2, 0, 0, 1, 1, 4, 3, 1]],
)
"""Each is tried on the plain machine, and the last two with each feature alone and with all."""


@dataclass(frozen=True)
class MatrixCase:
    """A matrix for a step-and-shoot sequencer."""

    matrix: Ints

    def simpler(self) -> Iterator[Self]:
        """Yield cases that are simpler than this one, the boldest first."""
        for matrix in _simpler_matrices(self.matrix):
            yield replace(self, matrix=matrix)

    def to_dict(self) -> dict[str, Any]:
        """Return the case for JSON."""
        return {"matrix": self.matrix.tolist()}


@dataclass(frozen=True)
class FieldCase:
    """A map of `levels` times `level_mu`, for a profile with the user's `settings` and our `changes`."""

    levels: Ints | Floats
    level_mu: float
    bixel_mm: float
    profile: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    changes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def target(self) -> FluenceMap:
        """The map, placed so that it meets the leaf edges."""
        return field_on_leaf_edges(self.levels.astype(np.float64) * self.level_mu, self.bixel_mm)

    @property
    def machine(self) -> Machine:
        """The machine, with all settings and changes."""
        return load_machine(self.profile, {**self.changes, **self.settings})

    def simpler(self) -> Iterator[Self]:
        """Yield cases with a plainer machine, and then with a simpler map."""
        if len(self.changes) > 1:
            yield replace(self, changes={})
        for dropped in self.changes:
            yield replace(self, changes={k: v for k, v in self.changes.items() if k != dropped})
        for levels in _simpler_matrices(self.levels.astype(np.int64)):
            yield replace(self, levels=levels)

    def to_dict(self) -> dict[str, Any]:
        """Return the case for JSON."""
        return {
            "matrix": self.target.values.tolist(),
            "bixel_mm": self.bixel_mm,
            "machine": self.profile,
            "set": {**self.changes, **self.settings},
        }


Case = MatrixCase | FieldCase


def matrix_cases(examples: int, seed: int) -> Iterator[MatrixCase]:
    """Yield every tiny matrix in order of size, and then `examples` random ones."""
    for rows, columns, top in _TINY:
        for cells in sorted(product(range(top + 1), repeat=rows * columns), key=sum):
            yield MatrixCase(np.reshape(cells, (rows, columns)))
    drawn = _drawn(matrices(4, 4, 6) | matrices(8, 8, 12) | matrices(12, 12, 20), examples, seed)
    for matrix in sorted(drawn, key=lambda matrix: (matrix.size, matrix.sum())):
        yield MatrixCase(matrix)


def field_cases(
    examples: int,
    seed: int,
    profile: str | None,
    settings: Mapping[str, Any],
    bixel_mm: float | None,
) -> Iterator[FieldCase]:
    """Yield a few plain cases, and then `examples` random ones.

    With no `profile`, the machine is `ideal` with any mix of features. With no `bixel_mm`, that
    varies too.
    """
    sizes = FIELD_BIXELS_MM if bixel_mm is None else (bixel_mm,)

    def case(levels: Any, size_mm: float, changes: Mapping[str, Any]) -> FieldCase:
        return FieldCase(
            np.array(levels), FIELD_LEVEL_MU, size_mm, profile or "ideal", settings, changes
        )

    for levels in _FIRST_FIELDS:
        yield case(levels, sizes[0], {})
    if profile is None:
        features = MACHINE_FEATURES | HEAD_FEATURES
        mixes = [{key: values[0]} for key, values in features.items()]
        mixes.append({key: values[0] for key, values in MACHINE_FEATURES.items()})
        for mix, levels in product(mixes, _FIRST_FIELDS[-2:]):
            yield case(levels, sizes[0], mix)
    changes = machine_changes() if profile is None else st.just({})
    drawn = _drawn(st.tuples(matrices(6, 8, 8), st.sampled_from(sizes), changes), examples, seed)
    for levels, size_mm, changed in sorted(drawn, key=lambda each: (each[0].size, len(each[2]))):
        yield case(levels, size_mm, changed)


def _drawn(strategy: st.SearchStrategy[Drawn], examples: int, seed: int) -> list[Drawn]:
    """Return a strategy's examples. We shrink them ourselves, since a case may hang or crash."""
    drawn: list[Drawn] = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=examples,
        database=None,
        deadline=None,
        derandomize=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(strategy)
    def collect(example: Drawn) -> None:
        drawn.append(example)

    # Hypothesis would otherwise leave a folder of its own where the user stands.
    with tempfile.TemporaryDirectory() as home:
        set_hypothesis_home_dir(home)
        try:
            collect()
        finally:
            set_hypothesis_home_dir(None)
    return drawn


def _simpler_matrices(matrix: Ints) -> Iterator[Ints]:
    """Yield small blocks of the matrix, then it less a row or column, then with lower cells."""
    rows, columns = matrix.shape
    for height, width in product(range(1, min(rows, 3) + 1), range(1, min(columns, 3) + 1)):
        if (height, width) == matrix.shape:
            continue
        for row, column in product(range(rows - height + 1), range(columns - width + 1)):
            yield matrix[row : row + height, column : column + width].copy()
    for axis, size in enumerate(matrix.shape):
        if size > 1:
            for line in range(size):
                yield np.delete(matrix, line, axis)
    if matrix.max() > 1:
        yield matrix // 2
        yield np.maximum(matrix - 1, 0)
    for row, column in np.argwhere(matrix):
        for value in sorted({0, matrix[row, column] // 2, matrix[row, column] - 1}):
            lowered = matrix.copy()
            lowered[row, column] = value
            yield lowered
