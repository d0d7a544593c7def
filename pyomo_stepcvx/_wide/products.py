"""Entries of a wide form's quadratic, a few rows at a time. The whole matrix is never made."""

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._wide.wide_form import WideForm

# So many rows are kept, since each costs a pass over the factor.
_ROWS_KEPT = 400


class Products:
    """Of `squares + factor'factor`."""

    def __init__(self, form: WideForm) -> None:
        squares, factor = form.squares, form.factor
        self._own = squares.diagonal()
        self._is_diagonal = squares.nnz == np.count_nonzero(self._own)
        # What is stored nearly in full is quicker as an array.
        self._squares = squares.toarray() if 4 * squares.nnz > len(self._own) ** 2 else squares
        is_full = factor.nnz == np.prod(factor.shape)
        self._columns = factor.data.reshape(factor.shape[::-1]) if is_full else factor.T
        self._rows: dict[int, Floats] = {}

    def among(self, used: Ints) -> Floats:
        """The block on these variables."""
        own = self._columns[used]
        if self._is_diagonal:
            return np.diag(self._own[used]) + _dense(own @ own.T)
        return _dense(self._squares[used[:, None], used]) + _dense(own @ own.T)

    def rows(self, used: Ints) -> Floats:
        if len(self._rows) > _ROWS_KEPT:
            self._rows = {i: self._rows[i] for i in used.tolist() if i in self._rows}
        if new := [i for i in used.tolist() if i not in self._rows]:
            rows = _dense(self._squares[new]) + _dense(self._columns[new] @ self._columns.T)
            self._rows.update(zip(new, rows, strict=True))
        return np.array([self._rows[i] for i in used.tolist()]).reshape(len(used), len(self._own))


def _dense(matrix: Floats) -> Floats:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
