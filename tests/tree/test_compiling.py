"""Nothing waits for the first compilation, and the cache finds a place."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_stepcvx as sc
from benchmarks import families
from pyomo_stepcvx._numerics import compiled
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree import KERNELS
from tests.models import build, enumerated_optimum, random_instance

TINY_KERNEL = """
from pyomo_stepcvx._numerics.compiled import kernel

@kernel
def twice(x):
    return 2 * x

def warm_up():
    twice(1.0)
"""


@pytest.fixture
def still_compiling(monkeypatch):
    class Child:
        def poll(self):
            return None

    monkeypatch.setattr(KERNELS, "_module", None)
    monkeypatch.setattr(KERNELS, "_child", Child())
    monkeypatch.setattr(KERNELS, "ready", lambda: False)


@pytest.fixture
def forgotten_places():
    caches = compiled._cache_root, compiled._cache_folder
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def test_importing_loads_no_compiler():
    check = "import sys, pyomo_stepcvx; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_an_easy_model_is_solved_meanwhile_and_the_notes_say_so(still_compiling):
    case = random_instance(3, rows=6, budget=2)
    result = sc.solve(build(case))
    assert result.objective == pytest.approx(enumerated_optimum(case), rel=1e-4)
    assert result.status == "optimal" and "not yet ready" in result.notes[0]


def test_the_time_limit_ends_the_wait_with_a_point_and_a_bound(still_compiling):
    result = sc.solve(families.svm(40, 12, 1.0, 12).model(), solver="native", time_limit=1.5)
    assert result.status == "feasible" and 0 < result.bound < result.objective


def test_a_child_process_fills_the_cache(monkeypatch, tmp_path, forgotten_places):
    (tmp_path / "tiny_kernel.py").write_text(TINY_KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYOMO_STEPCVX_CACHE", str(tmp_path / "cache"))
    kernels = compiled.Kernels("tiny_kernel")
    assert not kernels.ready() and not kernels.wait(Clock(0))
    assert kernels.module.twice(4.0) == 8.0
    assert kernels.module.twice.stats.cache_hits and compiled.Kernels("tiny_kernel").ready()


def test_a_read_only_install_caches_with_the_user(monkeypatch, tmp_path, forgotten_places):
    # A file in a folder's place refuses writes even to root.
    (package := tmp_path / "pyomo_stepcvx").touch()
    monkeypatch.setattr(compiled, "_PACKAGE", package)
    for name in ("PYOMO_STEPCVX_CACHE", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert compiled._cache_root().parent == tmp_path / "home"

    compiled._cache_root.cache_clear()
    monkeypatch.setenv("XDG_CACHE_HOME", str(package))
    assert os.access(place := compiled._cache_root(), os.W_OK)
    assert Path(tmp_path) not in place.parents
