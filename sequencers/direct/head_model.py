"""The blurred fluence of a motion through the real head, and the gradient of anything made of it.

The motion is looked at in samples. At each, every strip has a left and a right edge, which are
booked as a rise and a fall on the pixels. Summing along the leaves gives the fluence. Each
`_back_to` kernel is the adjoint of one of those steps, so the whole gradient costs one more pass.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints, centres, merged_edges
from mlc_model.axes import Axis
from mlc_model.compiled import in_place_kernel, in_place_vector_kernel
from sequencers.direct.field import Field
from sequencers.direct.motion import LEFT, RIGHT, Motion
from sequencers.direct.pixels import BLUR_REACH, BLUR_TAPS, PIXEL_MM, PixelGrid
from sequencers.direct.strips import FieldStrips, cut_into_strips

_MOST_SAMPLES = 16


class _Samples(NamedTuple):
    """The moments at which a motion is looked at.

    Each lies a share `onward` of the way from its `point` to its `next_point`, and stands for a
    `portion` of that point's MU. The Y jaws then leave `in_view[strip, sample]` of a strip open.
    """

    point: Ints
    next_point: Ints
    onward: Floats
    portion: Floats
    sector: Ints
    in_view: Floats


class _Work(NamedTuple):
    """What the forward pass leaves for the adjoint.

    `inward[opening, bank, sample]` is a left edge, or minus a right edge, so that in both banks the
    greater value covers more. `first_share[overlap]` is how much of an overlap's edge is due to
    its first opening. `rises[sector, strip, pixel]` are the steps of the fluence along a strip.
    """

    inward: Floats
    first_share: Floats
    rises: Floats
    inward_slope: Floats
    line: Floats


class HeadModel:
    """Computes the fluence of motions that share their points, jaws and sectors with `motion`.

    A dynamic motion is sampled about once in every `spacing_mm` that its quickest tip goes.
    """

    def __init__(
        self, field: Field, grid: PixelGrid, motion: Motion, spacing_mm: float = 4.0
    ) -> None:
        self._first_mm = grid.x.first_mm
        self._tip_offset_mm = field.machine.mlc.tip_offset_mm
        self.strips = cut_into_strips(field, motion.jaws_mm, grid.y)
        self._samples = _sampled(motion, self.strips, spacing_mm)
        sectors, count = motion.sectors, len(self._samples.point)
        overlaps, strips = len(self.strips.overlaps), len(self.strips.opening)
        self._work = _Work(
            inward=np.zeros((field.pairs + 1 + overlaps, 2, count)),
            first_share=np.zeros((overlaps, 2, count)),
            rises=np.zeros((sectors, strips, grid.x.size)),
            inward_slope=np.zeros((field.pairs + 1 + overlaps, 2, count)),
            line=np.zeros((2, grid.x.size + 2 * BLUR_REACH)),
        )
        # The pixels' limits stand in for jaws that are absent or wide open.
        jaws = _at_samples(motion.jaws_mm, self._samples).clip(*grid.x.usable_mm)
        self._work.inward[field.pairs] = jaws[:, Axis.LEFT_JAW], -jaws[:, Axis.RIGHT_JAW]
        self._fluence = np.zeros((sectors, grid.y.size, grid.x.size))

    def fluence(self, tips_mm: Floats, mu: Floats, softness_mm: float) -> Floats:
        """Return the blurred MU as `[sector, y, x]`, in an array that the next call reuses.

        Where two tips over one strip are within `softness_mm` of each other, both shape its edge.
        That rounds off the kink at which one takes over from the other.
        """
        self.rises(tips_mm, mu, softness_mm)
        self._fluence.fill(0.0)
        _blur(self.strips, self._work, self._fluence)
        return self._fluence

    def rises(self, tips_mm: Floats, mu: Floats, softness_mm: float) -> Floats:
        """Return the steps of the MU along each strip as `[sector, strip, pixel]`, before the blur.

        The steps of one edge have their centroid half a pixel beyond it. The array is reused.
        """
        _sample_tips(self._samples, tips_mm, self._tip_offset_mm, self._work.inward)
        _overlap(self.strips.overlaps, softness_mm, self._work)
        self._work.rises.fill(0.0)
        _book_edges(self.strips, self._samples, mu, self._first_mm, self._work)
        return self._work.rises

    def gradient(
        self, fluence_slope: Floats, mu: Floats, tips_slope: Floats, mu_slope: Floats
    ) -> None:
        """Given a gradient by the pixels of the last `fluence`, add that by its tips and MU."""
        _back_to_rises(self.strips, fluence_slope, self._work)
        self.gradient_from_rises(mu, tips_slope, mu_slope)

    def gradient_from_rises(self, mu: Floats, tips_slope: Floats, mu_slope: Floats) -> None:
        """Do as `gradient`, once the array of `rises` is overwritten with a gradient by them."""
        self._work.inward_slope.fill(0.0)
        _back_to_edges(self.strips, self._samples, mu, self._first_mm, self._work, mu_slope)
        _back_to_pairs(self.strips.overlaps, self._work)
        _back_to_tips(self._samples, self._work.inward_slope, tips_slope)


def _pieces(motion: Motion) -> tuple[Ints, Floats, Floats]:
    """Return the point, the start and the length of each piece of a step that lies in one sector."""
    places = np.arange(motion.points + 1.0)
    if motion.dynamic and motion.sectors > 1:
        crossings = np.interp(np.arange(1, motion.sectors), motion.progress, places[:-1])
        places = merged_edges(places, crossings)
    point = centres(places).astype(np.int64)
    lit = motion.beam_on[point]
    return point[lit], (places[:-1] - point)[lit], np.diff(places)[lit]


def _sampled(motion: Motion, strips: FieldStrips, spacing_mm: float) -> _Samples:
    point, start, length = _pieces(motion)
    counts = np.ones(len(point), np.int64)
    if motion.dynamic:
        moves_mm = np.abs(np.diff(motion.tips_mm, axis=1)).max(axis=(0, 2))[point]
        # Too few samples show as ripples, which matter less in a step of few MU.
        moves_mm *= np.sqrt(motion.mu[point] / motion.mu[point].mean()).clip(max=1.0)
        counts = np.ceil(length * (moves_mm / spacing_mm).clip(2, _MOST_SAMPLES)).astype(np.int64)
    piece = np.arange(len(point)).repeat(counts)
    within_piece = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
    portion = (length / counts)[piece]
    samples = _Samples(
        point=point[piece],
        next_point=point[piece] + 1 if motion.dynamic else point[piece],
        onward=start[piece] + (within_piece + 0.5) * portion,
        portion=portion,
        sector=np.empty(0, np.int64),
        in_view=np.empty(0),
    )
    sector = motion.sector_at(_at_samples(motion.progress[:, None], samples)[:, 0])
    jaws = _at_samples(motion.jaws_mm, samples)
    low, high = strips.sides_mm[:, :1], strips.sides_mm[:, 1:]
    seen_mm = np.minimum(high, jaws[:, Axis.UPPER_JAW]) - np.maximum(low, jaws[:, Axis.LOWER_JAW])
    return samples._replace(sector=sector, in_view=np.maximum(seen_mm, 0) / (high - low))


def _at_samples(values: Floats, samples: _Samples) -> Floats:
    start, end = values[samples.point], values[samples.next_point]
    return start + samples.onward[:, None] * (end - start)


@in_place_kernel
def _sample_tips(samples: _Samples, tips_mm: Floats, tip_offset_mm: float, inward: Floats) -> None:
    """Find where each leaf's shadow begins at each sample."""
    for bank in range(2):
        sign = 1.0 if bank == LEFT else -1.0
        for sample in range(len(samples.point)):
            start, end = (
                tips_mm[bank, samples.point[sample]],
                tips_mm[bank, samples.next_point[sample]],
            )
            onward = samples.onward[sample]
            for pair in range(len(start)):
                tip_mm = start[pair] + onward * (end[pair] - start[pair])
                inward[pair, bank, sample] = sign * tip_mm - tip_offset_mm


