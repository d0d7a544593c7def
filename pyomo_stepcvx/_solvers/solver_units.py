"""Units that bring data into the range where solvers' absolute tolerances mean something."""

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats, Quadratic, entry_rows

_SMALLEST, _LARGEST = 1.0, 1e4


def row_units(matrix: sp.csr_array) -> Floats:
    """What to divide each row by."""
    rows, sizes = entry_rows(matrix), np.abs(matrix.data)
    smallest, largest = np.full(matrix.shape[0], np.inf), np.zeros(matrix.shape[0])
    np.minimum.at(smallest, rows, sizes)
    np.maximum.at(largest, rows, sizes)
    return _units(smallest, largest)


def objective_unit(objective: Quadratic, start: Floats | None = None) -> float:
    """What to divide the objective by. A complete `start` shows when its values are small."""
    unit = _unit(objective, np.r_[objective.values, objective.linear_values])
    value = 0.0 if start is None else abs(objective(start))
    return float(np.clip(value, 1e-4 * unit, unit)) if value > 0 else unit


def constraint_unit(function: Quadratic) -> float:
    """What to divide `function <= 0` by: its affine part sets the size of its values."""
    affine = np.r_[function.linear_values, function.constant]
    return _unit(function, affine if affine.any() else function.values)


def _unit(function: Quadratic, leading: Floats) -> float:
    sizes = np.abs(
        np.r_[function.values[function.rows == function.columns], function.linear_values]
    )
    smallest = sizes.min(initial=np.inf, keepdims=True)
    return float(_units(smallest, np.abs(leading).max(initial=0.0, keepdims=True))[0])


def _units(smallest: Floats, largest: Floats) -> Floats:
    """Bring `largest` into range, but never shrink `smallest` below 1, as in `x <= M z`."""
    units = np.where(largest > 0, largest / np.clip(largest, _SMALLEST, _LARGEST), 1.0)
    return np.minimum(units, np.maximum(smallest, 1.0))
