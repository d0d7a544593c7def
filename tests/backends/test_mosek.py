"""Mosek's task, judged by Mosek's own functions. None of this needs a licence."""

# ruff: noqa: E402

import numpy as np
import pytest
from pytest import approx

mosek = pytest.importorskip("mosek")

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._solvers.adapters import clarabel
from pyomo_stepcvx._solvers.adapters import mosek as backend
from pyomo_stepcvx._solvers.adapters.mosek_task import TRIANGLE, ConicTask
from pyomo_stepcvx._solvers.conic_form.epigraph import LinearObjective
from pyomo_stepcvx._solvers.conic_form.standard_form import standard_form
from pyomo_stepcvx._solvers.exchange import Exchange
from pyomo_stepcvx._solvers.licences import unavailable
from pyomo_stepcvx._solvers.options import Options
from tests.backends import mosek_stand_in
from tests.backends.models import constrained_steps, random_program
from tests.programs import CASES, lifted, sign_program

ITR, ITG = mosek.soltype.itr, mosek.soltype.itg
STEPS, EQUALITY = constrained_steps(1)
PROGRAMS = {
    "cones": LinearObjective.of(random_program(0)).program,
    "order 3": lifted(sign_program(CASES["sign"][0]), 3),
    "lifted constraint": lifted(STEPS, 2, equalities=EQUALITY, use_bounds=True),
}


@pytest.fixture
def token(monkeypatch):
    monkeypatch.setattr(mosek.Env, "checkoutlicense", lambda *_: None)


def new_task(p):
    return ConicTask(mosek.Task(), standard_form(p, TRIANGLE), 1.0)


def clarabel_point(p, monkeypatch):
    """Clarabel's objective, and its whole point with each matrix in Mosek's order."""
    seen, examine = [], clarabel.examine
    monkeypatch.setattr(clarabel, "examine", lambda *a: seen.append(examine(*a)) or seen[-1])
    clarabel.solve(p, Options())
    x = seen[0].x.copy()
    for lift in seen[0].form.lifts:
        x[lift.columns] = TRIANGLE.pack(lift.unpack(x))
    return seen[0].objective, x


def put(conic, x, which=ITR):
    """Store `x`, with the row activities that Mosek measures its violations by."""
    task, read = conic.task, mosek_stand_in.ReadBack(conic.task)
    bars = [x[columns] / TRIANGLE.weights(size) for size, columns in conic.problem.matrices]
    task.putxx(which, x[conic.scalars])
    for number, bar in enumerate(bars):
        task.putbarxj(which, number, bar)
    task.putxcslice(which, 0, len(read.A), read.A @ np.concatenate([x[conic.scalars], *bars]))


def violations(task, which=ITR):
    """The largest primal violations of rows, bounds, matrices, cones and disjunctions."""
    _, rows, bounds, matrices, _, cones, disjunctions, *_ = task.getsolutioninfonew(which)
    return np.array([rows, bounds, matrices, cones, disjunctions])


@pytest.mark.parametrize("name", PROGRAMS)
def test_mosek_accepts_clarabels_optimum_and_rejects_a_perturbed_one(name, monkeypatch):
    objective, x = clarabel_point(PROGRAMS[name], monkeypatch)
    conic = new_task(PROGRAMS[name])
    put(conic, x)
    assert conic.task.getprimalobj(ITR) == approx(objective, rel=1e-9)
    assert violations(conic.task).max() < 1e-6
    assert conic.point(ITR) == approx(x)
    put(conic, x + 0.3 * np.random.default_rng(0).normal(size=len(x)))
    rows, _, matrices, cones, _ = violations(conic.task)
    assert min(rows, cones) > 1e-2
    assert (matrices > 1e-2) == bool(conic.form.lifts)


@pytest.mark.parametrize("name", PROGRAMS)
def test_task_written_to_a_file_has_the_same_optimum(name, tmp_path):
    path = str(tmp_path / "problem.task")
    new_task(PROGRAMS[name]).task.writedata(path)
    with mosek.Task() as task:
        task.readdata(path)
        mosek_stand_in.optimize(task)
        optimum = clarabel.solve(PROGRAMS[name], Options()).objective
        assert task.getprimalobj(ITR) == approx(optimum, rel=1e-6)
        assert task.getnumqobjnz() == 0


