"""Reviewing many logs at once: a verdict for each beam, and the state of the leaves over time."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from machine_profiles.lookup import MachineLike, load_machine
from mlc_io.csv_table import write_table
from mlc_io.files import PathLike
from mlc_model.errors import InputError, located
from mlc_model.plan import Leaf
from mlcsim.logs.finding import LOG_SUFFIXES, LogFile, files_in, find_logs
from mlcsim.logs.judge import Judge, JudgedBeam, Resumption
from mlcsim.logs.rows import COLUMNS, NAME_COLUMNS, BeamRow, Status
from mlcsim.workers.pool import in_parallel
from verifier.criteria import Criteria
from verifier.logs.fractions import uneven_fractions
from verifier.logs.leaf_health import ErrorByGantry
from verifier.logs.leaf_trends import (
    BeamHealth,
    LeafFinding,
    MlcHistory,
    bank_drifts,
    leaf_findings,
)
from verifier.logs.plan_library import PlanFile, outlines_in, plan_and_machine
from verifier.logs.resumption import Portion, resumed_beams

REVIEW_VERSION = 1
_DECIMALS = 4
_MOST_LISTED = 10


@dataclass(frozen=True, eq=False)
class LogReview:
    """The result of `review_logs`.

    Attributes:
        rows: A row for each treatment beam, and for each log that could not be judged, by time.
        logs: The number of logs found. A DynaLog pair is one.
        imaging_logs: How many of them were of imaging, and so were skipped.
        findings: The leaves that stand out from their neighbours or are getting worse. They are
            warnings, and fail nothing.
        histories: The leaf measures behind the findings, for each MLC.
        criteria: The criteria that were applied.
        notes: What else the reader should know.
        has_names: Whether the rows hold the names of files.
    """

    rows: tuple[BeamRow, ...]
    logs: int
    imaging_logs: int
    findings: tuple[LeafFinding, ...]
    histories: tuple[MlcHistory, ...]
    criteria: Criteria
    notes: tuple[str, ...]
    has_names: bool

    @property
    def passed(self) -> bool:
        """Whether there is a treatment beam, every log could be judged, and every beam passed."""
        return bool(self.rows) and all(row.passed for row in self.rows)

    @property
    def counts(self) -> dict[str, int]:
        """The number of rows with each status."""
        counted = Counter(row.status for row in self.rows)
        return {status.value: counted[status] for status in Status}

    def to_dict(self) -> dict[str, Any]:
        """Return the review as JSON values, as the command line prints it."""
        return {
            "format_version": REVIEW_VERSION,
            "passed": self.passed,
            "logs": self.logs,
            "imaging_logs": self.imaging_logs,
            "counts": self.counts,
            "leaf_findings": [finding.to_dict() for finding in self.findings],
            "notes": list(self.notes),
            "criteria": {key: None if v == float("inf") else v for key, v in self.criteria},
            "beams": [row.to_dict() for row in self.rows],
        }

    def write_csv(self, path: PathLike) -> None:
        """Write the rows as a table, whole or not at all; InputError if that cannot be done."""
        columns = [name for name in COLUMNS if self.has_names or name not in NAME_COLUMNS]
        write_table(path, columns, ([_cell(getattr(r, c)) for c in columns] for r in self.rows))

    def write_report(self, path: PathLike) -> None:
        """Write a self-contained HTML page, whole or not at all; InputError if that cannot be done."""
        from mlcsim.reports.log_review import write_log_review

        write_log_review(self, path)


def review_logs(
    logs: PathLike | Iterable[PathLike],
    plans: PathLike | None = None,
    machine: MachineLike | None = None,
    criteria: Criteria | Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    names: bool = False,
) -> LogReview:
    """Judge every delivery in some logs, and look for leaves that need attention.

    Imaging logs are counted and skipped. A damaged file gets a row of its own, and the rest go on.

    Args:
        logs: Log files, or folders, which are searched with their subfolders for .bin, .dlg and
            .trf files. Give the logs of one machine, since Varian's do not say whose they are.
        plans: A plan file, or a folder of them. Each log is then judged against its plan, a beam
            that was interrupted and resumed is added up, and a log with no plan does not pass.
        machine: The profile through whose leaves fluence is taken. By default it is the one that
            fits each plan; with no plans, the leaves are opaque.
        criteria: The pass criteria, or a table of those to change.
        workers: The number of processes; by default one for each core.
        names: Put the paths of logs and plans in the rows. They often hold a patient's name.

    Raises:
        InputError: A path does not exist, no log or no plan is found, or an option is invalid.
    """
    if not isinstance(criteria, Criteria):
        with located("criteria"):
            criteria = Criteria.parse(criteria or {})
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers is {workers!r}; give a whole number of 1 or more")
    files = find_logs([logs] if isinstance(logs, str | os.PathLike) else list(logs))
    library, notes = (None, []) if plans is None else _plans_in(Path(plans), workers)
    linac = None if machine is None else load_machine(machine)
    judge = Judge(criteria, linac, library, names)

    tally = _Tally()
    try:
        for beams in in_parallel(judge.judge_log, files, workers, judge.lost_log):
            tally.add(beams)
        rows = _with_resumed_beams(tally, judge, files, workers) if library else tally.rows
    finally:
        # The files may have changed by the next review.
        plan_and_machine.cache_clear()
    histories = tally.histories()
    notes += [drift for history in histories for drift in bank_drifts(history)]
    if library:
        notes += _first_few(list(uneven_fractions(tally.portions_in_time(), library)))
    if tally.copies:
        copies = [f"log {copy} of log {original}" for copy, original in tally.copies.items()]
        notes.append(f"some logs are copies, and add no dose: {', '.join(_first_few(copies))}")
    if any(row.logged_at is None for row in rows if row.beam) and len(files) > 1:
        notes.append("logs with no date are taken in the order of their names")
    return LogReview(
        rows=tuple(sorted(rows, key=lambda row: _in_time(row.logged_at, row.log))),
        logs=len(files),
        imaging_logs=tally.imaging_logs,
        findings=tuple(finding for each in histories for finding in leaf_findings(each)),
        histories=histories,
        criteria=criteria,
        notes=tuple(notes),
        has_names=names,
    )


class _Tally:
    """What is kept of each log, which is a few kilobytes a beam and none of its samples."""

    def __init__(self) -> None:
        self.imaging_logs = 0
        self.rows: list[BeamRow] = []
        self.portions: dict[Portion, BeamRow] = {}
        self.copies: dict[int, int] = {}
        """For each log that repeats the samples and the time of an earlier one, that one's number."""
        self._originals: dict[tuple[object, ...], int] = {}
        self._beams: dict[str, list[BeamHealth]] = defaultdict(list)
        self._leaves: dict[str, tuple[Leaf, ...]] = {}
        self._by_gantry: dict[str, ErrorByGantry] = {}

    def add(self, beams: list[JudgedBeam]) -> None:
        if not beams:
            self.imaging_logs += 1
        elif all(beam.fingerprint for beam in beams):
            first = beams[0].row
            content = (first.logged_at, *(beam.fingerprint for beam in beams))
            if self._originals.setdefault(content, first.log) != first.log:
                self.copies[first.log] = self._originals[content]
        for row, mlc, leaves, health, by_gantry, portion, _ in beams:
            self.rows.append(row)
            if portion:
                self.portions[portion] = row
            if mlc and health and by_gantry:
                self._beams[mlc].append(BeamHealth(row.log, row.logged_at, health))
                self._leaves[mlc] = leaves
                earlier = self._by_gantry.get(mlc)
                self._by_gantry[mlc] = earlier.plus(by_gantry) if earlier else by_gantry

    def portions_in_time(self) -> list[Portion]:
        """Return the portions of all logs but the copies."""
        originals = (portion for portion in self.portions if portion.log not in self.copies)
        return sorted(originals, key=lambda portion: _in_time(portion.time, portion.log))

    def histories(self) -> tuple[MlcHistory, ...]:
        return tuple(
            MlcHistory(
                mlc,
                self._leaves[mlc],
                sorted(beams, key=lambda beam: _in_time(beam.time, beam.log)),
                self._by_gantry[mlc],
            )
            for mlc, beams in self._beams.items()
        )


