"""Compiled kernels on disk: one file each, which is believed only if its checksum fits.

Numba's own cache raises on a damaged file and in another user's folder, misses an edit to a callee,
and has paths too long for Windows. Here anything wrong is a miss, and the file is written again.
"""

from __future__ import annotations

import atexit
import hashlib
import os
import pickle
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from pyomo_stepcvx._model.version import VERSION

PACKAGE = Path(__file__).resolve().parents[1]
MAY_COMPILE = ContextVar("may_compile", default=True)
"""While this is false, a kernel that is not in the cache raises `NotCached`."""

_IMPORT = re.compile(rf"^from ({PACKAGE.name}[\w.]*) import", re.MULTILINE)
# An edit to these modules cannot change machine code.
_NOT_COMPILED = ("._model.", "._numerics.clock", "._numerics.kernel_cache")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class NotCached(BaseException):
    """Not an `Exception`, which Numba would report as an error of its own."""


class KernelCache:
    """The cache of one function, with the methods that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__module__, function.__qualname__
        code = function.__code__
        self._stamp = f"{VERSION} {code.co_firstlineno}".encode() + _source_digest(code.co_filename)

    @property
    def cache_path(self) -> str:
        return str(cache_folder())

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        with suppress(Exception):
            path = self._path(signature, context)
            stored = path.read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == self._checksum(path, payload):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        if not MAY_COMPILE.get():
            raise NotCached
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        # An address in the machine code would mean nothing to another process.
        if compiled.library.has_dynamic_globals:
            return
        path, payload = self._path(signature, compiled.target_context), dumps(compiled._reduce())
        draft = _unused_name(path.parent)
        with suppress(OSError):
            try:
                draft.write_bytes(self._checksum(path, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, signature: Any, context: Any) -> Path:
        """The source is not in the name, so that an upgrade overwrites what it outdates."""
        import llvmlite
        import numba

        config: Any = numba.config
        compiler = numba.__version__, llvmlite.__version__, config.BOUNDSCHECK, int(config.OPT)
        processor = context.codegen().magic_tuple()
        return cache_file(".nbc", self._name, str(signature), compiler, processor)

    def _checksum(self, path: Path, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + path.name.encode() + payload).digest()


def cache_file(suffix: str, *key: object) -> Path:
    """A short name of this user's and installation's own, so that a folder can be shared."""
    user = os.getuid() if hasattr(os, "getuid") else os.environ.get("USERNAME")
    whole = ascii((user, str(PACKAGE), sys.implementation.cache_tag, key))
    return cache_folder() / (hashlib.sha256(whole.encode()).hexdigest()[:20] + suffix)


@cache
def cache_folder() -> Path:
    """The first writable one of: the user's choice, the package, the user's cache, a temporary."""
    places = [Path(chosen)] if (chosen := os.environ.get("PYOMO_STEPCVX_CACHE")) else []
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.append(Path(chosen, PACKAGE.name))
    places.append(PACKAGE / "__pycache__" / "kernels")
    personal = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with suppress(RuntimeError):
        places.append(Path(personal or Path.home() / ".cache", PACKAGE.name))
    for place in places:
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            # On Windows, `tempfile` answers a refusal by trying billions of other names.
            (probe := _unused_name(place)).write_bytes(b"?")
            probe.unlink()
            return place.absolute()
    with suppress(OSError):
        places.append(Path(tempfile.mkdtemp(prefix=f"{PACKAGE.name}-")))
        atexit.register(shutil.rmtree, places[-1], ignore_errors=True)
    return places[-1]


def _unused_name(folder: Path) -> Path:
    return folder / f"{uuid.uuid4().hex[:20]}.tmp"


@cache
def _source_digest(filename: str) -> bytes:
    """Of a file, and of the modules of this package that it imports from, directly or not."""
    digest, paths = hashlib.sha256(), [Path(filename)]
    for path in paths:
        # A frozen application has no source, and the version stands for it.
        with suppress(OSError):
            digest.update(source := path.read_bytes())
            for name in _IMPORT.findall(source.decode(errors="replace")):
                imported = PACKAGE.parent.joinpath(*name.split(".")).with_suffix(".py")
                if imported not in paths and not any(part in name for part in _NOT_COMPILED):
                    paths.append(imported)
    return digest.digest()
