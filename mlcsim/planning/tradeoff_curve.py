"""Error against delivery time, as in Figures 3 and 4 of Craft and Balvert, and its inverse."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model.arguments import checked_number
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlc_model.progress import step_of
from mlcsim.planning.sequencing import sequence
from sequencers.catalogue.methods import BUILT_IN, Method, find_method
from sequencers.geometry.leaf_rows import onto_leaf_rows
from sequencers.pipeline.dynamic_beam import MIN_TIME_S, overhead_s
from simulator.replay import simulate
from verifier.criteria import Criteria
from verifier.report import Report
from verifier.verification import verify

_POINTS = 8
_BISECTIONS = 8
_FIGURES = (
    "delivery_time_s",
    "tnmu",
    "ssdif",
    "rms_error_mu",
    "max_abs_error_mu",
    "passed",
    "on_target",
    "mean_error_percent",
    "planar_gamma_pass_percent",
    "planar_rms_percent",
)


@dataclass(frozen=True)
class TradeoffPoint:
    """The best plan found for an allowed time, and the report of its simulated delivery."""

    time_s: float
    plan: Plan
    report: Report

    def to_dict(self) -> dict[str, Any]:
        """Return the allowed time and the report's main figures as JSON values."""
        return {"time_s": self.time_s, **{name: getattr(self.report, name) for name in _FIGURES}}


def tradeoff(
    target: FluenceMap,
    machine: MachineLike,
    times_s: Iterable[float] | None = None,
    *,
    method: str = "craft-balvert",
    criteria: Criteria | Mapping[str, Any] | None = None,
    **options: Any,
) -> list[TradeoffPoint]:
    """Find the closest dynamic plan for each of several delivery times.

    A plan also serves for any longer time, so the error never rises along the curve. The error is
    the one that the method minimises: `ssdif` for craft-balvert, and `planar_rms_percent` for
    direct-dynamic.

    Args:
        target: The map, in MU.
        machine: A `Machine`, the name of a shipped profile, or the path of a profile.
        times_s: The allowed times in seconds. By default, about eight round ones, up to the time
            of a sliding window.
        method: "craft-balvert", or "direct-dynamic", which models the whole head.
        criteria: Changes to the pass criteria, as for `verify`.
        **options: The method's other options, and `energy`; see `sequence`.

    Returns:
        A point for each time, shortest first, with `time_s`, `plan` and `report`.

    Raises:
        InputError: If a time is not a number or is too short for the machine to start and stop,
            or the method or an option cannot be used.

    Examples:
        >>> import mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[10, 20, 10]])
        >>> [round(point.report.ssdif) for point in mlcsim.tradeoff(target, "ideal", [1, 4])]
        [100, 0]
    """
    search = _Search(target, load_machine(machine), _timed_method(method), criteria, options)
    times = _given_times(times_s) or _default_times(*search.time_range())
    points: list[TradeoffPoint] = []
    for k, time_s in enumerate(times):
        with step_of(k, len(times)):
            point = search.point(time_s)
        if points and search.error(points[-1]) <= search.error(point):
            point = replace(points[-1], time_s=time_s)
        points.append(point)
    return points


def least_time(
    target: FluenceMap,
    machine: MachineLike,
    max_ssdif: float,
    *,
    method: str = "craft-balvert",
    criteria: Criteria | Mapping[str, Any] | None = None,
    **options: Any,
) -> TradeoffPoint:
    """Find, by bisection, the quickest dynamic plan whose simulated error is small enough.

    Args:
        target: The map, in MU.
        machine: A `Machine`, the name of a shipped profile, or the path of a profile.
        max_ssdif: The allowed sum of squared errors over the map's bixels, in MU squared.
        method: "craft-balvert" or "direct-dynamic".
        criteria: Changes to the pass criteria, as for `verify`.
        **options: The method's other options, and `energy`; see `sequence`.

    Returns:
        A point with `time_s`, `plan` and `report`.

    Raises:
        InputError: If no time gives so small an error; the message has the least that was found.
    """
    max_ssdif = checked_number(max_ssdif, "the allowed error", 0, lenient=True)
    search = _Search(target, load_machine(machine), _timed_method(method), criteria, options)
    too_short_s, enough_s = search.time_range()
    quickest, closest = None, math.inf
    # On real leaves a sliding window is not the closest plan, so shorter times are tried as well.
    for share in (1.0, 0.9, 0.7):
        point = search.point(too_short_s + share * (enough_s - too_short_s))
        closest = min(closest, point.report.ssdif)
        if point.report.ssdif <= max_ssdif + 1e-12:
            quickest = point
            break
    if quickest is None:
        raise InputError(
            f"no time gives an ssdif of {max_ssdif:g} on {search.machine.name}; the least found is "
            f"{closest:.4g}. Allow more error"
        )
    for k in range(_BISECTIONS):
        with step_of(k, _BISECTIONS):
            point = search.point((too_short_s + quickest.time_s) / 2)
        if point.report.ssdif <= max_ssdif + 1e-12:
            quickest = point
        else:
            too_short_s = point.time_s
    return quickest


