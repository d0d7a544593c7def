"""Dense linear algebra for matrices so small that a call of BLAS costs more than the work.

A matrix is a flat array of rows, `width` apart. Work goes in tiles of 4 rows by `LANES` columns, so
a matrix has a multiple of 4 rows, and `width` is a multiple of `LANES`. The factor `U` of `U'U` is
held as its strict upper triangle, with the reciprocals of its diagonal apart.
"""

import math
from typing import Any

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.lanes import (
    above,
    broadcast,
    load,
    load_column,
    minus,
    minus_product,
    plus_product,
    repeat,
    store,
    times,
    total,
)
from pyomo_stepcvx._tree.kernels.records import LANES


@inlined_kernel
def rounded_up(count: int, multiple: int) -> int:
    return (count + multiple - 1) & -multiple


@inlined_kernel
def _load_tile(matrix: Floats, at: int, width: int) -> Any:
    return (
        load(matrix, at),
        load(matrix, at + width),
        load(matrix, at + 2 * width),
        load(matrix, at + 3 * width),
    )


@inlined_kernel
def _store_tile(matrix: Floats, at: int, width: int, tile: Any) -> None:
    store(matrix, at, tile[0])
    store(matrix, at + width, tile[1])
    store(matrix, at + 2 * width, tile[2])
    store(matrix, at + 3 * width, tile[3])


@inlined_kernel
def _product(
    left: Floats, i: int, left_width: int, right: Floats, j: int, width: int, depth: int
) -> Any:
    """The tile `left[:depth, i : i + 4]' right[:depth, j : j + LANES]`."""
    first = second = third = fourth = repeat(0.0)
    for _ in range(depth):
        row = load(right, j)
        first = plus_product(first, broadcast(left, i), row)
        second = plus_product(second, broadcast(left, i + 1), row)
        third = plus_product(third, broadcast(left, i + 2), row)
        fourth = plus_product(fourth, broadcast(left, i + 3), row)
        i += left_width
        j += width
    return first, second, third, fourth


@inlined_kernel
def _less(matrix: Floats, at: int, width: int, tile: Any) -> Any:
    """The tile of `matrix` at `at`, less `tile`."""
    return (
        minus(load(matrix, at), tile[0]),
        minus(load(matrix, at + width), tile[1]),
        minus(load(matrix, at + 2 * width), tile[2]),
        minus(load(matrix, at + 3 * width), tile[3]),
    )


@inlined_kernel
def _substituted(tile: Any, factor: Floats, width: int, reciprocal: Floats, i: int) -> Any:
    """Forward substitution with the 4 × 4 block of the factor at `(i, i)`."""
    at = i * width + i
    first = times(tile[0], broadcast(reciprocal, i))
    second = minus_product(tile[1], broadcast(factor, at + 1), first)
    second = times(second, broadcast(reciprocal, i + 1))
    third = minus_product(tile[2], broadcast(factor, at + 2), first)
    third = minus_product(third, broadcast(factor, at + width + 2), second)
    third = times(third, broadcast(reciprocal, i + 2))
    fourth = minus_product(tile[3], broadcast(factor, at + 3), first)
    fourth = minus_product(fourth, broadcast(factor, at + width + 3), second)
    fourth = minus_product(fourth, broadcast(factor, at + 2 * width + 3), third)
    return first, second, third, times(fourth, broadcast(reciprocal, i + 3))


@inner_kernel
def subtract_product(
    out: Floats, start: Floats, left: Floats, right: Floats, depth: int, size: int, width: int
) -> None:
    """The upper triangle of `out = start - left' right`, whose factors have `depth` rows."""
    for i in range(0, size, 4):
        for j in range(i & -LANES, width, LANES):
            tile = _product(left, i, width, right, j, width, depth)
            tile = _less(start, i * width + j, width, tile)
            _store_tile(out, i * width + j, width, tile)


@inner_kernel
def gram(out: Floats, matrix: Floats, depth: int, size: int, width: int) -> None:
    """`out = matrix' matrix`, both triangles."""
    for i in range(0, size, 4):
        for j in range(i & -LANES, width, LANES):
            tile = _product(matrix, i, width, matrix, j, width, depth)
            _store_tile(out, i * width + j, width, tile)
    for i in range(LANES, size):
        for j in range(0, i & -LANES, LANES):
            store(out, i * width + j, load_column(out, j * width + i, width))


