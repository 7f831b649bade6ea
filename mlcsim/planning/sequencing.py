"""`mlcsim.sequence`, and the replay by which the direct methods judge their candidates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from machine_profiles.energy import EnergyLike
from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model.arguments import checked_whole
from mlc_model.delivery import BeamDelivery
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.limits import MAX_LEVELS
from mlc_model.plan import Beam, Plan
from sequencers.catalogue.methods import is_automatic, resolve
from sequencers.direct.demands import USUAL_DEMANDS, Demands
from sequencers.geometry.leaf_rows import lined_up
from sequencers.pipeline.map_to_plan import Job, map_to_plan

if TYPE_CHECKING:
    from sequencers.direct.problem import Outcome
    from verifier.criteria import Criteria
    from verifier.fluence.planar import PlanarComparison

_USED_SHARE_OF_FAILURES = 0.6
_USED_SHARE_OF_MEAN = 0.5
"""A beam has margin if it uses no more of the pixels that may fail, and of the mean's limit."""

_PATCH_SHARE_OF_GAMMA = 5 / 3
_PATCH_SHARE_OF_VERDICT = 0.7
"""With margin, a beam has no patch at either depth: 5% with the usual criteria."""


def sequence(
    target: FluenceMap | Sequence[FluenceMap],
    machine: MachineLike,
    method: str = "auto",
    levels: int | None = None,
    *,
    criteria: "Criteria | Mapping[str, Any] | None" = None,
    energy: EnergyLike | None = None,
    **options: Any,
) -> Plan:
    """Turn fluence maps into a plan for a machine, with one beam for each map.

    Args:
        target: A map in MU, or a list of maps.
        machine: A `Machine`, the name of a shipped profile, or the path of a profile.
        method: For a real machine, use "best": the quickest plan that is on target with no
            patch and low valleys. It chooses among fits of "direct-aperture" and
            "direct-dynamic", which model the head. Of the published methods,
            "exact", "kalinowski", "engel", "sweep", "xia-verhey", "siochi", "taskin" and
            "langer" make segments, and "sliding-window", "craft-balvert" and "lan" move the leaves.
            "auto" is "exact" with a limit of 5 s; it is "craft-balvert" if `time_s` is given,
            "direct-aperture" if `segments` is, and "sliding-window" if `synchronise` is.
        levels: Round each map to this many steps of its peak. By default, the published methods
            that make segments leave whole numbers as they are and round other maps to 20 levels.
            The rest do not round.
        criteria: The criteria that the plan will be verified with, or a table of those to change.
            The direct methods aim at the planar ones and at `max_delivery_time_s`, so a tighter
            gamma gives a closer and slower plan. The published methods do not use them.
        energy: The beam to plan for, such as "10FFF"; "6X" and 6 are flattened. The plan is made
            for that energy's leaves and dose rate, and states them. By default it is the energy
            of the plan that the map came from, or else the machine's usual one.
        **options: Options of the method. One that the method does not have is refused.

    Keyword Args:
        segments: The number of segments, for direct-aperture.
        time_s: The delivery time in which to come closest, for direct-dynamic and craft-balvert.
        max_control_points: The most control points in a beam, for the direct methods and those
            that move the leaves.
        fixed_dose_rate: For best, direct-dynamic and craft-balvert: the leaves keep up with the
            beam's dose rate in every step, so the machine need not lower it.
        quickest: For the direct methods: save more time, at the price of small patches of error
            and of valleys that get too much.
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
        step_s: With `max_dose_rate_change_mu_min_s`, `exposure` and `effort`,
            the model and the search of craft-balvert.
        seed: The seed of anything random; the same seed gives the same plan.
        workers: How many cores a search may use.

    Returns:
        The plan. Its `notes` say what had to be done, and what stands in the way if a direct
        method could not get on target. If the plan of "auto" is off target, they name "best".

    Raises:
        InputError: If a map is out of the machine's reach, or the method, the levels, the
            energy, a criterion or an option is unknown or cannot be used on this machine.

    Examples:
        >>> import mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[3, 6, 4], [2, 1, 5]], bixel_mm=10)
        >>> mlcsim.sequence(target, "ideal", "exact").tnmu
        6.0
    """
    targets: list[Any] = list(target) if isinstance(target, list | tuple) else [target]
    if not targets or not all(isinstance(each, FluenceMap) for each in targets):
        raise InputError("sequence takes a FluenceMap: use read_fluence or FluenceMap.from_array")
    machine = load_machine(machine)
    if levels is not None:
        levels = checked_whole(levels, "levels", 1, MAX_LEVELS)
    criteria, mlc = _parsed(criteria), machine.mlc
    chosen, checked = resolve(method, options, mlc.icc, mlc.dynamic, has_machine=True)
    demands = demands_of(criteria, checked.fixed_dose_rate, checked.quickest)
    replay = partial(_replay, criteria=criteria, demands=demands)
    plan = map_to_plan(targets, Job(machine, chosen, levels, checked, replay, demands, energy))
    is_on_target = partial(_is_on_target, machine, criteria)
    if is_automatic(method) and not all(map(is_on_target, plan.beams, targets)):
        advice = 'the plan that "auto" chose is off target; the method "best" fits one to this head'
        return replace(plan, notes=(*plan.notes, advice))
    return plan


