"""A verification's result on a terminal, or as JSON."""

from pathlib import Path
from typing import Any, NoReturn

import typer

from mlcsim.cli.terminal import json_text, print_list, print_table, verdict
from mlcsim.reports import wording
from verifier.report import Report


def finish(
    report: Report,
    title: str,
    as_json: bool,
    html: Path | None,
    extra: dict[str, Any] | None = None,
    simulated: Report | None = None,
) -> NoReturn:
    """Write the report if asked, print the result, and exit with the verdict."""
    if html:
        from mlcsim.reports.verification import write_report

        write_report(report, html, title, simulated=simulated)
    if as_json:
        print(json_text({**report.to_dict(), **(extra or {})}), end="")
    else:
        print_summary(report, title, simulated)
        if html:
            print(f"report: {html}")
    raise typer.Exit(0 if report.passed else 1)


def print_summary(report: Report, title: str, simulated: Report | None = None) -> None:
    """Print the verdict, the main figures, and whatever went wrong."""
    machine = f" on {report.machine.name}" if report.machine else ""
    typer.echo(f"{verdict(report.passed)}  {title}{machine}")
    lines = [("Method", wording.method(beam)) for beam in report.beams[:1]]
    for label, figure, remark in wording.headline(report):
        lines += [(label, f"{figure} ({remark})" if remark else figure)]
    if len(report.beams) == 1:
        beam = report.beams[0]
        lines += [
            ("Error by cause", wording.error_causes(beam)),
            ("Time", wording.time_spent(beam)),
        ]
        lines += [("Limited by", wording.limited_by(beam) if beam.limiting_leaves_s else "")]
        if report.from_log and report.absolute_mu:
            lines += [("Mean dose rate", f"{beam.mean_dose_rate_mu_min:.0f} MU/min")]
    if report.rms_leaf_error_mm >= 0.0005 or report.holds:
        lines += [("Leaf error", f"{report.rms_leaf_error_mm:.3f} mm RMS, {report.holds} holds")]
    if simulated:
        lines += [("Simulated time", f"{wording.number(simulated.delivery_time_s)} s")]
    for goal in report.dose.goals if report.dose else ():
        outcome = f"{goal.delivered_gy:.3f} Gy, {'met' if goal.met else 'NOT met'}"
        lines += [("Goal", f"{goal.structure} {wording.goal(goal)}: {outcome}")]
    for label, text in lines:
        if text not in ("", "-"):
            print(f"  {label:<16}{text}")
    if len(report.beams) > 1:
        _print_beams(report, simulated)
    violations = [
        f"{v.rule}, beam {v.beam}"
        + (f", control point {v.control_point}" * (v.control_point is not None))
        + f": {v.message}"
        for v in sorted(report.violations, key=lambda violation: violation.rule != "interlock")
    ]
    print_list("violation", violations)
    print_list("failed", report.failures)
    print_list("warning", report.warnings)
    print_list("note", report.notes)


def _print_beams(report: Report, simulated: Report | None) -> None:
    header = ["beam", "verdict", "MU", "NS", "time s", "holds", "MCS", "gamma %", "limited by"]
    rows = [
        [
            str(beam.number),
            "pass" if beam.passed else "FAIL",
            f"{beam.tnmu:.1f}",
            wording.number(beam.ns),
            f"{beam.delivery_time_s:.1f}",
            str(beam.holds),
            "-" if beam.mcs is None else f"{beam.mcs:.3f}",
            f"{beam.gamma_pass_percent:.1f}",
            wording.limited_by(beam),
        ]
        for beam in report.beams
    ]
    if simulated:
        header.insert(5, "simulated s")
        for row, twin in zip(rows, simulated.beams, strict=True):
            row.insert(5, f"{twin.delivery_time_s:.1f}")
    print_table(header, rows)
