"""Naming the leaf or the cause behind a delivery that went amiss, from its record alone."""

from collections.abc import Iterator

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.delivery import Activity, BeamDelivery
from verifier.delivery_metrics import LeafErrors

_NOTICEABLE_MM = 0.15
_NOTICEABLE_NOISE_MM = 0.08
_NOTICEABLE_DROOP = 0.02
_MOST_LEAVES_NAMED = 3
_ALLOWANCE_FOR_LOGS = 5


def diagnose(
    delivery: BeamDelivery, errors: LeafErrors, machine: Machine | None, simulated: bool
) -> list[str]:
    """Return a sentence for each thing that a healthy machine would not have done."""
    findings = [*_pauses(delivery), *_droop(delivery, machine if simulated else None)]
    if errors.max_mm > _NOTICEABLE_MM / 2 and not delivery.holds and not delivery.interlock:
        findings += _position_faults(
            delivery, errors, machine.mlc.lag_s if machine and simulated else None
        )
    return [f"beam {delivery.planned.number}: {finding}" for finding in findings]


def _pauses(delivery: BeamDelivery) -> Iterator[str]:
    seconds = np.diff(delivery.time_s)
    held = (delivery.activity == Activity.HOLD) & (delivery.limiting_leaf >= 0)
    if held.any() and seconds[held].sum() > 1e-6:
        by_leaf = np.bincount(delivery.limiting_leaf[held], seconds[held])
        yield (
            f"the beam was held for {by_leaf.sum():.1f} s, most of it for "
            f"{delivery.actual.leaf_at(int(by_leaf.argmax()))}, which could not keep up"
        )
    if (stopped := np.flatnonzero(delivery.activity == Activity.INTERRUPTION)).size:
        mu = delivery.actual.mu[stopped[0]]
        yield f"the beam was interrupted at {mu:.1f} MU, for {seconds[stopped].sum():.1f} s"


def _droop(delivery: BeamDelivery, machine: Machine | None) -> Iterator[str]:
    """A drooping beam slows the whole motion, so its top rate falls below the one that was set."""
    seconds = np.diff(delivery.time_s)
    full = np.flatnonzero((delivery.activity == Activity.DOSE_RATE) & (seconds > 1e-4))
    if machine is None or len(full) < 2:
        return
    rates = 60 * np.diff(delivery.actual.mu)[full] / seconds[full]
    wanted = machine.beam.ceiling_mu_min(delivery.planned.dose_rate_mu_min)
    # Droop holds the rate level to the end, which a ramp does not.
    level = rates[1:][(np.abs(np.diff(rates)) < 1e-6 * wanted) & (rates[1:] > 0)]
    late = level[-(len(level) // 20 + 1) :].max() if len(level) else wanted
    if late < (1 - _NOTICEABLE_DROOP) * wanted:
        yield f"the dose rate drooped to {late:.0f} of {wanted:g} MU/min"


def _position_faults(
    delivery: BeamDelivery, errors: LeafErrors, lag_s: float | None
) -> Iterator[str]:
    """Explain the errors by a common lag, then by each leaf's offset and play, and the rest by noise."""
    expected, time_s = delivery.expected.axes()[:, :-5], delivery.time_s
    moves = np.diff(expected, axis=0, prepend=expected[:1])
    velocity = (moves / np.diff(time_s, prepend=-1).clip(1e-6)[:, None])[errors.samples]
    last_moved = np.maximum.accumulate(np.arange(len(moves))[:, None] * (np.abs(moves) > 1e-3))
    heading = np.sign(np.take_along_axis(moves, last_moved, 0))[errors.samples]
    weight = errors.weight
    # A real servo hunts and settles in ways that would pass for a little noise or play.
    allowance = _ALLOWANCE_FOR_LOGS if lag_s is None else 1

    def centred(values: Floats) -> Floats:
        return values - weight @ values

    causes = np.stack([centred(velocity), centred(heading)]) * np.sqrt(weight)[:, None]
    flat, wanted = causes.reshape(2, -1), (centred(errors.mm) * np.sqrt(weight)[:, None]).ravel()
    if lag_s is None:
        lag_s = -float(np.linalg.lstsq(flat @ flat.T, flat @ wanted, rcond=1e-9)[0][0])
    half_play = -float(flat[1] @ (wanted + lag_s * flat[0])) / max(flat[1] @ flat[1], 1e-9)
    if 2 * half_play > allowance * _NOTICEABLE_MM:
        yield f"leaves trail their last move, as from a backlash of {2 * half_play:.2f} mm"
    rest = errors.mm + lag_s * velocity + half_play * heading
    offset, scatter = weight @ rest, np.sqrt(weight @ centred(rest) ** 2)

    at = 0
    for number, layer in enumerate(delivery.actual.layers, 1):
        for bank in ("left", "right"):
            common = float(np.median(offset[at : at + layer.pairs])) * (layer.pairs > 2)
            if abs(common) > _NOTICEABLE_MM:
                yield f"the {bank} bank{f' of layer {number}' * (number > 1)} is offset by {common:+.2f} mm"
            offset[at : at + layer.pairs] -= common
            at += layer.pairs
    if (
        noise := float(np.median(scatter))
    ) > allowance * _NOTICEABLE_NOISE_MM and 2 * half_play <= _NOTICEABLE_MM:
        yield f"leaf positions are noisy, by {noise:.2f} mm RMS"
    odd = np.hypot(offset, scatter)
    moving = np.ptp(expected, axis=0) > 0
    usual = np.quantile(odd[moving], 0.5, method="lower") if moving.sum() > 1 else 0.0
    for axis in np.argsort(-odd)[:_MOST_LEAVES_NAMED]:
        if odd[axis] > max((1 + allowance) * _NOTICEABLE_MM, 4 * usual):
            steady = scatter[axis] < abs(offset[axis]) / 3
            how = (
                f"is offset by {offset[axis]:+.2f} mm"
                if steady
                else f"strays by {odd[axis]:.2f} mm RMS"
            )
            yield f"{delivery.actual.leaf_at(axis)} {how}"
