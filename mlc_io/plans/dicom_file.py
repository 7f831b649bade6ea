"""Opening a DICOM file strictly, and taking values from it.

pydicom parses an element when it is first asked for, and has no error type of its own. So every
access goes through the functions here, which alone report a failure as damage to the file.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pydicom
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.sequence import Sequence
from pydicom.tag import BaseTag, Tag
from pydicom.uid import UID

from mlc_io.foreign import is_dicom
from mlc_model.arrays import Floats
from mlc_model.errors import InputError

CUT_SHORT = "the DICOM file is cut short or damaged ({}); export or copy it again"

_UNDEFINED_LENGTH = 0xFFFFFFFF
_SEQUENCE_ENDS = (b"\xfe\xff\xdd\xe0\0\0\0\0", b"\xff\xfe\xe0\xdd\0\0\0\0")


@contextmanager
def opened_dicom(data: bytes) -> Iterator[Dataset]:
    """Give a file's data set. It need have no preamble or file meta, but must end properly.

    pydicom's warnings are silenced within the block, because they may quote the patient's name.
    """
    if not is_dicom(data):
        raise InputError("this is not a DICOM file, plan JSON or a Varian .mlc file")
    with warnings.catch_warnings(action="ignore"):
        try:
            dataset = pydicom.dcmread(io.BytesIO(data), force=True)
        except Exception as error:
            raise _damage(error) from None
        if not _ends_properly(dataset, data):
            raise InputError(CUT_SHORT.format("it ends in the middle of an element"))
        yield dataset


def value(item: Dataset, keyword: str | BaseTag) -> Any:
    """Return an element's value as pydicom gives it, or None if it is absent."""
    tag = _tag(keyword)
    if tag not in item.keys():  # noqa: SIM118 (many times quicker than asking the data set)
        return None
    try:
        return item[tag].value
    except Exception as error:
        raise _damage(error) from None


def items(item: Dataset, keyword: str) -> list[Dataset]:
    """Return the items of a sequence; none if it is absent."""
    sequence = value(item, keyword)
    if sequence and not isinstance(sequence, Sequence):
        raise InputError(CUT_SHORT.format(f"{keyword} is not a sequence"))
    return list(sequence or ())


def text(item: Dataset, keyword: str) -> str:
    """Return a text value without its padding, or "" if it is absent."""
    return str(value(item, keyword) or "").strip()


def code(item: Dataset, keyword: str) -> str:
    """Return a text value in capitals, or "" if it is absent."""
    return text(item, keyword).upper()


def kind_of(dataset: Dataset) -> str:
    """Return what sort of DICOM file this is, such as "RT Plan"; "" if it does not say."""
    sop_class = text(dataset, "SOPClassUID")
    return UID(sop_class).name.removesuffix(" Storage") if sop_class else code(dataset, "Modality")


def private_text(item: Dataset, group: int, creator: str, element: int) -> str:
    """Return the text in a creator's private element, or "" if it is absent."""
    for tag in list(item.keys()):
        if tag.group == group and tag.is_private_creator and value(item, tag) == creator:
            # The creator's own element number is the high byte of those in its block.
            stored = value(item, Tag(group, tag.element << 8 | element)) or ""
            return stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)
    return ""


def numbers(item: Dataset, keyword: str) -> Floats | None:
    """Return the numbers in an element, or None if it is absent or empty.

    Numbers stored as text are parsed here, many times faster than by pydicom's number classes.
    """
    tag = _tag(keyword)
    if tag not in item.keys():  # noqa: SIM118
        return None
    element = item.get_item(tag, keep_deferred=True)
    stored: Any
    if isinstance(element, RawDataElement) and _is_number_text(tag, element.VR):
        digits = (element.value or b"").strip(b" \0")
        stored = digits.split(b"\\") if digits else None
    else:
        stored = value(item, tag)
    if stored is None or stored == "":
        return None
    try:
        values = np.array(stored, np.float64, ndmin=1)
    except (ValueError, TypeError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"{keyword} holds something that is not a number")
    return values if values.size else None


def number(item: Dataset, keyword: str) -> float | None:
    """Return a single number, or None if it is absent or empty."""
    values = numbers(item, keyword)
    return None if values is None else float(values[0])


def whole_number(item: Dataset, keyword: str) -> int | None:
    """Return a single integer, or None if it is absent or empty."""
    stated = number(item, keyword)
    return None if stated is None else int(stated)


def required_number(item: Dataset, keyword: str) -> int:
    """Return an integer without which the file makes no sense."""
    stated = whole_number(item, keyword)
    if stated is None:
        raise InputError(CUT_SHORT.format(f"a {keyword} is missing"))
    return stated


def carried(points: list[Dataset], keyword: str) -> Floats | None:
    """Return a value at each control point, or None if no point states it.

    A point states only what changes, so a value holds until the next one. The first that is stated
    also holds for any points before it.
    """
    stated = [number(point, keyword) for point in points]
    current = next((each for each in stated if each is not None), None)
    if current is None:
        return None
    values = np.empty(len(points))
    for index, each in enumerate(stated):
        if each is not None:
            current = each
        values[index] = current
    return values


def _ends_properly(dataset: Dataset, data: bytes) -> bool:
    """pydicom stops quietly where a file ends, which would make a cut file a shorter plan."""
    syntax = value(dataset.file_meta, "TransferSyntaxUID")
    if syntax == pydicom.uid.DeflatedExplicitVRLittleEndian:
        return True  # Unpacking has already failed if it was cut.
    tags = list(dataset.keys())
    last = dataset.get_item(tags[-1], keep_deferred=True) if tags else None
    if isinstance(last, RawDataElement) and last.length != _UNDEFINED_LENGTH:
        end = last.value_tell + last.length
        return end <= len(data) and not data[end:].strip(b"\0\r\n")
    return data.endswith(_SEQUENCE_ENDS)


def _damage(error: Exception) -> Exception:
    """Return what to raise for pydicom's failure. Its text is left out, since it may quote a name."""
    if isinstance(error, MemoryError):
        return error
    return InputError(CUT_SHORT.format(type(error).__name__))


@cache
def _tag(keyword: str | BaseTag) -> BaseTag:
    return Tag(keyword)


@cache
def _is_number_text(tag: BaseTag, stated_vr: str | None) -> bool:
    vr = pydicom.datadict.dictionary_VR(tag) if stated_vr in (None, "UN") else stated_vr
    return vr in ("DS", "IS")
