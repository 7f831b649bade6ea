"""From fluence maps to a plan: fit each map to the leaves, run the method, assemble the beam."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from machine_profiles.capability import settings_on
from machine_profiles.energy import EnergyLike
from machine_profiles.lookup import load_machine
from machine_profiles.machine import Machine
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import runs
from mlc_model.beam_settings import BeamSettings
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam, Plan, Recipe
from mlc_model.progress import step_of
from sequencers.catalogue.methods import Method
from sequencers.catalogue.options import Options
from sequencers.direct.demands import Demands
from sequencers.direct.dose_rate import with_dose_rate
from sequencers.geometry.assembly import assemble
from sequencers.geometry.leaf_rows import lined_up, onto_leaf_rows
from sequencers.geometry.overheads import overrun_mu
from sequencers.geometry.thinning import thinned
from sequencers.pipeline.dynamic_beam import dynamic_groups, within_time
from sequencers.pipeline.static_beam import static_groups

if TYPE_CHECKING:
    from sequencers.direct.problem import Outcome, Replay

_MOST_OVERSHOOT_SHARE = 0.025
"""Of the map's peak: a little less than gamma's usual 3%."""

_DOSE_RATE_STEP_MU_MIN = 100.0
"""A Clinac's dose rates are multiples of this."""


@dataclass(frozen=True)
class Job:
    """How to sequence: on which machine, by which method, and at which energy if not the map's.

    The direct methods fit until `replay` finds their `demands` met. `settings` are those of the
    beam in hand.
    """

    machine: Machine
    method: Method
    levels: int | None
    options: Options
    replay: "Replay"
    demands: Demands
    energy: EnergyLike | None
    settings: BeamSettings | None = None


def map_to_plan(targets: Sequence[FluenceMap], job: Job) -> Plan:
    """Return a plan with a beam for each map."""
    beams, notes = [], job.method.idle_options(job.options)
    for number, target in enumerate(targets, 1):
        with step_of(number - 1, len(targets)):
            beam_job, changes = _job_for(target, job)
            beam, remarks = _beam_in_time(target, beam_job)
        beams.append(replace(beam, number=number))
        prefix = f"beam {number}: " if len(targets) > 1 else ""
        notes += [prefix + remark for remark in dict.fromkeys(changes + remarks)]
    return Plan(tuple(beams), job.machine.name, tuple(notes))


def at_dose_rate_of(settings: BeamSettings | None, machine: Machine) -> Machine:
    """Return the machine at the energy and the top dose rate of a beam with those settings."""
    machine = machine.for_beam(settings)
    if settings is None:
        return machine
    rate_mu_min = machine.beam.ceiling_mu_min(settings.dose_rate_mu_min, settings.fluence_mode)
    return load_machine(machine, {"beam.max_dose_rate_mu_min": rate_mu_min})


def steady(settings: BeamSettings | None, machine: Machine) -> BeamSettings:
    """Return the settings with one dose rate, which they state: their own, or the machine's top."""
    stated = settings or BeamSettings()
    rate_mu_min = at_dose_rate_of(stated, machine).beam.max_dose_rate_mu_min
    return with_dose_rate(stated, rate_mu_min, machine)


def _job_for(target: FluenceMap, job: Job) -> tuple[Job, list[str]]:
    """Return the job with the settings of this map's beam, and notes on any that had to change."""
    settings, notes = settings_on(job.machine, target.settings, job.energy)
    if job.method.direct and job.options.fixed_dose_rate:
        varied = settings is not None and settings.dose_rate_changes
        settings = steady(settings, job.machine)
        if varied:
            notes.append(f"the dose rate varied, and is now {settings.dose_rate_mu_min:g} MU/min")
    return replace(job, machine=at_dose_rate_of(settings, job.machine), settings=settings), notes


def _beam_in_time(target: FluenceMap, job: Job) -> tuple[Beam, list[str]]:
    """Sequence a beam, and hold craft-balvert to its time. The direct methods see to their own."""
    if job.method.direct:
        return _fitted_beam(target, job)
    if job.options.time_s is None:
        return _sequence_beam(target, job)

    def make(time_s: float) -> tuple[Beam, list[str]]:
        return _sequence_beam(target, replace(job, options=job.options.adjusted(time_s=time_s)))

    def delivery_time_s(made: tuple[Beam, list[str]]) -> float:
        beam, _ = made
        return job.replay(beam, target, job.machine).time_s

    return within_time(make, delivery_time_s, job.options.time_s, target, job.machine)


