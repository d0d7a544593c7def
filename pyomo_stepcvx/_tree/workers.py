"""Where packets run: on this process's threads, or on the caller's executor."""

from __future__ import annotations

import time
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from pyomo_stepcvx._numerics.threads import available_cores

Packet = Any
"""Any tree's. Its `run(stop=None)` returns findings, and ends early once `stop[0]` is set."""
Findings = Any

_POLL_SECONDS = 0.02
_MOST_FAILURES = 5
# A packet is overdue after so many seconds, or after so many times the slowest answer so far.
_LEAST_PATIENCE, _PATIENCE_FACTOR = 15.0, 4.0


class _Dispatch(NamedTuple):
    packet: Packet
    is_remote: bool
    sent: float


def _run(packet: Packet) -> Findings:
    return packet.run()


class Workers:
    """Runs packets. One that an executor loses comes back without findings, to be sent again.

    A future may never end, so an overdue packet counts as lost. A silent executor may be dead or
    only slow to start: packets run here until it answers.

    Even one thread is a thread of its own, so that the caller stays free to watch the clock.
    """

    def __init__(self, threads: int | None, executor: Executor | None) -> None:
        self._threads, self._executor = threads or available_cores(), executor
        self._local = ThreadPoolExecutor(min(self._threads, available_cores() * 4), "stepcvx-tree")
        self._stop = np.zeros(1, dtype=np.int64)
        self._running: dict[Future[Findings], _Dispatch] = {}
        self._overdue: dict[Future[Findings], float] = {}
        self._patience, self._last_answer = _LEAST_PATIENCE, time.monotonic()
        self._failures = 0
        self._trouble: str | None = None

    @property
    def notes(self) -> list[str]:
        note = f"The executor {self._trouble}, so the search went on here."
        return [note] if self._trouble else []

    @property
    def is_remote(self) -> bool:
        return self._executor is not None and not self._trouble

    @property
    def slots(self) -> int:
        """How many packets run at once. An executor gets a second lot, to hide its delays."""
        if self._trouble:
            return min(self._threads, available_cores())
        return self._threads * (2 if self.is_remote else 1)

    @property
    def running(self) -> list[Packet]:
        return [dispatch.packet for dispatch in self._running.values()]

    def submit(self, packet: Packet) -> None:
        if self._executor is None or self._trouble:
            future = self._local.submit(packet.run, self._stop)
        else:
            try:
                future = self._executor.submit(_run, packet)
                if not isinstance(future, Future):
                    raise TypeError("submit must return a concurrent.futures.Future")
            except Exception as error:
                future = Future()
                future.set_exception(error)
        self._running[future] = _Dispatch(packet, self.is_remote, time.monotonic())

    def collect(self, at_once: bool = False) -> list[tuple[Packet, Findings | None]]:
        """The packets that have ended or are overdue, after a short wait for one."""
        wait(self._running, 0 if at_once else _POLL_SECONDS, FIRST_COMPLETED)
        for future in [future for future in self._overdue if future.done()]:
            self._take_answer(future, self._overdue.pop(future))
        now = time.monotonic()
        ended = [self._outcome(future) for future in list(self._running) if future.done()]
        for future, (packet, is_remote, sent) in list(self._running.items()):
            if is_remote and now - sent > self._patience:
                # It is not cancelled, since its answer would show that the executor is alive.
                self._overdue[future] = self._running.pop(future).sent
                ended.append((packet, None))
                if now - self._last_answer > self._patience:
                    self._trouble = self._trouble or "did not answer"
        return ended

    def stop(self) -> list[tuple[Packet, Findings | None]]:
        """End every packet now. Threads hand back their work; an executor is not waited for."""
        self._stop[0] = 1
        abandoned: list[tuple[Packet, Findings | None]] = []
        for future, (packet, is_remote, _) in list(self._running.items()):
            if is_remote:
                future.cancel()
                abandoned.append((packet, None))
                del self._running[future]
        ended = [self._outcome(future) for future in list(self._running)]
        self._stop[0] = 0
        return abandoned + ended

    def close(self) -> None:
        self._stop[0] = 1
        for future in (*self._running, *self._overdue):
            future.cancel()
        self._local.shutdown(wait=False)

    def _outcome(self, future: Future[Findings]) -> tuple[Packet, Findings | None]:
        packet, is_remote, sent = self._running.pop(future)
        return packet, self._take_answer(future, sent) if is_remote else future.result()

    def _take_answer(self, future: Future[Findings], sent: float) -> Findings | None:
        """What the executor found, if anything, and what that says about the executor."""
        if future.cancelled() or future.exception():
            self._failures += 1
            if self._executor is not None and self._failures >= _MOST_FAILURES + self.slots:
                cause = "cancelled" if future.cancelled() else repr(future.exception())
                self._executor, self._trouble = None, f"kept failing ({cause})"
            return None
        self._failures, self._last_answer = 0, time.monotonic()
        self._patience = max(self._patience, _PATIENCE_FACTOR * (self._last_answer - sent))
        if self._executor is not None:
            self._trouble = None
        return future.result()
