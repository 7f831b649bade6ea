"""`mlcsim.optimize_dose`: from a dose case and goals to a plan of sweeps."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from machine_profiles.capability import settings_on
from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_io.dose.goals import Goal, Goals, limits_of, parse_goals
from mlc_model.arrays import Floats
from mlc_model.beam_settings import BeamSettings
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError
from mlc_model.plan import Beam, Plan
from sequencers.dose.conflicts import explain_infeasible
from sequencers.dose.dose_model import DoseModel
from sequencers.dose.fields import Field, fields_of
from sequencers.geometry.assembly import assemble
from sequencers.geometry.trajectory import Trajectory, joined
from sequencers.pipeline.map_to_plan import at_dose_rate_of


@dataclass(frozen=True, eq=False)
class DoseResult:
    """The plan that `optimize_dose` found, and what its model expects of that plan.

    Attributes:
        plan: A beam for each of the case's beams, or one arc.
        objective: The weighted sum of squared dose errors over the voxels, in Gy squared.
        dose_gy: The dose in each voxel.
        bixel_mu: The MU that reach each of the case's bixels, leakage included.
        case: The dose case. Give it to `verify`, with `goals`, to judge a delivery's dose.
        goals: The goal of each structure, as checked.
    """

    plan: Plan
    objective: float
    dose_gy: Floats
    bixel_mu: Floats
    case: DoseCase
    goals: dict[str, Goal]


def optimize_dose(
    case: DoseCase,
    goals: Goals,
    machine: MachineLike,
    max_mu: float | None = None,
    *,
    max_beam_mu: float | None = None,
    synchronise: bool = True,
    out_and_back: bool = False,
    arc: bool = False,
) -> DoseResult:
    """Find the sliding-window plan whose dose best meets the goals, by the model of Lan et al.

    The leaves' speed, gap and transmission are part of the model, so the plan needs no further
    sequencing. Each beam gets the energy, couch angle and dose rate that the case states for it,
    and its leaves are timed for that dose rate; with none stated, for the machine's top rate.

    Args:
        case: The dose matrix and structures, from `read_dose_case` or `c_shape_phantom`.
        goals: A goal for each structure that matters, by name. A goal may have `dose_gy`, the dose
            to aim at (by default 0); `weight`, that of each voxel's squared error (1 if only a
            dose is given); and the hard limits `min_gy` and `max_gy` on every voxel and `mean_gy`
            on the mean.
        machine: A `Machine`, the name of a shipped profile, or the path of a profile.
        max_mu: A limit on the MU of the whole plan.
        max_beam_mu: A limit on the MU of each beam, or of each sector of an arc.
        synchronise: Keep neighbouring leaf pairs nested, which removes tongue-and-groove underdose
            and costs MU.
        out_and_back: Sweep each beam from left to right and back, giving half of it each way.
        arc: Join the beams into one clockwise arc, of which each is a sector.

    Returns:
        A result with `plan`, `objective`, `dose_gy` for each voxel and `bixel_mu` for each bixel.

    Raises:
        InputError: If the limits cannot all hold. The message then starts with "infeasible", and
            names limits that conflict and the least MU that would do. Also if an argument or a
            goal is not valid, a beam is wider than the leaves' span, or the machine cannot move
            its leaves (for an arc, its gantry) with the beam on.

    Example:
        >>> import mlcsim
        >>> case = mlcsim.c_shape_phantom(beams=3)
        >>> goals = {"target": {"dose_gy": 2}, "core": {"max_gy": 1}}
        >>> result = mlcsim.optimize_dose(case, goals, "ideal", max_mu=500)
        >>> len(result.plan.beams), round(result.plan.tnmu)
        (3, 500)
        >>> round(float(result.dose_gy[case.voxels("core")].max()), 2)
        1.0
    """
    if not isinstance(case, DoseCase):
        raise InputError("optimize_dose takes a DoseCase: use read_dose_case")
    machine, checked_goals = load_machine(machine), _checked_goals(goals, case)
    max_mu, max_beam_mu = _mu_limit("max_mu", max_mu), _mu_limit("max_beam_mu", max_beam_mu)
    _require_switches(synchronise=synchronise, out_and_back=out_and_back, arc=arc)
    _require_motion(machine, arc)

    settings, notes = _settings_of_beams(case, machine, arc)
    machines = [at_dose_rate_of(own, machine) for own in settings]
    fields = fields_of(case, machines, synchronise, one_grid=arc)
    passes = 2 if out_and_back else 1
    least_mu = _least_sector_mu(case, machines) if arc else np.zeros(len(fields))

    def solved(fields: list[Field]) -> tuple[DoseModel, list[Floats]]:
        model = DoseModel(case, checked_goals, fields, passes, least_mu)
        dose_limits, mu_limits = model.dose_limits(), model.mu_limits(max_mu, max_beam_mu)
        solution = model.solve(model.least_error(), [*dose_limits, *mu_limits])
        if solution is None:
            raise InputError(explain_infeasible(model, dose_limits, mu_limits))
        parts = zip(fields, model.by_field(solution), least_mu / passes, strict=True)
        return model, [field.model.tightened(own, least) for field, own, least in parts]

    model, variables = solved(fields)
    if machine.mlc.tongue_groove_mm:
        # The loss is not linear, so it is taken from the first solution and solved for again.
        model, variables = solved(
            [field.with_groove_loss(own) for field, own in zip(fields, variables, strict=True)]
        )

    sweeps = [field.motion(own) for field, own in zip(fields, variables, strict=True)]
    if out_and_back:
        # Only equal halves out and back keep neighbouring rows nested over both sweeps.
        sweeps = [joined([sweep, sweep.backwards()]) for sweep in sweeps]
    if arc:
        beam = _arc(case, fields[0], sweeps, machine, alternate=not out_and_back)
        beams = [beam.with_settings(settings[0])]
    else:
        beams = _fixed_beams(case, fields, sweeps, machine, settings)

    bixel_mu = model.to_bixels @ np.concatenate(variables)
    dose_gy = case.matrix @ bixel_mu
    plan = Plan(tuple(beams), machine.name, notes)
    return DoseResult(plan, model.objective(dose_gy), dose_gy, bixel_mu, case, checked_goals)


def _checked_goals(goals: Goals, case: DoseCase) -> dict[str, Goal]:
    checked = parse_goals(goals)
    for structure in checked:
        # This refuses a structure that is missing or empty.
        case.voxels(structure)
    for structure, limit in limits_of(checked):
        if limit.is_dose_volume:
            raise InputError(f'{structure} {limit.key} is a dose-volume goal; use method="direct"')
    if not any(goal.weight for goal in checked.values()):
        raise InputError(
            "no goal has a dose_gy or a weight, so there is nothing to optimise; add one"
        )
    return checked


def _mu_limit(name: str, mu: Any) -> float | None:
    if mu is None:
        return None
    if isinstance(mu, bool) or not isinstance(mu, Real) or not 0 < float(mu) < math.inf:
        raise InputError(f"{name} is {mu!r:.60}; give a number above 0, or leave it out")
    return float(mu)


def _require_switches(**switches: Any) -> None:
    """Refuse all but True, False, 1 and 0: a text such as "no" would count as true."""
    for name, value in switches.items():
        if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
            raise InputError(f"{name} is {value!r:.60}; give True or False")


def _require_motion(machine: Machine, arc: bool) -> None:
    if not machine.mlc.dynamic:
        part = "leaves"
    elif arc and not machine.gantry.arcs:
        part = "the gantry"
    else:
        return
    raise InputError(f"{machine.name} cannot move {part} with the beam on; choose another machine")


def _settings_of_beams(
    case: DoseCase, machine: Machine, arc: bool
) -> tuple[list[BeamSettings | None], tuple[str, ...]]:
    """Return each beam's energy, couch and so on for this machine, and notes on any change."""
    if not case.settings:
        return [None] * len(case.gantry_deg), ()
    if arc and len(set(case.settings)) > 1:
        raise InputError(
            "the case's beams differ in couch angle, isocentre, energy or dose rate, so they "
            "cannot be the sectors of one arc"
        )
    settings, notes = [], []
    for stated in case.settings:
        adapted, remarks = settings_on(machine, stated)
        settings.append(adapted)
        notes += remarks
    return settings, tuple(dict.fromkeys(notes))


