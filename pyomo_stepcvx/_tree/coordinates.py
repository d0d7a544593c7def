"""Coordinates without equalities, in which the objective is a sum of squares plus a linear part."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Floats, Ints, no_ints
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._tree.tree_tolerances import DEPENDENT, NEARLY_FLAT, NOISE

# A variable that would be stretched more than this really has next to no curvature.
_MOST_STRETCH = 300.0


@dataclass(frozen=True, eq=False)
class Whitening:
    """The variables are `origin + basis @ w`, and the first `flat` entries of `w` are flat.

    The objective is `Σ curvature w² + linear'w + constant`, where the other entries have a
    curvature of 1 and no linear term. A row's slope in `w` is `a @ basis`, and its rounding error
    is that of a sum whose terms add up to `|a| @ noise`.
    """

    origin: Floats
    basis: Floats
    noise: Floats
    flat: int
    curvature: Floats
    linear: Floats
    constant: float


def whiten(
    matrix: Floats, linear: Floats, equalities: Floats, sides: Floats, used: Floats
) -> Whitening:
    """For `v' matrix v + linear'v` where `equalities @ v = sides`, in the least-squares sense.

    Directions that change neither the objective nor any of the rows `used` are left out.
    """
    # Units that suit the rows can leave the squares so uneven that a curved direction seems flat.
    squares, scale = matrix.diagonal(), np.ones(len(linear))
    if (curved := squares > 0).any():
        scale[curved] = np.sqrt(np.median(squares[curved]) / squares[curved])
        scale[scale > _MOST_STRETCH] = 1
    even = _whiten(
        matrix * np.outer(scale, scale), linear * scale, equalities * scale, sides, used * scale
    )
    basis, noise = (scale[:, None] * part for part in (even.basis, even.noise))
    return replace(even, origin=scale * even.origin, basis=basis, noise=noise)


def _whiten(
    matrix: Floats, linear: Floats, equalities: Floats, sides: Floats, used: Floats
) -> Whitening:
    origin, basis, eigenvalues = _principal_axes(matrix, equalities, sides)
    is_rotated = np.count_nonzero(basis, axis=0) > 1
    noise = np.where(is_rotated, np.any(basis[:, is_rotated], 1, keepdims=True), np.abs(basis))
    largest, gradient = np.abs(matrix).max(initial=0.0), linear + 2 * matrix @ origin
    terms = np.abs(linear) + 2 * np.abs(matrix) @ np.abs(origin)
    curved = eigenvalues > NEARLY_FLAT * np.abs(gradient).max(initial=largest)
    straight = ~curved & (eigenvalues <= 10 * NOISE * len(linear) * largest)
    slopes = beyond_rounding(gradient @ basis, terms @ noise)

    changes = beyond_rounding(used @ basis[:, straight], np.abs(used) @ noise[:, straight])
    needed = np.flatnonzero(straight)[_independent(np.vstack([changes, slopes[straight]]))]
    flat, squares = np.r_[needed, np.flatnonzero(~curved & ~straight)], np.flatnonzero(curved)
    typical = np.median(eigenvalues[curved]) if curved.any() else terms.max(initial=0.0) or 1.0
    origin = origin - basis[:, curved] @ (gradient @ basis[:, curved] / eigenvalues[curved]) / 2
    kept = np.r_[flat, squares]
    lengths = 1 / np.sqrt(np.where(curved, eigenvalues, typical))[kept]
    return Whitening(
        origin,
        basis[:, kept] * lengths,
        noise[:, kept] * lengths,
        len(flat),
        np.r_[(eigenvalues * ~straight)[flat] / typical, np.ones(len(squares))],
        (slopes * ~curved)[kept] * lengths,
        float(origin @ matrix @ origin + linear @ origin),
    )


def _principal_axes(
    matrix: Floats, equalities: Floats, sides: Floats
) -> tuple[Floats, Floats, Floats]:
    """A solution of the equalities, orthonormal directions within them, and their curvatures.

    A variable that no product or equality ties to another keeps its own axis, with no rounding.
    """
    count = len(matrix)
    tied = equalities.any(axis=0) | (np.count_nonzero(matrix, axis=0) > 1)
    origin, within = np.zeros(count), np.eye(tied.sum())
    if len(sides):
        lengths = np.linalg.norm(equalities, axis=1)
        equalities, sides = equalities[:, tied] / lengths[:, None], sides / lengths
        origin[tied] = np.linalg.lstsq(equalities, sides, rcond=DEPENDENT)[0]
        within = scipy.linalg.null_space(equalities, rcond=DEPENDENT)
    eigenvalues, vectors = np.linalg.eigh(within.T @ matrix[tied][:, tied] @ within)
    axes = np.eye(count)
    basis = np.c_[axes[:, ~tied], axes[:, tied] @ within @ vectors]
    return origin, basis, np.r_[matrix.diagonal()[~tied], eigenvalues]


def _independent(effects: Floats) -> Ints:
    """Columns that span the others, but for rounding. A direction beyond them changes nothing."""
    if not effects.any():
        return no_ints()
    for axis in (0, 1):
        sizes = np.abs(effects).max(axis=axis, keepdims=True)
        effects = effects / np.where(sizes > 0, sizes, 1.0)
    triangle, order = scipy.linalg.qr(effects, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.sort(order[: (pivots > CANCELLED * pivots[0]).sum()])
