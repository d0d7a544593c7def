"""Several rows for each scenario, from arrays that are checked for their shapes and for NaN."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._blocks.arguments import as_tuple, is_listed
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats, entry_rows

Complaint = Callable[[str], ModelError]
"""Makes an error that names the block."""


@dataclass(frozen=True)
class JointKeys(Sequence[Any]):
    """Each scenario's key with each position appended, made only when it is asked for."""

    scenarios: Sequence[Any]
    rows: int

    def __len__(self) -> int:
        return len(self.scenarios) * self.rows

    def __getitem__(self, row: Any) -> Any:
        scenario, position = divmod(range(len(self))[row], self.rows)
        return (*as_tuple(self.scenarios[scenario]), position)


def axes(given: Any) -> int:
    """How deeply arrays and lists are nested, without converting any."""
    if not is_listed(given):
        return 0
    return given.ndim if hasattr(given, "ndim") else 1 + (axes(given[0]) if len(given) else 0)


def joint_rows(
    matrix: Any, offset: Any, width: int, error: Complaint
) -> tuple[sp.csr_array, Floats]:
    """Every scenario's rows, or the rows that all share; and constants by scenario and row."""
    stacked, shape = _stacked(matrix, error)
    if len(shape) not in (2, 3) or shape[-1] != width:
        raise error(
            f"matrix has the shape {shape}, but there are {width} variables. Give it the shape "
            f"(scenarios, rows, {width}), or (rows, {width}) if every scenario has the same."
        )
    constants = as_floats(offset, "offset", error)
    wanted = shape[:2] if len(shape) == 3 else (*constants.shape[:1], shape[0])
    fits = constants.ndim == 2 and all(
        size in (1, full) for size, full in zip(constants.shape, wanted, strict=True)
    )
    if not fits and (constants.ndim or len(shape) == 2):
        raise error(
            f"offset has the shape {constants.shape}, but matrix has the shape {shape}. Give "
            f"offset the shape ({shape[0] if len(shape) == 3 else 'scenarios'}, {shape[-2]}), "
            "with a line for each scenario and a column for each row."
        )
    constants = np.broadcast_to(constants, wanted).copy()
    for row in entry_rows(stacked)[~np.isfinite(stacked.data)][:1].tolist():
        where = divmod(row, shape[1]) if len(shape) == 3 else (row,)
        raise error(_not_finite("matrix", where))
    for place in np.argwhere(~np.isfinite(constants))[:1].tolist():
        raise error(_not_finite("offset", place))
    return stacked, constants


def as_floats(given: Any, keyword: str, error: Complaint) -> Floats:
    try:
        return np.asarray(given.toarray() if sp.issparse(given) else given, dtype=float)
    except (TypeError, ValueError) as cause:
        raise error(
            f"{keyword} must be a rectangular array of numbers. For Params, or scenarios with "
            "different numbers of rows, use expr= instead."
        ) from cause


def _stacked(matrix: Any, error: Complaint) -> tuple[sp.csr_array, tuple[int, ...]]:
    """With one scenario below another, and the shape that it was given in."""
    if isinstance(matrix, list | tuple) and any(map(sp.issparse, matrix)):
        shapes = [np.shape(one) for one in matrix]
        for scenario in (s for s, shape in enumerate(shapes) if shape != shapes[0]):
            raise error(
                f"matrix[{scenario}] has the shape {shapes[scenario]}, but matrix[0] has "
                f"{shapes[0]}. Give every scenario the same rows, or use expr= instead."
            )
        given, shape = sp.vstack(list(map(sp.coo_array, matrix))), (len(matrix), *shapes[0])
    else:
        given = matrix if sp.issparse(matrix) else as_floats(matrix, "matrix", error)
        shape = given.shape
    flat = given.reshape((int(np.prod(shape[:-1])), shape[-1] if shape else 1))
    stacked = sp.csr_array(flat, dtype=float, copy=True)
    stacked.sum_duplicates()
    stacked.eliminate_zeros()
    return stacked, shape


def _not_finite(keyword: str, place: Sequence[int]) -> str:
    where = ", ".join(map(str, place))
    return f"{keyword}[{where}] has NaN or infinite data. Remove or fill in those values."
