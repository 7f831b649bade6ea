"""A certificate for the least MU: the longest path in Kalinowski's digraph, by NetworkX."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlc_model.arrays import Floats, centres
from mlc_model.fluence_map import FluenceMap, checked_matrix

Cell = tuple[int, int]

_ROUNDING = 1e-9
"""A gain below this share of the map's peak is rounding."""


def critical_path(matrix: ArrayLike, icc: bool = False) -> tuple[float, list[Cell]]:
    """Return the least total MU of a matrix, and a path through it that proves this.

    The path runs from the first column to the last. It gains the first cell's value and each rise
    along a row. Under ICC it may also step to the next row, which costs the value of the cell that
    it leaves. No set of segments delivers the matrix in fewer MU than the path gains.

    Args:
        matrix: MU as `[row, column]`, with the leaves travelling along the rows.
        icc: Whether opposing leaves of neighbouring pairs are forbidden to pass each other.

    Returns:
        The MU, and the path's cells as (row, column), counted from 0.

    Raises:
        InputError: If the matrix is not a table of finite numbers of 0 or more.

    Examples:
        >>> critical_path([[1, 3, 0, 2], [1, 1, 1, 1]])
        (5.0, [(0, 0), (0, 1), (0, 2), (0, 3)])
    """
    import networkx as nx

    values = checked_matrix(matrix)
    rows, columns = values.shape
    graph = nx.DiGraph()
    for row in range(rows):
        graph.add_edge("source", (row, 0), cost=-values[row, 0])
        graph.add_edge((row, columns - 1), "sink", cost=0)
        neighbours = [other for other in (row - 1, row + 1) if icc and 0 <= other < rows]
        for column in range(columns):
            cell, successors = (row, column), [(other, column) for other in neighbours]
            if column + 1 < columns:
                successors.insert(0, (row, column + 1))
            for successor in successors:
                graph.add_edge(cell, successor, cost=-_gain(values, cell, successor))
    # A path that gains most costs least. Bellman-Ford is needed since the costs are negative.
    cost, path = nx.single_source_bellman_ford(graph, "source", "sink", weight="cost")
    return abs(float(cost)), path[1:-1]


def _gain(values: Floats, cell: Cell, successor: Cell) -> float:
    if cell[0] == successor[0]:
        return max(0.0, float(values[successor] - values[cell]))
    return -float(values[cell])


class PathBixel(NamedTuple):
    """A bixel of a critical path: its row and column from 1, its centre, and the MU gained there."""

    row: int
    column: int
    x_mm: float
    y_mm: float
    gain_mu: float


@dataclass(frozen=True, eq=False)
class CriticalPath:
    """The bixels of a map that force a static beam's MU. It is worked out when first asked for.

    Attributes:
        fluence: The map, in the collimator's axes.
        leaf_axis: The axis along which the leaves travel.
        icc: Whether the interleaf collision constraint holds.
    """

    fluence: FluenceMap
    leaf_axis: Literal["x", "y"]
    icc: bool

    @property
    def mu(self) -> float:
        """The MU that the path gains, which is the least in which the map can be delivered."""
        return sum((bixel.gain_mu for bixel in self.bixels), 0.0)

    @cached_property
    def bixels(self) -> tuple[PathBixel, ...]:
        """The bixels at which the path gains or loses MU or turns. It is straight between them."""
        along_x = self.leaf_axis == "x"
        values = self.fluence.values if along_x else self.fluence.values.T
        cells = self._cells(values)
        gains = [float(values[cells[0]]), *(_gain(values, *step) for step in pairwise(cells))]
        turns = {cell for step in pairwise(cells) if step[0][0] != step[1][0] for cell in step}
        x_mm, y_mm = centres(self.fluence.x_edges_mm), centres(self.fluence.y_edges_mm)
        least_gain = _ROUNDING * self.fluence.max_mu
        bixels = []
        for cell, gain in zip(cells, gains, strict=True):
            if abs(gain) > least_gain or cell in turns:
                row, column = cell if along_x else cell[::-1]
                centre = float(x_mm[column]), float(y_mm[row])
                bixels.append(PathBixel(row + 1, column + 1, *centre, gain + 0.0))
        return tuple(bixels)

    def to_dict(self) -> dict[str, Any]:
        """Return the path as JSON values."""
        return {"mu": self.mu, "icc": self.icc, "bixels": [each._asdict() for each in self.bixels]}

    def _cells(self, values: Floats) -> list[Cell]:
        if self.icc:
            return critical_path(values, icc=True)[1]
        # Without ICC no edge joins two rows, so the graph of the row that rises most is enough.
        rises = np.maximum(np.diff(values, axis=1, prepend=0), 0).sum(axis=1)
        row = int(rises.argmax())
        return [(row, column) for _, column in critical_path(values[[row]])[1]]
