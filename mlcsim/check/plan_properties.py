"""Properties that any sequencer's plan should have on its machine. Each raises BrokenRule if not."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model.delivery import Delivery
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import STILL_MM, Beam, Plan
from mlc_model.segments import BrokenRule
from simulator.fluence import Aperture, Head
from simulator.replay import simulate
from verifier.rules import broken_rules
from verifier.verification import verify

_TIMING_SLACK = 1e-3
"""The share by which a step may be too quick, since times are often rounded."""


def keeps_rules(plan: Plan, machine: MachineLike) -> None:
    """The plan breaks no limit of the machine, not even one that its profile only assumes.

    Args:
        plan: A plan of one beam. If it states times, they must allow for the leaf speed and the
            dose rate while the beam is on. A plan without times is paced by the machine.
        machine: A Machine, or the name or path of a profile.

    Raises:
        BrokenRule: With the name of the machine's rule, such as "icc" or "span"; "timing"; or
            "result" if this is no plan of one beam.
    """
    breaches = rules_broken_by(plan, load_machine(machine))
    if breaches:
        raise breaches[0]


def on_target(target: FluenceMap, machine: MachineLike, plan: Plan) -> None:
    """Replayed on the machine, the plan runs to its end and its fluence is on target.

    "On target" is `Report.on_target` with the default criteria. It allows for nothing, so a
    real head's leakage counts against the plan.

    Args:
        target: The map that the sequencer was given.
        machine: A Machine, or the name or path of a profile.
        plan: A plan of one beam.

    Raises:
        BrokenRule: "replay" if the machine cannot deliver it, "on_target", or "result" if this is
            no plan of one beam.
    """
    _only_beam(plan)
    machine = load_machine(machine)
    try:
        delivery = simulate(plan, machine)
        report = verify(delivery, target)
    except InputError as refusal:
        raise BrokenRule("replay", str(refusal)) from None
    interlock = delivery.beams[0].interlock
    if interlock:
        raise BrokenRule("replay", f"an interlock ended the beam: {interlock.message}")
    if not report.on_target:
        criteria = report.criteria
        raise BrokenRule(
            "on_target",
            f"the mean fluence is off by {report.mean_error_percent:+.1f}% (wanted within "
            f"{criteria.max_mean_error_percent:g}%), and {report.planar_gamma_pass_percent:.1f}% "
            f"of it passes gamma (wanted {criteria.min_planar_gamma_pass_percent:g}%)"
            + _worst_bixel(target, machine, delivery),
        )


def rules_broken_by(plan: Any, machine: Machine) -> list[BrokenRule]:
    """Return the first breach of each rule that `keeps_rules` checks."""
    beam = _only_beam(plan)
    breaches: dict[str, BrokenRule] = {}
    for violation in broken_rules(beam, machine, assumed_too=True):
        detail = violation.message
        if violation.control_point is not None:
            detail = f"at control point {violation.control_point}, counted from 0, {detail}"
        breaches.setdefault(violation.rule, BrokenRule(violation.rule, detail))
    for detail in _too_quick_steps(beam, machine):
        breaches.setdefault("timing", BrokenRule("timing", detail))
    return list(breaches.values())


def _only_beam(plan: Any) -> Beam:
    if not isinstance(plan, Plan):
        raise BrokenRule("result", f"it returned {type(plan).__name__}; wanted a Plan")
    if len(plan.beams) != 1:
        raise BrokenRule("result", f"the plan has {len(plan.beams)} beams; wanted one")
    return plan.beams[0]


def _too_quick_steps(beam: Beam, machine: Machine) -> Iterator[str]:
    """Describe where the beam's own times ask more than the machine can do.

    The simulator would only slow down there, so the plan would take longer than it says. Moves
    with the beam off are commonly given no time, and left to the machine.
    """
    if beam.time_s is None:
        return
    allowed_s = np.diff(beam.time_s)
    top_speed = np.full(len(allowed_s), machine.mlc.max_speed_mm_s)
    top_mu_s = machine.for_beam(beam).beam.ceilings_mu_min(beam) / 60
    limits = [(np.diff(beam.mu), top_mu_s, "the beam gives", "MU")]
    for layer in beam.layers:
        travel_mm = np.abs(np.diff(np.hstack((layer.left_mm, layer.right_mm)), axis=0)).max(axis=1)
        limits.append((travel_mm, top_speed, "a leaf moves", "mm"))
    for amount, top_rate, what, unit in limits:
        is_too_quick = amount > top_rate * allowed_s * (1 + _TIMING_SLACK) + STILL_MM
        is_too_quick &= beam.beam_on
        if is_too_quick.any():
            point = int(np.argmax(is_too_quick))
            yield (
                f"after control point {point}, counted from 0, {what} {amount[point]:.4g} {unit} "
                f"in {allowed_s[point]:.4g} s; the limit is {top_rate[point]:g} {unit}/s"
            )


def _worst_bixel(target: FluenceMap, machine: Machine, delivery: Delivery) -> str:
    """Name the bixel that is furthest off, if the map's axes are those of the leaves."""
    actual = delivery.beams[0].actual
    if actual.collimator_deg != target.collimator_deg or not target.positioned:
        return ""
    delivered = Aperture(actual).fluence(
        target.x_edges_mm, target.y_edges_mm, Head.of(machine, actual)
    )
    error = np.abs(delivered - target.values)
    row, column = np.unravel_index(error.argmax(), error.shape)
    if error[row, column] <= 0.01 * target.max_mu:
        return "; every bixel is right on average, so look within them or outside the map"
    return (
        f"; row {row + 1}, column {column + 1} gets {delivered[row, column]:.4g} MU "
        f"and should get {target.values[row, column]:.4g}"
    )
