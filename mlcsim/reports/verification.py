"""The HTML report of a verification."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mlc_io.files import PathLike, write_whole
from mlc_model.delivery import Activity, Violation
from mlc_model.errors import InputError
from mlc_model.plan import Plan
from mlcsim.reports import colours
from mlcsim.reports.filing import Filing, filing
from mlcsim.reports.map_views import View, map_views, views_data
from mlcsim.reports.marks import Mark, beam_marks
from mlcsim.reports.page import render
from mlcsim.reports.replay_data import replay_data, simulated_rate_data
from mlcsim.reports.script_bundle import report_script
from mlcsim.reports.wording import ACTIVITY_NAMES, mu_unit
from verifier.metrics.delivery import LeafErrors
from verifier.report import BeamReport, Report

# The room for all beams together. It keeps a report small enough to send by mail.
MOTION_BYTES = 4_500_000
MAPS_BYTES = 3_000_000

_NEGLIGIBLE_MU = 0.005
_NEGLIGIBLE_PERCENT = 0.005
_MOST_MARKS_LISTED = 8
_NUMBER_OR_BLANK = re.compile(r"[-+]?(\d.{0,15})?")
"""A number may be followed by a unit or a few words, such as "12.5 s" or "180 to 210"."""

Table = tuple[str, Sequence[str], Sequence[Sequence[str]]]
"""A heading, the names of the columns, and the rows."""


class BeamPage(NamedTuple):
    """What a beam's section shows besides its figures.

    `data` is for the script, and `still` is the view that stands in where that has not run.
    `listed_marks` are those that get a row of a table, by their index in the script's list.
    `causes` has each cause's key, its part of the mean error, and its entry of `error_by_cause`.
    """

    data: dict[str, Any]
    still: View
    listed_marks: dict[int, Mark]
    unlisted_marks: int
    causes: list[tuple[str, float, dict[str, float]]]


def write_report(
    report: Report,
    path: PathLike,
    title: str = "",
    *,
    simulated: Report | None = None,
    unmet: Sequence[str] | None = None,
    tables: Sequence[Table] = (),
    original: Plan | None = None,
) -> None:
    """Write a report as one HTML file that works offline.

    It gives the verdict and the figures and, for each beam, a replay of the delivery and maps
    that show their values under the pointer. Without scripts it keeps its tables and still maps.

    Args:
        report: The result of `verify`.
        path: The file to write. It is written whole or not at all.
        title: Follows the verdict in the heading.
        simulated: The report of a simulation of the same beams, to show beside a logged delivery.
        unmet: The expectations that a scenario missed; empty if it met them all.
        tables: Further tables to show under the main figures. Each is a heading, the names of
            its columns, and rows of plain text.
        original: The plan that this one was made from, as by `transfer`. Its label and UID are
            shown at the head of the page.

    Raises:
        InputError: If `report` is not a Report, `simulated` has other beams, a table's row
            does not fit its columns, or the file cannot be written.

    Examples:
        >>> import pathlib, tempfile, mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[1, 2], [2, 1]])
        >>> report = mlcsim.verify(mlcsim.simulate(mlcsim.sequence(target, "ideal"), "ideal"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "report.html")
        ...     write_report(report, path, "Two by two")
        ...     "PASS, on target" in path.read_text("utf-8")
        True
    """
    write_whole(
        path,
        report_html(
            report, title, simulated=simulated, unmet=unmet, tables=tables, original=original
        ),
    )


def report_html(
    report: Report,
    title: str = "",
    *,
    simulated: Report | None = None,
    unmet: Sequence[str] | None = None,
    tables: Sequence[Table] = (),
    original: Plan | None = None,
) -> str:
    """Return the page that `write_report` writes."""
    if not isinstance(report, Report):
        raise InputError("write_report takes a Report: call verify(delivery) first")
    if simulated and len(simulated.beams) != len(report.beams):
        raise InputError(
            f"the report has {len(report.beams)} beams and the simulation "
            f"{len(simulated.beams)}; simulate the beams that the log holds"
        )
    dose = None
    if report.dose:
        from mlcsim.reports.dose_section import dose_section  # It imports Matplotlib.

        dose = dose_section(report.dose)
    return render(
        "verification.html",
        title=title or "Verification",
        filing=_filing(report, original),
        report=report,
        worst=_worst_beam(report),
        simulated=simulated,
        unmet=unmet,
        tables=[(*table, _number_columns(table)) for table in tables],
        unit=mu_unit(report),
        pages=[_beam_page(report, k, simulated) for k in range(len(report.beams))],
        violations=_violation_rows(report),
        dose=dose,
        gradients={scale: colours.css_gradient(scale) for scale in colours.SCALES},
        settings=_settings(report),
        report_script=report_script(),
    )


def _filing(report: Report, original: Plan | None) -> Filing:
    deliveries = [beam.delivery for beam in report.beams]
    facts = filing(
        plan_label=report.plan_label,
        plan_uid=report.plan_uid,
        machines=[report.machine.name] if report.machine else [],
        beams=[delivery.planned for delivery in deliveries],
        recorded=[delivery.record.logged_at for delivery in deliveries if delivery.record],
    )
    source = filing(plan_label=original.label, plan_uid=original.uid) if original else []
    return [(f"Original {label.replace('Plan', 'plan')}", text) for label, text in source] + facts


def _worst_beam(report: Report) -> BeamReport:
    """Return the beam on which the page opens: one that fails if any does, and the furthest off."""
    failed = tuple(beam for beam in report.beams if not beam.passed)
    interlocked = tuple(beam for beam in failed if beam.delivery.interlock)
    return replace(report, beams=interlocked or failed or report.beams).furthest_beam


def _reference_name(report: Report) -> str:
    if report.has_target:
        return "Target"
    return "Expected" if report.from_log and not report.machine else "Planned"


def _number_columns(table: Table) -> list[bool]:
    """Return whether each column holds only numbers, which are set to the right."""
    heading, columns, rows = table
    if any(len(row) != len(columns) for row in rows):
        raise InputError(f"each row of the table '{heading}' needs {len(columns)} cells")
    return [
        all(_NUMBER_OR_BLANK.fullmatch(str(row[column])) for row in rows)
        for column in range(len(columns))
    ]


def _violation_rows(report: Report) -> list[tuple[int, int, Violation]]:
    """Return each violation after the indices of its beam and its mark. Interlocks come first."""
    rows = [
        (beam_index, mark_index, violation)
        for beam_index, beam in enumerate(report.beams)
        for mark_index, violation in enumerate(beam.violations)
    ]
    return sorted(rows, key=lambda row: row[-1].rule != "interlock")


def _settings(report: Report) -> dict[str, Any]:
    """Return what the script needs to know of all beams alike."""
    keys = [activity.name.lower() for activity in Activity]
    return {
        "unit": mu_unit(report),
        "activities": [{"key": key, "name": ACTIVITY_NAMES[key]} for key in keys],
        "palettes": {scale: colours.palette(scale).ravel().tolist() for scale in colours.SCALES},
    }


def _beam_page(report: Report, index: int, simulated: Report | None) -> BeamPage:
    beam = report.beams[index]
    errors = LeafErrors(beam.delivery)
    marks = beam_marks(beam, errors)
    views = map_views(beam, _reference_name(report))
    share = len(beam.delivery.time_s) / sum(len(each.delivery.time_s) for each in report.beams)
    data = {
        "motion": replay_data(beam, errors, marks, report.from_log, share * MOTION_BYTES),
        "simulated": simulated_rate_data(simulated.beams[index].delivery) if simulated else None,
        "views": views_data(views, MAPS_BYTES / len(report.beams)),
        "criticalPath": beam.critical_path.to_dict() if beam.critical_path else None,
    }
    # Violations have a table of their own. Of many holds, the longest are listed.
    others = range(len(beam.violations), len(marks))
    listed = sorted(others, key=lambda k: _listing_order(marks[k]))[:_MOST_MARKS_LISTED]
    return BeamPage(
        data,
        views[0],
        {k: marks[k] for k in sorted(listed)},
        len(others) - len(listed),
        _causes(beam),
    )


def _causes(beam: BeamReport) -> list[tuple[str, float, dict[str, float]]]:
    """Return the causes that add any error, by their part of the mean error."""
    percents, maps = beam.mean_error_by_cause, beam.error_by_cause
    rows = [(key, percents.get(key, 0.0), maps.get(key, {})) for key in {**percents, **maps}]
    shown = [
        (key, percent, sizes)
        for key, percent, sizes in rows
        if abs(percent) >= _NEGLIGIBLE_PERCENT or sizes.get("max_abs_mu", 0) >= _NEGLIGIBLE_MU
    ]
    return sorted(shown, key=lambda row: -abs(row[1]))


def _listing_order(mark: Mark) -> tuple[bool, float]:
    return mark.kind not in ("fault", "error"), mark.start_s - mark.end_s
