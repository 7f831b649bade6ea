"""Which machine a clinic's plan is replayed on, when the user names none."""

import pytest

import mlcsim
from machine_profiles.plan_match import choose_machine

from rtplans import (
    FIVE_MM_LEAVES,
    HD_120,
    MILLENNIUM_120,
    TEN_MM_LEAVES,
    item,
    positions,
    rt_beam,
    save_plan,
    tips,
)


@pytest.mark.parametrize(
    ("edges", "maker", "model", "name", "expected"),
    [
        (MILLENNIUM_120, "", "", "", "truebeam-millennium120"),
        (MILLENNIUM_120, "", "21EX", "QA", "clinac-millennium120"),
        (MILLENNIUM_120, "Varian Medical Systems", "2300IX", "Linac1", "clinac-millennium120"),
        (MILLENNIUM_120, "", "2100C/D", "TB_replacement", "clinac-millennium120"),
        (MILLENNIUM_120, "", "", "23EX_Varian", "clinac-millennium120"),
        (MILLENNIUM_120, "", "TDS", "TrueBeam-6001", "truebeam-millennium120"),
        (MILLENNIUM_120, "", "", "TB 2100", "truebeam-millennium120"),
        (MILLENNIUM_120, "", "", "SN23001", "truebeam-millennium120"),
        (HD_120, "Varian", "", "Edge", "truebeam-hd120"),
        (HD_120, "Varian", "", "NovalisTx", "clinac-hd120"),
        (TEN_MM_LEAVES, "Varian Medical Systems", "2100C/D", "", "clinac-millennium80"),
        (TEN_MM_LEAVES, "Varian", "", "", "clinac-millennium80"),
        (TEN_MM_LEAVES, "Elekta", "MLCi2", "", "elekta-mlci2"),
        (TEN_MM_LEAVES, "Elekta", "", "SL A", "elekta-mlci"),
        (TEN_MM_LEAVES, "Siemens", "", "", "generic"),
        (FIVE_MM_LEAVES, "", "", "", "elekta-agility"),
        (FIVE_MM_LEAVES, "", "ARTISTE", "", "siemens-160"),
        (FIVE_MM_LEAVES, "Varian", "", "", "generic"),
    ],
)
def test_the_leaves_and_then_the_named_model_decide(edges, maker, model, name, expected, tmp_path):
    unit = {"Manufacturer": maker, "ManufacturerModelName": model, "TreatmentMachineName": name}
    plan = mlcsim.read_plan(save_plan(tmp_path / "a.dcm", rt_beam(edges=edges, **unit)))
    machine, reason = choose_machine(plan)
    assert machine.name == expected
    assert expected in reason
    mlcsim.write_plan(plan, tmp_path / "b.dcm")
    assert mlcsim.machine_for(mlcsim.read_plan(tmp_path / "b.dcm")).name == expected


@pytest.mark.parametrize(("model", "expected"), [("", "elekta-mlci2"), ("MLCi", "elekta-mlci")])
def test_interdigitation_tells_the_head_only_where_the_plan_names_none(model, expected, tmp_path):
    combed = positions(MLCX=tips([-20, 10] * 20, [-10, 20] * 20, TEN_MM_LEAVES))
    beam = rt_beam(
        {"BeamLimitingDevicePositionSequence": combed},
        {},
        edges=TEN_MM_LEAVES,
        ManufacturerModelName=model,
    )
    plan = mlcsim.read_plan(save_plan(tmp_path / "a.dcm", beam))
    assert mlcsim.machine_for(plan).name == expected


def test_a_named_clinac_is_not_swapped_for_a_machine_that_would_pass(cli, tmp_path):
    fff = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]
    beam = rt_beam(ManufacturerModelName="2300IX", PrimaryFluenceModeSequence=fff)
    ran = cli("verify", save_plan(tmp_path / "a.dcm", beam))
    assert (ran.status, "no flattening-filter-free" in ran.out) == (1, True)
