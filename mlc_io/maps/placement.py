"""Giving maps the scale, the angles and the origins that the user states."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from mlc_io.maps.options import MapOptions
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import centres
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap

Value = TypeVar("Value")


def placed(maps: list[FluenceMap], options: MapOptions) -> list[FluenceMap]:
    """Return the maps with the options `max_mu`, `gantry_deg`, `collimator_deg` and `origin_mm`."""
    maps = _scaled_together(maps, options.max_mu)
    if options.collimator_deg:
        angles = _one_for_each(options.collimator_deg, maps, "collimator angles")
        maps = [each.drawn_for(angle) for each, angle in zip(maps, angles, strict=True)]
    if options.gantry_deg:
        angles = _one_for_each(options.gantry_deg, maps, "gantry angles")
        maps = [_at_gantry(each, angle) for each, angle in zip(maps, angles, strict=True)]
    if options.origin_mm:
        origins = _one_for_each(options.origin_mm, maps, "origins")
        maps = [_at_origin(each, *origin) for each, origin in zip(maps, origins, strict=True)]
    return maps


def _scaled_together(maps: list[FluenceMap], max_mu: float | None) -> list[FluenceMap]:
    """Return the maps scaled by one factor, so that the largest value of all is `max_mu`."""
    if max_mu is None:
        return maps
    top = max(each.max_mu for each in maps)
    return [each.scaled_to(max_mu * (each.max_mu / top)) if each.max_mu else each for each in maps]


def _one_for_each(values: Sequence[Value], maps: list[FluenceMap], what: str) -> Sequence[Value]:
    if len(values) == 1:
        return list(values) * len(maps)
    if len(values) != len(maps):
        raise InputError(
            f"there are {len(values)} {what} for {len(maps)} maps; give one for each, or one for all"
        )
    return values


def _at_gantry(fluence: FluenceMap, gantry_deg: float) -> FluenceMap:
    notes = fluence.notes
    if fluence.states_gantry:
        notes += ("--gantry was used in place of the angle that the file states",)
    return replace(
        fluence, gantry_deg=wrapped_deg(gantry_deg), states_gantry=True, arc=None, notes=notes
    )


def _at_origin(fluence: FluenceMap, x_mm: float, y_mm: float) -> FluenceMap:
    """Return the map moved so that the centre of its bixel of least x and y is at that point."""
    x_edges, y_edges = fluence.x_edges_mm, fluence.y_edges_mm
    notes = fluence.notes
    if fluence.positioned:
        notes += ("--origin was used in place of the position that the file states",)
    return replace(
        fluence,
        x_edges_mm=x_edges + (x_mm - centres(x_edges)[0]),
        y_edges_mm=y_edges + (y_mm - centres(y_edges)[0]),
        positioned=True,
        arc=None,
        notes=notes,
    )
