"""The form in which Mosek gets a program, judged by Mosek's own evaluator."""

# ruff: noqa: E402

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

mosek = pytest.importorskip("mosek")

from pyomo_stepcvx._api.plugin import StepcvxSolver
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._solvers.adapters import mosek as backend
from pyomo_stepcvx._solvers.adapters.mosek_task import TRIANGLE, ConicTask
from pyomo_stepcvx._solvers.conic_form.epigraph import LinearObjective
from pyomo_stepcvx._solvers.conic_form.standard_form import standard_form
from pyomo_stepcvx._solvers.options import Options
from tests.backends import mosek_stand_in
from tests.backends.models import constrained_steps, program, random_program, random_svm, rows
from tests.backends.solvers import STAND_IN, solve
from tests.backends.test_mosek import ITR, put, violations
from tests.models import build, enumerated_optimum, random_instance
from tests.programs import CASES, lifted, sign_program, step_program

STEPS, EQUALITY = constrained_steps(1)
LIFTS = {
    "tall": lifted(random_svm(40, 2, k=8)),
    "wide": lifted(random_svm(6, 9, k=2)),
    "triples": lifted(sign_program(CASES["sign"][0]), 3),
    "constrained": lifted(STEPS, 2, equalities=EQUALITY, use_bounds=True),
}


@pytest.fixture
def tasks(monkeypatch):
    """What each task held when the stand-in solved it."""
    seen, optimize = [], mosek_stand_in.optimize
    monkeypatch.setattr(
        mosek_stand_in, "optimize", lambda t: seen.append(mosek_stand_in.ReadBack(t)) or optimize(t)
    )
    return seen


@pytest.mark.parametrize("name", LIFTS)
def test_each_form_accepts_the_answer_of_the_other(name):
    form, optimum = standard_form(LIFTS[name], TRIANGLE), solve(LIFTS[name], "clarabel").objective
    primal, dual = (ConicTask(mosek.Task(), form, 1.0, is_dual) for is_dual in (False, True))
    for conic in (primal, dual):
        mosek_stand_in.optimize(conic.task)
    x, z = dual.point(ITR), primal.multipliers(ITR)
    reduced = form.cost - z @ primal.problem.rows.matrix
    fixed = form.lower == form.upper
    of_bounds = [
        reduced[fixed],
        reduced[np.isfinite(form.lower) & ~fixed].clip(0),
        (-reduced[np.isfinite(form.upper) & ~fixed]).clip(0),
    ]
    multipliers = np.concatenate([z, *of_bounds, *(reduced[lift.columns] for lift in form.lifts)])
    for conic, values, sign in ((primal, x, 1), (dual, multipliers, -1)):
        put(conic, values)
        assert sign * conic.task.getprimalobj(ITR) == approx(optimum, rel=1e-5)
        assert violations(conic.task).max() < 1e-5
        put(conic, values + 0.3 * np.random.default_rng(0).normal(size=len(values)))
        linear, _, matrices, cones, _ = violations(conic.task)
        assert min(linear, matrices, cones) > 1e-2


def test_a_tall_lift_puts_only_its_entries_on_the_matrix(monkeypatch):
    counts = []

    def optimize(task):
        counts.append(len(set(task.getbarablocktriplet()[1])))
        return mosek.rescode.trm_max_time

    monkeypatch.setattr(mosek_stand_in, "optimize", optimize)
    solve(lifted(random_svm(5000, 4, k=500)), STAND_IN)
    solve(lifted(random_svm(20, 39, k=5)), STAND_IN)
    assert counts == [21, 2 * 20 + 41]


@pytest.mark.parametrize("is_dual", [False, True])
def test_both_forms_end_alike(is_dual, monkeypatch):
    monkeypatch.setattr(backend, "dual_is_smaller", lambda _: is_dual)
    solution, expected = (solve(LIFTS["constrained"], s) for s in (STAND_IN, "clarabel"))
    assert (solution.status, solution.checked) == ("optimal", True)
    assert solution.bound == approx(expected.bound, rel=1e-5)
    assert solution.duals.quadratics == approx(expected.duals.quadratics, abs=1e-3)
    infeasible = solve(lifted(random_svm(12, 1, k=-1)), STAND_IN)
    assert (infeasible.status, infeasible.checked) == ("infeasible", True)
    falling = step_program(np.diag([1, 0]), [0, 1], 1, [[1, 1], [-1, 2]], 1)
    assert solve(lifted(falling), STAND_IN).status == "unbounded"


