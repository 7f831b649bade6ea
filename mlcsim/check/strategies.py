"""Hypothesis strategies for maps and machines. Examples shrink towards small, plain ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from hypothesis import strategies as st

from machine_profiles.lookup import load_machine, machine_names
from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.fluence_map import FluenceMap

Draw = Callable[[st.SearchStrategy[Any]], Any]

MACHINE_FEATURES: dict[str, tuple[Any, ...]] = {
    "mlc.max_speed_mm_s": (10, 50),
    "beam.max_dose_rate_mu_min": (300, 1000),
    "mlc.icc": (True,),
    "mlc.leaf_widths_mm": ("24x5",),
    "mlc.max_span_mm": (50,),
    "mlc.carriage_moves_with_beam_on": (False,),
    "mlc.max_retraction_mm": (70,),
    "mlc.overtravel_mm": (45,),
}
"""Changes to `ideal` that let no radiation in, so that any mix of them can be on target."""

HEAD_FEATURES: dict[str, tuple[Any, ...]] = {
    "mlc.min_gap_mm": (0.5,),
    "mlc.dosimetric_gap_mm": (0.4,),
}
"""Changes that do. Each is used alone: with ICC, say, shut pairs must stand and leak in the field.

Transmission is left out, since it takes a sparse map off target whatever the plan.
"""

FIELD_BIXELS_MM = (10.0, 5.0)
FIELD_LEVEL_MU = 12.5
"""Enough that what leaks through a shut or moving pair stays below the lowest level."""

_WIDE_FIELD_MM = 279.0
"""Three carriage groups at a span of 150 mm, and still within every shipped machine's field."""


@st.composite
def random_matrices(
    draw: Draw, max_rows: int = 6, max_columns: int = 6, max_level: int = 8
) -> Ints:
    """Matrices whose cells are independent.

    `max_rows`, `max_columns` and `max_level` are the largest shape and value, as for `matrices`.
    """
    columns = draw(st.integers(1, max_columns))
    row = st.lists(st.integers(0, max_level), min_size=columns, max_size=columns)
    return np.array(draw(st.lists(row, min_size=1, max_size=max_rows)), np.int64)


@st.composite
def plateaus(draw: Draw, max_rows: int = 6, max_columns: int = 6, max_level: int = 8) -> Ints:
    """Flat rectangles laid over each other, so that many neighbours are equal.

    `max_rows`, `max_columns` and `max_level` are the largest shape and value, as for `matrices`.
    """
    matrix = _blank(draw, max_rows, max_columns)
    rows, columns = matrix.shape
    for _ in range(draw(st.integers(1, 4))):
        top, bottom = sorted((_index(draw, rows), _index(draw, rows)))
        first, last = sorted((_index(draw, columns), _index(draw, columns)))
        matrix[top : bottom + 1, first : last + 1] = draw(st.integers(0, max_level))
    return matrix


@st.composite
def spikes(draw: Draw, max_rows: int = 6, max_columns: int = 6, max_level: int = 8) -> Ints:
    """A few lone cells on nothing, which is where ICC costs most.

    `max_rows`, `max_columns` and `max_level` are the largest shape and value, as for `matrices`.
    """
    matrix = _blank(draw, max_rows, max_columns)
    for _ in range(draw(st.integers(1, 5))):
        matrix[tuple(_index(draw, n) for n in matrix.shape)] = draw(st.integers(0, max_level))
    return matrix


@st.composite
def zero_rows(draw: Draw, max_rows: int = 6, max_columns: int = 6, max_level: int = 8) -> Ints:
    """Matrices with at least one empty row, whose closed pair still has to stand somewhere.

    `max_rows`, `max_columns` and `max_level` are the largest shape and value, as for `matrices`.
    """
    matrix = draw(random_matrices(max_rows, max_columns, max_level))
    matrix[list(draw(st.sets(st.integers(0, len(matrix) - 1), min_size=1, max_size=2)))] = 0
    return matrix


def one_row(max_columns: int = 6, max_level: int = 8) -> st.SearchStrategy[Ints]:
    """Matrices of a single row, with at most `max_columns` values of at most `max_level`."""
    return random_matrices(1, max_columns, max_level)


@st.composite
def clinical_like(draw: Draw, max_rows: int = 6, max_columns: int = 6, max_level: int = 8) -> Ints:
    """A rounded field with a smooth hill or hollow or two, as an optimiser would leave it.

    `max_rows`, `max_columns` and `max_level` are the largest shape and value, as for `matrices`.
    """
    rows, columns = _blank(draw, max_rows, max_columns).shape
    y, x = np.linspace(-1, 1, rows)[:, None], np.linspace(-1, 1, columns)
    field = np.full((rows, columns), 0.5)
    for _ in range(draw(st.integers(1, 3))):
        x0, y0, height = (draw(st.integers(-4, 4)) / 5 for _ in range(3))
        field += height * np.exp(-4 * ((x - x0) ** 2 + (y - y0) ** 2))
    inside = x**2 + y**2 <= (1.3 if min(rows, columns) > 2 else 2)
    return np.round(field.clip(0, 1) * inside * max_level).astype(np.int64)


