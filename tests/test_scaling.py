"""Answers depend neither on units nor on rounding, and no solver overrules a check."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from pyomo_stepcvx._model.solution import Solution
from tests import models
from tests.models import build, enumerated_optimum, random_instance, svm_model
from tests.programs import CASES
from tests.solvers import each, in_place_of_outside_solvers, without_tree

SVM = CASES["svm"][0]
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stepcvx.ModelWarning")


def in_units(case, units):
    """The same problem in the variables `units * w`."""
    return replace(case, Q=case.Q / np.outer(units, units), a=case.a / units, A=case.A / units)


def with_a_flat_variable(first=1.0, second=1.0):
    """The optimum is 4.5 + 11, at y = 0, w = -1.5 and both z = 1."""
    m = pyo.ConcreteModel()
    m.w, m.y = pyo.Var(bounds=(-3, 3)), pyo.Var(domain=pyo.Integers, bounds=(0, 2))
    m.z = pyo.Var([0, 1], domain=pyo.Binary)
    m.first = pyo.Constraint(expr=first * (m.w + 2 * m.y + 2) <= first * 0.5 * m.z[0])
    m.second = pyo.Constraint(expr=second * -m.w <= second * 3 * m.z[1])
    m.cost = pyo.Objective(expr=2 * m.w**2 + m.y + m.z[0] + 10 * m.z[1])
    return m


@pytest.mark.parametrize("scales", [(1e-3, 1e3), (1e3, 1e-3)])
@pytest.mark.parametrize("order", [1, 2])
def test_the_scale_of_a_row_does_not_matter(scales, order):
    expected = sc.relax(with_a_flat_variable(), order=order).bound
    assert sc.relax(with_a_flat_variable(*scales), order=order).bound == pytest.approx(expected)
    assert sc.solve(with_a_flat_variable(*scales)).objective == pytest.approx(15.5)


@each("clarabel", "gurobi")
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.tuples(*[st.sampled_from([1e-4, 1.0, 1e4])] * 3))
def test_the_units_of_the_variables_do_not_matter(solver, seed, units):
    case = random_instance(seed)
    plain = sc.relax(build(case), solver="clarabel").bound
    scaled = build(in_units(case, np.array(units)))
    result = sc.relax(scaled, solver=solver)
    assert (result.status, result.bound) == ("optimal", pytest.approx(plain, rel=1e-3, abs=1e-3))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_feasible_set_far_from_the_rows_is_found(order):
    case = random_instance(0)
    m = build(case)
    m.far = pyo.Constraint(expr=sum(m.w.values()) >= 1e5)
    # So far out, only the curvature counts.
    least = 1e10 / np.linalg.inv(case.Q).sum()
    assert sc.relax(m, order=order).bound == pytest.approx(least, rel=1e-3)
    # Clarabel alone may stop short of the optimum, but must not call the model infeasible.
    assert 0.99 * least <= sc.relax(m, order=order, solver="clarabel").bound <= least


def test_a_bound_on_a_flat_variable_does_not_hold_it_near_zero():
    case = random_instance(3, upper=3.0)
    case.Q[0] = case.Q[:, 0] = case.a[0] = 0
    case.A[:, 0] = [1e5, 0, 0, 0, 0]
    case.side_rows = [(np.array([0.06, 1.0, 1.0]), -4.0)]
    result = sc.relax(build(case, [models.disjunction]), order=2, solver="clarabel")
    assert result.bound <= enumerated_optimum(case) + 1e-5


def test_rounding_does_not_break_a_quadratic_that_holds_with_equality():
    m = build(random_instance(0))
    m.v = pyo.Var()
    m.pinned = pyo.Constraint(expr=0.1 * m.v == 0.1 * 3)
    m.ball = pyo.Constraint(expr=m.v**2 <= 9)
    assert sc.relax(m).bound == pytest.approx(sc.relax(build(random_instance(0))).bound)


@pytest.mark.parametrize("declared", [False, True])
def test_rounding_does_not_make_a_row_positive(declared):
    m = pyo.ConcreteModel()
    m.w, m.v = pyo.Var([0, 1]), pyo.Var(bounds=(3, 3))
    m.step = sc.StepPenalty(expr=[0.1 * m.v - 0.3, 1 - m.w[0], 1 - m.w[1]], weight=[5, 9, 9])
    curved = m.w[0] ** 2 + m.w[0] * m.w[1] + m.w[1] ** 2
    if declared:
        m.lift = sc.CopositiveLift(step=m.step)
        curved = m.lift.linearize(curved)
    m.cost = pyo.Objective(expr=curved + m.step.penalty)
    assert sc.relax(m).bound == pytest.approx(3, rel=1e-4)


def test_a_stage_that_contradicts_a_checked_result_is_ignored(monkeypatch):
    answer = Solution(sc.Status.OPTIMAL, "scip", bound=1e3)
    without_tree(monkeypatch)
    in_place_of_outside_solvers(monkeypatch, lambda *_: answer)
    result = sc.solve(svm_model(SVM))
    assert (result.status, result.bound) == ("feasible", pytest.approx(SVM["order2"], rel=2e-4))
    assert "was ignored" in str(result)
