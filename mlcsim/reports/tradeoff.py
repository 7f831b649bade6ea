"""The plot of error against delivery time, with the maps and dose rates along it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mlc_io.files import write_whole
from mlcsim.reports.beam_plots import dose_rate
from mlcsim.reports.page import draw_map, embedded, new_figure, plot_style, png, render
from mlcsim.tradeoff_curve import TradeoffPoint

_MOST_MAPS = 6


def write_tradeoff(
    points: Sequence[TradeoffPoint], fixed_rate: Sequence[TradeoffPoint], path: Path, title: str
) -> None:
    """Write the plot as a picture (`.png`), or with its table as HTML."""
    figure = _figure(points, fixed_rate)
    if path.suffix.lower() == ".png":
        write_whole(path, png(figure))
    else:
        values = {"points": points, "fixed_rate": fixed_rate, "plot": embedded(figure)}
        write_whole(path, render("tradeoff.html", title=title, **values))


@plot_style
def _figure(points: Sequence[TradeoffPoint], fixed_rate: Sequence[TradeoffPoint]) -> Figure:
    figure = new_figure(7.2)
    grid = figure.add_gridspec(2, 1, height_ratios=(1, 1.15))
    upper, lower = (figure.add_subfigure(grid[row]) for row in (0, 1))
    curve = upper.subplots()
    for series, style, label in ((points, "o-", "variable"), (fixed_rate, "s--", "fixed")):
        if series:
            ssdif = [point.report.ssdif for point in series]
            curve.plot(
                [point.time_s for point in series],
                ssdif,
                style,
                label=f"{label} dose rate",
                clip_on=False,
            )
    curve.set(
        xlabel="allowed delivery time (s)",
        ylabel="ssdif (MU\u00b2)",
        xlim=(0, None),
        ylim=(0, None),
    )
    curve.grid(alpha=0.3)
    curve.legend()

    shown = [
        points[k]
        for k in np.unique(np.linspace(0, len(points) - 1, _MOST_MAPS).round()).astype(int)
    ]
    maps, rates = lower.subplots(
        2, len(shown) + 1, sharey="row", height_ratios=(2, 1), squeeze=False
    )
    target = points[0].report.beams[0].comparison.target
    top = target.max_mu or 1.0
    for point, map_axes, rate_axes in zip(shown, maps, rates, strict=False):
        beam = point.report.beams[0]
        draw_map(
            map_axes,
            beam.comparison.target,
            beam.comparison.delivered,
            f"{point.time_s:.3g} s",
            "viridis",
            0,
            top,
        )
        rate_axes.stairs(*dose_rate(beam.delivery), fill=True, color="#7d8fa3")
        rate_axes.set(xlabel="time (s)", xlim=(0, point.time_s))
    mesh = draw_map(maps[-1], target, target.values, "Target", "viridis", 0, top)
    rates[-1].axis("off")
    lower.colorbar(
        mesh, cax=rates[-1].inset_axes((0.05, 0.7, 0.9, 0.12)), orientation="horizontal", label="MU"
    )
    maps[0].set_ylabel("y (mm)")
    rates[0].set_ylabel("MU/min")
    return figure