def matrices(
    max_rows: int = 6, max_columns: int = 6, max_level: int = 8
) -> st.SearchStrategy[Ints]:
    """Integer matrices of every kind that `mlcsim.testing` has a strategy for.

    Args:
        max_rows, max_columns: The largest shape; the smallest is 1 x 1.
        max_level: The largest value; the smallest is 0.

    Examples:
        >>> from hypothesis import find
        >>> find(matrices(), lambda matrix: matrix.sum() > 2).tolist()
        [[3]]
    """
    kinds = (random_matrices, plateaus, spikes, zero_rows, clinical_like)
    return st.one_of(
        *(kind(max_rows, max_columns, max_level) for kind in kinds), one_row(max_columns, max_level)
    )


@st.composite
def fluence_maps(
    draw: Draw, max_rows: int = 6, max_columns: int = 6, max_level: int = 8, wide: bool = False
) -> FluenceMap:
    """Maps of whole or real MU, on bixels that do and do not match common leaves.

    Args:
        max_rows, max_columns: The largest shape; the smallest is 1 x 1.
        max_level: The largest value, in steps of 0.73, 1 or 4.21 MU.
        wide: Make some that have four or more columns 279 mm wide. That takes a Varian MLC three
            carriage groups, and a sequencer may refuse it for leaves that cannot go so far past
            the midline.
    """
    matrix = draw(matrices(max_rows, max_columns, max_level))
    unit_mu = draw(st.sampled_from([1.0, 0.73, 4.21]))
    height_mm = width_mm = draw(st.sampled_from([10.0, 5.0, 2.5, 7.0]))
    columns = matrix.shape[1]
    if wide and columns >= 4 and draw(st.sampled_from([False, False, True])):
        width_mm = _WIDE_FIELD_MM / columns
        # A field is only as wide as its fluence.
        matrix[0] = np.maximum(matrix[0], min(1, max_level))
    return FluenceMap.from_array(matrix * unit_mu, (width_mm, height_mm))


@st.composite
def machines(draw: Draw, dynamic: bool = False) -> Machine:
    """The shipped profiles, as they are or with another leaf speed, dose rate or control period.

    With `dynamic`, only those that can move leaves with the beam on.
    """
    names = [name for name in machine_names() if load_machine(name).mlc.dynamic or not dynamic]
    changes: dict[str, st.SearchStrategy[Any]] = {
        "mlc.max_speed_mm_s": st.integers(10, 35),
        "beam.max_dose_rate_mu_min": st.sampled_from([600, 300, 1400]),
        "controller.period_s": st.sampled_from([0.02, 0.05, 0.01]),
    }
    name = draw(st.sampled_from(sorted(names, key=lambda name: not name.startswith("ideal"))))
    return load_machine(name, draw(st.fixed_dictionaries({}, optional=changes)))


@st.composite
def dynamic_cases(
    draw: Draw, max_rows: int = 6, max_columns: int = 8, max_level: int = 8
) -> tuple[FluenceMap, Machine]:
    """A map and a machine on which a plan with moving leaves can be on target.

    These are the cases of `mlcsim check --dynamic`. A map's levels are 12.5 MU apart, and its rows
    meet the leaf edges. The machine is `ideal` with any mix of another speed and dose rate, ICC,
    5 mm leaves, a span and limits of travel; or with just a least gap or a dosimetric leaf gap.

    Args:
        max_rows, max_columns: The largest shape. Above the defaults, a map may be out of reach.
        max_level: The most levels in a map.
    """
    levels = draw(matrices(max_rows, max_columns, max_level))
    target = field_on_leaf_edges(levels * FIELD_LEVEL_MU, draw(st.sampled_from(FIELD_BIXELS_MM)))
    return target, load_machine("ideal", draw(machine_changes()))


def machine_changes() -> st.SearchStrategy[dict[str, Any]]:
    """Any mix of `MACHINE_FEATURES`, or one of `HEAD_FEATURES`."""
    features = {key: st.sampled_from(values) for key, values in MACHINE_FEATURES.items()}
    heads = [{key: value} for key, values in HEAD_FEATURES.items() for value in values]
    return st.fixed_dictionaries({}, optional=features) | st.sampled_from(heads)


def field_on_leaf_edges(values: Floats, bixel_mm: float) -> FluenceMap:
    """Return a map that has a bixel corner on the axis, and is as near centred as that allows."""
    rows, columns = values.shape
    x_edges_mm = (np.arange(columns + 1) - columns // 2) * bixel_mm
    y_edges_mm = (np.arange(rows + 1) - rows // 2) * bixel_mm
    return FluenceMap(values, x_edges_mm, y_edges_mm)


def _blank(draw: Draw, max_rows: int, max_columns: int) -> Ints:
    return np.zeros((draw(st.integers(1, max_rows)), draw(st.integers(1, max_columns))), np.int64)


def _index(draw: Draw, size: int) -> int:
    return draw(st.integers(0, size - 1))
