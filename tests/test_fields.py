"""Models from other fields, written as their authors would, against a stock solver's optimum."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from tests.models import dot, largest_violation
from tests.solvers import needs


def heating(rng):
    """The rows are on states, which only equalities tie to the controls that cost."""
    outside = 10 + 8 * np.sin(np.arange(10) / 3)
    m = pyo.ConcreteModel()
    m.heat, m.room = pyo.Var(range(10), bounds=(-3, 3)), pyo.Var(range(11), bounds=(0, 40))
    m.room[0].fix(20)
    m.physics = pyo.Constraint(
        range(10),
        rule=lambda m, t: m.room[t + 1] == 0.85 * m.room[t] + 0.15 * outside[t] + m.heat[t],
    )
    m.unpleasant = sc.StepPenalty(
        over=range(11), expr=lambda m, t: [19 - m.room[t], m.room[t] - 23], budget=3
    )
    m.goal = pyo.Objective(expr=sum(heat**2 for heat in m.heat.values()))
    return m


def radiotherapy(rng):
    dose = rng.uniform(0, 1, (25, 5)) ** 2
    m = pyo.ConcreteModel()
    m.beam = pyo.Var(range(5), bounds=(0, 200))
    m.overdosed = sc.StepPenalty(matrix=0.8 * dose[:15], variables=m.beam, offset=-40, budget=3)
    m.goal = pyo.Objective(expr=sum((dot(row, m.beam) - 60) ** 2 for row in dose[15:]))
    return m


def robust_regression(rng):
    X = rng.normal(size=(15, 2))
    y = X @ [1, 2] + rng.normal(0, 0.1, 15) + 9 * (np.arange(15) < 3)
    m = pyo.ConcreteModel()
    m.slope, m.error = pyo.Var(range(2)), pyo.Var(range(15))
    m.outlier = pyo.Var(range(15), domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for i in m.error:
        m.rows.add(m.error[i] == y[i] - dot(X[i], m.slope))
        m.rows.add(m.error[i] <= 0.3 + 100 * m.outlier[i])
        m.rows.add(-m.error[i] <= 0.3 + 100 * m.outlier[i])
    m.goal = pyo.Objective(expr=0.1 * sum(s**2 for s in m.slope.values()) + sum(m.outlier.values()))
    return m


def unit_commitment(rng):
    size, wear = rng.uniform(50, 150, 6), rng.uniform(0.02, 0.1, 6)
    m = pyo.ConcreteModel()
    m.power = pyo.Var(range(6), bounds=lambda m, i: (0, size[i]))
    m.on = pyo.Var(range(6), domain=pyo.Binary)
    m.most = pyo.Constraint(range(6), rule=lambda m, i: m.power[i] <= size[i] * m.on[i])
    m.least = pyo.Constraint(range(6), rule=lambda m, i: m.power[i] >= 0.3 * size[i] * m.on[i])
    m.demand = pyo.Constraint(expr=sum(m.power.values()) == 250)
    m.goal = pyo.Objective(
        expr=sum(wear[i] * p**2 + (10 + i) * p + 150 * m.on[i] for i, p in m.power.items())
    )
    return m


def pricing(rng):
    """A concave profit, and an integer variable that is no indicator."""
    base, usual = rng.uniform(60, 120, 4), rng.uniform(15, 28, 4)
    m = pyo.ConcreteModel()
    m.price, m.trucks = pyo.Var(range(4), bounds=(0, 100)), pyo.Var(domain=pyo.NonNegativeIntegers)
    sold = [base[i] - 2 * m.price[i] + 0.2 * sum(m.price.values()) for i in m.price]
    m.transport = pyo.Constraint(expr=sum(sold) <= 40 * m.trucks)
    m.complaints = sc.StepPenalty(
        over=range(4), expr=lambda m, i: m.price[i] - usual[i], weight=120
    )
    revenue = sum(m.price[i] * sold[i] for i in m.price)
    m.goal = pyo.Objective(expr=revenue - 100 * m.trucks - m.complaints.penalty, sense=pyo.maximize)
    return m


@needs("gurobi")
@pytest.mark.parametrize(
    "make", [heating, radiotherapy, robust_regression, unit_commitment, pricing]
)
def test_bound_and_optimum(make):
    m = make(np.random.default_rng(0))
    stock = m.clone()
    pyo.SolverFactory("gurobi_direct").solve(stock, options={"MIPGap": 1e-7})
    optimum, sense = pyo.value(stock.goal), int(m.goal.sense)
    own, strengthened = (sense * sc.relax(m, order=order).bound for order in (0, 1))
    assert own + 1e-3 < strengthened <= sense * optimum + 1e-5 * abs(optimum)
    assert sc.solve(m, solver="scip").objective == pytest.approx(optimum, rel=1e-4)
    assert largest_violation(m) <= 1e-6
