"""Each kernel against NumPy, and the whole search against points whose values are known."""

import itertools
import math
from fractions import Fraction
from functools import cache

import numba
import numpy as np
import pytest

from benchmarks.cell_enumeration import KINDS, drawn, written
from pyomo_stepcvx._cells import CELL_KERNELS, Unsuited, loss_of
from pyomo_stepcvx._cells.cell_packets import BoxPacket
from pyomo_stepcvx._cells.cell_table import CellTable
from pyomo_stepcvx._cells.kernels import lane_algebra
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, Tiles, cell_scratch, tiled
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._tree.kernels.lanes import load, store
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES
from tests.cells.interpreted import INTERPRETED, NUMPY_ALGEBRA
from tests.cells.test_cell_tree import svm
from tests.tree.kernels.stand_ins import fenced

KERNEL = INTERPRETED


@pytest.fixture(autouse=True)
def quiet_floats():
    with np.errstate(all="ignore"):
        yield


@cache
def feasible_cases(kind):
    """Tables of 45 binaries, each with a good point and what the program says that it costs."""
    cases = []
    for seed in itertools.count(KINDS.index(kind), len(KINDS)):
        if (reduction := presolve(read_with_indicators(written(drawn(seed, 45))).program)) is None:
            continue
        try:
            loss = loss_of(program := reduction.scaled().program)
            table = CellTable(loss)
        except Unsuited:
            continue
        rng, found = np.random.default_rng(seed), []
        for _ in range(30):
            y = np.r_[rng.normal(size=table.chart.dimension), rng.exponential(3)]
            w, released = loss.best_at(table.chart.point(y))
            point = loss.choices.point(w, released)
            if violation(program, point) < 1e-13 and (point[loss.choices.columns] == w).all():
                found.append((program.objective(point), tuple(y / np.abs(y).max())))
        if found and table.chart.dimension <= 4:
            cases.append((table, *min(found)))
        if len(cases) == 4:
            return cases


def holding(cells, y):
    centres, halves = np.split(cells[:, CENTRE:], 2, axis=1)
    return cells[(np.abs(np.array(y) - centres) <= halves).all(axis=1)]


def follow(table, value, y, allowances):
    """Search the cell that holds `y`, with a cutoff just above its value. Returns the last one."""
    cells, cutoff = holding(table.roots(), y), value + 1e-9 * (1 + abs(value))
    for allowance in allowances:
        found = BoxPacket(table.problem, cells[:1], cutoff, cutoff, 10**9, allowance, 50).run()
        stuck = holding(found.stuck[None], y) if found.stuck is not None else []
        cells = stuck if len(stuck) else holding(found.remaining, y)
        assert len(cells), "A cell was closed, though it holds a point below the cutoff."
        assert cells[0, BOUND] <= cutoff
    return cells[0]


