"""Portal images made by brute force, with none of mlcsim's integrator, blur or geometry."""

import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ImplicitVRLittleEndian, RTImageStorage, generate_uid
from scipy.ndimage import gaussian_filter, map_coordinates

import mlcsim

TRUEBEAM = "truebeam-millennium120"
PATIENT = "Zebedee^Quirk"
EDGES = mlcsim.load_machine(TRUEBEAM).mlc.layer_edges_mm[0]
PIXEL_MM = 0.5
CENTRES = PIXEL_MM * (np.arange(-200, 200) + 0.5)

TRUE_PANEL = {
    "gain": 1.0,
    "off_axis_ratios": [1.0],
    # That of `exposure`, with the pixels of the image and of the comparison added in quadrature.
    "core_mm": 1.1,
    "halo_share": 0.15,
    "halo_mm": 8.0,
    "tail_share": 0.0,
    "y_stretch": 1.0,
    "dosimetric_gap_mm": 1.2,
    "transmission": 0.012,
    "tip_share": 0.0,
    "edge_leakage_mm": 0.0,
}


def true_machine(**changes):
    """Return a machine with the panel that `exposure` imitates."""
    return mlcsim.load_machine(TRUEBEAM, {"mlc.tongue_groove_mm": 0, "panel": TRUE_PANEL | changes})


def mlc_beam(mu, left, right, x_jaws=(-50, 50), y_jaws=(-40, 40), **fields):
    """Return a Millennium beam. Tips are `[point]` for all pairs alike, or `[point, pair]`."""
    left, right = (
        np.broadcast_to(np.reshape(tips, (len(mu), -1)), (len(mu), 60)) for tips in (left, right)
    )
    layers = (mlcsim.Layer(EDGES, left, right),)
    jaws = {"x_jaws_mm": [x_jaws] * len(mu), "y_jaws_mm": [y_jaws] * len(mu)}
    return mlcsim.Beam(mu, layers, **jaws, **{"energy_mv": 6.0} | fields)


def open_field(**fields):
    return mlc_beam([0, 100], [-60, -60], [60, 60], **{"number": 2} | fields)


def sweep(mu=200, wider_mm=0.0, **fields):
    """Return a gap of 10 mm that crosses part of the field, and of 20 mm above y = 10."""
    half = np.where(EDGES[:-1] >= 10, 10.0, 5.0) + wider_mm / 2
    return mlc_beam([0, mu], [-35 - half, 20 - half], [-35 + half, 20 + half], **fields)


def lopsided(**fields):
    """Return an L with its corner at (-20, -10), a long arm along +x and a short one along +y."""
    right = np.select([EDGES[:-1] < -10, EDGES[:-1] < 5, EDGES[:-1] < 25], [-20, 45, -5], -20)
    return mlc_beam([0, 100], [-20, -20], [right, right], **fields)


def exposure(beam, gap_mm=1.2, transmission=0.012):
    """Return the MU on `CENTRES` in the collimator's axes, as `TRUE_PANEL` sees a beam of two points."""
    (layer,) = beam.layers
    # Each different motion of a pair is followed once, in 200 steps.
    tips = np.vstack((layer.left_mm, layer.right_mm))
    motions, motion_of_pair = np.unique(tips, axis=1, return_inverse=True)
    moments = (np.arange(200)[:, None, None] + 0.5) / 200
    left, right = (
        first[:, None] + moments * (last - first)[:, None]
        for first, last in (motions[:2], motions[2:])
    )
    lit_from = np.maximum(left - gap_mm / 2, CENTRES - PIXEL_MM / 2)
    lit_to = np.minimum(right + gap_mm / 2, CENTRES + PIXEL_MM / 2)
    open_share = ((lit_to - lit_from).clip(0) / PIXEL_MM).mean(axis=0)
    share = open_share[motion_of_pair.ravel()[np.searchsorted(EDGES, CENTRES) - 1]]
    in_x, in_y = (
        (jaws[0, 0] < CENTRES) & (jaws[0, 1] > CENTRES) for jaws in (beam.x_jaws_mm, beam.y_jaws_mm)
    )
    mu = beam.total_mu * (transmission + (1 - transmission) * share) * in_x * in_y[:, None]
    core, halo = (gaussian_filter(mu, mm / PIXEL_MM, mode="constant") for mm in (1.0, 8.0))
    return 0.85 * core + 0.15 * halo


