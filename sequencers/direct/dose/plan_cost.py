"""The cost of a whole plan and its gradient, over the variables of all its beams."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from sequencers.direct.dose.beam_motion import BeamMotion
from sequencers.direct.dose.bixel_model import BixelModel, UnseenPrices
from sequencers.direct.dose.dose_cost import DoseCost
from sequencers.direct.dose.mu_limits import MuLimits
from sequencers.direct.fit import Stage
from sequencers.direct.limits import breach, limits_around
from sequencers.direct.timing import smooth_time_s
from sequencers.direct.variables import Variables

_STRAY_OVER_DEAREST = 2.0
"""Stray fluence costs at least this many times as much as fluence on the dearest bixel."""

_TILT_PRICE = 0.3
"""What a tilt within a bixel costs, against an error of as many MU in its mean."""


class PlanPrices(NamedTuple):
    """What a second, an MU, and at least an MU of stray fluence cost, in Gy squared.

    `jump_mu2` is for the squared difference between the MU of two steps in a row. `anchor` is for
    the squared distance from the round's start, against the cost in dose of moving a tip as far.
    """

    second: float
    mu: float
    stray_mu: float
    jump_mu2: float = 0.0
    anchor: float = 0.0


class PlanCost:
    """One round's objective: the dose cost, plus time, MU, unseen fluence and breaches of rules.

    Making it begins a round of `dose` and of `mu_limits`. `replayed_mu` are the bixel MU that the
    beams give in a replay. What the model misses of them is added to it as a constant.

    Attributes:
        start, low, high: The variables of all beams in turn, and their bounds.
    """

    def __init__(
        self,
        beams: Sequence[BeamMotion],
        dose: DoseCost,
        mu_limits: MuLimits,
        prices: PlanPrices,
        stage: Stage,
        replayed_mu: Floats | None = None,
    ) -> None:
        self._beams = [_BeamTerms(beam, stage, dose) for beam in beams]
        variables = [beam.variables for beam in self._beams]
        self.start = np.concatenate([each.start for each in variables])
        self.low = np.concatenate([each.low for each in variables])
        self.high = np.concatenate([each.high for each in variables])
        self._own_variables = _slices([len(each.start) for each in variables])
        self._own_sectors = _slices([beam.motion.sectors for beam in beams])

        self._offset_mu = np.zeros(len(dose.case.bixel_beam))
        bixel_mu = self.bixel_mu(self.start)
        if replayed_mu is not None:
            self._offset_mu, bixel_mu = replayed_mu - bixel_mu, replayed_mu
        self._dose_cost, self._mu_cost = dose.begin_round(bixel_mu), mu_limits.begin_round(beams)
        _, slope = self._dose_cost(bixel_mu)
        stray_price = max(prices.stray_mu, _STRAY_OVER_DEAREST * float(slope.max()))
        tilt_prices = _TILT_PRICE * (dose.curvature + dose.curvature.mean()) / 2
        for beam in self._beams:
            beam.model.set_prices(UnseenPrices(stray_price, tilt_prices))
        self._prices = prices

    def __call__(self, values: Floats, gradient: Floats) -> float:
        """Return the cost, and write its gradient."""
        dose_cost, bixel_slope = self._dose_cost(self.bixel_mu(values))
        sector_mu = np.concatenate([beam.sector_mu() for beam in self._beams])
        mu_cost, sector_slope = self._mu_cost(sector_mu)
        total = dose_cost + mu_cost
        parts = zip(self._beams, self._own_variables, self._own_sectors, strict=True)
        for beam, own, sectors in parts:
            total += beam.own_cost(self._prices, bixel_slope, sector_slope[sectors], gradient[own])
            if self._prices.anchor:
                price, moved = self._prices.anchor * beam.tip_cost, values[own] - self.start[own]
                total += price * float(moved @ moved)
                gradient[own] += 2 * price * moved
        return total

    def bixel_mu(self, values: Floats) -> Floats:
        """Move the beams to those variables, and return the MU of the case's bixels."""
        bixel_mu = self._offset_mu.copy()
        for beam, own in zip(self._beams, self._own_variables, strict=True):
            bixel_mu[beam.model.bixels] += beam.move_to(values[own])
        return bixel_mu

    def beams_at(self, values: Floats) -> list[BeamMotion]:
        """Return the beams at those variables, within every rule of the machine."""
        parts = zip(self._beams, self._own_variables, strict=True)
        return [beam.repaired_at(values[own]) for beam, own in parts]


