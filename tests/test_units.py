"""The same answer in any units, and from the same scaled program."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from benchmarks.random_models import optimum, random_problem, written
from benchmarks.units import SOLVERS, judged
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from tests import models
from tests.solvers import each, needs

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stepcvx.ModelWarning")
seeds = st.integers(0, 10**5)


@each("auto", "scip", "gurobi")
@settings(max_examples=28)
@given(seeds, seeds)
@example(seed=380, units=124)
def test_status_and_optimum_depend_on_neither_units_nor_origin(solver, seed, units):
    problem = random_problem(seed)
    model, unit = written(problem, units)
    result = sc.solve(model, solver=solver, threads=1)
    assert judged(result, unit, optimum(problem), is_point=True) == "right", result


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(674, id="helpers of variables that presolve fixes"),
        pytest.param(975, id="bounds that differ by the rounding of a slack"),
        pytest.param(291, id="a helper far from the other points"),
        pytest.param(2972, id="cones too fine for a barrier method", marks=needs("gurobi")),
        pytest.param(6387, id="an epigraph whose terms cancel"),
        pytest.param(1_009_054, id="a second attempt that undercuts the first one's bound"),
        pytest.param(3181, id="squares that cancel to a small optimum"),
    ],
)
def test_awkward_random_models(seed):
    problem = random_problem(seed)
    model, unit = written(problem, seed)
    result = sc.solve(model, solver=SOLVERS[seed % len(SOLVERS)], threads=1, time_limit=20)
    assert judged(result, unit, optimum(problem), is_point=True) == "right", result


@pytest.mark.parametrize(
    ("seed", "solver"),
    [
        pytest.param(1_002_275, "gurobi", id="a square that Gurobi drops", marks=needs("gurobi")),
        pytest.param(1_004_970, "clarabel", id="most rows a hair from the centre"),
    ],
)
def test_awkward_relaxations_have_valid_bounds(seed, solver):
    problem = random_problem(seed)
    model, unit = written(problem, seed)
    assert sc.relax(model, solver=solver).bound / unit <= optimum(problem) + 1e-5


@pytest.mark.parametrize("tiny", [1e-6, 1e-16])
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 11, 18, 25])
def test_coefficients_that_are_next_to_zero_set_no_unit(seed, tiny):
    problem = random_problem(seed)
    A = problem.A.copy()
    A[0] *= tiny
    A[1, 0] *= tiny
    problem = replace(problem, A=A, b=np.r_[-np.abs(problem.b[:1]), problem.b[1:]])
    model, unit = written(problem, seed, shifted=False)
    result = sc.solve(model, threads=1, time_limit=20)
    assert judged(result, unit, optimum(problem), is_point=True) == "right", result


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_features_whose_tails_span_a_hundred_orders_of_magnitude(seed):
    rng = np.random.default_rng(seed)
    places, centres = np.linspace(0, 1, 8) + 0.03 * rng.normal(size=8), np.linspace(0, 1, 5)
    A = np.exp(-200 * np.subtract.outer(places, centres) ** 2)
    case = models.random_instance(seed, rows=8, variables=5, budget=4, A=-A, b=np.ones(8))
    result = sc.solve(models.build(case))
    right = pytest.approx(models.enumerated_optimum(case), rel=1e-4)
    assert (result.status, result.objective) == ("optimal", right)


def scaled_program(problem, units):
    reduction = presolve(read_with_indicators(written(problem, units, shifted=False)[0]).program)
    if reduction is None:
        return []
    p = reduction.scaled().program
    rows = p.all_rows
    functions = [(f.matrix(p.width).toarray(), f.linear(p.width)) for f in p.functions.values()]
    arrays = [p.lower, p.upper, rows.matrix.toarray(), rows.lower, rows.upper, p.steps.x.offset]
    return [*arrays, p.steps.x.matrix.toarray(), *(part for f in functions for part in f)]


@settings(max_examples=40)
@given(seeds, seeds)
def test_a_change_of_units_gives_the_same_scaled_program(seed, units):
    problem = random_problem(seed)
    for plain, odd in zip(
        scaled_program(problem, None), scaled_program(problem, units), strict=True
    ):
        assert odd == pytest.approx(plain, rel=1e-5, abs=1e-7)


@each("auto", "scip")
@pytest.mark.parametrize("dollars", [1e-6, 1e6])
def test_regression_with_outliers_in_dollars(solver, dollars):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 3))
    y = X @ rng.normal(size=3) + 0.1 * rng.normal(size=12)
    y[:4] += rng.normal(0, 5, 4)
    m = pyo.ConcreteModel()
    m.w, m.error = pyo.Var(range(3)), pyo.Var(range(12))
    m.out, m.rows = pyo.Var(range(12), domain=pyo.Binary), pyo.ConstraintList()
    for i in range(12):
        for sign in (1, -1):
            misfit = dollars * y[i] - models.dot(X[i], m.w) - m.error[i]
            m.rows.add(sign * misfit <= 100 * dollars * m.out[i])
    squares = sum(error**2 for error in m.error.values())
    m.cost = pyo.Objective(expr=1000 * squares + dollars**2 * sum(m.out.values()))
    result = sc.solve(m, solver=solver)
    # By least squares on every subset of the points.
    assert (result.status, result.objective / dollars**2) == ("optimal", pytest.approx(7.0249388))
    assert sc.relax(m, solver=solver).bound <= result.objective


@each("auto", "scip")
@pytest.mark.parametrize("dollars", [1e-6, 1e5])
def test_least_median_of_squares_in_dollars(solver, dollars):
    rng = np.random.default_rng(1)
    x = rng.uniform(0.5, 3, 12)
    y = 1 + 2 * x + 0.1 * rng.normal(size=12)
    y[:3] += rng.normal(0, 3, 3)
    m = pyo.ConcreteModel()
    m.line, m.misfit, m.median = pyo.Var(range(2)), pyo.Var(range(12)), pyo.Var()
    m.out, m.rows = pyo.Var(range(12), domain=pyo.Binary), pyo.ConstraintList()
    for i, misfit in m.misfit.items():
        m.rows.add(misfit == dollars * y[i] - models.dot([1, x[i]], m.line))
        m.rows.add(misfit**2 <= m.median + 1000 * dollars**2 * m.out[i])
    m.rows.add(sum(m.out.values()) == 5)
    m.cost = pyo.Objective(expr=m.median)
    # The narrowest band through seven points has two of them on one edge.
    slopes = [(y[i] - y[j]) / (x[i] - x[j]) for i, j in combinations(range(12), 2)]
    heights = np.sort(y - np.outer(slopes, x))
    least = (dollars * (heights[:, 6:] - heights[:, :-6]).min() / 2) ** 2
    result = sc.solve(m, solver=solver)
    assert (result.status, result.objective / least) == ("optimal", pytest.approx(1, rel=1e-4))


def test_the_gap_of_a_small_objective_is_relative():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(3))
    points = np.random.default_rng(0).normal(0.6, 1, (14, 3))
    m.miss = sc.StepPenalty(matrix=-points, variables=m.w, offset=1, budget=3)
    m.cost = pyo.Objective(expr=1e-8 * sum(w**2 for w in m.w.values()))
    result = sc.solve(m, solver="scip", threads=1, options={"limits/nodes": 1})
    assert 0 < result.bound < 2.94671e-8 <= result.objective * (1 + 1e-4)
    assert result.gap == pytest.approx(1 - result.bound / result.objective)
    assert f"gap {result.gap:.2%}" in str(result)


@each("auto", "scip")
def test_a_missing_value_coded_as_a_huge_number_is_just_an_outlier(solver):
    heights = [1.1, 0.9, 1.3, 0.7, 1.0, 1.6, 999_999.0]
    m = pyo.ConcreteModel()
    m.mean, m.error = pyo.Var(), pyo.Var(range(7))
    misfits = {i: h - m.mean - m.error[i] for i, h in enumerate(heights)}
    m.out = sc.StepPenalty(over=range(7), expr={i: [x, -x] for i, x in misfits.items()}, budget=2)
    m.cost = pyo.Objective(expr=sum(error**2 for error in m.error.values()))
    result = sc.solve(m, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.2, rel=1e-4))


@each("scip", "gurobi")
def test_no_stage_reorders_the_rows_that_a_later_one_is_given(solver):
    """Its variables first appear out of order, and SciPy sorts a shared matrix in place."""
    m = pyo.ConcreteModel()
    m.w, m.z = pyo.Var(range(3), bounds=(-9, 9)), pyo.Var(range(5), domain=pyo.Binary)
    m.rows, case = pyo.ConstraintList(), models.random_instance(4, budget=1)
    m.rows.add(sum(m.z.values()) <= 1)
    for i, z in m.z.items():
        terms = (case.A[i, j] * m.w[j] for j in np.roll(range(3), i))
        m.rows.add(sum(terms) + case.b[i] <= 100 * z)
    curved = models.quadratic(case.Q, m.w)
    m.cost = pyo.Objective(expr=curved + models.dot(case.a, m.w) + models.dot(case.c, m.z))
    assert read_with_indicators(m).program.steps.x.matrix.has_sorted_indices
    right = models.enumerated_optimum(case)
    assert sc.solve(m, solver=solver).objective == pytest.approx(right, rel=1e-4)
