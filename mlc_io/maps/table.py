"""Finding the matrices in rows of cells, among titles, comments, labels and blank rows."""

import re
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlc_io.maps.cells import decimal_mark, is_number, is_text, to_float
from mlc_io.maps.options import MapOptions, Matrix
from mlc_model.errors import InputError
from mlc_model.fluence_map import check_map_size, check_rectangular

JOINED = "joined"
"""The value of `map` that takes all blocks of numbers for one map."""

_TOTAL = re.compile(r"(grand )?(totals?|sums?|summe|mean|average):?", re.IGNORECASE)
_COUNTING_RUN = 4
"""A shorter run of 1, 2, 3 is too likely to be fluence."""


class TableLine(NamedTuple):
    """A line of a file, from 1, and its tidy cells without empty ones at the end."""

    line: int
    cells: list[str]


class _Labels(NamedTuple):
    """Whether the first row and the first column of a block's cells are labels."""

    top: bool = False
    left: bool = False


@dataclass
class _Block:
    """Rows of numbers that follow one another, and the lines of text that come before them."""

    rows: list[TableLine] = field(default_factory=list)
    above: list[TableLine] = field(default_factory=list)


def find_matrices(rows: list[TableLine], options: MapOptions, usual_decimal: str) -> list[Matrix]:
    """Return each block of numbers. Blank rows or text between numbers part one from the next."""
    blocks = _blocks(rows)
    notes: tuple[str, ...] = ()
    if len(blocks) > 1 and (options.map == JOINED or _one_broken_map(blocks, options)):
        notes = (f"blank rows, the first after line {blocks[0].rows[-1].line}, were skipped",)
        blocks = [_Block([row for block in blocks for row in block.rows], blocks[0].above)]
    decimal = options.decimal or decimal_mark(
        (cell for block in blocks for row in block.rows for cell in row.cells), usual_decimal
    )
    return [_matrix(block, options, decimal, list(notes)) for block in blocks]


def _one_broken_map(blocks: list[_Block], options: MapOptions) -> bool:
    """Tell stray blank rows from gaps between maps, which are of like height or have titles."""
    heights = [len(block.rows) for block in blocks]
    unlike_heights = min(heights) == 1 or 2 * min(heights) < max(heights)
    same_width = len({len(block.rows[-1].cells) for block in blocks}) == 1
    between = [row for block in blocks[1:] for row in block.above]
    has_titles = any(not row.cells[0].startswith(("#", "%")) for row in between)
    is_picked_by_number = str(options.map).isdecimal()
    return unlike_heights and same_width and not has_titles and not is_picked_by_number


def _blocks(rows: list[TableLine]) -> list[_Block]:
    widths = [len(row.cells) for row in rows if not _is_prose(row.cells, 0)]
    if not widths:
        return []
    # The commonest width is the table's. In a tie the later one wins, since headers come first.
    width = statistics.mode(reversed(widths))
    blocks = [_Block()]
    for row in rows:
        if not _is_prose(row.cells, width):
            blocks[-1].rows.append(row)
            continue
        if blocks[-1].rows:
            blocks.append(_Block())
        if row.cells:
            blocks[-1].above.append(row)
    if blocks[-1].rows:
        return blocks
    footnotes = blocks.pop().above
    if footnotes:
        # Words in every cell of a last row are more likely damaged numbers than a footnote.
        first = footnotes[0]
        if len(first.cells) == width and first.line == blocks[-1].rows[-1].line + 1:
            blocks[-1].rows.append(first)
    return blocks


def _is_prose(cells: list[str], width: int) -> bool:
    """Return whether a row is blank, a title or a header of words, in a table `width` cells wide.

    A width of 0 means that it is not known yet.
    """
    filled = [cell for cell in cells if cell]
    if not filled:
        return True
    if not is_text(filled[0]):
        return False
    words = sum(map(is_text, filled))
    if width in (0, len(cells)):
        # As wide as the table: a row of numbers with a label or a slip in it, unless mostly words.
        return words == len(filled) or 2 * words > len(filled)
    return 2 * words >= len(filled)


def _matrix(block: _Block, options: MapOptions, decimal: str, notes: list[str]) -> Matrix:
    rows = block.rows
    check_map_size(len(rows) - 1, max(len(row.cells) for row in rows) - 1)
    cells, header = _without_margin(block)
    if options.labels:
        # A header of words is the row of labels itself, and is not among the cells.
        top = options.labels in ("top", "both") and not header
        labels = _Labels(top, left=options.labels in ("left", "both"))
    else:
        labels = _find_labels(cells, header, decimal)
    body, left_out = _body(cells, header, labels)

    first_line = rows[1].line if labels.top and body else rows[0].line
    place = ""
    if first_line > 1 or labels.left:
        place = f"counting from the first value, on line {first_line}"
    titles = block.above[:-1] if header else block.above
    name = " ".join(titles[-1].cells).lstrip("#%/ ") if titles else ""
    try:
        return Matrix(_values(body, decimal), name, place, (*notes, *left_out))
    except InputError as error:
        raise InputError(f"{error} ({place})" if place else str(error)) from None


