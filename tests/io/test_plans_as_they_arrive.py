"""Plans as QA generators and old programs write them, and what an export says of itself."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest

import mlcsim
from mlcsim import InputError

from rtplans import HD_120, MILLENNIUM_120, item, positions, rt_beam, save_plan, tips
from support import beam, data


def declaring(*jaws, stated=None):
    """Return a beam that declares these jaws, and whose first point states those positions."""
    square = rt_beam()
    declared = [item(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=1) for kind in jaws]
    square.BeamLimitingDeviceSequence = [*declared, *square.BeamLimitingDeviceSequence]
    if stated:
        jaws = [each for kind, mm in stated for each in positions(**{kind: mm})]
        leaves = positions(MLCX=tips(-50, 50))
        square.ControlPointSequence[0].BeamLimitingDevicePositionSequence = jaws + leaves
    return square


@pytest.mark.parametrize("jaws", [("X", "Y", "ASYMX", "ASYMY"), ("X", "Y", "ASYMX", "ASYMX")])
def test_x_and_asymx_are_one_pair_of_jaws(jaws, tmp_path):
    plan = mlcsim.read_plan(save_plan(tmp_path / "RP.dcm", declaring(*jaws)))
    (read,) = plan.beams
    assert (read.x_jaws_mm[1].tolist(), read.y_jaws_mm[1].tolist()) == ([-60, 60], [-50, 50])
    assert not plan.notes


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_positions_for_one_pair_of_jaws_the_asymmetric_holds(order, tmp_path):
    stated = [("X", [-60, 60]), ("ASYMX", [-10, 60]), ("Y", [-5, 5]), ("ASYMY", [-5, 5])][::order]
    plan = mlcsim.read_plan(save_plan(tmp_path / "RP.dcm", declaring(stated=stated)))
    assert plan.beams[0].x_jaws_mm[0].tolist() == [-10, 60]
    assert plan.notes == ("beam 1: X and ASYMX differ; ASYMX is taken",)


def test_jaws_that_contradict_themselves_are_refused(tmp_path):
    stated = [("ASYMX", [-60, 60]), ("ASYMX", [-50, 50])]
    with pytest.raises(InputError, match="two different positions for ASYMX"):
        mlcsim.read_plan(save_plan(tmp_path / "RP.dcm", declaring(stated=stated)))


def test_generated_qa_plans_pass_on_their_own_machines():
    paths = sorted(data("more/generated_qa").glob("*.dcm"))
    assert len(paths) == 6
    for path in paths:
        plan = mlcsim.read_plan(path, beams=[1])
        assert mlcsim.verify(mlcsim.simulate(plan, mlcsim.machine_for(plan))).passed, path.name


@pytest.mark.parametrize("layers", [1, 2])
def test_asymmetric_jaws_are_never_written_as_x_and_y(layers, tmp_path):
    """DICOM's X and Y are symmetric, and a planning system may open them so."""
    one = beam([0, 5], [-8, -8], [8, 8], x_jaws_mm=[[-10, 30]] * 2, y_jaws_mm=[[-9, 9], [0, 9]])
    mlcsim.write_plan(mlcsim.Plan([replace(one, layers=one.layers * layers)]), tmp_path / "RP.dcm")
    (written,) = pydicom.dcmread(tmp_path / "RP.dcm").BeamSequence
    points = (point.BeamLimitingDevicePositionSequence for point in written.ControlPointSequence)
    for devices in (written.BeamLimitingDeviceSequence, *points):
        assert [each.RTBeamLimitingDeviceType for each in devices[:2]] == ["ASYMX", "ASYMY"]


