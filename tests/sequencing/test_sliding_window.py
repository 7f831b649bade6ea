import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlcsim
from benchmarks.harness import public_maps
from mlcsim import FluenceMap
from mlcsim.check.strategies import fluence_maps, machines

from support import data, deliver, ideal


def sweep_time_s(target):
    gradients = np.maximum(0, np.diff(target.values, axis=1, prepend=0)).sum(axis=1)
    return np.ptp(target.x_edges_mm) / 30 + gradients.max() / 10


def test_two_bixels_by_hand():
    report = deliver(FluenceMap.from_array([[0, 6, 2, 0]], 15), "ideal", "sliding-window")
    assert report.delivery_time_s == pytest.approx(30 / 30 + 6 / 10)
    fine = mlcsim.plan_fluence(report.beams[0].delivery.actual, pixel_mm=5)
    assert fine.values[1] == pytest.approx([6, 6, 6, 2, 2, 2])


@given(fluence_maps(wide=True), st.booleans(), st.booleans())
def test_any_map_is_delivered_exactly(target, icc, synchronise):
    report = deliver(target, ideal(mlc__icc=icc), "sliding-window", synchronise=synchronise)
    assert (report.violations, report.holds) == ([], 0)
    assert report.max_abs_error_mu < 1e-9
    if synchronise:
        assert report.tongue_groove_underdose_mu == 0
    elif not icc:
        assert report.delivery_time_s <= sweep_time_s(target) + 1e-9


def test_every_public_map_is_delivered_exactly_and_in_time():
    data("maps")
    for target in public_maps():
        plain, nested = (
            deliver(target, "ideal", "sliding-window", synchronise=s) for s in (False, True)
        )
        assert max(plain.max_abs_error_mu, nested.max_abs_error_mu) < 1e-9 * target.max_mu
        assert plain.delivery_time_s <= sweep_time_s(target) + 1e-9
        assert nested.tongue_groove_underdose_mu == 0 < plain.tongue_groove_underdose_mu


@settings(max_examples=200)
@given(fluence_maps(wide=True), machines(dynamic=True), st.booleans(), st.booleans())
def test_every_plan_is_legal(target, machine, synchronise, compensate):
    report = deliver(
        target, machine, "sliding-window", synchronise=synchronise, compensate=compensate
    )
    assert report.violations == []


def test_compensation_halves_the_error_in_the_field():
    target = mlcsim.read_fluence(data("maps/head_neck_1.optimal_fluence"), max_mu=100)
    errors = []
    for compensate in (False, True):
        report = deliver(target, "truebeam-millennium120", "sliding-window", compensate=compensate)
        maps = report.beams[0].comparison
        errors.append(np.sqrt(np.mean(maps.error[maps.target.values > 10] ** 2)))
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("method", ["sliding-window", "kalinowski", "exact"])
@pytest.mark.parametrize(
    "machine", ["truebeam-millennium120", "clinac-millennium120", "elekta-agility"]
)
@pytest.mark.parametrize("columns", [21, 29])
def test_a_wide_field_is_split_into_overlapping_carriage_groups(method, machine, columns):
    target = FluenceMap.from_array(np.random.default_rng(0).integers(6, 10, (2, columns)), 10)
    options = {"compensate": False} if method == "sliding-window" else {}
    report = deliver(target, machine, method, **options)
    assert report.violations == []
    assert "carriage groups" in report.notes[-1]
    # A moving window cannot be narrower than the least gap, which shows where a group fades out.
    allowed_mu = 1.0 if method == "sliding-window" else 1e-9
    assert report.beams[0].error_by_cause["sequencer"]["max_abs_mu"] < allowed_mu


def test_a_static_only_machine_names_what_it_can_do():
    with pytest.raises(mlcsim.InputError, match=r"moves leaves with the beam on.*Use exact"):
        mlcsim.sequence(FluenceMap.from_array([[1, 2]]), "siemens-58", "sliding-window")


@pytest.mark.parametrize("acceleration", [500, np.inf])
def test_a_pair_shuts_its_gap_while_it_waits(acceleration):
    """Nested in its neighbour, the empty bixel's pair waits 100 MU; a 3 mm gap would give it 30."""
    machine = ideal(mlc__min_gap_mm=3, mlc__max_acceleration_mm_s2=acceleration)
    target = FluenceMap.from_array([[10, 0, 10], [10, 110, 210]], 10)
    report = deliver(target, machine, "sliding-window", synchronise=True)
    assert report.violations == []
    assert report.max_abs_error_mu < 2


def test_a_faint_background_is_left_to_the_leakage():
    sharp = np.pad([[50.0, 100.0]], 4)
    reports = [
        deliver(FluenceMap.from_array(values, 5), "truebeam-millennium120", "sliding-window")
        for values in (sharp, sharp + 0.01)
    ]
    assert reports[1].tnmu < reports[0].tnmu + 1


def test_a_weak_map_gets_advice_that_works():
    target = mlcsim.read_fluence(data("maps/cort_prostate.csv"))
    fast = deliver(target, "elekta-mlci", "sliding-window")
    assert not fast.passed
    assert "lower beam.max_dose_rate_mu_min" in fast.notes[-1]
    slow = mlcsim.load_machine("elekta-mlci", {"beam.max_dose_rate_mu_min": 50})
    assert deliver(target, slow, "sliding-window").passed


@pytest.mark.parametrize("lower_row", [[10, 0, 0, 0, 0, 0], [10] * 6])
def test_a_synchronised_pair_leaves_no_hot_line_where_it_waits(lower_row):
    """Nested, the lower pair would stand shut for the 50 MU of its neighbour's peak."""
    target = FluenceMap.from_array([lower_row, lower_row, [10, 10, 60, 10, 10, 10]], 5)
    machine = ideal(mlc__dosimetric_gap_mm=2)
    for compensate, is_hot in ((False, True), (True, False)):
        plan = mlcsim.sequence(target, machine, "lan", compensate=compensate)
        fluence = mlcsim.plan_fluence(plan.beams[0], 1.0, machine)
        error = fluence.resampled(target.x_edges_mm, target.y_edges_mm).values - target.values
        assert (error[0].max() > 3.5) == is_hot


def test_a_row_that_wants_less_than_its_waiting_pair_leaks_stays_shut():
    values = np.array([[0, 0.3, 0, 0], [0, 0, 0, 0], [80, 20, 80, 20]])
    report = deliver(FluenceMap(values, np.arange(5) * 5, np.arange(4) * 10), "halcyon", "lan")
    assert report.beams[0].comparison.delivered[0].max() < 1
