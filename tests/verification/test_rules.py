"""The verifier fails a plan broken in each way that it checks, and passes its legal twin."""

import numpy as np
import pytest

import mlcsim
from machine_profiles.capability import field_reach_mm
from mlcsim import FluenceMap
from verifier.rules import broken_rules

from support import beam, ideal, replay, rules

STILL = beam([0, 10], [[0, 20]] * 2, [[10, 30]] * 2)
SLIDING = beam([0, 10], [0, 30], [1, 31])


@pytest.mark.parametrize(
    ("planned", "key", "legal", "illegal", "rule", "value"),
    [
        (STILL, "mlc__icc", False, True, "icc", 10),
        (STILL, "mlc__overtravel_mm", 20, 19, "travel", 20),
        (STILL, "mlc__max_retraction_mm", 30, 29, "travel", 30),
        (STILL, "mlc__max_span_mm", 20, 19, "span", 20),
        (STILL, "beam__min_segment_mu", 10, 11, "segment_mu", 10),
        (STILL, "mlc__leaf_widths_mm", "8x5", "4x7", "leaf_geometry", None),
        (SLIDING, "mlc__min_gap_mm", 1, 2, "gap", 1),
        (SLIDING, "mlc__dynamic", True, False, "mode", None),
        (
            beam([0, 9], [0, 0], [9, 9], gantry_deg=[0, 5]),
            "gantry__arcs",
            True,
            False,
            "mode",
            None,
        ),
        (
            beam([0, 9], [0, 0], [9, 9], x_jaws_mm=[[0, 5], [0, 9]]),
            *("jaws__tracking", True, False, "mode", None),
        ),
    ],
)
def test_each_machine_rule(planned, key, legal, illegal, rule, value):
    assert replay(planned, ideal(**{key: legal})).passed
    report = replay(planned, ideal(**{key: illegal}))
    assert not report.passed
    assert rules(report) - {"interlock"} == {rule}
    assert report.violations[0].value == value


def test_crossed_leaves_are_located():
    crossed = replay(beam([0, 5, 9], [[0, 0], [0, 0], [0, 13]], np.full((3, 2), 10))).violations[0]
    found = crossed.rule, crossed.beam, crossed.control_point, crossed.leaf, crossed.value
    assert found == ("crossed_leaves", 1, 2, 2, 3)


def test_crossed_jaws():
    assert rules(replay(beam([0, 5], [0, 0], [9, 9], y_jaws_mm=[[6, 4]] * 2))) == {"crossed_jaws"}


def test_a_fixed_carriage_limits_the_span_over_the_whole_sweep():
    assert replay(SLIDING, ideal(mlc__max_span_mm=20)).passed
    fixed = ideal(mlc__max_span_mm=20, mlc__carriage_moves_with_beam_on=False)
    assert rules(replay(SLIDING, fixed)) == {"span"}


@pytest.mark.parametrize(
    "values", [[[10.6, 10.6, 10.6]], [[10, 10, 5]], [[10]], [[0, 0, 0]]], ids=str
)
def test_a_plan_fails_against_another_map(values):
    field = beam([0, 10], [0, 0], [30, 30])
    assert replay(field, target=FluenceMap([[10, 10, 10]], [0, 10, 20, 30], [0, 10])).passed
    other = FluenceMap(values, 10.0 * np.arange(len(values[0]) + 1), [0, 10])
    assert "planar gamma" in " ".join(replay(field, target=other).failures)


def test_a_sequenced_plan_fails_against_a_taller_map():
    plan = mlcsim.sequence(FluenceMap.from_array(np.full((2, 2), 5)), "halcyon")
    taller = FluenceMap.from_array(np.full((4, 2), 5))
    report = mlcsim.verify(mlcsim.simulate(plan, "halcyon"), taller)
    assert report.max_abs_error_mu == pytest.approx(5, abs=0.1)
    assert not report.passed


@pytest.mark.parametrize(
    ("criterion", "words"),
    [
        ({"max_delivery_time_s": 0.9}, "delivery time is 1 s"),
        ({"max_leaf_rms_mm": 0.1}, "leaf 1 is"),
        ({"max_error_percent": 1}, "largest error"),
        ({"max_rms_error_percent": 0.1}, "the RMS error is"),
        ({"gamma_percent": 0.1, "gamma_distance_mm": 0.01}, "gamma 0.1%"),
    ],
)
def test_each_criterion_can_be_tightened_until_it_fails(criterion, words):
    sweep, machine = beam([0, 10], [0, 30], [20, 50]), ideal(mlc__lag_s=0.01)
    assert replay(sweep, machine).passed
    assert words in replay(sweep, machine, **criterion).failures[0]


