"""Models that people write every day, and that are not convex to the letter."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from tests.test_habits import COST, UNITS, commitment


def own_cost(m, g):
    *_, a, b, c = UNITS[g]
    return a + b * m.p[g] + c * m.p[g] ** 2


@pytest.mark.parametrize("sense", [1, -1])
def test_a_cost_times_its_status(sense):
    m = commitment(sense=sense)
    m.cost.expr = sense * sum(own_cost(m, g) * m.on[g] for g in m.p)
    assert sc.solve(m).objective == pytest.approx(sense * COST, rel=1e-4)
    assert pyo.value(m.cost) == pytest.approx(sense * COST, rel=1e-4)


@pytest.mark.parametrize("relation", ["__eq__", "__ge__"])
def test_a_cost_times_its_status_in_a_constraint(relation):
    m = commitment()
    m.own = pyo.Var(range(3))
    m.defined = pyo.Constraint(
        range(3), rule=lambda m, g: getattr(m.own[g], relation)(m.on[g] * own_cost(m, g))
    )
    m.cost.expr = sum(m.own.values())
    assert sc.solve(m).objective == pytest.approx(COST, rel=1e-4)


@pytest.mark.parametrize(("ends", "fixed"), list(itertools.product([(0, 1), (3, 1)], [-6, 6])))
def test_a_variable_that_does_not_vanish_with_the_binary(ends, fixed):
    m = pyo.ConcreteModel()
    m.p, m.z = pyo.Var(), pyo.Var(domain=pyo.Binary)
    factor = ends[0] + (ends[1] - ends[0]) * m.z
    m.cost = pyo.Objective(expr=(fixed + m.p + m.p**2) * factor + (m.p - 2) ** 2)
    best = min(e * fixed + 4 - (e - 4) ** 2 / (4 * (e + 1)) for e in ends)
    assert sc.solve(m).objective == pytest.approx(best, rel=1e-4, abs=1e-6)
    assert pyo.value(m.cost) == pytest.approx(best, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("bounds", [(None, None), (0, None), (0, 600**2)])
@pytest.mark.parametrize("switched", [False, True])
def test_a_variable_for_the_square(bounds, switched):
    m = commitment()
    m.y = pyo.Var(range(3), bounds=bounds)
    m.square = pyo.Constraint(range(3), rule=lambda m, g: m.y[g] == m.p[g] ** 2)
    m.cost.expr = sum(
        a * m.on[g] + (b * m.p[g] + c * m.y[g]) * (m.on[g] if switched else 1)
        for g, (*_, a, b, c) in enumerate(UNITS)
    )
    assert sc.solve(m).objective == pytest.approx(COST, rel=1e-4)
    assert m.y[0].value == pytest.approx(m.p[0].value ** 2)


def portfolio(matrix, lower=0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(matrix)), bounds=(lower, None))
    m.invested = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.risk = pyo.Objective(expr=sum(matrix[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x))
    return m


FACTORS = np.random.default_rng(0).uniform(0.1, 0.3, (8, 3))
EXACT = FACTORS @ FACTORS.T


@pytest.mark.parametrize(
    ("stored", "status"),
    [(EXACT.astype("f4").astype(float), "optimal"), (EXACT.round(4), "feasible")],
)
def test_a_rounded_covariance(stored, status):
    result = sc.solve(m := portfolio(stored))
    assert (result.status, result.checked) == (status, True)
    assert "negative eigenvalues" in str(result)
    assert result.objective == pytest.approx(pyo.value(m.risk), rel=1e-12)
    # The least of an indefinite quadratic is a stationary point of some face.
    values = []
    for size in range(1, 9):
        for face in itertools.combinations(range(8), size):
            x = np.linalg.solve(block := stored[np.ix_(face, face)], np.ones(size))
            values += [x @ block @ x / x.sum() ** 2] * bool((x / x.sum() >= 0).all())
    assert result.bound <= min(values) == pytest.approx(result.objective, rel=1e-3)
    assert sc.relax(m).bound <= min(values)


def test_a_change_that_cannot_be_charged_leaves_the_bound_unchecked():
    m = portfolio(EXACT.round(4))
    m.limit = pyo.Constraint(expr=m.risk.expr <= 0.1)
    m.risk.expr = m.x[0] - m.x[1]
    assert not sc.solve(m).checked
    assert pyo.value(m.limit.body) <= 0.1 + 1e-7
    assert not sc.solve(portfolio(EXACT.round(4), lower=None)).checked


def test_an_indefinite_matrix_is_still_refused():
    with pytest.raises(sc.ModelError, match="nonconvex"):
        sc.solve(portfolio(EXACT - 0.01 * np.eye(8)))


def test_a_capacity_is_no_big_m():
    m = commitment(1150)
    assert "binds" not in str(sc.solve(m))
    for g in m.p:
        m.least[g].set_value(m.p[g] >= 1e-3 * m.on[g])
    with pytest.warns(sc.ModelWarning, match="binds"):
        sc.solve(m)
