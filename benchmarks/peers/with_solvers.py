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
