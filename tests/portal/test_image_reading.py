"""Reading RT Images: where the pixels land, what they are worth, and what is refused."""

import random
from datetime import datetime

import numpy as np
import pydicom
import pytest
from pydicom.uid import RLELossless, RTPlanStorage

import mlcsim

from portal_images import dicom_image, exposure, item, lopsided, recorded_exposure, save
from support import data

L_SHAPE = lopsided()
L_MU = exposure(L_SHAPE)


def value_at(image, x_mm, y_mm):
    row, column = np.searchsorted(image.y_edges_mm, y_mm), np.searchsorted(image.x_edges_mm, x_mm)
    return image.values[row - 1, column - 1]


def centroid(image):
    weights = np.where(image.values > image.values.max() / 2, 1.0, 0.0)
    x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (image.x_edges_mm, image.y_edges_mm))
    return np.array([weights.sum(axis=0) @ x, weights.sum(axis=1) @ y]) / weights.sum()


def assert_shows_the_l(image):
    # The arms are 65 x 15 mm around (12.5, -2.5) and 15 x 20 mm around (-12.5, 15), plus the gap.
    assert centroid(image) == pytest.approx([6.35, 1.8], abs=0.3)
    peak = image.values.max()
    assert min(value_at(image, 38, -3), value_at(image, -12, 18)) > 0.9 * peak
    assert max(value_at(image, -38, -3), value_at(image, -12, -18)) < 0.05 * peak


@pytest.mark.parametrize("collimator_deg", [0, 30, 90, 225, 270, 359.999])
def test_a_lopsided_field_lands_in_the_collimators_axes(image_of, collimator_deg):
    image = image_of(lopsided(collimator_deg=collimator_deg), L_MU)
    assert_shows_the_l(image)
    assert image.on_panel.all() == (collimator_deg not in (30, 225))


def test_the_collimator_turns_anticlockwise_in_the_stored_pixels():
    """This holds the tests' own builder to the convention: at 90 degrees, +x points up."""
    stored = dicom_image(lopsided(collimator_deg=90), L_MU, translation_mm=(0, 0), raw=(0, 1000))
    lit_rows = np.flatnonzero((stored.pixel_array > 500).any(axis=1))
    assert (139.5 - lit_rows[[0, -1]]) / 1.5 == pytest.approx([45, -20], abs=1.5)


def test_a_real_slit_at_225_degrees_lies_along_y():
    image = mlcsim.read_image(data("portal/H_slit225.dcm"))
    assert min(value_at(image, 0, y) for y in (-150, 0, 150)) > 50
    assert max(value_at(image, x, 0) for x in (-20, 20)) < 3


def test_a_real_reference_field_reads_its_mu():
    image = mlcsim.read_image(data("portal/H_10x10.dcm"))
    assert value_at(image, 0, 0) == pytest.approx(100, abs=2)


@pytest.mark.parametrize("sid_mm", [1000, 1500])
def test_calibrated_units_become_mu_at_any_distance(image_of, sid_mm):
    image = image_of(L_SHAPE, L_MU, sid_mm=sid_mm)
    assert image.calibrated
    assert image.values.max() == pytest.approx(L_MU.max(), rel=2e-3)
    assert (image.x_jaws_mm, image.y_jaws_mm, image.energy_mv) == ((-50, 50), (-40, 40), 6)
    assert image.taken == datetime(2024, 3, 5, 17, 15)


@pytest.mark.parametrize("raw", [(200, 9000), (16383, 15000)], ids=["rising", "falling"])
@pytest.mark.parametrize("has_jaws", [True, False])
def test_raw_counts_rise_with_the_dose_whatever_the_file_says(image_of, raw, has_jaws):
    elements = {} if has_jaws else {"ExposureSequence": None}
    image = image_of(L_SHAPE, L_MU, raw=raw, PixelIntensityRelationshipSign=1, **elements)
    assert not image.calibrated
    assert_shows_the_l(image)


def test_raw_counts_with_no_margin_need_their_sign(image_of):
    wide = {
        "ExposureSequence": [recorded_exposure(lopsided(x_jaws=(-200, 200), y_jaws=(-200, 200)))]
    }
    assert_shows_the_l(
        image_of(L_SHAPE, L_MU, raw=(900, 0), PixelIntensityRelationshipSign=-1, **wide)
    )
    with pytest.raises(mlcsim.InputError, match="whether they rise with the dose"):
        image_of(L_SHAPE, L_MU, raw=(900, 0), **wide)


@pytest.mark.parametrize(
    ("missing", "said"),
    [
        ("RTImagePosition", "taken as centred"),
        ("RadiationMachineSAD", "1000 mm"),
        ("RTImageSID", ""),
    ],
)
def test_what_can_be_inferred_may_be_missing(image_of, missing, said):
    image = image_of(L_SHAPE, L_MU, **{missing: None})
    assert_shows_the_l(image)
    assert said in " ".join(image.notes)


def flipped(image):
    image.set_pixel_data(image.pixel_array[::-1].copy(), "MONOCHROME2", 16)
    image.RTImageOrientation = [1, 0, 0, 0, 1, 0]
    image.RTImagePosition = [-149.5, -139.5]


def on_a_turned_panel(image):
    image.set_pixel_data(np.rot90(image.pixel_array, -1).copy(), "MONOCHROME2", 16)
    image.XRayImageReceptorAngle = 90
    image.RTImagePosition = [-139.5, 149.5]


