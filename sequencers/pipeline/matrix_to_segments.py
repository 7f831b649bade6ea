"""The front door for integer matrices."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlc_model.arrays import Ints
from mlc_model.decomposition import Decomposition
from mlc_model.errors import InputError
from mlc_model.fluence_map import check_map_size, checked_matrix
from sequencers.catalogue.methods import Method, resolve
from sequencers.catalogue.options import Options
from sequencers.catalogue.plugins import run_plugin
from sequencers.static.rotation import Orientation, better_orientation


def decompose(
    matrix: ArrayLike, method: str = "auto", icc: bool = False, **options: Any
) -> Decomposition:
    """Write a matrix of whole numbers as a weighted sum of apertures, with no machine in mind.

    Args:
        matrix: The monitor units (MU) wanted in each bixel, with a row for each leaf pair.
        method: "exact", "taskin" or "langer", which search for a proven optimum; the heuristics
            "kalinowski", "engel", "sweep", "xia-verhey" and "siochi"; or a method that another
            package has registered. "auto" is "exact" with a time limit of 5 s.
        icc: Keep the interleaf collision constraint: no leaf may pass the opposing leaf of the
            next pair. "engel" and "taskin" cannot.
        **options: Every method takes `rotate` (also try the matrix turned by 90 degrees), `seed`
            and `workers` (the most threads to use). The three exact methods take:

            - `objective`: "lexicographic" for the fewest segments at the least MU (the default),
              "segments" for the fewest at any MU, or "time" for the least
              `segment_cost` x segments + `mu_cost` x MU. The costs are 7 and 1 by default.
            - `max_tnmu`: a cap on the total MU.
            - `time_limit_s`: when to stop and return the best plan so far (default 20).
            - `reduce_tgi`, but for "langer": lower the tongue-and-groove index (default True).

            "kalinowski" takes `node_budget` (default 400; 0 is unbounded), and "siochi" the costs.

    Returns:
        The segments. They add up to the matrix exactly, even if a time limit stopped the search.

    Raises:
        InputError: A cell is negative or no whole number, the method is unknown or cannot keep
            ICC, it has no such option, or `max_tnmu` is less than the matrix needs.

    Examples:
        >>> plan = decompose([[3, 6, 4], [2, 1, 5]])
        >>> plan.ns, plan.tnmu, plan.optimal
        (4, 6, True)
        >>> decompose([[3, 6, 4], [2, 1, 5]], objective="segments").ns
        3
    """
    whole = whole_numbers(matrix)
    chosen, checked = resolve(method, options, icc, dynamic=False)
    solve = partial(run_static, method=chosen, icc=bool(icc))
    if not checked.rotate:
        return solve(whole, checked)
    orientations = [Orientation([view], 1.0, checked) for view in (whole, np.rot90(whole))]
    turns, best = better_orientation(orientations, bool(icc), solve)
    found = replace(best.plans[0], quarter_turns=turns)
    if not chosen.proves:
        return found
    return replace(found, optimal=best.optimal, lower_bound=best.lower_bound, stopped=best.stopped)


def whole_numbers(matrix: ArrayLike) -> Ints:
    """Return a matrix as integers, or name a cell that is no whole number of MU."""
    values = checked_matrix(matrix)
    check_map_size(*values.shape)
    whole = values.astype(np.int64)
    if (whole != values).any():
        row, column = np.argwhere(whole != values)[0]
        raise InputError(
            f"row {row + 1}, column {column + 1} is {values[row, column]:g}, not a whole number. "
            "Round the matrix, or use sequence(), which stratifies"
        )
    return whole


def run_static(matrix: Ints, options: Options, method: Method, icc: bool) -> Decomposition:
    """Run a method on the matrix less its empty border and with equal neighbouring rows as one.

    Neither changes an optimum: a repeated row repeats its leaf positions.
    """
    lit_rows, lit_columns = np.flatnonzero(matrix.any(axis=1)), np.flatnonzero(matrix.any(axis=0))
    if len(lit_rows) == 0:
        no_tips = np.zeros((0, len(matrix)), np.int64)
        return Decomposition(np.zeros(0, np.int64), no_tips, no_tips, optimal=True, lower_bound=0)
    if method.plugin:
        return run_plugin(matrix, method, icc)
    inner = matrix[lit_rows[0] : lit_rows[-1] + 1, lit_columns[0] : lit_columns[-1] + 1]
    is_new_row = np.concatenate(([True], (inner[1:] != inner[:-1]).any(axis=1)))
    found = method.load()(np.ascontiguousarray(inner[is_new_row]), icc, options)

    # A row of the border stays closed at its nearest lit row's left tip, which keeps ICC.
    inner_row = np.arange(len(matrix)) - lit_rows[0]
    is_border = (inner_row < 0) | (inner_row >= len(inner))
    solved_row = (np.cumsum(is_new_row) - 1)[np.clip(inner_row, 0, len(inner) - 1)]
    left = found.left[:, solved_row] + lit_columns[0]
    right = found.right[:, solved_row] + lit_columns[0]
    return replace(found, left=left, right=np.where(is_border, left, right))
