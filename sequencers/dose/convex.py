"""The method `convex` of `optimize_dose`: a plan of sweeps, by the model of Lan et al."""

from dataclasses import replace

import numpy as np

from machine_profiles.machine import Machine
from mlc_io.dose.goals import limits_of
from mlc_model.arrays import Floats
from mlc_model.errors import InputError
from mlc_model.plan import Beam
from sequencers.dose.conflicts import explain_infeasible
from sequencers.dose.dose_model import DoseModel
from sequencers.dose.fields import SweepField, fields_of
from sequencers.dose.problem import DoseProblem, DoseResult
from sequencers.geometry.assembly import assemble
from sequencers.geometry.trajectory import Trajectory, joined

_USE_DIRECT = 'use the method "direct"'
_ON_A_REAL_HEAD = (
    "the convex model sweeps every pair over the whole field, and this head leaks while it does; "
    'the method "direct" fits the plan to the head, and usually meets the goals better'
)


def convex_plan(problem: DoseProblem, synchronise: bool, out_and_back: bool) -> DoseResult:
    """Return the best plan in which each beam, or each sector of an arc, is a sweep.

    Raises:
        InputError: If the limits cannot all hold, or the model cannot state a goal or the machine.
    """
    _require_convex(problem)
    case, machines = problem.case, problem.beam_machines
    fields = fields_of(case, machines, synchronise, one_grid=problem.arc)
    passes = 2 if out_and_back else 1
    least_mu = _least_sector_mu(problem) if problem.arc else np.zeros(len(fields))

    def solved(fields: list[SweepField]) -> tuple[DoseModel, list[Floats]]:
        model = DoseModel(case, problem.goals, fields, passes, least_mu)
        dose_limits = model.dose_limits()
        mu_limits = model.mu_limits(problem.max_mu, problem.max_beam_mu)
        solution = model.solve(model.least_error(), [*dose_limits, *mu_limits])
        if solution is None:
            cause = explain_infeasible(model, dose_limits, mu_limits)
            if any(map(_leaks, machines)):
                cause += f". Or {_USE_DIRECT}, whose plans leak less"
            raise InputError(cause)
        parts = zip(fields, model.by_field(solution), least_mu / passes, strict=True)
        return model, [field.model.tightened(own, least) for field, own, least in parts]

    model, variables = solved(fields)
    if any(machine.mlc.tongue_groove_mm for machine in machines):
        # The loss is not linear, so it is taken from the first solution and solved for again.
        model, variables = solved(
            [field.with_groove_loss(own) for field, own in zip(fields, variables, strict=True)]
        )

    sweeps = [field.motion(own) for field, own in zip(fields, variables, strict=True)]
    if out_and_back:
        # Only equal halves out and back keep neighbouring rows nested over both sweeps.
        sweeps = [joined([sweep, sweep.backwards()]) for sweep in sweeps]
    if problem.arc:
        beams = [_arc(problem, fields[0], sweeps, alternate=not out_and_back)]
    else:
        beams = [
            assemble([sweep], field.y_edges_mm, machine)
            for sweep, field, machine in zip(sweeps, fields, machines, strict=True)
        ]

    bixel_mu = model.to_bixels @ np.concatenate(variables)
    dose_gy = case.matrix @ bixel_mu
    plan = problem.plan_of(beams, [_ON_A_REAL_HEAD] if any(map(_leaks, machines)) else [])
    return DoseResult(plan, model.objective(dose_gy), dose_gy, bixel_mu, case, problem.goals)


def _require_convex(problem: DoseProblem) -> None:
    for structure, limit in limits_of(problem.goals):
        if limit.is_dose_volume:
            raise InputError(
                f"{structure} {limit.key} is a dose-volume goal, which the convex model cannot "
                f'hold; {_USE_DIRECT} (method="direct", or --method direct)'
            )
    if not problem.machine.mlc.dynamic:
        raise InputError(
            f"{problem.machine.name} cannot move leaves with the beam on; {_USE_DIRECT}, which "
            "can make segments, or choose another machine"
        )


def _leaks(machine: Machine) -> bool:
    """Return whether fluence passes a moving pair that is as shut as it can be."""
    mlc = machine.mlc
    return bool(mlc.transmission or mlc.dosimetric_gap_mm or mlc.min_gap_mm)


def _least_sector_mu(problem: DoseProblem) -> Floats:
    """Return the MU that each beam gives while the gantry crosses its sector at top speed."""
    machines = problem.beam_machines
    least_mu = np.zeros(len(machines))
    for beam, start_deg, end_deg in problem.case.sectors():
        turning_s = (end_deg - start_deg) / machines[beam].gantry.max_speed_deg_s
        least_mu[beam] = turning_s * machines[beam].beam.max_mu_s
    return least_mu


def _arc(
    problem: DoseProblem, field: SweepField, sweeps: list[Trajectory], alternate: bool
) -> Beam:
    """Join the sweeps as sectors, within each of which the gantry turns evenly.

    With `alternate` every other one runs backwards, to start where the one before it ended.
    """
    sectors = [sweeps[beam] for beam, _, _ in problem.case.sectors()]
    if alternate:
        sectors[1::2] = [sweep.backwards() for sweep in sectors[1::2]]
    arc = assemble([joined(sectors)], field.y_edges_mm, problem.beam_machines[0])
    bounds_mu = np.cumsum([0, *(sector.mu[-1] for sector in sectors)])
    return replace(arc, gantry_deg=np.interp(arc.mu, bounds_mu, problem.arc_bounds_deg()))
