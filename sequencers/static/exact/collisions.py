"""Joining the rows under ICC: a complete search for apertures with given weights.

Closed rows between two open ones share a position inside both openings. So an aperture is legal
exactly when each of its openings touches its last opening above, however far up that is.
"""

from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Ints
from mlc_model.compiled import kernel
from mlc_model.decomposition import Decomposition, without_collisions
from sequencers.static.exact.multisets import Cursor
from sequencers.static.exact.row_search import NO, STOP, UNKNOWN, WORK, YES
from sequencers.static.exact.rows import Rows, from_tips, weights_of

_WAITING, _OPEN, _DONE = 0, 1, 2
_SHARE_OF_RATION = 16


class _Listing(NamedTuple):
    cursor: Cursor
    undecided: list[Ints]


class IccAttempts:
    """Takes the multisets that fit without ICC, and looks for one whose rows can be joined."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._listings: dict[tuple[int, int], _Listing] = {}
        self._padded = np.pad(rows.matrix, ((0, 0), (0, 1)))
        rises = np.maximum(0, np.diff(self._padded, axis=1, append=0))
        self._to_come = np.stack(
            [r[:, ::-1].cumsum(axis=1)[:, ::-1] for r in (rises, rises > 0)], 2
        )

    def __call__(self, count: int, total: int) -> Decomposition | int:
        rows, control = self._rows, self._rows.control
        if (count, total) not in self._listings:
            self._listings[count, total] = _Listing(rows.listing(count, total), [])
        cursor, undecided = self._listings[count, total]
        share, listed = control[WORK] // _SHARE_OF_RATION, YES
        while control[WORK] > 0 and not control[STOP]:
            listed = rows.advance(cursor)
            if listed == YES:
                weights = weights_of(cursor.supply)
            elif listed == NO and undecided:
                weights, share = undecided.pop(0), max(share, control[WORK] // (len(undecided) + 1))
            else:
                return listed
            rest, control[WORK] = control[WORK] - share, share
            answer = self._join(weights)
            control[WORK] += rest
            if isinstance(answer, Decomposition):
                return answer
            if answer == UNKNOWN:
                undecided.append(weights)
        return UNKNOWN

    def _join(self, weights: Ints) -> Decomposition | int:
        rows = self._rows
        state = np.zeros((*self._padded.shape, len(weights)), np.int8)
        answer = _search(
            self._padded, self._to_come, weights, state, rows.search.failed, rows.control
        )
        if answer != YES:
            return answer
        tips = np.stack([(state == _WAITING).sum(axis=1), (state != _DONE).sum(axis=1)], axis=1)
        tips *= (state == _OPEN).any(axis=1)[:, None]
        return without_collisions(from_tips(weights, tips))


@kernel
def _search(
    a: Ints, to_come: Ints, weights: Ints, state: np.ndarray, failed: Ints, control: Ints
) -> int:
    """Decide `state[row, column, aperture]` one entry at a time, backtracking.

    `to_come[row, column]` is the sum and the number of the rises after that column.
    """
    rows, width, count = state.shape
    above = np.zeros((rows + 1, count, 2), np.int64)
    for k in range(count):
        above[0, k, 1] = width
    # Bit s of sums[i, j, k] says that the apertures from k on can add up to s in that cell.
    sums = np.zeros((rows, width, count + 1), np.int64)
    lacking = np.zeros((rows, width, count + 1), np.int64)
    keys = np.zeros(rows + 1, np.int64)
    tried = np.zeros((rows, width, count), np.int8)
    i = j = k = 0
    while 0 <= i < rows:
        control[WORK] -= 1
        if control[WORK] <= 0 or control[STOP]:
            return UNKNOWN
        if k == 0 and not tried[i, j, 0]:
            sums[i, j, count], lacking[i, j, 0] = 1, a[i, j]
            for q in range(count - 1, -1, -1):
                was = state[i, j - 1, q] if j else _WAITING
                may_open = was == _OPEN or (was == _WAITING and j <= above[i, q, 1])
                may_shut = was != _OPEN or j >= above[i, q, 0]
                later = sums[i, j, q + 1]
                sums[i, j, q] = ((later << weights[q]) if may_open else 0) | (
                    later if may_shut else 0
                )
        was = state[i, j - 1, k] if j else _WAITING
        if tried[i, j, k] == 2:
            tried[i, j, k] = 0
            if j == 0 and k == 0:
                failed[(keys[i] >> 20) & (len(failed) - 1)] = keys[i]
            i, j, k = (
                (i, j, k - 1)
                if k
                else (i, j - 1, count - 1)
                if j
                else (i - 1, width - 1, count - 1)
            )
            continue
        # An aperture first tries to stay as it is, or to open where it was open above.
        is_open = (was == _OPEN or above[i, k, 0] <= j < above[i, k, 1]) != (tried[i, j, k] == 1)
        tried[i, j, k] += 1
        if is_open:
            legal = was == _OPEN or (was == _WAITING and j <= above[i, k, 1])
        else:
            legal = was != _OPEN or j >= above[i, k, 0]
        now = _OPEN if is_open else _WAITING if was == _WAITING else _DONE
        lack = lacking[i, j, k] - weights[k] * is_open
        if not legal or lack < 0 or not (sums[i, j, k + 1] >> lack) & 1:
            continue
        if k and is_open and was == _WAITING and state[i, j, k - 1] == _WAITING:
            twin = above[i, k, 0] == above[i, k - 1, 0] and above[i, k, 1] == above[i, k - 1, 1]
            if twin and weights[k] == weights[k - 1]:
                continue
        state[i, j, k], lacking[i, j, k + 1] = now, lack
        if k + 1 < count:
            k += 1
        elif j + 1 < width:
            spare_mu = spare = 0
            for q in range(count):
                if state[i, j, q] == _WAITING and j < above[i, q, 1]:
                    spare_mu, spare = spare_mu + weights[q], spare + 1
            if spare_mu >= to_come[i, j, 0] and spare >= to_come[i, j, 1]:
                j, k = j + 1, 0
        else:
            keys[i + 1] = _carry_down(state[i], weights, above[i], above[i + 1], i)
            control[WORK] -= width * count // 8
            if failed[(keys[i + 1] >> 20) & (len(failed) - 1)] != keys[i + 1]:
                i, j, k = i + 1, 0, 0
    return YES if i == rows else NO


@kernel
def _carry_down(state: np.ndarray, weights: Ints, above: Ints, below: Ints, row: int) -> int:
    """Record each aperture's last opening after this row; return a hash that ignores their order."""
    key = 0
    for k in range(len(weights)):
        waiting = opened = 0
        for j in range(len(state)):
            waiting += state[j, k] == _WAITING
            opened += state[j, k] == _OPEN
        below[k, 0], below[k, 1] = (
            (waiting, waiting + opened) if opened else (above[k, 0], above[k, 1])
        )
        mixed = ((row * 64 + weights[k]) * 4096 + below[k, 0]) * 4096 + below[k, 1]
        for _ in range(3):
            mixed = (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D
        key += mixed
    return key
