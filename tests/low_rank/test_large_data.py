"""Wide, sparse and long data, through the public functions."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_stepcvx as sc
from pyomo_stepcvx._formulate import lift_coordinates
from pyomo_stepcvx._model.lift import SparseFactor
from pyomo_stepcvx._solvers.low_rank import budget_price, multiplier_method, priced_form
from pyomo_stepcvx.svm import ConicSVC, _planes, _training, cardinality_model, make_outliers
from pyomo_stepcvx.svm._planes import budget_path, hinge_path
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._shortcuts import wide

LOW_RANK = {"solver": "native", "options": {"engine": "low_rank"}}


def sparse_points(count, width, density):
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.normal(size=(count, width)) * (rng.random((count, width)) < density))
    return Points(X, rng.choice([-1, 1], count), rng.uniform(0.5, 2, count))


def test_duals_and_the_matrix_are_those_of_the_interior_point_method():
    X, y = make_outliers(150, 5, outliers="clustered", random_state=0)
    found = {}
    for engine in ("low_rank", "interior"):
        m = cardinality_model(X, y, 20, order=1)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        result = sc.relax(m, solver="native", options={"engine": engine})
        assert result.status == "optimal" and result.checked
        found[engine] = m.lift.matrix, m.dual[m.miss.budget]
    (matrix, price), (expected_matrix, expected_price) = found.values()
    assert matrix == pytest.approx(expected_matrix, abs=3e-3 * np.abs(expected_matrix).max())
    assert price == pytest.approx(expected_price, rel=3e-3)


def test_sparse_rows_stay_sparse(monkeypatch):
    points = sparse_points(300, 40, 0.05)
    dense = sc.relax(cardinality_model(points.X.toarray(), points.y, 60, big_m=50), **LOW_RANK)
    monkeypatch.setattr(lift_coordinates, "_SPARSE_FROM_ENTRIES", 0)
    m = cardinality_model(points.X, points.y, 60, big_m=50)
    by_interior = sc.relax(m, solver="native", options={"engine": "interior"})
    made, original = [], SparseFactor.__init__
    monkeypatch.setattr(SparseFactor, "__init__", lambda *a: made.append(original(*a)))
    monkeypatch.delattr(SparseFactor, "__array__")
    assert sc.relax(m, **LOW_RANK).bound == pytest.approx(dense.bound, rel=2e-6) and made
    assert by_interior.bound == pytest.approx(dense.bound, rel=1e-5)


def test_other_solvers_see_a_sparse_factor_as_dense(monkeypatch):
    points = sparse_points(24, 20, 0.03)
    m = cardinality_model(points.X, points.y, 8)
    calls = (lambda: sc.relax(m, solver="clarabel"), lambda: sc.relax(m, order=2))
    expected = [call().bound for call in calls]
    monkeypatch.setattr(lift_coordinates, "_SPARSE_FROM_ENTRIES", 0)
    assert [call().bound for call in calls] == pytest.approx(expected, rel=1e-5)


def test_a_sample_of_many_rows_gives_the_start(monkeypatch):
    m = cardinality_model(*make_outliers(2000, 3, outliers="clustered", random_state=0), 300)
    expected = sc.relax(m, **LOW_RANK).bound
    monkeypatch.setattr(priced_form, "_MANY_ROWS", 0)
    monkeypatch.setattr(priced_form, "_MANY_ROWS_PER_VARIABLE", 20)
    assert sc.relax(m, **LOW_RANK).bound == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("most_made_dense", [0, 10**6])
def test_a_wide_plane_is_that_of_the_whole_model(monkeypatch, most_made_dense):
    monkeypatch.setattr(wide, "_MOST_MADE_DENSE", most_made_dense)
    points = sparse_points(20, 70, 0.2)
    (plane,) = budget_path(points, [5], 1, "auto", None)
    m = cardinality_model(points.X, points.y, 5, weight=points.weight)
    assert plane.result.bound == pytest.approx(sc.relax(m).bound, rel=1e-5)
    assert plane.w == pytest.approx([w.value for w in m.w.values()], abs=1e-3)


@pytest.mark.parametrize("shape", [(80, 5), (15, 40)])
@pytest.mark.parametrize("kind", ["sparse", "dense", "stalled"])
def test_hinge_path_agrees_with_cvxpy(monkeypatch, shape, kind):
    points, penalties = sparse_points(*shape, 0.5), [0.01, 1.0, 50.0]
    X = points.X.toarray()
    if kind != "sparse":
        points = Points(X, points.y, points.weight)
    if kind == "stalled":
        monkeypatch.setattr(_planes, "fit_hinge", lambda *_: None)
    for penalty, plane in zip(penalties, hinge_path(points, penalties), strict=True):
        w = cp.Variable(shape[1] + 1)
        losses = cp.pos(1 - cp.multiply(points.y, w[0] + X @ w[1:]))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(w) + penalty * points.weight @ losses))
        assert plane.result.bound == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5)
        assert plane.w == pytest.approx(w.value, abs=2e-3)
        assert (plane.result.solver == "native") == (kind != "stalled")


def test_features_that_were_put_aside_for_the_solve_come_back_the_same(monkeypatch):
    X, y = make_outliers(200, 4, random_state=0)
    expected = ConicSVC().fit(X, y)
    monkeypatch.setattr(_training, "_BYTES_WORTH_SAVING", 0)
    fitted = ConicSVC().fit(X, y)
    assert (fitted.coef_ == expected.coef_).all() and fitted.bound_ == expected.bound_


@pytest.mark.parametrize("budget", [2, 30, 120])
def test_a_budget_priced_from_the_spread_gives_the_same_bound_and_dual(monkeypatch, budget):
    m = cardinality_model(
        *make_outliers(300, 6, outliers="spread", random_state=0), budget, order=1
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    expected = sc.relax(m, solver="native", options={"engine": "interior"}).bound
    price, moved = m.dual[m.miss.budget], []

    def watched(form, verdict, root, centres):
        start = budget_price.on_budget(form, verdict, root, centres)
        moved.append(start[0] is not root)
        return start

    monkeypatch.setattr(priced_form.PricedForm, "has_many_rows", True)
    monkeypatch.setattr(multiplier_method, "on_budget", watched)
    assert sc.relax(m, **LOW_RANK).bound == pytest.approx(expected, rel=2e-6) and any(moved)
    assert m.dual[m.miss.budget] == pytest.approx(price, rel=3e-3)