@pytest.mark.parametrize("kind", KINDS)
def test_no_cell_is_closed_that_holds_a_point_below_the_cutoff(kind):
    for table, value, y in feasible_cases(kind):
        follow(table, value, y, [1, 2, 3, 5, 8, 30, 200] * 8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_source_agrees_with_the_machine_code_and_stays_in_its_arrays(kind, monkeypatch):
    compiled = CELL_KERNELS.module.search_cells
    for table, value, _ in feasible_cases(kind)[:2]:
        packet, results = BoxPacket(table.problem, table.roots(), value, value, 1500, 25, 50), []
        for search in KERNEL.search_cells, fenced(compiled):
            monkeypatch.setattr(CELL_KERNELS.module, "search_cells", search)
            results.append(packet.run())
        assert results[0].cells == pytest.approx(results[1].cells, rel=0.2)
        assert results[0].cells > 0


def test_conflicts_close_no_cell_that_holds_a_point_below_the_cutoff(monkeypatch):
    program = presolve(read_with_indicators(svm(60, 8)).program).scaled().program
    table, rng = CellTable(loss := loss_of(program)), np.random.default_rng(0)
    problem = table.problem
    assert problem.packing < math.inf
    table.problem = problem._replace(packing=0.0)
    found = BoxPacket(problem, table.roots(), math.inf, math.inf, 10**5, 300, -1).run()
    for _ in range(5):
        y = found.best[CENTRE : CENTRE + problem.size] + rng.normal(0, 0.01, problem.size)
        y[-1] = abs(y[-1])
        value = program.objective(loss.choices.point(*loss.best_at(table.chart.point(y))))
        follow(table, value, y / np.abs(y).max(), [1, 2, 3, 30] * 30)
    monkeypatch.setattr(CELL_KERNELS.module, "search_cells", KERNEL.search_cells)
    follow(table, value, y / np.abs(y).max(), [2] * 25)


def test_every_point_of_a_cell_violates_a_row_of_each_conflict():
    program = presolve(read_with_indicators(svm(60, 3)).program).scaled().program
    problem, rng, counts = CellTable(loss_of(program)).problem, np.random.default_rng(0), []
    rows = problem.table.reshape(-1, problem.columns, LANES).transpose(0, 2, 1)
    rows, tiles = rows.reshape(-1, problem.columns), Tiles(0, problem.step_tiles, problem.tiles)
    for _ in range(20):
        (cell, corners, inside), scratch = random_cell(rng, problem.size), cell_scratch(problem)
        KERNEL.find_ranges(problem, scratch, cell, tiles)
        counts.append(KERNEL.pack_conflicts(problem, scratch, cell, tiles, 100.0))
        used = rows[(scratch.factor == 0) & (scratch.is_open == 1), : problem.size]
        assert (np.r_[corners, inside] @ used.T > 0).sum(axis=1).min() >= counts[-1]
    assert max(counts) >= 3


def random_cell(rng, size):
    centre, half = rng.uniform(-0.7, 0.7, size), rng.uniform(0.05, 0.3, size)
    centre[-1] = rng.choice([half[-1], 0.5])
    corners = centre + half * np.array(list(itertools.product([-1, 1], repeat=size)))
    inside = centre + half * rng.uniform(-1, 1, (300, size))
    return np.r_[-math.inf, 0, centre, half], corners, inside


@pytest.mark.parametrize("kind", ["steps", "ramps"])
def test_the_objective_is_above_its_floor_and_its_tangent(kind):
    rng = np.random.default_rng(0)
    for problem in [table.problem for table, _, _ in feasible_cases(kind)] * 5:
        (cell, _, y), linear = random_cell(rng, size := problem.size), problem.linear
        y[0] = cell[CENTRE : CENTRE + size]
        u, tangent = y[:, :-1] / y[:, -1:], np.zeros(size)
        values = u**2 @ problem.squares + u @ linear[: size - 1]
        assert KERNEL.objective_at_centre(problem, linear, cell) == pytest.approx(values[0])
        assert KERNEL.objective_floor(problem, linear, cell) <= values.min()
        line = KERNEL.objective_tangent(problem, linear, cell, 0.3, 2.0, tangent)
        line += (y - y[0]) / cell[CENTRE + size :] @ tangent
        assert (line <= 2 * y[:, -1] * (values - 0.3)).all()
        assert line[0] == pytest.approx(2 * y[0, -1] * (values[0] - 0.3))


def test_the_ranges_of_rows_are_those_at_the_corners():
    for table, _, _ in feasible_cases("steps"):
        problem, scratch = table.problem, cell_scratch(table.problem)
        cell, corners, _ = random_cell(np.random.default_rng(1), problem.size)
        KERNEL.find_ranges(problem, scratch, cell, Tiles(0, problem.step_tiles, problem.tiles))
        rows = problem.table.reshape(-1, problem.columns, LANES).transpose(0, 2, 1)
        values = rows.reshape(-1, problem.columns)[:, : problem.size] @ corners.T
        assert scratch.value + scratch.reach == pytest.approx(values.max(axis=1), abs=1e-12)
        assert scratch.value - scratch.reach == pytest.approx(values.min(axis=1), abs=1e-12)
        assert (scratch.is_open == (values.min(axis=1) <= 0) & (values.max(axis=1) > 0)).all()


def test_open_rows_are_copied_in_order_and_padded_with_zeros():
    rng = np.random.default_rng(2)
    rows, is_open = rng.normal(size=(24, 3)), 1.0 * (rng.random(24) < 0.4)
    table = np.r_[tiled(rows), np.full(72, np.nan)]
    KERNEL.copy_open_rows(table, 3, is_open, 0, 0, 3, 72)
    expected = tiled(rows[is_open > 0])
    assert table[72 : 72 + len(expected)].tolist() == expected.tolist()


def test_the_best_multiple_of_a_row_is_added():
    rng, multiples = np.random.default_rng(3), np.linspace(0, 2, 2001)[:, None]
    for _ in range(30):
        slope, row, value = *rng.normal(size=(2, 4)), rng.normal()
        best = (multiples[:, 0] * value - np.abs(slope + multiples * row).sum(axis=1)).max()
        gain = KERNEL.add_row(slope, value, row, 2.0)
        assert best - 1e-8 <= KERNEL.least_on_cell(gain, slope) <= best + 0.01


def test_cuts_are_exact_and_keep_every_point_within_the_slack():
    def ends(cell):
        return [Fraction(cell[CENTRE]) + sign * Fraction(cell[CENTRE + 1]) for sign in (-1, 1)]

    rng, cell, other = np.random.default_rng(4), np.array([0.0, 0, 0, 1]), np.zeros(4)
    for _ in range(18):
        (low, high), kept = ends(cell), rng.uniform(0.3, 1)
        KERNEL.narrow(cell, np.array([3.0]), 6 * kept)
        assert ends(cell)[0] == low and 0 <= ends(cell)[1] - low - (high - low) * kept < 1e-9
        low, high = ends(cell)
        KERNEL.halve(cell, other, 1, 0, -1.0)
        assert (*ends(other), ends(cell)[1]) == (low, ends(cell)[0], high)


def test_the_algebra_of_lanes_is_that_of_numpy():
    def source(x, y):
        mixed = if_above(x, y, 2.0 * x - y, y / 3.0 + x / y)
        mixed += larger(x, 0.5) * smaller(x, y) - root(absolute(x))
        return mixed, positive_bits(y)

    absolute, root, if_above, larger, smaller, positive_bits = list(NUMPY_ALGEBRA.values())[:6]
    values = np.random.default_rng(5).normal(size=2 * LANES)
    expected, bits = source(*values.reshape(2, -1))
    absolute, root, if_above, larger, smaller, positive_bits = (
        getattr(lane_algebra, name) for name in list(NUMPY_ALGEBRA)[:6]
    )
    compiled = numba.njit(source)

    @numba.njit
    def run(values):
        mixed, own = compiled(load(values, 0), load(values, LANES))
        store(values, 0, mixed)
        lane_algebra.move(values, 0, LANES)
        return own

    assert run(values) == bits
    assert values[: LANES + 1] == pytest.approx([*expected, expected[0]])
