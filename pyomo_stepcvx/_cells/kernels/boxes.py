"""Cutting a cell. Every end of a side is on one grid, so centres and half-widths are exact."""

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import GRID, LEAST_HALF_WIDTH, SUM_MARGIN
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel

# A side keeps at least this share of its width, so that it never shrinks to a point.
_LEAST_KEPT = 1 / 16


@inlined_kernel
def copy(source: Floats, target: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inlined_kernel
def t_range(cell: Floats, size: int) -> tuple[float, float]:
    centre, half = cell[CENTRE + size - 1], cell[CENTRE + 2 * size - 1]
    return centre - half, centre + half


@inlined_kernel
def cut_off(cell: Floats, size: int, side: int, length: float, end: float) -> None:
    """Take `length`, which is on the grid, from the upper end if `end` is 1, or else the lower."""
    cell[CENTRE + side] -= end * length / 2
    cell[CENTRE + size + side] -= length / 2


@inlined_kernel
def halve(cell: Floats, other: Floats, size: int, side: int, end: float) -> None:
    """`other` becomes the half at that end, and `cell` the rest."""
    copy(cell, other)
    half = cell[CENTRE + size + side]
    length = np.floor(half * (1 / GRID)) * GRID
    cut_off(cell, size, side, length, end)
    cut_off(other, size, side, 2 * half - length, -end)


@inlined_kernel
def least_on_cell(value: float, slope: Floats) -> float:
    for j in range(len(slope)):
        value -= abs(slope[j])
    return value


@inlined_kernel
def narrow(cell: Floats, slope: Floats, slack: float) -> None:
    """Cut off where a linear bound is more than `slack` above its least value."""
    size = len(slope)
    for j in range(size):
        half = cell[CENTRE + size + j]
        if 2 * abs(slope[j]) > slack and half > LEAST_HALF_WIDTH:
            kept = max(slack / (2 * abs(slope[j])) + SUM_MARGIN, _LEAST_KEPT)
            length = np.floor(max(1 - kept, 0.0) * half * (2 / GRID)) * GRID
            cut_off(cell, size, j, length, 1.0 if slope[j] > 0 else -1.0)
