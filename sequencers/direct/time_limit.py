"""A dynamic fit with the least error in a given delivery time."""

from dataclasses import replace

import numpy as np

from mlc_model.arrays import runs
from mlc_model.errors import InputError
from mlc_model.progress import step_of
from sequencers.direct.fit import Fit, Prices, Stage
from sequencers.direct.limits import limits_around
from sequencers.direct.motion import Motion
from sequencers.direct.problem import Candidate, Problem
from sequencers.direct.timing import overhead_s
from sequencers.geometry.late_beam import LEAST_MOVING_S, in_time

_SPARE_TIME_PRICE = 0.05
"""Time within the limit is all but free. The little that it costs keeps the leaves from idling."""

_ROUGH = ((Stage(80, 3.0, 0.3, 0.3), 30.0), (Stage(60, 2.0, 0.2, 1.0), 300.0))
_POLISH = (
    (Stage(150, 1.0, 0.15, 3.0), 1e3),
    (Stage(150, 0.5, 0.1, 10.0), 3e3),
    (Stage(200, 0.2, 0.05, 30.0), 1e4),
)
"""Each stage, with the price of running late by the whole time."""

_SHORTENING = 1 - 1e-5
"""A further try goes on from the same motion, so next to no time need be kept back."""


def within_time(problem: Problem, time_s: float, sweeps: list[Motion]) -> Candidate:
    """Return the closest motion found that the machine delivers within `time_s`.

    Raises InputError if ramps alone would take that long.
    """
    fit = problem.fit
    fit.goal.reset_weights()
    # Stopping to move the carriages may cost more than there is.
    sweeps = [sweep for sweep in sweeps if _fixed_s(fit, sweep) < time_s / 2]
    if all(np.count_nonzero(~sweep.beam_on) > 1 for sweep in sweeps):
        sweeps.append(problem.start.dynamic(min(40, problem.most_points - 1), 1, aligned=True))
    if time_s < _fixed_s(fit, sweeps[-1]) + LEAST_MOVING_S:
        raise InputError(
            f"the time is {time_s:g} s, but {problem.machine.name} may need "
            f"{_fixed_s(fit, sweeps[-1]):.2f} s just to start the beam and to speed up and stop the "
            "leaves; give more"
        )
    sweeps.append(_shrunk_to(fit, sweeps[0], time_s))
    with step_of(0, 2):
        rough = [_descended(fit, sweep, time_s, _ROUGH) for sweep in sweeps]
    motion = min(rough, key=lambda each: fit.cost(each, Prices(0.0)))
    with step_of(1, 2):
        found = problem.replayed(_descended(fit, motion, time_s, _POLISH))

    def again(last: Candidate, shorter_s: float) -> Candidate:
        return problem.replayed(_descended(fit, last.motion, shorter_s, _POLISH[-1:]))

    fixed_s = _fixed_s(fit, found.motion)
    return in_time(found, again, lambda each: each.outcome.time_s, time_s, fixed_s, _SHORTENING)


def _descended(
    fit: Fit, motion: Motion, time_s: float, stages: tuple[tuple[Stage, float], ...]
) -> Motion:
    moving_s = max(time_s - overhead_s(motion, fit.field.machine), LEAST_MOVING_S / 10)
    scale_s = min(moving_s, fit.moving_time_s(motion))
    for stage, lateness in stages:
        prices = Prices(
            _SPARE_TIME_PRICE / scale_s, time_s=moving_s, lateness=lateness / moving_s**2
        )
        motion = fit.improved(motion, prices, [stage])
    return _shrunk_to(fit, motion, time_s)


def _shrunk_to(fit: Fit, motion: Motion, time_s: float) -> Motion:
    """Return the motion with its MU and its leaves' moves scaled down until it takes `time_s`."""
    fixed_s = _fixed_s(fit, motion)
    flexible_s = fit.time_s(motion) - fixed_s
    if fixed_s + flexible_s <= time_s:
        return motion
    share = max(time_s - fixed_s, LEAST_MOVING_S / 10) / flexible_s * (1 - 1e-9)
    tips_mm = motion.tips_mm.copy()
    for first, last in runs(motion.beam_on):
        stretch = tips_mm[:, first : last + 1]
        middle_mm = stretch.mean(axis=1, keepdims=True)
        stretch[:] = middle_mm + share * (stretch - middle_mm)
    shrunk = replace(motion, tips_mm=tips_mm, mu=motion.mu * share)
    return fit.repaired(shrunk, limits_around(shrunk, fit.field))


def _fixed_s(fit: Fit, motion: Motion) -> float:
    """Return the time of the ramps, and of the stops between carriage groups."""
    stops = ~motion.beam_on[:-1]
    return overhead_s(motion, fit.field.machine) + float(fit.step_times_s(motion)[stops].sum())
