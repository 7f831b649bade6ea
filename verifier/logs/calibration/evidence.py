"""What one recorded beam shows of the machine's speeds, accelerations and delays."""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats, runs
from mlc_model.axes import Axis
from mlc_model.delivery import Activity, BeamDelivery

_WINDOW_S = 0.4
_STILL_MM = 0.15
_PAUSES = (Activity.TRAVEL, Activity.SEGMENT_DELAY, Activity.LATENCY)
_LONGEST_SLOW_START_S = 1.2


class Windows(NamedTuple):
    """Mean speeds over stretches of 0.4 s, one from each sample.

    Attributes:
        rate_mu_min: The dose rate.
        speeds: The fastest set point of each part, by the profile's table for it: "mlc", "jaws",
            "gantry", "collimator" and "couch".
        actual_leaf_mm_s: The fastest leaf itself.
        steady: The beam is on throughout, with no hold.
        dark: There are no MU at all.
        between_segments: Dark, and within the beam's delivery time.
    """

    rate_mu_min: Floats
    speeds: dict[str, Floats]
    actual_leaf_mm_s: Floats
    steady: Bools
    dark: Bools
    between_segments: Bools


class SegmentChange(NamedTuple):
    """How long the beam was off, and the longest way and top acceleration of a leaf meanwhile."""

    off_s: float
    distance_mm: float
    acceleration_mm_s2: float


class SlowStart(NamedTuple):
    """The time lost as the beam came on, its dose rate meanwhile, and the rate that it reached."""

    lost_s: float
    slow_mu_min: float
    full_mu_min: float


def windows(beam: BeamDelivery) -> Windows:
    """Return the beam's mean speeds."""
    time_s, layout, timed = beam.time_s, beam.expected.layout, beam.timed_steps
    end = np.searchsorted(time_s, time_s + _WINDOW_S - 1e-9)
    start = np.flatnonzero(end < len(time_s))
    end = end[start]
    seconds = time_s[end] - time_s[start]

    def speeds(axes: Floats) -> Floats:
        return np.abs(axes[end] - axes[start]) / seconds[:, None]

    expected, actual = speeds(beam.expected.all_axes()), speeds(beam.actual.axes())
    pauses_before = np.append(0, np.cumsum(beam.activity >= Activity.TRAVEL))
    given_mu = beam.expected.mu[end] - beam.expected.mu[start]
    dark = given_mu == 0
    return Windows(
        rate_mu_min=60 * given_mu / seconds,
        speeds={
            "mlc": expected[:, layout.leaves].max(axis=1, initial=0),
            "jaws": expected[:, layout.jaws].max(axis=1, initial=0),
            "gantry": expected[:, layout.gantry],
            "collimator": expected[:, layout.column(Axis.COLLIMATOR)],
            "couch": expected[:, layout.column(Axis.COUCH)],
        },
        actual_leaf_mm_s=actual[:, layout.leaves].max(axis=1, initial=0),
        steady=(pauses_before[end] == pauses_before[start]) & ~dark,
        dark=dark,
        between_segments=dark & (start > timed.start) & (end < timed.stop),
    )


def level_accelerations(time_s: Floats, position: Floats, period_s: float) -> Floats:
    """Return an axis's acceleration, without sign, at the samples where it is level.

    A ramp holds one acceleration for several samples. A corner of the plan shows only as a spike.
    """
    even = np.interp(np.arange(time_s[0], time_s[-1], period_s), time_s, position)
    acceleration = np.abs(even[4:] - 2 * even[2:-2] + even[:-4]) / (2 * period_s) ** 2
    before, middle, after = acceleration[:-2], acceleration[1:-1], acceleration[2:]
    level = np.maximum(np.abs(before - middle), np.abs(after - middle)) < 0.02 * middle
    return middle[level]


