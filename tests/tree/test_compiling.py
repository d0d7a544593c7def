"""Nothing waits for the first compilation, or needs the compiler."""

import sys

import numba
import pytest

import pyomo_stepcvx as sc
from benchmarks import families
from pyomo_stepcvx._numerics import compiled
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree import KERNELS
from tests.models import build, enumerated_optimum, random_instance


@pytest.fixture
def still_compiling(monkeypatch):
    class Child:
        def poll(self):
            return None

    monkeypatch.setattr(KERNELS, "_module", None)
    monkeypatch.setattr(KERNELS, "_child", Child())
    monkeypatch.setattr(KERNELS, "ready", lambda: False)


def test_an_easy_model_is_solved_meanwhile_and_the_notes_say_so(still_compiling):
    case = random_instance(3, rows=6, budget=2)
    result = sc.solve(build(case))
    assert result.objective == pytest.approx(enumerated_optimum(case), rel=1e-4)
    assert result.status == "optimal" and "not yet ready" in result.notes[0]


def test_the_time_limit_ends_the_wait_with_a_point_and_a_bound(still_compiling):
    result = sc.solve(families.svm(40, 12, 1.0, 12).model(), solver="native", time_limit=1.5)
    assert result.status == "feasible" and 0 < result.bound < result.objective


@pytest.mark.parametrize("solver", ["auto", "native"])
def test_with_the_compiler_off_another_solver_branches(solver, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setattr(KERNELS, "_module", None)
    case = random_instance(3, rows=6, budget=2)
    result = sc.solve(build(case), solver=solver)
    assert result.objective == pytest.approx(enumerated_optimum(case), rel=1e-4)
    assert result.status == "optimal" and not KERNELS.ready()
    assert solver == "auto" or "NUMBA_DISABLE_JIT" in result.notes[0]
    with pytest.raises(sc.SolverError, match="NUMBA_DISABLE_JIT"):
        KERNELS.wait(Clock())


@pytest.mark.parametrize(("setting", "is_off"), [("1", True), ("0", False), ("", False)])
def test_that_is_known_before_numba_is_imported(setting, is_off, monkeypatch):
    monkeypatch.delitem(sys.modules, "numba.core.config")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", setting)
    assert bool(compiled.compiler_refusal()) == is_off
