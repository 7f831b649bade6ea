"""A study's maps and plans, each with the name that its rows of the table get."""

import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from mlc_io.files import read_bytes, resolve_path
from mlc_io.logs.stored import files_in
from mlc_io.plans.formats import holds_plan, plan_from_bytes
from mlc_io.plans.selection import Selection
from mlc_model.errors import InputError, located
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlcsim.scenario.runner import load_plan, load_targets
from mlcsim.study.schema import NamedPlan, Study

_RESULT_SUFFIXES = (".csv", ".html", ".jsonl")
"""A folder of plans may hold the study's own results, which must not count as its inputs."""


class Inputs(NamedTuple):
    """The maps and then the plans by name, and what was left out or assumed."""

    named: dict[str, FluenceMap | Plan]
    notes: list[str]


def load_inputs(study: Study, folder: Path) -> Inputs:
    """Read a study's `targets` and `plans`, whose paths are taken from `folder`."""
    found: list[tuple[str, FluenceMap | Plan]] = []
    for number, target in enumerate(study.targets, 1):
        maps = load_targets(target, folder)
        for fluence in maps:
            if target.name and len(maps) > 1:
                found.append((f"{target.name} {fluence.name}", fluence))
            else:
                found.append((target.name or fluence.name or f"map {number}", fluence))

    plans: list[tuple[str, Plan]] = []
    refusals = Counter[str]()
    for source in study.plans:
        path = resolve_path(source.file, folder)
        if path.is_dir():
            with located(path):
                in_folder = _plans_in(path, source, refusals)
            plans += [(f"{source.name} {plan.label}".strip(), plan) for plan in in_folder]
        else:
            plans.append((source.name, load_plan(source, folder)))
    # Clinics often name a plan's file after the patient, so that name is not used.
    found += [(name or f"plan {number}", plan) for number, (name, plan) in enumerate(plans, 1)]

    named: dict[str, FluenceMap | Plan] = {}
    for name, content in found:
        while name in named:
            name = f"{name} ({len(named) + 1})"
        named[name] = content
    notes = [
        f"{'1 file was' if count == 1 else f'{count} files were'} left out: {reason}"
        for reason, count in refusals.items()
    ]
    return Inputs(named, notes + _notes_of_plans(named))


def _notes_of_plans(named: dict[str, FluenceMap | Plan]) -> list[str]:
    """Return each note that the plans carry once, after the first plan that has it."""
    names_of = defaultdict[str, list[str]](list)
    for name, content in named.items():
        for note in content.notes if isinstance(content, Plan) else ():
            names_of[note].append(name)
    return [
        f"{first}{f' and {len(others)} more' if others else ''}: {note}"
        for note, (first, *others) in names_of.items()
    ]


def _plans_in(path: Path, source: NamedPlan, refusals: Counter[str]) -> list[Plan]:
    """Return the plans in a folder and its subfolders, and count why others cannot be read."""
    selection = Selection(source.beams, source.fraction_groups, source.mu, source.as_segments)
    plans = []
    for file in files_in(path):
        if file.suffix.lower() in _RESULT_SUFFIXES:
            continue
        try:
            data = read_bytes(file)
            if holds_plan(file, data):
                plans.append(plan_from_bytes(data, file, selection))
        except InputError as error:
            reason = str(error).removeprefix(f"{file}: ")
            refusals[reason] += 1
            # The file's name may be a patient's, so it stays out of the table and the report.
            warnings.warn(f"{file} is left out: {reason}", stacklevel=2)
    if not plans:
        reason = next(iter(refusals), "a plan's name ends in .dcm, .json or .mlc")
        raise InputError(f"there is no plan here that can be read; {reason}")
    return plans
