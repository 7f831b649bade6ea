"""Naming the leaf or the cause behind a delivery that went amiss, from its record alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.plan import Beam
from verifier.metrics.delivery import LeafErrors, leaf_positions

_NOTICEABLE_MM = 0.15
_NOTICEABLE_NOISE_MM = 0.08
_NOTICEABLE_DROOP = 0.02
_LEAST_MOVE_MM = 1e-3
_MOST_LEAVES_NAMED = 3
_TIMES_THE_USUAL_ERROR = 4

_FACTOR_FOR_LOGS = 5
"""A real servo hunts and settles in ways that would pass for a little noise or backlash."""


class _ErrorModel(NamedTuple):
    """Leaf errors beyond a common lag: a common backlash, and each leaf's offset and scatter."""

    backlash_mm: float
    offset_mm: Floats
    scatter_mm: Floats
    moves: Bools


def diagnose(
    delivery: BeamDelivery, errors: LeafErrors, machine: Machine | None, simulated: bool
) -> list[str]:
    """Return a sentence for each thing that a healthy machine would not have done."""
    # Only for a simulated beam is it known how a healthy machine would have behaved.
    healthy = machine if simulated else None
    findings = list(_pauses(delivery))
    if healthy:
        findings += _droop(delivery, healthy)
    if errors.max_mm > _NOTICEABLE_MM / 2:
        findings += _position_faults(delivery, errors, healthy)
    return [f"beam {delivery.planned.number}: {finding}" for finding in findings]


def _held_s_by_leaf(delivery: BeamDelivery) -> Floats:
    held = (delivery.activity == Activity.HOLD) & (delivery.limiting_leaf >= 0)
    seconds = np.diff(delivery.time_s)[held]
    return np.bincount(delivery.limiting_leaf[held], seconds, delivery.actual.leaf_count).astype(
        float
    )


def _pauses(delivery: BeamDelivery) -> Iterator[str]:
    held_s = _held_s_by_leaf(delivery)
    if held_s.sum() > 1e-6:
        yield (
            f"the beam was held for {held_s.sum():.1f} s, most of it for "
            f"{delivery.leaf_name(int(held_s.argmax()))}, which could not keep up"
        )
    stopped = np.flatnonzero(delivery.activity == Activity.INTERRUPTION)
    if stopped.size:
        mu, seconds = delivery.actual.mu[stopped[0]], np.diff(delivery.time_s)[stopped].sum()
        unit = "% of its dose" if delivery.in_percent else " MU"
        yield f"the beam was interrupted at {mu:.1f}{unit}, for {seconds:.1f} s"


