"""Dense factorisations, straight from LAPACK: at our sizes SciPy's checks cost as much again."""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.settings import RIDGES, STEP_ACCURACY


class Cholesky:
    """The factor `L` of a positive semidefinite matrix, of which the lower triangle is read.

    Rounding can leave such a matrix slightly indefinite, so its diagonal is raised by the least
    fraction that lets the factorisation through. Iterative refinement takes the error out again.
    """

    def __init__(self, order: int) -> None:
        # Kept from one matrix to the next: fresh pages can cost as much as the factorisation.
        self.lower = np.empty((order, order), order="F")

    def factor(self, matrix: Floats) -> Cholesky:
        for ridge in RIDGES:
            self.lower[:] = matrix
            diagonal(self.lower)[:] *= 1 + ridge
            self.lower, failed = lapack.dpotrf(self.lower, lower=1, clean=0, overwrite_a=1)
            if not failed:
                return self
        raise LinAlgError("the Newton system is singular")

    def factor_single(self, matrix: Floats) -> bool:
        """From a matrix in single precision, which it overwrites. Whether that went through."""
        lower, failed = lapack.spotrf(matrix, lower=1, clean=0, overwrite_a=1)
        self.lower[:] = lower
        return not failed and bool(np.isfinite(diagonal(self.lower)).all())

    def forward(self, vector: Floats) -> Floats:
        """`L⁻¹ vector`."""
        return blas.dtrsv(self.lower, vector, lower=1)

    def backward(self, vector: Floats) -> Floats:
        """`L⁻ᵀ vector`."""
        return blas.dtrsv(self.lower, vector, lower=1, trans=1)

    def solve(self, vector: Floats) -> Floats:
        return self.backward(self.forward(vector))

    def inverse_factor(self) -> Floats:
        """`L⁻¹`."""
        return np.tril(lapack.dtrtri(self.lower, lower=1)[0])


def diagonal(matrix: Floats) -> Floats:
    """A writable view of the diagonal of a contiguous square matrix."""
    return matrix.ravel("K")[:: len(matrix) + 1]


def eigenpairs(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of a symmetric matrix, least first, and its eigenvectors."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise LinAlgError("an eigenvalue did not converge")
    return values, vectors


def least_eigenvalue(matrix: Floats) -> float:
    """That of a symmetric matrix, accurately enough for a step length."""
    values, *_, failed = lapack.dsyevx(
        matrix, compute_v=0, range="I", lower=1, iu=1, abstol=STEP_ACCURACY, lwork=40 * len(matrix)
    )
    if failed:
        raise LinAlgError("an eigenvalue did not converge")
    return values[0]


def row_dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)


def runs(*lengths: int) -> list[slice]:
    """Consecutive slices of these lengths."""
    slices, start = [], 0
    for length in lengths:
        slices.append(slice(start, start + length))
        start += length
    return slices
