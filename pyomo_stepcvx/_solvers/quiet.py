"""Keep what compiled solvers write straight to standard error off the terminal.

SoPlex, SCIP's error handler and a panic in Clarabel all ignore their solver's own switch for
output. The stream belongs to the whole process, so whatever else arrives on it is passed on.
"""

import io
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress

_NOISE = re.compile(
    r"""^Cannot\ set\ \w+\ tolerance\ to\ small\ value.*\n     # SoPlex
    | ^(?:[EIWX][A-Z]{4,5}\d\d|EMAISM:)\ .*\n
    | ^\[[\w./\\-]+:\d+\]\ ERROR:.*\n                          # SCIP
    | ^\n?thread\ '.*panicked\ at\ .*\n.*\n(?:note:.*\n)?      # Rust
    """,
    re.MULTILINE | re.VERBOSE,
)


class _Diversion:
    """Standard error in a temporary file, for as long as any thread is in a solver."""

    def __init__(self) -> None:
        self._lock, self._users = threading.RLock(), 0
        self._undo = ExitStack()
        self._file: io.TextIOWrapper | None = None

    def begin(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                # Without a temporary folder, or a standard error, nothing is diverted.
                with suppress(OSError), ExitStack() as undo:
                    self._divert(undo)
                    self._undo = undo.pop_all()

    def end(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                text, self._file = self._new_text(), None
                self._undo.close()
                if text and sys.stderr:
                    sys.stderr.write(text)

    def _divert(self, undo: ExitStack) -> None:
        raw = undo.enter_context(tempfile.TemporaryFile("a+b", buffering=0))  # noqa: SIM115
        saved = os.dup(2)
        undo.callback(os.close, saved)
        os.dup2(raw.fileno(), 2)
        undo.callback(os.dup2, saved, 2)
        text = io.TextIOWrapper(raw, "utf-8", "replace", write_through=True)
        self._file = undo.enter_context(text)
        # Once any SCIP model has sent its log through Python, all send their errors that way.
        undo.enter_context(redirect_stderr(self._file))

    def _new_text(self) -> str:
        if self._file is None:
            return ""
        self._file.seek(0)
        return _NOISE.sub("", self._file.read())


_DIVERSION = _Diversion()


@contextmanager
def quietly(tee: bool) -> Iterator[None]:
    """Unless `tee`, drop the solvers' lines. Any others appear when the last solver returns."""
    if tee:
        yield
        return
    _DIVERSION.begin()
    try:
        yield
    finally:
        _DIVERSION.end()
