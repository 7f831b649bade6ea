"""Building a beam for a machine from motion on a map's rows: spare pairs, second layer, jaws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, centres
from mlc_model.errors import InputError
from mlc_model.leaf_names import leaf_name
from mlc_model.limits import MAX_CONTROL_POINTS
from mlc_model.plan import Beam, Layer, Leaf
from sequencers.geometry.trajectory import Trajectory

_BEHIND_JAW_MM = 5.0
_SAME_PLACE_MM = 1e-6


class _Tips(NamedTuple):
    """The tips of all pairs of one layer, in mm, as `[point, pair]`."""

    left: Floats
    right: Floats


def assemble(groups: Sequence[Trajectory], y_edges_mm: Floats, machine: Machine) -> Beam:
    """Return one beam that delivers the groups in turn, with the beam off between them.

    Args:
        groups: The motion for each position of the carriages. With none, the beam has no MU.
        y_edges_mm: The edges of the groups' rows, each of which lies on one of the machine's pairs.
        machine: It gives the beam its leaves and jaws.

    Raises:
        InputError: If there are too many control points, or a leaf goes too far past the midline.
    """
    if not groups:
        shut = np.zeros((2, len(y_edges_mm) - 1))
        groups = [Trajectory(np.zeros(2), shut, shut, (0.0, 0.0))]
    points = sum(len(group.mu) for group in groups)
    if points > MAX_CONTROL_POINTS:
        raise InputError(
            f"the plan would have {points} control points, and the limit is "
            f"{MAX_CONTROL_POINTS}. Use coarser bixels or fewer levels"
        )
    layer_edges = machine.mlc.layer_edges_mm or (y_edges_mm,)
    first_tips = [_first_layer(group, y_edges_mm, layer_edges[0], machine) for group in groups]
    layers = [_as_layer(layer_edges[0], first_tips)]
    if len(layer_edges) > 1:
        second_tips = [
            _second_layer(group, tips, machine)
            for group, tips in zip(groups, first_tips, strict=True)
        ]
        layers.append(_as_layer(layer_edges[1], second_tips))

    x_jaws_mm = np.vstack([np.tile(group.window_mm, (len(group.mu), 1)) for group in groups])
    y_jaws_mm = np.tile(y_edges_mm[[0, -1]], (points, 1))
    times_s = [group.time_s for group in groups if group.time_s is not None]
    beam = Beam(
        _in_succession([group.mu for group in groups]),
        tuple(layers),
        x_jaws_mm=x_jaws_mm if machine.jaws.x else None,
        y_jaws_mm=y_jaws_mm if machine.jaws.y else None,
        time_s=_in_succession(times_s) if len(times_s) == len(groups) else None,
    )
    _require_overtravel(beam, machine)
    return beam


def parking_places(window_mm: tuple[float, float], machine: Machine) -> tuple[float, float]:
    """Return where a closed pair can wait on either side: behind the jaws, if it can get there.

    If it can get behind only one of the jaws, both places are that one.
    """
    low, high = window_mm
    spare_span_mm = max(0.0, machine.mlc.max_span_mm - (high - low))
    margin_mm = min(_BEHIND_JAW_MM, spare_span_mm / 2)
    before = _nearest_closed_place(low - margin_mm, machine)
    after = _nearest_closed_place(high + margin_mm, machine)
    before_is_hidden, after_is_hidden = before <= low, after >= high
    if after_is_hidden and not before_is_hidden:
        return after, after
    if before_is_hidden and not after_is_hidden:
        return before, before
    return before, after


def _closed_reach_mm(machine: Machine) -> float:
    """Return how far from the midline a pair can close: one leaf overtravels, the other retracts."""
    return min(machine.mlc.overtravel_mm, machine.mlc.max_retraction_mm)


def _nearest_closed_place(x_mm: float, machine: Machine) -> float:
    reach_mm = _closed_reach_mm(machine)
    return float(np.clip(x_mm, -reach_mm, reach_mm))


def _first_layer(
    group: Trajectory, y_edges_mm: Floats, leaf_edges_mm: Floats, machine: Machine
) -> _Tips:
    """Return the group's motion on all pairs. The spare ones, beyond the map, stay shut."""
    pairs = np.arange(len(leaf_edges_mm) - 1)
    used_pairs = np.searchsorted(leaf_edges_mm, centres(y_edges_mm)) - 1
    spare = np.ones(len(pairs), bool)
    spare[used_pairs] = False
    nearest_row = np.clip(pairs - used_pairs[0], 0, len(used_pairs) - 1)
    left, right = group.left_mm[:, nearest_row], group.right_mm[:, nearest_row]
    if machine.mlc.icc:
        # A spare pair follows the outer row's left tip, with the gap that a moving pair needs.
        needed_gap_mm = machine.mlc.min_gap_mm if _moves_with_beam_on(group) else 0.0
        gap_mm = np.minimum(needed_gap_mm, right - left)
        left[:, spare] = np.maximum(left, -_closed_reach_mm(machine) - gap_mm)[:, spare]
        right[:, spare] = (left + gap_mm)[:, spare]
    else:
        left[:, spare] = right[:, spare] = _nearest_closed_place(group.window_mm[0], machine)
    return _Tips(left, right)


