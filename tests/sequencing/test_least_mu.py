import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlcsim
from mlcsim import testing
from mlcsim.check.strategies import matrices
from sequencers.static.kalinowski import kalinowski_until


@pytest.mark.parametrize("method", ["sweep", "kalinowski"])
@given(matrices(8, 8, 12), st.booleans())
def test_tnmu_is_the_longest_path_that_networkx_finds(method, matrix, icc):
    found = mlcsim.decompose(matrix, method, icc)
    assert np.array_equal(np.tensordot(found.weights, found.masks(matrix.shape[1]), 1), matrix)
    assert found.tnmu == mlcsim.critical_path(matrix, icc)[0]
    if icc:
        assert (found.left[:, 1:] <= found.right[:, :-1]).all()
        assert (found.left[:, :-1] <= found.right[:, 1:]).all()


@given(matrices(3, 3, 9))
def test_the_unbounded_search_takes_the_heaviest_admissible_segment_first(matrix):
    least = mlcsim.critical_path(matrix, icc=True)[0]
    first = mlcsim.decompose(matrix, "kalinowski", icc=True, node_budget=0).weights[:1].sum()
    intervals = list(itertools.combinations_with_replacement(range(matrix.shape[1] + 1), 2))
    for rows in itertools.product(intervals, repeat=len(matrix)):
        rest = matrix.copy()
        for row, (left, right) in zip(rest, rows, strict=True):
            row[left:right] -= first + 1
        legal = all(a[0] <= b[1] and b[0] <= a[1] for a, b in itertools.pairwise(rows))
        if legal and rest.min() >= 0:
            assert mlcsim.critical_path(rest, icc=True)[0] > least - first - 1


def test_a_spent_node_budget_still_gives_the_least_mu(monkeypatch):
    monkeypatch.setattr("sequencers.static.kalinowski._NODES_PER_ROW", 0)
    matrix = np.random.default_rng(1).integers(0, 9, (6, 6))
    found = mlcsim.decompose(matrix, "kalinowski", icc=True, node_budget=1)
    assert np.array_equal(found.matrix(6), matrix)
    assert found.ns == found.tnmu == mlcsim.critical_path(matrix, icc=True)[0]


def test_a_closed_row_carries_the_collision_between_its_neighbours():
    matrix = [[5, 0, 0], [0, 0, 0], [0, 0, 5]]
    assert mlcsim.decompose(matrix, "kalinowski").tnmu == 5
    assert mlcsim.decompose(matrix, "kalinowski", icc=True).tnmu == 10


def test_fractions_are_not_rounded_silently():
    with pytest.raises(mlcsim.InputError, match=r"row 1, column 2 is 2\.5"):
        mlcsim.decompose([[1, 2.5]])


@pytest.mark.parametrize("segments", [0, 3, 1000])
def test_a_stopped_run_is_finished_by_a_sweep_in_the_least_mu(segments):
    matrix = np.random.default_rng(1).integers(0, 9, (6, 6))
    calls = itertools.count()
    found = kalinowski_until(matrix, lambda: next(calls) >= segments)
    testing.exact_sum(matrix, found)
    testing.no_collision(matrix, found)
    assert found.tnmu == mlcsim.critical_path(matrix, icc=True)[0]
