"""Progress of long work, for whoever cares to watch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[float], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def report_progress(share: float) -> None:
    """Say what share of the work in hand is done."""
    if watcher := _watcher.get():
        watcher(share)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Send the progress of the work inside to `watcher`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def step_of(step: int, steps: int) -> Iterator[None]:
    """Count the work inside as one of several equal steps, from 0."""
    outer = _watcher.get() or (lambda _: None)
    with watched_by(lambda share: outer((step + share) / steps)):
        yield
    outer((step + 1) / steps)
