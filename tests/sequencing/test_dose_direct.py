"""The method `direct` of `optimize_dose`."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from benchmarks.bench_dose import DIRECT_GOALS, DIRECT_TARGETS
from mlc_io.dose.goals import parse_goals
from mlc_model.progress import watched_by
from mlcsim import InputError, optimize_dose
from sequencers.direct.dose import start
from sequencers.direct.dose.bixel_model import BixelModel
from sequencers.direct.dose.bixel_optimum import BixelOptimum
from sequencers.direct.dose.dose_cost import DoseCost
from sequencers.direct.dose.mu_limits import MuLimits, sector_mu
from sequencers.direct.dose.plan_cost import PlanCost, PlanPrices
from sequencers.direct.fit import Stage
from sequencers.direct.limits import limits_around
from sequencers.dose.least_squares import objective_gy2
from sequencers.dose.problem import DoseProblem
from verifier.metrics.bixel_fluence import bixel_mu

from support import data

TRUEBEAM, AGILITY = "truebeam-millennium120", "elekta-agility"
PLAIN = {"target": {"dose_gy": 2}, "core": {"weight": 0.3}, "body": {"weight": 0.01}}
LIMITED = {**PLAIN, "target": {"dose_gy": 2, "min_gy": 1.6}, "core": {"weight": 0.3, "max_gy": 1}}


@pytest.fixture(scope="module")
def phantom():
    return mlcsim.c_shape_phantom(3)


def direct(case, goals, machine, max_mu=None, **options):
    """Return the result, and the report of a delivery, which must have that very dose."""
    result = optimize_dose(case, goals, machine, max_mu, method="direct", **options)
    report = mlcsim.verify(mlcsim.simulate(result.plan, machine), case=case, goals=goals)
    assert report.violations == []
    assert report.dose.delivered_gy == pytest.approx(result.dose_gy, abs=1e-9)
    assert len(result.misses) == sum(goal.missed_by_gy > 0 for goal in report.dose.goals)
    return result, report


def first_beams(case, machine, kind):
    """Return the dose cost of goals of every kind, and the beams from which descent starts."""
    target = {"dose_gy": 2, "d95_min_gy": 1.9, "max_gy": 2.1}
    goals = parse_goals({**PLAIN, "target": target, "core": {"mean_gy": 0.3, "d10_max_gy": 0.5}})
    problem = DoseProblem(case, goals, mlcsim.load_machine(machine), arc=kind == "arc")
    dose = DoseCost(case, goals)
    optimum = BixelOptimum(dose)
    if kind == "arc":
        beams = [start.arc(problem, optimum)]
    elif kind == "segments":
        beams = start.apertures(problem, optimum, 3, np.random.default_rng(0))
    else:
        beams = start.sweeps(problem, optimum)
    return problem, dose, beams


KINDS = [(TRUEBEAM, "sweeps"), ("halcyon", "sweeps"), (AGILITY, "arc"), ("elekta-mlci", "segments")]


@pytest.mark.parametrize(("machine", "kind"), KINDS)
def test_the_gradient_is_that_of_finite_differences(phantom, machine, kind):
    _, dose, beams = first_beams(phantom, machine, kind)
    start_mu = sector_mu(beams)
    mu_limits = MuLimits(len(start_mu), 0.9 * start_mu.sum(), start_mu.mean(), 30.0)
    prices = PlanPrices(second=0.1, mu=0.01, stray_mu=0.05, jump_mu2=0.01, anchor=1.0)
    replayed_mu = np.full(len(phantom.bixel_beam), 70.0)
    cost = PlanCost(beams, dose, mu_limits, prices, Stage(0, 1.0, 0.2, 3.0), replayed_mu)
    random = np.random.default_rng(0)
    # Away from the bounds, where a shut pair has a kink.
    values = cost.start + random.uniform(0.1, 2, len(cost.start))
    gradient, unused = np.zeros((2, len(values)))
    cost(values, gradient)
    last_mu = len(values) - 2
    for k in [*random.choice(len(values), 40), *range(last_mu - 1, last_mu + 1)]:
        step = np.zeros(len(values))
        step[k] = 1e-5
        slope = (cost(values + step, unused) - cost(values - step, unused)) / 2e-5
        assert gradient[k] == pytest.approx(slope, rel=1e-4, abs=1e-6 * np.abs(gradient).max())


@pytest.mark.parametrize(("machine", "kind"), KINDS)
def test_the_model_puts_on_the_bixels_what_the_verifier_does(phantom, machine, kind):
    problem, _, beams = first_beams(phantom, machine, kind)
    beams = [beam.repaired(limits_around(beam.motion, beam.field)) for beam in beams]
    modelled = np.zeros(len(phantom.bixel_beam))
    for beam in beams:
        model = BixelModel(beam)
        modelled[model.bixels] = model.bixel_mu(beam.motion.tips_mm, beam.motion.mu, 0.01)
    planned = problem.plan_of([beam.beam() for beam in beams]).beams
    exact = bixel_mu(planned, planned, phantom, problem.machine)
    assert np.sqrt(np.mean((modelled - exact) ** 2)) < 0.015 * exact.max()
    assert modelled.sum() == pytest.approx(exact.sum(), rel=0.005)


def test_a_large_case_has_the_same_objective_without_its_gram_matrix(phantom, monkeypatch):
    goals, mu = parse_goals(PLAIN), np.random.default_rng(0).uniform(0, 90, len(phantom.bixel_beam))
    dense, slope = DoseCost(phantom, goals).objective(mu)
    monkeypatch.setattr("sequencers.direct.dose.dose_cost._MOST_DENSE_BIXELS", 0)
    sparse, sparse_slope = DoseCost(phantom, goals).objective(mu)
    assert [dense, sparse] == pytest.approx(
        [objective_gy2(phantom, goals, phantom.matrix @ mu)] * 2
    )
    assert sparse_slope == pytest.approx(slope)


def test_tg119_on_a_truebeam_reaches_its_target():
    case = mlcsim.read_dose_case(data("dose/tg119_cshape.npz"))
    result, report = direct(case, DIRECT_GOALS, TRUEBEAM, 1200)
    assert result.objective <= DIRECT_TARGETS[TRUEBEAM]
    assert (report.passed, result.misses, report.tnmu <= 1200) == (True, (), True)


@pytest.fixture(scope="module")
def best(phantom):
    """The optimum with leaves that leak nothing."""
    return optimize_dose(phantom, LIMITED, "ideal")


def test_with_no_leakage_it_comes_as_near_as_the_convex_optimum(phantom, best):
    result, _ = direct(phantom, LIMITED, "ideal")
    assert result.objective == pytest.approx(best.objective, rel=0.01)
    assert best.plan.notes == ()


@pytest.mark.parametrize(("machine", "arc"), [(TRUEBEAM, True), (AGILITY, False)])
def test_on_a_real_head_it_beats_the_convex_model_which_names_it(phantom, best, machine, arc):
    convex = optimize_dose(phantom, LIMITED, machine, arc=arc)
    assert 'the method "direct"' in convex.plan.notes[-1]
    result, report = direct(phantom, LIMITED, machine, convex.plan.tnmu, arc=arc)
    assert result.objective < (best.objective + convex.objective) / 2
    assert (report.passed, result.misses, len(result.plan.beams)) == (True, (), 1 if arc else 3)
    assert report.tnmu <= convex.plan.tnmu
    # The Agility has no X jaws to hide its gaps, and the phantom's bixels fill no rectangle.
    assert report.dose.uncounted_percent < 0.1


def test_dose_volume_goals_that_the_plain_fit_misses_are_met(phantom):
    goals = {**PLAIN, "target": {"dose_gy": 2, "d95_min_gy": 1.85, "d10_max_gy": 2.3}}
    target = phantom.voxels("target")
    plain, _ = direct(phantom, PLAIN, TRUEBEAM)
    assert np.mean(plain.dose_gy[target] >= 1.85) < 0.85
    result, report = direct(phantom, goals, TRUEBEAM)
    assert np.mean(result.dose_gy[target] >= 1.85) >= 0.95
    assert np.mean(result.dose_gy[target] > 2.3) < 0.1
    # It is no minimum in disguise: the coldest voxels are let go.
    assert result.dose_gy[target].min() < 1.8
    assert report.passed


def test_the_fluence_within_each_bixel_is_kept_even(monkeypatch):
    """Each bixel lies under two leaves here, and the dose matrix cannot tell their work apart."""
    case = mlcsim.c_shape_phantom(1)
    bixels, _ = case.grid(0)
    x_mm, y_mm = (np.arange(e[0], e[-1] + 1, 5) for e in (bixels.x_edges_mm, bixels.y_edges_mm))

    def unevenness_mu():
        (beam,) = optimize_dose(case, PLAIN, TRUEBEAM, method="direct").plan.beams
        quarters = mlcsim.plan_fluence(beam, machine=TRUEBEAM).resampled(x_mm, y_mm).values
        return quarters.reshape(len(bixels.values), 2, -1, 2).std(axis=(1, 3)).mean()

    priced_mu = unevenness_mu()
    monkeypatch.setattr("sequencers.direct.dose.plan_cost._TILT_PRICE", 0.0)
    assert priced_mu < unevenness_mu() / 2


def test_segments_keep_a_limit_on_each_beam_and_repeat_with_their_seed():
    case, options = mlcsim.c_shape_phantom(2), {"segments": 3, "max_beam_mu": 110, "seed": 4}
    result, report = direct(case, PLAIN, "clinac-millennium80", **options)
    assert [beam.ns for beam in report.beams] == [3, 3]
    assert [109 < beam.delivered_mu <= 110 for beam in report.beams] == [True, True]
    again = optimize_dose(case, PLAIN, "clinac-millennium80", method="direct", **options)
    assert np.array_equal(again.plan.beams[1].axes(), result.plan.beams[1].axes())


def one_bixel(**changes):
    fields = {"matrix": [[0.01]], "structures": {"a": [0]}, "bixel_beam": [0], "bixel_x_mm": [0]}
    fields |= {"bixel_y_mm": [0], "bixel_mm": 20, "gantry_deg": [0]}
    return mlcsim.DoseCase(**{**fields, **changes})


def test_a_limit_that_cannot_hold_is_named_with_its_miss():
    """100 MU give at most 1 Gy."""
    result, report = direct(one_bixel(), {"a": {"dose_gy": 2, "min_gy": 1.5}}, TRUEBEAM, 100)
    (miss,) = result.misses
    assert (miss.structure, miss.limit, miss.wanted) == ("a", "min_gy", 1.5)
    assert miss.by == pytest.approx(0.5, abs=0.02)
    assert result.plan.notes[-1].startswith("a min_gy = 1.5 does not hold: the replay gives")
    assert (report.passed, report.tnmu <= 100) == (False, True)


def test_one_limit_that_is_out_of_reach_does_not_take_the_others_with_it():
    case = mlcsim.c_shape_phantom(2)
    goals = {"target": {"dose_gy": 2, "d95_min_gy": 1.8}, "body": {"mean_gy": 0.05}}
    result = optimize_dose(case, goals, "ideal", method="direct")
    assert "mean_gy" in [miss.limit for miss in result.misses]
    assert np.percentile(result.dose_gy[case.voxels("target")], 5) > 1.7


def test_too_few_mu_for_the_smallest_segments_are_named():
    result = optimize_dose(
        one_bixel(), {"a": {"dose_gy": 2}}, AGILITY, 0.15, method="direct", segments=2
    )
    assert [(miss.limit, miss.reached) for miss in result.misses] == [
        ("max_mu", pytest.approx(result.plan.tnmu))
    ]


def test_a_machine_whose_leaves_cannot_move_gets_segments():
    result, report = direct(one_bixel(), {"a": {"dose_gy": 2}}, "siemens-58")
    assert result.dose_gy == pytest.approx([2], abs=0.01)
    assert report.ns <= 10
    assert "each beam has 10 segments" in result.plan.notes[0]


def test_each_energy_has_its_own_leakage():
    """The second bixel is best left shut, and then gets what the leaves pass of the first's MU."""
    case = one_bixel(
        matrix=np.eye(3) / 100,
        structures={"a": [0, 2], "b": [1]},
        bixel_beam=[0] * 3,
        bixel_x_mm=[0] * 3,
        bixel_y_mm=[-20, 0, 20],
    )
    machine = mlcsim.load_machine(TRUEBEAM, {"energy.10FFF.transmission": 0.1})
    result, _ = direct(case, {"a": {"dose_gy": 2}, "b": {"weight": 0.01}}, machine, energy="10FFF")
    assert (result.plan.beams[0].energy_mv, result.plan.beams[0].fluence_mode) == (10, "FFF")
    assert result.dose_gy[0] == pytest.approx(2, abs=0.02)
    assert result.bixel_mu[1] == pytest.approx(0.1 * result.plan.tnmu, rel=0.1)


