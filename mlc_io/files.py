"""Reading a file within limits, decoding its text, and writing one whole or not at all."""

import codecs
import io
import locale
import os
import re
import signal
import threading
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mlc_io.input_guard import check_output, note_inputs
from mlc_model.errors import InputError
from mlc_model.limits import MAX_FILE_BYTES

PathLike = str | os.PathLike[str]

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return a file's content. Errors leave naming the file to the caller."""
    too_large = InputError(f"the file is larger than the limit of {limit // 2**20} MiB")
    if "\0" in os.fspath(path):
        raise InputError("cannot be read (the path holds a null character)")
    note_inputs([path])
    try:
        if Path(path).is_dir():
            raise InputError("this is a folder; name a file in it")
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise too_large
            # A pipe has no size to go by.
            data = file.read(size or limit + 1)
    except FileNotFoundError:
        raise InputError("there is no such file; check the path") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    if len(data) > limit:
        raise too_large
    return data


def check_unpacked_size(data: bytes, what: str) -> None:
    """Refuse a zip archive that unpacks to more than a file may hold."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"the {what} unpacks to over {MAX_FILE_BYTES // 2**20} MiB")


def encoding_of(data: bytes) -> str:
    """Return the encoding that a file marks or fits; failing all, this system's code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every other byte of Latin text in UTF-16 is zero, and which ones tells the byte order.
    head = data[:400]
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # Text in a code page is almost never valid UTF-8, so a few bad bytes among good ones are damage.
    text = data.decode("utf-8", errors="replace")
    invalid, beyond_ascii = text.count("\ufffd"), len(re.findall(r"[^\0-\x7f]", text))
    if data.startswith(codecs.BOM_UTF8) or invalid <= beyond_ascii / 2:
        return "utf-8"
    return locale.getencoding() if os.name == "nt" else "cp1252"


def decode(data: bytes) -> str:
    """Return a file's text, with plain newlines and no byte-order mark."""
    text = data.decode(encoding_of(data), errors="replace")
    # Old DOS programs end a file with Ctrl-Z, and some copies are padded with zeros.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("this is not a text file; check that it is the file you meant")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Give a draft to write, and move it into place when it is done, so that no half file is left."""
    check_output(path)
    target = Path(path).resolve()
    draft = target.with_name(f".mlcsim-{uuid.uuid4().hex}.part")
    try:
        # A device or a pipe cannot be replaced, so it is written directly.
        if Path(path).is_char_device() or Path(path).is_fifo():
            yield Path(path)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with _removed_at_the_end(draft):
            yield draft
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another") from None


@contextmanager
def _removed_at_the_end(draft: Path) -> Iterator[None]:
    """Remove a draft that is left, also if the process is told to stop, which runs no `finally`."""

    def remove_and_stop(number: int, _: object) -> None:
        with suppress(OSError):
            draft.unlink()
        signal.signal(number, earlier[number])
        signal.raise_signal(number)

    remove_and_stop.removes_draft = True  # type: ignore[attr-defined]
    earlier: dict[int, Any] = {}
    # Only the main thread may set a handler. A program's own handler is left to do its work.
    if threading.current_thread() is threading.main_thread():
        for number in _STOP_SIGNALS:
            handler = signal.getsignal(number)
            if handler == signal.SIG_DFL or hasattr(handler, "removes_draft"):
                earlier[number] = handler
                signal.signal(number, remove_and_stop)
    try:
        yield
    finally:
        try:
            draft.unlink(missing_ok=True)
        finally:
            for stop_signal, handler in earlier.items():
                signal.signal(stop_signal, handler)


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Write a file whole or not at all."""
    with whole_file(path) as draft:
        draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)


def numbered_paths(path: PathLike, numbers: Sequence[int]) -> list[Path]:
    """Return the path itself for one item, and "NAME-NUMBER.SUFFIX" for each of several."""
    path = Path(path)
    if len(numbers) == 1:
        return [path]
    return [path.with_stem(f"{path.stem}-{number}") for number in numbers]


def resolve_path(text: str, folder: Path) -> Path:
    """Return a path written in a file in `folder`, with either kind of slash."""
    return folder / os.path.expanduser(text.strip().replace("\\", "/"))
