"""Commands that try one map in many ways."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import json_text, print_list, print_table, progress_bar

_TRADEOFF_COLUMNS = {
    "time_s": "allowed s",
    "delivery_time_s": "taken s",
    "tnmu": "MU",
    "ssdif": "ssdif",
    "rms_error_mu": "RMS error MU",
    "max_abs_error_mu": "max error MU",
    "mean_error_percent": "mean %",
    "planar_gamma_pass_percent": "planar gamma %",
}


@flags.reads_maps
def compare(
    map_flags: flags.MapFlags,
    file: flags.Map,
    machine: flags.Machine,
    levels: flags.Levels = None,
    objective: flags.Objective = None,
    time_limit: flags.TimeLimit = None,
    time: Annotated[
        float | None, Option(metavar="S", help="Add craft-balvert, in this time.")
    ] = None,
    option: flags.MethodOption = None,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    strict: flags.Strict = False,
    method: Annotated[
        list[str] | None, Option(metavar="X", help="Try only this method; may be repeated.")
    ] = None,
    energy: flags.Energy = None,
    source: plan_flags.Source = None,
    beam: plan_flags.Beams = None,
    mu: plan_flags.Mu = None,
    as_segments: plan_flags.AsSegments = False,
    report: flags.ReportFile = None,
    as_json: flags.Json = False,
) -> None:
    """Run every method that the machine allows on one map."""
    flags.announce_compiling()
    flags.protect_inputs([file, machine, source], [report])
    linac = mlcsim.load_machine(machine, flags.assignments(overrides))
    target = _one_target(file, map_flags, source, beam, mu, as_segments)
    criteria = flags.criteria(criterion, strict)
    options = flags.given(objective=objective, time_limit_s=time_limit, time_s=time)
    options |= flags.assignments(option)
    with located(file), progress_bar("comparing"):
        results = mlcsim.compare(
            target, linac, levels, criteria, methods=method, energy=energy, **options
        )
    if report:
        from mlcsim.reports.comparison import write_comparison

        write_comparison(results, report, target.name)
    rows = [result.to_dict() for result in results]
    if as_json:
        print(json_text({"machine": linac.name, "methods": rows}), end="")
        return
    ran = [row for row in rows if "skipped" not in row]
    cells = [_method_cells(row) for row in ran]
    print_table(list(cells[0]), [list(row.values()) for row in cells])
    print_list("skipped", [f"{each.method}: {each.skipped}" for each in results if each.skipped])
    notes = [f"{row['method']}: {note}" for row in ran for note in row["notes"]]
    print_list("note", [*target.notes, *notes])
    if report:
        print(f"report: {report}")


def _method_cells(row: dict[str, Any]) -> dict[str, str]:
    """Return a method's line of the table, by column heading."""
    from mlcsim.reports.wording import number, outcome_words, signed

    verdict = outcome_words(row["passed"], row["on_target"])
    return {
        "method": row["method"],
        "TNMU": f"{row['tnmu']:.1f}",
        "NS": number(row["ns"]),
        "TGI": number(row["tgi"], 0),
        "time s": f"{row['delivery_time_s']:.1f}",
        "mean %": signed(row["mean_error_percent"]),
        "planar gamma %": f"{row['planar_gamma_pass_percent']:.1f}",
        "RMS %": f"{row['planar_rms_percent']:.2f}",
        "CPU ms": f"{1e3 * row['cpu_s']:.1f}",
        "verdict": f"{verdict}; proven optimal" if row["proven_optimal"] else verdict,
    }


@flags.reads_maps
def tradeoff(
    map_flags: flags.MapFlags,
    file: flags.Map,
    machine: flags.Machine,
    time: Annotated[
        list[float] | None, Option(metavar="S", help="A time to try; may be repeated.")
    ] = None,
    max_ssdif: Annotated[
        float | None, Option(metavar="MU2", help="Find the least time for this error instead.")
    ] = None,
    with_fixed_rate: Annotated[
        bool, Option("--with-fixed-rate", help="Add the curve for a fixed dose rate.")
    ] = False,
    method: Annotated[
        str | None, Option(metavar="X", help="craft-balvert (the default) or direct-dynamic.")
    ] = None,
    seed: flags.Seed = None,
    option: flags.MethodOption = None,
    overrides: flags.Set = None,
    criterion: flags.Criterion = None,
    strict: flags.Strict = False,
    energy: flags.Energy = None,
    source: plan_flags.Source = None,
    beam: plan_flags.Beams = None,
    mu: plan_flags.Mu = None,
    as_segments: plan_flags.AsSegments = False,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write the plot, as .html or .png.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Chart the least error against delivery time.

    With --max-ssdif, find the least time for that error.
    """
    from mlcsim.planning.tradeoff_curve import where_on_target
    from mlcsim.reports.wording import verdict_words

    flags.announce_compiling()
    flags.protect_inputs([file, machine, source], [report])
    linac = mlcsim.load_machine(machine, flags.assignments(overrides))
    target = _one_target(file, map_flags, source, beam, mu, as_segments)
    options = flags.given(seed=seed, method=method, energy=energy) | flags.assignments(option)
    options["criteria"] = flags.criteria(criterion, strict)
    if "time_s" in options or (time and max_ssdif is not None):
        raise InputError("give the times with --time, or an error with --max-ssdif, but not both")
    with located(file), progress_bar("optimising"):
        if max_ssdif is None:
            points = mlcsim.tradeoff(target, linac, time, **options)
        else:
            points = [mlcsim.least_time(target, linac, max_ssdif, **options)]
        times, fixed = [point.time_s for point in points], {**options, "fixed_dose_rate": True}
        fixed_rate = mlcsim.tradeoff(target, linac, times, **fixed) if with_fixed_rate else []
    if report:
        from mlcsim.reports.tradeoff import write_tradeoff

        write_tradeoff(points, fixed_rate, report, target.name)
    rows = [point.to_dict() for point in points]
    for row, point in zip(rows, fixed_rate, strict=False):
        row["fixed_rate_ssdif"] = point.report.ssdif
    if as_json:
        print(json_text({"machine": linac.name, "max_ssdif": max_ssdif, "points": rows}), end="")
        return
    columns = dict(_TRADEOFF_COLUMNS)
    if with_fixed_rate:
        columns["fixed_rate_ssdif"] = "ssdif at fixed rate"
    cells = [
        [*(f"{round(row[key], 2) + 0.0:.2f}" for key in columns), verdict_words(point.report)]
        for row, point in zip(rows, points, strict=True)
    ]
    print_table([*columns.values(), "verdict"], cells)
    print(where_on_target(points))
    print_list("note", target.notes)
    print(f"plot: {report}" if report else "--report FILE.html draws the curve with its maps")


def _one_target(
    file: Path,
    map_flags: flags.MapFlags,
    source: str | None,
    beams: list[int] | None,
    mu: list[str] | None,
    as_segments: bool,
) -> "mlcsim.FluenceMap":
    targets = plan_flags.read_targets(
        [file], map_flags, source, beams=beams, mu=mu, as_segments=as_segments
    )
    if len(targets) > 1:
        raise InputError(
            f"{file}: this command takes one map, not {len(targets)}; pick with --map N, "
            "or from a plan with --beam N"
        )
    return targets[0]
