"""The image that a panel should record of a beam. `Panel` gives the formula."""

from functools import lru_cache
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import erf, ndtr

from machine_profiles.energy import Energy
from machine_profiles.machine import Machine
from machine_profiles.panel import OFF_AXIS_STEP_MM, Panel
from mlc_model.arrays import Floats, centres
from mlc_model.leaf_physics import LeafPhysics
from mlc_model.plan import Beam
from mlc_model.portal_image import rotation
from simulator.fluence import Aperture, Box, pixel_grid

NO_LEAVES = LeafPhysics(transmission=1.0)
"""Leaves that stop nothing, so that the jaws alone shape the field."""

_SOFT_TIP_MM = 4.0
"""The depth of a leaf's tip through which `Panel.tip_share` passes."""
_FURTHEST_MM = 350.0
_FLUENCE_PIXEL_MM = 0.5
_TILT_ARM_MM = 100.0
_REFERENCE_HALF_MM = 50.0
"""`Panel.gain` is the reading on the axis of a 10 x 10 cm field."""
_WIDE_SIGMA_MM = 4.0
"""A Gaussian wider than this is applied to blocks of pixels, which is quicker and as good."""
_BLOCK_PIXELS = 4
_BLURS_KEPT = 12
_BESIDE_LEAVES_MM = 20.0
_LEAKAGE_SIGMA_MM = 10.0
"""Images of an HD120 show its shadow ending that far beyond the outer leaves, and that softly."""
_GAP_BELOW_CHAMBER_MM = 0.5
_TRANSMISSION_OF_CHAMBER = 0.8
"""How a typical panel sees the leaves, against the values measured in water."""


def own_panel(machine: Machine, beam: Beam) -> Panel | None:
    """Return the machine's panel, unless it has none or it was calibrated at another energy."""
    panel = machine.panel
    if panel and panel.energy and not Energy.parse(panel.energy).matches(machine.energy_of(beam)):
        return None
    return panel


def with_leaves(panel: Panel, machine: Machine, beam: Beam) -> Panel:
    """Return a panel with any missing gap or transmission estimated from those of the beam's energy."""
    mlc = machine.for_beam(beam).mlc
    # Leaves with no gap at all are ideal ones, and stay so.
    gap_mm = mlc.dosimetric_gap_mm and mlc.dosimetric_gap_mm - _GAP_BELOW_CHAMBER_MM
    typical = {
        "dosimetric_gap_mm": gap_mm,
        "transmission": _TRANSMISSION_OF_CHAMBER * mlc.transmission,
    }
    return Panel.parse(typical | panel.model_dump())


def within_reach(box: Box) -> Box:
    """Return the part of a box that any linac's beam could reach."""
    x_low, x_high, y_low, y_high = np.clip(box, -_FURTHEST_MM, _FURTHEST_MM).tolist()
    return x_low, x_high, y_low, y_high


def behind_one_jaw_mu(beam: Beam, machine: Machine, x_mm: Floats, y_mm: Floats) -> Floats:
    """Return, as `[y, x]`, the beam's MU beyond the outer leaves, where only a cross jaw stops them."""
    layers = machine.mlc.layer_edges_mm
    along_x = beam.leaf_axis == "x"
    if len(layers) != 1 or (beam.y_jaws_mm if along_x else beam.x_jaws_mm) is None:
        return np.zeros((len(y_mm), len(x_mm)))
    along_mm, across_mm = (x_mm, y_mm) if along_x else (y_mm, x_mm)
    jaws_mm = beam.axes(np.flatnonzero(beam.irradiated))[:, beam.layout.jaws_along].mean(axis=0)
    shielded_mm = layers[0][[0, -1]] + [-_BESIDE_LEAVES_MM, _BESIDE_LEAVES_MM]
    between_jaws = _gaussian_weights(along_mm, jaws_mm, _LEAKAGE_SIGMA_MM)
    beyond_leaves = 1 - _gaussian_weights(across_mm, shielded_mm, _LEAKAGE_SIGMA_MM)
    mu = beam.total_mu * beyond_leaves * between_jaws.T
    return mu if along_x else mu.T


class _Leaves(NamedTuple):
    """The values of a panel on which the fluence depends."""

    dosimetric_gap_mm: float
    transmission: float
    tip_share: float
    edge_leakage_mm: float


