"""Writing a plan as an unapproved DICOM RT Plan: for a phantom, or for a template's case."""

import hashlib
import io
import warnings
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import UID, ImplicitVRLittleEndian, RTPlanStorage

from mlc_io.plans import rtplan_marks as marks
from mlc_io.plans.dicom_elements import SHORT_STRING, SHORT_TEXT, decimal, fitted_text, item
from mlc_io.plans.plan_json import plan_to_json
from mlc_io.plans.rtplan_beam_writer import beam_item
from mlc_io.plans.rtplan_defaults import completed
from mlc_io.plans.rtplan_template import Template
from mlc_io.plans.selection import by_beam
from mlc_model.errors import InputError, located
from mlc_model.plan import Beam, Plan, TreatmentUnit

VARIAN_TWO_LAYER_PLAN = UID("1.2.246.352.70.1.70")
"""The SOP class of Halcyon and Ethos plans. The standard's class has no name for a second layer."""
_HALCYON = TreatmentUnit("Varian Medical Systems", "RDS")
_HALCYON_PAIRS = (28, 29)

_REQUIRED_BUT_UNKNOWN = (
    "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "ReferringPhysicianName",
    "AccessionNumber", "OperatorsName", "RTPlanDate", "RTPlanTime",
)  # fmt: skip
_LONGEST_LINE = 200


def plan_to_dicom(
    plan: Plan, template: Template | None = None, machine_name: str | None = None
) -> tuple[bytes, list[str]]:
    """Return the file's bytes, and notes on what was made up, borrowed or left out.

    The same arguments always give the same bytes and UIDs.
    """
    if not plan.beams:
        raise InputError("a DICOM plan needs at least one beam")
    plan, notes = _with_distinct_numbers(plan)
    plan, made_up, borrowed = completed(plan, template)
    notes += [f"the export needed values that were made up, for {each}" for each in made_up]
    notes += [f"the export takes from the template, for {each}" for each in borrowed]
    notes += _left_out(plan)

    unit = _unit(plan, machine_name)
    case = (template.elements, template.structure_set) if template else None
    dataset = _header(f"{plan_to_json(plan)}{unit!r}{case}")
    dataset.RTPlanDescription = _description(plan, made_up)
    if plan.delivered:
        dataset.RTPlanLabel, dataset.RTPlanName = marks.DELIVERED_LABEL, marks.DELIVERED_NAME
    if any(len(beam.layers) == 2 for beam in plan.beams):
        dataset.SOPClassUID = VARIAN_TWO_LAYER_PLAN
    _add_beams(dataset, plan, unit)
    dataset.FractionGroupSequence = [
        _fraction_group(plan, group, fractions) for group, fractions in plan.fractions.items()
    ]
    if template:
        notes += _join_case(dataset, plan, template)

    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    file = io.BytesIO()
    dataset.save_as(file, enforce_file_format=True)
    return file.getvalue(), notes


def _with_distinct_numbers(plan: Plan) -> tuple[Plan, list[str]]:
    """Number the beams anew if two share a number, unless they are one beam in two groups."""
    first_with_number: dict[int, Beam] = {}
    places: set[tuple[int, int]] = set()
    for beam in plan.beams:
        first = first_with_number.setdefault(beam.number, beam)
        own_places = {(beam.number, group) for group in beam.groups}
        if own_places & places or not _same_but_for_mu(first, beam):
            beams = tuple(replace(each, number=k) for k, each in enumerate(plan.beams, 1))
            note = "two beams share a number, so the export numbers them all anew from 1"
            return replace(plan, beams=beams), [note]
        places |= own_places
    return plan, []


def _same_but_for_mu(first: Beam, second: Beam) -> bool:
    if first is second:
        return True
    if len(first.mu) != len(second.mu):
        return False
    if not np.allclose(first.mu * second.total_mu, second.mu * first.total_mu, rtol=1e-12, atol=0):
        return False
    in_first_group = replace(
        second,
        mu=first.mu,
        fraction_group=first.fraction_group,
        fractions=first.fractions,
        other_groups=first.other_groups,
    )
    return plan_to_json(Plan((first,))) == plan_to_json(Plan((in_first_group,)))


def _left_out(plan: Plan) -> list[str]:
    remarks = []
    for beam in plan.beams:
        remarks += [(beam.number, f"the {name} is not in the export") for name in beam.unmodelled]
        if any(layer.edges_assumed for layer in beam.layers):
            remarks.append((beam.number, "the widths of the leaves are assumed, not known"))
        if beam.time_s is not None:
            remarks.append((beam.number, "DICOM has no place for the planned times"))
    return by_beam(remarks)


def _clinics_unit(plan: Plan) -> TreatmentUnit | None:
    """Return the linac that the plan's file named, unless the plan is now for another machine."""
    return plan.unit if plan.unit is not None and str(plan.unit) == plan.machine else None


