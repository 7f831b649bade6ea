"""Dose-volume histograms, planned and delivered."""

from matplotlib.lines import Line2D

from mlc_model.dose_limit import DoseLimit
from mlcsim.reports.page import embedded, new_figure, plot_style
from verifier.metrics.dose import DoseReport


@plot_style
def dvh_figure(dose: DoseReport) -> str:
    """Return each structure's histogram as a data URL, with a mark at each limit but a mean."""
    figure = new_figure(3.6, width_in=5.8)
    axes = figure.subplots()
    dose_gy, volumes = dose.histograms()
    legend_lines = [Line2D([], [], color="black", linestyle=style) for style in ("--", "-")]
    for structure, volume in volumes.items():
        (delivered,) = axes.plot(dose_gy, volume["delivered"])
        legend_lines.append(delivered)
        colour = delivered.get_color()
        axes.plot(dose_gy, volume["planned"], "--", color=colour, linewidth=2.5, alpha=0.45)
        for goal in dose.goals_of(structure):
            limit = DoseLimit(goal.limit, goal.limit_gy)
            if limit.volume_percent is not None:
                place, marker = (limit.gy, limit.volume_percent), ">" if limit.is_lower else "<"
                axes.plot(*place, marker, color=colour, markersize=9, clip_on=False)
    axes.set(xlabel="dose (Gy)", ylabel="volume (%)", xlim=(0, None), ylim=(0, 103))
    axes.grid(alpha=0.3)
    labels = ["planned", "delivered", *volumes]
    figure.legend(legend_lines, labels, loc="outside lower center", ncols=3)
    return embedded(figure)
