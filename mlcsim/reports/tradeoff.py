"""The plot of error against delivery time, with the maps and dose rates along it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from mlc_io.files import write_whole
from mlcsim.planning.tradeoff_curve import TradeoffPoint, where_on_target
from mlcsim.reports.colours import ON_TARGET
from mlcsim.reports.filing import filing
from mlcsim.reports.moments import dose_rate
from mlcsim.reports.page import draw_map, embedded, new_figure, plot_style, png, render

_MOST_MAPS = 6


def write_tradeoff(
    points: Sequence[TradeoffPoint], fixed_rate: Sequence[TradeoffPoint], path: Path, title: str
) -> None:
    """Write the plot as a picture (`.png`), or with its table as HTML.

    `fixed_rate` holds the same times at a constant dose rate, for comparison. It may be empty.
    """
    figure = _figure(points, fixed_rate)
    if path.suffix.lower() == ".png":
        write_whole(path, png(figure))
    else:
        machine = points[0].report.machine
        page = render(
            "tradeoff.html",
            title=title,
            filing=filing(machines=[machine.name] if machine else [], beams=points[0].plan.beams),
            answer=where_on_target(points),
            points=points,
            fixed_rate=fixed_rate,
            plot=embedded(figure),
        )
        write_whole(path, page)


@plot_style
def _figure(points: Sequence[TradeoffPoint], fixed_rate: Sequence[TradeoffPoint]) -> Figure:
    figure = new_figure(7.2)
    grid = figure.add_gridspec(2, 1, height_ratios=(1, 1.15))
    errors, gammas = figure.add_subfigure(grid[0]).subplots(1, 2)
    _draw_curves(errors, "ssdif", points, fixed_rate)
    errors.set(ylabel="Sum of squared errors, ssdif (MU\u00b2)", ylim=(0, None))
    errors.legend()
    _draw_curves(gammas, "planar_gamma_pass_percent", points, fixed_rate)
    needed = points[0].report.criteria.min_planar_gamma_pass_percent
    limit = gammas.axhline(needed, color=ON_TARGET, ls=":", label=f"needed: {needed:g}%")
    gammas.set(ylabel="Planar gamma pass rate (%)", ylim=(None, 100))
    gammas.legend(handles=[limit], loc="lower right")
    evenly_spread = np.unique(np.linspace(0, len(points) - 1, _MOST_MAPS).round()).astype(int)
    _draw_deliveries(figure.add_subfigure(grid[1]), [points[k] for k in evenly_spread])
    return figure


def _draw_curves(
    axes: Axes, figure: str, points: Sequence[TradeoffPoint], fixed_rate: Sequence[TradeoffPoint]
) -> None:
    """Draw one of a report's figures against time. The points that are on target are filled in."""
    on_target = []
    label = "variable dose rate" if fixed_rate else "off target"
    for series, style, name in ((points, "o-", label), (fixed_rate, "s--", "fixed dose rate")):
        curve = [(point.time_s, getattr(point.report, figure)) for point in series]
        if curve:
            axes.plot(*np.transpose(curve), style, mfc="white", label=name, clip_on=False)
        on_target += [xy for xy, point in zip(curve, series, strict=True) if point.report.on_target]
    if on_target:
        axes.plot(
            *np.transpose(on_target), "o", label="on target", color=ON_TARGET, ms=8, clip_on=False
        )
    axes.set(xlabel="Allowed delivery time (s)", xlim=(0, None))
    axes.grid(alpha=0.3)


def _draw_deliveries(figure: SubFigure, points: Sequence[TradeoffPoint]) -> None:
    """Draw each point's map above its dose rate, and last the target above the colour bar."""
    maps, rates = figure.subplots(
        2, len(points) + 1, sharey="row", height_ratios=(2, 1), squeeze=False
    )
    target = points[0].report.beams[0].comparison.target
    colours = ("viridis", 0, target.max_mu or 1.0)
    for point, map_axes, rate_axes in zip(points, maps[:-1], rates[:-1], strict=True):
        beam = point.report.beams[0]
        grid, delivered = beam.comparison.target, beam.comparison.delivered
        draw_map(map_axes, grid, delivered, f"{point.time_s:.3g} s", *colours)
        rate_axes.stairs(*dose_rate(beam.delivery), fill=True, color="#7d8fa3")
        rate_axes.set(xlabel="Time (s)", xlim=(0, point.time_s))
    mesh = draw_map(maps[-1], target, target.values, "Target", *colours)
    rates[-1].axis("off")
    bar = rates[-1].inset_axes((0.05, 0.7, 0.9, 0.12))
    figure.colorbar(mesh, cax=bar, orientation="horizontal", label="MU")
    maps[0].set_ylabel("y (mm)")
    rates[0].set_ylabel("MU/min")
