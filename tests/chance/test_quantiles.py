"""M from quantiles of pairwise bounds, against linear programs for every set of scenarios."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import pyomo_stepcvx as sc
from benchmarks import chance
from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._presolve.chance.pairwise_bounds import tighten_by_quantiles
from tests.programs import step_program

N, P, K = 6, 3, 1
REGIONS = {
    "box": (-1, 2, None),
    "rays": (0, np.inf, None),
    "falling rays": (-np.inf, 1, None),
    "simplex": (-0.2, np.inf, 1.0),
}


def on_region(A, b, lower, upper, total, budget=K):
    program = step_program(np.zeros((P, P)), 0, 0, A, b, budget=budget)
    rows, w = program.rows, ~program.integer
    if total is not None:
        tie = LinearRows(sp.csr_array(1.0 * w[None]), np.array([total]), np.array([total]))
        rows = LinearRows.stack([rows, tie])
    return replace(program, lower=np.where(w, lower, 0), upper=np.where(w, upper, 1), rows=rows)


def largest(slopes, A, b, lower, upper, total):
    tie = {} if total is None else {"A_eq": np.ones((1, P)), "b_eq": [total]}
    found = linprog(-slopes, A, -b, bounds=(lower, upper), **tie)
    return -found.fun if found.success else -np.inf if found.status == 2 else np.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", REGIONS)
def test_the_feasible_set_stays_the_same(name, seed):
    rng, region = np.random.default_rng(seed), REGIONS[name]
    A, b = rng.normal(1, 0.4, (N, P)) * (-1) ** seed, rng.normal(-1, 0.4, N) * (-1) ** seed
    A[-1], b[-1] = A[0], b[0]
    found = tighten_by_quantiles(on_region(A, b, *region), np.zeros(N, int))
    steps, stated = found.program.steps, found.program.rows
    plain = stated[np.arange(len(found.original.rows), len(stated))]
    assert len(steps) < N
    for released in itertools.combinations(range(N), K):
        held = np.delete(np.arange(N), released)
        for row, big_m in zip(steps.label, steps.big_m, strict=True):
            assert largest(A[row], A[held], b[held], *region) + b[row] <= big_m + 1e-9
        kept = np.intersect1d(held, steps.label)
        left = np.r_[A[kept], plain.matrix.toarray()[:, :P]], np.r_[b[kept], -plain.upper]
        for row in np.setdiff1d(range(N), steps.label):
            assert largest(A[row], A[held], b[held], *region) + b[row] <= 1e-9
            assert largest(A[row], *left, *region) + b[row] <= 1e-9


def test_equal_rows_are_not_dropped_on_each_others_strength():
    program = on_region(np.ones((N, P)), -1, 0, 1, None)
    tight = tighten_by_quantiles(program, np.zeros(N, int))
    assert tight is None or len(tight.program.steps) or len(tight.program.rows) > 1


def test_it_passes_over_free_variables_a_full_budget_and_a_short_time_limit():
    A, kinds = np.random.default_rng(0).normal(size=(N, P)), np.zeros(N, int)
    assert tighten_by_quantiles(on_region(A, 1, -np.inf, np.inf, None), kinds) is None
    assert tighten_by_quantiles(on_region(A, 1, 0, 1, None, budget=N), kinds) is None
    assert tighten_by_quantiles(on_region(A, 1, 0, 1, None), kinds, time_limit=0) is None


def test_a_linear_grid_has_the_same_optimum_without_it():
    family = chance.grid(buses=5, units=3, lines=6, n=20, risk=0.15)
    assert "quantiles" not in str(sc.explain(family.model()))
    model = replace(family, Q=None).model()
    assert "quantiles" in str(sc.explain(model))
    on, off = (sc.solve(model, gap=0, methods={"quantiles": x}) for x in (True, False))
    assert on.status == off.status == "optimal"
    assert on.objective == pytest.approx(off.objective, rel=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_with_few_witnesses_the_same_points_are_feasible(seed):
    rng, count = np.random.default_rng(seed), 200
    A, b = rng.normal(1, 0.15, (count, P)), rng.normal(-1.5, 0.3, count)
    program = on_region(A, b, 0, 1, None, budget=4)
    tight = tighten_by_quantiles(program, np.zeros(count, int), time_limit=0.05).program
    assert len(tight.steps) < count / 2
    points = rng.uniform(0, 0.7, (P, 5000))
    x, is_kept = A @ points + b[:, None], np.isin(range(count), tight.steps.label)
    holds = (tight.rows.matrix[1:, :P] @ points <= tight.rows.upper[1:, None]).all(axis=0)
    holds &= (x[is_kept] <= tight.steps.big_m[:, None]).all(axis=0)
    holds &= (x[is_kept] > 0).sum(axis=0) <= 4
    assert 0 < holds.mean() < 1 and (holds == ((x > 0).sum(axis=0) <= 4)).all()
