"""`mlcsim log` on folders, with plans, and with its tables and maps."""

import csv
import os
from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from benchmarks import simulated_month
from mlcsim import review_logs

from log_files import dynalog, one_leaf, plan_of, sweep, sweep_plan, trajectory_log, trf


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def part(given, samples):
    return {key: values[samples] for key, values in given.items()}


@pytest.fixture
def blank_pictures(monkeypatch):
    """Plot the figures, but skip turning them into pixels, which takes seconds."""
    monkeypatch.setattr("mlcsim.reports.log_review.embedded", lambda _: "data:,")


@pytest.fixture
def clinic(tmp_path):
    """A folder of every kind of log, with a patient's name in every path."""
    folder = tmp_path / "logs" / "Quixote"
    trajectory_log(folder / "Quixote_20240202090000.bin", **sweep())
    trajectory_log(folder / "Quixote_20240203090000.BIN", **sweep(), errors={"gantry": 4})
    trajectory_log(folder / "Quixote_kv.bin", np.zeros(5), 0, 0, sub_beams=[(0, 0)])
    trajectory_log(folder / "Quixote_port.bin", np.linspace(0, 1, 9), -9, 9, sub_beams=[(0, 0)])
    trajectory_log(folder / "Quixote_z.bin", np.zeros(5), 0, 0, sub_beams=[(0, 50)])
    (folder / "Quixote_damaged.bin").write_bytes(b"VOSTL")
    dynalog(folder / "A20240131090000_Quixote.dlg", **sweep())
    dynalog(folder / "ALone_Quixote.dlg", **sweep()).unlink()
    trf(folder / "Quixote.trf", **sweep())
    (folder / "Quixote.txt").write_text("not a log")
    (folder / "._Quixote.bin").write_text("left by a Mac")
    return folder.parent


@pytest.mark.usefixtures("blank_pictures")
def test_a_folder_gets_a_row_for_each_beam_and_no_name(clinic, cli, tmp_path):
    ran = cli("log", clinic, "--csv", "day.csv", "--workers", 2)
    review = review_logs(clinic, workers=1)
    review.write_report(tmp_path / "day.html")
    rows = table(tmp_path / "day.csv")
    assert [(row["format"], row["status"], row["logged_at"][:10]) for row in rows] == [
        ("DynaLog", "passed", "2024-01-31"),
        ("TRF", "passed", "2024-02-01"),
        ("trajectory log", "passed", "2024-02-02"),
        ("trajectory log", "failed", "2024-02-03"),
        ("", "damaged", ""),
        ("", "damaged", ""),
        ("", "failed", ""),
    ]
    assert [row["delivered_mu"] for row in rows[:3]] == ["", "20", "20"]
    assert ran.status == 1
    assert "2 logs (skipped)" in ran.out
    page = (tmp_path / "day.html").read_text()
    assert "the gantry error is 4 deg" in page
    for text in (ran.out, ran.err, page, str(rows), str(review.to_dict())):
        assert "quixot" not in text.lower()


def test_names_are_given_on_request_and_stay_text(cli, tmp_path):
    (tmp_path / "=1+<b>.bin").write_bytes(b"damaged")
    cli("log", "=1+<b>.bin", "--names", "--csv", "day.csv", "--report", "day.html")
    assert table(tmp_path / "day.csv")[0]["file"] == "'=1+<b>.bin"
    assert "=1+&lt;b&gt;.bin" in (tmp_path / "day.html").read_text()


def test_a_log_that_is_named_twice_counts_once(cli, tmp_path):
    path = dynalog(tmp_path / "Ax.dlg", **sweep())
    ran = cli("log", tmp_path / "Bx.dlg", path, tmp_path, "--json")
    assert (ran.status, ran.json["logs"], len(ran.json["beams"])) == (0, 1, 1)


def test_bad_input_exits_with_2_and_no_log_is_written_over(cli, clinic, tmp_path):
    (tmp_path / "empty").mkdir()
    inside = clinic / "Quixote"
    for words, message in (
        (["empty"], "there is no log here"),
        ([clinic, "nowhere"], "no such file or folder"),
        ([inside / "Quixote_kv.bin", inside / "Quixote_port.bin"], "no treatment to judge"),
        ([clinic, "--plans", "empty"], "no plan can be read"),
        ([clinic, "--csv", inside / "Quixote.trf"], "already uses that file"),
        ([clinic, "--samples", "s.csv"], "take one log"),
    ):
        ran = cli("log", *words)
        assert (ran.status, message in ran.err) == (2, True)


