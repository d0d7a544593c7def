"""Strong convex formulations, without big-M, for Pyomo models with sign indicators.

Importing the package also registers `SolverFactory("stepcvx")` and
`TransformationFactory("stepcvx.convexify")`.
"""

from pyomo_stepcvx import _moved_modules  # noqa: F401
from pyomo_stepcvx._api import convexify as _convexify  # noqa: F401
from pyomo_stepcvx._api import plugin as _plugin  # noqa: F401
from pyomo_stepcvx._api.explain import Explanation, explain
from pyomo_stepcvx._api.relax import relax
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._api.searching.watching import Progress
from pyomo_stepcvx._api.solve import solve
from pyomo_stepcvx._blocks.copositive_lift import CopositiveLift
from pyomo_stepcvx._blocks.rank_one_hull import RankOneHull
from pyomo_stepcvx._blocks.step_penalty import StepPenalty
from pyomo_stepcvx._blocks.sum_of_squares import SumOfSquares
from pyomo_stepcvx._model.errors import ModelError, ModelWarning, SolverError, TooLargeError
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._model.version import VERSION as __version__  # noqa: F401

__all__ = [
    "CopositiveLift",
    "Explanation",
    "ModelError",
    "ModelWarning",
    "Progress",
    "RankOneHull",
    "Result",
    "SolverError",
    "Status",
    "StepPenalty",
    "SumOfSquares",
    "TooLargeError",
    "explain",
    "relax",
    "solve",
]
