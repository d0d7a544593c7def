"""The wide form, the split of its quadratic, and the tree as a whole."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_stepcvx as sc
from benchmarks.wide_enumeration import ALONE, drawn, optimum, verdict
from benchmarks.wide_models import correlated_design, factor_portfolio, priced_subset
from pyomo_stepcvx._cells import Unsuited
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._numerics.units.equilibration import equilibrated
from pyomo_stepcvx._tree import TreeIncumbent, Workers, open_nodes
from pyomo_stepcvx._wide import WIDE_KERNELS, PerspectiveTree, Products, WideForm
from pyomo_stepcvx._wide.best_diagonal import BestDiagonal
from pyomo_stepcvx._wide.kernels.wide_records import root_node
from pyomo_stepcvx._wide.wide_packets import WidePacket
from tests.wide.wide_cases import PLAIN, problem_of, program_of


def searched(program, threads=1, executor=None):
    def verify(point):
        point = point.clip(program.lower, program.upper)
        return program.objective(point) if is_feasible(program, point) else None

    workers = Workers(threads, executor)
    tree = PerspectiveTree(
        WideForm(program), TreeIncumbent(program, verify, 1e-6, 1e-8), workers, Clock()
    )
    while not tree.is_over:
        tree.step()
    workers.close()
    return tree


@pytest.mark.parametrize("seed", range(10))
def test_the_source_of_the_search_matches_enumeration(seed, monkeypatch):
    monkeypatch.setattr(WIDE_KERNELS, "_module", PLAIN)
    case = drawn(seed, 4)
    assert searched(program_of(case, seed % 2)).bound == pytest.approx(
        optimum(case), rel=1e-5, abs=1e-6
    )


@pytest.mark.parametrize("seed", range(25))
def test_every_spelling_matches_enumeration(seed):
    word, details = verdict(seed, None)
    assert word == "right", details


def test_threads_an_executor_and_full_memory_give_the_same_answer(monkeypatch):
    program = program_of(drawn(20, 30), False)
    alone = searched(program)
    assert alone.nodes > 50
    with ThreadPoolExecutor(2) as executor:
        assert searched(program, 2, executor).bound == pytest.approx(alone.bound, rel=1e-5)
    monkeypatch.setattr(open_nodes, "_MOST_BYTES", 1)
    assert searched(program, 3).bound == pytest.approx(alone.bound, rel=1e-5)


def test_a_packet_travels_without_its_workspace_and_a_stopped_one_loses_nothing():
    problem, _ = problem_of(drawn(0, 6), True)
    packet = WidePacket(problem, root_node(problem), math.inf, math.inf, 1e4)
    here, copy = packet.run(), pickle.loads(pickle.dumps(packet))
    assert (len(packet.workspaces), len(copy.workspaces)) == (1, 0)
    assert copy.run().remaining[:, 0] == pytest.approx(here.remaining[:, 0])
    assert packet.run(np.ones(1, np.int64)).remaining.tobytes() == packet.nodes.tobytes()


@pytest.mark.parametrize("with_residuals", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_form_has_the_objective_of_the_program(seed, with_residuals):
    program, rng = program_of(drawn(seed), with_residuals), np.random.default_rng(seed)
    form = WideForm(program)
    x, on = rng.normal(size=len(form.columns)), rng.random(len(form.binaries)) < 0.5
    every, problem, products = np.arange(len(x)), form.problem, Products(form)
    value = x @ products.among(every) @ x + problem.linear @ x + problem.price[:-1] @ on
    assert value + problem.constant == pytest.approx(program.objective(form.point(x, on)))
    assert products.rows(every[::2]) == pytest.approx(products.among(every)[::2])
    assert (form.support_of(form.point(x, on)) == on).all()


def test_other_shapes_are_refused_with_a_reason():
    case = drawn(0, 4)
    program = program_of(case, True)
    band = replace(case, switches=[(0, 0, (0.2, 0.4), (case.lower[0], case.upper[0]))])
    shared = replace(case, switches=[*case.switches, (1, *case.switches[0][1:])])
    for other, reason in (
        (replace(program, quadratics=(Quadratic(),)), "quadratic or conic"),
        (replace(program, upper=program.upper + program.integer), "not binary"),
        (program_of(band, True), "more than switch"),
        (program_of(shared, True), "several binaries"),
    ):
        with pytest.raises(Unsuited, match=reason):
            WideForm(other)


def test_the_split_stays_convex_and_nears_the_best_one():
    rng = np.random.default_rng(0)
    half = rng.normal(size=(12, 8)) * 10.0 ** rng.integers(-3, 4, 8)
    squares, gains = half.T @ half, rng.uniform(0.2, 1, 8)
    split, roots = BestDiagonal(sp.csr_array(squares)), np.sqrt(squares.diagonal())
    split.aim(gains)
    for _ in range(30):
        split.step()
        assert np.linalg.eigvalsh((squares - np.diag(split.values)) / np.outer(roots, roots))[0] > 0
    shares = cp.Variable(8)
    convex = squares / np.outer(roots, roots) - cp.diag(shares) >> 0
    best = cp.Problem(cp.Maximize(gains @ cp.log(shares)), [convex]).solve(solver="CLARABEL")
    assert best - 0.02 * gains.sum() < gains @ np.log(split.values / roots**2) < best + 1e-5


def test_a_singular_matrix_keeps_its_diagonal_and_a_large_sparse_one_stays_sparse():
    singular = sp.block_diag([np.ones((3, 3)), [[2.0]]], format="csr")
    assert list(BestDiagonal(sp.csr_array(singular)).values) == [0, 0, 0, 2]
    split = BestDiagonal(
        sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(5000, 5000)).tocsr()
    )
    assert not split.can_improve
    assert 0.999 < split.values[1:-1].min() <= split.values[1:-1].max() < 1


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_design_with_more_features_than_rows_is_never_squared(is_sparse, monkeypatch):
    X, y = correlated_design(60, 700, 0.0, 50)
    X[np.abs(X) < 0.1 * is_sparse] = 0
    sizes, begin = [], WideForm.__init__

    def watched(form, program):
        sizes.append(len(program.objective.values))
        begin(form, program)

    monkeypatch.setattr(WideForm, "__init__", watched)
    model = priced_subset(sp.csr_array(X) if is_sparse else X, y, 8.0)
    result = sc.solve(model, threads=1)
    assert (result.status, result.checked) == ("optimal", True)
    assert max(sizes) <= 760
    b = np.array([variable.value for variable in model.b.values()])
    cost = ((X @ b - y) ** 2).sum() / 2 + 8 * b @ b + 0.004 * np.count_nonzero(b.round(9))
    assert result.objective == pytest.approx(cost)


def test_a_factor_portfolio_is_ours_to_prove_and_matches_scip():
    model = factor_portfolio(60, 3, 4)
    assert "60 binaries switch variables off" in str(sc.explain(model))
    result = sc.solve(model, threads=1, methods=ALONE)
    assert (result.status, result.checked) == ("optimal", True)
    assert sum(pyo.value(held) for held in model.held.values()) <= 4
    peer = sc.solve(factor_portfolio(60, 3, 4), solver="scip", threads=1)
    assert result.objective == pytest.approx(peer.objective, rel=2e-4)


def test_a_sample_of_a_large_matrix_still_shows_its_units():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-4, 4, 1000)
    entries = sp.coo_array(rng.normal(size=(510, 1000)) / units)
    found, groups = equilibrated(entries.row, entries.col, entries.data, 1000)
    assert not groups.any()
    assert np.ptp(np.log(found / units)) < np.log(4)
