"""The model and the shipped profiles, held against what real machines recorded."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from benchmarks import bench_logs, bench_simulator
from benchmarks.bench_logs import CLINAC, TRUEBEAM

from support import beam, data


@pytest.fixture
def logs():
    return data("logs")


@pytest.mark.parametrize(
    ("plan", "log", "numbers"),
    [
        ("t3_mlc_speed_plan.dcm", "t3_mlc_speed.bin", [16]),
        ("multi_fg_plan.dcm", "multi_fg.trf", [4, 5, 6]),
    ],
)
def test_a_log_is_matched_to_its_beams_and_passes(logs, cli, tmp_path, plan, log, numbers):
    ran = cli("verify", logs / plan, "--log", logs / log, "--json", "--report", "r.html")
    for result in (ran.json, ran.json["simulated"]):
        assert [each["number"] for each in result["beams"]] == numbers
    assert ran.status == 0
    assert "Simulated (s)" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("log", ["integrity4_picket_fence.trf", "3d.bin", "A_vmat.dlg"])
@pytest.mark.parametrize("plan", ["multi_fg_plan.dcm", "t3_mlc_speed_plan.dcm"])
def test_a_log_of_another_plan_is_refused(logs, cli, plan, log):
    ran = cli("verify", logs / plan, "--log", logs / log)
    assert ran.status == 2
    assert "not of this plan" in ran.err


def test_a_log_that_stops_short_of_its_plan_fails(logs):
    log = mlcsim.read_log(logs / "3d.bin")
    planned = log.beams[0].planned
    longer = planned.with_axes(
        np.append(planned.mu, 110), planned.axes([*range(len(planned.mu)), -1])
    )
    assert any(
        "MU error" in text
        for text in mlcsim.verify(mlcsim.match_log(log, mlcsim.Plan((longer,)))).failures
    )


def test_a_log_of_fractions_takes_its_mu_from_the_plan(logs):
    log = mlcsim.read_log(logs / "A_static_imrt.dlg")
    planned = log.beams[0].planned
    matched = mlcsim.match_log(log, mlcsim.Plan((replace(planned, mu=planned.mu * 0.6),)))
    assert mlcsim.verify(matched).beams[0].delivered_mu == pytest.approx(60)


def test_two_beams_at_one_angle_are_told_apart_by_their_mu():
    whole = mlcsim.simulate(
        mlcsim.Plan((beam([0, 20, 20, 50], [0, 0, 40, 40], [9, 9, 60, 60]),)), "ideal"
    )
    beams = beam([0, 20], [0, 0], [9, 9], number=4), beam([0, 30], [40, 40], [60, 60], number=7)
    report = mlcsim.verify(mlcsim.match_log(whole, mlcsim.Plan(beams), "ideal"))
    assert [(b.number, b.delivered_mu, b.passed) for b in report.beams] == [
        (4, 20, True),
        (7, 30, True),
    ]


@pytest.mark.parametrize(("name", "bound"), [("t3_mlc_speed.bin", 0.03), ("multi_fg.trf", 0.1)])
def test_delivery_time_from_the_plan_alone(logs, name, bound):
    for _, simulated_s, logged_s in bench_logs.planned_and_logged_s(name):
        assert simulated_s == pytest.approx(logged_s, rel=bound)


@pytest.mark.parametrize(
    ("name", "machine", "bound_mm"),
    [
        ("A_vmat.dlg", CLINAC, 0.05),
        ("t3_mlc_speed.bin", TRUEBEAM, 0.02),
        ("picket_fence.bin", TRUEBEAM, 0.02),
    ],
)
def test_set_points_predict_the_actual_positions(logs, name, machine, bound_mm):
    model_mm, set_points_mm = bench_logs.prediction_errors_mm(name, machine)
    assert model_mm <= min(bound_mm, set_points_mm / 2)


@pytest.mark.parametrize(
    ("name", "machine"), [("A_static_imrt.dlg", CLINAC), ("static_imrt.bin", TRUEBEAM)]
)
def test_segment_timing_and_overshoot(logs, name, machine):
    real, model = map(bench_logs.segment_starts_and_mu, bench_logs.replayed_segments(name, machine))
    assert model[0] == pytest.approx(real[0], abs=0.3)
    assert model[1] == pytest.approx(real[1], abs=0.004 * real[1].sum())


@pytest.mark.parametrize(
    ("name", "machine", "bound_percent"),
    [
        (bench_simulator.JAW_TRACKING, TRUEBEAM, 2),
        (bench_simulator.SPLIT_FIELD, TRUEBEAM, 2),
        ("more/logs/vmat.bin", TRUEBEAM, 0.3),
        ("more/logs/A_dlog1.dlg", CLINAC, 1),
        ("more/logs/integrity3_picket_fence.trf", "elekta-agility", 3),
        ("more/elekta/int3_D_Abut.trf", "elekta-agility", 3),
        ("more/elekta/Offset_0x10.trf", "elekta-agility", 3),
        ("more/logs/vmat.trf", "elekta-agility", 3),
    ],
)
def test_delivery_time_from_set_points_against_mu(logs, name, machine, bound_percent):
    (error,) = bench_simulator.time_errors_percent(name, machine)
    assert abs(error) <= bound_percent


def test_the_servo_predicts_an_agilitys_leaves_on_a_log_kept_aside(logs):
    (fence,) = bench_simulator.recordings("more/logs/integrity3_picket_fence.trf")
    misses_mm = fence.leaf_misses_mm(mlcsim.load_machine("elekta-agility"))
    assert np.sqrt(np.mean(misses_mm**2)) <= 0.25


def test_a_log_is_mapped_through_the_leaves_that_are_set(logs, cli):
    def leaked_mu(*words):
        result = cli("log", logs / "3d.bin", "-m", TRUEBEAM, "--json", *words).json
        return result["beams"][0]["error_by_cause"]["transmission"]["max_abs_mu"]

    assert leaked_mu("--set", "mlc.transmission=0.03") == pytest.approx(2 * leaked_mu())
    assert leaked_mu() > 0


def test_a_second_log_does_not_replace_the_first(cli):
    ran = cli("verify", "RP.dcm", "--log", "a.bin", "--log", "b.bin")
    assert ran.status == 2 and "--plans" in ran.err
