"""Maps in CSV, TSV and plain text."""

import csv
import io
import re

from mlc_io.maps.cells import is_number, tidy
from mlc_io.maps.options import MapOptions, Matrix
from mlc_io.maps.table import TableLine, find_matrices
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap, check_map_size
from mlc_model.limits import MAX_MAP_SIDE

_SEPARATORS = ("\t", ";", "|", " ", ",")
COMMENT = re.compile(r"""\s*"?(?:#(?![A-Z/0]+[!?]|N/?[AV]\b)|%|//|sep=.\s*$)""")
"""A comment line, or Excel's "sep=;". A spreadsheet's errors, such as #N/A, are not comments."""
_TRAILING_COMMENT = re.compile(r"\s+(?:#|%|//)\s.*")
_MAX_LINES = 100 * MAX_MAP_SIDE
_MAX_CELLS = MAX_MAP_SIDE + 2
"""A row may have a label and a total beside its values."""
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 50, 2000


def matrices_in_text(text: str, options: MapOptions) -> list[Matrix]:
    """Return the matrices of a text file, whatever separates its cells."""
    line_count = text.count("\n")
    if line_count > _MAX_LINES:
        check_map_size(line_count, 1)
    lines = text.split("\n")
    data = [line for line in lines if line.strip() and not COMMENT.match(line)]
    # A decimal mark can part the cells too only where numbers are in quotes.
    choices = [mark for mark in _SEPARATORS if mark != options.decimal or '"' in text]
    separator = _separator(data, choices)
    rows = []
    for number, line in enumerate(lines, 1):
        cells = [line.strip()] if COMMENT.match(line) else cells_of(line, separator)
        if len(cells) > _MAX_CELLS:
            check_map_size(len(data), len(cells))
        rows.append(TableLine(number, cells))
    return find_matrices(rows, options, "," if separator == ";" else ".")


def map_to_csv(fluence: FluenceMap) -> str:
    """Return a map's values as CSV, the most negative y first."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(fluence.values.tolist())
    return text.getvalue()


def _separator(lines: list[str], choices: list[str]) -> str:
    """Return the separator that finds the most numbers in a sample of the lines."""
    sample = [line[:_SAMPLED_CHARACTERS] for line in lines[:: len(lines) // _SAMPLED_LINES + 1]]
    best = max(choices, key=lambda mark: _numbers_found(sample, mark))
    if not _numbers_found(sample, best):
        return "\t"  # There is one column, which any separator would leave whole.
    if best == " " and _columns(sample, "\t") > 1 and not _columns(sample, " "):
        return "\t"  # This is a table of tabs, in which spaces group thousands.
    return best


def _numbers_found(lines: list[str], separator: str) -> int:
    """Count the numbers in the lines that the separator splits, less other separators left over."""
    if separator == " ":
        rows = [row for row in (cells_of(line, separator) for line in lines) if len(row) > 1]
    else:
        rows = [cells_of(line, separator) for line in lines if separator in line]
    cells = [cell for row in rows for cell in row]
    return sum(map(is_number, cells)) - sum(cell in _SEPARATORS for cell in cells)


def _columns(lines: list[str], separator: str) -> int:
    """Return how many numbers each row of numbers has, or 0 if they differ."""
    counts = {sum(map(is_number, cells_of(line, separator))) for line in lines} - {0}
    return counts.pop() if len(counts) == 1 else 0


def cells_of(line: str, separator: str) -> list[str]:
    """Return a line's tidy cells, without a comment or empty cells at its end."""
    line = _TRAILING_COMMENT.sub("", line)
    if separator == " ":
        line = " ".join(line.split())
    try:
        parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"this is not a table of numbers ({error})") from None
    cells = [tidy(part) for part in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells
