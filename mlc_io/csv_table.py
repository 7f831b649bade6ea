"""Tables of results as CSV that a spreadsheet opens as it was meant."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mlc_io.files import PathLike, whole_file
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.axes import ANGLE_SOURCES
from mlc_model.plan import Beam

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write_table(path: PathLike, columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a header and rows, whole or not at all. The byte-order mark tells Excel the encoding."""
    with (
        whole_file(path) as draft,
        draft.open("w", encoding="utf-8-sig", errors="replace", newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow(columns)
        table.writerows(map(cell, row) for row in rows)


def rows_of(
    columns: Mapping[str, Any], names: Sequence[str], decimals: int
) -> Iterator[tuple[Any, ...]]:
    """Return columns as rows, in the order of `names`.

    Arrays are rounded, and those of degrees run from 0 to 360. A missing column is empty.
    """
    empty = [None] * len(next(iter(columns.values())))
    lists = []
    for name in names:
        values = columns.get(name, empty)
        if isinstance(values, np.ndarray):
            is_angle = name.endswith("_deg")
            values = (
                wrapped_deg(values, decimals) if is_angle else values.round(decimals)
            ).tolist()
        lists.append(values)
    return zip(*lists, strict=True)


def position_columns(beam: Beam, axes: Floats) -> dict[str, Floats]:
    """Return the angles, jaws and leaves by their columns' names, from rows like `beam.all_axes()`."""
    layout = beam.layout
    columns = {f"{axis.name.lower()}_deg": axes[:, layout.column(axis)] for axis in ANGLE_SOURCES}
    for name, jaws in (("x", beam.x_jaws_mm), ("y", beam.y_jaws_mm)):
        if jaws is not None:
            pair = layout.jaws_along if name == beam.leaf_axis else layout.jaws_across
            columns[f"{name}1_jaw_mm"], columns[f"{name}2_jaw_mm"] = axes[:, pair].T
    for layer in range(len(beam.layers)):
        prefix = f"layer{layer + 1}_" if layer else ""
        for bank, tips in (("left", layout.left_bank(layer)), ("right", layout.right_bank(layer))):
            for number, tip in enumerate(axes[:, tips].T, 1):
                columns[f"{prefix}{bank}_{number}_mm"] = tip
    return columns


def cell(value: Any) -> Any:
    """Return a value as a table holds it: NaN is empty, and text is never taken for a formula."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0.0:.10g}"
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
