"""Fitting a beam anew on another machine, with its control points and its gantry path kept."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from mlc_model.progress import report_progress
from sequencers.direct.copied_start import (
    box_of,
    carriage_stops,
    copied_motion,
    openings_of,
    within_one_span,
)
from sequencers.direct.demands import USUAL_DEMANDS, Demands
from sequencers.direct.dose_rate import least_step_mu, with_dose_rate
from sequencers.direct.field import Field, Rectangle, field_for
from sequencers.direct.fit import Fit, Prices, Stage
from sequencers.direct.motion import Motion, with_halved_steps
from sequencers.direct.path import (
    in_short_steps,
    on_old_path,
    sector_beams,
    sectors_of,
    segment_points,
    turning_s,
    with_middle_points,
    with_stops,
)
from sequencers.direct.problem import MOST_CONTROL_POINTS, Candidate, Outcome, candidate_of
from sequencers.direct.row_search import searched_rows

_TIME_PRICE = 1.0
"""The percent of RMS error that the whole time of the copied beam is worth."""

_LEAST_MU_SHARE, _MOST_MU_SHARE = 0.02, 4.0
"""The bounds on the MU of one step, as shares of the original's."""

_FAR_MISS = 8.0
_HOPELESS_MISS = 15.0
"""A first try this far off calls for the jaws' help, and a later one that stays this far ends it."""

_FIRST = (Stage(70, 3.0, 0.6, 0.3), Stage(60, 1.0, 0.3, 3.0), Stage(40, 0.2, 0.2, 30.0))
_AGAIN = (Stage(50, 1.5, 0.5, 10.0), Stage(20, 0.3, 0.3, 30.0))
_RETRIES = 7
_CLOSE_SHARE_OF_FAILURES = 0.5
_CLOSE_SECTOR_SHARE_OF_FAILURES = 7 / 6
_CLOSE_SHARE_OF_MEAN = 0.8
"""Of what the demands allow. With the usual ones, 98.5% pass gamma, and 96.5% in each sector."""

_NOTABLE_SHARE_OF_FLAW = 0.9
_ARC_RATE_SHARE = 0.75
"""At a fixed dose rate, an arc starts at this share of its mean rate, and after a miss goes on at this
share of the last. The gantry cannot hurry through the angles that get few MU."""


class Original(NamedTuple):
    """A beam whose leaves travel along x, and what the fit needs to know of it.

    `fluence(part, box)` is what a part of it delivers in and around a rectangle, through its own
    head. `replay(beam)` delivers a new beam, and compares it with this one.
    """

    beam: Beam
    machine: Machine
    fluence: Callable[[Beam, Rectangle], FluenceMap]
    replay: Callable[[Beam], Outcome]


def field_of(original: Original, machine: Machine) -> Field | None:
    """Return the pairs of a machine that cover the original, or None if it never opens."""
    openings = openings_of(original.beam, original.machine)
    box = box_of(original.beam, openings)
    return None if box is None else field_for(box, machine, openings.edges_mm)


def refitted(original: Original, field: Field, demands: Demands = USUAL_DEMANDS) -> Candidate:
    """Return the original's closest likeness. An arc is fitted in sectors of about 5 degrees.

    The first try keeps the control points and about the pace. While that is not close, later ones
    spend more: time, the jaws' help, and more control points on the same path. At a fixed dose
    rate, an arc may come back with a lower rate than it had.
    """
    refit = _Refit(original, field, demands)
    found = [refit.first_try(shielded=False)]
    jaws = field.machine.jaws
    if jaws.x and jaws.tracking and found[0].outcome.miss > _FAR_MISS:
        found.append(refit.first_try(shielded=True))
    current = min(found, key=lambda each: each.outcome.miss)
    for attempt in range(_RETRIES):
        report_progress((attempt + 3) / (_RETRIES + 3))
        if _is_close(current.outcome) and not _may_lose_flaws(current, found):
            break
        current = refit.next_try(current, subdivide=attempt > 0)
        is_hopeless = current.outcome.miss > max(_HOPELESS_MISS, 0.9 * found[-1].outcome.miss)
        found.append(current)
        if is_hopeless and attempt > 0 and len(current.beam.mu) == len(found[-2].beam.mu):
            break
    if close := [each for each in found if _is_close(each.outcome)]:
        least_flaw = min(each.outcome.flaw for each in close)
        return next(each for each in close if each.outcome.has_no_more_flaws_than(least_flaw))
    return min(found, key=lambda each: (not each.outcome.on_target, each.outcome.miss))


def _is_close(outcome: Outcome) -> bool:
    may_fail_percent = 100 - outcome.demands.gamma_pass_percent
    return (
        outcome.on_target
        and 100 - outcome.gamma_pass <= _CLOSE_SHARE_OF_FAILURES * may_fail_percent
        and 100 - outcome.worst_sector <= _CLOSE_SECTOR_SHARE_OF_FAILURES * may_fail_percent
        and abs(outcome.mean_error) <= _CLOSE_SHARE_OF_MEAN * outcome.demands.mean_error_percent
    )


