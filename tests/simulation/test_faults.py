"""Faults on a window of 10 mm that slides 100 mm in 5 s, giving 5 MU to each point it passes."""

import numpy as np
import pytest

import mlcsim

from support import beam, rules

SWEEP = beam([0, 50], [[0] * 4, [100] * 4], [[10] * 4, [110] * 4])
THERE_AND_BACK = beam([0, 25, 50], *(np.repeat([[0], [50], [0]], 4, axis=1) + x for x in (0, 10)))


def faulty(planned=SWEEP, seed=0, **fault):
    return mlcsim.verify(mlcsim.simulate(mlcsim.Plan((planned,)), "ideal", [fault], seed))


def middle_mu(report):
    maps = report.beams[0].comparison
    return (
        maps.target.with_values(maps.delivered)
        .resampled(np.array([40.0, 60]), 10.0 * np.arange(5))
        .values.ravel()
    )


def test_a_slow_leaf_holds_the_beam_and_sets_the_time():
    report = faulty(kind="slow_leaf", pair=2, speed_mm_s=10)
    assert report.delivery_time_s == pytest.approx(100 / 10, abs=0.25)
    assert report.holds > 10
    assert "right leaf 2" in report.warnings[0]
    assert middle_mu(report)[1] < middle_mu(report)[0] == pytest.approx(5)


def test_a_leaf_that_is_slow_but_fast_enough_changes_nothing():
    report = faulty(kind="slow_leaf", pair=2, speed_mm_s=20)
    assert (report.passed, report.warnings, report.delivery_time_s) == (True, [], pytest.approx(5))


def test_a_stuck_leaf_trips_the_interlock_and_keeps_what_was_delivered():
    report = faulty(kind="stuck_leaf", pair=3, bank="left", at_percent=40)
    assert (report.passed, rules(report), report.violations[0].leaf) == (False, {"interlock"}, 3)
    assert report.beams[0].delivered_mu == pytest.approx(20 + 1, abs=0.25)
    assert any("the MU error" in failure for failure in report.failures)
    assert report.holds == 1


def test_a_bank_offset_widens_the_window_in_proportion():
    report = faulty(kind="bank_offset", bank="right", mm=1)
    assert middle_mu(report) == pytest.approx(5.5)
    assert (report.passed, report.holds) == (False, 0)
    assert report.warnings == ["beam 1: the right bank is offset by +1.00 mm"]


def test_a_leaf_offset_changes_its_own_row():
    report = faulty(kind="leaf_offset", pair=4, bank="left", mm=2)
    assert middle_mu(report) == pytest.approx([5, 5, 5, 4])
    assert not report.passed
    assert report.warnings == ["beam 1: left leaf 4 is offset by +2.00 mm"]


def test_noise_is_seeded_and_averages_out():
    first, again, other = (faulty(seed=seed, kind="noise", mm=0.3) for seed in (1, 1, 2))
    assert first.ssdif == again.ssdif != other.ssdif
    assert first.rms_leaf_error_mm == pytest.approx(0.3, rel=0.1)
    assert middle_mu(first) == pytest.approx(5, abs=0.1)
    assert "noisy" in first.warnings[0]
    assert not faulty(kind="noise", mm=2).passed


def test_backlash_leaves_a_tip_half_the_play_behind_either_way():
    report = faulty(THERE_AND_BACK, kind="backlash", mm=1)
    tip = report.beams[0].delivery.actual.layers[0].left_mm[:, 0]
    assert (tip.max(), tip[-1]) == pytest.approx((49.5, 0.5))
    assert "backlash" in report.warnings[0]
    assert not faulty(THERE_AND_BACK, kind="backlash", mm=4).passed


def test_droop_costs_time_but_not_fluence():
    report = faulty(kind="droop", percent=20, at_percent=50)
    assert report.delivery_time_s == pytest.approx(2.5 + 2.5 / 0.8)
    assert report.max_abs_error_mu < 1e-9
    assert report.warnings == ["beam 1: the dose rate drooped to 480 of 600 MU/min"]


def test_an_interrupted_beam_resumes_where_it_stopped():
    report = faulty(kind="interruption", duration_s=7, at_percent=30)
    assert report.delivery_time_s == pytest.approx(12)
    assert report.max_abs_error_mu < 1e-9
    assert report.warnings == ["beam 1: the beam was interrupted at 15.0 MU, for 7.0 s"]


def test_the_seed_picks_the_leaf_where_none_is_named():
    assert len({faulty(seed=seed, kind="stuck_leaf").violations[0].leaf for seed in range(8)}) > 1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "slow_leaf"}, "needs speed_mm_s"),
        ({"kind": "droop", "percent": 5, "pair": 1}, "has no pair"),
        ({"kind": "stuck_leaf", "pair": 9}, "no right leaf 9"),
        ({"kind": "stuck"}, "stuck_leaf"),
    ],
)
def test_bad_faults_are_refused(fault, message):
    with pytest.raises(mlcsim.InputError, match=message):
        faulty(**fault)
