from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import mlcsim
from mlc_model.beam_settings import BeamSettings
from mlcsim import FluenceMap, InputError
from mlcsim.check.strategies import fluence_maps, machines
from sequencers.catalogue.options import Options
from sequencers.dynamic.craft_balvert.problem import pose
from sequencers.dynamic.craft_balvert.squared_error import new_gradient, squared_error
from sequencers.geometry.leaf_rows import onto_leaf_rows
from sequencers.pipeline.dynamic_beam import overhead_s

from support import SCENARIOS, data, deliver, ideal

PEAKS = FluenceMap.from_array(
    [[5, 5.5, 1, 5.5, 10, 5.5, 1, 5.5, 5], [10, 17, 2, 17, 10, 0, 0, 0, 0]]
)


@pytest.fixture(scope="module")
def prostate():
    return mlcsim.read_fluence(data("maps/cort_prostate.csv"), 10)


def fit(target, time_s, machine="ideal", **options):
    return deliver(target, machine, "craft-balvert", time_s=time_s, **options)


@pytest.mark.parametrize("exposure", ["linear", "stepwise"])
@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_agrees_with_finite_differences(exposure, seed):
    random = np.random.default_rng(seed)
    target = FluenceMap(random.uniform(0, 9, (3, 4)), [0, 4, 10, 12, 25], [0, 5, 10, 20])
    machine = ideal(
        mlc__icc=True, mlc__transmission=0.1, mlc__dosimetric_gap_mm=2, mlc__min_gap_mm=3
    )
    options = Options(time_s=2, exposure=exposure, max_dose_rate_change_mu_min_s=300)
    problem = pose(target, np.ones(3, bool), machine, options, steps=5)
    x = np.append(random.uniform(-1, 5, 36), random.random(5))
    gradient = new_gradient(problem, np.zeros((3, 2, 6)))

    def objective(x):
        return squared_error(problem, x[:36].reshape(3, 2, 6), x[36:], 0, 3, gradient)

    numeric = approx_fprime(x, objective, 1e-7)
    objective(x)
    assert np.append(gradient.tips, gradient.rates) == pytest.approx(numeric, abs=1e-4)


def test_the_prostate_map_reaches_the_best_known_errors(prostate):
    reports = [fit(prostate, time_s) for time_s in range(1, 7)]
    ssdif = np.array([report.ssdif for report in reports])
    assert (ssdif <= 1.02 * np.array([1208.9, 232.9, 111.0, 29.1, 2.8, 0.0]) + 0.1).all()
    assert (np.diff(ssdif) < 0).all()
    assert all(report.delivery_time_s <= time_s for time_s, report in enumerate(reports, 1))


@settings(max_examples=40)
@given(fluence_maps(4, 5, wide=True), machines(dynamic=True), st.sampled_from([0.15, 0.9, 2.4]))
def test_every_plan_is_legal_and_in_time(target, machine, time_s):
    # A time too short for the machine even to start and to move its carriages is refused.
    time_s += overhead_s(onto_leaf_rows(target, machine), machine)
    report = fit(target, time_s, machine, effort=0.1)
    assert report.violations == []
    assert report.delivery_time_s <= time_s


@settings(max_examples=25)
@given(fluence_maps(4, 5, wide=True), st.booleans())
def test_the_optimisers_fluence_is_the_simulators(target, icc):
    machine = ideal(mlc__icc=icc)
    (beam,) = mlcsim.sequence(target, machine, time_s=0.7, effort=0.1).beams
    delivered = mlcsim.verify(mlcsim.simulate(mlcsim.Plan((beam,)), machine), target)
    # With the delivered map as its target, the optimiser must see no error in its own plan.
    (layer,), seen = beam.layers, target.with_values(delivered.beams[0].comparison.delivered)
    problem = pose(seen, np.ones(layer.pairs, bool), machine, Options(time_s=0.1), steps=1)
    tips_mm = np.stack((layer.left_mm.T, layer.right_mm.T), axis=1) - seen.x_edges_mm[0]
    tips = np.ascontiguousarray(tips_mm / np.diff(seen.x_edges_mm)[0])
    problem, gradient = problem._replace(stiffness=0.0), new_gradient(problem, tips)
    assert squared_error(problem, tips, np.diff(beam.mu), 0, len(tips), gradient) < 1e-18


@pytest.mark.parametrize(("time_s", "mu"), [(0.5, 5), (3, 8)])
def test_a_uniform_field_gets_still_leaves(time_s, mu):
    report = fit(FluenceMap.from_array(np.full((4, 6), 8.0)), time_s)
    assert (report.ns, report.tnmu) == (1, pytest.approx(mu))