def _may_lose_flaws(current: Candidate, found: list[Candidate]) -> bool:
    """Return whether a close try has flaws, and fewer than the close ones before it."""
    before = [each.outcome for each in found if each is not current and _is_close(each.outcome)]
    least_flaw = min((outcome.flaw for outcome in before), default=np.inf)
    return 0 < current.outcome.flaw < _NOTABLE_SHARE_OF_FLAW * least_flaw


class _Refit:
    """The state of one beam's tries: the path, which may gain points, and the price of time."""

    def __init__(self, original: Original, field: Field, demands: Demands) -> None:
        self._original, self._path = original, original.beam
        self._points = segment_points(original.beam)
        if self._points is None:
            field = within_one_span(self._path, openings_of(self._path, original.machine), field)
            self._path = in_short_steps(self._path)
            stops = carriage_stops(self._path, openings_of(self._path, original.machine), field)
            self._path = with_stops(self._path, stops)
        self._openings = openings_of(self._path, original.machine)
        progress, windows = sectors_of(self._path, self._points)
        targets = [original.fluence(part, field.box) for part in sector_beams(self._path, progress)]
        self._progress = progress
        if self._points is not None:
            self._progress = np.floor(progress[self._points]).clip(max=len(targets) - 1) + 0.5
        self.fit = Fit(field, targets, windows, demands, original.beam.total_mu)
        copied = self._copied(False)
        self._lowers_rate = demands.fixed_dose_rate and bool(copied.least_s.any())
        if self._lowers_rate:
            # `least_step_mu` at 1 MU/s is the time that the axes need.
            moving_s = least_step_mu(copied, field.machine, 1.0).sum()
            self._set_rate(_ARC_RATE_SHARE * float(copied.mu.sum() / moving_s))
        self._prices = Prices(demands.price_factor * _TIME_PRICE / self.fit.moving_time_s(copied))
        self._random = np.random.default_rng(0)

    def first_try(self, shielded: bool) -> Candidate:
        """Fit from a plain copy of the original."""
        prices = replace(self._prices, second=self._prices.second / (4 if shielded else 1))
        return self._improved(self._copied(shielded), prices, _FIRST)

    def next_try(self, last: Candidate, subdivide: bool) -> Candidate:
        """Go on from a try, with time cheaper and more weight where gamma fails."""
        fit, motion = self.fit, last.motion
        self._prices = replace(self._prices, second=self._prices.second / 3)
        if self._lowers_rate and not last.outcome.clears_limits:
            self._set_rate(_ARC_RATE_SHARE * fit.rate_mu_s)
        fit.goal.reweight_misses(fit.fluence(motion))
        most_points = min(MOST_CONTROL_POINTS, fit.field.machine.controller.max_control_points)
        if motion.dynamic and subdivide and 2 * motion.points - 1 <= most_points:
            halved = motion.beam_on
            motion, self._path = (
                with_halved_steps(motion, halved),
                with_middle_points(self._path, halved),
            )
        if not motion.dynamic and motion.sectors == 1:
            motion = searched_rows(fit, motion, self._prices, self._random)
        return self._improved(motion, self._prices, _AGAIN)

    def _set_rate(self, rate_mu_s: float) -> None:
        """Fit at this fixed dose rate from now on, in whole MU/min and within the machine's range."""
        source = self.fit.field.machine.beam
        rate_mu_s = max(np.ceil(60 * rate_mu_s) / 60, source.min_mu_s)
        self.fit.rate_mu_s = self.fit.lowest_rate_mu_s = min(float(rate_mu_s), source.max_mu_s)

    def _copied(self, shielded: bool) -> Motion:
        motion = copied_motion(self._path, self._openings, self.fit.field, self._points, shielded)
        return replace(motion, progress=self._progress)

    def _improved(self, motion: Motion, prices: Prices, stages: tuple[Stage, ...]) -> Candidate:
        mu_bounds = None
        if motion.dynamic:
            old_mu = np.append(np.diff(self._path.mu), 0.0)
            mu_bounds = old_mu * _LEAST_MU_SHARE, old_mu * _MOST_MU_SHARE
        motion = self.fit.improved(motion, prices, stages, mu_bounds)
        beam = on_old_path(motion, self.fit.field, self._path, self._points)
        if self.fit.demands.fixed_dose_rate:
            beam = self._with_stated_rate(beam)
        return candidate_of(self.fit, motion, beam, self._original.replay(beam))

    def _with_stated_rate(self, beam: Beam) -> Beam:
        """Return the beam at the fit's dose rate, or lower if it turns through a fixed aperture."""
        machine, on = self.fit.field.machine, beam.beam_on
        rate_mu_min = round(60 * self.fit.rate_mu_s, 6)
        most_s_per_mu = float((turning_s(beam, machine)[on] / np.diff(beam.mu)[on]).max())
        if most_s_per_mu * rate_mu_min > 60:
            rate_mu_min = math.floor(60 / most_s_per_mu) or 60 / most_s_per_mu
        if rate_mu_min >= round(machine.beam.max_dose_rate_mu_min, 6):
            return beam
        return beam.with_settings(with_dose_rate(beam.settings, float(rate_mu_min), machine))
