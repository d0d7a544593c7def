"""Units that bring data into the range where solvers' absolute tolerances mean something."""

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._core.functions import Floats, Quadratic, entry_rows

# Data within this range is left alone, so that a big-M row keeps the tolerance of its `x`.
_SMALLEST, _LARGEST = 1.0, 1e4


def row_units(matrix: sp.csr_array) -> Floats:
    """What to divide each row by."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, entry_rows(matrix), np.abs(matrix.data))
    return _units(largest)


def objective_unit(objective: Quadratic, start: Floats | None = None) -> float:
    """What to divide the objective by. A complete `start` shows when its values are small."""
    unit = _unit(np.r_[objective.values, objective.linear_values])
    value = 0.0 if start is None else abs(objective(start))
    return float(np.clip(value, 1e-4 * unit, unit)) if value > 0 else unit


def constraint_unit(function: Quadratic) -> float:
    """What to divide `function <= 0` by: its affine part sets the size of its values."""
    affine = np.r_[function.linear_values, function.constant]
    return _unit(affine if affine.any() else function.values)


def _unit(coefficients: Floats) -> float:
    return float(_units(np.abs(coefficients).max(initial=0.0, keepdims=True))[0])


def _units(largest: Floats) -> Floats:
    return np.where(largest > 0, largest / np.clip(largest, _SMALLEST, _LARGEST), 1.0)
