"""What the terminal and `print` say of a verdict."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import FluenceMap
from mlcsim.cli.summary import print_summary
from mlcsim.reports import wording

from support import beam, deliver, ideal, replay
from verdicts import HORSESHOE, L_SHAPE, LARGE, TRUEBEAM, sequenced, with_mu_times

SWEEP = beam([0, 50], [[-60] * 8, [50] * 8], [[-50] * 8, [60] * 8])


@pytest.fixture
def summary(capsys):
    def printed(report):
        print_summary(report, "plan")
        return capsys.readouterr().out

    return printed


def test_a_clean_pass_shows_one_gamma_two_answers_and_no_cause(summary):
    text = summary(deliver(L_SHAPE))
    assert text.lower().count("gamma") == 1 and "cause" not in text
    assert "deliver it?       yes" in text and "within tolerance?  yes" in text


def test_the_two_answers_are_independent():
    def answers(report):
        return [answer.ok for answer in wording.answers(report)]

    one = sequenced(L_SHAPE)
    assert answers(replay(one, target=L_SHAPE.scaled_to(80))) == [True, False]
    assert answers(replay(one, ideal(mlc__max_span_mm=5), L_SHAPE)) == [False, True]


def test_a_yes_points_to_a_broken_limit_that_the_profile_only_assumes():
    guessed = ideal(mlc__min_gap_mm=20, assumed=["mlc.min_gap_mm"])
    can_deliver, _ = wording.answers(replay(SWEEP, guessed))
    assert can_deliver.ok and "see the warnings" in can_deliver.detail


def test_the_causes_add_up_to_the_mean_error_and_the_first_is_the_main_one(summary):
    report = deliver(HORSESHOE, TRUEBEAM, "sweep")
    (one,) = report.beams
    assert sum(one.mean_error_by_cause.values()) == pytest.approx(report.mean_error_percent)
    assert report.off_target_cause == "transmission" and not report.warnings
    assert "Error by cause  transmission +" in summary(report)


def test_the_furthest_beam_is_the_one_whose_mean_is_shown(summary):
    rough = LARGE.with_values(LARGE.values + np.where(np.arange(16) < 8, 2, -2))
    beams = with_mu_times(sequenced(LARGE), 0.993), replace(sequenced(rough), number=2)
    report = mlcsim.verify(mlcsim.simulate(mlcsim.Plan(beams), "ideal"), [LARGE, LARGE])
    assert report.furthest_beam.number == 1
    assert "-0.7% (against the target, in beam 1)" in summary(report)


def test_what_on_target_rests_on_is_what_changing_those_values_does():
    one = sequenced(HORSESHOE, TRUEBEAM, "sliding-window")
    report, shipped = replay(one, TRUEBEAM, HORSESHOE), mlcsim.load_machine(TRUEBEAM).mlc
    measured = {
        "mlc.dosimetric_gap_mm": shipped.dosimetric_gap_mm + 0.5,
        "mlc.transmission": shipped.transmission + 0.005,
    }
    for key, value in measured.items():
        changed = replay(one, mlcsim.load_machine(TRUEBEAM, {key: value}), HORSESHOE)
        change = changed.mean_error_percent - report.mean_error_percent
        assert f"{change:+.1f}% for 0.5" in wording.head_sensitivity(report)
        assert key not in wording.head_sensitivity(changed)
    own = mlcsim.load_machine(TRUEBEAM, measured)
    assert not wording.head_sensitivity(replay(one, own, HORSESHOE))


def test_the_lowest_dose_rate_is_that_of_the_step_that_the_leaves_slow_most(summary):
    two_speeds = beam([0, 50, 52], [0, 10, 30], [10, 20, 40])
    report = replay(two_speeds, ideal(mlc__max_speed_mm_s=10))
    assert report.lowest_dose_rate_mu_min == pytest.approx(60)
    assert "must fall to 60 MU/min" in summary(report)
    assert "Dose rate" not in summary(replay(SWEEP))


def test_each_beam_is_judged_through_the_head_of_its_energy():
    machine = mlcsim.load_machine("ideal", {"energy.10X.dosimetric_gap_mm": 1.0})
    beams = SWEEP, replace(SWEEP, energy_mv=10.0, number=2)
    report = mlcsim.verify(mlcsim.simulate(mlcsim.Plan(beams), machine), source="opaque")
    assert [each.mean_error_percent for each in report.beams] == pytest.approx([0, 10], abs=0.2)


def test_a_figure_that_barely_misses_its_limit_gets_enough_digits():
    (failure,) = replay(beam([0, 200.1], [0, 0], [9, 9]), max_delivery_time_s=20).failures
    assert "is 20.01 s; the limit is 20 s" in failure


def test_print_gives_a_few_readable_lines():
    report = replay(with_mu_times(sequenced(L_SHAPE), 1.2), target=L_SHAPE)
    for each in (report, report.beams[0]):
        assert "FAIL, off target" in str(each) and "mean fluence +20.0%" in str(each)
        assert len(str(each).splitlines()) <= 7 and len(repr(each)) < 100


def test_an_empty_plan_and_map_can_be_summarised(summary):
    dark = replay(beam([0, 0], [0, 0], [9, 9]), target=FluenceMap.from_array([[0]]))
    assert summary(dark).startswith("PASS, on target")
