"""The command `transfer`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import mlcsim
from mlc_model.errors import located
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import json_text, print_table, progress_bar


def transfer(
    file: Annotated[Path, Argument(metavar="PLAN", help="A DICOM RT Plan, or plan JSON.")],
    machine: flags.Machine,
    source: Annotated[
        str | None,
        Option("--from", metavar="M0", help="The plan's own machine; else chosen from its leaves."),
    ] = None,
    beam: plan_flags.Beams = None,
    fraction_group: plan_flags.FractionGroups = None,
    mu: plan_flags.Mu = None,
    as_segments: plan_flags.AsSegments = False,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    strict: Annotated[
        bool, Option("--strict/--no-strict", help="Whether a beam that is off target fails.")
    ] = True,
    out: plan_flags.Out = None,
    template: plan_flags.Template = None,
    machine_name: plan_flags.MachineName = None,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
    energy: flags.Energy = None,
    fixed_dose_rate: flags.FixedDoseRate = False,
    accept_filter_change: Annotated[
        bool,
        Option(
            "--accept-filter-change",
            help="Accept that a flattened beam becomes FFF, or the reverse. Its dose will differ.",
            rich_help_panel="Judging",
        ),
    ] = False,
) -> None:
    """Move a plan to another machine, and show old beside new.

    Each beam is fitted to the fluence that it gave through its own head, and an arc sector by
    sector. --set changes the new machine. The dose must be calculated again.
    """
    from mlcsim.cli.summary import print_summary
    from mlcsim.planning.transfer.beams import TransferJob
    from mlcsim.planning.transfer.comparison import compare_transfer
    from mlcsim.planning.transfer.plans import moved_plan, refuse_accessories, source_of

    flags.announce_compiling()
    inputs: list[Path | str | None] = [file, machine, source, template]
    flags.protect_inputs(inputs, [out, report])
    plan_flags.check_export(out, template, machine_name)
    criteria = flags.criteria(criterion, strict)
    linac = mlcsim.load_machine(machine, flags.assignments(overrides))
    plan = mlcsim.read_plan(
        file, beam, fraction_group, mu=plan_flags.given_mu(mu), as_segments=as_segments
    )
    with located(file), progress_bar("moving the plan"):
        old_linac, which_source = source_of(plan, source)
        job = TransferJob(old_linac, linac, criteria, energy, fixed_dose_rate, accept_filter_change)
        if out is not None:
            # Even a plan that stays on its own machine would lose them in the export.
            refuse_accessories(plan)
        moved = moved_plan(plan, job, which_source)
        compared = compare_transfer(plan, moved, job)
    result = plan_flags.export(moved, compared.new, out, template, machine_name, inputs)
    result = replace(result, notes=tuple(dict.fromkeys((*result.notes, *which_source))))

    title = compared.title()
    if report:
        mlcsim.write_report(result, report, title, tables=compared.tables(), original=plan)
    if as_json:
        print(json_text({**result.to_dict(), "transfer": compared.to_dict()}), end="")
    else:
        print_summary(result, title)
        for heading, columns, rows in compared.tables():
            print(f"\n{heading}")
            print_table(columns, rows)
        if report:
            print(f"report: {report}")
    raise typer.Exit(0 if result.passed else 1)
