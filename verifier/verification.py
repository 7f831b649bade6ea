"""The front door of the verifier."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from machine_profiles.lookup import MachineLike
from machine_profiles.machine import Machine
from mlc_io.dose.goals import Goals, parse_goals
from mlc_model.arguments import checked_whole
from mlc_model.delivery import Delivery
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.limits import MAX_LEVELS
from verifier.beam_measures import report_beam
from verifier.criteria import Criteria
from verifier.fluence.checks import check_against_map, check_against_plan
from verifier.own_machine import OwnMachine, other_profile, own_machine
from verifier.report import Report

if TYPE_CHECKING:
    from mlc_model.dose_case import DoseCase


def verify(
    delivery: Delivery,
    target: FluenceMap | Sequence[FluenceMap] | None = None,
    criteria: Criteria | Mapping[str, Any] | None = None,
    *,
    case: "DoseCase | None" = None,
    goals: Goals | None = None,
    source: MachineLike | None = None,
    levels: int | None = None,
) -> Report:
    """Judge a delivery: did it pass, and is its fluence on target?

    Args:
        delivery: What `simulate`, `read_log` or `match_log` returned.
        target: The wanted fluence, one map for each beam. With none, each beam is compared with
            its own plan, through the head of the machine that the plan was made for.
        criteria: A `Criteria`, or a table of the ones to change, such as
            `{"require_on_target": True}`.
        case: A dose case, with which the delivered fluence is turned into dose.
        goals: Limits on that dose by structure, such as `{"cord": {"max_gy": 1.2}}`.
        source: With no target, the machine that the plan was made for, or "opaque" for leaves that
            do not leak. By default it is the one that the plan names, if that has another model of
            MLC, and otherwise the machine of the delivery.
        levels: The number of levels to which the target was rounded for sequencing. By default it
            comes from the plan's recipe or its fluence.

    Returns:
        The report. `passed` ignores errors that this MLC cannot avoid, such as leakage;
        `on_target` ignores nothing.

    Raises:
        InputError: If the delivery has no beam, the maps are not one for each beam, a criterion
            or goal is not valid, there are goals but no case or levels but no target, `source` is
            no machine, or the case lacks a beam's angle.

    Examples:
        >>> import mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[40, 80, 60], [20, 100, 50]], bixel_mm=10)
        >>> delivery = mlcsim.simulate(mlcsim.sequence(target, "ideal"), "ideal")
        >>> report = verify(delivery, target)
        >>> report.passed, report.on_target
        (True, True)
        >>> report = verify(delivery, target.scaled_to(80))
        >>> report.passed, round(report.mean_error_percent)
        (False, 25)
    """
    if not isinstance(delivery, Delivery):
        raise InputError("verify takes a Delivery: call simulate(plan, machine) or read_log first")
    if not delivery.beams:
        raise InputError("there is no beam to judge: the plan or log holds no treatment beam")
    if goals and case is None:
        raise InputError("goals need a dose case; pass case= too")
    criteria = Criteria.of(criteria)
    machine = delivery.machine if isinstance(delivery.machine, Machine) else None
    targets = _one_for_each_beam(target, len(delivery.beams))

    if levels is not None:
        levels = checked_whole(levels, "levels", 1, MAX_LEVELS)
        if target is None:
            raise InputError("levels are those to which a map was rounded; give that target too")

    notes = [*(note for wanted in targets if wanted for note in wanted.notes), *delivery.notes]
    if target is None:
        own = own_machine(delivery.plan, machine, source)
    else:
        own = OwnMachine(warnings=other_profile(delivery.plan, machine))
        if source is not None:
            notes.append("the source machine is not used, since the target is the reference")
    notes += own.notes
    beams = []
    for beam, wanted in zip(delivery.beams, targets, strict=True):
        if wanted is None:
            fluence = check_against_plan(beam, machine, own.machine, criteria)
        else:
            fluence = check_against_map(beam, wanted, machine, criteria, levels)
        beams.append(report_beam(beam, fluence, machine, criteria, delivery.from_log))
        notes += fluence.notes

    dose = None
    if case is not None:
        from verifier.metrics.dose import judge_dose  # It needs SciPy, which is slow to import.

        parsed, tolerance = parse_goals(goals) if goals else {}, criteria.dose_tolerance_percent
        dose = judge_dose(delivery.beams, case, parsed, machine, tolerance)
    return Report(
        tuple(beams),
        criteria,
        machine,
        delivery.between_beams_s,
        has_target=target is not None,
        dose=dose,
        from_log=delivery.from_log,
        absolute_mu=delivery.absolute_mu,
        notes=tuple(dict.fromkeys(notes)),
        source=own.machine,
        plan_label=delivery.plan.label if delivery.plan else "",
        plan_uid=delivery.plan.uid if delivery.plan else "",
        plan_warnings=own.warnings,
    )


def _one_for_each_beam(target: Any, beams: int) -> list[FluenceMap | None]:
    if target is None:
        return [None] * beams
    targets = list(target) if isinstance(target, list | tuple) else [target]
    if not all(isinstance(each, FluenceMap) for each in targets):
        raise InputError("a target is a FluenceMap: use read_fluence or FluenceMap.from_array")
    if len(targets) != beams:
        raise InputError(
            f"there are {beams} beams and {len(targets)} target maps; give one map for each "
            "beam, or pick the beam with --beam and the map with --map"
        )
    return targets
