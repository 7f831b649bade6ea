"""A verification's result on a terminal, or as JSON."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import typer

from mlc_model.delivery import Violation
from mlcsim.cli.terminal import json_text, print_list, print_table
from mlcsim.reports import wording
from mlcsim.reports.axis_wording import axis_lines
from mlcsim.reports.dose_wording import dose_lines
from verifier.report import BeamReport, Report


def finish(
    report: Report,
    title: str,
    as_json: bool,
    html: Path | None,
    extra: dict[str, Any] | None = None,
    simulated: Report | None = None,
    written: Sequence[str] = (),
) -> NoReturn:
    """Write the HTML report if asked, print the result, and exit with the verdict.

    `extra` is added to the JSON. `simulated` is shown beside a logged delivery. `written` are
    lines that name other files.
    """
    if html:
        from mlcsim.reports.verification import write_report

        write_report(report, html, title, simulated=simulated)
    if as_json:
        print(json_text({**report.to_dict(), **(extra or {})}), end="")
    else:
        print_summary(report, title, simulated)
        for line in written:
            print(line)
        if html:
            print(f"report: {html}")
    raise typer.Exit(0 if report.passed else 1)


def coloured_verdict(report: Report) -> str:
    """Return the verdict's words: green on target, yellow for a pass that is off it, else red."""
    colour = "red"
    if report.passed:
        colour = "green" if report.on_target else "yellow"
    return typer.style(wording.verdict_words(report), fg=colour, bold=True)


def print_summary(report: Report, title: str, simulated: Report | None = None) -> None:
    """Print the verdict, the main figures, and whatever went wrong."""
    if report.machine:
        title += f" on {report.machine.name}"
    if not (report.passed and report.on_target):
        title += f": {wording.verdict_detail(report)}"
    typer.echo(f"{coloured_verdict(report)}  {title}")
    for answer in wording.answers(report):
        # A "no" is explained above and below; a "yes" says what it covers.
        detail = "" if answer.ok is False else f" ({answer.detail})"
        print(f"  {answer.question:<33} {'NO' if answer.ok is False else answer.word}{detail}")
    for label, text in _figures(report, simulated):
        if text:
            print(f"  {label:<15} {text}")
    if len(report.beams) > 1:
        _print_beams(report, simulated)
    interlocks_first = sorted(report.violations, key=lambda each: each.rule != "interlock")
    print_list("violation", [_violation_line(violation) for violation in interlocks_first])
    print_list("failed", report.failures)
    print_list("warning", report.warnings)
    print_list("note", report.notes)


def _figures(report: Report, simulated: Report | None) -> Iterator[tuple[str, str]]:
    """Yield the summary's lines as (label, text). A line with no text is left out."""
    first = report.beams[0]
    yield "Method", wording.method(first)
    for label, figure, remark in wording.headline(report):
        yield label, f"{figure} ({remark})" if remark else figure
    furthest = report.furthest_beam
    if causes := wording.error_causes(furthest):
        yield "Error by cause", causes + (f" (beam {furthest.number})" if report.beams[1:] else "")
    yield "Rests on", wording.head_sensitivity(report)
    yield "Dose rate", wording.lowest_dose_rate(report)
    if len(report.beams) == 1:
        yield "Time", wording.time_spent(first)
        if first.limiting_leaves_s:
            yield "Limited by", wording.limited_by(first)
        if report.from_log and report.absolute_mu:
            yield "Mean dose rate", f"{first.mean_dose_rate_mu_min:.0f} MU/min"
    if report.rms_leaf_error_mm >= 0.0005 or report.holds:
        yield "Leaf error", f"{report.rms_leaf_error_mm:.3f} mm RMS, {report.holds} holds"
    yield from axis_lines(report)
    if simulated:
        yield "Simulated time", f"{wording.number(simulated.delivery_time_s)} s"
    if report.dose:
        yield from dose_lines(report.dose)


def _violation_line(violation: Violation) -> str:
    where = f"{violation.rule}, beam {violation.beam}"
    if violation.control_point is not None:
        where += f", control point {violation.control_point}"
    return f"{where}: {violation.message}"


def _print_beams(report: Report, simulated: Report | None) -> None:
    twins = simulated.beams if simulated else [None] * len(report.beams)
    rows = [_beam_row(beam, twin) for beam, twin in zip(report.beams, twins, strict=True)]
    print_table(list(rows[0]), [list(row.values()) for row in rows])


def _beam_row(beam: BeamReport, simulated: BeamReport | None) -> dict[str, str]:
    row = {
        "beam": str(beam.number),
        "verdict": wording.verdict_words(beam),
        "mean %": wording.signed(beam.mean_error_percent),
        "planar gamma %": f"{beam.planar_gamma_pass_percent:.1f}",
        "MU": f"{beam.tnmu:.1f}",
        "NS": wording.number(beam.ns),
        "time s": f"{beam.delivery_time_s:.1f}",
    }
    if simulated:
        row["simulated s"] = f"{simulated.delivery_time_s:.1f}"
    return row | {
        "holds": str(beam.holds),
        "MCS": "-" if beam.mcs is None else f"{beam.mcs:.3f}",
        "limited by": wording.limited_by(beam),
    }
