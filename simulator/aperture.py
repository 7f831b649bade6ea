"""A beam's opening while the beam is on, integrated through jaws, every MLC layer and the head.

In this module "along" is the direction of leaf travel, and "across" the other one.
"""

from collections import defaultdict
from copy import copy
from itertools import compress, product
from math import prod
from typing import NamedTuple, Self

import numpy as np

from mlc_model.arrays import Bools, Floats, Ints, at_places, centres, merged_edges
from mlc_model.axes import Axis
from mlc_model.leaf_physics import LeafPhysics
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.plan import Beam, Layer
from simulator.exposure import BeamOnMotion, Strips, add_to_pixels, strip_exposures
from simulator.gantry_cuts import places_with_cuts

Box = tuple[float, float, float, float]
"""Least and greatest x, then least and greatest y."""

_OPAQUE = LeafPhysics()
_LARGEST_HALF_FIELD_MM = 200.0
_BESIDE_EDGE_MM = 1e-4


class _Division(NamedTuple):
    """What decides how the field is divided into strips."""

    layers: tuple[int, ...]
    half_groove_mm: float
    cuts_for_jaws_mm: tuple[float, ...]


class Aperture:
    """A beam, ready to be integrated on any grid. What has been integrated once is kept.

    Attributes:
        beam: The beam.
    """

    def __init__(self, beam: Beam) -> None:
        self.beam, self._layout = beam, beam.layout
        points = np.flatnonzero(beam.irradiated)
        axes = beam.axes(points)
        # Within a run of points at which nothing moves, only the first and last matter.
        moves = (axes[1:] != axes[:-1]).any(axis=1)
        needed = np.append(moves, True) | np.append(True, moves)
        if len(points) and not needed.all():
            points, axes = points[needed], axes[needed]
        self._set_points(beam.mu[points], np.ascontiguousarray(axes.T), np.zeros(0))
        self._boxes: dict[LeafPhysics, Box] = {}
        self._strips: dict[_Division, Strips] = {}
        self._exposures: dict[tuple[_Division, float], list[tuple[Floats, Floats]]] = defaultdict(
            list
        )

    @property
    def sector_mu(self) -> Floats:
        """The MU of each sector; see `cut_at`."""
        return np.bincount(self._motion.step_part, self._motion.step_mu, self._sectors).astype(
            float
        )

    def cut_at(self, gantry_deg: Floats) -> Self:
        """Return the same aperture, cut into sectors at these ascending, unwrapped angles."""
        tips, cut = self._motion.tips, copy(self)
        places = places_with_cuts(tips[self._layout.gantry], gantry_deg)
        cut._set_points(at_places(self._mu, places), at_places(tips, places, -1), gantry_deg)
        return cut

    def box(self, head: LeafPhysics = _OPAQUE) -> Box:
        """Return bounds outside which there is no fluence."""
        if head not in self._boxes:
            self._boxes[head] = self._box(head)
        return self._boxes[head]

    def fluence(
        self, x_edges_mm: Floats, y_edges_mm: Floats, head: LeafPhysics = _OPAQUE
    ) -> Floats:
        """Return the mean MU in each pixel as `[y, x]`."""
        return self._fluence(x_edges_mm, y_edges_mm, head, by_sector=False)[0]

    def fluence_by_sector(
        self, x_edges_mm: Floats, y_edges_mm: Floats, head: LeafPhysics
    ) -> Floats:
        """Return the mean MU in each pixel as `[sector, y, x]`; see `cut_at`."""
        return self._fluence(x_edges_mm, y_edges_mm, head, by_sector=True)

    def tongue_groove_underdose(self, along_mm: Floats) -> Floats:
        """Return `[leaf edge, pixel]`: the lesser side's MU, less the MU with both sides open."""
        inner_edges = [layer.edges_mm[1:-1] for layer in self.beam.layers if layer.pairs > 1]
        if not inner_edges or not len(self._motion.step_mu):
            return np.zeros((1, len(along_mm) - 1))
        edges, layers = merged_edges(*inner_edges), tuple(range(len(self.beam.layers)))
        seen = self._in_view(layers, edges - _BESIDE_EDGE_MM, edges + _BESIDE_EDGE_MM)
        low, high = edges[seen] - _BESIDE_EDGE_MM, edges[seen] + _BESIDE_EDGE_MM
        below, above, both = (
            self._expose(self._bounded(layers, low, high, *probes), along_mm, 0.0, by_sector=False)[
                0
            ]
            for probes in ([low], [high], [low, high])
        )
        underdose = np.zeros((len(edges), len(along_mm) - 1))
        underdose[seen] = np.minimum(below, above) - both
        return np.where(underdose > 1e-10 * self.beam.total_mu, underdose, 0.0)

    def _set_points(self, mu: Floats, tips: Floats, cuts_deg: Floats) -> None:
        lower_jaw, upper_jaw = tips[self._layout.jaws_across]
        sector_of_step = np.searchsorted(cuts_deg, centres(tips[self._layout.gantry]))
        self._mu, self._sectors = mu, len(cuts_deg) + 1
        self._motion = BeamOnMotion(tips, lower_jaw, upper_jaw, np.diff(mu), sector_of_step)
        self._in_one_part = self._motion._replace(step_part=np.zeros_like(sector_of_step))
        self._cross_jaw_ranges_mm = [
            (float(jaw.min()), float(jaw.max())) for jaw in (lower_jaw, upper_jaw) if len(jaw)
        ]

    def _box(self, head: LeafPhysics) -> Box:
        if not len(self._motion.step_mu):
            return 0.0, 0.0, 0.0, 0.0
        left_jaw, right_jaw, lower_jaw, upper_jaw = self._motion.tips[self._layout.jaws]
        along = [left_jaw.min(), right_jaw.max()]
        across = [lower_jaw.min(), upper_jaw.max()]
        half_field_mm = _LARGEST_HALF_FIELD_MM
        for number, layer in enumerate(self.beam.layers):
            left = self._motion.tips[self._layout.left_bank(number)] - head.tip_offset_mm
            right = self._motion.tips[self._layout.right_bank(number)] + head.tip_offset_mm
            half_field_mm = max(
                half_field_mm, -left.min(), right.max(), np.abs(layer.edges_mm).max()
            )
            if head.transmission:
                continue
            lows, highs = layer.edges_mm[:-1], layer.edges_mm[1:]
            used = (highs > across[0]) & (lows < across[1])
            used[used] = _may_open(left[used], right[used], left_jaw, right_jaw)
            if used.any():
                along = [max(along[0], left[used].min()), min(along[1], right[used].max())]
                across = [max(across[0], lows[used][0]), min(across[1], highs[used][-1])]
        ends = along + across if self.beam.leaf_axis == "x" else across + along
        # A jaw that the beam lacks is infinitely far out; the largest field stands in for it.
        x_low, x_high, y_low, y_high = (
            float(end if abs(end) < MAX_POSITION_MM else np.sign(end) * half_field_mm)
            for end in ends
        )
        return x_low, max(x_low, x_high), y_low, max(y_low, y_high)

    def _fluence(self, x_mm: Floats, y_mm: Floats, head: LeafPhysics, by_sector: bool) -> Floats:
        """Each layer passes `transmission` everywhere, and the rest through its opening.

        Multiplied out, that is a weighted sum of the fluence through each subset of opaque layers.
        """
        along_x = self.beam.leaf_axis == "x"
        along, across = (x_mm, y_mm) if along_x else (y_mm, x_mm)
        total = np.zeros((self._sectors if by_sector else 1, len(across) - 1, len(along) - 1))
        all_layers = range(len(self.beam.layers))
        for is_opaque in product((True, False), repeat=len(all_layers)):
            weight = prod(
                1 - head.transmission if each else head.transmission for each in is_opaque
            )
            if not weight or not len(self._motion.step_mu):
                continue
            layers = tuple(compress(all_layers, is_opaque))
            leaves = head if layers else _OPAQUE
            division = _Division(layers, leaves.tongue_groove_mm / 2, self._cuts_for_jaws(across))
            if division not in self._strips:
                self._strips[division] = self._divided(division)
            exposure = self._exposure(division, along, leaves.tip_offset_mm, by_sector)
            add_to_pixels(total, across, self._strips[division], exposure, weight)
        return total if along_x else total.transpose(0, 2, 1)

    def _exposure(
        self, division: _Division, along: Floats, offset_mm: float, by_sector: bool
    ) -> Floats:
        """Return the exposure of a division's strips, cut from an earlier one where that covers it."""
        known = self._exposures[division, offset_mm]
        if not by_sector:
            for edges, whole in known:
                first = int(edges.searchsorted(along[0]))
                if np.array_equal(edges[first : first + len(along)], along):
                    return np.ascontiguousarray(whole[:, :, first : first + len(along) - 1])
        exposure = self._expose(self._strips[division], along, offset_mm, by_sector)
        known.append((along, exposure.sum(axis=0, keepdims=True) if by_sector else exposure))
        return exposure

    def _expose(self, strips: Strips, along: Floats, offset_mm: float, by_sector: bool) -> Floats:
        if by_sector:
            return strip_exposures(self._motion, self._sectors, strips, along, offset_mm)
        return strip_exposures(self._in_one_part, 1, strips, along, offset_mm)

    def _cuts_for_jaws(self, across: Floats) -> tuple[float, ...]:
        """Return the ends of each cross jaw's travel, and the pixel edges between them.

        The fluence varies across a strip that a jaw moves in, so there each pixel needs its own.
        """
        cuts = []
        for least, most in self._cross_jaw_ranges_mm:
            cuts += [least, most]
            if most > least:
                cuts += across[(across > least) & (across < most)].tolist()
        return tuple(cuts)

    def _divided(self, division: _Division) -> Strips:
        """Return strips cut at every leaf edge, plus and minus half the tongue and groove."""
        half_mm, cuts = division.half_groove_mm, [np.array(division.cuts_for_jaws_mm)]
        for number in division.layers:
            edges = self.beam.layers[number].edges_mm
            cuts += [edges[[0, -1]], edges[1:-1] - half_mm, edges[1:-1] + half_mm]
        edges = merged_edges(*cuts)
        seen = self._in_view(division.layers, edges[:-1], edges[1:])
        middle = centres(edges)[seen]
        probes = [middle - half_mm, middle + half_mm] if half_mm else [middle]
        return self._bounded(division.layers, edges[:-1][seen], edges[1:][seen], *probes)

    def _in_view(self, layers: tuple[int, ...], low_mm: Floats, high_mm: Floats) -> Ints:
        """Return the strips that the jaws ever uncover. Beyond a layer's last leaf nothing passes."""
        seen = (high_mm > self._motion.lower_jaw.min()) & (low_mm < self._motion.upper_jaw.max())
        middle_mm = (low_mm + high_mm) / 2
        for number in layers:
            edges = self.beam.layers[number].edges_mm
            seen &= (middle_mm > edges[0]) & (middle_mm < edges[-1])
        return np.flatnonzero(seen)

    def _bounded(
        self, layers: tuple[int, ...], low_mm: Floats, high_mm: Floats, *probes_mm: Floats
    ) -> Strips:
        """Return strips that are open only where the jaws and the pairs at every probe all are."""
        lefts, rights = np.empty((2, len(low_mm), 1 + len(layers) * len(probes_mm)), np.int64)
        lefts[:, 0] = self._layout.column(Axis.LEFT_JAW)
        rights[:, 0] = self._layout.column(Axis.RIGHT_JAW)
        for column, (number, probe_mm) in enumerate(product(layers, probes_mm), 1):
            pair = _pair_at(self.beam.layers[number], probe_mm)
            lefts[:, column] = self._layout.left_bank(number).start + pair
            rights[:, column] = self._layout.right_bank(number).start + pair
        return Strips(low_mm, high_mm, lefts, rights)


def _pair_at(layer: Layer, across_mm: Floats) -> Ints:
    return np.searchsorted(layer.edges_mm[1:-1], across_mm)


def _may_open(left_mm: Floats, right_mm: Floats, left_jaw: Floats, right_jaw: Floats) -> Bools:
    """Return which pairs, as `[pair, point]`, may be open between the jaws at some moment.

    A gap can cross from behind one jaw to behind the other within a step, so each condition need
    hold at only one end of it.
    """
    conditions = (right_mm > left_mm, right_mm > left_jaw, left_mm < right_jaw)
    in_step = [holds[:, :-1] | holds[:, 1:] for holds in conditions]
    return np.logical_and.reduce(in_step).any(axis=1)
