"""Convexity of quadratics, and their square roots."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, Quadratic
from pyomo_stepcvx._numerics.graph import component_labels, positions_by_label
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FLAT

_ONE_BLOCK_UP_TO = 40


def is_convex(quadratic: Quadratic) -> bool:
    on_diagonal = quadratic.rows == quadratic.columns
    if (quadratic.values[on_diagonal] < 0).any():
        return False
    if on_diagonal.all():
        return True
    # A zero on the diagonal of a semidefinite matrix has a zero row.
    if on_diagonal.sum() < len(quadratic.curved_columns):
        return False
    return all(_spectrum(block)[0][0] >= -FLAT * len(block) for _, block in _blocks(quadratic))


def negative_part(quadratic: Quadratic) -> tuple[Quadratic, float]:
    """What raises its negative eigenvalues to 0, and the worst as a share of its block's largest.

    The share is infinite unless every curved variable has a positive square.
    """
    squares = quadratic.values[quadratic.rows == quadratic.columns]
    if (squares > 0).sum() < len(quadratic.curved_columns):
        return Quadratic(), np.inf
    parts, share = [Quadratic()], 0.0
    for columns, block in _blocks(quadratic, together_up_to=0):
        eigenvalues, vectors, scale = _spectrum(block)
        if eigenvalues[0] < -FLAT:
            share = max(share, -eigenvalues[0] / eigenvalues[-1])
            root = scale[:, None] * vectors * np.sqrt(-eigenvalues.clip(max=0))
            matrix = np.pad(root @ root.T, (1, 0))
            parts.append(Quadratic.of_matrix(columns, matrix))
    return Quadratic.total(parts), float(share)


def square_root(quadratic: Quadratic, width: int) -> sp.csr_array:
    """`L` of full row rank with `v'Qv = |L v|²`, for a convex quadratic."""
    alone = ~np.isin(quadratic.rows, quadratic.coupled_columns)
    values, columns = [np.sqrt(quadratic.values[alone].clip(0))], [quadratic.rows[alone]]
    lengths = [np.ones(alone.sum(), dtype=int)]
    for members, block in _blocks(quadratic.curved_part(~alone)):
        root = dense_square_root(block)
        values.append(root.ravel())
        columns.append(np.tile(members, len(root)))
        lengths.append(np.full(len(root), len(members)))
    starts = np.concatenate([[0], *lengths]).cumsum()
    entries = (np.concatenate(values), np.concatenate(columns), starts)
    result = sp.csr_array(entries, (len(starts) - 1, width))
    result.eliminate_zeros()
    return result


def is_nonnegative(quadratic: Quadratic) -> bool:
    """Whether the whole function, affine part included, is a sum of squares."""
    return is_convex(_homogeneous(quadratic))


def as_squares(quadratic: Quadratic, width: int) -> Affine:
    """The rows whose squares add up to a function that `is_nonnegative`."""
    root = square_root(_homogeneous(quadratic), width + 1)
    return Affine(root[:, 1:], root[:, :1].toarray().ravel())


def completed_square(quadratic: Quadratic, width: int) -> tuple[Affine, Quadratic]:
    """Rows whose squares add up to a convex quadratic, but for the affine function beside them."""
    root, linear = square_root(quadratic, width), quadratic.linear(width)
    # Any shift is exact, since what it misses stays in the affine function.
    shift = spsolve(sp.csc_matrix(root @ root.T), root @ linear / 2)
    if not shift @ shift <= 2 * quadratic.constant:
        # This would leave a larger constant to cancel than there is now.
        shift = np.zeros(len(shift))
    rest = linear - 2 * shift @ root
    rest[np.abs(rest) <= CANCELLED * (np.abs(linear) + 2 * np.abs(shift) @ abs(root))] = 0
    columns, constant = np.flatnonzero(rest), quadratic.constant - float(shift @ shift)
    return Affine(root, shift), Quadratic.of_affine(columns, rest[columns], constant)


def least_of_squares(quadratic: Quadratic) -> float:
    """The least of the curved variables' terms, plus the constant. No shift of those changes it."""
    curved = quadratic.curved_columns
    gradient = quadratic.linear_at(curved)
    if not gradient.any():
        return quadratic.constant
    alone = ~np.isin(quadratic.rows, quadratic.coupled_columns)
    slopes = gradient[curved.searchsorted(quadratic.rows[alone])]
    saved = float(slopes**2 @ (1 / quadratic.values[alone]))
    for members, block in _blocks(quadratic.curved_part(~alone)):
        eigenvalues, vectors, scale = _spectrum(block)
        kept = eigenvalues > FLAT
        slopes = (gradient[curved.searchsorted(members)] / scale) @ vectors[:, kept]
        saved += float(slopes**2 @ (1 / eigenvalues[kept]))
    least = quadratic.constant - saved / 4
    return 0.0 if abs(least) <= CANCELLED * abs(quadratic.constant) else least


def _homogeneous(quadratic: Quadratic) -> Quadratic:
    """The same function as a pure quadratic form in `(1, v)`."""
    linear, halves = quadratic.linear_columns + 1, quadratic.linear_values / 2
    first = np.zeros_like(linear)
    rows = np.concatenate([quadratic.rows + 1, linear, first, [0]])
    columns = np.concatenate([quadratic.columns + 1, first, linear, [0]])
    values = np.concatenate([quadratic.values, halves, halves, [quadratic.constant]])
    return Quadratic(rows, columns, values).curved_part(values != 0)


def dense_square_root(matrix: Floats) -> Floats:
    """`L` of full row rank with `matrix = L'L`, for a positive semidefinite matrix."""
    eigenvalues, vectors, scale = _spectrum(matrix)
    kept = eigenvalues > CANCELLED * len(matrix)
    return (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * scale


def _spectrum(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues and vectors at unit diagonal, so that the variables' units do not matter."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return eigenvalues, vectors, scale


def _blocks(
    quadratic: Quadratic, together_up_to: int = _ONE_BLOCK_UP_TO
) -> Iterator[tuple[Ints, Floats]]:
    """The diagonal blocks of `Q`, each with its columns."""
    if quadratic.is_linear:
        return
    columns = quadratic.curved_columns
    if len(columns) <= together_up_to:
        yield columns, quadratic.dense(columns)
        return
    first, second = columns.searchsorted(quadratic.rows), columns.searchsorted(quadratic.columns)
    labels = component_labels(len(columns), first, second)
    for entries in positions_by_label(labels[first]).values():
        part = quadratic.curved_part(entries)
        yield part.curved_columns, part.dense(part.curved_columns)
