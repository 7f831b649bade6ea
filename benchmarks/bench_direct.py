"""Sequencing for a real head"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.stats import gmean

import mlcsim
from benchmarks.harness import ROOT, Figure, data_file, timed
from sequencers.descent.lbfgs import minimise
from sequencers.direct.field import field_for, lit_box
from sequencers.direct.fit import Fit, Prices, Stage, StageObjective
from sequencers.direct.sweep_start import SweepStart
from verifier.fluence.patches import find_patch
from verifier.fluence.planar import PlanarComparison

TRUEBEAM, AGILITY, HALCYON = "truebeam-millennium120", "elekta-agility", "halcyon"

# The targets: time and RMS against `exact`, and time, MU and RMS
# against `sliding-window`.
STATIC_RATIOS = {
    TRUEBEAM: (0.53, 0.32),
    AGILITY: (0.81, 0.55),
    HALCYON: (0.62, 0.45),
    "siemens-58": (0.78, 0.81),
}
DYNAMIC_RATIOS = {TRUEBEAM: (1, 0.73, 0.44), AGILITY: (1, 0.72, 0.28), HALCYON: (None, 0.90, 0.21)}
ECLIPSE_PLANS = (
    "plans/varian_m120_sliding_dicompyler.dcm",
    "more/plans/eclipse_m120_sliding_lung.dcm",
    "more/plans/eclipse_hd120_sliding_tg119_hn.dcm",
)
OTHER_PLANS = (
    "plans/monaco_agility_dmlc.dcm",
    "plans/pinnacle_40pair_stepshoot.dcm",
    "more/plans/pinnacle_agility_stepshoot.dcm",
    "more/plans/ethos_dual_layer_sliding_tg119.dcm",
)
CORD_MM = 2.5, 1.5


@cache
def seven_maps() -> dict[str, mlcsim.FluenceMap]:
    """Return six public maps at a peak of 60 MU, and the horseshoe as it is."""
    bixel_mm = {
        "maps/cort_prostate.csv": 10,
        "maps/tg119_beam1.csv": 10,
        "maps/fine_42x29.csv": 3.5,
        "maps/head_neck_1.optimal_fluence": None,
        "more/maps/head_neck_5.optimal_fluence": None,
        "more/maps/head_neck_8.optimal_fluence": None,
    }
    maps = {
        name: mlcsim.read_fluence(data_file(name), size, max_mu=60)
        for name, size in bixel_mm.items()
    }
    maps["horseshoe"] = mlcsim.read_fluence(ROOT / "scenarios/horseshoe.csv", 5)
    for method in ("best", "direct-aperture"):
        mlcsim.sequence(maps["horseshoe"], TRUEBEAM, method)  # Loading kernels is not timed.
    return maps


def ten_other_maps() -> list[mlcsim.FluenceMap]:
    """Return maps on which nothing was tuned: six optimised ones, and four plans' first beams."""
    seven_maps()  # Loading kernels is not timed.
    maps = mlcsim.read_fluences(data_file("maps/cerr_prostate_5beams.txt"), 10, outside=-1)
    maps = [each.scaled_to(60) for each in maps]
    maps.append(mlcsim.read_fluence(data_file("maps/tg119_beam2.csv"), 10, max_mu=60))
    for name in OTHER_PLANS:
        plan = mlcsim.read_plan(data_file(name))
        fluence = mlcsim.plan_fluence(plan.beams[0], 1.0, mlcsim.machine_for(plan))
        # Not every machine has the plan's energy, or reaches as far as its leakage does.
        values = np.where(fluence.values > 0.03 * fluence.max_mu, fluence.values, 0.0)
        maps.append(mlcsim.FluenceMap(values, fluence.x_edges_mm, fluence.y_edges_mm))
    return maps


def delivered(
    target: mlcsim.FluenceMap, machine: Any, method: str, **options: Any
) -> tuple[mlcsim.Report, float]:
    """Return the report of a method's plan, and the seconds that sequencing took."""
    plan, seconds = timed(mlcsim.sequence, target, machine, method, **options)
    return mlcsim.verify(mlcsim.simulate(plan, machine), target), seconds


