"""The HTML report of a folder of logs."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mlc_io.files import PathLike, write_whole
from mlc_model.arrays import Floats
from mlcsim.logs.drifts import TRENDS, rows_of
from mlcsim.logs.result import ReviewResult
from mlcsim.logs.rows import BeamRow, Status
from mlcsim.reports import log_wording
from mlcsim.reports.filing import filing
from mlcsim.reports.page import embedded, new_figure, plot_style, render
from verifier.logs.leaf_health import SECTOR_DEG, SECTORS, Measure, median_of_known
from verifier.logs.leaf_trends import HOLDS, LeafFinding, MlcHistory
from verifier.logs.steady_rise import LEAST_BEAMS, LEAST_BEAMS_FOR_TREND

_MOST_COLUMNS = 60
_MOST_FINDINGS_DRAWN = 6
_LEAST_TOP_MM = 0.5
"""The colours run to this error at least, so that a healthy machine stays pale."""
_COLOURS = "YlGnBu"
_BANK_COLOURS = {"left": "#2166ac", "right": "#d6801f"}
_BANK_MARKERS = {(1, "left"): "o", (1, "right"): "+", (2, "left"): "s", (2, "right"): "x"}
_ALERT = "#b3261e"


class _Section(NamedTuple):
    """What the page shows of one MLC; the pictures are data URLs."""

    history: MlcHistory
    findings: list[LeafFinding]
    beams: str | None
    trends: str | None
    neighbours: str | None
    errors: str


def write_log_review(review: ReviewResult, path: PathLike) -> None:
    """Write a page with what did not pass, the trends, the leaves to check, and every beam."""
    plans = review.plans or ()
    only = plans[0] if len(plans) == 1 else None
    facts = filing(
        plan_label=only.label if only else "",
        plan_uid=only.uid if only else "",
        machines=review.machines,
        recorded=[row.logged_at for row in review.rows],
    )
    if energies := log_wording.energies(review, plans):
        facts.append(("Energy", energies))
    facts.append(("Criteria", log_wording.changed_criteria(review) or "the usual"))
    page = render(
        "log_review.html",
        title=log_wording.title(review),
        filing=facts,
        review=review,
        words=log_wording,
        not_passed=[row for row in review.rows if log_wording.own_failures(row)],
        sections=[_section(review, history) for history in review.histories],
        least_beams=LEAST_BEAMS,
        least_for_trend=LEAST_BEAMS_FOR_TREND,
    )
    write_whole(path, page)


def _section(review: ReviewResult, history: MlcHistory) -> _Section:
    findings = [finding for finding in review.findings if finding.mlc == history.name]
    measured = [finding for finding in findings if finding.measure != HOLDS]
    rows, enough = rows_of(history, review.rows), len(history.beams) >= LEAST_BEAMS
    return _Section(
        history,
        findings,
        beams=embedded(_plot_beams(rows)) if len(rows) > 1 else None,
        trends=embedded(_plot_trends(history, measured)) if measured else None,
        neighbours=embedded(_plot_neighbours(history, findings)) if enough else None,
        errors=embedded(_plot_errors(history)),
    )


def _banks(history: MlcHistory) -> dict[tuple[int, str], list[int]]:
    """Return the columns of each bank, by its layer and side."""
    banks: dict[tuple[int, str], list[int]] = {}
    for column, leaf in enumerate(history.leaves):
        banks.setdefault((leaf.layer, leaf.bank), []).append(column)
    return banks


def _label_beams(axes: Axes, beams: Sequence[tuple[int, datetime | None]], most: int = 6) -> None:
    """Label an axis that counts the beams in order with their dates, or else their logs' numbers."""
    times = [time for _, time in beams if time]
    dated = len(times) == len(beams)
    form = "%H:%M" if dated and times[0].date() == times[-1].date() else "%d %b"

    def label(place: float, _: int) -> str:
        if not 0 <= place < len(beams):
            return ""
        return f"{times[int(place)]:{form}}" if dated else str(beams[int(place)][0])

    axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(label))
    axes.set_xlabel("beams in order of time" if dated else "beams in order, by log number")


def _logs_and_times(history: MlcHistory) -> list[tuple[int, datetime | None]]:
    return [(beam.log, beam.time) for beam in history.beams]


@plot_style
def _plot_beams(rows: Sequence[BeamRow]) -> Figure:
    """Draw the errors of the leaves, the MU and the gantry, beam by beam, with failures marked."""
    failed = np.array([row.status == Status.FAILED for row in rows])
    places = np.arange(len(rows))
    figure = new_figure(2.6)
    for axes, trend in zip(figure.subplots(1, len(TRENDS)), TRENDS, strict=True):
        values = trend.values(rows)
        axes.set(title=f"{trend.words[0].upper()}{trend.words[1:]} ({trend.unit})")
        if np.isnan(values).all():
            axes.text(0.5, 0.5, "these logs cannot show it", transform=axes.transAxes, ha="center")
            axes.set_axis_off()
            continue
        axes.plot(places[~failed], values[~failed], ".", ms=5, color=_BANK_COLOURS["left"])
        axes.plot(places[failed], values[failed], "x", ms=5, color=_ALERT)
        # Without a least range, the rounding of a healthy log would fill the plot.
        least = trend.least_drift or 0.05
        is_signed = trend.column == "mu_error_percent"
        axes.update_datalim([(0, -least if is_signed else 0), (0, least)])
        axes.axhline(0, color="#d5dae0", zorder=0)
        _label_beams(axes, [(row.log, row.logged_at) for row in rows], most=4)
    return figure


