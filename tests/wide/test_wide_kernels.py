"""Each kernel of the wide tree against NumPy, enumeration or CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.wide_enumeration import drawn, optimum
from pyomo_stepcvx._wide.kernels import wide_records as records
from tests.wide.wide_cases import (
    PLAIN,
    anywhere,
    at_the_root,
    augmented_lagrangian,
    problem_of,
    variables_at,
)

EVERY_BLOCK, NO_STOP = np.zeros(0, np.int64), np.zeros(1, np.int64)
cases = pytest.mark.parametrize("seed", range(10))


def test_selection_agrees_with_sorting():
    rng = np.random.default_rng(0)
    for size in range(1, 12):
        values = rng.integers(5, size=size).astype(float)
        assert [PLAIN.ranked(values.copy(), rank) for rank in range(size)] == sorted(values)


def test_columns_are_read_alike_whether_full_or_sparse():
    dense = np.array([[1.0, 0, 0], [2, 5, 0], [3, 0, 0], [4, 6, 0]])
    columns, vector = records.PackedColumns.of(sp.csc_array(dense)), np.array([1.0, -2, 3, 5])
    for j in range(3):
        PLAIN.add_column(total := vector.copy(), 2.0, columns, j)
        assert (total == vector + 2 * dense[:, j]).all()
        assert PLAIN.column_dot(columns, j, vector) == vector @ dense[:, j]
        assert [PLAIN.entry(columns, i, j) for i in range(4)] == list(dense[:, j])


def test_the_factor_follows_an_added_square_and_a_removed_unknown():
    rng = np.random.default_rng(0)
    half, extra, side = rng.normal(size=(8, 5)), rng.normal(size=5), rng.normal(size=5)
    matrix = half.T @ half
    PLAIN.factorise(root := matrix.flatten(), np.zeros(5))
    PLAIN.add_square(root, extra.copy())
    PLAIN.remove_unknown(root, 2, np.zeros(5))
    matrix += np.outer(extra, extra)
    matrix[2] = matrix[:, 2] = np.eye(5)[2]
    PLAIN.back_solve(root, solved := side.copy())
    assert solved == pytest.approx(np.linalg.solve(matrix, side))


@cases
def test_the_active_problem_and_the_whole_gradient_are_those_of_the_arrays(seed):
    problem, rest = problem_of(drawn(seed, 5), seed % 2)
    at, active, _ = anywhere(problem, np.random.default_rng(seed))
    x, size = variables_at(problem, at), len(at.t)
    gradient, own = 2 * rest @ x + problem.linear, problem.variable[active.pieces]
    PLAIN.whole_gradient(problem, at, active)
    assert at.gradient == pytest.approx(gradient)
    assert active.slope == pytest.approx(gradient[own])
    assert active.hessian.reshape(size, size) == pytest.approx(2 * rest[own][:, own])
    assert at.activity == pytest.approx(x @ problem.on_x + at.z @ problem.on_z)


def test_a_full_table_of_products_is_begun_again(monkeypatch):
    monkeypatch.setattr(records, "_MOST_SLOTS", 4)
    monkeypatch.setattr(records, "MOST_ACTIVE", 3)
    problem, rest = problem_of(drawn(0, 8), True)
    at, active, _ = at_the_root(problem)
    for first in range(6):
        at.z[:-1] = np.isin(np.arange(8), first + np.arange(4)) / 2
        PLAIN.choose_blocks(problem, at, active)
        PLAIN.gather(problem, at, active)
        own = problem.variable[active.pieces]
        assert active.hessian.reshape(3, 3) == pytest.approx(2 * rest[own][:, own])
        assert np.count_nonzero(np.repeat(at.z, np.diff(problem.first))) == 3


@cases
def test_the_bound_is_valid_at_any_iterate(seed):
    case, rng = drawn(seed, 4), np.random.default_rng(seed)
    (problem, _), best = problem_of(case, seed % 2), optimum(case)
    for _ in range(5):
        at, active, _ = anywhere(problem, rng)
        for _ in range(4):
            PLAIN.whole_gradient(problem, at, active)
            assert PLAIN.dual_value(problem, at, active, EVERY_BLOCK, 1.0) <= best + 1e-7
            assert PLAIN.dual_value(problem, at, active, EVERY_BLOCK, 0.0) <= 0 or best == math.inf
            PLAIN.sweep(problem, at, active)


def test_a_slope_towards_a_missing_bound_gives_no_bound():
    case = drawn(0, 4)
    case.ridge[:], case.lower[:], case.upper[:] = 0, -np.inf, np.inf
    case.switches = [(i, j, off, (-np.inf, np.inf)) for i, j, off, _ in case.switches]
    problem, _ = problem_of(case, True)
    at, active, _ = anywhere(problem, np.random.default_rng(0))
    PLAIN.whole_gradient(problem, at, active)
    assert PLAIN.dual_value(problem, at, active, EVERY_BLOCK, 1.0) == -math.inf


@cases
def test_sweeps_and_newton_steps_descend_and_keep_their_books(seed):
    problem, rest = problem_of(drawn(seed, 6), seed % 2)
    at, active, space = anywhere(problem, np.random.default_rng(seed))
    values = [augmented_lagrangian(problem, rest, at)]
    for _ in range(3):
        PLAIN.sweep(problem, at, active)
        values.append(augmented_lagrangian(problem, rest, at))
        if count := PLAIN.list_unknowns(problem, at, active, space):
            PLAIN.build_model(problem, at, active, space, count)
            PLAIN.solve_model(problem, at, space, count)
            PLAIN.take_step(problem, at, active, space, count)
        values.append(augmented_lagrangian(problem, rest, at))
    assert (np.diff(values) <= 1e-9).all()
    assert values[-1] < values[0]
    assert ((problem.lower <= at.t) & (at.t <= problem.upper)).all()
    gradient = 2 * rest @ variables_at(problem, at) + problem.linear
    assert active.slope == pytest.approx(gradient[problem.variable[active.pieces]], abs=1e-8)


def perspective_value(problem, rest):
    blocks = np.repeat(np.arange(len(problem.price)), np.diff(problem.first))
    pieces, squares = cp.Variable(len(blocks)), cp.Variable(len(blocks))
    z = cp.Variable(len(problem.price), bounds=[0, 1])
    x, own = np.eye(len(rest))[:, problem.variable] @ pieces, z[blocks]
    constraints = [
        z[-1] == 1,
        cp.SOC(squares + own, cp.vstack([2 * pieces, squares - own]), axis=0),
    ]
    for sign, ends, sides in (
        (-1, problem.lower, problem.row_lower),
        (1, problem.upper, problem.row_upper),
    ):
        constraints += [
            sign * (pieces[j] - ends[j] * own[j]) <= 0 for j in np.flatnonzero(np.isfinite(ends))
        ]
        for row in np.flatnonzero(np.isfinite(sides)):
            constraints.append(
                sign * (problem.on_x[:, row] @ x + problem.on_z[:, row] @ z - sides[row]) <= 0
            )
    cost = cp.quad_form(x, cp.psd_wrap(rest)) + problem.linear @ x + problem.price @ z
    cost += problem.diagonal[problem.variable] @ squares + problem.constant
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


@cases
def test_a_node_reaches_the_value_of_the_perspective_relaxation(seed):
    problem, rest = problem_of(drawn(seed, 6), seed % 2)
    bound, _, _ = PLAIN.relax(problem, *at_the_root(problem), math.inf, True, NO_STOP)
    assert bound == pytest.approx(perspective_value(problem, rest), rel=1e-5, abs=1e-5)


def test_screening_fixes_what_would_reach_the_cutoff():
    at, _, _ = at_the_root(problem_of(drawn(0, 4), True)[0])
    at.reduced[:4], at.z[:4], at.tally[records.CLOSED] = (3, 1, -1, -2.5), (0, 0, 1, 0.5), math.inf
    assert PLAIN.screen(at, 10.0, 12.0)
    assert list(at.state[:4]) == [records.OFF, records.OPEN, records.OPEN, records.ON]
    assert at.tally[records.CLOSED] == 12.5


@cases
def test_a_stored_node_comes_back(seed):
    problem, _ = problem_of(drawn(seed, 6), True)
    at, active, _ = anywhere(problem, np.random.default_rng(seed))
    nodes, (then, _, _) = (
        records.node_views_of(problem, records.root_node(problem)),
        at_the_root(problem),
    )
    PLAIN.store(at, active, nodes, 0, 1.5)
    PLAIN.load(problem, then, nodes, 0)
    assert variables_at(problem, then) == pytest.approx(variables_at(problem, at), abs=1e-6)
    assert (then.centre == at.multipliers).all()
    assert nodes.doubles[0, 0] == 1.5


def test_rounding_keeps_the_sum_and_branching_takes_a_fraction():
    problem, _ = problem_of(drawn(0, 5), True)
    at, active, _ = at_the_root(problem)
    at.z[:5], at.t[:], at.reduced[:] = (0, 0.4, 1, 0.35, 0.25), 0.5, 0
    chosen, is_whole = PLAIN.branching_block(problem, at)
    assert chosen in (1, 3, 4)
    assert not is_whole
    PLAIN.round_off(at, active)
    assert list(at.z[:5]) == [0, 1, 1, 0, 0]
    assert PLAIN.is_decided(at.state)
