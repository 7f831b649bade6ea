"""The MU that a motion puts on the bixels of a dose case, and the gradient of any cost of them."""

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.axes import Axis
from sequencers.direct.dose.beam_motion import BeamMotion
from sequencers.direct.fit import pixels_for
from sequencers.direct.head_model import HeadModel
from sequencers.direct.pixels import PIXEL_MM


class BixelModel:
    """Averages the unblurred fluence of `HeadModel` over bixels, as the verifier does.

    It serves all motions that share their points, jaws and sectors with `beam`'s. *Stray* fluence
    is what passes open leaves and lands on no bixel, where the dose matrix cannot see it. It is
    counted in MU on the area of one bixel.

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
        rows, columns = np.max([index.shape for _, index in beam.grids], axis=0)
        index = np.full((len(beam.grids), rows, columns), -1)
        self._across = np.zeros((len(index), rows, len(strips.gain)))
        along = np.zeros((len(index), len(edges_mm), columns))
        for sector, (outline, own) in enumerate(beam.grids):
            index[sector, : own.shape[0], : own.shape[1]] = own
            beyond_low = _share_beyond(low_mm, outline.y_edges_mm)
            beyond_high = _share_beyond(high_mm, outline.y_edges_mm)
            self._across[sector, : own.shape[0]] = (beyond_low - beyond_high).T * strips.gain
            along[sector, :, : own.shape[1]] = _along(edges_mm, outline.x_edges_mm, jaws_mm)
        self._cells = np.flatnonzero(index >= 0)
        self.bixels = index.ravel()[self._cells]
        self._cell_slopes = np.zeros(index.shape)

        outline, _ = beam.grids[0]
        bixel_mm2 = np.diff(outline.x_edges_mm)[0] * np.diff(outline.y_edges_mm)[0]
        everywhere = np.outer(strips.gain * (high_mm - low_mm), edges_mm[-1] - edges_mm) / bixel_mm2
        on_bixels = self._across.transpose(0, 2, 1) @ (index >= 0) @ along.transpose(0, 2, 1)
        is_open_leaves = strips.gain == strips.gain.max()
        self._stray = (everywhere - on_bixels) * is_open_leaves[:, None]

        self._along, self._back_along = along, along.transpose(0, 2, 1).copy()
        self._back_across = self._across.transpose(0, 2, 1).copy()
        self._rises = np.empty(0)

    def bixel_mu(self, tips_mm: Floats, mu: Floats, softness_mm: float) -> tuple[Floats, float]:
        """Return the mean MU on each of `bixels`, and the stray fluence."""
        self._rises = self._head.rises(tips_mm, mu, softness_mm)
        cells = self._across @ self._rises @ self._along
        return cells.take(self._cells), float(np.vdot(self._stray, self._rises))

    def gradient(
        self,
        bixel_slope: Floats,
        stray_price: float,
        mu: Floats,
        tips_slope: Floats,
        mu_slope: Floats,
    ) -> None:
        """Given the gradient by both results of the last `bixel_mu`, add that by the tips and MU."""
        self._cell_slopes.put(self._cells, bixel_slope)
        np.matmul(self._back_across, self._cell_slopes @ self._back_along, out=self._rises)
        self._rises += stray_price * self._stray
        self._head.gradient_from_rises(mu, tips_slope, mu_slope)


def _along(places_mm: Floats, edges_mm: Floats, jaws_mm: tuple[float, float]) -> Floats:
    """Return `_share_beyond`, carried on straight past the jaws.

    The head model spreads an edge over three pixels, which rounds every border between bixels by
    about a millimetre. This keeps it from putting fluence behind a jaw that stands on a border.
    """
    at_jaw_mm = places_mm.clip(*jaws_mm)
    mirrored_mm = 2 * at_jaw_mm - places_mm
    return 2 * _share_beyond(at_jaw_mm, edges_mm) - _share_beyond(mirrored_mm, edges_mm)


def _share_beyond(places_mm: Floats, edges_mm: Floats) -> Floats:
    """Return `[place, cell]`: the share of each cell between the edges that lies beyond a place."""
    return ((edges_mm[1:] - places_mm[:, None]) / np.diff(edges_mm)).clip(0, 1)