def ratio(ours: list[mlcsim.Report], theirs: list[mlcsim.Report], figure: str) -> float:
    """Return the geometric mean of a figure's ratios."""
    pairs = zip(ours, theirs, strict=True)
    return float(gmean([getattr(a, figure) / getattr(b, figure) for a, b in pairs]))


def clean_and_on_target(reports: list[mlcsim.Report]) -> int:
    return sum(report.on_target and report.passed for report in reports)


def planar_of(report: mlcsim.Report) -> PlanarComparison:
    return report.beams[0].planar


def with_patch(reports: list[mlcsim.Report], percent: float) -> int:
    return sum(find_patch(planar_of(report), percent) is not None for report in reports)


def best_on(maps: Iterable[mlcsim.FluenceMap], label: str) -> Iterator[Figure]:
    """Yield the figures of `best` on three machines, beside those with `quickest`."""
    cases = list(product(maps, DYNAMIC_RATIOS))
    runs = [delivered(target, machine, "best") for target, machine in cases]
    ours = [report for report, _ in runs]
    quickest = [delivered(target, machine, "best", quickest=True)[0] for target, machine in cases]
    label = f"`best`, {label}"
    yield Figure(
        f"{label}: on target of {len(cases)}",
        clean_and_on_target(ours),
        at_least=len(cases),
        beside=f"`quickest` {clean_and_on_target(quickest)}",
    )
    for percent, most in ((7, 0), (5, 2)):
        yield Figure(
            f"{label}: plans with a patch at {percent}%",
            with_patch(ours, percent),
            at_most=most,
            beside=f"`quickest` {with_patch(quickest, percent)}",
        )
    time_ratio = ratio(ours, quickest, "delivery_time_s")
    yield Figure(f"{label}: delivery time / `quickest`", time_ratio, at_most=1.1)
    yield Figure(f"{label}: slowest map", max(seconds for _, seconds in runs), "s", at_most=1.5)


def best() -> Iterator[Figure]:
    yield from best_on(seven_maps().values(), "seven maps")
    cords_mu = []
    for quickest in (False, True):
        report, _ = delivered(seven_maps()["horseshoe"], TRUEBEAM, "best", quickest=quickest)
        planar = planar_of(report)
        column, row = (
            np.searchsorted(*each) - 1 for each in zip(planar.grid, CORD_MM, strict=True)
        )
        cords_mu.append(float(planar.delivered[row, column]))
    beside = f"wanted {planar.reference[row, column]:.2f}; `quickest` {cords_mu[1]:.2f}"
    yield Figure("`best`, the demo's cord", cords_mu[0], "MU", at_most=5.5, beside=beside)


def best_kept_aside() -> Iterator[Figure]:
    yield from best_on(ten_other_maps(), "ten maps kept aside")


def direct_aperture() -> Iterator[Figure]:
    for machine, (time_ratio, rms_ratio) in STATIC_RATIOS.items():
        ours, exact, seconds = [], [], {}
        for name, target in seven_maps().items():
            exact.append(delivered(target, machine, "exact", time_limit_s=3)[0])
            report, seconds[name] = delivered(
                target, machine, "direct-aperture", segments=exact[-1].ns
            )
            ours.append(report)
        label = f"`direct-aperture`, {machine}"
        beside = f"`exact` {clean_and_on_target(exact)}"
        yield Figure(f"{label}: on target of 7", clean_and_on_target(ours), beside=beside)
        yield Figure(
            f"{label}: time / `exact`", ratio(ours, exact, "delivery_time_s"), at_most=time_ratio
        )
        yield Figure(
            f"{label}: RMS / `exact`", ratio(ours, exact, "planar_rms_percent"), at_most=rms_ratio
        )
        yield Figure(f"{label}: slowest map", max(seconds.values()), "s", at_most=1)
        if machine == TRUEBEAM:
            yield Figure(f"{label}: the horseshoe", seconds["horseshoe"], "s", at_most=0.3)