def with_oblong_pixels(image):
    image.set_pixel_data(image.pixel_array[::2].copy(), "MONOCHROME2", 16)
    image.ImagePlanePixelSpacing = [2, 1]


def compressed(image):
    image.compress(RLELossless)


def with_one_frame(image):
    image.NumberOfFrames = 1


@pytest.mark.parametrize(
    "change", [flipped, on_a_turned_panel, with_oblong_pixels, compressed, with_one_frame]
)
def test_other_layouts_read_the_same(tmp_path, change):
    image = dicom_image(L_SHAPE, L_MU)
    change(image)
    assert_shows_the_l(mlcsim.read_image(save(image, tmp_path / "RI")))


def test_a_file_with_no_preamble_or_file_meta_is_read(tmp_path):
    image = dicom_image(L_SHAPE, L_MU)
    del image.file_meta
    pydicom.dcmwrite(tmp_path / "RI", image, implicit_vr=True, little_endian=True)
    assert_shows_the_l(mlcsim.read_image(tmp_path / "RI"))


def test_dead_pixels_are_mended_and_counted(tmp_path):
    image = dicom_image(L_SHAPE, L_MU, raw=(100, 2000))
    pixels = image.pixel_array.copy()
    pixels[5, 5], pixels[0, 80], pixels[138, 150] = 65535, 65535, 0
    image.set_pixel_data(pixels, "MONOCHROME2", 16)
    read = mlcsim.read_image(save(image, tmp_path / "RI"))
    assert_shows_the_l(read)
    assert read.notes[0].endswith(": 3")


@pytest.mark.parametrize("stuck", [np.s_[:, 40], np.s_[:2], np.s_[50:52, 60:62]])
def test_stuck_lines_and_clusters_are_mended(tmp_path, stuck):
    image = dicom_image(L_SHAPE, L_MU, raw=(16000, 14000))
    pixels = image.pixel_array.copy()
    pixels[stuck] = 0
    image.set_pixel_data(pixels, "MONOCHROME2", 16)
    read = mlcsim.read_image(save(image, tmp_path / "RI"))
    assert_shows_the_l(read)
    assert read.notes[0].endswith(f": {pixels[stuck].size}")


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ({"ImagePlanePixelSpacing": None}, "cannot be scaled: it states no pixel size"),
        ({"ImagePlanePixelSpacing": [0, 0]}, "its pixels are 0 by 0 mm"),
        ({"RTImageSID": None, "XRayImageReceptorTranslation": None}, "no distance from the source"),
        ({"RTImageSID": 150}, "RTImageSID is 150"),
        ({"RescaleSlope": None}, "no RescaleSlope"),
        ({"RescaleSlope": 1e200}, "is absurd"),
        ({"RescaleType": None, "PixelIntensityRelationship": "LOG"}, "logarithmic"),
        ({"RTImagePosition": [1, 2, 3]}, "should hold 2 numbers"),
        ({"RTImagePosition": [2000, 0]}, "from the beam's axis"),
        ({"RTImagePlane": "NON_NORMAL"}, "not square to the beam"),
        ({"RTImageOrientation": [1, 0, 0, 0, 0, -1]}, "RTImageOrientation"),
        ({"ExposureSequence": [item(KVP=100)]}, r"kV image \(100 kV\)"),
        ({"ExposureSequence": [item(KVP=6000)] * 2}, "2 exposures"),
        ({"ImageType": ["DERIVED", "SECONDARY", "DRR"]}, "computed from CT"),
        ({"ImageType": ["DERIVED", "SECONDARY", "PORTAL", "CALCULATED_DOSE"]}, "prediction"),
        ({"SOPClassUID": RTPlanStorage, "Modality": "RTPLAN"}, "RT Plan, not an RT Image"),
        ({"NumberOfFrames": 2, "Rows": 140}, "cine image of 2 frames"),
        ({"SamplesPerPixel": 3}, "in colour"),
        ({"Rows": 60000, "Columns": 60000}, "cannot be a portal image"),
        ({"Rows": 300}, "damaged"),
        ({"Rows": 140}, "damaged"),
        ({"Rows": 279}, "damaged"),
        ({"PixelData": None}, "no pixels"),
        ({"PixelData": bytes(2 * 280 * 300)}, "blank"),
    ],
)
def test_an_image_that_cannot_be_used_says_why(image_of, elements, message):
    with pytest.raises(mlcsim.InputError, match=rf"RI\.dcm: .*{message}"):
        image_of(L_SHAPE, L_MU, **elements)


def test_damage_gives_an_input_error_that_names_no_patient(tmp_path):
    whole = save(dicom_image(L_SHAPE, L_MU), tmp_path / "RI").read_bytes()
    header, chance = len(whole) - 2 * 280 * 300, random.Random(1)
    for length in (0, 100, 140, header // 2, header, len(whole) - 2):
        (tmp_path / "RI").write_bytes(whole[:length])
        with pytest.raises(mlcsim.InputError):
            mlcsim.read_image(tmp_path / "RI")
    for _ in range(20):
        damaged = bytearray(whole)
        damaged[chance.randrange(132, header)] = chance.randrange(256)
        (tmp_path / "RI").write_bytes(damaged)
        try:
            said = repr(mlcsim.read_image(tmp_path / "RI"))
        except mlcsim.InputError as error:
            said = str(error)
        assert "Zebedee" not in said
