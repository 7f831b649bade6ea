import json

import numpy as np
import pydicom
import pytest

import mlcsim
from mlc_model.arrays import centres
from mlcsim import InputError

from support import beam, data

MACHINES = {
    "eclipse_halcyon_vmat": "halcyon",
    "eclipse_hd120_vmat": "truebeam-hd120",
    "eclipse_m120_vmat_setup_fields": "clinac-millennium120",
    "iplan_m3_mlcy_arc": "generic",
    "monaco_agility_3dcrt_multi_rx": "elekta-agility",
    "monaco_agility_dmlc": "elekta-agility",
    "pinnacle_40pair_stepshoot": "elekta-mlci",
    "raystation_agility_stepshoot": "elekta-agility",
    "varian_m120_sliding_dicompyler": "truebeam-millennium120",
    "xio_m120_static": "truebeam-millennium120",
}


@pytest.fixture
def edited(tmp_path):
    """Write a small arc as DICOM, let a function change it, and return the path."""

    def write(change):
        path = tmp_path / "RP.dcm"
        arc = beam([0, 5, 20], [0, 1, 2], [9, 9, 9], gantry_deg=[350, 360, 375], name="Arc")
        mlcsim.write_plan(mlcsim.Plan((arc,)), path)
        dataset = pydicom.dcmread(path)
        change(dataset, dataset.BeamSequence[0])
        dataset.save_as(path)
        return path

    return write


@pytest.mark.parametrize("name", MACHINES)
def test_a_clinic_plan_reads_as_expected_and_passes_on_its_machine(name):
    expected = json.loads(data("plans/expected.json").read_text())[f"{name}.dcm"]
    plan = mlcsim.read_plan(data(f"plans/{name}.dcm"))
    assert len(plan.beams) == expected["beams"]
    assert plan.tnmu == pytest.approx(expected["tnmu"], abs=0.006)
    if first := expected.get("first_beam"):
        fluence = mlcsim.plan_fluence(plan.beams[0])
        x = np.average(centres(fluence.x_edges_mm), weights=fluence.values.sum(axis=0))
        y = np.average(centres(fluence.y_edges_mm), weights=fluence.values.sum(axis=1))
        assert plan.beams[0].number == first["number"]
        assert fluence.integral_mu_mm2 == pytest.approx(first["mu_mm2"], rel=1e-4)
        assert [x, y] == pytest.approx(first["centroid_mm"], abs=0.01)
    machine = mlcsim.machine_for(plan)
    assert machine.name == MACHINES[name]
    assert mlcsim.verify(mlcsim.simulate(plan, machine)).passed


def test_viewray_tips_are_untangled():
    plan = mlcsim.read_plan(data("plans/viewray_two_mlcx_stepshoot.dcm"))
    upper = plan.beams[0].layers[0]
    assert [*upper.left_mm[0, 20:22], *upper.right_mm[0, 20:22]] == pytest.approx([1, 1, 23, 19])
    assert mlcsim.verify(mlcsim.simulate(plan, mlcsim.machine_for(plan))).passed


@pytest.mark.parametrize(("name", "word"), [("electron", "electron"), ("proton_ion", "an ion")])
def test_other_radiation_is_refused_by_name(name, word):
    with pytest.raises(InputError, match=f"dcm: .*{word}"):
        mlcsim.read_plan(data(f"plans/eclipse_{name}.dcm"))


def test_groups_and_beams_can_be_picked_and_the_rest_is_accounted_for():
    path = data("plans/monaco_agility_3dcrt_multi_rx.dcm")
    plan = mlcsim.read_plan(path, beams=[4], fraction_groups=[2])
    assert [each.number for each in plan.beams] == [4]
    assert "fraction group 1, 3, not picked" in plan.notes[0]
    with pytest.raises(InputError, match="no treatment beam 9"):
        mlcsim.read_plan(path, beams=[9])
    setup = mlcsim.read_plan(data("plans/eclipse_m120_vmat_setup_fields.dcm"))
    assert setup.notes == ("left out: beams 3, 4, 5 (setup)",)


