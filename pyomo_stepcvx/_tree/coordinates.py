"""Coordinates without equalities, in which the objective is a sum of squares plus a linear part."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._tree.tree_tolerances import NEARLY_FLAT, NEGLIGIBLE, NOISE

# A variable that would be stretched more than this really has next to no curvature.
_MOST_STRETCH = 300.0


@dataclass(frozen=True, eq=False)
class Whitening:
    """The variables are `origin + basis @ w`, and the first `flat` entries of `w` are flat.

    The objective is `Σ curvature w² + linear'w + constant`, where the other entries have a
    curvature of 1 and no linear term.
    """

    origin: Floats
    basis: Floats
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
    return replace(even, origin=scale * even.origin, basis=scale[:, None] * even.basis)


def _whiten(
    matrix: Floats, linear: Floats, equalities: Floats, sides: Floats, used: Floats
) -> Whitening:
    origin, basis = np.zeros(len(linear)), np.eye(len(linear))
    if len(sides):
        lengths = np.linalg.norm(equalities, axis=1)
        equalities, sides = equalities / lengths[:, None], sides / lengths
        origin = np.linalg.lstsq(equalities, sides, rcond=NEGLIGIBLE)[0]
        basis = scipy.linalg.null_space(equalities, rcond=NEGLIGIBLE)
    eigenvalues, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    basis, largest = basis @ vectors, np.abs(matrix).max(initial=0.0)
    gradient = linear + 2 * matrix @ origin
    curved = eigenvalues > NEARLY_FLAT * max(largest, np.abs(gradient).max(initial=0.0))
    straight = ~curved & (eigenvalues <= 10 * NOISE * len(linear) * largest)
    slight = ~curved & ~straight

    terms = np.abs(linear) + 2 * np.abs(matrix) @ np.abs(origin)
    idle = basis[:, straight]
    if idle.size:
        lengths = np.r_[np.linalg.norm(used, axis=1), np.linalg.norm(terms)]
        effects = np.vstack([used, gradient]) @ idle / np.where(lengths, lengths, 1.0)[:, None]
        _, singular, directions = np.linalg.svd(effects, full_matrices=False)
        if (singular > NEGLIGIBLE).sum() < idle.shape[1]:
            idle = idle @ directions[singular > NEGLIGIBLE].T
    typical = np.median(eigenvalues[curved]) if curved.any() else terms.max(initial=0.0) or 1.0
    flat = np.hstack([idle, basis[:, slight]]) / np.sqrt(typical)
    squares = basis[:, curved] / np.sqrt(eigenvalues[curved])
    origin = origin - squares @ (gradient @ squares) / 2
    slopes = gradient @ flat
    slopes[np.abs(slopes) <= NEGLIGIBLE * np.linalg.norm(terms) / np.sqrt(typical)] = 0
    return Whitening(
        origin,
        np.hstack([flat, squares]),
        flat.shape[1],
        np.r_[np.zeros(idle.shape[1]), eigenvalues[slight] / typical, np.ones(curved.sum())],
        np.r_[slopes, np.zeros(curved.sum())],
        float(origin @ matrix @ origin + linear @ origin),
    )