def test_an_error_in_mlcsim_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("mlcsim.logs.judge.verify", lambda *_: 1 / 0)
    (row,) = review_logs(trajectory_log(tmp_path / "x.bin", **sweep())).rows
    assert row.status == "not judged"
    assert "ZeroDivisionError" in row.failures[0]


def test_files_with_no_time_in_their_names_are_ordered_by_date_unless_copied(tmp_path):
    paths = [trajectory_log(tmp_path / f"log{k}.bin", **sweep(5)) for k in (9, 10)]
    for apart_s, order in ((10, [1, 2]), (86400, [2, 1])):
        for path, age_s in zip(paths, (0, apart_s), strict=True):
            os.utime(path, (1.7e9 - age_s,) * 2)
        assert [row.log for row in review_logs(tmp_path).rows] == order


@pytest.fixture(scope="module")
def plans(tmp_path_factory):
    """Plans that differ in little, of which the third is the sweep and the fourth an open field."""
    folder = tmp_path_factory.mktemp("plans")
    variants = [sweep_plan(shift_mm=2), sweep_plan(mu=30), sweep_plan(), plan_of([0, 20], -35, 35)]
    for k, plan in enumerate(variants):
        mlcsim.write_plan(plan, folder / f"Quixote{k}.{'dcm' if k == 1 else 'json'}")
    (folder / "readme.txt").write_text("no plan")
    return folder


def test_each_log_is_judged_against_its_own_plan(plans, tmp_path):
    trajectory_log(tmp_path / "logs/1.bin", **sweep())
    trajectory_log(tmp_path / "logs/2.bin", **sweep(), gantry=90)
    trajectory_log(tmp_path / "logs/3.bin", **sweep() | {"mu": 1.5 * sweep()["mu"]})
    trajectory_log(tmp_path / "logs/4.bin", sweep()["mu"], 10, 20)
    review = review_logs(tmp_path / "logs", plans, workers=1)
    assert [(row.plan, row.status) for row in review.rows] == [
        (3, "passed"),
        (3, "failed"),
        (2, "passed"),
        (None, "no plan"),
    ]
    assert "quixot" not in str(review.to_dict()).lower()


@pytest.mark.parametrize(
    "shape", [sweep(), sweep() | {"left": np.full(101, -35), "right": np.full(101, 35)}]
)
@pytest.mark.parametrize(("restarts", "ordered_mu"), [(False, 20), (True, 12), (True, 20)])
def test_a_beam_that_was_resumed_is_added_up(plans, tmp_path, shape, restarts, ordered_mu):
    given = shape | {"point": np.linspace(0, 1, 101)}
    first, rest = part(given, slice(41)), part(given, slice(40, None))
    if restarts:
        rest["mu"] = rest["mu"] - 8
    trajectory_log(tmp_path / "logs/b_20240202090000.bin", **first, sub_beams=[(0, 20)])
    trajectory_log(tmp_path / "logs/a_20240202091000.bin", **rest, sub_beams=[(0, ordered_mu)])
    (row,) = review_logs(tmp_path / "logs", plans).rows
    assert (row.status, row.log, row.resumed_in) == ("passed", 2, (1,))
    assert row.delivered_mu == pytest.approx(20)


def test_a_beam_in_three_undated_dynalogs_is_added_up(plans, tmp_path):
    (tmp_path / "logs").mkdir()
    for name, samples in (("Ac", slice(31)), ("Aa", slice(30, 71)), ("Ab", slice(70, None))):
        dynalog(tmp_path / f"logs/{name}.dlg", **part(sweep(), samples), total_mu=20)
    (row,) = review_logs(tmp_path / "logs", plans / "Quixote2.json").rows
    assert (row.status, row.log, row.resumed_in, row.delivered_mu) == ("passed", 3, (1, 2), 20)


@pytest.mark.parametrize("second", [slice(51), slice(40, None), slice(60, None), slice(None)])
def test_logs_that_repeat_or_skip_a_stretch_do_not_add_up_to_a_pass(plans, tmp_path, second):
    for k, samples in enumerate((slice(51), second)):
        trajectory_log(tmp_path / f"logs/{k}.bin", **part(sweep(), samples), sub_beams=[(0, 20)])
    assert review_logs(tmp_path / "logs", plans).rows[0].status == "failed"


