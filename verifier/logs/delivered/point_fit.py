"""The control points whose straight motion is nearest to a delivery, by least squares over its MU.

Reading the positions off at each control point would lose what happened between the points. A
least-squares fit keeps each axis's mean over the MU, and so each pair's mean opening.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from mlc_model.arrays import Bools, Floats
from verifier.logs.delivered.dose_path import DosePath, Moments

_ROUNDS = 8
_LONGEST_SHIFT = 0.4
"""In one round, a point moves by at most this share of the interval beside it, so none can cross."""

_LEAST_GAIN = 0.02
"""The points are moved for as long as a round takes this share off the squared error."""


class PointFit(NamedTuple):
    """Control points, and how well they hold a delivery.

    Attributes:
        mu: The MU at each point.
        axes: `[point, axis]`, the positions. A point with no dose on either side has zeros.
        moments: Those of the delivery, between these points.
    """

    mu: Floats
    axes: Floats
    moments: Moments

    @property
    def squared_errors(self) -> Floats:
        """`[interval, axis]`, the integral over the MU of the squared distance from the delivery."""
        plain, rising, squared = self.moments
        start, end, width = self.axes[:-1], self.axes[1:], np.diff(self.mu)[:, None]
        own = width * (start**2 + start * end + end**2) / 3
        return (squared - 2 * (start * (plain - rising) + end * rising) + own).clip(min=0)


def fit_at(path: DosePath, point_mu: Floats) -> PointFit:
    """Return the best positions for control points at these MU."""
    moments, width = path.moments(point_mu), np.diff(point_mu)
    # The normal equations of a piecewise linear function are tridiagonal.
    diagonal = (np.append(width, 0) + np.append(0, width)) / 3
    bands = np.array([np.append(0, width / 6), np.where(diagonal > 0, diagonal, 1)])
    load = np.zeros((len(point_mu), moments.plain.shape[1]))
    load[:-1] += moments.plain - moments.rising
    load[1:] += moments.rising
    return PointFit(point_mu, solveh_banded(bands, load), moments)


def fit_near(path: DosePath, point_mu: Floats, counted: Bools) -> PointFit:
    """Return the best control points near these MU, judged by the `counted` axes.

    Leaves that lag turn their corners late, so the points within a span may move along the MU.
    """
    best = fit_at(path, point_mu)
    least = best.squared_errors[:, counted].sum()
    stride = 1.0
    for _ in range(_ROUNDS):
        shifts_mu = _shifts_to_corners(best, counted)
        if not shifts_mu.any():
            break
        trial = fit_at(path, best.mu + stride * shifts_mu)
        error = trial.squared_errors[:, counted].sum()
        if error >= least:
            stride /= 2
            continue
        gain, best, least = 1 - error / least, trial, error
        if gain < _LEAST_GAIN:
            break
    return best


def _shifts_to_corners(fit: PointFit, counted: Bools) -> Floats:
    """Return how far in MU each point is from where the lines on either side of it meet.

    Each interval gets a line of its own. This is the step of segmented regression (Muggeo 2003,
    doi:10.1002/sim.1545), taken by least squares over the axes.
    """
    width = np.diff(fit.mu)
    within_span = (width[:-1] > 0) & (width[1:] > 0)
    per_mu = np.divide(1, width, out=np.zeros_like(width), where=width > 0)[:, None]
    mean, rising = fit.moments.plain[:, counted] * per_mu, fit.moments.rising[:, counted] * per_mu
    start, end = 4 * mean - 6 * rising, 6 * rising - 2 * mean
    jump, bend = start[1:] - end[:-1], np.diff((end - start) * per_mu, axis=0)
    shorter_mu = np.minimum(width[:-1], width[1:])
    # Where the axes hardly bend, their noise would decide the place, so the point stays.
    noise = fit.squared_errors[:, counted].sum(axis=1) * per_mu[:, 0] ** 3
    sharpness = (bend**2).sum(axis=1) + noise[:-1] + noise[1:]
    movable = within_span & (sharpness * shorter_mu**2 > 1e-6)
    shifts_mu = np.zeros(len(fit.mu))
    np.divide(-(jump * bend).sum(axis=1), sharpness, out=shifts_mu[1:-1], where=movable)
    shifts_mu[1:-1] = shifts_mu[1:-1].clip(-_LONGEST_SHIFT * width[:-1], _LONGEST_SHIFT * width[1:])
    return shifts_mu
