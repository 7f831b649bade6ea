"""Plain building blocks for terminal output."""

import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import typer

from mlc_model.progress import watched_by

_MOST_LINES = 10
_QUIET_S = 0.5
_LINE_EVERY_S = 15.0


def json_text(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def verdict(passed: bool, words: tuple[str, str] = ("PASS", "FAIL")) -> str:
    return typer.style(words[not passed], fg="green" if passed else "red", bold=True)


def print_list(label: str, lines: Sequence[str], rest: str = "") -> None:
    """Print the first few lines, then `rest` or how many more there are."""
    for line in lines[:_MOST_LINES]:
        print(f"{label}: {line}")
    if len(lines) > _MOST_LINES:
        rest = rest or f"and {len(lines) - _MOST_LINES} more; --json lists them all"
        print(f"{label}: {rest}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns, numbers to the right. Nothing is cut off on a narrow terminal."""
    table = [list(header), *map(list, rows)]
    columns = list(zip(*table, strict=True))
    widths = [max(map(len, column)) for column in columns]
    numeric = [all(cell[:1] in "-0123456789" for cell in column[1:]) for column in columns]
    for row in table:
        cells = zip(row, widths, numeric, strict=True)
        print("  " + "  ".join(c.rjust(w) if n else c.ljust(w) for c, w, n in cells).rstrip())


@contextmanager
def progress_bar(label: str) -> Iterator[None]:
    """Show the progress of long work on standard error: a bar on a terminal, else a line now and then."""
    started = last_line = time.monotonic()
    with ExitStack() as stack:
        bars: list[Any] = []

        def show(share: float) -> None:
            nonlocal last_line
            now = time.monotonic()
            if sys.stderr.isatty() and now - started > _QUIET_S:
                if not bars:
                    from rich.console import Console
                    from rich.progress import Progress

                    bars.append(Progress(console=Console(stderr=True), transient=True))
                    stack.enter_context(bars[0]).add_task(label, total=1)
                bars[0].update(bars[0].task_ids[0], completed=share)
            elif now - last_line > _LINE_EVERY_S and share < 1:
                last_line = now
                print(f"{label}: {share:.0%}", file=sys.stderr, flush=True)

        with watched_by(show):
            yield
