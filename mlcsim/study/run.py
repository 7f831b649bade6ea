"""One run of a study. It carries all its inputs, so a worker needs no disk."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from machine_profiles.energy import Energy
from machine_profiles.lookup import load_machine
from machine_profiles.machine import Machine
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlcsim.planning.sequencing import sequence
from mlcsim.scenario.runner import moved_with_targets
from mlcsim.study.schema import RandomMaps, Threshold
from sequencers.catalogue.methods import find_method
from sequencers.catalogue.options import Options
from simulator.faults import KEYS_OF, Fault
from simulator.replay import simulate
from verifier.criteria import Criteria
from verifier.fluence.off_target import CAUSES
from verifier.metrics.complexity import Complexity
from verifier.report import FIGURES, Report
from verifier.verification import verify

Result = dict[str, Any]
"""The figures of a run, with `error` if it could not be done and `crashed` if that was no bad input."""

COMPLEXITY = tuple(each.name for each in fields(Complexity))
_MOST_BISECTIONS = 50


class RandomMap(NamedTuple):
    """One of a set of random maps, made where it is needed."""

    among: RandomMaps
    number: int

    def made(self) -> FluenceMap:
        """Return the map, which depends only on the set's settings and its own number."""
        random, among = np.random.default_rng([self.among.seed, self.number]), self.among
        return FluenceMap.from_array(
            random.integers(0, among.levels + 1, (among.rows, among.columns)), among.bixel_mm
        )


@dataclass(frozen=True)
class Run:
    """An input and everything to do with it. A plan is replayed; a map is sequenced first.

    With `transfer`, the plan is first moved to `machine`: a map's from `made_for`, and a file's from
    `plans_machine` or else the machine that fits it. Without `transfer`, a file's plan is compared
    with its fluence on `plans_machine`.
    """

    source: FluenceMap | RandomMap | Plan
    machine: Machine
    made_for: Machine | None
    method: str
    levels: int | None
    options: Mapping[str, Any]
    faults: tuple[Fault, ...]
    seed: int
    criteria: Criteria
    threshold: Threshold | None
    transfer: bool = False
    plans_machine: Machine | None = None
    energy: Energy | None = None
    accept_filter_change: bool = False

    @property
    def is_plan(self) -> bool:
        """Whether the input is a plan, and not a map."""
        return isinstance(self.source, Plan)

    def changed(self, values: Mapping[str, Any]) -> Self:
        """Return the run with other values of the keys that `[vary]` may have."""
        run, profile = self, {}
        for key, value in values.items():
            group, _, name = key.partition(".")
            if key == "levels":
                if isinstance(value, bool) or not isinstance(value, int):
                    raise InputError(f"levels is {value!r}; give a whole number")
                run = replace(run, levels=value)
            elif key == "energy":
                run = replace(run, energy=Energy.parse(value))
            elif group == "options":
                Options.parse({name: value})
                run = replace(run, options={**run.options, name: value})
            elif group == "faults":
                faults = (f.changed(name, value) if takes_key(f, name) else f for f in run.faults)
                run = replace(run, faults=tuple(faults))
            else:
                profile[key] = value
        return replace(run, machine=load_machine(run.machine, profile))


class Cell(NamedTuple):
    """A run with its key, the value of each factor in it, and its index in the grid's `shape`."""

    key: str
    factors: dict[str, Any]
    run: Run
    place: tuple[int, ...]


def takes_key(fault: Fault, key: str) -> bool:
    """Return whether a fault of this kind has that key."""
    return any(key in keys for keys in KEYS_OF[fault.kind])


def execute(cell: Cell) -> Result:
    """Return a run's result. If it cannot be done, that is the result, so that the rest go on."""
    run = cell.run
    try:
        if run.threshold:
            return _threshold(run, run.threshold)
        return _figures(_report(run))
    except InputError as error:
        return {"error": str(error)}
    except (Exception, SystemExit) as error:
        return {"error": repr(error), "crashed": True}


def _report(run: Run) -> Report:
    source = run.source.made() if isinstance(run.source, RandomMap) else run.source
    targets: list[FluenceMap] | None
    if isinstance(source, Plan):
        plan, targets, made_for = source, None, run.plans_machine
    else:
        plan, targets, made_for = _sequenced(source, run), [source], run.made_for
    if run.transfer:
        plan, targets = moved_with_targets(
            plan,
            run.machine,
            made_for,
            criteria=run.criteria,
            energy=run.energy,
            fixed_dose_rate=bool(run.options.get("fixed_dose_rate")),
            accept_filter_change=run.accept_filter_change,
        )
    delivery = simulate(plan, run.machine, run.faults, run.seed)
    return verify(delivery, targets, run.criteria, source=None if targets else made_for)


def _sequenced(target: FluenceMap, run: Run) -> Plan:
    """In a study of several methods, each gets the options that it takes, and levels if it needs them."""
    options, levels = dict(run.options), run.levels
    if run.method != "auto":
        method = find_method(run.method)
        options = {key: value for key, value in options.items() if key in method.options}
        if method.dynamic or method.direct:
            levels = None
    options |= {"criteria": run.criteria, "energy": run.energy}
    machine = run.made_for or run.machine
    return sequence(target, machine, run.method, levels, **options, seed=run.seed, workers=1)


def _remark(report: Report) -> str:
    """Return the gravest thing to be said of a run. The later kinds take time to work out."""
    if report.violations:
        return report.violations[0].message
    if said := report.failures or report.warnings:
        return said[0]
    cause = report.off_target_cause
    return f"off target; the main cause is {CAUSES[cause].words}" if cause else ""


def _figures(report: Report) -> Result:
    rates = [beam.delivery.planned.dose_rate_mu_min for beam in report.beams]
    return {
        **{name: getattr(report, name) for name in FIGURES},
        "violations": len(report.violations),
        "remark": _remark(report),
        "limited_by": report.limited_by,
        **{name: getattr(report, name) for name in COMPLEXITY},
        "interlocked": any(beam.delivery.interlock for beam in report.beams),
        "planned_dose_rate_mu_min": max(filter(None, rates)) if rates and all(rates) else None,
    }


class _Trial(NamedTuple):
    value: float
    report: Report


def _threshold(run: Run, search: Threshold) -> Result:
    """Bisect for the last value that still passes; the figures are those at that value."""

    def trial(value: float) -> _Trial:
        return _Trial(value, _report(run.changed({search.key: value})))

    failing, passing = sorted(
        map(trial, (search.low, search.high)), key=lambda end: end.report.passed
    )
    if failing.report.passed == passing.report.passed:
        passed = passing.report.passed
        remark = f"no threshold: it {'passes' if passed else 'fails'} at both ends"
        return {**_figures(passing.report), "remark": remark, "passes_at_both_ends": passed}
    bisections = math.ceil(math.log2((search.high - search.low) / search.step))
    for _ in range(min(_MOST_BISECTIONS, bisections)):
        middle = trial((failing.value + passing.value) / 2)
        if middle.report.passed:
            passing = middle
        else:
            failing = middle
    passes_above = passing.value > failing.value
    failure = f"at {failing.value:.4g}, {_remark(failing.report)}"
    return {
        **_figures(passing.report),
        "threshold": passing.value,
        "remark": f"passes at and {'above' if passes_above else 'below'} the threshold; {failure}",
        "passes_above": passes_above,
        "passes_at_both_ends": False,
        "first_failure": failure,
    }
