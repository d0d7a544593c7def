import itertools
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx._write import added_blocks
from tests import models
from tests.models import SPELLINGS, build, enumerated_optimum, random_instance, svm_model
from tests.programs import CASES
from tests.solvers import needs

convexify = pyo.TransformationFactory("stepcvx.convexify")
DENSE = random_instance(1, rows=4, budget=2)
DIAGONAL = random_instance(2, rows=3, Q=np.diag([1.0, 2, 3]), A=np.diag([1.0, -2, 1]), budget=1)
d = np.array([1.0, 2, 0.5])
RANK_ONE = random_instance(3, rows=3, Q=np.outer(d, d), a=-3 * d, A=np.eye(3), b=np.zeros(3))


def count(m, kind):
    return sum(len(b) for b in m.component_objects(pyo.Block, active=True) if isinstance(b, kind))


@pytest.mark.parametrize(
    ("case", "hulls", "lifts", "name"),
    [(DIAGONAL, 3, 0, "perspective"), (RANK_ONE, 1, 0, "rank-one hull"), (DENSE, 0, 1, "lift 1")],
)
@pytest.mark.parametrize("two_sided", [False, True])
def test_the_formulation_suits_the_quadratic(case, hulls, lifts, name, two_sided):
    m = build(replace(case, two_sided=two_sided), [models.product])
    assert set(sc.explain(m).formulation) == {name}
    rows, bound = list(m.component_data_objects(pyo.Constraint)), sc.relax(m).bound
    convexify.apply_to(m)
    assert (count(m, sc.RankOneHull), count(m, sc.CopositiveLift)) == (hulls, lifts)
    assert all(row.active for row in rows)
    assert sc.relax(pickle.loads(pickle.dumps(m.stepcvx.model()))).bound == pytest.approx(
        bound, rel=1e-4
    )
    if case is RANK_ONE:
        assert bound == pytest.approx(
            enumerated_optimum(replace(case, two_sided=two_sided)), rel=1e-4
        )


def test_a_diagonal_in_the_rows_is_enough():
    A = np.array([[1.0, -1, 0], [0, 1, -1], [0, 0, 2]])
    case = random_instance(4, rows=3, A=A, Q=A.T @ np.diag([1.0, 2, 3]) @ A)
    assert set(sc.explain(build(case)).formulation) == {"perspective"}
    assert sc.relax(build(case)).bound == pytest.approx(enumerated_optimum(case), rel=1e-4)


def test_independent_groups_are_lifted_apart_and_the_rest_is_left_alone():
    cases = [DENSE, random_instance(5), DIAGONAL]
    m = pyo.ConcreteModel()
    parts = [build(case, [models.big_m]) for case in cases]
    total = sum(sc.relax(part).bound for part in parts)
    for number, part in enumerate(parts):
        m.add_component(f"part{number}", part)
        part.cost.deactivate()
    m.other = pyo.Var(range(300))
    m.cost = pyo.Objective(
        expr=sum(p.cost.expr for p in parts) + sum((v - 1) ** 2 for v in m.other.values())
    )
    summary = sc.explain(m).summary
    assert summary.count("a 4 x 4 matrix") == 2
    assert "3 perspective" in summary
    assert sc.relax(m).bound == pytest.approx(total, rel=1e-4)
    convexify.apply_to(m)
    assert (count(m, sc.RankOneHull), count(m, sc.CopositiveLift)) == (3, 2)
    assert sc.relax(m).bound == pytest.approx(total, rel=1e-4)


def test_variables_that_only_the_quadratic_ties_to_the_rows_are_not_lifted():
    m = build(DENSE)
    m.tail = pyo.Var(range(45))
    chain = [m.w[0], *m.tail.values()]
    m.cost.expr += sum((a - b) ** 2 + 0.1 * (b - 1) ** 2 for a, b in itertools.pairwise(chain))
    assert "a 4 x 4 matrix" in sc.explain(m).summary
    whole = convexify.create_using(m)
    assert "a 49 x 49 matrix" in sc.explain(whole).summary
    assert sc.relax(m).bound == pytest.approx(sc.relax(whole).bound, rel=1e-4)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    "solver", [pytest.param("gurobi_direct", marks=needs("gurobi")), "scip_direct"]
)
def test_stock_solvers_solve_the_socp(solver, spelling):
    if solver not in pyo.SolverFactory:
        pytest.skip(f"this Pyomo has no {solver}")
    m = build(DENSE, [spelling])
    convexify.apply_to(m, method="socp")
    assert count(m, sc.CopositiveLift) == 0 < count(m, sc.RankOneHull)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, timelimit=20))
    assert pyo.value(m.cost) == pytest.approx(enumerated_optimum(DENSE), rel=1e-3)


