"""Plain building blocks for terminal output."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import typer

_MOST_LINES = 10


def json_text(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def verdict(passed: bool, words: tuple[str, str] = ("PASS", "FAIL")) -> str:
    return typer.style(words[not passed], fg="green" if passed else "red", bold=True)


def print_list(label: str, lines: Sequence[str]) -> None:
    """Print the first few lines, and how many more there are."""
    for line in lines[:_MOST_LINES]:
        print(f"{label}: {line}")
    if len(lines) > _MOST_LINES:
        print(f"{label}: and {len(lines) - _MOST_LINES} more; --json lists them all")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns, numbers to the right. Nothing is cut off on a narrow terminal."""
    table = [list(header), *map(list, rows)]
    columns = list(zip(*table, strict=True))
    widths = [max(map(len, column)) for column in columns]
    numeric = [all(cell[:1] in "-0123456789" for cell in column[1:]) for column in columns]
    for row in table:
        cells = zip(row, widths, numeric, strict=True)
        print("  " + "  ".join(c.rjust(w) if n else c.ljust(w) for c, w, n in cells).rstrip())