@in_place_kernel
def _back_to_tips(samples: _Samples, inward_slope: Floats, tips_slope: Floats) -> None:
    for bank in range(2):
        sign = 1.0 if bank == LEFT else -1.0
        for sample in range(len(samples.point)):
            start = tips_slope[bank, samples.point[sample]]
            end = tips_slope[bank, samples.next_point[sample]]
            onward = samples.onward[sample]
            for pair in range(len(start)):
                slope = sign * inward_slope[pair, bank, sample]
                start[pair] += (1 - onward) * slope
                end[pair] += onward * slope


@in_place_vector_kernel
def _overlap(overlaps: Ints, softness_mm: float, work: _Work) -> None:
    """Give each overlap the greater edge of its two openings, with a parabola over the kink."""
    inward, first_overlap = work.inward, len(work.inward) - len(overlaps)
    sharpness = 1 / softness_mm
    for overlap in range(len(overlaps)):
        for bank in range(2):
            first, second = inward[overlaps[overlap, 0], bank], inward[overlaps[overlap, 1], bank]
            edge, first_share = (
                inward[first_overlap + overlap, bank],
                work.first_share[overlap, bank],
            )
            for sample in range(len(edge)):
                lead = first[sample] - second[sample]
                share = min(max(0.5 + 0.5 * lead * sharpness, 0.0), 1.0)
                first_share[sample] = share
                edge[sample] = second[sample] + share * (lead + softness_mm * (1 - share))


