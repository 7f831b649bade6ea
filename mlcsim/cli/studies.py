"""The command `study`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import mlcsim
from mlcsim.cli import flags
from mlcsim.cli.terminal import json_text, print_list, progress_bar
from mlcsim.shipped import shipped_scenarios


def study(
    file: Annotated[
        Path, Argument(metavar="STUDY", help="A study file, or the name of a shipped one.")
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="[default: mlcsim-results/STUDY]")
    ] = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, max=1024, help="Local processes. [default: all cores]"),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")
    ] = None,
    criterion: flags.Criterion = None,
    strict: flags.Strict = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="The HTML report. [default: in --out]")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Run a what-if study.

    It crosses maps or plans with methods, machines, values, faults and seeds. A rerun skips what
    is done. The exit status is 1 only if some run could not be done. Shipped studies: on-target,
    transfer, every-machine, leaf-speed, slowest-leaves, degrading-motor, cost-of-icc,
    cost-of-gating and cost-of-gating-dynamic.
    """
    flags.announce_compiling()
    shipped = shipped_scenarios() / "studies" / f"{file}.toml"
    if not file.is_file() and not file.suffix and shipped.is_file():
        file = shipped
    criteria = flags.criteria(criterion, strict)
    with progress_bar("study"):
        result = mlcsim.run_study(file, out, workers, scheduler, strict, criteria, report)
    if as_json:
        print(
            json_text({**asdict(result), "csv": str(result.csv), "html": str(result.html)}), end=""
        )
    else:
        _print(result)
    raise typer.Exit(1 if result.errors else 0)


def _print(result: "mlcsim.StudyResult") -> None:
    failed = result.runs - result.passed - result.errors
    runs = "1 run" if result.runs == 1 else f"{result.runs} runs"
    print(*result.findings, sep="\n")
    print(
        f"{result.name}: {runs} ({result.reused} done before); {result.passed} pass, "
        f"{failed} fail, {result.errors} could not be run; {result.on_target} on target"
    )
    print_list("note", result.notes)
    print_list("threshold", result.first_thresholds, "more are in the table")
    print_list("error", result.first_errors, "more are in the table")
    print(f"table: {result.csv}\nreport: {result.html}")
