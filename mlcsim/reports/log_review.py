"""The HTML report of a folder of logs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mlc_io.files import PathLike, write_whole
from mlc_model.arrays import Floats
from mlcsim.logs.review import LogReview
from mlcsim.reports import log_wording
from mlcsim.reports.page import embedded, new_figure, plot_style, render
from verifier.logs.leaf_health import SECTOR_DEG, SECTORS, Measure, median_of_known
from verifier.logs.leaf_trends import HOLDS, LEAST_BEAMS, BeamHealth, LeafFinding, MlcHistory

_MOST_COLUMNS = 60
_MOST_FINDINGS_DRAWN = 6
_MOST_ROWS_SHOWN = 200
_COLOURS = "YlGnBu"
_BANK_COLOURS = {"left": "#2166ac", "right": "#d6801f"}
_BANK_MARKERS = {(1, "left"): "o", (1, "right"): "+", (2, "left"): "s", (2, "right"): "x"}
_ALERT = "#b3261e"


class _Section(NamedTuple):
    """What the page shows of one MLC; the pictures are data URLs."""

    history: MlcHistory
    findings: list[LeafFinding]
    trends: str | None
    neighbours: str | None
    errors: str


def write_log_review(review: LogReview, path: PathLike) -> None:
    """Write a page with what did not pass, the leaves to check, and error by leaf, time and angle."""
    sections = []
    for history in review.histories:
        findings = [finding for finding in review.findings if finding.mlc == history.name]
        measured = [finding for finding in findings if finding.measure != HOLDS]
        trends = embedded(_plot_trends(history, measured)) if measured else None
        enough = len(history.beams) >= LEAST_BEAMS
        neighbours = embedded(_plot_neighbours(history, findings)) if enough else None
        errors = embedded(_plot_errors(history))
        sections.append(_Section(history, findings, trends, neighbours, errors))
    page = render(
        "log_review.html",
        title=log_wording.title(review),
        review=review,
        headline=list(log_wording.headline(review)),
        not_passed=[row for row in review.rows if not row.passed],
        noted=[row for row in review.rows if row.passed and _is_unusual(row.notes)],
        most_rows=_MOST_ROWS_SHOWN,
        sections=sections,
        least_beams=LEAST_BEAMS,
        counted=log_wording.counted,
    )
    write_whole(path, page)


def _is_unusual(notes: Sequence[str]) -> bool:
    """Tell whether notes say more than what holds for every DynaLog."""
    return any("DynaLog" not in note and "Millennium" not in note for note in notes)


def _banks(history: MlcHistory) -> dict[tuple[int, str], list[int]]:
    """Return the columns of each bank, by its layer and side."""
    banks: dict[tuple[int, str], list[int]] = {}
    for column, leaf in enumerate(history.leaves):
        banks.setdefault((leaf.layer, leaf.bank), []).append(column)
    return banks


def _bank_name(layer: int, side: str, history: MlcHistory) -> str:
    two_layers = history.leaves[-1].layer > 1
    return f"{side} bank of layer {layer}" if two_layers else f"{side} bank"


def _label_beams(axes: Axes, beams: Sequence[BeamHealth]) -> None:
    """Label an axis that counts the beams in order with their dates, or else their logs' numbers."""
    times = [beam.time for beam in beams if beam.time]
    dated = len(times) == len(beams)
    form = "%H:%M" if dated and times[0].date() == times[-1].date() else "%d %b"

    def label(place: float, _: int) -> str:
        if not 0 <= place < len(beams):
            return ""
        return f"{times[int(place)]:{form}}" if dated else str(beams[int(place)].log)

    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(label))
    axes.set_xlabel("beams in order of time" if dated else "beams in order, by log number")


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
    largest_mm = max(float(over_time.max()), float(np.nanmax(by_angle, initial=0)), 0.01)
    # A square-root scale keeps the healthy leaves in sight beside a bad one.
    scale = PowerNorm(0.5, 0, largest_mm)

    banks = _banks(history)
    figure = new_figure(0.5 + 2.4 * len(banks))
    grid = figure.subplots(len(banks), 2, sharex="col", sharey="row", width_ratios=(2, 1))
    for (left, right), (bank, columns) in zip(grid, banks.items(), strict=True):
        pair_edges = np.arange(len(columns) + 1) + 0.5
        name = _bank_name(*bank, history).capitalize()
        left.pcolormesh(time_edges, pair_edges, over_time[:, columns].T, cmap=_COLOURS, norm=scale)
        mesh = right.pcolormesh(
            angle_edges, pair_edges, by_angle[:, columns].T, cmap=_COLOURS, norm=scale
        )
        left.set(title=f"{name}, over time", ylabel="leaf")
        right.set(title=f"{name}, by gantry angle", facecolor="#e4e8ec")
    over_time_axes, by_angle_axes = grid[-1]
    _label_beams(over_time_axes, history.beams)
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
                label=_bank_name(layer, side, history),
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
        axes.set(title=title, xlabel="leaf", xlim=(0, pairs + 1), ylim=(-reach, reach))
        if np.isnan(medians).all():
            text = f"no leaf moved in {LEAST_BEAMS} beams"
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
        axes.set(title=str(finding.leaf), ylabel=f"extra {finding.measure} ({finding.unit})")
        _label_beams(axes, history.beams)
        axes.legend()
    return figure
