"""Continuous programs without lifts, on every solver."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._solvers.adapters import highs
from tests.backends.models import (
    INF,
    check_duals,
    check_point,
    cones,
    cvxpy_optimum,
    perspective,
    program,
    quadratic,
    random_program,
    random_signs,
    rows,
)
from tests.backends.solvers import ALL, WITH_DUALS, each, each_with, solve


@cache
def reference(seed, kind):
    return cvxpy_optimum(random_program(seed, kind))


@each_with(ALL, "kind", ["linear", "quadratic", "conic"], ["linear"])
@pytest.mark.parametrize("seed", range(2))
def test_matches_cvxpy(solver, kind, seed):
    p = random_program(seed, kind)
    solution = solve(p, solver)
    assert solution.status == "optimal"
    check_point(p, solution)
    assert solution.objective == approx(reference(seed, kind), rel=1e-5)
    assert solution.bound == approx(reference(seed, kind), rel=1e-5)
    assert solution.bound <= reference(seed, kind) + 1e-7
    if solver in WITH_DUALS:
        check_duals(p, solution)


@each(WITH_DUALS)
@pytest.mark.parametrize("kind", ["quadratic", "conic"])
def test_row_duals_are_rates_of_change(solver, kind):
    p = random_program(3, kind)
    duals, step = solve(p, solver).duals.rows, 1e-3
    assert np.abs(duals).max() > 0.1
    for dual, unit in zip(duals, np.eye(len(p.rows)), strict=True):
        up, down = (
            replace(p, rows=LinearRows(p.rows.matrix, p.rows.lower + d, p.rows.upper + d))
            for d in (step * unit, -step * unit)
        )
        change = solve(up, "clarabel").objective - solve(down, "clarabel").objective
        assert dual == approx(change / (2 * step), abs=1e-3)


@each(ALL)
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_objective_of_any_size(solver, size):
    p = random_program(0, "conic")
    solution = solve(replace(p, objective=p.objective * size), solver)
    assert solution.status == "optimal"
    assert solution.objective / size == approx(reference(0, "conic"), rel=1e-5)
    assert solution.bound / size == approx(reference(0, "conic"), rel=1e-5)


@each(["clarabel", "gurobi"])
@pytest.mark.parametrize("least", [3e-5, 3e4, 1e7])
def test_optimum_far_from_the_size_of_the_coefficients(solver, least):
    solution = solve(program([0, 0], np.eye(2), rows=rows(least, [1, 1], INF)), solver)
    assert solution.status == "optimal"
    assert solution.objective / least**2 == approx(0.5, rel=1e-5)
    assert 0.5 * (1 - 1e-5) <= solution.bound / least**2 <= 0.5 * (1 + 1e-12)


@each(ALL)
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_constraints_of_any_size(solver, size):
    ball = quadratic(np.eye(2), [0, 0], -25.0) * size
    p = program([-1, -1], rows=rows(-INF, [size, 0], 3 * size), quadratics=(ball,))
    solution = solve(p, solver)
    assert solution.status == "optimal"
    assert solution.point == approx([3, 4], abs=1e-4)
    if solver in WITH_DUALS:
        assert solution.duals.rows * size == approx([-0.25], abs=1e-4)
        assert solution.duals.quadratics * size == approx([0.125], abs=1e-4)


def linear_ones(cases):
    return [name for name, (p, _) in cases.items() if not highs.refusal(p)]


NO_ENTRIES = [[0.0]]
OPTIMAL = {
    "no variables": (replace(Program.free(0), objective=quadratic(0, [], 2.0)), 2),
    "no variables, a true row": (program([], rows=rows(-1, np.zeros((1, 0)), 1)), 0),
    "no rows or objective": (Program.free(2), 0),
    "no rows": (program([-2], 1.0), -1),
    "row without entries": (program([1], lower=1, rows=rows(0, NO_ENTRIES, 0)), 1),
    "zero at a vertex": (program([1, 1], lower=0, rows=rows(-INF, [1, 1], 1)), 0),
    "zero by cancellation": (program([-2], 1.0, 1.0), 0),
    "zero inside": (program([0, 0], np.eye(2), rows=rows(-1, [1, 1], 2)), 0),
    "constant objective": (program([0], constant=4.0, rows=rows(1, [1], 2)), 4),
    "duplicate equalities": (program([0, 0], np.eye(2), rows=rows(2, np.ones((3, 2)), 2)), 2),
    "huge bounds": (program([-2, 0], np.diag([1.0, 0]), lower=-1e9, upper=1e9), -1),
    "linear quadratic": (program([-1], quadratics=(quadratic(0, [2], -6.0),)), -3),
    "cone of variables": (
        program([1, 4, 0], lower=[-INF, -9, 1], cones=cones(np.eye(3), 0, [3])),
        4,
    ),
    "cone with a constant side": (
        program([1, -2], cones=cones([[1, 0], [0, 0], [0, 1]], [0, 1, 0], [3])),
        -1,
    ),
    "cone with a negated side": (program([-1], cones=cones([[-1], [0], [0]], [0, 2, 4], [3])), 8),
    "cone that repeats a variable": (
        program([-1], cones=cones([[1], [0], [1]], [0, 3, 0], [3])),
        -3,
    ),
    "cone without a tail": (program([1, 1], constant=1.0, cones=cones(np.eye(2), 0, [2])), 1),
    "cone at its apex": (program([1, 1, 1], constant=1.0, cones=cones(np.eye(3), 0, [3])), 1),
}


@each_with(ALL, "name", OPTIMAL, linear_ones(OPTIMAL))
def test_degenerate_program(solver, name):
    p, optimum = OPTIMAL[name]
    solution = solve(p, solver)
    assert solution.status == "optimal"
    check_point(p, solution)
    assert solution.objective == approx(optimum, rel=1e-5, abs=1e-7)
    assert optimum - 1e-5 * abs(optimum) - 1e-7 <= solution.bound <= optimum + 1e-7


UNSOLVABLE = {
    "bounds cross": (program([1], lower=1, upper=0), "infeasible"),
    "sides cross": (program([1], rows=rows(1, [1], 0)), "infeasible"),
    "false row": (program([1], lower=0, rows=rows(1, NO_ENTRIES, INF)), "infeasible"),
    "false row, no variables": (program([], rows=rows(1, np.zeros((1, 0)), 2)), "infeasible"),
    "rows conflict": (
        program([0, 0], np.eye(2), rows=rows([1, -INF], np.ones((2, 2)), [INF, 0])),
        "infeasible",
    ),
    "ball misses": (program([1], lower=2, quadratics=(quadratic(1, [0], -1.0),)), "infeasible"),
    "cone misses": (
        program([0] * 3, upper=[-1, 1, 1], cones=cones(np.eye(3), 0, [3])),
        "infeasible",
    ),
    "ray but no point": (
        program([-1, 0, 0], rows=rows([1, -INF], [[0, 1, 1]] * 2, [INF, 0])),
        "infeasible",
    ),
    "ray": (program([-1, 0], lower=0, rows=rows(-INF, [-1, 1], 1)), "unbounded"),
    "ray without rows": (program([1]), "unbounded"),
    "flat ray": (program([1, -1], np.diag([1.0, 0])), "unbounded"),
}


@each_with(ALL, "name", UNSOLVABLE, linear_ones(UNSOLVABLE))
def test_no_optimum(solver, name):
    p, status = UNSOLVABLE[name]
    solution = solve(p, solver)
    assert (solution.status, solution.point, solution.bound) == (status, None, None)


@each(ALL)
def test_no_bound_when_unbounded_without_a_ray(solver):
    """Minimise -x over x² <= y. The dual residual vanishes while x grows without limit."""
    parabola = quadratic(np.diag([1.0, 0]), [0, -1])
    solution = solve(program([-1, 0], quadratics=(parabola,)), solver)
    assert solution.status in ("unbounded", "failed")
    assert (solution.point, solution.bound) == (None, None)


@each(ALL)
def test_bound_is_valid_when_the_optimum_is_far_away(solver):
    solution = solve(program([-1], 1e-10), solver, time_limit=0.3)
    assert solution.bound is None or solution.bound <= -2.5e9
    ball = quadratic(1, [0], -1e18)
    assert solve(program([-1], quadratics=(ball,)), solver).bound == approx(-1e9, rel=1e-5)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 12), st.booleans())
def test_a_bound_is_valid_however_early_the_solver_stops(seed, iterations, rough):
    p = random_program(seed)
    optimum = solve(p, "clarabel").objective
    early = solve(p, "clarabel", settings={"max_iter": iterations}, rough=rough)
    assert early.bound is None or early.bound <= optimum + 1e-7
    if early.status == "optimal":
        assert early.objective == approx(optimum, rel=1e-3 if rough else 1e-5)
    else:
        assert (early.status, early.point, early.duals) == ("failed", None, None)
        assert "MaxIterations" in early.notes[0] or "Almost" in early.notes[0]


@each(ALL)
@pytest.mark.parametrize("seed", range(2))
def test_perspective_cones_at_their_apex(solver, seed):
    p = perspective(random_signs(6, seed), np.ones(6)).relaxed()
    solution, optimum = solve(p, solver), cvxpy_optimum(p)
    assert solution.status == "optimal"
    check_point(p, solution)
    assert optimum * (1 + 1e-5) <= solution.bound <= optimum + 1e-6
