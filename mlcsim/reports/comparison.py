"""The HTML report of `compare`: every method on one map, side by side."""

from collections.abc import Sequence
from typing import NamedTuple

from mlc_io.files import PathLike, write_whole
from mlcsim.planning.method_comparison import MethodResult
from mlcsim.reports import colours
from mlcsim.reports.filing import filing
from mlcsim.reports.map_views import MapPicture, View, planar_view
from mlcsim.reports.page import embedded, new_figure, plot_style, render
from mlcsim.reports.wording import number
from verifier.report import Report

_ERROR_LIMIT_PERCENT = 10
"""The ends of the colour scale that all the maps of differences share, in percent of the peak."""


class _Row(NamedTuple):
    """A method that ran, with the picture of its error as a data URL."""

    result: MethodResult
    report: Report
    picture: str


def write_comparison(results: Sequence[MethodResult], path: PathLike, title: str) -> None:
    """Write which method is quickest on target, a table, a chart and each method's error map."""
    ran = [(result, result.report) for result in results if result.report]
    views = [planar_view(report.beams[0], "Target") for _, report in ran]
    rows = [_Row(*each, _error_picture(view)) for each, view in zip(ran, views, strict=True)]
    first = rows[0].report
    page = render(
        "comparison.html",
        title=title or "Comparison of methods",
        filing=filing(
            machines=[first.machine.name] if first.machine else [],
            beams=[row.report.beams[0].delivery.planned for row in rows],
        ),
        answer=_answer(rows),
        rows=rows,
        skipped=[result for result in results if result.skipped],
        criteria=first.criteria,
        chart=_chart(rows),
        target=views[0].still_url(views[0].panel("reference")),
        error_limit_percent=_ERROR_LIMIT_PERCENT,
        error_gradient=colours.css_gradient("difference"),
    )
    write_whole(path, page)


def _is_usable(row: _Row) -> bool:
    return row.report.passed and row.report.on_target


def _answer(rows: list[_Row]) -> str:
    def named(row: _Row) -> str:
        seconds, mu = number(row.report.delivery_time_s, 1), number(row.report.tnmu, 1)
        return f"{row.result.method} ({seconds} s, {mu} MU)"

    usable = [row for row in rows if _is_usable(row)]
    if not usable:
        closest = min(rows, key=lambda row: row.report.planar_rms_percent)
        return f"No method passes on target. The closest to the map is {named(closest)}."
    if len(usable) == 1:
        return f"One method passes on target: {named(usable[0])}."
    quickest = min(usable, key=lambda row: row.report.delivery_time_s)
    leanest = min(usable, key=lambda row: (row.report.tnmu, row is not quickest))
    lead = f"{len(usable)} of {len(rows)} methods pass on target. Of those, {named(quickest)} is"
    if leanest is quickest:
        return f"{lead} the quickest and needs the fewest MU."
    return f"{lead} the quickest, and {named(leanest)} needs the fewest MU."


def _error_picture(view: View) -> str:
    limit_mu = view.peak_mu * _ERROR_LIMIT_PERCENT / 100 or 1.0
    errors_mu = view.panel("difference").values
    return view.still_url(
        MapPicture("", "difference", errors_mu, "difference", -limit_mu, limit_mu)
    )


@plot_style
def _chart(rows: list[_Row]) -> str:
    figure = new_figure(0.7 + 0.26 * len(rows))
    titles = {
        "delivery_time_s": "Delivery time (s)",
        "tnmu": "Total MU",
        "planar_rms_percent": "Planar RMS error (% of the peak)",
    }
    shades = [colours.ON_TARGET if _is_usable(row) else colours.OFF_TARGET for row in rows]
    panels = figure.subplots(1, len(titles), sharey=True)
    for axes, (key, title) in zip(panels, titles.items(), strict=True):
        axes.barh(range(len(rows)), [getattr(row.report, key) for row in rows], color=shades)
        axes.set(xlabel=title)
    panels[0].set_yticks(range(len(rows)), [row.result.method for row in rows])
    panels[0].invert_yaxis()
    return embedded(figure)
