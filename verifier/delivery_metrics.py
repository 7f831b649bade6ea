"""Measures of a delivered beam: where the time went, and how well the leaves followed."""

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.delivery import Activity, BeamDelivery

_MOVING_LEAF_MM = 0.1


def time_budget(delivery: BeamDelivery) -> dict[str, float]:
    """Return the seconds spent on each Activity; they add up to the delivery time."""
    steps = delivery.timed_steps
    seconds = np.bincount(delivery.activity[steps], np.diff(delivery.time_s)[steps], len(Activity))
    return {activity.name.lower(): float(seconds[activity]) for activity in Activity}


def mean_dose_rate_mu_min(delivery: BeamDelivery) -> float:
    """Return the MU over the time for which the beam was wanted or on."""
    steps = delivery.timed_steps
    on = (delivery.activity < Activity.TRAVEL) | delivery.actual.beam_on
    return 60 * delivery.actual.total_mu / float(np.diff(delivery.time_s)[steps] @ on[steps] or 1.0)


def limiting_leaves(delivery: BeamDelivery, most: int = 5) -> dict[str, float]:
    """Return the leaves that slowed or held the beam longest, with the seconds of each."""
    steps = delivery.timed_steps
    leaf, seconds = delivery.limiting_leaf[steps], np.diff(delivery.time_s)[steps]
    total = np.bincount(leaf[leaf >= 0], seconds[leaf >= 0])
    longest = np.argsort(-total, kind="stable")[:most]
    return {str(delivery.actual.leaf_at(a)): float(total[a]) for a in longest if total[a] > 1e-6}


class LeafErrors:
    """Actual less expected position as `mm[sample, leaf]`, over the samples with the beam on.

    `weight` is each sample's share of the beam-on time.
    """

    def __init__(self, delivery: BeamDelivery) -> None:
        seconds = np.diff(delivery.time_s) * delivery.actual.beam_on
        weight = np.append(seconds, 0) + np.insert(seconds, 0, 0)
        # While a beam that was told to stop runs on, a log's set points have already jumped ahead.
        late = (delivery.activity == Activity.LATENCY) & delivery.actual.beam_on
        weight[1:][late] = 0.0
        self.samples = np.flatnonzero(weight > 0)
        self.weight = weight[self.samples] / (weight.sum() or 1.0)
        expected = delivery.expected.axes(self.samples)[:, :-5]
        self.mm = delivery.actual.axes(self.samples)[:, :-5] - expected
        self._expected = expected

    @property
    def rms_by_leaf(self) -> Floats:
        return np.sqrt(self.weight @ self.mm**2)

    @property
    def rms_mm(self) -> float:
        """Return the RMS over the leaves that move, or over all if none does."""
        if not self.mm.size:
            return 0.0
        moving = np.ptp(self._expected, axis=0) > _MOVING_LEAF_MM
        return float(np.sqrt(np.mean(self.rms_by_leaf[moving if moving.any() else ...] ** 2)))

    @property
    def max_mm(self) -> float:
        return float(np.abs(self.mm).max(initial=0.0))
