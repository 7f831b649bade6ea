"""A study's runs, listed one at a time, each with a key that changes when any of its inputs does."""

import dataclasses
import hashlib
import importlib.util
import json
import math
from collections.abc import Iterable, Iterator
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

import mlcsim
from machine_profiles.energy import Energy
from machine_profiles.lookup import load_machine
from machine_profiles.machine import Machine
from machine_profiles.plan_match import machine_for
from mlc_model.errors import InputError, located
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlcsim.scenario.runner import load_profile
from mlcsim.study.factors import Factor
from mlcsim.study.inputs import load_inputs
from mlcsim.study.run import Cell, RandomMap, Run, takes_key
from mlcsim.study.schema import MAX_RUNS, Study
from sequencers.catalogue.methods import find_method

_KEY_LENGTH = 24
_OWN_MACHINE = ""
"""The one level of the factor "machine" where each plan runs on the machine that fits it."""


class _Input(NamedTuple):
    name: str
    source: FluenceMap | RandomMap | Plan
    digest: str


class RunGrid:
    """Every run of a study. Its inputs are loaded and its values checked before anything runs.

    Attributes:
        study: The study.
        notes: What was left out of a folder or a plan, or assumed in reading one.
        plan_count, map_count: The numbers of inputs.
        plan_indices: The places of the plans among the inputs.
        methods: The names of the methods.
        factors: The keys of `[vary]`, the fault sets, the machines and the methods, in the order in
            which findings are reported. Some may have only one level.
        shape: The numbers of inputs, of seeds, and of each factor's levels.
        size: The number of runs.
    """

    def __init__(self, study: Study, folder: Path) -> None:
        self.study = study
        self._inputs, self.notes = load_inputs(study, folder)
        self._made_for = load_profile(study.sequence_for, folder) if study.sequence_for else None
        self._plans_machine = load_profile(study.source, folder) if study.source else None
        profiles = {name: load_profile(name, folder) for name in study.machines}
        self._own_machines = {
            name: load_machine(self._plans_machine or machine_for(plan), study.overrides)
            for name, plan in self._inputs.items()
            if isinstance(plan, Plan) and not profiles
        }
        self._machines = {
            name: load_machine(each, study.overrides) for name, each in profiles.items()
        }
        self._code_of_method = {name.strip().lower(): _code_of(name) for name in study.methods}
        self._fault_sets = {
            name: tuple(fault.loaded(folder) for fault in faults)
            for name, faults in (study.fault_sets or {"none": ()}).items()
        }
        self._vary = {key: _distinct(values) for key, values in study.vary.items()}
        self._seeds = _distinct(study.seeds)
        self._check_values()

        sources = enumerate(self._inputs.values())
        self.plan_indices = [index for index, source in sources if isinstance(source, Plan)]
        self.plan_count = len(self.plan_indices)
        random_count = study.random_maps.count if study.random_maps else 0
        self.map_count = len(self._inputs) - self.plan_count + random_count
        # A plan is not sequenced, so it is run once and not for every method.
        self.methods = list(self._code_of_method)[: None if self.map_count else 1]
        self.factors = self._factors()
        levels = (len(factor.levels) for factor in self.factors)
        self.shape = (self.plan_count + self.map_count, len(self._seeds), *levels)
        each_input = math.prod(self.shape[1:]) // len(self.methods)
        self.size = (self.plan_count + self.map_count * len(self.methods)) * each_input
        if self.size > MAX_RUNS:
            raise InputError(f"the study has {self.size} runs, and the limit is {MAX_RUNS}")

    @property
    def factor_names(self) -> list[str]:
        """The keys of each cell's `factors`, in the order of the table's columns."""
        return ["input", "machine", "method", *self._vary, "faults", "seed"]

    @property
    def varied_columns(self) -> list[str]:
        """Those of `factor_names` that differ between runs, but for the input."""
        varied = {factor.name for factor in self.factors if len(factor.levels) > 1}
        if len(self._seeds) > 1:
            varied.add("seed")
        if self.plan_count and self.map_count:
            varied.add("method")
        if len(self.machine_names) > 1:
            varied.add("machine")
        return [name for name in self.factor_names if name in varied]

    @property
    def machine_names(self) -> list[str]:
        """The machines as the table names them."""
        own = (machine.name for machine in self._own_machines.values())
        return list(self._machines or dict.fromkeys(own))

    @property
    def machines(self) -> list[Machine]:
        """The machines before any value is varied."""
        return list((self._machines or self._own_machines).values())

    @property
    def input_names(self) -> list[str]:
        """The names of the maps and plans, in the order of the first axis of `shape`."""
        return [*self._inputs, *(each.name for each in self._random_maps())]

    @property
    def plans(self) -> list[Plan]:
        """The plans among the inputs."""
        return [source for source in self._inputs.values() if isinstance(source, Plan)]

    def __iter__(self) -> Iterator[Cell]:
        named = [_Input(name, source, _digest(source)) for name, source in self._inputs.items()]
        *_, fault_sets, machines, methods = (factor.levels for factor in self.factors)
        outer = (machines, methods, fault_sets, self._seeds, *self._vary.values())
        for combination in product(*map(enumerate, outer)):
            indices, (machine, method, faults, seed, *values) = zip(*combination, strict=True)
            at_machine, at_method, at_faults, at_seed, *at_values = indices
            place = (at_seed, *at_values, at_faults, at_machine, at_method)
            varied = dict(zip(self._vary, values, strict=True))
            base = None
            for index, (name, source, content) in enumerate(chain(named, self._random_maps())):
                is_plan = isinstance(source, Plan)
                if is_plan and at_method:
                    continue
                if base is None or self._own_machines:
                    linac = self._own_machines.get(name) or self._machines[machine]
                    base = self._run(linac, method, faults, seed).changed(varied)
                    settings = _digest([mlcsim.__version__, base, self._code_of_method[method]])
                factors = {
                    "input": name,
                    "machine": machine or linac.name,
                    "method": "as planned" if is_plan else method,
                    **varied,
                    "faults": faults,
                    "seed": seed,
                }
                key = _digest([settings, content, factors])
                yield Cell(key, factors, dataclasses.replace(base, source=source), (index, *place))

    def _factors(self) -> list[Factor]:
        """A factor's baseline is the value that it has if it is not varied, or else its first."""
        study = self.study
        healthy = (name for name, faults in self._fault_sets.items() if not faults)
        levels_and_usual = {
            **{key: (values, self._usual_value(key)) for key, values in self._vary.items()},
            "faults": (list(self._fault_sets), next(healthy, None)),
            "machine": (list(self._machines) or [_OWN_MACHINE], study.sequence_for or study.source),
            "method": (self.methods, None),
        }
        return [
            Factor(name, tuple(levels), levels.index(usual) if usual in levels else 0)
            for name, (levels, usual) in levels_and_usual.items()
        ]

    def _usual_value(self, key: str) -> Any:
        """Return the value that the study, or else its first machine, gives to a varied key."""
        group, _, name = key.partition(".")
        if group == "faults":
            faults = chain.from_iterable(self._fault_sets.values())
            return next(getattr(fault, name) for fault in faults if takes_key(fault, name))
        is_the_study_s = key in ("levels", "energy") or group == "options"
        value: Any = (self.study if is_the_study_s else self._first_machine).model_dump()
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value

    @property
    def _first_machine(self) -> Machine:
        return self.machines[0]

    def _random_maps(self) -> Iterator[_Input]:
        among = self.study.random_maps
        if among is None:
            return
        # Asking for more maps leaves the first ones as they were.
        content = _digest(among.model_dump(exclude={"count"}))
        for number in range(among.count):
            yield _Input(f"random {number + 1}", RandomMap(among, number), content)

    def _run(self, machine: Machine, method: str, faults: str, seed: int) -> Run:
        """Return a run that still lacks its source."""
        study = self.study
        return Run(
            source=Plan(()),
            machine=machine,
            made_for=self._made_for,
            method=method,
            levels=study.levels,
            options=study.options.model_dump(exclude_unset=True, exclude={"seed", "workers"}),
            faults=self._fault_sets[faults],
            seed=seed,
            criteria=study.criteria,
            threshold=study.threshold,
            transfer=study.transfer,
            plans_machine=self._plans_machine,
            energy=None if study.energy is None else Energy.parse(study.energy),
            accept_filter_change=study.accept_filter_change,
        )

    def _check_values(self) -> None:
        """Refuse a varied value that is not valid, and a key that nothing takes."""
        tried, search = dict(self._vary), self.study.threshold
        if search:
            tried[search.key] = [search.low, search.high, (search.low + search.high) / 2]
        faults = tuple(chain.from_iterable(self._fault_sets.values()))
        any_run = self._run(self._first_machine, "auto", next(iter(self._fault_sets)), 0)
        with_all_faults = dataclasses.replace(any_run, faults=faults)
        options = set(any_run.options)
        for key, values in tried.items():
            with located(f"the varied key '{key}'"):
                group, _, name = key.partition(".")
                if group == "faults" and not any(takes_key(fault, name) for fault in faults):
                    raise InputError(f"no fault in [fault_sets] has a key {name}")
                for value in values:
                    options |= set(with_all_faults.changed({key: value}).options)
        if "auto" in self._code_of_method:
            return
        for method in self._code_of_method:
            options -= set(find_method(method).options)
        if options:
            raise InputError(f"none of the methods takes the option {min(options)}")


def _distinct(values: Iterable[Any]) -> list[Any]:
    """Return the values without repeats. They may be lists, which a set could not hold."""
    return list({repr(value): value for value in values}.values())


def _code_of(method: str) -> str:
    """Return a digest of a plugin's module, so that editing it runs the study again."""
    if method.strip().lower() == "auto" or not (found := find_method(method)).plugin:
        return ""
    try:
        module: Any = importlib.util.find_spec(found.entry.partition(":")[0])
        return hashlib.sha256(Path(module.origin).read_bytes()).hexdigest()
    except (ImportError, AttributeError, OSError, TypeError):
        return ""


def _digest(value: Any) -> str:
    text = json.dumps(value, default=_as_json, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH]


def _as_json(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return item.shape, hashlib.sha256(item.tobytes()).hexdigest()
    if dataclasses.is_dataclass(item):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, BaseModel):
        # Code can see which keys were typed, so the run's key must see that too. A fault
        # keeps the content of its breathing file privately.
        return dict(item), sorted(item.model_fields_set), item.__pydantic_private__
    return repr(item)
