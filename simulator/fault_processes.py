"""The built-in faults, as processes that use only the public interface of `Linac`.

A weak motor, a drooping beam and an interruption are seen by the controller, which reacts to
them. Offsets, noise and backlash lie between the encoders and the leaf tips, so it never does.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel
from mlc_model.openings import pair_openings
from mlc_model.plan import STILL_MM, Beam
from simulator.controller import Steps
from simulator.faults import Fault
from simulator.gating import gate
from simulator.linac import Linac
from simulator.processes import Process

_OF_ONE_LEAF = ("slow_leaf", "stuck_leaf", "leaf_offset")
_OF_ANY_LEAVES = ("noise", "backlash")


def fault_processes(faults: list[Fault], beam: Beam, seed: int) -> list[Process]:
    """Return a process for each fault that can affect the beam.

    The same seed picks the same leaf and gives the same noise.

    Raises:
        InputError: A fault names a leaf that the beam lacks.
    """
    processes: list[Process] = []
    gates = 0
    for number, fault in enumerate(faults):
        if fault.kind == "gating":
            gates += 1
            reason = "gate" if gates == 1 else f"gate {gates}"
            processes.append(partial(gate, fault=fault, reason=reason))
        elif fault.kind == "interruption":
            processes.append(partial(interruption, fault=fault))
        elif fault.kind == "droop":
            processes.append(partial(droop, fault=fault))
        elif beam.layers:
            leaves = _affected_leaves(fault, beam, np.random.default_rng([seed, number]))
            if fault.kind in ("slow_leaf", "stuck_leaf"):
                processes.append(partial(weak_motor, fault=fault, leaves=leaves))
            else:
                random = np.random.default_rng([seed, number, abs(beam.number)])
                processes.append(partial(false_encoder, fault=fault, leaves=leaves, random=random))
    return processes


def weak_motor(linac: Linac, fault: Fault, leaves: Ints) -> Steps[None]:
    """Slow a leaf, or stop it, part of the way through the beam."""
    yield linac.at_mu(linac.beam.total_mu * (fault.at_percent or 0) / 100)
    linac.note_fault(_description(fault, linac.beam, leaves))
    linac.limit_leaves(leaves, speed_mm_s=fault.speed_mm_s)


def droop(linac: Linac, fault: Fault) -> Steps[None]:
    """Lower the top dose rate part of the way through the beam."""
    yield linac.at_mu(linac.beam.total_mu * (fault.at_percent or 0) / 100)
    top_mu_min = linac.machine.beam.ceilings_mu_min(linac.beam).max()
    linac.note_fault(fault.kind)
    linac.limit_dose_rate(top_mu_min * (1 - fault.percent / 100))


def interruption(linac: Linac, fault: Fault) -> Steps[None]:
    """Drop the beam for a time, by default halfway through."""
    percent = 50.0 if fault.at_percent is None else fault.at_percent
    yield linac.at_mu(linac.beam.total_mu * percent / 100)
    linac.interrupt(fault.duration_s)


def false_encoder(linac: Linac, fault: Fault, leaves: Ints, random: np.random.Generator) -> None:
    """Put tips elsewhere than their encoders say, from the start of the beam."""

    def offset(_: Floats, tips_mm: Floats) -> Floats:
        return tips_mm + fault.mm

    def noise(_: Floats, tips_mm: Floats) -> Floats:
        return tips_mm + random.normal(0, fault.mm, tips_mm.shape)

    def backlash(_: Floats, tips_mm: Floats) -> Floats:
        return _with_play(np.array(tips_mm, order="C"), fault.mm / 2)

    by_kind: dict[str, Callable[[Floats, Floats], Floats]] = {"noise": noise, "backlash": backlash}
    linac.note_fault(_description(fault, linac.beam, leaves))
    linac.displace_tips(by_kind.get(fault.kind, offset), leaves)


def _description(fault: Fault, beam: Beam, leaves: Ints) -> str:
    if len(leaves) == beam.leaf_count:
        return fault.kind
    first = beam.leaf_at(int(leaves[0]))
    return f"{fault.kind}, {first}" if len(leaves) == 1 else f"{fault.kind}, {first.bank} bank"


def _affected_leaves(fault: Fault, beam: Beam, random: np.random.Generator) -> Ints:
    """Return the fault's leaves as columns of `Beam.axes`."""
    names_no_leaf = fault.pair is None and fault.bank is None and fault.layer is None
    if fault.kind in _OF_ANY_LEAVES and names_no_leaf:
        return np.arange(beam.leaf_count)
    leaf = fault.first_leaf
    first = beam.axis_of(leaf)
    if fault.pair is not None:
        return np.array([first])
    bank = first + np.arange(beam.layers[leaf.layer - 1].pairs)
    if fault.kind in _OF_ONE_LEAF:
        return random.choice(_working_leaves(beam, leaf.layer, bank), 1)
    return bank


def _working_leaves(beam: Beam, layer_number: int, bank: Ints) -> Ints:
    """Return the bank's leaves that move in the open field; failing any, those in it, or all."""
    axes = beam.axes()
    opened = pair_openings(beam, layer_number - 1, axes).is_open().any(axis=0)
    moving = opened & (np.ptp(axes[:, bank], axis=0) > STILL_MM)
    if moving.any():
        return bank[moving]
    return bank[opened] if opened.any() else bank


@kernel
def _with_play(tips_mm: Floats, half_play_mm: float) -> Floats:
    """Turn drive positions into tip positions, in place.

    A tip stands still until its drive has crossed the play, and then trails it.
    """
    for sample in range(1, len(tips_mm)):
        for leaf in range(tips_mm.shape[1]):
            drive_mm, tip_mm = tips_mm[sample, leaf], tips_mm[sample - 1, leaf]
            tips_mm[sample, leaf] = min(
                max(tip_mm, drive_mm - half_play_mm), drive_mm + half_play_mm
            )
    return tips_mm
