"""Every bound says where it came from, and none outlives a point that refutes it."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._presolve.reduction import Reduction, presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._search.provers import row_tree
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.search import Request, Search
from pyomo_stepcvx._solvers import fallback
from pyomo_stepcvx._solvers.adapters import scip
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx.svm import cardinality_model
from tests.models import svm_model
from tests.programs import CASES
from tests.solvers import in_place_of_outside_solvers

SVM = CASES["svm"][0]


@pytest.mark.parametrize("checked", [False, True])
@pytest.mark.parametrize("faulty", ["order 1", "order 2", "big-M", "strict", "tree"])
def test_a_wrong_bound_from_any_stage_is_reported_and_discarded(faulty, checked):
    reduction = presolve(read_with_indicators(svm_model(SVM)).program).scaled()
    record = Record(reduction, 1e-4)
    search = Search(reduction, Request(Solver()), record, Clock())
    record.offer_checked_bound(0.0, "honest", "native")
    search.conclude(Solution(sc.Status.OPTIMAL, "scip", bound=1e9, checked=checked), faulty)
    assert record.bound == 1e9
    point = fallback.run(reduction.program, Solver.named("scip"), Options()).point
    assert search.complete(point) == record.objective
    assert (record.bound, record.is_closed) == (0, False)
    assert f"The {faulty} stage was ignored" in next(iter(record.notes))


def test_after_a_wrong_bound_another_part_gives_the_proof(monkeypatch):
    def wrong(program, *_):
        return Solution(sc.Status.OPTIMAL, "scip", bound=1e6)

    monkeypatch.setattr(row_tree, "_drawback", lambda _: "this test says so")
    in_place_of_outside_solvers(monkeypatch, wrong)
    result = sc.solve(svm_model(SVM), threads=1)
    assert (result.status, result.bound) == ("optimal", pytest.approx(SVM["optimum"], rel=2e-4))
    assert result.checked


def test_the_result_says_whose_word_the_bound_is():
    ours, theirs = (sc.solve(svm_model(SVM), solver=solver) for solver in ("native", "scip"))
    assert (ours.checked, ours.solver, theirs.checked) == (True, "native", False)
    assert ours.nodes >= 1
    assert ", checked (" in str(ours)
    assert ", on the solver's word (" in str(theirs)
    assert sc.relax(svm_model(SVM)).checked
    assert not sc.relax(svm_model(SVM, big_m=50), order=0, solver="scip").checked


@pytest.mark.parametrize("has_steps", [True, False])
def test_an_outside_infeasible_is_not_passed_on_if_we_find_a_point(monkeypatch, has_steps):
    monkeypatch.setattr(scip, "solve", lambda *_: Solution(sc.Status.INFEASIBLE, "scip"))
    m = svm_model(SVM)
    if not has_steps:
        m.miss.deactivate()
        m.w[0].domain = pyo.Integers
        m.far = pyo.Constraint(expr=m.w[0] + m.w[1] >= 2.5)
    result = sc.solve(m, solver="scip")
    assert result.status == "feasible"
    assert "scip's 'infeasible' contradicts a verified point" in str(result)


def test_an_outside_infeasible_of_a_relaxation_is_refuted(monkeypatch):
    monkeypatch.setattr(scip, "solve", lambda *_: Solution(sc.Status.INFEASIBLE, "scip"))
    result = sc.relax(svm_model(SVM, big_m=50), order=0, solver="scip")
    assert result.status == "failed"
    assert "called a program infeasible that has a point" in str(result)


def test_infeasibility_says_whose_word_it_is():
    """No line separates these with one miss, though the relaxation has a point."""
    X, y = [[0.0], [1.0], [2.0], [3.0], [4.0], [5.0]], [0, 1, 0, 1, 0, 1]
    ours, theirs = (sc.solve(cardinality_model(X, y, 1), solver=s) for s in ("native", "scip"))
    assert (ours.status, ours.checked) == ("infeasible", True)
    assert (theirs.status, theirs.checked) == ("infeasible", False)
    assert "solver's word" in str(theirs)


def test_a_point_whose_squares_cancel_to_noise_closes_no_gap():
    slopes = np.array([0.3, -0.7])
    valley = Quadratic.of(np.outer(slopes, slopes), -2 * slopes, 2.0)
    reduction = Reduction.identity(replace(Program.free(2), objective=valley)).scaled()
    record, unit = Record(reduction, 1e-4), reduction.scaling.objective_unit
    record.offer_checked_bound(1 / unit, "tree", "native")
    for distance in 10.0 ** np.arange(9, 15):
        assert record.offer_point(reduction.apply(distance * np.array([7.0, 3.0]))) >= 2 / unit
    assert not record.is_closed
    assert record.offer_point(reduction.apply(np.array([1, -1.0]))) == pytest.approx(1 / unit)
    assert record.is_closed
