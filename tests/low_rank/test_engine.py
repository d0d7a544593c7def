"""The low-rank engine against the interior-point method and against its own certificates."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_stepcvx._model.errors import ModelError, SolverError
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._solvers import interior, native
from pyomo_stepcvx._solvers.low_rank import multiplier_method
from pyomo_stepcvx._solvers.low_rank.descent import row_passes
from pyomo_stepcvx._solvers.low_rank.pricing import OutOfScope, Pricing
from pyomo_stepcvx._solvers.low_rank.rank import FIRST_RANK
from pyomo_stepcvx._solvers.options import Options
from tests.backends.test_native import (
    assert_duals_prove_the_optimum,
    assert_feasible,
    random_program,
)
from tests.programs import lifted, step_program, svm_program

FEATURES = [
    "big_m", "bounds", "budget", "duplicates", "eliminated", "joint", "negated", "products",
    "two_sided",
]  # fmt: skip


def low_rank(**options):
    return Options(settings={"engine": "low_rank"}, **options)


def points(n, p, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.choice([-1, 1], n)
    return rng.normal(size=(n, p)) + y[:, None] / np.sqrt(p), y


def assert_cones_hold(program, solution):
    for lift, Y in zip(program.lifts, solution.matrices, strict=True):
        B, z = np.asarray(lift.factor), solution.point[lift.indicator]
        needed = (B @ Y[0]).clip(0) ** 2 / np.einsum("ij,ij->i", B @ Y, B)
        assert (needed <= np.where(lift.negated, 1 - z, z) + 2e-6).all()


def assert_is_the_optimum(program, solution):
    assert solution.status == "optimal" and solution.checked
    assert_feasible(program, solution)
    assert_cones_hold(program, solution)
    assert_duals_prove_the_optimum(program, solution)
    peer = interior.solve(program, Options())
    assert solution.bound == pytest.approx(peer.objective, rel=1e-5, abs=1e-6)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), features=st.sets(st.sampled_from(FEATURES)))
def test_is_right_over_its_scope(seed, features):
    program = random_program(seed, features)
    try:
        Pricing(program)
    except OutOfScope:
        assume(False)
    solution = native.solve(program, low_rank())
    if solution.status == "optimal":
        assert_is_the_optimum(program, solution)
    elif (peer := interior.solve(program, Options())).status == "optimal":
        assert solution.bound <= peer.objective + 1e-5 * abs(peer.objective)


@pytest.mark.parametrize(
    "features", [{name} for name in FEATURES] + [{"joint", "two_sided", "big_m", "products"}]
)
def test_converges_on_each_kind_of_constraint(features):
    solved = 0
    for seed in range(20):
        program = random_program(seed, features)
        try:
            Pricing(program)
        except OutOfScope:
            continue
        assert_is_the_optimum(program, native.solve(program, low_rank()))
        if (solved := solved + 1) == 2:
            return
    pytest.fail("No program was in scope.")


@pytest.mark.parametrize("terms", [{"k": 30}, {"penalty": 0.01}, {"penalty": 100.0}])
@pytest.mark.parametrize("units", [1.0, np.geomspace(0.01, 1000, 8)])
def test_svms_on_scaled_and_raw_features(terms, units):
    X, y = points(200, 8)
    program = lifted(svm_program(X * units, y, **terms))
    assert_is_the_optimum(program, native.solve(program, low_rank()))


@pytest.mark.parametrize("terms", [{"k": 0.5}, {"k": 4}, {"penalty": 1.0}])
def test_rows_that_act_as_hard_constraints(terms):
    X, y = points(40, 40)
    program = lifted(svm_program(5 * X + 30 * np.eye(40), y, **terms))
    assert_is_the_optimum(program, native.solve(program, low_rank()))


def test_the_rank_grows_until_the_bound_closes():
    # Separate variables: the optimum has full rank, and each costs 2 √price - 1 (the perspective).
    size = 3 * FIRST_RANK
    prices = np.linspace(0.1, 0.9, size)
    program = lifted(step_program(np.eye(size), -2, prices, np.eye(size), 0))
    program = replace(program, objective=replace(program.objective, constant=float(size)))
    assert native.solve(program, low_rank()).bound == pytest.approx(prices.sum(), rel=1e-5)

    rows = np.r_[np.eye(size), -np.eye(size)]
    solution = native.solve(lifted(step_program(np.eye(size), 0, 2.0, rows, 1)), low_rank())
    # With w = 0, each variable has min over W of W + 4 / (1 + W) = 3.
    assert solution.bound == pytest.approx(3 * size, rel=2e-6)
    assert np.diag(solution.matrices[0])[1:].min() > 0.1 * np.diag(solution.matrices[0])[1:].max()


def test_a_warm_start_gives_the_same_answer_sooner():
    X, y = points(300, 6)
    first = native.solve(lifted(svm_program(X, y, k=40)), low_rank())
    for program in (svm_program(X, y, k=42), svm_program(X[20:], y[20:], k=38)):
        cold = native.solve(lifted(program), low_rank())
        warm = native.solve(lifted(program), low_rank(previous=first))
        assert warm.bound == pytest.approx(cold.bound, rel=2e-6) and warm.steps < cold.steps


def test_a_path_is_extrapolated():
    program, solution = lifted(svm_program(*points(300, 6), k=1)), None
    for k in range(40, 52, 2):
        program = replace(program, rows=replace(program.rows, upper=np.array([float(k)])))
        solution = native.solve(program, low_rank(previous=solution))
    assert_is_the_optimum(program, solution)
    assert solution.steps <= native.solve(program, low_rank()).steps / 3


def test_an_unrelated_previous_solution_does_no_harm():
    previous = native.solve(lifted(svm_program(*points(50, 4), penalty=1e-3)), low_rank())
    for p in (4, 5):
        program = lifted(svm_program(*points(80, p, seed=1), penalty=10.0))
        assert_is_the_optimum(program, native.solve(program, low_rank(previous=previous)))


def test_chunks_and_threads_change_nothing(monkeypatch):
    program = lifted(svm_program(*points(45_000, 10), k=15_000))
    alone, shared = (native.solve(program, low_rank(threads=count)) for count in (1, 2))
    assert alone.bound == shared.bound and np.array_equal(alone.point, shared.point)
    monkeypatch.setattr(row_passes, "_CHUNK_ENTRIES", 2**30)
    assert native.solve(program, low_rank()).bound == pytest.approx(alone.bound, rel=2e-6)


def test_the_interior_point_method_takes_over_and_says_so(monkeypatch):
    program = lifted(svm_program(*points(600, 25), k=60))
    assert native.solve(program, Options()).steps
    monkeypatch.setattr(multiplier_method, "line_search", lambda *_: None)
    stalled, solution = native.solve(program, low_rank()), native.solve(program, Options())
    assert stalled.status == "failed" and stalled.point is None
    assert stalled.checked and stalled.bound < solution.bound
    assert solution.status == "optimal"
    assert "low-rank engine stopped" in solution.notes[0] and "took over" in solution.notes[1]


def test_an_infeasible_program_is_left_to_the_interior_point_method():
    program = lifted(svm_program(*points(300, 20), k=5, big_m=1.1))
    solution = native.solve(program, Options())
    assert solution.status == "infeasible" and "took over" in solution.notes[1]


@pytest.mark.parametrize("stop", [TimeoutError, KeyboardInterrupt])
def test_a_stopped_solve_keeps_a_valid_bound(monkeypatch, stop):
    program, calls = lifted(svm_program(*points(200, 8), k=30)), iter(range(20))
    optimum, search = native.solve(program, low_rank()).objective, multiplier_method.line_search

    def until_stopped(*arguments):
        if next(calls, None) is None:
            raise stop
        return search(*arguments)

    monkeypatch.setattr(multiplier_method, "line_search", until_stopped)
    solution = native.solve(program, low_rank())
    assert solution.status == ("time_limit" if stop is TimeoutError else "interrupted")
    assert solution.point is None and solution.checked
    assert 0.5 * optimum < solution.bound < optimum
    assert native.solve(program, low_rank(time_limit=0)).status == "time_limit"


def test_tee_shows_each_check(capsys):
    native.solve(lifted(svm_program(*points(200, 8), k=30)), low_rank(tee=True))
    lines = capsys.readouterr().out.splitlines()
    assert "low-rank engine" in lines[0] and "rank" in lines[1] and "optimal" in lines[-1]
    assert float(lines[-2].split()[-1]) <= 1e-6 < float(lines[2].split()[-1])


def test_what_is_out_of_scope_is_named():
    program = svm_program(*points(20, 3), k=4)
    flat = replace(program, objective=Quadratic.of(np.diag([0.0, 1, 1, 1]), np.zeros(24)))
    rewarded = svm_program(*points(20, 3), k=4, penalty=-1.0)
    for other, words in (
        (lifted(program, order=2), "subsets"),
        (lifted(flat), "flat"),
        (lifted(rewarded), "both ways"),
        (lifted(svm_program(*points(20, 3), k=0)), "no room"),
    ):
        with pytest.raises(SolverError, match=words):
            native.solve(other, low_rank())
    with pytest.raises(ModelError, match="'engine' must be"):
        native.solve(lifted(program), Options(settings={"engine": "quick"}))


@pytest.mark.parametrize(("engine", "order"), [("low_rank", 1), ("interior", 1), ("interior", 2)])
def test_wide_data_is_solved_in_the_span_of_its_rows(engine, order, capsys):
    rng = np.random.default_rng(0)
    half, rows = rng.normal(size=(70, 60)), rng.normal(size=(8, 60))
    rows = np.r_[rows, -rows[:3]]
    program = lifted(step_program(half.T @ half, rng.normal(size=60), 0.3, rows, 1), order)
    solution = native.solve(program, Options(settings={"engine": engine}, tee=True))
    assert "Y of order 13" in capsys.readouterr().out
    assert_is_the_optimum(program, solution)
