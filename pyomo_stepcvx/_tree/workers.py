"""Where packets run: on this process's threads, or on the caller's executor."""

from __future__ import annotations

import os
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait

import numpy as np

from pyomo_stepcvx._tree.packets import Findings, Packet

_POLL_SECONDS = 0.02
_MOST_FAILURES = 5


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """Runs packets. One that an executor loses comes back without findings, to be sent again.

    Even one thread is a thread of its own, so that the caller stays free to watch the clock.
    """

    def __init__(self, threads: int | None, executor: Executor | None) -> None:
        self.notes: list[str] = []
        self._threads, self._executor = threads or available_cores(), executor
        self._local = ThreadPoolExecutor(min(self._threads, available_cores() * 4), "stepcvx-tree")
        self._stop = np.zeros(1, dtype=np.int64)
        self._running: dict[Future[Findings], tuple[Packet, bool]] = {}
        self._failures = 0

    @property
    def is_remote(self) -> bool:
        return self._executor is not None

    @property
    def slots(self) -> int:
        """How many packets run at once. An executor gets a second lot, to hide its delays."""
        return self._threads * (2 if self.is_remote else 1)

    @property
    def running(self) -> list[Packet]:
        return [packet for packet, _ in self._running.values()]

    def submit(self, packet: Packet) -> None:
        if self._executor is None:
            future = self._local.submit(packet.run, self._stop)
        else:
            try:
                future = self._executor.submit(Packet.run, packet)
            except Exception as error:
                future = Future()
                future.set_exception(error)
        self._running[future] = packet, self.is_remote

    def collect(self) -> list[tuple[Packet, Findings | None]]:
        """The packets that have ended, after a short wait for one."""
        wait(self._running, _POLL_SECONDS, FIRST_COMPLETED)
        return [self._outcome(future) for future in list(self._running) if future.done()]

    def stop(self) -> list[tuple[Packet, Findings | None]]:
        """End every packet now. Threads hand back their work; an executor is not waited for."""
        self._stop[0] = 1
        abandoned: list[tuple[Packet, Findings | None]] = []
        for future, (packet, is_remote) in list(self._running.items()):
            if is_remote:
                future.cancel()
                abandoned.append((packet, None))
                del self._running[future]
        ended = [self._outcome(future) for future in list(self._running)]
        self._stop[0] = 0
        return abandoned + ended

    def close(self) -> None:
        self._stop[0] = 1
        for future in self._running:
            future.cancel()
        self._local.shutdown(wait=False)

    def _outcome(self, future: Future[Findings]) -> tuple[Packet, Findings | None]:
        packet, is_remote = self._running.pop(future)
        if not is_remote or not (future.cancelled() or future.exception()):
            self._failures = 0
            return packet, future.result()
        self._failures += 1
        if self.is_remote and self._failures >= _MOST_FAILURES + self.slots:
            cause = "cancelled" if future.cancelled() else repr(future.exception())
            self.notes.append(f"The executor kept failing ({cause}), so the search went on here.")
            self._executor, self._threads = None, min(self._threads, available_cores())
        return packet, None
