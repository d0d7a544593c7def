"""Quadratic constraints, cones and hulls in the tree, against enumeration and plain models."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from benchmarks.cone_enumeration import verdict
from benchmarks.variance_limit import variance_limit
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._search.part import Role
from pyomo_stepcvx._search.provers import row_tree
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx._tree.curved.plain_cones import with_plain_cones

RETURNS = np.random.default_rng(1).normal(0.4, 1, (14, 4))


def program_of(m):
    return presolve(read_with_indicators(m).program).scaled().program


def role(m):
    return row_tree.RowTree.plan(Structure(program_of(m)), Solver()).role


def proved(m):
    result = sc.solve(m, solver="native", threads=1)
    assert (result.status, result.checked) == ("optimal", True)
    assert not {"gurobi", "scip", "mosek"} & set(result.solver.split())
    return pytest.approx(result.objective, rel=2e-4)


# In the first, a far centre's rounding once emptied a constraint that has no interior.
@pytest.mark.parametrize("seed", [0, 1, 15, 22, 26, 55, 65, 135])
def test_seeded_models_match_enumeration(seed):
    _, outcome, _, line = verdict(seed)
    assert outcome == "matched", line


def test_a_limit_on_variance_is_the_same_as_a_norm():
    m = variance_limit(RETURNS, 3)
    assert role(m) is Role.LEADS
    right = proved(m)
    m.risk.deactivate()
    m.spread = sc.SumOfSquares(matrix=(RETURNS - RETURNS.mean(axis=0)) / 13**0.5, variables=m.w)
    m.norm = pyo.Constraint(expr=pyo.sqrt(m.spread.total) <= RETURNS.mean(axis=1).std(ddof=1))
    assert role(m) is Role.LEADS
    assert proved(m).expected == right


def squares(declared, two_sided=False):
    """The third square has mixed signs, so that a one-sided hull of it has no cone."""
    d, m = np.array([[1, 0, 0], [1, 2, 0], [0, 1, -1], [0, 0, 1.0]]), pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.step = sc.StepPenalty(expr=m.x, weight=[0.5, 0.2, 0.9], two_sided=two_sided)
    total = sum(sum(a * m.x[j] for j, a in enumerate(row)) ** 2 for row in d)
    if declared:
        m.hull = sc.RankOneHull(range(4), step=m.step, d=dict(enumerate(d.tolist())))
        total = sum(hull.t for hull in m.hull.values())
    m.cost = pyo.Objective(expr=total - 3 * m.x[0] - 4 * m.x[1] - m.x[2] + m.step.penalty)
    return m


@pytest.mark.parametrize("two_sided", [False, True])
def test_declared_hulls_are_their_squares(two_sided):
    m = squares(True, two_sided)
    plain = with_plain_cones(program_of(m)).program
    assert (plain.width, len(plain.cones), plain.quadratics) == (6, 0, ())
    assert role(m) is Role.LEADS
    assert proved(m).expected == proved(squares(False, two_sided))
    assert m.hull[1].t.value == pytest.approx((m.x[0].value + 2 * m.x[1].value) ** 2, abs=1e-5)


def perspectives():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(range(3)), pyo.Var(range(3), bounds=(0, None))
    m.z = pyo.Var(range(3), domain=pyo.Binary)
    m.cone = pyo.Constraint(range(3), rule=lambda m, j: m.x[j] ** 2 <= m.t[j] * m.z[j])
    m.cost = pyo.Objective(expr=sum(m.t[j] - a * m.x[j] + m.z[j] for j, a in enumerate([1, -3, 4])))
    return m


def test_a_perspective_brings_its_own_steps():
    plain = with_plain_cones(program_of(perspectives())).program
    assert (len(plain.steps), len(plain.cones), plain.quadratics) == (6, 0, ())
    assert proved(perspectives()) == (1 - 9 / 4) + (1 - 4)


def test_a_hull_whose_logic_no_step_enforces_keeps_its_cone():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(range(2), bounds=(-5, 5)), pyo.Var(range(2), domain=pyo.Binary)
    m.hull = sc.RankOneHull(x=m.x, z=m.z, d=[1, 1])
    m.cost = pyo.Objective(expr=m.hull.t - 4 * sum(m.x.values()) + 3 * m.z[0] + 5 * m.z[1])
    assert len(with_plain_cones(program_of(m)).program.cones) == 1
    assert proved(m) == -1


@pytest.mark.parametrize("most", [0, 3])
def test_too_many_squares_are_refused(most, monkeypatch):
    monkeypatch.setattr(row_tree, "_MOST_SQUARES", most)
    assert role(variance_limit(RETURNS, 3)) is Role.NONE
    assert "constraints" in row_tree.refusal(program_of(variance_limit(RETURNS, 3)))
