"""Output, settings, time limits and Ctrl-C."""

import _thread
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import clarabel
import pyomo.environ as pyo
import pyscipopt
import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx import svm
from pyomo_stepcvx._model.errors import ModelError, SolverError
from pyomo_stepcvx._numerics.clock import Clock
from tests.backends.models import check_point, random_covering, random_program, random_svm
from tests.backends.solvers import ALL, REAL, STAND_IN, each, need, solve
from tests.models import svm_model
from tests.programs import CASES, lifted


def quick(solver, integer=False):
    return random_program(0, "linear" if solver == "highs" else "conic", integer)


def long_running(solver):
    if solver == "clarabel":
        return lifted(random_svm(200, 20, k=20))
    if solver == "highs":
        return random_covering(200, 20, 15)
    return random_svm(100, 20, k=25, big_m=1000)


@each([*ALL, "highs"])
def test_silent_by_default(solver, capfd):
    solve(quick(solver, integer=solver != "clarabel"), solver)
    solve(quick(solver), solver)
    assert capfd.readouterr() == ("", "")


@each([*REAL, "highs"])
def test_tee_prints_on_sys_stdout(solver, capsys):
    solve(quick(solver), solver, tee=True)
    assert len(capsys.readouterr().out.splitlines()) > 5


@each([*ALL, "highs"])
@pytest.mark.parametrize("tee", [False, True])
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_program_with_no_console(solver, tee, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert solve(quick(solver), solver, tee=tee).status == "optimal"


def test_no_entry_point_needs_a_console(monkeypatch, caplog):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    m = svm_model(CASES["svm"][0])
    assert sc.relax(m, solver="native", tee=True).status == "optimal"
    assert sc.solve(m, tee=True).status == "optimal"
    pyo.assert_optimal_termination(pyo.SolverFactory("stepcvx").solve(knapsack(), tee=True))
    estimator = svm.ConicSVCCV(budgets=1, penalties=1, cv=2, progress=True)
    estimator.fit(*svm.make_outliers(20, 2, random_state=0))
    assert not caplog.records


def knapsack():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), domain=pyo.Integers, bounds=(0, 9))
    m.weight = pyo.Constraint(expr=sum((11 + 7 * i * i) * m.x[i] for i in m.x) == 253)
    m.count = pyo.Objective(expr=sum(m.x.values()))
    return m


@pytest.mark.parametrize(
    ("solver", "name"), [("gurobi", "TimeLimit"), ("scip", "limits/time"), ("highs", "time_limit")]
)
def test_a_solvers_own_time_limit_is_no_failure(solver, name):
    need(solver)
    result = sc.solve(knapsack(), solver=solver, options={name: 0})
    assert (result.status, result.objective) == ("time_limit", None)


SETTINGS = {
    "clarabel": ("max_iter", "max_itr"),
    "gurobi": ("MIPFocus", "MIPFokus"),
    "highs": ("mip_max_nodes", "mip_max_node"),
    "scip": ("limits/nodes", "limits/node"),
    STAND_IN: ("MSK_IPAR_INTPNT_MAX_ITERATIONS", "MSK_IPAR_INTPNT_MAX_ITERATION"),
}


@each(SETTINGS)
def test_bad_settings(solver, capfd):
    name, misspelt = SETTINGS[solver]
    with pytest.raises(ModelError, match=f"no option '{misspelt}'. Did you mean '{name}'"):
        solve(quick(solver), solver, settings={misspelt: 1})
    with pytest.raises(ModelError, match=f"does not accept 'many' for its option '{name}'"):
        solve(quick(solver), solver, settings={name: "many"})
    assert capfd.readouterr() == ("", "")


def test_value_that_clarabel_rejects_late():
    with pytest.raises(SolverError, match="direct_solve_method"):
        solve(random_program(0), "clarabel", settings={"direct_solve_method": "guess"})


@each([*REAL, "highs"])
@pytest.mark.parametrize("seconds", [0, 0.05])
def test_time_limit(solver, seconds):
    p = long_running(solver)
    solution = solve(p, solver, time_limit=seconds)
    assert solution.status == "time_limit"
    assert solution.duals is None
    if solution.point is not None:
        check_point(p, solution)


def real_signal():
    os.kill(os.getpid(), signal.SIGINT)


@each([*REAL, "highs"])
@pytest.mark.parametrize("press", [real_signal, _thread.interrupt_main])
def test_ctrl_c(solver, press, monkeypatch, capfd):
    need(solver)
    if press is real_signal and sys.platform == "win32":
        pytest.skip("Windows ends a process that sends itself SIGINT")
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    should_stop, asked = Clock.should_stop.fget, []

    def press_once_the_solver_is_running(clock):
        asked.append(True)
        if len(asked) == 4:
            press()
        return should_stop(clock)

    monkeypatch.setattr(Clock, "should_stop", property(press_once_the_solver_is_running))
    handler = signal.getsignal(signal.SIGINT)
    assert solve(long_running(solver), solver, time_limit=20).status == "interrupted"
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr().err == ""


@each([*REAL, "highs"])
def test_in_threads(solver):
    need(solver)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: solve(random_program(0, "linear"), solver), range(2))
    assert first.status == second.status == "optimal"
    assert first.objective == second.objective


def test_a_failure_inside_scip_is_a_status(monkeypatch):
    class Failing(pyscipopt.Model):
        def optimize(self):
            raise Exception("SCIP: error in LP solver!")

    monkeypatch.setattr(pyscipopt, "Model", Failing)
    solution = solve(random_program(0, integer=True), "scip")
    assert (solution.status, solution.point, solution.bound) == ("failed", None, None)
    assert "error in LP solver" in solution.notes[0]


def test_a_bound_that_gurobi_cannot_support_is_not_reported(monkeypatch):
    need("gurobi")
    program = random_program(0, "conic")
    too_high = solve(program, "clarabel").objective + 0.01
    monkeypatch.setattr(
        "pyomo_stepcvx._solvers.adapters.gurobi._Session._bound", lambda *_: too_high
    )
    solution = solve(program, "gurobi")
    assert (solution.status, solution.bound) == ("failed", None)


def test_threads_and_options_reach_clarabel_and_scip(monkeypatch):
    seen, real = [], clarabel.DefaultSolver

    class Watched(pyscipopt.Model):
        def optimize(self):
            seen.append((self.getParam("lp/threads"), self.getParam("limits/memory")))
            super().optimize()

    def watched(*data):
        seen.append((data[-1].max_threads, data[-1].max_iter))
        return real(*data)

    monkeypatch.setattr(pyscipopt, "Model", Watched)
    monkeypatch.setattr(clarabel, "DefaultSolver", watched)
    for solver, name in (("clarabel", "max_iter"), ("scip", "limits/memory")):
        sc.relax(svm_model(CASES["svm"][0]), order=0, solver=solver, threads=1, options={name: 999})
    assert set(seen) == {(1, 999)} and len(seen) >= 2
