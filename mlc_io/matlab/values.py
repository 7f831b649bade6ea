"""MATLAB values that stay in their file until they are wanted.

Values have the form that `scipy.io.loadmat` gives: every array has two or more axes, a struct is a
record array, and a cell array is an array of objects. But any value, and any item of a struct or
cell array, may be a `Deferred` or a `StoredArray` instead. `outline` and `loaded` resolve those.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mlc_io.damage import parsed_by
from mlc_model.errors import InputError

MAX_WORKSPACE_BYTES = 4 * 2**30
"""One array that is read. A dose matrix is far larger than any map or plan."""

MAX_ITEMS = 500_000
"""The items of structs and cell arrays that are looked at, or the maps that are listed."""

DEEPEST_NESTING = 50
UNREADABLE = "not a readable MATLAB file; it may be cut short"


@dataclass(frozen=True)
class Deferred:
    """A value of any kind that has not been looked at. `look` returns its outline."""

    look: Callable[[], Any]


@dataclass(frozen=True)
class StoredArray:
    """A dense or sparse array of numbers, of which only the shape has been read.

    `read` returns all of it, and `read_page(k)` returns `[:, :, k]` of a 3-D array alone.
    """

    shape: tuple[int, ...]
    read: Callable[[], Any]
    read_page: Callable[[int], Any] | None = None


def outline(value: Any) -> Any:
    """Return a value that has a `shape`, without reading any large array."""
    while isinstance(value, Deferred):
        value = value.look()
    return value


def loaded(value: Any) -> Any:
    """Return an array with its numbers. The items of a struct or cell array stay as they are."""
    value = outline(value)
    return value.read() if isinstance(value, StoredArray) else value


def unreadable(cause: object) -> InputError:
    """Return the error for a damaged file."""
    return InputError(f"{UNREADABLE} ({cause})")


def too_many_items() -> InputError:
    """Return the error for a variable that has too many parts to look through."""
    return InputError(
        "its structs, cells or stacks hold too many items to look through; name the variable with "
        "--map NAME, or save the map in a file of its own"
    )


def check_unpacked_bytes(size: int) -> None:
    """Refuse an array beyond the limit, before it is read."""
    if size > MAX_WORKSPACE_BYTES:
        raise InputError(f"an array unpacks to over {MAX_WORKSPACE_BYTES // 2**30} GiB")


@contextmanager
def read_by(library: str) -> Iterator[None]:
    """Report the library's errors as damage to the file, and a lack of memory as what it is."""
    with parsed_by(library, complaint=UNREADABLE):
        try:
            yield
        except MemoryError:
            raise InputError("one of its arrays is too large for this computer's memory") from None
