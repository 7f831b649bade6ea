"""A delivered plan for each fraction of a review."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from machine_profiles.machine import Machine
from mlc_io.logs.formats import delivery_of
from mlc_model.errors import InputError
from mlcsim.logs.delivered_files import write_delivered_plan
from mlcsim.logs.result import FractionLogs
from mlcsim.logs.review import files_kept_open
from mlcsim.workers.pool import in_parallel
from verifier.logs.plan_library import plan_and_machine
from verifier.logs.plan_match import format_of, match_log


class FractionPlan(NamedTuple):
    """A delivered plan's file, or None if it could not be written, with its plan, logs and notes."""

    file: str | None
    plan: int
    logs: tuple[int, ...]
    notes: tuple[str, ...]


def fraction_paths(fractions: Sequence[FractionLogs], path: Path) -> list[Path]:
    """Return the path itself for one fraction, and "NAME-plan2-log17.SUFFIX" for each of several."""
    if len(fractions) == 1:
        return [path]
    stems = (f"{path.stem}-plan{plan.number}-log{logs[0].number}" for plan, logs in fractions)
    return [path.with_stem(stem) for stem in stems]


def write_fraction_plans(
    fractions: Sequence[FractionLogs],
    path: Path,
    machine: Machine | None,
    add_points: bool,
    workers: int | None,
) -> list[FractionPlan]:
    """Write the delivered plan of each fraction. One that cannot be written does not stop the rest."""
    jobs = list(zip(fractions, fraction_paths(fractions, path), strict=True))
    with files_kept_open():
        return list(in_parallel(partial(_written, machine, add_points), jobs, workers, _unwritten))


def _written(
    machine: Machine | None, add_points: bool, job: tuple[FractionLogs, Path]
) -> FractionPlan:
    (plan_file, files), path = job
    try:
        logs = [delivery_of(file.stored) for file in files]
        plan, own_machine = plan_and_machine(plan_file.path, format_of(logs[0]))
        matched = [match_log(log, plan, machine or own_machine) for log in logs]
        notes = write_delivered_plan(matched, path, plan_file.path, add_points)
    except InputError as error:
        return _unwritten(job, error)
    return FractionPlan(str(path), plan_file.number, tuple(file.number for file in files), notes)


def _unwritten(job: tuple[FractionLogs, Path], error: Exception) -> FractionPlan:
    (plan_file, files), _ = job
    # The text of any other error could hold a name.
    reason = str(error) if isinstance(error, InputError) else type(error).__name__
    return FractionPlan(None, plan_file.number, tuple(file.number for file in files), (reason,))
