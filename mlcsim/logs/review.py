"""Reviewing many logs at once: a verdict for each beam, and the state of the leaves over time."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from machine_profiles.lookup import MachineLike, load_machine
from mlc_io.csv_table import write_table
from mlc_io.files import PathLike
from mlc_io.logs.formats import LOG_SUFFIXES
from mlc_io.logs.stored import archives_kept_open, files_in
from mlc_model.arguments import checked_whole
from mlc_model.errors import InputError, located
from mlcsim.logs.drifts import beam_drifts
from mlcsim.logs.finding import LogFile, find_logs
from mlcsim.logs.judge import Judge, Resumption
from mlcsim.logs.result import FractionLogs, ReviewResult
from mlcsim.logs.rows import COLUMNS, NAME_COLUMNS, BeamRow
from mlcsim.logs.tally import Tally, in_time
from mlcsim.reports.log_wording import summary
from mlcsim.workers.pool import in_parallel
from verifier.criteria import Criteria
from verifier.logs.fractions import single_fractions, uneven_fractions
from verifier.logs.leaf_trends import bank_drifts, leaf_findings
from verifier.logs.plan_library import PlanFile, plan_and_machine, plan_file
from verifier.logs.resumption import resumed_beams

_DECIMALS = 4
_MOST_LISTED = 10


class LogReview(ReviewResult):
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
        machines: The names of the profiles that were used.
        plans: The plans that some log matched, or None if no plans were given.
        fractions: The logs of each fraction of those plans.
        warnings: Errors of the MU or the gantry that are getting worse, and doubtful criteria.
    """

    def __repr__(self) -> str:
        return "\n".join(summary(self))

    def write_csv(self, path: PathLike) -> None:
        """Write the rows as a table to `path`, whole or not at all, or raise InputError."""
        columns = [name for name in COLUMNS if self.has_names or name not in NAME_COLUMNS]
        write_table(path, columns, ([_cell(getattr(r, c)) for c in columns] for r in self.rows))

    def write_report(self, path: PathLike) -> None:
        """Write a self-contained HTML page to `path`, whole or not at all, or raise InputError."""
        # Matplotlib is slow to import.
        from mlcsim.reports.log_review import write_log_review

        write_log_review(self, path)


def review_logs(
    logs: PathLike | Iterable[PathLike],
    plans: PathLike | Iterable[PathLike] | None = None,
    machine: MachineLike | None = None,
    criteria: Criteria | Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    names: bool = False,
) -> LogReview:
    """Judge every delivery in some logs, and look for leaves that need attention.

    Imaging logs are counted and skipped. A damaged file gets a row of its own, and the rest go on.

    Args:
        logs: Log files, or folders or zip archives, which are searched throughout for .bin, .dlg
            and .trf files. Give the logs of one machine, since Varian's do not say whose they are.
        plans: Plan files, or folders of them. Each log is then judged against its plan, a beam
            that was interrupted and resumed is added up, and a log with no plan does not pass.
        machine: The profile through whose leaves fluence is taken. By default it is the one that
            fits each plan; with no plans, the leaves are opaque.
        criteria: The pass criteria, or a table of those to change.
        workers: The number of processes; by default one for each core.
        names: Put the paths of logs and plans in the rows. They often hold a patient's name.

    Raises:
        InputError: A path does not exist, no log or no plan is found, or an option is invalid.
    """
    criteria = Criteria.of(criteria)
    if workers is not None:
        workers = checked_whole(workers, "workers", 1, lenient=True)
    linac = None if machine is None else load_machine(machine)
    with files_kept_open():
        files = find_logs(_paths(logs, "logs"))
        library, notes = (None, []) if plans is None else _plans_in(_paths(plans, "plans"), workers)
        judge, tally = Judge(criteria, linac, library, names), Tally()
        for beams in in_parallel(judge.judge_log, files, workers, judge.lost_log):
            tally.add(beams)
        rows = _with_resumed_beams(tally, judge, files, workers) if library else tally.rows
    rows = sorted(rows, key=lambda row: in_time(row.logged_at, row.log))
    histories = tally.histories()
    notes += [drift for history in histories for drift in bank_drifts(history)]
    notes += _notes_on_files(tally, library, rows, len(files))
    drifts = [drift for history in histories for drift in beam_drifts(history, rows)]
    matched = {row.plan for row in rows}
    return LogReview(
        rows=tuple(rows),
        logs=len(files),
        imaging_logs=tally.imaging_logs,
        findings=tuple(finding for each in histories for finding in leaf_findings(each)),
        histories=histories,
        criteria=criteria,
        notes=tuple(notes),
        has_names=names,
        machines=tuple(tally.machines),
        plans=tuple(plan for plan in library if plan.number in matched) if library else None,
        fractions=tuple(_fraction_logs(tally, library or [], files)),
        warnings=(*criteria.warnings, *drifts),
    )