@inner_kernel
def cholesky(matrix: Floats, reciprocal: Floats, size: int, width: int) -> bool:
    """Factor the upper triangle in place. False unless it is positive definite."""
    for i in range(0, size, 4):
        first, at = i & -LANES, i * width + i
        tile = _product(matrix, i, width, matrix, first, width, i)
        tile = _less(matrix, i * width + first, width, tile)
        _store_tile(matrix, i * width + first, width, tile)
        below, lower, last = at + width, at + 2 * width, at + 3 * width
        r0 = 1 / math.sqrt(matrix[at])
        u01, u02, u03 = matrix[at + 1] * r0, matrix[at + 2] * r0, matrix[at + 3] * r0
        r1 = 1 / math.sqrt(matrix[below + 1] - u01 * u01)
        u12, u13 = (matrix[below + 2] - u01 * u02) * r1, (matrix[below + 3] - u01 * u03) * r1
        r2 = 1 / math.sqrt(matrix[lower + 2] - u02 * u02 - u12 * u12)
        u23 = (matrix[lower + 3] - u02 * u03 - u12 * u13) * r2
        r3 = 1 / math.sqrt(matrix[last + 3] - u03 * u03 - u13 * u13 - u23 * u23)
        if not 0 < r0 * r1 * r2 * r3 < math.inf:
            return False
        reciprocal[i], reciprocal[i + 1], reciprocal[i + 2], reciprocal[i + 3] = r0, r1, r2, r3
        matrix[at + 1], matrix[at + 2], matrix[at + 3] = u01, u02, u03
        matrix[below + 2], matrix[below + 3], matrix[lower + 3] = u12, u13, u23
        a, b, c, d = _substituted(tile, matrix, width, reciprocal, i)
        row = i - first
        tile = above(a, row), above(b, row + 1), above(c, row + 2), above(d, row + 3)
        _store_tile(matrix, i * width + first, width, tile)
        for j in range(first + LANES, width, LANES):
            tile = _product(matrix, i, width, matrix, j, width, i)
            tile = _less(matrix, i * width + j, width, tile)
            tile = _substituted(tile, matrix, width, reciprocal, i)
            _store_tile(matrix, i * width + j, width, tile)
    return True


@inner_kernel
def forward_columns(
    factor: Floats, reciprocal: Floats, size: int, factor_width: int, matrix: Floats, width: int
) -> None:
    """Replace `matrix` by `U'⁻¹ matrix`."""
    for i in range(0, size, 4):
        for j in range(0, width, LANES):
            tile = _product(factor, i, factor_width, matrix, j, width, i)
            tile = _less(matrix, i * width + j, width, tile)
            tile = _substituted(tile, factor, factor_width, reciprocal, i)
            _store_tile(matrix, i * width + j, width, tile)


@inner_kernel
def forward(factor: Floats, reciprocal: Floats, size: int, width: int, vector: Floats) -> None:
    """Replace `vector` by `U'⁻¹ vector`."""
    first = 0
    while first < size and vector[first] == 0:
        first += 1
    for i in range(first & -4, size, 4):
        at = i * width + i
        a = vector[i] * reciprocal[i]
        b = (vector[i + 1] - a * factor[at + 1]) * reciprocal[i + 1]
        c = (vector[i + 2] - a * factor[at + 2] - b * factor[at + width + 2]) * reciprocal[i + 2]
        d = vector[i + 3] - a * factor[at + 3] - b * factor[at + width + 3]
        d = (d - c * factor[at + 2 * width + 3]) * reciprocal[i + 3]
        for j in range((i + 4) & -LANES, width, LANES):
            tile = _load_tile(factor, i * width + j, width)
            rest = minus_product(load(vector, j), repeat(a), tile[0])
            rest = minus_product(minus_product(rest, repeat(b), tile[1]), repeat(c), tile[2])
            store(vector, j, minus_product(rest, repeat(d), tile[3]))
        vector[i], vector[i + 1], vector[i + 2], vector[i + 3] = a, b, c, d


@inner_kernel
def backward(factor: Floats, reciprocal: Floats, size: int, width: int, vector: Floats) -> None:
    """Replace `vector` by `U⁻¹ vector`."""
    for i in range(size - 4, -1, -4):
        at = i * width + i
        first = second = third = fourth = repeat(0.0)
        for j in range(width - LANES, ((i + 4) & -LANES) - 1, -LANES):
            tile, known = (
                _load_tile(factor, i * width + j, width),
                above(load(vector, j), i + 3 - j),
            )
            first, second = (
                plus_product(first, tile[0], known),
                plus_product(second, tile[1], known),
            )
            third, fourth = (
                plus_product(third, tile[2], known),
                plus_product(fourth, tile[3], known),
            )
        d = (vector[i + 3] - total(fourth)) * reciprocal[i + 3]
        c = (vector[i + 2] - total(third) - d * factor[at + 2 * width + 3]) * reciprocal[i + 2]
        b = vector[i + 1] - total(second) - d * factor[at + width + 3] - c * factor[at + width + 2]
        b *= reciprocal[i + 1]
        a = vector[i] - total(first) - d * factor[at + 3] - c * factor[at + 2] - b * factor[at + 1]
        vector[i], vector[i + 1], vector[i + 2], vector[i + 3] = a * reciprocal[i], b, c, d


@inner_kernel
def combine_rows(
    out: Floats, start: Floats, weights: Floats, matrix: Floats, depth: int, width: int
) -> None:
    """`out = start + weights[:depth] @ matrix`. `depth` is a multiple of 4."""
    for j in range(0, width, LANES):
        first, second = load(start, j), repeat(0.0)
        for i in range(0, depth, 4):
            tile = _load_tile(matrix, i * width + j, width)
            first = plus_product(first, broadcast(weights, i), tile[0])
            second = plus_product(second, broadcast(weights, i + 1), tile[1])
            first = plus_product(first, broadcast(weights, i + 2), tile[2])
            second = plus_product(second, broadcast(weights, i + 3), tile[3])
        store(out, j, plus_product(first, second, repeat(1.0)))
