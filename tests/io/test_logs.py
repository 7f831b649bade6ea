"""The log readers, on files that the tests build."""

from datetime import datetime

import numpy as np
import pytest

import mlcsim
from mlc_model.delivery import Activity
from mlcsim import InputError

from log_files import dynalog, one_leaf, sweep, trajectory_log, trf

WRITERS = {"x.bin": trajectory_log, "Ax.dlg": dynalog, "x.trf": trf}
each_format = pytest.mark.parametrize("name", WRITERS)


def beams_in(path):
    return mlcsim.verify(mlcsim.read_log(path)).beams


def two_fields():
    """Return 32 MU, a hold of 1 s in which the head turns and the meter creeps, and 14 MU."""
    lengths = [161, 50, 70]
    hold = np.linspace(0, 1, 50)
    return {
        "mu": np.r_[np.linspace(0, 32, 161), np.full(50, 32), np.linspace(32.2, 46, 70)],
        "errors": {"mu": np.r_[np.zeros(161), 0.015 * hold, np.full(70, 0.015)]},
        "left": np.r_[np.full(161, -30), -30 + 20 * np.minimum(2 * hold, 1), np.full(70, -10)],
        "right": 30,
        "collimator": np.r_[np.zeros(161), 90 * np.minimum(2 * hold, 1), np.full(70, 90)],
        "servo": np.repeat([0, 2, 0], lengths),
        "point": np.r_[np.linspace(0, 1, 161), np.full(50, 2), np.linspace(2.01, 3, 70)],
        "sub_beams": [(0, 32), (1, 14)],
    }


@each_format
def test_positions_and_angles_come_out_in_dicom_axes(tmp_path, name):
    pairs = 80 if name.endswith("trf") else 60
    given = sweep()
    given["left"] = given["left"][:, None] - 0.1 * np.arange(pairs)
    path = WRITERS[name](tmp_path / name, **given, gantry=200, collimator=30)
    (beam,) = mlcsim.read_log(path).beams
    layer = beam.actual.layers[0]
    assert layer.left_mm[:101] == pytest.approx(given["left"], abs=0.011)
    assert layer.right_mm[:101, 7] == pytest.approx(given["right"], abs=0.011)
    assert beam.actual.y_jaws_mm[0].tolist() == [-50, 50]
    assert (beam.actual.gantry_deg[0], beam.actual.collimator_deg) == (200, 30)
    assert beam.actual.total_mu == (100 if name.endswith("dlg") else 20)


@pytest.mark.parametrize(
    "header", [{"version": "2.1"}, {"version": "4.0", "scale": 3}, {"scale": 2}]
)
def test_each_version_and_scale_of_trajectory_log_reads_alike(tmp_path, header):
    given = sweep() | {"gantry": 10, "couch": 350, "jaws": (-40, 35, -20, 50)}
    given["left"] -= 5
    usual, other = (
        mlcsim.read_log(trajectory_log(tmp_path / "x.bin", **given, **more)).beams[0].actual
        for more in ({}, header)
    )
    assert other.all_axes() == pytest.approx(usual.all_axes())
    assert usual.couch_deg == 350


@pytest.mark.parametrize("version", [2, 3, 4])
def test_each_version_of_trf_reads_alike(tmp_path, version):
    first, later = (
        mlcsim.read_log(trf(tmp_path / "x.trf", **sweep(), version=v)).beams[0]
        for v in (1, version)
    )
    assert np.array_equal(later.actual.all_axes(), first.actual.all_axes())
    assert (later.record.logged_at, later.record.serial) == (datetime(2024, 2, 1, 8, 30), 2619)


def test_an_elekta_meter_counts_on_past_16_bits(tmp_path):
    path = trf(tmp_path / "x.trf", **sweep() | {"mu": np.linspace(0, 5000, 101)})
    assert mlcsim.read_log(path).beams[0].actual.total_mu == 5000


