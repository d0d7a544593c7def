"""A node's Lagrangian against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from benchmarks.tree_enumeration import by_enumeration
from pyomo_stepcvx._tree.kernels.records import ABSENT, FREE, HARD, MIXED, UNDECIDED, UNPRICED
from pyomo_stepcvx._tree.tree_tolerances import PROXIMAL
from tests.tree.kernels.problems import (
    Bench,
    case_of,
    each_curved_style,
    each_style,
    inside,
    program_of,
    square,
)
from tests.tree.kernels.stand_ins import INTERPRETED


@each_style
def test_the_dense_problem_has_the_programs_optimum(style):
    assert case_of(style).optimum() == pytest.approx(by_enumeration(program_of(style)), abs=1e-6)


@each_style
def test_rows_are_classified_by_the_patterns_below_the_node(style):
    case, rng = case_of(style), np.random.default_rng(0)
    problem = case.problem
    steps = problem.literal >= 0
    for value in rng.choice([UNDECIDED, 0, 1], (8, case.binaries)):
        bench = Bench(case, value)
        bench.node.multiplier[:] = 1
        bench.classify_rows()
        enforced = np.array([case.enforced(z) for z in case.below(value)])
        kind = np.where(enforced.all(axis=0), HARD, np.where(enforced.any(axis=0), FREE, ABSENT))
        second_side = steps & (problem.literal & 1 == 1) & problem.monotone[problem.literal >> 1]
        kind[(kind == FREE) & (second_side | bool(problem.flat))] = ABSENT
        kind[problem.first_binary_row :] = ABSENT
        priced = problem.role != UNPRICED
        kind[case.G[:, value == UNDECIDED].any(axis=1) & priced] = MIXED
        assert_array_equal(bench.point.kind, kind)
        assert_array_equal(bench.node.multiplier, kind != ABSENT)
        offset = case.b + priced * (case.G @ (value == 1))
        assert_allclose(bench.point.offset[: len(kind)], offset, atol=1e-14)
        assert_array_equal(bench.point.undecided[: bench.state["undecided"]], bench.undecided)
        assert bench.state["general"] == (~problem.monotone[bench.undecided]).sum()


@each_style
def test_the_fixed_terms_are_the_objective_and_the_proximal_term_on_the_equalities(style):
    case, rng = case_of(style), np.random.default_rng(0)
    problem, value = case.problem, np.resize([1, 0, UNDECIDED], case.binaries)
    bench, w = Bench(case, value), rng.normal(size=problem.size)
    bench.classify_rows()
    held = problem.equality & (bench.point.kind == HARD)
    assert held.any() == (style == "sparse")
    if held.any():
        w -= np.linalg.lstsq(case.A[held], case.A[held] @ w + case.b[held], rcond=None)[0]
    bench.set_objective()
    base, gradient = square(bench.point.base, problem.size), bench.point.gradient[: problem.size]
    found = w @ base @ w + 2 * gradient @ w + bench.state["constant"]
    objective = problem.curvature @ w**2 + problem.linear @ w + problem.cost @ (value == 1)
    objective += PROXIMAL * (w[: problem.flat] ** 2).sum()
    assert found == pytest.approx(objective + problem.constant, abs=1e-9)
    assert np.linalg.eigvalsh(base - np.diag(problem.curvature))[0] > -1e-9


@each_style
@pytest.mark.parametrize("seed", range(3))
def test_evaluate_minimises_the_lagrangian(style, seed):
    bench = inside(style, seed)
    case, node, point, problem = bench.case, bench.node, bench.point, bench.problem
    S, g, constant, d = bench.lagrangian()
    w = np.linalg.solve(S, -g)
    assert_allclose(point.w[: problem.size], w, rtol=1e-9, atol=1e-11)
    assert_allclose(point.bend[bench.rows], d[bench.rows], rtol=1e-13)
    log_det = 0 if bench.state["linear"] else np.linalg.slogdet(S)[1]
    assert bench.state["log_det"] == pytest.approx(log_det, abs=1e-9)
    bench.evaluate_rows()
    assert_allclose(point.x[: len(d)], case.A @ w + point.offset[: len(d)], rtol=1e-9, atol=1e-10)

    # A released step is charged its parabola's peak.
    peaks = np.where(d > 0, node.multiplier**2 / (4 * d), 0)
    price = (problem.cost + (node.multiplier * (point.kind == MIXED)) @ case.G)[bench.undecided]
    least = min(
        price @ z[bench.undecided] - peaks @ ~case.enforced(z) for z in case.below(node.value)
    )
    least += constant + g @ w
    assert bench.state["estimate"] == pytest.approx(least, abs=1e-8, rel=1e-9)
    # Along a flat direction, the bound drops the proximal term and keeps to the variable's domain.
    for c, ends in enumerate(problem.domain.reshape(-1, 2)):
        slope, centre = 2 * g[c] + 2 * PROXIMAL * node.centre[c], node.centre[c]
        least -= slope * w[c] + PROXIMAL * (w[c] - centre) ** 2
        least += (slope * ends).min() if abs(slope) > 1e-12 else 0
    assert bench.state["bound"] <= least
    assert bench.state["bound"] == pytest.approx(least, abs=1e-8)


@each_curved_style
def test_multipliers_that_bend_too_much_give_no_bound(style):
    bench = inside(style)
    bench.node.multiplier[bench.point.kind == FREE] *= 1e4
    assert not bench.evaluate()
    assert np.linalg.eigvalsh(bench.lagrangian()[0])[0] < 0
    assert bench.state["bound"] == -np.inf


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_multiplier_that_overflows_gives_no_bound(bad):
    for kind in (FREE, HARD, MIXED):
        bench = inside("mixed rows")
        bench.node.multiplier[np.flatnonzero(bench.point.kind == kind)[0]] = bad
        assert not bench.evaluate()
        assert bench.state["bound"] == -np.inf


def test_a_binarys_relaxed_value_is_stationary():
    def slope(z, price, own, other, barrier):
        pushes = own / 2 / z**0.5 - other / 2 / (1 - z) ** 0.5
        return price - pushes - barrier * (1 / z - 1 / (1 - z))

    for own, other, barrier, more in 10 ** np.random.default_rng(0).uniform(-4, 2, (200, 4)):
        terms = (own - other) / 2**0.5 + more, own, other, barrier
        expected = brentq(slope, 1e-30, 0.5, terms, xtol=1e-300) ** 0.5
        assert INTERPRETED._smaller_root(*terms) == pytest.approx(expected, rel=1e-6)
