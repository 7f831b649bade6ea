"""The HTML report of a study."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlc_io.files import write_whole
from mlcsim.reports import wording
from mlcsim.reports.filing import Filing, filing
from mlcsim.reports.page import render
from mlcsim.study.factors import Factor, Quantity, level_text
from mlcsim.study.findings import finding
from mlcsim.study.metrics import Metric
from mlcsim.study.prose import amount, rounded
from mlcsim.study.summary import MOST_ROWS, Summary, known, mean

if TYPE_CHECKING:
    from mlcsim.reports.study_charts import Charts


class _Section(NamedTuple):
    """What the page shows of one factor. `rows` has a row of texts for each level."""

    factor: Factor
    finding: str
    charts: "Charts | None"
    columns: list[str]
    rows: list[list[str]]


def write_study_report(summary: Summary, findings: list[str], path: Path) -> None:
    """Write the findings, charts and a table for each factor, and the first runs."""
    grid = summary.grid
    page = render(
        "study.html",
        title=grid.study.name,
        filing=_filing(summary),
        study=grid.study,
        summary=summary,
        findings=findings,
        sections=[_section(summary, factor) for factor in summary.factors],
        titles={name: Quantity(name).title for name in ("input", *grid.varied_columns)},
        level_text=level_text,
        has_interlocks=bool(np.nansum(summary.values.get("interlocked", 0))),
    )
    write_whole(path, page)


def _filing(summary: Summary) -> Filing:
    grid, plans = summary.grid, summary.grid.plans
    is_one_plan = len(plans) == 1 and not grid.map_count
    return filing(
        plan_label=plans[0].label if is_one_plan else "",
        plan_uid=plans[0].uid if is_one_plan else "",
        machines=grid.machine_names,
        beams=[beam for plan in plans for beam in plan.beams],
        energies=grid.study.vary.get("energy") or filter(None, [grid.study.energy]),
    )


def _section(summary: Summary, factor: Factor) -> _Section:
    metrics, charts = summary.moved_by(factor), None
    if metrics:
        from mlcsim.reports.study_charts import factor_charts  # Matplotlib is slow to import.

        charts = factor_charts(summary, factor, metrics)
    shown = metrics or [summary.metrics[0]]
    columns = [factor.title, "Pass", "On target", *(metric.title for metric in shown), "Limited by"]
    figures = [_figure_cells(summary, factor, metric) for metric in shown]
    rows = []
    for level in factor.in_order[:MOST_ROWS]:
        runs = len(known(summary.at_level("ran", factor, level)))
        counts = (
            np.nansum(summary.at_level(key, factor, level)) for key in ("passed", "on_target")
        )
        rows.append(
            [
                factor.text(level) + (" (baseline)" if level == factor.baseline else ""),
                *(f"{count:.0f} of {runs}" for count in counts),
                *(cells[level] for cells in figures),
                ", ".join(wording.ACTIVITY_NAMES[key] for key in summary.limits(factor, level)),
            ]
        )
    return _Section(factor, finding(summary, factor), charts, columns, rows)


def _figure_cells(summary: Summary, factor: Factor, metric: Metric) -> list[str]:
    """Return a metric's mean at each level, with the mean change from the baseline."""
    changes = np.moveaxis(summary.changes(metric, factor), summary.axis_of(factor), 0)
    cells = []
    for level, value in enumerate(mean(summary.by_level(metric.key, factor), axis=1)):
        text = "-" if np.isnan(value) else wording.number(value, 1 if abs(value) >= 10 else 2)
        change = float(mean(changes[level]))
        if level != factor.baseline and not np.isnan(change):
            unit = "%" if metric.is_relative else ""
            sign = "+" if float(rounded(change)) > 0 else ""
            text += f" ({amount(sign + rounded(change), unit)})"
        cells.append(text)
    return cells