@in_place_vector_kernel
def _back_to_pairs(overlaps: Ints, work: _Work) -> None:
    slopes, first_overlap = work.inward_slope, len(work.inward) - len(overlaps)
    for overlap in range(len(overlaps) - 1, -1, -1):
        for bank in range(2):
            first, second = slopes[overlaps[overlap, 0], bank], slopes[overlaps[overlap, 1], bank]
            slope, first_share = (
                slopes[first_overlap + overlap, bank],
                work.first_share[overlap, bank],
            )
            for sample in range(len(slope)):
                first[sample] += first_share[sample] * slope[sample]
                second[sample] += (1 - first_share[sample]) * slope[sample]


@in_place_kernel
def _nearest_pixel(edge_mm: float, first_mm: float) -> tuple[np.uint64, float]:
    """Return the first of the three pixels that an edge is booked on, and its offset from the second.

    The index is unsigned, which spares Numba's test for a negative one at every use.
    """
    place = (edge_mm - first_mm) * (1 / PIXEL_MM)
    pixel = int(place)
    return np.uint64(pixel), place - pixel - 0.5


_SECOND, _THIRD = np.uint64(1), np.uint64(2)


@in_place_kernel
def _book_edges(
    strips: FieldStrips, samples: _Samples, mu: Floats, first_mm: float, work: _Work
) -> None:
    """Book each open strip's left edge as a rise and its right edge as a fall."""
    rises, inward = work.rises, work.inward
    for sample in range(len(samples.point)):
        sample_mu = mu[samples.point[sample]] * samples.portion[sample]
        sector = np.uint64(samples.sector[sample])
        for strip in range(len(strips.opening)):
            opening = np.uint64(strips.opening[strip])
            left_mm, right_mm = inward[opening, LEFT, sample], -inward[opening, RIGHT, sample]
            height = sample_mu * samples.in_view[strip, sample]
            if not right_mm > left_mm or height == 0:
                continue
            for edge_mm, step in ((left_mm, height), (right_mm, -height)):
                pixel, offset = _nearest_pixel(edge_mm, first_mm)
                rises[sector, strip, pixel] += step * 0.5 * (0.5 - offset) ** 2
                rises[sector, strip, pixel + _SECOND] += step * (0.75 - offset**2)
                rises[sector, strip, pixel + _THIRD] += step * 0.5 * (0.5 + offset) ** 2


