"""The start of a refit: another machine's beam, copied leaf by leaf onto this one's."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats, Ints, runs
from mlc_model.axes import Axis
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.openings import Openings, row_openings
from mlc_model.plan import Beam
from sequencers.direct.field import Field, Rectangle
from sequencers.direct.motion import LEFT, RIGHT, Motion, new_motion
from sequencers.direct.path import turning_s

_OUTWARD = np.array([-1.0, 1.0, -1.0, 1.0])
"""The direction in which each jaw opens."""

_SHUT_MM = 0.5
_LEAST_SHARE_KEPT = 0.98
_TRACKING_POINTS = 1


def openings_of(beam: Beam, machine: Machine) -> Openings:
    """Return a beam's openings through its own machine's leaf tips. Its leaves travel along x."""
    return row_openings(beam, machine.for_beam(beam).mlc.tip_offset_mm)


def box_of(beam: Beam, openings: Openings) -> Rectangle | None:
    """Return the bounds of all that a beam opens with the beam on, or None if it stays shut."""
    lit = openings.is_open(_SHUT_MM) & beam.irradiated[:, None]
    if not lit.any():
        return None
    lower, upper = beam.axes()[:, beam.layout.jaws_across].T[..., None]
    return Rectangle(
        float(openings.left_mm[lit].min()),
        float(openings.right_mm[lit].max()),
        float(np.maximum(openings.edges_mm[:-1], lower)[lit].min()),
        float(np.minimum(openings.edges_mm[1:], upper)[lit].max()),
    )


def within_one_span(beam: Beam, openings: Openings, field: Field) -> Field:
    """Return the field narrowed to what standing carriages can cross, if next to nothing is lost.

    An arc cannot stop to move them, and one stray gap far out would keep the others from closing.
    """
    mlc, box = field.machine.mlc, field.box
    width_mm = mlc.max_span_mm - 2 * field.hiding_mm - mlc.min_gap_mm
    if mlc.carriage_moves_with_beam_on or box.right - box.left <= width_mm:
        return field
    steps_mu = np.diff(beam.mu)
    point_mu = np.append(steps_mu, 0) + np.append(0, steps_mu)
    weight = point_mu[:, None] * openings.visible_mm * openings.is_open(_SHUT_MM)

    def fluence_within(left_mm: float, right_mm: float) -> float:
        sides_mm = (
            openings.left_mm.clip(left_mm, right_mm),
            openings.right_mm.clip(left_mm, right_mm),
        )
        return float((weight * (sides_mm[RIGHT] - sides_mm[LEFT])).sum())

    lefts_mm = np.linspace(box.left, box.right - width_mm, 50).tolist()
    left_mm = max(lefts_mm, key=lambda left_mm: fluence_within(left_mm, left_mm + width_mm))
    kept = fluence_within(left_mm, left_mm + width_mm) / fluence_within(box.left, box.right)
    if kept < _LEAST_SHARE_KEPT:
        return field
    return replace(field, box=box._replace(left=left_mm, right=left_mm + width_mm))


def carriage_stops(beam: Beam, openings: Openings, field: Field) -> list[int]:
    """Return the control points at which the beam must stop, for standing carriages to move on."""
    mlc, box = field.machine.mlc, field.box
    width_mm = mlc.max_span_mm - 2 * field.hiding_mm - mlc.min_gap_mm
    if mlc.carriage_moves_with_beam_on or box.right - box.left <= width_mm + 1e-6:
        return []
    is_open = openings.is_open(_SHUT_MM)
    lefts_mm = openings.left_mm.min(axis=1, where=is_open, initial=np.inf)
    rights_mm = openings.right_mm.max(axis=1, where=is_open, initial=-np.inf)
    stops, first = [], 0
    for point in range(1, len(beam.mu) - 1):
        ahead = slice(first, point + 2)
        if not beam.beam_on[point - 1]:
            first = point
        elif rights_mm[ahead].max() - lefts_mm[ahead].min() > width_mm:
            # A stop cannot help where one step alone is too wide.
            step = slice(point, point + 2)
            if rights_mm[step].max() - lefts_mm[step].min() <= width_mm:
                stops.append(point)
                first = point
    return stops


def copied_motion(
    beam: Beam, openings: Openings, field: Field, points: Ints | None, shielded: bool = False
) -> Motion:
    """Return a beam's motion on a field's pairs.

    With `points`, it is static and has a segment at each of those control points. Otherwise it
    is dynamic and has all of them. If `shielded`, the jaws follow the opening closely and shut
    pairs hide behind them at once, which leaks less and takes longer.
    """
    machine, box = field.machine, field.box
    openings = openings._replace(
        left_mm=openings.left_mm.clip(box.left, box.right),
        right_mm=openings.right_mm.clip(box.left, box.right),
    )
    tips_mm, is_open = _copied_tips(openings, field)
    jaws_mm = _copied_jaws(beam, field, moves_with_beam_on=points is None)
    if shielded:
        jaws_mm = _tracking(jaws_mm, openings, field)
    if points is not None:
        mu = np.diff(beam.mu[points], append=beam.total_mu)
        motion = new_motion(tips_mm[:, points], mu, False, jaws_mm[points])
        return _with_shut_pairs_placed(motion, is_open[points], field, None)
    motion = new_motion(tips_mm, np.append(np.diff(beam.mu), 0.0), True, jaws_mm)
    least_s = np.append(turning_s(beam, machine), 0.0)
    steps_s = None if shielded else np.maximum(least_s, motion.mu / machine.beam.max_mu_s)
    return _with_shut_pairs_placed(replace(motion, least_s=least_s), is_open, field, steps_s)


def _tracking(jaws_mm: Floats, openings: Openings, field: Field) -> Floats:
    """Return the jaws brought in to the openings of each point and its neighbours."""
    is_open, edges_mm = openings.is_open(_SHUT_MM), openings.edges_mm
    sides_mm = np.broadcast_arrays(openings.left_mm, openings.right_mm, edges_mm[:-1], edges_mm[1:])
    needed_mm = (_OUTWARD[:, None, None] * sides_mm).max(axis=2, where=is_open, initial=-np.inf).T
    padded_mm = np.pad(needed_mm, ((_TRACKING_POINTS, _TRACKING_POINTS), (0, 0)), mode="edge")
    needed_mm = sliding_window_view(padded_mm, 2 * _TRACKING_POINTS + 1, axis=0).max(axis=2)
    jaws = field.machine.jaws
    follows = np.isfinite(needed_mm) & np.repeat([jaws.x, jaws.y], 2)
    return np.where(follows, _OUTWARD * np.minimum(_OUTWARD * jaws_mm, needed_mm), jaws_mm)


def _copied_tips(openings: Openings, field: Field) -> tuple[Floats, Bools]:
    """Return `[bank, point, pair]` tips, and which `[point, pair]` have anything to pass.

    A single layer passes the area of the bands behind each pair. Each of two layers clears them
    all, and leaves the shaping to the overlap.
    """
    offset_mm, edges_mm = field.machine.mlc.tip_offset_mm, openings.edges_mm
    widths_mm = np.where(openings.is_open(_SHUT_MM), openings.width_mm, 0.0)
    in_view = openings.visible_mm / np.diff(edges_mm)
    lefts, rights, opens = [], [], []
    for layer in range(len(field.fitted)):
        for low_mm, high_mm in pairwise(field.edges_mm(layer)):
            heights_mm = np.diff(edges_mm.clip(low_mm, high_mm)) * in_view
            area_mm2 = heights_mm * widths_mm
            lit, total_mm2 = area_mm2 > 1e-3, area_mm2.sum(axis=1) + 1e-12
            if len(field.fitted) == 1:
                middle_mm = (area_mm2 * (openings.left_mm + widths_mm / 2)).sum(axis=1) / total_mm2
                half_mm = total_mm2 / (heights_mm.sum(axis=1) + 1e-9) / 2
                left_mm, right_mm = middle_mm - half_mm, middle_mm + half_mm
            else:
                left_mm = openings.left_mm.min(axis=1, where=lit, initial=MAX_POSITION_MM)
                right_mm = openings.right_mm.max(axis=1, where=lit, initial=-MAX_POSITION_MM)
            middle_mm = (left_mm + right_mm) / 2
            lefts.append(np.minimum(left_mm + offset_mm, middle_mm))
            rights.append(np.maximum(right_mm - offset_mm, middle_mm))
            opens.append(lit.any(axis=1))
    return np.array([lefts, rights]).transpose(0, 2, 1), np.array(opens).T


def _copied_jaws(beam: Beam, field: Field, moves_with_beam_on: bool) -> Floats:
    """Return `[point, jaw]`: the beam's own jaws where this machine can follow them."""
    jaws, box = field.machine.jaws, np.array(field.box)
    opened_mm = _OUTWARD * beam.axes()[:, beam.layout.jaws]
    if moves_with_beam_on and not jaws.tracking:
        opened_mm[:] = opened_mm[beam.irradiated].max(axis=0)
    # A jaw beyond all openings only lets the leaves leak, so it is brought in.
    opened_mm = np.minimum(opened_mm, _OUTWARD * box).clip(max=field.machine.beam.max_field_mm / 2)
    opened_mm[:, np.repeat([not jaws.x, not jaws.y], 2)] = MAX_POSITION_MM
    jaws_mm = _OUTWARD * opened_mm
    jaws_mm[:, 1::2] = np.maximum(jaws_mm[:, 1::2], jaws_mm[:, ::2])
    return jaws_mm


