"""The delivered MU at which a plan's control points were passed.

A *span* is a run of control points between which the plan keeps the beam on: a segment, or a whole
sweep or arc. A real beam stops late, so a segment runs on into the MU of the next, and a small one
may get none. The dose is therefore shared out among the spans by where the axes stood.
"""

import numpy as np

from mlc_model.arrays import Floats, runs
from mlc_model.plan import Beam
from verifier.logs.delivered.dose_path import DosePath

_MM_PER_STRAY_MU = 1e-3
"""Between spans of one shape, the plan's MU decide. This weight is too small to decide otherwise."""


def delivered_point_mu(planned: Beam, path: DosePath, reach_mu: float) -> Floats:
    """Return the MU of the path at each of the plan's control points.

    Args:
        planned: The part of the plan that was delivered, with the same axes as the path.
        path: The delivery.
        reach_mu: How far from the plan's MU a span may begin or end.
    """
    spans = runs(planned.beam_on)
    cuts_mu = _cuts_mu(planned, spans, path, reach_mu)
    point_mu = np.zeros(len(planned.mu))
    for (first, last), from_mu, to_mu in zip(spans, cuts_mu, cuts_mu[1:], strict=False):
        own_mu = planned.mu[first : last + 1]
        point_mu[first : last + 1] = np.interp(own_mu, own_mu[[0, -1]], (from_mu, to_mu))
    return np.maximum.accumulate(point_mu)


def _cuts_mu(
    planned: Beam, spans: list[tuple[int, int]], path: DosePath, reach_mu: float
) -> Floats:
    """Return the MU that part the spans, such that each step's axes are nearest to its span's.

    This is dynamic programming: `least[k]` is the least cost of giving the first k steps to the
    spans so far.
    """
    if len(spans) == 1:
        return np.array([0.0, path.total_mu])
    step_mu = np.diff(path.mu)
    middle_mu, positions = path.middles()
    in_plan_mu = middle_mu * planned.total_mu / path.total_mu
    # A bank that is offset throughout must not make one segment pass for its neighbour.
    positions -= np.median(positions - planned.axes_at(planned.places_at_mu(in_plan_mu)), axis=0)

    least = np.append(0.0, np.full(len(step_mu), np.inf))
    choices = []
    for first, last in spans:
        own_mu = planned.mu[first : last + 1]
        low, high = np.searchsorted(in_plan_mu, (own_mu[0] - reach_mu, own_mu[-1] + reach_mu))
        near_mu = in_plan_mu[low:high]
        wanted = planned.axes_at(np.interp(near_mu, own_mu, np.arange(first, last + 1)))
        distance = np.abs(positions[low:high] - wanted).sum(axis=1)
        distance += _MM_PER_STRAY_MU * np.abs(near_mu - near_mu.clip(own_mu[0], own_mu[-1]))
        cost = np.append(0.0, np.cumsum(distance * step_mu[low:high]))
        before = least[low : high + 1] - cost
        best_before = np.minimum.accumulate(before)
        best_start = np.maximum.accumulate(np.arange(len(cost)) * (before == best_before))
        least[low : high + 1] = best_before + cost
        choices.append((low, low + best_start))

    cuts = [len(step_mu)]
    for low, best_start in reversed(choices):
        cuts.append(best_start[cuts[-1] - low])
    return path.mu[cuts[::-1]]