@plot_style
def _plot_errors(history: MlcHistory) -> Figure:
    """Draw each bank's RMS error by leaf, over time and by gantry angle."""
    groups = np.array_split(np.arange(len(history.beams)), min(len(history.beams), _MOST_COLUMNS))
    rms_mm = np.array([beam.health.rms_mm for beam in history.beams])
    over_time = np.array([np.sqrt(np.mean(rms_mm[group] ** 2, axis=0)) for group in groups])
    time_edges = np.append([group[0] for group in groups], len(history.beams)) - 0.5
    squares, seconds = history.by_gantry
    by_angle = np.sqrt(squares / np.where(seconds > 0, seconds, np.nan))
    angle_edges = SECTOR_DEG * (np.arange(SECTORS + 1) - 0.5)
    largest_mm = max(float(over_time.max()), float(np.nanmax(by_angle, initial=0)), _LEAST_TOP_MM)
    # A square-root scale keeps the healthy leaves in sight beside a bad one.
    scale = PowerNorm(0.5, 0, largest_mm)

    banks = _banks(history)
    figure = new_figure(0.5 + 2.4 * len(banks))
    grid = figure.subplots(len(banks), 2, sharex="col", sharey="row", width_ratios=(2, 1))
    for (left, right), (bank, columns) in zip(grid, banks.items(), strict=True):
        pair_edges = np.arange(len(columns) + 1) + 0.5
        name = "The " + history.bank_name(*bank)
        left.pcolormesh(time_edges, pair_edges, over_time[:, columns].T, cmap=_COLOURS, norm=scale)
        mesh = right.pcolormesh(
            angle_edges, pair_edges, by_angle[:, columns].T, cmap=_COLOURS, norm=scale
        )
        left.set(title=f"{name}, over time", ylabel="leaf pair")
        right.set(title=f"{name}, by gantry angle", facecolor="#e4e8ec")
    over_time_axes, by_angle_axes = grid[-1]
    _label_beams(over_time_axes, _logs_and_times(history))
    by_angle_axes.set(xlabel="gantry (degrees)", xticks=range(0, 360, 90))
    figure.colorbar(mesh, ax=grid, label="RMS error (mm)", shrink=0.6)
    return figure


@plot_style
def _plot_neighbours(history: MlcHistory, findings: list[LeafFinding]) -> Figure:
    """Draw each leaf's median excess over its neighbours, and ring the leaves that are named."""
    figure = new_figure(2.7)
    for axes, measure in zip(figure.subplots(1, len(Measure)), Measure, strict=True):
        medians = median_of_known(history.excess(measure).T, LEAST_BEAMS)
        for (layer, side), columns in _banks(history).items():
            axes.plot(
                np.arange(1, len(columns) + 1),
                medians[columns],
                _BANK_MARKERS[layer, side],
                ms=4.5,
                mfc="none",
                color=_BANK_COLOURS[side],
                label=history.bank_name(layer, side),
            )
        for finding in findings:
            if finding.measure == measure.name.lower():
                value = medians[history.leaves.index(finding.leaf)]
                axes.plot(finding.leaf.pair, value, "o", ms=11, mfc="none", color=_ALERT)
        # Without a least range, differences of a micrometre would fill the plot.
        unit, least = ("ms", 5.0) if measure == Measure.LAG else ("mm", 0.2)
        reach = 1.15 * max(least, float(np.nanmax(np.abs(medians), initial=0)))
        title = f"{measure.name.capitalize()} less the neighbours' ({unit})"
        pairs = max(leaf.pair for leaf in history.leaves)
        axes.set(title=title, xlabel="leaf pair", xlim=(0, pairs + 1), ylim=(-reach, reach))
        if np.isnan(medians).all():
            text = "no leaf moved in enough beams"
            axes.text(0.5, 0.6, text, transform=axes.transAxes, ha="center")
        axes.axhline(0, color="#d5dae0", zorder=0)
    axes.legend(loc="lower right")
    return figure


@plot_style
def _plot_trends(history: MlcHistory, findings: list[LeafFinding]) -> Figure:
    """Draw the excess of each named leaf, beam by beam."""
    drawn = findings[:_MOST_FINDINGS_DRAWN]
    columns = min(len(drawn), 3)
    rows = -(-len(drawn) // columns)
    figure = new_figure(2.7 * rows)
    for place, finding in enumerate(drawn, 1):
        axes = figure.add_subplot(rows, columns, place)
        excess: Floats = history.excess(Measure[finding.measure.upper()])
        series = excess[:, history.leaves.index(finding.leaf)]
        axes.plot(series, ".", ms=4, color=_BANK_COLOURS[finding.leaf.bank])
        threshold = np.copysign(finding.threshold, finding.recent)
        axes.axhline(threshold, color=_ALERT, ls="--", lw=1, label="stands out beyond this")
        axes.axhline(0, color="#d5dae0", zorder=0)
        axes.set(title=finding.leaf_name, ylabel=f"extra {finding.measure} ({finding.unit})")
        _label_beams(axes, _logs_and_times(history))
        axes.legend()
    return figure
