"""A long text table of numbers under any headings, as recorders and spreadsheets save it.

The layout is learnt from the first lines, cell by cell. The rest is parsed by NumPy a block at a
time, and only a block that NumPy cannot take is read cell by cell.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from mlc_io.maps.cells import decimal_mark, is_number, is_text, to_float
from mlc_io.maps.text import COMMENT, cells_of
from mlc_model.arrays import Floats, Ints
from mlc_model.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_BLOCK_CHARACTERS = 2**17
_LAYOUT_LINES = 1000
_LONGEST_LINE = 10_000
_MOST_SLOW_CELLS = 1_000_000
"""Cells that NumPy cannot parse take some five seconds a million."""
_CLOCK_TIME = re.compile(r"(?:\d{4}-\d\d-\d\d[T ])?(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,]\d+)?)Z?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mcuμ]?[sm]|m?sec|min|m?V|deg|rad|m?l|%|a\.?u\.?|-?", re.IGNORECASE
)

_Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""


class _Layout(NamedTuple):
    """`columns` are the cells that hold numbers, from 0, and `first_line` is the first with data."""

    separator: str
    decimal: str
    columns: list[int]
    headings: list[str]
    first_line: int


@dataclass(frozen=True, eq=False)
class NumberTable:
    """The columns of a table that hold numbers.

    Attributes:
        values: `[row, column]`, with NaN for a cell that is no number. A time of day is in seconds.
        headings: Each column's heading, or "".
        positions: Each column's place among all the file's columns, from 1.
        line_numbers: Each row's line in the file, from 1.
        text, separator: The file's text and what parts its cells, for quoting one.
    """

    values: Floats
    headings: list[str]
    positions: list[int]
    line_numbers: Ints
    text: str
    separator: str

    def column(self, index: int) -> Floats:
        """Return a column, or name the first line on which it holds no finite number."""
        values = self.values[:, index]
        bad = np.flatnonzero(~np.isfinite(values))
        if not len(bad):
            return values.copy()
        number, position = int(self.line_numbers[bad[0]]), self.positions[index]
        cells = cells_of(self.text.split("\n", number)[number - 1], self.separator)
        if len(cells) < position or not cells[position - 1]:
            raise InputError(f"line {number} has no value in column {position}")
        raise InputError(f"line {number}: {cells[position - 1]!r:.40} is not a number")


def number_table(text: str) -> NumberTable | None:
    """Return the table in a text, or None if no line holds a number.

    Lines of words above and below the table are passed over, as are comments and empty lines.
    """
    layout = _layout(text)
    if layout is None:
        return None
    parts, line_numbers, slow_cells = [], [], 0
    for numbers, lines in _blocks(text, layout.first_line):
        values = _parsed_at_once(lines, layout)
        if values is None:
            slow_cells += len(lines) * len(layout.columns)
            if slow_cells > _MOST_SLOW_CELLS:
                raise InputError(
                    f"over {_MOST_SLOW_CELLS} of its cells are not plain numbers in even rows; "
                    "save it with nothing but numbers, or shorten it"
                )
            rows = _rows(numbers, lines, layout.separator)
            numbers, values = [number for number, _ in rows], _parsed_by_cell(rows, layout)
        parts.append(values)
        line_numbers.append(np.array(numbers, np.int64))
    values = np.concatenate(parts)
    # Rows at the end that start with no number are a footer, such as a row of means.
    count = len(values) - int(np.argmax(~np.isnan(values[::-1, 0])))
    return NumberTable(
        values[:count],
        layout.headings,
        [column + 1 for column in layout.columns],
        np.concatenate(line_numbers)[:count],
        text,
        layout.separator,
    )


def _blocks(text: str, first_line: int = 1) -> Iterator[tuple[list[int], list[str]]]:
    """Yield the numbers and the text of the lines that are not empty, some thousands at a time."""
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS)
        end = len(text) if end < 0 else end
        lines = text[start:end].split("\n")
        if max(map(len, lines)) > _LONGEST_LINE:
            raise InputError(f"a line has over {_LONGEST_LINE} characters; give a sample to a line")
        kept = [k for k in range(max(0, first_line - number), len(lines)) if lines[k]]
        if kept:
            yield [number + k for k in kept], [lines[k] for k in kept]
        start, number = end + 1, number + len(lines)


def _rows(numbers: list[int], lines: list[str], separator: str) -> list[_Row]:
    """Return the lines that have cells, and are no comments."""
    return [
        (number, cells)
        for number, line in zip(numbers, lines, strict=True)
        if not COMMENT.match(line) and (cells := cells_of(line, separator))
    ]


def _is_value(cell: str) -> bool:
    return is_number(cell) or _CLOCK_TIME.fullmatch(cell) is not None


def _count_values(cells: list[str]) -> int:
    return sum(map(_is_value, cells))


def _layout(text: str) -> _Layout | None:
    numbered = (pair for block in _blocks(text) for pair in zip(*block, strict=True))
    numbers, lines = [], []
    for number, line in islice(numbered, _LAYOUT_LINES):
        numbers.append(number)
        lines.append(line)
    separator = _separator([line for line in lines if not COMMENT.match(line)][-50:])
    rows = _rows(numbers, lines, separator)
    first = _first_data_row([_count_values(cells) for _, cells in rows])
    if first is None:
        return None
    columns = sorted({k for _, cells in rows[first:] for k, c in enumerate(cells) if _is_value(c)})
    # A line just above that has a number in one of these columns is damaged data, not a heading.
    while first and _is_damaged_data(rows[first - 1][1], columns):
        first -= 1
    above = [line for number, line in zip(numbers, lines, strict=True) if number < rows[first][0]]
    width = columns[-1] + 1
    heading_rows = _heading_rows(above, separator, width)
    has_points = any("." in cell for _, cells in rows[first:] for cell in cells)
    is_short = bool(heading_rows) and 1 < len(heading_rows[0]) < len(columns)
    if separator == "," and is_short and not has_points:
        raise InputError(
            "its rows have more cells than its headings, so a comma may be both the decimal mark "
            "and the separator; save it with decimal points"
        )
    try:
        cells = (cell for _, cells in rows[first:] for cell in cells)
        decimal = decimal_mark(cells, "," if separator == ";" else ".")
    except InputError:
        raise InputError(
            "a mark in its numbers could be a decimal one or could group thousands; save the "
            "file with decimal points and no grouping"
        ) from None
    return _Layout(separator, decimal, columns, _headings(heading_rows, columns), rows[first][0])


def _separator(lines: list[str]) -> str:
    """Return the separator that finds two numbers in the most lines; of equals, the first."""

    def lines_of_numbers(separator: str) -> int:
        return sum(_count_values(cells_of(line, separator)) > 1 for line in lines)

    return max(_SEPARATORS, key=lines_of_numbers)


def _first_data_row(counts: list[int]) -> int | None:
    """Return the first row that has the usual count of numbers, and no line of words below it."""
    tally = Counter(count for count in counts if count)
    if not tally:
        return None
    # Of two counts that are as common, the higher is the table's.
    usual = max(tally, key=lambda count: (tally[count], count))
    full = [row for row, count in enumerate(counts) if count >= usual]
    return next((row for row in full if counts[row + 1 : row + 2] != [0]), full[0])


def _is_damaged_data(cells: list[str], columns: list[int]) -> bool:
    # A setting such as "Rate (Hz),25" starts with words, but so does "about 0,1": hence the digit.
    is_setting = is_text(cells[0]) and not any(map(str.isdigit, cells[0])) and columns[0] == 0
    if is_setting and len(cells) != len(columns):
        return False
    return any(_is_value(cells[k]) for k in columns if k < len(cells))


def _heading_rows(lines_above: list[str], separator: str, width: int) -> list[list[str]]:
    """Return the cells of the last two lines above the data, the lowest first."""
    rows = []
    for line in reversed(lines_above):
        # NumPy and MATLAB write the headings as a comment, which shows in its count of cells.
        is_comment = COMMENT.match(line) is not None
        if separator == " ":
            line = re.sub(r"\s+(?=[(\[])", "", line)
        cells = cells_of(line.lstrip("#%/ ") if is_comment else line, separator)
        if cells and (not is_comment or len(cells) == width):
            rows.append(cells)
    return rows[:2]


def _headings(rows: list[list[str]], columns: list[int]) -> list[str]:
    """Return each column's heading. Under the names there may be a row of their units."""
    whole = list(takewhile(lambda row: len(row) > columns[-1] and not _count_values(row), rows))
    if not whole:
        return [""] * len(columns)
    if len(whole) == 2 and all(_UNIT.fullmatch(whole[0][k]) for k in columns):
        return [f"{whole[1][k]} {whole[0][k]}".strip() for k in columns]
    return [whole[0][k] for k in columns]


