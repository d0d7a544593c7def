"""Each point finder alone, against enumeration or a closed form."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from benchmarks import chance
from benchmarks.public_sets import hard_margin, trimmed_squares
from pyomo_stepcvx._search.points.dense import annealer
from pyomo_stepcvx._search.pool import Pool
from pyomo_stepcvx.svm import cardinality_model, make_outliers, penalized_model
from tests.models import build, enumerated_optimum, largest_violation, random_instance
from tests.points.alone import solve_with
from tests.programs import step_program


def proved(model):
    result = solve_with(model, "tree", "continuous", warmstart=False)
    assert result.status == "optimal"
    return result.objective


def test_the_obvious_patterns():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(bounds=(0, 9))
    m.miss = sc.StepPenalty(expr=[1 - m.w, 2 - m.w, 3 - m.w])
    m.cost = pyo.Objective(expr=m.w**2 + 5 * m.miss.penalty)
    assert solve_with(m, "enforce-all").objective == pytest.approx(9)
    assert solve_with(m, "release-all").objective == pytest.approx(15)


def test_an_indicator_whose_row_cannot_fail_does_not_hide_the_budget():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(bounds=(0, 9))
    m.miss = sc.StepPenalty(expr=[-1 - m.w, 1 - m.w, 2 - m.w, 3 - m.w], budget=1)
    m.cost = pyo.Objective(expr=m.w)
    assert solve_with(m, "enforce-all").objective == pytest.approx(3)
    assert solve_with(m, "rising-prices").objective == pytest.approx(2)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, 2]), st.booleans())
def test_exchange_reaches_the_enumerated_optimum(seed, two_sided, budget, is_bounded):
    limits = {"lower": -1.0, "total": 1.0} if is_bounded else {}
    case = random_instance(seed, 6, joint=True, two_sided=two_sided, budget=budget, **limits)
    optimum, result = enumerated_optimum(case), solve_with(build(case), "exchange", "continuous")
    assert result.objective == (None if optimum == np.inf else pytest.approx(optimum, rel=1e-4))


@pytest.mark.parametrize("family", [chance.covering, chance.few_assets])
@pytest.mark.filterwarnings("ignore::pyomo_stepcvx.ModelWarning")
def test_exchange_takes_a_linear_objective(family):
    scenarios = replace(family(p=4, n=30), k=3)
    found = solve_with(scenarios.model(), "exchange").objective
    assert found == pytest.approx(proved(scenarios.model()), rel=1e-4)


@pytest.mark.parametrize("finder", ["walk", "exchange"])
@pytest.mark.parametrize("kind", ["priced", "budget", "free intercept"])
def test_clustered_outliers_do_not_fool_the_annealing(finder, kind):
    X, y = make_outliers(30, 2, sigma=0.3, random_state=2)
    make = {"priced": penalized_model, "budget": cardinality_model}.get(kind, hard_margin)
    found = solve_with(make(X, y, 7), finder).objective
    assert found == pytest.approx(proved(make(X, y, 7)), rel=1e-4)


@pytest.mark.parametrize("make", [penalized_model, cardinality_model])
def test_a_first_run_has_a_fair_point_before_any_kernel_is_compiled(monkeypatch, make):
    X, y = make_outliers(40, 3, sigma=0.3, random_state=0)
    optimum, asked = proved(make(X, y, 9)), []
    assert (
        optimum * (1 - 1e-4) <= solve_with(make(X, y, 9), "refitting").objective <= 1.25 * optimum
    )
    monkeypatch.setattr(annealer.KERNELS, "_module", None)
    monkeypatch.setattr(annealer.KERNELS, "start", lambda: asked.append("start"))
    monkeypatch.setattr(annealer.KERNELS, "ready", lambda: False)
    assert solve_with(make(X, y, 9), "refitting", "exchange", "walk").status == "feasible"
    assert asked


def test_refitting_finds_the_widest_margin_of_separable_points():
    X, y = make_outliers(40, 3, outliers="none", sigma=0.1, random_state=0)
    found = solve_with(hard_margin(X, y, 1e4), "refitting").objective
    assert found == pytest.approx(proved(hard_margin(X, y, 1e4)), rel=1e-4)


def test_rising_prices_take_a_quadratic_constraint():
    case = random_instance(4, rows=5, budget=2, ball=1.5)
    optimum, result = enumerated_optimum(case), solve_with(m := build(case), "rising-prices")
    assert optimum - 1e-5 <= result.objective <= optimum + 0.1 * abs(optimum)
    assert largest_violation(m) <= 1e-6


def least_ridge(X, y, ridge):
    slopes = np.linalg.solve(X.T @ X + ridge * np.eye(X.shape[1]), X.T @ y)
    return float(y @ (y - X @ slopes))


@pytest.mark.parametrize("seed", range(3))
def test_concentration_trims_a_cluster_of_outliers(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(12, 2))
    y = X @ [1.0, -2.0] + 0.2 * rng.normal(size=12)
    X[:3], y[:3] = X[:3] / 10 + 4, 15
    subsets = map(list, itertools.combinations(range(12), 8))
    optimum = min(least_ridge(X[kept], y[kept], 0.1) for kept in subsets)
    found = solve_with(trimmed_squares(X, y, 4, 0.1), "concentration").objective
    assert found == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("rule", ["at most", "exactly", "priced"])
def test_supports_find_the_best_subset(rule):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 9)) + rng.normal(size=(20, 1))
    y, price = X[:, :4].sum(axis=1) + 2 * rng.normal(size=20), 6.0 * (rule == "priced")
    m = pyo.ConcreteModel()
    m.b, m.off = pyo.Var(range(9)), pyo.Var(range(9), domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for j in range(9):
        m.rows.add(m.b[j] <= 50 * (1 - m.off[j]))
        m.rows.add(m.b[j] >= -50 * (1 - m.off[j]))
    size = 9 - sum(m.off.values())
    m.rows.add(size == 3 if rule == "exactly" else size <= 3)
    squares = sum((y[i] - sum(X[i, j] * m.b[j] for j in range(9))) ** 2 for i in range(20))
    m.cost = pyo.Objective(expr=squares + price * size)
    subsets = (list(s) for k in (1, 2, 3) for s in itertools.combinations(range(9), k))
    optimum = min(least_ridge(X[:, s], y, 0) + price * len(s) for s in subsets)
    assert solve_with(m, "supports").objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_supports_meet_buy_ins_and_rows(seed):
    rng, assets = np.random.default_rng(seed), range(12)
    risk, mean, least = rng.uniform(1, 4, 12), rng.random(12), rng.uniform(0.15, 0.3, 12)

    def portfolio():
        m = pyo.ConcreteModel()
        m.x, m.held = pyo.Var(assets, bounds=(0, 1)), pyo.Var(assets, domain=pyo.Binary)
        m.least = pyo.Constraint(assets, rule=lambda m, i: m.x[i] >= least[i] * m.held[i])
        m.most = pyo.Constraint(assets, rule=lambda m, i: m.x[i] <= 0.6 * m.held[i])
        m.invested = pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.gain = pyo.Constraint(expr=sum(mean[i] * m.x[i] for i in assets) >= 0.6)
        m.cost = pyo.Objective(expr=sum(risk[i] * m.x[i] ** 2 for i in assets))
        return m

    found = solve_with(m := portfolio(), "supports").objective
    assert found == pytest.approx(proved(portfolio()), rel=1e-4)
    assert largest_violation(m) <= 1e-7


def test_the_pool_keeps_the_best_of_each_neighbourhood():
    program = step_program(np.eye(1), 0, 0, np.ones((100, 1)), 0)
    pool = Pool(program)

    def add(w, *released):
        pool.add(np.r_[w, np.isin(np.arange(100), released)])

    for group in range(10):
        add(10.0 + group, *range(10 * group, 10 * group + 10))
    add(10.5, *range(9))
    add(3.0, *range(11, 20))
    assert [point[0] for point in pool.points] == [3, 10, 12, 13, 14, 15, 16, 17]


def test_the_retired_finders_are_still_accepted():
    result = sc.solve(build(random_instance(0)), methods={"sampling": False, "diving": True})
    assert "'diving' has been retired" in str(result)
