"""Reading and writing plan files of any kind."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlc_io.files import PathLike, decode, numbered_paths, read_bytes, write_whole
from mlc_io.foreign import first_text, is_dicom, refuse_foreign
from mlc_io.plans import varian_mlc
from mlc_io.plans.plan_json import plan_from_json, plan_to_json
from mlc_io.plans.selection import Selection
from mlc_model.arguments import checked_whole, plain
from mlc_model.errors import InputError, located
from mlc_model.plan import Plan

_SUFFIXES = (".json", ".dcm", varian_mlc.SUFFIX)


def read_plan(
    path: PathLike,
    beams: Collection[int] | None = None,
    fraction_groups: Collection[int] | None = None,
    *,
    mu: float | Mapping[int, float] | None = None,
    as_segments: bool = False,
) -> Plan:
    """Read a DICOM RT Plan, a plan JSON file or a Varian `.mlc` file.

    From an RT Plan, the photon treatment beams are read. Nothing that names the patient is kept.

    Args:
        path: The file. Its kind is told from its content.
        beams: The numbers of the beams to take. All are taken by default.
        fraction_groups: The numbers of the fraction groups to take. All are taken by default.
        mu: The MU of treatment beams whose file states none: one number for each of them, or a
            number for each beam, as in `{2: 120}`. Without it, an `.mlc` file gets 100 MU.
        as_segments: Read K + 1 control points as K fixed segments, which is how matRad and PortPy
            write step-and-shoot beams. By the DICOM standard they are sliding motion.

    Returns:
        The plan. Its `notes` say what was left out or assumed, and why.

    Raises:
        InputError: If the file is damaged or of a kind that mlcsim cannot replay, a picked beam
            is not there, or a treatment beam has no MU.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError("read_plan takes the path of a file")
    with located(path):
        picked = _numbers(beams, "a beam's number"), _numbers(fraction_groups, "a fraction group")
        selection = Selection(*picked, mu, as_segments)
        return plan_from_bytes(read_bytes(path), Path(path), selection)


def plan_from_bytes(data: bytes, path: Path, selection: Selection) -> Plan:
    """Return the plan in a file's content. Errors leave naming the file to the caller."""
    if not data.strip():
        raise InputError("the file is empty")
    if not is_dicom(data):
        refuse_foreign(data, path, "a plan")
        if first_text(data).lstrip().startswith(("{", "[")):
            return _picked(plan_from_json(decode(data)), selection)
        if varian_mlc.is_varian_mlc(first_text(data)) or path.suffix.lower() == varian_mlc.SUFFIX:
            return varian_mlc.plan_from_mlc(decode(data), selection)
    from mlc_io.plans.rtplan_reader import plan_from_dicom

    return plan_from_dicom(data, selection)


def write_plan(
    plan: Plan, path: PathLike, template: PathLike | None = None, *, machine_name: str | None = None
) -> tuple[str, ...]:
    """Write a plan, whole or not at all.

    Args:
        plan: The plan.
        path: A `.json` file, which keeps everything; a `.dcm` file, for an unapproved DICOM RT
            Plan; or a Varian `.mlc` file, which holds the leaves of one beam. Several beams give
            an `.mlc` file each, with the beam's number added to the name.
        template: For DICOM, an RT Plan whose patient, study, frame of reference and structure set
            the export joins. Without one, the export is a phantom's and holds no patient data.
        machine_name: For DICOM, the name by which a planning system knows the linac.

    Returns:
        Notes that name each value which had to be made up, and anything that the file leaves out.

    Raises:
        InputError: If the format cannot hold the plan, or a file cannot be read or written.

    Examples:
        >>> import mlcsim, pathlib, tempfile
        >>> plan = mlcsim.sequence(mlcsim.FluenceMap.from_array([[2, 5]]), "ideal")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     notes = write_plan(plan, pathlib.Path(folder, "plan.dcm"))
        ...     read_plan(pathlib.Path(folder, "plan.dcm")).tnmu
        5.0
    """
    if not isinstance(plan, Plan):
        raise InputError("write_plan takes a Plan and then a path")
    suffix = plan_suffix(path, template, machine_name)
    if suffix == ".json":
        write_whole(path, plan_to_json(plan))
        return ()
    if suffix == varian_mlc.SUFFIX:
        return _write_mlc(plan, path)
    from mlc_io.plans.rtplan_template import read_template
    from mlc_io.plans.rtplan_writer import plan_to_dicom

    case = None if template is None else read_template(template)
    with located(path):
        content, notes = plan_to_dicom(plan, case, machine_name)
        write_whole(path, content)
    return tuple(notes)


def plan_suffix(
    path: PathLike, template: PathLike | None = None, machine_name: str | None = None
) -> str:
    """Return the suffix of a plan to be written, or refuse what `write_plan` could not do."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"{path}: a plan is written as .json, .dcm or .mlc; change the extension")
    if suffix != ".dcm" and (template is not None or machine_name is not None):
        raise InputError(f"{path}: a template or a machine name is for DICOM; write a .dcm file")
    if template is not None and Path(template).resolve() == Path(path).resolve():
        raise InputError(f"{path}: this is the template; write to another file")
    return suffix


def plan_paths(plan: Plan, path: PathLike) -> list[Path]:
    """Return the files that `write_plan` writes."""
    if plan_suffix(path) != varian_mlc.SUFFIX:
        return [Path(path)]
    numbers = [beam.number for beam in plan.beams]
    are_distinct = len(set(numbers)) == len(numbers)
    return numbered_paths(path, numbers if are_distinct else range(1, len(numbers) + 1))


def holds_plan(path: Path, data: bytes) -> bool:
    """Return whether a file is meant as a plan, as far as its name and first bytes tell."""
    if path.suffix.lower() in _SUFFIXES or is_dicom(data):
        return True
    return varian_mlc.is_varian_mlc(first_text(data))


def _write_mlc(plan: Plan, path: PathLike) -> tuple[str, ...]:
    """Write nothing unless every beam can be written."""
    with located(path):
        if not plan.beams:
            raise InputError("an .mlc file needs a beam")
        files = [varian_mlc.beam_to_mlc(beam) for beam in plan.beams]
    notes = []
    for each, (content, note) in zip(plan_paths(plan, path), files, strict=True):
        write_whole(each, content)
        notes.append(f"{each.name}: {note}" if len(files) > 1 else note)
    return tuple(notes)


def _numbers(given: Collection[int] | int | None, name: str) -> tuple[int, ...]:
    if given is None:
        return ()
    is_many = isinstance(plain(given), Iterable) and not isinstance(given, str)
    many: Any = given if is_many else [given]
    return tuple(checked_whole(each, name, lenient=True) for each in many)


def _picked(plan: Plan, selection: Selection) -> Plan:
    """Apply a selection to a plan from JSON, which states all its MU and says what it means."""
    selection.require_mu_used(())
    if selection.as_segments:
        raise InputError("--as-segments is for DICOM plans; leave it out")
    beams, notes = selection.picked(plan.beams)
    kept = tuple(selection.in_picked_groups(beam, beam.groups) for beam in beams)
    return replace(plan, beams=kept, notes=(*plan.notes, *notes))
