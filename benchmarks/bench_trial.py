"""The verdict on healthy and spoilt plans"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mlcsim
from benchmarks.harness import ROOT, Figure, data_file

MACHINES = ("truebeam-millennium120", "clinac-hd120", "elekta-agility", "halcyon", "ideal")
METHODS = (
    "engel",
    "xia-verhey",
    "sweep",
    "sliding-window",
    "craft-balvert",
    "lan",
    "direct-aperture",
    "direct-dynamic",
    "best",
)
ARCS = (
    "plans/eclipse_halcyon_vmat.dcm",
    "plans/eclipse_hd120_vmat.dcm",
    "plans/eclipse_m120_vmat_setup_fields.dcm",
    "more/plans/monaco_agility_vmat.dcm",
    "more/plans/pinnacle_hd120_vmat.dcm",
    "more/plans/raystation_m120_vmat.dcm",
)
FIXED_FIELDS = (
    "plans/monaco_agility_dmlc.dcm",
    "plans/raystation_agility_stepshoot.dcm",
    "plans/varian_m120_sliding_dicompyler.dcm",
    "more/plans/eclipse_hd120_sliding_tg119_hn.dcm",
    "more/plans/eclipse_m120_sliding_lung.dcm",
    "more/plans/ethos_dual_layer_sliding_tg119.dcm",
)


class Case(NamedTuple):
    name: str
    beam: mlcsim.Beam
    machine: mlcsim.Machine
    target: mlcsim.FluenceMap


def mu_times(factor: float) -> Callable[[mlcsim.Beam], mlcsim.Beam]:
    return lambda beam: replace(beam, mu=factor * beam.mu)


def busiest_leaf_off(mm: float) -> Callable[[mlcsim.Beam], mlcsim.Beam]:
    """The leaf that travels furthest is drawn back, which no rule forbids."""

    def spoil(beam: mlcsim.Beam) -> mlcsim.Beam:
        axes = beam.all_axes()
        leaf = int(np.abs(np.diff(axes[:, : beam.leaf_count], axis=0)).sum(axis=0).argmax())
        axes[:, leaf] += mm if beam.leaf_at(leaf).bank == "right" else -mm
        return beam.with_axes(beam.mu, axes, beam.time_s)

    return spoil


def lightest_segment_lost(beam: mlcsim.Beam) -> mlcsim.Beam | None:
    step_mu = np.diff(beam.mu)
    if beam.is_dynamic or np.count_nonzero(step_mu) < 2:
        return None
    step_mu[np.where(step_mu > 0, step_mu, np.inf).argmin()] = 0.0
    return replace(beam, mu=1.001 * np.append(0.0, np.cumsum(step_mu)))


class Row(NamedTuple):
    """A way to spoil a plan. With `if_off_target`, a pass counts only if it is off target."""

    name: str
    spoil: Callable[[mlcsim.Beam], mlcsim.Beam | None]
    if_off_target: bool = False


ROWS = (
    Row("healthy", lambda beam: beam),
    Row("MU x 0.95, and off target", mu_times(0.95), if_off_target=True),
    Row("MU x 1.05, and off target", mu_times(1.05), if_off_target=True),
    Row("MU x 1.08, and off target", mu_times(1.08), if_off_target=True),
    Row("the busiest leaf 5 mm off", busiest_leaf_off(5)),
    Row("the busiest leaf 3 mm off", busiest_leaf_off(3)),
    Row("a light segment lost, MU x 1.001, and off target", lightest_segment_lost, True),
)


SEQUENCED_BOUNDS = (219, 6, 1, 2, 79, 149, 5)
"""The target of each row."""

ARC_BOUNDS = (12, 2, 1, 0, 6, 11, 0)
FIELD_BOUNDS = (12, 3, 1, 1, 3, 7, 0)
"""For each row, what the verdict of release 1.1 reached."""


def sequenced_cases() -> Iterator[Case]:
    maps = (
        mlcsim.read_fluence(ROOT / "scenarios/horseshoe.csv", 5),
        mlcsim.read_fluence(data_file("maps/cort_prostate.csv"), 10),
        mlcsim.read_fluence(data_file("maps/fine_42x29.csv"), 3.5),
        mlcsim.read_fluence(data_file("maps/head_neck_1.optimal_fluence"), max_mu=100),
        mlcsim.read_fluence(data_file("maps/tg119_beam1.csv"), 10),
    )
    for number, fluence in enumerate(maps, 1):
        for machine in MACHINES:
            yield from _by_each_method(f"map {number}", fluence.scaled_to(60), machine)


def _by_each_method(name: str, target: mlcsim.FluenceMap, machine: str) -> Iterator[Case]:
    """`craft-balvert` gets the time of a sliding window, in which the map can be met."""
    window = mlcsim.simulate(mlcsim.sequence(target, machine, "sliding-window"), machine)
    for method in METHODS:
        options: dict[str, Any] = {}
        if method == "craft-balvert":
            options = {"time_s": window.delivery_time_s, "effort": 0.3}
        (beam,) = mlcsim.sequence(target, machine, method, None, **options).beams
        yield Case(f"{name}, {machine}, {method}", beam, mlcsim.load_machine(machine), target)


def clinic_cases(names: Iterable[str]) -> Iterator[Case]:
    """The first beam of each plan, against its own fluence through its head and through none."""
    for name in names:
        plan = mlcsim.read_plan(data_file(name))
        beam, machine = plan.beams[0], mlcsim.machine_for(plan)
        yield Case(f"{name}, own head", beam, machine, mlcsim.plan_fluence(beam, 1.0, machine))
        yield Case(f"{name}, opaque", beam, machine, mlcsim.plan_fluence(beam, 2.5))


def passes(case: Case, row: Row) -> bool | None:
    """Return whether a spoilt plan counts in a row, or None if it cannot be spoilt that way."""
    beam = row.spoil(case.beam)
    if beam is None:
        return None
    report = mlcsim.verify(mlcsim.simulate(beam, case.machine), case.target)
    return report.passed and not (row.if_off_target and report.on_target)


def _trial(kind: str, cases: list[Case], bounds: tuple[int, ...]) -> Iterator[Figure]:
    """The first bound is the least for healthy plans; the others are the most for spoilt ones."""
    for row, bound in zip(ROWS, bounds, strict=True):
        outcomes = [each for case in cases if (each := passes(case, row)) is not None]
        at_most, at_least = (None, bound) if row is ROWS[0] else (bound, None)
        if outcomes:
            name = f"{kind} that pass: {row.name}"
            yield Figure(name, sum(outcomes), "", at_most, at_least, f"of {len(outcomes)}")


def sequenced_plans() -> Iterator[Figure]:
    """Nine methods, on five maps and five machines."""
    yield from _trial("Sequenced plans", list(sequenced_cases()), SEQUENCED_BOUNDS)


def arcs() -> Iterator[Figure]:
    yield from _trial("Arcs", list(clinic_cases(ARCS)), ARC_BOUNDS)


def fixed_fields() -> Iterator[Figure]:
    yield from _trial("Clinics' fixed fields", list(clinic_cases(FIXED_FIELDS)), FIELD_BOUNDS)


def public_files() -> Iterator[Figure]:
    """Each public plan on its own machine, and each public log by its own set points."""
    plans = _readable(mlcsim.read_plan, ("plans", "more/plans"), ("*.dcm",))
    replays = [mlcsim.simulate(plan, mlcsim.machine_for(plan)) for plan in plans]
    logs = _readable(mlcsim.read_log, ("logs", "more"), ("*.bin", "*.trf", "A*.dlg"))
    for kind, deliveries in (("plans", replays), ("logs", logs)):
        passed = [mlcsim.verify(delivery).passed for delivery in deliveries]
        yield Figure(
            f"Public {kind} that fail", passed.count(False), "", 0, None, f"of {len(passed)}"
        )


def _readable(
    read: Callable[[Path], Any], folders: Iterable[str], patterns: Iterable[str]
) -> Iterator[Any]:
    """Read each file that has a photon treatment beam; electron plans and imaging logs have none."""
    for folder, pattern in product(folders, patterns):
        for path in sorted(data_file(folder).rglob(pattern)):
            with suppress(mlcsim.InputError):
                yield read(path)


MEASUREMENTS = (sequenced_plans, arcs, fixed_fields, public_files)
