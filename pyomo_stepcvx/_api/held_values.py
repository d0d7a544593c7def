"""The values that a model holds, as a start for its search."""

from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._read.parsed_model import ParsedModel


def held_values(parsed: ParsedModel) -> Floats:
    """One for each column; NaN where there is none, as for a variable that we added."""
    values, variables = np.full(parsed.program.width, np.nan), parsed.variables
    for run in variables.runs:
        values[run.start : run.stop] = np.array(run.held(), dtype=float)
    for column, variable in (*variables.outside_runs(), *parsed.booleans):
        values[column] = _number(variable)
    return np.where(np.isfinite(values), values, np.nan)


def _number(variable: Any) -> float:
    with suppress(AttributeError, TypeError, ValueError):
        return float(variable.value)
    return np.nan
