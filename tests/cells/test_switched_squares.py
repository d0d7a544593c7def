"""The spellings of trimmed squares, against least squares on every subset."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from benchmarks.cell_enumeration import ALONE

X = np.c_[np.ones(9), np.random.default_rng(0).normal(size=9)]
Y = X @ [1, 2] + np.random.default_rng(1).normal(0, 0.3, 9) + np.r_[5, -4, np.zeros(7)]


def trimmed():
    m = pyo.ConcreteModel()
    m.b, m.z = pyo.Var(range(2)), pyo.Var(range(9), domain=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.z.values()) <= 2)
    return m, [Y[i] - m.b[0] - X[i, 1] * m.b[1] for i in range(9)]


def least(weight=0.0):
    """If a dropped square counts with this weight."""
    values = []
    for dropped in itertools.combinations(range(9), 2):
        roots = np.where(np.isin(range(9), dropped), weight**0.5, 1)
        values.append(np.linalg.lstsq(X * roots[:, None], Y * roots, rcond=None)[1][0])
    return min(values)


@pytest.mark.parametrize(
    ("term", "weight"),
    [
        (lambda r, z: r**2 * (1 - z), 0),
        (lambda r, z: (1 - z) * r * r, 0),
        (lambda r, z: (r * (1 - z)) ** 2, 0),
        (lambda r, z: r**2 - z * r**2, 0),
        (lambda r, z: (1 - 0.99 * z) * r**2, 0.01),
    ],
)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_square_times_a_binary_is_trimmed(term, weight, sense):
    m, residuals = trimmed()
    m.cost = pyo.Objective(expr=int(sense) * sum(map(term, residuals, m.z.values())), sense=sense)
    result = sc.solve(m, threads=1, methods=ALONE)
    assert result.status == "optimal"
    assert int(sense) * result.objective == pytest.approx(least(weight), rel=2e-4)
    assert pyo.value(m.cost) == pytest.approx(result.objective)


@pytest.mark.parametrize(
    "term",
    [lambda r, z: -(r**2) * (1 - z), lambda r, z: r * (1 - r) * z, lambda r, z: r**3 * z],
)
def test_any_other_product_is_refused_by_name(term):
    m, residuals = trimmed()
    m.cost = pyo.Objective(expr=sum(map(term, residuals, m.z.values())))
    with pytest.raises(sc.ModelError, match="Objective 'cost'"):
        sc.solve(m)


def with_big_m(big_m, lower=0):
    m, residuals = trimmed()
    m.t = pyo.Var(range(9), bounds=(lower, None))
    m.pay = pyo.Constraint(range(9), rule=lambda m, i: m.t[i] >= residuals[i] ** 2 - big_m * m.z[i])
    m.cost = pyo.Objective(expr=sum(m.t.values()))
    return m


def test_a_square_with_an_m_that_does_not_bind_is_trimmed():
    m = with_big_m(1000)
    assert "switched square" in str(sc.explain(m))
    result = sc.solve(m, threads=1, methods=ALONE)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least(), rel=2e-4))
    assert pyo.value(m.cost) == pytest.approx(result.objective)


def test_an_m_that_binds_is_solved_as_written():
    """Each dropped square is then still above M, so it counts in full, less M."""
    whole = np.linalg.lstsq(X, Y, rcond=None)[1][0]
    result = sc.solve(with_big_m(2), threads=1, methods={"lift": False})
    assert (result.status, result.objective) == ("optimal", pytest.approx(whole - 4, rel=2e-4))


def test_a_cost_that_may_be_negative_is_left_alone():
    assert "switched square" not in str(sc.explain(with_big_m(1000, lower=-1)))
