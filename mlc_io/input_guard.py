"""Keeping a command from writing over a file that it reads.

While a guard is up, `read_bytes` reports every file to it and `whole_file` asks it before every
write, so no reader or writer has to remember. A command also names its outputs as early as it can.
A clash is then found when the input is read, before any work is done or anything is written.
"""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from mlc_model.errors import InputError

_Path = str | os.PathLike[str]
_Identity = tuple[int, int] | str


@dataclass
class _Files:
    inputs: set[_Identity] = field(default_factory=set)
    outputs: dict[_Identity, _Path] = field(default_factory=dict)


_guard: ContextVar[_Files | None] = ContextVar("input guard", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Put up a guard for the length of one job. Inside another job, that one's guard serves."""
    token = _guard.set(_guard.get() or _Files())
    try:
        yield
    finally:
        _guard.reset(token)


def note_inputs(paths: Iterable[_Path | None]) -> None:
    """Tell the guard of files that are read, or will be. What is no file is passed over.

    Raises:
        InputError: If one of them has been named as an output.
    """
    files = _guard.get()
    if files is None:
        return
    for path in paths:
        identity = _identity(path) if path else None
        if identity is None:
            continue
        files.inputs.add(identity)
        if identity in files.outputs:
            raise _clash(files.outputs[identity])


def note_outputs(paths: Iterable[_Path | None]) -> None:
    """Tell the guard of files that will be written.

    Raises:
        InputError: If one of them is an input, or two of them are the same file.
    """
    files = _guard.get()
    if files is None:
        return
    named = set[_Identity]()
    for path in filter(None, paths):
        check_output(path)
        identity = _identity(path)
        place = identity or os.path.normcase(os.path.realpath(path))
        if place in named:
            raise _clash(path)
        named.add(place)
        # A file that does not exist yet holds nothing to lose, so the job may read it back.
        if identity is not None:
            files.outputs[identity] = path


def check_output(path: _Path) -> None:
    """Raise InputError if the file is one that the job reads."""
    files = _guard.get()
    if files is not None and _identity(path) in files.inputs:
        raise _clash(path)


def _identity(path: _Path) -> _Identity | None:
    """Return what all names of one ordinary file share, links and other letter cases included."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    # Some network drives number no file.
    if status.st_ino == 0:
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino)


def _clash(path: _Path) -> InputError:
    return InputError(f"{path}: this command already uses that file; write to another")
