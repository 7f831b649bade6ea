"""Choosing a machine for a plan that does not come with one."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from machine_profiles.capability import interleaf_overlap, lacking
from machine_profiles.lookup import MachineLike, load_machine, machine_names
from machine_profiles.machine import Machine
from mlc_model.errors import InputError
from mlc_model.log_record import LogFormat
from mlc_model.plan import POSITION_SLACK_MM, Layer, Plan


class _Family(NamedTuple):
    """Linacs of one maker, the pattern of their model names, and the profiles that describe them."""

    maker: str
    models: str
    profiles: tuple[str, ...]


# The first family whose pattern is found wins, so "TrueBeam 2100" is no Clinac. Where a plan names
# no family, profiles that share its leaves are preferred in this order too.
_FAMILIES = (
    _Family("elekta", r"mlc ?i ?2", ("elekta-mlci2",)),
    _Family("elekta", r"mlc ?i\b", ("elekta-mlci",)),
    _Family("elekta", r"agility|versa", ("elekta-agility",)),
    _Family(
        "varian",
        r"true ?beam|vital ?beam|\btds\b|\btb(?![a-z])|\btbhd|\bedge|(?<!novali)stx\b",
        ("truebeam-millennium120", "truebeam-hd120"),
    ),
    _Family(
        "varian",
        r"clinac|trilogy|unique|silhouette|novalis|\bix\b"
        r"|(?<!\d)(2[13]00(?!\d)|600 ?c|600$|(2[13]|6) ?[ei]x)",
        ("clinac-millennium120", "clinac-hd120", "clinac-millennium80"),
    ),
    _Family("varian", r"halcyon|ethos|\brds\b", ("halcyon",)),
    _Family("siemens", r"artiste|oncor|primus", ("siemens-160", "siemens-58")),
)
_MAKERS = {
    "varian": r"varian",
    "elekta": r"elekta|philips|synergy|precise|infinity",
    "siemens": r"siemens",
}
_PREFERRED = ("elekta-mlci", *(name for family in _FAMILIES for name in family.profiles))
_WRITERS = {
    LogFormat.DYNALOG: ("clinac",),
    LogFormat.TRAJECTORY_LOG: ("truebeam", "halcyon"),
    LogFormat.TRF: ("elekta",),
}
"""How the names begin of the profiles whose machines write each kind of log."""

_GENERIC_GUESSES = {
    "mlc.max_speed_mm_s": 25,
    "gantry.max_speed_deg_s": 6,
    "collimator.max_speed_deg_s": 15,
    "couch.max_speed_deg_s": 3,
    "beam.segment_delay_s": 0.1,
}
_USUAL_MU_MIN = 600.0


def machine_for(plan: Plan) -> Machine:
    """Return the machine on which to replay a plan.

    That is the profile which the plan was sequenced for. For a clinic's plan, it is a shipped
    profile with the plan's leaves, and of the maker and model that the plan names, if it names
    them. Failing that, it is a machine called "generic", built from the plan's own leaves.

    Args:
        plan: The plan.

    Raises:
        InputError: If `plan` is not a Plan.

    Examples:
        >>> import mlcsim
        >>> plan = mlcsim.sequence(mlcsim.FluenceMap.from_array([[2, 5]]), "halcyon")
        >>> machine_for(plan).name
        'halcyon'
    """
    return choose_machine(plan)[0]


def machine_for_replay(
    plan: Plan,
    named: MachineLike | None,
    overrides: Mapping[str, Any],
    logged_in: LogFormat | None = None,
) -> tuple[Plan, Machine]:
    """Return the named machine or, if none, one that fits, with a note in the plan saying which."""
    if named is None:
        named, reason = choose_machine(plan, logged_in)
        plan = replace(plan, notes=(*plan.notes, f"{reason}; --machine picks another"))
    machine = load_machine(named, overrides)
    return plan.on_leaves(machine.mlc.layer_edges_mm), machine


def choose_machine(plan: Plan, logged_in: LogFormat | None = None) -> tuple[Machine, str]:
    """Return what `machine_for` does, and a sentence for the user that says how it was chosen.

    Where the plan names no model, the kind of log that it was delivered in may tell.
    """
    if not isinstance(plan, Plan):
        raise InputError("a machine is chosen for a Plan: use read_plan")
    if plan.machine in machine_names() and _has_leaves(load_machine(plan.machine), plan):
        return load_machine(plan.machine), f"the plan was made for {plan.machine}"
    if not any(beam.layers for beam in plan.beams):
        return _generic(plan, "the plan uses no leaves that would tell its machine")
    shipped = (load_machine(name) for name in _in_order_of_preference())
    fitting = [each for each in shipped if each.mlc.leaf_widths_mm and _has_leaves(each, plan)]
    if not fitting:
        return _generic(plan, "no shipped profile has this plan's leaves")

    family = _named_family(plan)
    for machine in fitting:
        if family and machine.name in family.profiles:
            return (
                machine,
                f"{machine.name} was chosen from the plan's leaves and the model it names",
            )
    maker = _named_maker(plan) or (family.maker if family else None)
    if maker:
        fitting = [each for each in fitting if _maker_of(each) == maker]
    if not fitting:
        return _generic(
            plan, f"no shipped {maker.title() if maker else ''} profile has these leaves"
        )
    for machine in fitting:
        if logged_in and machine.name.startswith(_WRITERS[logged_in]):
            return machine, f"{machine.name} was chosen from the plan's leaves and the kind of log"
    machine = next((each for each in fitting if _could_deliver(each, plan)), fitting[0])
    reason = f"{machine.name} was chosen from the plan's leaf geometry"
    others = [each.name for each in fitting if each is not machine]
    if others:
        reason += f", which it shares with {' and '.join(others)}"
    return machine, reason


def names_its_model(plan: Plan) -> bool:
    """Return whether a plan names a profile, a model or a maker, so that its head is no guess."""
    return plan.machine in machine_names() or bool(_named_family(plan) or _named_maker(plan))


def _in_order_of_preference() -> list[str]:
    return list(dict.fromkeys((*_PREFERRED, *machine_names())))


def _has_leaves(machine: Machine, plan: Plan) -> bool:
    return all(machine.mlc.carries(beam) for beam in plan.beams)


def _names(plan: Plan) -> list[str]:
    """Return what the plan calls its machine. A model says more than a clinic's own name for it."""
    names = [plan.machine]
    if plan.unit is not None and str(plan.unit) == plan.machine:
        names = [plan.unit.model, plan.unit.name, plan.unit.maker]
    return [name.lower().replace("_", " ") for name in names]


