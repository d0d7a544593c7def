"""What a caller may ask of any back end."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP, RELAXED_GAP, ROUGH_GAP
from pyomo_stepcvx._solvers.exchange import Exchange
from pyomo_stepcvx._solvers.licences import Licences


@dataclass(frozen=True, eq=False)
class Options:
    """Settings for one solve.

    Attributes:
        time_limit: Seconds from the call, building the solver's model included.
        tee: Print the solver's log on `sys.stdout`, if there is one. Otherwise nothing is printed.
        gap: The relative gap at which a mixed-integer solve stops.
        absolute_gap: It also stops once the objective is within this of the bound.
        seed: For the solver's random choices.
        threads: How many the solver may use; by default it decides.
        settings: The solver's own parameters, by its own names. They override ours.
        start: A feasible point for a mixed-integer solve; NaN where a value is unknown.
        exchange: Pauses a mixed-integer solve, or ends it as the time limit would, and trades
            points with it.
        previous: The solution of a related program with the same variables and the same lifted
            rows, which may differ in its sides, bounds, costs, subsets and products. It is only
            a hint: a back end may ignore it, and the answer does not depend on it.
        on_iterate: A back end that can, calls it with a nearly optimal iterate and that iterate's
            accuracy. Returning true ends the solve as the time limit would.
        rough: Three or four digits will do, as for a guide to a heuristic. Bounds stay valid.
        careful: Use safer and slower settings, since an attempt without them has failed.
        near: That attempt's point, if it shows how large the solution is.
        expected_objective: About how large the optimum is, if an earlier solve has shown that.
        licences: Where a back end gets its environment.
    """

    time_limit: float = math.inf
    tee: bool = False
    gap: float = DEFAULT_GAP
    seed: int = 0
    threads: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    start: Floats | None = None
    exchange: Exchange | None = None
    previous: Solution | None = None
    on_iterate: Callable[[Solution, float], bool] | None = None
    rough: bool = False
    careful: bool = False
    near: Solution | None = None
    expected_objective: float | None = None
    absolute_gap: float = 0.0
    licences: Licences = field(default_factory=Licences)

    def __post_init__(self) -> None:
        # A program with no console has no stream, and the solvers would write to it regardless.
        object.__setattr__(self, "tee", self.tee and sys.stdout is not None)

    @property
    def accuracy(self) -> float:
        """The relative gap at which a continuous program is solved."""
        return ROUGH_GAP if self.rough else RELAXED_GAP

    def clock(self) -> Clock:
        """Start the time limit."""
        exchange = self.exchange
        return Clock(self.time_limit, lambda: exchange is not None and exchange.gate.is_dismissed)
