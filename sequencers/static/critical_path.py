"""A certificate for the least TNMU: the longest path in Kalinowski's digraph, by NetworkX."""

import networkx as nx
from numpy.typing import ArrayLike

from mlc_model.fluence_map import checked_matrix


def critical_path(matrix: ArrayLike, icc: bool = False) -> tuple[float, list[tuple[int, int]]]:
    """Return the least TNMU, and the (row, column) cells of a path that proves it.

    The path gains each rise along a row and pays a cell's value to leave it for another row,
    which only ICC allows. No decomposition has fewer MU than the path gains.
    """
    a = checked_matrix(matrix)
    rows, columns = a.shape
    graph = nx.DiGraph()
    for i in range(rows):
        graph.add_edge("source", (i, 0), cost=-a[i, 0])
        graph.add_edge((i, columns - 1), "sink", cost=0)
        for j in range(columns):
            if j + 1 < columns:
                graph.add_edge((i, j), (i, j + 1), cost=-max(0, a[i, j + 1] - a[i, j]))
            for neighbour in (i - 1, i + 1):
                if icc and 0 <= neighbour < rows:
                    graph.add_edge((i, j), (neighbour, j), cost=a[i, j])
    cost, path = nx.single_source_bellman_ford(graph, "source", "sink", weight="cost")
    return abs(float(cost)), path[1:-1]
