"""The commands `run` and `demo`."""

import glob
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer
from typer import Argument, Option

import mlcsim
from mlc_model.errors import InputError
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import json_text, print_list, print_table, verdict
from mlcsim.shipped import shipped_scenarios

if TYPE_CHECKING:
    from mlcsim.scenario.runner import ScenarioResult

_QUICKSTART = "quickstart.toml"
_QUICKSTART_MAP = "horseshoe.csv"
_PUBLISHED_METHOD = {"method": "exact", "levels": None}
"""What the demo shows beside the quickstart's own method."""

_PASSED, _FAILED, _BAD_INPUT = 0, 1, 2


class _Outputs(NamedTuple):
    """Where one scenario's files go."""

    result: Path
    plan: Path
    report: Path | None
    delivered_plan: Path
    always_delivered: bool = False
    """Whether the delivered plan is written even if the scenario does not ask for it."""

    @classmethod
    def beside(cls, stem: Path, html: bool, report: Path | None = None) -> "_Outputs":
        """Return the files named after `stem`, but for a `report` that the user named."""
        if html and report is None:
            report = Path(f"{stem}.html")
        return cls(
            Path(f"{stem}.result.json"),
            Path(f"{stem}.plan.json"),
            report,
            Path(f"{stem}.delivered.dcm"),
        )


def run(
    scenario: Annotated[
        list[Path], Argument(metavar="SCENARIO...", help="Scenario files, or folders of them.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Folder for results.")] = Path(
        "mlcsim-results"
    ),
    junit: Annotated[Path | None, Option(metavar="FILE", help="Write JUnit XML.")] = None,
    html: Annotated[bool, Option(help="Write an HTML report for each scenario.")] = True,
    criterion: flags.Criterion = None,
    strict: flags.Strict = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write one scenario's report here instead.")
    ] = None,
    delivered_plan: plan_flags.DeliveredPlan = None,
    add_points: plan_flags.AddPoints = False,
    as_json: flags.Json = False,
) -> None:
    """Run scenarios headless and check their expectations.

    Each leaves NAME.result.json, NAME.html and any plan that it made. One that cannot run does
    not stop the others.
    """
    from mlc_io.files import write_whole
    from mlcsim.reports.junit import Case, junit_xml

    flags.announce_compiling()
    files = _scenario_files(scenario)
    if (report or delivered_plan) and len(files) > 1:
        raise InputError(
            f"--report and --delivered-plan take one scenario, not {len(files)}; for several, use "
            "--out, and delivered_plan = true in each file"
        )
    if delivered_plan:
        plan_flags.check_delivered_plan(delivered_plan, add_points)
    # A wrong criterion is told once, and not for each scenario.
    flags.criteria(criterion, strict)
    outputs = {
        file: _Outputs.beside(out / stem, html, report)
        for file, stem in zip(files, _distinct_stems(files), strict=True)
    }
    if delivered_plan:
        outputs[files[0]] = outputs[files[0]]._replace(
            delivered_plan=delivered_plan, always_delivered=True
        )
    _protect_inputs(outputs, junit)
    cases, results = [], []
    for file in files:
        try:
            result = mlcsim.run_scenario(file, strict, flags.assignments(criterion))
            result = _saved(result, outputs[file], add_points)
        except InputError as error:
            print(f"mlcsim: {error}", file=sys.stderr)
            cases.append(Case(file.stem, error=str(error)))
            results.append({"scenario": file.stem, "expectations_met": False, "error": str(error)})
            continue
        cases.append(Case(result.name, result.seconds, result.unmet))
        results.append(result.to_dict())
        if not as_json:
            _print(result, brief=len(files) > 1)
    if junit:
        write_whole(junit, junit_xml(cases))

    met = sum(not (case.failures or case.error) for case in cases)
    if as_json:
        print(json_text({"passed": met == len(cases), "scenarios": results}), end="")
    elif not all(case.error for case in cases):
        where = f"see {out}"
        if len(files) == 1 and outputs[files[0]].report:
            where = f"the report is {outputs[files[0]].report}"
        print(f"{met} of {len(cases)} scenarios met their expectations; {where}")
    if any(case.error for case in cases):
        raise typer.Exit(_BAD_INPUT)
    raise typer.Exit(_PASSED if met == len(cases) else _FAILED)


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where to put it.")] = Path("mlcsim-demo"),
    examples: Annotated[
        bool, Option("--examples", help="Copy every shipped scenario and study too.")
    ] = False,
) -> None:
    """Copy the quickstart scenario here and run it. Files that are already there are kept."""
    flags.announce_compiling()
    _copy_shipped(out, examples)
    file = out / _QUICKSTART
    outputs = _Outputs.beside(out / file.stem, html=True)
    _protect_inputs({file: outputs})
    result = mlcsim.run_scenario(file)
    result = _saved(result, outputs)
    _print(result, brief=False)
    _print_beside_published(result, file)
    print(f"The report is {outputs.report}. Edit {file} and repeat with 'mlcsim run'.")
    raise typer.Exit(_PASSED if result.met else _FAILED)


