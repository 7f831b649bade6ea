"""`mlcsim.sequence`, and the replay by which the direct methods judge their candidates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model.delivery import BeamDelivery
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.limits import MAX_LEVELS
from mlc_model.plan import Beam, Plan
from sequencers.catalogue.methods import is_automatic
from sequencers.geometry.leaf_rows import lined_up
from sequencers.pipeline.map_to_plan import map_to_plan

if TYPE_CHECKING:
    from sequencers.direct.problem import Outcome
    from verifier.fluence.planar import PlanarComparison


def sequence(
    target: FluenceMap | Sequence[FluenceMap],
    machine: MachineLike,
    method: str = "auto",
    levels: int | None = None,
    **options: Any,
) -> Plan:
    """Turn fluence maps into a plan for a machine, with one beam for each map.

    Args:
        target: A map in MU, or a list of maps.
        machine: A `Machine`, the name of a shipped profile, or the path of a profile.
        method: For a real machine, use "best": the quickest plan that is on target, with
            segments or with moving leaves. It chooses among fits of "direct-aperture" and
            "direct-dynamic", which model the head. Of the published methods,
            "exact", "kalinowski", "engel", "sweep", "xia-verhey", "siochi", "taskin" and
            "langer" make segments, and "sliding-window", "craft-balvert" and "lan" move the leaves.
            "auto" is "exact" with a limit of 5 s; it is "craft-balvert" if `time_s` is given,
            "direct-aperture" if `segments` is, and "sliding-window" if `synchronise` is.
        levels: Round each map to this many steps of its peak. By default, the published methods
            that make segments leave whole numbers as they are and round other maps to 20 levels.
            The rest do not round.
        **options: Options of the method. One that the method does not have is refused.

    Keyword Args:
        segments: The number of segments, for direct-aperture.
        time_s: The delivery time in which to come closest, for direct-dynamic and craft-balvert.
        max_control_points: The most control points in a beam, for the direct methods and those
            that move the leaves.
        objective: What exact, taskin and langer minimise: "lexicographic" (MU, then segments),
            "segments" or "time". For "time", `segment_cost` and `mu_cost` are seconds for each
            segment and each MU, by default the machine's.
        max_tnmu: A limit on a beam's MU, for exact, taskin, langer and lan.
        time_limit_s: The seconds for which exact, taskin or langer may search.
        reduce_tgi: Whether exact and taskin go on to lower the tongue-and-groove index.
        node_budget: The nodes that kalinowski may search for each weight; 0 is no limit.
        rotate: Turn the collimator by 90 degrees if that is better, for the published methods
            that make segments.
        synchronise: Keep neighbouring rows of a sliding window nested, against tongue and groove.
        compensate: Whether the published dynamic methods allow for transmission and leaf tips.
        step_s: With `fixed_dose_rate`, `max_dose_rate_change_mu_min_s`, `exposure` and `effort`,
            the model and the search of craft-balvert.
        seed: The seed of anything random; the same seed gives the same plan.
        workers: How many cores a search may use.

    Returns:
        The plan. Its `notes` say what had to be done, and what stands in the way if a direct
        method could not get on target. If the plan of "auto" is off target, they name "best".

    Raises:
        InputError: If a map is out of the machine's reach, or the method, the levels or an option
            is unknown or cannot be used on this machine.

    Example:
        >>> import mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[3, 6, 4], [2, 1, 5]], bixel_mm=10)
        >>> mlcsim.sequence(target, "ideal", "exact").tnmu
        6.0
    """
    targets: list[Any] = list(target) if isinstance(target, list | tuple) else [target]
    if not targets or not all(isinstance(each, FluenceMap) for each in targets):
        raise InputError("sequence takes a FluenceMap: use read_fluence or FluenceMap.from_array")
    machine = load_machine(machine)
    plan = map_to_plan(targets, machine, method, _whole(levels), options, _replay)
    if is_automatic(method) and not all(map(partial(_is_on_target, machine), plan.beams, targets)):
        advice = 'the plan that "auto" chose is off target; the method "best" fits one to this head'
        return replace(plan, notes=(*plan.notes, advice))
    return plan


def _is_on_target(machine: Machine, beam: Beam, target: FluenceMap) -> bool:
    """Return whether a beam, as planned, gives a map through the machine's head."""
    from simulator.fluence import Head
    from verifier.fluence.planar import compare_with_map

    assert beam.recipe is not None
    placed = lined_up(target.seen_from_collimator(beam.recipe.quarter_turns), machine)
    return compare_with_map(beam, Head.of(machine), placed).on_target


def _whole(levels: Any) -> int | None:
    if levels is None:
        return None
    if isinstance(levels, Real) and not isinstance(levels, bool):
        count = float(levels)
        if 1 <= count <= MAX_LEVELS and count.is_integer():
            return int(count)
    raise InputError(f"levels is {levels!r}; give a whole number from 1 to {MAX_LEVELS}")


def outcome_of(planar: "PlanarComparison", delivery: BeamDelivery) -> "Outcome":
    """Return the figures by which a direct method judges a delivered beam."""
    from sequencers.direct.problem import Outcome
    from verifier.fluence.patches import gross_patch

    return Outcome(
        on_target=planar.on_target and delivery.interlock is None and gross_patch(planar) is None,
        gamma_pass=planar.gamma_pass_percent,
        mean_error=planar.mean_error_percent,
        rms=planar.rms_percent,
        time_s=delivery.delivery_time_s,
        worst_sector=min((sector.gamma_pass_percent for sector in planar.sectors), default=100.0),
    )


def _replay(beam: Beam, target: FluenceMap, machine: Machine) -> "Outcome":
    # Imported here, so that the other methods need not load the simulator and the verifier.
    from simulator.fluence import Head
    from simulator.replay import simulate
    from verifier.fluence.planar import compare_with_map

    (delivery,) = simulate(Plan((beam,)), machine).beams
    return outcome_of(compare_with_map(delivery.actual, Head.of(machine), target), delivery)
