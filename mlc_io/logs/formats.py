"""Finding machine logs of any kind, and reading them."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from mlc_io.files import PathLike
from mlc_io.logs import dynalog, trajectory_format, trajectory_log, trf
from mlc_io.logs.dynalog_pairs import FolderOfPairs, Pair, missing_twin
from mlc_io.logs.stored import (
    StoredFile,
    archives_kept_open,
    check_archive,
    is_archive,
    stored_files,
)
from mlc_model.delivery import Delivery
from mlc_model.errors import InputError, located

LOG_SUFFIXES = (".bin", ".dlg", ".trf")
NO_LOG_HERE = f"there is no log here; a log's name ends in {', '.join(LOG_SUFFIXES)}"


class StoredLog(NamedTuple):
    """A log's file and, for a DynaLog, the pair that it belongs to."""

    file: StoredFile
    pair: Pair | None = None

    @property
    def files(self) -> tuple[StoredFile, ...]:
        """All the files that hold the log."""
        return (self.pair.bank_a, self.pair.bank_b) if self.pair else (self.file,)


def read_log(path: PathLike) -> Delivery:
    """Read the log of a real delivery.

    Args:
        path: A Varian trajectory log (.bin), an Elekta TRF (.trf), or either file of a Varian
            DynaLog pair (.dlg), whose other file must lie beside it. It may also be a zip archive
            that holds one log, or a log inside an archive, as in "march.zip/qa.bin".

    Returns:
        A Delivery with one beam for each beam in the log, ready for `verify` or `match_log`.
        Each beam's `record` holds what the log says besides positions, such as the MU that were
        ordered. No name is read from the file.

    Raises:
        InputError: The file is missing, damaged, of another kind, or holds no dose.
    """
    with located(path):
        return delivery_in(Path(path))


def delivery_in(path: Path) -> Delivery:
    """Do the work of `read_log`, with errors that keep their class and do not name the file."""
    with archives_kept_open():
        logs = [StoredLog(StoredFile(path))] if path.is_dir() else logs_among(stored_files(path))
        if not logs:
            raise InputError(NO_LOG_HERE)
        if len(logs) > 1:
            raise InputError(
                f"it holds {len(logs)} logs; name one, as in ARCHIVE.zip/LOG, or review them all "
                "with 'mlcsim log'"
            )
        pair = logs[0].pair
        # Only here, where the user gave one file's name, may a message hold the other's.
        if pair and pair.bank_a.entry is None and (twin := missing_twin(pair)):
            raise InputError(f"its {twin[0]} file is missing; put {twin} in the same folder")
        return delivery_of(logs[0])


def logs_among(files: Iterable[tuple[StoredFile, bool]]) -> list[StoredLog]:
    """Return each log once, given what `stored_files` yields. A file that was named counts as one."""
    logs: dict[object, StoredLog] = {}
    folders: dict[object, FolderOfPairs] = {}
    for file, is_named in files:
        if not (is_named or file.suffix in LOG_SUFFIXES or file.is_inner_archive):
            continue
        log = StoredLog(file)
        if file.suffix == ".dlg":
            if (folder := file.folder()) not in folders:
                folders[folder] = FolderOfPairs(file.siblings())
            log = StoredLog(file, folders[folder].pair_of(file))
        logs.setdefault(log.files[0].identity, log)
    return list(logs.values())


def delivery_of(log: StoredLog) -> Delivery:
    """Return the delivery in a log that was found. Errors name no file."""
    if log.pair:
        return _from_pair(log.pair)
    if log.file.is_inner_archive:
        raise InputError("this is a zip archive inside another; unpack the outer one first")
    if log.file.entry is None and is_archive(log.file.path):
        check_archive(log.file.path)
    data = log.file.read()
    if data.startswith(trajectory_format.MAGIC):
        return trajectory_log.delivery_from_trajectory_log(data)
    if trf.is_trf(data):
        return trf.delivery_from_trf(data)
    if dynalog.is_dynalog(data):
        # Its suffix was changed, as to .txt for a mail.
        return _from_pair(FolderOfPairs(log.file.siblings()).pair_of(log.file))
    raise InputError(
        "this is no DynaLog (.dlg), trajectory log (.bin) or TRF (.trf), or its start is missing"
    )


def _from_pair(pair: Pair) -> Delivery:
    if pair.problem:
        raise InputError(pair.problem)
    return dynalog.delivery_from_dynalog(pair.bank_a, pair.bank_b, pair.by_content)