def _droop(delivery: BeamDelivery, machine: Machine) -> Iterator[str]:
    """A drooping beam slows the whole motion, so its top rate falls below the one that was set."""
    seconds, planned = np.diff(delivery.time_s), delivery.planned
    at_top_rate = np.flatnonzero((delivery.activity == Activity.DOSE_RATE) & (seconds > 1e-4))
    if len(at_top_rate) < 2:
        return
    given_mu = np.diff(delivery.actual.mu)[at_top_rate]
    rates = 60 * given_mu / seconds[at_top_rate]
    middle_mu = delivery.actual.mu[at_top_rate] + given_mu / 2
    interval = (np.searchsorted(planned.mu, middle_mu) - 1).clip(0, len(planned.mu) - 2)
    wanted = machine.for_beam(planned).beam.ceilings_mu_min(planned)[interval]
    # Droop holds the rate level to the end, which a ramp does not.
    level = 1 + np.flatnonzero((np.abs(np.diff(rates)) < 1e-6 * wanted[1:]) & (rates[1:] > 0))
    if not len(level):
        return
    last_twentieth = level[-(len(level) // 20 + 1) :]
    best = last_twentieth[np.argmax(rates[last_twentieth] / wanted[last_twentieth])]
    if rates[best] < (1 - _NOTICEABLE_DROOP) * wanted[best]:
        yield f"the dose rate drooped to {rates[best]:.0f} of {wanted[best]:g} MU/min"


def _position_faults(
    delivery: BeamDelivery, errors: LeafErrors, healthy: Machine | None
) -> Iterator[str]:
    """Name backlash, offset banks, noise and single leaves that stand out."""
    # A leaf that held the beam is named already, and its large errors would hide the others'.
    kept_up = _held_s_by_leaf(delivery) <= 1e-6
    if not kept_up.any():
        return
    model = _fit_errors(delivery, errors, healthy, kept_up)
    factor = 1 if healthy else _FACTOR_FOR_LOGS
    if model.backlash_mm > factor * _NOTICEABLE_MM:
        yield f"leaves trail their last move, as from a backlash of {model.backlash_mm:.2f} mm"

    own_offset_mm = model.offset_mm.copy()
    for bank, leaves in _banks(delivery.actual):
        offsets = model.offset_mm[leaves]
        # In a bank of one or two, a common offset cannot be told from a leaf's own.
        common_mm = float(np.median(offsets)) if len(offsets) > 2 else 0.0
        if abs(common_mm) > _NOTICEABLE_MM:
            yield f"{bank} is offset by {common_mm:+.2f} mm"
        own_offset_mm[leaves] -= common_mm

    noise_mm = float(np.median(model.scatter_mm[kept_up]))
    if noise_mm > factor * _NOTICEABLE_NOISE_MM and model.backlash_mm <= _NOTICEABLE_MM:
        yield f"leaf positions are noisy, by {noise_mm:.2f} mm RMS"
    least_mm = (1 + factor) * _NOTICEABLE_MM
    yield from _odd_leaves(delivery, model._replace(offset_mm=own_offset_mm), kept_up, least_mm)


def _odd_leaves(
    delivery: BeamDelivery, model: _ErrorModel, kept_up: Bools, least_mm: float
) -> Iterator[str]:
    size_mm = np.where(kept_up, np.hypot(model.offset_mm, model.scatter_mm), 0.0)
    peers = size_mm[model.moves & kept_up]
    usual_mm = np.quantile(peers, 0.5, method="lower") if len(peers) > 1 else 0.0
    for leaf in np.argsort(-size_mm)[:_MOST_LEAVES_NAMED]:
        if size_mm[leaf] <= max(least_mm, _TIMES_THE_USUAL_ERROR * usual_mm):
            continue
        if model.scatter_mm[leaf] < abs(model.offset_mm[leaf]) / 3:
            yield f"{delivery.leaf_name(int(leaf))} is offset by {model.offset_mm[leaf]:+.2f} mm"
        else:
            yield f"{delivery.leaf_name(int(leaf))} strays by {size_mm[leaf]:.2f} mm RMS"


def _banks(beam: Beam) -> Iterator[tuple[str, slice]]:
    """Yield each bank's name and its columns of `Beam.axes`."""
    for layer in range(len(beam.layers)):
        of_layer = f" of layer {layer + 1}" if layer else ""
        yield f"the left bank{of_layer}", beam.layout.left_bank(layer)
        yield f"the right bank{of_layer}", beam.layout.right_bank(layer)


def _fit_errors(
    delivery: BeamDelivery, errors: LeafErrors, healthy: Machine | None, kept_up: Bools
) -> _ErrorModel:
    """Fit error = offset - lag x velocity - backlash / 2 x heading, by weighted least squares.

    Lag and backlash are common to the leaves that kept up. A healthy machine's lag is known.
    """
    set_points, weight = leaf_positions(delivery.expected, slice(None)), errors.weight
    moves = np.ptp(set_points, axis=0) > 0
    velocity, heading = _velocity_and_heading(set_points[:, moves], delivery.time_s)
    velocity, heading = velocity[errors.samples], heading[errors.samples]
    rest, lag_s = errors.mm.copy(), None
    if healthy and np.isfinite(healthy.mlc.servo_frequency_rad_s):
        from simulator.log_replay import followed  # Only such a servo needs the simulator.

        # This servo overshoots at each reversal, which no plain lag describes.
        rest -= (followed(delivery.expected, healthy) - set_points)[errors.samples]
        lag_s = 0.0
    elif healthy:
        lag_s = healthy.mlc.lag_s

    def covariance(first: Floats, second: Floats) -> float:
        by_leaf = np.einsum("s,sl,sl->l", weight, first, second) - (weight @ first) * (
            weight @ second
        )
        return float(by_leaf[kept_up[moves]].sum())

    moving_error, causes = rest[:, moves], (velocity, heading)
    cross = covariance(velocity, heading)
    normal = np.array(
        [[covariance(velocity, velocity), cross], [cross, covariance(heading, heading)]]
    )
    by_velocity, by_heading = (covariance(cause, moving_error) for cause in causes)
    if lag_s is None:
        lag_s = -float(np.linalg.lstsq(normal, [by_velocity, by_heading], rcond=1e-9)[0][0])
    half_backlash_mm = -(by_heading + lag_s * cross) / max(normal[1, 1], 1e-9)

    rest[:, moves] = moving_error + lag_s * velocity + half_backlash_mm * heading
    offset_mm = weight @ rest
    rest -= offset_mm
    scatter_mm = np.sqrt(np.einsum("s,sl,sl->l", weight, rest, rest))
    return _ErrorModel(2 * half_backlash_mm, offset_mm, scatter_mm, moves)


def _velocity_and_heading(set_points: Floats, time_s: Floats) -> tuple[Floats, Floats]:
    """Return, as `[sample, leaf]`, the velocity in mm/s and the sign of the last real move."""
    steps = np.diff(set_points, axis=0, prepend=set_points[:1])
    velocity = steps / np.diff(time_s, prepend=-1).clip(1e-6)[:, None]
    samples = np.arange(len(steps))[:, None]
    last_move = np.maximum.accumulate(np.where(np.abs(steps) > _LEAST_MOVE_MM, samples, 0))
    return velocity, np.sign(np.take_along_axis(steps, last_move, 0))
