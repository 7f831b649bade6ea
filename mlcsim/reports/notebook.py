"""Maps, plans and reports as HTML for a notebook's output cell."""

from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam, Plan
from mlcsim.reports.colours import picture_url
from mlcsim.reports.page import draw_map, embedded, new_figure, plot_style, render
from mlcsim.reports.verification import report_html
from simulator.fluence import plan_fluence
from verifier.metrics.complexity import complexity
from verifier.metrics.plan import segment_count
from verifier.report import Report

_THUMBNAIL_PIXEL_MM = 2.0


def to_html(value: FluenceMap | Plan | Report) -> str:
    """Return a map's picture, a plan's table of beams, or a report's whole page.

    The page stands in a frame of its own, so that its styles and the notebook's do not mix.
    """
    if isinstance(value, FluenceMap):
        return render("notebook/map.html", map=value, picture=_map_picture(value))
    if isinstance(value, Plan):
        beams = [
            (beam, segment_count(beam), complexity(beam), _thumbnail(beam)) for beam in value.beams
        ]
        return render("notebook/plan.html", plan=value, beams=beams)
    return render("notebook/report.html", report=value, page=report_html(value))


@plot_style
def _map_picture(fluence: FluenceMap) -> str:
    figure = new_figure(3.4, width_in=4.6)
    axes = figure.subplots()
    mesh = draw_map(axes, fluence, fluence.values, "", "viridis", 0, fluence.max_mu or 1.0)
    axes.set_ylabel("y (mm)")
    figure.colorbar(mesh, label="MU")
    return embedded(figure)


def _thumbnail(beam: Beam) -> str:
    fluence = plan_fluence(beam, _THUMBNAIL_PIXEL_MM)
    return picture_url(fluence.values, "fluence", 0, fluence.max_mu or 1.0)
