"""Compressed columns, selection, and a Cholesky factor that can be updated."""

import math

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.vectors import add_multiple, dot
from pyomo_stepcvx._wide.kernels.wide_records import PackedColumns


@inlined_kernel
def clear(target: Floats) -> None:
    for i in range(len(target)):
        target[i] = 0.0


@inner_kernel
def column_dot(matrix: PackedColumns, column: int, vector: Floats) -> float:
    start, end = matrix.starts[column], matrix.starts[column + 1]
    if end - start == len(vector):
        return dot(vector, matrix.values[start:end])
    total = 0.0
    for at in range(start, end):
        total += matrix.values[at] * vector[matrix.indices[at]]
    return total


@inner_kernel
def add_column(target: Floats, factor: float, matrix: PackedColumns, column: int) -> None:
    start, end = matrix.starts[column], matrix.starts[column + 1]
    if end - start == len(target):
        add_multiple(target, factor, matrix.values[start:end])
    else:
        for at in range(start, end):
            target[matrix.indices[at]] += factor * matrix.values[at]


@inner_kernel
def entry(matrix: PackedColumns, row: int, column: int) -> float:
    low, high = matrix.starts[column], matrix.starts[column + 1]
    while low < high:
        middle = (low + high) // 2
        if matrix.indices[middle] == row:
            return matrix.values[middle]
        if matrix.indices[middle] < row:
            low = middle + 1
        else:
            high = middle
    return 0.0


@inner_kernel
def ranked(values: Floats, rank: int) -> float:
    """The value that sorting would put at `rank`, by Hoare's selection. It reorders `values`."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return values[rank]


@inner_kernel
def factorise(root: Floats, floors: Floats) -> None:
    """An upper triangle becomes its Cholesky factor. No pivot is less than its floor."""
    size = len(floors)
    for i in range(size):
        row = root[i * size + i : (i + 1) * size]
        for k in range(i):
            add_multiple(row, -root[k * size + i], root[k * size + i : (k + 1) * size])
        row[0] = max(row[0], 0.0) + floors[i]
        scale = 1 / math.sqrt(row[0])
        for j in range(len(row)):
            row[j] *= scale


@inner_kernel
def back_solve(root: Floats, vector: Floats) -> None:
    """`vector` becomes the solution of `root'root y = vector`."""
    size = len(vector)
    for i in range(size):
        vector[i] /= root[i * size + i]
        add_multiple(vector[i + 1 :], -vector[i], root[i * size + i + 1 : (i + 1) * size])
    for i in range(size - 1, -1, -1):
        later = dot(vector[i + 1 :], root[i * size + i + 1 : (i + 1) * size])
        vector[i] = (vector[i] - later) / root[i * size + i]


@inner_kernel
def add_square(root: Floats, vector: Floats) -> None:
    """`root'root` gains `vector vector'`, by Givens rotations. That uses `vector` up."""
    size = len(vector)
    for i in range(size):
        if vector[i] != 0:
            row, rest = root[i * size + i : (i + 1) * size], vector[i:]
            scale = 1 / math.sqrt(row[0] * row[0] + rest[0] * rest[0])
            cosine, sine = row[0] * scale, rest[0] * scale
            for j in range(len(row)):
                row[j], rest[j] = cosine * row[j] + sine * rest[j], cosine * rest[j] - sine * row[j]


@inner_kernel
def remove_unknown(root: Floats, unknown: int, spare: Floats) -> None:
    """That row and column of `root'root` become those of the identity."""
    size = len(spare)
    for i in range(size):
        spare[i] = root[unknown * size + i] if i > unknown else 0.0
        root[min(i, unknown) * size + max(i, unknown)] = 1.0 if i == unknown else 0.0
    add_square(root, spare)
