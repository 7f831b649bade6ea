import re
from dataclasses import replace

import highspy
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings

import mlcsim
from benchmarks.bench_dose import GOALS, REFERENCE
from mlc_io.dose.goals import parse_goals
from mlc_model.beam_settings import BeamSettings
from mlcsim import InputError, optimize_dose
from mlcsim.check.strategies import fluence_maps, machines
from sequencers.dose.dose_model import DoseModel
from sequencers.dose.fields import fields_of

from support import beam, data, deliver, ideal

EASY = {**GOALS, "body": {"weight": 0.01}}


@pytest.fixture(scope="module")
def tg119():
    return mlcsim.read_dose_case(data("dose/tg119_cshape.npz"))


@pytest.fixture(scope="module")
def phantom():
    return mlcsim.c_shape_phantom(5)


def two_bixels(**changes):
    """Each of two voxels gets 0.01 Gy from each MU of its own bixel."""
    fields = {"matrix": scipy.sparse.eye(2) / 100, "structures": {"a": [0], "b": [1]}}
    fields |= {"bixel_beam": [0, 0], "bixel_x_mm": [-15, 15], "bixel_y_mm": [0, 0]}
    return mlcsim.DoseCase(**{**fields, "bixel_mm": 30, "gantry_deg": [0], **changes})


def replayed(result, machine):
    delivery = mlcsim.simulate(result.plan, machine)
    return mlcsim.verify(delivery, case=result.case, goals=result.goals)


def test_two_bixels_by_hand():
    """Crossing 60 mm takes 20 MU, which leaves 100 of 120 for the higher bixel."""
    goals = {"a": {"dose_gy": 2}, "b": {"dose_gy": 1, "max_gy": 0.5}}
    result = optimize_dose(two_bixels(), goals, "ideal", max_mu=120)
    assert result.bixel_mu == pytest.approx([100, 50], abs=1e-3)
    assert result.objective == pytest.approx(1 + 0.25, abs=1e-4)
    with pytest.raises(
        InputError, match=r"infeasible.*max_mu = 120, a min_gy = 1.5\. .* 170(\.1)? MU"
    ):
        optimize_dose(two_bixels(), {**goals, "a": {"dose_gy": 2, "min_gy": 1.5}}, "ideal", 120)


def assert_delivered_as_optimised(result, max_mu):
    report = replayed(result, "ideal-icc")
    assert (report.passed, report.holds, report.tongue_groove_underdose_mu) == (True, 0, 0)
    assert report.dose.delivered_gy == pytest.approx(result.dose_gy, abs=1e-8)
    assert report.tnmu <= (max_mu or np.inf)


@pytest.mark.parametrize("max_mu", [None, 800])
def test_tg119_reaches_the_reference_and_is_delivered_as_optimised(tg119, max_mu):
    result = optimize_dose(tg119, GOALS, "ideal", max_mu)
    assert result.objective == pytest.approx(REFERENCE[max_mu], rel=1e-3)
    assert_delivered_as_optimised(result, max_mu)


def test_sweeps_out_and_back_are_delivered_as_optimised(phantom):
    result = optimize_dose(phantom, EASY, "ideal", 950, out_and_back=True)
    assert result.plan.tnmu == pytest.approx(950)
    assert_delivered_as_optimised(result, 950)


def test_the_limits_of_tg119_need_686_mu(tg119):
    fields = fields_of(tg119, [ideal()] * 7, synchronise=True, one_grid=False)
    model = DoseModel(tg119, parse_goals(GOALS), fields, passes=1, least_mu=np.zeros(7))
    variables = model.solve(model.least_total_mu, model.dose_limits())
    assert 686 <= (model.beam_mu @ variables).sum() < 687


def test_too_few_mu_are_named_with_the_limit_that_they_break_and_the_least_that_would_do():
    case = mlcsim.c_shape_phantom(3)
    named = r"infeasible.*hold: max_mu = 200, target min_gy = 1\.7\. .* at least (\S+) MU"
    with pytest.raises(InputError, match=named) as refusal:
        optimize_dose(case, EASY, "ideal", 200)
    least_mu = float(re.search(named, str(refusal.value))[1])
    assert optimize_dose(case, EASY, "ideal", least_mu).plan.tnmu <= least_mu
    with pytest.raises(InputError, match="infeasible"):
        optimize_dose(case, EASY, "ideal", least_mu - 0.2)