def _parsed_at_once(lines: list[str], layout: _Layout) -> Floats | None:
    """Return the values of even rows of plain numbers, or None."""
    separator = None if layout.separator == " " else layout.separator
    block = "\n".join(lines)
    if layout.decimal == ",":
        if separator == "," or "." in block:
            return None
        lines = block.replace(",", ".").split("\n")
    first_cells = len(lines[0].split(separator))
    if len(block.replace("\n", layout.separator).split(separator)) != first_cells * len(lines):
        return None
    if any(map(_is_value, cells_of(lines[0], layout.separator)[layout.columns[-1] + 1 :])):
        return None
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        values = np.loadtxt(
            lines,
            delimiter=separator,
            usecols=layout.columns,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
        if len(values) == len(lines):
            return values
    return None


def _parsed_by_cell(rows: list[_Row], layout: _Layout) -> Floats:
    values = np.full((len(rows), len(layout.columns)), np.nan)
    for row, (number, cells) in enumerate(rows):
        if any(map(_is_value, cells[layout.columns[-1] + 1 :])):
            raise InputError(f"line {number} has more values than the lines before it")
        for column, k in enumerate(layout.columns):
            if k < len(cells):
                values[row, column] = _value(cells[k], layout.decimal)
    return values


def _value(cell: str, decimal: str) -> float:
    if ":" in cell and (clock := _CLOCK_TIME.fullmatch(cell)):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    value = to_float(cell, decimal)
    return np.nan if value is None else value
