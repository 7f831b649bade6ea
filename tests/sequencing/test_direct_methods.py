from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlcsim
from mlc_model.progress import watched_by
from mlcsim import FluenceMap, InputError
from mlcsim.testing import fluence_maps
from verifier.rules import broken_rules

from support import SCENARIOS, data, deliver

TRUEBEAM = "truebeam-millennium120"


@pytest.fixture(scope="module")
def horseshoe():
    return mlcsim.read_fluence(SCENARIOS / "horseshoe.csv", bixel_mm=5)


def hills(width_mm, bixel_mm=5):
    x, y = np.meshgrid(np.arange(0, width_mm, bixel_mm), np.arange(0, 40, bixel_mm))
    return FluenceMap.from_array(40 + 20 * np.sin(x / 25) * np.cos(y / 30), bixel_mm)


@pytest.mark.parametrize("machine", [TRUEBEAM, "elekta-agility", "halcyon", "siemens-160"])
def test_best_is_on_target_and_quicker_than_exact(horseshoe, machine):
    report = deliver(horseshoe, machine, "best")
    assert report.passed and report.on_target
    assert report.planar_gamma_pass_percent >= 97 and abs(report.mean_error_percent) <= 1
    assert len(report.beams[0].delivery.planned.mu) < 200
    assert report.delivery_time_s < deliver(horseshoe, machine, "engel").delivery_time_s / 2


def test_segments_fitted_to_the_head_halve_the_time_and_the_error(horseshoe):
    published = deliver(horseshoe, TRUEBEAM, "exact")
    fitted = deliver(horseshoe, TRUEBEAM, "direct-aperture", segments=published.ns)
    assert fitted.ns == published.ns
    assert fitted.delivery_time_s < 0.53 * published.delivery_time_s
    assert fitted.planar_rms_percent < 0.32 * published.planar_rms_percent


def test_moving_leaves_need_fewer_mu_than_a_sliding_window(horseshoe):
    sweep, fitted = (
        deliver(horseshoe, TRUEBEAM, way) for way in ("sliding-window", "direct-dynamic")
    )
    assert fitted.on_target and fitted.ns is None
    assert fitted.tnmu < 0.8 * sweep.tnmu
    assert fitted.delivery_time_s < sweep.delivery_time_s
    assert fitted.planar_rms_percent < 0.44 * sweep.planar_rms_percent


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("segments", [3, None])
def test_three_known_apertures_are_recovered(seed, segments):
    random = np.random.default_rng(seed)
    weights = np.array([9.0, 17.5, 31.0]) * random.uniform(0.9, 1.1, 3)
    left, right = random.integers(0, 7, (3, 8, 1)), random.integers(7, 15, (3, 8, 1))
    columns = np.arange(14)
    target = FluenceMap.from_array(
        np.tensordot(weights, (left <= columns) & (columns < right), 1), 5
    )
    report = deliver(target, "ideal", "direct-aperture", segments=segments)
    given_mu = np.diff(report.beams[0].delivery.planned.mu)[::2]
    assert np.sort(given_mu) == pytest.approx(weights, rel=0.005)
    assert report.planar_rms_percent < 0.1


def test_segments_allow_for_a_beam_that_stops_late(horseshoe):
    report = deliver(
        horseshoe.scaled_to(12), "clinac-millennium120", "direct-aperture", segments=12
    )
    assert report.passed and report.on_target and report.planar_rms_percent < 1.5
    assert report.notes[0].startswith("the dose rate is 200 MU/min")


def test_an_open_field_is_one_segment_that_allows_for_the_leaf_tips():
    report = deliver(FluenceMap.from_array(np.full((4, 4), 50.0)), TRUEBEAM, "best")
    assert (report.ns, report.on_target) == (1, True)
    assert report.tnmu == pytest.approx(50, rel=0.01)


def test_a_halcyon_shapes_rows_of_half_a_leaf():
    rows = np.array([10, 25, 40, 55, 55, 40, 25, 10.0])
    target = FluenceMap(np.tile(rows[:, None], 6), np.arange(7) * 10 - 30, np.arange(9) * 5 - 20)
    assert not deliver(target, "halcyon", "sliding-window").on_target
    assert deliver(target, "halcyon", "direct-dynamic").planar_rms_percent < 1


@pytest.mark.parametrize(("width_mm", "groups"), [(250, 2), (360, 3)])
def test_a_field_wider_than_the_span_is_on_target(width_mm, groups):
    plan = mlcsim.sequence(hills(width_mm), TRUEBEAM, "direct-dynamic")
    report = mlcsim.verify(mlcsim.simulate(plan, TRUEBEAM), hills(width_mm))
    assert report.passed and report.on_target
    assert f"{groups} carriage groups" in plan.notes[0]


def test_a_noisy_map_on_a_fine_grid():
    x, y = np.meshgrid(*[np.linspace(-1, 1, 400)] * 2)
    noise = np.random.default_rng(0).uniform(0.8, 1.2, x.shape)
    target = FluenceMap.from_array(60 * np.exp(-2 * x**2 - y**2) * noise, 0.2)
    assert deliver(target, TRUEBEAM, "best").on_target


@pytest.mark.parametrize("machine", [TRUEBEAM, "elekta-agility"])
def test_more_time_gives_less_error_and_is_never_exceeded(machine):
    points = mlcsim.tradeoff(hills(80), machine, np.array([2, 4, 6, 9]), method="direct-dynamic")
    assert all(point.report.delivery_time_s <= point.time_s for point in points)
    assert all(not point.report.violations for point in points)
    assert (np.diff([point.report.planar_rms_percent for point in points]) < 0).all()
    assert points[-1].report.on_target


