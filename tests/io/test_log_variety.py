"""Logs of machines and scales of which no real sample is at hand."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import InputError, match_log, read_log, verify

from log_files import sweep, sweep_plan, trajectory_log, trf


def halcyon_plan(shift_mm=0.0):
    """Return a stepped field, so that no leaf stands where its neighbour does."""
    layers = []
    for pairs in (28, 29):
        right = np.tile(20.0 + 2 * np.arange(pairs) + shift_mm, (2, 1))
        layers.append(mlcsim.Layer(10.0 * np.arange(pairs + 1) - 5 * pairs, -right, right))
    return mlcsim.Plan((mlcsim.Beam([0, 20], tuple(layers)),))


@pytest.mark.parametrize("plan_order", [1, -1])
@pytest.mark.parametrize(("log_order", "told"), [(1, "as 28 leaves"), (-1, "as 29 leaves")])
def test_the_plan_settles_the_order_of_a_halcyons_layers(tmp_path, log_order, told, plan_order):
    (beam,) = halcyon_plan().beams
    right = np.hstack([layer.right_mm[[0] * 11] for layer in beam.layers[::log_order]])
    log = read_log(
        trajectory_log(tmp_path / "x.bin", sweep(11)["mu"], -right, right, model=6, jaws=None)
    )
    assert "taken to list the 28" in log.notes[0]
    beam = replace(beam, layers=beam.layers[::plan_order])
    matched = match_log(log, mlcsim.Plan((beam,)), "halcyon")
    assert matched.beams[0].actual.axes()[0] == pytest.approx(beam.axes()[0])
    (note,) = matched.notes
    assert told in note
    with pytest.raises(InputError, match="not of this plan"):
        match_log(log, halcyon_plan(shift_mm=5))


@pytest.mark.parametrize("start_s", [50_000, 86_390])
def test_a_pause_that_only_the_clock_shows_is_reported(tmp_path, start_s):
    clock_s = (start_s + 0.02 * np.arange(101) + 45 * (np.arange(101) > 40)) % 86_400
    log = read_log(trajectory_log(tmp_path / "x.bin", **sweep(), version="5.1", clock_s=clock_s))
    assert log.delivery_time_s == pytest.approx(47, abs=0.01)
    assert log.notes == ("the log's clock shows that the beam was paused for 45.0 s",)
    (pause,) = log.beams[0].timeline
    assert (pause.reason, pause.mu) == ("interruption", pytest.approx(8))
    assert verify(log).passed


@pytest.mark.parametrize(
    "clock_s", [0, np.nan, 86_000 + 0.02 * np.arange(101) - (np.arange(101) > 9)]
)
def test_a_clock_that_stands_or_is_set_back_adds_no_time(tmp_path, clock_s):
    log = read_log(trajectory_log(tmp_path / "x.bin", **sweep(), clock_s=clock_s))
    assert (log.delivery_time_s, log.notes) == (pytest.approx(2), ())


@pytest.mark.parametrize(
    ("scale", "couch", "passes"), [(2, 330, True), (2, 30, True), (2, 320, False), (1, 330, False)]
)
def test_only_the_modified_scale_may_mirror_the_couch(tmp_path, scale, couch, passes):
    log = read_log(trajectory_log(tmp_path / "x.bin", **sweep(), couch=couch, scale=scale))
    report = verify(match_log(log, sweep_plan(couch_deg=30)))
    assert report.passed == passes
    assert any("turned to the wrong side" in note for note in report.notes) == (scale == 2)


def test_a_unity_log_is_refused_and_an_agility_with_new_items_is_not(tmp_path):
    with pytest.raises(InputError, match="Unity"):
        read_log(trf(tmp_path / "x.trf", **sweep(11), more_items=(4004, 4006)))
    assert read_log(trf(tmp_path / "x.trf", **sweep(11), more_items=(2064, 2065, 4004))).beams


def test_a_log_takes_the_energy_of_its_plan(tmp_path):
    table = {"energy.10FFF.transmission": 0.2, "energy.10FFF.max_dose_rate_mu_min": 2400}
    machine = mlcsim.load_machine("truebeam-millennium120", table)
    log = read_log(trajectory_log(tmp_path / "x.bin", **sweep()))
    (beam,) = match_log(log, sweep_plan(energy_mv=10, fluence_mode="FFF"), machine).beams
    under_the_leaves = mlcsim.plan_fluence(beam.actual, 5, machine).values[5, 0]
    assert under_the_leaves == pytest.approx(0.2 * 20)
