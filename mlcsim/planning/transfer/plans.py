"""`mlcsim.transfer`: a plan's fluence, beam by beam, made anew for another machine."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from machine_profiles.capability import lacking
from machine_profiles.energy import EnergyLike
from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from machine_profiles.plan_match import choose_machine
from mlc_io.plans.selection import by_beam
from mlc_model.arguments import checked_switch
from mlc_model.errors import InputError, located
from mlc_model.plan import POSITION_SLACK_MM, Beam, Plan
from mlc_model.progress import side_by_side
from mlcsim.planning.transfer.beams import BeamMove, TransferJob
from verifier.criteria import Criteria
from verifier.own_machine import other_profile

_MENDED_BY_A_FIT = ("jaws.tracking", "beam.max_field_mm")
_SHAPING_ACCESSORIES = ("wedge", "block", "compensator", "applicator")


def transfer(
    plan: Plan,
    machine: MachineLike,
    source: MachineLike | None = None,
    *,
    criteria: Criteria | Mapping[str, Any] | None = None,
    energy: EnergyLike | None = None,
    fixed_dose_rate: bool = False,
    accept_filter_change: bool = False,
) -> Plan:
    """Move a plan to another machine, so that each beam delivers the fluence that it did.

    The target is what a beam gives through its own head, leaf tips and leakage included. Each beam
    keeps its kind, its gantry path and its settings, and an arc is matched sector by sector. A
    beam that the new machine can deliver as it is, through the same head, is not touched.

    Only fluence is matched. The dose must be calculated again before anyone relies on it.

    Args:
        plan: The plan, as `read_plan` or `sequence` returns it.
        machine: The new machine: a `Machine`, a shipped profile's name, or a profile's path.
        source: The machine that the plan was made for. By default, `machine_for(plan)`.
        criteria: The criteria that the new plan will be verified with, or a table of those to
            change. The fit aims at the planar ones.
        energy: The new plan's energy, such as "10FFF"; "6X" and 6 are flattened. By default each
            beam keeps its own, except on a machine that has only one.
        fixed_dose_rate: Let the leaves keep up with each beam's dose rate in every step, so that
            the machine need not lower it.
        accept_filter_change: Accept that a flattened beam becomes FFF, as on a Halcyon, or the
            reverse. Its dose then differs grossly away from the axis, so without this `verify`
            fails the new beam.

    Returns:
        The new plan. Its `notes` say which source was taken, what had to change, and which beams
        are off target.

    Raises:
        InputError: If any beam cannot be moved: its field is too large, it needs a mode that the
            machine lacks, or it has a wedge, block, compensator or applicator. The message names
            each such beam and why.

    Examples:
        >>> import mlcsim
        >>> target = mlcsim.FluenceMap.from_array([[50, 50], [50, 50]], bixel_mm=20)
        >>> plan = mlcsim.sequence(target, "truebeam-millennium120")
        >>> moved = mlcsim.transfer(plan, "elekta-agility")
        >>> moved.machine, moved.beams[0].layers[0].pairs
        ('elekta-agility', 80)
    """
    if not isinstance(plan, Plan) or not plan.beams:
        raise InputError("transfer takes a Plan with at least one beam: use read_plan or sequence")
    machine = load_machine(machine)
    old_machine, which_source = source_of(plan, source)
    limits = Criteria.of(criteria)
    job = TransferJob(
        old_machine,
        machine,
        limits,
        energy,
        checked_switch(fixed_dose_rate, "fixed_dose_rate"),
        checked_switch(accept_filter_change, "accept_filter_change"),
    )
    return moved_plan(plan, job, which_source)


def moved_plan(plan: Plan, job: TransferJob, notes: Sequence[str] = ()) -> Plan:
    """Return what `transfer` does, with `notes` ahead of those on the beams."""
    plan, machine = plan.on_leaves(job.source.mlc.layer_edges_mm), job.machine
    from_dicom = plan.unit is not None or bool(plan.uid)
    moves = [BeamMove(beam, job, from_dicom) for beam in plan.beams]
    is_untouched = (
        move.stays_as_it_is and move.beam is beam
        for move, beam in zip(moves, plan.beams, strict=True)
    )
    if machine == job.source and all(is_untouched):
        return plan
    refuse_accessories(plan)
    refusals = [
        f"beam {move.beam.number}: {reason}"
        for move in moves
        for reason in _refusals(move, machine)
    ]
    if refusals:
        raise InputError(
            f"the plan cannot be moved to {machine.name}. {'; '.join(refusals)}. "
            "Choose another machine, or pick the other beams with --beam"
        )
    beams = side_by_side([partial(_moved, move) for move in moves])
    notes = (*plan.notes, *notes, *_beam_notes(moves))
    return Plan(tuple(beams), machine.name, notes, plan.unit)


def refuse_accessories(plan: Plan) -> None:
    """Raise InputError if a beam's dose depends on something in its way that would be lost."""
    lost = [
        (beam.number, f"its {' and '.join(names)} would be lost")
        for beam in plan.beams
        if (names := [name for name in beam.unmodelled if name in _SHAPING_ACCESSORIES])
    ]
    if lost:
        raise InputError(
            f"the plan cannot be moved, since its dose would differ grossly. "
            f"{'; '.join(by_beam(lost))}. Plan such a beam anew, and pick the others with --beam"
        )


