"""Polyhedra and their conflicts: the kernels against Clarabel, and the search against others."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from benchmarks import cell_enumeration
from benchmarks.cell_enumeration import ALONE, CONFLICTS
from pyomo_stepcvx._cells import CONFLICT_KERNELS, Choices, PolyhedronTable
from pyomo_stepcvx._cells.polyhedra import polyhedron_table
from pyomo_stepcvx._cells.polyhedra.polyhedron_records import FAILS, HOLDS, polyhedron_scratch
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._search.shares import Outlooks
from pyomo_stepcvx._tree import open_nodes
from pyomo_stepcvx._tree.kernels.records import BOUND
from tests.cells.interpreted import INTERPRETED as KERNEL
from tests.cells.test_cell_tree import svm
from tests.tree.kernels.stand_ins import fenced

pytestmark = pytest.mark.filterwarnings("ignore:There is no curvature")

TREES = {"cells": ALONE, "conflicts": CONFLICTS, "tree": ALONE | {"cells": False, "tree": True}}


@pytest.fixture(autouse=True)
def quiet_floats():
    with np.errstate(all="ignore"):
        yield


def table_of(model):
    program = presolve(read_with_indicators(model).program).scaled().program
    return PolyhedronTable(Choices.of(program))


def value_at(table, w):
    """And which rows fail there."""
    choices = table.choices
    fails = choices.rows(w) > 1e-9
    return choices.objective(w) + choices.prices @ choices.owners_of(fails), fails


def packet(table, cells, cutoff, allowance):
    return table.packet(table.problem, cells, cutoff, cutoff, 10**15, allowance, -1)


def under_a_budget(points, features, allowed):
    m = svm(points, features, price=0.0)
    m.few = pyo.Constraint(expr=m.miss.penalty <= allowed)
    return m


@pytest.fixture(scope="module")
def optimum():
    return sc.solve(svm(45, 4), threads=1, methods=ALONE).objective


def test_the_distance_of_some_rows_is_proved_and_never_overstated():
    problem, rng, conflicts = table_of(svm(40, 5)).problem, np.random.default_rng(0), 0
    slopes = problem.rows.reshape(-1, problem.width)[:, : problem.size]
    for count in range(3, 27, 2):
        scratch, rows = polyhedron_scratch(problem), rng.choice(40, count, replace=False)
        scratch.sign[rows] = scratch.priority[rows] = rng.choice([1, 1, 1, -1], count)

        def least(rows, sign=scratch.sign):
            w = cp.Variable(problem.size)
            held = cp.multiply(sign[rows], slopes[rows] @ w + problem.offsets[rows]) <= 0
            return cp.Problem(cp.Minimize(cp.sum_squares(w[1:])), [held]).solve(cp.CLARABEL)

        own, room = scratch.active, 100 * np.median(problem.offsets[:40] ** 2)
        if found := KERNEL.find_conflict(problem, scratch, own, room):
            conflicts += 1
            assert set(own.members[:found]) <= set(rows) and least(own.members[:found]) >= room
        else:
            scratch.proof[:-1] = own.multipliers
            proved = KERNEL.proved_distance(problem, scratch, own, own.count[0])
            assert 0.99 * least(rows) - 1e-6 <= proved <= least(rows) + 1e-6
    assert 2 <= conflicts <= 10


@pytest.mark.parametrize("price", [0.1, 3.0, 1e4])
def test_no_polyhedron_is_closed_that_holds_a_point_below_the_cutoff(price):
    table = table_of(svm(40, 6, price))
    found = table.packet(table.problem, table.roots(), table.horizon, math.inf, 10**6, 1, 1).run()
    w = table.candidate(found.best)[0]
    for move in np.random.default_rng(0).normal(0, 0.1, (8, len(w))):
        value, fails = value_at(table, w * (1 + move))
        cells, wrong = table.roots(), np.where(fails, HOLDS, FAILS)
        for _ in range(45):
            found = packet(table, cells, value * (1 + 1e-9), 1).run()
            cells = found.remaining if found.stuck is None else found.stuck[None]
            cells = cells[(cells[:, -len(table.problem.offsets) :][:, :40] != wrong).all(axis=1)]
            assert len(cells) == 1 and cells[0, BOUND] <= value


def test_the_source_agrees_with_the_machine_code_and_stays_in_its_arrays(monkeypatch):
    compiled = CONFLICT_KERNELS.module.search_polyhedra
    for table in table_of(svm(30, 8)), table_of(under_a_budget(30, 3, 5)):
        results, cutoff = [], 5.5 * (table.problem.typical_charge[0] or 100)
        for search in KERNEL.search_polyhedra, fenced(compiled):
            monkeypatch.setattr(CONFLICT_KERNELS.module, "search_polyhedra", search)
            results.append(packet(table, table.roots(), cutoff, 1).run())
            assert packet(table, table.roots(), cutoff, 9).run().cells > 1
        # Further down, ties between rows are broken by rounding.
        assert results[0].remaining == pytest.approx(results[1].remaining, rel=1e-5, abs=1e-7)


def test_the_forecast_is_near_the_number_of_polyhedra():
    table = table_of(svm(110, 7, 100.0))
    best = sc.solve(svm(110, 7, 100.0), threads=1).objective
    cutoff, random = 0.999 * best / 100 * table.problem.typical_charge[0], np.random.default_rng(0)

    def children(cells):
        return packet(table, cells, cutoff, 1).run().remaining

    count = packet(table, table.roots(), cutoff, 10**9).run().cells
    assert table.descendants(table.roots(), children, 10**6, random) == count > 50
    guesses = [table.descendants(table.roots(), children, 12, random) for _ in range(12)]
    assert np.mean(guesses) == pytest.approx(count, rel=0.4)


@pytest.mark.parametrize("seed", [0, *range(2, 14), 365])
def test_it_matches_enumeration(seed):
    word, details = cell_enumeration.verdict(seed, 60, CONFLICTS)
    assert word == "right", details


def test_it_leaves_an_infeasible_model_to_the_others():
    assert cell_enumeration.verdict(1, 60, CONFLICTS)[0] == "unproved"
    assert sc.solve(under_a_budget(120, 7, 2), threads=1).status == "infeasible"


def test_threads_and_other_processes_reach_the_optimum_of_boxes(optimum):
    class Pickling(ThreadPoolExecutor):
        def submit(self, *arguments):
            return super().submit(*pickle.loads(pickle.dumps(arguments)))

    with Pickling(2) as executor:
        for settings in {"threads": 1}, {"threads": 3}, {"threads": 2, "executor": executor}:
            result = sc.solve(svm(45, 4), methods=CONFLICTS, **settings)
            assert (result.status, result.checked, result.notes) == ("optimal", True, ())
            assert result.objective == pytest.approx(optimum, rel=2e-4)


def test_little_memory_loses_no_polyhedron(optimum, monkeypatch):
    monkeypatch.setattr(open_nodes, "_MOST_BYTES", 1)
    monkeypatch.setattr(polyhedron_table, "_MOST_LEFT_BYTES", 1)
    result = sc.solve(svm(45, 4), methods=CONFLICTS, threads=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=2e-4))


@pytest.mark.parametrize(
    ("model", "plan"),
    [
        (lambda: svm(100, 10), "leads: there are 100 rows in 11 dimensions"),
        (lambda: under_a_budget(100, 10, 20), "leads"),
        (lambda: under_a_budget(100, 30, 20), "follows"),
        (lambda: svm(100, 4), "is in reserve: boxes are quicker"),
        (lambda: svm(20, 10), "is in reserve"),
    ],
)
def test_its_role_depends_on_the_shape(model, plan):
    assert f"conflicts {plan}" in str(sc.explain(model()))


@pytest.mark.parametrize("methods", TREES.values(), ids=TREES)
def test_every_tree_prunes_by_a_cutoff_and_an_absolute_gap(methods, optimum):
    def solved(**settings):
        return sc.solve(svm(45, 4), threads=1, methods=methods, **settings)

    whole, cut, rough = solved(), solved(cutoff=0.6 * optimum), solved(abs_gap=0.4 * optimum)
    assert cut.status == "cutoff" and 0.6 * optimum < cut.bound <= optimum
    assert rough.status == "optimal" and rough.objective - rough.bound <= 0.4 * optimum
    assert rough.bound <= optimum and max(cut.nodes, rough.nodes) < whole.nodes
    assert solved(cutoff=optimum).objective == pytest.approx(optimum, rel=2e-4)


def test_an_estimate_that_stands_still_is_not_believed():
    honest, stuck = Outlooks(0.1), Outlooks(0.1)
    for nodes in itertools.accumulate([1000] * 8):
        shares = honest.corrected(nodes, nodes / 10_000), stuck.corrected(nodes, 0.6)
    assert shares[0] == pytest.approx(0.8) and shares[1] < 0.01
