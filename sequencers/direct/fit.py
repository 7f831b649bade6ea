"""Descent on a motion's tips and MU, for the least of error + price x time within the rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.fluence_map import FluenceMap
from sequencers.descent.lbfgs import minimise
from sequencers.direct.demands import USUAL_DEMANDS, Demands
from sequencers.direct.dose_rate import least_step_mu, lowest_rate_mu_s, overspeed, reach_mm_per_mu
from sequencers.direct.field import Field
from sequencers.direct.goal import Closeness, FluenceGoal, Window
from sequencers.direct.head_model import HeadModel
from sequencers.direct.limits import Limits, breach, limits_around, repaired
from sequencers.direct.motion import Motion
from sequencers.direct.pixels import PIXEL_MM, PixelGrid, pixels_over
from sequencers.direct.timing import moving_time_s, overhead_s, pace_of, smooth_time_s, step_times_s
from sequencers.direct.valleys import leakage_mu
from sequencers.direct.variables import Variables, usual_mu_bounds

_ERROR_FLOOR_PERCENT = 0.02
"""Rounds off the tip of the cone that the RMS error has at zero."""

_OVERSPEED_STIFFNESS = 6.0
"""Against that of the other rules. What is left of an overspeed is repaired with more MU."""

_LEAST_GAIN_PERCENT = 2e-5
_SHARP_MM = 1e-3


class Stage(NamedTuple):
    """One run of descent. Early stages see a smoother problem, which has fewer local minima.

    `tip_softness_mm` rounds the kinks where one tip takes over from another, and `time_softness`,
    a share of the mean step's time, those where one leaf becomes the slowest. `stiffness` is the
    penalty on breaches of the rules, against the cost in fluence of moving a tip as far.
    """

    steps: int
    tip_softness_mm: float
    time_softness: float
    stiffness: float


@dataclass(frozen=True)
class Prices:
    """What a fit pays for a second and for an MU, in percent of RMS error.

    With `time_s`, each second of moving time beyond that adds `lateness` to the price of a second.
    """

    second: float
    mu: float = 0.0
    time_s: float = np.inf
    lateness: float = 0.0

    def times(self, factor: float) -> "Prices":
        """Return the prices with those of a second and of an MU multiplied."""
        return replace(self, second=factor * self.second, mu=factor * self.mu)


def pixels_for(field: Field) -> PixelGrid:
    """Return pixels that hold all the fluence which a field's pairs can shape, and its blur."""
    low_mm, high_mm = field.travel_mm
    spare_mm = field.machine.mlc.tip_offset_mm + PIXEL_MM
    x = pixels_over(
        min(low_mm, field.box.left) - spare_mm, max(high_mm, field.box.right) + spare_mm
    )
    lower_mm, upper_mm = field.box.lower, field.box.upper
    if not field.machine.jaws.y:
        lower_mm = min(lower_mm, field.band_edges_mm[0])
        upper_mm = max(upper_mm, field.band_edges_mm[-1])
    return PixelGrid(x, pixels_over(lower_mm, upper_mm))


class Fit:
    """Fits motions on one field to a target map for each sector.

    `windows` are the runs of sectors that are compared besides the whole; see `FluenceGoal`. `beam_mu`
    is about how many MU the beam will have, which sets how low its valleys can be.
    """

    def __init__(
        self,
        field: Field,
        targets: Sequence[FluenceMap],
        windows: Sequence[Window] = (),
        demands: Demands = USUAL_DEMANDS,
        beam_mu: float = 0.0,
    ) -> None:
        self.field, self.demands = field, demands
        self.rate_mu_s = field.machine.beam.max_mu_s
        self.lowest_rate_mu_s = lowest_rate_mu_s(field.machine, demands.fixed_dose_rate)
        leaked_mu = leakage_mu(field, beam_mu, demands.fixed_dose_rate)
        self.goal = FluenceGoal(targets, pixels_for(field), windows, demands, leaked_mu)

    def improved(
        self,
        motion: Motion,
        prices: Prices,
        stages: Sequence[Stage],
        mu_bounds: tuple[Floats, Floats] | None = None,
    ) -> Motion:
        """Return the motion after those stages of descent, within every rule of the machine."""
        for stage in stages:
            objective = StageObjective(self, motion, prices, stage, mu_bounds)
            point = minimise(
                objective,
                objective.start,
                objective.low,
                objective.high,
                stage.steps,
                _LEAST_GAIN_PERCENT,
            )
            motion = objective.motion_at(point)
        return self.repaired(motion, objective.limits)

    def repaired(self, motion: Motion, limits: Limits) -> Motion:
        """Return the motion within the limits, with enough MU in each step for the dose rate."""
        motion = repaired(motion, self.field, limits)
        least_mu = least_step_mu(motion, self.field.machine, self.lowest_rate_mu_s)
        return replace(motion, mu=np.maximum(motion.mu, least_mu))

    def fluence(self, motion: Motion) -> Floats:
        """Return a motion's blurred fluence on the goal's pixels, as `[sector, y, x]`."""
        return HeadModel(self.field, self.goal.grid, motion).fluence(
            motion.tips_mm, motion.mu, _SHARP_MM
        )

    def closeness(self, motion: Motion) -> Closeness:
        """Estimate how near the target a motion comes."""
        return self.goal.closeness(self.fluence(motion))

    def moving_time_s(self, motion: Motion) -> float:
        """Return a motion's time without ramps and delays, which no fit can change."""
        pace = pace_of(motion, self.field.machine, self.rate_mu_s)
        return moving_time_s(pace, motion.tips_mm, motion.mu)

    def step_times_s(self, motion: Motion) -> Floats:
        """Return the time from each point to the next."""
        return step_times_s(
            pace_of(motion, self.field.machine, self.rate_mu_s), motion.tips_mm, motion.mu
        )

    def time_s(self, motion: Motion) -> float:
        """Estimate a motion's delivery time."""
        return self.moving_time_s(motion) + overhead_s(motion, self.field.machine)

    def cost(self, motion: Motion, prices: Prices) -> float:
        """Return the error plus the price of time and MU, by which two starts are compared."""
        error = np.sqrt(self.goal.squared_error(self.fluence(motion))[0])
        return float(error + prices.second * self.time_s(motion) + prices.mu * motion.mu.sum())


