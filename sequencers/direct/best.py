"""The method `best`: the quickest beam that is on target, static or dynamic."""

from mlc_model.progress import step_of
from sequencers.catalogue.options import Options
from sequencers.direct.aperture import few_segments, static_candidates
from sequencers.direct.dynamic import balanced, in_demanded_time, quickened
from sequencers.direct.problem import Candidate, Problem, chosen

_LEAST_POINTS_FOR_MOVING_LEAVES = 12


def best(problem: Problem, options: Options) -> Candidate:
    """Return the quickest candidate that is on target with some margin, or else the nearest.

    Moving leaves can do all that segments can without stopping, so many segments are tried only
    where the leaves cannot move with the beam on, or leak too much when they do.
    """
    if not problem.machine.mlc.dynamic or problem.most_points < _LEAST_POINTS_FOR_MOVING_LEAVES:
        return chosen(static_candidates(problem))
    with step_of(0, 2):
        first, prices = balanced(problem)
    with step_of(1, 2):
        if first.outcome.clears_limits:
            others = [*quickened(problem, first, prices), *few_segments(problem)]
        else:
            others = static_candidates(problem)
    return in_demanded_time(problem, chosen([first, *others]))