def demands_of(
    criteria: "Criteria | None", fixed_dose_rate: bool = False, quickest: bool = False
) -> Demands:
    """Return what a fit must reach to meet the criteria with some margin."""
    demands = USUAL_DEMANDS._replace(fixed_dose_rate=fixed_dose_rate, quickest=quickest)
    if criteria is None:
        return demands
    may_fail_percent = 100 - criteria.min_planar_gamma_pass_percent
    return demands._replace(
        gamma_percent=criteria.planar_gamma_percent,
        distance_mm=criteria.planar_gamma_distance_mm,
        cutoff_percent=criteria.planar_cutoff_percent,
        gamma_pass_percent=100 - _USED_SHARE_OF_FAILURES * may_fail_percent,
        mean_error_percent=_USED_SHARE_OF_MEAN * criteria.max_mean_error_percent,
        patch_percent=min(
            _PATCH_SHARE_OF_GAMMA * criteria.planar_gamma_percent,
            _PATCH_SHARE_OF_VERDICT * criteria.plan_patch_percent,
        ),
        patch_mm2=criteria.max_patch_mm2,
        time_s=criteria.max_delivery_time_s or USUAL_DEMANDS.time_s,
    )


def _parsed(criteria: "Criteria | Mapping[str, Any] | None") -> "Criteria | None":
    if criteria is None:
        return None
    from verifier.criteria import Criteria

    return Criteria.of(criteria)


def _is_on_target(
    machine: Machine, criteria: "Criteria | None", beam: Beam, target: FluenceMap
) -> bool:
    """Return whether a beam, as planned, gives a map through the machine's head."""
    from simulator.fluence import Head
    from verifier.fluence.planar import compare_with_map

    assert beam.recipe is not None
    placed = lined_up(target.seen_from_collimator(beam.recipe.quarter_turns), machine)
    return compare_with_map(beam, Head.of(machine, beam), placed, criteria).on_target


def outcome_of(
    planar: "PlanarComparison", delivery: BeamDelivery, demands: Demands = USUAL_DEMANDS
) -> "Outcome":
    """Return the figures by which a direct method judges a delivered beam."""
    from sequencers.direct.problem import Outcome
    from verifier.fluence.patches import find_patch

    patch = None if demands.quickest else find_patch(planar, demands.patch_percent)
    failing_patch = find_patch(planar, planar.criteria.plan_patch_percent)
    return Outcome(
        on_target=planar.on_target and delivery.interlock is None and failing_patch is None,
        gamma_pass=planar.gamma_pass_percent,
        mean_error=planar.mean_error_percent,
        rms=planar.rms_percent,
        time_s=delivery.delivery_time_s,
        worst_sector=min((sector.gamma_pass_percent for sector in planar.sectors), default=100.0),
        patch_mm2=patch.area_mm2 if patch else 0.0,
        demands=demands,
    )


def _replay(
    beam: Beam, target: FluenceMap, machine: Machine, criteria: "Criteria | None", demands: Demands
) -> "Outcome":
    # Imported here, so that the other methods need not load the simulator and the verifier.
    from simulator.fluence import Head
    from simulator.replay import simulate
    from verifier.fluence.planar import compare_with_map

    (delivery,) = simulate(Plan((beam,)), machine).beams
    planar = compare_with_map(delivery.actual, Head.of(machine, beam), target, criteria)
    return outcome_of(planar, delivery, demands)
