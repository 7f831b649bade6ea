"""The maps of a beam's report: which there are, and their values as the script reads them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mlc_model.arrays import Bools, Floats, Ints
from mlcsim.reports.colours import picture_url
from mlcsim.reports.packing import pack, packed_bytes
from mlcsim.reports.wording import cause_title
from verifier.report import BeamReport

_STILL_PIXELS = 120
_FEWEST_PIXELS = 32
_PLANAR_MARGIN_PIXELS = 12
_GAMMA_STEP = 0.01
_NO_VALUE = -1.0
"""Stands for NaN in a packed map of gamma, where nothing else is negative."""


@dataclass(frozen=True)
class MapPicture:
    """One map. Its `role` is reference, delivered, difference, cause or gamma.

    Gamma is NaN where a pixel is not judged.
    """

    title: str
    role: str
    values: Floats
    scale: str
    low: float
    high: float


@dataclass(frozen=True)
class View:
    """Maps that are shown side by side, on one grid. `merged` pixels a side were joined into one."""

    title: str
    caption: str
    x_edges_mm: Floats
    y_edges_mm: Floats
    peak_mu: float
    panels: tuple[MapPicture, ...]
    merged: int = 1

    @property
    def pixels_a_side(self) -> int:
        """The number of pixels along the longer side."""
        return max(len(self.x_edges_mm), len(self.y_edges_mm)) - 1

    def panel(self, role: str) -> MapPicture:
        """Return the first map that has this role."""
        return next(panel for panel in self.panels if panel.role == role)

    def halved(self) -> Self:
        """Return the view on pixels twice as large. Gamma keeps the worst of those joined."""
        x, y = self.x_edges_mm, self.y_edges_mm
        columns, rows = np.arange(0, len(x) - 1, 2), np.arange(0, len(y) - 1, 2)

        def joined(values: Floats, join: np.ufunc) -> Floats:
            return join.reduceat(join.reduceat(values, rows, axis=0), columns, axis=1)

        area = np.outer(np.diff(y), np.diff(x))
        panels = []
        for panel in self.panels:
            if panel.role == "gamma":
                values = joined(panel.values, np.fmax)
            else:
                values = joined(panel.values * area, np.add) / joined(area, np.add)
            panels.append(replace(panel, values=values))
        return replace(
            self,
            x_edges_mm=np.append(x[columns], x[-1]),
            y_edges_mm=np.append(y[rows], y[-1]),
            panels=tuple(panels),
            merged=2 * self.merged,
        )

    def still_url(self, panel: MapPicture) -> str:
        """Return a small picture of a panel, to scale, for a page whose script has not run."""
        x, y = self.x_edges_mm, self.y_edges_mm
        pixel_mm = max(np.ptp(x), np.ptp(y)) / _STILL_PIXELS
        rows, columns = (_cells_under_pixels(edges, pixel_mm) for edges in (y, x))
        return picture_url(panel.values[np.ix_(rows, columns)], panel.scale, panel.low, panel.high)


def map_views(beam: BeamReport, reference: str) -> list[View]:
    """Return a beam's views, the planar one first. `reference` names what it is compared with."""
    views = [planar_view(beam, reference), _unblurred_view(beam, reference)]
    causes = _causes_view(beam)
    return [*views, causes] if causes.panels else views


def views_data(views: list[View], budget_bytes: float) -> list[dict[str, Any]]:
    """Return views as JSON values. While they are over the budget, the largest is made coarser."""
    views = list(views)
    data = [_view_data(view) for view in views]
    while packed_bytes(data) > budget_bytes:
        fine = [k for k, view in enumerate(views) if view.pixels_a_side > _FEWEST_PIXELS]
        if not fine:
            break
        largest = max(fine, key=lambda k: packed_bytes(data[k]))
        views[largest] = views[largest].halved()
        data[largest] = _view_data(views[largest])
    return data


def planar_view(beam: BeamReport, reference: str) -> View:
    """Return the maps that decide whether a beam is on target, cut down to its field."""
    planar, criteria = beam.planar, beam.planar.criteria
    rows, columns = _rows_around(planar.judged), _rows_around(planar.judged.T)
    gamma = f"Gamma {criteria.planar_gamma_percent:g}%/{criteria.planar_gamma_distance_mm:g} mm"
    return View(
        "Planar comparison",
        f"Both fluences are blurred by {criteria.planar_blur_mm:g} mm, as a detector would see "
        "them. This comparison decides whether the beam is on target. A pixel fails where its "
        "gamma is above 1.",
        planar.grid.x_edges_mm[columns.start : columns.stop + 1],
        planar.grid.y_edges_mm[rows.start : rows.stop + 1],
        planar.peak_mu,
        (
            *_compared(reference, planar.reference[rows, columns], planar.delivered[rows, columns]),
            MapPicture(gamma, "gamma", planar.gamma[rows, columns], "gamma", 0, 2),
        ),
    )


