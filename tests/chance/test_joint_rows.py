"""Joint rows from arrays, and new scenarios."""

import pickle
import re

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from scipy.stats import binom

import pyomo_stepcvx as sc
from benchmarks.chance_enumeration import SmallModel

RNG = np.random.default_rng(0)
A, B = -RNG.uniform(0.5, 2, (5, 3, 2)), RNG.uniform(1, 5, (5, 3))
FORMS = {
    "dense": (A, B, A),
    "lists": (A.tolist(), B.tolist(), A),
    "sparse list": ([sp.csr_array(a) for a in A], B, A),
    "number": (A, 2, A),
    "same constants": (A, B[:1], A),
    "shared": (A[0], B, A[[0] * 5]),
    "shared sparse": (sp.coo_matrix(A[0]), B, A[[0] * 5]),
}


def declared(matrix, offset, **keywords):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2), bounds=(0, 10))
    m.miss = sc.StepPenalty(matrix=matrix, variables=m.w, offset=offset, budget=2, **keywords)
    m.cost = pyo.Objective(expr=m.w[0] + 2 * m.w[1])
    return m


def enumerated(full, offset):
    rows = full, np.zeros((5, 3)) + offset, np.inf
    budget = np.ones((1, 5)), np.array([2])
    return SmallModel(np.array([1, 2]), np.zeros(5), *rows, *budget, 10, None, "block").optimum()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_matches_enumeration(form):
    matrix, offset, full = FORMS[form]
    m = pickle.loads(pickle.dumps(declared(matrix, offset).clone()))
    assert sc.solve(m, solver="scip").objective == pytest.approx(enumerated(full, offset), 1e-4)
    x = full @ [m.w[0].value, m.w[1].value] + offset
    assert m.miss.violated() == np.flatnonzero((x > 1e-6).any(axis=1)).tolist()
    assert m.miss.x.is_pending
    assert pyo.value(m.miss.x[3, 1]) == pytest.approx(x[3, 1])


@pytest.mark.parametrize("over", [list("abcde"), [(1, k) for k in range(5)]])
def test_a_stock_solver_gets_the_same_model(over):
    m = declared(A[0], B, over=over)
    pyo.SolverFactory("scip_direct").solve(m)
    assert pyo.value(m.cost) == pytest.approx(enumerated(A[[0] * 5], B))
    assert len(m.miss.when_off) == 15 and len(m.miss.z) == 5
    assert sc.solve(m, solver="scip").objective == pytest.approx(pyo.value(m.cost))


def test_memory_follows_the_constants():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(100))
    m.miss = sc.StepPenalty(matrix=np.ones((50, 100)), variables=m.w, offset=np.ones((2000, 50)))
    assert len(pickle.dumps(m)) < 3 * 8 * 2000 * 50


def spoilt(array, place):
    array = array.copy()
    array[place] = np.nan
    return array


@pytest.mark.parametrize(
    ("message", "matrix", "offset"),
    [
        ("shape (5, 3, 1), but there are 2 variables", A[:, :, :1], B),
        ("offset has the shape (3, 5)", A, B.T),
        ("offset has the shape (5,)", A, B[:, 0]),
        ("Give offset the shape (scenarios, 3)", A[0], B.T),
        ("matrix has the shape (1, 5, 3, 2)", A[None], B),
        ("matrix[1] has the shape (2, 2)", [sp.csr_array(A[0]), sp.csr_array(A[0, :2])], 0),
        ("matrix[4, 1] has NaN", spoilt(A, (4, 1, 0)), B),
        ("offset[2, 1] has NaN", A[0], spoilt(B, (2, 1))),
        ("offset must be a rectangular", A[0], [[1, 2, 3], [1]]),
        ("not a rule", A, lambda m, s: 1),
    ],
)
def test_errors_name_the_fault(message, matrix, offset):
    with pytest.raises(sc.ModelError, match="StepPenalty 'miss'.*" + re.escape(message)):
        declared(matrix, offset)


def at_ones(matrix, offset):
    m = declared(matrix, offset)
    m.w.set_values({0: 1, 1: 1})
    return m.miss


NEW_A, NEW_B = -RNG.uniform(0.5, 2, (200, 3, 2)), RNG.uniform(0, 3, (200, 3))


@pytest.mark.parametrize(
    ("own", "new", "x"),
    [
        ((A[0], B), (None, NEW_B), A[0].sum(1) + NEW_B),
        ((A, 2), (NEW_A, None), NEW_A.sum(2) + 2),
        ((A, B), (NEW_A, NEW_B), NEW_A.sum(2) + NEW_B),
        ((A[:, 0], 2), (NEW_A[:, 0], None), NEW_A[:, :1].sum(2) + 2),
        ((A[:, 0], 2), (sp.csr_array(NEW_A[:, 0]), NEW_B[:, 0]), (NEW_A.sum(2) + NEW_B)[:, :1]),
        ((-np.ones((5, 2)), B[:, 0]), (None, NEW_B[:, 0]), NEW_B[:, :1] - 2),
    ],
)
def test_out_of_sample_counts_scenarios_and_bounds_their_probability(own, new, x):
    found, failed = at_ones(*own).out_of_sample(*new, confidence=0.9), (x > 1e-6).any(axis=1)
    assert found.violated == np.flatnonzero(failed).tolist() and found.rate == failed.mean() > 0
    assert binom.cdf(failed.sum(), 200, found.upper) == pytest.approx(0.1)


def test_the_limit_with_no_violation_and_with_nothing_else():
    block = at_ones(A[0], B)
    assert block.out_of_sample(offset=np.zeros((50, 3))).upper == pytest.approx(1 - 0.05**0.02)
    assert block.out_of_sample(offset=np.full((50, 3), 9)).upper == 1


@pytest.mark.parametrize(
    ("message", "new"),
    [
        ("needs the new scenarios", {}),
        ("needs offset= too", {"matrix": NEW_A}),
        ("needs matrix= too", {"offset": NEW_B}),
        ("3 rows in each scenario", {"matrix": NEW_A[:, :2], "offset": 0}),
        ("at least one new", {"matrix": NEW_A[:0], "offset": 0}),
        ("confidence must", {"matrix": NEW_A, "offset": 0, "confidence": 95}),
        ("has NaN", {"matrix": NEW_A, "offset": spoilt(NEW_B, (0, 0))}),
    ],
)
def test_out_of_sample_refuses(message, new):
    with pytest.raises(sc.ModelError, match=message):
        at_ones(A, B).out_of_sample(**new)


def test_out_of_sample_needs_a_point():
    with pytest.raises(sc.ModelError, match="Solve the model first"):
        declared(A[0], B).miss.out_of_sample(offset=NEW_B)
