"""The working rows, Newton's equations and the step, against NumPy and finite differences."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_stepcvx._tree.kernels.records import ABSENT, BARRIER, FREE, HARD, MIXED, UNDECIDED
from tests.tree.kernels.problems import (
    Bench,
    case_of,
    each_curved_style,
    each_style,
    inside,
    square,
)


@each_style
def test_working_rows_keep_every_multiplier_and_admit_only_violated_rows(style):
    bench = inside(style)
    case, node, point, problem = bench.case, bench.node, bench.point, bench.problem
    node.multiplier[: problem.first_binary_row : 2] = 0
    assert bench.start()
    bench.choose_rows()
    rows, singles = bench.rows, bench.state["singles"]
    assert len(set(rows)) == len(rows)
    assert set(np.flatnonzero(node.multiplier)) <= set(rows)
    assert (point.kind[rows] != ABSENT).all()

    z = np.where(node.value == UNDECIDED, point.root[::2] ** 2, node.value)
    x = case.A @ point.w[: problem.size] + case.G @ z + case.b
    for i in np.flatnonzero(point.kind == MIXED):
        assert bench.relaxed_row(i) == pytest.approx(x[i], rel=1e-12, abs=1e-12)
    if not bench.state["linear"]:
        x += (point.kind == HARD) * node.secant * (x**2 + node.header[BARRIER])
    assert (x[rows[node.multiplier[rows] == 0]] > 0).all()

    owner, free = problem.literal[rows] >> 1, point.kind[rows] == FREE
    sharing = np.bincount(owner[free], minlength=case.binaries)[owner]
    alone = (point.kind[rows] == HARD) | (free & problem.monotone[owner] & (sharing == 1))
    assert_array_equal(alone, np.arange(len(rows)) < singles)
    gathered = point.gathered.reshape(-1, problem.width)
    assert_array_equal(gathered[: len(rows), : problem.size], case.A[rows])


def test_the_most_violated_hard_rows_enter_first():
    bench = Bench(case_of("many rows"), 0)
    assert bench.start()
    bench.point.w[:3] = 5, -4, 3
    bench.choose_rows()
    x = bench.case.A @ bench.point.w[: bench.problem.size] + bench.case.b
    assert 0 < len(bench.rows) < (x > 0).sum()
    assert set(bench.rows) == set(np.argsort(-x)[: len(bench.rows)])


def test_of_a_literals_steps_only_the_most_violated_enters():
    bench = Bench(case_of("joint"))
    assert bench.start()
    bench.choose_rows()
    literal, b = bench.problem.literal, bench.case.b
    worst = {np.argmax(np.where(literal == own, b, 0)) for own in literal[(literal >= 0) & (b > 0)]}
    assert set(bench.rows[bench.point.kind[bench.rows] == FREE]) == worst


@each_style
def test_the_rows_covariance(style):
    bench = inside(style)
    bench.measure()
    rows, system = bench.rows, bench.system
    G = bench.case.A[rows] @ np.linalg.solve(bench.lagrangian()[0], bench.case.A[rows].T)
    assert_allclose(square(system.gram, len(rows)), G, rtol=0, atol=1e-11 * G.max())
    assert_allclose(system.variance[rows], G.diagonal(), rtol=1e-10)
    moments = bench.point.x[rows] ** 2 + bench.node.header[BARRIER] * G.diagonal()
    assert_allclose(system.moment[: len(rows)], moments, rtol=1e-10)


def merit_after(bench, step):
    bench.system.step[: len(step)] = step
    bench.move(1.0)
    assert bench.evaluate()
    return bench.merit


def derivatives(bench, direction, h):
    """The merit's first and second, from five points."""
    merits = [merit_after(bench, k * h * direction) for k in (-2, -1, 0, 1, 2)]
    return np.dot(merits, [1, -8, 0, 8, -1]) / (12 * h), np.dot(merits, [-1, 16, -30, 16, -1]) / (
        12 * h * h
    )


def interior_directions(bench):
    """One for each unknown that may move both ways. This also sets the origin of a move."""
    assert bench.find_step() >= 0
    count = bench.state["unknowns"]
    return np.eye(count)[bench.system.lowest[:count] < 0]


