"""Each default limit, with a case on either side of it."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import Criteria, FluenceMap
from verifier.fluence.gamma import gamma_pass_percent

from log_files import dynalog, one_leaf, plan_of, sweep, sweep_plan, trajectory_log, trf
from support import beam, ideal, replay
from verdicts import LARGE, failures, sequenced, with_mu_times

STEP = FluenceMap.from_array([[100] * 8 + [30] * 8] * 16)
LEAKY = ideal(mlc__transmission=0.1)
SWEEP = beam([0, 50], [[-60] * 40, [50] * 40], [[-50] * 40, [60] * 40])


def with_bump(fluence, mu, rows=2, columns=2):
    values = fluence.values.copy()
    values[3 : 3 + rows, 3 : 3 + columns] += mu
    return fluence.with_values(values)


def exactly(fluence):
    """Return a beam of one segment for each step of a map whose rows each rise and fall once."""
    steps = np.unique(np.append(fluence.values, 0))
    opened = fluence.values[None] >= steps[1:, None, None]
    left = opened.argmax(axis=2)
    tips = (
        fluence.x_edges_mm[each].repeat(2, axis=0) for each in (left, left + opened.sum(axis=2))
    )
    return beam(steps.repeat(2)[1:-1], *tips, fluence.y_edges_mm)


def delivered_as(planned, actual, **criteria):
    """Judge a machine that was told to give one beam, and whose set points gave another."""
    delivery = mlcsim.simulate(actual, "ideal")
    beams = (replace(delivery.beams[0], planned=planned),)
    return mlcsim.verify(replace(delivery, beams=beams), None, criteria)


@pytest.mark.parametrize(("factor", "passed"), [(1.019, True), (1.021, False), (0.979, False)])
def test_the_mean_through_the_head(factor, passed):
    assert replay(with_mu_times(exactly(LARGE), factor), target=LARGE).passed == passed


@pytest.mark.parametrize(("factor", "passed"), [(1.009, True), (1.011, False), (0.989, False)])
def test_the_mean_through_opaque_leaves(factor, passed):
    report = replay(with_mu_times(exactly(STEP), factor), LEAKY, STEP)
    assert (report.passed, report.on_target) == (passed, False)


@pytest.mark.parametrize(("mu", "passed"), [(9.8, True), (10.5, False)])
def test_the_depth_of_a_patch_through_the_head(mu, passed):
    report = replay(exactly(with_bump(LARGE, mu)), target=LARGE)
    assert (report.passed, report.on_target) == (passed, True)


@pytest.mark.parametrize(("mu", "passed"), [(1.45, True), (1.6, False)])
def test_the_depth_of_a_patch_through_opaque_leaves(mu, passed):
    assert replay(exactly(with_bump(STEP, mu)), LEAKY, STEP).passed == passed


@pytest.mark.parametrize(("mu", "passed"), [(6.8, True), (7.4, False)])
def test_the_depth_of_a_patch_in_a_compensated_plan(mu, passed):
    machine = ideal(mlc__transmission=0.02, mlc__tongue_groove_mm=2)
    target = FluenceMap.from_array([[100] * 12 + [50] * 4, [50] * 4 + [100] * 12] * 8)
    bumped = with_bump(target, -mu)
    report = replay(sequenced(bumped, machine, "sliding-window"), machine, target)
    assert (report.passed, report.on_target) == (passed, False)


@pytest.mark.parametrize(("mu", "passed"), [(6.8, True), (7.4, False)])
def test_the_depth_of_a_patch_in_the_delivery(mu, passed):
    report = delivered_as(exactly(LARGE), exactly(with_bump(LARGE, mu)), max_mu_error_percent=10)
    assert report.passed == passed


@pytest.mark.parametrize(("columns", "passed"), [(15, True), (16, False)])
def test_the_area_of_a_patch(columns, passed):
    flat = FluenceMap.from_array(np.full((40, 40), 100), 1)
    unblurred = {"planar_blur_mm": 0, "planar_gamma_distance_mm": 0.01}
    report = replay(exactly(with_bump(flat, 30, 1, columns)), target=flat, **unblurred)
    assert report.passed == passed


@pytest.mark.parametrize(("columns", "on_target"), [(15, True), (16, False)])
def test_the_planar_pass_rate(columns, on_target):
    flat = FluenceMap.from_array(np.full((14, 22), 100), 5)
    hot = exactly(with_bump(flat, 5, 1, columns))
    unblurred = {"planar_blur_mm": 0, "planar_gamma_distance_mm": 0.01}
    report = replay(hot, target=flat, **unblurred)
    assert report.planar_gamma_pass_percent == pytest.approx(100 - 100 * columns / 308)
    assert report.on_target == report.passed == on_target
    moved = delivered_as(exactly(flat), hot, max_mu_error_percent=10, **unblurred)
    assert moved.passed == on_target


@pytest.mark.parametrize(("mu", "on_target"), [(2.9, True), (3.1, False)])
def test_the_planar_gamma_percentage(mu, on_target):
    assert replay(exactly(with_bump(LARGE, mu, 6, 6)), target=LARGE).on_target == on_target


@pytest.mark.parametrize(("mm", "all_pass"), [(1.9, True), (2.2, False)])
def test_the_planar_gamma_distance(mm, all_pass):
    moved = exactly(replace(LARGE, x_edges_mm=LARGE.x_edges_mm + mm))
    assert (replay(moved, target=LARGE).planar_gamma_pass_percent == 100) == all_pass


@pytest.mark.parametrize(("mu", "on_target"), [(9.8, True), (10.2, False)])
def test_the_planar_cutoff(mu, on_target):
    values = np.pad(np.full((24, 16), 100.0), ((0, 0), (0, 4)))
    target = FluenceMap.from_array(values)
    values[:, 17:] = values[:, 16:17] = mu
    assert replay(exactly(target.with_values(values)), target=target).on_target == on_target


@pytest.mark.parametrize(("degrees", "passed"), [(0.95, True), (1.05, False)])
def test_the_aim(degrees, passed):
    one = exactly(LARGE)
    turned = replace(one, gantry_deg=np.array([degrees]))
    assert replay(turned, target=mlcsim.plan_fluence(one)).passed == passed
    assert delivered_as(one, turned).passed == passed


@pytest.mark.parametrize(("factor", "passed"), [(1.009, True), (1.011, False), (0.989, False)])
def test_the_mu(factor, passed):
    one = exactly(LARGE)
    assert delivered_as(one, with_mu_times(one, factor)).passed == passed


@pytest.mark.parametrize(("mm", "passed"), [(0.29, True), (0.31, False)])
def test_the_change_that_the_motion_makes_to_the_mean(mm, passed):
    report = mlcsim.verify(mlcsim.simulate(SWEEP, "ideal", [{"kind": "bank_offset", "mm": mm}]))
    assert ("motion changes the mean" not in failures(report)) == passed


@pytest.mark.parametrize(("mm", "passed"), [(1.45, True), (1.55, False)])
def test_the_rms_error_of_a_leaf(mm, passed):
    fault = {"kind": "leaf_offset", "pair": 7, "mm": mm}
    assert mlcsim.verify(mlcsim.simulate(exactly(LARGE), "ideal", [fault])).passed == passed


@pytest.mark.parametrize(("moved_percent", "passed"), [(4.9, True), (5.1, False)])
def test_the_mu_that_a_gantry_may_move_between_sectors(moved_percent, passed):
    """The limit of 3% on the mean, and 2% for a lagging gantry."""

    def arc(first_mu):
        tips = np.full((3, 4), 20.0)
        return beam([0, first_mu, 200], -tips, tips, gantry_deg=np.array([0.0, 30, 60]))

    assert delivered_as(arc(100), arc(100 + moved_percent)).passed == passed


@pytest.mark.parametrize(("shut_mu", "passed"), [(18, True), (21, False)])
def test_the_leakage_of_mu_behind_shut_leaves(shut_mu, passed):
    """A tenth of them comes through, on a mean of 65 MU, and the limit is 3%."""
    one = exactly(STEP)
    shut = one.axes()[-1]
    shut[one.layout.leaves] = 0.0
    mu = np.append(one.mu, [one.total_mu, one.total_mu + shut_mu])
    wasteful = one.with_axes(mu, np.vstack([one.axes(), shut, shut]))
    assert replay(wasteful, LEAKY, STEP).passed == passed


def bixel_limit_fails(planned, target, **criteria):
    """Return what fails once the limits on the bixels decide, which any change makes them do."""
    return failures(replay(planned, target=target, **{"gamma_cutoff_percent": 9.99} | criteria))


@pytest.mark.parametrize(
    ("mu", "columns", "passed"), [(2.9, 13, True), (3.2, 13, False), (5, 12, True)]
)
def test_the_gamma_between_bixels(mu, columns, passed):
    """Twelve of the 256 bixels are 4.7%, and thirteen are 5.1%."""
    coarse = FluenceMap.from_array(LARGE.values, 20)
    hot = exactly(with_bump(coarse, mu, 1, columns))
    assert (
        "points pass gamma" not in bixel_limit_fails(hot, coarse, gamma_distance_mm=0.01)
    ) == passed


@pytest.mark.parametrize(("mm", "all_pass"), [(2.9, True), (3.2, False)])
def test_the_distance_of_the_gamma_between_bixels(mm, all_pass):
    """On a steep ramp, gamma is nearly the distance alone."""
    ramp = FluenceMap.from_array([np.interp(np.arange(60), [0, 20, 30, 50], [0, 0, 100, 100])], 1)
    moved = np.interp(np.arange(60) - mm, np.arange(60), ramp.values[0])[None]
    assert (gamma_pass_percent(ramp, moved, *Criteria().bixel_gamma) == 100) == all_pass


@pytest.mark.parametrize(("mu", "all_pass"), [(9.9, True), (10.1, False)])
def test_the_cutoff_of_the_gamma_between_bixels(mu, all_pass):
    target, given = FluenceMap.from_array([[100, 0, 0]]), np.array([[100, mu, mu]])
    assert (gamma_pass_percent(target, given, *Criteria().bixel_gamma) == 100) == all_pass


@pytest.mark.parametrize(("low_mu", "passed"), [(86, True), (85.7, False)])
def test_the_rms_error_of_the_bixels(low_mu, passed):
    target = FluenceMap.from_array([[100] * 4 + [low_mu] * 4] * 4)
    assert ("RMS error" not in bixel_limit_fails(sequenced(target, levels=1), target)) == passed


def logged(path, plan=None):
    log = mlcsim.read_log(path)
    return failures(mlcsim.verify(mlcsim.match_log(log, plan) if plan else log))


SLIP = np.repeat([0, 1], [50, 51])


@pytest.mark.parametrize("share", [0.97, 1.03])
@pytest.mark.parametrize(
    ("axis", "error", "words"),
    [
        ("left", one_leaf(3.5, when=50), "largest error of left leaf"),
        ("left", 3.5 * (np.arange(101) < 20), "95th percentile"),
        ("x1", 1, "jaw error"),
        ("gantry", 1, "gantry error"),
        ("collimator", 1, "collimator error"),
        ("couch", 1, "couch error"),
        ("couch_height", 2 * SLIP, "slip"),
    ],
)
def test_the_axes_of_a_trajectory_log(tmp_path, axis, error, words, share):
    path = trajectory_log(tmp_path / "x.bin", **sweep(), errors={axis: share * error})
    assert (words in logged(path)) == (share > 1)


@pytest.mark.parametrize("share", [0.94, 1.06])
def test_the_other_limits_of_logs(tmp_path, share):
    given, still, shut = sweep(), (sweep()["mu"], -20, 20), (sweep()["mu"], 0, 0)
    binary, elekta = tmp_path / "x.bin", tmp_path / "x.trf"
    one_of_80, turning = one_leaf(share, pairs=80, when=50), np.linspace(0, 20, 101)
    found = {
        "turn from the plan": logged(
            trajectory_log(binary, **given, couch=5 * share), sweep_plan()
        ),
        "ordered": logged(trajectory_log(binary, **given, sub_beams=[(0, 20 / (1 - share / 100))])),
        "limit is 5 mm": logged(
            dynalog(tmp_path / "Ax.dlg", **given, right_error=one_leaf(5 * share, when=50))
        ),
        "limit is 3.5 mm": logged(trf(elekta, *still, errors={"right": 3.5 * one_of_80})),
        "limit is 10 mm": logged(trf(elekta, **given, errors={"right": 10 * one_of_80})),
        "limit is 1 mm": logged(trf(elekta, *shut, errors={"right": share})),
        "limit is 2 mm": logged(trf(elekta, *still, errors={"y1": 2 * share})),
        "limit is 6 mm": logged(
            trf(elekta, **given, diaphragms=(turning - 50, 50), errors={"y1": 6 * share})
        ),
        "limit is 3 deg": logged(
            trf(elekta, **given, gantry=turning, errors={"gantry": 3 * share})
        ),
    }
    assert {words: words in text for words, text in found.items()} == dict.fromkeys(
        found, share > 1
    )


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_the_set_points_of_each_kind_of_log(tmp_path, share):
    mu, plan = sweep()["mu"], plan_of([0, 20], -20, 20)
    path = trajectory_log(tmp_path / "x.bin", mu, -20, 20 + one_leaf(share))
    assert ("set points of right leaf 30 (A30)" in logged(path, plan)) == (share > 1)
    path = dynalog(tmp_path / "Ax.dlg", mu, -20, 20 + one_leaf(2 * share))
    assert ("set points of right leaf 30 (A30)" in logged(path, plan)) == (share > 1)
    for travel_mm, limit_mm in ((0, 1), (0.5, 2)):
        left = np.repeat([[-20], [-20 - travel_mm]], 80, axis=1)
        edges, jaws = np.linspace(-200, 200, 81), [[-50, 50]] * 2
        plan = mlcsim.Plan((beam([0, 20], left, np.full((2, 80), 20), edges, y_jaws_mm=jaws),))
        right = 20 + one_leaf(limit_mm * share, pairs=80, pair=40)
        path = trf(tmp_path / "x.trf", mu, -20 - travel_mm * mu / 20, right)
        assert ("set points of right leaf 40" in logged(path, plan)) == (share > 1)
