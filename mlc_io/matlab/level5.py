"""MATLAB files of versions 5 to 7, which MathWorks calls Level 5.

SciPy can read only a whole variable, and one struct may hold a CT cube beside the map that is
wanted. So a large variable is walked here, without keeping its large arrays. SciPy still reads every
small variable, and all text and sparse arrays.

After a header, the file is a row of elements. Each has a tag, with its type and length, and then
its data. An array is an element that holds further ones: its flags, its shape, its name and then its
numbers or items. A variable is an array, compressed with zlib or not.
"""

import copy
import io
import math
import struct
import warnings
import zlib
from functools import cache, partial
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np

from mlc_io.matlab.values import (
    DEEPEST_NESTING,
    MAX_ITEMS,
    Deferred,
    StoredArray,
    read_by,
    too_many_items,
    unreadable,
)
from mlc_model.errors import InputError

HEADER_BYTES = 128
_TAG_BYTES = 8
_ARRAY, _COMPRESSED = 14, 15
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
"""The types of elements."""
_CELL, _STRUCT, _TEXT, _SPARSE, _DENSE, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
"""The classes of arrays."""
_CLASS_MASK, _COMPLEX_FLAG = 0xFF, 0x800

_LARGEST_WHOLE_VARIABLE_BYTES = 2**22
_LONGEST_TEXT_BYTES = 2**22
_SMALL_ARRAY_BYTES = 2**15
"""An array up to this size is kept in passing, since a bookmark in zlib's stream takes as much."""
_MOST_KEPT_BYTES = 2**28
_MOST_CHECKED_BYTES = 2**28
"""zlib's checksum comes last. No more than this is unpacked merely to get there."""
_PIECE_BYTES = 2**20