def _without_margin(block: _Block) -> tuple[list[list[str]], list[str]]:
    """Return the cells without empty columns on the left, and the header of words if there is one."""
    margin = min(next(j for j, cell in enumerate(row.cells) if cell) for row in block.rows)
    cells = [row.cells[margin:] for row in block.rows]
    header = block.above[-1].cells[margin:] if block.above else []
    width = len(cells[-1])
    heads_the_columns = len(header) > 1 and len(header) in (width, width - 1)
    return cells, header if heads_the_columns else []


def _body(
    cells: list[list[str]], header: list[str], labels: _Labels
) -> tuple[list[list[str]], list[str]]:
    """Return the cells without labels, remarks and totals, and a note on each that was left out."""
    notes = []
    if len(cells) > 1 and all(len(row) > 1 and is_text(row[-1]) for row in cells):
        notes.append("the last column held words, and was left out")
        cells, header = [row[:-1] for row in cells], header[:-1]
    places = []
    if labels.top:
        places.append("the first row")
    if labels.left:
        places.append("the first column")
    if places:
        notes.append(
            f"{' and '.join(places)} held labels, which do not place the map: row 1 is the lowest y"
        )
    if labels.left and len(cells) > 1 and _TOTAL.fullmatch(cells[-1][0]):
        notes.append(f"the row '{cells[-1][0]}' was left out")
        cells = cells[:-1]
    column_names = cells[0] if labels.top else header
    if column_names and _TOTAL.fullmatch(column_names[-1]):
        notes.append(f"the column '{column_names[-1]}' was left out")
        cells = [row[:-1] for row in cells]
    if labels.top:
        cells = cells[1:]
    if labels.left:
        cells = [row[1:] for row in cells]
    return cells, notes


def _values(body: list[list[str]], decimal: str) -> np.ndarray:
    check_rectangular([len(row) for row in body])
    values = [[to_float(cell, decimal) for cell in row] for row in body]
    for row, numbers in enumerate(values):
        if None not in numbers:
            continue
        column = numbers.index(None)
        cell = body[row][column]
        cause = f"'{cell[:40]}', not a number" if cell else "empty"
        message = f"row {row + 1}, column {column + 1} is {cause}. Put a number there"
        if row == 0 or column == 0:
            message += ", or say where the labels are with --labels"
        raise InputError(message)
    return np.array(values, np.float64)


def _find_labels(cells: list[list[str]], header: list[str], decimal: str) -> _Labels:
    """Return whether the first row and the first column are labels; ask where it is unclear."""
    corner, across, down = cells[0][0], cells[0][1:], [row[0] for row in cells[1:]]
    if not down:
        return _Labels(left=is_text(corner) and bool(across) and bool(header))
    named_rows = all(map(is_text, down)) and bool(across)
    if not header and (named_rows or _is_scale(down, decimal)):
        no_corner = len(cells[0]) + 1 == len(cells[-1]) and _is_scale(cells[0], decimal)
        odd_corner = not corner or (is_text(corner) and _pattern(corner) != _pattern(down[0]))
        if no_corner or (odd_corner and _is_scale(across, decimal)):
            return _Labels(top=True, left=True)
    if named_rows and is_text(corner):
        return _Labels(left=True)
    first_column = [corner, *down]
    # An index column has no heading, or one that is unlike those of the other columns.
    odd_heading = header and (
        len(header) < len(cells[0]) or _pattern(header[0]) != _pattern(header[1])
    )
    if odd_heading and _spacing(first_column, decimal):
        return _Labels(left=True)
    if not header:
        _refuse_counting(cells[0], cells[1], decimal, "first row", "top")
    second_column = [row[min(1, len(row) - 1)] for row in cells]
    _refuse_counting(first_column, second_column, decimal, "first column", "left")
    return _Labels()


def _refuse_counting(
    line: list[str], next_line: list[str], decimal: str, what: str, side: str
) -> None:
    """Refuse to guess about a line that counts from 0 or 1, unless the next one is a ramp too."""
    counts = _spacing(line, decimal) == 1 and to_float(line[0], decimal) in (0, 1)
    if counts and len(line) >= _COUNTING_RUN and not _spacing(next_line, decimal):
        raise InputError(
            f"the {what} counts {line[0]}, {line[1]}, ... {line[-1]}, so it could be labels or "
            f"fluence. Say which with --labels {side}, --labels both or --labels none"
        )


def _is_scale(cells: list[str], decimal: str) -> bool:
    """Return whether cells read as indices or coordinates; any two numbers are evenly spaced."""
    return bool(_spacing(cells, decimal)) and (len(cells) > 2 or cells in (["0", "1"], ["1", "2"]))


def _spacing(cells: list[str], decimal: str) -> float:
    """Return the step between evenly spaced numbers, or 0 if the cells are anything else."""
    if len(cells) < 2 or not all(map(is_number, cells)):
        return 0.0
    steps = np.diff(np.array([to_float(cell, decimal) for cell in cells], np.float64))
    return float(steps[0]) if np.allclose(steps, steps[0], rtol=0.02, atol=0) else 0.0


def _pattern(label: str) -> str:
    """Return what a label shares with the others of its series, such as "row " or "x="."""
    return "letter" if len(label) == 1 else re.sub(r"[-+\d.,]", "", label)
