"""Plain building blocks for terminal output. Rich is imported only when it is needed."""

import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import count
from typing import TYPE_CHECKING, Any

import typer

from mlc_model.progress import watched_by

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_MOST_LINES = 10
_QUIET_S = 0.5
_LINE_EVERY_S = 15.0
_UNLIMITED_WIDTH = 100_000
_NUMBER_OR_BLANK = re.compile(r"[-+]?\d.*|-?")
_MAIN_PROCESS = os.getpid()
"""A forked worker leaves the terminal to this one."""

_bars_lock = threading.RLock()
_compiled = count(1)


def json_text(content: dict[str, Any]) -> str:
    """Return strict JSON, indented, with a final line break."""
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def verdict(passed: bool, words: tuple[str, str] = ("PASS", "FAIL")) -> str:
    """Return the first word in green or the second in red, to be printed with `typer.echo`."""
    if passed:
        return typer.style(words[0], fg="green", bold=True)
    return typer.style(words[1], fg="red", bold=True)


def print_list(label: str, lines: Sequence[str], rest: str = "") -> None:
    """Print the first few lines, then `rest` or how many more there are."""
    for line in lines[:_MOST_LINES]:
        print(f"{label}: {line}")
    if len(lines) > _MOST_LINES:
        rest = rest or f"and {len(lines) - _MOST_LINES} more; --json lists them all"
        print(f"{label}: {rest}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns, numbers to the right. Nothing is cut off on a narrow terminal."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    table = Table(box=None, padding=(0, 0, 0, 2))
    for column, title in enumerate(header):
        numeric = all(_NUMBER_OR_BLANK.fullmatch(row[column]) for row in rows)
        table.add_column(Text(title), justify="right" if numeric else "left", no_wrap=True)
    for row in rows:
        # As Text, a user's square brackets are not taken for Rich's markup.
        table.add_row(*map(Text, row))
    console = Console(width=_UNLIMITED_WIDTH, force_jupyter=False)
    with console.capture() as drawn:
        console.print(table)
    for line in drawn.get().splitlines():
        typer.echo(line.rstrip())


@contextmanager
def progress_bar(label: str) -> Iterator[None]:
    """Show the progress of long work on standard error: a bar on a terminal, else a line now and then.

    Nothing is shown until the work has taken long enough to be worth watching.
    """
    started = last_line = time.monotonic()
    task: TaskID | None = None

    def show(share: float) -> None:
        nonlocal last_line, task
        now = time.monotonic()
        if sys.stderr.isatty() and now - started > _QUIET_S:
            with _bars_lock:
                if task is None:
                    task = shown.enter_context(_bar(label, total=1))
            _bars().update(task, completed=share)
        elif now - last_line > _LINE_EVERY_S and share < 1:
            last_line = now
            print(f"{label}: {share:.0%}", file=sys.stderr, flush=True)

    with ExitStack() as shown, watched_by(show):
        yield


@contextmanager
def compiling_bar() -> Iterator[None]:
    """On a terminal, show a bar while a kernel is compiled. How many will follow is not known."""
    with ExitStack() as shown:
        if sys.stderr.isatty() and os.getpid() == _MAIN_PROCESS:
            shown.enter_context(_bar(f"compiling loop {next(_compiled)}", total=None))
        yield


@contextmanager
def _bar(label: str, total: float | None) -> Iterator["TaskID"]:
    """Add a line to the bars, which are on show for as long as they have any."""
    with _bars_lock:
        bars = _bars()
        task = bars.add_task(label, total=total)
        bars.start()
    try:
        yield task
    finally:
        with _bars_lock:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()


@cache
def _bars() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True)
