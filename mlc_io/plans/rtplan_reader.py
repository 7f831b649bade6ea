"""Reading a DICOM RT Plan: which kind of plan it is, which beams count, and their MU."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from pydicom.dataset import Dataset

from mlc_io.plans import rtplan_marks as marks
from mlc_io.plans.anonymity import Identifiers
from mlc_io.plans.dicom_file import (
    CUT_SHORT,
    code,
    items,
    kind_of,
    number,
    opened_dicom,
    required_number,
    text,
    value,
    whole_number,
)
from mlc_io.plans.rtplan_beam import read_beam
from mlc_io.plans.selection import Selection, by_beam, listed
from mlc_model.errors import InputError, located
from mlc_model.plan import Plan, TreatmentUnit

_ONLY = "mlcsim replays photon beams shaped by an MLC or jaws"
_TOMOTHERAPY = re.compile(r"\b(TOMO(THERAPY|HDA?|H|DIRECT|HELICAL)?|RADIXACT|HI-?ART)\b")
_TOMOTHERAPY_CREATOR = "TOMO_HA_01"
_IDENTIFIERS = (
    "PatientName", "PatientID", "OtherPatientIDs", "OtherPatientNames", "PatientBirthName",
    "PatientBirthDate", "AccessionNumber",
)  # fmt: skip


class _Treatment(NamedTuple):
    """A beam that is yet to be read, with the fraction groups that give it these MU."""

    item: Dataset
    number: int
    mu: float | None
    groups: dict[int, int | None]


def plan_from_dicom(data: bytes, selection: Selection) -> Plan:
    """Return the photon treatment beams that are picked. Nothing that names the patient is kept."""
    with opened_dicom(data) as dataset:
        _require_photon_plan(dataset)
        treatments, notes = _treatments(dataset)
        selection.require_mu_used([each.number for each in treatments if each.mu is None])
        treatments, not_picked = selection.picked(treatments)
        _require_mu(treatments, selection)
        identifiers = _identifiers(dataset)
        beams, remarks = [], []
        for item, beam_number, stated_mu, groups in treatments:
            mu = stated_mu or selection.mu_for(beam_number) or 0.0
            with located(f"beam {beam_number}"):
                beam, said = read_beam(item, mu, _maker(dataset, item), selection.as_segments)
            if stated_mu is None:
                said.append(f"the file states no MU; {mu:g} were given")
            beam = replace(
                beam,
                name=identifiers.screen_typed(text(item, "BeamName")),
                patient_position=patient_position(dataset, item),
            )
            beams.append(selection.in_picked_groups(beam, groups))
            remarks += [(beam_number, remark) for remark in said]
        beams.sort(key=lambda beam: beam.fraction_group)
        notes += by_beam(remarks)
        notes += [
            f"made up when the file was written: {line}"
            for line in _own_lines(dataset, marks.MADE_UP_LINE)
        ]
        first = next(each.item for each in treatments if each.number == beams[0].number)
        machine, unit = _machine(dataset, first, identifiers)
        label = identifiers.screen_typed(text(dataset, "RTPlanLabel"))
        uid = identifiers.screen_uid(text(dataset, "SOPInstanceUID"))
        delivered = bool(_own_lines(dataset, marks.DELIVERED_LINE))
        return Plan(tuple(beams), machine, (*notes, *not_picked), unit, label, uid, delivered)


def patient_position(dataset: Dataset, beam: Dataset) -> str | None:
    """Return the position in the beam's own setup or, if it names none, the one that all share."""
    setups = items(dataset, "PatientSetupSequence")
    wanted = whole_number(beam, "ReferencedPatientSetupNumber")
    own = [setup for setup in setups if whole_number(setup, "PatientSetupNumber") == wanted]
    positions = {code(setup, "PatientPosition") for setup in own or setups} - {""}
    return positions.pop() if len(positions) == 1 else None


def _require_photon_plan(dataset: Dataset) -> None:
    kind = kind_of(dataset)
    if "IonBeamSequence" in dataset or kind == "RT Ion Plan":
        raise InputError(f"this is an ion (proton or heavier) plan; {_ONLY}")
    if "ApplicationSetupSequence" in dataset:
        raise InputError(f"this is a brachytherapy plan; {_ONLY}")
    beams = items(dataset, "BeamSequence")
    if not beams and (kind in ("RT Plan", "") or code(dataset, "Modality") == "RTPLAN"):
        raise InputError("this RT Plan holds no beams; it may be cut short. Export it again")
    if not beams:
        raise InputError(f"this is a DICOM {kind} file, not an RT Plan; export the RT Plan")
    if any(_is_tomotherapy(dataset, item) for item in beams):
        raise InputError(f"this is a TomoTherapy plan, with a binary MLC; {_ONLY}")


def _is_tomotherapy(dataset: Dataset, item: Dataset) -> bool:
    if _TOMOTHERAPY.search(_maker(dataset, item).replace("_", " ")):
        return True
    # Other planning systems write TomoTherapy plans too, with the sinogram in private elements.
    for part in (item, *items(item, "ControlPointSequence")[:1]):
        creators = [tag for tag in part.keys() if tag.is_private_creator]  # noqa: SIM118
        if any(value(part, tag) == _TOMOTHERAPY_CREATOR for tag in creators):
            return True
    return False


def _maker(dataset: Dataset, item: Dataset) -> str:
    keywords = ("Manufacturer", "ManufacturerModelName")
    return " ".join(code(part, keyword) for part in (dataset, item) for keyword in keywords)


