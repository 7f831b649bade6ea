from itertools import combinations

from hypothesis import given

import mlcsim
from mlcsim.check.strategies import matrices


@given(matrices())
def test_tgi_is_equation_33_term_by_term(matrix):
    found = mlcsim.decompose(matrix, "kalinowski")
    masks, total = found.masks(matrix.shape[1]).astype(int), 0
    for k, q in combinations(range(found.ns), 2):
        a, b, c, d = masks[k, :-1], masks[k, 1:], masks[q, :-1], masks[q, 1:]
        terms = a * (1 - b) * (1 - c) * d + (1 - a) * b * c * (1 - d)
        total += min(found.weights[[k, q]]) * terms.sum()
    assert found.tgi == total