@needs("gurobi")
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("declared", [False, True])
def test_stock_gurobi_finds_the_lifts_bound_in_the_relaxed_socp(order, declared):
    case = CASES["svm"][0]
    m = svm_model(case, big_m=1e4, order=order if declared else None)
    convexify.apply_to(m, method="socp", order=order)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    pyo.SolverFactory("gurobi_direct").solve(m, options={"NonConvex": 0})
    assert pyo.value(m.stepcvx.objective) == pytest.approx(case[f"order{order}"], rel=1e-3)


def parametrised():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1, mutable=True)
    m.x, m.z = pyo.Var(bounds=(-50, 50)), pyo.Var(domain=pyo.Binary)
    m.row = pyo.Constraint(expr=m.x - m.p <= 100 * m.z)
    m.cost = pyo.Objective(expr=m.p * (m.x - 4) ** 2 + 20 * m.z)
    return m


def test_a_lift_follows_the_models_params():
    m = convexify.create_using(parametrised(), method="lift")
    for p, optimum in ((1, 9), (3, 3), (0.5, 6.125)):
        m.p = p
        assert sc.solve(m).objective == pytest.approx(optimum, rel=1e-4)
        assert sc.relax(m).bound <= optimum + 1e-5


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda m: m.p.set_value(2), "p"),
        (lambda m: m.x.setub(60), "x"),
        (lambda m: m.row.deactivate(), "row"),
    ],
)
def test_hulls_refuse_a_model_that_has_changed(change, name):
    m = convexify.create_using(parametrised())
    m.x.setub(40)
    assert sc.solve(m).objective == pytest.approx(9, rel=1e-4)
    change(m)
    with pytest.raises(sc.ModelError, match=f"'{name}' has changed since"):
        sc.relax(m)


def test_a_failure_leaves_the_model_as_it_was(monkeypatch):
    m = build(DENSE, [models.disjunction])
    before = models.structure(m)
    for keywords, error in (({"method": "sdp"}, sc.ModelError), ({"oder": 2}, TypeError)):
        with pytest.raises(error, match=r"sdp|oder"):
            convexify.apply_to(m, **keywords)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(added_blocks, "Objective", lambda **_: 1 / 0)
        convexify.apply_to(m)
    assert models.structure(m) == before
    m.side.add(sum(m.w.values()) >= 1)
    m.side.add(sum(m.w.values()) <= 0)
    before = models.structure(m)
    with pytest.raises(sc.ModelError, match="ended infeasible"):
        convexify.apply_to(m, method="socp")
    assert models.structure(m) == before


def test_a_second_application_changes_nothing():
    m = convexify.create_using(build(DENSE))
    before = models.structure(m)
    with pytest.warns(sc.ModelWarning, match="already"):
        convexify.apply_to(m)
    assert models.structure(m) == before


def in_a_ball(scale):
    """The ball binds, so the decomposition is not the objective itself. The optimum is `scale`."""
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2))
    m.step = sc.StepPenalty(expr=[m.w[0] + m.w[1] - 1, m.w[0] - m.w[1] - 1], budget=1, big_m=20)
    m.ball = pyo.Constraint(expr=m.w[0] ** 2 + m.w[1] ** 2 <= 25)
    m.cost = pyo.Objective(expr=scale * ((m.w[0] - 3.6) ** 2 + (m.w[1] - 4.8) ** 2))
    return m


@needs("gurobi")
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4, 1e6])
def test_an_inexact_decomposition_works_at_any_scale(scale):
    result = sc.relax(in_a_ball(scale), solver="gurobi")
    assert result.status == "optimal"
    assert result.bound == pytest.approx(scale, rel=1e-4)
    strong = convexify.create_using(in_a_ball(scale), method="socp")
    assert sc.relax(strong, solver="gurobi").bound == pytest.approx(scale, rel=1e-4)
