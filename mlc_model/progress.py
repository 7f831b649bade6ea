"""Progress of long work, for whoever cares to watch, and stopping it when it runs in threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from mlc_model.cores import usable_cores

Watcher = Callable[[float], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)

Result = TypeVar("Result")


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


def heed_stop() -> None:
    """End the work in hand, if it runs in a thread of `side_by_side` that is no longer awaited."""
    stop = _stop.get()
    if stop is not None and stop.is_set():
        raise CancelledError


def side_by_side(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the jobs on all cores, and return their results in order.

    Only the main thread hears Ctrl-C, so a job must call `heed_stop` often.
    """
    outer = _watcher.get() or (lambda _: None)
    shares, stop = [0.0] * len(jobs), threading.Event()

    def run(number: int) -> Result:
        def watch(share: float) -> None:
            shares[number] = max(shares[number], share)
            outer(sum(shares) / len(shares))

        _stop.set(stop)
        with watched_by(watch):
            result = jobs[number]()
        watch(1.0)
        return result

    with ThreadPoolExecutor(min(len(jobs), usable_cores())) as pool:
        try:
            return list(pool.map(run, range(len(jobs))))
        finally:
            stop.set()
