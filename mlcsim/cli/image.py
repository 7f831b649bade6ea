"""The command `image`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import json_text, print_list, verdict

if TYPE_CHECKING:
    from machine_profiles.machine import Machine
    from mlc_model.delivery import BeamDelivery, Delivery
    from mlc_model.plan import Beam, Plan
    from mlcsim.cli.image_files import MatchedImage, Skipped
    from simulator.faults import Fault
    from verifier.portal.criteria import ImageCriteria
    from verifier.portal.result import ImageComparison

_PREDICTING = "Predicting from a delivery"
_IMAGE_HELP = "DICOM RT Images, or folders of them. Each is matched to its beam."
_CRITERION_HELP = "Change a pass criterion: gamma_percent=2, max_shift_mm=1."
_LOG_HELP = "Predict from this log of the plan; may be repeated."
_FAULT_HELP = (
    "Predict from a simulation with this fault: leaf_offset,pair=30,mm=2. May be repeated."
)


def image(
    paths: Annotated[list[Path], Argument(metavar="IMAGE_OR_FOLDER...", help=_IMAGE_HELP)],
    plan_file: Annotated[Path, Option("--plan", metavar="PLAN", help="The plan that was imaged.")],
    machine: flags.OptionalMachine = None,
    log: Annotated[
        list[Path] | None,
        Option("--log", metavar="LOG", help=_LOG_HELP, rich_help_panel=_PREDICTING),
    ] = None,
    fault: Annotated[
        list[str] | None,
        Option(metavar="KIND,KEY=VALUE", help=_FAULT_HELP, rich_help_panel=_PREDICTING),
    ] = None,
    seed: Annotated[
        int,
        Option(metavar="N", help="Seed for a fault that is random.", rich_help_panel=_PREDICTING),
    ] = 0,
    beam: plan_flags.Beams = None,
    fraction_group: plan_flags.FractionGroups = None,
    mu: plan_flags.Mu = None,
    as_segments: plan_flags.AsSegments = False,
    overrides: flags.Set = None,
    criterion: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help=_CRITERION_HELP)
    ] = None,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
) -> None:
    """Compare portal (EPID) images with those predicted from a plan, a log or a simulated fault.

    Give a --machine whose panel was fitted by 'mlcsim calibrate --image', or a typical panel is used.
    """
    from machine_profiles.plan_match import machine_for_replay
    from mlcsim.cli.image_files import matched_images
    from verifier.logs.plan_match import format_of
    from verifier.portal.criteria import ImageCriteria

    flags.announce_compiling()
    flags.protect_inputs([*paths, plan_file, machine, *(log or [])], [report])
    if log and fault:
        raise InputError("--log and --fault are two sources for the prediction; give one of them")
    with located("--criterion"):
        criteria = ImageCriteria.parse(flags.assignments(criterion))
    faults = _faults(fault or [])
    given_mu = plan_flags.given_mu(mu)
    # All beams are read, so that an image of one that is not asked for is known as such.
    plan = mlcsim.read_plan(plan_file, None, fraction_group, mu=given_mu, as_segments=as_segments)
    logs = {file: mlcsim.read_log(file) for file in log or []}
    logged_in = next(map(format_of, logs.values()), None)
    changes = flags.assignments(overrides)
    plan, linac = machine_for_replay(plan, machine, changes, logged_in)
    _refuse_idle_overrides(changes, plan, linac)
    wanted = _wanted_beams(plan, beam)
    logged = _logged_beams(logs, plan, linac)
    images, skipped = matched_images(paths, [plan], linac, beam)

    def delivery_of(planned: "Beam") -> "BeamDelivery | None":
        if faults:
            return mlcsim.simulate(planned, linac, faults, seed).beams[0]
        if logs and planned.number not in logged:
            raise InputError(
                f"the image is of beam {planned.number}, which no log holds; add its --log, or pick "
                "the logged beams with --beam"
            )
        return logged.get(planned.number)

    results = {}
    for each in images:
        with located(each.path):
            results[each.path] = _compared(each, delivery_of(each.beam), linac, criteria)

    predicted_from = "the plan"
    if log or fault:
        predicted_from = "the log" if log else f"a simulation ({'; '.join(fault or [])})"
    unimaged = sorted(set(wanted) - {each.beam.number for each in images})
    if report:
        from mlcsim.reports.portal import write_image_report

        shown = replace(plan, beams=tuple(each for each in plan.beams if each.number in wanted))
        write_image_report(list(results.values()), report, shown, predicted_from)
    passed = all(result.passed for result in results.values())
    if as_json:
        content = {
            "passed": passed,
            "machine": linac.name,
            "predicted_from": "log" if log else "simulation" if fault else "plan",
            "images": [{"file": str(path), **result.to_dict()} for path, result in results.items()],
            "beams_without_image": unimaged,
            "skipped": [{"file": str(path), "why": why} for path, why in skipped],
            "notes": list(plan.notes),
        }
        print(json_text(content), end="")
    else:
        _print_results(results, predicted_from, unimaged, skipped, plan.notes)
        if report:
            print(f"report: {report}")
    raise typer.Exit(0 if passed else 1)


def _faults(texts: list[str]) -> list["Fault"]:
    """Return the faults that flags such as "leaf_offset,pair=30,mm=2" spell."""
    from simulator.faults import parse_faults

    with located("--fault"):
        tables = []
        for text in texts:
            first, *others = re.split(r"\s*[,:]\s*|\s+", text.strip())
            tables.append(flags.assignments([first if "=" in first else f"kind={first}", *others]))
        return parse_faults(tables)


def _wanted_beams(plan: "Plan", picked: list[int] | None) -> list[int]:
    numbers = [beam.number for beam in plan.beams]
    for number in picked or ():
        if number not in numbers:
            raise InputError(
                f"--beam: the plan has no beam {number}; it has {', '.join(map(str, numbers))}"
            )
    return picked or numbers


def _logged_beams(
    logs: dict[Path, "Delivery"], plan: "Plan", machine: "Machine"
) -> dict[int, "BeamDelivery"]:
    """Return the logged delivery of each beam that has one, by the beam's number."""
    logged: dict[int, BeamDelivery] = {}
    for file, log in logs.items():
        with located(file):
            for delivery in mlcsim.match_log(log, plan, machine).beams:
                number = delivery.planned.number
                if number in logged:
                    raise InputError(
                        f"beam {number} is in an earlier log too; give only the imaged delivery's"
                    )
                logged[number] = delivery
    return logged


