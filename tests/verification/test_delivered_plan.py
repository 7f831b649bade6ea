"""`delivered_plan`: its fluence is held against a count of MU by pixel that is made here."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import mlcsim
from mlcsim import InputError, delivered_plan, match_log, read_log, simulate
from simulator.fluence import Aperture, Head

from log_files import dynalog, plan_of, sweep, sweep_plan, trajectory_log
from support import data

CLINAC = "clinac-millennium120"
GAP = {"kind": "bank_offset", "bank": "right", "mm": 1}
FAULTS = [
    GAP,
    {"kind": "slow_leaf", "speed_mm_s": 6, "pair": 30, "bank": "right"},
    {"kind": "backlash", "mm": 0.6},
]


def counted_fluence(beam, slices=400):
    """Return the MU in 1 mm pixels of the pairs between the jaws, from thin slices of the beam's MU."""
    mu = (np.arange(slices) + 0.5) / slices * beam.total_mu
    (layer,), x_mm = beam.layers, np.arange(-45, 45)
    fluence = []
    for pair in range(20, 40):
        left, right = (
            np.interp(mu, beam.mu, tips[:, pair])[:, None]
            for tips in (layer.left_mm, layer.right_mm)
        )
        fluence.append((np.minimum(right, x_mm + 1) - np.maximum(left, x_mm)).clip(0).mean(axis=0))
    return beam.total_mu * np.array(fluence)


def errors_percent(own, given):
    field = given > 0.1 * given.max()
    difference = (own - given)[field]
    return 100 * difference.mean() / given[field].mean(), 100 * np.sqrt(
        np.mean(difference**2)
    ) / given.max()


def planned(kind):
    """Return a beam whose pairs all differ. The arc turns counter-clockwise through 0."""
    steps, phase = np.linspace(0, 12, 37)[:, None], 0.7 * np.arange(60)
    if kind == "sliding window":
        left = 4.0 * steps - 32 + 1.5 * np.sin(steps + phase)
        return plan_of(3.0 * steps[:, 0], left, left + 12 + 2 * np.cos(2 * steps + phase))
    if kind == "arc":
        left = -15 + 4 * np.sin(steps + phase)
        mu = 3.3 * steps[:, 0] + np.sin(2 * steps[:, 0])
        return plan_of(mu, left, left + 25 + 3 * np.cos(steps), gantry_deg=12 - 2.0 * steps[:, 0])
    left = np.repeat(6.0 * steps[:4] - 25 + np.sin(phase), 2, axis=0)
    return plan_of([0, 8, 8, 8.3, 8.3, 15, 15, 20], left, left + 15)


def dciodvfy_errors(path):
    if not shutil.which("dciodvfy"):
        return []
    said = subprocess.run(["dciodvfy", path], capture_output=True, text=True, check=False).stderr
    return [line for line in said.splitlines() if line.startswith("Error")]


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault["kind"])
@pytest.mark.parametrize("kind", ["sliding window", "step and shoot", "arc"])
def test_the_plans_own_points_keep_the_fluence_of_a_fault(kind, fault, tmp_path):
    plan = planned(kind)
    delivery = simulate(plan, CLINAC, [fault])
    mlcsim.write_plan(delivered_plan(delivery), tmp_path / "given.dcm")
    (beam,), (original,) = mlcsim.read_plan(tmp_path / "given.dcm").beams, plan.beams
    given = counted_fluence(delivery.beams[0].actual)
    mean, rms = errors_percent(counted_fluence(beam), given)
    assert abs(mean) < 0.3
    assert rms < 0.5 < errors_percent(counted_fluence(original), given)[1]
    assert (len(beam.mu), beam.is_dynamic) == (len(original.mu), original.is_dynamic)
    assert beam.total_mu == pytest.approx(delivery.beams[0].actual.total_mu)
    assert np.array_equal(np.sign(np.diff(beam.gantry_deg)), np.sign(np.diff(original.gantry_deg)))
    if fault is GAP:
        assert dciodvfy_errors(tmp_path / "given.dcm") == []
        healthy = simulate(plan, CLINAC)
        in_plan = (
            counted_fluence(beam).sum() / counted_fluence(delivered_plan(healthy).beams[0]).sum()
        )
        in_delivery = given.sum() / counted_fluence(healthy.beams[0].actual).sum()
        assert in_delivery > 1.03
        assert in_plan == pytest.approx(in_delivery, abs=0.002)


