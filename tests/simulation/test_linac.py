"""The control system, on cases that can be worked by hand. The ideal machine gives 10 MU/s."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlcsim
from mlcsim.check.strategies import machines

from support import beam, ideal, replay, rules

TWO_SEGMENTS = beam([0, 10, 10, 30], [0, 0, 60, 60], [10, 10, 70, 70])


def spent(report):
    return {k: v for k, v in report.beams[0].time_by_activity_s.items() if v > 1e-9}


def test_step_and_shoot_takes_beam_time_plus_travel_plus_delay():
    report = replay(TWO_SEGMENTS, ideal(beam__segment_delay_s=0.5, beam__start_latency_s=0.2))
    expected = {"dose_rate": 3, "travel": 2, "segment_delay": 0.5, "latency": 0.2}
    assert spent(report) == pytest.approx(expected)
    assert report.delivery_time_s == pytest.approx(5.7)
    assert report.beams[0].mean_dose_rate_mu_min == pytest.approx(600)


def test_acceleration_adds_speed_over_acceleration_to_a_move():
    report = replay(TWO_SEGMENTS, ideal(mlc__max_acceleration_mm_s2=100))
    assert spent(report)["travel"] == pytest.approx(2 + 30 / 100)


def test_the_dose_rate_falls_so_that_the_slowest_leaf_keeps_up():
    report = replay(beam([0, 10, 40], [0, 0, 0], [10, 100, 130]))
    assert spent(report) == pytest.approx({"leaf_speed": 3, "dose_rate": 3})
    assert report.beams[0].limiting_leaves_s == pytest.approx({"right leaf 1": 3})
    assert report.max_abs_error_mu < 1e-9


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"gantry_deg": [350, 410]}, {"gantry_speed": 10}),
        ({"time_s": [0, 7]}, {"planned_time": 7}),
        ({"x_jaws_mm": [[0, 10], [0, 60]]}, {"jaw_speed": 5}),
        ({"dose_rate_mu_min": 300}, {"dose_rate": 4}),
        ({"dose_rate_mu_min": 1200}, {"dose_rate": 1}),
    ],
)
def test_whatever_is_slowest_sets_the_pace(fields, expected):
    report = replay(beam([0, 20], [0, 0], [10, 10], **fields), ideal(jaws__max_speed_mm_s=10))
    assert spent(report) == pytest.approx(expected)


def test_an_arc_starts_and_ends_at_the_gantrys_acceleration():
    arc = beam([0, 20], [0, 0], [10, 40], gantry_deg=[0, 60])
    report = replay(arc, ideal(gantry__max_acceleration_deg_s2=12))
    assert report.delivery_time_s == pytest.approx(60 / 6 + 6 / 12)
    assert report.max_abs_error_mu < 1e-9


def test_lag_is_an_error_of_lag_times_speed():
    report = replay(beam([0, 50], [0, 100], [10, 110]), ideal(mlc__lag_s=0.05))
    assert report.beams[0].max_leaf_error_mm == pytest.approx(0.05 * 20)
    assert report.holds == 0


def test_the_beam_is_held_while_a_leaf_is_out_of_tolerance():
    sweep = beam([0, 50], [0, 100], [10, 110])
    report = replay(sweep, ideal(mlc__lag_s=0.2))
    assert report.holds > 10
    assert report.beams[0].max_leaf_error_mm == pytest.approx(2 + 20 * 0.02)
    assert spent(report)["dose_rate"] == pytest.approx(5)
    assert report.beams[0].delivered_mu == pytest.approx(50)


def test_a_late_stop_moves_mu_from_the_last_segment_to_the_first():
    tips = np.repeat([0, 10, 20, 30], 2)
    four = beam([0, 5, 5, 5.5, 5.5, 10, 10, 15], tips, tips + 10)
    target = mlcsim.FluenceMap([[5, 0.5, 4.5, 5]], [0, 10, 20, 30, 40], [0, 10])
    delivered = (
        replay(four, ideal(beam__stop_latency_s=0.062), target).beams[0].comparison.delivered
    )
    assert delivered.ravel() == pytest.approx([5.62, 0, 5, 4.38])


@pytest.mark.parametrize(("moving", "still"), [(2, 1), (1, 2)])
def test_an_interlock_during_a_beam_off_move_keeps_what_was_delivered(moving, still):
    """A left leaf may run into the right leaf of the pair below it, or of the pair above."""
    left = np.zeros((4, 2))
    left[2:, moving - 1] = 40
    report = replay(beam([0, 10, 10, 30], left, left + 10), "ideal-icc")
    assert rules(report) == {"icc", "interlock"}
    assert report.beams[0].delivered_mu == 10
    delivery = report.beams[0].delivery
    assert delivery.actual.layers[0].left_mm[-1, moving - 1] < 11
    assert delivery.interlock.leaf == moving
    assert f"past right leaf {still}" in delivery.interlock.message


def test_a_seed_and_a_pixel_size_may_be_any_kind_of_number():
    plan, noise = mlcsim.Plan([TWO_SEGMENTS]), [{"kind": "noise", "mm": 0.1}]
    one, also_one, two = (
        mlcsim.simulate(plan, "ideal", noise, seed).beams[0].actual.axes()
        for seed in (1, 1.0, np.array(2))
    )
    assert np.array_equal(one, also_one) and not np.array_equal(one, two)
    plain, wrapped = (mlcsim.plan_fluence(TWO_SEGMENTS, size) for size in (2, np.array(2.0)))
    assert np.array_equal(plain.values, wrapped.values)
    with pytest.raises(mlcsim.InputError, match=r"seed is 1\.5"):
        mlcsim.simulate(plan, "ideal", seed=1.5)


@pytest.mark.parametrize(
    ("left", "right", "cause"),
    [([0, 20], [10, 10], "past right leaf 1"), ([0, 80], [90, 90], "beyond its limit of 40")],
)
def test_an_interlock_ends_a_dynamic_beam_on_the_spot(left, right, cause):
    report = replay(beam([0, 100], left, right), ideal(mlc__overtravel_mm=40))
    assert cause in report.violations[-1].message
    assert report.beams[0].delivered_mu == pytest.approx(50, abs=0.25)


def test_time_between_beams_is_reported_apart():
    beams = [beam([0, 10], [0, 0], [10, 10], gantry_deg=[angle]) for angle in (330, 30)]
    report = mlcsim.verify(mlcsim.simulate(mlcsim.Plan(beams), "ideal"))
    assert (report.delivery_time_s, report.between_beams_s) == pytest.approx((2, 10))


def test_an_absurd_beam_is_refused_before_it_runs():
    with pytest.raises(mlcsim.InputError, match=r"beam 1: it would take 1e\+08 s"):
        replay(beam([0, 1e9], [0, 0], [10, 10]))


@st.composite
def wandering_beams(draw, edges):
    """Legal beams on any machine, with beam-off moves, reversals and a turning gantry."""
    random = np.random.default_rng(draw(st.integers(0, 10_000)))
    mu = np.cumsum([0, *draw(st.lists(st.sampled_from([0, 0.01, 1, 5]), min_size=1, max_size=6))])
    middle = random.uniform(-30, 30, (len(mu), 1))
    layers = [
        mlcsim.Layer(
            e, *(middle + side * random.uniform(0, 9, (len(mu), len(e) - 1)) for side in (-1, 1))
        )
        for e in edges
    ]
    return mlcsim.Beam(mu, layers, gantry_deg=draw(st.sampled_from([0, 2])) * np.arange(len(mu)))


@given(wandering_beams([[0, 5, 15, 20]]))
def test_ideal_delivers_the_planned_fluence(planned):
    assert replay(planned).max_abs_error_mu < 1e-9


@given(st.data(), machines())
def test_no_axis_ever_exceeds_its_limits(draws, machine):
    planned = draws.draw(wandering_beams(machine.mlc.layer_edges_mm or [[0, 5, 10]]))
    (delivery,) = mlcsim.simulate(mlcsim.Plan((planned,)), machine).beams
    step = np.diff(delivery.time_s)[:, None]
    moves, on = np.diff(delivery.actual.axes(), axis=0), delivery.actual.beam_on[:, None]
    mlc, gantry = machine.mlc, machine.gantry
    assert delivery.interlock is None
    assert delivery.actual.total_mu == pytest.approx(planned.total_mu)
    for axes, speed, factor in (
        (
            moves[:, planned.layout.leaves],
            mlc.max_speed_mm_s * mlc.catch_up_speed_factor,
            mlc.beam_off_speed_factor,
        ),
        (moves[:, [planned.layout.gantry]], gantry.max_speed_deg_s, gantry.beam_off_speed_factor),
    ):
        assert (np.abs(axes) <= speed * np.where(on, 1, factor) * step + 1e-6).all()
    given_mu = np.diff(delivery.actual.mu)[:, None]
    assert (given_mu <= machine.beam.max_dose_rate_mu_min / 60 * step + 1e-9).all()
    measurable = (step[1:] > 1e-5) & (step[:-1] > 1e-5)
    change = np.abs(np.diff(moves[:, planned.layout.leaves] / step.clip(1e-5), axis=0)) * measurable
    assert (change <= mlc.max_acceleration_mm_s2 * (step[1:] + step[:-1] + 1e-12) / 2 + 1e-3).all()