@pytest.mark.parametrize(
    ("elements", "states", "unmodelled"),
    [
        ({"BlockSequence": [item(BlockNumber=1)]}, [], ("block",)),
        ({"NumberOfCompensators": 1}, [], ("compensator",)),
        ({"WedgeSequence": [item(WedgeNumber=1)], "NumberOfWedges": 0}, [], ("wedge",)),
        ({"NumberOfWedges": 1}, ["IN", "OUT"], ("wedge",)),
        ({"NumberOfWedges": 1}, ["OUT", "OUT"], ()),
    ],
)
def test_an_accessory_in_the_beam_is_known_and_kept(elements, states, unmodelled, tmp_path):
    points = [{"WedgePositionSequence": [item(WedgePosition=state)]} for state in states]
    plan = mlcsim.read_plan(save_plan(tmp_path / "RP.dcm", rt_beam(*points, **elements)))
    mlcsim.write_plan(plan, tmp_path / "plan.json")
    assert mlcsim.read_plan(tmp_path / "plan.json").beams[0].unmodelled == unmodelled


@pytest.mark.parametrize(
    ("label", "uid", "kept"),
    [
        ("Prostate 2", "2.25.99", ("Prostate 2", "2.25.99")),
        ("Quixote boost", "1.2.3.7654321.5", ("", "")),
        ("7654321_a", "1.2.3.1976543210", ("", "")),
    ],
)
def test_the_label_and_uid_are_kept_unless_they_name_the_patient(label, uid, kept, tmp_path):
    patient = {"PatientName": "Quixote^Al", "PatientID": "P7654321"}
    path = save_plan(tmp_path / "RP.dcm", RTPlanLabel=label, SOPInstanceUID=uid, **patient)
    mlcsim.write_plan(mlcsim.read_plan(path, beams=[1]), tmp_path / "plan.json")
    plan = mlcsim.read_plan(tmp_path / "plan.json")
    assert (plan.label, plan.uid) == kept


def test_a_delivered_plan_says_so_and_refers_only_to_its_own_plan(tmp_path):
    anonymised = {"PatientSex": "ANON", "PatientID": "7"}
    original = save_plan(tmp_path / "RP.dcm", RTPlanLabel="Lung", **anonymised)
    delivered, out = replace(mlcsim.read_plan(original), delivered=True), tmp_path / "out.dcm"
    mlcsim.write_plan(delivered, out, original)
    written = pydicom.dcmread(out)
    assert (written.RTPlanLabel, written.ApprovalStatus) == ("NOT FOR TX", "UNAPPROVED")
    assert (written.PatientID, written.PatientSex) == ("7", "")
    (reference,) = written.ReferencedRTPlanSequence
    assert reference.ReferencedSOPInstanceUID == "2.25.1" != written.SOPInstanceUID
    assert mlcsim.read_plan(out).delivered

    notes = mlcsim.write_plan(
        delivered, out, save_plan(tmp_path / "b.dcm", SOPInstanceUID="2.25.3")
    )
    assert "ReferencedRTPlanSequence" not in pydicom.dcmread(out)
    assert any("not the plan that was delivered" in note for note in notes)


def mlc_file(folder, model, treatment="Dynamic Dose", last_index=1):
    """Write a sweep of the 20 central pairs of 60."""
    lines = ["File Rev = G", f"Treatment = {treatment}", "Number of Fields = 2", model]
    for index, (bank_a, bank_b) in ((0, (-1, 2)), (last_index, (2, -1))):
        lines += [f"Field = {index}", f"Index = {index}"]
        for bank, cm in (("A", bank_a), ("B", bank_b)):
            lines += [f"Leaf {k}{bank} = {cm * (20 < k <= 40):.2f}" for k in range(1, 61)]
    (folder / "sweep.mlc").write_text("\n".join([*lines, "Note = 0", ""]))
    return folder / "sweep.mlc"