def _refuse_idle_overrides(changes: dict[str, Any], plan: "Plan", machine: "Machine") -> None:
    """Refuse a --set of the leaves' gap or transmission where the panel's own value is used instead."""
    from verifier.portal.prediction import own_panel

    panels = [own_panel(machine, beam) for beam in plan.beams]
    for key in ("dosimetric_gap_mm", "transmission"):
        if f"mlc.{key}" in changes and all(getattr(each, key, None) is not None for each in panels):
            raise InputError(
                f"--set mlc.{key} would change nothing, since the panel has its own; set panel.{key}"
            )


def _compared(
    matched: "MatchedImage",
    delivery: "BeamDelivery | None",
    machine: "Machine",
    criteria: "ImageCriteria",
) -> "ImageComparison":
    """Compare an image with its beam or, if there is one, with that beam's delivery."""
    beam, notes = matched.beam, matched.notes
    if delivery:
        # A log has the motion, and only the plan has the rest.
        beam = replace(
            delivery.actual,
            name=beam.name,
            energy_mv=beam.energy_mv,
            fluence_mode=beam.fluence_mode,
            dose_rate_mu_min=beam.dose_rate_mu_min,
            unmodelled=beam.unmodelled,
        )
        if delivery.interlock:
            notes += (f"the delivery ended early: {delivery.interlock.message}",)
    result = mlcsim.compare_image(matched.image, beam, machine, criteria)
    return replace(result, notes=(*result.notes, *notes))


def _print_results(
    results: dict[Path, "ImageComparison"],
    predicted_from: str,
    unimaged: list[int],
    skipped: list["Skipped"],
    plan_notes: tuple[str, ...],
) -> None:
    from mlcsim.reports.portal_wording import headline

    passed = all(result.passed for result in results.values())
    typer.echo(f"{verdict(passed)}  {headline(list(results.values()), predicted_from, unimaged)}")
    # A note that holds for every one of several images is printed once.
    first, *others = results.values()
    shared = [note for note in first.notes if others and all(note in each.notes for each in others)]
    for path, result in results.items():
        typer.echo(f"{verdict(result.passed)}  {path}, beam {result.beam.number}: {result.summary}")
        print_list("  failed", result.failures)
        print_list("  note", [note for note in result.notes if note not in shared])
    print_list("note", [*shared, *plan_notes])
    print_list("skipped", [f"{path}: {why}" for path, why in skipped])