def test_a_halcyon_log_has_two_layers_and_no_jaws(tmp_path):
    right = np.tile(np.arange(57.0), (101, 1))
    path = trajectory_log(tmp_path / "x.bin", sweep()["mu"], -20, right, model=6, jaws=None)
    log = mlcsim.read_log(path)
    lower, upper = log.beams[0].actual.layers
    assert lower.right_mm[0] == pytest.approx(np.arange(28))
    assert upper.right_mm[0] == pytest.approx(np.arange(28, 57))
    assert (lower.edges_mm[0], upper.edges_mm[0]) == (-140, -145)
    assert log.beams[0].actual.x_jaws_mm is None
    assert mlcsim.verify(log).passed


def test_an_arc_through_zero_is_unwrapped_with_its_error(tmp_path):
    gantry = np.linspace(355, 365, 101)
    path = trajectory_log(tmp_path / "x.bin", **sweep(), gantry=gantry, errors={"gantry": -0.2})
    (beam,) = mlcsim.read_log(path).beams
    assert beam.actual.gantry_deg == pytest.approx(gantry - 0.2, abs=1e-4)


def test_a_sub_beam_starts_where_the_hold_before_it_ends(tmp_path):
    first, second = beams_in(trajectory_log(tmp_path / "x.bin", **two_fields()))
    assert (first.delivered_mu, second.delivered_mu) == pytest.approx((32, 14), abs=0.02)
    assert (first.delivery_time_s, second.delivery_time_s) == pytest.approx((3.2, 1.4))
    assert [(b.collimator_deg, b.ns, b.holds, b.passed) for b in (first, second)] == [
        (0, 1, 0, True),
        (90, 1, 0, True),
    ]


def test_a_log_may_take_up_a_later_sub_beam(tmp_path):
    points = np.linspace(2.5, 3, 36)
    table = [(0, 32), (1, 14)]
    path = trajectory_log(
        tmp_path / "x.bin", 11 + 14 * (points - 0.5), -9, 9, point=points, sub_beams=table
    )
    (beam,) = beams_in(path)
    record = beam.delivery.record
    assert (record.start_mu, record.control_point[0], beam.passed) == (7, 0.5, True)


def test_a_log_that_ends_before_a_listed_sub_beam_fails(tmp_path):
    path = trajectory_log(tmp_path / "x.bin", **sweep(), sub_beams=[(0, 20), (1, 14)])
    (beam,) = beams_in(path)
    assert beam.failures == ("14.0 MU that the log lists after this beam were never started",)


def test_a_log_may_begin_while_the_head_still_turns(tmp_path):
    given = {key: np.r_[np.full(20, values[0]), values] for key, values in sweep().items()}
    turn = np.r_[np.linspace(0, 90, 20), np.full(101, 90)]
    servo = np.repeat([2, 0], [20, 101])
    (beam,) = beams_in(trajectory_log(tmp_path / "x.bin", **given, collimator=turn, servo=servo))
    assert (beam.collimator_deg, beam.passed) == (90, True)


@pytest.mark.parametrize("servo", [0, 1, 3])
def test_only_one_state_of_the_dose_servo_is_a_hold(tmp_path, servo):
    errors = {"right": one_leaf(2.5)}
    (beam,) = beams_in(trajectory_log(tmp_path / "x.bin", **sweep(), servo=servo, errors=errors))
    assert (beam.max_leaf_error_mm, beam.passed) == (pytest.approx(2.5), False)


@pytest.mark.parametrize(("next_left", "expected"), [(-30, (1, 1)), (-20, (2, 0))])
def test_a_pause_in_a_static_beam_is_a_hold_unless_the_leaves_move(tmp_path, next_left, expected):
    mu = np.r_[np.linspace(0, 10, 51), np.full(25, 10), np.linspace(10.2, 20, 50)]
    left, servo = np.repeat([-30, next_left], [51, 75]), np.repeat([0, 2, 0], [51, 25, 50])
    (beam,) = beams_in(trajectory_log(tmp_path / "x.bin", mu, left, 30, servo=servo))
    assert (beam.ns, beam.holds) == expected
    assert beam.tracking.held_s == pytest.approx(0.5 * beam.holds)