def test_two_halves_of_an_open_field_that_each_set_out_to_give_it_all_fail(plans, tmp_path):
    half = {"mu": np.linspace(0, 10, 51), "point": np.linspace(0, 0.5, 51), "sub_beams": [(0, 20)]}
    for k in range(2):
        trajectory_log(tmp_path / f"logs/{k}.bin", left=-35, right=35, **half)
    assert [row.status for row in review_logs(tmp_path / "logs", plans).rows] == ["failed"] * 2


def test_beams_that_one_log_left_undone_may_follow_in_the_next(tmp_path):
    beams = sweep_plan().beams[0], replace(plan_of([0, 14], -35, 35).beams[0], number=2)
    mlcsim.write_plan(mlcsim.Plan(beams), tmp_path / "plan.json")
    trajectory_log(tmp_path / "logs/1.bin", **sweep(), sub_beams=[(0, 20), (1, 14)])
    assert not review_logs(tmp_path / "logs", tmp_path / "plan.json").passed
    trajectory_log(tmp_path / "logs/2.bin", np.linspace(0, 14, 71), -35, 35)
    assert review_logs(tmp_path / "logs", tmp_path / "plan.json").passed


@pytest.fixture(scope="module")
def deliveries():
    return simulated_month.simulated_plans(4, seconds=3)


def test_a_leaf_that_is_wearing_out_is_named_before_any_beam_fails(deliveries, tmp_path):
    simulated_month.write_month(tmp_path, deliveries, 24, last_lag_s=0.02)
    review = review_logs(tmp_path, workers=1)
    (finding,) = review.findings
    assert review.passed
    assert (finding.leaf, finding.measure) == (simulated_month.WORN_LEAF, "lag")
    assert (finding.stands_out, finding.getting_worse) == (True, True)
    assert finding.recent == pytest.approx(18, abs=2)
    review.write_report(tmp_path / "month.html")
    assert "right leaf 27 (A27): its lag" in (tmp_path / "month.html").read_text()


def test_no_leaf_is_named_in_a_healthy_month(deliveries, tmp_path):
    simulated_month.write_month(tmp_path, deliveries, 24, last_lag_s=0)
    assert review_logs(tmp_path, workers=1).findings == ()


def test_a_leaf_is_named_for_its_offset_and_not_for_being_the_fastest(tmp_path):
    time_s = 0.02 * np.arange(101)
    speed = np.where(np.arange(60) == 24, 24.0, 5.0)
    for k in range(6):
        left = np.outer(time_s - 1, speed * (-1) ** k) - 10
        lag = -0.05 * np.tile(speed * (-1) ** k, (101, 1))
        errors = {"left": lag + one_leaf(-0.3, pair=33), "right": lag}
        trajectory_log(tmp_path / f"{k}.bin", 10 * time_s, left, left + 20, errors=errors)
    (finding,) = review_logs(tmp_path, workers=1).findings
    assert (str(finding.leaf), finding.measure) == ("left leaf 33", "offset")
    assert (finding.recent, finding.getting_worse) == (pytest.approx(-0.3, abs=0.01), False)


def test_errors_are_sorted_by_gantry_angle(tmp_path):
    for gantry, error_mm in ((2, 0.1), (88, 0.3)):
        errors = {"left": one_leaf(error_mm)}
        trajectory_log(tmp_path / f"{gantry}.bin", **sweep(), gantry=gantry, errors=errors)
    squares, seconds = review_logs(tmp_path).histories[0].by_gantry
    assert np.flatnonzero(seconds[:, 29]).tolist() == [0, 3]
    assert np.sqrt(squares[[0, 3], 29] / seconds[[0, 3], 29]) == pytest.approx([0.1, 0.3], 1e-4)


def test_one_log_gives_its_samples_control_points_and_fluence(cli, tmp_path):
    path = trajectory_log(tmp_path / "x.bin", sweep()["mu"], -30, 10, errors={"right": 0.5})
    ran = cli("log", path, "--samples", "s.csv", "--control-points", "c.csv", "--fluence", "f.csv")
    assert ran.status == 0
    samples = table(tmp_path / "s.csv")
    names = ("time_s", "mu", "right_30_mm", "expected_right_30_mm")
    assert (len(samples), [samples[50][name] for name in names]) == (101, ["1", "10", "10.5", "10"])
    assert [row["mu"] for row in table(tmp_path / "c.csv")] == ["20"]
    assert mlcsim.read_fluence(tmp_path / "f.csv").values.sum() == pytest.approx(20 * 40.5 * 100)