@pytest.mark.parametrize("kind", ["sliding window", "step and shoot", "arc"])
def test_a_perfect_machine_gives_the_plan_back(kind):
    (beam,) = planned(kind).beams
    beam = replace(beam, couch_deg=10, energy_mv=15, isocentre_mm=(1, 2, 3), fractions=20, number=7)
    (given,) = delivered_plan(simulate(beam, "ideal")).beams
    assert given.mu == pytest.approx(beam.mu, abs=1e-6)
    assert given.all_axes() == pytest.approx(beam.all_axes(), abs=1e-6)
    assert (given.settings, given.number) == (beam.settings, 7)


@pytest.mark.parametrize(
    ("log", "plan"),
    [
        ("logs/t3_mlc_speed.bin", "logs/t3_mlc_speed_plan.dcm"),
        ("logs/multi_fg.trf", "logs/multi_fg_plan.dcm"),
        (
            "more/qa_with_plans/PF90.bin",
            "more/qa_with_plans/T0.2_PicketFenceStatic_M120_TB_Rev02.dcm",
        ),
        (
            "more/qa_with_plans/PF180.bin",
            "more/qa_with_plans/T0.2_PicketFenceStatic_M120_TB_Rev02.dcm",
        ),
        ("more/qa_with_plans/T3_1.bin", "more/qa_with_plans/T3_MLCSpeed_M120_TB_Rev02.dcm"),
    ],
)
def test_a_public_log_goes_back_into_its_plans_case(log, plan, tmp_path):
    matched = match_log(read_log(data(log)), mlcsim.read_plan(data(plan)))
    mlcsim.write_plan(delivered_plan(matched), tmp_path / "given.dcm", data(plan))
    assert dciodvfy_errors(tmp_path / "given.dcm") == []
    for beam, logged in zip(
        mlcsim.read_plan(tmp_path / "given.dcm").beams, matched.beams, strict=True
    ):
        edges_mm = np.arange(-200.0, 201)
        head = Head.of(matched.machine, beam)
        own, given = (Aperture(b).fluence(edges_mm, edges_mm, head) for b in (beam, logged.actual))
        mean, rms = errors_percent(own, given)
        assert (abs(mean) < 0.3, rms < 0.5, len(beam.mu)) == (True, True, len(logged.planned.mu))
        turns = set(np.sign(np.diff(beam.gantry_deg)))
        assert turns == set(np.sign(np.diff(logged.planned.gantry_deg)))


def test_a_small_segment_that_the_one_before_it_overran_gets_no_dose():
    machine = mlcsim.load_machine("ideal", {"beam.stop_latency_s": 0.05})
    (beam,) = delivered_plan(simulate(planned("step and shoot"), machine)).beams
    # At 10 MU/s, the first segment runs on for 0.5 MU, which is more than the second has.
    assert np.diff(beam.mu)[[0, 2]] == pytest.approx([8.5, 0])


def test_an_interlock_ends_the_beam_where_it_stopped():
    stuck = {"kind": "stuck_leaf", "pair": 30, "bank": "left", "at_percent": 40}
    delivery = simulate(planned("arc"), CLINAC, [stuck])
    plan, actual = delivered_plan(delivery), delivery.beams[0].actual
    assert 15 < plan.tnmu == pytest.approx(actual.total_mu)
    last_dosed = np.flatnonzero(actual.irradiated)[-1]
    assert plan.beams[0].gantry_deg[-1] == pytest.approx(actual.gantry_deg[last_dosed], abs=0.1)
    assert len(plan.beams[0].mu) < 37
    assert "ends where it stopped" in plan.notes[1]


def test_a_segment_that_never_began_is_left_out():
    stuck = {"kind": "stuck_leaf", "pair": 30, "bank": "left", "at_percent": 10}
    machine = mlcsim.load_machine(
        "ideal", {"beam.stop_latency_s": 0.02, "controller.tolerance_mm": 1}
    )
    (beam,) = delivered_plan(simulate(planned("step and shoot"), machine, [stuck])).beams
    assert beam.mu == pytest.approx([0, 8.2])