def test_the_time_is_kept_where_the_dose_rate_drops_along_the_beam():
    rates = mlcsim.BeamSettings(dose_rate_mu_min=600, dose_rate_changes=((0, 600), (0.5, 300)))
    report = deliver(replace(hills(80), settings=rates), TRUEBEAM, "direct-dynamic", time_s=8)
    assert 6 < report.delivery_time_s <= 8


def test_what_cannot_be_on_target_says_why():
    stripes = FluenceMap(
        np.tile([[60.0], [10.0]], (4, 6)), np.arange(7) * 10, np.arange(9) * 5 - 15
    )
    plan = mlcsim.sequence(stripes, "siemens-58", "best")
    assert "off target" in plan.notes[0] and "rows of up to 10 mm" in plan.notes[0]
    (note,) = mlcsim.sequence(hills(80), "ideal", "direct-aperture", segments=1).notes
    assert "too few" in note


def test_auto_names_best_only_when_it_is_off_target():
    assert '"best"' in mlcsim.sequence(hills(30), TRUEBEAM, levels=3).notes[-1]
    assert mlcsim.sequence(hills(30), TRUEBEAM, "exact", levels=3).notes == ()
    assert mlcsim.sequence(FluenceMap.from_array([[3, 6, 4]]), "ideal").notes == ()


def test_the_same_seed_gives_the_same_plan():
    plans = [
        mlcsim.sequence(hills(60), TRUEBEAM, "direct-aperture", segments=6, seed=7)
        for _ in range(2)
    ]
    assert np.array_equal(*(plan.beams[0].axes() for plan in plans))


def test_progress_is_reported():
    shares = []
    with watched_by(shares.append):
        mlcsim.sequence(hills(60), TRUEBEAM, "best")
    assert len(shares) > 5 and shares[-1] == 1


@pytest.mark.parametrize("method", ["direct-aperture", "direct-dynamic", "best"])
@settings(max_examples=10)
@given(target=fluence_maps(3, 4, wide=True), name=st.sampled_from(mlcsim.machine_names()))
def test_no_shipped_machine_draws_a_violation(method, target, name):
    machine = mlcsim.load_machine(name)
    if method == "direct-dynamic" and not machine.mlc.dynamic:
        return
    try:
        plan = mlcsim.sequence(target, machine, method)
    except InputError as refusal:
        assert "reach only" in str(refusal)
        return
    assert broken_rules(plan.beams[0], machine, assumed_too=True) == []
    assert mlcsim.simulate(plan, machine).beams[0].interlock is None


@pytest.mark.parametrize("method", ["sliding-window", "direct-dynamic", "direct-aperture", "best"])
@pytest.mark.parametrize("machine", [TRUEBEAM, "elekta-mlci"])
def test_a_limit_on_control_points_is_kept(method, machine):
    plan = mlcsim.sequence(hills(80), machine, method, max_control_points=16)
    assert len(plan.beams[0].mu) <= 16
    assert broken_rules(plan.beams[0], mlcsim.load_machine(machine), assumed_too=True) == []


def test_a_thinned_sliding_window_stays_on_target(horseshoe):
    full, thin = (
        deliver(horseshoe, TRUEBEAM, "sliding-window", max_control_points=most)
        for most in (None, 150)
    )
    assert len(full.beams[0].delivery.planned.mu) > 499
    assert thin.on_target and thin.tnmu == pytest.approx(full.tnmu)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: mlcsim.sequence(t, "ideal", levels="10"), "levels is '10'"),
        (lambda t: mlcsim.sequence(t, "ideal", "direct-aperture", segments=0), "segments is 0"),
        (lambda t: mlcsim.sequence(t, TRUEBEAM, "direct-aperture", segments=300), "at most 249"),
        (lambda t: mlcsim.sequence(t, TRUEBEAM, "direct-dynamic", time_s=0.05), "give more"),
        (lambda t: mlcsim.sequence(t, "siemens-58", "direct-dynamic"), "only static segments"),
        (lambda t: mlcsim.sequence(t, "ideal", "best", segments=3), "it is for direct-aperture"),
        (lambda t: mlcsim.decompose([[1, 2]], "best"), "use sequence"),
        (lambda t: mlcsim.tradeoff(t, "ideal", [1], method="exact"), "direct-dynamic"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(hills(30))


def test_a_cost_that_cannot_count_is_warned_of():
    with pytest.warns(UserWarning, match="segment_cost has no effect"):
        plan = mlcsim.sequence(FluenceMap.from_array([[1, 2]]), "ideal", "exact", segment_cost=3)
    assert "segment_cost has no effect" in plan.notes[0]


def test_rounding_never_stretches_a_carriage_group():
    random, machine = np.random.default_rng(0), mlcsim.load_machine(TRUEBEAM)
    for _ in range(12):
        target = FluenceMap.from_array(random.uniform(1, 30, (1, 33)), 10)
        plan = mlcsim.sequence(target, machine, "sliding-window")
        assert "span" not in {
            v.rule for v in broken_rules(plan.beams[0], machine, assumed_too=True)
        }


def test_an_eclipse_sliding_window_is_matched_with_fewer_mu():
    plan = mlcsim.read_plan(data("plans/varian_m120_sliding_dicompyler.dcm"), [1])
    target = mlcsim.plan_fluence(plan.beams[0], 1.0, TRUEBEAM)
    report = deliver(target, TRUEBEAM, "direct-dynamic")
    assert report.planar_gamma_pass_percent >= 99 and report.tnmu < 0.9 * plan.tnmu
