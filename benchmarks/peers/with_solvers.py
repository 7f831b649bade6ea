"""General solvers on the same models."""

from typing import Any


def cp_sat_segments(matrix: list[list[int]], tnmu: int, seconds: float) -> tuple[int | None, float]:
    """Return the proven least NS at that TNMU by the counter model, and the solver's own time."""
    from ortools.sat.python import cp_model

    model, weights = cp_model.CpModel(), range(1, max(map(max, matrix)) + 1)
    supply = {w: model.new_int_var(0, tnmu // w, "") for w in weights}
    model.add(sum(w * supply[w] for w in weights) == tnmu)
    for row in matrix:
        through = [{w: model.new_int_var(0, cell // w, "") for w in weights} for cell in row]
        for cell, counts in zip(row, through, strict=True):
            model.add(sum(w * counts[w] for w in weights) == cell)
        for w in weights:
            started: list[Any] = [model.new_int_var(0, cell // w, "") for cell in row]
            for j, new in enumerate(started):
                model.add(new >= through[j][w] - (through[j - 1][w] if j else 0))
            model.add(sum(started) <= supply[w])
    model.minimize(sum(supply.values()))
    solver = cp_model.CpSolver()
    solver.parameters.num_workers, solver.parameters.max_time_in_seconds = 1, seconds
    proven = solver.solve(model) == cp_model.OPTIMAL
    return round(solver.objective_value) if proven else None, solver.wall_time


def cvxpy_dose(path: str, max_mu: float | None) -> tuple[float, float]:
    """Return the optimum of Lan's model on the ideal machine, as the paper writes it, and its time."""
    import time

    import cvxpy as cp
    import numpy as np
    import scipy.sparse

    started, case = time.perf_counter(), np.load(path)
    matrix = scipy.sparse.csr_array((case["data"], case["indices"], case["indptr"]), case["shape"])
    crossing_mu, bixels = 10 / 30 * 10, cp.Variable(matrix.shape[1])
    rules, ends = [], cp.Variable(len(case["gantry_deg"]))
    for beam in range(ends.size):
        own = np.flatnonzero(case["bixel_beam"] == beam)
        i, j = (
            ((v - v.min()) / 10).round().astype(int)
            for v in (case["bixel_y_mm"][own], case["bixel_x_mm"][own])
        )
        leading, trailing = (cp.Variable((i.max() + 1, j.max() + 1)) for _ in range(2))
        shut = np.ones(leading.shape, bool)
        shut[i, j] = False
        rules += [(trailing - leading)[i, j] == bixels[own], (trailing - leading)[shut] == 0]
        rules += [cp.diff(times, axis=1) >= crossing_mu for times in (leading, trailing)]
        rules += [leading >= 0, cp.diff(leading + trailing, axis=0) == 0]
        rules += [trailing[:, -1] + crossing_mu <= ends[beam]]
    target, core, body = (
        matrix[np.flatnonzero(case["voxel_structure"] == k)].astype(float) for k in range(3)
    )
    rules += [
        bixels >= 0,
        target @ bixels >= 1.7,
        core @ bixels <= 1,
        body.mean(axis=0) @ bixels <= 0.5,
    ]
    rules += [cp.sum(ends) <= max_mu] if max_mu else []
    # Multiplied out as in equation 4, which is the faster way to give it to CVXPY.
    gram = (target.T @ target + 0.3 * core.T @ core + 0.01 * body.T @ body).toarray()
    error = (
        cp.quad_form(bixels, cp.psd_wrap(gram))
        - 4 * target.sum(axis=0) @ bixels
        + 4 * target.shape[0]
    )
    return float(
        cp.Problem(cp.Minimize(error), rules).solve("CLARABEL")
    ), time.perf_counter() - started
