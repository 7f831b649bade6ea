"""From dose goals to a plan"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import mlcsim
from benchmarks.harness import Figure, ask_peer, data_file, timed
from mlc_io.dose.goals import Goals
from sequencers.dose.least_squares import objective_gy2

GOALS = {
    "target": {"dose_gy": 2, "weight": 1, "min_gy": 1.7},
    "core": {"weight": 0.3, "max_gy": 1.0},
    "body": {"weight": 0.01, "mean_gy": 0.5},
}
REFERENCE = {None: 29.32, 1200: 29.49, 1000: 30.88, 800: 38.57}
"""The optimal objective for TG-119 under each MU limit."""

TRUEBEAM = "truebeam-millennium120"
DIRECT_GOALS = {**GOALS, "body": {"weight": 0.01}}
DIRECT_TARGETS = {TRUEBEAM: 32.5, "elekta-agility": 31.0, "halcyon": 29.8}
"""The objective that `direct` should reach on TG-119 with those goals, in at most 1,200 MU."""

DOSE_VOLUME_GOALS = {
    "target": {"dose_gy": 2, "d95_min_gy": 2.0, "d10_max_gy": 2.2},
    "core": {"weight": 0.1, "d10_max_gy": 1.0},
    "body": {"weight": 0.005},
}
"""The goals of AAPM TG-119 for the easier C-shape, for one fraction of 25."""


def tg119() -> Iterator[Figure]:
    path = data_file("dose/tg119_cshape.npz")
    case = mlcsim.read_dose_case(path)
    for max_mu, reference in REFERENCE.items():
        result, seconds = timed(mlcsim.optimize_dose, case, GOALS, "ideal", max_mu)
        (theirs, their_s), _ = ask_peer("solvers", "cvxpy_dose", str(path), max_mu)
        name = f"TG-119 C-shape, MU limit {max_mu or 'none'}"
        bound = reference * (1.01 if max_mu else 1.005)
        yield Figure(
            f"{name}: objective", result.objective, at_most=bound, beside=f"CVXPY: {theirs:.2f}"
        )
        yield Figure("Its time", seconds, "s", 5, beside=f"CVXPY: {their_s:.1f} s")


class _Delivered(NamedTuple):
    """What a replay finds in the plan of one method, and the seconds that the method took."""

    objective: float
    missed_gy: float
    violations: int
    mu: float
    seconds: float


def _delivered(case: mlcsim.DoseCase, goals: Goals, machine: str, **options: Any) -> _Delivered:
    result, seconds = timed(mlcsim.optimize_dose, case, goals, machine, **options)
    report = mlcsim.verify(mlcsim.simulate(result.plan, machine), case=case, goals=goals)
    assert report.dose is not None
    objective = objective_gy2(case, result.goals, report.dose.delivered_gy)
    missed_gy = max(goal.missed_by_gy for goal in report.dose.goals)
    return _Delivered(objective, missed_gy, len(report.violations), report.tnmu, seconds)


def _compile() -> None:
    for method in ("convex", "direct"):
        _delivered(mlcsim.c_shape_phantom(3), DIRECT_GOALS, TRUEBEAM, method=method)


def real_heads() -> Iterator[Figure]:
    case = mlcsim.read_dose_case(data_file("dose/tg119_cshape.npz"))
    _compile()
    for machine, target in DIRECT_TARGETS.items():
        ours = _delivered(case, DIRECT_GOALS, machine, max_mu=1200, method="direct")
        convex = _delivered(case, DIRECT_GOALS, machine, max_mu=1200)
        name = f"TG-119 on {machine}, direct: delivered objective"
        yield Figure(name, ours.objective, at_most=target, beside=f"convex: {convex.objective:.2f}")
        yield Figure("Its MU", ours.mu, "MU", 1200, beside=f"convex: {convex.mu:.0f}")
        yield Figure("Its worst miss of a limit", ours.missed_gy, "Gy", 0.02)
        yield Figure("Its violations", ours.violations, at_most=0)
        yield Figure("Its time", ours.seconds, "s", 10, beside=f"convex: {convex.seconds:.1f} s")
    ours = _delivered(case, DOSE_VOLUME_GOALS, TRUEBEAM, max_mu=1200, method="direct")
    yield Figure(
        "TG-119's dose-volume goals on the TrueBeam: worst miss", ours.missed_gy, "Gy", 0.02
    )
    yield Figure("Its time", ours.seconds, "s", 10)


def arc() -> Iterator[Figure]:
    case, goals = mlcsim.c_shape_phantom(36), {**GOALS, "body": {"weight": 0.01, "mean_gy": 0.8}}
    _compile()
    convex = _delivered(case, goals, TRUEBEAM, arc=True)
    yield Figure("36-sector arc on the phantom", convex.seconds, "s", 60)
    ours = _delivered(case, goals, TRUEBEAM, arc=True, method="direct")
    yield Figure("The same, direct", ours.seconds, "s", 10)
    beside = f"convex: {convex.objective:.2f} in {convex.mu:.0f} MU"
    name = f"Its delivered objective, in {ours.mu:.0f} MU"
    yield Figure(name, ours.objective, at_most=round(convex.objective, 2), beside=beside)


MEASUREMENTS = (tg119, real_heads, arc)
