"""The commands `image` and `calibrate --image`, and the report."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from machine_profiles.writer import profile_toml

from portal_images import (
    TRUEBEAM,
    dicom_image,
    exposure,
    item,
    lopsided,
    open_field,
    save,
    sweep,
    true_machine,
)

BEAMS = (sweep(name="<b>sweep</b>"), open_field(), lopsided(number=3))
MU = [exposure(beam) for beam in BEAMS]
IMAGE = ("image", "--plan", "RP.dcm", "-m", "linac.toml")


@pytest.fixture
def write_image(tmp_path):
    """Write the plan and the profile. Returns a function that writes an image of a beam, from 1."""
    mlcsim.write_plan(mlcsim.Plan(BEAMS, "Linac"), tmp_path / "RP.dcm")
    (tmp_path / "linac.toml").write_text(profile_toml(true_machine()))
    own_uid = mlcsim.read_plan(tmp_path / "RP.dcm").uid

    def write(name, number, mu=None, uid=own_uid, **elements):
        plans = uid and [item(ReferencedSOPInstanceUID=uid)]
        mu = MU[number - 1] if mu is None else mu
        image = dicom_image(BEAMS[number - 1], mu, ReferencedRTPlanSequence=plans, **elements)
        return save(image, tmp_path / name)

    return write


def beams_found(ran):
    return {image["file"][-5:-4]: image["beam"] for image in ran.json["images"]}


def test_a_folder_is_sorted_into_beams_and_what_is_left_is_listed(cli, write_image, tmp_path):
    write_image("day/a.dcm", 1)
    write_image("day/b.dcm", 2, ReferencedBeamNumber=0)
    write_image("day/c.dcm", 1, uid="1.2.3")
    write_image("day/d.dcm", 1, ExposureSequence=[item(KVP=80)])
    write_image("day/e.dcm", 1, ReferencedBeamNumber=9)
    (tmp_path / "day/notes.txt").write_text("morning QA")
    ran = cli(*IMAGE, "day", "--json")
    assert (ran.status, beams_found(ran), ran.json["beams_without_image"]) == (
        0,
        {"a": 1, "b": 2},
        [3],
    )
    reasons = [each["why"] for each in ran.json["skipped"]]
    for reason, words in zip(reasons, ["kV", "not a DICOM", "another plan", "beam 9"], strict=True):
        assert words in reason
    assert beams_found(cli(*IMAGE, "day", "--beam", 1, "--json")) == {"a": 1}


def test_images_that_name_nothing_are_recognised_by_their_picture(cli, write_image):
    bare = {"uid": None, "ReferencedBeamNumber": None, "ExposureSequence": None, "raw": (9000, 100)}
    write_image("day/a.dcm", 3, **bare)
    write_image("day/b.dcm", 1, **bare)
    ran = cli(*IMAGE, "day")
    assert ran.status == 0
    assert "both images agree with the plan" in ran.out
    assert "by shape only; no image of beam 2" in ran.out.splitlines()[0]
    assert "a.dcm, beam 3" in ran.out and "b.dcm, beam 1" in ran.out


def test_another_plans_numbers_do_not_overrule_the_picture(cli, write_image):
    write_image("day/a.dcm", 1, uid="1.2.3", ReferencedBeamNumber=2)
    write_image("day/b.dcm", 2, uid="1.2.3", ReferencedBeamNumber=3)
    ran = cli(*IMAGE, "day", "--json")
    assert (ran.status, beams_found(ran)) == (0, {"a": 1, "b": 2})


def test_an_open_field_is_not_given_to_an_arc_that_passes_its_angle(cli, write_image, tmp_path):
    beams = (sweep(gantry_deg=[-90, 90]), open_field(gantry_deg=[90, 90]))
    mlcsim.write_plan(mlcsim.Plan(beams, "Linac"), tmp_path / "RP.dcm")
    write_image("a.dcm", 2, uid=None, ReferencedBeamNumber=None)
    assert beams_found(cli(*IMAGE, "a.dcm", "--json")) == {"a": 2}


def test_an_image_that_names_its_beam_is_held_to_that_one(cli, write_image):
    write_image("a.dcm", 1, MU[1])
    ran = cli(*IMAGE, "a.dcm", "--json")
    assert (ran.status, beams_found(ran)) == (1, {"a": 1})


def test_a_fault_and_a_log_explain_an_image_that_the_plan_does_not(cli, write_image, tmp_path):
    (leaves,) = BEAMS[0].layers
    offset = replace(BEAMS[0], layers=(replace(leaves, right_mm=leaves.right_mm + 1),))
    write_image("a.dcm", 1, exposure(offset))
    fault = {"kind": "bank_offset", "bank": "right", "mm": 1}
    mlcsim.write_log(mlcsim.simulate(BEAMS[0], TRUEBEAM, [fault]), tmp_path / "log.bin")
    assert cli(*IMAGE, "a.dcm").status == 1
    assert cli(*IMAGE, "a.dcm", "--fault", "bank_offset,bank=right,mm=1").status == 0
    assert cli(*IMAGE, "a.dcm", "--log", "log.bin").status == 0
    loose = ("--criterion", "gamma_percent=10", "--criterion", "max_mean_error_percent=inf")
    assert cli(*IMAGE, "a.dcm", *loose).status == 0
    write_image("b.dcm", 2)
    assert "beam 2, which no log holds" in cli(*IMAGE, "b.dcm", "--log", "log.bin").err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            [*IMAGE, "a.dcm", "--beam", 2],
            "a.dcm: the image is of beam 1 of the plan, not of beam 2",
        ),
        ([*IMAGE, "a.dcm", "--beam", 7], "no beam 7"),
        ([*IMAGE, "turned.dcm"], "of no beam of this plan: it was taken at collimator 90"),
        ([*IMAGE, "RP.dcm"], "RT Plan, not an RT Image"),
        ([*IMAGE, "cut"], "cut short"),
        ([*IMAGE, "empty"], "no portal image"),
        ([*IMAGE, "a.dcm", "--criterion", "gamma_procent=2"], "Did you mean 'gamma_percent'"),
        ([*IMAGE, "a.dcm", "--set", "mlc.transmission=0.02"], "set panel.transmission"),
        ([*IMAGE, "a.dcm", "--fault", "leaf_offset"], "needs mm"),
        ([*IMAGE, "a.dcm", "--report", "a.dcm"], "a.dcm"),
        (["calibrate", "--image", "a.dcm", "-m", TRUEBEAM, "--out", "m.toml"], "add --plan"),
        (["calibrate", "-m", TRUEBEAM, "--out", "m.toml"], "name the logs"),
    ],
)
def test_bad_input_gets_one_message(cli, write_image, tmp_path, words, message):
    whole = write_image("a.dcm", 1).read_bytes()
    write_image("turned.dcm", 1, uid=None, BeamLimitingDeviceAngle=90)
    write_image("cut/b.dcm", 1).write_bytes(whole[:-100])
    (tmp_path / "empty").mkdir()
    ran = cli(*words)
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert message in ran.err
    assert (tmp_path / "a.dcm").read_bytes() == whole


def test_a_calibration_adds_a_panel_and_no_output_names_the_patient(cli, write_image, tmp_path):
    for number in (1, 2):
        write_image(f"{number}.dcm", number)
    start = ("-m", TRUEBEAM, "--set", "mlc.tongue_groove_mm=0")
    ran = cli(
        "calibrate", "--image", "1.dcm", "2.dcm", "--plan", "RP.dcm", *start, "--out", "new.toml"
    )
    assert ran.status == 0
    gap = next(line for line in ran.out.splitlines() if "DLG), mm" in line).split()[-2:]
    assert np.array(gap, float) == pytest.approx([1.2, 1.6], abs=0.04)
    assert "lower than a chamber" in ran.out
    profile = (tmp_path / "new.toml").read_text()
    assert tomllib.loads(profile)["mlc"] == true_machine().mlc.model_dump()

    write_image("Zebedee.dcm", 3)
    judged = cli("image", "Zebedee.dcm", "--plan", "RP.dcm", "-m", "new.toml", "--report", "r.html")
    assert judged.status == 0
    as_json = cli(*IMAGE, "1.dcm", "--json").out
    page = (tmp_path / "r.html").read_text()
    assert all(
        fact in page for fact in (mlcsim.read_plan("RP.dcm").uid, "2024-03-05 17:15", "6 MV")
    )
    for output in (ran.out, profile, as_json, page):
        assert not any(detail in output for detail in ("Zebedee", "ID4711", "19550607"))