def where_on_target(points: Sequence[TradeoffPoint]) -> str:
    """Return the allowed times at which the plans are on target or, if none, what to try."""
    times = [f"{point.time_s:.4g}" for point in points if point.report.on_target]
    if not times:
        if points[0].report.beams[0].method == "direct-dynamic":
            remedy = "allow more time, or try 'mlcsim sequence --method best'"
        else:
            remedy = "try --method direct-dynamic, which also models leakage and the leaf tips"
        return f"no point is on target; {remedy}"
    if len(points) > 1 and all(point.report.on_target for point in points[-len(times) :]):
        return f"on target from {times[0]} s on"
    return f"on target at {', '.join(times)} s"


@dataclass(frozen=True)
class _Search:
    """One map, machine and method, for which plans of several times are made."""

    target: FluenceMap
    machine: Machine
    method: Method
    criteria: Criteria | Mapping[str, Any] | None
    options: dict[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.target, FluenceMap):
            raise InputError(
                "the target is one FluenceMap: use read_fluence or FluenceMap.from_array"
            )
        if "time_s" in self.options:
            raise InputError("time_s is what is varied here, so it cannot be given as an option")

    def point(self, time_s: float) -> TradeoffPoint:
        options = {**self.options, "criteria": self.criteria, "time_s": time_s}
        plan = sequence(self.target, self.machine, self.method.name, **options)
        report = verify(simulate(plan, self.machine), self.target, self.criteria)
        return TradeoffPoint(time_s, plan, report)

    def error(self, point: TradeoffPoint) -> float:
        return point.report.planar_rms_percent if self.method.direct else point.report.ssdif

    def time_range(self) -> tuple[float, float]:
        """Return the least time that can be asked for, and one that is enough for a sliding window."""
        sweep = sequence(
            self.target, self.machine, "sliding-window", energy=self.options.get("energy")
        )
        machine, (beam,) = self.machine.for_beam(sweep.beams[0]), sweep.beams
        least_s = overhead_s(onto_leaf_rows(self.target, machine), machine) + MIN_TIME_S
        mu_min = machine.beam.ceiling_mu_min(beam.dose_rate_mu_min, beam.fluence_mode)
        return least_s, least_s + 60 * beam.total_mu / mu_min


def _timed_method(name: str) -> Method:
    method = find_method(name)
    if "time_s" not in method.options:
        timed = " or ".join(each.name for each in BUILT_IN if "time_s" in each.options)
        raise InputError(f"the method '{method.name}' cannot be given a time; use {timed}")
    return method


def _given_times(times_s: Iterable[float] | None) -> list[float]:
    if times_s is None:
        return []
    if isinstance(times_s, Iterable) and not isinstance(times_s, str):
        return sorted({checked_number(each, "each of times_s", lenient=True) for each in times_s})
    raise InputError(f"times_s is {times_s!r}; give a list of seconds, such as [2, 4, 6]")


def _default_times(least_s: float, enough_s: float) -> list[float]:
    """Return round times, the last of them enough for a sliding window."""
    wanted_s = max(enough_s - least_s, MIN_TIME_S) / _POINTS
    decade_s = 10 ** math.floor(math.log10(wanted_s))
    step_s = next(k * decade_s for k in (1, 2, 2.5, 5, 10) if k * decade_s >= wanted_s)
    counts = range(math.floor(least_s / step_s) + 1, math.floor(enough_s / step_s) + 2)
    return [round(float(k * step_s), 9) for k in counts]
