"""What is deduced at a node, and what it branches on, against enumeration and NumPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyomo_stepcvx._tree.kernels.records import BOUND, FREE, HARD, HELD, MIXED, UNDECIDED
from tests.tree.kernels.problems import (
    FLAT,
    Bench,
    case_of,
    each_curved_style,
    each_style,
    inside,
    with_value,
)
from tests.tree.kernels.stand_ins import BOUNDS_CHECKED, INTERPRETED


@pytest.mark.parametrize("kernels", [INTERPRETED, BOUNDS_CHECKED], ids=["interpreted", "checked"])
@pytest.mark.parametrize("style", ["budget", "exactly", "logic"])
def test_propagation_at_every_node_keeps_the_optimum_and_fixes_what_a_row_forces(style, kernels):
    case = case_of(style)
    bench, first = Bench(case, kernels=kernels), case.problem.first_binary_row
    value = bench.node.value
    for given in map(np.array, itertools.product((UNDECIDED, 0, 1), repeat=case.binaries)):
        value[:] = given
        if not bench.propagate(bench.scratch()):
            assert not any(map(case.allows, case.below(given)))
            continue
        assert ((value == given) | (given == UNDECIDED)).all()
        assert case.optimum(value) == case.optimum(given)
        children = [with_value(value, j, bit) for j in bench.undecided for bit in (0, 1)]
        for child in [value, *children]:
            assert ((case.below(child) @ case.G.T + case.b).min(axis=0)[first:] <= 1e-9).all()


def test_binaries_are_released_once_the_budget_covers_them_all():
    bench = Bench(case_of("budget"), np.array([0, 0, 0, UNDECIDED, UNDECIDED]))
    assert bench.propagate(bench.scratch())
    assert_array_equal(bench.node.value, [0, 0, 0, 1, 1])


@each_style
def test_no_point_under_the_ceiling_is_outside_a_narrowed_range(style):
    case = case_of(style)
    value = with_value(np.zeros(case.binaries), 1, UNDECIDED)
    value = min((with_value(value, j, 1) for j in (0, 2)), key=case.optimum)
    bench, ceiling = Bench(case, value), case.optimum(value) + 0.5
    bench.solve(ceiling)
    bench.narrow_rows(ceiling)
    narrowed = np.flatnonzero(bench.node.secant > case.form.root.secant)
    assert len(narrowed) or style in ("sparse", "linear")
    for i, z in itertools.product(narrowed, case.below(value)):
        if case.enforced(z)[i]:
            beyond = case.A[i], -1 / bench.node.secant[i] - case.b[i] - case.G[i] @ z
            assert case.solved(z, beyond)[0] >= ceiling


@pytest.mark.parametrize("style", FLAT)
def test_flat_directions_are_held_just_when_rows_of_finite_range_span_them(style):
    case, outcomes = case_of(style), set()
    flat, rng = case.problem.flat, np.random.default_rng(0)
    for count in range(flat + 2):
        bench = Bench(case, 0)
        bench.classify_rows()
        ranged = rng.permutation(np.flatnonzero(bench.point.kind == HARD))[:count]
        bench.node.secant[:] = np.isin(np.arange(len(case.b)), ranged)
        spans = count and np.linalg.matrix_rank(case.A[ranged, :flat]) == flat
        assert bench.hold_flat_directions() == bool(spans) == bench.node.header[HELD]
        outcomes.add(bool(spans))
        if spans:
            assert bench.start()
            assert np.linalg.eigvalsh(bench.lagrangian()[0])[0] > 0
    assert outcomes == {False, True}


@pytest.mark.parametrize("style", ["priced", "budget", "many rows"])
def test_a_rise_is_that_of_the_rank_one_update(style):
    bench = inside(style)
    rise, (S, g, constant, d) = bench.scratch(), bench.lagrangian()
    bench.measure()
    bench.measure_fixings(rise)
    least = constant - g @ np.linalg.solve(S, g)
    for i in np.flatnonzero(d > 0):
        a, b, u = bench.case.A[i], bench.case.b[i], bench.node.multiplier[i]
        # Released, the step loses its parabola and pays its price.
        own = g - (u / 2 - d[i] * b) * a
        released = (
            constant - (u - d[i] * b) * b - own @ np.linalg.solve(S + d[i] * np.outer(a, a), own)
        )
        literal = bench.problem.literal[i]
        gain = released + bench.point.price[literal >> 1] - least
        assert rise[literal + 1] == pytest.approx(gain, rel=1e-5)
        # Enforced, the minimiser moves onto the row.
        excess = max(b - a @ np.linalg.solve(S, g), 0)
        assert rise[literal] == pytest.approx(excess**2 / (a @ np.linalg.solve(S, a)), rel=1e-5)


def test_a_value_is_ruled_out_just_when_it_reaches_the_cutoff():
    bench = Bench(case_of("priced"))
    bench.classify_rows()
    bench.state["bound"] = 10
    bench.fix_binaries(np.array([0, 1.999, 2, 0, 0.5, 3, 1.5, 1, 0, 0]), 12.0)
    assert_array_equal(bench.node.value, [UNDECIDED, 1, 0, UNDECIDED, UNDECIDED])
    assert (bench.state["closed"], bench.node.header[BOUND]) == (12, 11)


@each_curved_style
@pytest.mark.parametrize("seed", range(3))
def test_the_branch_is_on_the_binary_with_the_largest_score(style, seed):
    bench = inside(style, seed)
    bench.measure()
    point, problem, rows = bench.point, bench.problem, bench.rows
    weight = bench.node.multiplier[rows] * bench.system.moment[: len(rows)]
    weight *= np.sqrt(bench.system.variance[rows])
    free, mixed = point.kind[rows] == FREE, point.kind[rows] == MIXED
    score = np.zeros((bench.case.binaries, 2))
    np.add.at(score.ravel(), problem.literal[rows[free]], (weight * point.x[rows].clip(0))[free])
    for side, sign in enumerate((-1, 1)):
        pushes = weight[mixed] @ (sign * bench.case.G[rows[mixed]]).clip(0)
        score[:, side] += pushes * (point.root[::2] * point.root[1::2]) ** 2
    j = bench.undecided[score.sum(axis=1)[bench.undecided].argmax()]
    assert bench.choose_literal(bench.scratch()) == (2 * j + score[j].argmax(), True)


def test_a_node_that_is_a_quadratic_program_branches_on_its_most_violated_step():
    bench = Bench(case_of("intercept"))
    assert bench.start()
    bench.measure()
    steps = np.flatnonzero(bench.problem.literal >= 0)
    worst = steps[bench.point.x[steps].argmax()]
    assert bench.choose_literal(bench.scratch()) == (bench.problem.literal[worst], True)


def test_with_no_violated_step_the_branch_is_on_the_most_fractional_binary():
    bench = inside("priced")
    bench.measure()
    bench.point.x[:], bench.point.root[::2] = -1, np.sqrt([0.5, 0.1, 0.7, 0.4, 0.95])
    assert bench.choose_literal(bench.scratch()) == (2 * 3 + 1, False)
    bench.node.value[:] = 0
    assert bench.choose_literal(bench.scratch()) == (-1, False)
