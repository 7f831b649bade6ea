"""What all HTML reports share: templates that escape text, and figures embedded as images.

Matplotlib is imported only when a figure is drawn, since the report of a beam needs none.
"""

import base64
import io
from collections.abc import Callable
from datetime import date
from functools import cache, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jinja2

import mlcsim
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.fluence_map import FluenceMap
from mlcsim.reports import wording
from mlcsim.reports.moments import arc_direction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

PAGE_WIDTH_IN = 11.0

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    # A dollar sign in a user's name for something is not the start of a formula.
    "text.parse_math": False,
}

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def plot_style(draw: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function that draws, so that it has our style and leaves the user's alone."""

    @wraps(draw)
    def styled(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        import matplotlib

        with matplotlib.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return styled


def new_figure(height_in: float, width_in: float = PAGE_WIDTH_IN) -> "Figure":
    """Return an empty figure, by default as wide as the page."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


@plot_style
def png(figure: "Figure") -> bytes:
    """Return a figure as the content of a PNG file."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    return picture.getvalue()


def embedded(figure: "Figure") -> str:
    """Return a figure as a data URL, for the `src` of an image."""
    return png_url(png(figure))


def png_url(content: bytes) -> str:
    """Return the content of a PNG file as a data URL."""
    return "data:image/png;base64," + base64.b64encode(content).decode()


def draw_map(
    axes: "Axes",
    grid: FluenceMap,
    values: Floats,
    title: str,
    colours: Any,
    low: float,
    high: float,
) -> "QuadMesh":
    """Draw values on a map's grid, to scale, in a colour map that runs from `low` to `high`."""
    mesh = axes.pcolormesh(
        grid.x_edges_mm, grid.y_edges_mm, values, cmap=colours, vmin=low, vmax=high
    )
    axes.set(title=title, xlabel="x (mm)", aspect="equal")
    axes.spines[:].set_visible(True)
    return mesh


def render(template: str, **values: Any) -> str:
    """Fill in a file of `templates/`. All text is escaped, and an undefined name is an error.

    A page that extends `base.html` needs a `title`, and may be given a `filing`: see filing.py.
    """
    common = {"version": mlcsim.__version__, "today": date.today().isoformat(), "filing": []}
    return _templates().get_template(template).render(common | values)


def _css_string(text: str) -> str:
    """Return text as a CSS string. All but letters and digits are escaped, so none can end it."""
    escaped = "".join(c if c.isascii() and c.isalnum() else f"\\{ord(c):06x}" for c in text)
    return f'"{escaped}"'


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        # Optimising a template takes longer than it saves in the one page that a command writes.
        optimized=False,
    )
    templates.filters["number"] = wording.number
    templates.filters["css_string"] = _css_string
    templates.globals.update(wording=wording, wrapped_deg=wrapped_deg, arc_direction=arc_direction)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates
