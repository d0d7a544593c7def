"""A packet of work: some cells and an effort. It runs in any thread or process."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pyomo_stepcvx._cells.kernels.cell_records import CellProblem, cell_scratch
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import Kernels
from pyomo_stepcvx._tree.kernels.records import BOUND

Problem = TypeVar("Problem")

CELL_KERNELS = Kernels("pyomo_stepcvx._cells.kernels.cell_search")

# A packet ends early once it has left this many cells open, which keeps its answer small.
_MOST_LEFT = 20_000
# A tile takes about this many times as long where conflicts are packed.
_PACKING_WORK = 4


@dataclass(frozen=True, eq=False)
class CellFindings:
    """What became of a packet. Its points below the cutoff are all in `remaining` or in `stuck`.

    Attributes:
        stuck: A cell that halving did not close in time.
        floor: The least objective of the continuous variables there.
        best: The cell with the best centre, if that seems to be below the ceiling.
        started: How many of the packet's cells were begun.
    """

    remaining: Floats
    stuck: Floats | None
    floor: float
    best: Floats | None
    cells: int
    started: int
    work: int


@dataclass(frozen=True, eq=False)
class CellPacket(ABC, Generic[Problem]):
    """Cells to search depth first, the last first.

    Attributes:
        cutoff: A cell whose bound reaches this is closed.
        ceiling: A centre is of interest only below this.
        effort: How much to do in all, in tiles of rows.
        allowance: How many cells to examine within each of these, before going on to the next.
        patience: The work to spend on a cell for each program of its finish, before it is stuck.
            If negative, cells that could be finished are dropped, which suits only a forecast.
        is_wide: Whether to hand back the largest cell that can be finished, and not the simplest.
    """

    problem: Problem
    nodes: Floats
    cutoff: float
    ceiling: float
    effort: int
    allowance: int
    patience: int
    is_wide: bool = False

    @abstractmethod
    def run(self, stop: Ints | None = None) -> CellFindings:
        """Work until the effort is spent, a cell is stuck, or another thread sets `stop[0]`."""


@dataclass(frozen=True, eq=False)
class BoxPacket(CellPacket[CellProblem]):
    def run(self, stop: Ints | None = None) -> CellFindings:
        problem = self.problem
        if stop is None:
            # Arrays that came over a network may be read-only, which is another type to Numba.
            problem, stop = copy.deepcopy(problem), np.zeros(1, dtype=np.int64)
        scratch, cells = cell_scratch(problem), np.array(self.nodes, order="C")
        scratch.best[BOUND] = self.ceiling
        left = np.empty((_MOST_LEFT + len(scratch.stack), cells.shape[1]))
        stuck = np.empty(cells.shape[1])
        weight = _PACKING_WORK if problem.packing < math.inf else 1
        limits = map(int, (self.allowance, self.effort // weight, self.patience))
        waiting, filled, examined, work, floor = CELL_KERNELS.module.search_cells(
            problem, scratch, cells, left, stuck, float(self.cutoff), *limits, self.is_wide, stop
        )
        return CellFindings(
            np.concatenate([cells[:waiting], left[:filled]]),
            None if math.isnan(floor) else stuck,
            floor,
            scratch.best if scratch.best[BOUND] < self.ceiling else None,
            examined,
            len(cells) - waiting,
            work * weight,
        )
