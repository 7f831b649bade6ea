"""Running a scenario: load its inputs, make or read the plan, simulate and verify."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import mlcsim
from machine_profiles.lookup import find_profile, load_machine
from machine_profiles.machine import Machine
from machine_profiles.plan_match import machine_for_replay
from mlc_io.files import PathLike, resolve_path
from mlc_io.maps.formats import centred_map
from mlc_io.maps.options import Matrix
from mlc_io.maps.placement import placed
from mlc_io.plans.formats import read_plan
from mlc_model.delivery import Delivery
from mlc_model.errors import located
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlcsim.planning.sequencing import sequence
from mlcsim.planning.targets import read_maps
from mlcsim.scenario.schema import DoseSource, PlanSource, Scenario, TargetSource, read_scenario
from simulator.fluence import plan_fluence
from simulator.replay import simulate
from verifier.report import Report
from verifier.verification import verify


@dataclass(frozen=True)
class ScenarioResult:
    """The outcome of a scenario.

    Attributes:
        name: The scenario's name.
        plan: The plan that was made or read.
        report: The report of its simulated delivery.
        unmet: A sentence for each expectation that was missed.
        seconds: How long the run took.
        dose_objective: The optimiser's objective, if the plan was made from a dose case.
        replayed: Whether the plan is a file's, unchanged.
        delivery: The simulated delivery.
        plan_file: The file that the plan was read from, if any.
        wants_delivered_plan: Whether the scenario asks for its delivery to be written as a plan.
    """

    name: str
    plan: Plan
    report: Report
    unmet: tuple[str, ...]
    seconds: float
    dose_objective: float | None = None
    replayed: bool = False
    delivery: Delivery | None = None
    plan_file: Path | None = None
    wants_delivered_plan: bool = False

    @property
    def met(self) -> bool:
        """Whether every expectation was met."""
        return not self.unmet

    def to_dict(self) -> dict[str, Any]:
        """Return the report's JSON with the scenario's own outcome."""
        outcome = {"scenario": self.name, "expectations_met": self.met, "unmet": list(self.unmet)}
        return {**self.report.to_dict(), **outcome, "dose_objective": self.dose_objective}


def run_scenario(
    path: PathLike, strict: bool = False, criteria: Mapping[str, Any] | None = None
) -> ScenarioResult:
    """Run a scenario file: make or read its plan, simulate, verify, and check its expectations.

    Args:
        path: A TOML file. Paths in it are taken from its own folder.
        strict: Fail a beam that is off target, whatever the file's criteria say.
        criteria: Pass criteria that take the place of the file's, as in `{"planar_gamma_percent": 2}`.

    Raises:
        InputError: If the file, or one that it names, cannot be read or asks for the impossible.
            A missed expectation raises nothing; see `ScenarioResult.unmet`.
    """
    with located(path):
        scenario = read_scenario(path, criteria)
        if strict:
            scenario = scenario.model_copy(update={"criteria": scenario.criteria.strict()})
        return play(scenario, Path(path).parent)


def play(scenario: Scenario, folder: Path) -> ScenarioResult:
    """Run a scenario whose paths are taken from `folder`."""
    started = time.perf_counter()
    targets = load_targets(scenario.target, folder) if scenario.target else None
    case = _load_case(scenario.dose, folder) if scenario.dose else None
    if scenario.plan:
        job = _read_plan(scenario, scenario.plan, folder, targets)
    else:
        job = _make_plan(scenario, folder, targets, case)
    if scenario.transfer:
        job = _transferred(job, scenario, folder)
    faults = [fault.loaded(folder) for fault in scenario.faults]
    delivery = simulate(job.plan, job.machine, faults, scenario.seed)
    goals = scenario.dose.goals if scenario.dose else None
    replayed = scenario.plan is not None and not scenario.transfer
    report = verify(
        delivery,
        job.targets,
        scenario.criteria,
        case=case,
        goals=goals,
        source=load_profile(scenario.source, folder) if scenario.source and replayed else None,
        levels=scenario.levels if replayed else None,
    )
    return ScenarioResult(
        scenario.name,
        job.plan,
        report,
        unmet=tuple(scenario.expect.unmet(report)),
        seconds=time.perf_counter() - started,
        dose_objective=job.dose_objective,
        replayed=replayed,
        delivery=delivery,
        plan_file=resolve_path(scenario.plan.file, folder) if scenario.plan else None,
        wants_delivered_plan=scenario.delivered_plan,
    )


def load_targets(source: TargetSource, folder: Path) -> list[FluenceMap]:
    """Return the maps that a [target] table stands for."""
    if source.file is not None:
        return read_maps(resolve_path(source.file, folder), source)
    with located("target.values"):
        return placed([centred_map(Matrix(source.values), "", source)], source)


def load_plan(source: PlanSource, folder: Path) -> Plan:
    """Return the plan that a [plan] table stands for."""
    return read_plan(
        resolve_path(source.file, folder),
        source.beams,
        source.fraction_groups,
        mu=source.mu,
        as_segments=source.as_segments,
    )


def load_profile(name: str, folder: Path) -> Machine:
    """Return a shipped machine, or the profile at a path taken from `folder`."""
    return load_machine(find_profile(name, folder))


def moved_with_targets(
    plan: Plan, machine: Machine, source: Machine | None, **options: Any
) -> tuple[Plan, list[FluenceMap]]:
    """Return a plan moved to a machine, and what each beam gave through its own head before.

    `options` are the keyword arguments of `transfer`.
    """
    from mlcsim.planning.transfer.plans import (  # Most runs need no fitting code.
        source_of,
        transfer,
    )

    own_machine, _ = source_of(plan, source)
    targets = [plan_fluence(beam, machine=own_machine) for beam in plan.beams]
    return transfer(plan, machine, source, **options), targets


class _Job(NamedTuple):
    """A plan, the machine that delivers it, and the maps that it is judged against."""

    plan: Plan
    machine: Machine
    targets: list[FluenceMap] | None
    dose_objective: float | None = None


def _read_plan(
    scenario: Scenario, source: PlanSource, folder: Path, targets: list[FluenceMap] | None
) -> _Job:
    named = load_profile(scenario.machine, folder) if scenario.machine else None
    plan, machine = machine_for_replay(load_plan(source, folder), named, scenario.overrides)
    return _Job(plan, machine, targets)


def _make_plan(
    scenario: Scenario,
    folder: Path,
    targets: list[FluenceMap] | None,
    case: "mlcsim.DoseCase | None",
) -> _Job:
    assert scenario.machine, "the schema asks for a machine where there is no plan"
    machine = load_machine(load_profile(scenario.machine, folder), scenario.overrides)
    made_for = load_profile(scenario.sequence_for, folder) if scenario.sequence_for else machine
    if scenario.dose and case:
        settings = scenario.dose.model_dump(exclude={"file", "phantom_beams"})
        optimised = mlcsim.optimize_dose(
            case, machine=made_for, energy=scenario.energy, seed=scenario.seed, **settings
        )
        return _Job(optimised.plan, machine, targets, optimised.objective)
    options = {"seed": scenario.seed, **scenario.options.model_dump(exclude_unset=True)}
    plan = sequence(
        targets or [],
        made_for,
        scenario.method,
        scenario.levels,
        criteria=scenario.criteria,
        energy=scenario.energy,
        **options,
    )
    return _Job(plan, machine, targets)


def _transferred(job: _Job, scenario: Scenario, folder: Path) -> _Job:
    """A moved plan is judged against the original, unless a [plan] comes with its own [target]."""
    name = scenario.source or scenario.sequence_for
    plan, before = moved_with_targets(
        job.plan,
        job.machine,
        load_profile(name, folder) if name else None,
        criteria=scenario.criteria,
        energy=scenario.energy,
        fixed_dose_rate=bool(scenario.options.fixed_dose_rate),
        accept_filter_change=scenario.accept_filter_change,
    )
    return job._replace(plan=plan, targets=job.targets if scenario.plan and job.targets else before)


def _load_case(source: DoseSource, folder: Path) -> "mlcsim.DoseCase":
    if source.file is None:
        return mlcsim.c_shape_phantom(source.phantom_beams or 0)
    return mlcsim.read_dose_case(resolve_path(source.file, folder))
