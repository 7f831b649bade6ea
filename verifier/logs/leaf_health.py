"""Measures of each leaf in one logged beam that can be compared from plan to plan.

A leaf's RMS error says more about its plan than about its motor, since the error grows with the
speed that is asked of it. So the error is split into a lag, an offset and the scatter that is left.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints, runs
from mlc_model.compiled import kernel
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.plan import Beam
from verifier.metrics.delivery import LeafErrors, leaf_positions

SECTOR_DEG = 30
SECTORS = 360 // SECTOR_DEG
_NEIGHBOURS_EACH_SIDE = 3
_LEAST_SPEED_MM_S = 2.0
"""The lag of a leaf whose RMS speed is below this is lost in the rounding of its positions."""

_HOLDING_MM = 1.5
"""A gate may shut while a healthy Clinac's leaf, at top speed, is 1.3 mm behind."""


class Measure(IntEnum):
    """The parts of a leaf's error."""

    LAG = 0
    """How long the leaf runs behind its set point, in ms."""
    OFFSET = 1
    """Its mean error in mm, once the lag that all leaves share is allowed for."""
    SCATTER = 2
    """The RMS in mm of what its own lag and offset leave unexplained."""


class LeafHealth(NamedTuple):
    """One beam's measures. A leaf that hardly moves has NaN for its lag and scatter.

    Attributes:
        excess: `[measure, leaf]`, the leaf's value less the median of its neighbours'.
        typical: `[measure]`, the median lag and scatter, and for the offset the beam's RMS error.
        rms_mm: `[leaf]`, the plain RMS error.
        by_bank: `[measure, bank]`, the median of each bank: left, then right, for each layer.
        holds: `[leaf]`, how often the leaf held the beam.
    """

    excess: np.ndarray
    typical: np.ndarray
    rms_mm: np.ndarray
    by_bank: np.ndarray
    holds: np.ndarray


class ErrorByGantry(NamedTuple):
    """Sums for the RMS error as `[sector, leaf]`, over leaves that move, or all if none does."""

    squares_mm2_s: Floats
    seconds: Floats

    def plus(self, other: "ErrorByGantry") -> "ErrorByGantry":
        """Return the sums over both."""
        return ErrorByGantry(self.squares_mm2_s + other.squares_mm2_s, self.seconds + other.seconds)


def leaf_health(delivery: BeamDelivery, errors: LeafErrors) -> LeafHealth:
    """Return the measures of a beam that has leaves."""
    set_points = leaf_positions(delivery.expected, slice(None))
    mean_speed, speed_squared, error_by_speed = _speed_moments(
        set_points, delivery.time_s, errors.samples, errors.weight, errors.mm
    )
    moving = errors.moving & (speed_squared > _LEAST_SPEED_MM_S**2)
    # The least-squares fit of error = -lag * speed.
    lag_s = np.where(moving, -error_by_speed / speed_squared.clip(1e-12), np.nan)
    shared_lag_s = float(np.median(lag_s[moving])) if moving.any() else 0.0
    offset_mm = errors.mean_by_leaf + shared_lag_s * mean_speed
    left_squared = errors.rms_by_leaf**2 + lag_s * error_by_speed
    left_mean = errors.mean_by_leaf + lag_s * mean_speed
    scatter_mm = np.sqrt((left_squared - left_mean**2).clip(min=0))

    values = np.empty((len(Measure), len(lag_s)))
    values[Measure.LAG] = 1000 * lag_s
    values[Measure.OFFSET] = offset_mm
    values[Measure.SCATTER] = scatter_mm
    typical = median_of_known(values)
    # Offsets centre on zero, so the error that they are a part of gives their scale.
    typical[Measure.OFFSET] = errors.rms_mm
    excess = values - _neighbours_median(values, delivery.actual)
    banks = [median_of_known(values[:, bank], least=3) for bank in _banks(delivery.actual)]
    measures = (excess, typical, errors.rms_by_leaf, np.column_stack(banks), _holds(delivery))
    return LeafHealth(*(each.astype(np.float32) for each in measures))


