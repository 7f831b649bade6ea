import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlcsim
from mlcsim import FluenceMap, InputError
from mlcsim.check.strategies import fluence_maps, machines

from support import data, deliver


@given(fluence_maps(wide=False), machines(), st.sampled_from(["sweep", "kalinowski"]))
def test_a_static_plan_is_legal_and_gives_the_fitted_map(target, machine, method):
    report = deliver(target, machine, method)
    assert not report.violations
    assert report.beams[0].error_by_cause["sequencer"]["max_abs_mu"] < 1e-9
    assert report.tnmu == pytest.approx(report.tnmu_lower_bound)


@pytest.mark.parametrize("machine", mlcsim.machine_names())
def test_the_prostate_map_passes_on_every_profile(machine):
    target = mlcsim.read_fluence(data("maps/cort_prostate.csv"), bixel_mm=10)
    report = deliver(target, machine, "kalinowski", 10)
    maps = report.beams[0].comparison
    assert report.passed
    assert sum(maps.causes.values()) == pytest.approx(maps.error, abs=1e-12)


def test_the_prostate_map_is_delivered_as_stratified_at_the_least_mu():
    path = data("maps/cort_prostate.csv")
    values = np.loadtxt(path, delimiter=",")
    levels, unit = np.floor(values / values.max() * 10 + 0.5), values.max() / 10
    report = deliver(mlcsim.read_fluence(path, 10), "ideal-icc", "kalinowski", 10)
    assert report.beams[0].comparison.delivered == pytest.approx(levels * unit, abs=1e-9)
    assert report.tnmu == pytest.approx(mlcsim.critical_path(levels, icc=True)[0] * unit)


def test_uneven_leaves_average_the_rows_that_they_cover():
    target = FluenceMap([[2], [4], [6], [10]], [0, 10], [90, 95, 100, 105, 110])
    plan = mlcsim.sequence(target, "truebeam-millennium120")
    fluence = mlcsim.plan_fluence(plan.beams[0], pixel_mm=5)
    assert fluence.values[:, 0] == pytest.approx([2, 4, 8, 8])


def test_closed_pairs_wait_behind_a_jaw_where_their_tips_would_leak():
    report = deliver(FluenceMap.from_array([[9, 9], [0, 0], [9, 9]]), "truebeam-millennium120")
    assert report.beams[0].comparison.causes["leaf_tips"][1] == pytest.approx(0)


def test_ordering_cuts_leaf_travel(monkeypatch):
    target = FluenceMap.from_array(np.random.default_rng(0).integers(0, 11, (8, 15)))
    ordered = deliver(target, "ideal", "kalinowski")
    monkeypatch.setattr("sequencers.pipeline.step_and_shoot._MAX_ORDERED_SEGMENTS", 0)
    assert ordered.delivery_time_s < 0.9 * deliver(target, "ideal", "kalinowski").delivery_time_s


@pytest.mark.parametrize(
    ("x", "y", "machine", "message"),
    [
        ([0, 10], [100, 120], "truebeam-hd120", "y = 100 to 120 mm"),
        ([130, 150], [0, 10], "halcyon", "x = 130 to 150 mm"),
        ([110, 130], [5, 15], "siemens-58", "110 mm past the midline"),
    ],
)
def test_a_map_out_of_reach_is_refused_with_the_reason(x, y, machine, message):
    with pytest.raises(InputError, match=message):
        mlcsim.sequence(FluenceMap([[5]], x, y), machine)


def test_an_empty_border_may_lie_beyond_the_leaves():
    target = FluenceMap.from_array(np.pad([[5]], 20), 10)
    assert deliver(target, "halcyon").tnmu == 5


def test_levels_below_the_smallest_segment_are_refused_but_not_chosen():
    machine = mlcsim.load_machine("elekta-agility", {"beam.min_segment_mu": 1})
    target = FluenceMap.from_array([[0.5, 4.5, 2.2]])
    assert deliver(target, machine).beams[0].levels == 4
    with pytest.raises(InputError, match="fewer --levels"):
        mlcsim.sequence(target, machine, "sweep", levels=9)


@pytest.mark.parametrize("machine", mlcsim.machine_names())
def test_an_all_zero_map_gives_an_empty_plan_that_passes(machine):
    report = deliver(FluenceMap.from_array(np.zeros((3, 3))), machine)
    assert (report.passed, report.tnmu, report.ns, report.delivery_time_s) == (True, 0, 0, 0)