class ImagePredictor:
    """Predicts one beam's image at fixed points, for any panel.

    The latest fluences and blurs are kept, since a calibration changes one value at a time.

    Args:
        beam: The beam, planned or delivered.
        machine: Gives the MLC's width, and the tongue and groove, for which a panel has no value.
        x_mm, y_mm: The columns and the rows at which to predict, in the collimator's axes.
    """

    def __init__(self, beam: Beam, machine: Machine, x_mm: Floats, y_mm: Floats) -> None:
        self._radius_mm = np.hypot(x_mm, y_mm[:, None])
        # The tilt is the panel's, and does not turn with the collimator.
        per_x, per_y = rotation(beam.collimator_deg)[1]
        self._towards_gantry_mm = per_x * x_mm + per_y * y_mm[:, None]

        self._behind_jaw_mu = behind_one_jaw_mu(beam, machine, x_mm, y_mm)
        grid = _FluenceGrid(beam, machine.for_beam(beam).mlc.tongue_groove_mm)
        fluences = lru_cache(maxsize=2)(grid.fluences)

        @lru_cache(maxsize=_BLURS_KEPT)
        def weights(x_sigma_mm: float, y_sigma_mm: float, step: int) -> tuple[Floats, Floats]:
            return (
                _gaussian_weights(x_mm, grid.x_edges_mm[::step], x_sigma_mm),
                _gaussian_weights(y_mm, grid.y_edges_mm[::step], y_sigma_mm),
            )

        @lru_cache(maxsize=_BLURS_KEPT)
        def blurred(leaves: _Leaves, x_sigma_mm: float, y_sigma_mm: float) -> Floats:
            """Convolve by a product of matrices, which needs no margin however wide the Gaussian is."""
            pixels, blocks = fluences(leaves)
            is_wide = min(x_sigma_mm, y_sigma_mm) > _WIDE_SIGMA_MM
            fluence, step = (blocks, _BLOCK_PIXELS) if is_wide else (pixels, 1)
            over_x, over_y = weights(x_sigma_mm, y_sigma_mm, step)
            return np.linalg.multi_dot([over_y, fluence, over_x.T])

        self._blurred = blurred

    def image(self, panel: Panel) -> Floats:
        """Return the image as `[y, x]`. The panel must state its gap and its transmission."""
        assert panel.dosimetric_gap_mm is not None and panel.transmission is not None
        leaves = _Leaves(
            panel.dosimetric_gap_mm, panel.transmission, panel.tip_share, panel.edge_leakage_mm
        )
        gaussians = (
            (1 - panel.halo_share - panel.tail_share, panel.core_mm, panel.core_mm),
            (panel.halo_share, panel.halo_mm, panel.halo_mm * panel.y_stretch),
            (panel.tail_share, panel.tail_mm, panel.tail_mm * panel.y_stretch),
        )
        spread = sum(share * self._blurred(leaves, *sigmas_mm) for share, *sigmas_mm in gaussians)
        in_reference_field = sum(
            share * erf(_REFERENCE_HALF_MM / (sqrt(2) * np.array(sigmas_mm))).prod()
            for share, *sigmas_mm in gaussians
        )
        radii_mm = OFF_AXIS_STEP_MM * np.arange(len(panel.off_axis_ratios))
        off_axis = np.interp(self._radius_mm, radii_mm, panel.off_axis_ratios)
        tilted = 1 + panel.tilt * self._towards_gantry_mm / _TILT_ARM_MM
        in_field = off_axis * tilted * spread / in_reference_field
        return panel.gain * (in_field + panel.jaw_leakage * self._behind_jaw_mu)


class _FluenceGrid:
    """A beam's fluence between its jaws, through the leaves as a panel sees them."""

    def __init__(self, beam: Beam, tongue_groove_mm: float) -> None:
        self._beam, self._aperture, self._tongue_groove_mm = beam, Aperture(beam), tongue_groove_mm
        # The grid is laid out in whole blocks, and then divided.
        blocks = pixel_grid(
            within_reach(self._aperture.box(NO_LEAVES)), _BLOCK_PIXELS * _FLUENCE_PIXEL_MM
        )
        self.x_edges_mm, self.y_edges_mm = (
            np.linspace(edges[0], edges[-1], _BLOCK_PIXELS * (len(edges) - 1) + 1)
            for edges in blocks
        )
        self._between_jaws = self._through(NO_LEAVES)

    def fluences(self, leaves: _Leaves) -> tuple[Floats, Floats]:
        """Return the fluence in pixels, and in blocks of them."""
        fluence = self._between_jaws
        if self._beam.layers:
            # A soft tip is a mix of two sharp ones, whose mean gap is the dosimetric gap.
            inner_mm = leaves.dosimetric_gap_mm / 2 - leaves.tip_share * _SOFT_TIP_MM
            inner, outer = (
                self._through(LeafPhysics(leaves.transmission, offset_mm, self._tongue_groove_mm))
                for offset_mm in (inner_mm, inner_mm + _SOFT_TIP_MM)
            )
            fluence = inner + leaves.tip_share * (outer - inner)
        if len(self._beam.layers) == 1:
            shut_mu = (self._between_jaws - fluence) / (1 - leaves.transmission)
            fluence = fluence + leaves.edge_leakage_mm * self._edge_pattern() * shut_mu
        rows, columns = np.array(fluence.shape) // _BLOCK_PIXELS
        in_rows = fluence.reshape(rows, _BLOCK_PIXELS, -1).mean(axis=1)
        return fluence, in_rows.reshape(rows, columns, _BLOCK_PIXELS).mean(axis=2)

    def _through(self, physics: LeafPhysics) -> Floats:
        return self._aperture.fluence(self.x_edges_mm, self.y_edges_mm, physics)

    def _edge_pattern(self) -> Floats:
        """Return the leaf edges in each mm across the leaves, less their mean over each leaf."""
        along_x = self._beam.leaf_axis == "x"
        across_mm = centres(self.y_edges_mm if along_x else self.x_edges_mm)
        edges_mm = self._beam.layers[0].edges_mm
        # Each edge is shared between the two nearest pixels.
        nearness = 1 - np.abs(across_mm[:, None] - edges_mm[1:-1]) / _FLUENCE_PIXEL_MM
        lines = nearness.clip(0).sum(axis=1) / _FLUENCE_PIXEL_MM
        # Pixels beyond the outer leaves have neither lines nor a mean.
        per_leaf = np.concatenate(([0.0], 1 / np.diff(edges_mm), [0.0]))
        pattern = lines - per_leaf[np.searchsorted(edges_mm, across_mm)]
        return pattern[:, None] if along_x else pattern


def _gaussian_weights(points_mm: Floats, edges_mm: Floats, sigma_mm: float) -> Floats:
    """Return, as `[point, cell]`, the part of a Gaussian around each point that lies in each cell."""
    weights = np.diff(ndtr((edges_mm - points_mm[:, None]) / sigma_mm), axis=1)
    # Numbers close to underflow are slow to multiply.
    return np.where(weights > 1e-12, weights, 0.0)
