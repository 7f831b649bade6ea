"""The command `log`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import json_text, print_list, print_table, progress_bar

if TYPE_CHECKING:
    from machine_profiles.machine import Machine
    from mlc_model.delivery import Delivery
    from mlcsim.logs.fraction_plans import FractionPlan
    from mlcsim.logs.review import LogReview
    from verifier.criteria import Criteria

_LOG_HELP = "Varian DynaLogs or trajectory logs, Elekta TRFs, or folders or zip archives of them."
_PLANS_HELP = "Judge each log against its plan in this file or folder; may be repeated."
_FLUENCE_HELP = "Write one log's delivered fluence: .csv, .npy or .optimal_fluence."
_FLUENCE_PIXEL_MM = 1.0
_MOST_BEAMS_PRINTED = 40


def log(
    paths: Annotated[list[Path], Argument(metavar="LOG_OR_FOLDER...", help=_LOG_HELP)],
    machine: flags.OptionalMachine = None,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
    strict: flags.Strict = False,
    plans: Annotated[list[Path] | None, Option(metavar="FOLDER", help=_PLANS_HELP)] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each beam.")] = None,
    names: Annotated[
        bool, Option("--names", help="Show the names of files, which may name patients.")
    ] = False,
    workers: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Processes to use. [default: one for each core]"),
    ] = None,
    samples: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write a row for each sample of one log.")
    ] = None,
    control_points: flags.ControlPoints = None,
    fluence: Annotated[Path | None, Option(metavar="MAP", help=_FLUENCE_HELP)] = None,
    beam: plan_flags.Beams = None,
    delivered_plan: plan_flags.DeliveredPlan = None,
    add_points: plan_flags.AddPoints = False,
) -> None:
    """Judge real deliveries by their logs.

    One log gives its errors of leaves, jaws, angles and MU, its holds, and expected against actual
    fluence. Several logs, a folder, --plans, --csv or --names give a review: a verdict for each
    beam, and the leaves that stand out or are getting worse. With --machine, fluence is taken
    through that machine's leaves. With --plans, --delivered-plan writes a plan for each fraction.
    """
    flags.announce_compiling()
    criteria = flags.criteria(criterion, strict)
    if overrides and not machine:
        raise InputError("--set changes a profile; name one with --machine")
    plan_flags.check_delivered_plan(delivered_plan, add_points)
    if delivered_plan and not plans:
        raise InputError("--delivered-plan needs the plan that was delivered; add --plans")
    outputs = [report, csv, samples, control_points, fluence, delivered_plan]
    flags.protect_inputs([*paths, *(plans or ())], outputs)
    linac = mlcsim.load_machine(machine, flags.assignments(overrides)) if machine else None
    if len(paths) == 1 and not (plans or csv or names) and _is_one_log(paths[0]):
        delivery = _picked(paths[0], beam)
        _judge_one(
            paths[0], delivery, linac, criteria, as_json, report, samples, control_points, fluence
        )
    if samples or control_points or fluence or beam:
        raise InputError(
            "--samples, --control-points, --fluence and --beam take one log, "
            "without --plans, --csv or --names; run them by themselves"
        )
    flags.protect_inputs(_files_read(paths, plans or []), [])
    with progress_bar("logs"):
        review = mlcsim.review_logs(
            paths, plans or None, linac, criteria, workers=workers, names=names
        )
    if not review.rows:
        raise InputError(
            f"there is no treatment to judge: all {review.logs} logs are of imaging alone"
        )
    if csv:
        review.write_csv(csv)
    if report:
        review.write_report(report)
    written = None
    if delivered_plan:
        written = _write_plans(review, delivered_plan, [csv, report], linac, add_points, workers)
    _finish_review(review, as_json, {"table": csv, "report": report}, written)


def _is_one_log(path: Path) -> bool:
    """Tell whether a path is a file, or an archive with a single log."""
    from mlc_io.logs.stored import archives_kept_open
    from mlcsim.logs.finding import find_logs

    with archives_kept_open():
        return not path.is_dir() and len(find_logs([path])) == 1


def _files_read(paths: list[Path], plans: list[Path]) -> list[Path]:
    """Return what a review's workers read. An earlier table or report may lie among the plans."""
    from mlc_io.logs.stored import archives_kept_open, files_in
    from mlcsim.logs.finding import find_logs

    with archives_kept_open():
        read = [file.path for log in find_logs(paths) for file in log.stored.files]
    for path in [*paths, *plans]:
        with located(path):
            inside = list(files_in(path))
        read += [file for file in inside if file.suffix.lower() not in (".csv", ".html", ".htm")]
    return read


def _picked(path: Path, numbers: list[int] | None) -> "Delivery":
    """Return a log with only the beams of those numbers, which count from 1 in the log."""
    delivery = mlcsim.read_log(path)
    if not numbers:
        return delivery
    present = [beam.planned.number for beam in delivery.beams]
    if absent := [number for number in numbers if number not in present]:
        raise InputError(
            f"{path}: there is no beam {absent[0]}; the log has {', '.join(map(str, present))}"
        )
    notes = list(delivery.notes)
    if left_out := [str(number) for number in present if number not in numbers]:
        notes.append(f"left out, as not picked: beam {', '.join(left_out)}")
    beams = tuple(beam for beam in delivery.beams if beam.planned.number in numbers)
    return replace(delivery, beams=beams, notes=tuple(notes))


