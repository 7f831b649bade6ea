"""Telling whoever cares that a kernel is being compiled. Importing this does not load Numba."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

Watcher = Callable[[], AbstractContextManager[object]]

_watchers: list[Watcher] = []
_thread = threading.local()


def while_compiling(watcher: Watcher) -> None:
    """Be inside `watcher()` whenever this process compiles a kernel, or waits while another does."""
    if watcher not in _watchers:
        _watchers.append(watcher)


@contextmanager
def compiling() -> Iterator[None]:
    """Enter the watchers, unless this kernel is compiled for a caller that has entered them."""
    if getattr(_thread, "is_compiling", False):
        yield
        return
    _thread.is_compiling = True
    try:
        with ExitStack() as watched:
            for watcher in _watchers:
                watched.enter_context(watcher())
            yield
    finally:
        _thread.is_compiling = False
