"""The dose rate that a fitted plan needs, and the energy that it is made for."""

from dataclasses import replace

import numpy as np
import pytest
from pydicom import dcmread

import mlcsim
from mlcsim import BeamSettings, FluenceMap

from support import beam

TRUEBEAM = "truebeam-millennium120"
# The leaves cross the low middle more quickly at a lower dose rate.
TWIN_PEAKS = FluenceMap.from_array([[30, 40, 6, 6, 6, 40], [40, 30, 6, 6, 6, 30]], 10)


def slowest_mu_min(planned, machine):
    """Return the lowest dose rate at which the leaves or the gantry force a step to run."""
    machine, on = mlcsim.load_machine(machine), planned.beam_on
    tips_mm = np.hstack([np.hstack((layer.left_mm, layer.right_mm)) for layer in planned.layers])
    leaves_s = np.abs(np.diff(tips_mm, axis=0)).max(axis=1) / machine.mlc.max_speed_mm_s
    gantry_s = np.abs(np.diff(planned.gantry_deg)) / machine.gantry.max_speed_deg_s
    return 60 / (np.maximum(leaves_s, gantry_s)[on] / np.diff(planned.mu)[on]).max()


def checked(plan, machine, target=TWIN_PEAKS):
    return mlcsim.verify(mlcsim.simulate(plan, machine), target)


@pytest.mark.parametrize(
    ("machine", "method", "options"),
    [(TRUEBEAM, "best", {}), ("halcyon", "direct-dynamic", {"time_s": 7})],
)
def test_every_step_of_the_export_can_be_made_at_its_dose_rate(machine, method, options, tmp_path):
    plan = mlcsim.sequence(TWIN_PEAKS, machine, method, fixed_dose_rate=True, **options)
    mlcsim.write_plan(plan, tmp_path / "RP.dcm")
    back = mlcsim.read_plan(tmp_path / "RP.dcm")
    stated = dcmread(tmp_path / "RP.dcm").BeamSequence[0].ControlPointSequence[0].DoseRateSet
    assert stated == mlcsim.load_machine(machine).beam.max_dose_rate_mu_min
    assert slowest_mu_min(back.beams[0], machine) >= stated
    report = checked(back, machine)
    assert report.passed and report.on_target
    assert report.delivery_time_s == pytest.approx(60 * plan.tnmu / stated, rel=0.05)


def test_no_step_needs_less_than_the_lowest_dose_rate():
    needed = []
    for lowest in (0, 400):
        machine = mlcsim.load_machine(TRUEBEAM, {"beam.min_dose_rate_mu_min": lowest})
        plan = mlcsim.sequence(TWIN_PEAKS, machine, "direct-dynamic")
        assert checked(plan, machine).on_target
        needed.append(slowest_mu_min(plan.beams[0], machine))
    assert needed[0] < 300 and needed[1] >= 400


def test_a_dose_rate_that_varied_becomes_the_one_stated():
    rates = BeamSettings(dose_rate_mu_min=400, dose_rate_changes=((0, 400), (0.5, 100)))
    target = replace(TWIN_PEAKS, settings=rates)
    plan = mlcsim.sequence(target, TRUEBEAM, "direct-dynamic", fixed_dose_rate=True)
    assert (plan.beams[0].dose_rate_mu_min, plan.beams[0].dose_rates_mu_min) == (400, None)
    assert slowest_mu_min(plan.beams[0], TRUEBEAM) >= 400
    assert "is now 400 MU/min" in plan.notes[0]


@pytest.mark.parametrize("step_mm", [0, 1])
def test_an_arc_at_a_fixed_dose_rate_states_one_that_the_gantry_can_follow(step_mm):
    points = np.arange(13)
    left_mm = np.tile(-20 + step_mm * points, (3, 1)).T
    mu = np.append(0, np.cumsum(3 + points[1:] % 2))
    arc = beam(mu, left_mm, left_mm + 30, np.arange(4) * 10.0 - 20, gantry_deg=5.0 * points)
    moved = mlcsim.transfer(mlcsim.Plan((arc,)), TRUEBEAM, "ideal", fixed_dose_rate=True)
    (new,) = moved.beams
    assert 100 < new.dose_rate_mu_min <= slowest_mu_min(new, TRUEBEAM) < 600
    assert not any("off target" in note for note in moved.notes)


def test_a_plan_for_10fff_is_fitted_to_that_head_and_reads_back(tmp_path):
    table = {"transmission": 0.03, "dosimetric_gap_mm": 4, "max_dose_rate_mu_min": 2400}
    machine = mlcsim.load_machine(TRUEBEAM, {f"energy.10FFF.{k}": v for k, v in table.items()})
    target = TWIN_PEAKS.with_values(5 * TWIN_PEAKS.values + 100)
    plan = mlcsim.sequence(target, machine, "direct-dynamic", energy="10FFF")
    mlcsim.write_plan(plan, tmp_path / "RP.dcm")
    back = mlcsim.read_plan(tmp_path / "RP.dcm")
    (read,) = back.beams
    assert (read.energy_mv, read.fluence_mode, read.dose_rate_mu_min) == (10, "FFF", 2400)
    report = checked(back, machine, target)
    assert report.passed and abs(report.mean_error_percent) < 0.5
    assert report.delivery_time_s < 60 * plan.tnmu / 1500
    # The same leaves give too little through the head of 6X.
    as_6x = replace(read, energy_mv=6, fluence_mode="standard", dose_rate_mu_min=600)
    assert checked(mlcsim.Plan((as_6x,)), machine, target).mean_error_percent < -2


@pytest.mark.parametrize("method", ["engel", "sliding-window"])
def test_a_machine_with_one_energy_gets_plans_of_that_energy(method, tmp_path):
    machine = mlcsim.load_machine("ideal", {"beam.energies_mv": [10]})
    mlcsim.write_plan(mlcsim.sequence(TWIN_PEAKS, machine, method), tmp_path / "RP.dcm")
    back = mlcsim.read_plan(tmp_path / "RP.dcm")
    assert back.beams[0].energy_mv == 10 and checked(back, machine).passed
    with pytest.raises(mlcsim.InputError, match="no 6 MV beam"):
        mlcsim.sequence(TWIN_PEAKS, machine, method, energy=6)