def test_the_head_is_forgiven_unless_the_criteria_ask_otherwise():
    target = FluenceMap.from_array([[10, 2, 2, 2]])
    (planned,) = mlcsim.sequence(target, "ideal").beams
    leaky = ideal(mlc__transmission=0.1)
    report = replay(planned, leaky, target)
    assert (report.passed, report.off_target_cause) == (True, "transmission")
    assert not replay(planned, leaky, target, require_on_target=True).passed
    assert not replay(planned, leaky, target, gamma_reference="target").passed
    assert "RMS error" in replay(planned, leaky, target, max_rms_error_percent=5).failures[0]


def square(half_mm=50, **fields):
    jaws = [[-half_mm, half_mm]] * 2
    return mlcsim.Beam([0, 10], x_jaws_mm=jaws, y_jaws_mm=jaws, **fields)


@pytest.mark.parametrize(
    ("machine", "legal", "illegal", "rule"),
    [
        ("clinac-millennium120", {"fluence_mode": "standard"}, {"fluence_mode": "FFF"}, "mode"),
        ("halcyon", {"fluence_mode": "FFF"}, {"fluence_mode": "standard"}, "mode"),
        ("halcyon", {"energy_mv": 6}, {"energy_mv": 10}, "mode"),
        ("halcyon", {"half_mm": 140}, {"half_mm": 145}, "field_size"),
        ("elekta-agility", {"half_mm": 200}, {"half_mm": 300}, "field_size"),
        (
            "truebeam-hd120",
            {"fluence_mode": "FFF", "dose_rate_mu_min": 1400},
            {"fluence_mode": "standard", "dose_rate_mu_min": 1400},
            "mode",
        ),
    ],
)
def test_a_beam_or_field_that_the_machine_lacks(machine, legal, illegal, rule):
    assert replay(square(**legal), machine).passed
    assert rules(replay(square(**illegal), machine)) == {rule}


def test_the_field_is_what_the_leaves_and_jaws_leave_open_together():
    wide = [[-300, 300]] * 2
    leaves = beam([0, 9], [[250, -20]] * 2, [[250, 35]] * 2, [-200, -30, 10], x_jaws_mm=wide)
    assert field_reach_mm(leaves) == 35


@pytest.mark.parametrize(
    ("planned", "key", "limit", "rule"),
    [
        (SLIDING, "mlc.min_gap_mm", 2, "gap"),
        (STILL, "mlc.max_span_mm", 19, "span"),
        (STILL, "beam.min_segment_mu", 11, "segment_mu"),
        (beam([0, 4, 9], [0] * 3, [9] * 3), "controller.max_control_points", 2, "control_points"),
    ],
)
def test_an_assumed_limit_warns_until_the_user_sets_it(planned, key, limit, rule):
    guessed = mlcsim.load_machine("ideal", {key: limit, "assumed": [key]})
    report = replay(planned, guessed)
    assert report.passed
    assert f"only assumed for ideal; set {key}" in report.warnings[0]
    assert {each.rule for each in broken_rules(planned, guessed, assumed_too=True)} == {rule}
    report = replay(planned, mlcsim.load_machine(guessed, {key: limit}))
    assert (rules(report), report.warnings) == ({rule}, [])


def test_a_collision_fails_even_where_the_rule_is_assumed():
    assert "icc" in rules(replay(STILL, ideal(mlc__icc=True, assumed=["mlc.icc"])))


@pytest.mark.parametrize(
    ("right_jaw_mm", "has_x_jaws", "broken"),
    [(60, True, False), (72, True, True), (60, False, True)],
)
def test_a_shut_pair_may_move_only_behind_a_real_jaw(right_jaw_mm, has_x_jaws, broken):
    shut = beam([0, 9], [70, 75], [70, 75], x_jaws_mm=[[-60, right_jaw_mm]] * 2)
    assert bool(broken_rules(shut, ideal(mlc__min_gap_mm=1, jaws__x=has_x_jaws))) == broken


def test_a_leaf_beyond_the_span_has_its_makers_name():
    report = replay(STILL, ideal(mlc__max_span_mm=19, maker="Varian"))
    assert all(f"{each.leaf}) stands" in each.message for each in report.violations)
    assert report.violations
