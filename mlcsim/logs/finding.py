"""Finding the logs in files, folders and archives, and when each was written."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from mlc_io.logs.formats import NO_LOG_HERE, StoredLog, logs_among
from mlc_io.logs.stored import StoredFile, stored_files
from mlc_model.errors import InputError, located

_STAMP = re.compile(r"(?<!\d)(20\d{6})[_T-]?(\d{6})(?!\d)")
_COPIED_WITHIN_S = 3600
"""Files that were all changed within this time were copied, so their dates tell nothing."""


class LogFile(NamedTuple):
    """A log's number, which counts from 1 in the order of the paths, and its time if known."""

    number: int
    stored: StoredLog
    time: datetime | None


def find_logs(paths: Sequence[Path]) -> list[LogFile]:
    """Return the named files and the logs in the named folders, with a DynaLog pair as one."""
    logs = logs_among(_files(paths))
    if not logs:
        raise InputError(f"{', '.join(map(str, paths))}: {NO_LOG_HERE}")
    times = [_time_in_name(log.file) for log in logs]
    changed_s = {k: log.file.changed_s() for k, log in enumerate(logs) if times[k] is None}
    known_s = [seconds for seconds in changed_s.values() if seconds]
    if known_s and max(known_s) - min(known_s) > _COPIED_WITHIN_S:
        for k, seconds in changed_s.items():
            times[k] = datetime.fromtimestamp(int(seconds)) if seconds else None
    return [LogFile(k + 1, log, times[k]) for k, log in enumerate(logs)]


def _files(paths: Sequence[Path]) -> Iterator[tuple[StoredFile, bool]]:
    for path in paths:
        with located(path):
            yield from stored_files(path)


def _time_in_name(file: StoredFile) -> datetime | None:
    """Return the time that Varian machines put in a log's name, such as 20240131093000."""
    stamps = _STAMP.findall(file.name)
    # A DynaLog's name has the time before the patient's number, and a trajectory log's after it.
    for day, clock in stamps if file.suffix == ".dlg" else reversed(stamps):
        try:
            return datetime.strptime(day + clock, "%Y%m%d%H%M%S")
        except ValueError:
            continue
    return None
