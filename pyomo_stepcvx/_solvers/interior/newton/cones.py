"""The cones. Each is a batch of semidefinite matrices of one order, flattened into a vector.

The Nesterov-Todd scaling of a pair `S, Z ≻ 0` is the matrix `T` with

    T S T' = T⁻ᵀ Z T⁻¹ = Λ, diagonal.

With `S = L L'` and `L'Z L = V Λ² V'` it is `T = Λ^½ V' L⁻¹`. Each class holds that scaling at one
iterate, and offers the few operations that depend on the shape of the cone:

    rows, columns     λᵢ and λⱼ for each entry (i, j)
    scale(S)          T S T'
    unscale(Z̃)        T'Z̃ T
    product(A, B)     (A B + B A) / 2
    least(A)          the least eigenvalue in the batch, or 0 if that is less
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.dense import eigenpairs, least_eigenvalue


class Orthant:
    """Nonnegative numbers: matrices of order 1."""

    def __init__(self, s: Floats, z: Floats) -> None:
        self.weight = np.sqrt(z / s)
        self.rows = self.columns = self.weight * s

    def scale(self, s: Floats) -> Floats:
        return self.weight * s

    unscale = scale

    def product(self, first: Floats, second: Floats) -> Floats:
        return first * second

    def least(self, entries: Floats) -> float:
        return entries.min(initial=0.0)


class SmallMatrices:
    """Many matrices of a small order, in shape (order, order, count).

    With the count last, each entry of the batch is a contiguous vector.
    """

    def __init__(self, order: int, s: Floats, z: Floats) -> None:
        self.shape = (order, order, len(s) // order**2)
        self.transform, spectrum = self._scaling(s.reshape(self.shape), z.reshape(self.shape))
        outer = self.transform[:, None, :, None] * (0.5 * self.transform)[None, :, None, :]
        # T ⊗ T, made symmetric so that rounding cannot part an entry from its mirror image.
        self.kronecker = (outer + outer.swapaxes(0, 1)).reshape(order**2, order**2, -1)
        self.rows = spectrum.repeat(order, axis=0).ravel()
        self.columns = np.concatenate([spectrum.ravel()] * order)

    def _scaling(self, s: Floats, z: Floats) -> tuple[Floats, Floats]:
        lower = np.linalg.cholesky(s.T)
        squares, vectors = np.linalg.eigh(lower.swapaxes(1, 2) @ z.T @ lower)
        spectrum = np.sqrt(squares.T)
        # Back-substitution for L⁻ᵀ V, on the whole batch at once.
        transposed, lower = vectors.transpose(1, 2, 0).copy(), lower.transpose(1, 2, 0)
        for i in reversed(range(len(s))):
            transposed[i] /= lower[i, i]
            transposed[:i] -= lower[i, :i, None] * transposed[i]
        return np.ascontiguousarray((transposed * np.sqrt(spectrum)).swapaxes(0, 1)), spectrum

    def scale(self, s: Floats) -> Floats:
        return np.einsum("ijn,jn->in", self.kronecker, s.reshape(self.kronecker.shape[1:])).ravel()

    def unscale(self, z: Floats) -> Floats:
        return np.einsum("jin,jn->in", self.kronecker, z.reshape(self.kronecker.shape[1:])).ravel()

    def product(self, first: Floats, second: Floats) -> Floats:
        whole = np.einsum("ijn,jkn->ikn", first.reshape(self.shape), second.reshape(self.shape))
        return ((whole + whole.swapaxes(0, 1)) * 0.5).ravel()

    def least(self, entries: Floats) -> float:
        return np.linalg.eigvalsh(entries.reshape(self.shape).T).min(initial=0.0)


class TwoByTwo(SmallMatrices):
    """The cones of single rows, in closed form: one plane rotation diagonalises `L'Z L`.

    `determinant_squared` is that of `T`, without the cancellation that its entries would give.
    """

    def _scaling(self, s: Floats, z: Floats) -> tuple[Floats, Floats]:
        slope = s[0, 1] / s[0, 0]
        rest = s[1, 1] - slope * s[0, 1]
        first, second = np.sqrt(s[0, 0]), np.sqrt(rest)
        volume = first * second
        mixed = z[0, 1] + slope * z[1, 1]
        # det Z / z₁₁ is the one difference that cancels, so it is formed once and reused.
        dual_rest = z[0, 0] - z[0, 1] ** 2 / z[1, 1]
        top = s[0, 0] * (dual_rest + mixed**2 / z[1, 1])
        bottom, cross = rest * z[1, 1], volume * mixed
        half_gap = 0.5 * (top - bottom)
        spectrum = np.empty((2, len(slope)))
        spectrum[0] = np.sqrt(bottom + half_gap + np.sqrt(half_gap**2 + cross**2))
        geometric = volume * np.sqrt(dual_rest * z[1, 1])
        spectrum[1] = geometric / spectrum[0]
        self.determinant_squared = geometric / volume**2
        tangent = np.tan(0.5 * np.arctan2(cross, half_gap))
        cosine = 1 / np.sqrt(1 + tangent**2)
        transform = np.empty(self.shape)
        transform[0, 0], transform[0, 1] = cosine, tangent * cosine
        transform[1, 0], transform[1, 1] = -transform[0, 1], cosine
        transform[:, 1] /= second
        transform[:, 0] = transform[:, 0] / first - slope * transform[:, 1]
        transform *= np.sqrt(spectrum)[:, None]
        return transform, spectrum

    def least(self, entries: Floats) -> float:
        top, cross, _, bottom = entries.reshape(4, -1)
        mean = 0.5 * (top + bottom)
        return (mean - np.sqrt((top - mean) ** 2 + cross**2)).min(initial=0.0)


class ThreeByThree(SmallMatrices):
    """The cones of pairs, whose eigenvalues come from the trigonometric solution of the cubic."""

    def least(self, entries: Floats) -> float:
        a, d, e, _, b, f, _, _, c = entries.reshape(9, -1)
        mean = (a + b + c) / 3
        a, b, c = a - mean, b - mean, c - mean
        radius = np.sqrt((a * a + b * b + c * c) / 6 + (d * d + e * e + f * f) / 3)
        determinant = a * (b * c - f * f) - d * (d * c - 2 * e * f) - b * e * e
        cosine = determinant / (2 * radius**3 + np.finfo(float).tiny)
        angle = np.arccos(np.clip(cosine, -1, 1)) / 3
        return (mean + 2 * radius * np.cos(angle + 2 * np.pi / 3)).min(initial=0.0)


def small_matrices(order: int, s: Floats, z: Floats) -> SmallMatrices:
    return {2: TwoByTwo, 3: ThreeByThree}.get(order, SmallMatrices)(order, s, z)


class LiftedMatrix:
    """The one large pair, held only through its scaling: `Y = R Λ R'` and `R'Z R = Λ`.

    Steps are taken in the scaled space, where both matrices are well conditioned however nearly
    singular `Y` and `Z` are. So this cone needs neither `scale` nor `unscale`.
    """

    def __init__(self, basis: Floats, spectrum: Floats) -> None:
        self.basis, self.spectrum = basis, spectrum
        self.shape = basis.shape
        self.rows = spectrum.repeat(len(spectrum))
        self.columns = self.rows.reshape(self.shape).T.ravel()

    @property
    def root(self) -> Floats:
        """A matrix `F` with `Y = F F'`."""
        return self.basis * np.sqrt(self.spectrum)

    def moved_to(self, primal: Floats, dual: Floats) -> LiftedMatrix:
        """The pair whose entries, in the present scaling, are these."""
        lower, failed = lapack.dpotrf(primal.reshape(self.shape), lower=1)
        squares, vectors = eigenpairs(lower.T @ dual.reshape(self.shape) @ lower)
        if failed or not squares[0] > 0:
            raise LinAlgError("a step left the cone")
        spectrum = np.sqrt(squares)
        return LiftedMatrix(self.basis @ (lower @ (vectors / np.sqrt(spectrum))), spectrum)

    def product(self, first: Floats, second: Floats) -> Floats:
        whole = first.reshape(self.shape) @ second.reshape(self.shape)
        return ((whole + whole.T) * 0.5).ravel()

    def least(self, entries: Floats) -> float:
        return min(least_eigenvalue(entries.reshape(self.shape)), 0.0)
