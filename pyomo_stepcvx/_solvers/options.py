"""What a caller may ask of any back end."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._numerics.clock import Clock


@dataclass(frozen=True, eq=False)
class Options:
    """Settings for one solve.

    Attributes:
        time_limit: Seconds from the call, building the solver's model included.
        tee: Print the solver's log on `sys.stdout`. Otherwise nothing is printed.
        gap: The relative gap at which a mixed-integer solve stops.
        seed: For the solver's random choices.
        threads: How many the solver may use; by default it decides.
        settings: The solver's own parameters, by its own names. They override ours.
        start: A feasible point for a mixed-integer solve; NaN where a value is unknown.
        monitor: Called now and then in a mixed-integer solve with its incumbent value and bound
            (infinite while unknown). Returning true ends the solve as the time limit would.
        previous: The solution of a related program with the same variables and the same lifted
            rows, which may differ in its sides, bounds, costs, subsets and products. It is only
            a hint: a back end may ignore it, and the answer does not depend on it.
        on_iterate: A back end that can, calls it with a nearly optimal iterate and that iterate's
            accuracy. Returning true ends the solve as the time limit would.
        rough: Three or four digits will do, as for a guide to a heuristic. Bounds stay valid.
        units: The sizes of the first variables. Without lifts, a back end gets them in these.
    """

    time_limit: float = math.inf
    tee: bool = False
    gap: float = 1e-4
    seed: int = 0
    threads: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    start: Floats | None = None
    monitor: Callable[[float, float], bool] | None = None
    previous: Solution | None = None
    on_iterate: Callable[[Solution, float], bool] | None = None
    rough: bool = False
    units: Floats | None = None

    def clock(self) -> Clock:
        """Start the time limit."""
        return Clock(self.time_limit, self.monitor)