class StageObjective:
    """One stage's objective and gradient, over a motion's `Variables`."""

    def __init__(
        self,
        fit: Fit,
        motion: Motion,
        prices: Prices,
        stage: Stage,
        mu_bounds: tuple[Floats, Floats] | None = None,
    ) -> None:
        self._goal, self._prices, self._stage = fit.goal, prices, stage
        self._model = HeadModel(fit.field, fit.goal.grid, motion)
        self._pace = pace_of(motion, fit.field.machine, fit.rate_mu_s)
        self.limits = limits_around(motion, fit.field)
        moving_s = fit.moving_time_s(motion)
        self._time_softness_s = max(stage.time_softness * moving_s / motion.points, 1e-9)
        self._tips_mm, self._mu = motion.tips_mm.copy(), motion.mu.copy()
        self._tips_slope, self._mu_slope = np.zeros_like(self._tips_mm), np.zeros_like(self._mu)
        self._tips_time_slope, self._mu_time_slope = self._tips_slope.copy(), self._mu_slope.copy()
        # The smooth time is a little short; the limit is on the true one.
        self._time_shortfall_s = moving_s - self._smooth_time_s()
        self._stiffness = stage.stiffness * 10 / (motion.points**2 * fit.field.pairs)

        machine = fit.field.machine
        least_mu, most_mu = mu_bounds or usual_mu_bounds(motion, machine, fit.goal.peak_mu)
        # At a fixed dose rate most steps are at the limit, so the leaves must give way too, by a
        # penalty. The machine's lowest rate binds few steps, and a bound on their MU is enough.
        self._is_steady = motion.dynamic and fit.demands.fixed_dose_rate
        if self._is_steady:
            self._reach_mm_per_mu = reach_mm_per_mu(machine, fit.lowest_rate_mu_s)
            self._beam_on = motion.beam_on
        needed_mu = least_step_mu(motion, machine, fit.lowest_rate_mu_s, not self._is_steady)
        mu_bounds = np.maximum(least_mu, needed_mu), np.maximum(most_mu, needed_mu)
        self._variables = Variables(motion, fit.field, fit.goal.sector_peaks_mu, mu_bounds)
        self.start = self._variables.start
        self.low, self.high = self._variables.low, self._variables.high

    def __call__(self, variables: Floats, gradient: Floats) -> float:
        """Return the objective, and write its gradient."""
        tips_mm, mu, prices = self._tips_mm, self._mu, self._prices
        self._variables.unpack(variables, tips_mm, mu)
        fluence = self._model.fluence(tips_mm, mu, self._stage.tip_softness_mm)
        squared, fluence_slope = self._goal.squared_error(fluence)
        error = (squared + _ERROR_FLOOR_PERCENT**2) ** 0.5
        fluence_slope *= 0.5 / error

        time_s = self._smooth_time_s()
        late_s = max(0.0, time_s + self._time_shortfall_s - prices.time_s)
        price_of_second = prices.second + prices.lateness * late_s
        np.multiply(self._tips_time_slope, price_of_second, out=self._tips_slope)
        self._mu_slope[:] = price_of_second * self._mu_time_slope + prices.mu
        self._model.gradient(fluence_slope, mu, self._tips_slope, self._mu_slope)
        penalty = breach(self.limits, tips_mm, self._stiffness, self._tips_slope)
        if self._is_steady:
            penalty += overspeed(
                tips_mm,
                mu,
                self._beam_on,
                self._reach_mm_per_mu,
                _OVERSPEED_STIFFNESS * self._stiffness,
                self._tips_slope,
                self._mu_slope,
            )
        self._variables.pack_gradient(self._tips_slope, self._mu_slope, gradient)
        cost_of_time = prices.second * time_s + 0.5 * prices.lateness * late_s**2
        return error + cost_of_time + prices.mu * float(mu.sum()) + penalty

    def motion_at(self, variables: Floats) -> Motion:
        """Return the motion that the variables stand for."""
        return self._variables.motion_at(variables)

    def _smooth_time_s(self) -> float:
        slopes = self._tips_time_slope, self._mu_time_slope
        return smooth_time_s(self._pace, self._tips_mm, self._mu, self._time_softness_s, *slopes)