def _copy_shipped(out: Path, everything: bool) -> None:
    from mlc_io.files import write_whole

    shipped = shipped_scenarios()
    for file in sorted(shipped.rglob("*")):
        copy = out / file.relative_to(shipped)
        is_example = everything and file.suffix in (".toml", ".csv")
        if (is_example or file.name in (_QUICKSTART, _QUICKSTART_MAP)) and not copy.exists():
            write_whole(copy, file.read_bytes())


def _print_beside_published(result: "ScenarioResult", file: Path) -> None:
    """Show what the best published method gives for the same map, if the plan was fitted to the head."""
    from mlcsim.reports import wording
    from mlcsim.scenario.runner import play
    from mlcsim.scenario.schema import read_scenario
    from sequencers.catalogue.methods import BUILT_IN

    scenario = read_scenario(file)
    if not any(method.direct and method.name == scenario.method for method in BUILT_IN):
        return
    kept = scenario.model_dump(exclude_unset=True, exclude={"options", "criteria", "expect"})
    try:
        published = play(scenario.parse(kept | _PUBLISHED_METHOD), file.parent)
    except InputError as refusal:
        print(f"note: 'exact' cannot be shown beside it: {refusal}")
        return
    print("Beside it 'exact', which is optimal for opaque leaves and knows nothing of this head:")
    print_table(
        ["method", "MU", "time s", "mean %", "planar gamma %", "verdict"],
        (
            [
                method,
                f"{report.tnmu:.1f}",
                f"{report.delivery_time_s:.1f}",
                wording.signed(report.mean_error_percent),
                f"{report.planar_gamma_pass_percent:.1f}",
                wording.verdict_words(report),
            ]
            for method, report in ((scenario.method, result.report), ("exact", published.report))
        ),
    )


def _scenario_files(paths: list[Path]) -> list[Path]:
    """Expand folders, and the patterns that Windows shells leave as they are."""
    files = []
    for path in paths:
        if path.is_dir():
            found = sorted(file for file in path.iterdir() if file.suffix.lower() == ".toml")
            if not found:
                raise InputError(f"{path}: this folder holds no .toml scenario")
        elif path.exists():
            found = [path]
        else:
            # A path that matches nothing is kept, so that its own run reports it as missing.
            found = sorted(map(Path, glob.glob(str(path)))) or [path]
        files += found
    return list(dict.fromkeys(files))


def _distinct_stems(files: list[Path]) -> Iterator[str]:
    """Yield a name for each file's results, numbered where two would clash on any file system."""
    taken = set[str]()
    for file in files:
        stem, copies = file.stem, 1
        while stem.lower() in taken:
            copies += 1
            stem = f"{file.stem}-{copies}"
        taken.add(stem.lower())
        yield stem


def _protect_inputs(outputs: dict[Path, _Outputs], junit: Path | None = None) -> None:
    """Refuse a run in which any scenario's results would replace what any scenario reads."""
    from mlcsim.scenario.named_files import files_named_in, table_if_valid

    read = [named for file in outputs for named in files_named_in(file)]
    written = [junit]
    for file, paths in outputs.items():
        written += [paths.result, paths.report]
        table = table_if_valid(file)
        if "plan" not in table or table.get("transfer"):
            written.append(paths.plan)
        if paths.always_delivered or table.get("delivered_plan"):
            written.append(paths.delivered_plan)
    flags.protect_inputs(read, written)


def _saved(
    result: "ScenarioResult", outputs: _Outputs, add_points: bool = False
) -> "ScenarioResult":
    """Write a scenario's files, and return its result with any notes from writing them."""
    from mlc_io.files import write_whole

    if outputs.always_delivered or result.wants_delivered_plan:
        notes = _write_delivered_plan(result, outputs.delivered_plan, add_points)
        result = replace(
            result, report=replace(result.report, notes=(*result.report.notes, *notes))
        )
    write_whole(outputs.result, json_text(result.to_dict()))
    if not result.replayed:
        mlcsim.write_plan(result.plan, outputs.plan)
    if outputs.report:
        mlcsim.write_report(result.report, outputs.report, result.name, unmet=result.unmet)
    return result


def _write_delivered_plan(
    result: "ScenarioResult", path: Path, add_points: bool
) -> tuple[str, ...]:
    from mlcsim.logs.delivered_files import write_delivered_plan

    assert result.delivery is not None
    # A scenario may well expect an interlock before the first MU.
    if not any(beam.delivered_mu > 0 for beam in result.report.beams):
        return ("no MU were given, so there is no delivered plan",)
    return write_delivered_plan(result.delivery, path, result.plan_file, add_points)


def _print(result: "ScenarioResult", brief: bool) -> None:
    from mlcsim.cli.summary import print_summary
    from mlcsim.reports.wording import verdict_words

    if brief:
        outcome = verdict_words(result.report)
        if result.met and not result.report.passed:
            outcome = "rejected, as expected"
        typer.echo(f"{verdict(result.met, ('ok    ', 'FAILED'))}  {result.name} ({outcome})")
        print_list("warning", result.report.criteria.warnings)
    else:
        print_summary(result.report, result.name)
    print_list("unmet", result.unmet)
