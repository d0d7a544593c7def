"""Numba kernels: their decorators, and a first compilation that blocks nobody.

A module of kernels imports Numba, so it is only ever imported through `Kernels`. It defines
`warm_up()`, which calls each kernel that Python calls, on a tiny input of the real types. A child
process runs that to fill the cache, and the time limit and Ctrl-C stay with the caller.
"""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.kernel_cache import (
    MAY_COMPILE,
    PACKAGE,
    KernelCache,
    NotCached,
    cache_file,
    cache_folder,
)

Function = TypeVar("Function", bound=Callable[..., Any])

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

    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    # What a closure holds is compiled in, and is not in its source.
    if not function.__closure__:
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def compiler_refusal() -> str | None:
    """Why no kernel can run in this process, as a clause. This does not import Numba."""
    setting = os.environ.get("NUMBA_DISABLE_JIT", "0")
    with suppress(ValueError):
        if int(getattr(sys.modules.get("numba.core.config"), "DISABLE_JIT", setting)):
            return "Numba's compiler is switched off (NUMBA_DISABLE_JIT)"
    return None


class Kernels:
    """The kernels of one module, named in full. Making this imports and compiles nothing."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._module: ModuleType | None = None
        self._child: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._disown)

    @property
    def is_loaded(self) -> bool:
        return self._module is not None

    def ready(self) -> bool:
        """Whether they can run now. This loads them, or else has a child begin to compile."""
        with self._lock:
            if self._module is None and not self._is_compiling() and not compiler_refusal():
                token = MAY_COMPILE.set(False)
                try:
                    self._module = _warmed_up(self._name)
                except NotCached:
                    self._start_child()
                finally:
                    MAY_COMPILE.reset(token)
            return self._module is not None

    def start(self) -> None:
        """Begin to compile if nobody ever has, and return at once. `ready` finds any other miss."""
        with self._lock:
            if self._module is None and not os.path.exists(_lock_file(self._name)):
                self._start_child()

    def wait(self, clock: Clock) -> bool:
        """Compile if need be. False if the clock stops first; a child then goes on compiling."""
        self.start()
        while not self.ready():
            if reason := compiler_refusal():
                raise SolverError(f"The compiled kernels cannot run: {reason}. Switch it on.")
            if clock.should_stop:
                return False
            if self._is_compiling():
                time.sleep(_POLL_SECONDS)
            else:
                # If no child could fill the cache, this compiles here, and any error shows.
                with clock.until_stopped():
                    self._module = _warmed_up(self._name)
        return True

    @property
    def module(self) -> Any:
        """The module, after waiting for it without a time limit."""
        if self._module is None and not self.wait(Clock()):
            raise KeyboardInterrupt
        return self._module

    def _is_compiling(self) -> bool:
        return self._child is not None and self._child.poll() is None

    def _start_child(self) -> None:
        """Once: a second child would fail as the first did."""
        has_interpreter = sys.executable and not getattr(sys, "frozen", False)
        if self._child is None and has_interpreter and not compiler_refusal():
            with suppress(OSError):
                self._child = _compiling_process(self._name)

    def _disown(self) -> None:
        """After a fork, the child and the lock are another process's."""
        if self._child is not None:
            # It counts as ended here, so that dropping it gives no warning.
            self._child.returncode = 0
        self._child, self._lock = None, threading.RLock()


def _warmed_up(name: str) -> ModuleType | None:
    module = importlib.import_module(name)
    # Numba reads its file of settings only when it is imported.
    if compiler_refusal():
        return None
    module.warm_up()
    return module


def _compiling_process(name: str) -> subprocess.Popen[bytes]:
    paths = os.pathsep.join(map(str, [PACKAGE.parent, *filter(None, sys.path)]))
    # In a session, or on Windows a hidden console, of its own it outlives Ctrl-C and a short
    # script, so the next run is ready.
    child = subprocess.Popen(
        [sys.executable, "-c", f"from {__name__} import fill_cache; fill_cache({name!r})"],
        env={**os.environ, "PYTHONPATH": paths, "PYOMO_STEPCVX_CACHE": str(cache_folder())},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    atexit.register(warnings.filterwarnings, "ignore", f"subprocess {child.pid} is still running")
    return child


def fill_cache(name: str) -> None:
    """Compile a module's kernels here. Processes take turns, so only the first does the work."""
    # Numba makes millions of objects, and this process is about to end.
    gc.disable()
    with ExitStack() as held:
        with suppress(ImportError, OSError):
            lock = held.enter_context(open(_lock_file(name), "w"))
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        _warmed_up(name)


def _lock_file(name: str) -> Path:
    return cache_file(".lock", name)
