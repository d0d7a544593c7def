"""The dense algebra against NumPy: as shipped, interpreted, and with Numba's bounds checking."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyomo_stepcvx._tree.kernels import tiles
from pyomo_stepcvx._tree.kernels.records import LANES, padded
from tests.tree.kernels.stand_ins import BOUNDS_CHECKED, INTERPRETED, callable_from_python, fenced

NAMES = [
    "subtract_product",
    "gram",
    "cholesky",
    "forward_columns",
    "forward",
    "backward",
    "combine_rows",
]
SHIPPED = SimpleNamespace(**{n: fenced(callable_from_python(getattr(tiles, n))) for n in NAMES})
WAYS = {"shipped": SHIPPED, "interpreted": INTERPRETED, "bounds checked": BOUNDS_CHECKED}
CLOSE = {"rtol": 0, "atol": 1e-12}

each_way = pytest.mark.parametrize("kernels", WAYS.values(), ids=WAYS)
each_count = pytest.mark.parametrize("count", [1, 3, 5, 9, 13, 19, 30])


def packed(matrix, rows, width, fill=0.0):
    """Flat, and with no more room than the kernels are promised."""
    out = np.full((rows, width), fill)
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out.ravel()


def block(flat, width, rows, columns):
    return flat.reshape(-1, width)[:rows, :columns]


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def definite(count):
    """Padded with the identity, as the callers do."""
    matrix, root = np.eye(padded(count, 4)), normal(count + 2, count)
    matrix[:count, :count] += root.T @ root / count
    return matrix


def factored(count):
    """`U`, and the arguments that stand for it."""
    U = np.linalg.cholesky(definite(count)).T
    return U, (
        packed(np.triu(U, 1), len(U), padded(count)),
        1 / U.diagonal(),
        len(U),
        padded(count),
    )


@each_way
@each_count
@pytest.mark.parametrize("depth", [0, 1, 7])
def test_products(kernels, count, depth):
    size, width = padded(count, 4), padded(count)
    start, (left, right) = normal(count, count), normal(2, depth, count)
    factors = packed(left, depth, width), packed(right, depth, width)
    out = np.full(size * width, np.nan)
    kernels.subtract_product(out, packed(start, size, width), *factors, depth, size, width)
    found = block(out, width, count, count)
    assert_allclose(np.triu(found), np.triu(start - left.T @ right), **CLOSE)
    out[:] = np.nan
    kernels.gram(out, factors[0], depth, size, width)
    assert_allclose(found, left.T @ left, **CLOSE)


@each_way
@each_count
def test_cholesky_reads_only_the_upper_triangle(kernels, count):
    U, (_, expected, size, width) = factored(count)
    matrix = packed(np.where(np.tri(size, k=-1), np.nan, definite(count)), size, width)
    reciprocal = np.zeros(size)
    assert kernels.cholesky(matrix, reciprocal, size, width)
    assert_allclose(np.triu(block(matrix, width, size, size)), np.triu(U, 1), **CLOSE)
    assert_allclose(reciprocal, expected, **CLOSE)


@each_way
@pytest.mark.parametrize("pivot", [-1e-9, 0.0, np.nan, np.inf])
def test_cholesky_refuses_a_bad_pivot_anywhere(kernels, pivot):
    for at in range(11):
        matrix = np.eye(12)
        matrix[at, at] = pivot
        assert not kernels.cholesky(packed(matrix, 12, 16), np.zeros(12), 12, 16)


@each_way
@each_count
def test_substitutions(kernels, count):
    U, factor = factored(count)
    size, width = factor[2:]
    for zeros in (0, count // 2, size):
        side = normal(size) * (np.arange(size) >= zeros)
        for kernel, matrix in ((kernels.forward, U.T), (kernels.backward, U)):
            vector = packed(side[None], 1, width)
            kernel(*factor, vector)
            assert_allclose(vector[:size], np.linalg.solve(matrix, side), **CLOSE)
            assert not vector[size:].any()
    sides = normal(size, 11)
    columns = packed(sides, size, 16)
    kernels.forward_columns(*factor, columns, 16)
    assert_allclose(block(columns, 16, size, 11), np.linalg.solve(U.T, sides), **CLOSE)


@each_way
@each_count
def test_combine_rows(kernels, count):
    depth, width = padded(count, 4), 3 * LANES
    start, weights, matrix = normal(width), normal(depth), normal(count, width)
    out = np.full(width, np.nan)
    kernels.combine_rows(out, start, weights, packed(matrix, depth, width), depth, width)
    assert_allclose(out, start + weights[:count] @ matrix, **CLOSE)


def test_rounded_up():
    assert [INTERPRETED.rounded_up(count, 4) for count in range(6)] == [0, 4, 4, 4, 4, 8]


@pytest.mark.parametrize("short", [0, 1], ids=["in a lane", "in a plain index"])
def test_bounds_checking_catches_an_array_that_is_one_short(short):
    arrays = [packed(np.eye(4), 4, LANES), np.zeros(4)]
    arrays[short] = arrays[short][:-1]
    with pytest.raises(IndexError):
        BOUNDS_CHECKED.cholesky(*arrays, 4, LANES)