def _least_sector_mu(case: DoseCase, machines: list[Machine]) -> Floats:
    """Return the MU that each beam gives while the gantry crosses its sector at top speed."""
    least_mu = np.zeros(len(machines))
    for beam, start_deg, end_deg in case.sectors():
        turning_s = (end_deg - start_deg) / machines[beam].gantry.max_speed_deg_s
        least_mu[beam] = turning_s * machines[beam].beam.max_mu_s
    return least_mu


def _fixed_beams(
    case: DoseCase,
    fields: list[Field],
    sweeps: list[Trajectory],
    machine: Machine,
    settings: list[BeamSettings | None],
) -> list[Beam]:
    beams = []
    for index, (field, sweep) in enumerate(zip(fields, sweeps, strict=True)):
        beam = assemble([sweep], field.y_edges_mm, machine)
        beam = replace(beam, number=index + 1, gantry_deg=case.gantry_deg[[index]])
        beams.append(beam.with_settings(settings[index]))
    return beams


def _arc(
    case: DoseCase, field: Field, sweeps: list[Trajectory], machine: Machine, alternate: bool
) -> Beam:
    """Join the sweeps as sectors, within each of which the gantry turns evenly.

    With `alternate` every other one runs backwards, to start where the one before it ended.
    """
    beams, starts_deg, ends_deg = zip(*case.sectors(), strict=True)
    sectors = [sweeps[beam] for beam in beams]
    if alternate:
        sectors[1::2] = [sweep.backwards() for sweep in sectors[1::2]]
    arc = assemble([joined(sectors)], field.y_edges_mm, machine)
    bounds_mu = np.cumsum([0, *(sector.mu[-1] for sector in sectors)])
    bounds_deg = [starts_deg[0], *ends_deg]
    # The sectors run from -180 to 180 degrees; a full turn more keeps the angles positive.
    return replace(arc, gantry_deg=np.interp(arc.mu, bounds_mu, bounds_deg) + 360, name="Arc")
