"""An iterate, and the Nesterov-Todd scaling of all its cones together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.newton.cones import (
    LiftedMatrix,
    Orthant,
    SmallMatrices,
    TwoByTwo,
    small_matrices,
)


@dataclass(eq=False)
class Iterate:
    """A point inside the cones, with `s = G ξ + h`. The other equations need not hold yet."""

    lifted: LiftedMatrix
    xi: Floats
    s: Floats
    y: Floats
    z: Floats

    @cached_property
    def matrix(self) -> Floats:
        root = self.lifted.root
        return root @ root.T

    @cached_property
    def gap(self) -> float:
        """`<Y, Z> + s'z`, which is the duality gap once the equations hold."""
        return float(self.s @ self.z + self.lifted.spectrum @ self.lifted.spectrum)


class NesterovTodd:
    """The space in which the primal and the dual point are one and the same, `λ`.

    A scaled vector lists the entries of the small cones, and then those of `Y`. Every matrix of
    `λ` is diagonal, so the linearised complementarity condition

        λ ∘ (Δs + Δz) = target - λ ∘ λ

    is solved entry by entry: `Δs + Δz = shift - λ`, with `shift = 2 target / (λᵢ + λⱼ)`.
    """

    def __init__(self, form: FactoredForm, point: Iterate) -> None:
        s, z = point.s, point.z
        singles, *larger = form.families
        self.orthant = Orthant(s[form.orthant], z[form.orthant])
        self.singles = TwoByTwo(2, s[singles.entries], z[singles.entries])
        self.matrices: list[SmallMatrices] = [self.singles]
        self.matrices += [small_matrices(f.size + 1, s[f.entries], z[f.entries]) for f in larger]
        self._small: list[tuple[Orthant | SmallMatrices, slice]] = [(self.orthant, form.orthant)]
        self._small += zip(self.matrices, [f.entries for f in form.families], strict=True)
        self.lifted = slice(len(s), None)
        self._all: list[tuple[Orthant | SmallMatrices | LiftedMatrix, slice]] = [*self._small]
        self._all.append((point.lifted, self.lifted))

        rows = np.concatenate([cone.rows for cone, _ in self._all])
        columns = np.concatenate([cone.columns for cone, _ in self._all])
        self._identity = form.identity
        self.point = rows * form.identity
        self._arithmetic_mean = 0.5 * (rows + columns)
        self._geometric_mean = np.sqrt(rows * columns)

    def scale(self, s: Floats, scaled_matrix: Floats) -> Floats:
        """The scaled vector of a change in `s` and in `Y`."""
        parts = [cone.scale(s[at]) for cone, at in self._small]
        return np.concatenate([*parts, scaled_matrix.ravel()])

    def unscale(self, scaled: Floats) -> Floats:
        """The change in `z` that a scaled vector stands for."""
        return np.concatenate([cone.unscale(scaled[at]) for cone, at in self._small])

    def shift(self, mu: float, primal: Floats, dual: Floats) -> Floats:
        """The shift for Mehrotra's target `μ I - Δs ∘ Δz`."""
        products = np.concatenate([cone.product(primal[at], dual[at]) for cone, at in self._all])
        return (mu * self._identity - products) / self._arithmetic_mean

    def least(self, change: Floats) -> float:
        """The least eigenvalue of `λ^-½ Δ λ^-½`. A step of `-1 / least` meets the boundary."""
        relative = change / self._geometric_mean
        return float(min([cone.least(relative[at]) for cone, at in self._all]))
