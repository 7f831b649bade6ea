"""The three readings of a plan, its levels, and the criteria that a user changes."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage

import mlcsim
from mlcsim import Criteria, FluenceMap, InputError
from verifier.fluence.patches import find_patch
from verifier.fluence.planar import Grid, PlanarComparison

from log_files import one_leaf, sweep, sweep_plan, trajectory_log
from support import beam, ideal, replay
from verdicts import HORSESHOE, TRUEBEAM, failures, sequenced, with_mu_times

PLATEAUS = FluenceMap.from_array(np.repeat([[40, 40, 60, 60, 100, 100]], 6, axis=0))


def without_lightest_segment(one):
    step_mu = np.diff(one.mu)
    step_mu[np.where(step_mu > 0, step_mu, np.inf).argmin()] = 0
    return replace(one, mu=np.append(0, np.cumsum(step_mu)))


@pytest.mark.parametrize("factor", [1, 1.001, 0.999])
def test_a_lost_segment_is_a_cold_patch_whatever_the_mu_are_scaled_by(factor):
    lacking = with_mu_times(without_lightest_segment(sequenced(HORSESHOE, TRUEBEAM)), factor)
    assert "the plan leaves a cold patch" in failures(replay(lacking, TRUEBEAM, HORSESHOE))


def test_a_leaf_that_is_5_mm_off_in_a_sweep_fails_though_the_plan_is_on_target():
    one = sequenced(HORSESHOE, "ideal", "sliding-window")
    axes = one.axes()
    axes[:, one.layout.right_bank(0).start + 10] += 5
    report = replay(one.with_axes(one.mu, axes, one.time_s), target=HORSESHOE)
    assert report.on_target and not report.within_tolerance
    assert "hot patch" in failures(report) and "behind pair 11" in failures(report)


@pytest.mark.parametrize(
    ("travel_mm", "factor", "passed"), [(0.1, 1.018, True), (0.1, 1.022, False), (0, 1, False)]
)
def test_only_moving_leaves_may_make_up_for_leakage_and_not_for_the_groove(
    travel_mm, factor, passed
):
    """Odd and even rows are opened in turn. Each gets 5% through its leaves, and 100 MU in all."""
    odd = np.arange(8) % 2
    right = np.array([odd, odd, 1 - odd, 1 - odd]) * 80.0
    right[1] += travel_mm * odd
    jaws = {"x_jaws_mm": [[0, 80]] * 4, "y_jaws_mm": [[0, 80]] * 4}
    rows = beam(np.array([0, 1, 1, 2]) * factor * 100 / 1.05, 0 * right, right, **jaws)
    target = FluenceMap(np.full((8, 8), 100.0), np.arange(9) * 10.0, np.arange(9) * 10.0)
    report = replay(rows, ideal(mlc__transmission=0.05, mlc__tongue_groove_mm=1), target)
    assert (report.passed, report.on_target) == (passed, False)


def test_fluence_outside_the_map_is_not_averaged_away():
    leaky, target = ideal(mlc__dosimetric_gap_mm=6), FluenceMap([[100.0]], [0, 20], [0, 20])
    assert replay(beam([0, 100], [0, 0], [20, 20], [0, 20]), leaky, target).passed
    spot = beam([0, 100, 100, 130], [0, 0, 60, 60], [20, 20, 64, 64], [0, 20])
    assert "hot patch" in failures(replay(spot, leaky, target))


def test_the_mean_of_a_wide_bixel_hides_no_wrong_shape():
    half_at_twice_the_mu = beam([0, 200], [0, 0], [40, 40], [0, 10])
    assert not replay(half_at_twice_the_mu, target=FluenceMap([[100.0]], [0, 80], [0, 10])).passed


def test_a_leaf_that_is_wrong_in_one_sector_of_an_arc_fails():
    def arc(error_mm):
        right = np.full((4, 20), 80.0)
        right[2:, 7] += error_mm
        gantry_deg = np.array([0.0, 330, 330, 360])
        return beam([0, 330, 330, 360], np.zeros((4, 20)), right, gantry_deg=gantry_deg)

    target = mlcsim.plan_fluence(arc(0), 5)
    assert replay(arc(0), target=target).passed
    assert "patch of" in failures(replay(arc(8), target=target))
    assert "between gantry 330 and 0" in failures(replay(arc(8), target=target))


def test_levels_that_a_file_cannot_state_are_asked_for(cli, tmp_path):
    np.savetxt(tmp_path / "map.csv", PLATEAUS.values, delimiter=",")
    plan = mlcsim.sequence(PLATEAUS, TRUEBEAM, "engel", 4)
    flags = ["--target", "map.csv", "-m", TRUEBEAM]
    for name in ("plan.json", "plan.dcm", "plan.mlc"):
        mlcsim.write_plan(plan, tmp_path / name)
    assert [cli("verify", name, *flags).status for name in ("plan.json", "plan.dcm")] == [0, 0]
    bare = ["verify", "plan.mlc", "--mu", plan.tnmu, *flags]
    # These plateaus round to the same values at 2 levels as at 4.
    assert "give --levels 2" in cli(*bare).out
    assert [cli(*bare, *more).status for more in ([], ["--levels", 4], ["--levels", 3])] == [
        1,
        0,
        1,
    ]
    assert "--target" in cli("verify", "plan.json", "--levels", 4).err


@pytest.mark.parametrize("levels", [0, 2.5, "many", True])
def test_bad_levels_are_refused(levels):
    with pytest.raises(InputError, match="levels is"):
        mlcsim.verify(mlcsim.simulate(sequenced(PLATEAUS), "ideal"), PLATEAUS, levels=levels)


@st.composite
def plans_and_maps(draw):
    """A healthy or spoilt plan for a map that one `.mlc` file can hold."""
    values = draw(arrays(int, (4, 5), elements=st.integers(2, 10), fill=st.nothing()))
    target, levels = FluenceMap.from_array(9.7 * values), draw(st.sampled_from([3, 7, 20]))
    one = sequenced(target, TRUEBEAM, draw(st.sampled_from(["engel", "sliding-window"])), levels)
    if not one.is_dynamic and one.beam_on.sum() > 1 and draw(st.booleans()):
        one = without_lightest_segment(one)
    return with_mu_times(one, draw(st.sampled_from([1, 1, 1.001, 0.985, 1.04]))), target, levels


def verdict(one, target, levels, **criteria):
    report = mlcsim.verify(mlcsim.simulate(one, TRUEBEAM), target, criteria, levels=levels)
    return report.passed, report.on_target


def limits_times(share):
    return {
        "max_mean_error_percent": 2 * share,
        "planar_gamma_percent": 3 * share,
        "patch_percent": 7 * share,
    }


@settings(max_examples=12)
@given(plans_and_maps())
def test_the_verdict_holds_in_every_format_and_with_rounded_mu(tmp_path_factory, case):
    one, target, levels = case
    expected = verdict(one, target, None)
    at_a_limit = any(
        verdict(one, target, None, **limits_times(s)) != expected for s in (0.96, 1.04)
    )
    assume(not at_a_limit)
    assert verdict(replace(one, mu=one.mu.round(2)), target, None) == expected
    folder = tmp_path_factory.mktemp("formats")
    for name in ("plan.json", "plan.dcm", "plan.mlc"):
        mlcsim.write_plan(mlcsim.Plan((one,), TRUEBEAM), folder / name)
        says_nothing = name == "plan.mlc"
        (read,) = mlcsim.read_plan(folder / name, mu=one.total_mu if says_nothing else None).beams
        if says_nothing:
            # The jaws are part of the plan, and this format holds none.
            points = len(read.mu)
            jaws = {key: getattr(one, key)[[0] * points] for key in ("x_jaws_mm", "y_jaws_mm")}
            read = replace(read, **jaws)
        assert verdict(read, target, levels if says_nothing else None) == expected, name


def test_the_bixel_limits_decide_only_once_they_are_changed():
    coarse = sequenced(HORSESHOE, levels=1)
    assert replay(coarse, target=HORSESHOE).passed
    assert replay(coarse, target=HORSESHOE, **Criteria().to_dict()).passed
    for limit in (9, 11):
        assert "RMS error" in failures(
            replay(coarse, target=HORSESHOE, max_rms_error_percent=limit)
        )


def test_looser_bixel_limits_still_pass_an_approximation_but_no_gross_error():
    target = FluenceMap.from_array(np.full((6, 6), 100))
    rough = sequenced(FluenceMap.from_array([[106] * 3 + [94] * 3] * 6), levels=100)
    assert not replay(rough, target=target).passed
    assert replay(rough, target=target, gamma_percent=10).passed
    assert not replay(rough, target=target, gamma_percent=4).passed
    assert not replay(with_mu_times(rough, 1.04), target=target, gamma_percent=12).passed


@pytest.mark.parametrize("looser", [{"min_gamma_pass_percent": 80}, {"max_rms_error_percent": 20}])
def test_looser_bixel_limits_pass_no_lost_segment_and_no_surplus_of_mu(looser):
    lacking = without_lightest_segment(sequenced(HORSESHOE, TRUEBEAM))
    surplus = with_mu_times(sequenced(HORSESHOE, TRUEBEAM, "sliding-window"), 1.05)
    for wrong in (lacking, surplus):
        assert not replay(wrong, TRUEBEAM, HORSESHOE, **looser).passed


@pytest.mark.parametrize("off", [np.inf, "off"])
def test_every_limit_can_be_switched_off_and_is_shown_so(off):
    keys = [key for key in Criteria.model_fields if key.startswith("max_")] + ["patch_percent"]
    report = replay(sequenced(PLATEAUS), target=PLATEAUS.scaled_to(300), **dict.fromkeys(keys, off))
    shown = json.loads(json.dumps(report.to_dict(), allow_nan=False))["criteria"]
    assert {shown[key] for key in keys} == {"off"}
    assert Criteria.parse(shown) == report.criteria
    assert "limit is" not in failures(report)


@pytest.mark.parametrize("holds", [1.5, -1, np.nan, True])
def test_a_number_of_holds_is_whole(holds):
    with pytest.raises(InputError, match="max_holds"):
        Criteria.parse({"max_holds": holds})


@pytest.mark.parametrize("key", ["min_gamma_pass_percent", "min_planar_gamma_pass_percent"])
def test_a_pass_rate_that_is_given_as_a_fraction_draws_a_warning(key):
    one = sequenced(PLATEAUS)
    assert "for 95%, give 95" in replay(one, **{key: 0.95}).warnings[0]
    assert not replay(one, **{key: 0}).warnings


def test_wrong_set_points_fail_whatever_the_limits_on_tracking(tmp_path):
    right = sweep()["right"][:, None] + one_leaf(3)
    log = mlcsim.read_log(trajectory_log(tmp_path / "x.bin", **sweep() | {"right": right}))
    matched, loose = mlcsim.match_log(log, sweep_plan()), {"patch_percent": 20}
    (failure,) = mlcsim.verify(matched, None, loose | {"max_leaf_error_mm": 10}).failures
    assert "the set points of right leaf 30 (A30)" in failure
    assert mlcsim.verify(matched, None, loose | {"max_set_point_offset_mm": "off"}).passed


def test_a_bath_below_the_cutoff_is_measured_and_draws_a_warning():
    half_mm = np.where(np.abs(np.arange(30) - 14.5) < 2, 20.0, 0.0)
    tips = np.array([half_mm, half_mm, np.full(30, 70.0), np.full(30, 70.0)])
    bathed = beam([0, 96, 96, 100], -tips, tips, np.arange(-150, 151, 10))
    report = replay(bathed, target=FluenceMap.from_array([[100]], 40))
    assert report.passed
    # The field reaches 2.6 mm beyond its edges, where the blur falls to the cutoff.
    expected = 4 * (140 * 300 - 45**2) / 40**2
    assert report.low_fluence_excess_percent == pytest.approx(expected, abs=1)
    assert "low fluence" in report.warnings[0]


def test_leakage_out_to_the_jaws_is_measured_and_draws_no_warning():
    half_mm = np.where(np.abs(np.arange(30) - 14.5) < 2, 20.0, 0.0)
    jaws = {"x_jaws_mm": [[-70, 70]] * 2, "y_jaws_mm": [[-150, 150]] * 2}
    field = beam([0, 100], [-half_mm] * 2, [half_mm] * 2, np.arange(-150, 151, 10), **jaws)
    report = replay(field, ideal(mlc__transmission=0.02), FluenceMap.from_array([[100]], 40))
    assert report.low_fluence_excess_percent == pytest.approx(2 * (42000 - 45**2) / 1600, abs=1)
    assert not report.warnings


def test_a_target_from_plan_fluence_knows_its_energy_and_isocentre():
    one = replace(sequenced(PLATEAUS), energy_mv=6.0, isocentre_mm=(0, 0, 0))
    other = replace(one, energy_mv=10.0, isocentre_mm=(0, 5, 0))
    energy, isocentre = replay(other, target=mlcsim.plan_fluence(one)).warnings
    assert "energy in MV is 10" in energy and "isocentre" in isocentre


@pytest.mark.parametrize(
    ("change", "words"),
    [({"couch_deg": 90}, "couch angle is 90"), ({"fluence_mode": "FFF"}, "FFF")],
)
def test_a_turned_couch_and_an_unflattened_beam_are_warned_of(change, words):
    one = replace(sequenced(PLATEAUS), energy_mv=6.0)
    target = mlcsim.plan_fluence(one)
    assert not replay(one, target=target).warnings
    (warning,) = replay(replace(one, **change), target=target).warnings
    assert words in warning


@pytest.mark.parametrize("share", [0.2, 0.4, 0.6])
def test_the_largest_patch_is_the_one_that_scipy_finds(share):
    wrong = np.random.default_rng(0).random((40, 50)) < share
    criteria = Criteria(planar_gamma_distance_mm=0.01, max_patch_mm2=1)
    grid = Grid(np.arange(51.0), np.arange(41.0))
    planar = PlanarComparison(grid, np.ones(wrong.shape), 1.0 + wrong, criteria)
    labels, _ = ndimage.label(wrong, np.ones((3, 3)))
    assert find_patch(planar, 10).area_mm2 == np.bincount(labels[wrong]).max()
