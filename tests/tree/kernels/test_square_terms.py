"""Curved rows in the Lagrangian and in Newton's equations, against Clarabel and differences."""

import math
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.cone_enumeration import Draw, by_enumeration
from pyomo_stepcvx._tree.kernels import exploration
from pyomo_stepcvx._tree.kernels.records import BARRIER, BOUND, FREE, HELD, SOLVED, UNDECIDED
from tests.tree.kernels.problems import Bench, Case, program_of, with_value
from tests.tree.kernels.stand_ins import INTERPRETED, fenced
from tests.tree.kernels.test_newton import derivatives, interior_directions
from tests.tree.kernels.test_search import packet_of, run_with
from tests.tree.kernels.test_validity import check_fixings, powers

# A style of `problems`, and the constraints that it gains.
CURVES = {
    "quadratic": ("priced", ["ellipsoid", "binary"]),
    "linear objective": ("linear", ["ellipsoid"]),
    "flat": ("singular", ["singular"]),
    "cones": ("priced", ["cone", "rotated", "singular"]),
    "flat cone": ("linear", ["cone"]),
}
each_curve = pytest.mark.parametrize("name", CURVES)


class CurvedCase(Case):
    def __init__(self, name):
        style, kinds = CURVES[name]
        self.draw = Draw(program_of(style), np.random.default_rng(1), kinds)
        self.program = self.draw.program
        super().__init__(self.program)

    def solved(self, z):
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        lower[self.program.integer] = upper[self.program.integer] = z
        self.draw.program = replace(self.program, lower=lower, upper=upper)
        # Clarabel's value is only this near to the optimum.
        return by_enumeration(self.draw) + 1e-7, None


curved_case = cache(CurvedCase)


def with_multipliers(name, held):
    """Every curved row has one, and the steps' are small enough to give a bound."""
    bench, rng = Bench(curved_case(name)), np.random.default_rng(0)
    node, curved = bench.node, len(bench.problem.square_starts) - 1
    node.header[BARRIER], node.header[HELD] = 0.05, held
    node.multiplier[:] = rng.uniform(0.02, 0.05, len(node.multiplier))
    node.multiplier[:curved] = rng.uniform(1, 2, curved)
    node.multiplier[bench.problem.first_binary_row :] = 1
    node.direction[:] = rng.normal(size=len(node.direction))
    assert bench.start()
    return bench


def test_the_cases_have_their_rows():
    counts = [(p.cones, len(p.square_starts) - 1) for p in (curved_case(n).problem for n in CURVES)]
    assert counts == [(0, 2), (0, 1), (0, 1), (1, 3), (1, 1)]
    assert all(math.isfinite(curved_case(name).optimum()) for name in CURVES)


@pytest.mark.parametrize(("name", "held"), [*product(CURVES, [False, True])][:-1])
def test_newtons_equations_by_finite_differences(name, held):
    bench = with_multipliers(name, held)
    matrix, gradient = bench.form_newton_system()
    turning = len(gradient)
    if bench.problem.cones:
        bench.add_turning_unknowns()
        bench.assemble()
        gradient = bench.system.gradient[: bench.state["unknowns"]].copy()
        assert len(gradient) == turning + len(bench.node.direction)
    along = interior_directions(bench)
    slopes = [derivatives(bench, e, 1e-5)[0] for e in along]
    assert_allclose(along @ gradient, slopes, rtol=1e-5, atol=1e-5)
    for k in np.flatnonzero(bench.rows < len(bench.problem.square_starts) - 1):
        if bench.point.rows[k] >= bench.problem.cones and not bench.case.G[bench.rows[k]].any():
            bend = -derivatives(bench, np.eye(len(gradient))[k], 3e-3)[1]
            assert matrix[k, k] == pytest.approx(bend, rel=1e-3)


@each_curve
def test_a_leaf_is_solved_to_its_optimum(name):
    case = curved_case(name)
    for z in sorted(case.patterns, key=case.optimum)[:2]:
        bench, value = Bench(case, z), case.optimum(z)
        assert bench.solve(value + 1) == SOLVED
        assert value - 1e-5 <= bench.node.header[BOUND] <= value


@settings(max_examples=80)
@given(st.sampled_from(list(CURVES)), st.integers(0, 2**32), powers(-8, 1), powers(-3, 0))
def test_no_multipliers_cut_off_a_point(name, seed, noise, room):
    """From next to the best ones, where an error would show, to nothing like them."""
    case, rng = curved_case(name), np.random.default_rng(seed)
    best = min(case.patterns, key=case.optimum)
    bench = Bench(case, np.where(rng.random(case.binaries) < rng.random(), best, UNDECIDED))
    node, ceiling = bench.node, case.optimum() + room
    packet = packet_of(case, node.vector[None], ceiling, most_nodes=2)
    with pytest.MonkeyPatch.context() as patch:
        run_with(patch, exploration.explore)
        if len(remaining := packet.run().remaining):
            node.vector[:] = remaining[-1]
    node.multiplier[:] *= np.exp(noise * rng.normal(size=len(node.multiplier)))
    node.direction[:] += noise * rng.normal(size=len(node.direction))
    node.header[BOUND], node.header[HELD] = -math.inf, node.header[HELD] and rng.random() < 0.7
    for _ in range(12):
        if bench.start():
            bench.measure()
            check_fixings(bench, ceiling, ceiling)
            return
        node.multiplier[bench.point.kind == FREE] *= 0.3
    assert bench.state["bound"] == -math.inf


def test_an_ellipsoid_holds_the_flat_directions_and_lends_its_curvature():
    case = curved_case("linear objective")
    bench = Bench(case, with_value(np.full(case.binaries, UNDECIDED), 0, 1))
    cutoff = case.optimum(bench.node.value) + 0.01
    bench.solve(cutoff)
    plain, bench.node.secant[1:] = bench.node.header[BOUND], 0
    assert bench.hold_flat_directions()
    bench.solve(cutoff)
    assert plain + 0.05 < bench.node.header[BOUND] <= cutoff - 0.01


@each_curve
@pytest.mark.parametrize("explore", [INTERPRETED.explore, fenced(exploration.explore)])
def test_the_search_finds_the_optimum_within_its_arrays(name, explore, monkeypatch):
    run_with(monkeypatch, explore)
    case, leaves = curved_case(name), []
    nodes = case.form.root.vector[None].copy()
    while len(nodes):
        found = packet_of(case, nodes, case.optimum() + 0.01).run()
        nodes, leaves = found.remaining, leaves + [found.leaf] * bool(found.leaf)
    assert min(case.optimum(leaf.z) for leaf in leaves) == case.optimum()
    assert min(leaf.bound for leaf in leaves) == pytest.approx(case.optimum(), abs=1e-5)
