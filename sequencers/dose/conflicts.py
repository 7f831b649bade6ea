"""Saying why a dose model has no solution."""

import math

from sequencers.dose.dose_model import DoseModel, Limit


def explain_infeasible(model: DoseModel, dose_limits: list[Limit], mu_limits: list[Limit]) -> str:
    """Name a set of limits that conflict, none of them needlessly, and the least MU that would do."""
    conflict = [*mu_limits, *dose_limits]
    relaxed = model.solve(model.least_total, dose_limits)
    if relaxed is None:
        conflict = list(dose_limits)
    for limit in reversed(conflict.copy()):
        rest = [other for other in conflict if other is not limit]
        if (
            rest
            and (relaxed is None or any(o is m for o in rest for m in mu_limits))
            and model.solve(model.least_total, rest) is None
        ):
            conflict = rest
    names = ", ".join(limit.name for limit in conflict)
    cause = f"these cannot all hold: {names}" if conflict[1:] else f"{names} cannot hold"
    if relaxed is None:
        return (
            f"infeasible: {cause}, with any number of MU. Loosen {'one' if conflict[1:] else 'it'}"
        )
    least = math.ceil(10 * (model.beam_mu @ relaxed).sum() * (1 + 1e-5)) / 10
    need = f"The dose limits need at least {least:g} MU in all"
    return f"infeasible: {cause}. {need}; allow more, or loosen a goal"