class _Stream:
    """The bytes of one variable, unpacked as they are asked for. Skipping costs nothing until then."""

    def __init__(self, file: BinaryIO, start: int, stop: int, order: str, packed: bool) -> None:
        self._file, self._next_in_file, self._stop, self.order = file, start, stop, order
        self._unpacker = zlib.decompressobj() if packed else None
        self._unpacked = 0
        self.position = 0

    def bookmark(self) -> Self:
        """Return a stream that goes on from here by itself."""
        mark = copy.copy(self)
        mark._unpacker = self._unpacker and self._unpacker.copy()
        return mark

    def read(self, size: int) -> bytes:
        """Return the next `size` bytes."""
        data = self.read_up_to(size)
        if len(data) < size:
            raise unreadable("a variable ends too soon")
        return data

    def read_up_to(self, size: int) -> bytes:
        """Return the next `size` bytes, or as many as are left."""
        if self._unpacker is None:
            self._file.seek(self._next_in_file + self.position)
            data = self._file.read(max(0, min(size, self._stop - self._file.tell())))
        else:
            while self._unpacked < self.position and self._unpack(self.position - self._unpacked):
                pass
            pieces, end = [], self.position + size
            while self._unpacked < end and (piece := self._unpack(end - self._unpacked)):
                pieces.append(piece)
            data = b"".join(pieces)
        self.position += len(data)
        return data

    def check_sum(self, length: int) -> None:
        """Have zlib check a variable of that length, if its end is near enough."""
        if self._unpacker is not None and length - self._unpacked <= _MOST_CHECKED_BYTES:
            while self._unpacked <= length and self._unpack(_PIECE_BYTES):
                pass

    def _unpack(self, most: int) -> bytes:
        """Return up to that many more bytes; none at the end."""
        assert self._unpacker is not None
        most = min(most, _PIECE_BYTES)
        while not self._unpacker.eof:
            self._file.seek(self._next_in_file)
            packed = self._file.read(min(most // 16 + 256, self._stop - self._next_in_file))
            try:
                piece = self._unpacker.decompress(packed, most)
            except zlib.error as error:
                raise unreadable(error) from None
            self._next_in_file += len(packed) - len(self._unpacker.unconsumed_tail)
            if piece or not packed:
                self._unpacked += len(piece)
                return piece
        return b""

    def tag(self) -> tuple[int, int]:
        """Return the type and the length of the next element."""
        (word,) = struct.unpack(f"{self.order}I", self.read(4))
        # An element of up to 4 bytes has its length in the upper half of the type's word.
        if word >> 16:
            return word & 0xFFFF, word >> 16
        return word, struct.unpack(f"{self.order}I", self.read(4))[0]

    def small_element(self) -> bytes:
        """Return the data of an element that describes an array, and pass its padding."""
        _, size = self.tag()
        if size > _LONGEST_TEXT_BYTES:
            raise unreadable("an array's header is too long")
        data = self.read(size)
        self.position += -self.position % _TAG_BYTES
        return data


class _Head(NamedTuple):
    """What precedes an array's content. `end` is the position in the stream at which that ends."""

    kind: int
    is_complex: bool
    shape: tuple[int, ...]
    name: str
    flags: bytes
    end: int


def variables(file: BinaryIO) -> dict[str, Deferred]:
    """Return each variable by its name."""
    size = file.seek(0, io.SEEK_END)
    file.seek(HEADER_BYTES - 2)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    if order is None:
        raise unreadable("its header is incomplete")
    found, start = {}, HEADER_BYTES
    while start < size:
        kind, length = _Stream(file, start, size, order, packed=False).tag()
        stop = start + _TAG_BYTES + length
        if stop > size or kind not in (_ARRAY, _COMPRESSED):
            raise unreadable(f"no whole variable starts at byte {start}")
        is_packed = kind == _COMPRESSED
        stream = _Stream(file, start + _TAG_BYTES * is_packed, stop, order, is_packed)
        head = _head(stream.bookmark())
        if head.name:
            found[head.name] = Deferred(cache(partial(_variable, stream, head)))
        start = stop
    return found


def _head(stream: _Stream) -> _Head:
    kind, length = stream.tag()
    end = stream.position + length
    if kind != _ARRAY:
        raise unreadable("an item is not an array")
    if not length:
        return _Head(_OPAQUE, False, (0, 0), "", b"", end)
    flags = stream.small_element()
    if len(flags) != 8:
        raise unreadable("an array has no flags")
    (bits, _), shape = struct.unpack(f"{stream.order}2I", flags), (0, 0)
    if bits & _CLASS_MASK != _OPAQUE:
        axes = stream.small_element()
        shape = struct.unpack_from(f"{stream.order}{len(axes) // 4}I", axes)
    name = stream.small_element().decode("latin-1")
    return _Head(bits & _CLASS_MASK, bool(bits & _COMPLEX_FLAG), shape, name, flags, end)


def _variable(start: _Stream, head: _Head) -> Any:
    stream = start.bookmark()
    if head.kind not in (_CELL, _STRUCT):
        return _leaf(_head(stream), stream, checks_sum=True)
    if math.prod(head.shape) > MAX_ITEMS:
        raise too_many_items()
    if head.end <= _LARGEST_WHOLE_VARIABLE_BYTES:
        return _read_by_scipy(_head(stream), stream, checks_sum=True)
    if head.end > _MOST_CHECKED_BYTES and head.kind == _STRUCT and math.prod(head.shape) == 1:
        return _Walk(stream).fields_on_demand()
    value = _Walk(stream).item(depth=0)
    stream.check_sum(head.end)
    return value


class _Walk:
    """One pass through a large struct or cell array."""

    def __init__(self, stream: _Stream) -> None:
        self._stream, self._items, self._kept_bytes = stream, 0, 0

    def item(self, depth: int) -> Any:
        """Return the outline of the array that comes next, and pass it."""
        stream = self._stream
        head = _head(stream)
        size = head.end - stream.position
        if size < 0 or depth > DEEPEST_NESTING:
            raise unreadable("its cells or structs do not fit within one another")
        if head.kind in (_CELL, _STRUCT):
            value = self._container(head, depth)
        else:
            self._kept_bytes += min(size, _SMALL_ARRAY_BYTES)
            if self._kept_bytes > _MOST_KEPT_BYTES:
                raise too_many_items()
            if size > _SMALL_ARRAY_BYTES:
                value = _leaf(head, stream.bookmark())
            else:
                kept = _Stream(io.BytesIO(stream.read(size)), 0, size, stream.order, packed=False)
                value = _leaf(head._replace(end=size), kept)
        stream.position = head.end + -head.end % _TAG_BYTES
        return value

    def fields_on_demand(self) -> Any:
        """Return the single struct that comes next, to be walked only as far as its fields are used.

        matRad's `dij` has its few settings ahead of a dose matrix that takes long to unpack.
        """
        _head(self._stream)
        names = self._field_names()
        passed: list[Any] = []

        def field(index: int) -> Any:
            while len(passed) <= index:
                passed.append(self.item(depth=1))
            return passed[index]

        record = np.empty((1, 1), [(name, object) for name in names])
        for index, name in enumerate(names):
            record[name][0, 0] = Deferred(partial(field, index))
        return record

    def _container(self, head: _Head, depth: int) -> Any:
        count = math.prod(head.shape)
        names = self._field_names() if head.kind == _STRUCT else []
        self._items += count * max(1, len(names))
        if self._items > MAX_ITEMS:
            raise too_many_items()
        if head.kind == _STRUCT and not names:
            return np.zeros((0, 0))
        items = np.empty(count, [(name, object) for name in names] or object)
        for index in range(count):
            for column in [items[name] for name in names] or [items]:
                column[index] = self.item(depth + 1)
        return items.reshape(head.shape, order="F")

    def _field_names(self) -> list[str]:
        stream = self._stream
        width = int.from_bytes(stream.small_element(), "little" if stream.order == "<" else "big")
        text = stream.small_element().decode("latin-1")
        names: list[str] = []
        for start in range(0, len(text), max(width, 1)):
            name = text[start : start + width].partition("\0")[0]
            # MATLAB cuts long names short, and so may write one twice.
            names.append(name if name and name not in names else f"_{len(names)}_{name}")
        return names


def _leaf(head: _Head, content: _Stream, checks_sum: bool = False) -> Any:
    """Return the outline of an array that holds no others, given a stream at its content."""
    if head.kind in _DENSE:
        read = partial(_dense, head, content, checks_sum)
        return StoredArray(head.shape, read, read)
    read = partial(_read_by_scipy, head, content, checks_sum)
    if head.kind == _SPARSE:
        return StoredArray(head.shape, read)
    if head.kind == _TEXT and head.end - content.position <= _LONGEST_TEXT_BYTES:
        return Deferred(read)
    return np.zeros((0, 0))


def _dense(head: _Head, content: _Stream, checks_sum: bool, page: int | None = None) -> Any:
    """Return the numbers of an array, or of one page of it, in the type in which they are stored."""
    if head.is_complex:
        raise InputError("the array holds complex numbers, and must be real")
    stream = content.bookmark()
    kind, size = stream.tag()
    number = np.dtype(stream.order + _NUMBER_TYPES.get(kind, "V1"))
    if kind not in _NUMBER_TYPES or size != math.prod(head.shape) * number.itemsize:
        raise unreadable("an array does not hold the numbers that its shape states")
    shape = head.shape
    if page is not None:
        shape, size = shape[:2], size // shape[2]
        stream.position += page * size
    with read_by("numpy"):
        values = np.frombuffer(stream.read(size), number).reshape(shape, order="F")
    if checks_sum:
        stream.check_sum(head.end)
    return values


def _read_by_scipy(head: _Head, content: _Stream, checks_sum: bool) -> Any:
    """Copy one array into a file of its own, as the variable "v", and have SciPy read that."""
    from scipy.io import loadmat

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack(f"{order}2I", kind, len(data)) + data + bytes(-len(data) % _TAG_BYTES)

    stream, order = content.bookmark(), content.order
    axes = struct.pack(f"{order}{len(head.shape)}I", *head.shape)
    start = element(6, head.flags) + element(5, axes) + element(1, b"v")
    with read_by("scipy"), warnings.catch_warnings(action="ignore"), io.BytesIO() as file:
        file.write(b"MATLAB".ljust(HEADER_BYTES - 4) + struct.pack(f"{order}2H", 0x0100, 0x4D49))
        length = len(start) + max(0, head.end - stream.position)
        file.write(struct.pack(f"{order}2I", _ARRAY, min(length, 2**32 - 1)) + start)
        # Octave overstates the length of some text, so the end of the stream is no error here.
        while piece := stream.read_up_to(min(_PIECE_BYTES, head.end - stream.position)):
            file.write(piece)
        if checks_sum:
            stream.check_sum(head.end)
        value = loadmat(file).get("v", "a variable is missing")
    if isinstance(value, str):
        # SciPy puts its complaint in the value's place.
        raise unreadable(value)
    return value
