"""Delivering a beam with faults.

A weak motor, a drooping beam and an interruption are processes on the linac's clock, and the
controller reacts to them. Offsets, noise and backlash lie between the encoders and the leaf tips,
so the controller and the interlocks never see them: they only move the recorded actual positions.
"""

from dataclasses import replace

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel
from mlc_model.delivery import BeamDelivery
from mlc_model.plan import STILL_MM, Beam, Leaf
from simulator.faults import Fault
from simulator.linac import Linac, Steps

_UNSEEN = ("leaf_offset", "bank_offset", "noise", "backlash")
_WITH_NO_LEAF = ("droop", "interruption")


def deliver_with_faults(
    beam: Beam, machine: Machine, faults: list[Fault], seed: int
) -> BeamDelivery:
    """Deliver one beam. The same seed gives the same leaf and the same noise."""
    linac, unseen = Linac(beam, machine), []
    for number, fault in enumerate(faults):
        if not beam.layers and fault.kind not in _WITH_NO_LEAF:
            continue
        random = np.random.default_rng([seed, number, abs(beam.number)])
        leaves = _affected(fault, beam, np.random.default_rng([seed, number]))
        if fault.kind in _UNSEEN:
            unseen.append((fault, leaves, random))
        else:
            linac.env.process(_onset(fault, leaves, linac))
    delivery = linac.deliver()
    if not unseen:
        return delivery
    actual = delivery.actual
    axes = actual.axes()
    for fault, leaves, random in unseen:
        if fault.kind == "backlash":
            _take_up_play(axes, leaves, fault.mm / 2)
        elif fault.kind == "noise":
            axes[:, leaves] += random.normal(0, fault.mm, (len(axes), len(leaves)))
        else:
            axes[:, leaves] += fault.mm
    return replace(delivery, actual=actual.with_axes(actual.mu, axes, actual.time_s))


def _onset(fault: Fault, leaves: Ints, linac: Linac) -> Steps:
    usual = 50.0 if fault.kind == "interruption" else 0.0
    percent = usual if fault.at_percent is None else fault.at_percent
    if percent:
        yield linac.at_mu(linac.motion.beam.total_mu * percent / 100)
    if fault.kind == "interruption":
        linac.interrupt(fault.duration_s)
    elif fault.kind == "droop":
        linac.motion.rate_mu_s *= 1 - fault.percent / 100
    else:
        linac.motion.speed_cap[leaves] = fault.speed_mm_s


def _affected(fault: Fault, beam: Beam, random: np.random.Generator) -> Ints:
    """Return the leaves, as columns of `Beam.axes`. An unnamed single leaf is one that has work to do."""
    if fault.kind in _WITH_NO_LEAF:
        return np.zeros(0, np.int64)
    if fault.pair is not None:
        return np.array([beam.axis_of(Leaf(fault.pair, fault.bank, fault.layer))])
    if fault.kind in ("noise", "backlash") and not fault.model_fields_set & {"bank", "layer"}:
        return np.arange(beam.leaf_count)
    first = beam.axis_of(Leaf(1, fault.bank, fault.layer))
    layer, axes = beam.layers[fault.layer - 1], beam.axes()
    bank = first + np.arange(layer.pairs)
    if not fault.kind.endswith("leaf") and fault.kind != "leaf_offset":
        return bank
    in_view = (layer.edges_mm[1:] > axes[:, -3].min()) & (layer.edges_mm[:-1] < axes[:, -2].max())
    opened = in_view & (layer.right_mm > layer.left_mm).any(axis=0)
    moving = opened & (np.ptp(axes[:, bank], axis=0) > STILL_MM)
    return random.choice(bank[moving if moving.any() else opened if opened.any() else ...], 1)


@kernel
def _take_up_play(axes: Floats, leaves: Ints, half_play_mm: float) -> None:
    """A tip stands still until its drive has crossed the play, and then trails it."""
    for sample in range(1, len(axes)):
        for leaf in leaves:
            drive = axes[sample, leaf]
            axes[sample, leaf] = min(
                max(axes[sample - 1, leaf], drive - half_play_mm), drive + half_play_mm
            )
