"""What a Pyomo user reaches for: limits, callbacks, loaders, prices, hints and the factory."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.gdp import Disjunction

import pyomo_stepcvx as sc

UNITS = [(600, 150, 560, 7.9, 0.0016), (400, 100, 310, 7.85, 0.002), (200, 50, 80, 8.0, 0.005)]
PATHS = ["auto", "native", "scip"]


def price(units):
    """The one marginal cost at which these units meet the demand."""
    return (850 + sum(b / (2 * c) for *_, b, c in units)) / sum(1 / (2 * c) for *_, c in units)


COST = sum(a + (price(UNITS) ** 2 - b**2) / (4 * c) for *_, a, b, c in UNITS)


def commitment(demand=850, sense=1):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    m.on = pyo.Var(range(3), domain=pyo.Binary)
    m.demand = pyo.Constraint(expr=sum(m.p.values()) == demand)
    m.most = pyo.Constraint(range(3), rule=lambda m, g: m.p[g] <= UNITS[g][0] * m.on[g])
    m.least = pyo.Constraint(range(3), rule=lambda m, g: m.p[g] >= UNITS[g][1] * m.on[g])
    terms = (a * m.on[g] + b * m.p[g] + c * m.p[g] ** 2 for g, (*_, a, b, c) in enumerate(UNITS))
    m.cost = pyo.Objective(expr=sense * sum(terms), sense=sense)
    return m


def noise(rows=90, width=12):
    """Labels with no pattern, so that no proof is near."""
    m, data = pyo.ConcreteModel(), np.random.default_rng(0).normal(size=(rows, width))
    m.w = pyo.Var(range(width), bounds=(-5, 5))
    m.miss = sc.StepPenalty(expr=[1 - row @ list(m.w.values()) for row in data])
    m.cost = pyo.Objective(expr=sum(w**2 for w in m.w.values()) + 5 * m.miss.penalty)
    return m


def test_pyomo_can_read_a_result():
    result = sc.solve(commitment())
    pyo.assert_optimal_termination(result)
    assert result.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    result = sc.solve(commitment(5000))
    assert not pyo.check_optimal_termination(result)
    assert result.termination_condition is TerminationCondition.provenInfeasible
    assert result.solution_status is SolutionStatus.noSolution


def test_a_result_from_before_it_stored_its_cause():
    state = {"status": sc.Status.TIME_LIMIT, "solver": "scip", "time": 1.0}
    (old := sc.Result.__new__(sc.Result)).__setstate__(state)
    assert old.termination_condition is TerminationCondition.maxTimeLimit


@pytest.mark.parametrize("solver", PATHS)
def test_the_node_limit_stops_any_tree(solver):
    result = sc.solve(noise(), solver=solver, node_limit=3, threads=1)
    assert (result.status, result.solution_status) == ("feasible", SolutionStatus.feasible)
    assert result.termination_condition is TerminationCondition.iterationLimit
    assert pickle.loads(pickle.dumps(result)) == result


@pytest.mark.parametrize("solver", PATHS)
def test_an_absolute_gap(solver):
    result = sc.solve(noise(), solver=solver, abs_gap=150, threads=1)
    assert result.status == "optimal"
    assert 1 < result.objective - result.bound <= 150


@pytest.mark.parametrize("solver", PATHS)
@pytest.mark.parametrize("sense", [1, -1])
def test_a_cutoff(solver, sense):
    m = commitment(sense=sense)
    result = sc.solve(m, solver=solver, cutoff=sense * (COST - 5))
    assert (result.status, result.objective, m.p[0].value) == ("cutoff", None, None)
    assert COST - 5 < sense * result.bound <= COST * (1 + 1e-6)
    assert result.termination_condition is TerminationCondition.objectiveLimit
    for cutoff in (COST, COST + 500):
        result = sc.solve(commitment(sense=sense), solver=solver, cutoff=sense * cutoff)
        assert (result.status, result.objective) == ("optimal", pytest.approx(sense * COST, 1e-4))


def test_a_cutoff_spares_a_long_search():
    assert sc.solve(noise(), cutoff=5, threads=1).status == "cutoff"


def test_a_point_can_be_loaded_later():
    m = commitment()
    result = sc.solve(m, load_solutions=False)
    assert m.p[0].value is None
    assert not hasattr(pickle.loads(pickle.dumps(result)), "solution_loader")
    result.solution_loader.load_solution()
    assert pyo.value(m.cost) == pytest.approx(COST, rel=1e-4)


@pytest.mark.parametrize("solver", PATHS)
def test_a_callback_sees_points_and_stops_the_search(solver):
    m, seen = noise(), []

    def callback(progress):
        if progress.improved:
            progress.load()
            assert pyo.value(m.cost) == pytest.approx(progress.objective)
            seen.append(progress.objective)
        return progress.nodes

    result = sc.solve(m, solver=solver, callback=callback, threads=1)
    assert result.termination_condition is TerminationCondition.interrupted
    assert seen == sorted(seen, reverse=True)
    assert seen[-1] == pytest.approx(result.objective)


def test_an_exception_in_a_callback_loses_no_point():
    m = noise()
    with pytest.raises(ZeroDivisionError) as raised:
        sc.solve(m, callback=lambda progress: progress.improved and 1 / 0)
    assert pyo.value(m.cost) == pytest.approx(raised.value.stepcvx_result.objective)


def test_the_progress_line_is_shown_only_on_request(capsys):
    sc.solve(commitment())
    assert capsys.readouterr() == ("", "")
    sc.solve(commitment(), progress=True)
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert f"point {COST:.6g}" in err.split("\r")[-1]


@pytest.mark.parametrize(
    "bad",
    [{"abs_gap": -1}, {"node_limit": 1.5}, {"cutoff": np.nan}, {"callback": 3}, {"progress": "y"}],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(sc.ModelError, match=next(iter(bad))):
        sc.solve(commitment(), **bad)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("solve", [sc.solve, lambda m: pyo.SolverFactory("stepcvx").solve(m)])
def test_prices_with_the_integers_fixed(solve, sense):
    m = commitment(sense=sense)
    m.few = pyo.Constraint(expr=sum(m.on.values()) <= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.check_optimal_termination(solve(m))
    assert m.dual[m.demand] == pytest.approx(sense * price(UNITS[:2]), rel=1e-4)
    assert [m.dual[m.few], m.dual[m.most[0]]] == pytest.approx([0, 0], abs=1e-3)


def test_the_price_of_a_row_in_a_disjunct():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.either = Disjunction(expr=[[m.x <= -3], [m.x >= 2]])
    m.cost = pyo.Objective(expr=m.x**2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert "integers fixed" in str(sc.solve(m))
    prices = [m.dual[term.constraint[1]] for term in m.either.disjuncts]
    assert prices == pytest.approx([0, 4], abs=1e-3)


def test_rows_that_clash_are_named():
    m = commitment()
    m.cap = pyo.Constraint(expr=m.p[0] + m.p[1] <= 300)
    m.idle = pyo.Constraint(expr=m.p[0] - m.p[1] <= 300)
    m.p[2].setub(200)
    assert "'demand', 'cap' cannot all hold" in sc.solve(m).notes[-1]
    assert (
        "'demand', 'most[0]', 'most[1]', 'most[2]' cannot" in sc.solve(commitment(5000)).notes[-1]
    )


def test_the_least_budget_is_named():
    m = commitment(1100)
    m.few = pyo.Constraint(expr=sum(m.on.values()) <= 1)
    assert "'few' is loosened by 2" in sc.solve(m).notes[-1]
    assert m.p[0].value is None


def test_the_factory_reaches_the_search():
    results = SolverFactory("stepcvx").solve(commitment(), backend="native", tee=True)
    assert results.incumbent_objective == pytest.approx(COST, rel=1e-4)
    assert "gap closed" in results.solver_log


def test_the_factory_keeps_a_continuous_indicator_continuous():
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var([0]), pyo.Var(domain=pyo.Integers)
    m.step = sc.StepPenalty(expr=m.x, weight=3, big_m=6)
    m.step.z[0].domain = pyo.UnitInterval
    m.cost = pyo.Objective(expr=(m.x[0] - 2) ** 2 + m.step.penalty + (m.n - 0.8) ** 2)
    pyo.SolverFactory("stepcvx").solve(m, warmstart=True)
    assert [m.step.z[0].value, m.n.value] == pytest.approx([1.75 / 6, 1], abs=1e-2)


def test_the_classic_factory_warns_of_an_m_that_binds():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x - 1 <= 100 * m.z)
    m.cost = pyo.Objective(expr=(m.x - 300) ** 2 + m.z)
    with pytest.warns(sc.ModelWarning, match="big-M of 'link' binds") as caught:
        pyo.SolverFactory("stepcvx").solve(m)
    assert caught[0].filename == __file__
