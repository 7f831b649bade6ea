"""What one recorded beam shows of the machine's speeds, accelerations and delays."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats, runs
from mlc_model.delivery import Activity, BeamDelivery

_WINDOW_S = 0.4
_STILL_MM = 0.15
_PAUSES = (Activity.TRAVEL, Activity.SEGMENT_DELAY, Activity.LATENCY)


class Windows(NamedTuple):
    """Mean speeds over stretches of 0.4 s, one from each sample.

    `steady` ones have the beam on throughout and no hold; `dark` ones have no MU at all.
    """

    rate_mu_min: Floats
    leaf_mm_s: Floats
    actual_leaf_mm_s: Floats
    gantry_deg_s: Floats
    steady: Bools
    dark: Bools


class Change(NamedTuple):
    """A change of segments: how long the beam was off, and the longest way and top acceleration of a leaf."""

    off_s: float
    distance_mm: float
    acceleration_mm_s2: float


def windows(beam: BeamDelivery) -> Windows:
    time_s = beam.time_s
    end = np.searchsorted(time_s, time_s + _WINDOW_S - 1e-9)
    start = np.flatnonzero(end < len(time_s))
    end = end[start]
    seconds = time_s[end] - time_s[start]

    def speeds(axes: Floats) -> Floats:
        return np.abs(axes[end] - axes[start]) / seconds[:, None]

    expected, actual = speeds(beam.expected.axes()), speeds(beam.actual.axes())
    paused = np.append(0, np.cumsum(beam.activity >= Activity.TRAVEL))
    given = beam.actual.mu[end] - beam.actual.mu[start]
    asked, moved = (each[:, :-5].max(axis=1, initial=0) for each in (expected, actual))
    steady = (paused[end] == paused[start]) & (given > 0)
    return Windows(
        60 * given / seconds, asked, moved, expected[:, -1], steady, (given == 0) & ~steady
    )


def segment_changes(beam: BeamDelivery) -> list[Change]:
    """Return the pauses between a step-and-shoot beam's segments."""
    if beam.planned.is_dynamic:
        return []
    steps, time_s, mu, changes = beam.timed_steps, beam.time_s, beam.actual.mu, []
    for start, stop in runs(~beam.actual.beam_on):
        if (
            steps.start < start
            and stop < steps.stop
            and np.isin(beam.activity[start:stop], _PAUSES).all()
        ):
            # The beam goes off and comes on part of the way through a sample.
            first, last = max(steps.start, start - 2), min(steps.stop, stop + 1)
            off_s = time_s[last] - time_s[first] - (mu[last] - mu[first]) / _usual_rate(beam)
            around = slice(first, last + 1)
            asked, moved = (each.axes(around)[:, :-5] for each in (beam.expected, beam.actual))
            # Set points that ramp show the limit without the servo's jitter; some just jump.
            top = min(_top_acceleration(time_s[around], each) for each in (asked, moved))
            changes.append(Change(float(off_s), float(np.abs(moved[-1] - moved[0]).max()), top))
    return [change for change in changes if change.distance_mm > _STILL_MM]


def _usual_rate(beam: BeamDelivery) -> float:
    rates = np.diff(beam.actual.mu) / np.maximum(np.diff(beam.time_s), 1e-9)
    return float(np.quantile(rates[beam.actual.beam_on], 0.6))


def _top_acceleration(time_s: Floats, positions: Floats) -> float:
    seconds = np.diff(time_s).clip(1e-9)
    change = np.abs(np.diff(np.diff(positions, axis=0) / seconds[:, None], axis=0)).max(axis=1)
    measurable = (seconds[1:] > 1e-4) & (seconds[:-1] > 1e-4)
    return float((2 * change / (seconds[1:] + seconds[:-1]))[measurable].max(initial=0))


def overshoots_s(beam: BeamDelivery) -> Floats:
    """Return how long the beam ran on past the end of each segment but the last."""
    planned, actual = beam.planned, beam.actual
    stops = np.array(
        [actual.mu[stop] for _, stop in runs(actual.beam_on | (beam.activity < Activity.TRAVEL))]
    )
    ends = np.array([planned.mu[stop] for _, stop in runs(planned.beam_on)])
    if planned.is_dynamic or len(ends) < 2 or len(stops) != len(ends):
        return np.zeros(0)
    return (stops - ends)[:-1] / _usual_rate(beam)


def lag_error(beam: BeamDelivery, lag_s: float) -> tuple[float, int]:
    """Return the summed squared error if moving leaves are where their set points were a lag ago."""
    time_s, expected = beam.time_s, beam.expected.axes()[:, :-5]
    free = beam.activity < Activity.TRAVEL
    # Leave out the samples soon after a pause, when the leaves may still be catching up.
    since = time_s[1:] - np.maximum.accumulate(np.where(free, time_s[0], time_s[1:]))
    samples = np.flatnonzero(free & (since > _WINDOW_S)) + 1
    moving = np.abs(expected[samples] - expected[samples - 1]) > 1e-3
    after = np.searchsorted(time_s, time_s[samples] - lag_s).clip(1)
    share = (
        (time_s[samples] - lag_s - time_s[after - 1])
        / np.maximum(np.diff(time_s)[after - 1], 1e-12)
    ).clip(0, 1)
    delayed = expected[after - 1] + share[:, None] * (expected[after] - expected[after - 1])
    errors = (beam.actual.axes(samples)[:, :-5] - delayed)[moving]
    return float(errors @ errors), len(errors)
