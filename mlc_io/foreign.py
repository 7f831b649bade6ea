"""Telling a file's kind from its start, and naming one that is given where it does not belong."""

import re
from pathlib import Path

from mlc_io.files import encoding_of
from mlc_model.errors import InputError

_PICTURE = "save its values as CSV or .npy"
_LOG = "read it with 'mlcsim log'"
_SIGNATURES = (
    (rb"\x89PNG\r\n", "a PNG image", _PICTURE),
    (rb"\xff\xd8\xff", "a JPEG image", _PICTURE),
    (rb"II\*\0|MM\0\*", "a TIFF image", _PICTURE),
    (rb"GIF8[79]a", "a GIF image", _PICTURE),
    (rb"BM....\0\0\0\0", "a BMP image", _PICTURE),
    (rb"P[25]\s+(#.*\n)?\d+\s+\d+\s+\d+\s", "a PGM image", _PICTURE),
    (rb"%PDF-", "a PDF document", "export the data themselves"),
    (rb"\x1f\x8b\x08", "compressed with gzip", "unpack it first"),
    (rb"\xd0\xcf\x11\xe0", "an old .xls workbook", "save it as .xlsx or CSV"),
    (rb"Octave-1-[LB]", "in Octave's binary format", "save it again with the '-v7' flag"),
    (rb"\x89HDF\r\n", "an HDF5 file, but not MATLAB's", "save it as .npy, or with save -v7"),
    (rb"VOSTL", "a Varian trajectory log", _LOG),
    (rb"[AB]\r?\n([^\n]*\n){2}\d+\r?\n\d+\r?\n\d\r?\n\d+(,-?\d+){20}", "a Varian DynaLog", _LOG),
)
_TEXT_SIGNATURES = (
    (
        r"Eclipse - MLCPlan serialization",
        "a table of leaf positions from Eclipse (an MLCPlan serialization)",
        "export the plan as a DICOM RT Plan",
    ),
    (
        r"^\W*Data_layout\s*=",
        "a breathing trace from Varian's RPM",
        "name it as the file of a gating fault",
    ),
)
_SUFFIXES = {".trf": ("an Elekta TRF log", _LOG), ".dlg": ("a Varian DynaLog", _LOG)}
_HEAD_BYTES = 4096
_DICOM_PREAMBLE_BYTES = 128
_BARE_DICOM_STARTS = (b"\x08\x00", b"\x02\x00", b"\x00\x08")
"""The group of the first tag in a file that has no preamble, in either byte order."""


def is_dicom(data: bytes) -> bool:
    """Return whether a file starts as DICOM does, with a preamble or without."""
    return data.startswith(b"DICM", _DICOM_PREAMBLE_BYTES) or data.startswith(_BARE_DICOM_STARTS)


def first_text(data: bytes) -> str:
    """Return the start of a file as text, whatever the file holds."""
    start = data[:_HEAD_BYTES]
    return start.decode(encoding_of(start), errors="replace").lstrip("\ufeff")


def refuse_foreign(data: bytes, path: Path, wanted: str) -> None:
    """Raise InputError, naming the format, if the file is of a known kind that is no map or plan."""
    known = _SUFFIXES.get(path.suffix.lower())
    for signature, name, remedy in _SIGNATURES:
        if re.match(signature, data[:_HEAD_BYTES], re.DOTALL):
            known = name, remedy
    for pattern, name, remedy in _TEXT_SIGNATURES:
        if re.search(pattern, first_text(data), re.IGNORECASE | re.MULTILINE):
            known = name, remedy
    if known:
        name, remedy = known
        raise InputError(f"this is {name}, and cannot be read as {wanted}; {remedy}")
