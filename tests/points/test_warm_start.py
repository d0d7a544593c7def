"""The values that a model holds, as the first point of its search."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import ConicSVC, cardinality_model, make_outliers, penalized_model
from tests.models import build, enumerated_optimum, largest_violation, random_instance, svm_model
from tests.points.alone import solve_with
from tests.programs import CASES
from tests.usual_spellings import USUAL

SVM = CASES["svm"][0]


def solved_svm():
    m = svm_model(SVM)
    assert sc.solve(m, threads=1).objective == pytest.approx(SVM["optimum"], rel=1e-4)
    return m


def forget(variables):
    for variable in variables.values():
        variable.value = None


@pytest.mark.parametrize("missing", ["nothing", "w", "z", "some z"])
def test_missing_values_are_completed(missing):
    m = solved_svm()
    some = {i: z for i, z in m.miss.z.items() if i % 3 == 0} if missing == "some z" else {}
    forget(m.w if missing == "w" else m.miss.z if missing == "z" else some)
    result = solve_with(m, "start", warmstart=True)
    assert result.objective == pytest.approx(SVM["optimum"], rel=1e-4)
    assert "warm start" not in str(result)
    assert largest_violation(m) <= 1e-6


def test_some_binaries_alone_are_completed_by_a_solver_that_is_named():
    m = solved_svm()
    forget(m.w)
    forget({i: z for i, z in m.miss.z.items() if i % 2})
    result = solve_with(m, "start")
    assert result.objective == pytest.approx(SVM["optimum"], rel=1e-4)
    assert result.solver in ("gurobi", "mosek", "scip")


def test_a_start_does_not_build_deferred_binaries():
    m = solved_svm()
    assert solve_with(m, "start").objective == pytest.approx(SVM["optimum"], rel=1e-4)
    assert m.miss._parts["z"].is_pending


@pytest.mark.parametrize("spelling", USUAL)
def test_a_feasible_point_survives_every_spelling(spelling):
    """The point is optimal for other prices, so presolve has no reason to keep it."""
    m = USUAL[spelling][0](random_instance(3, rows=3, budget=2))
    own = m.cost.expr
    m.cost.expr = own + 9 * m.w[0] - 7 * m.w[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ModelWarning)
        sc.solve(m, threads=1)
        m.cost.expr = own
        held = pyo.value(m.cost)
        assert solve_with(m, "start").objective <= held + 1e-6 * abs(held)


@pytest.mark.parametrize("first", ["y", "z"])
def test_a_binary_that_presolve_ties_to_another_may_differ_from_it(first):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(bounds=(-5, 5), initialize=0)
    m.y, m.z = pyo.Var(domain=pyo.Binary, initialize=0), pyo.Var(domain=pyo.Binary, initialize=1)
    m.link = pyo.Constraint(expr=m.y <= m.z if first == "y" else m.z >= m.y)
    m.row = pyo.Constraint(expr=m.w <= 5 * m.y)
    m.cost = pyo.Objective(expr=(m.w - 1) ** 2 - 3 * m.z)
    assert solve_with(m, "start").objective <= -2 + 1e-6


def test_an_infeasible_start_is_repaired():
    m = solved_svm()
    for w in m.w.values():
        w.value *= 0.99
    m.miss.z.set_values(dict.fromkeys(m.miss.z, 0))
    assert solve_with(m, "start").objective >= SVM["optimum"] * (1 - 1e-4)
    assert largest_violation(m) <= 1e-6


def test_the_fractions_of_a_relaxation_do_no_harm():
    case = random_instance(2, rows=4, budget=2)
    sc.relax(m := build(case))
    assert sc.solve(m, threads=1).objective == pytest.approx(enumerated_optimum(case), rel=1e-4)


def test_only_true_says_why_a_start_was_of_no_use():
    m = cardinality_model([[0.0], [1.0], [2.0], [3.0], [4.0]], [0, 1, 0, 1, 0], 1)
    assert "holds no values" in str(solve_with(m, "start", warmstart=True))
    m.w.set_values({0: 1.0, 1: float("inf")})
    assert "its values are infeasible" in str(solve_with(m, "start", warmstart=True))
    assert "warm start" not in str(solve_with(m, "start"))
    assert m.w[0].value == 1


def test_false_ignores_the_values():
    assert solve_with(solved_svm(), "start", warmstart=False).objective is None


def test_anything_else_is_refused():
    with pytest.raises(sc.ModelError, match="warmstart must be True, False or None"):
        sc.solve(svm_model(SVM), warmstart={"w": 1})


def test_the_same_seed_and_values_repeat_the_search():
    X, y = make_outliers(160, 4, sigma=1, random_state=1)
    points = []
    for _ in range(2):
        m = penalized_model(X, y, 1.0)
        m.w.set_values(dict.fromkeys(m.w, 0.3))
        solve_with(m, "start", "refitting", "exchange", "walk", seed=5)
        points.append(m.w.get_values())
    assert points[0] == points[1]


@pytest.mark.filterwarnings("ignore:The solve stopped early")
@pytest.mark.parametrize("keywords", [{"time_limit": 0}, {}], ids=["no time", "no search"])
def test_an_exact_fit_has_the_plane_that_its_budget_came_from(monkeypatch, keywords):
    def solve(model, **_):
        return solve_with(model, "start", **keywords)

    monkeypatch.setattr("pyomo_stepcvx.svm._planes.solve", solve)
    X, y = make_outliers(200, 3, outliers="none", sigma=1, random_state=0)
    fit = ConicSVC(exact=True).fit(X, y)
    assert np.count_nonzero(fit.shortfall_ > 1e-5) <= fit.k_
    assert fit.results_[0].status == "feasible"
    assert fit.score(X, y) > 0.6
