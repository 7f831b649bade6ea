"""A convex quadratic programme, solved by Clarabel."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sparse

from mlc_model.arrays import Floats
from mlc_model.errors import InputError


class Programme(NamedTuple):
    """Minimise `x @ hessian @ x / 2 + linear @ x`, with `rules @ x <= bounds`.

    The first `equalities` of the rules hold with equality.
    """

    hessian: Any
    linear: Floats
    rules: Any
    bounds: Floats
    equalities: int = 0

    def with_rules(self, rules: Any, bounds: Floats) -> "Programme":
        """Return the programme with more inequalities, which may leave out its last variables."""
        rules = sparse.csr_array(rules, copy=True)
        rules.resize((rules.shape[0], len(self.linear)))
        return self._replace(
            rules=sparse.vstack((self.rules, rules)), bounds=np.append(self.bounds, bounds)
        )


def solve(programme: Programme) -> Floats | None:
    """Return the minimiser, or None if the rules cannot all hold."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # The supernodal factorisation is many times faster on dense dose blocks; one thread repeats exactly.
    settings.direct_solve_method, settings.max_threads = "faer", 1
    cones = [
        clarabel.ZeroConeT(programme.equalities),
        clarabel.NonnegativeConeT(len(programme.bounds) - programme.equalities),
    ]
    solution = clarabel.DefaultSolver(
        sparse.triu(programme.hessian, format="csc"),
        programme.linear,
        sparse.csc_array(programme.rules),
        programme.bounds,
        cones,
        settings,
    ).solve()
    status = str(solution.status)
    if "PrimalInfeasible" in status:
        return None
    if "Solved" not in status:
        raise InputError(
            f"the solver stopped with '{status}'. The limits may be only just feasible, or the "
            "weights far apart; loosen the limits a little"
        )
    return np.array(solution.x)
