"""A delivery's positions as a function of the MU given, and their integrals over intervals of MU."""

from typing import NamedTuple, Self

import numpy as np

from mlc_model.arrays import Floats, centres
from mlc_model.plan import Beam


class Moments(NamedTuple):
    """Integrals over the MU of each interval, as `[interval, axis]`.

    Attributes:
        plain: Of the position.
        rising: Of the position times a ramp that rises from 0 to 1 across the interval.
        squared: Of the position's square.
    """

    plain: Floats
    rising: Floats
    squared: Floats


class DosePath(NamedTuple):
    """The steps of a delivery in which the beam was on, end to end.

    Attributes:
        mu: The MU at the edges of the steps, which rise from 0.
        start, end: `[step, axis]`, the positions at either end, as in `Beam.all_axes`.
    """

    mu: Floats
    start: Floats
    end: Floats

    @classmethod
    def of(cls, actual: Beam) -> Self:
        """Return the path of a beam that gave dose."""
        on = np.flatnonzero(actual.beam_on)
        return cls(np.append(0.0, actual.mu[on + 1]), actual.all_axes(on), actual.all_axes(on + 1))

    @property
    def total_mu(self) -> float:
        """The MU of all the steps."""
        return float(self.mu[-1])

    def moments(self, point_mu: Floats) -> Moments:
        """Return the exact integrals between control points at these MU, which span the path."""
        edges = np.union1d(self.mu, point_mu)
        low, high, width = edges[:-1], edges[1:], np.diff(edges)[:, None]
        # Each piece lies within one step and one interval, so position and ramp are linear on it.
        step = np.searchsorted(self.mu, low, side="right") - 1
        interval = np.searchsorted(point_mu, low, side="right") - 1
        start, move = self.start[step], self.end[step] - self.start[step]
        first, last = (start + _share(mu, self.mu, step) * move for mu in (low, high))
        ramp_first, ramp_last = (_share(mu, point_mu, interval) for mu in (low, high))
        by_piece = (
            (first + last) * (width / 2),
            (first * (2 * ramp_first + ramp_last) + last * (ramp_first + 2 * ramp_last))
            * (width / 6),
            (first * (first + last) + last * last) * (width / 3),
        )
        with_dose, first_piece = np.unique(interval, return_index=True)
        sums = np.zeros((len(by_piece), len(point_mu) - 1, self.start.shape[1]))
        for total, pieces in zip(sums, by_piece, strict=True):
            total[with_dose] = np.add.reduceat(pieces, first_piece)
        return Moments(*sums)

    def middles(self) -> tuple[Floats, Floats]:
        """Return the MU and the positions halfway through each step."""
        return centres(self.mu), (self.start + self.end) / 2


def _share(mu: Floats, edges_mu: Floats, cell: np.ndarray) -> Floats:
    """Return, as a column, how far each MU lies across its cell."""
    return ((mu - edges_mu[cell]) / (edges_mu[cell + 1] - edges_mu[cell]))[:, None]
