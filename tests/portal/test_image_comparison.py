"""Judging images, and calibrating a panel, on images whose truth is known and on real ones."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mlcsim
from benchmarks import bench_portal
from machine_profiles.writer import profile_toml

from portal_images import (
    CENTRES,
    TRUEBEAM,
    exposure,
    lopsided,
    mlc_beam,
    open_field,
    recorded_exposure,
    sweep,
    true_machine,
)
from support import data

MACHINE = true_machine()
SWEEP = sweep()
SWEEP_MU = exposure(SWEEP)


def failures(result):
    assert not result.passed
    return " ".join(result.failures)


@pytest.mark.parametrize("collimator_deg", [0, 45, 90, 200])
def test_a_right_image_passes_and_its_mirror_images_fail(image_of, collimator_deg):
    beam = lopsided(collimator_deg=collimator_deg)
    mu = exposure(beam)
    tight = {"gamma_percent": 1, "gamma_distance_mm": 0.5}
    result = mlcsim.compare_image(image_of(beam, mu), beam, MACHINE, tight)
    assert (result.passed, result.gamma_pass_percent, result.notes) == (True, 100, ())
    assert result.mean_error_percent == pytest.approx(0, abs=0.2)
    assert [*result.shift_mm, result.turn_deg] == pytest.approx([0, 0, 0], abs=0.05)
    for mirrored in (mu[::-1], mu[:, ::-1]):
        assert not mlcsim.compare_image(image_of(beam, mirrored), beam, MACHINE).passed


def test_an_image_with_no_collimator_angle_takes_the_beams(image_of):
    beam = lopsided(collimator_deg=60)
    result = mlcsim.compare_image(image_of(beam, BeamLimitingDeviceAngle=None), beam, MACHINE)
    assert result.passed
    assert "no collimator angle" in str(result)


def test_the_shift_and_the_turn_are_found(image_of):
    beam = sweep(collimator_deg=90)
    image = image_of(beam, SWEEP_MU, sag_mm=(1.2, -0.7), roll_deg=0.6)
    result = mlcsim.compare_image(image, beam, MACHINE)
    assert (result.passed, result.gamma_pass_percent) == (True, 100)
    # At collimator 90, the collimator's x is the gantry's y.
    assert [*result.shift_mm, result.turn_deg] == pytest.approx([-0.7, -1.2, 0.6], abs=0.04)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"sag_mm": (0, 2.3)}, "shift of 2.3"),
        ({"sag_mm": (-8, 6)}, "shift of 9.9"),
        ({"sag_mm": (4, 0), "RTImagePosition": None}, "limit is 3.5 mm"),
        ({"roll_deg": -1.5}, "turn of -1.4"),
    ],
)
def test_registration_hides_no_offset(image_of, options, reason):
    assert reason in failures(
        mlcsim.compare_image(image_of(SWEEP, SWEEP_MU, **options), SWEEP, MACHINE)
    )


@pytest.mark.parametrize("mm", [3, -3])
def test_jaws_that_stay_hide_no_shift_of_the_leaves(image_of, mm):
    # A narrow stripe in a bright field, so that the jaws' edges decide the whole image's shift.
    beam = mlc_beam([0, 100, 100, 120], [-90, -90, -6, -6], [90, 90, 6, 6])
    stripe = mlc_beam([0, 20], [mm - 6] * 2, [mm + 6] * 2)
    mu = exposure(mlc_beam([0, 100], [-90] * 2, [90] * 2)) + exposure(stripe)
    assert "leaves' pattern" in failures(mlcsim.compare_image(image_of(beam, mu), beam, MACHINE))


def test_a_real_image_shows_a_shift_of_the_leaves_alone():
    t2, t3 = (mlcsim.read_plan(data(f"portal/plan_{name}.dcm")).beams for name in ("T2", "T3"))
    *fitted, image = (mlcsim.read_image(data(f"portal/A_{n}.dcm")) for n in ("T2", "T2open", "T3"))
    machine = mlcsim.calibrate_panel(zip(fitted, t2, strict=True), TRUEBEAM).machine
    (leaves,) = t3[0].layers
    for mm in (3, -3):
        moved = replace(leaves, left_mm=leaves.left_mm + mm, right_mm=leaves.right_mm + mm)
        result = mlcsim.compare_image(image, replace(t3[0], layers=(moved,)), machine)
        assert "leaves' pattern" in failures(result)


def test_no_more_than_the_limit_is_taken_out(image_of):
    image = image_of(SWEEP, SWEEP_MU, sag_mm=(0, 8))
    assert mlcsim.compare_image(image, SWEEP, MACHINE).gamma_pass_percent < 90
    assert (
        mlcsim.compare_image(image, SWEEP, MACHINE, {"max_shift_mm": 9}).gamma_pass_percent == 100
    )


@pytest.mark.parametrize(
    ("beam", "reason"),
    [
        (sweep(mu=206), "% below the prediction"),
        (sweep(wider_mm=-0.5), "% above the prediction"),
        (sweep(collimator_deg=3), "collimator 0, and beam 1 has 3"),
        (sweep(y_jaws=(-36, 44)), "jaws are shifted by 4.0 mm"),
        (open_field(), "pass gamma"),
    ],
    ids=["mu", "gap", "collimator", "jaws", "another"],
)
def test_a_wrong_beam_fails(image_of, beam, reason):
    assert reason in failures(mlcsim.compare_image(image_of(SWEEP, SWEEP_MU), beam, MACHINE))


def test_a_leaf_in_an_open_field_fails_as_a_patch_but_a_dead_line_does_not(image_of):
    beam, x, y = open_field(), CENTRES, CENTRES[:, None]
    mu = exposure(beam)
    shadow = (x > 25) & (y > 10) & (y < 15)
    result = mlcsim.compare_image(image_of(beam, mu * np.where(shadow, 0.2, 1)), beam, MACHINE)
    assert result.gamma_pass_percent > 95
    assert "is cold" in failures(result)
    assert mlcsim.compare_image(image_of(beam, mu * (abs(y - 12) > 0.5)), beam, MACHINE).passed


def test_radiation_far_from_the_field_is_judged(image_of):
    stray = 30 * (np.hypot(CENTRES - 85, CENTRES[:, None] - 70) < 8)
    result = mlcsim.compare_image(image_of(SWEEP, SWEEP_MU + stray), SWEEP, MACHINE)
    assert "is hot" in failures(result)


def test_the_images_own_jaws_are_used_and_that_is_said(image_of):
    image = image_of(sweep(y_jaws=(-60, 40)))
    strict = mlcsim.compare_image(image, SWEEP, MACHINE, {"max_jaw_difference_mm": 2})
    assert "a jaw is 20.0 mm" in failures(strict)
    result = mlcsim.compare_image(image, SWEEP, MACHINE)
    assert result.passed
    assert "other jaws" in result.summary
    assert "Y jaws are at -60.0 and 40.0 mm, and the beam's at -40.0 and 40.0" in str(result)


def test_raw_counts_are_judged_by_shape_and_that_is_said(image_of):
    image = image_of(SWEEP, SWEEP_MU, raw=(16383, 15000))
    result = mlcsim.compare_image(image, sweep(mu=300), MACHINE)
    assert (result.passed, result.by_shape, result.mean_error_percent) == (True, True, None)
    assert "by shape only" in result.summary
    assert not mlcsim.compare_image(image, lopsided(), MACHINE).passed


def test_a_field_that_overhangs_the_panel_is_judged_in_part(image_of):
    result = mlcsim.compare_image(
        image_of(SWEEP, SWEEP_MU, translation_mm=(0, 140)), SWEEP, MACHINE
    )
    assert result.passed
    assert result.on_panel_percent == pytest.approx(50, abs=6)
    assert "part of the field only" in result.summary
    with pytest.raises(mlcsim.InputError, match="falls on the panel"):
        mlcsim.compare_image(image_of(SWEEP, SWEEP_MU, translation_mm=(0, 185)), SWEEP, MACHINE)


def test_a_typical_panel_takes_the_leaves_of_the_beams_energy(image_of):
    ten = sweep(energy_mv=10)
    image = image_of(ten, SWEEP_MU, ExposureSequence=[recorded_exposure(ten, 10000)])
    six_only = true_machine(energy="6X")
    wider = mlcsim.load_machine(six_only, {"energy.10X.dosimetric_gap_mm": 3})
    usual, wide = (mlcsim.compare_image(image, ten, machine) for machine in (six_only, wider))
    assert usual.typical_panel and "typical panel" in usual.summary
    assert wide.mean_error_percent < usual.mean_error_percent - 5
    with pytest.raises(mlcsim.InputError, match="another beam: it was taken at 10 MV"):
        mlcsim.compare_image(image, SWEEP, six_only)


def test_the_tilt_stays_with_the_panel_as_the_collimator_turns(image_of):
    beam = open_field(collimator_deg=90)
    image = image_of(beam, exposure(beam) * (1 + 0.1 * CENTRES / 100))
    tight = {"gamma_percent": 0.5}
    assert mlcsim.compare_image(image, beam, true_machine(tilt=0.1), tight).passed
    assert not mlcsim.compare_image(image, beam, true_machine(tilt=-0.1), tight).passed


def test_leaves_that_travel_along_y_give_the_transposed_image(image_of):
    machine = true_machine(edge_leakage_mm=0.02, tip_share=0.1)
    along_y = replace(SWEEP, leaf_axis="y", x_jaws_mm=SWEEP.y_jaws_mm, y_jaws_mm=SWEEP.x_jaws_mm)
    usual = mlcsim.compare_image(image_of(SWEEP, SWEEP_MU), SWEEP, machine)
    turned = mlcsim.compare_image(image_of(along_y, SWEEP_MU.T), along_y, machine)
    assert turned.passed
    np.testing.assert_allclose(turned.predicted.T, usual.predicted, atol=1e-9)


def test_a_limit_that_is_off_is_null_in_json(image_of):
    off = {"max_mean_error_percent": np.inf}
    result = mlcsim.compare_image(image_of(SWEEP, SWEEP_MU), SWEEP, MACHINE, off)
    assert (
        json.loads(json.dumps(result.to_dict(), allow_nan=False))["criteria"][
            "max_mean_error_percent"
        ]
        is None
    )


@pytest.mark.parametrize(
    ("gap_mm", "transmission", "options"),
    [
        (0.4, 0.02, {}),
        (1.8, 0.009, {"raw": (16383, 2000), "RTImagePosition": None, "sag_mm": (1, -2.5)}),
    ],
    ids=["calibrated", "raw"],
)
def test_a_known_gap_and_transmission_are_recovered(
    image_of, tmp_path, gap_mm, transmission, options
):
    noise = 1 + 0.003 * np.random.default_rng(1).standard_normal(SWEEP_MU.shape)
    pairs = [
        (image_of(beam, 1.07 * noise * exposure(beam, gap_mm, transmission), **options), beam)
        for beam in (SWEEP, open_field(), sweep(mu=90, wider_mm=-6, collimator_deg=90))
    ]
    start = mlcsim.load_machine(TRUEBEAM, {"mlc.tongue_groove_mm": 0})
    found = mlcsim.calibrate_panel(pairs[:2], start)
    assert found.panel.dosimetric_gap_mm == pytest.approx(gap_mm, abs=0.05)
    assert found.panel.transmission == pytest.approx(transmission, abs=0.001)
    assert found.panel.gain == pytest.approx(1 if options else 1.07, abs=0.005)
    assert ("panel.gain" in found.machine.assumed) == bool(options)
    assert found.machine.mlc == start.mlc

    (tmp_path / "fitted.toml").write_text(profile_toml(found.machine))
    assert mlcsim.load_machine(tmp_path / "fitted.toml") == found.machine
    unseen = mlcsim.compare_image(*pairs[2], found.machine)
    assert unseen.gamma_pass_percent == 100
    assert unseen.shift_mm == pytest.approx((0, 0), abs=0.1)


def test_leakage_beyond_a_narrow_mlc_is_fitted(image_of):
    """The leaves end at 50 mm, so the jaw alone shields from 70 mm on."""
    narrow = mlcsim.load_machine(true_machine(), {"mlc.leaf_widths_mm": "20x5"})
    beyond = (np.abs(CENTRES) < 50) & (np.abs(CENTRES[:, None]) > 70)
    leak = gaussian_filter(0.02 * beyond, 20, mode="nearest")
    pairs = []
    for beam in (sweep(wider_mm=-6), open_field()):
        image = image_of(beam, exposure(beam) + beam.total_mu * leak, translation_mm=(0, 0))
        (wide,) = beam.layers
        leaves = mlcsim.Layer(wide.edges_mm[20:41], wide.left_mm[:, 20:40], wide.right_mm[:, 20:40])
        pairs.append((image, replace(beam, layers=(leaves,))))
    found = mlcsim.calibrate_panel(pairs, narrow)
    assert found.panel.jaw_leakage == pytest.approx(0.02, abs=0.001)
    assert mlcsim.compare_image(*pairs[0], found.machine).passed


def test_a_calibration_refuses_images_that_cannot_give_one(image_of):
    moving, still = (image_of(SWEEP, SWEEP_MU), SWEEP), (image_of(open_field()), open_field())
    for pairs, message in [
        ([], "need an open field"),
        ([moving], "need an open field"),
        ([still], "all of open fields"),
        (moving, "a list of pairs"),
        ([moving, (still[0], replace(still[1], fluence_mode="FFF"))], "6FFF and 6X"),
        ([moving, (still[0], open_field(collimator_deg=90))], "image 2: it is of another beam"),
        ([(moving[0], lopsided()), still], "image 1: no panel fits it"),
    ]:
        with pytest.raises(mlcsim.InputError, match=message):
            mlcsim.calibrate_panel(pairs, TRUEBEAM)


def test_a_real_panel_fitted_on_one_plan_predicts_another_and_tells_wrong_plans():
    data("portal")
    machine = mlcsim.calibrate_panel(bench_portal.imaged("A", "T2"), TRUEBEAM).machine
    image, beam = bench_portal.imaged("A", "T3")[0]
    result = mlcsim.compare_image(image, beam, machine)
    assert result.passed and abs(result.mean_error_percent) < 1
    assert mlcsim.compare_image(image, beam, machine, {"gamma_percent": 2}).gamma_pass_percent > 90
    for name, wrong in bench_portal.wrong_plans(beam).items():
        assert not mlcsim.compare_image(image, wrong, machine).passed, name
