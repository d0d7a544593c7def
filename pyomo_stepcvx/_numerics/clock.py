"""The time limit and Ctrl-C, also for a solver that runs outside Python."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from types import FrameType

from pyomo_stepcvx._model.solution import Status


class Clock:
    """Tells a solver's callback when to stop. It starts when it is made."""

    def __init__(
        self, time_limit: float = math.inf, is_dismissed: Callable[[], bool] = lambda: False
    ) -> None:
        self.interrupted = self._is_in_python = False
        self._is_dismissed = is_dismissed
        self.restart(time_limit)

    def restart(self, time_limit: float) -> None:
        self._deadline = time.monotonic() + time_limit

    @property
    def remaining(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    @property
    def should_stop(self) -> bool:
        return self.interrupted or self._is_dismissed() or not self.remaining

    @property
    def stop_status(self) -> Status:
        return Status.INTERRUPTED if self.interrupted else Status.TIME_LIMIT

    def check(self) -> None:
        """End the enclosing `until_stopped` block if it is time to stop."""
        if self.should_stop:
            raise TimeoutError

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """For work in Python, which Ctrl-C or `check` ends at once. `stop_status` says which.

        That holds inside `deferring_interrupts` too.
        """
        was_in_python = self._is_in_python
        try:
            self._is_in_python = True
            yield
        except TimeoutError:
            pass
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            self._is_in_python = was_in_python

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into `interrupted`: raised in a callback, it would be printed and lost."""
        previous = signal.getsignal(signal.SIGINT)

        def note(number: int, frame: FrameType | None) -> None:
            self.interrupted = True
            if callable(previous):
                with nullcontext() if self._is_in_python else suppress(KeyboardInterrupt):
                    previous(number, frame)

        ours = callable(previous) and threading.current_thread() is threading.main_thread()
        was_in_python, self._is_in_python = self._is_in_python, False
        if ours:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            self._is_in_python = was_in_python
            if ours:
                signal.signal(signal.SIGINT, previous)