def test_a_log_that_starts_beyond_its_plans_mu_still_gives_its_dose(tmp_path):
    path = trajectory_log(tmp_path / "x.bin", np.linspace(30, 40, 11), -35, 35, sub_beams=[(0, 40)])
    plan = delivered_plan(match_log(read_log(path), plan_of([0, 20], -35, 35)))
    assert plan.tnmu == pytest.approx(10)


def test_leaves_join_a_plan_of_jaws_alone_only_if_they_came_into_the_field(tmp_path):
    plan = mlcsim.Plan([replace(sweep_plan().beams[0], layers=())])
    for tip_mm, layers in ((100, 0), (39, 1)):
        log = read_log(trajectory_log(tmp_path / "x.bin", sweep(11)["mu"], -100, tip_mm))
        assert len(delivered_plan(match_log(log, plan)).beams[0].layers) == layers


def test_jaws_that_only_the_log_or_only_the_plan_has(tmp_path):
    jitter = {"x1": 0.01 * (np.arange(11) % 3), "left": 0.3 * (np.arange(11) % 2)}
    with_jaws, without = (
        read_log(trajectory_log(tmp_path / "x.bin", sweep(11)["mu"], -9, 9, errors=jitter, **more))
        for more in ({}, {"jaws": None})
    )
    plan = plan_of([0, 20], -9, 9, x_jaws_mm=None, y_jaws_mm=None)
    (beam,) = delivered_plan(match_log(with_jaws, plan)).beams
    assert not beam.is_dynamic
    assert beam.x_jaws_mm[0] == pytest.approx([-40, 40], abs=0.02)
    tracking = [[-12, 12], [-15, 18]]
    (beam,) = delivered_plan(match_log(without, plan_of([0, 20], -9, 9, x_jaws_mm=tracking))).beams
    assert beam.x_jaws_mm.tolist() == tracking


def logged_part(folder, samples, **more):
    given = {key: values[samples] for key, values in sweep().items()}
    path = trajectory_log(folder / f"{samples.start}.bin", **given, sub_beams=[(0, 20)], **more)
    return match_log(read_log(path), sweep_plan())


def test_resumed_parts_are_joined_and_a_fresh_start_is_kept_apart(tmp_path):
    first, rest, whole = (
        logged_part(tmp_path, slice(*ends)) for ends in ((0, 41), (40, 101), (0, 101))
    )
    (beam,) = delivered_plan([rest, first]).beams
    assert beam.mu == pytest.approx([0, 20])
    assert beam.layers[0].left_mm[:, 30] == pytest.approx([-30, 10], abs=1e-3)
    (alone,) = delivered_plan(rest).beams
    assert alone.layers[0].left_mm[:, 30] == pytest.approx([-14, 10], abs=1e-3)
    again = delivered_plan([first, whole])
    assert [(beam.number, round(beam.total_mu)) for beam in again.beams] == [(1, 8), (2, 20)]


def test_wrong_angles_and_jaws_are_given_as_delivered(tmp_path):
    errors = {"gantry": -3, "collimator": 2, "couch": 4, "x2": 2.5}
    plan = delivered_plan(logged_part(tmp_path, slice(0, 101), errors=errors))
    (beam,) = plan.beams
    assert (*beam.gantry_deg % 360, beam.collimator_deg, beam.couch_deg) == pytest.approx(
        (357, 357, 2, 4)
    )
    assert beam.x_jaws_mm[:, 1] == pytest.approx(42.5)
    assert "image guidance" in plan.notes[1]


def test_points_are_added_only_on_request_and_only_where_needed(tmp_path):
    bulge_mm = 3 * np.exp(-(((np.arange(101) - 30) / 8) ** 2))
    log = logged_part(tmp_path, slice(0, 101), errors={"right": bulge_mm})
    given = counted_fluence(log.beams[0].actual)
    plain, finer = (delivered_plan(log, add_points=add) for add in (False, True))
    assert errors_percent(counted_fluence(plain.beams[0]), given)[1] > 0.5
    assert "cannot hold the delivery" in plain.notes[1]
    assert errors_percent(counted_fluence(finer.beams[0]), given)[1] < 0.5
    assert len(plain.beams[0].mu) == 2 < len(finer.beams[0].mu) < 12
    assert (
        len(delivered_plan(logged_part(tmp_path, slice(0, 101)), add_points=True).beams[0].mu) == 2
    )