def test_progress_rises_to_the_end_and_an_interrupt_gets_out():
    shares = []
    with watched_by(shares.append):
        optimize_dose(one_bixel(), {"a": {"dose_gy": 2}}, "ideal", method="direct")
    assert (shares == sorted(shares), len(shares) > 5, shares[-1]) == (True, True, 1)

    def interrupt(_):
        raise KeyboardInterrupt

    with watched_by(interrupt), pytest.raises(KeyboardInterrupt):
        optimize_dose(one_bixel(), {"a": {"dose_gy": 2}}, "ideal", method="direct")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "dirct"}, "no method 'dirct'. Did you mean 'direct'"),
        ({"method": "convex", "segments": 3}, 'no segments; use the method "direct"'),
        (
            {"method": "convex", "goals": {"a": {"dose_gy": 2, "d95_min_gy": 1}}},
            'a d95_min_gy is a dose-volume goal.*method="direct"',
        ),
        ({"out_and_back": True}, 'out_and_back is for the method "convex"'),
        ({"synchronise": False}, 'synchronise is for the method "convex"'),
        ({"segments": 0}, "segments is 0; give a whole number"),
        ({"segments": 250}, "500 control points.* may have 499"),
        ({"segments": 3, "arc": True}, "either segments or arc"),
        ({"arc": True}, "two or more beams"),
        ({"seed": -1}, "seed is -1"),
        ({"goals": {"a": {"weight": 1}}}, "best met with no dose"),
        ({"case": one_bixel(matrix=[[0.0]])}, "best met with no dose"),
        ({"case": one_bixel(bixel_y_mm=[200])}, "beam 1: .* y = 190 to 210 mm, but the leaves"),
        ({"case": one_bixel(bixel_x_mm=[-300])}, "beam 1: .* x = -310 to -290 mm, but the leaves"),
    ],
)
def test_what_a_method_cannot_do_is_refused(changes, message):
    arguments = {"case": one_bixel(), "goals": {"a": {"dose_gy": 2}}, "machine": TRUEBEAM}
    with pytest.raises(InputError, match=message):
        optimize_dose(**{**arguments, "method": "direct", **changes})


def test_a_beam_wider_than_the_span_is_fitted_in_carriage_groups():
    one = mlcsim.c_shape_phantom(1)
    wide = replace(
        one, bixel_x_mm=2.5 * one.bixel_x_mm, bixel_y_mm=2.5 * one.bixel_y_mm, bixel_mm=25
    )
    result, report = direct(wide, PLAIN, "clinac-millennium80")
    assert report.passed
    assert not result.plan.beams[0].beam_on.all()
    assert result.objective < 1.05 * optimize_dose(one, PLAIN, "ideal").objective
