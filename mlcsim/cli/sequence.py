"""The command `sequence`."""

from typing import Annotated

from typer import Option

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import progress_bar

_NO_OPTIONS = {
    "target": "the map's file",
    "machine": "--machine",
    "method": "--method",
    "levels": "--levels",
    "criteria": "--criterion",
    "energy": "--energy",
}
"""The arguments of `mlcsim.sequence` that --option cannot give, and what does."""


@flags.reads_maps
def sequence(
    map_flags: flags.MapFlags,
    files: flags.Maps,
    machine: flags.Machine,
    method: Annotated[
        str,
        Option(
            metavar="X",
            help="'best' fits the plan to the machine. Others are direct-aperture, direct-dynamic, "
            "exact and sliding-window; help(mlcsim.sequence) in Python lists all.",
        ),
    ] = "auto",
    levels: flags.Levels = None,
    segments: Annotated[
        int | None, Option(metavar="K", help="The number of segments, for direct-aperture.")
    ] = None,
    objective: flags.Objective = None,
    time_limit: flags.TimeLimit = None,
    rotate: Annotated[bool, Option("--rotate", help="Turn the head if that is better.")] = False,
    time: Annotated[
        float | None, Option(metavar="S", help="Deliver the best map within this time.")
    ] = None,
    synchronise: Annotated[
        bool, Option("--synchronise", help="Sliding window free of tongue-and-groove underdose.")
    ] = False,
    max_tnmu: Annotated[float | None, Option(metavar="MU", help="A limit on the total MU.")] = None,
    max_control_points: Annotated[
        int | None, Option(metavar="N", help="Thin a dynamic beam to this many control points.")
    ] = None,
    fixed_dose_rate: flags.FixedDoseRate = False,
    quickest: Annotated[
        bool,
        Option(
            "--quickest",
            help="Let a fit save time by leaving patches and hot valleys.",
            rich_help_panel="Making the plan",
        ),
    ] = False,
    energy: flags.Energy = None,
    seed: flags.Seed = None,
    option: flags.MethodOption = None,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    strict: flags.Strict = False,
    source: plan_flags.Source = None,
    beam: plan_flags.Beams = None,
    mu: plan_flags.Mu = None,
    as_segments: plan_flags.AsSegments = False,
    out: plan_flags.Out = None,
    template: plan_flags.Template = None,
    machine_name: plan_flags.MachineName = None,
    weights: plan_flags.Weights = None,
    control_points: flags.ControlPoints = None,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
) -> None:
    """Turn fluence maps into a plan, then simulate and verify it.

    A plan that is given as the map is read through its own machine's head, and keeps its energy,
    couch, isocentre and fractions. An arc is flattened into one field; 'mlcsim transfer' keeps it.
    """
    from mlcsim.cli.summary import finish

    flags.announce_compiling()
    inputs = [*files, machine, source, template]
    flags.protect_inputs(inputs, [out, report, weights, control_points])
    plan_flags.check_export(out, template, machine_name)
    plan_flags.check_weights(weights, files)
    linac = mlcsim.load_machine(machine, flags.assignments(overrides))
    criteria = flags.criteria(criterion, strict)
    targets = plan_flags.read_targets(
        files, map_flags, source, beams=beam, mu=mu, as_segments=as_segments
    )
    options = flags.given(
        segments=segments,
        objective=objective,
        time_limit_s=time_limit,
        rotate=rotate or None,
        time_s=time,
        synchronise=synchronise or None,
        max_tnmu=max_tnmu,
        max_control_points=max_control_points,
        fixed_dose_rate=fixed_dose_rate or None,
        quickest=quickest or None,
        seed=seed,
    )
    options |= flags.assignments(option)
    for name, flag in _NO_OPTIONS.items():
        if name in options:
            raise InputError(f"{name} is no option of a method; use {flag}")
    with located(", ".join(map(str, files))), progress_bar("sequencing"):
        plan = mlcsim.sequence(
            targets, linac, method, levels, criteria=criteria, energy=energy, **options
        )
        delivery = mlcsim.simulate(plan, linac)
        result = mlcsim.verify(delivery, targets, criteria)
    plan_flags.write_weights(weights, delivery, files)
    result = plan_flags.export(plan, result, out, template, machine_name, inputs)
    plan_flags.write_control_points(control_points, result)
    title = targets[0].name if len(targets) == 1 else f"{len(targets)} maps"
    finish(result, title, as_json, report)
