"""The factored form that the method solves:

    minimise    <C, Y> + c'ξ + constant
    subject to  A(Y) + F v = t                  (multipliers y)
                s = G ξ + h in the small cones  (multipliers z)
                Y ⪰ 0                           (multiplier Z)

The unknowns `ξ = (t, v, g)` are a value `t` for each row, the program's scalars `v`, and the
subsets' vectors `g`. The sides of a row are bounds on its `t`, so an equality is a `t` that is
fixed, and `Y₀₀ = 1` is one of them. The small cones see `Y` only through `t`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._formulate.flat_directions import unseen_directions
from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._solvers.interior.measurements import Measurements


@dataclass(frozen=True, eq=False)
class SubsetCones:
    """The subsets of one size.

    Attributes:
        members: Their lifted rows, in shape (size, count).
        g: Where in `ξ` their vectors are, in the same shape once reshaped.
        margins: Where in `s` the differences `g - x` are.
        entries: Where in `s` their matrices are.
    """

    members: Ints
    g: slice
    margins: slice
    entries: slice

    @property
    def size(self) -> int:
        return len(self.members)

    def matrices(self, vector: Floats) -> Floats:
        """A view of this family's part of `s` or `z`, in shape (size + 1, size + 1, count)."""
        return vector[self.entries].reshape(self.size + 1, self.size + 1, self.members.shape[1])


@dataclass(frozen=True, eq=False)
class FactoredForm:
    """The data of the problem above.

    Attributes:
        lift: The lift that it was made from.
        border: The last rows: those that are equalities, forms, or have scalars. The first of
            them is `Y₀₀ = 1`.
        coupling: `F` on those rows, dense. It is zero on the others.
        lower, upper: The box of `ξ`.
        bounded: For each of the first entries of `s`, the unknown whose bound it is.
        caps: Where in `s` the rows `x <= M literal` are.
        capped, big_m: Their lifted rows, and the `M` of each.
        indicator, sign: For each lifted row, the position of its `z` in `v`, and the slope of its
            literal.
        families: The subsets. The first family is every single row, in order.
        x, scalars: Where in `ξ` the lifted rows and `v` are. The squares `Xᵢᵢ` come first.
        subset_rows: The rows that are entries of `x` and `X`.
    """

    lift: Lift
    objective: Floats
    cost: Floats
    constant: float
    measurements: Measurements
    border: slice
    coupling: Floats
    lower: Floats
    upper: Floats
    cone_map: sp.csr_array
    cone_offset: Floats
    bounded: Ints
    caps: slice
    capped: Ints
    big_m: Floats
    indicator: Ints
    sign: Floats
    families: tuple[SubsetCones, ...]
    x: slice
    scalars: slice
    subset_rows: Bools

    @cached_property
    def orthant(self) -> slice:
        return slice(0, self.families[0].entries.start)

    @cached_property
    def cone_adjoint(self) -> sp.csc_array:
        return self.cone_map.T

    @cached_property
    def movable(self) -> Bools:
        return self.lower < self.upper

    @cached_property
    def free(self) -> Ints:
        """Where in `ξ` the scalars with no bound at all are."""
        at = self.scalars
        return at.start + np.flatnonzero(np.isinf(self.lower[at]) & np.isinf(self.upper[at]))

    @cached_property
    def flat(self) -> Floats:
        """Orthonormal directions of `(1, u)` in which `Y` can grow at no cost."""
        return np.pad(unseen_directions(self.lift), ((1, 0), (0, 0)))

    @cached_property
    def identity(self) -> Floats:
        """The identity of every cone, `Y`'s last."""
        parts = [np.ones(self.orthant.stop)]
        parts += [np.eye(f.size + 1).repeat(f.members.shape[1]) for f in self.families]
        return np.concatenate([*parts, np.eye(len(self.objective)).ravel()])

    @cached_property
    def degree(self) -> float:
        """The sum of the orders of the cones."""
        return float(self.identity.sum())

    def link(self, xi: Floats) -> Floats:
        """`F v - t`."""
        rows = -xi[: self.border.stop]
        rows[self.border] += self.coupling @ xi[self.scalars]
        return rows

    def link_adjoint(self, y: Floats) -> Floats:
        pull = np.zeros(len(self.cost))
        pull[: len(y)] = -y
        pull[self.scalars] = y[self.border] @ self.coupling
        return pull

    def value(self, matrix: Floats, xi: Floats) -> float:
        return float(np.vdot(self.objective, matrix) + self.cost @ xi + self.constant)
