"""`SumOfSquares` against least squares over every subset."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.gdp import Disjunct, Disjunction

import pyomo_stepcvx as sc
from pyomo_stepcvx._api.held_values import held_values
from pyomo_stepcvx._read.parser import read_model
from tests.solvers import needs

RNG = np.random.default_rng(0)
X = RNG.normal(size=(9, 5)) * (RNG.random((9, 5)) < 0.8)
Y = X[:, 1] - 2 * X[:, 3] + RNG.normal(0, 0.5, 9)


def least_loss(size, y=Y):
    subsets = (X[:, chosen] for chosen in combinations(range(5), size))
    return min(np.sum((own @ np.linalg.lstsq(own, y)[0] - y) ** 2) for own in subsets)


def fit(**arguments):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(5), bounds=(-9, 9))
    m.fit = sc.SumOfSquares(**{"matrix": X, "variables": m.b, "offset": -Y, **arguments})
    m.loss = pyo.Objective(expr=m.fit.total)
    return m


def subset(**arguments):
    m = fit(**arguments)
    m.used = sc.StepPenalty(expr=[[b, -b] for b in m.b.values()], budget=2)
    return m


def solved(m):
    return pytest.approx(sc.solve(m, threads=1).objective, rel=1e-4)


@pytest.mark.parametrize("convert", [np.array, sp.csc_matrix, pd.DataFrame, np.ndarray.tolist])
def test_every_kind_of_matrix_is_read_as_residuals_and_a_diagonal(convert):
    m = fit(matrix=convert(X))
    program = read_model(m).program
    assert np.array_equal(program.rows.matrix.toarray(), np.c_[X, -np.eye(9)])
    assert np.array_equal(program.rows.lower, Y)
    assert np.array_equal(program.rows.upper, Y)
    assert np.array_equal(program.objective.matrix(14).toarray(), np.diag([0] * 5 + [1] * 9))


def test_a_solve_builds_no_expression_and_the_values_are_there_afterwards():
    m = subset()
    assert solved(m) == least_loss(2)
    assert sc.relax(m.clone()).bound <= least_loss(2) * (1 + 1e-6)
    assert m.fit.residual.is_pending
    assert pyo.value(m.loss) == pytest.approx(least_loss(2), rel=1e-4)
    residuals = [r.value for r in m.fit.residual.values()]
    assert residuals == pytest.approx(X @ [b.value for b in m.b.values()] - Y, abs=1e-6)
    assert solved(m) == least_loss(2)
    assert m.fit.definition.is_pending


@pytest.mark.parametrize("is_built", [False, True])
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_stands_alone(copy, is_built):
    m = fit()
    assert not is_built or len(m.fit.definition) == 9
    other = copy(m)
    assert other.fit.definition.is_pending != is_built
    assert solved(other) == least_loss(5)
    assert pyo.value(other.fit.total) == pytest.approx(least_loss(5))
    assert m.b[0].value is None


@needs("gurobi")
@pytest.mark.parametrize("method", [None, "auto", "socp"])
def test_a_stock_solver_takes_it(method):
    m = subset()
    if method:
        pyo.TransformationFactory("stepcvx.convexify").apply_to(m, method=method)
    if method == "auto":
        assert solved(m) == least_loss(2)
        return
    pyo.SolverFactory("gurobi_direct").solve(m, options={"Threads": 1})
    assert pyo.value(m.fit.total) == pytest.approx(least_loss(2), rel=1e-3)


def test_the_total_in_a_constraint_and_under_a_root():
    m = subset()
    m.used.budget.deactivate()
    m.close = pyo.Constraint(expr=m.fit.total <= (least_loss(1) + least_loss(2)) / 2)
    m.loss.expr = m.used.penalty
    assert solved(m) == 2
    m = subset()
    m.loss.expr = pyo.sqrt(m.fit.total)
    assert solved(m) == np.sqrt(least_loss(2))


def test_params_fixed_variables_and_edits_count():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.target = pyo.Param(range(2), initialize=1.0, mutable=True)
    m.fit = sc.SumOfSquares(
        matrix=[[1, 1, 1], [0, 0, 1]], variables=[m.x, m.y, m.x], offset=m.target
    )
    m.loss = pyo.Objective(expr=m.fit.total)
    m.y.fix(2)
    assert solved(m) == 1 / 5
    m.target[1] = 3
    assert solved(m) == 9 / 5
    m.fit.residual[1].fix(0)
    assert solved(m) == 9
    m.fit.definition[0].deactivate()
    assert sc.solve(m).objective == pytest.approx(0, abs=1e-7)


def test_indexed_blocks_in_an_abstract_model():
    m = pyo.AbstractModel()
    m.b = pyo.Var(range(5))
    m.fit = sc.SumOfSquares(
        [0, 1],
        matrix={0: X[:4], 1: X[4:]},
        variables=lambda m, _: m.b,
        offset=lambda _, half: pd.Series(-Y)[4:] if half else -Y[:4],
    )
    m.loss = pyo.Objective(rule=lambda m: m.fit[0].total + m.fit[1].total)
    assert solved(m.create_instance()) == least_loss(5)


def test_a_series_is_taken_in_its_order():
    m = fit(offset=pd.Series(-Y, index=range(8, -1, -1)))
    assert np.array_equal(read_model(m).program.rows.upper, Y)


def test_a_start_has_the_residuals_of_its_variables():
    m = fit()
    m.b.set_values(dict.fromkeys(range(5), 1.0))
    assert held_values(read_model(m))[5:] == pytest.approx(X.sum(axis=1) - Y)


def test_no_rows_sum_to_nothing():
    m = fit(matrix=X[:0], offset=None)
    m.loss.expr = m.fit.total + (m.b[0] - 1) ** 2 + 1
    assert solved(m) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": None}, "give matrix="),
        ({"variables": None}, "needs variables="),
        ({"matrix": X[:, :4]}, "4 columns, but there are 5 variables"),
        ({"matrix": X[0]}, r"two axes, but its shape is \(5,\)"),
        ({"matrix": X[None]}, "two axes, but"),
        ({"matrix": [[1, 2], [3]]}, "rectangular table"),
        ({"matrix": np.where(X[2].max() == X, np.nan, X)}, "row 2 of matrix has NaN"),
        ({"offset": Y[:3]}, "offset has 3 entries, but there are 9 rows"),
        ({"offset": Y[:, None]}, "offset, row 0, is .* not a number"),
        ({"offset": np.r_[Y[:8], np.inf]}, "offset, row 8, is NaN or infinite"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_block(arguments, message):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(5))
    with pytest.raises(sc.ModelError, match=f"SumOfSquares 'fit': .*{message}"):
        m.fit = sc.SumOfSquares(**{"matrix": X, "variables": m.b, **arguments})
    assert m.component("fit") is None


def test_it_cannot_be_switched_off_by_a_disjunct():
    m = fit()
    m.either = Disjunct([0, 1])
    m.either[0].fit = sc.SumOfSquares(matrix=X, variables=m.b)
    m.choice = Disjunction(expr=list(m.either.values()))
    with pytest.raises(sc.ModelError, match="Declare it outside"):
        sc.solve(m)
