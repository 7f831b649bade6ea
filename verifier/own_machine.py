"""The machine that a plan was made for, where another one replays it."""

from typing import NamedTuple

from machine_profiles.lookup import MachineLike, load_machine, machine_names
from machine_profiles.machine import Machine
from machine_profiles.plan_match import choose_machine, names_its_model
from mlc_model.errors import located
from mlc_model.plan import Plan

_OWN, _OPAQUE = "own", "opaque"


class OwnMachine(NamedTuple):
    """The machine through whose head a plan is its own reference; None for the one that ran it."""

    machine: Machine | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def own_machine(
    plan: Plan | None, machine: Machine | None, source: MachineLike | None
) -> OwnMachine:
    """Return the machine that `source` names or, by default, that the plan does.

    The default counts only if it has another model of MLC. So a user's profile of the same MLC,
    or a changed value, still describes the plan's own machine.
    """
    if source is not None and source != _OWN:
        with located("source"):
            named = load_machine("ideal" if source == _OPAQUE else source)
        if plan is None or _carries(named, plan.on_leaves(named.mlc.layer_edges_mm)):
            return OwnMachine(named)
        return OwnMachine(named, (f"the plan is read through {named.name}, but has other leaves",))
    if plan is None or machine is None or plan.machine == machine.name:
        return OwnMachine()
    if not any(beam.layers for beam in plan.beams):
        return OwnMachine()

    # A file that states only its number of leaves was replayed as if made for this machine.
    plan = plan.on_leaves(machine.mlc.layer_edges_mm)
    warnings = other_profile(plan, machine)
    fits = _carries(machine, plan)
    # Leaves that adapt to the plan, as on `ideal`, stand for no model of MLC.
    if source is None and (not machine.mlc.layer_edges_mm or (fits and not names_its_model(plan))):
        return OwnMachine(warnings=warnings)
    own, reason = choose_machine(plan)
    if own.name not in machine_names():
        if fits or warnings:
            return OwnMachine(warnings=warnings)
        unknown = (
            f"the plan's leaves are not those of {machine.name}, and its own head is not known, so "
            "the change in fluence is not checked; name its machine with --from"
        )
        return OwnMachine(warnings=(unknown,))
    if source is None and own.mlc.is_same_model(machine.mlc):
        return OwnMachine(warnings=warnings)
    note = (
        f"the plan is compared with its fluence on its own machine: {reason}; --from names another"
    )
    return OwnMachine(own, (note,), other_profile(plan, own, "--from"))


def other_profile(
    plan: Plan | None, machine: Machine | None, flag: str = "--machine"
) -> tuple[str, ...]:
    """Return a warning if a shipped profile replays a plan that was made for a user's own.

    `flag` is the option that would name the user's profile.
    """
    if plan is None or machine is None or machine.name not in machine_names():
        return ()
    is_sequenced = any(beam.recipe for beam in plan.beams)
    # A clinic's file gives a unit, or a maker's name alone or with a model.
    names_a_linac = plan.unit is not None or names_its_model(plan)
    if not plan.machine or plan.machine in machine_names() or (names_a_linac and not is_sequenced):
        return ()
    return (
        f"the plan was made for the profile '{plan.machine}', but is replayed on the shipped "
        f"{machine.name}, whose head may differ; give that profile's file with {flag}",
    )


def _carries(machine: Machine, plan: Plan) -> bool:
    return all(machine.mlc.carries(beam) for beam in plan.beams)
