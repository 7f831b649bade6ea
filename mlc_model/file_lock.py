"""A lock between processes that only saves work, so that doing without it is never an error."""

import errno
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_TRY_EVERY_S = 0.05


@contextmanager
def file_lock(path: Path, wait_s: float) -> Iterator[bool]:
    """Hold the lock that a file stands for, and yield whether that succeeded within `wait_s`.

    The lock ends with its process, and a forked child does not inherit it. Where the file cannot be
    made or locked, and on Windows, every process is told that it has the lock.
    """
    with ExitStack() as opened:
        is_held = True
        with suppress(OSError):
            is_held = _acquired(opened.enter_context(path.open("ab")), wait_s)
        yield is_held


def _acquired(file: BinaryIO, wait_s: float) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    deadline = time.monotonic() + wait_s
    while True:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                raise
        else:
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(_TRY_EVERY_S)
