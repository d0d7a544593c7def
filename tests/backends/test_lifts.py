"""Lifts, on the general semidefinite solvers."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from pyomo_stepcvx._formulate.lift_builder import build_lift, with_lifts
from pyomo_stepcvx._formulate.subsets import violations
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._solvers.conic_form.cone_blocks import LOWER_BY_COLUMNS, UPPER_BY_COLUMNS
from tests.backends.models import (
    check_duals,
    check_point,
    constrained_steps,
    cvxpy_optimum,
    random_svm,
    rows,
)
from tests.backends.solvers import LIFTS, each, solve
from tests.programs import CASES, lifted, sign_program, step_program, svm_program


def test_triangles():
    matrix, root = np.array([[1.0, 2, 4], [2, 3, 5], [4, 5, 6]]), np.sqrt(2)
    assert_allclose(UPPER_BY_COLUMNS.pack(matrix), [1, 2 * root, 3, 4 * root, 5 * root, 6])
    assert_allclose(LOWER_BY_COLUMNS.pack(matrix), [1, 2 * root, 4 * root, 3, 5 * root, 6])
    for triangle in (UPPER_BY_COLUMNS, LOWER_BY_COLUMNS):
        assert_allclose(triangle.unpack(triangle.pack(matrix), 3), matrix)


def check(p, solver, optimum, rel=1e-5):
    solution = solve(p, solver)
    assert solution.status == "optimal"
    assert solution.bound == approx(optimum, rel=rel, abs=0 if optimum else 1e-7)
    assert solution.objective == approx(optimum, rel=rel, abs=0 if optimum else 1e-7)
    return solution


@each(LIFTS)
@pytest.mark.parametrize("case", CASES["sign"])
def test_sign_cases(solver, case):
    for order in (1, 2, 3):
        check(lifted(sign_program(case), order), solver, case[f"order{order}"])
    if case["two_sided"]:
        check(lifted(sign_program(case), 2, True), solver, case["order2_mixed_signs"])


@each(LIFTS)
@pytest.mark.parametrize("case", CASES["svm"])
def test_svm_cases(solver, case):
    p = svm_program(case["X"], case["y"], case.get("k"), case.get("penalty", 0.0))
    for order in (1, 2):
        solution = check(lifted(p, order), solver, case[f"order{order}"])
        check_point(lifted(p, order), solution)
        check_duals(lifted(p, order), solution)


@cache
def constrained(seed):
    p, equality = constrained_steps(seed)
    p = lifted(p, 2, equalities=equality, use_bounds=True)
    return p, cvxpy_optimum(p)


@each(LIFTS)
@pytest.mark.parametrize("seed", range(3))
def test_equalities_products_and_lifted_constraints(solver, seed):
    p, optimum = constrained(seed)
    solution = check(p, solver, optimum)
    check_point(p, solution)
    check_duals(p, solution)


@each(LIFTS)
def test_quadratics_that_are_lifted_only_in_part(solver):
    p, _ = constrained_steps(0)
    forms = {key: f.curved_part() * 0.5 for key, f in p.functions.items()}
    p = with_lifts(p, [build_lift(p, np.arange(len(p.steps)), forms)], [forms])
    solution = check(p, solver, cvxpy_optimum(p))
    assert solution.duals.quadratics[0] > 0.01
    check_point(p, solution)
    check_duals(p, solution)


@each(LIFTS)
def test_two_lifts(solver):
    p = step_program(np.eye(4), [-2, -3, 1, -1], 0.5, np.eye(4), 0)
    halves = np.arange(4).reshape(2, 2)
    forms = [{-1: p.objective.curved_part(half)} for half in halves]
    lifts = [build_lift(p, half, form) for half, form in zip(halves, forms, strict=True)]
    p = with_lifts(p, lifts, forms)
    # Separable, so the lift is exact: each positive variable gains a²/4 and pays 0.5.
    check_duals(p, check(p, solver, -0.5 - 1.75 - 0.25))


@each(LIFTS)
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_objective_of_any_size(solver, size):
    case = CASES["sign"][0]
    p = sign_program(case)
    check(lifted(replace(p, objective=p.objective * size), 2), solver, size * case["order2"])


@each(LIFTS)
def test_duplicate_rows(solver):
    case = CASES["svm"][2]
    twice = svm_program(case["X"] * 2, case["y"] * 2, penalty=case["penalty"] / 2)
    check(lifted(twice), solver, case["order1"])
    bound = solve(lifted(twice, 2), solver).bound
    assert case["order1"] * (1 - 1e-5) <= bound <= case["optimum"]


def with_intercept_cost(cost, order):
    p = random_svm(10, 2, penalty=1.0)
    values = np.where(p.objective.rows == 0, cost, p.objective.values)
    return lifted(
        replace(p, objective=Quadratic.total([replace(p.objective, values=values)])), order
    )


@each(LIFTS)
def test_variable_without_curvature(solver):
    """A free intercept lets each X_ii grow at no cost, but a pair with both labels still binds."""
    check(with_intercept_cost(0, 1), solver, 0)
    p = with_intercept_cost(0, 2)
    nearly = cvxpy_optimum(with_intercept_cost(1e-4, 2))
    solution = check(p, solver, nearly, rel=2e-3)
    assert solution.bound <= nearly
    check_point(p, solution)
    (lift,), (Y,) = p.lifts, solution.matrices
    X, x, z = lift.factor @ Y @ lift.factor.T, lift.factor @ Y[0], solution.point[lift.indicator]
    assert violations(lift, lift.subsets[1], X, x, z).max() < 1e-4


@each(LIFTS)
def test_solution_far_from_the_scale_of_the_lift(solver):
    """A large penalty sends Y to 1e3 and z to 1e-3, which the first attempt does not survive."""
    p = lifted(random_svm(60, 6, seed=1, penalty=1e5))
    solution = solve(p, solver)
    assert solution.status == "optimal"
    check_point(p, solution)
    check_duals(p, solution, tolerance=1e-4 * solution.objective)
    assert solution.bound == approx(solve(p, "native").objective, rel=1e-5)


@each(LIFTS)
def test_lift_without_subsets(solver):
    p = lifted(step_program(np.eye(2), [-2, -4], 1.0, np.eye(2), 0))
    check(replace(p, lifts=(replace(p.lifts[0], subsets=()),)), solver, -5)
    empty = (np.zeros((0, 1), dtype=int), np.zeros((0, 2), dtype=int))
    check(replace(p, lifts=(replace(p.lifts[0], subsets=empty),)), solver, -5)


@each(LIFTS)
def test_lift_of_size_one(solver):
    fixed = rows(2, [1, 0], 2)
    p = lifted(replace(step_program([[1]], 0, 3.0, [[1]], 0), rows=fixed), equalities=fixed)
    assert p.lifts[0].size == 1
    check(p, solver, 7)


@each(LIFTS)
def test_infeasible_and_unbounded(solver):
    p = step_program([[1]], 0, 1.0, [[1], [-1]], 1, budget=0)
    impossible = LinearRows.stack([p.rows, rows(1, [0, 1, 1], np.inf)])
    assert solve(lifted(replace(p, rows=impossible)), solver).status == "infeasible"
    p = step_program(np.diag([1.0, 0]), [0, -1], 1.0, [[1, 0]], 1)
    assert solve(lifted(p), solver).status == "unbounded"
