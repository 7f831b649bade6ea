"""What all HTML reports share: templates that escape text, and figures embedded as images."""

import base64
import io
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

import mlcsim
from mlc_model.arrays import Floats
from mlc_model.fluence_map import FluenceMap
from mlcsim.reports import wording

PAGE_WIDTH_IN = 11.0

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,
}

plot_style = matplotlib.rc_context(_STYLE)
"""Decorates a function that draws, leaving the user's own Matplotlib settings alone."""


def new_figure(height_in: float) -> Figure:
    """Return a figure as wide as the page."""
    return Figure(figsize=(PAGE_WIDTH_IN, height_in), layout="constrained")


@plot_style
def png(figure: Figure) -> bytes:
    """Return a figure as a picture."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    return picture.getvalue()


def embedded(figure: Figure) -> str:
    """Return a figure as a data URL."""
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def draw_map(
    axes: Axes, grid: FluenceMap, values: Floats, title: str, colours: Any, low: float, high: float
) -> QuadMesh:
    """Draw values on a map's grid, to scale."""
    mesh = axes.pcolormesh(
        grid.x_edges_mm, grid.y_edges_mm, values, cmap=colours, vmin=low, vmax=high
    )
    axes.set(title=title, xlabel="x (mm)", aspect="equal")
    axes.spines[:].set_visible(True)
    return mesh


def render(template: str, **values: Any) -> str:
    """Return a self-contained page."""
    return _templates().get_template(template).render(version=mlcsim.__version__, **values)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["number"] = wording.number
    templates.globals["wording"] = wording
    return templates
