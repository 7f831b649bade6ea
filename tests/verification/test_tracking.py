"""The criteria for axes, holds and missing MU, on logs with one known fault each."""

import numpy as np
import pytest

import mlcsim
from mlcsim import InputError

from log_files import dynalog, one_leaf, plan_of, sweep, sweep_plan, trajectory_log, trf


def judge(path, plan=None, **criteria):
    log = mlcsim.read_log(path)
    return mlcsim.verify(mlcsim.match_log(log, plan) if plan else log, None, criteria)


def failures(path, plan=None, **criteria):
    return " | ".join(judge(path, plan, **criteria).failures)


@pytest.mark.parametrize(
    ("errors", "key", "words"),
    [
        ({"gantry": 1.5}, "max_gantry_error_deg", "gantry error is 1.5 deg"),
        ({"collimator": -1.5}, "max_collimator_error_deg", "collimator error is 1.5 deg"),
        ({"couch": 1.5}, "max_couch_error_deg", "couch error is 1.5 deg"),
        ({"x1": -1.5}, "max_jaw_error_mm", "jaw error is 1.5 mm"),
        (
            {"left": one_leaf(4, when=50)},
            "max_leaf_error_mm",
            "error of left leaf 30 (B30) is 4 mm",
        ),
    ],
)
def test_each_axis_has_a_limit_that_can_be_changed(tmp_path, errors, key, words):
    path = trajectory_log(tmp_path / "x.bin", **sweep(), errors=errors)
    assert words in failures(path)
    assert "set points differ" not in failures(path, sweep_plan())
    assert judge(path, **{key: 5}).passed


def test_an_error_with_the_beam_off_does_not_count(tmp_path):
    given = {key: np.r_[np.full(20, values[0]), values] for key, values in sweep().items()}
    away = np.repeat([30, 0], [20, 101])
    errors = {"gantry": away, "x1": away, "left": away}
    assert judge(trajectory_log(tmp_path / "x.bin", **given, servo=away / 15, errors=errors)).passed


def test_the_figures_are_those_of_a_plain_calculation(tmp_path):
    left, right = np.random.default_rng(0).normal(0, 0.2, (2, 101, 60))
    path = trajectory_log(tmp_path / "x.bin", **sweep(), errors={"left": left, "right": right})
    figures = judge(path).to_dict()["beams"][0]
    p95_mm = np.percentile(np.abs([left, right]), 95)
    assert figures["p95_leaf_error_mm"] == pytest.approx(p95_mm, abs=1e-3)
    weights = np.r_[0.5, np.ones(99), 0.5]
    assert figures["leaf_errors"][64] == {
        "pair": 5,
        "bank": "right",
        "layer": 1,
        "rms_mm": pytest.approx(np.average(right[:, 4] ** 2, weights=weights) ** 0.5, abs=1e-5),
        "mean_mm": pytest.approx(np.average(right[:, 4], weights=weights), abs=1e-5),
        "max_mm": pytest.approx(np.abs(right[:, 4]).max(), abs=1e-5),
    }
    assert "95th percentile" in failures(path, max_leaf_p95_mm=0.3)


def test_holds_are_limited_only_on_request(tmp_path):
    given = {key: np.insert(values, 50, [values[49]] * 25) for key, values in sweep().items()}
    path = trajectory_log(tmp_path / "x.bin", **given, servo=np.repeat([0, 2, 0], [50, 25, 51]))
    assert judge(path, max_holds=1, max_held_s=0.5).passed
    assert "holds is 1" in failures(path, max_holds=0)
    assert "held for 0.5 s" in failures(path, max_held_s=0.4)


def test_a_delivery_that_stops_early_fails_in_every_format(tmp_path):
    for path, words in (
        (
            trajectory_log(tmp_path / "x.bin", **sweep(), sub_beams=[(0, 100)]),
            "20.0 MU of the 100.0",
        ),
        (dynalog(tmp_path / "Ax.dlg", **sweep(), total_mu=100), "20.0% of the 100.0%"),
        (trf(tmp_path / "x.trf", **sweep(), ordered_mu=100), "20.0 MU of the 100.0"),
        (trf(tmp_path / "y.trf", **sweep(), last_state=47), "on a fault"),
    ):
        assert words in failures(path)


def test_a_log_that_the_machine_truncated_is_not_missing_mu(tmp_path):
    report = judge(trajectory_log(tmp_path / "x.bin", **sweep(), sub_beams=[(0, 99)], truncated=1))
    assert report.passed
    assert "truncated" in report.notes[0]


def test_an_elekta_gantry_has_the_wider_limit_only_while_it_turns(tmp_path):
    for gantry, passes in ((np.linspace(0, 20, 101), True), (0, False)):
        path = trf(tmp_path / "x.trf", **sweep(), gantry=gantry, errors={"gantry": 1.5})
        assert ("gantry error" not in failures(path)) == passes


@pytest.mark.parametrize(("error_mm", "passes"), [(0.2, True), (1.2, False)])
def test_a_shut_field_is_judged_by_its_leaves(tmp_path, error_mm, passes):
    report = judge(trf(tmp_path / "x.trf", sweep()["mu"], 0, 0, errors={"right": error_mm}))
    assert report.passed == passes
    assert "judged by its leaf positions" in " ".join(report.warnings)


def test_a_narrow_window_that_sweeps_is_judged_by_its_fluence(tmp_path):
    given = sweep() | {"right": sweep()["left"] + 2}
    assert not judge(trajectory_log(tmp_path / "x.bin", **given, errors={"right": 0.4})).passed