def error_by_gantry(delivery: BeamDelivery, errors: LeafErrors) -> ErrorByGantry:
    """Return a beam's squared leaf errors by sector. The first is centred on gantry 0."""
    gantry_deg = delivery.actual.gantry_deg[errors.samples]
    sector = np.round(gantry_deg / SECTOR_DEG).astype(np.int64) % SECTORS
    seconds = errors.weight * (np.diff(delivery.time_s) @ delivery.actual.beam_on)
    squares = _squares_by_sector(errors.mm, sector, seconds, SECTORS)
    sector_s = np.bincount(sector, seconds, SECTORS)
    return ErrorByGantry(
        squares * errors.counted, np.outer(sector_s, errors.counted).astype(np.float64)
    )


def median_of_known(values: np.ndarray, least: int = 1) -> Floats:
    """Return the median along the last axis without the NaNs, or NaN if under `least` are left.

    `numpy.nanmedian` warns of each row with no value, and here such rows are the rule.
    """
    ordered = np.sort(values, axis=-1)
    known = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate(((known - 1).clip(min=0) // 2, known // 2), axis=-1)
    median = np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
    return np.where(known[..., 0] >= least, median, np.nan)


def _holds(delivery: BeamDelivery) -> Floats:
    """Count for each leaf the holds that began with it far behind, and twice as far as others."""
    holds = np.zeros(delivery.actual.leaf_count)
    for start, _ in runs(delivery.activity == Activity.HOLD):
        first_samples = slice(start, start + 2)
        set_points = leaf_positions(delivery.expected, first_samples)
        errors_mm = np.abs(leaf_positions(delivery.actual, first_samples) - set_points).max(axis=0)
        # The third worst stands for the healthy leaves, since two may fail together.
        healthy_mm = np.sort(errors_mm)[-3]
        holds += errors_mm > max(_HOLDING_MM, 2 * healthy_mm)
    return holds


def _banks(beam: Beam) -> list[slice]:
    layout, layers = beam.layout, range(len(beam.layers))
    return [bank for k in layers for bank in (layout.left_bank(k), layout.right_bank(k))]


def _neighbours_median(values: Floats, beam: Beam) -> Floats:
    """Return the median of each leaf's neighbours in its bank or, lacking those, of all leaves."""
    reach = _NEIGHBOURS_EACH_SIDE
    nearby = np.empty_like(values)
    for bank in _banks(beam):
        padded = np.pad(values[:, bank], ((0, 0), (reach, reach)), constant_values=np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1)
        nearby[:, bank] = median_of_known(np.delete(windows, reach, axis=2), least=3)
    return np.where(np.isnan(nearby), median_of_known(values, least=3)[:, None], nearby)


@kernel
def _speed_moments(
    set_points: Floats, time_s: Floats, samples: Ints, weight: Floats, errors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each leaf's weighted means of its set speed, that squared, and that times its error."""
    leaves = set_points.shape[1]
    mean, squared, by_error = np.zeros(leaves), np.zeros(leaves), np.zeros(leaves)
    for row, sample in enumerate(samples):
        before, after = max(sample - 1, 0), min(sample + 1, len(time_s) - 1)
        seconds = max(time_s[after] - time_s[before], 1e-9)
        for leaf in range(leaves):
            came = set_points[sample, leaf] - set_points[before, leaf]
            goes = set_points[after, leaf] - set_points[sample, leaf]
            # A set point that jumps to the next segment moves on one side of a sample only.
            speed = (came + goes) / seconds if came * goes > 0 else 0.0
            mean[leaf] += weight[row] * speed
            squared[leaf] += weight[row] * speed * speed
            by_error[leaf] += weight[row] * speed * errors[row, leaf]
    return mean, squared, by_error


@kernel
def _squares_by_sector(errors: Floats, sector: Ints, seconds: Floats, sectors: int) -> Floats:
    squares = np.zeros((sectors, errors.shape[1]))
    for row in range(len(errors)):
        for leaf in range(errors.shape[1]):
            squares[sector[row], leaf] += seconds[row] * errors[row, leaf] ** 2
    return squares
