"""A checked claim holds however far out the optimum is, and a slack side changes no answer."""

import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._numerics.domain import beyond_rounding, least_on_box
from tests.solvers import each, in_place_of_outside_solvers, without_finders

POINTS = np.random.default_rng(1).normal(0.8, 1, (7, 3)).round(1)


def classifier(bound=None):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(3), bounds=(bound and -bound, bound))
    m.miss = sc.StepPenalty(matrix=-POINTS, variables=m.u, offset=1, budget=1)
    return m, sum(u**2 for u in m.u.values())


@pytest.fixture(scope="module")
def least_norm():
    u = cp.Variable(3)
    return min(
        cp.Problem(cp.Minimize(cp.sum_squares(u)), [POINTS[list(kept)] @ u >= 1]).solve("CLARABEL")
        for kept in itertools.combinations(range(7), 6)
    )


def assert_proved(result, optimum):
    assert (result.status, result.checked) == ("optimal", True), result
    assert result.objective == pytest.approx(optimum, rel=2e-4, abs=1e-6)
    assert result.bound <= optimum + 1e-6 * (1 + abs(optimum))


@pytest.mark.parametrize("reach", [1e6, 1e7, 1e8])
def test_a_fixed_charge_on_a_wide_variable_with_a_small_slope(reach, least_norm):
    m, norm = classifier(10)
    m.y, m.open = pyo.Var(bounds=(0, reach)), pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.y <= reach * m.open)
    m.need = pyo.Constraint(expr=m.y + m.u[0] + m.u[1] >= 1)
    m.cost = pyo.Objective(expr=norm + m.open - 10 / reach * m.y)
    assert_proved(sc.solve(m, threads=1), least_norm + 1 - 10)


def test_a_wide_variable_with_a_large_fee_is_solved(least_norm):
    m, norm = classifier(10)
    m.y = pyo.Var(bounds=(0, 1e7))
    m.fee = sc.StepPenalty(expr=m.y + m.u[0] - 1, weight=5e6)
    m.cost = pyo.Objective(expr=norm + m.fee.penalty - m.y)
    result = sc.solve(m, threads=1)
    assert_proved(result, least_norm - 5e6)
    assert (result.nodes or 0) < 1000


def test_a_heavy_penalty_beside_a_light_ridge_is_not_infeasible():
    m, norm = classifier()
    m.x = pyo.Var()
    m.need = pyo.Constraint(expr=m.x + m.u[0] + m.u[1] >= 3)
    m.cap = pyo.Constraint(expr=m.u[0] + m.u[1] <= 2)
    m.cost = pyo.Objective(expr=1e-7 * norm + 1e6 * m.x**2)
    assert_proved(sc.solve(m, threads=1), 1e6)


def test_a_relaxation_charges_a_small_slope_over_its_whole_range():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(-10, 10)), pyo.Var(bounds=(0, 1e8))
    m.need = pyo.Constraint(expr=m.y + m.u >= 1)
    m.miss = sc.StepPenalty(expr=1 - m.u, weight=2)
    m.cost = pyo.Objective(expr=m.u**2 + m.miss.penalty - 1e-8 * m.y)
    assert sc.relax(m, solver="clarabel").bound <= 1e-6
    assert_proved(sc.solve(m, threads=1), 0)


@pytest.mark.parametrize("side", [10, 1e12, 1e20, 1e100])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_slack_side_changes_no_answer(side, sign):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2))
    m.miss = sc.StepPenalty(over=range(2), expr=lambda m, i: 1 + i - m.w[i], weight=0.75)
    m.cap = pyo.Constraint(range(3), rule=lambda m, i: sign * m.w[0] + (i - 1.5) * m.w[1] <= side)
    m.cost = pyo.Objective(expr=sum(w**2 for w in m.w.values()) + m.miss.penalty)
    assert_proved(sc.solve(m, threads=1), 1.5)
    assert_proved(sc.relax(m, solver="clarabel"), 1.5)
    assert_proved(sc.relax(m, order=0), 0)


@each("auto", "scip", "gurobi")
def test_unbounded_comes_with_a_checked_ray(solver):
    m, norm = classifier()
    m.y = pyo.Var(bounds=(0, None))
    m.need = pyo.Constraint(expr=m.y + m.u[0] >= 1)
    m.cost = pyo.Objective(expr=norm - m.y)
    result = sc.solve(m, solver=solver, threads=1)
    assert (result.status, result.checked) == ("unbounded", True)


@each("scip", "gurobi")
def test_a_faint_ray_behind_a_fee_is_found(solver):
    m, norm = classifier(10)
    m.y = pyo.Var(bounds=(0, None))
    m.need = pyo.Constraint(expr=m.y + m.u[0] >= 1)
    m.fee = sc.StepPenalty(expr=m.y - 5, weight=100)
    m.cost = pyo.Objective(expr=norm + m.fee.penalty - 1e-8 * m.y)
    result = sc.solve(m, solver=solver, threads=1, methods={"tree": False})
    assert (result.status, result.checked) == ("unbounded", True)


def test_a_solvers_bound_at_a_limit_is_left_out_where_a_faint_cost_may_fall_for_ever(monkeypatch):
    def stopped(*_):
        return Solution(sc.Status.TIME_LIMIT, "scip", bound=0.0)

    in_place_of_outside_solvers(monkeypatch, stopped)
    m, norm = classifier()
    m.y, m.x = pyo.Var(bounds=(0, None)), pyo.Var()
    m.cap = pyo.Constraint(expr=m.y <= m.x + m.u[0])
    m.floor = pyo.Constraint(expr=m.y + m.x + m.u[1] >= 1)
    m.cost = pyo.Objective(expr=norm - 1e-9 * m.y)
    without_finders(monkeypatch)
    assert sc.solve(m, solver="scip", threads=1).bound is None


def test_the_native_solver_leaves_cones_to_another_in_solve():
    m, norm = classifier(10)
    m.x, m.on = pyo.Var(bounds=(0, 10)), pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x <= 10 * m.on)
    m.cost = pyo.Objective(expr=norm + (m.x - 2) ** 2 + m.on)
    result = sc.solve(m, solver="native", threads=1, methods={"tree": False})
    assert result.objective == pytest.approx(sc.solve(m, threads=1).objective, rel=2e-4)


def test_only_a_slope_within_its_own_rounding_is_zero():
    slopes = beyond_rounding(np.array([1e-14, 1e-14, 0.0]), np.array([1.0, 1e-14, 0.0]))
    assert slopes.tolist() == [0, 1e-14, 0]
    free = np.full(3, np.inf)
    assert least_on_box(slopes, -free, free) == -np.inf
    assert least_on_box(slopes, np.array([-np.inf, -1e14, -np.inf]), free) == -1