@pytest.mark.parametrize("is_dual", [False, True])
@pytest.mark.parametrize("huge", [1e16, 1e20, 1e100])
def test_a_huge_side_is_no_side_in_either_form(is_dual, huge):
    sides = rows([1, -huge], [[1, 1], [1, -1]], [huge, huge])
    p = program([1, 2], lower=[-huge, 0], upper=huge, rows=sides)
    conic = ConicTask(mosek.Task(), standard_form(p, TRIANGLE), 1.0, is_dual)
    mosek_stand_in.optimize(conic.task)
    assert conic.point(ITR) == approx([1, 0], abs=1e-6)
    assert np.sort(conic.multipliers(ITR)) == approx([0, 0, 0, 1], abs=1e-6)


def test_disjunctions_have_rows_of_unit_size(tasks):
    case = random_instance(3, budget=2)
    factors = 10.0 ** np.array([-6, -3, 0, 3, 6])
    m = build(replace(case, A=case.A * factors[:, None], b=case.b * factors))
    with mosek_stand_in.licensed():
        results = StepcvxSolver().solve(m, backend="mosek")
    assert results.incumbent_objective == approx(enumerated_optimum(case), rel=2e-4)
    read = tasks[0]
    lengths = np.linalg.norm(read.F[1 - 2 * 5 :: 2], axis=1)
    assert ((lengths > 0.1) & (lengths < 10)).all()


@pytest.mark.parametrize("hint", ["costs", "bounds", "start", "value"])
def test_the_objective_cone_is_balanced_at_a_large_solution(hint):
    optimum = np.array([3e4, -2e4])
    p = program(-2 * optimum * (hint == "costs"), lower=-np.inf, upper=np.inf)
    p = replace(p, objective=Quadratic.total([p.objective, Quadratic.of(np.eye(2), np.zeros(2))]))
    if hint == "bounds":
        p = replace(p, lower=np.array([3e4, -np.inf]), upper=np.array([np.inf, -2e4]))
    start, value = 1.5 * optimum if hint == "start" else None, 2e9 if hint == "value" else None
    assert 0.3 < LinearObjective.of(p, start, value).extend(optimum)[-1] < 3


def test_the_retry_sets_only_conic_tolerances(monkeypatch):
    changed = []

    def optimize(task):
        with mosek.Task() as fresh:
            differs = (
                p for p in mosek.dparam.values if task.getdouparam(p) != fresh.getdouparam(p)
            )
            changed.append([repr(parameter) for parameter in differs])
        return mosek.rescode.trm_stall

    monkeypatch.setattr(mosek_stand_in, "optimize", optimize)
    assert solve(LIFTS["wide"], STAND_IN).status == "failed"
    first, second = changed
    assert first == [] and second and all("intpnt_co_tol" in name for name in second)


def test_an_iteration_limit_is_not_taken_for_an_optimum():
    solution = solve(LIFTS["tall"], STAND_IN, settings={"MSK_IPAR_INTPNT_MAX_ITERATIONS": 2})
    assert (solution.status, solution.point, solution.at_limit) == ("failed", None, True)
    assert "trm_max_iterations" in solution.notes[0]


def test_a_search_that_is_cut_short_reports_moseks_own_bound():
    p = random_svm(14, 2, k=3, big_m=100)
    optimum = solve(p, "scip").objective
    solution = solve(
        p, STAND_IN, settings={"MSK_IPAR_MIO_MAX_NUM_RELAXS": 3}, expected_objective=1e3
    )
    assert solution.status != "optimal" and solution.at_limit
    assert solution.nodes == 3 and -1e-4 <= solution.bound < 0.99 * optimum


def test_a_point_that_breaks_the_rows_is_refused(monkeypatch):
    optimize = mosek_stand_in.optimize

    def spoil(task):
        code = optimize(task)
        task.putxx(mosek.soltype.itg, np.array(task.getxx(mosek.soltype.itg)) + 0.4)
        return code

    monkeypatch.setattr(mosek_stand_in, "optimize", spoil)
    with mosek_stand_in.licensed():
        solution = backend.solve(random_program(0, integer=True), Options())
    assert (solution.status, solution.point) == ("failed", None)