def direct_dynamic() -> Iterator[Figure]:
    for machine, bounds in DYNAMIC_RATIOS.items():
        sweeps = [delivered(t, machine, "sliding-window")[0] for t in seven_maps().values()]
        runs = [delivered(t, machine, "direct-dynamic") for t in seven_maps().values()]
        ours, label = [report for report, _ in runs], f"`direct-dynamic`, {machine}"
        beside = f"`sliding-window` {clean_and_on_target(sweeps)}"
        yield Figure(
            f"{label}: on target of 7", clean_and_on_target(ours), at_least=7, beside=beside
        )
        figures = {"time": "delivery_time_s", "MU": "tnmu", "RMS": "planar_rms_percent"}
        for (name, figure), bound in zip(figures.items(), bounds, strict=True):
            yield Figure(
                f"{label}: {name} / `sliding-window`", ratio(ours, sweeps, figure), at_most=bound
            )
        yield Figure(f"{label}: slowest map", max(seconds for _, seconds in runs), "s", at_most=1.5)


def leaf_travel_mm(beams: Iterable[mlcsim.Beam]) -> float:
    """Return how far all leaves go with the beam on."""
    moves = (np.diff(beam.axes()[:, beam.layout.leaves], axis=0)[beam.beam_on] for beam in beams)
    return float(sum(np.abs(each).sum() for each in moves))


def eclipse() -> Iterator[Figure]:
    """Match Eclipse's sliding windows like for like: at their own, fixed dose rate."""
    our_mu = their_mu = 0.0
    for name in ECLIPSE_PLANS:
        plan = mlcsim.read_plan(data_file(name))
        machine = mlcsim.machine_for(plan)
        targets = [mlcsim.plan_fluence(beam, 1.0, machine) for beam in plan.beams]
        ours = mlcsim.sequence(targets, machine, "direct-dynamic", fixed_dose_rate=True)
        report, label = mlcsim.verify(mlcsim.simulate(ours, machine), targets), data_file(name).stem
        worst = min(beam.planar_gamma_pass_percent for beam in report.beams)
        yield Figure(f"{label}: worst beam's planar gamma", worst, "%", at_least=99)
        slowed = sum(
            round(beam.lowest_dose_rate_mu_min or 0.0, 6) < (planned.dose_rate_mu_min or np.inf)
            for beam, planned in zip(report.beams, ours.beams, strict=True)
        )
        yield Figure(f"{label}: beams that need a lower dose rate", slowed, at_most=0)
        beside = f"{ours.tnmu:.0f} MU; Eclipse {plan.tnmu:.0f}"
        yield Figure(f"{label}: MU / Eclipse", ours.tnmu / plan.tnmu, at_most=0.9, beside=beside)
        travel_ratio = leaf_travel_mm(ours.beams) / leaf_travel_mm(plan.beams)
        yield Figure(f"{label}: leaf travel / Eclipse", travel_ratio)
        our_mu, their_mu = our_mu + ours.tnmu, their_mu + plan.tnmu
    yield Figure("the three Eclipse plans: MU / Eclipse", our_mu / their_mu, at_most=0.9)


def own_descent() -> Iterator[Figure]:
    machine = mlcsim.load_machine(TRUEBEAM)
    target = mlcsim.read_fluence(ROOT / "scenarios/horseshoe.csv", 5)
    field = field_for(lit_box(target), machine, target.y_edges_mm)
    fit = Fit(field, [target])
    start = SweepStart(target, field, fit.rate_mu_s).dynamic(40, 1, aligned=True)
    objective = StageObjective(fit, start, Prices(0.1), Stage(300, 1.0, 0.15, 3.0))
    gradient, low, high = np.empty_like(objective.start), objective.low, objective.high
    minimise(objective, objective.start, low, high, 2, 0.0)
    found, seconds = timed(minimise, objective, objective.start, low, high, 300, 0.0)
    theirs, their_s = timed(
        minimize,
        lambda point: (objective(point, gradient), gradient.copy()),
        objective.start.clip(low, high),
        method="L-BFGS-B",
        jac=True,
        bounds=np.column_stack((low, high)),
        options={"maxiter": 300, "maxcor": 6, "ftol": 0},
    )
    name = f"300 steps of our L-BFGS, to {objective(found, gradient):.3f}"
    yield Figure(
        name, seconds, "s", beside=f"SciPy's L-BFGS-B {their_s:.2f} s, to {theirs.fun:.3f}"
    )


MEASUREMENTS = (best, best_kept_aside, direct_aperture, direct_dynamic, eclipse, own_descent)