def _with_shut_pairs_placed(
    motion: Motion, is_open: Bools, field: Field, steps_s: Floats | None
) -> Motion:
    """Send each pair, while it has nothing to pass, to where it leaks least.

    Tips that leak hide behind the nearer X jaw. A pair that would leak only by its least gap parks.
    It gets as far as it can in steps of `steps_s`; with None, it takes the time that it needs.
    """
    mlc = field.machine.mlc
    hides = field.machine.jaws.x and mlc.dosimetric_gap_mm + mlc.min_gap_mm > 0
    parks = (
        motion.dynamic and not hides and not mlc.icc and mlc.min_gap_mm > 2 * mlc.dosimetric_gap_mm
    )
    tips_mm, parked = motion.tips_mm.copy(), motion.parked.copy()
    middles_mm = tips_mm.mean(axis=0)
    way_mm = MAX_POSITION_MM * np.arange(motion.points)
    if steps_s is not None:
        way_mm = np.append(0, np.cumsum(steps_s[:-1])) * mlc.max_speed_mm_s
    hideouts_mm = motion.jaws_mm[:, [Axis.LEFT_JAW, Axis.RIGHT_JAW]] + [
        -field.hiding_mm,
        field.hiding_mm,
    ]
    hideouts_mm = hideouts_mm.clip(*field.travel_mm)
    for pair in range(field.pairs):
        for first, stop in runs(~is_open[:, pair]):
            shut = slice(first, stop)
            ends = [point for point in (first - 1, stop) if 0 <= point < motion.points]
            # A pair that never opens waits at the left, or in a second layer at the right.
            layer = int(pair >= field.columns(0).stop)
            places_mm = middles_mm[ends, pair] if ends else np.array([field.travel_mm[layer]])
            wanted_mm = np.full(stop - first, places_mm.mean())
            if hides:
                side = np.abs(hideouts_mm[shut].mean(axis=0) - places_mm.mean()).argmin()
                wanted_mm = hideouts_mm[shut, side]
            reached_mm = wanted_mm
            for end in ends:
                reach_mm = np.abs(way_mm[shut] - way_mm[end])
                reached_mm = reached_mm.clip(
                    tips_mm[LEFT, end, pair] - reach_mm, tips_mm[RIGHT, end, pair] + reach_mm
                )
            tips_mm[:, shut, pair] = reached_mm.clip(-mlc.overtravel_mm, mlc.overtravel_mm)
            parked[shut, pair] = parks & (reached_mm == wanted_mm)
    return replace(motion, tips_mm=tips_mm, parked=parked)