def _rows_around(judged: Bools) -> slice:
    """Return the rows that hold judged pixels, with a margin; all if none does."""
    found = np.flatnonzero(judged.any(axis=1))
    if not len(found):
        return slice(0, len(judged))
    first, stop = found[0] - _PLANAR_MARGIN_PIXELS, found[-1] + 1 + _PLANAR_MARGIN_PIXELS
    return slice(max(first, 0), min(stop, len(judged)))


def _unblurred_view(beam: BeamReport, reference: str) -> View:
    maps, criteria = beam.comparison, beam.planar.criteria
    gamma = f"Gamma {criteria.gamma_percent:g}%/{criteria.gamma_distance_mm:g} mm"
    if beam.target_gamma_pass_percent is None:
        title = "Unblurred"
        caption = (
            f"The {reference.lower()} map is taken through opaque, square-edged leaves, so the "
            "difference also shows what the machine's head adds, where a profile describes it. "
            "Gamma allows for the head."
        )
    else:
        title = "Bixel by bixel"
        caption = "The mean over each bixel of the target. This gamma makes no allowance."
    return View(
        title,
        caption,
        maps.target.x_edges_mm,
        maps.target.y_edges_mm,
        max(maps.target.max_mu, float(maps.delivered.max())),
        (
            *_compared(reference, maps.target.values, maps.delivered),
            MapPicture(gamma, "gamma", beam.gamma, "gamma", 0, 2),
        ),
    )


def _causes_view(beam: BeamReport) -> View:
    maps = beam.comparison
    peak_mu = max(maps.target.max_mu, float(maps.delivered.max()))
    causes = {key: part for key, part in maps.causes.items() if np.abs(part).max() > 1e-4 * peak_mu}
    limit = max((_error_limit(part, peak_mu) for part in causes.values()), default=1.0)
    return View(
        "Error by cause",
        "These maps add up to the unblurred difference, and share one scale.",
        maps.target.x_edges_mm,
        maps.target.y_edges_mm,
        peak_mu,
        tuple(
            MapPicture(cause_title(key), "cause", part, "difference", -limit, limit)
            for key, part in causes.items()
        ),
    )


def _compared(
    name: str, reference: Floats, delivered: Floats
) -> tuple[MapPicture, MapPicture, MapPicture]:
    top = float(max(reference.max(), delivered.max())) or 1.0
    error = delivered - reference
    limit = _error_limit(error, top)
    return (
        MapPicture(name, "reference", reference, "fluence", 0, top),
        MapPicture("Delivered", "delivered", delivered, "fluence", 0, top),
        MapPicture("Difference", "difference", error, "difference", -limit, limit),
    )


def _error_limit(error: Floats, peak_mu: float) -> float:
    """Return a colour limit of at least 1% of the peak, so that rounding does not look like error."""
    return max(float(np.abs(error).max()), 0.01 * peak_mu) or 1.0


def _view_data(view: View) -> dict[str, Any]:
    # The peak keeps four digits.
    decimals = 3 - int(np.floor(np.log10(max(view.peak_mu, 1e-6))))
    return {
        "title": view.title,
        "caption": view.caption,
        "merged": view.merged,
        "decimals": max(decimals, 0),
        "xEdges": pack(view.x_edges_mm, 1e-4),
        "yEdges": pack(view.y_edges_mm, 1e-4),
        "panels": [_panel_data(panel, 10.0**-decimals) for panel in view.panels],
    }


def _panel_data(panel: MapPicture, step_mu: float) -> dict[str, Any]:
    if panel.role == "gamma":
        # Rounded up, so that a pixel that fails never reads as a gamma of 1.
        values = np.ceil(np.minimum(panel.values, 99) / _GAMMA_STEP - 1e-9) * _GAMMA_STEP
        rows = pack(np.nan_to_num(values, nan=_NO_VALUE), _GAMMA_STEP)
    elif panel.role == "delivered":
        # The script adds the difference, which packs smaller, to the reference.
        rows = None
    else:
        rows = pack(panel.values, step_mu)
    keys = ("title", "role", "scale", "low", "high")
    return {**{key: getattr(panel, key) for key in keys}, "rows": rows}


def _cells_under_pixels(edges_mm: Floats, pixel_mm: float) -> Ints:
    count = max(1, round(np.ptp(edges_mm) / pixel_mm))
    middles = edges_mm[0] + (np.arange(count) + 0.5) / count * np.ptp(edges_mm)
    return np.searchsorted(edges_mm[1:-1], middles)
