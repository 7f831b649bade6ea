"""A delivery against the clock: when it passed each control point, its dose rate and its turn."""

import numpy as np

from mlc_model.angles import FIXED_GANTRY_DEG
from mlc_model.arrays import Floats, Ints
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.plan import Beam

_ROUNDING = 1e-9
_SHORTEST_WINDOW_S = 1e-4
_METER_SLACK_MU = 0.15
"""A real machine's meter counts in steps of up to 0.1 MU, so it rests near the planned MU."""


def beam_on_s(delivery: BeamDelivery) -> float:
    """Return the moment of the first beam-on, from which reports count time."""
    return float(delivery.time_s[delivery.timed_steps.start])


def arc_direction(arc: Beam) -> str:
    """Return "CW" for a gantry angle that rises, "CCW" for one that falls, or both in their order."""
    path_deg = arc.gantry_deg[arc.irradiated]
    has_risen = path_deg - np.minimum.accumulate(path_deg) > FIXED_GANTRY_DEG
    has_fallen = np.maximum.accumulate(path_deg) - path_deg > FIXED_GANTRY_DEG
    starts = {"CW": np.flatnonzero(has_risen), "CCW": np.flatnonzero(has_fallen)}
    turned = [way for way, points in starts.items() if len(points)]
    return " and ".join(sorted(turned, key=lambda way: starts[way][0]))


def dose_rate(
    delivery: BeamDelivery, window_s: float = 0.0, samples: Ints | slice = slice(None)
) -> tuple[Floats, Floats]:
    """Return the MU/min of each step between samples, and the samples' times from beam-on.

    A step shorter than `window_s` gets the mean over that much time around it. The mean leaves out
    time with the beam off, so holds and segments keep their sharp edges.
    """
    time_s, mu = delivery.time_s, delivery.actual.mu
    wanted = (delivery.activity < Activity.TRAVEL) | delivery.actual.beam_on
    on_s = np.insert(np.cumsum(np.diff(time_s) * wanted), 0, 0)
    edges_s = time_s[samples]
    middle_s, half_s = (edges_s[:-1] + edges_s[1:]) / 2, max(window_s, _SHORTEST_WINDOW_S) / 2
    start_s = np.minimum(edges_s[:-1], middle_s - half_s)
    end_s = np.maximum(edges_s[1:], middle_s + half_s)
    gained_mu, seconds = (
        np.interp(end_s, time_s, total) - np.interp(start_s, time_s, total) for total in (mu, on_s)
    )
    is_on = (np.diff(on_s[samples]) > 0) & (seconds > 0)
    rates = np.divide(60 * gained_mu, seconds, out=np.zeros(len(seconds)), where=is_on)
    return rates, edges_s - beam_on_s(delivery)


def control_point_times(delivery: BeamDelivery) -> Floats:
    """Return the time of each planned control point, or NaN if the beam ended before it.

    A point is found by its MU. Where the MU stand still, as between segments, the point that ends
    a segment is at the start of the pause, and the point that starts the next is at its end.
    """
    planned, time_s, mu = delivery.planned, delivery.time_s, delivery.expected.mu
    if planned.time_s is not None and np.array_equal(planned.time_s, time_s):
        return time_s
    ends_mu = np.insert(planned.beam_on, 0, False)
    starts_mu = np.append(planned.beam_on, False)
    wanted = np.where(ends_mu & starts_mu, planned.mu, _nearest_rest(planned.mu, mu))

    rounding = _ROUNDING * max(planned.total_mu, 1.0)
    first = np.searchsorted(mu, wanted - rounding, side="left")
    last = np.searchsorted(mu, wanted + rounding, side="right") - 1
    times = np.interp(wanted, mu, time_s, right=np.nan)
    for point in np.flatnonzero(first <= last).tolist():
        if ends_mu[point]:
            sample = first[point]
        elif starts_mu[point]:
            sample = last[point]
        else:
            sample = _nearest_sample(delivery, point, slice(first[point], last[point] + 1))
        times[point] = time_s[sample]
    # A log's meter may start a sample ahead of its set point.
    times[planned.mu == 0] = np.minimum(times[planned.mu == 0], beam_on_s(delivery))
    if delivery.interlock and delivery.interlock.control_point is not None:
        times[delivery.interlock.control_point + 1 :] = np.nan
    return np.maximum.accumulate(times)


def _nearest_rest(planned_mu: Floats, recorded_mu: Floats) -> Floats:
    """Return the planned MU, each moved to a level at which the meter rested, if one is near."""
    rests = np.unique([0.0, *recorded_mu[1:][np.diff(recorded_mu) == 0], recorded_mu[-1]])
    above = np.searchsorted(rests, planned_mu).clip(max=len(rests) - 1)
    lower, upper = rests[(above - 1).clip(min=0)], rests[above]
    nearest = np.where(planned_mu - lower < upper - planned_mu, lower, upper)
    return np.where(np.abs(nearest - planned_mu) <= _METER_SLACK_MU, nearest, planned_mu)


def _nearest_sample(delivery: BeamDelivery, point: int, samples: slice) -> int:
    """Return the sample whose set points are nearest to a control point passed with the beam off."""
    planned = delivery.planned.axes(np.array([point]))
    set_points = delivery.expected.axes(samples)
    if planned.shape[1] != set_points.shape[1]:
        return int(samples.start)
    return int(samples.start + np.abs(set_points - planned).sum(axis=1).argmin())
