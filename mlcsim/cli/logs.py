"""The command `log`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags
from mlcsim.cli.terminal import json_text, print_list, progress_bar, verdict

if TYPE_CHECKING:
    from machine_profiles.machine import Machine
    from mlc_model.delivery import Delivery
    from mlcsim.logs.review import LogReview
    from verifier.criteria import Criteria

_LOG_HELP = "Varian DynaLogs or trajectory logs, Elekta TRFs, or folders of them."
_FLUENCE_HELP = "Write one log's delivered fluence: .csv, .npy or .optimal_fluence."
_FLUENCE_PIXEL_MM = 1.0

DeliveredPlan = Annotated[
    Path | None,
    Option(
        metavar="OUT.dcm",
        help="Write what was delivered as a plan of the same case, for computing its dose.",
        rich_help_panel="Output",
    ),
]
AddPoints = Annotated[
    bool,
    Option(
        "--add-points",
        help="Give the delivered plan more control points where its own cannot hold the error.",
        rich_help_panel="Output",
    ),
]


def check_delivered_plan(path: Path | None, add_points: bool) -> None:
    """Refuse --delivered-plan or --add-points that cannot be met, before any long work is done."""
    from mlc_io.plans.formats import plan_suffix

    if path is not None:
        plan_suffix(path)
    elif add_points:
        raise InputError("--add-points is for a delivered plan; add --delivered-plan OUT.dcm")


def log(
    paths: Annotated[list[Path], Argument(metavar="LOG_OR_FOLDER...", help=_LOG_HELP)],
    machine: flags.OptionalMachine = None,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
    strict: flags.Strict = False,
    plans: Annotated[
        Path | None, Option(metavar="FOLDER", help="Judge each log against its plan among these.")
    ] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each beam.")] = None,
    names: Annotated[
        bool, Option("--names", help="Show the names of files, which may name patients.")
    ] = False,
    workers: Annotated[
        int | None, Option(min=1, help="Processes to use. [default: one for each core]")
    ] = None,
    samples: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write a row for each sample of one log.")
    ] = None,
    control_points: flags.ControlPoints = None,
    fluence: Annotated[Path | None, Option(metavar="MAP", help=_FLUENCE_HELP)] = None,
) -> None:
    """Judge real deliveries by their logs.

    One log gives its errors of leaves, jaws, angles and MU, its holds, and expected against actual
    fluence. Several logs, a folder, --plans, --csv or --names give a review: a verdict for each
    beam, and the leaves that stand out or are getting worse. With --machine, fluence is taken
    through that machine's leaves.
    """
    flags.announce_compiling()
    criteria = flags.criteria(criterion, strict)
    if overrides and not machine:
        raise InputError("--set changes a profile; name one with --machine")
    linac = mlcsim.load_machine(machine, flags.assignments(overrides)) if machine else None
    outputs = [report, csv, samples, control_points, fluence]
    if len(paths) == 1 and not (paths[0].is_dir() or plans or csv or names):
        flags.protect_inputs([*paths, _other_bank(paths[0]), machine], outputs)
        _judge_one(paths[0], linac, criteria, as_json, report, samples, control_points, fluence)
    if samples or control_points or fluence:
        raise InputError(
            "--samples, --control-points and --fluence take one log, "
            "without --plans, --csv or --names; run them by themselves"
        )
    flags.protect_inputs([*_files_read(paths, plans), machine], outputs)
    with progress_bar("logs"):
        review = mlcsim.review_logs(paths, plans, linac, criteria, workers=workers, names=names)
    _finish_review(review, as_json, report, csv)


def _other_bank(path: Path) -> Path | None:
    from mlc_io.logs.dynalog import twin_name

    twin = twin_name(path) if path.suffix.lower() == ".dlg" else None
    return path.with_name(twin) if twin else None


def _files_read(paths: list[Path], plans: Path | None) -> list[Path | None]:
    """Return what a review must not write over; an earlier table or report may lie among them."""
    from mlcsim.logs.finding import files_in

    inside = (file for path in filter(None, [*paths, plans]) for file in files_in(path))
    read = [file for file in inside if file.suffix.lower() not in (".csv", ".html", ".htm")]
    return [*paths, plans, *read, *map(_other_bank, paths)]


def _judge_one(
    path: Path,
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

    delivery = mlcsim.read_log(path)
    with located(path):
        if linac:
            delivery = on_machine(delivery, linac)
        result = mlcsim.verify(delivery, None, criteria)
    if fluence:
        _write_fluence(delivery, linac, fluence, [path, report, samples, control_points])
    if samples:
        mlcsim.write_samples(delivery, samples)
    if control_points:
        mlcsim.write_control_points(result, control_points)
    count = sum(len(beam.time_s) for beam in delivery.beams)
    tnmu = sum(beam.delivered_mu for beam in result.beams) if delivery.absolute_mu else None
    # A log's file is often named after the patient, so the title leaves the name out.
    title = f"log of {count} samples at {1000 * delivery.period_s:g} ms"
    extra = {"samples": count, "period_s": delivery.period_s, "tnmu": tnmu}
    finish(result, title, as_json, report, extra)


def _write_fluence(
    delivery: "Delivery", linac: "Machine | None", path: Path, taken: list[Path | None]
) -> None:
    """Write each beam's delivered fluence. Several beams get numbered files."""
    from mlc_io.files import numbered_paths

    maps = [mlcsim.plan_fluence(beam.actual, _FLUENCE_PIXEL_MM, linac) for beam in delivery.beams]
    flags.protect_inputs([], [*taken, *numbered_paths(path, range(1, len(maps) + 1))])
    mlcsim.write_fluence(maps, path)


def _finish_review(
    review: "LogReview", as_json: bool, report: Path | None, csv: Path | None
) -> NoReturn:
    """Write what was asked for, print the result, and exit with the verdict."""
    from mlcsim.logs.rows import Status

    if not review.rows:
        raise InputError(
            f"there is no treatment to judge: all {review.logs} logs are of imaging alone"
        )
    if csv:
        review.write_csv(csv)
    if report:
        review.write_report(report)
    if as_json:
        print(json_text(review.to_dict()), end="")
    else:
        _print_review(review)
        for label, path in (("table", csv), ("report", report)):
            if path:
                print(f"{label}: {path}")
    if all(row.status == Status.DAMAGED for row in review.rows):
        raise typer.Exit(2)
    raise typer.Exit(0 if review.passed else 1)


def _print_review(review: "LogReview") -> None:
    from mlcsim.logs.rows import Status
    from mlcsim.reports.log_wording import headline, title

    typer.echo(f"{verdict(review.passed)}  {title(review)}")
    for label, figure, remark in headline(review):
        print(f"  {label:<15} {figure}" + (f" ({remark})" if remark else ""))
    for status in Status:
        if status != Status.PASSED:
            rows = (row for row in review.rows if row.status == status)
            print_list(status.value, ["\n    ".join([f"{r.label}:", *r.failures]) for r in rows])
    several_mlcs = len(review.histories) > 1
    print_list("leaf", [f"{f} [{f.mlc}]" if several_mlcs else str(f) for f in review.findings])
    notes = list(review.notes)
    if not review.passed and not review.has_names:
        notes.append("logs are numbered in the order of their paths; --names shows the files")
    print_list("note", notes)
