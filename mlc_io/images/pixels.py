"""The pixel values of an RT Image: decoding them, their polarity, and dead pixels."""

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import UID, ExplicitVRBigEndian, ImplicitVRLittleEndian
from scipy.ndimage import distance_transform_edt, grey_closing, grey_opening

from mlc_io.plans.dicom_file import CUT_SHORT, text, whole_number
from mlc_model.arrays import Bools, Floats
from mlc_model.errors import InputError
from mlc_model.limits import MAX_PIXELS

_FEWEST_PIXELS_A_SIDE = 16
_OUTLYING_PERCENT = 0.02
"""So many of the pixels at either end of the range are left out of it, since they may be dead."""
_DEAD_PIXEL_STEP = 0.25
"""A pixel is dead if it lies beyond all its neighbours by this share of the image's range."""
_BACKGROUND_BAND = 0.4
"""The unexposed part of a panel reads within this share of the range from one of its ends."""


def stored_values(dataset: Dataset) -> Floats:
    """Return the one grey frame of an image, as it is stored."""
    rows, columns = (whole_number(dataset, keyword) or 0 for keyword in ("Rows", "Columns"))
    if "PixelData" not in dataset or not rows or not columns:
        raise InputError(CUT_SHORT.format("it has no pixels"))
    frames = whole_number(dataset, "NumberOfFrames") or 1
    if frames != 1:
        raise InputError(
            f"this is a cine image of {frames} frames, which need not add up to the whole beam; "
            "acquire one integrated (dosimetry) image"
        )
    if (whole_number(dataset, "SamplesPerPixel") or 1) != 1:
        raise InputError("this image is in colour, as a screenshot is; export the original image")
    if min(rows, columns) < _FEWEST_PIXELS_A_SIDE or rows * columns > MAX_PIXELS:
        raise InputError(f"an image of {rows} by {columns} pixels cannot be a portal image")

    syntax = text(dataset.file_meta, "TransferSyntaxUID")
    if not syntax:
        # pydicom needs a syntax to decode pixels, and a file with no file meta states none.
        is_little_endian = dataset.original_encoding[1]
        dataset.file_meta.TransferSyntaxUID = (
            ImplicitVRLittleEndian if is_little_endian else ExplicitVRBigEndian
        )
    is_compressed = UID(syntax).is_transfer_syntax and UID(syntax).is_compressed
    try:
        values = dataset.pixel_array
    except MemoryError:
        raise
    except Exception:
        # pydicom's text is left out, since it may quote the file's content.
        if is_compressed:
            raise InputError(
                f"the pixels cannot be unpacked from {UID(syntax).name}; export the image uncompressed"
            ) from None
        raise InputError(CUT_SHORT.format("its pixels do not fit their description")) from None
    # pydicom drops what is left over, but a wrong count of columns would shear the image.
    spare_bytes = 0 if is_compressed else len(dataset.PixelData) - values.nbytes
    if values.shape != (rows, columns) or spare_bytes >= min(rows, columns):
        raise InputError(CUT_SHORT.format("it holds more pixels than it says"))
    return values.astype(np.float64)


def signal_range(values: Floats) -> tuple[float, float]:
    """Return the least and the greatest signal, without the few pixels that may be dead."""
    low, high = np.percentile(values, (_OUTLYING_PERCENT, 100 - _OUTLYING_PERCENT))
    return float(low), float(high)


def without_stuck_lines(values: Floats) -> tuple[Floats, int]:
    """Return the image with its stuck lines and clusters set to the nearest sound pixel, and their count.

    They are under three pixels wide, and lie beyond the rest of the image by more than its range.
    """
    # At the rim the filters mirror the image, which makes a line there twice as wide.
    inner = values[2:-2, 2:-2]
    low, high = grey_closing(inner, 3).min(), grey_opening(inner, 3).max()
    stuck = (values < 2 * low - high) | (values > 2 * high - low)
    if high <= low or not stuck.any():
        return values, 0
    nearest = distance_transform_edt(stuck, return_distances=False, return_indices=True)
    return values[tuple(nearest)], int(stuck.sum())


def without_dead_pixels(values: Floats, span: float) -> tuple[Floats, int]:
    """Return the image with each lone dead or hot pixel set to its neighbours' mean, and their count.

    The panel blurs too much for a beam to make such a pixel. `span` is the range of the signal.
    """
    around = np.pad(values, 1, mode="reflect")
    neighbours = np.stack(
        (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:])
    )
    step = _DEAD_PIXEL_STEP * span
    dead = (values > neighbours.max(axis=0) + step) | (values < neighbours.min(axis=0) - step)
    mended = values.copy()
    mended[dead] = neighbours[:, dead].mean(axis=0)
    return mended, int(dead.sum())


def falls_with_dose(values: Floats, unexposed: Bools, low: float, high: float) -> bool | None:
    """Return whether the unexposed pixels are the bright ones, or None if the image does not show."""
    if not unexposed.any():
        return None
    level = (np.median(values[unexposed]) - low) / (high - low)
    if _BACKGROUND_BAND < level < 1 - _BACKGROUND_BAND:
        return None
    return bool(level > 0.5)
