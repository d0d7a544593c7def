"""A mixed-integer solve on a thread of its own, so that it can wait with its tree intact."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._solvers.exchange import Exchange
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

_SLICE_SECONDS = 0.01
# On Windows, only a wait that times out lets Ctrl-C through.
_POLL_SECONDS = 0.1


class PausableSolve:
    """It starts at once, and waits at its first callback. Always call `finish`."""

    def __init__(self, program: Program, solver: Solver, options: Options) -> None:
        self.exchange = Exchange()
        self._gate = self.exchange.gate
        self._gate.open(0.0)
        pool = ThreadPoolExecutor(1, "stepcvx-solver")
        self._outcome = pool.submit(run, program, solver, replace(options, exchange=self.exchange))
        self._outcome.add_done_callback(self._wake)
        pool.shutdown(wait=False)
        self._reported = 0.0

    def advance(self, by_work: bool) -> float | None:
        """Let it work for a moment, timed or counted. Its nominal seconds; `None` at its end."""
        gate = self._gate
        if by_work:
            self._wait()
            gate.open(gate.work + _SLICE_SECONDS)
            self._wait()
        else:
            gate.open(math.inf)
            with gate.changed:
                gate.changed.wait_for(self._outcome.done, _SLICE_SECONDS)
        before, self._reported = self._reported, gate.work
        return None if self._outcome.done() else self._reported - before

    def pause(self) -> None:
        self._gate.allowance = -math.inf
        self._wait()

    def finish(self) -> Solution:
        """Its outcome. If it has not ended, it does so now, as at a time limit."""
        self._gate.dismiss()
        return self._outcome.result()

    def _wait(self) -> None:
        with self._gate.changed:
            while not self._gate.is_held and not self._outcome.done():
                self._gate.changed.wait(_POLL_SECONDS)

    def _wake(self, _: object) -> None:
        with self._gate.changed:
            self._gate.changed.notify_all()