def test_goals_that_conflict_at_any_mu_are_named_without_the_others():
    case = two_bixels(structures={"a": [0], "b": [1], "both": [0, 1]})
    goals = {"a": {"dose_gy": 2, "min_gy": 2}, "b": {"max_gy": 9}, "both": {"mean_gy": 0.9}}
    with pytest.raises(
        InputError, match=r"hold: a min_gy = 2, both mean_gy = 0\.9, with any number"
    ):
        optimize_dose(case, goals, "ideal", 5000)


@pytest.mark.parametrize("synchronise", [True, False])
def test_highs_finds_the_same_optimum(synchronise):
    random, machine = np.random.default_rng(0), ideal(mlc__icc=True)
    field, y, x = np.mgrid[:2, :30:10, :40:10].reshape(3, -1)
    structures = {"target": range(20), "core": range(20, 40)}
    case = mlcsim.DoseCase(random.random((40, 24)) ** 6 / 100, structures, field, x, y, 10, [0, 90])
    goals = {"target": {"dose_gy": 2}, "core": {"weight": 0.1, "max_gy": 2}}
    ours = optimize_dose(case, goals, machine, 150, max_beam_mu=80, synchronise=synchronise)

    fields = fields_of(case, [machine, machine], synchronise, one_grid=False)
    model = DoseModel(case, parse_goals(goals), fields, passes=1, least_mu=np.zeros(2))
    programme = model.least_error()
    for limit in [*model.dose_limits(), *model.mu_limits(150, 80)]:
        programme = programme.with_rules(limit.rules, limit.bounds)
    highs, size = highspy.Highs(), len(programme.linear)
    highs.silent()
    highs.addVars(size, np.zeros(size), np.full(size, np.inf))
    highs.changeColsCost(size, np.arange(size), programme.linear)
    rules, hessian = programme.rules.tocsr(), scipy.sparse.tril(programme.hessian, format="csc")
    unbounded = np.full(rules.shape[0], -np.inf)
    highs.addRows(
        rules.shape[0],
        unbounded,
        programme.bounds,
        rules.nnz,
        rules.indptr,
        rules.indices,
        rules.data,
    )
    highs.passHessian(size, hessian.nnz, 1, hessian.indptr, hessian.indices, hessian.data)
    highs.run()
    theirs = model.objective(case.matrix @ (model.to_bixels @ highs.getSolution().col_value))
    assert ours.objective == pytest.approx(theirs, rel=1e-4)
    assert replayed(ours, machine).violations == []
    assert max(beam.total_mu for beam in ours.plan.beams) <= 80


def test_the_forms_for_large_cases_give_the_same_optimum(monkeypatch):
    case, goals = (
        mlcsim.c_shape_phantom(2),
        {"target": {"dose_gy": 2, "min_gy": 1.5}, "core": {"weight": 1}},
    )
    monkeypatch.setattr("sequencers.dose.dose_model._MOST_EAGER_ROWS", 10**6)
    dense = optimize_dose(case, goals, "ideal")
    monkeypatch.setattr("sequencers.dose.dose_model._MOST_DENSE_VARIABLES", 0)
    monkeypatch.setattr("sequencers.dose.dose_model._MOST_EAGER_ROWS", 20)
    monkeypatch.setattr("sequencers.dose.dose_model._ROWS_A_ROUND", 20)
    assert optimize_dose(case, goals, "ideal").objective == pytest.approx(dense.objective, rel=1e-4)


@pytest.mark.parametrize(
    "machine", ["truebeam-millennium120", "elekta-agility", "elekta-mlci", "halcyon"]
)
def test_real_leaves_deliver_the_dose_that_the_model_expects(phantom, machine):
    result = optimize_dose(phantom, EASY, machine)
    report = replayed(result, machine)
    assert report.passed
    assert report.dose.delivered_gy == pytest.approx(result.dose_gy, abs=0.04)


