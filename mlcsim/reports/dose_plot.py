"""Dose-volume histograms, planned and delivered."""

from matplotlib.lines import Line2D

from mlcsim.reports.page import embedded, new_figure, plot_style
from verifier.dose import DoseReport


@plot_style
def dvh_figure(dose: DoseReport) -> str:
    """Draw each structure's histogram, with a mark at each minimum and maximum goal."""
    figure = new_figure(3.8)
    axes = figure.subplots()
    levels, curves = dose.histograms()
    keys = [Line2D([], [], color="black", ls=style) for style in ("--", "-")]
    for name, pair in curves.items():
        keys += axes.plot(levels, pair["delivered"])
        colour = keys[-1].get_color()
        axes.plot(levels, pair["planned"], color=colour, ls="--", lw=2.5, alpha=0.45)
        for goal in dose.goals:
            if goal.structure.casefold() == name.casefold() and goal.limit != "mean_gy":
                height, mark = (100, ">") if goal.limit == "min_gy" else (0, "<")
                axes.plot(goal.limit_gy, height, mark, color=colour, ms=9, clip_on=False)
    axes.set(xlabel="dose (Gy)", ylabel="volume (%)", xlim=(0, None), ylim=(0, 103))
    axes.grid(alpha=0.3)
    figure.legend(keys, ["planned", "delivered", *curves], loc="outside right upper")
    return embedded(figure)
