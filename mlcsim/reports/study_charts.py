"""The charts of a study: each figure that moves, against one factor."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from mlc_model.arrays import Floats
from mlcsim.reports.page import embedded, new_figure, plot_style
from mlcsim.study.factors import Factor
from mlcsim.study.metrics import Metric
from mlcsim.study.summary import Summary, mean

_COLOURS = (
    "#1f6fb4",
    "#d9622b",
    "#23803f",
    "#9a6fd0",
    "#b8921a",
    "#1b8a9c",
    "#c2417f",
    "#7a5c3e",
    "#1d2530",
    "#8893a0",
)
_WIDTH_IN = 3.6
_LONGEST_NAME = 24
_MOST_NAMES = 40


class Charts(NamedTuple):
    """Each metric's picture as a data URL, the colour of each line by its name, and a caption."""

    pictures: dict[Metric, str]
    legend: dict[str, str]
    caption: str


@plot_style
def factor_charts(summary: Summary, factor: Factor, metrics: list[Metric]) -> Charts:
    """Draw each metric. Several inputs are drawn as changes, each from its own baseline."""
    as_change = summary.grid.shape[0] > 1
    line_axis, names = _lines(summary, factor, metrics)
    pictures = {}
    for metric in metrics:
        values = summary.changes(metric, factor) if as_change else summary.values[metric.key]
        lines = [values] if line_axis is None else np.split(values, len(names), line_axis)
        by_level = [
            np.moveaxis(line, summary.axis_of(factor), 0).reshape(len(factor.levels), -1)
            for line in lines
        ]
        label = f"Change in {metric.noun} ({metric.change_unit})" if as_change else metric.title
        draw = _against_numbers if factor.is_numeric else _against_names
        pictures[metric] = draw(factor, by_level, label.removesuffix(" ()"))
    captions = []
    if as_change:
        captions.append(f"Each run is compared with its own run at {factor.text(factor.baseline)}.")
    if by_level[0].shape[1] > 1:
        captions.append("Dots are means, and bars run from the least to the most.")
    return Charts(pictures, dict(zip(names, _COLOURS, strict=False)), " ".join(captions))


def _lines(summary: Summary, factor: Factor, metrics: list[Metric]) -> tuple[int | None, list[str]]:
    """Return the axis that gets a line for each level, and the names of those lines.

    It is that of another factor which moves these metrics, or else that of a few inputs.
    """
    for other in summary.factors:
        fits = other.name != factor.name and len(other.levels) <= len(_COLOURS)
        if fits and set(metrics) & set(summary.moved_by(other)):
            name = other.phrase if other.is_numeric or "." in other.name else other.text
            return summary.axis_of(other), [name(level) for level in range(len(other.levels))]
    if 1 < summary.grid.shape[0] <= len(_COLOURS):
        return 0, summary.grid.input_names
    return None, []


def _against_numbers(factor: Factor, lines: list[Floats], label: str) -> str:
    figure = new_figure(2.7, _WIDTH_IN)
    axes = figure.subplots()
    order = factor.in_order
    places = np.array([factor.levels[level] for level in order], float)
    if not np.isfinite(places).all():
        places = np.arange(len(order), dtype=float)
        axes.set_xticks(places, map(factor.text, order))
    for line, colour in zip(lines, _COLOURS, strict=False):
        axes.plot(places, mean(line[order], axis=1), "o-", color=colour, ms=4)
        axes.vlines(places, *_ends(line[order]), color=colour, alpha=0.35, lw=2)
    axes.set(xlabel=factor.title, ylabel=label)
    return _finished(axes)


def _against_names(factor: Factor, lines: list[Floats], label: str) -> str:
    count = min(len(factor.levels), _MOST_NAMES)
    row_in = max(0.24, 0.07 * len(lines))
    axes = new_figure(0.9 + row_in * count, _WIDTH_IN).subplots()
    # The lines of one level are set a little apart, so that equal values stay visible.
    offsets = np.linspace(-0.4, 0.4, len(lines) + 2)[1:-1]
    for line, offset, colour in zip(lines, offsets, _COLOURS, strict=False):
        places = np.arange(count) + offset
        axes.plot(mean(line[:count], axis=1), places, "o", color=colour, ms=4)
        axes.hlines(places, *_ends(line[:count]), color=colour, alpha=0.35, lw=2)
    axes.set_yticks(range(count), [factor.text(level)[:_LONGEST_NAME] for level in range(count)])
    axes.set(ylim=(count - 0.5, -0.5))
    axes.figure.supxlabel(label, fontsize="medium")
    return _finished(axes)


def _ends(by_level: Floats) -> tuple[Floats, Floats]:
    return np.fmin.reduce(by_level, axis=1), np.fmax.reduce(by_level, axis=1)


def _finished(axes: Axes) -> str:
    axes.grid(alpha=0.3)
    figure = axes.get_figure(root=True)
    assert figure is not None
    return embedded(figure)