def test_a_copy_of_a_log_adds_no_dose(plans, tmp_path):
    def open_field(name, given_mu, ordered_mu):
        mu, table = np.linspace(0, given_mu, 41), [(0, ordered_mu)]
        trajectory_log(tmp_path / f"logs/{name}.bin", mu, -35, 35, sub_beams=table)

    open_field("20240202090000", 4, 20)
    for name in ("20240202091000", "20240202091000 - Copy", "renamed_20240202092000"):
        open_field(name, 8, 16)
    review = review_logs(tmp_path / "logs", plans)
    assert (review.rows[0].status, review.rows[0].delivered_mu) == ("failed", 12)
    assert "log 3 of log 2" in review.notes[-1]


def test_a_backup_of_a_resumed_beam_fails_nothing(plans, tmp_path):
    for folder in ("logs", "logs/backup"):
        for name, samples in (("20240202090000", slice(41)), ("20240202091000", slice(40, None))):
            given = part(sweep(), samples)
            trajectory_log(tmp_path / folder / f"{name}.bin", **given, sub_beams=[(0, 20)])
    (row,) = review_logs(tmp_path / "logs", plans).rows
    assert (row.status, row.resumed_in) == ("passed", (2,))


def test_a_fraction_that_lacks_a_beam_or_repeats_one_is_noted(tmp_path):
    beams = [
        replace(sweep_plan(shift_mm=5 * k).beams[0], number=k, fraction_group=1 + k // 3)
        for k in (1, 2, 3)
    ]
    mlcsim.write_plan(mlcsim.Plan(beams), tmp_path / "plan.json")
    for day, numbers in enumerate([(1, 2), (1,), (1, 2, 2), (3,)], 1):
        for minute, k in enumerate(numbers):
            path = tmp_path / f"logs/2024020{day}090{minute}00.bin"
            trajectory_log(path, sweep()["mu"], sweep()["left"] + 5 * k, sweep()["right"] + 5 * k)
    lacking, repeating = review_logs(tmp_path / "logs", tmp_path / "plan.json", workers=1).notes
    assert lacking == "plan 1 on 2024-02-02: there is no log of beam 2"
    assert "2024-02-03" in repeating
    assert "1 of beam 1, 2 of beam 2" in repeating


def test_a_whole_bank_that_drifts_is_named(tmp_path):
    for k in range(20):
        trajectory_log(tmp_path / f"{k}.bin", **sweep(), errors={"left": 0.02 * k})
    review = review_logs(tmp_path, workers=1)
    (drift,) = (note for note in review.notes if "bank" in note)
    assert "the whole left bank (B) is getting worse" in drift
    assert review.findings == ()


@pytest.mark.usefixtures("blank_pictures")
def test_a_leaf_that_keeps_holding_the_beam_is_named_and_a_gate_names_none(tmp_path):
    slow = {"kind": "slow_leaf", "speed_mm_s": 5, "pair": 30, "bank": "right"}
    gate = {"kind": "gating", "period_s": 0.5, "open_percent": 50}
    for fault, named in ((gate, []), (slow, ["right leaf 30"])):
        delivery = mlcsim.simulate(sweep_plan(), "clinac-millennium120", [fault])
        mlcsim.write_log(delivery, tmp_path / "x.bin")
        review = review_logs(tmp_path)
        assert review.rows[0].holds >= 5
        assert [str(finding.leaf) for finding in review.findings] == named
    review.write_report(tmp_path / "x.html")
    assert "fell behind and held the beam" in (tmp_path / "x.html").read_text()


def test_a_dynalog_tells_that_an_unnamed_machine_is_a_clinac(cli, tmp_path):
    mlcsim.write_plan(sweep_plan(), tmp_path / "plan.json")
    for log, machine in (
        (dynalog(tmp_path / "Ax.dlg", **sweep()), "clinac-millennium120"),
        (trajectory_log(tmp_path / "x.bin", **sweep()), "truebeam-millennium120"),
    ):
        assert cli("verify", "plan.json", "--log", log, "--json").json["machine"] == machine
        assert mlcsim.match_log(mlcsim.read_log(log), sweep_plan()).machine.name == machine


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_beam_that_stopped_in_its_first_percent_is_added_up(plans, tmp_path, names):
    first, rest = part(sweep(201), slice(3)), part(sweep(201), slice(2, None))
    rest["mu"] = rest["mu"] - 0.2
    trajectory_log(tmp_path / f"logs/{names[0]}.bin", **first, sub_beams=[(0, 20)])
    trajectory_log(tmp_path / f"logs/{names[1]}.bin", **rest)
    (row,) = review_logs(tmp_path / "logs", plans).rows
    assert (row.status, row.delivered_mu) == ("passed", pytest.approx(20))
