"""The search over cells: hands out packets, takes in what they find, and keeps the bound."""

from __future__ import annotations

import math
import sys

import numpy as np

from pyomo_stepcvx._cells.cell_packets import CELL_KERNELS, CellFindings, CellPacket
from pyomo_stepcvx._cells.cell_table import CellTable
from pyomo_stepcvx._cells.finish import Finish
from pyomo_stepcvx._cells.kernels.cell_records import GUESS, SQUARES
from pyomo_stepcvx._cells.losses import Loss
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree.incumbent import TreeIncumbent
from pyomo_stepcvx._tree.kernels.records import BOUND
from pyomo_stepcvx._tree.open_nodes import OpenNodes
from pyomo_stepcvx._tree.workers import Workers

# Work is counted in tiles of rows: the nominal seconds of one, and of a quadratic program.
_TILE_SECONDS, _SOLVE_SECONDS = 5 / 10**8, 0.005
# Sending a packet costs as much as this many tiles.
_PACKET_WORK = 3000
# A packet's effort grows with the work done, so that a search fans out soon.
_LEAST_EFFORT, _LOCAL_EFFORT, _REMOTE_EFFORT = 40_000, 600_000, 6_000_000
# Each open cell is searched for this share of the cells so far, before the next has its turn. A
# smaller share raises the bound more evenly, but more cells have to find their rows afresh.
_ALLOWANCE_SHARE, _LEAST_ALLOWANCE = 1 / 2000, 64
# Halving a cell with few choices goes on for about as long as its exact finish would take.
_PATIENCE = 40_000
# When more cells than this share a finish, they lie along an edge, and larger ones are handed over.
_FEW_REPEATS = 3
# Beams take this share of the work. Each is so many times wider than the last, within limits.
_BEAM_SHARE, _BEAM_GROWTH, _NARROWEST_BEAM, _WIDEST_BEAM = 0.15, 3, 20, 4000
# The forecast follows this many cells down each level, and costs at most about this share of work.
_SAMPLED_CELLS, _FORECAST_SHARE = 48, 0.05