def _treatments(dataset: Dataset) -> tuple[list[_Treatment], list[str]]:
    """Return the photon treatment beams, and notes on the others.

    A beam that several fraction groups give the same MU is one treatment.
    """
    metersets, fractions = _fraction_scheme(dataset)
    treatments, left_out = [], defaultdict(list)
    for item in items(dataset, "BeamSequence"):
        beam_number = required_number(item, "BeamNumber")
        mu_by_group = metersets.get(beam_number, {})
        # A beam that no group lists still counts if it says that it treats, or if none is listed.
        if not mu_by_group and (
            code(item, "TreatmentDeliveryType") == "TREATMENT" or not metersets
        ):
            mu_by_group = {min(fractions, default=1): None}
        reason = _reason_to_leave_out(item, mu_by_group)
        if reason:
            left_out[reason].append(beam_number)
            continue
        for mu in dict.fromkeys(mu_by_group.values()):
            groups = {g: fractions.get(g) for g, its_mu in mu_by_group.items() if its_mu == mu}
            if mu != 0:
                treatments.append(_Treatment(item, beam_number, mu, groups))
    reasons = [f"{listed(numbers)} ({reason})" for reason, numbers in left_out.items()]
    if not treatments:
        raise InputError(
            f"there is no photon treatment beam with MU: {'; '.join(reasons)}. {_ONLY}"
        )
    return treatments, [f"left out: {reason}" for reason in reasons]


def _fraction_scheme(
    dataset: Dataset,
) -> tuple[dict[int, dict[int, float | None]], dict[int, int | None]]:
    """Return the MU by beam number and fraction group, and the fractions of each group."""
    present = [required_number(item, "BeamNumber") for item in items(dataset, "BeamSequence")]
    if len(set(present)) < len(present):
        raise InputError("two beams have the same number, so their MU cannot be told apart")
    metersets: dict[int, dict[int, float | None]] = defaultdict(dict)
    fractions: dict[int, int | None] = {}
    for position, item in enumerate(items(dataset, "FractionGroupSequence"), 1):
        stated = whole_number(item, "FractionGroupNumber")
        group = position if stated is None else stated
        fractions[group] = whole_number(item, "NumberOfFractionsPlanned")
        for reference in items(item, "ReferencedBeamSequence"):
            beam = required_number(reference, "ReferencedBeamNumber")
            mu = number(reference, "BeamMeterset")
            if mu and beam not in present:
                raise InputError(CUT_SHORT.format(f"beam {beam} has MU but is not in the file"))
            if mu and mu < 0:
                raise InputError(f"beam {beam} has {mu:g} MU")
            metersets[beam][group] = mu
    return metersets, fractions


def _reason_to_leave_out(item: Dataset, mu_by_group: dict[int, float | None]) -> str | None:
    radiation, purpose = code(item, "RadiationType"), code(item, "TreatmentDeliveryType")
    if radiation not in ("PHOTON", ""):
        return f"{radiation.lower()} radiation"
    if purpose not in ("TREATMENT", "CONTINUATION", ""):
        return "setup" if purpose == "SETUP" else "imaging or another use than treatment"
    if code(item, "PrimaryDosimeterUnit") == "MINUTE":
        return "timed in minutes, not MU"
    if not mu_by_group:
        return "in no fraction group"
    if all(mu == 0 for mu in mu_by_group.values()):
        return "no MU"
    return None


def _require_mu(treatments: list[_Treatment], selection: Selection) -> None:
    """Refuse to pass over a treatment beam merely because its MU are not stated."""
    unstated = [each.number for each in treatments if each.mu is None]
    lacking = [beam for beam in unstated if selection.mu_for(beam) is None]
    if lacking:
        raise InputError(
            f"the file states no MU for treatment {listed(lacking)}. Give them, as in "
            f"--mu {lacking[0]}=100, or pick the other beams with --beam"
        )


def _identifiers(dataset: Dataset) -> Identifiers:
    texts = [text(dataset, keyword) for keyword in _IDENTIFIERS]
    texts += [text(other, "PatientID") for other in items(dataset, "OtherPatientIDsSequence")]
    return Identifiers(each for each in texts if each not in (marks.PHANTOM_NAME, marks.PHANTOM_ID))


def _machine(
    dataset: Dataset, item: Dataset, identifiers: Identifiers
) -> tuple[str, TreatmentUnit | None]:
    """Return the profile that one of mlcsim's exports names, or else the clinic's linac."""
    profiles = _own_lines(dataset, marks.MACHINE_LINE)
    if profiles:
        return profiles[0], None
    keywords = ("Manufacturer", "ManufacturerModelName", "TreatmentMachineName")
    unit = TreatmentUnit(*(identifiers.screen_machine(text(item, each)) for each in keywords))
    is_own = text(dataset, "Manufacturer") == marks.MANUFACTURER
    if is_own and not unit.maker and unit.name and unit.model.startswith(unit.name):
        return unit.model, None  # Version 1.0 named the profile in these two elements alone.
    return str(unit), unit


def _own_lines(dataset: Dataset, start: str) -> list[str]:
    """Return the rest of the lines that begin so, in the description of one of mlcsim's exports."""
    if text(dataset, "Manufacturer") != marks.MANUFACTURER:
        return []
    lines = text(dataset, "RTPlanDescription").splitlines()
    return [line.removeprefix(start) for line in lines if line.startswith(start)]
