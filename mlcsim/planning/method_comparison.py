"""`mlcsim.compare`: every method on one map and machine, side by side."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlc_model.progress import step_of, watched_by
from mlcsim.planning.sequencing import sequence
from sequencers.catalogue.methods import BUILT_IN, Method, find_method, obstacle
from sequencers.catalogue.options import Options
from simulator.replay import simulate
from verifier.criteria import Criteria
from verifier.report import FIGURES, Report
from verifier.verification import verify

_TIME_LIMIT_S = 5.0
_WARM_UP = FluenceMap.from_array([[3, 6, 4], [2, 1, 5]], 10)


@dataclass(frozen=True)
class MethodResult:
    """What one method made of the map, or why it could not be used.

    Attributes:
        method: The method's name.
        plan: Its plan, or None if it was skipped.
        report: The report of the plan's simulated delivery, or None if it was skipped.
        cpu_s: The processor time that sequencing took, without imports and compiling.
        proven_optimal: Whether the method proved that no plan is better by its objective.
        skipped: Why the method cannot be used here, or "" if it was.
    """

    method: str
    plan: Plan | None = None
    report: Report | None = None
    cpu_s: float = 0.0
    proven_optimal: bool = False
    skipped: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Return the method's entry in the JSON of `mlcsim compare`."""
        if self.plan is None or self.report is None:
            return {"method": self.method, "skipped": self.skipped}
        return {
            "method": self.method,
            **{name: getattr(self.report, name) for name in FIGURES},
            "proven_optimal": self.proven_optimal,
            "cpu_s": self.cpu_s,
            "notes": list(self.plan.notes),
        }


def compare(
    target: FluenceMap,
    machine: MachineLike,
    levels: int | None = None,
    criteria: Criteria | Mapping[str, Any] | None = None,
    *,
    methods: Sequence[str] | None = None,
    energy: str | float | None = None,
    **options: Any,
) -> list[MethodResult]:
    """Sequence one map with every method, then simulate and verify each plan.

    Args:
        target: The map.
        machine: A Machine, or a profile's name or path.
        levels: The levels of the methods that need whole numbers. The others get the map as it is.
        criteria: Changes to the pass criteria, as for `verify`. The direct methods aim at them.
        methods: The names of the methods to try, plugins included. By default, all built-in ones.
        energy: The beam's energy, such as "10FFF", as for `sequence`.
        **options: Options as for `sequence`. Each method gets those that it takes, and a search
            is limited to 5 s unless `time_limit_s` says otherwise.

    Returns:
        A result for each method, in order. One that this machine or map rules out is `skipped`.

    Raises:
        InputError: If an argument is not valid, or no method can be used.

    Examples:
        >>> import mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[3, 6, 4], [2, 1, 5]], bixel_mm=10)
        >>> results = mlcsim.compare(target, "ideal", methods=["sweep", "engel"])
        >>> [(result.method, result.report.tnmu) for result in results]
        [('sweep', 6.0), ('engel', 6.0)]
    """
    if not isinstance(target, FluenceMap):
        raise InputError("compare takes one FluenceMap: use read_fluence or FluenceMap.from_array")
    linac = load_machine(machine)
    limits = Criteria.of(criteria)
    Options.parse(options)
    chosen = list(BUILT_IN)
    if methods is not None:
        chosen = [
            find_method(name) for name in ([methods] if isinstance(methods, str) else methods)
        ]
        if not chosen:
            raise InputError("methods is empty; name at least one, or leave it out for all")
        unused = [key for key in options if not any(key in each.options for each in chosen)]
        if unused:
            raise InputError(f"none of the methods takes the option {unused[0]}")
    options.setdefault("time_limit_s", _TIME_LIMIT_S)

    results = []
    for step, method in enumerate(chosen):
        with step_of(step, len(chosen)):
            results.append(_tried(method, target, linac, levels, options, limits, energy))
    if all(result.skipped for result in results):
        raise InputError(results[0].skipped)
    return results


def _tried(
    method: Method,
    target: FluenceMap,
    machine: Machine,
    levels: int | None,
    options: Mapping[str, Any],
    criteria: Criteria,
    energy: str | float | None,
) -> MethodResult:
    if reason := obstacle(method, machine.mlc.icc, machine.mlc.dynamic):
        return MethodResult(method.name, skipped=reason)
    own_options = {key: value for key, value in options.items() if key in method.options}
    own_levels = None if method.dynamic or method.direct else levels
    with suppress(InputError), watched_by(lambda _: None):
        # Imports and compiling are no part of a method's time.
        sequence(_WARM_UP, machine, method.name, **own_options)
    try:
        started = time.process_time()
        plan = sequence(
            target,
            machine,
            method.name,
            own_levels,
            criteria=criteria,
            energy=energy,
            **own_options,
        )
        cpu_s = time.process_time() - started
        report = verify(simulate(plan, machine), target, criteria)
    except InputError as refusal:
        return MethodResult(method.name, skipped=str(refusal))
    proven = method.proves and bool(report.beams[0].optimal)
    return MethodResult(method.name, plan, report, cpu_s, proven)
