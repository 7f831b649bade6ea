"""The matrices in a MATLAB file, or in the text that Octave saves by default."""

import re
from functools import partial
from typing import Any

import numpy as np

from mlc_io.maps.options import Matrix, Unread
from mlc_io.matlab.mat_file import Variables
from mlc_io.matlab.values import (
    DEEPEST_NESTING,
    MAX_ITEMS,
    StoredArray,
    loaded,
    outline,
    too_many_items,
    unreadable,
)
from mlc_model.errors import InputError

_OCTAVE_NAME = re.compile(r"^[#%] name: *(.*?) *\n(?=[#%] type:)", re.MULTILINE)
_OCTAVE_KEY = re.compile(r"[#%] (\w+): *(.*?) *")
_OCTAVE_MATRIX = re.compile(r"(global )?(float |bool |u?int\d+ )?matrix")


def matrices_in_mat(variables: Variables) -> list[Matrix]:
    """Return the matrices in a file; vectors and scalars count only where there is no other.

    A matrix is not unpacked until it is picked, so a huge one does not stand in another's way.
    """
    found: list[Matrix] = []
    # The values still to be looked at, with their names and depths; the next one is last.
    waiting = [(name, value, 0) for name, value in reversed(list(variables.items()))]
    for _ in range(MAX_ITEMS):
        if not waiting:
            return _two_dimensional_first(found)
        name, value, depth = waiting.pop()
        value = outline(value)
        if not isinstance(value, np.ndarray) or not value.dtype.hasobject:
            found += _matrices(name, value)
        elif depth < DEEPEST_NESTING:
            waiting += [(place, item, depth + 1) for place, item in reversed(_items(name, value))]
        else:
            raise unreadable("its cells or structs are nested without end")
        if len(found) + len(waiting) > MAX_ITEMS:
            break
    raise too_many_items()


def is_octave_text(text: str) -> bool:
    """Return whether this is what Octave's `save` writes when it is given no format."""
    return _OCTAVE_NAME.search(text[:4000]) is not None


def matrices_in_octave_text(text: str) -> list[Matrix]:
    """Return the dense real matrices, those in structs and cells too."""
    _, *parts = _OCTAVE_NAME.split(text)
    found: list[Matrix] = []
    for name, block in zip(parts[::2], parts[1::2], strict=True):
        lines = block.split("\n")
        keys = {match[1]: match[2] for line in lines if (match := _OCTAVE_KEY.fullmatch(line))}
        if _OCTAVE_MATRIX.fullmatch(keys["type"]):
            words = " ".join(line for line in lines if not line.startswith(("#", "%"))).split()
            found += _matrices(name, _octave_array(name, keys, words))
    if not found:
        raise InputError(
            "this file in Octave's text format holds no dense matrix of real numbers; save it "
            "again with the '-v7' flag"
        )
    return _two_dimensional_first(found)


def _octave_array(name: str, keys: dict[str, str], words: list[str]) -> Any:
    """A plain matrix is written row by row. Any other gives its size, and then runs by column."""
    try:
        values = np.array([word.replace("NA", "nan") for word in words], np.float64)
        if "ndims" not in keys:
            return values.reshape(int(keys.get("rows", "")), int(keys.get("columns", "")))
        axes = int(keys["ndims"])
        return values[axes:].reshape([int(size) for size in words[:axes]], order="F")
    except ValueError:
        raise InputError(
            f"the Octave matrix '{name}' does not hold the numbers that its size states; the file "
            "may be cut short"
        ) from None


def _two_dimensional_first(found: list[Matrix]) -> list[Matrix]:
    filled = [each for each in found if min(each.shape) > 0]
    return [each for each in filled if min(each.shape) > 1] or filled


def _items(name: str, container: Any) -> list[tuple[str, Any]]:
    """Return what a struct or cell array holds, each item with its name."""
    items = []
    for index, item in enumerate(container.ravel(order="F"), 1):
        place = f"{name}({index})" if container.size > 1 else name
        if container.dtype.names:
            items += [(f"{place}.{key}", item[key]) for key in container.dtype.names]
        else:
            items.append((place, item))
    return items


def _matrices(name: str, value: Any) -> list[Matrix]:
    """Return a matrix of numbers, or each page of a 3-D array, without reading them."""
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    if not is_numeric and not isinstance(value, StoredArray) and not hasattr(value, "toarray"):
        return []
    if len(value.shape) == 2:
        return [Matrix(Unread(value.shape, partial(_dense, value)), name)]
    if len(value.shape) != 3:
        return []
    rows, columns, pages = value.shape
    if pages > MAX_ITEMS:
        raise too_many_items()
    stack = _Pages(value)
    return [
        Matrix(Unread((rows, columns), partial(stack.read, k)), f"{name}({k + 1})")
        for k in range(pages)
    ]


def _dense(value: Any) -> Any:
    matrix = loaded(value)
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


class _Pages:
    """Reads one page of a stack alone, but the whole stack once a second page is wanted.

    A page of a compressed stack can cost as much time as all of it.
    """

    def __init__(self, stack: Any) -> None:
        self._stack, self._is_first = stack, True

    def read(self, page: int) -> Any:
        is_first, self._is_first = self._is_first, False
        if is_first and isinstance(self._stack, StoredArray) and self._stack.read_page:
            return self._stack.read_page(page)
        self._stack = loaded(self._stack)
        return self._stack[..., page]
