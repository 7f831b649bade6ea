"""Jumps that descent cannot make: a pair's openings in a few segments, chosen afresh all at once.

Descent slides a tip only while the error keeps falling, so it never learns that another segment
would serve a stretch of a row better. With the weights fixed, the best openings of a few segments
are a shortest path along the row.
"""

from dataclasses import replace

import numpy as np

from mlc_model.arrays import Floats, Ints, centres, merged_edges
from mlc_model.axes import Axis
from mlc_model.fluence_map import FluenceMap
from mlc_model.progress import heed_stop
from sequencers.direct.field import Field
from sequencers.direct.fit import Fit, Prices
from sequencers.direct.limits import limits_around
from sequencers.direct.motion import LEFT, RIGHT, Motion
from sequencers.direct.pixels import PIXEL_MM
from sequencers.direct.row_path import PairProblem, Path, path_of, reopen
from sequencers.direct.timing import pace_of

SEGMENTS_AT_ONCE = 4

_FORBIDDEN = 1e9
_MOST_SHARP_COLUMNS = 250
_SHARE_OF_DELAY = 0.6
"""A pair pays only this share of the delay that it causes, since others can then use that time."""

_KEEP_WITHIN_MM = 0.75 * PIXEL_MM
"""A tip that the path puts this near to where it was keeps the finer position that descent found."""


def searched_rows(fit: Fit, motion: Motion, prices: Prices, random: np.random.Generator) -> Motion:
    """Return a static motion after one pass over its pairs, each mending the blurred error."""
    fluence = fit.fluence(motion)
    # The error is a root, so a second is worth this much of its square.
    price_of_second = 2 * np.sqrt(fit.goal.squared_error(fluence)[0]) * prices.second
    errors = _BlurredErrors(fit, motion, fluence[0])
    return _RowSearch(fit, motion, errors, price_of_second).after_one_pass(random)


def rows_from_map(
    fit: Fit, motion: Motion, target: FluenceMap, random: np.random.Generator
) -> Motion:
    """Return a static motion whose pairs each make their own rows of a map, whatever the travel.

    This is not misled by neighbours that are still far off, and puts tips exactly on bixel edges.
    """
    return _RowSearch(fit, motion, _SharpErrors(fit.field, target), 0.0).after_one_pass(random)


class _BlurredErrors:
    """What each band lacks, as seen through the blur on the fit's own pixels."""

    def __init__(self, fit: Fit, motion: Motion, fluence: Floats) -> None:
        goal = fit.goal
        centres_mm = goal.grid.x.centres_mm
        self.edges_mm = np.append(centres_mm, centres_mm[-1] + PIXEL_MM) - PIXEL_MM / 2
        self.keep_within_mm = _KEEP_WITHIN_MM
        self._lacking, self._weight = goal.wanted[0] - fluence, goal.weight[0]
        jaws_mm = motion.jaws_mm[0, [Axis.LOWER_JAW, Axis.UPPER_JAW]]
        seen_mm = fit.field.band_edges_mm.clip(*jaws_mm)
        self._profiles = goal.grid.y.blurred_bands(seen_mm[:-1], seen_mm[1:])

    def of(self, bands: Ints, given: Floats) -> tuple[Floats, Floats]:
        """Return the MU lacking in each `[band, pixel]`, and the weight of its square."""
        profiles, across = self._reach(bands)
        # Neighbouring bands blur into each other. Counting that in the weight keeps a step short.
        weight = (profiles * profiles.sum(axis=0)) @ self._weight[across] + 1e-30
        return profiles @ (self._weight[across] * self._lacking[across]) / weight, weight

    def add(self, bands: Ints, change: Floats) -> None:
        """Note that those bands now get `change[band, pixel]` more MU."""
        profiles, across = self._reach(bands)
        self._lacking[across] -= profiles.T @ change

    def _reach(self, bands: Ints) -> tuple[Floats, slice]:
        reached = self._profiles[bands].sum(axis=0) > 1e-3
        across = slice(reached.argmax(), len(reached) - reached[::-1].argmax())
        return self._profiles[bands, across], across


class _SharpErrors:
    """What each band lacks of a map, on the map's own columns."""

    def __init__(self, field: Field, target: FluenceMap) -> None:
        low_mm, high_mm = field.travel_mm
        stride = int(np.ceil(len(target.x_edges_mm) / _MOST_SHARP_COLUMNS))
        inner_mm = target.x_edges_mm[::stride].clip(low_mm, high_mm)
        self.edges_mm = merged_edges(inner_mm, [low_mm, high_mm])
        self.keep_within_mm = 0.0
        self._wanted = target.values_on(self.edges_mm, field.band_edges_mm)

    def of(self, bands: Ints, given: Floats) -> tuple[Floats, Floats]:
        """Return the MU lacking in each `[band, pixel]`, and the weight of its square."""
        return self._wanted[bands] - given, np.tile(np.diff(self.edges_mm), (len(bands), 1))

    def add(self, bands: Ints, change: Floats) -> None:
        """Do nothing: without a blur, no band's error depends on another's."""


def _choices(segments: int, at_once: int, random: np.random.Generator) -> Ints:
    """Return `[choice, at_once]`: runs of neighbouring segments, which can most easily trade work."""
    firsts = np.arange(-random.integers(2), segments - at_once + 2, 2).clip(0, segments - at_once)
    return random.permutation(np.unique(firsts))[:, None] + np.arange(at_once)


