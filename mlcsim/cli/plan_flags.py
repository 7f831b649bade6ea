"""Flags for reading and writing plans, and what they do."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import mlcsim
from mlc_model.errors import InputError
from mlcsim.cli import flags

if TYPE_CHECKING:
    from mlc_io.plans.selection import GivenMu
    from mlc_model.delivery import Delivery
    from mlc_model.fluence_map import FluenceMap
    from mlc_model.plan import Plan
    from verifier.report import Report

Beams = Annotated[
    list[int] | None, Option("--beam", metavar="N", help="Take this beam; may be repeated.")
]
FractionGroups = Annotated[
    list[int] | None, Option("--fraction-group", metavar="N", help="Take this fraction group.")
]
Mu = Annotated[
    list[str] | None,
    Option("--mu", metavar="[BEAM=]MU", help="The MU of beams whose file states none."),
]
AsSegments = Annotated[
    bool,
    Option("--as-segments", help="Read K + 1 control points as K segments (matRad, PortPy)."),
]
Source = Annotated[
    str | None,
    Option(
        "--from",
        metavar="M",
        help="Read a plan's fluence through this machine's head, or 'own', or 'opaque'.",
    ),
]
Out = Annotated[Path | None, Option(metavar="PLAN", help="Write a .json, .dcm or .mlc plan.")]
Template = Annotated[
    Path | None,
    Option(
        metavar="PLAN.dcm", help="Join the export to this plan's patient, study and structures."
    ),
]
MachineName = Annotated[
    str | None, Option(metavar="NAME", help="The linac's name in the exported DICOM plan.")
]
Weights = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Write a matRad workspace's delivered weights: .mat, .npy or .csv."
    ),
]
DeliveredPlan = Annotated[
    Path | None,
    Option(
        metavar="OUT.dcm",
        help="Write what was delivered as a plan of the same case, for computing its dose.",
    ),
]
AddPoints = Annotated[
    bool,
    Option(
        "--add-points",
        help="Give the delivered plan more control points where its own cannot hold the error.",
    ),
]


def given_mu(texts: Sequence[str] | None) -> "GivenMu":
    """Return the `mu` of `read_plan` that --mu flags spell."""
    if not texts:
        return None
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return float(texts[0])
        return {int(beam): float(mu) for beam, mu in (text.split("=") for text in texts)}
    except ValueError:
        raise InputError(
            f"--mu is '{' '.join(texts)}'; give one number, as in --mu 120, or one for each beam, "
            "as in --mu 1=120 --mu 2=80"
        ) from None


def read_targets(
    files: Sequence[Path],
    map_flags: flags.MapFlags,
    source: str | None,
    *,
    beams: Sequence[int] | None = None,
    mu: Sequence[str] | None = None,
    as_segments: bool = False,
    usual_source: str = "own",
) -> list["FluenceMap"]:
    """Return the maps in the files. The arguments after `map_flags` are for those that are plans."""
    from mlc_io.maps.options import MapOptions
    from mlc_io.plans.selection import Selection
    from mlcsim.planning.targets import PlanReading, read_maps

    selection = Selection(tuple(beams or ()), mu=given_mu(mu), as_segments=as_segments)
    reading = PlanReading(source, selection, usual_source)
    return read_maps(list(files), MapOptions.from_flags(map_flags), reading)


def check_export(out: Path | None, template: Path | None, machine_name: str | None) -> None:
    """Refuse an export that cannot be made, before any long work is done for it."""
    from mlc_io.plans.formats import plan_suffix

    if out is None:
        if template is not None or machine_name is not None:
            raise InputError("--template and --machine-name are for an export; add --out PLAN.dcm")
        return
    plan_suffix(out, template, machine_name)
    if template is not None:
        from mlc_io.plans.rtplan_template import read_template

        read_template(template)


def check_delivered_plan(path: Path | None, add_points: bool) -> None:
    """Refuse --delivered-plan or --add-points that cannot be met, before any long work is done."""
    from mlc_io.plans.formats import plan_suffix

    if path is not None:
        plan_suffix(path)
    elif add_points:
        raise InputError("--add-points is for a delivered plan; add --delivered-plan OUT.dcm")


def export(
    plan: "Plan",
    report: "Report",
    out: Path | None,
    template: Path | None,
    machine_name: str | None,
    inputs: Sequence[Path | str | None],
) -> "Report":
    """Write the plan if `out` is given, and return the report with the export's notes added."""
    from mlc_io.plans.formats import plan_paths, write_plan

    if out is None:
        return report
    flags.protect_inputs(inputs, plan_paths(plan, out))
    notes = write_plan(plan, out, template, machine_name=machine_name)
    return replace(report, notes=(*report.notes, *notes))


def check_weights(path: Path | None, map_files: Sequence[Path]) -> None:
    """Refuse --weights where it cannot be written, before any long work is done for it."""
    if path is None:
        return
    from mlc_io.maps.matrad import weights_suffix

    weights_suffix(path)
    if len(map_files) != 1 or map_files[0].suffix.lower() != ".mat":
        raise InputError("--weights needs one matRad workspace (.mat) as the map")


def write_weights(path: Path | None, delivery: "Delivery", map_files: Sequence[Path]) -> None:
    """Write the file of --weights, if that was given."""
    if path is None:
        return
    from mlc_io.maps import matrad
    from mlcsim.planning.bixel_weights import delivered_weights

    matrad.write_weights(delivered_weights(delivery, map_files[0]), path)


def write_control_points(path: Path | None, result: "Report") -> None:
    """Write the file of --control-points, if that was given."""
    if path is None:
        return
    mlcsim.write_control_points(result, path)
