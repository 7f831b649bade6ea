"""The command `calibrate`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags
from mlcsim.cli.calibrate_panel import calibrate_from_images
from mlcsim.cli.terminal import json_text, print_table

if TYPE_CHECKING:
    from machine_profiles.machine import Machine
    from mlc_model.delivery import Delivery
    from verifier.logs.calibration.profile_fit import Calibration, Check

_MOST_LOGS_NAMED = 6
_LOG_HELP = "A Varian DynaLog (either file of the pair) or trajectory log, or an Elekta TRF."
_CHECK_HELP = "A log that only tests the fit; may be repeated. By default some are kept aside."
_IMAGES = "Fitting the imaging panel"
_IMAGE_HELP = "DICOM RT Images of MLC fields and open fields, or folders of them."
_PLAN_HELP = "The plan that was imaged; may be repeated."


def calibrate(
    machine: flags.Machine,
    out: Annotated[Path, Option(metavar="PROFILE.toml", help="The profile to write.")],
    files: Annotated[list[Path] | None, Argument(metavar="LOG...", help=_LOG_HELP)] = None,
    overrides: flags.Set = None,
    as_json: flags.Json = False,
    check: Annotated[list[Path] | None, Option(metavar="LOG", help=_CHECK_HELP)] = None,
    fit_all: Annotated[bool, Option("--fit-all", help="Keep none of LOG... aside.")] = False,
    image: Annotated[
        list[Path] | None, Option(metavar="IMAGE...", help=_IMAGE_HELP, rich_help_panel=_IMAGES)
    ] = None,
    plan: Annotated[
        list[Path] | None,
        Option("--plan", metavar="PLAN", help=_PLAN_HELP, rich_help_panel=_IMAGES),
    ] = None,
) -> None:
    """Fit a machine profile to logs, or its imaging panel to portal images.

    Logs give lag, servo, speeds, accelerations, dose rate and delays, where they show them.
    A value that would predict the logs worse is not taken. Imaging logs are skipped.

    With --image, only the [panel] table is fitted, from MLC images and their open fields.
    """
    flags.announce_compiling()
    files = files or []
    flags.protect_inputs([*files, *(check or []), *(image or []), *(plan or []), machine], [out])
    start = mlcsim.load_machine(machine, flags.assignments(overrides))
    if image:
        if check or fit_all:
            raise InputError("--check and --fit-all are for logs; test a panel with 'mlcsim image'")
        if not plan:
            raise InputError("--image needs the plan that was imaged; add --plan PLAN")
        # A flag takes one value, so the further names in "--image A B C" arrive as arguments.
        calibrate_from_images([*image, *files], plan, start, out, as_json)
    elif plan:
        raise InputError("--plan is for portal images; put --image before their names")
    elif not files:
        raise InputError("name the logs to fit, or portal images with --image")
    else:
        _calibrate_from_logs(files, check, fit_all, start, out, as_json)


def _calibrate_from_logs(
    files: list[Path],
    check: list[Path] | None,
    fit_all: bool,
    start: "Machine",
    out: Path,
    as_json: bool,
) -> None:
    from machine_profiles.writer import profile_toml
    from mlc_io.files import write_whole

    checking = _distinct(check or [])
    # A log that is named in both places is only checked, so that a wildcard may take it in.
    fitting = [file for key, file in _distinct(files).items() if key not in checking]
    logs = {file: _read(file, start) for file in [*fitting, *checking.values()]}
    result = mlcsim.calibrate(
        [logs[file] for file in fitting],
        start,
        [logs[file] for file in checking.values()] if check or fit_all else None,
    )

    names = [file.name for file in logs]
    comments = _opening_comment(result, start)
    write_whole(
        out, comments + profile_toml(mlcsim.load_machine(result.machine, {"name": out.stem}))
    )
    if as_json:
        print(json_text(_as_dict(result, names)), end="")
        return
    rows = ([f.key, "-" if f.value is None else f"{f.value:g}", f.basis] for f in result.findings)
    print_table(["key", "fitted", "why"], rows)
    print("\n".join([*_summary(result, names), f"profile: {out}"]))


def _distinct(files: list[Path]) -> dict[Path, Path]:
    """Return a file for each log. Both files of a DynaLog pair, A... and B..., are one log."""
    logs: dict[Path, Path] = {}
    for file in files:
        key = file.resolve()
        if file.suffix.lower() == ".dlg":
            key = key.with_name(key.name[1:])
        logs.setdefault(key, file)
    return logs


def _read(file: Path, machine: "Machine") -> "Delivery":
    """Return a log. One whose beam is never on, such as that of a kV image, has no beams."""
    from mlc_io.logs.formats import delivery_in
    from mlc_io.logs.track import BeamNeverOnError
    from verifier.logs.plan_match import on_machine

    with located(file):
        try:
            return on_machine(delivery_in(file), machine)
        except BeamNeverOnError:
            return mlcsim.Delivery((), machine.controller.period_s, from_log=True)


def _summary(result: "Calibration", names: list[str] | None) -> list[str]:
    lines = []
    for label, check in (("Fitted on", result.on_fitted), ("Kept aside", result.on_kept_aside)):
        if check is None:
            lines.append(f"{label}: none, so the fit is untested. Name another log with --check")
            continue
        before, after = check.before, check.after
        lines.append(f"{label}: {_listing(check.logs, names)}")
        lines.append(
            f"  time error {before.time_percent:.2f}% before, {after.time_percent:.2f}% after"
        )
        if before.leaf_rms_mm is not None:
            lines.append(
                f"  leaf error {before.leaf_rms_mm:.3f} mm RMS before, {after.leaf_rms_mm:.3f} after"
            )
    if result.skipped:
        lines.append(f"Skipped, with no treatment beam: {_listing(result.skipped, names)}")
    return lines


def _listing(places: tuple[int, ...], names: list[str] | None) -> str:
    """Return the names of a few logs, or else how many there are."""
    if names is None or len(places) > _MOST_LOGS_NAMED:
        return "1 log" if len(places) == 1 else f"{len(places)} logs"
    return ", ".join(names[place] for place in places)


def _opening_comment(result: "Calibration", start: "Machine") -> str:
    """Return the basis of each value. Logs go unnamed, since a log's name may hold a patient's."""
    lines = [f"Calibrated from {start.name!r}.", *_summary(result, None), "", "Fitted:"]
    lines += [f"  {f.key} = {f.value:g}: {f.basis}" for f in result.findings if f.value is not None]
    lines += ["", "Kept as it was:"]
    lines += [f"  {key}: {why}" for key, why in result.undetermined.items()]
    return "".join(f"# {line}".rstrip() + "\n" for line in lines) + "\n"


def _as_dict(result: "Calibration", names: list[str]) -> dict[str, Any]:
    def described(check: "Check | None") -> dict[str, Any] | None:
        if check is None:
            return None
        logs = [names[place] for place in check.logs]
        return {"logs": logs, "before": asdict(check.before), "after": asdict(check.after)}

    return {
        "fitted": result.fitted,
        "undetermined": result.undetermined,
        "on_fitted": described(result.on_fitted),
        "on_kept_aside": described(result.on_kept_aside),
        "skipped": [names[place] for place in result.skipped],
    }
