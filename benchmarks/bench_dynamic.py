"""Dynamic delivery"""

import time
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, minimize

import mlcsim
from benchmarks.harness import Figure, data_file, public_maps, timed
from sequencers.catalogue.options import Options
from sequencers.dynamic.craft_balvert.problem import LEFT, RIGHT, SweepProblem, pose
from sequencers.dynamic.craft_balvert.squared_error import new_gradient, squared_error
from sequencers.dynamic.craft_balvert.starts import draw_starts

BEST_KNOWN = (1208.9, 232.9, 111.0, 29.1, 2.8, 0.0)
"""The least ssdif known for the prostate map in 1 to 6 s, at steps of 1/3 s."""

RECIPE_S = 300
PAPERS_FAMILIES = 5


def fitted(target: mlcsim.FluenceMap, time_s: float, **options: float) -> tuple[float, float]:
    """Return the ssdif of the simulated delivery, and the seconds that sequencing took."""
    plan, seconds = timed(mlcsim.sequence, target, "ideal", time_s=time_s, **options)
    return mlcsim.verify(mlcsim.simulate(plan, "ideal"), target).ssdif, seconds


def prostate() -> mlcsim.FluenceMap:
    # A tiny fit first, so that loading or compiling the kernels is not timed.
    mlcsim.sequence(mlcsim.FluenceMap.from_array([[9, 1, 9]]), "ideal", time_s=1)
    return mlcsim.read_fluence(data_file("maps/cort_prostate.csv"), 10)


def compensation() -> Iterator[Figure]:
    target, errors = public_maps()[0], []
    for compensate in (False, True):
        plan = mlcsim.sequence(
            target, "truebeam-millennium120", "sliding-window", compensate=compensate
        )
        maps = mlcsim.verify(mlcsim.simulate(plan, plan.machine), target).beams[0].comparison
        errors.append(np.sqrt(np.mean(maps.error[maps.target.values > 10] ** 2)))
    name = f"Sliding window: RMS error in the field, {errors[0]:.2f} to {errors[1]:.2f} MU by compensation"
    yield Figure(name, errors[1] / errors[0], at_most=0.5)


def fixed_times() -> Iterator[Figure]:
    runs = [fitted(prostate(), time_s) for time_s in range(1, 7)]
    for time_s, ((ssdif, _), best) in enumerate(zip(runs, BEST_KNOWN, strict=True), 1):
        name = f"Prostate map in {time_s} s: ssdif"
        yield Figure(
            name,
            round(ssdif, 2),
            at_most=1.02 * best + 0.1,
            beside=f"best known at 1/3 s steps: {best}",
        )
    yield Figure("Slowest of those points", max(seconds for _, seconds in runs), "s", 5)


def large_map() -> Iterator[Figure]:
    fine = mlcsim.read_fluence(data_file("maps/fine_42x29.csv"), 3.5)
    x_edges_mm = np.linspace(fine.x_edges_mm[0], fine.x_edges_mm[-1], 44 + 1)
    y_edges_mm = np.linspace(fine.y_edges_mm[0], fine.y_edges_mm[-1], 40 + 1)
    target = mlcsim.FluenceMap.from_array(fine.resampled(x_edges_mm, y_edges_mm).values, 5)
    yield Figure(
        "40 x 44 map, slowest of 3, 6 and 9 s",
        max(fitted(target, t)[1] for t in (3, 6, 9)),
        "s",
        30,
    )


def by_papers_recipe(problem: SweepProblem, steps: int) -> tuple[float, int]:
    """Put random starts into SciPy's interior-point solver, with the gradient, for `RECIPE_S`.

    Return the least error found, in the problem's units, and the number of starts.
    """
    rows, random = len(problem.target), np.random.default_rng(0)
    # The variables are the tips, at these places, and then the rates.
    index = np.arange(rows * 2 * (steps + 1)).reshape(rows, 2, -1)
    identity = scipy.sparse.eye_array(index.size + steps).tocsr()
    moves = identity[index[..., 1:].ravel()] - identity[index[..., :-1].ravel()]
    gaps = identity[index[:, RIGHT].ravel()] - identity[index[:, LEFT].ravel()]
    gradient = new_gradient(problem, np.zeros(index.shape))
    deadline = time.perf_counter() + RECIPE_S

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value = squared_error(problem, x[index], x[index.size :].copy(), 0, rows, gradient)
        return value, np.append(gradient.tips, gradient.rates)

    def out_of_time(*_: object, **__: object) -> bool:
        return time.perf_counter() > deadline

    least, tries = np.inf, 0
    while not out_of_time():
        families = np.full((1, rows), tries % PAPERS_FAMILIES)
        tips = draw_starts(problem, np.ones(steps), families, random)
        found = minimize(
            objective,
            np.append(tips, np.ones(steps)),
            jac=True,
            method="trust-constr",
            constraints=[
                LinearConstraint(moves, -problem.max_move, problem.max_move),
                LinearConstraint(gaps, 0),
            ],
            bounds=Bounds(0, [problem.high] * index.size + [1] * steps),
            callback=out_of_time,
            options={"maxiter": 400},
        )
        if found.constr_violation < 1e-3:
            least = min(least, found.fun)
        tries += 1
    return least, tries


def papers_recipe() -> Iterator[Figure]:
    target, time_s, steps = prostate(), 4, 12
    machine, all_rows = mlcsim.load_machine("ideal"), np.ones(len(target.values), bool)
    problem = pose(target, all_rows, machine, Options(time_s=time_s), steps)
    # The solver has the limits as constraints, so it needs no penalties.
    least, tries = by_papers_recipe(problem._replace(stiffness=0.0), steps)
    theirs = least * (machine.beam.max_mu_s * time_s / steps) ** 2
    ssdif, seconds = fitted(target, time_s, workers=1)
    beside = f"ssdif {ssdif:.1f} in {seconds:.2f} s on one core; "
    beside += f"the recipe: {theirs:.1f} in {RECIPE_S} s, {tries} starts"
    yield Figure(
        "Reaching the paper's recipe at 4 s",
        RECIPE_S / seconds if ssdif <= theirs else 0.0,
        "x sooner",
        at_least=100,
        beside=beside,
    )


MEASUREMENTS = (compensation, fixed_times, large_map, papers_recipe)
