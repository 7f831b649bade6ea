"""The command `optimize`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import mlcsim
from mlc_model.errors import InputError
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import progress_bar

if TYPE_CHECKING:
    from mlc_io.dose.goals import Goal

_MAKING = "Making the plan"


def _making(*names: str, **settings: Any) -> Any:
    return Option(*names, rich_help_panel=_MAKING, **settings)


def optimize(
    file: Annotated[
        Path, Argument(metavar="CASE", help="A matRad workspace (.mat) or a dose case (.npz).")
    ],
    goals: Annotated[
        Path, _making(metavar="GOALS.toml", help="The dose goals: a table for each structure.")
    ],
    machine: flags.Machine,
    method: Annotated[
        str | None,
        Option(
            metavar="X",
            help="'direct' fits the plan to a real machine's head. The default is 'convex', the "
            "model of Lan et al., or 'direct' for dose-volume goals and segments.",
        ),
    ] = None,
    max_mu: Annotated[float | None, _making(metavar="MU", help="A limit on the plan's MU.")] = None,
    max_beam_mu: Annotated[
        float | None, _making(metavar="MU", help="A limit on the MU of each beam or sector.")
    ] = None,
    segments: Annotated[
        int | None, Option(metavar="K", help="Step-and-shoot, with so many segments a beam.")
    ] = None,
    arc: Annotated[bool, _making("--arc", help="Join the case's beams into one arc.")] = False,
    energy: flags.Energy = None,
    seed: flags.Seed = None,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    strict: flags.Strict = False,
    out: plan_flags.Out = None,
    template: plan_flags.Template = None,
    machine_name: plan_flags.MachineName = None,
    weights: plan_flags.Weights = None,
    control_points: flags.ControlPoints = None,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
) -> None:
    """Turn dose goals into a plan, then simulate it and check its dose."""
    from mlc_io.dose.goals import read_goals
    from mlcsim.cli.summary import finish
    from sequencers.dose.least_squares import objective_gy2

    flags.announce_compiling()
    inputs: list[Path | str | None] = [file, goals, machine, template]
    flags.protect_inputs(inputs, [out, report, weights, control_points])
    plan_flags.check_export(out, template, machine_name)
    plan_flags.check_weights(weights, [file])
    if weights and arc:
        raise InputError("--weights are given for fixed beams; leave out --weights or --arc")
    linac = mlcsim.load_machine(machine, flags.assignments(overrides))
    criteria = flags.criteria(criterion, strict)
    wanted, case = read_goals(goals), mlcsim.read_dose_case(file)
    if method is None:
        needs_segments = segments is not None or not linac.mlc.dynamic
        method = "direct" if needs_segments or _has_dose_volume_goal(wanted) else "convex"

    with progress_bar("optimising"):
        found = mlcsim.optimize_dose(
            case,
            wanted,
            linac,
            max_mu,
            method=method,
            max_beam_mu=max_beam_mu,
            arc=arc,
            segments=segments,
            energy=energy,
            seed=0 if seed is None else seed,
        )
    # The verdict judges the limits on dose. It knows none on MU, so it must not be asked.
    for miss in found.misses:
        if not miss.structure:
            raise InputError(f"{miss}. The machine cannot give these beams in fewer; allow more")
    delivery = mlcsim.simulate(found.plan, linac)
    result = mlcsim.verify(delivery, criteria=criteria, case=case, goals=wanted)
    assert result.dose is not None
    objective = objective_gy2(case, wanted, result.dose.delivered_gy)

    plan_flags.write_weights(weights, delivery, [file])
    result = plan_flags.export(found.plan, result, out, template, machine_name, inputs)
    plan_flags.write_control_points(control_points, result)
    finish(
        result,
        file.stem,
        as_json,
        report,
        extra={"dose_method": method, "objective": objective},
        written=[f"objective: {objective:.4g} Gy^2, by the method {method}"],
    )


def _has_dose_volume_goal(goals: dict[str, "Goal"]) -> bool:
    from mlc_io.dose.goals import limits_of

    return any(limit.is_dose_volume for _, limit in limits_of(goals))