def test_a_step_and_shoot_dynalog_gives_back_its_planned_segments(tmp_path):
    mu = np.r_[np.linspace(0, 41, 21), np.full(10, 41), np.linspace(43, 100, 30)]
    second, hold = np.repeat([0, 1], [21, 40]), np.repeat([0, 1, 0], [21, 10, 30])
    more = {"hold": hold, "beam_on": 1 - hold, "segment": 2 * second}
    ends = 0.4 + 0.6 * second
    path = dynalog(tmp_path / "Ax.dlg", mu, 10 * second - 30, 30, segment_end=ends, **more)
    assert mlcsim.read_log(path).beams[0].planned.mu.tolist() == [0, 40, 40, 100]


def test_a_dynalog_that_moves_in_bursts_between_holds_is_dynamic(tmp_path):
    hold = np.tile([0, 0, 1, 1, 1], 20)
    share = np.cumsum(1 - hold) / 40 - 0.025
    path = dynalog(tmp_path / "Ax.dlg", share, 40 * share - 30, 40 * share - 10, hold=hold)
    (beam,) = beams_in(path)
    assert (beam.ns, beam.holds, beam.passed) == (None, 19, True)


def test_jitter_does_not_make_an_elekta_field_dynamic(tmp_path):
    jitter = np.random.default_rng(0).choice([-0.1, 0, 0.1], (101, 80))
    (beam,) = beams_in(trf(tmp_path / "x.trf", sweep()["mu"], jitter - 30, 30))
    assert (beam.ns, beam.passed) == (1, True)


def test_withheld_pulses_are_an_elekta_hold(tmp_path):
    given = {key: np.insert(values, 50, [values[49]] * 10) for key, values in sweep().items()}
    pauses = (np.arange(111) - 49).clip(0, 10)
    (beam,) = beams_in(trf(tmp_path / "x.trf", **given, pauses=pauses))
    assert (beam.holds, beam.tracking.held_s) == (1, pytest.approx(0.4))


def test_an_elekta_beam_ends_where_the_mu_restart_at_another_angle(tmp_path):
    step = np.r_[np.zeros(5), np.linspace(0, 10, 26)]
    gantry, left = np.repeat([0, 0, 90], 31), np.repeat([-30, -20, -20], 31)
    path = trf(tmp_path / "x.trf", np.tile(step, 3), left, 30, gantry=gantry, ordered_mu=30)
    assert [(b.delivered_mu, b.ns, b.passed) for b in beams_in(path)] == [
        (20, 2, True),
        (10, 1, True),
    ]


@pytest.mark.parametrize("name", ["Ax.dlg", "x.trf"])
def test_no_sample_goes_unjudged_between_the_counts_of_a_coarse_meter(tmp_path, name):
    given, error = sweep(), one_leaf(1.0, pairs=80, when=slice(42, 43))
    if name.endswith("dlg"):
        gantry = np.linspace(0, 2, 101)
        path = dynalog(tmp_path / name, **given, gantry=gantry, arc=True, right_error=error[:, :60])
    else:
        path = trf(tmp_path / name, **given | {"mu": given["mu"] / 10}, errors={"right": error})
    (beam,) = beams_in(path)
    assert beam.max_leaf_error_mm == pytest.approx(1.0)
    assert len(beam.tracking.leaves.samples) >= 95


def test_a_level_gantry_in_coarse_steps_sets_the_pace(tmp_path):
    gantry = 4.9 * 0.05 * np.arange(101)
    (beam,) = mlcsim.read_log(
        dynalog(tmp_path / "Ax.dlg", **sweep(), gantry=gantry, arc=True)
    ).beams
    assert (beam.activity == Activity.GANTRY_SPEED).all()


@pytest.mark.parametrize(("total_mu", "limit"), [(20, "dose_rate"), (4.4, "gantry_speed")])
def test_an_odd_dose_rate_has_given_way_to_the_gantry(tmp_path, total_mu, limit):
    given = sweep() | {"mu": np.linspace(0, total_mu, 101), "gantry": np.linspace(0, 11, 101)}
    assert beams_in(trajectory_log(tmp_path / "x.bin", **given))[0].limited_by == limit


