"""Environments, parameters and refusals. Every server here is a mock."""

import pickle
import sys
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.factory import SolverFactory
from pytest import approx

import pyomo_stepcvx as sc
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.licences import gurobi_allows
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver
from tests.backends.models import program, random_program
from tests.backends.solvers import need, solve
from tests.models import largest_violation, svm_model
from tests.programs import CASES
from tests.solvers import without_finders

SVM = CASES["svm"][0]
INTEGER = random_program(0, integer=True)
SECRETS = {"WLSAccessID": "id-0123-4567", "wlssecret": "hunter2-secret", "LicenseID": 987654}


@pytest.fixture
def gurobi(monkeypatch, tmp_path):
    """Records environments and solves. No licence parameter reaches Gurobi itself."""
    need("gurobi")
    import gurobipy

    monkeypatch.chdir(tmp_path)
    spy = SimpleNamespace(started=[], closed=0, solves=[], at_start=None, in_solve=None)
    spy.Error, spy.Env = gurobipy.GurobiError, gurobipy.Env

    def start(self, params=None, real=gurobipy.Env.__init__, **of_a_model):
        if of_a_model:
            return real(self, **of_a_model)
        spy.started.append(params)
        real(self, params={"OutputFlag": 0})
        if spy.at_start:
            raise spy.at_start

    def close(self, *arguments, real=gurobipy.Env.__exit__):
        spy.closed += 1
        real(self, *arguments)

    def optimize(self, *arguments, real=gurobipy.Model.optimize):
        names = ("Threads", "TimeLimit", "Seed", "IntFeasTol", "MIPFocus")
        spy.solves.append({name: getattr(self.Params, name) for name in names})
        if spy.in_solve:
            raise spy.in_solve
        real(self, *arguments)

    monkeypatch.setattr(gurobipy.Env, "__init__", start)
    monkeypatch.setattr(gurobipy.Env, "__exit__", close)
    monkeypatch.setattr(gurobipy.Model, "optimize", optimize)
    return spy


@pytest.fixture
def mosek(monkeypatch):
    """Mosek with a token server, and without Gurobi ahead of it."""
    module = pytest.importorskip("mosek")
    from tests.backends.mosek_stand_in import optimize

    spy = SimpleNamespace(checked_out=0, closed=0, at_start=None, in_solve=None, Env=module.Env)
    spy.features, spy.for_cones = set(), None
    spy.busy = module.Error(module.rescode.err_license_max, "All tokens are in use.")
    spy.absent = module.Error(module.rescode.err_missing_license_file, "")

    def check_out(self, feature):
        spy.checked_out += feature == module.feature.pts
        if error := spy.at_start or (feature == module.feature.pton and spy.for_cones):
            raise error
        spy.features.add(repr(feature).split(".")[-1])

    def close(self, *arguments, real=module.Env.__exit__):
        spy.closed += 1
        real(self, *arguments)

    def solve_or_refuse(task):
        spy.threads = task.getintparam(module.iparam.num_threads)
        spy.waits = task.getintparam(module.iparam.license_wait)
        if spy.in_solve and task.getnumintvar():
            raise spy.in_solve
        return optimize(task)

    monkeypatch.setattr(module.Env, "checkoutlicense", check_out)
    monkeypatch.setattr(module.Env, "__exit__", close)
    monkeypatch.setattr(module.Task, "optimize", solve_or_refuse)
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    return spy


def test_one_environment_serves_a_call_and_is_released(gurobi):
    result = sc.solve(svm_model(SVM), solver="gurobi", threads=1, options={"MIPFocus": 2})
    assert result.objective == approx(SVM["optimum"], rel=1e-4)
    assert (len(gurobi.started), gurobi.closed) == (1, 1)
    assert {(s["Threads"], s["MIPFocus"]) for s in gurobi.solves} == {(1, 2)}


def test_no_environment_unless_gurobi_runs(gurobi):
    sc.relax(svm_model(SVM), order=2)
    sc.solve(svm_model(SVM), gap=0.99)
    assert Solver().choose(INTEGER).name == "gurobi"
    assert gurobi.started == []


def test_every_optimisation_is_a_real_one(gurobi):
    with Solver() as solver:
        for count in (3, 4, 5):
            run(program([-1.0] * count, lower=0, upper=1, integer=True), solver, Options())
    assert (len(gurobi.started), gurobi.closed, len(gurobi.solves)) == (1, 1, 3)


