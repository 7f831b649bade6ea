"""The command `verify`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags, plan_flags


@flags.reads_maps
def verify(
    map_flags: flags.MapFlags,
    file: Annotated[
        Path, Argument(metavar="PLAN", help="A DICOM RT Plan, plan JSON or a Varian .mlc file.")
    ],
    machine: flags.OptionalMachine = None,
    target: Annotated[
        list[Path] | None, Option(metavar="MAP", help="The map to compare with; may be repeated.")
    ] = None,
    source: plan_flags.Source = None,
    log: Annotated[
        Path | None, Option("--log", metavar="LOG", help="Judge this real delivery.")
    ] = None,
    beam: plan_flags.Beams = None,
    fraction_group: plan_flags.FractionGroups = None,
    mu: plan_flags.Mu = None,
    as_segments: plan_flags.AsSegments = False,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    strict: flags.Strict = False,
    weights: plan_flags.Weights = None,
    control_points: flags.ControlPoints = None,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
) -> None:
    """Replay a plan on a machine and judge the delivery.

    With no --machine, the profile is chosen from the plan's leaves and the model that it names.
    With --log, the real delivery is judged, and the simulated one is shown beside it.
    """
    from machine_profiles.plan_match import machine_for_replay
    from mlcsim.cli.summary import finish
    from mlcsim.targets import is_plan
    from verifier.logs.plan_match import format_of

    flags.announce_compiling()
    target_files = target or []
    inputs = [file, machine, source, log, *target_files]
    flags.protect_inputs(inputs, [report, weights, control_points])
    plan_flags.check_weights(weights, target_files)
    if source and not target_files:
        raise InputError("--from is for a plan given as --target; --machine names the machine")
    criteria = flags.criteria(criterion, strict)
    plan = mlcsim.read_plan(
        file, beam, fraction_group, mu=plan_flags.given_mu(mu), as_segments=as_segments
    )
    logged = mlcsim.read_log(log) if log else None
    logged_in = format_of(logged) if logged else None
    plan, linac = machine_for_replay(plan, machine, flags.assignments(overrides), logged_in)
    targets = plan_flags.read_targets(target_files, map_flags, source) if target_files else None
    if targets and beam and len(targets) > len(plan.beams) and all(map(is_plan, target_files)):
        # --beam picks the same beams from a plan that is the target.
        targets = plan_flags.read_targets(target_files, map_flags, source, beams=beam)
    if log and logged:
        with located(log):
            logged = mlcsim.match_log(logged, plan, linac)
        plan = replace(plan, beams=tuple(each.planned for each in logged.beams))
    with located(file):
        delivery = mlcsim.simulate(plan, linac)
        result = mlcsim.verify(delivery, targets, criteria)
    plan_flags.write_weights(weights, logged or delivery, target_files)
    # Clinics often name a plan's file after the patient, so the title leaves the name out.
    if logged is None:
        plan_flags.write_control_points(control_points, result)
        finish(result, "plan", as_json, report)
    real = mlcsim.verify(logged, targets, criteria)
    plan_flags.write_control_points(control_points, real)
    finish(real, "logged delivery", as_json, report, {"simulated": result.to_dict()}, result)
