"""Files as they arrive: in folders, or inside zip archives, which are never unpacked to disk."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from mlc_io.files import read_bytes
from mlc_io.input_guard import note_inputs
from mlc_model.errors import InputError
from mlc_model.limits import MAX_FILE_BYTES

_ZIP_SUFFIX = ".zip"
_MAC_FOLDER = "__MACOSX"
_ENCRYPTED = 0x1
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
"""`zipfile` unpacks the other methods in pieces of any size, whatever limit it is given."""

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError)


class StoredFile(NamedTuple):
    """A file on disk or, with `entry`, the one at that place in the list of the archive `path`."""

    path: Path
    entry: int | None = None
    member: PurePosixPath = PurePosixPath()

    def __str__(self) -> str:
        return str(self.path) if self.entry is None else f"{self.path}/{self.member}"

    @property
    def name(self) -> str:
        """The name without its folders."""
        return self.path.name if self.entry is None else self.member.name

    @property
    def suffix(self) -> str:
        """The end of the name, in small letters, such as ".dlg"."""
        return PurePosixPath(self.name).suffix.lower()

    @property
    def is_inner_archive(self) -> bool:
        """Whether this is an archive inside an archive, which may hold logs but is not opened."""
        return self.entry is not None and self.suffix == _ZIP_SUFFIX

    @property
    def identity(self) -> tuple[str, int | None]:
        """What all the paths of one file share."""
        return os.path.realpath(self.path), self.entry

    def read(self) -> bytes:
        """Return the content, within the limit for any file. Errors do not name the file."""
        if self.entry is None:
            return read_bytes(self.path)
        archive = _archive(self.path)
        info = archive.infolist()[self.entry]
        if info.file_size > MAX_FILE_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")
        if info.flag_bits & _ENCRYPTED:
            raise InputError("its zip archive needs a password; unpack it first")
        if info.compress_type not in _BOUNDED_METHODS:
            raise InputError("its zip archive is compressed in an unusual way; unpack it first")
        with _zip_errors(), archive.open(info) as member:
            # An entry that understates its size is cut off here, and then fails its checksum.
            return member.read(info.file_size + 1)

    def changed_s(self) -> float | None:
        """Return when the file was last changed, in seconds since 1970, if that is known."""
        try:
            if self.entry is None:
                return self.path.stat().st_mtime
            return datetime(*_archive(self.path).infolist()[self.entry].date_time).timestamp()
        except (OSError, ValueError, OverflowError):
            return None

    def folder(self) -> tuple[str, PurePosixPath | None]:
        """Return what the files that lie beside each other share."""
        if self.entry is None:
            return os.path.realpath(self.path.parent), None
        return os.path.realpath(self.path), self.member.parent

    def siblings(self) -> list["StoredFile"]:
        """Return the files in this one's folder that have its suffix."""
        if self.entry is not None:
            beside = [
                file for file in _members(self.path) if file.member.parent == self.member.parent
            ]
        else:
            try:
                names = sorted(os.listdir(self.path.parent), key=_natural_order)
            except OSError:
                names = []
            beside = [StoredFile(self.path.with_name(n)) for n in names if not n.startswith(".")]
        return [file for file in beside if file.suffix == self.suffix]


def stored_files(path: Path) -> Iterator[tuple[StoredFile, bool]]:
    """Yield each file that a path stands for, and whether the path names that very file.

    The path may be a file, a folder, a zip archive, or a file or folder inside one, as in
    "march.zip/qa.bin". Archives in a folder are opened too, but not those in an archive. One that
    cannot be opened is yielded itself, as if it were named, so that it is not passed over.

    Raises:
        InputError: If there is no such path. The message does not name it.
    """
    if not os.path.exists(path):
        yield from _inside_archive(path)
        return
    for file in files_in(path):
        if not is_archive(file):
            yield StoredFile(file), file == path
            continue
        try:
            members = _members(file)
        except InputError:
            yield StoredFile(file), True
        else:
            yield from ((member, False) for member in members)


def is_archive(path: Path) -> bool:
    """Tell whether a path is meant as a zip archive."""
    return path.suffix.lower() == _ZIP_SUFFIX and path.is_file()


def check_archive(path: Path) -> None:
    """Raise InputError if a zip archive cannot be opened."""
    _archive(path)


@contextmanager
def archives_kept_open() -> Iterator[None]:
    """Close at the end the archives that were opened, so that they can be moved or replaced."""
    try:
        yield
    finally:
        _opened.cache_clear()


def files_in(path: Path) -> Iterator[Path]:
    """Yield a file itself, or the files in a folder and its subfolders but for hidden ones."""
    if not path.is_dir():
        yield path
        return

    def refuse(error: OSError) -> None:
        raise InputError(f"a folder in it cannot be read ({error.strerror})")

    visited = set()
    for folder, subfolders, names in os.walk(path, onerror=refuse, followlinks=True):
        # Links may lead in a circle.
        if os.path.realpath(folder) in visited:
            subfolders.clear()
            continue
        visited.add(os.path.realpath(folder))
        subfolders[:] = sorted(filter(_is_visible, subfolders), key=_natural_order)
        names = sorted(filter(_is_visible, names), key=_natural_order)
        yield from (Path(folder, name) for name in names)


def _is_visible(name: str) -> bool:
    return name == ".." or not (name.startswith(".") or name == _MAC_FOLDER)


def _natural_order(name: str) -> list[str]:
    """Return a key that sorts names as a person would, with "log9" before "log10"."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _inside_archive(path: Path) -> Iterator[tuple[StoredFile, bool]]:
    archive = next(filter(is_archive, path.parents), None)
    found = []
    if archive is not None:
        wanted = PurePosixPath(path.relative_to(archive).as_posix())
        found = [file for file in _members(archive) if file.member.is_relative_to(wanted)]
    if not found:
        raise InputError("there is no such file or folder; check the path")
    yield from ((file, file.member == wanted) for file in found)


def _members(path: Path) -> list[StoredFile]:
    """Return the visible files of an archive, in the order that they would have in a folder."""
    members = []
    for entry, info in enumerate(_archive(path).infolist()):
        # Some Windows programs write backslashes.
        name = info.filename.replace("\\", "/")
        member = PurePosixPath(name.lstrip("/"))
        if member.name and not name.endswith("/") and all(map(_is_visible, member.parts)):
            members.append(StoredFile(path, entry, member))

    def order(file: StoredFile) -> tuple[list[list[str]], list[str]]:
        return list(map(_natural_order, file.member.parent.parts)), _natural_order(file.name)

    return sorted(members, key=order)


def _archive(path: Path) -> zipfile.ZipFile:
    note_inputs([path])
    with _zip_errors():
        status = path.stat()
        return _opened(path, (status.st_mtime_ns, status.st_size), os.getpid())


@lru_cache(2)
def _opened(path: Path, _version: tuple[int, int], _process: int) -> zipfile.ZipFile:
    """Open an archive once, since its list is long. A forked process needs a file of its own."""
    return zipfile.ZipFile(path)


@contextmanager
def _zip_errors() -> Iterator[None]:
    try:
        yield
    except _ZIP_ERRORS:
        # The error's own text could hold a name.
        raise InputError("the zip archive is damaged or cut short; copy it again") from None
