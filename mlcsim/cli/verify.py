"""The command `verify`."""

from dataclasses import replace
from functools import partial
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
    source: Annotated[
        str | None,
        Option(
            "--from",
            metavar="M",
            help="The machine that the plan, or a plan given as --target, was made for; or 'opaque'.",
        ),
    ] = None,
    logs: Annotated[
        list[Path] | None, Option("--log", metavar="LOG", help="Judge this real delivery.")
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
    levels: Annotated[
        int | None,
        Option(metavar="L", help="The levels to which the map was rounded for this plan."),
    ] = None,
    case: Annotated[
        Path | None, Option(metavar="FILE", help="A dose case, to turn the fluence into dose.")
    ] = None,
    goals: Annotated[
        Path | None, Option(metavar="GOALS.toml", help="Limits on that dose, by structure.")
    ] = None,
    delivered_plan: plan_flags.DeliveredPlan = None,
    add_points: plan_flags.AddPoints = False,
) -> None:
    """Replay a plan on a machine and judge the delivery.

    With no --machine, the profile is chosen from the plan's leaves and the model that it names.
    On another model of MLC, the fluence is compared with what the plan gives on its own.
    With --log, the real delivery is judged, and the simulated one is shown beside it.
    """
    from machine_profiles.plan_match import machine_for_replay
    from mlc_io.dose.goals import read_goals
    from mlcsim.cli.summary import finish
    from mlcsim.planning.targets import is_plan
    from verifier.logs.plan_match import format_of

    flags.announce_compiling()
    target_files = target or []
    if logs and len(logs) > 1:
        raise InputError(
            "verify takes one --log; for several, use 'mlcsim log LOG... --plans PLAN'"
        )
    log = logs[0] if logs else None
    inputs = [file, machine, source, log, case, goals, *target_files]
    flags.protect_inputs(inputs, [report, weights, control_points, delivered_plan])
    plan_flags.check_weights(weights, target_files)
    plan_flags.check_delivered_plan(delivered_plan, add_points)
    if levels is not None and not target_files:
        raise InputError("--levels says how a map was rounded; give that map with --target")
    if goals and not case:
        raise InputError("--goals are limits on a dose; give the dose case with --case")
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
    judge = partial(
        mlcsim.verify,
        target=targets,
        criteria=criteria,
        case=mlcsim.read_dose_case(case) if case else None,
        goals=read_goals(goals) if goals else None,
        source=None if targets else source,
        levels=levels,
    )
    with located(file):
        delivery = mlcsim.simulate(plan, linac)
        simulated = judge(delivery)
    result = judge(logged) if logged else simulated
    plan_flags.write_weights(weights, logged or delivery, target_files)
    plan_flags.write_control_points(control_points, result)
    written = []
    if delivered_plan:
        from mlcsim.logs.delivered_files import write_delivered_plan

        notes = write_delivered_plan(logged or delivery, delivered_plan, file, add_points)
        result = replace(result, notes=(*result.notes, *notes))
        written.append(f"delivered plan: {delivered_plan}")
    # Clinics often name a plan's file after the patient, so the title leaves the name out.
    if logged is None:
        finish(result, "plan", as_json, report, written=written)
    extra = {"simulated": simulated.to_dict()}
    finish(result, "logged delivery", as_json, report, extra, simulated, written)
