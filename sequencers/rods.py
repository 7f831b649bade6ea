"""When each bixel of a left-to-right sweep closes, with rows made to wait for their neighbours."""

from enum import IntEnum

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import kernel


class Coupling(IntEnum):
    """What neighbouring rows owe each other in a column."""

    NONE = 0
    TOUCH = 1
    """Their open spells meet, which is ICC."""
    NEST = 2
    """The shorter spell lies within the longer, which is ICC and no tongue-and-groove underdose."""


def earliest_closing(values: Floats | Ints, crossing_mu: Floats, coupling: Coupling) -> Floats:
    """Return the least MU at which each bixel can close; it opens its value earlier.

    A leaf needs `crossing_mu[j]` to get from column j - 1 to column j.
    """
    closing = np.empty(values.shape)
    _push_rods(np.array(values, np.float64, order="C"), crossing_mu, int(coupling), closing)
    return closing


@kernel
def _push_rods(a: Floats, crossing_mu: Floats, coupling: int, closing: Floats) -> None:
    rows, columns = a.shape
    for j in range(columns):
        for i in range(rows):
            rise = max(0.0, a[i, j] - a[i, j - 1])
            closing[i, j] = closing[i, j - 1] + crossing_mu[j] + rise if j else a[i, 0]
        for step in range(2 * rows - 2 if coupling else 0):
            # Down the rows and back up: row i follows its neighbour k.
            i, k = (
                (step + 1, step) if step < rows - 1 else (2 * rows - 3 - step, 2 * rows - 2 - step)
            )
            lead = max(0.0, a[k, j] - a[i, j]) if coupling == Coupling.NEST.value else a[k, j]
            closing[i, j] = max(closing[i, j], closing[k, j] - lead)
