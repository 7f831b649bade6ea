"""Measures of a delivered beam: where the time went, and how well the leaves followed."""

import math
from functools import cached_property

import numpy as np

from mlc_model.arrays import Bools, Floats, Ints
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.plan import Beam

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
    on_s = float(np.diff(delivery.time_s)[steps] @ on[steps])
    return 60 * delivery.actual.total_mu / on_s if on_s else 0.0


def limiting_leaves(delivery: BeamDelivery, most: int = 5) -> dict[str, float]:
    """Return the leaves that slowed or held the beam longest, with the seconds of each."""
    steps = delivery.timed_steps
    leaf, seconds = delivery.limiting_leaf[steps], np.diff(delivery.time_s)[steps]
    total = np.bincount(leaf[leaf >= 0], seconds[leaf >= 0])
    longest = np.argsort(-total, kind="stable")[:most]
    return {str(delivery.actual.leaf_at(a)): float(total[a]) for a in longest if total[a] > 1e-6}


class LeafErrors:
    """How far each leaf was from its set point while the beam was on.

    Attributes:
        samples: The samples of the delivery that count, which are those with the beam on.
        weight: Each such sample's share of the beam-on time.
        mm: Actual less expected position as `[sample, leaf]`, with leaves as in `Beam.axes`.
        moving: For each leaf, whether its set point differs between these samples.
    """

    def __init__(self, delivery: BeamDelivery) -> None:
        seconds = np.diff(delivery.time_s) * delivery.actual.beam_on
        weight = np.append(seconds, 0) + np.insert(seconds, 0, 0)
        # While a beam that was told to stop runs on, a log's set points have already jumped ahead.
        late = (delivery.activity == Activity.LATENCY) & delivery.actual.beam_on
        weight[1:][late] = 0.0
        self.samples = np.flatnonzero(weight > 0)
        self.weight = weight[self.samples] / (weight.sum() or 1.0)
        expected = leaf_positions(delivery.expected, self.samples)
        self.mm = leaf_positions(delivery.actual, self.samples)
        self.mm -= expected
        self.moving = np.zeros(expected.shape[1], bool)
        if len(expected):
            self.moving = np.ptp(expected, axis=0) > _MOVING_LEAF_MM

    @cached_property
    def rms_by_leaf(self) -> Floats:
        """Each leaf's root mean square error in mm, weighted by time."""
        return np.sqrt(np.einsum("s,sl,sl->l", self.weight, self.mm, self.mm))

    @cached_property
    def max_by_leaf(self) -> Floats:
        """The size of each leaf's largest error, in mm."""
        lowest = self.mm.min(axis=0, initial=0.0)
        return np.maximum(self.mm.max(axis=0, initial=0.0), np.abs(lowest))

    @property
    def mean_by_leaf(self) -> Floats:
        """Each leaf's mean error in mm, which is positive towards +x."""
        return self.weight @ self.mm

    @property
    def counted(self) -> Bools:
        """The leaves in `rms_mm` and `p95_mm`: those that move, or all if none does."""
        return self.moving if self.moving.any() else ~self.moving

    @property
    def rms_mm(self) -> float:
        """The root mean square error of the counted leaves."""
        if not self.mm.size:
            return 0.0
        return float(np.sqrt(np.mean(self.rms_by_leaf[self.counted] ** 2)))

    @cached_property
    def p95_mm(self) -> float:
        """The size of error that 95% of the counted leaves' samples do not exceed."""
        if not self.mm.size:
            return 0.0
        sizes = np.abs(self.mm.compress(self.counted, axis=1)).ravel()
        rank = math.ceil(0.95 * len(sizes)) - 1
        sizes.partition(rank)
        return float(sizes[rank])

    @property
    def max_mm(self) -> float:
        """The size of the largest error of any leaf."""
        return float(self.max_by_leaf.max(initial=0.0))


def leaf_positions(beam: Beam, points: Ints | slice) -> Floats:
    """Return the leaves' columns of `Beam.axes`, in a new array."""
    banks = [bank[points] for layer in beam.layers for bank in (layer.left_mm, layer.right_mm)]
    return np.concatenate(banks, axis=1) if banks else np.empty((len(beam.mu[points]), 0))