def _unit(plan: Plan, machine_name: str | None) -> TreatmentUnit:
    unit = _clinics_unit(plan)
    if unit is None and all(beam.layout.pairs == _HALCYON_PAIRS for beam in plan.beams):
        unit = replace(_HALCYON, name=plan.machine)
    elif unit is None:
        unit = TreatmentUnit(model=plan.machine, name=plan.machine)
    if machine_name is None:
        return unit
    if fitted_text(machine_name, SHORT_STRING) != machine_name:
        raise InputError(
            f"the machine name '{machine_name}' does not fit DICOM; give up to {SHORT_STRING} "
            "plain characters"
        )
    return replace(unit, name=machine_name)


def _header(content: str) -> Dataset:
    """Return the elements that say whose plan this is: a phantom's. UIDs are digests of `content`."""
    return item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=RTPlanStorage,
        SOPInstanceUID=_uid("instance", content),
        StudyInstanceUID=_uid("study", content),
        SeriesInstanceUID=_uid("series", content),
        Modality="RTPLAN",
        Manufacturer=marks.MANUFACTURER,
        PatientName=marks.PHANTOM_NAME,
        PatientID=marks.PHANTOM_ID,
        StudyID="1",
        SeriesNumber=1,
        RTPlanLabel="mlcsim",
        RTPlanGeometry="TREATMENT_DEVICE",
        PlanIntent="RESEARCH",
        ApprovalStatus="UNAPPROVED",
        **dict.fromkeys(_REQUIRED_BUT_UNKNOWN, ""),
    )


def _uid(role: str, content: str) -> UID:
    """Return a UID under the root 2.25, which is open to any number of 128 bits."""
    digest = hashlib.sha256((role + content).encode(errors="replace")).digest()
    return UID(f"2.25.{int.from_bytes(digest[:16])}")


def _description(plan: Plan, made_up: list[str]) -> str:
    lines = [marks.DELIVERED_LINE if plan.delivered else "For research and QA. Not for treatment."]
    if plan.machine and _clinics_unit(plan) is None:
        lines.append(marks.MACHINE_LINE + fitted_text(plan.machine, _LONGEST_LINE))
    lines += [marks.MADE_UP_LINE + each for each in made_up]
    return "\r\n".join(lines).encode()[:SHORT_TEXT].decode(errors="ignore")


def _add_beams(dataset: Dataset, plan: Plan, unit: TreatmentUnit) -> None:
    """Add each beam once, and a patient setup for each position."""
    positions = [beam.patient_position for beam in plan.beams if beam.patient_position]
    setups = {position: number for number, position in enumerate(dict.fromkeys(positions), 1)}
    if setups:
        dataset.PatientSetupSequence = [
            item(PatientSetupNumber=number, PatientPosition=position)
            for position, number in setups.items()
        ]
    dataset.BeamSequence = []
    for number, beam in {beam.number: beam for beam in plan.beams}.items():
        with located(f"beam {number}"):
            setup_number = setups.get(beam.patient_position or "")
            dataset.BeamSequence.append(beam_item(beam, unit, setup_number))


def _fraction_group(plan: Plan, group: int, fractions: int | None) -> Dataset:
    references = [
        item(ReferencedBeamNumber=beam.number, BeamMeterset=decimal(beam.total_mu))
        for beam in plan.beams
        if group in beam.groups
    ]
    return item(
        FractionGroupNumber=group,
        NumberOfFractionsPlanned=fractions,
        NumberOfBeams=len(references),
        NumberOfBrachyApplicationSetups=0,
        ReferencedBeamSequence=references,
    )


def _join_case(dataset: Dataset, plan: Plan, template: Template) -> list[str]:
    """Make the export a new series of the template's study, and return notes on any misfit."""
    # pydicom would quote a value that breaks the standard, and these are the patient's.
    with warnings.catch_warnings(action="ignore"):
        dataset.update(item(**template.elements))
        if template.structure_set is not None:
            sop_class, instance = template.structure_set
            dataset.RTPlanGeometry = "PATIENT"
            dataset.ReferencedStructureSetSequence = [
                item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=instance)
            ]
        sop_class, instance = template.plan
        if plan.delivered and plan.uid and plan.uid == instance:
            dataset.ReferencedRTPlanSequence = [
                item(
                    ReferencedSOPClassUID=sop_class,
                    ReferencedSOPInstanceUID=instance,
                    RTPlanRelationship="PREDECESSOR",
                )
            ]
    notes = ["the export carries the template's patient data"]
    if plan.delivered and plan.uid and plan.uid != instance:
        notes.append("the template is not the plan that was delivered; is it the same case?")
    if template.structure_set is None:
        notes.append("the template names no structure set, so the export names none")
    remarks = []
    for beam in plan.beams:
        if template.patient_positions and beam.patient_position not in template.patient_positions:
            remarks.append((beam.number, "the patient position is not the template's"))
        if template.isocentres_mm and not any(
            beam.isocentre_mm and np.allclose(beam.isocentre_mm, each, rtol=0, atol=0.1)
            for each in template.isocentres_mm
        ):
            remarks.append(
                (beam.number, "the isocentre is not the template's; is it the same case?")
            )
    return notes + by_beam(remarks)
