"""Starting trajectories: the families of section 3.1, and a sliding window squeezed into the time."""

from enum import IntEnum

import numpy as np

from mlc_model.arrays import Floats, Ints, centres
from sequencers.dynamic.craft_balvert.problem import LEFT, RIGHT, SweepProblem
from sequencers.geometry.leaf_rows import lit_columns, lit_extent_of_rows


class Family(IntEnum):
    """The kinds of trajectory that a row can start from. The first five are types 1 to 5."""

    RIGHTWARD = 0
    LEFTWARD = 1
    CLOSE_IN = 2
    OPEN_OUT = 3
    RANDOM = 4
    SLIDING_WINDOW = 5
    SLIDING_WINDOW_BACK = 6


_DIRECTIONS = np.array([(1, 1), (-1, -1), (1, -1), (-1, 1), (0, 0), (0, 0), (0, 0)])
"""The way that the left and the right leaf go in each family; 0 is a new way in each step."""

_WINDOW_JITTER = 0.4
"""The most noise on a sliding window, as a share of the longest move in a step."""

_SPLICE_JITTER = 0.15
"""The noise on the part of a trajectory that a splice keeps, in bixels."""


def random_families(shape: int | tuple[int, ...], random: np.random.Generator) -> Ints:
    """Return an array of families, each as likely as any other."""
    return random.choice(len(Family), shape)


def draw_starts(
    problem: SweepProblem, rates: Floats, families: Ints, random: np.random.Generator
) -> Floats:
    """Return random tips, `[start, row, bank, knot]`, of the kinds in `families[start, row]`."""
    edges = problem.cell_edges[1:-1]
    first, stop = lit_extent_of_rows(problem.target > 0)
    low, high = edges[first, None], edges[stop, None]
    tips = _coin_tosses(problem, len(rates), families, low, high, random)

    windows = {
        Family.SLIDING_WINDOW: _squeezed_windows(problem, rates),
        Family.SLIDING_WINDOW_BACK: _squeezed_windows(problem, rates[::-1])[..., ::-1],
    }
    for family, window in windows.items():
        jitter = random.normal(0, _WINDOW_JITTER * problem.max_move, tips.shape)
        jitter *= random.random((*families.shape, 2, 1))
        tips = np.where((families == family)[..., None, None], window + jitter, tips)
    # Sorting the two banks swaps any tips that have crossed.
    return np.sort(tips.clip(low[..., None], high[..., None]), axis=-2)


def spliced(tips: Floats, starts: Floats, random: np.random.Generator) -> Floats:
    """Return a noisy copy of `tips` for each of `starts`, with a stretch of time taken from it."""
    knots = np.arange(tips.shape[-1])
    # The stretch's ends may fall outside the time, so that it often holds the first or last knot.
    ends = random.uniform(-0.3, 1.3, (2, *starts.shape[:2], 1, 1)) * len(knots)
    begin, end = np.sort(ends, axis=0)
    noisy = tips + random.normal(0, _SPLICE_JITTER, starts.shape)
    return np.where((knots >= begin) & (knots < end), starts, noisy)


def _coin_tosses(
    problem: SweepProblem,
    steps: int,
    families: Ints,
    low: Floats,
    high: Floats,
    random: np.random.Generator,
) -> Floats:
    """Section 3.1: in each step, each leaf either rests or goes its family's way at top speed.

    The coin is weighted so that a leaf about crosses its row, from `low` to `high`, in the time.
    """
    leaves = (*families.shape, 2)
    direction = _DIRECTIONS[families][..., None]
    direction = np.where(direction != 0, direction, random.choice([-1, 1], (*leaves, steps)))

    chance_to_cross = np.minimum(1, (high - low) / (problem.max_move * steps))
    chance = chance_to_cross * random.uniform(0.3, 1.3, leaves)
    # Leaves that set off in opposite directions have half of the row each.
    opposed = direction[..., LEFT, 0] != direction[..., RIGHT, 0]
    chance = np.where(opposed[..., None], chance / 2, chance)
    advances = random.random((*leaves, steps)) < chance[..., None]
    moves = np.where(advances, direction * problem.max_move, 0.0)

    paths = np.concatenate((np.zeros((*leaves, 1)), moves.cumsum(axis=-1)), axis=-1)
    paths -= paths.min(axis=-1, keepdims=True)
    # Each path is put at a random place in the row, the left leaf's further to the left.
    room = np.maximum(0, high - low - paths.max(axis=-1))
    place = low + room * np.sort(random.random(leaves), axis=-1)
    return paths + place[..., None]


def _squeezed_windows(problem: SweepProblem, rates: Floats) -> Floats:
    """Return each row's sliding window, sped up or slowed to use just the MU that there are."""
    middles = centres(problem.cell_edges[1:-1])
    # The small addition keeps the MU rising through a pause.
    knot_mu = np.append(0, np.cumsum(rates + 1e-6))
    tips = np.empty((len(problem.target), 2, len(knot_mu)))
    for row, wanted in enumerate(problem.target):
        lit = lit_columns(wanted[None]) if wanted.any() else slice(1)
        values, places = wanted[lit], middles[lit]
        closing_mu = np.maximum(0, np.diff(values, prepend=0)).cumsum()
        opening_mu = closing_mu - values
        travel_mu = (places - places[0]) / problem.max_move
        squeeze = knot_mu[-1] / (closing_mu[-1] + travel_mu[-1] + 1e-9)
        # Half a bixel takes each tip from the bixel's middle to its edge.
        tips[row, LEFT] = np.interp(knot_mu, (closing_mu + travel_mu) * squeeze, places) - 0.5
        tips[row, RIGHT] = np.interp(knot_mu, (opening_mu + travel_mu) * squeeze, places) + 0.5
    return tips
