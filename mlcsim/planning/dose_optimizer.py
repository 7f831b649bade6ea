"""`mlcsim.optimize_dose`, and the replay by which its method `direct` checks a plan."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from machine_profiles.energy import EnergyLike
from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_io.dose.goals import Goals, parse_goals
from mlc_model.arguments import checked_number, checked_switch, checked_whole
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError, nearest
from mlc_model.plan import Plan
from sequencers.dose.problem import DoseProblem, DoseResult

if TYPE_CHECKING:
    from sequencers.direct.dose.method import Replayed

METHODS = ("convex", "direct")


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
    method: str = "convex",
    segments: int | None = None,
    energy: EnergyLike | None = None,
    seed: int = 0,
) -> DoseResult:
    """Find the plan whose dose best meets the goals. It needs no further sequencing.

    Each beam gets the energy, couch angle and dose rate that the case states for it, and its
    leaves are timed for that dose rate; with none stated, for the machine's top rate.

    Args:
        case: The dose matrix and structures, from `read_dose_case` or `c_shape_phantom`.
        goals: A goal for each structure that matters, by name. A goal may have `dose_gy`, the dose
            to aim at (by default 0); `weight`, that of each voxel's squared error (1 if only a
            dose is given); the hard limits `min_gy` and `max_gy` on every voxel and `mean_gy`
            on the mean; and, for "direct", dose-volume limits at any whole percent, such as
            `d95_min_gy` and `d10_max_gy`.
        machine: A `Machine`, the name of a shipped profile, or the path of a profile.
        max_mu: A limit on the MU of the whole plan.
        max_beam_mu: A limit on the MU of each beam, or of each sector of an arc.
        synchronise: For "convex": keep neighbouring leaf pairs nested, which removes
            tongue-and-groove underdose and costs MU.
        out_and_back: For "convex": sweep each beam from left to right and back, giving half of it
            each way.
        arc: Join the beams into one clockwise arc, of which each is a sector.
        method: For a real machine, use "direct", which fits the tips and MU of all beams through
            the machine's head. "convex" finds the best sliding window by the model of Lan et al.
        segments: For "direct": make step-and-shoot beams with this many segments each. By default
            the leaves move; on a machine whose leaves cannot, each beam gets 10 segments.
        energy: The beam to use, such as "6X" or "10FFF". It sets the leakage and the dose rate.
            The dose matrix must have been computed for it.
        seed: The seed of the search for segments. The same seed gives the same plan.

    Returns:
        A result with `plan`, `objective`, `dose_gy` for each voxel and `bixel_mu` for each bixel.
        With "direct" these come from a simulated delivery, and `misses` and the plan's `notes`
        name each limit that does not hold there.

    Raises:
        InputError: If an argument or a goal is not valid, or does not suit the method or the
            machine. With "convex", also if a beam is wider than the leaves' span, or the limits
            cannot all hold. That message starts with "infeasible", and names limits that conflict
            and the least MU that would do.

    Examples:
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
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"there is no method {method!r:.60}. {nearest(str(method), METHODS)}")
    synchronise = checked_switch(synchronise, "synchronise")
    out_and_back = checked_switch(out_and_back, "out_and_back")
    seed = checked_whole(seed, "seed", 0)
    problem = DoseProblem(
        case,
        parse_goals(goals),
        load_machine(machine),
        _mu_limit(max_mu, "max_mu"),
        _mu_limit(max_beam_mu, "max_beam_mu"),
        checked_switch(arc, "arc"),
        energy,
    )
    # Each method is imported only when asked for, since they need different heavy libraries.
    if method == "convex":
        from sequencers.dose.convex import convex_plan

        if segments is not None:
            raise InputError('the convex model makes no segments; use the method "direct"')
        return convex_plan(problem, synchronise, out_and_back)

    from sequencers.direct.dose.method import direct_plan

    if out_and_back or not synchronise:
        switch = "out_and_back" if out_and_back else "synchronise"
        raise InputError(f'{switch} is for the method "convex"; leave it out with "direct"')
    if segments is not None:
        segments = checked_whole(segments, "segments", 1)
    return direct_plan(problem, segments, seed, partial(_replay, case, problem.machine))


def _mu_limit(mu: Any, name: str) -> float | None:
    return None if mu is None else checked_number(mu, name, 0, above=True)


def _replay(case: DoseCase, machine: Machine, plan: Plan) -> "Replayed":
    from sequencers.direct.dose.method import Replayed
    from simulator.replay import simulate
    from verifier.metrics.bixel_fluence import bixel_mu

    deliveries = simulate(plan, machine).beams
    actual = [delivery.actual for delivery in deliveries]
    return Replayed(
        bixel_mu(actual, plan.beams, case, machine),
        np.array([beam.total_mu for beam in actual]),
    )