@pytest.mark.parametrize(
    "name", ["xio_m120_static", "iplan_m3_mlcy_arc", "monaco_agility_3dcrt_multi_rx"]
)
def test_a_truncated_file_never_gives_a_shorter_plan(name, tmp_path):
    path = data(f"plans/{name}.dcm")
    content, whole = path.read_bytes(), [len(b.mu) for b in mlcsim.read_plan(path).beams]
    refused, cuts = 0, range(1, len(content), len(content) // 150)
    for size in cuts:
        (tmp_path / "cut.dcm").write_bytes(content[:size])
        try:
            assert [len(b.mu) for b in mlcsim.read_plan(tmp_path / "cut.dcm").beams] == whole
        except InputError:
            refused += 1
    # Only a cut between two of the elements after the beams leaves a valid file.
    assert refused >= len(cuts) - 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda plan, _: setattr(plan, "Manufacturer", "TomoTherapy Incorporated"), "TomoTherapy"),
        (lambda _, beam: beam.ControlPointSequence.pop(), "2 of 3 control points"),
        (lambda _, beam: setattr(beam, "NumberOfControlPoints", 10**6), "the limit is 100000"),
        (lambda _, beam: setattr(beam, "BeamNumber", 7), "beam 1 has MU but is not in the file"),
        (lambda _, beam: beam.BeamLimitingDeviceSequence.clear(), "0 leaf boundaries"),
        (
            lambda _, beam: setattr(beam.ControlPointSequence[1], "CumulativeMetersetWeight", -1),
            "MU falls at control point 1",
        ),
        (
            lambda plan, _: (
                delattr(plan, "BeamSequence"),
                plan.update({"SOPClassUID": pydicom.uid.RTDoseStorage, "Modality": "RTDOSE"}),
            ),
            "RT Dose file, not an RT Plan",
        ),
    ],
)
def test_a_file_that_is_no_usable_plan_is_refused(edited, change, message):
    with pytest.raises(InputError, match=message):
        mlcsim.read_plan(edited(change))


def test_an_arc_through_zero_keeps_turning_and_a_wedge_is_remarked_on(edited):
    plan = mlcsim.read_plan(edited(lambda _, beam: setattr(beam, "NumberOfWedges", 1)))
    assert plan.beams[0].gantry_deg.tolist() == [350, 360, 375]
    assert "wedge is not modelled" in plan.notes[0]


def test_no_patient_identifier_reaches_any_output(edited, cli, tmp_path):
    def identify(plan, beam):
        plan.PatientName, plan.PatientID, plan.RTPlanLabel = "Quixote^Don", "X77123", "Quixote"
        beam.BeamName, beam.TreatmentMachineName = "quixote_arc", "X77123"

    path = edited(identify).rename(tmp_path / "RP.X77123.dcm")
    texts = [
        cli("verify", path, "--json", "--report", "a.html").out,
        cli("verify", path).out,
        cli("sequence", path, "-m", "ideal", "--out", "b.dcm", "--report", "b.html").out,
        *((tmp_path / name).read_text("latin-1") for name in ("a.html", "b.html", "b.dcm")),
    ]
    assert all(texts)
    assert not any(word in text.lower() for text in texts for word in ("quixote", "x77123"))


def test_a_plan_is_rejected_by_another_machine_and_can_be_sequenced_again_for_it(cli):
    path = data("plans/varian_m120_sliding_dicompyler.dcm")
    rejected = cli("verify", path, "--beam", 1, "--machine", "siemens-58", "--json")
    assert {"leaf_geometry", "mode"} <= {v["rule"] for v in rejected.json["violations"]}
    again = cli("sequence", path, "--machine", "siemens-160", "--method", "kalinowski", "--json")
    assert (again.status, len(again.json["beams"])) == (0, 4)
