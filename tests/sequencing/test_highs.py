"""The link from Pyomo to HiGHS."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.solvers import Highs

from sequencers.static import highs


class OnlyPublic:
    """Stands for a later Pyomo, whose private names are not those that we know."""

    def __init__(self):
        self.solver = Highs()

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.solver, name)


@pytest.mark.parametrize("pyomos_solver", [Highs, OnlyPublic])
def test_a_model_is_solved_with_or_without_pyomos_private_names(monkeypatch, pyomos_solver):
    monkeypatch.setattr(highs, "Highs", pyomos_solver)
    model = pyo.ConcreteModel()
    model.count = pyo.Var(domain=pyo.Integers, bounds=(0, 10))
    model.enough = pyo.Constraint(expr=2 * model.count >= 5)
    model.cost = pyo.Objective(expr=model.count)
    assert highs.Solver(model).solve(10) == (True, True, pytest.approx(3))
    assert model.count.value == pytest.approx(3)