def _second_layer(group: Trajectory, first: _Tips, machine: Machine) -> _Tips:
    """Open each pair of the second layer just enough to clear the first layer's openings.

    Its shut pairs wait on the other side of the field from the first layer's spare ones, so that
    each layer covers the line that leaks between the other's tips.
    """
    first_edges, edges = machine.mlc.layer_edges_mm
    is_open = first.right > first.left
    if _moves_with_beam_on(group):
        # A pair that opens between two points must be clear at both, so it is followed throughout.
        is_open = np.broadcast_to(is_open.any(axis=0), is_open.shape)
    open_left = np.where(is_open, first.left, np.inf)
    open_right = np.where(is_open, first.right, -np.inf)

    shut_mm = _nearest_closed_place(group.window_mm[1], machine)
    left, right = np.full((2, len(group.mu), len(edges) - 1), shut_mm)
    for pair in range(len(edges) - 1):
        low, high = edges[pair] + _SAME_PLACE_MM, edges[pair + 1] - _SAME_PLACE_MM
        overlapped = (first_edges[:-1] < high) & (first_edges[1:] > low)
        points = is_open[:, overlapped].any(axis=1)
        left[points, pair] = open_left[points][:, overlapped].min(axis=1, initial=np.inf)
        right[points, pair] = open_right[points][:, overlapped].max(axis=1, initial=-np.inf)
    return _Tips(left, right)


def _as_layer(edges_mm: Floats, groups: Sequence[_Tips]) -> Layer:
    left = np.vstack([tips.left for tips in groups])
    right = np.vstack([tips.right for tips in groups])
    return Layer(edges_mm, left, right)


def _moves_with_beam_on(group: Trajectory) -> bool:
    beam_on = np.diff(group.mu) > 0
    return any(np.diff(bank, axis=0)[beam_on].any() for bank in (group.left_mm, group.right_mm))


def _in_succession(counts: Sequence[Floats]) -> Floats:
    """Join MU or times that each start from 0, so that each goes on from the end of the last."""
    parts, start = [], 0.0
    for count in counts:
        parts.append(start + count)
        start += count[-1]
    return np.concatenate(parts)


def _require_overtravel(beam: Beam, machine: Machine) -> None:
    limit_mm = machine.mlc.overtravel_mm
    for number, layer in enumerate(beam.layers, 1):
        for bank in ("left", "right"):
            past_mm = layer.left_mm if bank == "left" else -layer.right_mm
            if past_mm.max() > limit_mm + _SAME_PLACE_MM:
                leaf = Leaf(int(past_mm.max(axis=0).argmax()) + 1, bank, number)
                name = leaf_name(beam, leaf, machine.maker)
                raise InputError(
                    f"the map needs {name} to go {past_mm.max():g} mm past the "
                    f"midline, and {machine.name} allows {limit_mm:g} mm. Move the field nearer "
                    "the axis, or choose a machine with more overtravel"
                )