def test_an_arc_replays_as_one_beam_and_survives_dicom(tmp_path):
    machine = "truebeam-millennium120"
    result = optimize_dose(mlcsim.c_shape_phantom(6), EASY, machine, arc=True)
    mlcsim.write_plan(result.plan, tmp_path / "arc.dcm")
    report = replayed(replace(result, plan=mlcsim.read_plan(tmp_path / "arc.dcm")), machine)
    (arc,) = report.beams
    assert report.passed
    assert np.ptp(arc.delivery.actual.gantry_deg) == pytest.approx(360)
    assert arc.time_by_activity_s["dose_rate"] == pytest.approx(arc.delivery_time_s, rel=0.02)
    assert report.dose.delivered_gy == pytest.approx(result.dose_gy, abs=0.04)


def test_a_missed_goal_fails_the_delivery(phantom):
    report = replayed(optimize_dose(phantom, EASY, "ideal"), ideal(mlc__transmission=0.2))
    assert "core max_gy" in report.failures[0]
    assert [goal["met"] for goal in report.to_dict()["dose"]["goals"]] == [True, False]


def test_a_matrad_workspace_gives_matrads_own_dose():
    path = data("dose/matrad_workspace.mat")
    case, stored = (
        mlcsim.read_dose_case(path),
        scipy.io.loadmat(path, simplify_cells=True)["resultGUI"],
    )
    assert case.matrix @ (100.0 * stored["w"]) == pytest.approx(
        stored["physicalDose"].ravel("F"), abs=1e-6
    )
    assert {name: len(voxels) for name, voxels in case.structures.items()} == {
        "Target": 8,
        "Body": 1152,
    }
    result = optimize_dose(case, {"target": {"dose_gy": 2}}, "ideal")
    assert replayed(result, "ideal").dose.delivered_gy[case.voxels("Target")] == pytest.approx(
        2, abs=0.01
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: optimize_dose(two_bixels(), {"aa": {"dose_gy": 1}}, "ideal"),
            "no structure 'aa'. Did",
        ),
        (
            lambda: optimize_dose(two_bixels(), {"a": {"dose": 1}}, "ideal"),
            "Did you mean 'dose_gy'",
        ),
        (
            lambda: optimize_dose(two_bixels(), {"a": {"dose_gy": 1}}, "siemens-58"),
            "cannot move leaves",
        ),
        (
            lambda: optimize_dose(two_bixels(), {"a": {"dose_gy": 1}}, "ideal", arc=True),
            "two or more",
        ),
        (lambda: two_bixels(matrix=np.ones((2, 3))), r"shape \(2, 3\), but there are 2 bixels"),
        (lambda: two_bixels(structures={"a": [2]}), "2 rows in the dose matrix"),
        (lambda: two_bixels(bixel_x_mm=[0, 7]), "30 mm grid"),
    ],
)
def test_bad_cases_and_goals_are_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_mu", "500"),
        ("max_mu", True),
        ("max_mu", np.nan),
        ("max_beam_mu", [100, 200]),
        ("max_beam_mu", 0),
        ("synchronise", "no"),
        ("synchronise", None),
        ("out_and_back", 2),
        ("arc", np.array([True, False])),
    ],
)
def test_an_argument_of_the_wrong_type_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"^{name} is .*; give"):
        optimize_dose(two_bixels(), {"a": {"dose_gy": 1}}, "ideal", **{name: value})


def test_numpy_numbers_and_switches_are_taken():
    switches = {"synchronise": np.True_, "out_and_back": 1, "arc": 0}
    result = optimize_dose(two_bixels(), {"a": {"dose_gy": 2}}, "ideal", np.int64(99), **switches)
    assert result.plan.tnmu == pytest.approx(99)


@pytest.mark.parametrize("beams", [0, 181, 2.5, "7", None, True])
def test_the_phantom_needs_a_whole_number_of_beams(beams):
    with pytest.raises(InputError, match="1 to 180 beams"):
        mlcsim.c_shape_phantom(beams)


def two_beams(*settings):
    return two_bixels(bixel_beam=[0, 1], bixel_x_mm=[0, 0], gantry_deg=[350, 10], settings=settings)


