"""Which back end runs, and what is said when one cannot."""

import subprocess
import sys
from dataclasses import replace

import pytest
from pytest import approx

from pyomo_stepcvx._model.errors import ModelError, SolverError, TooLargeError
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics import memory
from pyomo_stepcvx._solvers import licences, native, registry
from pyomo_stepcvx._solvers.adapters import clarabel
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver
from tests.backends.models import cones, program, random_program, random_svm
from tests.backends.solvers import choose, need, run
from tests.programs import CASES, lifted, sign_program

CASE = CASES["sign"][0]
INTEGER = sign_program(CASE)
LIFTED = lifted(INTEGER)


@pytest.fixture
def without(monkeypatch):
    def remove(*names):
        real = licences.not_installed
        monkeypatch.setattr(
            registry, "not_installed", lambda n: "absent" if n in names else real(n)
        )

    return remove


def test_abilities(monkeypatch):
    monkeypatch.setattr(registry, "not_installed", lambda name: None)
    assert [s for s in registry.SOLVERS if not Solver.named(s).takes_lifts] == [
        "gurobi",
        "scip",
        "highs",
    ]
    assert [s for s in registry.SOLVERS if not Solver.named(s).takes_integers] == [
        "native",
        "clarabel",
    ]


def test_unknown_solver():
    with pytest.raises(ModelError, match=r"'cplex'.*'auto', 'native', 'clarabel'"):
        Solver.named("cplex")


@pytest.mark.parametrize(("solver", "package"), [("gurobi", "gurobipy"), ("mosek", "mosek")])
def test_missing_package(solver, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SolverError, match=f"pip install {package}"):
        Solver.named(solver)


def test_missing_licence(monkeypatch, capfd):
    gurobipy = pytest.importorskip("gurobipy")

    def refuse(**_):
        raise gurobipy.GurobiError(10009, "expired")

    monkeypatch.setattr(gurobipy, "Env", refuse)
    with (
        pytest.raises(SolverError, match=r"no valid licence.*expired.*'auto'"),
        Solver.named("gurobi"),
    ):
        pass
    licences.unavailable("mosek")
    assert capfd.readouterr() == ("", "")


def test_order_of_preference(without, monkeypatch):
    monkeypatch.setattr(native, "preferred", lambda program: True)
    without("mosek", "gurobi")
    assert [choose(p, "auto") for p in (LIFTED, INTEGER.relaxed(), INTEGER)] == [
        "native",
        "clarabel",
        "scip",
    ]
    need("gurobi")
    without("mosek")
    assert choose(INTEGER, "auto") == "gurobi"


@pytest.mark.parametrize(
    ("p", "solver", "cause"),
    [
        (LIFTED, "scip", "no semidefinite"),
        (INTEGER, "clarabel", "no integer"),
        (INTEGER.relaxed(), "native", "no lift"),
    ],
)
def test_named_solver_never_switches(p, solver, cause):
    for call in (lambda: choose(p, solver), lambda: run(p, solver, Options())):
        with pytest.raises(SolverError, match=f"{cause}.*Choose 'auto' or"):
            call()


def test_no_solver_left(without):
    without("gurobi", "mosek", "scip")
    with pytest.raises(SolverError, match=r"No solver.*'scip': absent"):
        choose(INTEGER, "auto")


def test_settings_need_a_named_solver():
    with pytest.raises(ModelError, match="named solver"):
        run(LIFTED, "auto", Options(settings={"max_iter": 5}))


def test_size_limited_gurobi(without):
    need("gurobi")
    if licences.gurobi_allows(201, 0, True):
        pytest.skip("this Gurobi licence covers 201 variables")
    without("mosek")
    fits, too_many = (
        program(
            [-1.0] * n,
            lower=0,
            upper=1,
            integer=True,
            cones=cones([[0] * n] * 2 + [[1] + [0] * (n - 1)], [1, 1, 0], [3]),
        )
        for n in (200, 201)
    )
    assert run(fits, "gurobi", Options()).objective == -200
    with pytest.raises(SolverError, match=r"licence.*201 variables.*'scip'"):
        run(too_many, "gurobi", Options())
    solution = run(too_many, "auto", Options())
    assert (solution.solver, solution.objective) == ("scip", -201)
    assert "'gurobi' was passed over" in solution.notes[0]


def test_lift_outside_the_native_scope(without):
    without("mosek")
    p = replace(LIFTED, cones=cones([[0] * LIFTED.width] * 2, 1, [2]))
    solution = run(p, "auto", Options())
    assert (solution.solver, solution.bound) == ("clarabel", approx(CASE["order1"], rel=1e-5))
    assert "'native' was passed over" in solution.notes[0]


def failing(program, options):
    return Solution(Status.FAILED, "native", bound=-9.0, notes=("It stalled.",))


def too_large(program, options):
    raise TooLargeError("It is too large.")


@pytest.mark.parametrize(
    ("fault", "note"), [(failing, "It stalled."), (too_large, "It is too large.")]
)
def test_auto_moves_on_with_the_time_left(fault, note, monkeypatch, without):
    without("mosek")
    limits, real = [], clarabel.solve
    monkeypatch.setattr(native, "preferred", lambda program: True)
    monkeypatch.setattr(native, "solve", fault)
    monkeypatch.setattr(clarabel, "solve", lambda p, o: limits.append(o.time_limit) or real(p, o))
    solution = run(LIFTED, "auto", Options(time_limit=60))
    assert (solution.status, solution.solver) == ("optimal", "clarabel")
    assert solution.notes == (note, "Solver 'clarabel' was tried next.")
    assert 0 < limits[0] < 60


def test_failure_keeps_the_best_bound(monkeypatch, without):
    without("mosek")
    monkeypatch.setattr(native, "solve", failing)
    monkeypatch.setattr(clarabel, "solve", too_large)
    solution = run(LIFTED, "auto", Options())
    assert (solution.status, solution.point, solution.bound) == ("failed", None, -9)


def test_too_large_for_all(monkeypatch):
    p = lifted(random_svm(300, 120, k=5))
    monkeypatch.setattr(memory, "available_memory", lambda: 2**20)
    monkeypatch.setattr(native, "solve", too_large)
    for solver in ("auto", "clarabel"):
        with pytest.raises(TooLargeError, match="too large"):
            run(p, solver, Options())
    with pytest.raises(TooLargeError, match=r"122 x 122.*needs about [\d.]+ GB"):
        choose(p, "clarabel")


def test_ctrl_c_while_building(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(clarabel, "standard_form", interrupt)
    assert run(random_program(0), "auto", Options()).status == "interrupted"


def test_optional_solvers_load_only_when_asked():
    script = (
        "import sys; from pyomo_stepcvx._solvers import fallback, options, registry;"
        "from pyomo_stepcvx._model.program import Program;"
        "fallback.run(Program.free(1), registry.Solver(), options.Options());"
        "assert not {'mosek', 'gurobipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
