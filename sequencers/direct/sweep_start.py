"""The start of a fit: each row's sweep of least MU, stretched so that all rows move together.

Rows that move together keep the travel between segments short, lose little to tongue and groove,
and come near to obeying ICC.
"""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Bools, Floats, centres, merged_edges
from mlc_model.fluence_map import FluenceMap
from mlc_model.limits import MAX_POSITION_MM
from sequencers.direct.field import Field
from sequencers.direct.motion import LEFT, RIGHT, Motion, new_motion
from sequencers.geometry.overheads import carriage_move_s

_COLUMN_MM = 1.0
_SMOOTHING_MM = 2.0
_FAINT_SHARE = 0.02
_LEAST_OVERLAP_MM = 20.0
_ALIGNMENT_ROUNDS = 4
_FINE_STEPS = 200
_SLIVER_MM = 5.0


class Sweep(NamedTuple):
    """The MU at which the leaves open and close each `[row, column]`, in a beam of `total_mu`."""

    opening: Floats
    closing: Floats
    total_mu: float


class SweepStart:
    """Makes starts for one target. Its rows lie between the leaf edges of all layers."""

    def __init__(self, target: FluenceMap, field: Field, rate_mu_s: float) -> None:
        self._field = field
        mlc, box = field.machine.mlc, field.box
        self._crossing_mu_mm = rate_mu_s / mlc.max_speed_mm_s
        self._y_edges_mm = field.band_edges_mm
        if field.machine.jaws.y:
            self._y_edges_mm = merged_edges(self._y_edges_mm.clip(box.lower, box.upper))
        columns = int(np.ceil((box.right - box.left) / _COLUMN_MM))
        x_edges_mm = np.linspace(box.left, box.right, columns + 1)
        self._x_mm = centres(x_edges_mm)
        rows = target.values_on(x_edges_mm, self._y_edges_mm)
        # Noise and detail that the blur hides would only cost MU.
        nearness = np.exp(-0.5 * ((self._x_mm[:, None] - self._x_mm) / _SMOOTHING_MM) ** 2)
        rows = rows @ (nearness / nearness.sum(axis=0))
        leaked_mu = mlc.shut_transmission * _rises(rows).max()
        wanted = rows - min(leaked_mu, 0.5 * rows.max())
        self._rows = np.where(wanted > _FAINT_SHARE * wanted.max(), wanted, 0.0)

    @property
    def width_mm(self) -> float:
        """The width over which the leaves have work to do."""
        return float(np.ptp(self._x_mm[self._rows.any(axis=0)])) + _COLUMN_MM

    @property
    def carriage_groups(self) -> int:
        """How many positions of the carriages it takes for both banks to cross the whole field."""
        mlc = self._field.machine.mlc
        reach_mm = mlc.max_span_mm - 2 * self._field.hiding_mm
        if mlc.carriage_moves_with_beam_on or self.width_mm <= reach_mm:
            return 1
        overlap_mm = min(_LEAST_OVERLAP_MM, reach_mm / 4)
        return int(np.ceil((self.width_mm - overlap_mm) / max(reach_mm - overlap_mm, _COLUMN_MM)))

    @property
    def spares_a_group(self) -> bool:
        """Whether one carriage group fewer might do, at some loss of freedom near the field's ends."""
        span_mm = self._field.machine.mlc.max_span_mm
        return self.width_mm < (self.carriage_groups - 1) * span_mm + span_mm / 2

    @property
    def gains_by_parking(self) -> bool:
        """Whether idle pairs can stand shut, and would leak far less than with their least gap."""
        mlc = self._field.machine.mlc
        is_dragged = mlc.icc or self.width_mm + 2 * self._field.hiding_mm > mlc.max_span_mm
        return not is_dragged and mlc.min_gap_mm > 2 * mlc.dosimetric_gap_mm

    @property
    def least_mu(self) -> float:
        """The MU of a sweep whose leaves need no time to move."""
        return float(_rises(self._rows).max())

    @property
    def mu_per_peak(self) -> float:
        """The least MU of a sweep, in units of the map's peak."""
        return self.least_mu / float(self._rows.max())

    def static(self, segments: int, aligned: bool = False) -> Motion:
        """Return that many segments, which are the lighter the faster the aperture changes."""
        sweep = _stretched(self._rows, 0.0, aligned)
        at_mu = np.linspace(0, sweep.total_mu, _FINE_STEPS + 1)
        tips_mm = self._tips_at(sweep, at_mu, self._rows)
        openness = (tips_mm[RIGHT] - tips_mm[LEFT]).clip(0, _SLIVER_MM)
        moves_mm = np.abs(np.diff(tips_mm, axis=1)).sum(axis=0) * centres(openness)
        change = moves_mm @ self._field.heights_mm
        # The cube root is the spacing that is best for rounding a curve to steps.
        progress = np.append(0, np.cumsum(np.cbrt(change + 0.1 * change.mean() + 1e-9)))
        ends_mu = np.interp(np.linspace(0, progress[-1], segments + 1), progress, at_mu)
        tips_mm = self._tips_at(sweep, centres(ends_mu), self._rows)
        return new_motion(tips_mm, np.diff(ends_mu), False, self._jaws(*self._field.box[:2]))

    def dynamic(self, steps: int, groups: int, aligned: bool, parking: bool = False) -> Motion:
        """Return a sweep of about that many steps, which stops between its carriage groups.

        If `aligned`, rows wait for each other where they can; otherwise each keeps an even pace.
        With `parking`, each pair stands shut before and after its work.
        """
        tips_mm, mu, jaws_mm, parked = [], [], [], []
        parts = self._parts(groups)
        sweeps = [_stretched(rows, self._crossing_mu_mm, aligned) for rows, _, _ in parts]
        total_mu = sum(sweep.total_mu for sweep in sweeps)
        for sweep, (rows, left_mm, right_mm) in zip(sweeps, parts, strict=True):
            own_steps = max(1, int(steps * (sweep.total_mu / total_mu)))
            at_mu = np.linspace(0, sweep.total_mu, own_steps + 1)
            own_tips_mm = self._tips_at(sweep, at_mu, rows)
            if parking:
                parked.append(self._park_idle_pairs(own_tips_mm, rows))
            tips_mm.append(own_tips_mm)
            mu.append(np.append(np.diff(at_mu), 0.0))
            jaws_mm.append(np.tile(self._jaws(left_mm, right_mm), (len(at_mu), 1)))
        motion = new_motion(np.hstack(tips_mm), np.concatenate(mu), True, np.vstack(jaws_mm))
        # The carriages move about as far as the jaws do.
        jaw_moves_mm = np.abs(np.diff(motion.jaws_mm, axis=0)).max(axis=1).tolist()
        least_s = [carriage_move_s(move_mm, self._field.machine) for move_mm in jaw_moves_mm]
        motion = replace(motion, least_s=np.append(least_s, 0.0))
        return replace(motion, parked=np.vstack(parked)) if parking else motion

    def _park_idle_pairs(self, tips_mm: Floats, rows: Floats) -> Bools:
        """Make each pair stand shut before and after its work, and return where it does."""
        reach_mm = self._field.machine.mlc.overtravel_mm
        parked = np.zeros(tips_mm.shape[1:], bool)
        for pair, behind in enumerate(self._rows_behind):
            left_mm, right_mm = tips_mm[:, :, pair].copy()
            work_mm = self._x_mm[rows[behind].any(axis=0)]
            if len(work_mm):
                # The point next to the work stays free, so that the fit can start a little earlier.
                waiting = np.flatnonzero(right_mm < work_mm[0])[:-1]
                done = np.flatnonzero(left_mm > work_mm[-1])[1:]
            else:
                waiting, done = np.arange(len(left_mm)), np.arange(0)
            for idle, next_to_work in ((waiting, -1), (done, 0)):
                if len(idle):
                    tips_mm[:, idle, pair] = np.clip(
                        left_mm[idle[next_to_work]], -reach_mm, reach_mm
                    )
                    parked[idle, pair] = True
        return parked

    def _parts(self, groups: int) -> list[tuple[Floats, float, float]]:
        """Return the rows that each carriage group gives, and where its X jaws stand.

        One sweep is cut at equal shares of its MU, so that the leaves can go on from where they
        stopped. What a group cannot reach is handed to its neighbour.
        """
        box, x_mm = self._field.box, self._x_mm
        if groups == 1:
            return [(self._rows, box.left, box.right)]
        reach_mm = self._field.machine.mlc.max_span_mm - 2 * self._field.hiding_mm
        first_mm = x_mm[self._rows.any(axis=0)][0] - _COLUMN_MM / 2
        lefts_mm = np.linspace(first_mm, first_mm + self.width_mm - reach_mm, groups)
        sweep = _stretched(self._rows, self._crossing_mu_mm, aligned=True)
        parts, given = [], np.zeros_like(self._rows)
        for group, left_mm in enumerate(lefts_mm):
            so_far, right_mm = self._rows, box.right
            if group + 1 < groups:
                right_mm = left_mm + reach_mm
                stop_mm = (lefts_mm[group + 1] + right_mm) / 2
                middles = (sweep.opening + sweep.closing).mean(axis=0) / 2
                so_far = (np.interp(stop_mm, x_mm, middles) - sweep.opening).clip(0, self._rows)
                so_far = np.where(x_mm < lefts_mm[group + 1], self._rows, so_far)
                so_far = np.maximum(np.where(x_mm > right_mm, 0.0, so_far), given)
            if (so_far > given).any():
                parts.append((so_far - given, left_mm if group else box.left, right_mm))
            given = so_far
        return parts

    def _jaws(self, left_mm: float, right_mm: float) -> Floats:
        jaws, box = self._field.machine.jaws, self._field.box
        along = (left_mm, right_mm) if jaws.x else (-MAX_POSITION_MM, MAX_POSITION_MM)
        across = (box.lower, box.upper) if jaws.y else (-MAX_POSITION_MM, MAX_POSITION_MM)
        return np.array([*along, *across])

    @cached_property
    def _rows_behind(self) -> Bools:
        """`[pair, row]`: the rows that each pair covers, or else the nearest one."""
        middles_mm, behind = centres(self._y_edges_mm), []
        for layer in range(len(self._field.fitted)):
            for low_mm, high_mm in pairwise(self._field.edges_mm(layer)):
                distance_mm = np.abs(middles_mm - middles_mm.clip(low_mm, high_mm))
                behind.append(distance_mm == distance_mm.min())
        return np.array(behind)

    def _tips_at(self, sweep: Sweep, at_mu: Floats, rows: Floats) -> Floats:
        """Return the tips as `[bank, point, pair]`; each pair clears all the rows behind it."""
        lit = np.flatnonzero(rows.any(axis=0))
        inside = slice(lit[0], lit[-1] + 1)
        x_mm = self._x_mm[inside]
        # The slope breaks ties, as where many columns are open from the very start.
        tilt = 1e-9 * sweep.total_mu * np.linspace(-1, 1, len(x_mm))
        row_tips = np.empty((2, len(at_mu), len(rows)))
        for bank, times in enumerate((sweep.closing, sweep.opening)):
            for row in range(len(rows)):
                times_mu = np.maximum.accumulate(times[row, inside]) + tilt
                ends_mm = x_mm[0] - _COLUMN_MM / 2, x_mm[-1] + _COLUMN_MM / 2
                row_tips[bank, :, row] = np.interp(at_mu, times_mu, x_mm, *ends_mm)
        left, right = row_tips
        tips_mm = np.empty((2, len(at_mu), self._field.pairs))
        for pair, behind in enumerate(self._rows_behind):
            tips_mm[LEFT, :, pair] = left[:, behind].min(axis=1)
            tips_mm[RIGHT, :, pair] = right[:, behind].max(axis=1)
        return tips_mm