def test_a_limit_binds_a_simulation_only_if_it_is_set():
    delivery = mlcsim.simulate(sweep_plan(), "clinac-millennium120")
    assert mlcsim.verify(delivery).passed
    assert not mlcsim.verify(delivery, None, {"max_leaf_error_mm": 0.1}).passed


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"gantry": 358}, "gantry error is 2 deg"),
        ({"collimator": 180}, "collimator error is 180 deg"),
        ({"couch": 90}, "couch's turn from the plan is 90 deg"),
        ({"jaws": (-40, 40, -50, 54)}, "jaw error is 4 mm"),
        ({"right": sweep()["right"][:, None] + one_leaf(5)}, "30 (A30) is up to 5 mm from"),
    ],
)
def test_a_wrong_set_point_shows_only_against_the_plan(tmp_path, wrong, words):
    path = trajectory_log(tmp_path / "x.bin", **sweep() | wrong)
    assert judge(path).passed
    assert words in failures(path, sweep_plan())
    assert "couch" in wrong or "own set points differ" in failures(path, sweep_plan())


def test_a_couch_correction_and_parked_leaves_pass_against_the_plan(tmp_path):
    given = sweep()
    for bank in ("left", "right"):
        given[bank] = given[bank][:, None] + one_leaf(50, pair=2)
    path = trajectory_log(tmp_path / "x.bin", **given, couch=357.5, gantry=359.9)
    assert judge(path, sweep_plan()).passed


def test_a_segment_that_overshoots_is_not_taken_for_a_wrong_leaf(tmp_path):
    mu = np.r_[np.linspace(0, 100.6, 504), np.full(25, 100.6), np.linspace(100.8, 200, 497)]
    left, servo = np.repeat([-30, -20], [504, 522]), np.repeat([0, 2, 0], [504, 25, 497])
    plan = plan_of([0, 100, 100, 200], [-30, -30, -20, -20], 30)
    report = judge(trajectory_log(tmp_path / "x.bin", mu, left, 30, servo=servo), plan)
    assert report.beams[0].tracking.max_leaf_offset_mm == 0
    assert report.passed


def test_a_set_point_between_two_segments_is_that_of_neither(tmp_path):
    counts = [501, 25, 5, 25, 495]
    mu = np.r_[
        np.linspace(0, 100, 501),
        np.full(25, 100),
        np.linspace(100.2, 101, 5),
        np.full(25, 101),
        np.linspace(101.2, 200, 495),
    ]
    left, servo = np.repeat([-30, -25, -25, -10, -10], counts), np.repeat([0, 2, 0, 2, 0], counts)
    plan = plan_of([0, 100, 100, 101, 101, 200], [-30, -30, -20, -20, -10, -10], 30)
    path = trajectory_log(tmp_path / "x.bin", mu, left, 30, servo=servo)
    assert "up to 5 mm from the plan" in failures(path, plan)


def test_beams_of_one_shape_are_told_apart_by_their_angles(tmp_path):
    angles = [(0, 0), (90, 0), (90, 90)]
    beams = [
        sweep_plan(gantry_deg=gantry, collimator_deg=collimator, number=k).beams[0]
        for k, (gantry, collimator) in enumerate(angles, 1)
    ]
    path = trajectory_log(tmp_path / "x.bin", **sweep(), gantry=90, collimator=90)
    assert [(b.number, b.passed) for b in judge(path, mlcsim.Plan(beams)).beams] == [(3, True)]


def test_a_beam_with_only_jaws_matches_only_an_open_field(tmp_path):
    plan = mlcsim.Plan((mlcsim.Beam([0, 20], (), [[-40, 40]] * 2, [[-50, 50]] * 2),))
    assert judge(trajectory_log(tmp_path / "x.bin", sweep()["mu"], -200, 200), plan).passed
    with pytest.raises(InputError, match="not of this plan"):
        judge(trajectory_log(tmp_path / "x.bin", **sweep()), plan)


@pytest.mark.parametrize("turn", [10, -10])
def test_an_arc_dynalog_takes_its_mu_from_the_plan_by_gantry_angle(tmp_path, turn):
    tips = np.array([-30, -10, 10])
    plan = plan_of([0, 16, 20], tips, tips + 20, gantry_deg=357 + turn * np.array([0, 0.5, 1]))
    given = sweep() | {"gantry": 357 + np.linspace(0, turn, 101), "arc": True}
    (beam,) = judge(dynalog(tmp_path / "Ax.dlg", **given), plan).beams
    assert beam.passed
    assert beam.delivery.actual.mu[[50, -1]] == pytest.approx([16, 20])

    half = {key: values[:51] for key, values in given.items() if key != "arc"}
    assert "MU error is 20%" in failures(dynalog(tmp_path / "Ax.dlg", **half, arc=True), plan)
    dark = np.repeat([1, 0, 1], [20, 25, 56])
    assert "MU error" in failures(dynalog(tmp_path / "Ax.dlg", **given, beam_on=dark), plan)


@pytest.mark.parametrize(
    ("errors", "failure", "note"),
    [
        ({"couch_height": np.linspace(0, 5, 101)}, "slip during the beam is 4.95 mm", "stood 5 mm"),
        ({"couch_height": 600}, "", "stood 600 mm"),
        ({"couch_pitch": -2}, "the couch error is 2 deg", ""),
    ],
)
def test_a_couch_that_slips_or_tilts_fails_and_one_that_stands_elsewhere_is_noted(
    errors, failure, note, tmp_path
):
    path = trajectory_log(tmp_path / "x.bin", **sweep(), errors=errors)
    assert failure in failures(path)
    assert judge(path).passed == (not failure)
    assert note in " ".join(mlcsim.read_log(path).notes)