@in_place_kernel
def _back_to_edges(
    strips: FieldStrips,
    samples: _Samples,
    mu: Floats,
    first_mm: float,
    work: _Work,
    mu_slope: Floats,
) -> None:
    rise_slopes, inward, inward_slope = work.rises, work.inward, work.inward_slope
    for sample in range(len(samples.point)):
        point, portion = samples.point[sample], samples.portion[sample]
        sector = np.uint64(samples.sector[sample])
        by_mu = 0.0
        for strip in range(len(strips.opening)):
            opening = np.uint64(strips.opening[strip])
            left_mm, right_mm = inward[opening, LEFT, sample], -inward[opening, RIGHT, sample]
            share = portion * samples.in_view[strip, sample]
            # A pair that is just shut has a gradient too: it may be worth opening.
            if not right_mm >= left_mm or share == 0:
                continue
            for bank, edge_mm, sign in ((LEFT, left_mm, 1.0), (RIGHT, right_mm, -1.0)):
                pixel, offset = _nearest_pixel(edge_mm, first_mm)
                before = rise_slopes[sector, strip, pixel]
                middle = rise_slopes[sector, strip, pixel + _SECOND]
                after = rise_slopes[sector, strip, pixel + _THIRD]
                tilt, bend = 0.5 * (after - before), before - 2 * middle + after
                by_mu += sign * share * (middle + offset * tilt + 0.5 * bend * (offset**2 + 0.25))
                by_edge = (tilt + offset * bend) * (1 / PIXEL_MM)
                inward_slope[opening, bank, sample] += share * mu[point] * by_edge
        mu_slope[point] += by_mu


@in_place_vector_kernel
def _smooth(padded: Floats, out: Floats) -> None:
    """Apply the Gaussian to a line that has `BLUR_REACH` zeros at either end."""
    for pixel in range(len(out)):
        total = 0.0
        for tap in range(2 * BLUR_REACH + 1):
            total += BLUR_TAPS[tap] * padded[pixel + tap]
        out[pixel] = total


@in_place_vector_kernel
def _blur(strips: FieldStrips, work: _Work, fluence: Floats) -> None:
    """Sum each strip's rises along the leaves, blur that, and spread it across them."""
    sectors, _, width = fluence.shape
    padded, along = work.line[0], work.line[1, :width]
    summed = padded[BLUR_REACH : BLUR_REACH + width]
    for sector in range(sectors):
        for strip in range(len(strips.opening)):
            rises, total = work.rises[sector, strip], 0.0
            for x in range(width):
                total += rises[x]
                summed[x] = total
            _smooth(padded, along)
            for y in range(strips.pixel_range[strip, 0], strips.pixel_range[strip, 1]):
                row, share = fluence[sector, y], strips.profile[strip, y]
                for x in range(width):
                    row[x] += share * along[x]


@in_place_vector_kernel
def _back_to_rises(strips: FieldStrips, fluence_slope: Floats, work: _Work) -> None:
    """Overwrite the rises with the gradient by them."""
    sectors, _, width = fluence_slope.shape
    padded, along = work.line[0], work.line[1, :width]
    gathered = padded[BLUR_REACH : BLUR_REACH + width]
    for sector in range(sectors):
        for strip in range(len(strips.opening)):
            for x in range(width):
                gathered[x] = 0.0
            for y in range(strips.pixel_range[strip, 0], strips.pixel_range[strip, 1]):
                row, share = fluence_slope[sector, y], strips.profile[strip, y]
                for x in range(width):
                    gathered[x] += share * row[x]
            _smooth(padded, along)
            rise_slopes, total = work.rises[sector, strip], 0.0
            for x in range(width - 1, -1, -1):
                total += along[x]
                rise_slopes[x] = total