def test_the_result_does_not_depend_on_the_number_of_cores():
    plans = [
        mlcsim.sequence(PEAKS, "ideal", time_s=2, effort=0.2, seed=s, workers=n)
        for s, n in [(4, 1), (4, 3), (5, 3)]
    ]
    one, three, other_seed = (plan.beams[0].axes() for plan in plans)
    assert np.array_equal(one, three)
    assert not np.array_equal(one, other_seed)


def test_a_fixed_or_slowly_changing_dose_rate_is_honoured_at_a_cost():
    def rates(report):
        planned = report.beams[0].delivery.planned
        return 60 * np.diff(planned.mu) / np.diff(planned.time_s), planned.time_s[1]

    free, fixed = fit(PEAKS, 4), fit(PEAKS, 4, fixed_dose_rate=True)
    slow, step_s = rates(fit(PEAKS, 4, max_dose_rate_change_mu_min_s=100))
    assert rates(fixed)[0] == pytest.approx(600)
    assert (
        np.abs(np.diff(slow)).max() <= 100 * step_s + 1e-6 < np.abs(np.diff(rates(free)[0])).max()
    )
    assert free.ssdif < fixed.ssdif


def test_the_papers_model_promises_more_than_a_machine_delivers(prostate):
    report = fit(prostate, 6, exposure="stepwise")
    assert float(report.notes[0].split()[-1]) < 0.5 < 2 < report.ssdif


def test_knowing_the_head_lowers_the_error():
    leaky = ideal(mlc__transmission=0.05, mlc__dosimetric_gap_mm=2)
    assert fit(PEAKS, 3, leaky).ssdif < 0.8 * fit(PEAKS, 3, leaky, compensate=False).ssdif


def test_carriage_groups_share_the_time():
    wide = FluenceMap.from_array(np.random.default_rng(0).uniform(5, 30, (2, 20)), 10)
    report = fit(wide, 14, "truebeam-millennium120", effort=0.2)
    assert (report.violations, report.delivery_time_s <= 14) == ([], True)


def test_a_carriage_that_catches_up_late_does_not_break_the_time():
    """One carriage moves little at the first change of group, and the more at the second."""
    values = np.random.default_rng(0).uniform(5, 30, (2, 39))
    report = fit(FluenceMap.from_array(values, 10), 30.8, "truebeam-millennium120", effort=0.01)
    assert report.violations == []
    assert report.delivery_time_s <= 30.8


def test_a_dose_rate_that_drops_along_the_beam_does_not_break_the_time():
    slowing = BeamSettings(dose_rate_mu_min=600, dose_rate_changes=((0, 600), (0.5, 300)))
    report = fit(replace(PEAKS, settings=slowing), 2, effort=0.1)
    assert 1.7 < report.delivery_time_s <= 2


def test_ample_time_serves_a_field_that_a_sweep_would_overtravel():
    target, machine = FluenceMap.from_array([[9, 20, 12, 9]], 10), ideal(mlc__overtravel_mm=15)
    with pytest.raises(InputError, match="past the midline"):
        mlcsim.sequence(target, machine, "sliding-window")
    report = fit(target, 30, machine, effort=0.1)
    assert report.violations == []
    assert report.ssdif < 0.01


@pytest.mark.parametrize("time_s", [0, -1, 1e9, float("nan"), None])
def test_a_time_that_makes_no_sense_is_refused(time_s):
    with pytest.raises(InputError, match="time"):
        fit(PEAKS, time_s)


def test_the_curve_never_rises_and_its_inverse_lies_on_it(cli, tmp_path):
    np.savetxt(tmp_path / "map.txt", PEAKS.values)
    command = ("tradeoff", "map.txt", "-m", "ideal", "--option", "effort=0.2", "--json")
    curve = cli(*command, "--report", "t.html").json["points"]
    errors = [point["ssdif"] for point in curve]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-4
    assert "<img" in (tmp_path / "t.html").read_text()
    allowed = (errors[0] + errors[1]) / 2
    (least,) = cli(*command, "--max-ssdif", allowed).json["points"]
    assert least["ssdif"] <= allowed
    assert curve[0]["time_s"] < least["time_s"] < curve[1]["time_s"]


def test_with_time_to_spare_a_sweep_that_leaks_is_beaten():
    target, machine = mlcsim.read_fluence(data("maps/cort_prostate.csv")), "truebeam-millennium120"
    ample = deliver(target, machine, "craft-balvert", time_s=600, effort=0.2)
    assert ample.ssdif < deliver(target, machine, "sliding-window").ssdif / 4


def test_the_horseshoe_in_four_seconds_passes_as_in_the_first_release():
    target = mlcsim.read_fluence(SCENARIOS / "horseshoe.csv", 5, max_mu=20)
    assert deliver(target, ideal(mlc__max_speed_mm_s=60), "craft-balvert", time_s=4).passed
