"""Taking a beam between its control points, angles, arcs and openings, on cases worked by hand."""

import numpy as np
import pytest

from mlc_model import angles
from mlc_model.arrays import at_places
from mlc_model.openings import pair_openings, row_openings, shaping_leaves
from mlcsim import Beam, InputError, Layer, plan_fluence


def paused_sweep():
    """Two pairs sweep, move on with the beam off at 10 MU, and sweep again."""
    left = np.array([[0, 0], [4, 8], [10, 10], [20, 30]])
    return Beam(
        [0, 10, 10, 30],
        (Layer([-5, 0, 5], left, left + 6),),
        gantry_deg=[350, 360, 360, 380],
        time_s=[0, 2, 3, 7],
        collimator_path_deg=[0, 0, 0, 8],
        dose_rates_mu_min=[100, 200, 300, 300],
    )


def test_a_beam_is_taken_between_its_control_points():
    part = paused_sweep().between(0.5, 2.25)
    assert part.mu.tolist() == [0, 5, 5, 10]
    assert part.layers[0].left_mm.tolist() == [[2, 4], [4, 8], [10, 10], [12.5, 15]]
    assert part.gantry_deg.tolist() == [355, 360, 360, 365]
    assert part.time_s.tolist() == [0, 1, 2, 3]
    assert part.collimator_path_deg.tolist() == [0, 0, 0, 2]
    assert part.dose_rates_mu_min.tolist() == [100, 200, 300, 300]


def test_more_control_points_leave_the_fluence_as_it_is():
    beam = Beam(paused_sweep().mu, paused_sweep().layers)
    finer = beam.at(np.linspace(0, 3, 22))
    assert plan_fluence(finer).values == pytest.approx(plan_fluence(beam).values)


def test_a_pause_is_reached_at_its_start_and_left_at_its_end():
    beam, mu = paused_sweep(), [-1, 0, 5, 10, 15, 30, 99]
    assert beam.places_at_mu(mu).tolist() == [0, 0, 0.5, 1, 2.25, 3, 3]
    assert beam.places_at_mu(mu, leaving=True).tolist() == [0, 0, 0.5, 2, 2.25, 3, 3]
    at_the_ends = Beam([0, 0, 4, 4])
    assert at_the_ends.places_at_mu([0, 4]).tolist() == [0, 2]
    assert at_the_ends.places_at_mu([0, 4], leaving=True).tolist() == [1, 3]


@pytest.mark.parametrize("places", [[0, 3.5], [-1, 2], [2, 1], [1], [0, np.nan]])
def test_places_off_the_beam_are_refused(places):
    with pytest.raises(InputError):
        paused_sweep().at(places)


def test_values_are_interpolated_along_either_axis():
    values, places = np.array([[0.0, 10], [4, 30], [8, 0]]), np.array([2, 0.25, 1.5])
    assert at_places(values, places).tolist() == [[8, 0], [1, 15], [6, 15]]
    assert at_places(values.T, places, axis=-1).T.tolist() == [[8, 0], [1, 15], [6, 15]]


def test_angles_wrap():
    assert angles.wrapped_deg(-1e-15) == 0
    assert angles.wrapped_deg(np.array([359.96, -90, 725]), 1).tolist() == [0, 270, 5]
    assert angles.signed_deg(np.array([350.0, 10, 180])).tolist() == [-10, 10, -180]
    assert angles.apart_deg(359.0, 721.0) == 2
    assert angles.whole_turns_deg(np.array([-350.0, 170, 700])).tolist() == [-360, 0, 720]
    assert angles.unwrapped_deg(np.array([350.0, 10, 30])).tolist() == [350, 370, 390]


@pytest.mark.parametrize(
    ("mu", "gantry_deg", "is_arc"),
    [
        ([0, 1, 2], [90, 90.4, 89.7], False),
        ([0, 1, 2], [90, 90.5, 91.1], True),
        ([0, 0, 2], [0, 90, 90], False),
        ([0, 1, 1, 2], [0, 0, 30, 30], True),
    ],
)
def test_an_arc_gives_mu_from_more_than_one_gantry_angle(mu, gantry_deg, is_arc):
    assert Beam(mu, gantry_deg=gantry_deg).is_arc is is_arc


def test_openings_take_in_the_jaws_and_both_layers():
    first = Layer([-10, 0, 10, 20], [[-30, 5, -9]] * 2, [[8, 5, 9]] * 2)
    second = Layer([-5, 15], [[-40]] * 2, [[6]] * 2)
    beam = Beam([0, 1], (first, second), [[-20, 20]] * 2, [[-3, 10]] * 2)
    rows = row_openings(beam)
    assert rows.edges_mm.tolist() == [-10, -5, 0, 10, 15, 20]
    assert rows.width_mm[0].tolist() == [0, 26, 0, 0, 0]
    assert rows.visible_mm[0].tolist() == [0, 3, 10, 0, 0]
    assert row_openings(beam, tip_offset_mm=0.5).width_mm[0].tolist() == [0, 26.5, 1, 0, 0]
    assert pair_openings(beam, 0).in_view()[0].tolist() == [True, True, False]
    assert np.flatnonzero(shaping_leaves(beam)[0]).tolist() == [0, 3, 6, 7]
    assert not shaping_leaves(beam, least_mm=29).any()