@pytest.mark.parametrize(
    ("machine", "edges"), [("truebeam-hd120", HD_120), ("truebeam-millennium120", MILLENNIUM_120)]
)
def test_120_leaves_of_no_model_are_the_named_machines(machine, edges, tmp_path):
    path = mlc_file(tmp_path, "Number of Leaves = 120")
    mlcsim.write_plan(mlcsim.read_plan(path), tmp_path / "plan.json")
    plan = mlcsim.read_plan(tmp_path / "plan.json")
    assert any("a Millennium 120 is assumed" in note for note in plan.notes)
    (delivered,) = mlcsim.simulate(plan, machine).beams
    assert delivered.planned.layers[0].edges_mm.tolist() == edges
    height_mm = edges[40] - edges[20]
    assert mlcsim.plan_fluence(delivered.planned).integral_mu_mm2 == pytest.approx(1000 * height_mm)
    target = mlcsim.read_fluence(path, source=machine)
    assert (np.median(target.values, axis=1) > 5) @ np.diff(target.y_edges_mm) == height_mm


def test_a_named_millennium_stays_one_on_an_hd120(tmp_path):
    plan = mlcsim.read_plan(mlc_file(tmp_path, "Model = Varian 120M"))
    (delivered,) = mlcsim.simulate(plan, "truebeam-hd120").beams
    assert mlcsim.plan_fluence(delivered.planned).integral_mu_mm2 == pytest.approx(1000 * 100)


def test_plain_dynamic_is_by_dose_unless_its_indices_are_angles(tmp_path):
    model = "Model = Varian HD120"
    assert mlcsim.read_plan(mlc_file(tmp_path, model, "DYNAMIC")).beams[0].is_dynamic
    with pytest.raises(InputError, match="may be an arc's angles"):
        mlcsim.read_plan(mlc_file(tmp_path, model, "DYNAMIC", last_index=90))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("read", [mlcsim.read_plan, mlcsim.read_fluences])
def test_eclipses_table_of_leaves_is_named(read, encoding, tmp_path):
    text = "# VARIAN ARIA Eclipse - MLCPlan serialization\n# Version\n1\n# Points\n0,1,2\n1,1,2\n"
    (tmp_path / "leaves.csv").write_text(text, encoding)
    with pytest.raises(InputError, match=r"leaf positions from Eclipse.*DICOM RT Plan"):
        read(tmp_path / "leaves.csv")


def test_a_plans_opaque_fluence_prints_the_note_that_names_source(tmp_path):
    path = save_plan(tmp_path / "RP.dcm")
    opaque = mlcsim.read_fluence(path)
    assert opaque.integral_mu_mm2 == pytest.approx(100 * 100**2)
    assert 'source="own"' in str(opaque)
    assert "opaque" not in str(mlcsim.read_fluence(path, source="own"))


def test_complexity_is_the_plans_own_on_any_machine():
    left, right = [[-20, -5, -10]] * 2, [[0, 15, 10]] * 2
    stairs = beam([0, 10], left, right, edges=[-10, 0, 10, 20])
    own, on_finer_leaves = (
        mlcsim.verify(mlcsim.simulate(stairs, machine)).beams[0].mcs
        for machine in ("ideal", "truebeam-hd120")
    )
    assert own == on_finer_leaves == pytest.approx((1 - 20 / 30) ** 2)


def test_a_plan_prints_as_a_few_lines():
    arc = beam([0, 80], [0, 5], [9, 9], gantry_deg=[179, -179], energy_mv=10, fluence_mode="FFF")
    field = mlcsim.Beam([0, 20], number=2, name="Boost", collimator_deg=90)
    plan = mlcsim.Plan([arc, field], "ideal", ["a note"], label="Lung")
    assert str(plan).splitlines() == [
        "Plan 'Lung' of 2 beams and 100.0 MU, for ideal",
        "  beam 1: 80.0 MU, 10 MV FFF, gantry 179 to 181 CCW, 2 dynamic control points, 1 leaf pair",
        "  beam 2 'Boost': 20.0 MU, gantry 0, collimator 90, 2 static control points, no leaves",
        "note: a note",
    ]
    assert len(str(mlcsim.Plan([field] * 99)).splitlines()) == 12
