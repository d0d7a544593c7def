"""Mixed-integer programs, against reference values and enumeration."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.scaling import Scaling
from pyomo_stepcvx._solvers import fallback
from pyomo_stepcvx._solvers.adapters.algebraic_form import algebraic_form
from pyomo_stepcvx._solvers.adapters.integer_results import integer_solution
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.pausable import PausableSolve
from pyomo_stepcvx._solvers.registry import Solver
from tests.backends.models import (
    INF,
    check_point,
    cones,
    perspective,
    program,
    random_covering,
    random_program,
    random_signs,
    random_svm,
    rows,
)
from tests.backends.solvers import INTEGERS, each, each_with, need, solve
from tests.programs import CASES, sign_program, step_program, svm_program

SEARCHES = ("gurobi", "scip", "mosek")


def hard(solver, count, size, k):
    if solver == "highs":
        return random_covering(count, size, k)
    return random_svm(count, size, k=k, big_m=100)


def check(p, solver, optimum, **options):
    solution = solve(p, solver, **options)
    assert solution.status == "optimal"
    check_point(p, solution)
    assert solution.objective == approx(optimum, rel=1e-4, abs=0)
    assert -1.1e-4 <= (solution.bound - optimum) / abs(optimum) <= 1e-6
    assert solution.duals is None


@each(SEARCHES)
@pytest.mark.parametrize("big_m", [INF, 50])
@pytest.mark.parametrize("case", CASES["sign"] + CASES["svm"])
def test_reference_cases(solver, big_m, case):
    if "Q" in case:
        p = sign_program(case, big_m=big_m)
    else:
        p = svm_program(case["X"], case["y"], case.get("k"), case.get("penalty", 0), big_m=big_m)
    check(p, solver, case["optimum"])


@cache
def enumerated(seed, kind):
    p, values = random_program(seed, kind), []
    for pair in itertools.product(range(-2, 3), repeat=2):
        fixed = replace(p, lower=np.r_[pair, p.lower[2:]], upper=np.r_[pair, p.upper[2:]])
        solution = solve(fixed, "clarabel")
        assert solution.status in ("optimal", "infeasible")
        values.append(INF if solution.point is None else solution.objective)
    return min(values)


@each_with(INTEGERS, "kind", ["linear", "quadratic", "conic"], ["linear"])
@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_general_integers(solver, kind, size):
    p = random_program(1, kind, integer=True)
    check(replace(p, objective=p.objective * size), solver, size * enumerated(1, kind))


@each(INTEGERS)
def test_two_sided_steps_and_perspectives(solver):
    # z = 1 pays, but needs w >= 1; and z = 1 costs, but allows w > 0.
    check(step_program([[1]], 0, -3.0, [[1]], -1, two_sided=True), solver, -2)
    check(perspective(step_program([[2]], -8, 1.0, [[1]], 0), np.ones(1)), solver, -7)


@each([*INTEGERS, "highs"])
@pytest.mark.parametrize(
    ("p", "status"),
    [
        (program([1], lower=0.2, upper=0.8, integer=True), "infeasible"),
        (program([1, 1], lower=0, upper=9, integer=True, rows=rows(1, [2, 2], 1)), "infeasible"),
        (program([-1, 0], lower=0, integer=True, rows=rows(-INF, [-1, 1], 1)), "unbounded"),
        (
            program([-1, 0], lower=0, upper=[INF, 5], integer=True, rows=rows(1, [0, 2], 1)),
            "infeasible",
        ),
    ],
)
def test_no_optimum(solver, p, status):
    solution = solve(p, solver)
    assert (solution.status, solution.point, solution.bound) == (status, None, None)


@each(INTEGERS)
def test_optimum_of_zero(solver):
    solution = solve(program([0, 1], np.diag([1.0, 0]), lower=[-3, 0], integer=True), solver)
    assert (solution.status, solution.objective) == ("optimal", 0)


def test_big_m_rows_are_not_scaled_down():
    form = algebraic_form(step_program([[1]], -8, 1.0, [[1]], 0, big_m=1e9))
    assert form.rows.matrix.toarray().tolist() == [[1, -1e9]]


FIRST_POINT = {
    "gurobi": {"SolutionLimit": 1},
    "scip": {"limits/solutions": 1, "heuristics/trivial/freq": -1},
}


@each(FIRST_POINT)
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("big_m", [INF, 20])
def test_start_is_the_first_incumbent(solver, partial, big_m):
    p = random_signs(8, big_m=big_m)
    best = solve(p, solver)
    start = np.where(p.integer | (not partial), best.point, np.nan)
    cold = solve(p, solver, settings=FIRST_POINT[solver])
    warm = solve(p, solver, settings=FIRST_POINT[solver], start=start)
    assert cold.objective > best.objective + 0.1
    assert cold.status == "feasible"
    assert warm.objective == approx(best.objective, rel=1e-3)


@each([*SEARCHES, "highs"])
def test_a_paused_search_keeps_its_tree_and_ends_as_at_a_time_limit(solver):
    need(solver)
    p, seen = Scaling.of(hard(solver, 80, 10, 15)).program, []
    search = PausableSolve(p, Solver.named(solver, 1), Options())
    while not seen or seen[-1][0] < 50:
        assert search.advance(by_work=True) is not None
        seen.append((search.exchange.nodes, search.exchange.bound))
    point = search.exchange.take_point(below=INF)
    solution = search.finish()
    assert seen == sorted(seen) and solution.status == "time_limit"
    check_point(p, solution)
    assert seen[-1][1] - 1e-9 <= solution.bound < solution.objective
    assert solution.objective <= p.objective(point[: p.width]) * (1 + 1e-5)


@each([*SEARCHES, "highs"])
def test_a_point_that_is_passed_in_between_turns_is_taken(solver):
    need(solver)
    p = Scaling.of(hard(solver, 36, 5, 7)).program
    best = fallback.run(p, Solver.named(solver), Options())
    search = PausableSolve(p, Solver.named(solver, 1), Options())
    search.advance(by_work=True)
    search.exchange.suggest(best.point, best.objective)
    before = search.exchange.nodes
    while search.exchange.nodes < before + 5 and search.advance(by_work=True) is not None:
        pass
    assert search.finish().objective == approx(best.objective, rel=1e-3)


@each(SEARCHES)
def test_loose_gap_and_seed(solver):
    p = random_signs(30, big_m=10)
    first, second = (solve(p, solver, gap=0.5, seed=3, threads=1) for _ in range(2))
    assert first.status == "optimal"
    assert 1e-3 < (first.objective - first.bound) / abs(first.objective) <= 0.5
    assert (first.point == second.point).all()


def test_only_entries_that_are_not_variables_get_one():
    assert algebraic_form(perspective(random_signs(3), np.ones(3))).width == 12
    # Two cones (a, 1 - z, 2w) and (1 - z, 1 - z, w + a) share the variable for 1 - z.
    matrix = [[1, 0, 0], [0, -1, 0], [0, 0, 2], [0, -1, 0], [0, -1, 0], [1, 0, 1]]
    form = algebraic_form(program([0] * 3, cones=cones(matrix, [0, 1, 0, 1, 1, 0], [3, 3])))
    assert form.lower.tolist() == [0, -INF, -INF, 0, -INF]


@pytest.mark.parametrize("point", [[0.5, 0.5], [1.0, 0.0], [4.0, 1.0]])
def test_wrong_point_is_never_returned(point):
    p = replace(step_program([[1]], 0, 1.0, [[1]], 0), rows=rows(-INF, [1, 0], 3))
    ending, clock = Attempt("OPTIMAL", Status.OPTIMAL), Clock()
    solution = integer_solution(p, "any", ending, np.array(point), 0.0, 1e-4, 1.0, clock)
    assert (solution.status, solution.point) == ("failed", None)