def _first_few(texts: list[str]) -> list[str]:
    if len(texts) <= _MOST_LISTED:
        return texts
    return [*texts[:_MOST_LISTED], f"and {len(texts) - _MOST_LISTED} more like these"]


def _in_time(time: datetime | None, log: int) -> tuple[datetime, int]:
    """Return a key that sorts by time, with the undated last and in the order of their names."""
    return time or datetime.max, log


def _plans_in(path: Path, workers: int | None) -> tuple[list[PlanFile], list[str]]:
    """Return the plans in a file or folder, and a note of the other files."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder; check the path")
    files = [file for file in files_in(path) if file.suffix.lower() not in LOG_SUFFIXES]
    plans: list[PlanFile] = []
    found = in_parallel(outlines_in, files, workers, lambda *_: (), progress=False)
    for file, outlines in zip(files, found, strict=True):
        if outlines:
            plans.append(PlanFile(len(plans) + 1, file, outlines))
    if not plans:
        raise InputError(
            f"{path}: no plan can be read here; 'mlcsim verify' on a file tells what is wrong with it"
        )
    notes = []
    if len(plans) < len(files):
        notes.append(f"files among the plans that cannot be read as one: {len(files) - len(plans)}")
    return plans, notes


def _with_resumed_beams(
    tally: _Tally, judge: Judge, files: Sequence[LogFile], workers: int | None
) -> list[BeamRow]:
    """Return the rows, with one in place of those that are parts of the same delivery."""
    assert judge.plans is not None
    chains = list(resumed_beams(tally.portions_in_time()))
    resumptions = [
        Resumption(judge.plans[chain[0].plan - 1], [(files[p.log - 1], p.match) for p in chain])
        for chain in chains
    ]
    # Rows are told apart by identity, since two beams of one log may have equal figures.
    replaced: dict[int, BeamRow | None] = {}
    wholes = in_parallel(judge.judge_resumed, resumptions, workers, judge.lost_resumed, False)
    for (first, *later), whole in zip(chains, wholes, strict=True):
        replaced[id(tally.portions[first])] = whole
        replaced |= {id(tally.portions[portion]): None for portion in later}
    added_up = {(portion.log, portion.match) for chain in chains for portion in chain}
    for portion, row in tally.portions.items():
        if (tally.copies.get(portion.log), portion.match) in added_up:
            replaced[id(row)] = None
    rows = (replaced.get(id(row), row) for row in tally.rows)
    return [row for row in rows if row is not None]


def _cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return "; ".join(map(str, value))
    return round(value, _DECIMALS) if isinstance(value, float) else value