@each_style
@pytest.mark.parametrize("seed", range(2))
def test_the_gradient_by_finite_differences(style, seed):
    bench = inside(style, seed)
    _, gradient = bench.form_newton_system()
    along = interior_directions(bench)
    slopes = [derivatives(bench, e, 1e-4)[0] for e in along]
    assert_allclose(along @ gradient, slopes, rtol=1e-6, atol=1e-6)


@each_style
def test_the_hessian_by_finite_differences_where_the_spreads_are_best(style):
    bench = inside(style)
    for _ in range(40):
        bench.measure()
        bench.node.spread[bench.rows] = np.sqrt(bench.system.moment[: len(bench.rows)])
        assert bench.evaluate()
    matrix, _ = bench.form_newton_system()
    along = interior_directions(bench)
    mixtures = np.random.default_rng(0).uniform(-1, 1, (8, len(along))) @ along
    for e in [*along, *mixtures]:
        bend = -derivatives(bench, e, 3e-3)[1]
        assert e @ matrix @ e == pytest.approx(bend, rel=1e-4, abs=1e-5)


def with_random_equations(style):
    """A well-conditioned system in place of the node's own."""
    bench, rng = inside(style), np.random.default_rng(0)
    count = len(bench.form_newton_system()[1])
    root, gradient = rng.normal(size=(count + 3, count)), rng.normal(size=count)
    matrix = root.T @ root
    square(bench.system.matrix, count)[:], bench.system.gradient[:count] = matrix, gradient
    return bench, matrix, gradient, bench.system.step[:count], bench.system.lowest[:count]


@each_style
def test_an_unblocked_step_is_newtons(style):
    bench, matrix, gradient, step, lowest = with_random_equations(style)
    lowest[:] = -np.inf
    assert bench.find_step() == pytest.approx(gradient @ np.linalg.solve(matrix, gradient))
    assert_allclose(step, np.linalg.solve(matrix, gradient), atol=1e-11)


@each_style
def test_a_blocked_step_is_best_in_the_other_unknowns(style):
    bench, matrix, gradient, step, lowest = with_random_equations(style)
    bench.node.header[BARRIER], lowest[:] = 0, -0.01
    gain = bench.find_step()
    assert gain == pytest.approx(gradient @ step)
    assert gain > step @ matrix @ step / 2
    assert step.min() == -0.01
    assert_allclose((matrix @ step - gradient)[step > lowest], 0, atol=1e-11)


def test_a_matrix_that_is_not_definite_gives_no_step():
    bench, *_ = with_random_equations("joint")
    bench.system.matrix[0] = -1
    assert math.isnan(bench.find_step())


@each_curved_style
def test_the_safe_length_by_finite_differences(style):
    bench, h = inside(style), 1e-7
    bench.form_newton_system()
    along = interior_directions(bench)
    step = np.random.default_rng(0).uniform(5, 10, len(along)) @ along
    bench.system.step[: len(step)] = step
    length, S = bench.safe_length(), []
    for side in (0, h, -h):
        merit_after(bench, side * step)
        S.append(bench.lagrangian()[0])
    change = np.linalg.solve(S[0], S[1] - S[2]) / (2 * h)
    assert length == pytest.approx(0.8 / np.trace(change @ change) ** 0.5, rel=1e-5)


@each_style
def test_each_step_gains_and_leaves_the_point_at_the_multipliers(style):
    bench = inside(style)
    for _ in range(2):
        before = bench.merit
        bench.form_newton_system()
        assert bench.take_step(bench.find_step(), math.inf)
        assert bench.merit > before - bench.state["noise"]
        assert bench.node.multiplier.min() >= 0
        S, g, *_ = bench.lagrangian()
        assert_allclose(S @ bench.point.w[: len(g)], -g, atol=1e-10)


def test_a_step_that_only_loses_is_not_taken():
    bench = inside("priced")
    before = bench.merit, bench.node.multiplier.copy()
    _, gradient = bench.form_newton_system()
    gain = bench.find_step()
    bench.system.step[: len(gradient)] = -gradient
    assert not bench.take_step(gain, math.inf)
    assert bench.merit == pytest.approx(before[0], abs=1e-13)
    assert_array_equal(bench.node.multiplier, before[1])
