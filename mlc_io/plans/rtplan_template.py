"""What an export takes from an existing plan, so that it joins that plan's case."""

import re
from dataclasses import dataclass
from typing import Any

from pydicom.dataset import Dataset
from pydicom.multival import MultiValue

from mlc_io.files import PathLike, read_bytes
from mlc_io.plans.dicom_file import (
    code,
    items,
    kind_of,
    numbers,
    opened_dicom,
    text,
    value,
    whole_number,
)
from mlc_io.plans.rtplan_reader import patient_position
from mlc_model.errors import InputError, located

_COPIED = (
    "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex",
    "StudyInstanceUID", "StudyID", "StudyDate", "StudyTime", "StudyDescription", "AccessionNumber",
    "ReferringPhysicianName", "FrameOfReferenceUID", "PositionReferenceIndicator",
)  # fmt: skip
_DATE = r"\d{4}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_VALID = {
    "PatientSex": "[MFO]",
    "PatientBirthDate": _DATE,
    "StudyDate": _DATE,
    "StudyTime": r"\d\d(\d\d(\d\d(\.\d{1,6})?)?)?",
}
"""Anonymisers leave words such as ANON in these, which a planning system would refuse."""


@dataclass(frozen=True)
class Template:
    """An existing plan's case, and its values for settings that an export may lack.

    `elements` holds the patient, study and frame of reference by keyword. `structure_set` is the
    SOP class and instance of the structure set, and `plan` those of the template itself. The sets
    hold what the treatment beams state.
    """

    elements: dict[str, Any]
    structure_set: tuple[str, str] | None
    fractions: dict[int | None, int | None]
    isocentres_mm: set[tuple[float, ...]]
    patient_positions: set[str]
    energies_mv: set[float]
    plan: tuple[str, str]


def read_template(path: PathLike) -> Template:
    """Return what the RT Plan at `path` offers. Its beams need not be ones that mlcsim replays."""
    with located(f"the template {path}"):
        data = read_bytes(path)
        if data.lstrip().startswith(b"{"):
            raise InputError("plan JSON holds no patient or study; name a DICOM RT Plan")
        with opened_dicom(data) as dataset:
            return _template(dataset)


def _template(dataset: Dataset) -> Template:
    if code(dataset, "Modality") != "RTPLAN":
        raise InputError(f"this is a DICOM {kind_of(dataset)} file; name the case's RT Plan")
    if not text(dataset, "StudyInstanceUID"):
        raise InputError("it names no study, so there is no case to join")
    elements = {keyword: _plain(value(dataset, keyword)) for keyword in _COPIED}
    for keyword, pattern in _VALID.items():
        if not re.fullmatch(pattern, elements[keyword]):
            elements[keyword] = ""
    if not elements["FrameOfReferenceUID"]:
        del elements["FrameOfReferenceUID"], elements["PositionReferenceIndicator"]

    structure_set = None
    for item in items(dataset, "ReferencedStructureSetSequence"):
        structure_set = text(item, "ReferencedSOPClassUID"), text(item, "ReferencedSOPInstanceUID")
    fractions = {
        whole_number(group, "FractionGroupNumber"): whole_number(group, "NumberOfFractionsPlanned")
        for group in items(dataset, "FractionGroupSequence")
    }
    plan = text(dataset, "SOPClassUID"), text(dataset, "SOPInstanceUID")
    template = Template(elements, structure_set, fractions, set(), set(), set(), plan)
    for beam in items(dataset, "BeamSequence"):
        points = items(beam, "ControlPointSequence")
        if not points or code(beam, "TreatmentDeliveryType") not in ("TREATMENT", ""):
            continue
        if position := patient_position(dataset, beam):
            template.patient_positions.add(position)
        if (isocentre := numbers(points[0], "IsocenterPosition")) is not None:
            template.isocentres_mm.add(tuple(isocentre.tolist()))
        energy = numbers(points[0], "NominalBeamEnergy")
        if energy is not None and code(beam, "RadiationType") == "PHOTON":
            template.energies_mv.add(float(energy[0]))
    return template


def _plain(stored: Any) -> str:
    """Return a value as text, free of the template's character set."""
    if isinstance(stored, MultiValue):
        return "\\".join(map(str, stored))
    return "" if stored is None else str(stored)