@contextmanager
def files_kept_open() -> Iterator[None]:
    """Keep archives and plans in memory for the work inside only, since their files may change."""
    with archives_kept_open():
        try:
            yield
        finally:
            plan_and_machine.cache_clear()


def _paths(given: PathLike | Iterable[PathLike], name: str) -> list[Path]:
    is_one = isinstance(given, str | bytes | os.PathLike) or not isinstance(given, Iterable)
    paths: list[Any] = [given] if is_one else list(given)  # type: ignore[arg-type]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"{name} must be the path of a file or folder, or a list of such paths")
    return [Path(path) for path in paths]


def _plans_in(paths: list[Path], workers: int | None) -> tuple[list[PlanFile], list[str]]:
    """Return the plans in some files or folders, and a note of the other files."""
    by_identity: dict[str, Path] = {}
    for path in paths:
        with located(path):
            if not os.path.exists(path):
                raise InputError("there is no such file or folder; check the path")
            for file in files_in(path):
                if file.suffix.lower() not in LOG_SUFFIXES:
                    by_identity.setdefault(os.path.realpath(file), file)
    files = list(by_identity.values())
    found = in_parallel(plan_file, files, workers, lambda *_: None, progress=False)
    read = [plan for plan in found if plan]
    originals = [plan for plan in read if not plan.delivered]
    plans = [plan._replace(number=number) for number, plan in enumerate(originals, 1)]
    if read and not plans:
        raise InputError(
            "only delivered plans were given; give the plans that were to be delivered"
        )
    if not plans:
        raise InputError(
            f"{', '.join(map(str, paths))}: no plan can be read here; 'mlcsim verify' on a file "
            "tells what is wrong with it"
        )
    notes = []
    if len(read) < len(files):
        notes.append(f"files among the plans that cannot be read as one: {len(files) - len(read)}")
    if len(plans) < len(read):
        notes.append(
            f"delivered plans among the plans, which are not used: {len(read) - len(plans)}"
        )
    return plans, notes


def _with_resumed_beams(
    tally: Tally, judge: Judge, files: Sequence[LogFile], workers: int | None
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


def _notes_on_files(
    tally: Tally, library: list[PlanFile] | None, rows: list[BeamRow], logs: int
) -> Iterator[str]:
    if library:
        yield from _first_few(list(uneven_fractions(tally.portions_in_time(), library)))
    if tally.copies:
        copies = [f"log {copy} of log {original}" for copy, original in tally.copies.items()]
        yield f"some logs are copies, and add no dose: {', '.join(_first_few(copies))}"
    if any(row.logged_at is None for row in rows if row.beam) and logs > 1:
        yield "logs with no date are taken in the order of their names"


def _fraction_logs(
    tally: Tally, library: list[PlanFile], files: list[LogFile]
) -> Iterator[FractionLogs]:
    for portions in single_fractions(tally.portions_in_time()):
        numbers = dict.fromkeys(portion.log for portion in portions)
        yield FractionLogs(library[portions[0].plan - 1], tuple(files[k - 1] for k in numbers))


def _first_few(texts: list[str]) -> list[str]:
    if len(texts) <= _MOST_LISTED:
        return texts
    return [*texts[:_MOST_LISTED], f"and {len(texts) - _MOST_LISTED} more like these"]


def _cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return "; ".join(map(str, value))
    return round(value, _DECIMALS) if isinstance(value, float) else value