def _judge_one(
    path: Path,
    delivery: "Delivery",
    linac: "Machine | None",
    criteria: "Criteria",
    as_json: bool,
    report: Path | None,
    samples: Path | None,
    control_points: Path | None,
    fluence: Path | None,
) -> NoReturn:
    from mlcsim.cli.summary import finish
    from verifier.logs.plan_match import on_machine

    with located(path):
        if linac:
            delivery = on_machine(delivery, linac)
        result = mlcsim.verify(delivery, None, criteria)
    if fluence:
        _write_fluence(delivery, linac, fluence, [report, samples, control_points])
    if samples:
        mlcsim.write_samples(delivery, samples)
    if control_points:
        mlcsim.write_control_points(result, control_points)
    count = sum(len(beam.time_s) for beam in delivery.beams)
    tnmu = sum(beam.delivered_mu for beam in result.beams) if delivery.absolute_mu else None
    # A log's file is often named after the patient, so the title leaves the name out.
    title = f"log of {count} samples at {1000 * delivery.period_s:g} ms"
    extra = {"samples": count, "period_s": delivery.period_s, "tnmu": tnmu}
    # Without absolute MU, the keys that end in "_mu" hold percent of the beam.
    extra["absolute_mu"] = delivery.absolute_mu
    finish(result, title, as_json, report, extra)


def _write_fluence(
    delivery: "Delivery", linac: "Machine | None", path: Path, taken: list[Path | None]
) -> None:
    """Write each beam's delivered fluence. Several beams get numbered files."""
    from mlc_io.files import numbered_paths

    maps = [mlcsim.plan_fluence(beam.actual, _FLUENCE_PIXEL_MM, linac) for beam in delivery.beams]
    flags.protect_inputs([], [*taken, *numbered_paths(path, range(1, len(maps) + 1))])
    mlcsim.write_fluence(maps, path)


def _write_plans(
    review: "LogReview",
    path: Path,
    taken: list[Path | None],
    linac: "Machine | None",
    add_points: bool,
    workers: int | None,
) -> list["FractionPlan"]:
    from mlcsim.logs.fraction_plans import fraction_paths, write_fraction_plans

    flags.protect_inputs([], [*taken, *fraction_paths(review.fractions, path)])
    with progress_bar("delivered plans"):
        return write_fraction_plans(review.fractions, path, linac, add_points, workers)


def _finish_review(
    review: "LogReview",
    as_json: bool,
    files: dict[str, Path | None],
    plans: list["FractionPlan"] | None,
) -> NoReturn:
    """Print the result, and exit with the verdict."""
    from mlcsim.logs.rows import Status

    if as_json:
        extra = {} if plans is None else {"delivered_plans": [plan._asdict() for plan in plans]}
        print(json_text(review.to_dict() | extra), end="")
    else:
        _print_review(review)
        if plans is not None:
            _print_plans(plans)
        for label, path in files.items():
            if path:
                print(f"{label}: {path}")
    is_unwritten = any(plan.file is None for plan in plans or ())
    if is_unwritten or all(row.status == Status.DAMAGED for row in review.rows):
        raise typer.Exit(2)
    raise typer.Exit(0 if review.passed else 1)


def _print_review(review: "LogReview") -> None:
    from mlcsim.logs.rows import Status
    from mlcsim.reports import log_wording as words

    verdict = words.verdict_words(review)
    colour = {"PASS": "green", "FAIL": "red"}.get(verdict, "yellow")
    typer.echo(f"{typer.style(verdict, fg=colour, bold=True)}  {words.title(review)}")
    print("\n".join(words.headline_lines(review)))
    notes = [*review.notes, *words.merged_notes(review)]
    if len(review.rows) <= _MOST_BEAMS_PRINTED:
        print_table(*words.beam_table(review))
    else:
        notes.insert(0, "--report and --csv list every beam")
    if unmatched := words.without_plan(review):
        print(f"no plan: {unmatched}")
    for status in (Status.FAILED, Status.DAMAGED, Status.NOT_JUDGED):
        rows = (row for row in review.rows if row.status == status)
        lines = ["\n    ".join([f"{row.label}:", *words.own_failures(row)]) for row in rows]
        print_list(status.value, lines)
    several_mlcs = len(review.histories) > 1
    print_list("leaf", [f"{f} [{f.mlc}]" if several_mlcs else str(f) for f in review.findings])
    print_list("warning", review.warnings)
    print_list("note", notes)
    if not review.passed and not review.has_names:
        print("note: logs are numbered in the order of their paths; --names shows the files")


def _print_plans(plans: list["FractionPlan"]) -> None:
    from mlcsim.reports.log_wording import listed_logs

    if not plans:
        print("delivered plan: none was written, since no log matched a plan")
    lines = [
        "\n    ".join([f"{file or 'not written'} (plan {plan}, {listed_logs(logs)})", *notes])
        for file, plan, logs, notes in sorted(plans, key=lambda each: each.file is not None)
    ]
    print_list("delivered plan", lines)