def test_a_size_that_was_refused_is_not_tried_again(gurobi):
    gurobi.in_solve = gurobi.Error(10010, "Model too large for size-limited license")
    with Solver() as solver:
        for count, tries in ((4, 1), (5, 1), (3, 2)):
            p = program([-1.0] * count, lower=0, upper=1, integer=True)
            solution = run(p, solver, Options())
            assert (solution.objective, len(gurobi.solves)) == (-count, tries)
            assert "'gurobi' was passed over: its size-limited licence" in solution.notes[0]


def test_gurobi_env_is_respected(gurobi, tmp_path):
    own = {"Threads": 2, "TimeLimit": 77, "Seed": 5, "IntFeasTol": 1e-6, "MIPFocus": 1}
    (tmp_path / "gurobi.env").write_text("".join(f"{k} {v}\n" for k, v in own.items()))
    solve(INTEGER, "gurobi")
    solve(INTEGER, "gurobi", threads=8, time_limit=1000)
    solve(INTEGER, "gurobi", threads=1, time_limit=9, seed=3, settings={"mipfocus": 3})
    assert gurobi.solves == [
        own,
        own,
        own | {"Threads": 1, "TimeLimit": approx(5, abs=4), "Seed": 3, "MIPFocus": 3},
    ]


def test_a_users_environment_is_used_and_left_as_it_was(gurobi, capfd):
    with gurobi.Env(params={}) as env:
        env.setParam("Seed", 11)
        env.setParam("OutputFlag", 1)
        capfd.readouterr()
        result = sc.relax(svm_model(SVM), solver="gurobi", threads=1, options={"env": env})
        assert result.bound == approx(SVM["order1"], rel=1e-3)
        assert (len(gurobi.started), gurobi.closed, gurobi.solves[0]["Seed"]) == (1, 0, 11)
        assert (env.getParam("Threads"), env.getParam("OutputFlag")) == (0, 1)
        assert capfd.readouterr() == ("", "")
        with pytest.raises(sc.ModelError, match=r"\['WLSAccessID'.*before you start it"):
            Solver.named("gurobi", settings={"env": env, **SECRETS})
    with pytest.raises(sc.ModelError, match=r"must be a gurobipy\.Env, not a str"):
        Solver.named("gurobi", settings={"env": "server"})


def test_licence_parameters_are_set_at_the_start_and_never_shown(gurobi, capfd):
    result = sc.relax(svm_model(SVM), solver="gurobi", options=SECRETS, tee=True)
    assert list(gurobi.started[0].items()) == [("OutputFlag", 0), *SECRETS.items()]
    solver = Solver.named("gurobi", settings=SECRETS)
    shown = [str(result), *capfd.readouterr(), repr(solver), str(pickle.dumps(solver))]
    gurobi.at_start = gurobi.Error(10009, f"Unknown access {SECRETS['WLSAccessID']}, 987654.")
    with pytest.raises(sc.SolverError, match=r"Unknown access \*\*\*") as caught:
        sc.solve(svm_model(SVM), solver="gurobi", options=SECRETS)
    assert caught.value.__cause__ is None
    assert not any(str(v) in text for v in SECRETS.values() for text in [*shown, str(caught.value)])


def test_a_token_servers_port_is_set_with_its_name(gurobi):
    server = {"TokenServer": "tokens.invalid", "tsport": 41955}
    assert solve(INTEGER, "gurobi", settings=server).status == "optimal"
    assert gurobi.started[-1] == {"OutputFlag": 0, **server}


def test_gurobi_itself_takes_them_and_logs_none(capfd):
    """These name no server, so they are safe to give to a real environment."""
    need("gurobi")
    settings = {"ServerPassword": "hunter2-secret", "CSAppName": "private-name", "ThreadLimit": 1}
    assert solve(INTEGER, "gurobi", settings=settings, tee=True).status == "optimal"
    log = "".join(capfd.readouterr())
    assert "up to 1 threads" in log and "hunter2" not in log and "private-name" not in log


@pytest.mark.parametrize("when", ["at_start", "in_solve"])
def test_a_busy_gurobi_is_noted_and_asked_again_by_the_next_call(gurobi, when):
    setattr(gurobi, when, gurobi.Error(10009, "Request denied: use limit (2) exceeded."))
    with Solver() as solver:
        for _ in range(2):
            solution = run(INTEGER, solver, Options())
            assert solution.status == "optimal" and solution.solver != "gurobi"
            assert "'gurobi' was passed over" in solution.notes[0]
            assert "use limit (2) exceeded" in solution.notes[0]
    assert len(gurobi.started) == 1
    setattr(gurobi, when, None)
    assert run(INTEGER, Solver(), Options()).solver == "gurobi"


