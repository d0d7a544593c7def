"""A row that lies far out makes our units large. It must not make the answer coarse."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_stepcvx as sc
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._search.record import Record


def far_intercept(distance, targets):
    """`b` is free and far out, and `w` must reach all targets but one. The rest hold anyway."""
    m = pyo.ConcreteModel()
    m.b, m.w = pyo.Var(), pyo.Var()
    m.far = pyo.Constraint(expr=m.b + 0.5 * m.w <= -distance)
    rows = [t - m.w for t in targets] + [m.b + slope * m.w + 1 for slope in (-1, -0.3, 0.1, 1, 2)]
    m.miss = sc.StepPenalty(expr=rows, budget=1)
    m.cost = pyo.Objective(expr=m.w**2)
    return m


@pytest.mark.parametrize("distance", [1e3, 1e4, 1e5])
@pytest.mark.parametrize("targets", [(-1.0, 0.7), (0.5, 0.7)])
def test_a_small_square_is_resolved_beside_a_far_intercept(distance, targets):
    m = far_intercept(distance, targets)
    result, best = sc.solve(m, threads=1), max(targets[0], 0) ** 2
    assert result.status == "optimal"
    assert pyo.value(m.cost) == pytest.approx(best, rel=1e-4, abs=1e-6)
    assert result.resolution < 0.1


def difference_at_most(side):
    rows = LinearRows(sp.csr_array([[1.0, -1.0]]), np.array([-np.inf]), np.array([side]))
    return replace(Program.free(2), rows=rows)


@pytest.mark.parametrize(
    ("point", "expected"),
    [((100 + 1e-5, 100), True), ((100 + 3e-5, 100), False), ((1e-6, 0), True), ((1e-5, 0), False)],
)
def test_a_row_is_held_to_its_own_terms_whatever_the_units(point, expected):
    assert is_feasible(difference_at_most(0.0), np.array(point), np.full(2, 1e3)) is expected


def test_a_point_that_holds_only_in_our_units_is_moved_onto_its_row():
    reduction = Reduction.identity(difference_at_most(0.0)).scaled()
    record = Record(reduction, 1e-4)
    record.objective = -1.0  # The point is no improvement, so it is not polished for that reason.
    assert reduction.verified(np.array([5e-8, 0.0])) is None
    assert record.offer_point(np.array([5e-8, 0.0])) == 0
