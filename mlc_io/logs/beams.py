"""From a log's samples to its delivered beams."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlc_io.logs.meter import without_creep
from mlc_io.logs.pace import activities, find_holds
from mlc_io.logs.track import Track
from mlc_model.angles import signed_deg, unwrapped_deg, wrapped_deg
from mlc_model.arrays import Bools, Floats, runs
from mlc_model.axes import ANGLE_SOURCES, Axis
from mlc_model.delivery import BeamDelivery
from mlc_model.leaf_names import ELEKTA, VARIAN
from mlc_model.log_record import LogFormat, LogRecord
from mlc_model.plan import Beam, Layer

_ANGLE_DECIMALS = 2
"""Set angles are rounded to this, or a collimator at 0 could read as 359.999 degrees."""

_READOUT_DEG = 0.005


class BeamStart(NamedTuple):
    """The first sample of a beam, and what the log says about that beam.

    A log counts its control points on from beam to beam. This beam's first is `first_point`, or
    the one at which its dose begins if that is lower.
    """

    sample: int
    record: LogRecord
    first_point: float = 0.0


class _Segment(NamedTuple):
    """A stretch of samples in which the beam is on and the set points stand still."""

    start: int
    stop: int
    set_points: Floats
    end_mu: float


def beams_of(track: Track, starts: Sequence[BeamStart]) -> tuple[BeamDelivery, ...]:
    """Return the beams that start at those samples. Each sample belongs to one beam."""
    stops = [*(start.sample for start in starts[1:]), len(track.mu)]
    beams = []
    for number, (start, stop) in enumerate(zip(starts, stops, strict=True), 1):
        first = start.sample
        part = track[first:stop]
        part = replace(
            part,
            mu=_own_mu(track.mu, first, stop, part.withheld),
            expected_mu=_own_mu(track.expected_mu, first, stop, part.withheld),
            segment_end_mu=_less(part.segment_end_mu, track.mu[first]),
        )
        beams.append(_delivery(part, start, number))
    return tuple(beams)


def _less(values: Floats | None, amount: float) -> Floats | None:
    return None if values is None else values - amount


def _own_mu(mu: Floats, first: int, stop: int, withheld: Bools) -> Floats:
    """Return a beam's MU from 0, with whatever the meter gains before the next beam starts."""
    own = mu[first:stop] - mu[first]
    if stop < len(mu):
        own[-1] = mu[stop] - mu[first]
    return without_creep(own, withheld)


def _delivery(track: Track, start: BeamStart, number: int) -> BeamDelivery:
    record = start.record
    on = np.flatnonzero(np.diff(track.mu) > 0)
    _unwrap_angles(track, on[0])
    blank = _blank_beam(track, number)
    time_s = track.time_s
    expected = _with_samples(blank, track.expected_mu, track.expected, time_s, on[0] + 1)
    actual = _with_samples(blank, track.mu, track.actual, time_s, on[0] + 1)

    segments = _segments(track)
    held = find_holds(track, static=bool(segments))
    planned = _static_plan(blank, segments, held) if segments else _while_on(expected)
    activity, limiting_leaf = activities(track, held, static=bool(segments))
    if track.control_point is not None:
        first_point = min(start.first_point, np.floor(track.control_point[on[0]]))
        points = (track.control_point - first_point).clip(min=0)
        record = replace(record, control_point=points)
    maker = ELEKTA if record.format == LogFormat.TRF else VARIAN
    return BeamDelivery(
        planned, expected, actual, activity, limiting_leaf, record=record, maker=maker
    )