def segment_changes(beam: BeamDelivery) -> list[SegmentChange]:
    """Return the pauses in which only the leaves move, between a step-and-shoot beam's segments."""
    if beam.planned.is_dynamic:
        return []
    steps, time_s, mu = beam.timed_steps, beam.time_s, beam.actual.mu
    layout, usual_mu_s, changes = beam.expected.layout, _usual_rate_mu_s(beam), []
    for start, stop in runs(~beam.actual.beam_on):
        within_beam = steps.start < start and stop < steps.stop
        if not within_beam or not np.isin(beam.activity[start:stop], _PAUSES).all():
            continue
        # The beam goes off and comes on part of the way through a sample.
        first, last = max(steps.start, start - 2), min(steps.stop, stop + 1)
        around = slice(first, last + 1)
        off_s = time_s[last] - time_s[first] - (mu[last] - mu[first]) / usual_mu_s
        asked, moved = beam.expected.axes(around), beam.actual.axes(around)
        distances = np.abs(moved[-1] - moved[0])
        distance_mm = float(distances[layout.leaves].max())
        if distance_mm <= _STILL_MM or distances[layout.leaf_count :].max() > distance_mm / 2:
            continue
        # Set points that ramp show the limit without the servo's jitter; some just jump.
        top = min(
            _top_acceleration(time_s[around], each[:, layout.leaves]) for each in (asked, moved)
        )
        changes.append(SegmentChange(float(off_s), distance_mm, top))
    return changes


def overshoots_s(beam: BeamDelivery) -> Floats:
    """Return how long the beam ran on past the end of each segment but the last."""
    planned, actual = beam.planned, beam.actual
    segments = runs(actual.beam_on | (beam.activity < Activity.TRAVEL))
    stops = np.array([actual.mu[stop] for _, stop in segments])
    ends = np.array([planned.mu[stop] for _, stop in runs(planned.beam_on)])
    if planned.is_dynamic or len(ends) < 2 or len(stops) != len(ends):
        return np.zeros(0)
    return (stops - ends)[:-1] / _usual_rate_mu_s(beam)


def beam_starts(beam: BeamDelivery, restarts: bool) -> list[SlowStart]:
    """Return the beam's first start, and any `restarts`, if a steady dose rate follows.

    The loss is measured against a line through that steady part. In a static beam, whose rate is
    steady to its end, it includes the little that is lost as the beam goes off.
    """
    time_s, mu, static = beam.time_s, beam.actual.mu, not beam.planned.is_dynamic
    starts = []
    # A pulsed beam may give nothing in a sample while it is still on.
    for first, last in runs(beam.actual.beam_on | (beam.activity < Activity.TRAVEL)):
        giving = first + np.flatnonzero(beam.actual.beam_on[first:last])
        if not len(giving) or (mu[first] > 0 and not restarts):
            continue
        run = slice(giving[0], giving[-1] + 2)
        since_s, given = time_s[run] - time_s[run][0], mu[run] - mu[run][0]
        steady_from_s = min(_LONGEST_SLOW_START_S, 0.6 * since_s[-1])
        steady_to_s = since_s[-1] - 0.1 if static else min(since_s[-1] - 0.1, 3.0)
        steady = (steady_from_s <= since_s) & (since_s <= steady_to_s)
        if steady_to_s - steady_from_s < 0.5 or steady.sum() < 3:
            continue
        rate, at_zero = np.polyfit(since_s[steady], given[steady], 1)
        if np.abs(given[steady] - rate * since_s[steady] - at_zero).max() > 0.02 * rate:
            continue
        lost_s = since_s[-1] - given[-1] / rate if static else -at_zero / rate
        # The first sample holds a whole count of a coarse meter, so it is left out.
        slow_to_s = max(lost_s, since_s[2])
        slow_mu_s = (np.interp(slow_to_s, since_s, given) - given[1]) / (slow_to_s - since_s[1])
        starts.append(SlowStart(float(lost_s), 60 * float(slow_mu_s), 60 * float(rate)))
    return starts


def _usual_rate_mu_s(beam: BeamDelivery) -> float:
    rates = np.diff(beam.actual.mu) / np.maximum(np.diff(beam.time_s), 1e-9)
    return float(np.quantile(rates[beam.actual.beam_on], 0.6))


def _top_acceleration(time_s: Floats, positions: Floats) -> float:
    seconds = np.diff(time_s).clip(1e-9)
    change = np.abs(np.diff(np.diff(positions, axis=0) / seconds[:, None], axis=0)).max(axis=1)
    measurable = (seconds[1:] > 1e-4) & (seconds[:-1] > 1e-4)
    return float((2 * change / (seconds[1:] + seconds[:-1]))[measurable].max(initial=0))
