import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from pyomo_stepcvx._formulate.big_m import with_tight_m
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._solvers import fallback
from pyomo_stepcvx._solvers.fixed_integers import solve_with_integers_of
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx.svm import cardinality_model, make_outliers
from tests import models
from tests.models import build, enumerated_optimum, largest_violation, random_instance, svm_model
from tests.programs import CASES, svm_program
from tests.solvers import each, in_place_of_outside_solvers, needs, without_finders, without_tree

SVM = CASES["svm"][0]


def without_branching(monkeypatch, outcome):
    def run(program, solver, options):
        if isinstance(outcome, BaseException):
            raise outcome
        return Solution(outcome, "scip", at_limit=True)

    without_tree(monkeypatch)
    in_place_of_outside_solvers(monkeypatch, run)


def without_heuristics(monkeypatch):
    without_tree(monkeypatch)
    without_finders(monkeypatch)


@pytest.mark.parametrize("case", CASES["svm"] + CASES["sign"])
def test_the_heuristics_alone_reach_the_optimum(monkeypatch, case):
    without_branching(monkeypatch, sc.Status.FAILED)
    m = svm_model(case) if "X" in case else models.sign_model(case)
    result = sc.solve(m)
    assert result.objective == pytest.approx(case["optimum"], rel=1e-4)
    assert result.bound == pytest.approx(case["order2"], rel=2e-4)
    assert largest_violation(m) <= 1e-6


def test_the_same_seed_gives_the_same_point(monkeypatch):
    without_branching(monkeypatch, sc.Status.FAILED)
    X, y = make_outliers(30, 8, sigma=1, random_state=1)
    points = []
    for _ in range(2):
        m = cardinality_model(X, y, 8)
        assert sc.solve(m, seed=5, order=1).status == "feasible"
        points.append(m.w.get_values())
    assert points[0] == points[1]


@pytest.mark.parametrize("outcome", [KeyboardInterrupt(), sc.Status.INTERRUPTED])
def test_ctrl_c_returns_the_best_so_far(monkeypatch, outcome):
    without_branching(monkeypatch, outcome)
    m = svm_model(SVM)
    result = sc.solve(m)
    assert result.status == "feasible" and "Interrupted" in str(result)
    assert largest_violation(m) <= 1e-6


def test_without_a_feasible_point_it_says_so_and_loads_nothing():
    m = svm_model(SVM)
    result = sc.solve(m, time_limit=0)
    assert (result.status, result.objective, m.w[0].value) == ("time_limit", None, None)
    assert "no feasible point was found" in str(result)


def test_a_point_that_leaks_through_a_large_m_is_never_loaded(monkeypatch):
    without_heuristics(monkeypatch)
    leak = np.r_[np.zeros(4), np.full(12, 1e-7)]
    real, stages_run = fallback.run, []

    def run(program, solver, options):
        stages_run.append(len(program.logical_steps))
        if len(program.logical_steps):
            return real(program, solver, options)
        return Solution(sc.Status.OPTIMAL, "scip", np.resize(leak, program.width), 0.0, 0.0)

    in_place_of_outside_solvers(monkeypatch, run)
    m = svm_model(SVM, big_m=1e7)
    result = sc.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(SVM["optimum"], rel=1e-4))
    assert stages_run[0] == 0 < stages_run[-1]
    assert len(m.miss.violated()) <= SVM["k"]


@each("scip", "gurobi")
@pytest.mark.parametrize("big_m", [1e6, 1e9])
def test_a_huge_m_does_no_harm(solver, big_m):
    result = sc.solve(svm_model(SVM, big_m=big_m), solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(SVM["optimum"], rel=1e-4))


@each("scip", "gurobi")
def test_the_decomposition_can_finish_the_job(monkeypatch, solver, capsys):
    real = fallback.run

    def run(program, solver, options):
        return (
            real(program, solver, options)
            if len(program.cones)
            else Solution(sc.Status.FAILED, solver.name)
        )

    in_place_of_outside_solvers(monkeypatch, run)
    result = sc.solve(svm_model(SVM), solver=solver, order=1, tee=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(SVM["optimum"], rel=1e-4))
    assert "decomposition" in capsys.readouterr().out


@each("scip", "gurobi")
def test_other_integer_variables(solver):
    case = random_instance(9, rows=4, budget=3)
    m = build(case, [models.big_m])
    m.w[0].domain, m.w[0].bounds = pyo.Integers, (-2, 2)
    first = np.eye(3)[0]
    optimum = min(
        enumerated_optimum(replace(case, side_rows=[(first, k), (-first, -k)]))
        for k in range(-2, 3)
    )
    assert sc.relax(m).bound <= optimum + 1e-6
    assert sc.solve(m, solver=solver).objective == pytest.approx(optimum, rel=1e-4)
    assert largest_violation(m) <= 1e-6


def test_progress_is_printed_in_the_models_sense(capsys):
    result = sc.solve(build(random_instance(1), maximize=True), tee=True)
    lines = [line.split() for line in capsys.readouterr().out.split("\n\n")[0].splitlines()]
    assert lines[0] == ["time", "stage", "incumbent", "bound", "gap", "nodes", "open", "done"]
    assert lines[-1][1] == "optimal"
    assert float(lines[-1][2]) == pytest.approx(result.objective)
    assert result.bound >= result.objective