class _RowSearch:
    """Poses each pair's problem from the present tips, and keeps the error map up to date."""

    def __init__(
        self,
        fit: Fit,
        motion: Motion,
        errors: _BlurredErrors | _SharpErrors,
        price_of_second: float,
    ) -> None:
        field = fit.field
        self._field, self._motion, self.tips_mm = field, motion, motion.tips_mm.copy()
        self._errors, self._edges_mm = errors, errors.edges_mm
        self._limits = limits_around(motion, field)
        self._price_of_second = price_of_second
        self._s_per_mm = pace_of(motion, field.machine, fit.rate_mu_s).s_per_mm
        self._longest_moves_mm = np.abs(np.diff(motion.tips_mm, axis=1)).max(axis=(0, 2))
        middles_mm = centres(field.band_edges_mm)
        self._band_pairs = np.array(
            [field.pairs_at(k, middles_mm) for k in range(len(field.fitted))]
        ).T
        self._offset_mm = field.machine.mlc.tip_offset_mm
        # One more opening than there are pairs: the last, which an index of -1 finds, is shut.
        self._openings = np.zeros((field.pairs + 1, motion.points, len(self._edges_mm) - 1))
        for pair in range(field.pairs):
            self._note_opening(pair)
        jaws_mm = motion.jaws_mm[:, [Axis.LEFT_JAW, Axis.RIGHT_JAW]].T
        self._through_jaws = motion.mu[:, None] * self._covered(*jaws_mm)

    def after_one_pass(self, random: np.random.Generator) -> Motion:
        """Improve each pair once, in random order."""
        at_once = min(SEGMENTS_AT_ONCE, self._motion.points)
        path = path_of(at_once)
        for pair in random.permutation(self._field.pairs):
            heed_stop()
            self._improve(int(pair), path, _choices(self._motion.points, at_once, random))
        return replace(self._motion, tips_mm=self.tips_mm)

    def _improve(self, pair: int, path: Path, choices: Ints) -> None:
        """Choose the pair's openings afresh in each choice of segments."""
        bands = np.flatnonzero((self._band_pairs == pair).any(axis=1))
        gain = np.stack([self._gain(pair, band) for band in bands.tolist()], axis=1)
        now = gain * self._openings[pair, :, None]
        before = now.sum(axis=0)
        row = PairProblem(gain, now, *self._errors.of(bands, before), self._tip_cost(pair))
        edges_mm = self.tips_mm[:, :, pair].T + np.array([-self._offset_mm, self._offset_mm])
        edges_mm = np.ascontiguousarray(edges_mm)
        for segments in choices:
            reopen(row, path, segments, self._edges_mm, self._errors.keep_within_mm, edges_mm)
        middle_mm = edges_mm.mean(axis=1)
        self.tips_mm[LEFT, :, pair] = np.minimum(edges_mm[:, LEFT] + self._offset_mm, middle_mm)
        self.tips_mm[RIGHT, :, pair] = np.maximum(edges_mm[:, RIGHT] - self._offset_mm, middle_mm)
        self._note_opening(pair)
        self._errors.add(bands, now.sum(axis=0) - before)

    def _gain(self, pair: int, band: int) -> Floats:
        """Return `[segment, pixel]`: the MU that reach a band where this pair is open."""
        gain = self._through_jaws
        for other in self._band_pairs[band]:
            if other != pair:
                gain = gain * self._openings[other]
        tongue_mm = self._field.machine.mlc.tongue_groove_mm
        if tongue_mm and len(self._field.fitted) == 1:
            # Each side's strip opens only if the neighbour is open too.
            beside = (
                self._openings[max(pair - 1, 0)]
                + self._openings[min(pair + 1, self._field.pairs - 1)]
            )
            height_mm = max(self._field.heights_mm[pair], 2 * tongue_mm)
            gain = gain * (1 + (beside - 1) * tongue_mm / height_mm)
        return gain

    def _tip_cost(self, pair: int) -> Floats:
        """Return what a tip costs at each pixel edge: in time, and in breaking a rule."""
        tips_mm = self.tips_mm[:, :, pair]
        low_mm, high_mm = self._limits.low_mm.copy(), self._limits.high_mm.copy()
        for neighbour, lower in ((pair - 1, pair - 1), (pair + 1, pair)):
            if lower in self._limits.icc_pairs:
                high_mm[LEFT] = np.minimum(high_mm[LEFT], self.tips_mm[RIGHT, :, neighbour])
                low_mm[RIGHT] = np.maximum(low_mm[RIGHT], self.tips_mm[LEFT, :, neighbour])
        at_mm = self._edges_mm
        outside_mm = np.maximum(low_mm[..., None] - at_mm, at_mm - high_mm[..., None])
        cost = _FORBIDDEN * np.maximum(outside_mm - PIXEL_MM - self._offset_mm, 0)
        price_of_mm = (_SHARE_OF_DELAY * self._price_of_second * self._s_per_mm)[:, None]
        for own, other in ((slice(1, None), slice(-1)), (slice(-1), slice(1, None))):
            move_mm = np.abs(at_mm - tips_mm[:, other, None])
            cost[:, own] += price_of_mm * np.maximum(move_mm - self._longest_moves_mm[:, None], 0)
        # Other things being equal, a tip stays where it is.
        cost += 1e-7 * np.abs(at_mm - tips_mm[..., None])
        return np.ascontiguousarray(cost.transpose(1, 0, 2))

    def _note_opening(self, pair: int) -> None:
        left_mm, right_mm = self.tips_mm[:, :, pair]
        self._openings[pair] = self._covered(left_mm - self._offset_mm, right_mm + self._offset_mm)

    def _covered(self, left_mm: Floats, right_mm: Floats) -> Floats:
        """Return `[segment, pixel]`: the share of each pixel that lies between two positions."""
        inside_mm = self._edges_mm.clip(left_mm[:, None], right_mm[:, None])
        return np.diff(inside_mm, axis=1) / np.diff(self._edges_mm)