def test_a_port_image_is_marked_as_imaging(tmp_path):
    for total_mu, is_imaging in ((1, True), (50, False)):
        mu = np.linspace(0, total_mu, 11)
        path = trajectory_log(tmp_path / "x.bin", mu, -30, 30, sub_beams=[(0, 0)])
        assert mlcsim.read_log(path).beams[0].record.imaging == is_imaging


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\r\n", "\n").encode(),
        lambda text: text.replace("\r\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\r\n", ",\r\n").encode("utf-8-sig") + b"\r\n\r\n",
        lambda text: text.rstrip().encode() + b"\r\n\x1a",
    ],
)
def test_a_dynalog_saved_by_an_editor_reads_the_same(tmp_path, save):
    path = dynalog(tmp_path / "Ax.dlg", **sweep())
    clean = mlcsim.read_log(path).beams[0].actual
    path.write_bytes(save(path.read_bytes().decode("cp1252")))
    assert np.array_equal(mlcsim.read_log(tmp_path / "Bx.dlg").beams[0].actual.axes(), clean.axes())


def test_a_missing_bank_is_named(tmp_path):
    dynalog(tmp_path / "Ax.dlg", **sweep()).with_name("Bx.dlg").unlink()
    with pytest.raises(InputError, match=r"B file is missing; put Bx\.dlg"):
        mlcsim.read_log(tmp_path / "Ax.dlg")


@each_format
@pytest.mark.parametrize("size", [40, 5000, -1001])
def test_a_truncated_log_is_refused(tmp_path, name, size):
    path = WRITERS[name](tmp_path / name, **sweep())
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match="cut short"):
        mlcsim.read_log(path)


def test_a_trf_cut_between_samples_is_refused(tmp_path):
    with pytest.raises(InputError, match="stops before the delivery has ended"):
        mlcsim.read_log(trf(tmp_path / "x.trf", **sweep(), last_state=42))


@each_format
def test_a_log_with_no_beam_on_is_refused(tmp_path, name):
    dark = {"beam_on": 0} if name.endswith("dlg") else {"mu": np.zeros(101)}
    with pytest.raises(InputError, match="never on"):
        mlcsim.read_log(WRITERS[name](tmp_path / name, **sweep() | dark))


@pytest.mark.parametrize("axis", ["right", "mu", "gantry"])
def test_a_sample_that_is_no_number_is_refused(tmp_path, axis):
    errors = {axis: np.where(np.arange(101) == 7, np.nan, 0)}
    with pytest.raises(InputError, match="damaged"):
        mlcsim.read_log(trajectory_log(tmp_path / "x.bin", **sweep(), errors=errors))


@each_format
def test_random_damage_is_refused_or_read_and_never_crashes(tmp_path, name):
    path, random = WRITERS[name](tmp_path / name, **sweep(6)), np.random.default_rng(1)
    whole, outcomes = path.read_bytes(), set()
    for trial in range(60):
        content = bytearray(whole)
        for place in random.integers(0, 160 if trial % 2 else len(whole), 3):
            content[place] = random.integers(256)
        path.write_bytes(content)
        try:
            outcomes.add(bool(mlcsim.read_log(path).beams))
        except InputError:
            outcomes.add(False)
    assert False in outcomes


def test_an_edited_trajectory_log_says_so(tmp_path):
    path = trajectory_log(tmp_path / "x.bin", **sweep())
    assert mlcsim.read_log(path).notes == ()
    path.write_bytes(path.read_bytes().replace(b"Quixote", b"Nobody!"))
    assert "checksum" in mlcsim.read_log(path).notes[0]


@each_format
def test_no_name_from_a_header_reaches_any_output(cli, tmp_path, name):
    path = WRITERS[name](tmp_path / name, **sweep())
    texts = [cli("log", path).out, cli("log", path, "--json", "--samples", "s.csv").out]
    texts.append((tmp_path / "s.csv").read_text())
    assert all(texts)
    assert not any("quixot" in text.lower() for text in texts)


def test_what_follows_the_end_of_a_trajectory_log_is_not_dropped_in_silence(tmp_path):
    path = trajectory_log(tmp_path / "x.bin", **sweep())
    path.write_bytes(2 * path.read_bytes())
    assert "after the log's end" in mlcsim.read_log(path).notes[0]
