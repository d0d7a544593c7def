"""Gurobi's parameters for one solve. What a user has set, in `gurobi.env` too, is respected."""

import math
from collections.abc import Mapping
from typing import Any

import gurobipy

from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.adapters.gurobi_licence import PARAMETERS
from pyomo_stepcvx._solvers.option_errors import bad_setting
from pyomo_stepcvx._solvers.options import Options


def configure(model: Any, tuned: Mapping[str, Any], options: Options, clock: Clock) -> None:
    """`tuned` values replace only Gurobi's defaults, and a limit is only ever lowered."""
    for name, value in {"NonConvex": 0, **tuned}.items():
        _, _, current, _, _, default = model.getParamInfo(name)
        if current == default:
            model.setParam(name, value)
    if options.seed:
        model.Params.Seed = options.seed % 2**30
    if options.threads:
        cap = model.Params.Threads
        model.Params.Threads = min(options.threads, cap) if cap > 0 else options.threads
    if math.isfinite(clock.remaining):
        model.Params.TimeLimit = min(clock.remaining, model.Params.TimeLimit)
    for name, value in options.settings.items():
        _set(model, name, value)
    if not {"outputflag", "logtoconsole"} & {name.lower() for name in options.settings}:
        model.Params.LogToConsole = options.tee
        model.Params.OutputFlag = options.tee or bool(model.Params.LogFile)


def _set(model: Any, name: str, value: Any) -> None:
    spelt = PARAMETERS.get(str(name).lower(), name)
    try:
        if spelt not in PARAMETERS.values():
            raise KeyError(name)
        model.setParam(spelt, value)
    except (KeyError, TypeError, ValueError, gurobipy.GurobiError) as error:
        raise bad_setting("Gurobi", spelt, value, PARAMETERS.values(), error) from None
