"""Commands that try one map in many ways."""

from pathlib import Path
from typing import Any

from typer import Context

import mlcsim
from mlc_model.errors import InputError, located
from mlcsim.cli import flags
from mlcsim.cli.terminal import json_text, print_list, print_table

_COMPARE_TIME_LIMIT_S = 5.0


def compare(
    context: Context,
    file: flags.Map,
    machine: flags.Machine,
    levels: flags.Levels = None,
    objective: flags.Objective = None,
    time_limit: flags.TimeLimit = _COMPARE_TIME_LIMIT_S,
    option: flags.MethodOption = None,
    bixel_mm: flags.BixelMm = None,
    max_mu: flags.MaxMu = None,
    map: flags.WhichMap = None,
    outside: flags.Outside = None,
    labels: flags.Labels = None,
    decimal: flags.Decimal = None,
    overrides: flags.Set = None,
    as_json: flags.Json = False,
) -> None:
    """Run every method that the machine allows on one map."""
    from mlcsim.comparing import compare_methods
    from mlcsim.reports.wording import number
    from sequencers.options import Options

    flags.announce_compiling()
    linac = mlcsim.load_machine(machine, flags.assignments(overrides))
    target = _one_target(file, context.params)
    options = flags.given(objective=objective, time_limit_s=time_limit) | flags.assignments(option)
    Options.parse(options)
    rows = list(compare_methods(target, linac, levels, options))
    ran = [row for row in rows if "skipped" not in row]
    if not ran:
        with located(file):
            raise InputError(rows[0]["skipped"])
    if as_json:
        print(json_text({"machine": linac.name, "methods": rows}), end="")
        return
    print_table(
        [
            "method",
            "TNMU",
            "NS",
            "TGI",
            "time s",
            "max error MU",
            "RMS error MU",
            "CPU ms",
            "verdict",
        ],
        (
            [
                row["method"],
                f"{row['tnmu']:.1f}",
                number(row["ns"]),
                number(row["tgi"], 0),
                f"{row['delivery_time_s']:.1f}",
                f"{row['max_abs_error_mu']:.2f}",
                f"{row['rms_error_mu']:.3f}",
                f"{1e3 * row['cpu_s']:.1f}",
                ("pass" if row["passed"] else "FAIL") + ", proven optimal" * row["proven_optimal"],
            ]
            for row in ran
        ),
    )
    print_list("skipped", [f"{row['method']}: {row['skipped']}" for row in rows if row not in ran])
    print_list(
        "note", [*target.notes, *(f"{r['method']}: {note}" for r in ran for note in r["notes"])]
    )


def _one_target(file: Path, parameters: dict[str, Any]) -> Any:
    targets = flags.read_targets(file, parameters)
    if len(targets) > 1:
        raise InputError(
            f"{file}: this command takes one map, not {len(targets)}; pick with --map N"
        )
    return targets[0]
