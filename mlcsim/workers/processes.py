"""Child processes that start quickly and never outlive their parent."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.connection import wait
from typing import Any

_HIGHEST_DESCRIPTOR = 4096


def process_context() -> Any:
    """Return a way to start children. Forking keeps the imports, and is safe only on Linux."""
    return multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def follow_parent() -> None:
    """In a child: leave Ctrl-C to the parent, and exit when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def exit_with_parent() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def lead_process_group() -> None:
    """In a child: do as `follow_parent`, but for every process that this one starts too.

    The watching is left to a process, since a thread cannot act while compiled code holds the
    interpreter. Windows has no process groups, and gets only `follow_parent`.
    """
    if sys.platform == "win32":
        follow_parent()
        return
    parent = multiprocessing.parent_process()
    assert parent is not None
    # A session of its own also keeps Ctrl-C away.
    os.setsid()
    if os.fork() == 0:
        try:
            # Holding the child's pipes open would hide its end from the parent.
            os.closerange(0, parent.sentinel)
            os.closerange(parent.sentinel + 1, _HIGHEST_DESCRIPTOR)
            wait([parent.sentinel])
        finally:
            os.killpg(0, signal.SIGKILL)


def kill_with_descendants(process: Any) -> None:
    """End a child that called `lead_process_group`, and whatever it has started."""
    if sys.platform != "win32":
        # The group is missing if the child has not got that far, or if all of it has ended.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.join()
