"""`SolverFactory("stepcvx")`, in the classic interface and the new."""

import io

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.common.util import NoDualsError

import pyomo_stepcvx as sc
from tests.models import big_m, build, random_instance, svm_model
from tests.programs import CASES
from tests.solvers import each, needs

SVM = CASES["svm"][0]


def conic(sense):
    m = pyo.ConcreteModel()
    m.side = pyo.Param(range(6), initialize=dict(enumerate([1, 2, 4, 0.1, 0, 1.5])), mutable=True)
    m.v = pyo.Var(range(7))
    m.t = pyo.Var(bounds=(0, None))
    v = m.v
    m.row = pyo.ConstraintList(starting_index=0)
    m.row.add(v[0] + v[1] == m.side[0])
    m.row.add(v[0] - v[1] >= m.side[1])
    m.row.add(v[2] ** 2 + v[3] ** 2 <= m.side[2])
    m.row.add(-(v[4] ** 2) + v[0] >= m.side[3])
    m.row.add(v[5] ** 2 + 1 - m.t**2 <= m.side[4])
    m.row.add(abs(v[6]) <= m.side[5])
    cost = v[0] ** 2 + v[1] ** 2 + v[2] + 2 * v[3] - v[4] - v[5] + 2 * m.t + v[6]
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def rate_of_change(m, param, solve):
    start, values = pyo.value(param), []
    for change in (1e-2, -1e-2):
        param.set_value(start + change)
        solve()
        values.append(pyo.value(m.cost))
    param.set_value(start)
    solve()
    return (values[0] - values[1]) / 2e-2


@pytest.mark.parametrize("sense", [1, -1])
def test_duals_are_rates_of_change(sense):
    m, solver = conic(sense), pyo.SolverFactory("stepcvx")
    for k in m.side:
        rate = rate_of_change(m, m.side[k], lambda: solver.solve(m))
        assert abs(rate) > 0.01
        assert m.dual[m.row[k]] == pytest.approx(rate, rel=2e-3)


@each("native", "clarabel", "mosek")
def test_a_lift_with_its_budgets_dual(solver):
    m = svm_model(SVM | {"k": 12}, order=2, big_m=100)
    m.k = pyo.Param(initialize=SVM["k"], mutable=True)
    m.limit = pyo.Constraint(expr=m.miss.penalty <= m.k)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    plugin = pyo.SolverFactory("stepcvx", backend=solver)
    rate = rate_of_change(m, m.k, lambda: plugin.solve(m, relax_integrality=True))
    assert pyo.value(m.cost) == pytest.approx(SVM["order2"], rel=1e-3)
    assert m.dual[m.limit] == pytest.approx(rate, rel=1e-2)
    assert m.dual[m.miss.when_off[0]] <= 0


def test_relax_loads_duals_where_it_has_them():
    m = pyo.ConcreteModel()
    m.side = pyo.Param([0, 1, 2], initialize={0: 0.5, 1: -0.5, 2: 0.1}, mutable=True)
    m.x, m.z = pyo.Var([0, 1]), pyo.Var([0, 1], domain=pyo.Binary)
    m.row = pyo.ConstraintList(starting_index=0)
    m.row.add(m.z[0] + m.z[1] <= m.side[0])
    m.row.add(1.5 * m.z[0] - m.x[0] >= m.side[1])
    m.row.add(m.x[0] - m.x[1] >= m.side[2])
    m.cost = pyo.Objective(expr=(m.x[0] - 3) ** 2 + (m.x[1] - 4) ** 2 + m.x[0] * m.x[1] / 2)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for k in (0, 2):
        bounds = []
        for change in (1e-2, -2e-2, 1e-2):
            m.side[k] = pyo.value(m.side[k]) + change
            bounds.append(sc.relax(m).bound)
        assert m.dual[m.row[k]] == pytest.approx((bounds[0] - bounds[1]) / 2e-2, rel=1e-2)
    assert m.dual[m.row[1]] >= 0
    assert m.rc[m.z[1]] > 0

    # A lift sees the row's curvature only through this equality.
    m.y = pyo.Var()
    m.tie = pyo.Constraint(expr=m.y == m.x[0])
    m.row[1].set_value(1.5 * m.z[0] - m.y >= m.side[1])
    assert "No duals were loaded" in str(sc.relax(m))
    assert len(m.dual) == 0


