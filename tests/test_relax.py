import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._search import rounds
from pyomo_stepcvx.svm import cardinality_model, make_outliers, penalized_model
from tests import models
from tests.models import build, enumerated_optimum, random_instance, svm_model
from tests.programs import CASES
from tests.solvers import each

SVM = CASES["svm"][0]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_each_order_is_tighter_and_none_passes_the_optimum(seed, two_sided):
    case = random_instance(seed, two_sided=two_sided)
    m = build(case, [models.big_m])
    chain = [sc.relax(m, order=order).bound for order in (0, 1, 2)]
    chain += [sc.relax(m, order=3, mixed_signs=True).bound, enumerated_optimum(case)]
    assert (np.diff(chain) >= -2e-5 * (1 + abs(chain[-1]))).all(), chain


def test_lazy_pairs_reach_the_bound_of_all_pairs(capsys):
    X, y = make_outliers(30, 4, sigma=0.5, random_state=0)
    m = cardinality_model(X, y, 6)
    lazy = sc.relax(m, order=2, tee=True, solver="clarabel").bound
    assert "465 subsets" not in (log := capsys.readouterr().out)
    assert "30 subsets, bound" in log
    assert sc.relax(m, order=2, solver="native").bound == pytest.approx(lazy, rel=1e-4)
    pairs = [(i, j) for i in range(30) for j in range(i)]
    m.lift = sc.CopositiveLift(step=m.miss, subsets=pairs)
    m.cost.expr = m.lift.linearize(m.cost.expr)
    assert lazy == pytest.approx(sc.relax(m, solver="clarabel").bound, rel=1e-4)


def portfolio_in_cvxpy(returns, floor):
    """The order-1 lift, with the last weight eliminated and every product of bounds."""
    size = returns.shape[1]
    basis = np.eye(size, k=1)
    basis[-1] = np.r_[1, -np.ones(size - 1)]
    first = np.eye(size)[0]
    Y, z = cp.Variable((size, size), PSD=True), cp.Variable(len(returns), bounds=[0, 1])
    B, limits = -returns @ basis - 0.2 * first, basis - floor * first
    constraints = [Y[0, 0] == 1, cp.sum(z) <= 4, limits @ Y[0] >= 0, limits @ Y @ limits.T >= 0]
    constraints += [cp.quad_over_lin(cp.pos(b @ Y[0]), z[i]) <= b @ Y @ b for i, b in enumerate(B)]
    cost = cp.trace(basis.T @ np.cov(returns.T) @ basis @ Y)
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


@each("native", "clarabel", "gurobi")
@pytest.mark.parametrize("floor", [0.0, -0.1])
def test_equalities_are_eliminated_and_bounds_multiplied(floor, solver):
    rng = np.random.default_rng(3)
    returns = rng.normal(0.3, 2, (30, 10)) + rng.normal(0, 1, (30, 1))
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(10))
    m.floor = pyo.Constraint(range(10), rule=lambda m, j: m.w[j] >= floor)
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.loss = sc.StepPenalty(matrix=-returns, variables=m.w, offset=-0.2, budget=4, big_m=1e3)
    m.cost = pyo.Objective(expr=models.quadratic(np.cov(returns.T), m.w))
    bound = sc.relax(m, solver=solver).bound
    assert bound == pytest.approx(portfolio_in_cvxpy(returns, floor), rel=1e-3)
    assert bound > sc.relax(m, order=0).bound * 1.005


def free_intercept():
    m = svm_model(SVM)
    m.cost.expr = sum(m.w[j] ** 2 for j in m.w if j)
    return m


@pytest.mark.parametrize("order", [1, 2])
def test_a_free_intercept_is_named_and_the_bound_holds(order):
    with pytest.warns(sc.ModelWarning, match=r"no curvature in w\[0\], so 12 of the rows"):
        result = sc.relax(free_intercept(), order=order)
    optimum = sc.solve(free_intercept())
    assert (result.status, optimum.status) == ("optimal", "optimal")
    assert -1e-6 <= result.bound <= optimum.objective <= SVM["optimum"]
    assert (result.bound > 0.1) == (order == 2)


def test_single_rows_stand_in_when_flat_subsets_do_not_converge(monkeypatch):
    def run(program, *arguments):
        failure = Solution(sc.Status.FAILED, "clarabel", bound=0.05 / unit)
        return failure if program.lifts else real(program, *arguments)

    real = rounds.run
    unit = presolve(read_with_indicators(free_intercept()).program).scaled().scaling.objective_unit
    monkeypatch.setattr(rounds, "run", run)
    with pytest.warns(sc.ModelWarning, match="no curvature"):
        result = sc.relax(free_intercept(), order=2)
    assert (result.status, result.bound) == ("optimal", pytest.approx(0.05, rel=1e-12))
    assert "single rows" in str(result)


@pytest.mark.parametrize("scale", [1e-4, 1e5])
@each("clarabel", "gurobi")
def test_hulls_are_accurate_at_any_scale_of_the_objective(scale, solver):
    case = random_instance(2, rows=3, Q=np.diag([1.0, 2, 3]), A=np.diag([1.0, -2, 1]))
    scaled = replace(case, Q=scale * case.Q, a=scale * case.a, c=scale * case.c)
    result = sc.relax(build(scaled), solver=solver)
    assert result.status == "optimal"
    assert result.bound == pytest.approx(scale * enumerated_optimum(case), rel=1e-5)


