"""Models without indicators: what the reader takes, and what it refuses."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct

import pyomo_stepcvx as sc


def base():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.t, m.r = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 2))
    m.cost = pyo.Objective(expr=-3 * m.x - m.y + m.t + 0.5 * m.r)
    return m


def norm(*entries):
    return cp.norm(cp.hstack(entries))


# Each is a constraint in Pyomo, and the same in CVXPY.
CONVEX = {
    "ball": (
        lambda x, y, t, r: (x - 1) ** 2 + 2 * y**2 + x * y <= 4 + t,
        lambda x, y, t, r: (
            cp.quad_form(cp.hstack([x, y]), np.array([[1, 0.5], [0.5, 2]])) - 2 * x <= 3 + t
        ),
    ),
    "ball, flipped, with a lower side that is implied": (
        lambda x, y, t, r: (-4, -(x**2) - y**2, 0),
        lambda x, y, t, r: norm(x, y) <= 2,
    ),
    "cone": (lambda x, y, t, r: x**2 + y**2 <= 4 * t**2, lambda x, y, t, r: norm(x, y) <= 2 * t),
    "cone of affine rows": (
        lambda x, y, t, r: (x - y + 1) ** 2 + y**2 + 0.5 <= (t + 1) ** 2,
        lambda x, y, t, r: norm(x - y + 1, y, 0.5**0.5) <= t + 1,
    ),
    "cone on a negative side": (
        lambda x, y, t, r: x**2 + y**2 <= (t - 4) ** 2,
        lambda x, y, t, r: norm(x, y) <= 4 - t,
    ),
    "rotated cone": (
        lambda x, y, t, r: 3 * t * r >= x**2 + y**2,
        lambda x, y, t, r: cp.quad_over_lin(cp.hstack([x, y]), r) <= 3 * t,
    ),
    "rotated cone with an affine side": (
        lambda x, y, t, r: x**2 + y**2 <= t * (2 - r),
        lambda x, y, t, r: cp.quad_over_lin(cp.hstack([x, y]), 2 - r) <= t,
    ),
    "norm": (
        lambda x, y, t, r: 2 * pyo.sqrt(x**2 + (y - 1) ** 2) <= t + 1,
        lambda x, y, t, r: 2 * norm(x, y - 1) <= t + 1,
    ),
    "sum of norms": (
        lambda x, y, t, r: 3 - abs(x - 1) / 2 - (x**2 + y**2) ** 0.5 >= y**2,
        lambda x, y, t, r: cp.abs(x - 1) / 2 + norm(x, y) + y**2 <= 3,
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_convex_constraints_agree_with_cvxpy(name):
    in_pyomo, in_cvxpy = CONVEX[name]
    x, y, t, r = (
        cp.Variable(),
        cp.Variable(),
        cp.Variable(bounds=[0, 3]),
        cp.Variable(bounds=[0, 2]),
    )
    problem = cp.Problem(cp.Minimize(-3 * x - y + t + 0.5 * r), [in_cvxpy(x, y, t, r)])
    expected = pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-5)
    m = base()
    m.row = pyo.Constraint(expr=in_pyomo(m.x, m.y, m.t, m.r))
    assert sc.relax(m).bound == expected
    assert sc.solve(m).objective == expected
    assert m.row.slack() >= -1e-5


def test_a_norm_in_the_objective_passes_through_the_lift_and_the_transformation():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.step = sc.StepPenalty(expr=m.x, weight=2)
    m.named = pyo.Expression(expr=abs(m.x - 2))
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + m.named + m.step.penalty)
    assert sc.solve(m).objective == pytest.approx(2, rel=1e-4)
    strong = pyo.TransformationFactory("stepcvx.convexify").create_using(m, method="socp")
    assert sc.relax(strong).bound == pytest.approx(sc.relax(m).bound, rel=1e-4)


def constrain(expression):
    return lambda m: m.add_component("bad", pyo.Constraint(expr=expression(m)))


def unset_param(m):
    m.p = pyo.Param(mutable=True)
    m.bad = pyo.Constraint(expr=m.p * m.x <= 1)


def nan_side(m):
    m.p = pyo.Param(mutable=True, initialize=np.nan)
    m.bad = pyo.Constraint(expr=m.x <= m.p)


def stepped_domain(m):
    m.v = pyo.Var(domain=pyo.RangeSet(0, 10, 5))
    m.row = pyo.Constraint(expr=m.v >= m.x)


REFUSED = {
    "'bad' is a nonconvex quadratic, in x, y": constrain(lambda m: m.x * m.y <= 1),
    "'bad' is a nonconvex quadratic, in x": constrain(lambda m: m.x**2 == m.y),
    "lower bounds of 0": constrain(lambda m: m.t**2 <= m.x**2),
    "'bad' has the term exp": constrain(lambda m: pyo.exp(m.x) <= 1),
    "'bad' has the term sqrt": constrain(lambda m: pyo.sqrt(m.t) <= 1),
    "'bad' rewards a norm": constrain(lambda m: abs(m.x) >= 1),
    "'bad' has NaN": constrain(lambda m: np.nan * m.x + m.y <= 1),
    "'bad' cannot be evaluated": unset_param,
    "'bad' has a side that is NaN": nan_side,
    "'cost' is a nonconvex": lambda m: m.cost.set_value(-(m.x**2)),
    "no active objective": lambda m: m.cost.deactivate(),
    "several active objectives: 'cost', 'bad'": lambda m: m.add_component(
        "bad", pyo.Objective(expr=m.x)
    ),
    "'v' has the domain": stepped_domain,
    "'bad' is in no active Disjunction": lambda m: m.add_component("bad", Disjunct()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_handled_is_named(message):
    m = base()
    REFUSED[message](m)
    with pytest.raises(sc.ModelError, match=message):
        sc.relax(m)
    assert m.x.value is None


def test_other_things_than_a_built_model():
    with pytest.raises(sc.ModelError, match="create_instance"):
        sc.relax(pyo.AbstractModel())
    with pytest.raises(sc.ModelError, match="Expected a Pyomo model"):
        sc.solve("model.lp")
