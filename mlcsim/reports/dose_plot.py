"""Dose-volume histograms, planned and delivered."""

from matplotlib.lines import Line2D

from mlcsim.reports.page import embedded, new_figure, plot_style
from verifier.metrics.dose import DoseReport

_GOAL_MARKS = {"min_gy": (100, ">"), "max_gy": (0, "<")}
"""The volume in percent at which a limit is marked, and the marker. A mean has no such place."""


@plot_style
def dvh_figure(dose: DoseReport) -> str:
    """Return each structure's histogram as a data URL, with a mark at each minimum and maximum."""
    figure = new_figure(3.8)
    axes = figure.subplots()
    dose_gy, volumes = dose.histograms()
    legend_lines = [Line2D([], [], color="black", linestyle=style) for style in ("--", "-")]
    for structure, volume in volumes.items():
        (delivered,) = axes.plot(dose_gy, volume["delivered"])
        legend_lines.append(delivered)
        colour = delivered.get_color()
        axes.plot(dose_gy, volume["planned"], "--", color=colour, linewidth=2.5, alpha=0.45)
        for goal in dose.goals:
            if goal.structure.casefold() == structure.casefold() and goal.limit in _GOAL_MARKS:
                percent, marker = _GOAL_MARKS[goal.limit]
                axes.plot(goal.limit_gy, percent, marker, color=colour, markersize=9, clip_on=False)
    axes.set(xlabel="dose (Gy)", ylabel="volume (%)", xlim=(0, None), ylim=(0, 103))
    axes.grid(alpha=0.3)
    figure.legend(legend_lines, ["planned", "delivered", *volumes], loc="outside right upper")
    return embedded(figure)
