"""A wrong dose does not pass, and a right one does, whatever the plan says of itself."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import FluenceMap, Layer
from mlcsim.reports import wording
from verifier.report import FIGURES, MORE_FIGURES

from support import beam, data, deliver, replay
from verdicts import HORSESHOE, L_SHAPE, LARGE, TRUEBEAM, failures, sequenced, with_recipe


@pytest.mark.parametrize("machine", [TRUEBEAM, "elekta-agility", "halcyon"])
@pytest.mark.parametrize("method", ["engel", "xia-verhey", "sliding-window"])
def test_a_published_method_passes_on_a_real_head_but_not_with_too_many_mu(machine, method):
    one = sequenced(HORSESHOE, machine, method)
    assert replay(one, machine, HORSESHOE).passed
    for factor in (0.8, 1.3):
        wrong = replay(replace(one, mu=factor * one.mu), machine, HORSESHOE)
        assert "beyond what the head and the levels explain" in failures(wrong)


def test_a_pass_that_is_off_target_names_the_size_the_cause_and_the_remedy():
    report = deliver(HORSESHOE, TRUEBEAM, "engel")
    assert (wording.verdict_words(report), report.unexplained_error_percent) == (
        "PASS, but off target",
        pytest.approx(0, abs=0.1),
    )
    detail = wording.verdict_detail(report)
    assert (
        f"{report.mean_error_percent:+.1f}%" in detail and "leakage" in detail and "best" in detail
    )


@pytest.mark.parametrize(
    ("target", "machine", "method", "levels", "cause"),
    [
        (HORSESHOE, "ideal", "engel", 3, "stratification"),
        (HORSESHOE, "elekta-agility", "engel", None, "tongue_groove"),
        (
            FluenceMap.from_array([[40] * 8, [60] * 8] * 4, 5),
            "halcyon",
            "engel",
            None,
            "resampling",
        ),
    ],
)
def test_the_main_cause_is_found(target, machine, method, levels, cause):
    assert deliver(target, machine, method, levels).off_target_cause == cause


def test_mu_behind_shut_leaves_earn_no_allowance():
    one = sequenced(HORSESHOE, TRUEBEAM)
    shut = one.axes()[-1]
    shut[one.layout.leaves] = one.x_jaws_mm[0, 0] - 5
    mu = np.append(one.mu, [one.total_mu, 3 * one.total_mu])
    wasteful = one.with_axes(mu, np.vstack([one.axes(), shut, shut]))
    assert "beyond what the head" in failures(replay(wasteful, TRUEBEAM, HORSESHOE))


@pytest.mark.parametrize(("mm", "passed"), [(0.25, True), (0.35, False), (-0.35, False)])
def test_a_gap_error_fails_from_three_percent(mm, passed):
    sweep = beam([0, 50], [[-60] * 8, [50] * 8], [[-50] * 8, [60] * 8])
    fault = {"kind": "bank_offset", "mm": mm}
    report = mlcsim.verify(mlcsim.simulate(mlcsim.Plan((sweep,)), "ideal", [fault]))
    assert report.motion_error_percent == pytest.approx(10 * mm, abs=0.05)
    assert report.passed == passed


def test_a_missing_segment_fails_though_the_field_is_on_target():
    peaked = LARGE.values.copy()
    peaked[3, 4:6] = 130
    report = replay(sequenced(LARGE), target=LARGE.with_values(peaked))
    assert report.on_target
    assert "the plan leaves a cold patch" in failures(report) and "behind pair 4" in failures(
        report
    )


@pytest.mark.parametrize("machine", ["ideal", TRUEBEAM])
def test_a_published_plan_that_loses_any_segment_fails_unless_it_is_within_tolerance(machine):
    one = sequenced(HORSESHOE, machine, levels=10)
    for step in np.flatnonzero(one.beam_on):
        weights = np.where(np.arange(len(one.mu) - 1) == step, 0, np.diff(one.mu))
        report = replay(replace(one, mu=np.append(0, np.cumsum(weights))), machine, HORSESHOE)
        assert report.on_target or not report.passed
        # One level in ten is just the depth that is allowed through the head.
        assert not report.passed or np.diff(one.mu)[step] < 0.11 * HORSESHOE.max_mu


def test_an_edge_that_is_a_millimetre_off_is_no_patch():
    one = sequenced(LARGE)
    (layer,) = one.layers
    report = replay(replace(one, layers=(replace(layer, left_mm=layer.left_mm + 1),)), target=LARGE)
    assert report.passed and report.on_target


def test_one_leaf_that_is_wrong_in_the_plan_fails():
    one = sequenced(LARGE)
    (layer,) = one.layers
    left = layer.left_mm + 8 * (np.arange(16) == 9)
    report = replay(
        replace(one, layers=(Layer(layer.edges_mm, left, layer.right_mm),)), target=LARGE
    )
    assert (report.passed, report.on_target) == (False, True)
    assert "behind pair 10" in failures(report)


def test_one_leaf_that_is_offset_within_its_own_limit_fails_by_its_stripe():
    sweep = beam([0, 50], [[-60] * 40, [50] * 40], [[-50] * 40, [60] * 40])
    fault = {"kind": "leaf_offset", "pair": 7, "mm": 1.2}
    report = mlcsim.verify(mlcsim.simulate(mlcsim.Plan((sweep,)), "ideal", [fault]))
    (failure,) = report.failures
    assert "motion leaves a hot patch" in failure and "behind pair 7" in failure


def test_a_border_of_zeros_does_not_dilute_the_rms_error():
    padded = FluenceMap.from_array(np.pad(HORSESHOE.values, 20), 5)
    plain, bordered = (
        replay(sequenced(each, TRUEBEAM, levels=1), TRUEBEAM, each, max_rms_error_percent=9)
        for each in (HORSESHOE, padded)
    )
    assert "the RMS error" in failures(plain)
    assert bordered.failures == plain.failures


def test_a_recipe_cannot_move_turn_or_smooth_the_target():
    one = sequenced(L_SHAPE)
    (layer,) = one.layers
    moved = replace(
        one, layers=(replace(layer, edges_mm=layer.edges_mm + 40),), y_jaws_mm=one.y_jaws_mm + 40
    )
    assert not replay(with_recipe(moved, shift_mm=40.0), target=L_SHAPE).passed
    upside_down = sequenced(L_SHAPE.with_values(L_SHAPE.values[::-1, ::-1]))
    assert not replay(with_recipe(upside_down, quarter_turns=2), target=L_SHAPE).passed
    stripes = FluenceMap.from_array([[82] * 6, [100] * 6] * 3)
    for flat in (FluenceMap.from_array(np.full((6, 6), 91)), FluenceMap.from_array([[91]], 60)):
        assert not replay(
            with_recipe(sequenced(flat), y_edges_mm=(-30.0, 30.0)), target=stripes
        ).passed


def test_levels_that_the_fluence_does_not_bear_out_explain_nothing():
    target = FluenceMap.from_array([[100] + [80] * 5] * 6)
    one = sequenced(target)
    assert not replay(with_recipe(replace(one, mu=1.06 * one.mu), levels=1), target=target).passed


def test_a_plan_one_leaf_to_the_side_fails():
    target = FluenceMap.from_array([[20, 60], [60, 20], [40, 60]])
    beside = replace(target, y_edges_mm=target.y_edges_mm + 5, positioned=True)
    assert not replay(sequenced(beside, TRUEBEAM), TRUEBEAM, target).passed


@pytest.mark.parametrize(
    ("machine", "method", "levels"),
    [
        ("halcyon", "sweep", None),
        ("ideal-icc", "kalinowski", 6),
        (TRUEBEAM, "sliding-window", 5),
        ("ideal", "engel", 150),
    ],
)
def test_the_verdict_and_the_bound_need_no_recipe(machine, method, levels):
    target = FluenceMap.from_array(HORSESHOE.values * 0.93, 3.5)
    one = sequenced(target, machine, method, levels)
    own, bare = (replay(each, machine, target) for each in (one, replace(one, recipe=None)))
    assert own.passed
    for name in FIGURES:
        assert getattr(bare, name) == pytest.approx(getattr(own, name)), name


def test_too_many_mu_do_not_hide_behind_leakage_that_the_plan_made_up_for():
    one = sequenced(HORSESHOE, TRUEBEAM, "sliding-window")
    report = replay(replace(one, mu=1.05 * one.mu), TRUEBEAM, HORSESHOE)
    assert report.unexplained_error_percent > 3 and not report.passed


def test_a_hold_hides_no_other_fault():
    sweep = beam([0, 50], [[0] * 6, [100] * 6], [[10] * 6, [110] * 6])
    faults = [
        {"kind": "bank_offset", "mm": 1.4},
        {"kind": "slow_leaf", "pair": 2, "speed_mm_s": 10},
    ]
    held, offset = mlcsim.verify(mlcsim.simulate(mlcsim.Plan((sweep,)), "ideal", faults)).warnings
    assert "right leaf 2" in held and "the right bank is offset by +1.40 mm" in offset


def test_a_beam_that_stopped_early_says_so_first():
    sweep = mlcsim.Plan((beam([0, 50], [[0] * 4, [100] * 4], [[10] * 4, [110] * 4]),))
    report = mlcsim.verify(
        mlcsim.simulate(sweep, "ideal", [{"kind": "stuck_leaf", "at_percent": 40}])
    )
    assert wording.verdict_detail(report).startswith(
        f"{wording.number(report.beams[0].delivered_mu, 1)} of 50 MU"
    )


def test_a_delivery_with_no_beam_is_refused():
    with pytest.raises(mlcsim.InputError, match="no beam"):
        mlcsim.verify(mlcsim.Delivery((), 0.02))


def test_every_figure_of_a_beam_is_also_the_plans():
    targets = [L_SHAPE, HORSESHOE]
    report = mlcsim.verify(
        mlcsim.simulate(mlcsim.sequence(targets, TRUEBEAM, "sweep"), TRUEBEAM), targets
    )
    whole = json.loads(json.dumps(pickle.loads(pickle.dumps(report)).to_dict(), allow_nan=False))
    for name in (*FIGURES, *MORE_FIGURES, "limited_by", "time_by_activity_s", "limiting_leaves_s"):
        assert whole[name] == getattr(report, name) and name in whole["beams"][0]
    first, second = report.beams
    assert min(first.mcs, second.mcs) < report.mcs < max(first.mcs, second.mcs)
    assert sum(report.time_by_activity_s.values()) == pytest.approx(report.delivery_time_s)


@pytest.mark.parametrize(
    "name", ["more/plans/eclipse_hd120_sliding_tg119_hn.dcm", "plans/eclipse_hd120_vmat.dcm"]
)
def test_a_real_plan_is_on_target_and_fails_with_a_gap_error(name):
    plan = mlcsim.read_plan(data(name))
    plan, machine = replace(plan, beams=plan.beams[:1]), mlcsim.machine_for(plan)
    healthy = mlcsim.verify(mlcsim.simulate(plan, machine))
    assert healthy.passed and healthy.on_target and abs(healthy.mean_error_percent) < 0.4
    faults = [{"kind": "bank_offset", "mm": -1}, {"kind": "bank_offset", "bank": "left", "mm": 1}]
    assert "motion changes the mean" in failures(
        mlcsim.verify(mlcsim.simulate(plan, machine, faults))
    )


@pytest.mark.parametrize("as_plan", [False, True])
def test_a_lost_weak_segment_is_not_taken_for_rounding_to_one_level(as_plan):
    values = np.zeros((8, 10))
    values[:, :6] = 100
    lacking = replace(sequenced(FluenceMap.from_array(values), TRUEBEAM), recipe=None)
    values[2:5, 7:] = 20
    noise = 1 + 0.004 * np.random.default_rng(0).random(values.shape)
    target = FluenceMap.from_array(values * noise)
    if as_plan:
        target = mlcsim.plan_fluence(sequenced(target, TRUEBEAM), 2.5, TRUEBEAM)
    assert "cold patch" in failures(replay(lacking, TRUEBEAM, target))
