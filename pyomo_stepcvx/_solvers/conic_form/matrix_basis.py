"""Coordinates in which an interior-point method can solve a lift.

A direction `d` that no form or product sees lets `Y` grow by `t dd'` at no cost. The optimum is
then approached only as `t` grows without limit, and solvers stall. So we take that limit here:
`d` leaves `Y`, and each subset's constraint holds only across the directions that `d` moves.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pyomo_stepcvx._formulate.flat_directions import changes_along, unseen_directions
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._numerics.tolerances import INHERITED, NEARLY_FEASIBLE, ROUNDING

# The `t` in the `Y` that we report. It meets the constraints to about 1/t.
_SPREAD = 1e6


@dataclass(frozen=True, eq=False)
class MatrixBasis:
    """`Y = axes @ V @ axes.T` along all but the `flat` directions. The solver is given `V`.

    Attributes:
        inverse: The left inverse of `axes`, which is zero on `flat`.
        flat: Orthonormal columns, as directions of `(1, u)`.
        factor: The lift's rows, each over its entry in `row_units`.
    """

    axes: Floats
    inverse: Floats
    flat: Floats
    factor: Floats
    row_units: Floats

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    def projectors(self, subsets: Ints) -> Floats:
        """For each subset, onto the combinations of its rows that no flat direction moves."""
        identity = np.tile(np.eye(subsets.shape[1]), (len(subsets), 1, 1))
        if not (self.flat.size and len(subsets)):
            return identity
        moves = changes_along(self.factor, self.flat)
        projectors = identity - moves[subsets] @ np.linalg.pinv(moves[subsets], INHERITED)
        return np.where(np.abs(projectors) < ROUNDING, 0.0, projectors)

    def matrix(self, V: Floats, u: Floats) -> Floats:
        """`Y`, given the solver's matrix and the program's point."""
        Y = self.axes @ V @ self.axes.T
        kept = Y[0].copy()
        mean = kept + self.flat @ (u @ self.flat[1:])
        return Y + np.outer(mean, mean) - np.outer(kept, kept) + _SPREAD * self.flat @ self.flat.T


def matrix_basis(lift: Lift, guess: tuple[Floats, Floats] | None = None) -> MatrixBasis:
    """A `guess` at the program's point and `Y` sets the scales.

    It makes the diagonal of `V` about 1 and each `X_ii` about its `z`, which balances their cone.
    No scaling at entry can do that, since a large price sends `Y` far out and `z` near to 0.
    """
    flat = np.pad(unseen_directions(lift), ((1, 0), (0, 0)))
    axes = np.eye(lift.size)
    if flat.size:
        axes = scipy.linalg.block_diag(1.0, scipy.linalg.null_space(flat[1:].T))
    scales, row_units = np.ones(axes.shape[1]), np.ones(len(lift.factor))
    if guess is not None:
        point, Y = guess
        V, rows = axes.T @ Y @ axes, lift.factor @ axes
        scales[1:] = np.sqrt(np.maximum(V.diagonal()[1:], NEARLY_FEASIBLE))
        literals = np.abs(lift.negated - point[lift.indicator])
        squares = np.einsum("ij,ij->i", rows @ V, rows)
        row_units = np.sqrt(
            np.maximum(squares, NEARLY_FEASIBLE) / np.maximum(literals, NEARLY_FEASIBLE)
        )
    factor = lift.factor / row_units[:, None]
    return MatrixBasis(axes * scales, (axes / scales).T, flat, factor, row_units)
