"""The front door for fluence maps: fit the map, run the method, assemble the beam."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from machine_profiles.loading import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam, Plan, Recipe
from sequencers.assembly import assemble
from sequencers.carriage import carriage_groups
from sequencers.decomposing import run_static
from sequencers.fitting import into_levels, lined_up, onto_leaf_rows
from sequencers.methods import Method, find_method, require_usable
from sequencers.options import Options
from sequencers.step_and_shoot import step_and_shoot
from sequencers.trajectory import Trajectory


@dataclass(frozen=True)
class _Job:
    machine: Machine
    method: Method
    levels: int | None
    options: Options


def sequence(
    target: FluenceMap | Sequence[FluenceMap],
    machine: MachineLike,
    method: str = "auto",
    levels: int | None = None,
    **options: Any,
) -> Plan:
    """Return a plan that delivers the map on the machine; several maps give a beam each.

    `levels` stratifies the map. docs/methods.md lists the methods and their options.
    """
    targets: list[Any] = list(target) if isinstance(target, list | tuple) else [target]
    if not all(isinstance(each, FluenceMap) for each in targets):
        raise InputError("sequence takes a FluenceMap: use read_fluence or FluenceMap.from_array")
    machine = load_machine(machine)
    chosen = find_method("kalinowski" if method == "auto" else method)
    require_usable(chosen, machine.mlc.icc, machine.mlc.dynamic)
    job = _Job(machine, chosen, levels, chosen.checked_options(options))
    beams, notes = [], []
    for number, each in enumerate(targets, 1):
        beam, remarks = _sequence_beam(each, job)
        beams.append(replace(beam, number=number))
        notes += [f"beam {number}: {text}" if len(targets) > 1 else text for text in remarks]
    return Plan(tuple(beams), machine.name, tuple(notes))


def _sequence_beam(target: FluenceMap, job: _Job) -> tuple[Beam, list[str]]:
    rows = onto_leaf_rows(target, job.machine)
    recipe = Recipe(
        job.method.name, tuple(rows.x_edges_mm.tolist()), tuple(rows.y_edges_mm.tolist())
    )
    shift_mm = lined_up(target, job.machine).y_edges_mm[0] - target.y_edges_mm[0]
    recipe = replace(recipe, shift_mm=float(shift_mm))
    groups, recipe = _static_groups(rows, recipe, job)
    notes = [note for group in groups for note in group.notes]
    if len(groups) > 1:
        notes.append(f"the field is wider than the leaves' span: {len(groups)} carriage groups")
    beam = replace(
        assemble(groups, rows.y_edges_mm, job.machine),
        name=target.name,
        gantry_deg=np.array([target.gantry_deg]),
        collimator_deg=(target.collimator_deg + 90 * recipe.quarter_turns) % 360,
        recipe=recipe,
    )
    return beam, list(dict.fromkeys(notes))


def _static_groups(rows: FluenceMap, recipe: Recipe, job: _Job) -> tuple[list[Trajectory], Recipe]:
    machine = job.machine
    matrix, unit_mu, levels = into_levels(rows, machine, job.levels)
    groups, recipe = [], replace(recipe, levels=levels)
    parts = carriage_groups(matrix, rows.x_edges_mm, machine)
    for part, x_edges_mm in parts:
        segments = run_static(part, job.method, machine.mlc.icc, job.options)
        if (smallest := segments.weights.min() * unit_mu) < machine.beam.min_segment_mu - 1e-9:
            raise InputError(
                f"a segment would have {smallest:.3g} MU, and {machine.name} needs "
                f"{machine.beam.min_segment_mu:g}. Use fewer --levels, or scale up with --max-mu"
            )
        groups.append(step_and_shoot(segments, unit_mu, x_edges_mm, machine))
        if len(parts) == 1:
            recipe = replace(recipe, optimal=segments.optimal, lower_bound=segments.lower_bound)
    return groups, recipe
