"""Where a target map lies in a beam's collimator axes.

This goes by the beam's angles, leaves and fluence. A plan's recipe can rule a reading out, but can
never bring one in.
"""

from dataclasses import replace
from math import gcd
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.angles import signed_deg
from mlc_model.arrays import Floats, centres, merged_edges
from mlc_model.fluence_map import FluenceMap, line_up_move
from mlc_model.plan import Beam
from simulator.fluence import Aperture, Head, enclosing
from verifier.fluence.fitted_target import leaf_edges_mm
from verifier.fluence.levels import miss_mu_mm2, nearest_levels
from verifier.fluence.planar import SAME_ANGLE_DEG

_CLEAR_WIN = 0.5
_SAME_SHARE = 1e-6
_SAME_MM = 1e-6
_MOST_SMALL_MOVES = 16


class Placement(NamedTuple):
    """A map in a beam's collimator axes, and notes on how it was read."""

    target: FluenceMap
    notes: tuple[str, ...]


def place(target: FluenceMap, beam: Beam, machine: Machine | None) -> Placement:
    """Return the map turned by the collimator angle and, if it states no position, lined up."""
    turn_deg = signed_deg(beam.collimator_deg - target.collimator_deg)
    if abs(turn_deg) <= SAME_ANGLE_DEG:
        return Placement(_lined_up(target, beam, machine), ())
    turned = _lined_up(target.turned(turn_deg), beam, machine)
    unturned = _lined_up(target, beam, machine)
    aperture = Aperture(beam)
    unturned_fits_better = _mismatch(unturned, aperture) < _mismatch(turned, aperture) - 1e-9
    where = f"beam {beam.number} has its collimator at {beam.collimator_deg:g} degrees"
    if unturned_fits_better and _may_be_in_beam_axes(target, beam, turn_deg):
        note = (
            f"{where} and the map states no angle; it was read in that collimator's own axes, "
            "where it fits better. Give --collimator 0 if it was drawn for collimator 0"
        )
        return Placement(unturned, (note,))
    note = f"{where}; the map was read as drawn for collimator {target.collimator_deg:g}"
    if unturned_fits_better:
        note += (
            ". It would fit better in the beam's own axes; if it was drawn in them, give "
            f"--collimator {beam.collimator_deg:g}"
        )
    return Placement(turned, (note,))


def _may_be_in_beam_axes(target: FluenceMap, beam: Beam, turn_deg: float) -> bool:
    """Return whether a map could be a planning system's export for this very beam.

    Such a file is in the collimator's axes and does not state the angle. But mlcsim's sequencers
    take the collimator angle from the map, and a bare matrix that is off by a right angle is far
    more likely a mistake.
    """
    if target.states_collimator or target.collimator_deg or beam.recipe:
        return False
    right_angles = abs(turn_deg - 90 * round(turn_deg / 90)) <= SAME_ANGLE_DEG
    return target.positioned or not right_angles


def _mismatch(target: FluenceMap, aperture: Aperture) -> float:
    """Return how far a map is from a beam's fluence: 1 less the cosine between the two."""
    x_low, x_high, y_low, y_high = enclosing([target.lit_box(), aperture.box()], margin_mm=1.0)
    x, y = np.linspace(x_low, x_high, 101), np.linspace(y_low, y_high, 101)
    wanted, given = target.values_on(x, y), aperture.fluence(x, y)
    return 1 - float(np.vdot(wanted, given) / (np.linalg.norm(wanted) * np.linalg.norm(given) or 1))


