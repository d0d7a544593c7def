"""The solve of a node, and the search, against closed forms and enumeration."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._tree import packets
from pyomo_stepcvx._tree.kernels import exploration
from pyomo_stepcvx._tree.kernels.records import BOUND, CLASSES, SOLVED, STOPPED, UNDECIDED
from tests.tree.kernels.problems import Bench, Case, case_of, each_style, inside
from tests.tree.kernels.stand_ins import INTERPRETED, fenced


@each_style
def test_a_leaf_is_solved_to_its_optimum(style):
    case = case_of(style)
    for z in sorted(case.patterns, key=case.optimum)[:3]:
        bench, (value, w) = Bench(case, z), case.solved(z)
        assert bench.solve(value + 1) == SOLVED
        assert value - 1e-5 <= bench.node.header[BOUND] <= value
        np.testing.assert_allclose(bench.point.w[: len(w)], w, atol=1e-7)


@pytest.mark.parametrize("style", ["priced", "two-sided", "many rows", "linear"])
def test_an_infeasible_leaf_passes_a_high_cutoff(style):
    case = case_of(style)
    empty = [z for z in case.patterns if case.optimum(z) == math.inf]
    assert empty
    for z in empty[:3]:
        bench = Bench(case, z)
        assert bench.solve(1e4) == SOLVED
        assert bench.node.header[BOUND] >= 1e4


def test_the_root_of_separable_steps_closes_just_below_its_closed_form():
    """The order-1 bound of `Σ w² + price [w < 1]` is its optimum, `Σ min(1, price)`."""
    prices = np.array([0.2, 0.7, 1.5, 3.0, 0.9])
    x = Affine(sp.csr_array(-np.eye(5, 10)), np.ones(5))
    program = replace(
        Program.free(10),
        lower=np.repeat([-np.inf, 0], 5),
        upper=np.repeat([np.inf, 1], 5),
        integer=np.arange(10) >= 5,
        objective=Quadratic.of(np.diag(np.repeat([1.0, 0], 5)), np.r_[np.zeros(5), prices], 0.0),
        steps=Steps(x, np.arange(5, 10), np.zeros(5, bool), np.full(5, np.inf), np.arange(5)),
    )
    bench, right = Bench(Case(program)), prices.clip(max=1).sum()
    assert bench.solve(right - 1e-3) == SOLVED
    assert right - 1e-3 <= bench.node.header[BOUND] <= right


@each_style
def test_a_solve_recovers_from_wild_multipliers_on_every_row(style):
    bench = Bench(case := case_of(style))
    bench.node.multiplier[:] = 30
    bench.solve(case.optimum() + 0.1)
    assert -math.inf < bench.node.header[BOUND] <= case.optimum()
    assert set(np.flatnonzero(bench.node.multiplier)) <= set(bench.rows)


def test_a_solve_stops_when_asked():
    bench = inside("joint")
    assert bench.solve(1e3, stop=1) == STOPPED
    assert bench.state["iterations"] == 0


def packet_of(case, nodes, cutoff, **settings):
    settings = {"span": 1.0, "effort": math.inf, "most_nodes": 5, "dive": False, **settings}
    return packets.Packet(case.problem, nodes, cutoff=cutoff, ceiling=cutoff, **settings)


def run_with(monkeypatch, explore):
    monkeypatch.setattr(
        packets, "KERNELS", SimpleNamespace(module=SimpleNamespace(explore=explore))
    )
    # The shortest stack, so that its two ends are near each other.
    monkeypatch.setattr(packets, "_SPARE_BYTES", 0)


def check_search(case, dive):
    """After each packet, the optimum is still in an open node or has been found."""
    right, best = case.optimum(), math.inf
    nodes, cutoff = case.form.root.vector[None].copy(), min(right + 0.3, 1e3)
    for _ in range(500):
        found = packet_of(case, nodes, cutoff, dive=dive).run()
        nodes = found.remaining
        assert found.nodes <= 5
        assert found.nodes <= found.offspring[:, CLASSES].sum()
        assert found.closed >= cutoff
        if found.leaf:
            value = case.optimum(found.leaf.z)
            assert found.leaf.solved
            assert value - 1e-5 <= found.leaf.bound <= value
            best = min(best, value)
        optima = np.array([case.optimum(case.form.values(node)) for node in nodes])
        assert (nodes[:, BOUND].clip(max=cutoff) <= optima).all()
        assert min(best, optima.min(initial=math.inf)) == right
        if not len(nodes):
            return
    pytest.fail("The search does not end.")


@each_style
def test_the_interpreted_search_finds_the_optimum_with_every_index_checked(style, monkeypatch):
    run_with(monkeypatch, INTERPRETED.explore)
    check_search(case_of(style), dive=len(style) % 2 == 0)


@each_style
@pytest.mark.parametrize("dive", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_compiled_search_finds_the_optimum_within_its_arrays(style, dive, seed, monkeypatch):
    run_with(monkeypatch, fenced(exploration.explore))
    check_search(case_of(style, seed), dive)


@pytest.mark.parametrize(("effort", "stop"), [(0.0, 0), (math.inf, 1)])
def test_a_search_that_may_not_work_hands_its_node_back(effort, stop, monkeypatch):
    run_with(monkeypatch, INTERPRETED.explore)
    case = case_of("priced")
    root = case.form.root
    found = packet_of(case, root.vector[None], 1e3, effort=effort).run(np.array([stop]))
    assert found.leaf is None
    assert [list(case.form.values(node)) for node in found.remaining] == [list(root.value)]


def test_a_node_that_gives_no_bound_is_branched_and_starts_afresh(monkeypatch):
    run_with(monkeypatch, INTERPRETED.explore)
    case = case_of("priced")
    node = case.form.node(UNDECIDED)
    node.multiplier[:] = np.inf
    children = packet_of(case, node.vector[None], 1e3, most_nodes=1).run().remaining
    assert sorted(case.form.values(child)[0] for child in children) == [0, 1]
    assert (children[:, BOUND] == -math.inf).all()
    assert not (children == np.inf).any()
