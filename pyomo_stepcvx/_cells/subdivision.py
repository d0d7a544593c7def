"""The search over cells: hands out packets, takes in what they find, and keeps the bound."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from pyomo_stepcvx._cells.cell_packets import CellFindings, CellPacket
from pyomo_stepcvx._cells.cell_table import CellTable
from pyomo_stepcvx._cells.finish import Finish
from pyomo_stepcvx._cells.kernels.cell_records import GUESS
from pyomo_stepcvx._cells.polyhedra.polyhedron_table import PolyhedronTable
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree.incumbent import TreeIncumbent
from pyomo_stepcvx._tree.kernels.records import BOUND
from pyomo_stepcvx._tree.pooled_search import PooledSearch
from pyomo_stepcvx._tree.workers import Workers

Packet = CellPacket[Any]
Table = CellTable | PolyhedronTable
"""What kind of cells there are: boxes, or polyhedra whose sides are rows."""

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
# Forecasts take about this share of the work. They start from so many open cells, and each follows
# so many times more of them down than the last, up to a limit.
_FORECAST_SHARE, _POOL, _FORECAST_GROWTH, _WIDEST_FORECAST = 0.05, 1000, 1.5, 500
# After a better point, the next forecast comes this many times sooner.
_SOONER = 10


class Subdivision(PooledSearch):
    """Splits the cells of a table, and hands those that it cannot close to an exact finish."""

    def __init__(
        self, table: Table, incumbent: TreeIncumbent, workers: Workers, clock: Clock, seed: int
    ) -> None:
        super().__init__(roots := table.roots(), incumbent, workers, clock)
        self._table = table
        self._finish = Finish(table.choices, incumbent, clock)
        self._random = np.random.default_rng(seed)
        self._work = self._beam_work = 0
        self._beam, self._beam_width = roots[:0], _NARROWEST_BEAM
        self._forecast, self._forecast_at, self._next_forecast = math.inf, 0, _LOCAL_EFFORT
        self._forecast_width: float = table.sampled
        self._forecast_cutoff, self._forecast_work = -math.inf, 0

    @property
    def is_over(self) -> bool:
        """It also gives up, once it is a failed finish that holds the bound down."""
        is_exhausted = not (self._open_nodes or len(self._finish))
        is_held_down = self._finish.closed <= self.bound < self._incumbent.cutoff
        return is_exhausted or is_held_down or self._incumbent.is_unbounded or self._is_proved()

    @property
    def bound(self) -> float:
        return float(min(super().bound, self._finish.bound))

    @property
    def _share_done(self) -> float | None:
        """A rough estimate, once there is one."""
        if self._forecast == math.inf:
            return None
        since = self.nodes - self._forecast_at
        # A forecast that is used up was too low, and the more so the longer the search goes on.
        left = max(self._forecast - since, since / 2, self._open_nodes)
        return self.nodes / (self.nodes + left + 1)

    def outlook(self) -> tuple[int, float | None]:
        """How many cells are open, and about what share of all are done."""
        return self._open_nodes, self._share_done

    def step(self, busy_threads: int = 0) -> float:
        workers, before = self._workers, self._seconds
        if not workers.is_remote and not self._table.kernels.wait(self._clock):
            return 0.0
        if workers.slots > 1:
            # What is due on this thread counts as one of the threads.
            is_due = len(self._finish) > 0 or self._is_time_for_a_beam()
            self._hand_out(busy_threads + (is_due and not workers.is_remote))
        is_busy_here = self._work_here()
        if not is_busy_here:
            self._hand_out(busy_threads)
        self._take_back(workers.collect(is_busy_here))
        return self._seconds - before

    @property
    def _seconds(self) -> float:
        return _TILE_SECONDS * self._work + _SOLVE_SECONDS * self._finish.solves

    def _packet(self, cells: Floats, effort: int, allowance: int, patience: int) -> Packet:
        table: Any = self._table
        cutoff, is_wide = (
            min(self._incumbent.cutoff, table.horizon),
            self._finish.repeats > _FEW_REPEATS,
        )
        limits = cutoff, self._incumbent.value, effort, allowance, patience
        return table.packet(table.problem, cells, *limits, is_wide)

    def _work_here(self) -> bool:
        """Do what is due on this thread, if anything is."""
        if len(self._finish):
            self._finish.step()
        elif not self._table.kernels.is_loaded:
            return False
        elif self._is_time_for_a_beam():
            self._follow_a_beam()
        elif self._is_time_for_a_forecast():
            self._make_forecast()
        else:
            return False
        return True

    def _hand_out(self, busy_threads: int) -> None:
        workers = self._workers
        # With a packet in the queue, no thread waits while this one takes in the last.
        queued = workers.slots > 1 and not busy_threads and not workers.is_remote
        while len(workers.running) < max(workers.slots - busy_threads, 1) + queued:
            if (packet := self._next_packet()) is None:
                break
            workers.submit(packet)

    def _next_packet(self) -> Packet | None:
        workers = self._workers
        most = _REMOTE_EFFORT if workers.is_remote else _LOCAL_EFFORT
        effort = min(max(self._work // (4 * workers.slots), _LEAST_EFFORT), most)
        if self._paths:
            return self._packet(self._paths.pop(), effort, sys.maxsize // 2, _PATIENCE)
        if not len(self._open):
            return None
        idle = max(workers.slots - len(workers.running), 1)
        count = 1 if self._open.is_full else math.ceil(min(self._batch, len(self._open) / idle))
        allowance = max(int(_ALLOWANCE_SHARE * self.nodes), _LEAST_ALLOWANCE)
        return self._packet(self._open.take(count), effort, allowance, _PATIENCE)

    def _take_in(self, packet: Packet, findings: CellFindings) -> None:
        self.nodes += findings.cells
        self._work += findings.work + _PACKET_WORK
        self._closed = min(self._closed, packet.cutoff)
        # Aim at a batch that is just used up when the effort is.
        if findings.started:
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
            if (refitted := self._table.refitted(cell)) is not None:
                self._finish.offer(*refitted)
            if cell[BOUND] < self._incumbent.cutoff:
                self._finish.polish(*self._table.candidate(cell))
            self._prune()

    def _is_time_for_a_beam(self) -> bool:
        is_left = len(self._beam) > 0 or self._beam_width < _WIDEST_BEAM
        return self._table.has_guesses and is_left and self._beam_work <= _BEAM_SHARE * self._work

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

    def _is_time_for_a_forecast(self) -> bool:
        is_outdated = self._incumbent.cutoff < self._forecast_cutoff
        due = self._next_forecast / (_SOONER if is_outdated else 1)
        return len(self._open) > 0 and self._work - self._forecast_work >= due

    def _make_forecast(self) -> None:
        """Estimate how many cells are left, from a sample of the open ones."""

        def children(cells: Floats) -> Floats:
            return self._look_at(cells).remaining

        cells, before = self._open.sample(_POOL, self._random), self._work
        weight, width = self._open_nodes / len(cells), int(self._forecast_width)
        self._forecast = weight * self._table.descendants(cells, children, width, self._random)
        self._forecast_width = min(_FORECAST_GROWTH * width, _WIDEST_FORECAST)
        cost, self._forecast_at = _FORECAST_GROWTH * (self._work - before), self.nodes
        self._forecast_cutoff, self._forecast_work = self._incumbent.cutoff, self._work
        self._next_forecast = int(max(cost / _FORECAST_SHARE, 0.3 * self._work))
