"""The scenario tree and its kernels, against enumeration and CVXPY."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_stepcvx as sc
from benchmarks import chance
from benchmarks.chance_enumeration import ALONE, by_the_scenario_tree
from benchmarks.stock.finance_and_statistics import best_return
from pyomo_stepcvx._scenarios import SCENARIO_KERNELS, Deepening, ScenarioForm, deepening
from pyomo_stepcvx._scenarios.kernels import scenario_records
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._tree import TreeIncumbent
from tests.programs import step_program

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stepcvx.ModelWarning")


def planted(Q, c, A, b, k, owner=None):
    """A tree over the box from -1 to 2."""
    program, size = step_program(Q, c, 0, A, b, budget=k), len(c)
    if owner is not None:
        program = replace(program, steps=replace(program.steps, indicator=size + owner))
    weights, box = 1.0 * program.integer[None], (np.full(size, -1.0), np.full(size, 2.0))
    form = ScenarioForm(program, Structure(program).releasing, weights, np.array([1.0 * k]), box)
    return Deepening(form, TreeIncumbent(program, program.objective, 1e-6, 1e-8), np.inf)


def bounds_until_over(tree):
    bounds = []
    while not tree.is_over:
        tree.step()
        bounds.append(tree.bound)
    return np.array(bounds)


def least(Q, c, A, b):
    w = cp.Variable(len(c))
    cost = cp.quad_form(w, cp.psd_wrap(Q)) + c @ w
    return cp.Problem(cp.Minimize(cost), [A @ w + b <= 0, w >= -1, w <= 2]).solve("CLARABEL")


def random_rows(seed, count, size, rank):
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(rank, size)), rng.normal(size=(count, size))
    return root.T @ root, 3 * rng.normal(size=size), A, rng.normal(-1, 0.7, count)


@pytest.mark.parametrize("rank", [0, 3, 8])
@pytest.mark.parametrize("seed", range(6))
def test_the_active_set_method_solves_a_convex_program(seed, rank):
    Q, c, A, b = random_rows(seed, 30, 8, rank)
    # A repeated row, an equality, and a row that two others imply.
    A[1], b[1], A[3], b[3], A[6], b[6] = A[0], b[0], -A[2], -b[2], A[4] + A[5], b[4] + b[5]
    optimum, tree = least(Q, c, A, b), planted(Q, c, A, b, 0)
    assert bounds_until_over(tree).max() <= optimum + 1e-6
    assert tree.bound == approx(optimum, rel=1e-5)
    assert tree.outcome().status == ("optimal" if optimum < np.inf else "infeasible")


@pytest.mark.parametrize("is_joint", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_bound_is_below_the_enumerated_optimum(seed, is_joint):
    owner = np.arange(18) % 6 if is_joint else np.arange(7)
    Q, c, A, b = random_rows(seed, len(owner), 3, seed)
    kept = (~np.isin(owner, pair) for pair in itertools.combinations(set(owner), 2))
    optimum, tree = min(least(Q, c, A[i], b[i]) for i in kept), planted(Q, c, A, b, 2, owner)
    assert bounds_until_over(tree).max() <= optimum + 1e-6
    assert tree.bound == approx(optimum, rel=1e-5)


@pytest.fixture
def uncompiled(monkeypatch):
    """The kernels as plain Python, in which a wrong index raises."""
    covers = SCENARIO_KERNELS.module
    for names in (vars(covers), covers.closes.py_func.__globals__):
        for name, value in names.items():
            if hasattr(value, "py_func"):
                monkeypatch.setitem(names, name, value.py_func)
    return covers


@pytest.mark.parametrize("is_joint", [False, True])
def test_the_kernels_agree_with_their_python(is_joint, request):
    owner = np.arange(24) % 8 if is_joint else np.arange(16)
    rows = random_rows(2, len(owner), 4, 2)
    compiled = bounds_until_over(planted(*rows, 3, owner))[-1]
    request.getfixturevalue("uncompiled")
    assert bounds_until_over(planted(*rows, 3, owner))[-1] == approx(compiled, rel=1e-5)


def test_any_multipliers_and_any_point_give_a_valid_bound(uncompiled):
    Q, c, A, b = random_rows(0, 5, 4, 2)
    tree, optimum, rng = planted(Q, c, A, b, 0), least(Q, c, A, b), np.random.default_rng(0)
    iterates, problem = tree._iterates, tree._form.problem
    iterates.rank[0], iterates.active[0], row = 4, problem.starts[:4], problem.starts[4]
    for scale in [*10.0 ** rng.integers(-2, 3, 50), np.nan]:
        iterates.point[0], duals = scale * rng.normal(size=(2, 4))
        bound = uncompiled.lagrangian(problem, iterates, 0, duals, row, scale, 1.0, np.zeros(4))
        assert bound <= optimum


def test_a_pass_that_is_given_up_loses_nothing(monkeypatch):
    rows = random_rows(1, 40, 5, 0)
    patient = bounds_until_over(planted(*rows, 6))
    for name, value in {"_WORK_PER_STEP": 20_000, "_LEAST_PATIENCE": 1, "_PATIENCE": 1}.items():
        monkeypatch.setattr(deepening, name, value)
    thresholds, begin = [], Deepening._begin
    monkeypatch.setattr(Deepening, "_begin", lambda tree, x: thresholds.append(x) or begin(tree, x))
    hasty = bounds_until_over(planted(*rows, 6))
    assert (np.diff(thresholds[1:]) < 0).any() and hasty[-1] == approx(patient[-1], rel=1e-5)


def test_a_path_that_is_too_deep_leaves_a_valid_bound(monkeypatch):
    rows = random_rows(1, 40, 5, 0)
    optimum = bounds_until_over(planted(*rows, 6))[-1]
    monkeypatch.setattr(scenario_records, "_DEPTH_PER_VARIABLE", 0)
    monkeypatch.setattr(scenario_records, "_DEPTH_BEYOND", 1)
    # No point passes its check here, as the leaf at the bottom would not.
    tree = planted(*rows, 6)
    tree._incumbent._verify = lambda point: None
    assert bounds_until_over(tree)[-1] < optimum and tree.outcome().status == "failed"


def test_small_models_match_enumeration():
    taken, wrong = zip(*map(by_the_scenario_tree, range(16)), strict=True)
    assert sum(taken) > 5 and not any(wrong)


def test_a_grid_is_proved_with_few_of_its_rows(monkeypatch):
    spaces, workspace = [], deepening.workspace
    monkeypatch.setattr(deepening, "workspace", lambda p: spaces.append(workspace(p)) or spaces[0])
    family = chance.grid(buses=5, units=3, lines=6, n=40, risk=0.1)
    ours, theirs = sc.solve(family.model(), methods=ALONE), sc.solve(family.model(), solver="scip")
    assert ours.status == "optimal" and ours.checked
    assert ours.objective == approx(theirs.objective, rel=2e-4)
    assert 0 < spaces[0][1].watched.sum() < family.b.size / 3


def test_a_point_confines_variables_that_have_no_bound():
    model = chance.covering(p=14, n=40, k=2).model()
    assert "scenario-tree leads" in str(sc.explain(model))
    assert sc.solve(model, methods=ALONE, warmstart=False).status == "failed"
    ours = sc.solve(model, methods=ALONE | {"enforce-all": True}, warmstart=False)
    assert ours.status == "optimal" and ours.checked
    assert ours.objective == approx(sc.solve(model, solver="scip").objective, rel=2e-4)


def test_explain_says_why_it_does_not_run():
    m = chance.packing(p=14, rows=2, n=40).model()
    assert "scenario-tree does not run: scip was asked for" in str(sc.explain(m, solver="scip"))
    m.logic = pyo.Constraint(expr=m.miss.z[0] <= m.miss.z[1])
    assert "do more than release rows" in str(sc.explain(m))
    m.ball = pyo.Constraint(expr=sum(w**2 for w in m.w.values()) <= 9)
    assert "scenario-tree does not run: the model has quadratic" in str(sc.explain(m))


def test_it_takes_big_m_rows_of_which_some_have_an_m_of_zero():
    returns = np.random.default_rng(0).normal(0.5, 2, (120, 15))
    returns[:10] = np.abs(returns[:10])
    assert "scenario-tree leads" in str(sc.explain(best_return(returns, 0.0, 10)))
