"""A damaged, foreign or stale cache costs time and nothing else. The kernel here is a tiny one."""

import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numba
import pytest

from pyomo_stepcvx._numerics import compiled, kernel_cache
from pyomo_stepcvx._numerics.clock import Clock

TINY_KERNEL = """
from pyomo_stepcvx._numerics.compiled import inner_kernel, kernel

@inner_kernel
def factor():
    return 2

@kernel
def twice(x):
    return factor() * x

def warm_up():
    twice(1.0)
"""


@pytest.fixture
def folder(monkeypatch, tmp_path):
    (tmp_path / "tiny_kernel.py").write_text(TINY_KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYOMO_STEPCVX_CACHE", str(tmp_path / "cache"))
    kernel_cache.cache_folder.cache_clear()
    yield tmp_path / "cache"
    kernel_cache.cache_folder.cache_clear()


@pytest.fixture
def children(monkeypatch, folder):
    """The child processes that were asked for. Each has ended, having done nothing."""
    started = []

    def start(name):
        started.append(SimpleNamespace(returncode=1))
        started[-1].poll = lambda child=started[-1]: child.returncode
        return started[-1]

    monkeypatch.setattr(compiled, "_compiling_process", start)
    monkeypatch.setattr(compiled.gc, "disable", lambda: None)
    return started


def next_run():
    """The kernels as a new process finds them."""
    sys.modules.pop("tiny_kernel", None)
    kernel_cache._source_digest.cache_clear()
    return compiled.Kernels("tiny_kernel")


def fill():
    next_run()
    compiled.fill_cache("tiny_kernel")
    assert next_run().ready()


def assert_compiles_again(children, answer=8.0):
    kernels = next_run()
    kernels.start()
    assert not kernels.ready() and not kernels.ready() and len(children) == 1
    assert kernels.module.twice(4.0) == answer


def refuse_writes(monkeypatch, folder):
    """As permissions would, were the tests never run as root."""

    def write_bytes(path, data, real=Path.write_bytes):
        if folder in path.parents:
            raise PermissionError(path)
        return real(path, data)

    monkeypatch.setattr(Path, "write_bytes", write_bytes)


def test_a_child_process_fills_the_cache(folder):
    kernels = next_run()
    assert not kernels.ready() and not kernels.wait(Clock(0))
    assert kernels.module.twice(4.0) == 8.0
    assert kernels.module.twice.stats.cache_hits and next_run().ready()


DAMAGE = {
    "empty": lambda stored, other: b"",
    "truncated": lambda stored, other: stored[: len(stored) // 2],
    "one bit of machine code": lambda stored, other: (
        stored[:400] + bytes([stored[400] ^ 1]) + stored[401:]
    ),
    "another kernel's": lambda stored, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_written_again(damage, folder, children):
    fill()
    files = {path: path.read_bytes() for path in folder.glob("*.nbc")}
    for path, other in zip(files, reversed(files.values()), strict=True):
        path.write_bytes(DAMAGE[damage](files[path], other))
    assert_compiles_again(children)
    assert next_run().ready()


def test_files_that_can_be_neither_read_nor_replaced_are_done_without(folder, children):
    fill()
    for path in list(folder.iterdir()):
        path.unlink()
        path.mkdir()
    next_run()
    compiled.fill_cache("tiny_kernel")
    assert_compiles_again(children)
    assert not list(folder.glob("*.tmp"))


def test_a_cache_that_is_deleted_in_use_is_done_without(folder, children):
    fill()
    shutil.rmtree(folder)
    assert_compiles_again(children)


def test_another_users_files_are_left_alone(monkeypatch, folder, children):
    fill()
    theirs = {path: path.stat().st_ino for path in folder.iterdir()}
    monkeypatch.setattr(os, "getuid", lambda: -1, raising=False)
    assert_compiles_again(children)
    assert next_run().ready() and theirs == {path: path.stat().st_ino for path in theirs}


@pytest.mark.parametrize("change", ["numba", "processor", "bounds checking"])
def test_another_compiler_begins_at_once_and_keeps_files_of_its_own(change, monkeypatch, children):
    fill()
    codegen = type(numba.core.registry.cpu_target.target_context.codegen())
    changes = {
        "numba": (numba, "__version__", "99.0"),
        "processor": (codegen, "magic_tuple", lambda self: ("another", "processor", "")),
        "bounds checking": (numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK),
    }
    with monkeypatch.context() as patch:
        patch.setattr(*changes[change])
        assert_compiles_again(children)
    assert next_run().ready()


def test_an_edit_to_a_callee_replaces_the_files(tmp_path, folder, children):
    fill()
    before = set(folder.iterdir())
    (tmp_path / "tiny_kernel.py").write_text(TINY_KERNEL.replace("return 2", "return 3"))
    assert_compiles_again(children, answer=12.0)
    assert set(folder.iterdir()) == before


def test_an_edit_to_an_imported_module_counts(monkeypatch, tmp_path):
    monkeypatch.setattr(kernel_cache, "PACKAGE", package := tmp_path / "pyomo_stepcvx")
    package.mkdir()
    (package / "outer.py").write_text("from pyomo_stepcvx.middle import x")
    (package / "middle.py").write_text("from pyomo_stepcvx.inner import x")
    digests = set()
    for value in (1, 2):
        (package / "inner.py").write_text(f"x = {value}")
        digests.add(kernel_cache._source_digest.__wrapped__(str(package / "outer.py")))
    assert len(digests) == 2


def test_closures_do_not_share_a_file(folder):
    def times(factor):
        return compiled.kernel(lambda x: factor * x)

    assert (times(2)(1), times(3)(1)) == (2, 3)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_waits_for_a_child_of_its_own(monkeypatch, children):
    kernels = next_run()
    kernels.start()
    # In the worker the parent's child looks ended, as this one does.
    if not (worker := os.fork()):
        try:
            kernels.start()
            children[-1].returncode = None
            monkeypatch.setattr(compiled.time, "sleep", lambda _: setattr(clock, "interrupted", 1))
            os._exit(int(kernels.wait(clock := Clock()) or len(children) != 2))
        finally:
            os._exit(2)
    assert os.waitpid(worker, 0)[1] == 0


def test_ctrl_c_ends_a_compilation_that_no_child_could_do(monkeypatch, children):
    def press(name):
        if not kernel_cache.MAY_COMPILE.get():
            raise kernel_cache.NotCached
        signal.raise_signal(signal.SIGINT)
        pytest.fail("The compilation went on.")

    monkeypatch.setattr(compiled, "_warmed_up", press)
    with (clock := Clock()).deferring_interrupts():
        assert not next_run().wait(clock) and clock.interrupted
    with pytest.raises(KeyboardInterrupt):
        _ = next_run().module


def test_paths_fit_windows_wherever_the_package_does(folder, children):
    fill()
    package = PureWindowsPath(r"C:\Users\firstname.lastname\AppData\Local\Programs\Python")
    package /= r"Python312\Lib\site-packages\pyomo_stepcvx"
    names = [path.relative_to(folder) for path in folder.rglob("*")]
    longest = max(len(str(package / "__pycache__" / "kernels" / name)) for name in names)
    assert longest < len(str(package / "_solvers/low_rank/descent/__pycache__/hessian_models.pyc"))


def test_a_folder_that_refuses_is_asked_once(monkeypatch, tmp_path, folder):
    """On Windows, `tempfile` would go on trying there."""
    monkeypatch.setattr(tempfile, "_mkstemp_inner", None)
    monkeypatch.setattr(tempfile, "TemporaryFile", None)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    refuse_writes(monkeypatch, folder)
    fill()
    assert list((tmp_path / "numba").rglob("*.nbc")) and not list(folder.iterdir())


def test_a_read_only_install_caches_with_the_user(monkeypatch, tmp_path, folder, children):
    # A file in a folder's place refuses writes even to root.
    (package := tmp_path / "pyomo_stepcvx").touch()
    monkeypatch.setattr(kernel_cache, "PACKAGE", package)
    for name in ("PYOMO_STEPCVX_CACHE", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert kernel_cache.cache_folder().parent == tmp_path / "home"

    kernel_cache.cache_folder.cache_clear()
    monkeypatch.setenv("XDG_CACHE_HOME", str(package))
    assert os.access(place := kernel_cache.cache_folder(), os.W_OK)
    assert tmp_path not in place.parents

    kernel_cache.cache_folder.cache_clear()
    monkeypatch.setattr(tempfile, "tempdir", str(package))
    assert_compiles_again(children)
