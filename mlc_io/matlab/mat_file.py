"""The variables of a MATLAB .mat file of any version, of which only what is wanted is read."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from mlc_io.files import PathLike, read_bytes
from mlc_io.input_guard import note_inputs
from mlc_io.matlab import level5
from mlc_io.matlab.values import StoredArray, read_by, unreadable

MAGIC = b"MATLAB"

Variables = Mapping[str, Any]
"""Each variable of a file by its name, in the form that `mlc_io.matlab.values` describes."""

_VERSION, _HDF5_VERSIONS = slice(124, 128), (b"\0\2IM", b"\2\0MI")
"""Where the header gives its version and byte order, and what it gives for version 7.3."""


def is_mat_file(path: PathLike) -> bool:
    """Return whether a file on disk starts as MATLAB's do from version 5 on."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with open(path, "rb") as file:
                return file.read(len(MAGIC)) == MAGIC
    return False


@contextmanager
def opened_mat(source: PathLike | bytes) -> Iterator[Variables]:
    """Give the variables of a file, or of a file's content. They can be read within the block.

    Errors leave naming the file to the caller.
    """
    with ExitStack() as closing:
        file: BinaryIO
        if isinstance(source, bytes):
            file = io.BytesIO(source)
        elif is_mat_file(source):
            # The file may be larger than the memory, so it is not read whole.
            note_inputs([source])
            file = closing.enter_context(open(source, "rb"))
        else:
            file = io.BytesIO(read_bytes(source))
        header = file.read(level5.HEADER_BYTES)
        if header[_VERSION] in _HDF5_VERSIONS:
            from mlc_io.matlab import hdf5

            yield hdf5.variables(file, closing)
        elif header.startswith(MAGIC):
            yield level5.variables(file)
        else:
            yield _version_4_variables(file)


def _version_4_variables(file: BinaryIO) -> Variables:
    """Version 4 has only matrices and text."""
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        with read_by("scipy"), warnings.catch_warnings(action="ignore"):
            value = loadmat(file, variable_names=[name]).get(name)
        if value is None:
            raise unreadable("a variable is missing")
        return value

    with read_by("scipy"), warnings.catch_warnings(action="ignore"):
        listed = whosmat(file)
    return {
        name: StoredArray(shape, partial(read, name))
        for name, shape, kind in listed
        if kind != "char"
    }
