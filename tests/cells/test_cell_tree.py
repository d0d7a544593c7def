"""The cell tree through `solve`: its answers, its plan, and how it runs."""

import pickle
import signal
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from benchmarks import cell_enumeration
from benchmarks.cell_enumeration import ALONE
from pyomo_stepcvx._cells import Subdivision, subdivision
from pyomo_stepcvx._tree import open_nodes

pytestmark = pytest.mark.filterwarnings("ignore:There is no curvature")


def svm(points, features, price=3.0, seed=0):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    y = rng.choice([-1, 1], points)
    X = rng.normal(size=(points, features)) + y[:, None] / features**0.5
    m.w = pyo.Var(range(features + 1))
    m.miss = sc.StepPenalty(matrix=-y[:, None] * np.c_[X, np.ones(points)], variables=m.w, offset=1)
    m.cost = pyo.Objective(expr=sum(m.w[j] ** 2 for j in range(features)) + price * m.miss.penalty)
    return m


def alone(model, **settings):
    return sc.solve(model, methods=ALONE, **{"threads": 1, **settings})


@pytest.fixture(scope="module")
def optimum():
    """The row tree's."""
    result = sc.solve(svm(45, 4), threads=1, solver="native", methods={"cells": False})
    assert result.status == "optimal"
    return pytest.approx(result.objective, rel=2e-4)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 15, 16, 17, 19, 20, 21, 22, 23, 24, 28, 38]
)
def test_it_matches_enumeration(seed):
    word, details = cell_enumeration.verdict(seed, seconds=60)
    assert word == "right", details


def test_it_leads_on_many_rows_and_the_log_says_so(capsys):
    assert "cells leads: there are 300 rows in 3 dimensions" in str(sc.explain(svm(300, 2)))
    result = sc.solve(svm(300, 2), threads=1, tee=True)
    assert (result.status, result.checked) == ("optimal", True)
    assert " cells " in capsys.readouterr().out


@pytest.mark.parametrize(("points", "features"), [(20, 2), (100, 9), (300, 20)])
def test_it_does_not_lead_on_few_rows_or_many_variables(points, features):
    assert "cells leads" not in str(sc.explain(svm(points, features)))


def test_an_optimum_far_from_the_origin_needs_no_radius():
    """Two points a millionth apart are worth separating, by a slope of two million."""
    m, x = pyo.ConcreteModel(), np.r_[np.linspace(-1, -5e-7, 30), np.linspace(5e-7, 1, 30)]
    m.w = pyo.Var(range(2))
    rows = -np.sign(x)[:, None] * np.c_[x + 7, np.ones(60)]
    m.miss = sc.StepPenalty(matrix=rows, variables=m.w, offset=1)
    m.cost = pyo.Objective(expr=1e-13 * m.w[0] ** 2 + m.miss.penalty)
    result = alone(m, time_limit=60)
    assert result.bound <= 0.4 * (1 + 1e-6)
    assert result.objective == pytest.approx(0.4, rel=1e-3)


def test_one_thread_repeats_exactly(optimum):
    first, second = alone(svm(45, 4)), alone(svm(45, 4))
    assert (first.status, first.objective) == ("optimal", optimum)
    assert (first.nodes, first.objective, first.bound) == (
        second.nodes,
        second.objective,
        second.bound,
    )


def test_several_threads_reach_the_same_optimum(optimum):
    result = alone(svm(45, 4), threads=3)
    assert (result.status, result.objective) == ("optimal", optimum)


def test_packets_may_go_to_another_process(optimum):
    class Pickling(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*pickle.loads(pickle.dumps(arguments)))

    with Pickling(2) as executor:
        result = alone(svm(45, 4), executor=executor, threads=2)
    assert (result.status, result.objective, result.notes) == ("optimal", optimum, ())
    assert executor.submitted > 3


def test_an_executor_that_keeps_failing_loses_no_cell(optimum):
    class Broken(Executor):
        def submit(self, *_):
            raise RuntimeError("no workers")

    result = alone(svm(45, 4), executor=Broken())
    assert (result.status, result.objective) == ("optimal", optimum)
    assert "no workers" in result.notes[0]


def test_it_goes_depth_first_once_its_memory_is_full(optimum, monkeypatch):
    monkeypatch.setattr(open_nodes, "_MOST_BYTES", 1)
    result = alone(svm(45, 4))
    assert (result.status, result.objective) == ("optimal", optimum)


def test_it_finds_the_optimum_without_its_beam(optimum, monkeypatch):
    monkeypatch.setattr(subdivision, "_WIDEST_BEAM", 0)
    assert alone(svm(45, 4)).objective == optimum


def test_the_bound_rises_and_ctrl_c_keeps_it(monkeypatch):
    step, bounds, shares = Subdivision.step, [], []

    def watched(tree, *arguments):
        bounds.append(tree.bound)
        if tree.cells > 100_000:
            shares.append(tree.share_done)
            signal.raise_signal(signal.SIGINT)
        return step(tree, *arguments)

    monkeypatch.setattr(Subdivision, "step", watched)
    result = alone(svm(150, 6))
    assert (result.status, result.checked) == ("feasible", True)
    assert "Interrupted" in result.notes[0]
    assert bounds == sorted(bounds) and bounds[0] <= 0 and 0 < shares[0] < 1
    assert 0 < result.bound < result.objective
