"""What the verdict catches"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import mlcsim
from benchmarks.harness import Figure, ask_peer, best_time, data_file, public_maps
from simulator.fluence import Head
from verifier.fluence.placement import place
from verifier.fluence.planar import compare_with_map

PLANS = {
    "Sliding window": "plans/varian_m120_sliding_dicompyler.dcm",
    "VMAT": "plans/eclipse_m120_vmat_setup_fields.dcm",
    "Step-and-shoot": "plans/raystation_agility_stepshoot.dcm",
}
DYNAMIC_PLANS = (
    "plans/eclipse_halcyon_vmat.dcm",
    "plans/eclipse_hd120_vmat.dcm",
    "plans/eclipse_m120_vmat_setup_fields.dcm",
    "plans/iplan_m3_mlcy_arc.dcm",
    "plans/monaco_agility_dmlc.dcm",
    "plans/varian_m120_sliding_dicompyler.dcm",
    "more/plans/eclipse_hd120_sliding_tg119_hn.dcm",
    "more/plans/eclipse_m120_sliding_lung.dcm",
    "more/plans/elements_agility_vmat.dcm",
    "more/plans/ethos_dual_layer_sliding_tg119.dcm",
    "more/plans/monaco_agility_vmat.dcm",
    "more/plans/pinnacle_hd120_vmat.dcm",
    "more/plans/raystation_m120_vmat.dcm",
    "more/plans/varian_qa_m120_picket_fence.dcm",
)
MACHINES = ("truebeam-millennium120", "elekta-agility", "halcyon")
BISECTIONS = 8

Faults = list[dict[str, Any]]


def first_beam(name: str) -> tuple[mlcsim.Plan, mlcsim.Machine]:
    plan = mlcsim.read_plan(data_file(name))
    return replace(plan, beams=plan.beams[:1]), mlcsim.machine_for(plan)


def with_mu_times(plan: mlcsim.Plan, factor: float) -> mlcsim.Plan:
    return replace(plan, beams=tuple(replace(beam, mu=beam.mu * factor) for beam in plan.beams))


def banks_moved(left_mm: float, right_mm: float, layers: int = 1) -> Faults:
    return [
        {"kind": "bank_offset", "bank": bank, "mm": mm, "layer": layer}
        for bank, mm in (("left", left_mm), ("right", right_mm))
        for layer in range(1, layers + 1)
    ]


def smallest(is_caught: Callable[[float], bool], largest: float) -> float:
    """Return the smallest size of an error that is caught, by bisection; inf if `largest` is not."""
    missed, caught = 0.0, largest
    if not is_caught(largest):
        return np.inf
    for _ in range(BISECTIONS):
        middle = (missed + caught) / 2
        missed, caught = (missed, middle) if is_caught(middle) else (middle, caught)
    return caught


def detection() -> Iterator[Figure]:
    """The first beam of three real plans, with the default criteria."""
    for technique, name in PLANS.items():
        yield from _detection(technique, *first_beam(name))


def _detection(technique: str, plan: mlcsim.Plan, machine: mlcsim.Machine) -> Iterator[Figure]:
    (beam,) = plan.beams
    wanted = mlcsim.plan_fluence(beam, 1.0, machine)
    middle_pair = int(np.searchsorted(beam.layers[0].edges_mm, 1.0))

    def faulty(faults: Faults) -> mlcsim.Report:
        return mlcsim.verify(mlcsim.simulate(plan, machine, faults))

    def too_many_mu(percent: float) -> mlcsim.Report:
        return mlcsim.verify(
            mlcsim.simulate(with_mu_times(plan, 1 + percent / 100), machine), wanted
        )

    errors: dict[str, tuple[Callable[[float], mlcsim.Report], float, str]] = {
        "too many MU in the plan, against the right plan's fluence": (too_many_mu, 25.6, "%"),
        "every gap too wide": (lambda mm: faulty(banks_moved(-mm / 2, mm / 2)), 5.12, "mm"),
        "both banks shifted": (lambda mm: faulty(banks_moved(mm, mm)), 5.12, "mm"),
        "one leaf offset": (
            lambda mm: faulty([{"kind": "leaf_offset", "pair": middle_pair, "mm": mm}]),
            5.12,
            "mm",
        ),
    }
    for error, (report_at, largest, unit) in errors.items():
        fails, strict = _both_thresholds(report_at, largest)
        name = f"{technique}: smallest error that fails, {error}"
        yield Figure(name, fails, unit, beside=f"{strict:.2g} {unit} with `--strict`")


def _both_thresholds(
    report_at: Callable[[float], mlcsim.Report], largest: float
) -> tuple[float, float]:
    outcomes: dict[float, tuple[bool, bool]] = {}

    def outcome(size: float) -> tuple[bool, bool]:
        if size not in outcomes:
            report = report_at(size)
            outcomes[size] = report.passed, report.on_target
        return outcomes[size]

    return (
        smallest(lambda size: not outcome(size)[0], largest),
        smallest(lambda size: not all(outcome(size)), largest),
    )


def gap_faults() -> Iterator[Figure]:
    """Gaps off by 0.5, 1 and 2 mm either way, in the first beam of each real dynamic plan."""
    means_percent, passed = [], []
    for name in DYNAMIC_PLANS:
        plan, machine = first_beam(name)
        for gap_mm in (-2, -1, -0.5, 0.5, 1, 2):
            faults = banks_moved(-gap_mm / 2, gap_mm / 2, len(plan.beams[0].layers))
            report = mlcsim.verify(mlcsim.simulate(plan, machine, faults))
            means_percent.append(abs(report.mean_error_percent))
            passed.append(report.passed)
    beside = f"{len(passed)} faults, {len(passed) - sum(passed)} fail"
    worst = max(np.compress(passed, means_percent), default=0.0)
    yield Figure(
        "Largest change of the mean that a gap fault passes with", worst, "%", 3.5, None, beside
    )


def scaled_plans() -> Iterator[Figure]:
    """Each public map with `engel` and `sliding-window` on three machines."""
    plans = missed_mu = missed_mean = 0
    for target, machine, plan in _published_plans():
        plans += 1
        mean = 1 + _report(plan, machine, target).mean_error_percent / 100
        missed_mu += _report(with_mu_times(plan, 1.3), machine, target).passed
        for wanted_mean in (0.96, 1.04):
            missed_mean += _report(
                with_mu_times(plan, wanted_mean / mean), machine, target
            ).on_target
    yield Figure("Plans that pass with MU x 1.3", missed_mu, at_most=0, beside=f"of {plans}")
    name = "Plans that are on target with their mean 4% off"
    yield Figure(name, missed_mean, at_most=0, beside=f"of {2 * plans}")


def planar_gamma() -> Iterator[Figure]:
    """The same blurred maps, from four of those plans, go to `pymedphys.gamma`."""
    differences, ours_s, theirs_s = [], 0.0, 0.0
    for target, machine, plan in list(_published_plans())[6:30:7]:
        planar = _report(plan, machine, target).beams[0].planar
        axes = [(edges[1:] + edges[:-1]) / 2 for edges in planar.grid[::-1]]
        maps = planar.reference, planar.delivered, planar.judged
        (percent, seconds), _ = ask_peer("pymedphys", "gamma_pass_percent", axes, *maps, 3, 2)
        differences.append(abs(percent - planar.gamma_pass_percent))
        ours_s += best_time(lambda planar=planar: planar.failing_at(3))  # type: ignore[misc]
        theirs_s += seconds
    yield Figure("Planar gamma: largest difference from PyMedPhys", max(differences), "points", 1)
    beside = f"{1e3 * ours_s:.1f} ms against PyMedPhys's {theirs_s:.1f} s"
    yield Figure(
        "Planar gamma pass rate of four maps", theirs_s / ours_s, "x faster", beside=beside
    )


def planar_speed() -> Iterator[Figure]:
    target, machine = public_maps()[0], mlcsim.load_machine(MACHINES[0])
    (beam,) = mlcsim.sequence(target, machine, "sliding-window").beams
    placed = place(target, beam, machine).target
    seconds = best_time(lambda: compare_with_map(beam, Head.of(machine), placed).to_dict(), 20)
    yield Figure("Planar comparison of a head-and-neck field, from its leaves", 1e3 * seconds, "ms")


def _published_plans() -> Iterator[tuple[mlcsim.FluenceMap, str, mlcsim.Plan]]:
    for target in public_maps():
        target = target.scaled_to(60)
        for machine in MACHINES:
            for method in ("engel", "sliding-window"):
                yield target, machine, mlcsim.sequence(target, machine, method)


def _report(plan: mlcsim.Plan, machine: str, target: mlcsim.FluenceMap) -> mlcsim.Report:
    return mlcsim.verify(mlcsim.simulate(plan, machine), target)


MEASUREMENTS = (detection, gap_faults, scaled_plans, planar_gamma, planar_speed)
