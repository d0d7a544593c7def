"""The scheduler, with toy parts; and what `methods`, `tee` and `explain` say of the real ones."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from benchmarks.stock import finance_and_statistics as statistics
from benchmarks.stock import operations
from pyomo_stepcvx._api.searching import model_search
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._presolve.reduction import PASSES, presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._search.part import Plan, PointFinder, Prover, Role
from pyomo_stepcvx._search.parts import PARTS
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.fixed_integers import solve_with_integers_of
from tests.models import build, enumerated_optimum, random_instance

CASE = random_instance(1, rows=5, budget=2)


def patterns(program):
    for z in itertools.product((0.0, 1.0), repeat=int(program.integer.sum())):
        point = np.zeros(program.width)
        point[program.integer] = z
        yield point


class Guessing(PointFinder):
    name = "guessing"

    @staticmethod
    def plan(structure, solver):
        return Plan(Role.LEADS, "it is a toy")

    def steps(self):
        for point in patterns(self.search.program):
            self.search.complete(point)
            yield 0.0001


class Enumerating(Prover):
    name = "enumerating"

    @staticmethod
    def plan(structure, solver):
        return Plan(Role.FOLLOWS, "it is a toy")

    def steps(self):
        search, bounds = self.search, []
        for point in patterns(search.program):
            leaf = solve_with_integers_of(
                search.program, point, search.request.solver, search.clock
            )
            if leaf.point is not None:
                bounds.append(search.program.objective(leaf.point))
            yield 0.01
        search.conclude(Solution(sc.Status.OPTIMAL, "toy", bound=min(bounds)), self.name)


class Hopeless(Prover):
    name = "hopeless"
    spent = 0.0

    @staticmethod
    def plan(structure, solver):
        return Plan(Role.LEADS, "it is a wrong guess")

    def steps(self):
        while True:
            Hopeless.spent += 0.01
            yield 0.01


def statistics_of(log):
    lines = [line.split() for line in log.split("\n\n")[1].splitlines()[1:]]
    return {line[0]: line[1:] for line in lines}


def test_a_toy_finder_and_a_toy_prover_need_only_a_place_in_the_list(monkeypatch, capsys):
    monkeypatch.setattr(model_search, "PARTS", [Guessing, Enumerating])
    result = sc.solve(build(CASE), threads=1, tee=True)
    assert (result.status, result.solver) == ("optimal", "toy")
    assert result.objective == pytest.approx(enumerated_optimum(CASE), rel=1e-6)
    table = statistics_of(capsys.readouterr().out)
    assert int(table["guessing"][1]) > 0 and table["enumerating"][1:] == ["0", "100.0%"]


def test_a_wrong_first_guess_costs_a_bounded_share(monkeypatch):
    monkeypatch.setattr(model_search, "PARTS", [Guessing, Hopeless, Enumerating])
    monkeypatch.setattr(Hopeless, "spent", 0.0)
    assert sc.solve(build(CASE), threads=1).status == "optimal"
    assert 0.32 < Hopeless.spent < 6 * 0.32


@pytest.mark.parametrize("name", [part.name for part in (*PARTS, *PASSES)] + ["cutoff"])
def test_no_answer_depends_on_one_part(name, capsys):
    result = sc.solve(build(CASE), threads=1, methods={name: False}, tee=True)
    assert result.objective == pytest.approx(enumerated_optimum(CASE), rel=2e-4)
    assert result.status == "optimal" and name not in statistics_of(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"tre": False}, "Did you mean 'tree'"),
        ({"tree": "no"}, "True or False"),
        (["tree"], "dict"),
    ],
)
def test_bad_methods_are_refused(methods, message):
    with pytest.raises(sc.ModelError, match=message):
        sc.solve(build(CASE), methods=methods)


def test_explain_gives_the_plan_for_the_solver():
    summary = sc.explain(build(CASE), solver="scip").summary
    assert "big-M leads: scip was asked for" in summary and "tree does not run" in summary


def test_a_named_solver_is_obeyed_and_an_idle_executor_is_noted():
    with ThreadPoolExecutor(1) as executor:
        result = sc.solve(build(CASE), solver="scip", executor=executor)
    assert "The executor was not used, because scip was asked for." in result.notes


def test_turns_between_our_tree_and_an_outside_solver_repeat_exactly():
    def run():
        m = operations.unit_commitment(units=5, hours=5)
        result = sc.solve(m, threads=1, seed=2)
        values = [v.value for v in m.component_data_objects(pyo.Var)]
        return result.status, result.nodes, result.bound, values

    assert run() == run()


def test_curvature_counts_only_beside_the_linear_terms():
    def leader(weight):
        m = statistics.frontier_point(assets=12, held=4, risk_weight=weight)
        return next(line for line in sc.explain(m).summary.splitlines() if " leads:" in line)

    assert leader(1e-6).startswith("  big-M") and leader(1.0).startswith("  tree")


def test_residuals_are_eliminated_before_anything_judges_size():
    m = statistics.best_subset(points=40, features=6, k=2, residuals=True)
    structure = Structure(presolve(read_with_indicators(m).program).program)
    assert (structure.dimension, structure.program.width) == (6, 12)
    assert "hull" not in sc.explain(m).summary


def test_a_point_below_the_price_of_one_miss_fixes_every_indicator(capsys):
    m = pyo.ConcreteModel()
    m.w, m.b = pyo.Var(), pyo.Var()
    margins = [1 - np.sign(x) * (m.w * x + m.b) for x in (-4, -3, -2, 2, 3, 4)]
    m.miss = sc.StepPenalty(expr=margins)
    m.cost = pyo.Objective(expr=m.w**2 + m.miss.penalty)
    result = sc.solve(m, threads=1, tee=True)
    assert (result.status, result.checked, result.nodes) == ("optimal", True, None)
    assert result.objective == pytest.approx(0.25) and "cutoff 6" in capsys.readouterr().out
