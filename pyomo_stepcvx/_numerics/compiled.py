"""Numba kernels: their decorator, their disk cache, and a first compilation that blocks nobody.

A module of kernels imports Numba, so it is only ever imported through `Kernels`. It defines
`warm_up()`, which calls each kernel that Python calls, on a tiny input of the real types. A child
process runs that to fill the cache, and the time limit and Ctrl-C stay with the caller.
"""

from __future__ import annotations

import atexit
import gc
import hashlib
import importlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from pyomo_stepcvx._numerics.clock import Clock

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(rf"^from ({_PACKAGE.name}[\w.]*) import", re.MULTILINE)
# Modules that only name types: an edit to them cannot change machine code.
_NOT_COMPILED = ("._model.", "._numerics.clock")
_POLL_SECONDS = 0.02
# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It releases the GIL, and is cached on disk."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call, which makes it quicker to compile.

    It may not allocate or return arrays; in exchange, passing arrays counts no references.
    """
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """An `inner_kernel` so short that it is always inlined."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    import numba

    config: Any = numba.config
    # Numba reads this setting once for each function, when it is decorated.
    previous, config.CACHE_DIR = config.CACHE_DIR, str(_cache_folder(function.__module__))
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    finally:
        config.CACHE_DIR = previous


class Kernels:
    """The kernels of one module, named in full. Making this imports and compiles nothing."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._module: ModuleType | None = None
        self._child: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()

    @property
    def is_loaded(self) -> bool:
        return self._module is not None

    def ready(self) -> bool:
        """Whether they can run now. This loads them from the cache, but never compiles."""
        with self._lock:
            if self._module is None and _marker(self._name).exists():
                try:
                    with _refusing_to_compile():
                        self._module = _warmed_up(self._name)
                except _NotCached:
                    # The cache was filled for another processor or another release of Numba.
                    _marker(self._name).unlink(missing_ok=True)
            return self._module is not None

    def start(self) -> None:
        """Begin to compile, unless that is done or under way, and return at once."""
        with self._lock:
            if self._module or self._child or _marker(self._name).exists():
                return
            with suppress(OSError):
                self._child = _start_child(self._name)

    def wait(self, clock: Clock) -> bool:
        """Compile if need be. False if the clock stops first; the compilation then goes on."""
        while not self.ready():
            self.start()
            if clock.should_stop:
                return False
            if self._child is not None and self._child.poll() is None:
                time.sleep(_POLL_SECONDS)
            elif not self.ready():
                # No child could do it, as in a frozen application. Any error shows here.
                self._module = _warmed_up(self._name)
        return True

    @property
    def module(self) -> Any:
        """The module, after waiting for it without a time limit."""
        if self._module is None:
            self.wait(Clock())
        return self._module


class _NotCached(BaseException):
    """Not an `Exception`, which Numba would report as an error of its own."""


@contextmanager
def _refusing_to_compile() -> Iterator[None]:
    from numba.core import event

    thread = threading.get_ident()

    class Refusal(event.Listener):
        def on_start(self, started: Any) -> None:
            ours = started.data["dispatcher"].py_func.__module__.startswith(_PACKAGE.name)
            if ours and threading.get_ident() == thread:
                raise _NotCached

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Refusal()):
        yield


def _warmed_up(name: str) -> ModuleType:
    module = importlib.import_module(name)
    module.warm_up()
    return module


def _start_child(name: str) -> subprocess.Popen[bytes]:
    if getattr(sys, "frozen", False) or not sys.executable:
        raise OSError("There is no interpreter to start.")
    paths = os.pathsep.join([str(_PACKAGE.parent), *filter(None, sys.path)])
    # In a session of its own it outlives Ctrl-C and a short script, so the next run is ready.
    child = subprocess.Popen(
        [sys.executable, "-c", f"from {__name__} import fill_cache; fill_cache({name!r})"],
        env={**os.environ, "PYTHONPATH": paths, "PYOMO_STEPCVX_CACHE": str(_cache_root())},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    atexit.register(warnings.filterwarnings, "ignore", f"subprocess {child.pid} is still running")
    return child


def fill_cache(name: str) -> None:
    """Compile a module's kernels here. Processes take turns, so only the first does the work."""
    # Numba makes millions of objects, and this process is about to end.
    gc.disable()
    with open(_cache_folder(name) / "lock", "w") as lock:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        _warmed_up(name)
        _marker(name).touch()


def _marker(name: str) -> Path:
    return _cache_folder(name) / "ready"


@cache
def _cache_folder(name: str) -> Path:
    """Named after the source, since Numba misses an edit to a callee or constant elsewhere."""
    digest = hashlib.sha256()
    for _, text in sorted(_sources(name, {}).items()):
        digest.update(text.encode())
    parent = _cache_root() / sys.implementation.cache_tag / name.partition(".")[2]
    folder = parent / digest.hexdigest()[:16]
    if not folder.exists():
        for outdated in parent.glob("*"):
            if outdated != folder:
                shutil.rmtree(outdated, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def _sources(name: str, found: dict[str, str]) -> dict[str, str]:
    """The text of a module, and of the modules of this package that it imports from."""
    path = _PACKAGE.parent.joinpath(*name.split(".")).with_suffix(".py")
    if name not in found and path.exists() and not any(part in name for part in _NOT_COMPILED):
        found[name] = path.read_text(encoding="utf-8")
        for imported in _IMPORT.findall(found[name]):
            _sources(imported, found)
    return found


@cache
def _cache_root() -> Path:
    """The first writable one of: the user's choice, the package, the user's cache, a temporary."""
    install = f"{_PACKAGE.name}-{hashlib.sha256(bytes(_PACKAGE)).hexdigest()[:12]}"
    places = [Path(chosen)] if (chosen := os.environ.get("PYOMO_STEPCVX_CACHE")) else []
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.append(Path(chosen, install))
    places.append(_PACKAGE / "__pycache__" / "kernels")
    personal = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with suppress(RuntimeError):
        places.append(Path(personal or Path.home() / ".cache", install))
    for place in places:
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
            return place
    temporary = tempfile.mkdtemp(prefix=f"{install}-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)