def test_a_dynalog_takes_its_mu_and_couch_from_the_plan(tmp_path):
    log = read_log(dynalog(tmp_path / "Ax.dlg", **sweep(), right_error=1))
    with pytest.raises(InputError, match="no absolute MU"):
        delivered_plan(log)
    (beam,) = delivered_plan(match_log(log, sweep_plan(mu=70, couch_deg=20))).beams
    assert (beam.total_mu, beam.couch_deg) == pytest.approx((70, 20))
    assert beam.layers[0].right_mm[:, 30] == pytest.approx([-9, 31], abs=0.02)


def test_deliveries_of_different_plans_or_of_no_dose_are_refused():
    one, other = (simulate(sweep_plan(shift_mm=shift), "ideal") for shift in (0, 1))
    for given, message in (
        ([one, other], "different plans"),
        (simulate(mlcsim.Beam([0, 0]), "ideal"), "no beam gave any dose"),
        (sweep_plan(), "takes a Delivery"),
    ):
        with pytest.raises(InputError, match=message):
            delivered_plan(given)


def test_a_review_writes_a_plan_for_each_fraction_into_the_original_case(cli, tmp_path):
    beams = sweep_plan().beams[0], replace(plan_of([0, 14], -35, 35).beams[0], number=2)
    mlcsim.write_plan(mlcsim.Plan(beams), tmp_path / "plans/RP.dcm")
    for name, samples in (("20240202090000", slice(41)), ("20240202091000", slice(40, None))):
        given = {key: values[samples] for key, values in sweep().items()}
        trajectory_log(tmp_path / f"logs/{name}.bin", **given, sub_beams=[(0, 20)])
    trajectory_log(tmp_path / "logs/20240202092000.bin", np.linspace(0, 14, 71), -35, 35)
    trajectory_log(tmp_path / "logs/20240203090000.bin", **sweep(), errors={"left": 5})
    ran = cli("log", "logs", "--plans", "plans", "--delivered-plan", "plans/given.dcm", "--json")
    first, second = ran.json["delivered_plans"]
    assert (ran.status, first["logs"], second["logs"]) == (1, [1, 2, 3], [4])
    assert [beam.total_mu for beam in mlcsim.read_plan(first["file"]).beams] == pytest.approx(
        [20, 14]
    )
    assert "lacks beam 2" in second["notes"][1]
    original, given = (pydicom.dcmread(path) for path in ("plans/RP.dcm", second["file"]))
    assert given.StudyInstanceUID == original.StudyInstanceUID
    assert given.SOPInstanceUID != original.SOPInstanceUID
    assert (given.ApprovalStatus, given.RTPlanLabel) == ("UNAPPROVED", "NOT FOR TX")
    # A log fits its own delivered plan whatever went wrong, so that is never taken for its plan.
    again = mlcsim.review_logs("logs", "plans")
    assert [(row.plan, row.passed) for row in again.rows] == [(1, True), (1, True), (1, False)]


def test_leaves_that_overlap_are_named_as_the_cause_and_get_no_more_points():
    target = mlcsim.FluenceMap.from_array([[40, 40, 40], [20, 20, 20], [40, 40, 40]])
    plan = mlcsim.sequence(target, CLINAC, "engel")
    (beam,) = plan.beams
    left, right = beam.layers[0].left_mm.copy(), beam.layers[0].right_mm.copy()
    left[2:, 29:31] = right[2:, 29:31] = 0
    layer = replace(beam.layers[0], left_mm=left, right_mm=right)
    plan = replace(plan, beams=(replace(beam, layers=(layer,), recipe=None),))
    given = delivered_plan(simulate(plan, CLINAC, [GAP | {"mm": -1}]), add_points=True)
    assert len(given.beams[0].mu) == len(beam.mu)
    assert "opposing leaves overlap" in given.notes[1] and len(given.notes) == 2