class _BeamTerms:
    """One beam's variables, its fluence, and the costs that are its own.

    `tip_cost` is about what the objective charges for a tip that is a millimetre off at one point.
    """

    def __init__(self, beam: BeamMotion, stage: Stage, dose: DoseCost) -> None:
        field, motion = beam.field, beam.motion
        self._beam, self._pace, self._sector = beam, beam.pace, beam.sector
        self.model = BixelModel(beam)
        mu_bounds = beam.least_mu, np.where(motion.beam_on, np.inf, 0.0)
        self.variables = Variables(motion, field, beam.peaks_mu, mu_bounds)
        self._limits = limits_around(motion, field)
        self._tip_softness_mm = stage.tip_softness_mm
        self._time_softness_s = max(stage.time_softness * beam.moving_time_s / motion.points, 1e-9)
        mu_per_mm = motion.mu.mean() * field.heights_mm.mean() / dose.case.bixel_mm**2
        self.tip_cost = float(dose.curvature.mean() * mu_per_mm**2)
        self._stiffness = stage.stiffness * self.tip_cost
        self._tips_mm, self._mu = motion.tips_mm.copy(), motion.mu.copy()
        self._tips_slope, self._mu_slope = np.zeros_like(self._tips_mm), np.zeros_like(self._mu)

    def move_to(self, values: Floats) -> Floats:
        """Move to those variables, and return the MU of the model's bixels."""
        self.variables.unpack(values, self._tips_mm, self._mu)
        return self.model.bixel_mu(self._tips_mm, self._mu, self._tip_softness_mm)

    def sector_mu(self) -> Floats:
        """Return the MU of each sector after the last move."""
        return np.asarray(np.bincount(self._sector, self._mu), np.float64)

    def own_cost(
        self, prices: PlanPrices, bixel_slope: Floats, sector_slope: Floats, gradient: Floats
    ) -> float:
        """Return the beam's own cost after the last move, and write the whole cost's gradient."""
        tips_mm, mu = self._tips_mm, self._mu
        tips_slope, mu_slope = self._tips_slope, self._mu_slope
        time_s = smooth_time_s(self._pace, tips_mm, mu, self._time_softness_s, tips_slope, mu_slope)
        tips_slope *= prices.second
        mu_slope *= prices.second
        mu_slope += prices.mu + sector_slope[self._sector]
        jumps = _jump_cost(mu[:-1], prices.jump_mu2, mu_slope[:-1]) if prices.jump_mu2 else 0.0
        unseen = self.model.gradient(bixel_slope[self.model.bixels], mu, tips_slope, mu_slope)
        penalty = breach(self._limits, tips_mm, self._stiffness, tips_slope)
        self.variables.pack_gradient(tips_slope, mu_slope, gradient)
        return prices.second * time_s + prices.mu * float(mu.sum()) + jumps + unseen + penalty

    def repaired_at(self, values: Floats) -> BeamMotion:
        """Return the beam at those variables, with what the penalty left of any breach removed."""
        return replace(self._beam, motion=self.variables.motion_at(values)).repaired(self._limits)


def _jump_cost(mu: Floats, price: float, mu_slope: Floats) -> float:
    """Return the cost of the differences between neighbouring MU, and add its gradient."""
    jumps_mu = np.diff(mu)
    mu_slope[1:] += 2 * price * jumps_mu
    mu_slope[:-1] -= 2 * price * jumps_mu
    return price * float(jumps_mu @ jumps_mu)


def _slices(sizes: list[int]) -> list[slice]:
    """Return the places of parts of those sizes, laid end to end."""
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
