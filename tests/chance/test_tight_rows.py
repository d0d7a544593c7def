"""`convexify(tighten=True)`."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from benchmarks import chance
from benchmarks.chance_enumeration import small_model

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stepcvx.ModelWarning")


def tightened(model):
    return pyo.TransformationFactory("stepcvx.convexify").create_using(model, tighten=True)


@pytest.mark.parametrize("seed", range(200, 212))
def test_a_stock_solver_finds_the_enumerated_optimum(seed):
    case = small_model(seed)
    if (optimum := case.optimum()) == math.inf:
        case.upper, case.total, case.big_m = 100.0, None, 200
        optimum = case.optimum()
    model = tightened(case.model())
    pyo.SolverFactory("scip_direct").solve(model)
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("family", [chance.transport(2, 3, 30), chance.covering(4, 20, 3)])
def test_the_relaxation_rises_and_stays_a_bound(family):
    model = family.model()
    tight = tightened(model).clone()
    before, after = (sc.relax(m, order=0).bound for m in (model, tight))
    optimum = sc.solve(model, solver="scip").objective
    assert before + (optimum - before) / 2 < after <= optimum * (1 + 1e-6)


def test_a_curved_model_keeps_its_optimum():
    model = chance.storage(3, 12, 0.25).model()
    optima = [sc.solve(m, solver="scip").objective for m in (tightened(model), model)]
    assert optima[0] == pytest.approx(optima[1], rel=1e-4)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.miss.budget.set_value(m.miss.penalty <= 9),
        lambda m: m.miss.budget.deactivate(),
        lambda m: m.miss.when_off[0, 0].deactivate(),
        lambda m: m.w[0].setlb(-1),
    ],
)
def test_a_later_edit_raises(edit):
    model = tightened(chance.transport(2, 3, 30).model())
    edit(model)
    with pytest.raises(sc.ModelError, match="has changed since"):
        sc.solve(model)