def _rises(rows: Floats) -> Floats:
    """Return each row's rises summed from the left."""
    return np.cumsum(np.maximum(np.diff(rows, axis=1, prepend=0), 0), axis=1)


def _stretched(rows: Floats, crossing_mu_mm: float, aligned: bool) -> Sweep:
    """Return a sweep in which each row spends its spare MU so as to keep abreast of the others.

    A leaf needs `crossing_mu_mm` to go a millimetre, wherever its row has begun and not finished.
    """
    begun = np.maximum.accumulate(rows > 0, axis=1)
    unfinished = np.maximum.accumulate(rows[:, ::-1] > 0, axis=1)[:, ::-1]
    closing = _rises(rows) + np.cumsum(begun & unfinished, axis=1) * _COLUMN_MM * crossing_mu_mm
    total_mu = float(closing.max())
    spare_mu = total_mu - closing[:, -1:]
    middles = closing - rows / 2
    delays = spare_mu * np.linspace(0, 1, rows.shape[1])
    weight = rows + 1e-6 * rows.max()
    if not aligned:
        return Sweep(closing + delays - rows, closing + delays, total_mu)
    for _ in range(_ALIGNMENT_ROUNDS):
        common = (weight * (middles + delays)).sum(axis=0) / weight.sum(axis=0)
        wanted = np.maximum.accumulate(common) - middles
        # A delay can only grow along a row. This is the rising curve nearest to the wanted one.
        rising = np.maximum.accumulate(wanted, axis=1)
        falling_back = np.minimum.accumulate(wanted[:, ::-1], axis=1)[:, ::-1]
        delays = ((rising + falling_back) / 2).clip(0, spare_mu)
    return Sweep(closing + delays - rows, closing + delays, total_mu)