def _named_family(plan: Plan) -> _Family | None:
    for name in _names(plan):
        for family in _FAMILIES:
            if re.search(family.models, name):
                return family
    return None


def _named_maker(plan: Plan) -> str | None:
    for maker, pattern in _MAKERS.items():
        if re.search(pattern, plan.machine, re.IGNORECASE):
            return maker
    return None


def _maker_of(machine: Machine) -> str | None:
    return next((family.maker for family in _FAMILIES if machine.name in family.profiles), None)


def _could_deliver(machine: Machine, plan: Plan) -> bool:
    """Return whether the plan's modes and leaf positions are ones that this kind of head has."""
    if any(lacking(beam, machine) for beam in plan.beams):
        return False
    for layer in (layer for beam in plan.beams for layer in beam.layers):
        left, right = layer.left_mm, layer.right_mm
        if max(left.max(), -right.min()) > machine.mlc.overtravel_mm + POSITION_SLACK_MM:
            return False
        overlap = interleaf_overlap(left, right)
        if machine.mlc.icc and overlap.max(initial=0.0) > POSITION_SLACK_MM:
            return False
    return True


def _generic(plan: Plan, why: str) -> tuple[Machine, str]:
    rates = [beam.dose_rate_mu_min or _USUAL_MU_MIN for beam in plan.beams]
    machine = load_machine(
        "ideal",
        {
            "name": "generic",
            "description": "Built from the plan's leaves and dose rate",
            "assumed": list(_GENERIC_GUESSES),
            "beam.max_dose_rate_mu_min": max(rates, default=_USUAL_MU_MIN),
            **_GENERIC_GUESSES,
        },
    )
    layers = next((beam.layers for beam in plan.beams if beam.layers), ())
    keys = ("mlc.leaf_widths_mm", "mlc.second_layer_widths_mm")
    shaped = load_machine(machine, dict(zip(keys, map(_widths, layers), strict=False)))
    reason = (
        f"{why}, so a generic one was built from it: 25 mm/s, opaque leaves and no limits on "
        "position"
    )
    # Leaves that are off centre, or differ between beams, are left to adapt to each beam.
    return shaped if _has_leaves(shaped, plan) else machine, reason


def _widths(layer: Layer) -> str:
    """Return a layer's leaf widths as a profile writes them, such as "10x10, 40x5, 10x10"."""
    widths = np.maximum(np.diff(layer.edges_mm).round(4), 0.0001)
    return ", ".join(f"{len(list(same))}x{width:g}" for width, same in groupby(widths))
