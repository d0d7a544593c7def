"""Depth-first search of cells: bound each, and halve those that stay open.

At a degenerate corner, halving never ends. So a cell with few undecided binaries is *watched*: once
its descendants have cost about as much as its exact finish would, it is *stuck* and is handed back.
"""

import math

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import TINY_HALF_WIDTH
from pyomo_stepcvx._cells.kernels.boxes import copy, halve
from pyomo_stepcvx._cells.kernels.cell_objective import objective_floor
from pyomo_stepcvx._cells.kernels.cell_records import (
    CENTRE,
    CLOSED,
    DEADLINE,
    RAMPS,
    SQUARES,
    START,
    STEP_TILES,
    STEPS,
    TILES,
    TOO_SMALL,
    WATCHED,
    CellProblem,
    CellScratch,
    Tiles,
    cell_scratch,
)
from pyomo_stepcvx._cells.kernels.square_cells import examine_squares
from pyomo_stepcvx._cells.kernels.step_cells import examine_steps
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel, kernel

_NEVER = 2**62
# Beside its tiles, a cell costs as much as this many. A tile of squares costs as much as this many.
_CELL_WORK, _SQUARE_WORK = 6, 3
# A finish is thought to take at most this many programs. Those with losses are this much larger.
_MOST_PROGRAMS, _LOSS_PROGRAM = 16, 4


@inlined_kernel
def _programs(problem: CellProblem, cell: Floats, side: int, undecided: int) -> int:
    """About how many quadratic programs the cell's finish takes; 0 if it is not to be tried."""
    has_losses = problem.kind == RAMPS or problem.kind == SQUARES
    is_few = undecided <= (3 if has_losses else problem.size + 4)
    if not is_few and side != TOO_SMALL and cell[CENTRE + problem.size + side] > TINY_HALF_WIDTH:
        return 0
    return min(1 + 2 * undecided, _MOST_PROGRAMS) * (_LOSS_PROGRAM if has_losses else 1)


@inner_kernel
def _search_one(
    problem: CellProblem,
    scratch: CellScratch,
    cutoff: float,
    allowance: int,
    effort: int,
    patience: int,
    is_wide: bool,
) -> tuple[int, int, int, bool]:
    """Search the cell at the bottom of the stack.

    Returns how many cells are left there, how many it examined, the work, and whether one is stuck.
    That one is in `watched`, just above those that are left.
    """
    stack, marks, inherited = scratch.stack, scratch.marks, scratch.inherited
    marks[0, START], marks[0, STEP_TILES], marks[0, TILES] = 0, problem.step_tiles, problem.tiles
    marks[0, DEADLINE], marks[0, WATCHED] = _NEVER, 0
    resources = len(problem.capacity)
    for j in range(inherited.shape[1]):
        inherited[0, j] = 0.0 if j < resources else problem.linear[j - resources]
    # A plain 0 is a type of its own to Numba, for which every callee would be compiled again.
    top: int = np.int64(0)  # type: ignore[assignment]
    examined = work = 0
    while top >= 0 and (marks[top, DEADLINE] < _NEVER or (examined < allowance and work < effort)):
        tiles = Tiles(marks[top, START], marks[top, STEP_TILES], marks[top, TILES])
        examined += 1
        if problem.kind == SQUARES:
            work += _SQUARE_WORK * (_CELL_WORK + tiles.count)
            side, end, undecided = examine_squares(problem, scratch, top, tiles, cutoff)
        else:
            work += _CELL_WORK + tiles.count
            side, end, undecided = examine_steps(problem, scratch, top, tiles, cutoff)
        if side == CLOSED:
            top -= 1
            continue
        programs = _programs(problem, stack[top], side, undecided)
        if programs > 0:
            if patience < 0:
                top -= 1
                continue
            deadline = -1 if side == TOO_SMALL else work + programs * patience
            if deadline < marks[top, DEADLINE]:
                if marks[top, DEADLINE] == _NEVER or not is_wide:
                    marks[top, WATCHED] = top
                    copy(stack[top], scratch.watched[top])
                marks[top, DEADLINE] = deadline
        if work > marks[top, DEADLINE]:
            return marks[top, WATCHED], examined, work, True
        halve(stack[top], stack[top + 1], problem.size, side, end)
        for j in range(marks.shape[1]):
            marks[top + 1, j] = marks[top, j]
        copy(inherited[top], inherited[top + 1])
        top += 1
    return top + 1, examined, work, False


@kernel
def search_cells(
    problem: CellProblem,
    scratch: CellScratch,
    cells: Floats,
    left: Floats,
    stuck: Floats,
    cutoff: float,
    allowance: int,
    effort: int,
    patience: int,
    is_wide: bool,
    stop: Ints,
) -> tuple[int, int, int, int, float]:
    """Search `cells`, the last first, and put what stays open in `left`. See `CellPacket`.

    Returns how many were not begun, how many are in `left`, the cells examined and the work. Last
    is the objective's floor in the cell that is `stuck`, or NaN if none is.
    """
    count, filled, examined, work = len(cells), 0, 0, 0
    while count and work < effort and filled + len(scratch.stack) <= len(left) and not stop[0]:
        count -= 1
        copy(cells[count], scratch.stack[0])
        waiting, more, spent, is_stuck = _search_one(
            problem, scratch, cutoff, allowance, effort - work, patience, is_wide
        )
        examined, work = examined + more, work + spent
        for height in range(waiting):
            copy(scratch.stack[height], left[filled + height])
        filled += waiting
        if is_stuck:
            copy(scratch.watched[waiting], stuck)
            floor = objective_floor(problem, problem.linear, stuck) + problem.constant
            return count, filled, examined, work, floor
    return count, filled, examined, work, math.nan


def warm_up() -> None:
    none, flags, cells = np.zeros(0), np.zeros(1, bool), np.zeros((0, CENTRE + 2))
    problem = CellProblem(
        STEPS, 1, 1, 0, 0, none, none, np.zeros(2), none, 0.0, 0.0, np.zeros(1), flags, flags, 0.0
    )
    stop = np.zeros(1, dtype=np.int64)
    search_cells(problem, cell_scratch(problem), cells, cells, none, 0.0, 0, 0, 0, False, stop)