def _lined_up(target: FluenceMap, beam: Beam, machine: Machine | None) -> FluenceMap:
    """Return a map that states no position, moved along y as the beam's sequencer moved it."""
    if target.positioned or not beam.layers or beam.leaf_axis != "x":
        return target
    leaf_edges = leaf_edges_mm(beam, machine)
    as_sequenced = target.lined_up(leaf_edges)
    if _spans_the_same_rows(as_sequenced, beam):
        return as_sequenced
    moves, grid_moves = _possible_moves(target, leaf_edges)
    maps = {
        move: replace(target, y_edges_mm=target.y_edges_mm + move, positioned=True)
        for move in (*moves, *grid_moves)
    }
    if len(maps) == 1:
        return maps[moves[0]]

    # A plan shows only each leaf row's mean, so that is what each move is held against.
    jaws = [] if beam.y_jaws_mm is None else [beam.y_jaws_mm.min(), beam.y_jaws_mm.max()]
    ends = target.y_edges_mm[0] + min(maps), target.y_edges_mm[-1] + max(maps)
    x, y = target.x_edges_mm, merged_edges(leaf_edges, jaws)
    y = merged_edges(y, [min(y[0], ends[0]), max(y[-1], ends[1])])
    aperture, grooveless = Aperture(beam), replace(Head.of(machine, beam), tongue_groove_mm=0.0)
    given = [aperture.fluence(x, y), aperture.fluence(x, y, grooveless)]
    on_rows = {move: each.resampled(x, y) for move, each in maps.items()}
    misses = {move: miss_mu_mm2(rows, given) for move, rows in on_rows.items()}
    best, runner_up = sorted(misses.values())[:2]
    if best > _CLEAR_WIN * runner_up:
        # Rounding to levels may hide which move it was.
        misses = {move: nearest_levels(rows, given).miss for move, rows in on_rows.items()}
    good_enough = min(misses.values()) + _SAME_SHARE * target.integral_mu_mm2
    tied = [move for move in moves if misses[move] <= good_enough]
    if not tied:
        return maps[min(misses, key=misses.__getitem__)]

    # A map that is narrower than a leaf fits in several places; take the most central.
    centring_mm = _centroid_y_mm(FluenceMap(given[0], x, y)) - _centroid_y_mm(target)
    return maps[min(tied, key=lambda move: abs(move - centring_mm))]


def _spans_the_same_rows(target: FluenceMap, beam: Beam) -> bool:
    """Return whether a beam's Y jaws stand at the very ends of a map's fluence."""
    if beam.y_jaws_mm is None:
        return False
    *_, low_mm, high_mm = target.lit_box()
    return bool(np.abs(beam.y_jaws_mm - (low_mm, high_mm)).max() <= _SAME_MM)


def _centroid_y_mm(fluence: FluenceMap) -> float:
    by_row = fluence.values @ np.diff(fluence.x_edges_mm) * np.diff(fluence.y_edges_mm)
    return float(by_row @ centres(fluence.y_edges_mm) / (by_row.sum() or 1.0))


def _possible_moves(target: FluenceMap, leaf_edges: Floats) -> tuple[list[float], list[float]]:
    """Return the moves by which a sequencer could have lined this map up with the leaves.

    A sequencer's move hangs on the map's grid. But a border of zeros, a finer grid or a mirror
    leaves the map what it was, so the first list is the same for all of these. The second has the
    moves for this very grid. A move of a whole leaf is possible only if it lines up the most rows.
    """
    own_edges, coarse_edges = target.y_edges_mm, _coarsest_row_edges(target)
    leaf_widths = np.diff(leaf_edges)
    moves = [0.0]
    for move in (line_up_move(coarse_edges, leaf_edges), _mirrored_move(coarse_edges, leaf_edges)):
        if abs(move) <= leaf_widths.max() / 2 + _SAME_MM:
            moves.append(move)
    # Where rows and leaves never all line up, the border decides among a few small moves.
    row_mm = np.diff(coarse_edges).min()
    reach_mm = min(row_mm / 2 + _SAME_MM, leaf_widths.min() - _SAME_MM)
    to_any_edge = np.unique(np.round(leaf_edges[:, None] - coarse_edges, 6))
    moves += sorted(to_any_edge[np.abs(to_any_edge) <= reach_mm].tolist(), key=abs)[
        :_MOST_SMALL_MOVES
    ]
    grid_moves = [line_up_move(own_edges, leaf_edges), _mirrored_move(own_edges, leaf_edges)]
    return [round(move, 6) for move in moves], [round(move, 6) for move in grid_moves]


def _mirrored_move(row_edges: Floats, leaf_edges: Floats) -> float:
    return -line_up_move(-row_edges[::-1], -leaf_edges[::-1])


def _coarsest_row_edges(target: FluenceMap) -> Floats:
    """Return the row edges of the same map with no empty border and no row cut finer than needed."""
    bordered = np.pad(target.values, ((1, 1), (0, 0)))
    steps = np.flatnonzero((np.abs(np.diff(bordered, axis=0)) > 1e-9 * target.max_mu).any(axis=1))
    if len(steps) < 2:
        return target.y_edges_mm
    return target.y_edges_mm[steps[0] : steps[-1] + 1 : gcd(*np.diff(steps).tolist())]