def assert_the_incumbent_survives(solver, reason):
    m = svm_model(SVM)
    result = sc.solve(m, solver=solver)
    assert result.status == "feasible" and reason in str(result)
    assert result.bound <= SVM["optimum"] and result.objective == approx(pyo.value(m.cost))
    assert largest_violation(m) <= 1e-6


def test_a_token_lost_by_gurobi_loses_nothing_else(gurobi):
    gurobi.in_solve = gurobi.Error(10022, "Lost the connection to the token server")
    assert_the_incumbent_survives("gurobi", "Lost the connection")
    assert (len(gurobi.started), gurobi.closed) == (1, 1)


def test_a_token_lost_by_mosek_loses_nothing_else(mosek):
    mosek.in_solve = mosek.busy
    assert_the_incumbent_survives("mosek", "err_license_max")
    assert (mosek.checked_out, mosek.closed) == (1, 1)


def test_one_mosek_token_serves_a_call_and_is_returned(mosek):
    assert sc.relax(svm_model(SVM), order=2, solver="mosek", threads=1).status == "optimal"
    assert (mosek.checked_out, mosek.closed, mosek.threads) == (1, 1, 1)
    sc.relax(svm_model(SVM), solver="mosek", options={"env": mosek.Env()})
    assert (mosek.closed, mosek.threads) == (1, 0)


@pytest.mark.parametrize("when", ["at_start", "in_solve"])
def test_a_busy_mosek_is_noted_and_asked_again_by_the_next_call(mosek, when):
    setattr(mosek, when, mosek.busy)
    solution = run(INTEGER, Solver(), Options())
    assert (solution.status, solution.solver) == ("optimal", "scip")
    (note,) = solution.notes
    assert "'mosek' was passed over" in note and "err_license_max" in note
    setattr(mosek, when, None)
    assert run(INTEGER, Solver(), Options()).solver == "mosek"


def test_a_mosek_that_never_had_a_licence_needs_no_note(mosek):
    mosek.at_start = mosek.absent
    assert run(INTEGER, Solver(), Options()).notes == ()
    with pytest.raises(sc.SolverError, match=r"'mosek' cannot run.*MOSEKLM_LICENSE_FILE"):
        sc.relax(svm_model(SVM), solver="mosek")


@pytest.mark.parametrize("kind", ["linear", "quadratic", "conic"])
def test_mosek_takes_the_token_for_cones_only_for_cones(mosek, kind):
    assert run(random_program(0, kind), Solver.named("mosek"), Options()).status == "optimal"
    assert mosek.features == ({"pts"} if kind == "linear" else {"pts", "pton"})


def test_a_mosek_without_cones_still_solves_linear_programs(mosek, monkeypatch):
    mosek.for_cones = mosek.busy
    with Solver() as solver:
        conic = run(INTEGER, solver, Options())
        linear = run(random_program(0, "linear", integer=True), solver, Options())
    assert (conic.solver, linear.solver, linear.notes) == ("scip", "mosek", ())
    assert "PTON" in conic.notes[0]
    without_finders(monkeypatch)
    with pytest.raises(sc.SolverError, match="no licence for cones"):
        sc.solve(svm_model(SVM), solver="mosek")
    assert available("mosek") is Availability.LimitedLicense


@pytest.mark.parametrize("on", ["MSK_ON", 1, True])
def test_a_mosek_that_is_told_to_wait_gets_to_wait(mosek, on):
    def relax(value, **more):
        options = {"MSK_IPAR_LICENSE_WAIT": value, **more}
        return sc.relax(svm_model(SVM), solver="mosek", options=options)

    mosek.at_start = mosek.busy
    assert (relax(on).status, relax(on, env=mosek.Env()).status) == ("optimal", "optimal")
    assert mosek.waits
    with pytest.raises(sc.SolverError, match="err_license_max"):
        relax("MSK_OFF")
    mosek.at_start = mosek.absent
    with pytest.raises(sc.SolverError, match="err_missing_license_file"):
        relax(on)


def available(backend):
    return SolverFactory("stepcvx", backend=backend).available()


def test_availability_of_gurobi(gurobi, monkeypatch):
    is_full = gurobi_allows(5000, 0, False)
    expected = Availability.FullLicense if is_full else Availability.LimitedLicense
    assert available("gurobi") is expected
    gurobi.at_start = gurobi.Error(10009, "expired")
    assert available("gurobi") is Availability.BadLicense
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert (available("gurobi"), available("auto")) == (
        Availability.NotFound,
        Availability.FullLicense,
    )


def test_availability_of_mosek(mosek):
    assert available("mosek") is Availability.FullLicense
    mosek.at_start = mosek.busy
    assert available("mosek") is Availability.BadLicense
    assert mosek.closed == 2
