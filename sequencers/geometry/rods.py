"""When each bixel of a left-to-right sweep closes, with rows made to wait for their neighbours."""

from enum import IntEnum

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel, kernel_step


class Coupling(IntEnum):
    """What neighbouring rows owe each other in a column."""

    NONE = 0
    TOUCH = 1
    """Their open spells meet, which is ICC."""
    NEST = 2
    """The shorter spell lies within the longer, which is ICC and no tongue-and-groove underdose."""


def earliest_closing(
    values: Floats | Ints,
    crossing_mu: Floats,
    coupling: Coupling,
    early_start: bool = False,
    longest_waits_mu: Floats | None = None,
) -> Floats:
    """Return the least MU at which each bixel can close; it opens its value earlier.

    A leaf needs `crossing_mu[j]` to get from column j - 1 to column j. With `early_start`, the
    empty bixels at the start of a row may be crossed before the beam comes on. No neighbour makes
    a pair stand shut before a bixel for longer than `longest_waits_mu[row, column]`.
    """
    closing = np.empty(values.shape)
    waits_mu = np.full(values.shape, np.inf)
    if longest_waits_mu is not None:
        waits_mu[:] = longest_waits_mu
    start = -crossing_mu.sum() if early_start else 0.0
    _push_rods(
        np.array(values, np.float64, order="C"),
        crossing_mu,
        waits_mu,
        int(coupling),
        start,
        closing,
    )
    return closing


@kernel
def _push_rods(
    values: Floats,
    crossing_mu: Floats,
    waits_mu: Floats,
    coupling: int,
    start: float,
    closing: Floats,
) -> None:
    """Fill `closing` column by column: first each row by itself, then down the rows and back up."""
    rows, columns = values.shape
    for j in range(columns):
        for i in range(rows):
            closing[i, j] = start
            if j > 0:
                rise = max(0.0, values[i, j] - values[i, j - 1])
                closing[i, j] = closing[i, j - 1] + crossing_mu[j] + rise
            if values[i, j] > 0:
                # It cannot open before the beam comes on.
                closing[i, j] = max(closing[i, j], values[i, j])
        if coupling != Coupling.NONE.value:
            for i in range(1, rows):
                _wait_for(values, crossing_mu, waits_mu, closing, i, i - 1, j, coupling)
            for i in range(rows - 2, -1, -1):
                _wait_for(values, crossing_mu, waits_mu, closing, i, i + 1, j, coupling)


@kernel_step
def _wait_for(
    values: Floats,
    crossing_mu: Floats,
    waits_mu: Floats,
    closing: Floats,
    row: int,
    neighbour: int,
    column: int,
    coupling: int,
) -> None:
    """Within one column, delay a row's closing as far as its neighbour requires."""
    may_close_sooner = values[neighbour, column]
    if coupling == Coupling.NEST.value:
        may_close_sooner = max(0.0, values[neighbour, column] - values[row, column])
    required = closing[neighbour, column] - may_close_sooner
    if column > 0:
        latest_opening = closing[row, column - 1] + crossing_mu[column] + waits_mu[row, column]
        required = min(required, latest_opening + values[row, column])
    closing[row, column] = max(closing[row, column], required)