def test_each_sweep_is_timed_for_its_own_beams_dose_rate():
    """A leaf crosses the bixel in 1 s, which takes 2 MU at 120 MU/min and 40 MU at 2400."""
    case = two_beams(
        BeamSettings(dose_rate_mu_min=120), BeamSettings(dose_rate_mu_min=2400, fluence_mode="FFF")
    )
    machine = ideal(beam__max_fff_dose_rate_mu_min=2400)
    result = optimize_dose(case, {"a": {"dose_gy": 1}, "b": {"dose_gy": 1}}, machine)
    report = replayed(result, machine)
    assert [beam.total_mu for beam in result.plan.beams] == pytest.approx([102, 140], abs=0.01)
    assert [beam.delivery_time_s for beam in report.beams] == pytest.approx([51, 3.5], abs=0.01)
    assert report.dose.delivered_gy == pytest.approx([1, 1], abs=1e-4)


def test_the_gantry_sets_an_arcs_least_mu_at_the_cases_dose_rate():
    """The gantry needs 40 / 6 s, which at 120 MU/min is more MU than these doses do."""
    case = two_beams(*[BeamSettings(dose_rate_mu_min=120)] * 2)
    result = optimize_dose(case, {"a": {"dose_gy": 0.01}}, "ideal", arc=True)
    assert result.plan.tnmu == pytest.approx(2 * 40 / 6, rel=1e-3)


def test_lan_gives_the_nearest_map_within_an_mu_limit():
    target = mlcsim.FluenceMap.from_array([[30, 0, 30], [0, 0, 0]], 30)
    assert deliver(target, "ideal-icc", "lan").max_abs_error_mu < 1e-9
    # 30 MU go on crossing, so the rises add up to 45: peaks of 25 around a valley of 5.
    limited = deliver(target, "ideal-icc", "lan", max_tnmu=75)
    assert limited.beams[0].comparison.delivered[0] == pytest.approx([25, 5, 25], abs=1e-3)
    assert (limited.violations, limited.tongue_groove_underdose_mu) == ([], 0)
    with pytest.raises(InputError, match="need 30 just to cross"):
        deliver(target, "ideal", "lan", max_tnmu=29)


def test_lan_spends_its_limit_and_nears_the_map_as_the_limit_grows():
    target = mlcsim.FluenceMap.from_array(np.random.default_rng(0).integers(1, 60, (8, 8)), 10)
    whole = deliver(target, "ideal", "lan")
    reports = [deliver(target, "ideal", "lan", max_tnmu=s * whole.tnmu) for s in (0.6, 0.8, 0.99)]
    assert [r.tnmu / whole.tnmu for r in reports] == pytest.approx([0.6, 0.8, 0.99], abs=0.01)
    assert [r.tongue_groove_underdose_mu for r in reports] == [0, 0, 0]
    assert reports[0].ssdif > reports[1].ssdif > 100 * reports[2].ssdif > whole.ssdif


@settings(max_examples=40)
@given(fluence_maps(wide=False), machines(dynamic=True))
def test_lan_is_legal_and_keeps_its_limit_on_any_machine(target, machine):
    whole = deliver(target, machine, "lan")
    assert whole.violations == []
    limit = 0.95 * whole.tnmu or 1.0
    try:
        report = deliver(target, machine, "lan", max_tnmu=limit)
    except InputError as error:
        assert "infeasible" in str(error)
    else:
        assert report.violations == []
        assert report.tnmu <= limit


def test_without_x_jaws_a_sweep_stays_within_the_case():
    result = optimize_dose(
        two_bixels(), {"a": {"dose_gy": 2}, "b": {"dose_gy": 1}}, "elekta-agility"
    )
    # This is about the plan, so the leaves' servo, which overshoots a little, is taken out.
    report = replayed(
        result, mlcsim.load_machine("elekta-agility", {"mlc.servo_frequency_rad_s": np.inf})
    )
    assert report.dose.uncounted_percent < 1e-6
    assert report.dose.delivered_gy == pytest.approx([2, 1], abs=0.01)


def test_fluence_beside_the_bixels_is_reported():
    """The case has 60 mm of the 80 that are open."""
    plan = mlcsim.Plan((beam([0, 100], [-50, -50], [30, 30], np.array([-15.0, 15])),))
    report = mlcsim.verify(mlcsim.simulate(plan, "ideal"), case=two_bixels())
    assert report.warnings[-1].startswith("25.0% of the fluence falls where the case has no bixel")