@pytest.mark.parametrize("box", [{}, {"lower": -2.0, "upper": 2.0}])
def test_a_linear_objective_is_reported(box):
    case = random_instance(7, Q=np.zeros((3, 3)), a=np.zeros(3), **box)
    with pytest.warns(sc.ModelWarning, match=r"no curvature in w\[0\], w\[1\], w\[2\]"):
        result = sc.relax(build(case, [models.big_m]))
    assert -1e-6 <= result.bound <= enumerated_optimum(case) + 1e-6


@pytest.mark.parametrize("entry", [sc.relax, sc.solve])
def test_infeasible_and_unbounded(entry):
    X, y = [[0.0], [1.0], [2.0]], [0, 1, 0]
    m = cardinality_model(X, y, 0)
    result = entry(m)
    assert (result.status, result.objective, result.bound, result.gap) == (
        "infeasible",
        *[None] * 3,
    )
    m = penalized_model(X, y, 1)
    m.never = pyo.Constraint(expr=m.miss.penalty >= 4)
    assert entry(m).status == "infeasible"
    m.never.deactivate()
    m.free = pyo.Var()
    m.cost.expr += m.free
    assert entry(m).status == "unbounded"
    assert m.w[0].value is None


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_units_do_not_matter(scale):
    case = random_instance(8, budget=2)
    scaled = replace(
        case, Q=case.Q * scale**3, a=case.a * scale**2, c=case.c * scale, A=case.A * scale
    )
    for order in (1, 2):
        expected = scale * sc.relax(build(case), order=order).bound
        assert sc.relax(build(scaled), order=order).bound == pytest.approx(expected, rel=1e-4)
    assert sc.solve(build(scaled)).objective == pytest.approx(
        scale * enumerated_optimum(case), rel=2e-4
    )


def test_a_failed_solve_loads_nothing(monkeypatch):
    monkeypatch.setattr(rounds, "run", lambda *_: Solution(sc.Status.FAILED, "clarabel"))
    m = svm_model(SVM)
    result = sc.relax(m)
    assert (result.status, result.bound, m.w[0].value) == ("failed", None, None)


@pytest.mark.parametrize("stop", ["time_limit", "interrupted"])
def test_an_early_stop_keeps_the_last_rounds_bound(monkeypatch, stop):
    X, y = make_outliers(30, 4, sigma=0.5, random_state=0)
    first = sc.relax(cardinality_model(X, y, 6)).bound

    def stopped(*_):
        raise TimeoutError if stop == "time_limit" else KeyboardInterrupt

    monkeypatch.setattr("pyomo_stepcvx._search.working_set.most_violated_subsets", stopped)
    result = sc.relax(cardinality_model(X, y, 6), order=2)
    assert (result.status, result.bound) == (stop, pytest.approx(first))


def test_no_time_at_all():
    m = svm_model(SVM)
    assert sc.relax(m, time_limit=0, solver="scip").status == "time_limit"
    assert m.w[0].value is None


def test_order_zero_says_what_it_leaves_out():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = sc.relax(svm_model(SVM), order=0)
    assert result.bound == pytest.approx(0, abs=1e-7)
    assert str(result).startswith("optimal, objective")
    assert "(clarabel," in str(result)
    assert "12 rows have no M" in str(result)


@pytest.mark.parametrize(
    "bad",
    [{"order": -1}, {"order": 1.5}, {"solver": "cplex"}, {"time_limit": -1}, {"time_limit": "1"}],
)
def test_bad_arguments(bad):
    with pytest.raises(sc.ModelError, match=next(iter(bad))):
        sc.relax(svm_model(SVM), **bad)


@pytest.mark.parametrize(
    ("X", "y", "k", "message"),
    [
        ([[1], [2]], [1, 1], 1, "two classes"),
        ([[1], [2], [3]], ["a", "b", "c"], 1, "two classes"),
        ([[1], [2]], [1, np.nan], 1, "no label"),
        ([[1], [2]], [0, 1, 1], 1, "X has 2 rows"),
        ([[1], [np.nan]], [0, 1], 1, "row 1, column 0"),
        ([1, 2], [0, 1], 1, "reshape"),
        ([["a"], ["b"]], [0, 1], 1, "table of numbers"),
        ([[1], [2]], [0, 1], -1, "k must be"),
    ],
)
def test_bad_svm_data(X, y, k, message):
    with pytest.raises(sc.ModelError, match=message):
        cardinality_model(X, y, k)


def test_a_column_of_zeros_changes_nothing():
    m = cardinality_model(np.c_[SVM["X"], np.zeros(12)], SVM["y"], SVM["k"])
    assert sc.relax(m, solver="native").bound == pytest.approx(SVM["order1"], rel=1e-4)
    assert m.w[4].value == 0


def test_any_two_labels_will_do():
    labels = np.where(np.array(SVM["y"]) > 0, "yes", "no")
    named, numbered = cardinality_model(SVM["X"], labels, 3), svm_model(SVM)
    assert sc.relax(named).bound == sc.relax(numbered).bound
    assert named.w.get_values() == numbered.w.get_values()
