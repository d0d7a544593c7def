"""A block in the matrix form has no object for each row until someone asks for one."""

import gc
import pickle
import sys
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_stepcvx as sc
from pyomo_stepcvx._read.parser import read_model


def model(rows=12, width=2, convert=np.asarray, **keywords):
    A = np.random.default_rng(0).normal(0.5, 1, (rows, width))
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(width))
    keywords = {"weight": np.linspace(0, 2, rows), "budget": 0.7 * rows} | keywords
    m.step = sc.StepPenalty(matrix=convert(-A), variables=m.w, offset=1, **keywords)
    m.cost = pyo.Objective(expr=sum(w**2 for w in m.w.values()) + 0.7 * m.step.penalty)
    return m


def is_unbuilt(step):
    return all(part.is_pending for part in (step.z, step.x, step.when_off))


@pytest.mark.parametrize("run", [sc.relax, sc.solve])
def test_solving_builds_nothing_and_loads_everything(run):
    m, built = model(big_m=50), model(big_m=50)
    pyo.value(built.step.penalty, exception=False)
    assert not is_unbuilt(built.step)
    result = run(m)
    assert result.objective == pytest.approx(run(built).objective, rel=1e-6)
    assert m.step.violated(1e-4) == built.step.violated(1e-4)
    copies = [m.clone(), pickle.loads(pickle.dumps(m))]
    assert all(is_unbuilt(each.step) for each in [m, *copies])
    for each in [m, *copies]:
        values = [z.value for z in each.step.z.values()]
        assert values[1:] == pytest.approx([z.value for z in built.step.z.values()][1:], abs=1e-3)
        assert pyo.value(each.step.penalty) == pytest.approx(np.linspace(0, 2, 12) @ values)
        assert {z.stale for z in each.step.z.values()} == {each.w[0].stale}


def test_loaded_binaries_are_fresh_until_the_next_solve():
    first, second = model(), model()
    sc.relax(first)
    sc.relax(second)
    assert (first.step.z[1].stale, second.step.z[1].stale) == (True, False)


@pytest.mark.parametrize(
    "use",
    [
        lambda m: 2 * m.step.penalty + m.w[0] <= 14,
        lambda m: m.step.penalty == 8,
        lambda m: m.step.penalty**2 <= 49,
        lambda m: abs(m.step.penalty - 5) <= 2,
    ],
    ids=["linear", "equality", "square", "nonlinear"],
)
def test_a_penalty_means_the_same_built_or_not(use):
    m, built = model(weight=1), model(weight=1)
    assert len(built.step.z) == 12
    for each in (m, built):
        each.limit = pyo.Constraint(expr=use(each))
    ours, expected = read_model(m).program, read_model(built).program
    assert ours.width == expected.width
    assert (ours.rows.matrix != expected.rows.matrix).nnz == 0
    assert sc.relax(m).bound == pytest.approx(sc.relax(built).bound, rel=1e-6)


def test_weights_that_are_params_are_followed_without_building():
    m = pyo.ConcreteModel()
    m.price, m.w = pyo.Param(initialize=1, mutable=True), pyo.Var()
    m.step = sc.StepPenalty(matrix=[[-1]], variables=m.w, offset=2, weight=m.price)
    m.cost = pyo.Objective(expr=m.w**2 + m.step.penalty)
    for m.price, optimum in ((1, 1), (9, 4)):
        assert sc.relax(m).bound == pytest.approx(optimum, rel=1e-5)
    assert is_unbuilt(m.step)


@pytest.mark.parametrize("suffix", ["lp", "nl"])
def test_writers_see_the_whole_model(suffix, tmp_path):
    m, built = model(big_m=50), model(big_m=50)
    list(built.component_data_objects())
    assert built.step.penalty.expr.nargs() == 12
    paths = [tmp_path / f"{name}.{suffix}" for name in ("deferred", "built")]
    for each, path in zip((m, built), paths, strict=True):
        each.write(str(path))
    assert paths[0].read_text() == paths[1].read_text()


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_many_rows_cost_few_objects(convert):
    read_model(model(convert=convert))
    gc.collect()
    before = sys.getallocatedblocks()
    m = model(20_000, convert=convert)
    parsed = read_model(m)
    assert sys.getallocatedblocks() - before < 2_000
    assert np.shares_memory(parsed.program.steps.x.matrix.data, m.step._rows.matrix.matrix.data)


def test_a_dense_matrix_is_copied_once():
    A, m = np.random.default_rng(0).normal(size=(20_000, 30)), pyo.ConcreteModel()
    m.w = pyo.Var(range(30))
    tracemalloc.start()
    m.step = sc.StepPenalty(matrix=A, variables=m.w)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.9 * A.nbytes
    assert not np.shares_memory(A, m.step._rows.matrix.matrix.data)


@pytest.mark.parametrize("run", [sc.relax, sc.solve, sc.explain])
def test_the_shared_matrix_is_never_written_to(run):
    m = model()
    matrix = m.step._rows.matrix.matrix
    before = matrix.copy()
    run(m)
    for name in ("data", "indices", "indptr"):
        assert np.array_equal(getattr(matrix, name), getattr(before, name))


def test_stock_scip_reads_a_computed_param_with_its_tables_untouched():
    interface = pytest.importorskip("pyomo.contrib.solver.solvers.scip.base")
    m = model(4, weight=1)
    for w in m.w.values():
        w.bounds = (-3, 3)
    optimum = sc.solve(m).objective
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(m))
    assert len(m.step.when_off_m) == 4
    assert pyo.value(m.cost) == pytest.approx(optimum, rel=1e-4)
    keys = [key for table in vars(interface).values() if type(table) is dict for key in table]
    assert not any("stepcvx" in getattr(key, "__module__", "") for key in keys)
