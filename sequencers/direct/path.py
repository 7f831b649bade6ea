"""The control points of a beam that is fitted anew: where they lie, and in which sector."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from machine_profiles.machine import Gantry, Machine, Rotation
from mlc_model.arrays import Bools, Floats, Ints, centres
from mlc_model.axes import ANGLE_SOURCES, Axis
from mlc_model.plan import STILL_MM, Beam
from sequencers.direct.beam import beam_of
from sequencers.direct.field import Field
from sequencers.direct.goal import Window
from sequencers.direct.motion import Motion
from sequencers.direct.problem import MOST_CONTROL_POINTS

_WINDOW_DEG = 30.0
_SECTORS_IN_WINDOW = 6
_LONGEST_STEP_DEG = 6.1


def turns(beam: Beam) -> bool:
    """Return whether the gantry, the collimator or the couch turns during a beam."""
    return any(np.ptp(beam.angle_deg(axis)) > STILL_MM for axis in ANGLE_SOURCES)


def turning_s(beam: Beam, machine: Machine) -> Floats:
    """Return the time that the gantry, the collimator and the couch need for each step."""
    parts: dict[Axis, Gantry | Rotation] = {
        Axis.GANTRY: machine.gantry,
        Axis.COLLIMATOR: machine.collimator,
        Axis.COUCH: machine.couch,
    }
    needs_s = [
        np.abs(np.diff(beam.angle_deg(axis))) / part.max_speed_deg_s for axis, part in parts.items()
    ]
    return np.max(needs_s, axis=0)


def in_short_steps(beam: Beam) -> Beam:
    """Return an arc with its long steps halved, until each turns by about a sector at most."""
    while True:
        long = beam.beam_on & (np.abs(np.diff(beam.gantry_deg)) > _LONGEST_STEP_DEG)
        if not long.any() or len(beam.mu) + long.sum() > MOST_CONTROL_POINTS:
            break
        beam = with_middle_points(beam, long)
    return beam


def with_stops(beam: Beam, points: list[int]) -> Beam:
    """Return the beam with those control points doubled, so that the beam is off in between."""
    if not points:
        return beam
    order = np.sort(np.append(np.arange(len(beam.mu)), points))
    return beam.with_axes(beam.mu[order], beam.all_axes(order))


def with_middle_points(beam: Beam, halved: Bools) -> Beam:
    """Return the same beam with one more control point in the middle of each of those steps."""
    steps = np.flatnonzero(halved)
    mu, axes = (
        np.insert(values, steps + 1, centres(values)[steps], axis=0)
        for values in (beam.mu, beam.all_axes())
    )
    return beam.with_axes(mu, axes)


def segment_points(beam: Beam) -> Ints | None:
    """Return the first control point of each segment, or None if the aperture moves with the beam on.

    An arc through one fixed aperture counts as one segment, and so keeps its leaves still.
    """
    on = np.flatnonzero(beam.beam_on)
    apertures = beam.axes()[:, : beam.layout.gantry]
    if (np.abs(apertures[on + 1] - apertures[on]) > STILL_MM).any():
        return None
    changes = (np.abs(np.diff(apertures[on], axis=0)) > STILL_MM).any(axis=1)
    return on[np.append(True, changes)]


def sectors_of(beam: Beam, points: Ints | None) -> tuple[Floats, list[Window]]:
    """Return how many sectors lie behind each control point, and the windows to be compared.

    An arc is cut evenly, so that some of its windows are the very sectors that the verdict judges.
    Segments at different angles are each a sector.
    """
    angles_deg = np.array([beam.angle_deg(axis) for axis in ANGLE_SOURCES])
    turned_deg = np.append(0, np.cumsum(np.abs(np.diff(angles_deg)).max(axis=0)))
    if not turns(beam) or (points is not None and len(points) == 1):
        return np.linspace(0, 1, len(beam.mu)), []
    if points is not None:
        progress = np.interp(
            np.arange(len(beam.mu)), [*points, len(beam.mu) - 1], range(len(points) + 1)
        )
        return progress, [Window(k, k + 1, judged=True) for k in range(len(points))]
    sectors = _SECTORS_IN_WINDOW * max(2, round(turned_deg[-1] / _WINDOW_DEG))
    wide = range(sectors - _SECTORS_IN_WINDOW + 1)
    windows = [Window(first, first + _SECTORS_IN_WINDOW, judged=True) for first in wide]
    windows += [Window(first, first + 2, judged=False) for first in range(0, sectors, 2)]
    return turned_deg / turned_deg[-1] * sectors, windows


def sector_beams(beam: Beam, progress: Floats) -> list[Beam]:
    """Return the part of a beam that lies in each sector."""
    points = np.arange(len(beam.mu))
    bounds = [0, *np.interp(np.arange(1, round(progress[-1])), progress, points), points[-1]]
    return [beam.between(start, end) for start, end in pairwise(bounds)]


def on_old_path(motion: Motion, field: Field, old: Beam, points: Ints | None) -> Beam:
    """Return the old beam, with all its control points and settings, but new leaves, jaws and MU."""
    new = beam_of(motion, field)
    mu, at = new.mu, np.arange(len(old.mu))
    if points is not None:
        mu, at = _segments_at_old_points(new.mu, old, points)
    return replace(
        old,
        mu=mu,
        layers=tuple(
            replace(layer, left_mm=layer.left_mm[at], right_mm=layer.right_mm[at])
            for layer in new.layers
        ),
        x_jaws_mm=None if new.x_jaws_mm is None else new.x_jaws_mm[at],
        y_jaws_mm=None if new.y_jaws_mm is None else new.y_jaws_mm[at],
        time_s=None,
        recipe=None,
        source_axis_mm=None,
    )


def _segments_at_old_points(new_mu: Floats, old: Beam, points: Ints) -> tuple[Floats, Ints]:
    """Return the new MU at each old control point, and the new control point that it looks like."""
    segment = np.maximum(np.searchsorted(points, np.arange(len(old.mu)), side="right") - 1, 0)
    old_mu = np.append(old.mu[points], old.total_mu)
    return np.interp(old.mu, old_mu, np.append(new_mu[::2], new_mu[-1])), 2 * segment
