"""Running a study, or what is left of it, and writing its table and report."""

import csv
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlc_io import csv_table
from mlc_io.files import PathLike, whole_file
from mlc_io.input_guard import guarding_inputs, note_outputs
from mlc_model.arguments import checked_whole
from mlc_model.errors import InputError, located
from mlc_model.plan import Plan
from mlc_model.progress import report_progress
from mlcsim.reports.study import write_study_report
from mlcsim.study.cluster import DaskPool
from mlcsim.study.findings import findings
from mlcsim.study.grid import RunGrid
from mlcsim.study.journal import Journal
from mlcsim.study.run import COMPLEXITY, Cell, Result, execute
from mlcsim.study.schema import Study, read_study
from mlcsim.study.summary import Summary
from mlcsim.workers.pool import LocalPool, Pool, as_finished
from verifier.criteria import Criteria
from verifier.report import FIGURES

_RESULT_COLUMNS = (
    *FIGURES,
    "violations",
    "remark",
    "error",
    "limited_by",
    *COMPLEXITY,
    "interlocked",
    "plan_label",
    "plan_uid",
)
_MOST_LISTED = 30
_MOST_WORKERS = 1024


@dataclass(frozen=True)
class StudyResult:
    """What a study found, and where it wrote it.

    Attributes:
        name: The study's name.
        runs: The number of runs.
        passed: How many passed.
        errors: How many could not be run at all.
        reused: How many had been done before.
        ranking: The varied factors with their `score` and `effects`, the highest score first.
            Maps, plans and seeds are the sample, and are not ranked.
        first_errors, first_thresholds: The start of those columns of the table, in words.
        csv: The table, with a row for each run.
        html: The report.
        on_target: How many runs were on target.
        findings: A sentence for each thing that was varied. The first is the study's answer.
        notes: What was left out of a folder or a plan, or assumed in reading one.
    """

    name: str
    runs: int
    passed: int
    errors: int
    reused: int
    ranking: list[dict[str, Any]]
    first_errors: list[str]
    first_thresholds: list[str]
    csv: Path
    html: Path
    on_target: int = 0
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def run_study(
    path: PathLike,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    strict: bool = False,
    criteria: Criteria | Mapping[str, Any] | None = None,
    report: PathLike | None = None,
) -> StudyResult:
    """Run a study file, and write its table and report.

    Results are saved as they finish. Runs that are already in `out` are not repeated.

    Args:
        path: A TOML file. Paths in it are taken from its own folder.
        out: The folder for results; by default mlcsim-results/NAME.
        workers: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, to use its cluster instead.
        strict: Fail a run that is off target, whatever the file's criteria say.
        criteria: Changes to the pass criteria, which go before those of the file.
        report: The HTML file to write; by default report.html in `out`.

    Raises:
        InputError: If the study is not valid, `out` cannot be written or the cluster cannot be
            used. A run that cannot be done raises nothing; it is counted in `errors`.
    """
    if workers is not None:
        workers = checked_whole(workers, "workers", 1, _MOST_WORKERS, lenient=True)
        if scheduler:
            raise InputError("give either a scheduler, or one or more workers")
    folder = Path("mlcsim-results", Path(path).stem) if out is None else Path(out)
    table, record = folder / "results.csv", folder / "runs.jsonl"
    page = folder / "report.html" if report is None else Path(report)
    with guarding_inputs():
        with located(path):
            study = _with_criteria(read_study(path), criteria or {}, strict)
            grid = RunGrid(study, Path(path).parent)
        note_outputs([table, page, record])
        with Journal(record) as journal:
            pool: Pool = DaskPool(scheduler) if scheduler else LocalPool(execute, workers)
            with closing(pool):
                reused = _run_what_is_left(grid, journal, pool)
            summary = _write_table(grid, journal, table)
        found = findings(summary)
        write_study_report(summary, found, page)
    return StudyResult(
        study.name,
        summary.runs,
        summary.passed,
        summary.errors,
        reused,
        summary.ranking(),
        first_errors=[
            f"{summary.label(run)}: {run['error']}" for run in summary.first_errors[:_MOST_LISTED]
        ],
        first_thresholds=[
            f"{study.threshold.key} = {run['threshold']:.4g} for {summary.label(run)}"
            for run in summary.examples[:_MOST_LISTED]
            if study.threshold and "threshold" in run
        ],
        csv=table,
        html=page,
        on_target=summary.on_target,
        findings=found,
        notes=grid.notes,
    )


def _with_criteria(study: Study, changes: Criteria | Mapping[str, Any], strict: bool) -> Study:
    typed = Criteria.of(changes).model_dump(exclude_unset=True)
    criteria = Criteria.parse(study.criteria.model_dump(exclude_unset=True) | typed)
    return study.model_copy(update={"criteria": criteria.strict() if strict else criteria})


def _run_what_is_left(grid: RunGrid, journal: Journal, pool: Pool) -> int:
    """Add the missing results to the journal, and return how many were there already."""
    reused = 0

    def to_do() -> Iterator[Cell]:
        nonlocal reused
        for cell in grid:
            if journal.is_done(cell.key):
                reused += 1
            else:
                yield cell

    for done, (cell, result) in enumerate(as_finished(to_do(), pool, _worker_died), 1):
        journal.add(cell.key, result)
        report_progress((done + reused) / grid.size)
    return reused


def _worker_died(_: Cell, error: Exception) -> Result:
    return {"error": f"its worker died ({type(error).__name__})", "crashed": True}


def _write_table(grid: RunGrid, journal: Journal, path: Path) -> Summary:
    """Write one row for each run, in the study's order whatever order they finished in."""
    columns = list(grid.factor_names)
    if grid.study.threshold:
        columns.append("threshold")
    columns += _RESULT_COLUMNS
    summary = Summary(grid)
    # No byte-order mark: programs read this table, and know its first column as "input".
    with (
        whole_file(path) as draft,
        open(draft, "w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        table = csv.writer(file)
        table.writerow(columns)
        for cell in grid:
            result = journal.result(cell.key)
            if isinstance(plan := cell.run.source, Plan):
                result |= {"plan_label": plan.label, "plan_uid": plan.uid}
            summary.add(cell, result)
            row = {**cell.factors, **result}
            table.writerow(csv_table.cell(row.get(column)) for column in columns)
    return summary