def _fitted_beam(target: FluenceMap, job: Job) -> tuple[Beam, list[str]]:
    """Fit a beam, and fit it again at a lower dose rate if its segments would overshoot much.

    The fit plans each segment to end early by the overshoot. In a weak map that would leave the
    plan, as a planning system sees it, far from both the map and the delivery.
    """
    beam, remarks = _sequence_beam(target, job)
    overshoot_share = overrun_mu(job.machine) / (target.max_mu or np.inf)
    has_segments = not beam.is_dynamic and len(runs(beam.beam_on)) > 1
    if not has_segments or overshoot_share <= _MOST_OVERSHOOT_SHARE:
        return beam, remarks
    old_mu_min = job.machine.beam.max_dose_rate_mu_min
    steps = old_mu_min * _MOST_OVERSHOOT_SHARE / overshoot_share // _DOSE_RATE_STEP_MU_MIN
    rate_mu_min = max(1.0, steps) * _DOSE_RATE_STEP_MU_MIN
    if rate_mu_min >= old_mu_min:
        return beam, remarks
    settings = with_dose_rate(job.settings or BeamSettings(), rate_mu_min, job.machine)
    slower = replace(job, machine=at_dose_rate_of(settings, job.machine), settings=settings)
    beam, remarks = _sequence_beam(target, slower)
    note = (
        f"the dose rate is {rate_mu_min:g} MU/min, since at {old_mu_min:g} the segments of so weak "
        f"a map would overshoot by {overshoot_share:.0%} of its peak"
    )
    return beam, [note, *remarks]


def _sequence_beam(target: FluenceMap, job: Job) -> tuple[Beam, list[str]]:
    make_beam = _direct_beam if job.method.direct else _beam_on_leaf_rows
    beam, recipe, remarks = make_beam(target, job)
    beam = replace(
        beam.with_settings(job.settings),
        name=target.name,
        gantry_deg=np.array([target.gantry_deg]),
        collimator_deg=float(wrapped_deg(target.collimator_deg + 90.0 * recipe.quarter_turns)),
        recipe=recipe,
    )
    return beam, remarks


def _direct_beam(target: FluenceMap, job: Job) -> tuple[Beam, Recipe, list[str]]:
    # Imported here, so that the other methods need not load the optimiser.
    from sequencers.pipeline.direct_beam import direct_beam

    ((_, recipe),) = _views(target, job)
    if job.levels is not None:
        target = target.stratified(job.levels)

    def replay(beam: Beam, placed: FluenceMap, machine: Machine) -> "Outcome":
        # A dose rate that varies along the beam changes its time.
        return job.replay(beam.with_settings(job.settings), placed, machine)

    beam, notes = direct_beam(target, job.machine, job.method, job.options, replay, job.demands)
    return beam, replace(recipe, levels=job.levels), notes


def _beam_on_leaf_rows(target: FluenceMap, job: Job) -> tuple[Beam, Recipe, list[str]]:
    """Run one of the papers' methods, which see the map as one row for each leaf pair."""
    views = _views(target, job)
    if job.method.dynamic:
        groups, recipe = dynamic_groups(*views[0], job.machine, job.method, job.levels, job.options)
    else:
        groups, recipe = static_groups(views, job.machine, job.method, job.levels, job.options)
    if job.options.max_control_points is not None:
        groups = thinned(groups, job.options.max_control_points, job.machine)
    notes = [note for group in groups for note in group.notes]
    if len(groups) > 1:
        notes.append(f"the field is wider than the leaves' span: {len(groups)} carriage groups")
    if recipe.quarter_turns:
        notes.append("the collimator is turned by 90 degrees, which suits this map better")
    return assemble(groups, np.array(recipe.y_edges_mm), job.machine), recipe, notes


def _views(target: FluenceMap, job: Job) -> list[tuple[FluenceMap, Recipe]]:
    """Return the map on the leaf rows for each collimator angle that is allowed and reaches it."""
    views, refusals = [], []
    allowed_turns = (0, 1) if job.options.rotate else (0,)
    for turns in allowed_turns:
        turned = target.seen_from_collimator(turns)
        try:
            rows = onto_leaf_rows(turned, job.machine)
        except InputError as out_of_reach:
            refusals.append(out_of_reach)
            continue
        shift_mm = float(lined_up(turned, job.machine).y_edges_mm[0] - turned.y_edges_mm[0])
        x, y = tuple(rows.x_edges_mm.tolist()), tuple(rows.y_edges_mm.tolist())
        views.append((rows, Recipe(job.method.name, x, y, quarter_turns=turns, shift_mm=shift_mm)))
    if not views:
        raise refusals[0]
    return views
