"""A plan keeps its settings through JSON, DICOM and resequencing, and an export can join a case."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import mlcsim
from mlcsim import InputError
from verifier.rules import broken_rules

from rtplans import item, positions, rt_beam, save_plan, stated_settings, tips
from support import beam, data

PHOTON_PLANS = [
    "logs/multi_fg_plan",
    "logs/t3_mlc_speed_plan",
    "more/plans/eclipse_hd120_sliding_tg119_hn",
    "more/plans/eclipse_m120_field_in_field",
    "more/plans/eclipse_m120_sliding_lung",
    "more/plans/elements_agility_vmat",
    "more/plans/ethos_dual_layer_sliding_tg119",
    "more/plans/monaco_agility_vmat",
    "more/plans/oncentra_40pair_photon_electron",
    "more/plans/pinnacle_agility_stepshoot",
    "more/plans/pinnacle_hd120_vmat",
    "more/plans/raystation_m120_vmat",
    "more/plans/varian_qa_m120_picket_fence",
    "more/plans/viewray_a3i_mlcx1_mlcx2",
    "more/qa_with_plans/T0.2_PicketFenceStatic_M120_TB_Rev02",
    "more/qa_with_plans/T3_MLCSpeed_M120_CS_Rev02",
    "more/qa_with_plans/T3_MLCSpeed_M120_TB_Rev02",
    "plans/eclipse_halcyon_vmat",
    "plans/eclipse_hd120_vmat",
    "plans/eclipse_m120_vmat_setup_fields",
    "plans/iplan_m3_mlcy_arc",
    "plans/monaco_agility_3dcrt_multi_rx",
    "plans/monaco_agility_dmlc",
    "plans/pinnacle_40pair_stepshoot",
    "plans/raystation_agility_stepshoot",
    "plans/varian_m120_sliding_dicompyler",
    "plans/viewray_two_mlcx_stepshoot",
    "plans/xio_m120_static",
]
SMALL_MAP = mlcsim.FluenceMap.from_array([[20, 50], [0, 30]])


def conformance_errors(path):
    """Return dciodvfy's errors for a file in the standard's class; none where it is not installed."""
    if not shutil.which("dciodvfy"):
        return []
    said = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
    assert "RTPlan" in said
    return [line for line in said.splitlines() if line.startswith("Error")]


@pytest.fixture
def clinic(tmp_path):
    """A plan in two phases, in which no setting has its usual value."""
    first = {
        "NominalBeamEnergy": 10,
        "DoseRateSet": 800,
        "GantryAngle": 40,
        "BeamLimitingDeviceAngle": 15,
        "PatientSupportAngle": 315,
        "IsocenterPosition": [12.5, -80, 33],
        "TableTopLateralPosition": -20,
    }
    fff = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]
    return save_plan(
        tmp_path / "clinic.dcm",
        rt_beam(
            first,
            {"DoseRateSet": 2400},
            {},
            PrimaryFluenceModeSequence=fff,
            ReferencedPatientSetupNumber=2,
        ),
        rt_beam(
            PrimaryFluenceModeSequence=[item(FluenceMode="STANDARD")],
            ReferencedPatientSetupNumber=1,
        ),
        groups=[(25, {1: 200}), (5, {1: 200, 2: 50})],
        PatientSetupSequence=[
            item(PatientSetupNumber=1, PatientPosition="HFP"),
            item(PatientSetupNumber=2, PatientPosition="FFP"),
        ],
        SpecificCharacterSet="ISO_IR 100",
        PatientName="Müller^Jörg",
        PatientID="X77123",
        PatientBirthDate="19500102",
        FrameOfReferenceUID="1.2.3.77",
        ReferencedStructureSetSequence=[
            item(
                ReferencedSOPClassUID=pydicom.uid.RTStructureSetStorage,
                ReferencedSOPInstanceUID="1.2.3.88",
            )
        ],
    )


@pytest.mark.parametrize("name", PHOTON_PLANS)
def test_a_public_plan_is_written_as_it_was_read_and_breaks_no_rule(name, tmp_path):
    source, copy = data(f"{name}.dcm"), tmp_path / "copy.dcm"
    plan = mlcsim.read_plan(source)
    notes = mlcsim.write_plan(plan, copy)
    assert stated_settings(copy) == stated_settings(source)
    assert not any("made up" in note for note in notes)
    if len(plan.beams[0].layers) < 2:
        assert conformance_errors(copy) == []
    machine = mlcsim.machine_for(plan)
    assert [rule for each in plan.beams for rule in broken_rules(each, machine)] == []


def test_settings_survive_json_and_dicom(clinic, tmp_path):
    mlcsim.write_plan(mlcsim.read_plan(clinic), tmp_path / "plan.json")
    plan = mlcsim.read_plan(tmp_path / "plan.json")
    assert plan.fractions == {1: 25, 2: 5}
    assert mlcsim.write_plan(plan, tmp_path / "copy.dcm") == ()
    assert stated_settings(tmp_path / "copy.dcm") == stated_settings(clinic)
    assert conformance_errors(tmp_path / "copy.dcm") == []


@pytest.mark.parametrize("options", [[], ["--method", "sliding-window"]])
def test_settings_survive_resequencing(options, clinic, cli):
    cli("sequence", clinic, "-m", "elekta-agility", "--out", "new.dcm", *options)
    old, new = stated_settings(clinic), stated_settings("new.dcm")
    for settings in (*old.values(), *new.values()):
        del settings["mu"]
        settings["rates"] = list(dict.fromkeys(settings["rates"]))
    assert new == old


def test_a_varying_dose_rate_changes_at_the_same_share_of_the_mu():
    old = beam([0, 25, 100], [0, 0, 0], [9, 9, 9], dose_rates_mu_min=[100, 600, 600])
    sweep = beam([0, 40], [0, 20], [10, 30], time_s=[0, 8])
    new = sweep.with_settings(old.settings)
    assert (new.mu.tolist(), new.time_s.tolist()) == ([0, 10, 40], [0, 2, 8])
    assert new.dose_rates_mu_min.tolist() == [100, 600, 600]
    assert mlcsim.plan_fluence(new).values == pytest.approx(mlcsim.plan_fluence(sweep).values)


def test_one_beam_with_other_mu_in_each_group_stays_one_beam(tmp_path):
    source = save_plan(tmp_path / "a.dcm", groups=[(20, {1: 100}), (5, {1: 130})])
    mlcsim.write_plan(mlcsim.read_plan(source), tmp_path / "b.dcm")
    assert stated_settings(tmp_path / "b.dcm") == stated_settings(source)


def test_different_beams_with_one_number_are_numbered_anew(tmp_path):
    beams = beam([0, 5], [0, 0], [9, 9]), beam([0, 5], [0, 0], [7, 7], fraction_group=2)
    assert "anew" in mlcsim.write_plan(mlcsim.Plan(beams), tmp_path / "a.dcm")[0]
    again = mlcsim.read_plan(tmp_path / "a.dcm").beams
    assert [(each.number, each.layers[0].right_mm[0, 0]) for each in again] == [(1, 9), (2, 7)]


def test_picking_a_group_keeps_a_beam_that_it_shares(clinic):
    plan = mlcsim.read_plan(clinic, fraction_groups=[2])
    assert ([each.number for each in plan.beams], plan.fractions) == ([1, 2], {2: 5})


def test_a_sweep_is_resequenced_through_its_own_head(cli, tmp_path):
    def window(left):
        moved = positions(ASYMX=[-40, 40], ASYMY=[-20, 20], MLCX=tips(left, left + 10))
        return {"BeamLimitingDevicePositionSequence": moved}

    source = save_plan(tmp_path / "sweep.dcm", rt_beam(window(-60), window(50)))
    # A point sees the 10 mm window, widened by the 1.6 mm leaf gap, during 110 mm of travel.
    is_open = (10 + 1.6) / 110
    by_hand = 100 * (is_open + 0.015 * (1 - is_open))
    for flags, expected in (([], by_hand), (["--from", "opaque"], 100 * 10 / 110)):
        assert cli("sequence", source, "-m", "ideal", "--out", "new.json", *flags).status == 0
        assert mlcsim.read_plan("new.json").tnmu == pytest.approx(expected)
    assert mlcsim.read_fluence(source, source="own").max_mu == pytest.approx(by_hand)
    assert "opaque leaves" in mlcsim.read_fluence(source).notes[0]


def test_a_small_field_is_on_target_against_its_own_plan(cli, tmp_path):
    # The jaws stand at the tips' shadow, so that there is no leakage for the map to leave out.
    devices = positions(ASYMX=[-6, 6], ASYMY=[-5, 5], MLCX=tips(-5.2, 5.2))
    path = save_plan(
        tmp_path / "a.dcm", rt_beam({"BeamLimitingDevicePositionSequence": devices}, {})
    )
    ran = cli("verify", path, "--target", path, "--strict", "--json")
    assert (ran.status, ran.json["mean_error_percent"]) == (0, pytest.approx(0, abs=0.1))
    coarse = cli("verify", path, "--target", path, "--bixel-mm", 2.5, "--json")
    assert abs(coarse.json["mean_error_percent"]) > 1


def test_sequencing_an_arc_says_that_it_is_flattened(cli, tmp_path):
    arc = rt_beam({"GantryRotationDirection": "CW"}, {"GantryAngle": 90})
    ran = cli("sequence", save_plan(tmp_path / "arc.dcm", arc), "-m", "ideal")
    assert "flattens the arc" in ran.out


def test_a_halcyon_gives_its_own_beam_and_says_so(clinic, cli):
    ran = cli("sequence", clinic, "-m", "halcyon", "--out", "new.json", "--json")
    assert ran.json["violations"] == []
    assert any("halcyon has no 10 MV FFF beam" in note for note in ran.json["notes"])
    new = mlcsim.read_plan("new.json").beams
    assert {(each.energy_mv, each.fluence_mode) for each in new} == {(6, "FFF")}


def test_what_is_made_up_is_named_when_written_and_when_read(cli, tmp_path):
    (tmp_path / "map.csv").write_text("20,50\n0,30")
    said = cli("sequence", "map.csv", "-m", "ideal", "--out", "a.dcm").out
    for text in (said, " ".join(mlcsim.read_plan("a.dcm").notes)):
        assert all(word in text for word in ("made up", "6 MV", "isocentre", "HFS", "fraction"))


def test_a_wedge_is_not_dropped_in_silence(tmp_path):
    plan = mlcsim.read_plan(save_plan(tmp_path / "a.dcm", rt_beam(NumberOfWedges=1)))
    assert mlcsim.write_plan(plan, tmp_path / "b.dcm") == (
        "beam 1: the wedge is not in the export",
    )


def test_a_template_gives_its_case_and_without_one_nothing_is_the_patients(clinic, cli):
    cli("sequence", clinic, "-m", "ideal", "--out", "alone.dcm")
    ran = cli(
        *("sequence", clinic, "-m", "ideal", "--out", "joined.dcm"),
        *("--template", clinic, "--machine-name", "LA2", "--json"),
    )
    old, joined = pydicom.dcmread(clinic), pydicom.dcmread("joined.dcm")
    for keyword in (
        *("PatientName", "PatientID", "PatientBirthDate", "StudyInstanceUID"),
        *("FrameOfReferenceUID", "ReferencedStructureSetSequence"),
    ):
        assert joined[keyword].value == old[keyword].value
    assert (joined.RTPlanGeometry, joined.ApprovalStatus) == ("PATIENT", "UNAPPROVED")
    assert joined.BeamSequence[0].TreatmentMachineName == "LA2"
    alone = pydicom.dcmread("alone.dcm")
    assert len({each.SOPInstanceUID for each in (old, joined, alone)}) == 3
    assert conformance_errors("joined.dcm") == []
    for secret in ("ller^", "X77123", "19500102", "1.2.3.77", "1.2.3.88"):
        assert secret not in str(alone) + ran.out + ran.err


def test_a_template_fills_in_only_what_it_has_one_value_for(clinic, tmp_path):
    plan = mlcsim.sequence(SMALL_MAP, "ideal")
    notes = " ".join(mlcsim.write_plan(plan, tmp_path / "a.dcm", clinic))
    assert mlcsim.read_plan(tmp_path / "a.dcm").fractions == {1: 25}
    assert "made up, for beam 1: an energy of 6 MV, the isocentre" in notes
    assert "the patient position is not the template's" in notes
    single = save_plan(tmp_path / "b.dcm", rt_beam({"IsocenterPosition": [1, 2, 3]}, {}))
    mlcsim.write_plan(plan, tmp_path / "c.dcm", single)
    assert mlcsim.read_plan(tmp_path / "c.dcm").beams[0].isocentre_mm == (1, 2, 3)


@pytest.mark.parametrize(
    ("out", "template", "message"),
    [
        ("a.json", "clinic.dcm", "is for DICOM"),
        ("clinic.dcm", "clinic.dcm", "this is the template"),
        ("a.dcm", "missing.dcm", "the template .*no such file"),
    ],
)
def test_a_template_that_cannot_be_used_is_refused(out, template, message, clinic, tmp_path):
    before = clinic.read_bytes()
    with pytest.raises(InputError, match=message):
        mlcsim.write_plan(mlcsim.read_plan(clinic), tmp_path / out, tmp_path / template)
    assert (list(tmp_path.iterdir()), clinic.read_bytes()) == ([clinic], before)


def halcyon_layout(path):
    dataset = pydicom.dcmread(path)
    item = next(b for b in dataset.BeamSequence if b.TreatmentDeliveryType == "TREATMENT")
    first, second = (p.BeamLimitingDevicePositionSequence for p in item.ControlPointSequence[:2])
    return (
        dataset.SOPClassUID,
        item.ManufacturerModelName,
        item.PrimaryFluenceModeSequence[0].FluenceModeID,
        [
            (d.RTBeamLimitingDeviceType, d.NumberOfLeafJawPairs)
            for d in item.BeamLimitingDeviceSequence
        ],
        [device.LeafJawPositions for device in first[:2]],
        [device.RTBeamLimitingDeviceType for device in second],
    )


def test_two_layers_are_written_as_varian_writes_them(tmp_path):
    mlcsim.write_plan(mlcsim.sequence(SMALL_MAP, "halcyon"), tmp_path / "a.dcm")
    ours = halcyon_layout(tmp_path / "a.dcm")
    assert ours[3] == [("X", 1), ("Y", 1), ("MLCX1", 28), ("MLCX2", 29)]
    assert mlcsim.read_plan(tmp_path / "a.dcm").machine == "halcyon"
    assert ours == halcyon_layout(data("plans/eclipse_halcyon_vmat.dcm"))


@pytest.mark.parametrize("path", [[350, 370, 20], [0, 360, 360], [10, -340, -340], [-1e-13, 1, 2]])
@pytest.mark.parametrize("field", ["gantry_deg", "collimator_path_deg", "couch_path_deg"])
def test_every_turn_reads_back_the_same_way_round(field, path, tmp_path):
    turning = beam([0, 5, 9], [0, 0, 0], [9, 9, 9], **{field: path})
    mlcsim.write_plan(mlcsim.Plan((turning,)), tmp_path / "a.dcm")
    again = getattr(mlcsim.read_plan(tmp_path / "a.dcm").beams[0], field)
    assert np.diff(again) == pytest.approx(np.diff(path))


def test_a_recipe_comes_back_from_either_format_as_the_files_claim(tmp_path):
    plan = mlcsim.sequence(SMALL_MAP, "ideal")
    for name in ("a.dcm", "a.json"):
        mlcsim.write_plan(plan, tmp_path / name)
        recipe = mlcsim.read_plan(tmp_path / name).beams[0].recipe
        assert (recipe, recipe.from_file) == (plan.beams[0].recipe, True)


def test_plan_json_with_no_beams_or_an_empty_recipe_is_refused(tmp_path):
    (made,) = mlcsim.sequence(SMALL_MAP, "ideal").beams
    empty = replace(made, recipe=replace(made.recipe, x_edges_mm=()))
    for beams, message in (((), "no beams"), ((empty,), "recipe: x_edges_mm")):
        mlcsim.write_plan(mlcsim.Plan(beams), tmp_path / "a.json")
        with pytest.raises(InputError, match=message):
            mlcsim.read_plan(tmp_path / "a.json")
