"""Rows that differ only in their constants."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_stepcvx as sc
from benchmarks import chance
from benchmarks.chance_enumeration import disagreements
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._presolve.chance.ladders import LadderForm, _multiples, cut_ladders
from pyomo_stepcvx._presolve.reduction import presolve
from tests.programs import step_program


@pytest.mark.parametrize("seed", range(16))
def test_small_models_match_enumeration(seed):
    assert not disagreements(seed, [{}], solver="scip")


def test_a_budget_that_rounding_overdraws_still_releases_its_last_scenario():
    m = pyo.ConcreteModel()
    m.w = pyo.Var()
    m.short = sc.StepPenalty(
        matrix=-np.ones((500, 1)), variables=m.w, offset=np.arange(500), weight=1 / 500, budget=0.1
    )
    m.cost = pyo.Objective(expr=m.w)
    assert np.cumsum(np.full(50, 1 / 500))[-1] > 0.1
    assert sc.solve(m).objective == pytest.approx(449)


def test_only_positive_multiples_share_a_ladder():
    rows = np.array([[1, 3], [0.1, 0.3], [-1, -3], [1, 3 + 1e-10], [0, 0], [0, 0], [7, 21]])
    assert sorted(_multiples(sp.csr_array(rows))[0]) == [0, 1, 6]


def test_the_cut_leaves_what_the_budget_can_release():
    program = step_program([[0]], 1, 0, -np.ones((6, 1)), np.array([5, 9, 7, 7, 1, 8]), budget=3)
    cut = cut_ladders(program).program
    assert cut.steps.label.tolist() == [1, 5] and cut.steps.big_m.tolist() == [2, 1]
    assert cut.rows.upper[-1] == -7
    assert presolve(program, is_for_a_search=True).program.width == 3
    assert cut_ladders(cut) is None
    assert len(presolve(program).program.steps) == 6


def test_a_point_extends_to_the_ordered_binaries():
    program = step_program([[0]], 1, 1, -np.ones((4, 1)), np.array([5, 9, 7, 8]), big_m=10)
    form = LadderForm.of(program)
    point = form.extended(np.array([8.0, 0, 1, 1, 0]))
    assert point[5:].tolist() == [1, 0, 0, 0] and violation(form.program, point) == 0
    assert violation(form.program, form.extended(np.array([7.0, 0, 1, 1, 0]))) > 0.01


def test_priced_rows_with_no_m_get_no_ladder():
    assert LadderForm.of(step_program([[1]], 0, 1, -np.ones((4, 1)), np.arange(4))) is None


def test_priced_scenarios_stop_at_the_newsvendors_level():
    m, demand = pyo.ConcreteModel(), np.random.default_rng(0).uniform(0, 30, 20)
    m.w = pyo.Var(bounds=(0, None))
    m.short = sc.StepPenalty(matrix=-np.ones((20, 1)), variables=m.w, offset=demand, weight=1.6)
    m.cost = pyo.Objective(expr=m.w + m.short.penalty)
    assert "20 rows that differ only in their constants become 1" in str(sc.explain(m))
    best = min(level + 1.6 * (demand > level).sum() for level in [0, *demand])
    assert sc.solve(m, solver="scip").objective == pytest.approx(best, rel=1e-4)


def test_a_curved_model_has_the_same_optimum_without_them():
    model = chance.storage(periods=4, n=30, risk=0.2).model()
    assert "differ only in their constants" in str(sc.explain(model))
    on, off = (sc.solve(model, solver="scip", methods={"ladders": x}) for x in (True, False))
    assert on.status == off.status == "optimal"
    assert on.objective == pytest.approx(off.objective, rel=1e-4)
