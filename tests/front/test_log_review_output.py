"""What a review of logs says, and the tables of one log."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import InputError, review_logs
from mlcsim.reports.log_wording import beam_table, merged_notes
from verifier.logs.steady_rise import rises

from log_files import dynalog, sweep, sweep_plan, trajectory_log, trf


def test_logs_that_match_no_plan_are_told_once_and_not_as_failures(cli, tmp_path):
    mlcsim.write_plan(sweep_plan(shift_mm=9), tmp_path / "other.json")
    for k in range(3):
        trajectory_log(tmp_path / f"logs/{k}.bin", **sweep(11 + k))
    ran = cli("log", "logs", "--plans", "other.json")
    assert (ran.status, ran.out.split("  ")[0]) == (1, "NO PLAN MATCHED")
    assert (ran.out.count("none of the plans"), "fail" in ran.out.lower()) == (1, False)
    mlcsim.write_plan(sweep_plan(), tmp_path / "own.json")
    assert review_logs(["logs"], ["other.json", "own.json"]).passed
    with pytest.raises(InputError, match="plans must be the path"):
        review_logs("logs", [sweep_plan()])


def test_repeated_notes_are_merged_and_every_beam_is_listed(tmp_path):
    for k, couch_mm in enumerate((5, 30, 12), 1):
        arc = np.linspace(10, -10 * k, 11)
        trajectory_log(
            tmp_path / f"{k}.bin", **sweep(11), gantry=arc, errors={"couch_height": couch_mm}
        )
    dynalog(tmp_path / "Ax.dlg", **sweep(11), total_mu=40)
    trf(tmp_path / "x.trf", **sweep(11), ordered_mu=25)
    review = review_logs(tmp_path)
    (couch,) = (note for note in merged_notes(review) if "couch" in note)
    assert couch.startswith("logs 1 to 3: the couch stood 5 to 30 mm from its set point")
    headings, lines = beam_table(review)
    columns = dict(zip(headings, zip(*lines, strict=True), strict=True))
    assert columns["Gantry"] == ("0", "10 to 350 CCW", "10 to 340 CCW", "10 to 330 CCW", "0")
    # The DynaLog was cut short, but it has no MU to show.
    assert (columns["MU"][-1], columns["MU error (%)"][::4]) == ("-", ("-20.00", "-"))
    assert " MU" not in " ".join(review.rows[-1].failures)
    assert str(review).startswith("FAIL  5 logs")
    assert len(str(review).splitlines()) < 12
    assert "50.0% of its dose" in str(mlcsim.read_log(tmp_path / "Ax.dlg"))


def test_a_gantry_or_a_meter_that_drifts_is_told_before_a_beam_fails(tmp_path):
    for k in range(20):
        order = [(0, 20 + 0.005 * k)]
        trajectory_log(
            tmp_path / f"{k}.bin", **sweep(11), errors={"gantry": 0.03 * k}, sub_beams=order
        )
    review = review_logs(tmp_path, workers=1)
    meter, gantry = review.warnings
    assert review.passed
    assert "MU error is getting worse: it has gone from -0.05 to -0.42%" in meter
    assert "gantry error is getting worse: it has gone from 0.06 to 0.51 degrees" in gantry


def test_equal_values_show_no_trend():
    assert not rises(np.full(200, 0.3))
    assert not rises(np.tile([0.0, 0.0, 0.0, 0.4], 100))
    assert not rises(np.r_[np.zeros(198), 1, 1])
    assert rises(np.repeat([0.0, 0.1, 0.2], 10))


def test_samples_end_with_the_dose_rate_and_the_speeds(tmp_path):
    path = trajectory_log(tmp_path / "x.bin", **sweep(), gantry=np.linspace(355, 365, 101))
    mlcsim.write_samples(mlcsim.read_log(path), tmp_path / "s.csv")
    with (tmp_path / "s.csv").open(encoding="utf-8-sig") as file:
        first, *rows = csv.DictReader(file)
    names = list(first)
    assert names[names.index("dose_rate_mu_min") - 1] == "expected_right_60_mm"
    assert first["dose_rate_mu_min"] == ""
    wanted = {"dose_rate_mu_min": 600, "gantry_speed_deg_s": 5, "left_28_speed_mm_s": 20}
    for name, value in (wanted | {"x1_jaw_speed_mm_s": 0}).items():
        assert [float(row[name]) for row in rows] == pytest.approx([value] * 100, abs=0.01)


def test_one_beam_of_a_log_may_be_picked(cli, tmp_path):
    beams = [replace(sweep_plan(mu=10 * k).beams[0], number=k) for k in (1, 2)]
    mlcsim.write_log(
        mlcsim.simulate(mlcsim.Plan(beams), "truebeam-millennium120"), tmp_path / "x.bin"
    )
    assert cli("log", "x.bin", "--beam", 2, "--json").json["tnmu"] == pytest.approx(20)
    ran = cli("log", "x.bin", "--beam", 3)
    assert (ran.status, "the log has 1, 2" in ran.err) == (2, True)
