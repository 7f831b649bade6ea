import numpy as np
import pytest
from hypothesis import given

from mlcsim import FluenceMap, InputError
from mlcsim.check.strategies import fluence_maps


def test_resampling_weights_rows_by_their_overlap():
    fluence = FluenceMap([[2.0], [8.0]], [0, 10], [0, 10, 20])
    rows = fluence.resampled(fluence.x_edges_mm, np.array([0.0, 5, 20, 40]))
    assert rows.values.ravel() == pytest.approx([2, (5 * 2 + 10 * 8) / 15, 0])


@given(fluence_maps(wide=True))
def test_resampling_keeps_the_integral(fluence):
    edges = np.array([-100, -13, -4, 0.5, 7, 100])
    assert fluence.resampled(edges, edges).integral_mu_mm2 == pytest.approx(fluence.integral_mu_mm2)


def test_stratifying_rounds_halves_up():
    stratified = FluenceMap.from_array([[0.9, 1, 3, 8]]).stratified(4)
    assert stratified.values.tolist() == [[0, 2, 4, 8]]


@pytest.mark.parametrize(("leaf_mm", "move_mm"), [(5, 0), (10, 5)])
def test_a_plain_matrix_moves_to_meet_the_leaf_edges(leaf_mm, move_mm):
    fluence = FluenceMap.from_array(np.ones((3, 2)), 10)
    moved = fluence.lined_up(np.arange(-50.0, 51, leaf_mm))
    assert np.abs(moved.y_edges_mm - fluence.y_edges_mm) == pytest.approx(move_mm)


def test_a_map_that_states_its_position_stays():
    fluence = FluenceMap([[1.0]], [0, 10], [3, 13])
    assert fluence.lined_up(np.array([0.0, 10, 20])).y_edges_mm.tolist() == [3, 13]


def test_a_map_keeps_its_own_values():
    values = np.ones((2, 2))
    fluence = FluenceMap.from_array(values)
    values[0, 0] = 9
    assert fluence.max_mu == 1
    with pytest.raises(ValueError, match="read-only"):
        fluence.values[0, 0] = 9


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [3, -4]], "row 2, column 2 is -4"),
        ([[1, np.nan]], "row 1, column 2 is NaN"),
        ([[np.inf]], "row 1, column 1 is inf"),
        ([[1, 2], [3], [4, 5]], "row 2, column 2 is missing"),
        ([], "empty"),
        ([1, 2], "rows and columns"),
        (np.zeros((2001, 1)), "limit is 2000"),
    ],
)
def test_bad_maps_are_refused_with_the_place(values, message):
    with pytest.raises(InputError, match=message):
        FluenceMap.from_array(values, 1)