def _unwrap_angles(track: Track, first_on: int) -> None:
    """Make each angle continuous, from 0 to 360 where the beam comes on. This freezes the track."""
    for axis in ANGLE_SOURCES:
        column = track.layout.column(axis)
        set_deg = track.expected[:, column]
        error_deg = signed_deg(track.actual[:, column] - set_deg)
        path = unwrapped_deg(set_deg)
        path -= 360 * (path[first_on + 1].round(_ANGLE_DECIMALS) // 360)
        track.actual[:, column] = path + error_deg
        # A moving gantry keeps all its digits, since its speed is read from them.
        track.expected[:, column] = path if axis == Axis.GANTRY else path.round(_ANGLE_DECIMALS)
    # Beams take read-only arrays as they are, and would copy any other.
    track.expected.flags.writeable = False
    track.actual.flags.writeable = False


def _blank_beam(track: Track, number: int) -> Beam:
    """Return a beam with the track's leaves and jaws, to be filled by `with_axes`."""
    layers = []
    for edges in track.edges_mm:
        shut = np.zeros((2, len(edges) - 1))
        layers.append(Layer(edges, shut, shut))
    jaws = np.zeros((2, 2))
    return Beam(
        np.zeros(2),
        tuple(layers),
        x_jaws_mm=jaws if track.x_jaws else None,
        y_jaws_mm=jaws if track.y_jaws else None,
        number=number,
    )


def _with_samples(blank: Beam, mu: Floats, axes: Floats, time_s: Floats, first_on: int) -> Beam:
    """Return a beam of samples. A log may begin while the head still turns to the beam's angles."""
    beam = blank.with_axes(mu, axes, time_s)
    collimator, couch = (
        wrapped_deg(float(axes[first_on, blank.layout.column(axis)]))
        for axis in (Axis.COLLIMATOR, Axis.COUCH)
    )
    if max(abs(collimator - beam.collimator_deg), abs(couch - beam.couch_deg)) < _READOUT_DEG:
        return beam
    return replace(beam, collimator_deg=collimator, couch_deg=couch)


def _while_on(expected: Beam) -> Beam:
    """Return the set points without the moves to and from other beams, if the angles made any."""
    on = np.flatnonzero(expected.beam_on)
    if not len(on):
        return expected
    first, last = on[0], on[-1] + 1
    angles = np.column_stack([expected.angle_deg(axis) for axis in ANGLE_SOURCES])
    if np.abs(angles[[0, -1]] - angles[[first, last]]).max() < 1:
        return expected
    points = slice(first, last + 1)
    assert expected.time_s is not None
    time_s = expected.time_s[points] - expected.time_s[first]
    return expected.with_axes(expected.mu[points], expected.all_axes(points), time_s)


def _segments(track: Track) -> list[_Segment]:
    """Return the segments of a step-and-shoot beam, or none if anything moves with the beam on."""
    dosing = ~track.withheld & (np.diff(track.mu, prepend=0) > 0)
    segments: list[_Segment] = []
    for start, stop in runs(~track.withheld):
        on = start + np.flatnonzero(dosing[start:stop])
        if not len(on):
            continue
        # In a segment's last sample the set points may already have jumped to the next segment.
        steady = track.expected[on[0] : on[-1] + 1 if len(on) < 3 else on[-1]]
        if np.ptp(steady, axis=0).max() > track.jitter_mm:
            return []
        if track.segment_end_mu is None:
            end_mu = track.expected_mu[min(stop + 1, len(track.mu) - 1)]
        else:
            end_mu = track.segment_end_mu[on[0]]
        middle = len(steady) // 2
        set_points = np.partition(steady, middle, axis=0)[middle]
        if segments and np.abs(set_points - segments[-1].set_points).max() <= track.jitter_mm:
            set_points = segments[-1].set_points
        elif segments and end_mu <= segments[-1].end_mu:
            # The leaves have moved within one segment of the plan, in bursts between holds.
            return []
        segments.append(_Segment(start, stop, set_points, float(end_mu)))
    return segments


def _static_plan(blank: Beam, segments: list[_Segment], held: Bools) -> Beam:
    """Return the plan that the segments spell. A segment that a hold cut in two is one."""
    whole = [segments[0]]
    for segment in segments[1:]:
        previous = whole[-1]
        if held[previous.stop : segment.start].any() or segment.end_mu <= previous.end_mu:
            whole[-1] = previous._replace(stop=segment.stop, end_mu=segment.end_mu)
        else:
            whole.append(segment)
    # Each segment has a control point at its start and one at its end.
    mu = np.repeat([0.0, *(segment.end_mu for segment in whole)], 2)[1:-1]
    return blank.with_axes(mu, np.repeat([segment.set_points for segment in whole], 2, axis=0))
