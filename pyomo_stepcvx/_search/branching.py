"""Hand a program to a branch-and-bound solver, in one of two forms, and measure how it fares."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import run


@dataclass
class Trace:
    """The solver's own bound over time, and its latest incumbent."""

    seconds: list[float] = field(default_factory=lambda: [0.0])
    bounds: list[float] = field(default_factory=lambda: [-math.inf])
    incumbent: float = math.inf

    def projected(self, horizon: float) -> float:
        """The bound after `horizon` seconds, if each doubling of time gains as much as the last."""
        now, bound = self.seconds[-1], self.bounds[-1]
        halfway = self.bounds[max(int(np.searchsorted(self.seconds, now / 2)) - 1, 0)]
        if not math.isfinite(halfway) or horizon <= now:
            return bound
        return bound + (bound - halfway) * math.log2(horizon / now)


def branch(
    program: Program,
    solver: str,
    options: Options,
    record: Record,
    stage: str,
    give_up: Callable[[Trace], bool] | None = None,
) -> tuple[Solution, Trace]:
    """Run from the incumbent until solved, out of time, or `give_up` says so."""
    started, trace = time.monotonic(), Trace()

    def monitor(incumbent: float, bound: float) -> bool:
        trace.seconds.append(time.monotonic() - started)
        trace.bounds.append(bound)
        trace.incumbent = min(incumbent, record.objective)
        record.show(stage, incumbent, bound)
        # A bound from an earlier stage may already prove the solver's incumbent.
        proved = incumbent - record.bound <= options.gap * abs(incumbent) < math.inf
        return proved or bool(give_up and give_up(trace))

    start = None
    if record.point is not None:
        start = np.r_[record.point, np.full(program.width - len(record.point), np.nan)]
    return run(program, solver, replace(options, start=start, monitor=monitor)), trace


def with_indicators(program: Program) -> Program:
    """Each big-M row also as a logical constraint, which no integrality tolerance can weaken."""
    bounded = program.steps[np.isfinite(program.steps.big_m)]
    logical = replace(bounded, big_m=np.full(len(bounded), np.inf))
    return replace(program, steps=Steps.stack([program.steps, logical]))
