"""Child processes that start quickly and never outlive their parent."""

import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.connection import wait
from typing import Any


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
