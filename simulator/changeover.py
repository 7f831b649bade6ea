"""The time between the beams of a plan."""

from itertools import groupby, pairwise

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.angles import signed_deg
from mlc_model.axes import ANGLE_SOURCES, Axis
from mlc_model.plan import Beam
from simulator.axis_limits import axis_limits

_AT_THE_END_STOP_DEG = 0.05


def between_beams_s(beams: list[Beam], machine: Machine) -> float:
    """Return the time to get from each beam's end to the next one's start in a fraction group.

    All axes move at once and at their top speed, and one segment delay follows.
    """
    total_s = 0.0
    for _, group in groupby(beams, key=lambda beam: beam.fraction_group):
        fraction = list(group)
        if len(fraction) == 1:
            continue
        turns_deg = {axis: _turns_deg(fraction, axis) for axis in ANGLE_SOURCES}
        for number, (before, after) in enumerate(pairwise(fraction)):
            distance = _leaf_and_jaw_moves(before, after)
            for axis, turns in turns_deg.items():
                distance[after.layout.column(axis)] = turns[number]
            travel_s = (distance / axis_limits(after, machine).beam_off_speed).max()
            total_s += float(travel_s) + machine.beam.segment_delay_s
    return total_s


def _leaf_and_jaw_moves(before: Beam, after: Beam) -> np.ndarray:
    """Return how far each leaf and jaw moves, of those that both beams have; 0 for the rest."""
    layout = after.layout
    distance = np.zeros(layout.count)
    if before.leaf_count == after.leaf_count:
        moves = after.axes(slice(1))[0] - before.axes(slice(-1, None))[0]
        distance[layout.leaves] = np.abs(moves[layout.leaves])
    # Jaws share one top speed, so it does not matter which pair goes in which columns.
    for columns, end, start in (
        (layout.jaws_along, before.x_jaws_mm, after.x_jaws_mm),
        (layout.jaws_across, before.y_jaws_mm, after.y_jaws_mm),
    ):
        if end is not None and start is not None:
            distance[columns] = np.abs(start[0] - end[-1])
    return distance


def _turns_deg(beams: list[Beam], axis: Axis) -> list[float]:
    """Return how far an axis turns between each two beams.

    It turns between -180 and 180 degrees, and never through that end stop. A beam at 180 can be
    reached from either side, and the sides are chosen that make the turns least in all.
    """
    # For each angle at which the last beam may end: the least turns that lead there.
    routes: dict[float, list[float]] = {end: [] for _, end in _placings(beams[0], axis)}
    for beam in beams[1:]:
        routes = {
            end: min(([*turns, abs(start - at)] for at, turns in routes.items()), key=sum)
            for start, end in _placings(beam, axis)
        }
    return min(routes.values(), key=sum)


def _placings(beam: Beam, axis: Axis) -> list[tuple[float, float]]:
    """Return the angles, from -180 to 180, at which the beam may start and end."""
    angles = beam.angle_deg(axis)
    start, end = (signed_deg(float(angle)) for angle in (angles[0], angles[-1]))
    sweep = float(angles[-1] - angles[0])
    placings = [
        (first, first + sweep)
        for first in (start - 360, start, start + 360)
        if max(abs(first), abs(first + sweep)) <= 180 + _AT_THE_END_STOP_DEG
    ]
    # An arc through the end stop fits nowhere, so its two ends are taken by themselves.
    return placings or [(start, end)]
