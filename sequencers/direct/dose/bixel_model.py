"""The MU that a motion puts on the bixels of a dose case, and the gradient of any cost of them.

A dose matrix knows only each bixel's mean. Two kinds of fluence escape it, so a fit must pay for
them: *stray* fluence, which passes open leaves and lands on no bixel, and the *tilt* of the fluence
within a bixel, as when one of its two leaves is shut.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.axes import Axis
from sequencers.direct.dose.beam_motion import BeamMotion
from sequencers.direct.fit import pixels_for
from sequencers.direct.head_model import HeadModel
from sequencers.direct.pixels import PIXEL_MM

_MEAN = 0
"""Along each axis a bixel has two moments, its mean and then its tilt. They are the first two
Legendre terms, scaled so that the square of each is its share of the mean squared fluence."""


class UnseenPrices(NamedTuple):
    """The cost of an MU of stray fluence over a bixel's area, and of each bixel's tilt squared."""

    stray_mu: float
    tilt_mu2: Floats


class BixelModel:
    """Averages the unblurred fluence of `HeadModel` over bixels, as the verifier does.

    It serves all motions that share their points, jaws and sectors with the beam's.

    Attributes:
        bixels: The case's bixels that this beam feeds, in the order of `bixel_mu`.
    """

    def __init__(self, beam: BeamMotion) -> None:
        motion, pixels = beam.motion, pixels_for(beam.field)
        self._head = HeadModel(beam.field, pixels, motion)
        strips = self._head.strips
        low_mm, high_mm = strips.sides_mm.T
        # The place of the edge that a rise on each pixel stands for.
        edges_mm = pixels.x.centres_mm - PIXEL_MM / 2
        jaws_mm = motion.jaws_mm[:, Axis.LEFT_JAW].min(), motion.jaws_mm[:, Axis.RIGHT_JAW].max()

        # Grids of different sizes are padded to one, so that all sectors take one product.
        sectors = len(beam.grids)
        rows, columns = np.max([index.shape for _, index in beam.grids], axis=0)
        index = np.full((sectors, rows, columns), -1)
        across = np.zeros((sectors, len(low_mm), 2, rows))
        along = np.zeros((sectors, len(edges_mm), 2, columns))
        for sector, (outline, own) in enumerate(beam.grids):
            own_rows, own_columns = own.shape
            index[sector, :own_rows, :own_columns] = own
            bands = _moments(low_mm, outline.y_edges_mm) - _moments(high_mm, outline.y_edges_mm)
            across[sector, ..., :own_rows] = bands * strips.gain[:, None, None]
            along[sector, ..., :own_columns] = _within_jaws(edges_mm, outline.x_edges_mm, jaws_mm)
        self._index = index
        self._cells = np.nonzero(index >= 0)
        self.bixels = index[self._cells]
        self._back_across = across.reshape(sectors, -1, 2 * rows)
        self._along = along.reshape(sectors, -1, 2 * columns)
        self._across = self._back_across.transpose(0, 2, 1).copy()
        self._back_along = self._along.transpose(0, 2, 1).copy()
        # The moments of all cells, as [sector, moment in y, row, moment in x, column], and flat.
        self._shape = (sectors, 2, rows, 2, columns)
        sector_of, row_of, column_of = self._cells
        self._means = np.ravel_multi_index(
            (sector_of, _MEAN, row_of, _MEAN, column_of), self._shape
        )

        outline, _ = beam.grids[0]
        bixel_mm2 = np.diff(outline.x_edges_mm)[0] * np.diff(outline.y_edges_mm)[0]
        everywhere = np.outer(strips.gain * (high_mm - low_mm), edges_mm[-1] - edges_mm) / bixel_mm2
        on_bixels = across[:, :, _MEAN] @ (index >= 0) @ along[:, :, _MEAN].transpose(0, 2, 1)
        # The other strips are those of transmission, which no motion can avoid.
        through_openings = strips.gain == strips.gain.max()
        self._stray = (everywhere - on_bixels) * through_openings[:, None]

        self._rises = self._moments = np.empty(0)
        self._stray_slope = np.zeros_like(self._stray)
        self._tilt_prices = np.zeros((sectors, 2 * rows, 2 * columns))

    def set_prices(self, prices: UnseenPrices) -> None:
        """Set what `gradient` charges for the fluence that the dose matrix cannot see."""
        self._stray_slope = prices.stray_mu * self._stray
        by_cell = np.where(self._index >= 0, prices.tilt_mu2[self._index], 0.0)
        self._tilt_prices.reshape(self._shape)[:] = by_cell[:, None, :, None]
        self._tilt_prices.put(self._means, 0.0)

    def bixel_mu(self, tips_mm: Floats, mu: Floats, softness_mm: float) -> Floats:
        """Return the mean MU on each of `bixels`. `softness_mm` is that of `HeadModel`."""
        self._rises = self._head.rises(tips_mm, mu, softness_mm)
        self._moments = self._across @ self._rises @ self._along
        return self._moments.take(self._means)

    def gradient(
        self, bixel_slope: Floats, mu: Floats, tips_slope: Floats, mu_slope: Floats
    ) -> float:
        """Given a gradient by the last `bixel_mu`, add that by the tips and MU.

        Returns:
            The cost of stray fluence and tilt, whose gradient is added too.
        """
        moment_slopes = 2 * self._tilt_prices * self._moments
        cost = np.vdot(self._stray_slope, self._rises) + np.vdot(moment_slopes, self._moments) / 2
        moment_slopes.put(self._means, bixel_slope)
        np.matmul(self._back_across, moment_slopes @ self._back_along, out=self._rises)
        self._rises += self._stray_slope
        self._head.gradient_from_rises(mu, tips_slope, mu_slope)
        return float(cost)


def _moments(places_mm: Floats, edges_mm: Floats) -> Floats:
    """Return `[place, moment, cell]` for a fluence that steps from 0 to 1 at each place."""
    beyond = ((edges_mm[1:] - places_mm[:, None]) / np.diff(edges_mm)).clip(0, 1)
    return np.stack((beyond, np.sqrt(3) * beyond * (1 - beyond)), axis=1)


def _within_jaws(places_mm: Floats, edges_mm: Floats, jaws_mm: tuple[float, float]) -> Floats:
    """Return `_moments`, carried on past the jaws with no kink.

    The head model spreads an edge over three pixels, which rounds every border between bixels by
    about a millimetre. This keeps it from putting fluence behind a jaw that stands on a border.
    """
    at_jaw_mm = places_mm.clip(*jaws_mm)
    return 2 * _moments(at_jaw_mm, edges_mm) - _moments(2 * at_jaw_mm - places_mm, edges_mm)
