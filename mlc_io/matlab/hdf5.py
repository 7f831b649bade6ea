"""MATLAB 7.3 files, which are HDF5.

h5py does the reading. MATLAB stores each array with its axes reversed and its class in an
attribute, and the items of cell and struct arrays as references to other arrays.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.sparse

from mlc_io.matlab.values import (
    MAX_ITEMS,
    Deferred,
    StoredArray,
    check_unpacked_bytes,
    read_by,
    too_many_items,
    unreadable,
)
from mlc_model.errors import InputError

_LONGEST_TEXT = 2**20
_LARGEST_CHUNK_BYTES = 2**28
"""HDF5 unpacks a whole chunk to give any part of it. MATLAB's own chunks are under 1 MB."""


def variables(file: BinaryIO, closing: ExitStack) -> dict[str, Deferred]:
    """Return each variable by its name. They can be read until `closing` is closed."""
    with read_by("h5py"):
        root = closing.enter_context(h5py.File(file, "r"))
        names = [name for name in root if not name.startswith("#")]
    return {name: _deferred(partial(_member, root, name)) for name in names}


def _deferred(find: Callable[[], Any]) -> Deferred:
    @cache
    def look() -> Any:
        with read_by("h5py"):
            return _outline(find())

    return Deferred(look)


def _member(group: h5py.Group, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise unreadable(f"'{name}' is missing, or is a link")
    return group[name]


def _class(node: Any) -> str:
    if "MATLAB_object_decode" in node.attrs:
        return "object"
    stated = node.attrs.get("MATLAB_class", "unknown")
    return stated.decode() if isinstance(stated, bytes) else str(stated)


def _shape(dataset: h5py.Dataset) -> tuple[int, ...]:
    axes = dataset.shape or ()
    return (*axes[::-1], 1, 1)[: max(2, len(axes))]


def _outline(node: Any) -> Any:
    kind = _class(node)
    if kind in ("object", "function_handle") or node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" not in node.attrs:
            return _struct(node)
        shape = int(node.attrs["MATLAB_sparse"]), len(_member(node, "jc")) - 1
        return StoredArray(shape, partial(_sparse, node, shape))
    if h5py.check_ref_dtype(node.dtype):
        return _cells(node)
    if kind == "char":
        rows = _dense(node) if node.size <= _LONGEST_TEXT else ()
        return np.array(["".join(map(chr, row.ravel())) for row in rows], str)
    return StoredArray(_shape(node), partial(_dense, node), partial(_page, node))


def _stored(dataset: h5py.Dataset, page: int | None = None) -> Any:
    """Return an array, or one index along its first axis, with the axes as HDF5 has them."""
    with read_by("h5py"):
        if dataset.external or dataset.is_virtual:
            raise unreadable("an array is kept in another file")
        if page is None:
            check_unpacked_bytes(dataset.size * dataset.dtype.itemsize)
        elif math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > _LARGEST_CHUNK_BYTES:
            raise InputError("the stack is packed as one block, too large to unpack for one map")
        array = np.asarray(dataset[() if page is None else page])
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        return array


def _dense(dataset: h5py.Dataset) -> Any:
    return _stored(dataset).T.reshape(_shape(dataset))


def _page(dataset: h5py.Dataset, page: int) -> Any:
    return _stored(dataset, page).T


def _sparse(group: h5py.Group, shape: tuple[int, int]) -> Any:
    with read_by("h5py"):
        if "data" not in group:
            return scipy.sparse.csc_array(shape)
        parts = (_stored(_member(group, key)).ravel() for key in ("data", "ir", "jc"))
        values, rows, starts = parts
        try:
            indices = rows.astype(np.int64), starts.astype(np.int64)
            matrix = scipy.sparse.csc_array((values, *indices), shape)
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise unreadable(error) from None
    return matrix


def _cells(dataset: h5py.Dataset) -> Any:
    if dataset.size > MAX_ITEMS:
        raise too_many_items()
    references, root = _dense(dataset), dataset.file
    cells = np.empty(references.shape, object)
    for index, reference in np.ndenumerate(references):
        find = partial(root.__getitem__, reference)
        cells[index] = _deferred(find) if reference else np.zeros((0, 0))
    return cells


def _struct(group: h5py.Group) -> Any:
    """A single struct holds its fields. In an array of them, each field is a classless cell array."""
    fields = {name: _member(group, name) for name in group}
    record = [(name, object) for name in fields]
    if not fields or not all(map(_is_field_of_array, fields.values())):
        single = np.empty((1, 1), record)
        for name in fields:
            single[name][0, 0] = _deferred(partial(fields.__getitem__, name))
        return single
    shapes = {_shape(node) for node in fields.values()}
    if len(shapes) > 1:
        raise unreadable("the fields of a struct array differ in size")
    columns = {name: _cells(node) for name, node in fields.items()}
    array = np.empty(shapes.pop(), record)
    for name, cells in columns.items():
        array[name] = cells
    return array


def _is_field_of_array(node: Any) -> bool:
    has_references = isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
    return bool(has_references) and _class(node) == "unknown"