class Subdivision:
    """Call `step` until it `is_over`. Between steps, `bound` is valid and checked.

    Raises:
        Unsuited: No continuous variable is free.
    """

    def __init__(
        self, loss: Loss, incumbent: TreeIncumbent, workers: Workers, clock: Clock, seed: int
    ) -> None:
        self._incumbent, self._workers, self._clock = incumbent, workers, clock
        self._loss, self._table = loss, CellTable(loss)
        self._finish = Finish(loss.choices, incumbent, clock)
        self._random = np.random.default_rng(seed)
        roots = self._table.roots()
        self._open = OpenNodes(roots.shape[1])
        self._open.add(roots)
        # Once the open cells fill their memory, what a packet leaves is searched before any other.
        self._paths: list[Floats] = []
        self._closed, self._batch = math.inf, 1.0
        self.cells = self._work = self._beam_work = 0
        self._beam, self._beam_width = roots[:0], _NARROWEST_BEAM
        self._forecast, self._forecast_at, self._next_forecast = math.inf, 0, _LOCAL_EFFORT

    @property
    def is_over(self) -> bool:
        """It also gives up, once it is a failed finish that holds the bound down."""
        is_exhausted = not (self.open_cells or len(self._finish))
        is_held_down = self._finish.closed <= self.bound < self._incumbent.cutoff
        return is_exhausted or is_held_down or self._incumbent.is_unbounded or self._is_proved()

    @property
    def bound(self) -> float:
        waiting = (nodes[:, BOUND].min() for nodes in self._outside_the_pool())
        ends = self._incumbent.value, self._closed, self._open.bound, self._finish.bound
        return float(min(*ends, *waiting))

    @property
    def open_cells(self) -> int:
        return len(self._open) + sum(map(len, self._outside_the_pool()))

    @property
    def share_done(self) -> float | None:
        """A rough estimate, once there is one."""
        if self._forecast == math.inf:
            return None
        left = max(self._forecast - (self.cells - self._forecast_at), self.open_cells)
        return self.cells / (self.cells + left + 1)

    def step(self, busy_threads: int = 0) -> float:
        """Keep the workers busy, and wait a moment for them. Returns the nominal seconds done."""
        workers, before = self._workers, self._seconds
        if not workers.is_remote and not CELL_KERNELS.wait(self._clock):
            return 0.0
        if workers.slots > 1:
            # What is due on this thread counts as one of the threads.
            is_due = len(self._finish) > 0 or self._is_time_for_a_beam()
            self._hand_out(busy_threads + (is_due and not workers.is_remote))
        is_busy_here = self._work_here()
        if not is_busy_here:
            self._hand_out(busy_threads)
        for packet, findings in workers.collect(is_busy_here):
            self._take_in(packet, findings)
        return self._seconds - before

    def pause(self) -> None:
        """Threads hand back their cells. An executor's workers are not ours, and go on."""
        for packet, findings in () if self._workers.is_remote else self._workers.stop():
            self._take_in(packet, findings)

    def adopt(self, point: Floats) -> None:
        """Take a point from elsewhere as the cutoff. It is verified like any other."""
        self._incumbent.offer(point)
        self._closed = min(self._closed, self._open.close(self._incumbent.cutoff))

    def outcome(self) -> Solution:
        """Once it is over. Its points have gone through the incumbent's `verify`."""
        if self._incumbent.is_unbounded:
            return Solution(Status.UNBOUNDED, "native", checked=True)
        if self.bound == math.inf:
            return Solution(Status.INFEASIBLE, "native", checked=True)
        status = Status.OPTIMAL if self._is_proved() else Status.FAILED
        bound = self.bound if math.isfinite(self.bound) else None
        return Solution(status, "native", bound=bound, checked=True)

    @property
    def _seconds(self) -> float:
        return _TILE_SECONDS * self._work + _SOLVE_SECONDS * self._finish.solves

    def _outside_the_pool(self) -> list[Floats]:
        return [*self._paths, *(packet.nodes for packet in self._workers.running)]

    def _is_proved(self) -> bool:
        incumbent = self._incumbent
        return incumbent.point is not None and incumbent.value - self.bound <= incumbent.tolerance

    def _packet(self, cells: Floats, effort: int, allowance: int, patience: int) -> CellPacket:
        limits = self._incumbent.cutoff, self._incumbent.value, effort, allowance, patience
        return CellPacket(self._table.problem, cells, *limits, self._finish.repeats > _FEW_REPEATS)

    def _work_here(self) -> bool:
        """Do what is due on this thread, if anything is."""
        if len(self._finish):
            self._finish.step()
        elif not CELL_KERNELS.is_loaded:
            return False
        elif self._is_time_for_a_beam():
            self._follow_a_beam()
        elif self._work >= self._next_forecast and len(self._open):
            self._make_forecast()
        else:
            return False
        return True

    def _hand_out(self, busy_threads: int) -> None:
        workers = self._workers
        while len(workers.running) < max(workers.slots - busy_threads, 1):
            if (packet := self._next_packet()) is None:
                break
            workers.submit(packet)

    def _next_packet(self) -> CellPacket | None:
        workers = self._workers
        most = _REMOTE_EFFORT if workers.is_remote else _LOCAL_EFFORT
        effort = min(max(self._work // (4 * workers.slots), _LEAST_EFFORT), most)
        if self._paths:
            return self._packet(self._paths.pop(), effort, sys.maxsize // 2, _PATIENCE)
        if not len(self._open):
            return None
        idle = max(workers.slots - len(workers.running), 1)
        count = 1 if self._open.is_full else math.ceil(min(self._batch, len(self._open) / idle))
        allowance = max(int(_ALLOWANCE_SHARE * self.cells), _LEAST_ALLOWANCE)
        return self._packet(self._open.take(count), effort, allowance, _PATIENCE)

    def _take_in(self, packet: CellPacket, findings: CellFindings | None) -> None:
        remaining = packet.nodes if findings is None else findings.remaining
        if not self._open.is_full:
            self._open.add(remaining)
        elif len(remaining):
            self._paths.append(remaining)
        if findings is None:
            return
        self.cells += findings.cells
        self._work += findings.work + _PACKET_WORK
        self._closed = min(self._closed, packet.cutoff)
        # Aim at a batch that is just used up when the effort is.
        wanted = findings.started * packet.effort / max(findings.work, 1)
        self._batch = max(min(1.2 * wanted, 4 * self._batch), 1.0)
        self._try_centre(findings.best)
        if findings.stuck is None:
            return
        if self._incumbent.cutoff < packet.cutoff:
            # It may have been stuck only for want of the better point.
            self._open.add(findings.stuck[None])
        else:
            self._finish.add(self._table.decisions(findings.stuck, findings.floor, packet.cutoff))

    def _try_centre(self, cell: Floats | None) -> None:
        if cell is not None and cell[BOUND] < self._incumbent.cutoff:
            centre, loss = self._table.centre(cell), self._loss
            if (refitted := loss.refitted(self._table.chart, centre)) is not None:
                self._finish.offer(*loss.best_at(refitted))
            if cell[BOUND] < self._incumbent.cutoff:
                self._finish.polish(*loss.best_at(centre))
            self._closed = min(self._closed, self._open.close(self._incumbent.cutoff))

    def _is_time_for_a_beam(self) -> bool:
        has_guesses = self._table.problem.kind != SQUARES
        is_left = len(self._beam) > 0 or self._beam_width < _WIDEST_BEAM
        return has_guesses and is_left and self._beam_work <= _BEAM_SHARE * self._work

    def _follow_a_beam(self) -> None:
        """Look for a point: go down one level, with only the cells whose guesses are best."""
        if not len(self._beam):
            self._beam, self._beam_width = self._table.roots(), _BEAM_GROWTH * self._beam_width
        findings = self._look_at(self._beam)
        self._beam_work += findings.work + _PACKET_WORK
        order = np.argsort(findings.remaining[:, GUESS], kind="stable")
        self._beam = findings.remaining[order[: self._beam_width]]
        self._try_centre(findings.best)

    def _look_at(self, cells: Floats) -> CellFindings:
        """Halve each cell once, here and now. That is no part of the proof."""
        findings = self._packet(cells, sys.maxsize, 1, -1).run(np.zeros(1, dtype=np.int64))
        self._work += findings.work + _PACKET_WORK
        return findings

    def _make_forecast(self) -> None:
        """Knuth's estimate of the cells that are left, with a sample of each level in turn."""
        cells, before = self._open.sample(_SAMPLED_CELLS, self._random), self._work
        weight, self._forecast, self._forecast_at = self.open_cells / len(cells), 0.0, self.cells
        while len(cells):
            self._forecast += weight * len(cells)
            findings = self._look_at(cells)
            cells = self._random.permutation(findings.remaining)[:_SAMPLED_CELLS]
            weight *= len(findings.remaining) / max(len(cells), 1)
        cost = self._work - before
        self._next_forecast = int(max(self._work + cost / _FORECAST_SHARE, 1.3 * self._work))