def test_integers_are_never_relaxed_unasked():
    solver = pyo.SolverFactory("stepcvx")
    m = svm_model(SVM, order=1)
    solver.solve(m, options={"relax_integrality": True}, timelimit=100)
    assert (dict(solver.options), solver.config.time_limit) == ({}, None)
    assert solver.solve(m).problem.upper_bound == pytest.approx(SVM["optimum"], rel=1e-4)
    m.miss.z[0].domain = pyo.UnitInterval
    with pytest.raises(sc.ModelError, match=r"'lift' is semidefinite.*'miss.z\[1\]'"):
        solver.solve(m)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    assert solver.solve(m).problem.lower_bound == pytest.approx(SVM["order1"], rel=1e-4)
    m.lift.deactivate()
    with pytest.raises(sc.ModelError, match=r"'miss.x\[0\]' has no M and a continuous indicator"):
        solver.solve(m)


@each("scip", "gurobi")
def test_an_integer_model_is_solved_as_one(solver):
    m = svm_model(SVM)
    results = NewSolverFactory("stepcvx").solve(m, backend=solver, rel_gap=1e-6)
    assert results.incumbent_objective == pytest.approx(SVM["optimum"], rel=1e-4)
    assert results.extra_info.backend == solver
    with pytest.raises(NoDualsError):
        results.solution_loader.get_duals()


@each("clarabel", "gurobi")
def test_the_classic_interface_reports_a_status_and_loads_nothing(solver):
    m, solver = conic(1), pyo.SolverFactory("stepcvx", backend=solver)
    m.side[2] = -1
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    m.row[2].deactivate()
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.unbounded
    assert m.v[0].value is None


def test_options_and_the_log_reach_the_backend():
    m, log = conic(1), io.StringIO()
    solver = NewSolverFactory("stepcvx", backend="clarabel")
    results = solver.solve(m, tee=[log], solver_options={"max_iter": 77})
    assert "77" in log.getvalue() == results.solver_log
    with pytest.raises(sc.ModelError, match="max_itre"):
        solver.solve(m, solver_options={"max_itre": 1})


def loosely(model, **keywords):
    solver = NewSolverFactory("stepcvx")
    keywords |= {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    return solver.solve(model, **keywords)


@each("scip", "gurobi")
def test_an_absolute_gap_ends_the_search(solver):
    m = build(random_instance(1, rows=25, variables=6), [big_m])
    m.cost.expr *= 1e4
    results = loosely(m, backend=solver, rel_gap=0, abs_gap=4e4)
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert 1e3 < results.incumbent_objective - results.objective_bound <= 4e4


@pytest.mark.parametrize(
    ("backend", "limit", "order"),
    [
        ("scip", {"limits/nodes": 1}, None),
        pytest.param("gurobi", {"NodeLimit": 0}, None, marks=needs("gurobi")),
        ("clarabel", {"max_iter": 2}, 1),
        ("native", {"max_iterations": 2, "side": "row"}, 1),
    ],
)
def test_limits_on_nodes_and_iterations(backend, limit, order):
    m = svm_model(SVM, order=order) if order else svm_model(SVM)
    results = loosely(m, backend=backend, solver_options=limit, relax_integrality=bool(order))
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert results.objective_bound <= SVM["optimum"]


def test_a_steps_dual_survives_a_renaming():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0])
    m.step = sc.StepPenalty(expr=m.x, weight=3, big_m=6)
    m.cost = pyo.Objective(expr=(m.x[0] - 2) ** 2 + m.step.penalty)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    renamed = pyo.TransformationFactory("core.scale_model").create_using(m)
    for model in (m, renamed):
        duals = loosely(model, relax_integrality=True).solution_loader.get_duals()
        assert list(duals.values()) == [pytest.approx(-0.5, rel=1e-4)]
