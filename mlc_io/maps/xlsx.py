"""Maps in Excel workbooks."""

import io
import warnings
from typing import Any

from mlc_io.damage import parsed_by
from mlc_io.files import check_unpacked_size
from mlc_io.maps.cells import tidy
from mlc_io.maps.options import MapOptions, Matrix
from mlc_io.maps.table import TableLine, find_matrices
from mlc_model.errors import InputError, located
from mlc_model.fluence_map import check_map_size
from mlc_model.limits import MAX_MAP_SIDE

MAGIC = b"PK\x03\x04"

_MOST_ROWS, _MOST_COLUMNS = 10 * MAX_MAP_SIDE, MAX_MAP_SIDE + 100
"""A sheet may hold several maps, and a margin beside them."""


def matrices_in_xlsx(data: bytes, options: MapOptions) -> list[Matrix]:
    """Return the matrices on the visible sheets, each named for its sheet."""
    found, refusals = [], []
    for title, rows in _sheets(data):
        try:
            with located(f"sheet '{title}'"):
                found += [m._replace(name=title) for m in find_matrices(rows, options, ".")]
        except InputError as error:
            # A sheet of notes must not stand in the way of one that was asked for by name.
            refusals.append(error)
    if refusals and options.map not in [matrix.name for matrix in found]:
        raise refusals[0]
    return found


def _sheets(data: bytes) -> list[tuple[str, list[TableLine]]]:
    import openpyxl

    complaint = "not a readable .xlsx workbook; save it again"
    with parsed_by("openpyxl", "zipfile", complaint=complaint):
        check_unpacked_size(data, "workbook")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return [(sheet.title, _rows(sheet)) for sheet in visible]


def _rows(sheet: Any) -> list[TableLine]:
    """Return a sheet's rows, with one blank row in place of each run of them."""
    # Some programs state a wrong size for a sheet, which would cut it short.
    sheet.reset_dimensions()
    rows: list[TableLine] = []
    filled = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            filled += 1
        if filled > _MOST_ROWS or len(cells) > _MOST_COLUMNS:
            check_map_size(filled, len(cells))
        if cells or (rows and rows[-1].cells):
            rows.append(TableLine(number, cells))
    return rows


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # An exponent keeps a stored 1.234 from being taken for grouped thousands.
        return f"{value:.17e}"
    return tidy(str(value))