def test_it_is_silent_otherwise(capfd):
    sc.solve(svm_model(SVM))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["native", "clarabel"])
def test_a_solver_without_integers_does_the_bounds_and_the_result_names_both(monkeypatch, solver):
    without_tree(monkeypatch)
    result = sc.solve(svm_model(SVM), solver=solver)
    assert result.objective == pytest.approx(SVM["optimum"], rel=1e-4)
    assert result.solver.startswith("clarabel + ") or solver == "native"
    assert {"gurobi", "scip"} & set(result.solver.split(" + "))


def test_an_order_that_does_not_fit_is_left_out_aloud(monkeypatch):
    without_branching(monkeypatch, sc.Status.FAILED)
    without_finders(monkeypatch)
    X, y = make_outliers(1000, 2, random_state=0)
    result = sc.solve(cardinality_model(X, y, 300), order=3)
    assert "Order 3 was left out" in str(result)
    assert result.bound > 0


def test_a_solver_that_cannot_take_the_pairs_does_not_end_the_search(monkeypatch):
    without_branching(monkeypatch, sc.Status.FAILED)
    m = build(random_instance(1, Q=np.diag([1.0, 1, 0]), a=np.array([3.0, -2, 0]), budget=2))
    m.other = sc.StepPenalty(expr=[m.w[0] + m.w[1] + 1, 1 - m.w[0], 1 + m.w[1]], budget=1)
    with pytest.warns(sc.ModelWarning, match="no curvature"):
        result = sc.solve(m, solver="native")
    assert "native" in result.solver and "clarabel" in result.solver
    assert result.bound is not None


def test_a_continuous_remainder_gets_a_second_solver_aloud(monkeypatch):
    real = fallback.run

    def run(program, solver, options):
        return (
            real(program, solver, options)
            if solver.name == "auto"
            else Solution(sc.Status.FAILED, solver.name)
        )

    in_place_of_outside_solvers(monkeypatch, run)
    result = sc.solve(cardinality_model([[0.0], [1.0], [2.0]], [0, 1, 0], 0), solver="scip")
    assert (result.status, result.solver) == ("infeasible", "scip + clarabel")


def test_continuous_indicators_are_solved_as_binaries_aloud():
    m = svm_model(SVM)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    assert sc.relax(m).bound == pytest.approx(SVM["order1"], rel=1e-4)
    with pytest.warns(sc.ModelWarning, match="solved as binaries"):
        assert sc.solve(m).objective == pytest.approx(SVM["optimum"], rel=1e-4)
    m.miss.z[0].fix(0.5)
    with pytest.raises(sc.ModelError, match=r"'miss.z\[0\]' is fixed at 0.5"):
        sc.solve(m)


@needs("gurobi")
def test_a_licence_that_is_too_small_is_an_error_only_for_a_named_solver():
    X, y = make_outliers(220, 2, outliers="none", sigma=0.1, random_state=0)
    assert sc.solve(cardinality_model(X, y, 0.5)).status == "optimal"
    try:
        result = sc.solve(cardinality_model(X, y, 1), solver="gurobi")
    except sc.SolverError as error:
        assert "'scip'" in str(error)
    else:
        assert "gurobi" in result.solver


def test_the_tight_m_of_an_svm_is_the_closed_form():
    program = svm_program(SVM["X"], SVM["y"], 3)
    length = np.linalg.norm(np.c_[np.ones(12), SVM["X"]], axis=1)
    assert with_tight_m(program, 9.0).steps.big_m == pytest.approx(1 + 3 * length, rel=1e-5)


@settings(max_examples=20)
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([None, 1.0]),
    st.sampled_from([None, -1.0]),
)
def test_the_tight_m_cuts_off_no_completion(seed, two_sided, total, lower):
    case = random_instance(seed, rows=3, two_sided=two_sided, total=total, lower=lower)
    program = read_with_indicators(build(case)).program
    for z in itertools.product((0.0, 1.0), repeat=3):
        pattern = np.zeros(program.width)
        pattern[program.integer] = z
        if (point := solve_with_integers_of(program, pattern, Solver(), Clock()).point) is not None:
            assert is_feasible(with_tight_m(program, program.objective(point)), point)


def reachable_targets(scale):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2))
    m.step = sc.StepPenalty(expr=[m.w[0] - 1, m.w[0] + m.w[1] - 1, m.w[1] - 1], budget=2, big_m=50)
    m.cost = pyo.Objective(expr=scale * ((m.w[0] + m.w[1] - 2.3) ** 2 + (m.w[0] - 3.1) ** 2))
    return m


@each("scip", "gurobi")
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_an_optimum_of_zero_is_optimal(scale, solver):
    result = sc.solve(reachable_targets(scale), solver=solver, time_limit=20)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0, abs=1e-6 * scale)
    assert result.gap <= 1e-4 or "so near 0" in result.notes[-1]


def test_an_optimum_of_zero_needs_no_branching(monkeypatch):
    without_branching(monkeypatch, sc.Status.FAILED)
    assert sc.solve(reachable_targets(1)).status == "optimal"


def test_a_small_optimum_is_not_taken_for_zero(monkeypatch):
    without_branching(monkeypatch, sc.Status.FAILED)
    m = svm_model(SVM)
    m.cost.expr = 1e-9 * m.cost.expr
    assert sc.solve(m).status == "feasible"