def _moved(move: BeamMove) -> Beam:
    with located(f"beam {move.beam.number}"):
        return move.moved()


def source_of(plan: Plan, source: MachineLike | None) -> tuple[Machine, list[str]]:
    """Return the machine that a plan is moved from, and a note that says which it is."""
    if source is None:
        chosen, reason = choose_machine(plan)
        which = f"the old machine: {reason}; --from names another"
        return chosen, [which, *other_profile(plan, chosen, "--from")]
    named = load_machine(source)
    for beam in plan.on_leaves(named.mlc.layer_edges_mm).beams:
        if not named.mlc.carries(beam):
            raise InputError(
                f"beam {beam.number} was not made for the leaves of {named.name}, so that cannot be "
                "the source. Name the machine that the plan was made for, or leave it out"
            )
    return named, [f"the old machine: {named.name}, as given"]


def _refusals(move: BeamMove, machine: Machine) -> Iterator[str]:
    """Yield each reason why no fit could bring a beam onto the machine."""
    if move.stays_as_it_is:
        return
    for lack in lacking(move.beam, machine):
        if lack.key not in _MENDED_BY_A_FIT:
            yield lack.message.rstrip("?.")
    if move.field is None:
        return
    box, half_field_mm = move.field.box, machine.beam.max_field_mm / 2
    along_mm = min(machine.mlc.max_retraction_mm, half_field_mm)
    across_mm = min([half_field_mm, *(edges[-1] for edges in machine.mlc.layer_edges_mm)])
    # Radiation reaches a little under the old tips, and that alone does not make a field too large.
    slack_mm = 1.0 + POSITION_SLACK_MM
    for axis, low, high, reach in (("x", *box[:2], along_mm), ("y", *box[2:], across_mm)):
        if max(-low, high) > reach + slack_mm:
            yield (
                f"the field is too large: it opens from {axis} = {low:.0f} to {high:.0f} mm, and "
                f"{machine.name} reaches {reach:g} mm from the axis"
            )


def _beam_notes(moves: list[BeamMove]) -> list[str]:
    """Return each remark once, with the beams that it holds for."""
    remarks = []
    for move in moves:
        remarks += [(move.beam.number, note) for note in move.notes]
        if move.beam.unmodelled:
            left_behind = " and ".join(move.beam.unmodelled)
            remarks.append((move.beam.number, f"the {left_behind} is not moved with the beam"))
    return by_beam(remarks)
