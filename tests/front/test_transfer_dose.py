"""What a transfer does about a beam's dose: accessories, the filter, the energy, the dose rate."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from machine_profiles import plan_match
from mlcsim import Beam, InputError, Layer, Plan

TRUEBEAM, AGILITY = "truebeam-millennium120", "elekta-agility"


def field(machine=TRUEBEAM, left=(-15, -15), right=(15, 15), **fields):
    """Return a plan of 60 MU, whose middle pairs go from their first tips to their second."""
    layers = []
    for edges in mlcsim.load_machine(machine).mlc.layer_edges_mm:
        is_open = np.abs(edges[:-1] + edges[1:]) <= 21
        tips = (np.where(is_open, np.array(side)[:, None], -40.0) for side in (left, right))
        layers.append(Layer(edges, *tips))
    if machine != "halcyon":
        fields |= {"x_jaws_mm": [[-25, 25]] * len(left), "y_jaws_mm": [[-10, 10]] * len(left)}
    mu = fields.pop("mu", [0, 60])
    return Plan((Beam(mu, tuple(layers), **fields),), machine)


def replayed(plan):
    return mlcsim.verify(mlcsim.simulate(plan, plan.machine))


@pytest.mark.parametrize("accessory", ["wedge", "block", "compensator", "applicator"])
@pytest.mark.parametrize("machine", [AGILITY, "clinac-millennium120"])
def test_a_beam_that_would_lose_an_accessory_is_refused(accessory, machine):
    with pytest.raises(InputError, match=f"beam 1: its {accessory} would be lost"):
        mlcsim.transfer(field(unmodelled=(accessory,)), machine, accept_filter_change=True)


def test_a_wedge_is_not_exported_away_on_the_plans_own_machine(cli, tmp_path):
    mlcsim.write_plan(field(unmodelled=("wedge",)), "old.json")
    ran = cli("transfer", "old.json", "-m", TRUEBEAM, "--out", "new.dcm")
    assert ran.status == 2 and "wedge would be lost" in ran.err
    assert not (tmp_path / "new.dcm").exists()


@pytest.mark.parametrize("fluence_mode", ["standard", None])
def test_a_flattened_beam_made_fff_fails_until_that_is_accepted(cli, fluence_mode):
    """Older planning systems state no fluence mode at all."""
    mlcsim.write_plan(field(energy_mv=6, fluence_mode=fluence_mode), "old.dcm")
    ran = cli("transfer", "old.dcm", "-m", "halcyon", "--out", "new.dcm")
    first_line = ran.out.splitlines()[0]
    assert ran.status == 1 and first_line.startswith("FAIL") and "from 6X to 6FFF" in first_line
    assert "--accept-filter-change" in ran.out
    (new,) = mlcsim.read_plan("new.dcm").beams
    assert (new.energy_mv, new.fluence_mode) == (6, "FFF")
    ran = cli("transfer", "old.dcm", "-m", "halcyon", "--accept-filter-change")
    assert ran.status == 0 and "from 6X to 6FFF" in ran.out.splitlines()[0]


def test_a_changed_filter_fails_wherever_the_plan_is_verified(tmp_path):
    plan = field(energy_mv=10, fluence_mode="FFF")
    mlcsim.write_plan(mlcsim.transfer(plan, TRUEBEAM, energy="10X"), tmp_path / "new.json")
    flattened = mlcsim.read_plan(tmp_path / "new.json")
    assert "an FFF beam was flattened" in " ".join(replayed(flattened).failures)
    assert not replayed(mlcsim.transfer(flattened, "clinac-millennium120")).passed
    assert replayed(mlcsim.transfer(flattened, TRUEBEAM, energy="10FFF")).passed
    assert replayed(mlcsim.transfer(plan, TRUEBEAM, energy=10, accept_filter_change=True)).passed


def test_a_halcyons_beam_stays_fff_though_its_file_does_not_say_so(tmp_path):
    mlcsim.write_plan(field("halcyon"), tmp_path / "old.dcm")
    plan = mlcsim.read_plan(tmp_path / "old.dcm")
    plan = replace(plan, beams=[replace(plan.beams[0], fluence_mode=None)])
    assert mlcsim.transfer(plan, TRUEBEAM).beams[0].fluence_mode == "FFF"


def test_a_beam_is_fitted_from_the_old_energys_head_to_the_new_ones(cli, tmp_path):
    (tmp_path / "two.toml").write_text(
        f'extends = "{TRUEBEAM}"\n'
        "[energy.6X]\ndosimetric_gap_mm = 1\n"
        "[energy.15X]\ndosimetric_gap_mm = 3\nmax_dose_rate_mu_min = 400\n"
    )
    plan = field(left=(-20, 10), right=(-10, 20), energy_mv=6)
    mlcsim.write_plan(plan, "old.json")
    words = ("old.json", "--from", "two.toml", "-m", "two.toml", "--energy", "15X")
    ran = cli("transfer", *words, "--out", "new.dcm", "--json")
    (beam,) = ran.json["transfer"]["beams"]
    assert ran.status == 0 and (beam["old"]["energy"], beam["new"]["energy"]) == ("6X", "15X")
    (new,) = mlcsim.read_plan("new.dcm").beams
    assert (new.energy_mv, new.dose_rate_mu_min) == (15, 400)
    old_total, new_total, at_old_energy = (
        mlcsim.plan_fluence(each, 1, "two.toml").values.sum()
        for each in (plan.beams[0], new, replace(new, energy_mv=6))
    )
    assert new_total == pytest.approx(old_total, rel=0.02)
    assert at_old_energy < 0.95 * old_total


def test_at_a_fixed_dose_rate_even_the_plans_own_machine_gets_a_new_beam():
    plan = field(left=(-20, -10, 10), right=(-10, 10, 20), mu=[0, 3, 60], dose_rate_mu_min=600)

    def fastest_mm_s(beam):
        moves_mm = np.abs(np.diff(beam.axes()[:, beam.layout.leaves], axis=0)).max(axis=1)
        return (moves_mm / (np.diff(beam.mu) / 10))[beam.beam_on].max()

    assert mlcsim.transfer(plan, TRUEBEAM) is plan and fastest_mm_s(plan.beams[0]) > 60
    moved = mlcsim.transfer(plan, TRUEBEAM, fixed_dose_rate=True)
    assert moved.beams[0].dose_rate_mu_min == 600 and fastest_mm_s(moved.beams[0]) <= 25
    target = mlcsim.plan_fluence(plan.beams[0], 1, TRUEBEAM)
    assert mlcsim.verify(mlcsim.simulate(moved, TRUEBEAM), target).on_target


def test_a_beam_that_needs_too_low_a_dose_rate_is_warned_of_and_fitted_anew():
    plan = field(left=(-15, -15, 5), right=(-5, 15, 15), mu=[0, 1, 60])
    machine = mlcsim.load_machine(TRUEBEAM, {"beam.min_dose_rate_mu_min": 300})
    (warning,) = mlcsim.verify(mlcsim.simulate(plan, machine)).warnings
    assert "fall to 75 MU/min" in warning
    assert not mlcsim.verify(mlcsim.simulate(mlcsim.transfer(plan, machine), machine)).warnings


def test_the_fit_is_judged_by_the_given_criteria():
    plan, tight = field(), {"planar_gamma_percent": 0.1, "planar_gamma_distance_mm": 0.1}
    assert not any("off target" in note for note in mlcsim.transfer(plan, AGILITY).notes)
    moved = mlcsim.transfer(plan, AGILITY, criteria=tight)
    assert any("off target" in note for note in moved.notes)


def test_the_command_chooses_the_old_machine_once(cli, monkeypatch):
    chosen = []

    def choose(plan):
        chosen.append(plan)
        return plan_match.choose_machine(plan)

    monkeypatch.setattr("mlcsim.planning.transfer.plans.choose_machine", choose)
    mlcsim.write_plan(field(), "old.dcm")
    ran = cli("transfer", "old.dcm", "-m", "clinac-millennium120")
    assert len(chosen) == 1 and ran.out.count("the old machine:") == 1


def test_an_open_field_whose_edge_falls_within_a_leaf_gets_more_segments():
    """A Halcyon has no jaws, and its two layers have an edge every 5 mm."""
    jaws = {"x_jaws_mm": [[-20, 20]] * 2, "y_jaws_mm": [[-12.5, 12.5]] * 2}
    plan = Plan((Beam([0, 100], **jaws),), TRUEBEAM)
    moved = mlcsim.transfer(plan, "halcyon")
    report = mlcsim.verify(mlcsim.simulate(moved, "halcyon"), mlcsim.plan_fluence(plan.beams[0]))
    assert report.passed and report.on_target and report.beams[0].ns > 1
    assert any("one segment would be off target" in note for note in moved.notes)
