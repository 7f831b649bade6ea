"""The method `lan`: the nearest map, within an MU limit, that has no tongue-and-groove underdose."""

import numpy as np
import scipy.sparse as sparse

from machine_profiles.machine import Machine
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from sequencers.dose.qp import Programme, solve
from sequencers.dose.sweep_model import SweepModel
from sequencers.options import Options
from sequencers.trajectory import Trajectory


def lan(rows: FluenceMap, machine: Machine, options: Options) -> Trajectory:
    """Return one synchronised sweep with the least squared error."""
    wanted, limit = rows.values.ravel(), options.max_tnmu or np.inf
    model = SweepModel(
        np.ones(rows.values.shape, bool), rows.x_edges_mm, machine, True, options.compensate
    )
    variables = model.tightened(wanted)
    if variables[-1] <= limit and np.allclose(
        model.fluence @ variables, wanted, rtol=0, atol=1e-12
    ):
        return model.motion(variables)
    crossing_mu = model.tightened(0 * wanted)[-1]
    if limit <= crossing_mu * (1 + 1e-6):
        raise InputError(
            f"infeasible: {limit:g} MU are allowed, and the leaves need {crossing_mu:.4g} just to "
            "cross the field. Raise --max-tnmu"
        )
    weighted = (
        sparse.diags_array(np.diff(rows.y_edges_mm).repeat(rows.values.shape[1])) @ model.fluence
    )
    programme = Programme(model.fluence.T @ weighted, -wanted @ weighted, model.rules, model.bounds)
    total = sparse.csr_array(([1.0], ([0], [model.size - 1])))
    solution = solve(
        programme.with_rules(total, np.array([min(limit * (1 - 1e-7), 2 * variables[-1])]))
    )
    assert solution is not None
    return model.motion(model.tightened(solution))
