"""What a fitted plan keeps besides its pass rate: no patch, low valleys, and the user's criteria."""

from functools import cache

import numpy as np
import pytest

import mlcsim
from mlcsim import FluenceMap, InputError
from mlcsim.planning.sequencing import demands_of
from sequencers.direct.demands import USUAL_DEMANDS
from sequencers.direct.problem import Candidate, Outcome, chosen
from sequencers.direct.valleys import valley_pixels
from sequencers.geometry.late_beam import in_time
from verifier.fluence.patches import find_patch

from support import SCENARIOS, deliver

TRUEBEAM = "truebeam-millennium120"
HORSESHOE = mlcsim.read_fluence(SCENARIOS / "horseshoe.csv", bixel_mm=5)
SPIKE = FluenceMap.from_array(np.pad([[60, 10, 30]], ((3, 3), (2, 2)), constant_values=25), 10)


def cord_mu(report):
    planar = report.beams[0].planar
    row, column = (np.searchsorted(planar.grid[axis], at) - 1 for axis, at in ((1, 1.5), (0, 2.5)))
    return planar.delivered[row, column]


def test_best_spares_the_cord_unless_it_is_to_be_quickest():
    careful, quickest = (deliver(HORSESHOE, TRUEBEAM, "best", quickest=q) for q in (False, True))
    assert careful.passed and quickest.passed
    assert cord_mu(careful) <= 5.5 < 6.5 < cord_mu(quickest)
    assert quickest.delivery_time_s < careful.delivery_time_s < 1.1 * quickest.delivery_time_s


def test_best_does_not_cut_a_narrow_peak():
    x, y = np.meshgrid(*[np.arange(10) - 4.5] * 2)
    values = np.round(50 * np.exp(-(x**2 + y**2) / 30))
    values[4, 4] += 25
    target = FluenceMap.from_array(values, 10)
    careful, quickest = (deliver(target, TRUEBEAM, "best", quickest=q) for q in (False, True))
    assert find_patch(quickest.beams[0].planar, 5) is not None
    assert find_patch(careful.beams[0].planar, 5) is None


def test_a_valley_has_a_wall_on_both_sides():
    row = np.array([[0, 30, 5, 11, 60, 5, 0.0]])
    assert np.flatnonzero(valley_pixels(row)).tolist() == [2]
    assert np.flatnonzero(valley_pixels(row.T)).tolist() == [2]
    # A dip in the faint surroundings is none.
    assert not valley_pixels(np.array([[60, 0, 5.0]])).any()


@cache
def plan_for(**criteria):
    return mlcsim.sequence(SPIKE, TRUEBEAM, "best", criteria=criteria)


def judged(plan, **criteria):
    return mlcsim.verify(mlcsim.simulate(plan, TRUEBEAM), SPIKE, criteria)


def test_a_tighter_gamma_buys_a_closer_plan():
    tight = {"planar_gamma_percent": 0.5, "planar_gamma_distance_mm": 1}
    assert not judged(plan_for(), **tight).on_target
    assert judged(plan_for(**tight), **tight).on_target


def test_margin_is_given_up_to_be_on_time():
    limit_s = 0.98 * judged(plan_for()).delivery_time_s
    report = judged(plan_for(max_delivery_time_s=limit_s), max_delivery_time_s=limit_s)
    assert report.passed and report.on_target


def test_the_usual_demands_are_those_of_the_default_criteria():
    assert demands_of(mlcsim.Criteria()) == pytest.approx(USUAL_DEMANDS)


def test_bad_criteria_are_named():
    with pytest.raises(InputError, match=r"criteria.*planar_gamma_percent"):
        mlcsim.sequence(SPIKE, TRUEBEAM, "best", criteria={"planar_gama_percent": 2})


@pytest.mark.parametrize(
    ("flaws", "chosen_s"),
    [
        ([{"patch_mm2": 20}, {"valley_excess": 0.1}, {}], 3),
        ([{"patch_mm2": 90}, {"patch_mm2": 44}, {"patch_mm2": 40}], 2),
    ],
)
def test_the_quickest_of_the_cleanest_is_chosen(flaws, chosen_s):
    outcomes = [Outcome(True, 99, 0, 1, time_s, **flaw) for time_s, flaw in enumerate(flaws, 1)]
    assert chosen(Candidate(None, None, each) for each in outcomes).outcome.time_s == chosen_s


def test_a_patch_that_the_leaves_cannot_avoid_gets_a_note():
    values = np.full((16, 8), 40.0)
    values[8, 2:6] = 65
    (note,) = mlcsim.sequence(FluenceMap.from_array(values, 5), "clinac-millennium80", "best").notes
    assert "a patch of" in note and "rows of up to 10 mm" in note


def test_no_segment_is_lighter_than_the_machine_allows():
    target = FluenceMap.from_array([[40, 42, 40]], 20)
    machine = mlcsim.load_machine("ideal", {"beam.min_segment_mu": 5})
    free, limited = (deliver(target, m, "direct-aperture", segments=2) for m in ("ideal", machine))
    assert np.diff(free.beams[0].delivery.planned.mu)[::2].min() < 4
    assert np.diff(limited.beams[0].delivery.planned.mu)[::2].min() >= 5 - 1e-9
    assert limited.violations == []


def test_a_late_beam_is_fitted_again_until_it_is_on_time():
    def taken_s(allowed_s):
        return allowed_s + 0.5

    allowed_s = in_time(10.0, lambda _, shorter_s: shorter_s, taken_s, 10, 1, kept_share=1)
    assert 9.5 < taken_s(allowed_s) <= 10
    with pytest.raises(InputError, match=r"takes 1\.51 s; give more"):
        in_time(1.2, lambda _, shorter_s: shorter_s, taken_s, 1.2, 1, kept_share=1)


@pytest.mark.parametrize("value", [5.0, np.array(5), np.int8(5)])
def test_whole_numbers_of_any_type_are_taken(value):
    plan = mlcsim.sequence(SPIKE, "ideal", "engel", levels=value, seed=value)
    assert plan.beams[0].recipe.levels == 5
    assert mlcsim.decompose([[1, 2]], "engel", seed=value).tnmu == 2