def dicom_image(
    beam,
    mu=None,
    *,
    sid_mm=1500.0,
    translation_mm=(12.0, -7.0),
    sag_mm=(0.0, 0.0),
    roll_deg=0.0,
    raw=None,
    **elements,
):
    """Return an RT Image of a beam, or of `mu`, which is laid out as by `exposure`.

    The field lands `sag_mm` and `roll_deg` from where the file says. `raw` is the counts for no dose
    and for the most dose. An element that is given as None is left out.
    """
    mu = exposure(beam) if mu is None else mu
    rows, columns, pitch, magnification = 280, 300, 1.0, sid_mm / 1000
    first = -pitch * (columns - 1) / 2, pitch * (rows - 1) / 2
    x = (first[0] + translation_mm[0] + pitch * np.arange(columns)) / magnification - sag_mm[0]
    y = (first[1] + translation_mm[1] - pitch * np.arange(rows)) / magnification - sag_mm[1]
    in_head = (x + 1j * y[:, None]) * np.exp(-1j * np.radians(beam.collimator_deg + roll_deg))
    places = [(part - CENTRES[0]) / PIXEL_MM for part in (in_head.imag, in_head.real)]
    cu = map_coordinates(mu, places, order=1) / 100 / magnification**2

    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    lowest, highest = raw or (60000, 1000)
    counts = np.rint(lowest + (highest - lowest) * cu / cu.max()).astype(np.uint16)
    image.set_pixel_data(counts, "MONOCHROME2", 16)
    slope = cu.max() / (highest - lowest)
    scale = {
        "RescaleType": "CU",
        "RescaleSlope": f"{slope:.8g}",
        "RescaleIntercept": f"{-slope * lowest:.8g}",
    }
    usual = {
        "SOPClassUID": RTImageStorage,
        "SOPInstanceUID": generate_uid(),
        "Modality": "RTIMAGE",
        "ImageType": ["ORIGINAL", "PRIMARY", "PORTAL"],
        "PatientName": PATIENT,
        "PatientID": "ID4711",
        "PatientBirthDate": "19550607",
        "RTImageLabel": "Zebedee",
        "RTImageDescription": PATIENT,
        "ContentDate": "20240305",
        "ContentTime": "171500.25",
        "ImagePlanePixelSpacing": [pitch, pitch],
        "RTImagePosition": list(first),
        "XRayImageReceptorTranslation": [*translation_mm, 1000 - sid_mm],
        "RadiationMachineSAD": 1000,
        "RTImageSID": sid_mm,
        "GantryAngle": float(beam.gantry_deg[-1]),
        "BeamLimitingDeviceAngle": beam.collimator_deg,
        "ReferencedBeamNumber": beam.number,
        "ExposureSequence": [recorded_exposure(beam)],
    }
    for keyword, value in (usual | ({} if raw else scale) | elements).items():
        if value is not None:
            setattr(image, keyword, value)
        elif keyword in image:
            delattr(image, keyword)
    return image


def item(**elements):
    dataset = Dataset()
    dataset.update(elements)
    return dataset


def recorded_exposure(beam, kvp=6000):
    jaws = [
        item(RTBeamLimitingDeviceType=kind, LeafJawPositions=positions[0].tolist())
        for kind, positions in (("ASYMX", beam.x_jaws_mm), ("Y", beam.y_jaws_mm))
    ]
    return item(KVP=kvp, MetersetExposure=599.5, BeamLimitingDeviceSequence=jaws)


def save(image, path):
    path.parent.mkdir(exist_ok=True)
    pydicom.dcmwrite(path, image, enforce_file_format=True)
    return path
