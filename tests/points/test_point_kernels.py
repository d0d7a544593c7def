"""The finders' kernels and small solvers, against SciPy, CVXPY and enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from pyomo_stepcvx._numerics.parallel_rows import tightest
from pyomo_stepcvx._search.points.dense.annealer import KERNELS
from pyomo_stepcvx._search.points.dense.switched_rows import SwitchedRows
from pyomo_stepcvx._search.points.dense.vertex import ACTIVE, BEST, new_scratch, new_vertex
from pyomo_stepcvx._search.points.support_qp import least_in_box
from tests.programs import step_program

SEEDS = st.integers(0, 10**6)


@pytest.fixture(params=["compiled", "interpreted"], scope="module")
def kernels(request):
    """The same source also runs as plain Python, which checks its indices and counts its lines."""
    module = KERNELS.module
    if request.param == "compiled":
        yield module
        return
    from pyomo_stepcvx._search.points.dense import active_set, draws, exchange_kernels, walk_kernels

    with pytest.MonkeyPatch.context() as patch, np.errstate(over="ignore"):
        for owner in (module, active_set, draws, exchange_kernels, walk_kernels):
            for name, value in list(vars(owner).items()):
                if hasattr(value, "py_func"):
                    patch.setattr(owner, name, value.py_func)
        yield module


def shortest(A, b):
    """The least `|y|² / 2` with `A y + b <= 0`."""
    y = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.sum_squares(y) / 2), [A @ y + b <= 0]).solve("CLARABEL")


def instance(seed, count, size, price=0.0, **options):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(0.4, 1, (count, size)), rng.uniform(0.2, 1, count)
    # A repeated row makes the vertices degenerate.
    A[1], b[1] = 2 * A[0], 2 * b[0]
    return A, b, SwitchedRows(step_program(np.eye(size) / 2, 0, price, A, b, **options)).arrays


@settings(max_examples=15)
@given(SEEDS)
def test_settling_solves_the_qp_or_finds_its_conflict(kernels, seed):
    A, b, rows = instance(seed, 12, 4)
    state = (np.random.default_rng(seed).random(12) < 0.25).astype(np.int64)
    at, scratch, optimum = (
        new_vertex(rows),
        new_scratch(rows, 0),
        shortest(A[state == 0], b[state == 0]),
    )
    assert kernels.settle(rows, at, scratch, state, 0) == (optimum < np.inf)
    if optimum < np.inf:
        assert at.y @ at.y / 2 == pytest.approx(optimum, rel=1e-5)
    assert kernels.settle(rows, at, scratch, state, 12)


@settings(max_examples=6)
@given(SEEDS, st.booleans())
def test_every_move_leaves_the_solution_of_its_qp(kernels, seed, two_sided):
    _, _, rows = instance(seed, 14, 4, 0.3, two_sided=two_sided)
    at, trial, scratch = new_vertex(rows), new_vertex(rows), new_scratch(rows, seed)
    assert kernels.settle(rows, at, scratch, np.zeros(14, dtype=np.int64), 200)
    normals = (rows.slopes[:, rows.direction] * rows.factor).T
    for _ in range(8):
        assert kernels.anneal(rows, at, trial, scratch, 5, 1.0, 1.0, 0.3, np.inf) == 5
        limit = rows.limits[at.state[rows.owner], np.arange(len(normals))]
        active, multipliers = at.active[: at.counts[ACTIVE]], at.multipliers[: at.counts[ACTIVE]]
        # These are the conditions of Karush, Kuhn and Tucker.
        assert (normals @ at.y <= limit + 1e-7).all()
        assert normals[active] @ at.y == pytest.approx(limit[active], abs=1e-7)
        assert (multipliers >= -1e-9).all()
        assert -multipliers @ normals[active] == pytest.approx(at.y, rel=1e-6, abs=1e-7)


def test_annealing_reaches_the_best_state_within_a_budget(kernels):
    A, b, rows = instance(1, 7, 2, budget=2)
    kept = map(list, itertools.combinations(range(7), 5))
    at, trial, scratch = new_vertex(rows), new_vertex(rows), new_scratch(rows, 0)
    scratch.tally[1:] = np.inf, 1.0, 0.01
    assert kernels.settle(rows, at, scratch, np.ones(7, dtype=np.int64), 0)
    kernels.anneal(rows, at, trial, scratch, 400, 0.5, 0.997, 0.0, np.inf)
    assert scratch.tally[BEST] == pytest.approx(min(shortest(A[k], b[k]) for k in kept), rel=1e-5)


def test_a_walk_tracks_its_rows_and_finds_the_best_margin(kernels):
    """The least `y² / 2 + 0.3 #(y < demand)`."""
    demand, single = np.linspace(0.1, 6, 20), np.float32
    y, best, values, tally = np.zeros(1), np.zeros(1), np.zeros(20, single), np.array([1, np.inf])
    data = (
        np.ones((1, 1)),
        -np.ones((1, 20), single),
        -demand.astype(single),
        np.full(20, 0.3, single),
    )
    kernels.walk(*data, y, values, best, tally, np.array([88172645463325252], np.uint64), 1500, 0.1)
    assert values == pytest.approx(np.full(20, -y[0]), abs=1e-4)
    assert tally[1] == pytest.approx(best[0] ** 2 / 2 + 0.3 * (best[0] < demand).sum(), rel=1e-5)
    assert tally[1] == pytest.approx((demand**2 / 2 + 0.3 * np.arange(20)[::-1]).min(), rel=0.01)


@settings(max_examples=25)
@given(SEEDS)
def test_the_box_qp_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    A, b, lower = rng.normal(size=(9, 6)), 3 * rng.normal(size=9), -rng.random(6)
    upper = np.where(rng.random(6) < 0.3, np.inf, rng.random(6))
    x = least_in_box(A.T @ A, -A.T @ b, lower, upper, rng.normal(size=6))
    assert x == pytest.approx(lsq_linear(A, b, (lower, upper), "bvls").x, abs=1e-7)


def test_only_the_tightest_of_parallel_rows_is_kept():
    matrix = sp.csr_array([[1.0, 2], [2, 4], [-1, -2], [1, 0], [3, 6], [-2, -4]])
    kept = tightest(matrix, np.array([1.0, 1, 5, 0, np.inf, 12]))
    assert kept.tolist() == [False, True, True, True, False, False]