def test_mosek_agrees_on_the_signs_of_the_multipliers():
    """With the multipliers that our reader accepts, Mosek's dual is feasible and has no gap."""
    conic = new_task(PROGRAMS["cones"])
    task = conic.task
    mosek_stand_in.optimize(task)
    evidence = backend.examine(conic.form, conic.point(ITR), conic.multipliers(ITR))
    assert evidence.is_optimal
    y, reduced = np.array(task.gety(ITR)), evidence.duals().bounds
    task.putslc(ITR, np.maximum(y, 0))
    task.putsuc(ITR, np.maximum(-y, 0))
    task.putslx(ITR, np.maximum(reduced, 0))
    task.putsux(ITR, np.maximum(-reduced, 0))
    dual_objective, *dual_violations = task.getsolutioninfonew(ITR)[8:]
    assert dual_objective == approx(evidence.objective, rel=1e-6)
    assert max(dual_violations) < 1e-6


@pytest.mark.parametrize(("w", "z", "holds"), [(1, 1, 1), (-1, 0, 1), (1, 0, 0), (-1, 1, 0)])
def test_disjunctions(w, z, holds):
    p = sign_program({"Q": [[0]], "a": [1], "c": [1], "two_sided": True})
    conic = new_task(p)
    put(conic, np.array([w, z], dtype=float), ITG)
    assert (violations(conic.task, ITG)[-1] == 0) == holds


def test_options_reach_the_task(token, monkeypatch, capsys):
    p, seen = sign_program(CASES["sign"][0]), {}

    def optimize(task):
        seen["start"] = task.getxx(ITG)
        seen["reals"] = [
            task.getdouparam(k)
            for k in (mosek.dparam.optimizer_max_time, mosek.dparam.mio_tol_rel_gap)
        ]
        seen["counts"] = [
            task.getintparam(k) for k in (mosek.iparam.num_threads, mosek.iparam.mio_seed)
        ]
        task.analyzeproblem(mosek.streamtype.log)
        return mosek.rescode.trm_max_time

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    start = np.where(p.integer, 1.0, np.nan)
    settings = {"MSK_IPAR_NUM_THREADS": 3}
    options = Options(9, tee=True, gap=0.25, seed=7, threads=2, settings=settings, start=start)
    solution = backend.solve(p, options)
    assert (solution.status, solution.point) == ("time_limit", None)
    assert seen["start"] == approx(np.r_[p.integer, 0])
    assert 0 < seen["reals"][0] < 9
    assert (seen["reals"][1], seen["counts"]) == (0.25, [3, 7])
    assert "Constraints" in capsys.readouterr().out


def test_callback_reports_and_stops(token, monkeypatch):
    callbacks, exchange = [], Exchange()

    def optimize(task):
        reals, counts = [0.0] * 1000, [0] * 1000
        reals[mosek.dinfitem.mio_obj_int], reals[mosek.dinfitem.mio_obj_bound] = 5.0, 2.0
        counts[mosek.iinfitem.mio_num_int_solutions] = 1
        counts[mosek.iinfitem.mio_obj_bound_defined] = 1
        exchange.gate.dismiss()
        assert callbacks[0](mosek.callbackcode.im_mio, reals, counts, counts) == 1
        return mosek.rescode.trm_user_callback

    monkeypatch.setattr(mosek.Task, "set_InfoCallback", lambda task, f: callbacks.append(f))
    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    options = Options(exchange=exchange)
    assert backend.solve(random_program(0, integer=True), options).status == "time_limit"
    assert exchange.bound == 2


@pytest.mark.parametrize(
    ("code", "status"),
    [(mosek.rescode.trm_stall, "failed"), (mosek.rescode.trm_max_time, "time_limit")],
)
def test_inaccurate_solution_is_not_returned(code, status, token, monkeypatch):
    def optimize(task):
        mosek_stand_in.optimize(task)
        task.putxx(ITR, np.array(task.getxx(ITR)) + 0.01)
        return code

    monkeypatch.setattr(backend, "dual_is_smaller", lambda _: False)
    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    solution = backend.solve(PROGRAMS["order 3"], Options())
    assert (solution.status, solution.point) == (status, None)
    assert solution.bound == approx(CASES["sign"][0]["order3"], rel=1e-5)


@pytest.mark.skipif(not unavailable("mosek"), reason="Mosek is licensed")
def test_licence_error_is_short():
    with pytest.raises(SolverError, match="license"):
        backend.solve(random_program(0), Options())
