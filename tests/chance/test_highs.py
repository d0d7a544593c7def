"""HiGHS as a back end, beyond the common tests in `tests/backends/`."""

import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from benchmarks import chance
from benchmarks.chance_enumeration import disagreements
from pyomo_stepcvx._solvers import registry


def covering(upper=1.0, **sizes):
    family = chance.covering(**{"p": 5, "n": 25, "k": 4, **sizes})
    family.upper = upper
    return family.model()


@pytest.mark.parametrize("seed", range(100, 110))
def test_small_models_match_enumeration(seed):
    assert not disagreements(seed, [{}], solver="highs")


def test_auto_takes_it_for_linear_ladders_only(monkeypatch, capfd):
    absent = {"gurobi": "absent", "mosek": "absent"}
    monkeypatch.setattr(registry, "not_installed", absent.get)
    assert "highs" in sc.solve(chance.transport(2, 3, 40).model(), methods={"tree": False}).solver
    assert "highs" not in sc.solve(covering(n=10), methods={"tree": False}).solver
    assert capfd.readouterr() == ("", "")


def test_a_relaxation_agrees_with_clarabel():
    bounds = [sc.relax(covering(), order=0, solver=name).bound for name in ("highs", "clarabel")]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-5)


def test_an_unbounded_model():
    m = pyo.ConcreteModel()
    m.w, m.n = pyo.Var(), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.row, m.cost = pyo.Constraint(expr=m.w <= 2 * m.n), pyo.Objective(expr=m.n - m.w)
    assert sc.solve(m, solver="highs").status == "unbounded"


def test_it_refuses_with_the_reason():
    with pytest.raises(sc.SolverError, match="only linear"):
        sc.solve(chance.storage(3, 20).model(), solver="highs")
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2))
    m.miss = sc.StepPenalty(matrix=[[1, 2], [-1, 1], [0, -1]], variables=m.w, offset=1)
    m.cost = pyo.Objective(expr=m.miss.penalty)
    with pytest.raises(sc.SolverError, match="3 of the rows have no finite M"):
        sc.solve(m, solver="highs")


def test_its_options_are_obeyed():
    limited = {"mip_max_nodes": 0}
    assert sc.solve(covering(), solver="highs", options=limited).status == "feasible"
