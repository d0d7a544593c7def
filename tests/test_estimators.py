"""ConicSVC, against the models, CVXPY, enumeration and scikit-learn's own checks."""

import itertools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import (
    load_breast_cancer,
    load_wine,
    make_blobs,
    make_circles,
    make_classification,
)
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import (
    ConicSVC,
    ConicSVCCV,
    cardinality_model,
    flip_labels,
    make_outliers,
    penalized_model,
    phi_loss,
)
from pyomo_stepcvx.svm._features.quantiles import quantiles
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._refit.logistic import calibration, logistic_plane
from tests.solvers import each

X, y = make_outliers(30, 2, sigma=0.3, random_state=1)


def plane(model):
    return np.r_[model.intercept_, model.coef_[0]]


@parametrize_with_checks(
    [
        ConicSVC(),
        *(ConicSVC(kernel=kernel, n_components=20) for kernel in ("rbf", "poly", "precomputed")),
        ConicSVCCV(budgets=[0.05], penalties=1, cv=2),
    ]
)
@pytest.mark.filterwarnings("ignore:Every training point")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("build", "name", "value"), [(cardinality_model, "k", 3), (penalized_model, "penalty", 2.0)]
)
def test_without_scaling_it_is_the_papers_problem(build, name, value, order):
    X, y = make_outliers(14, 2, outliers="spread", sigma=0.3, random_state=2)
    model = build(X, y, value)
    result = sc.relax(model, order=order)
    fitted = ConicSVC(**{name: value}, order=order, scale=False).fit(X, y)
    assert fitted.bound_ == pytest.approx(result.bound, rel=1e-4)
    assert plane(fitted) == pytest.approx([w.value for w in model.w.values()], abs=1e-2)
    assert (fitted.d_ is None) == (order == 2)


def test_a_budget_below_one_point_matches_cvxpy():
    rows = np.c_[np.ones(len(y)), -y[:, None] * np.c_[np.ones(len(y)), X]]
    Y, z, g = cp.Variable((4, 4), PSD=True), cp.Variable(len(y)), cp.Variable(len(y))
    constraints = [Y[0, 0] == 1, z <= 1, cp.sum(z) <= 0.6, g >= rows @ Y[0]]
    constraints += [cp.quad_over_lin(g[i], z[i]) <= b @ Y @ b for i, b in enumerate(rows)]
    expected = cp.Problem(cp.Minimize(cp.trace(Y) - 1), constraints).solve(cp.CLARABEL)
    fitted = ConicSVC(0.02, scale=False).fit(X, y)
    assert fitted.k_ == pytest.approx(0.6)
    assert fitted.bound_ == pytest.approx(expected, rel=1e-4)


@each("clarabel", "gurobi", "scip")
def test_solvers_agree(solver):
    fitted = ConicSVC(3, solver=solver).fit(X[:14], y[:14])
    assert fitted.results_[0].solver == solver
    assert fitted.bound_ == pytest.approx(ConicSVC(3).fit(X[:14], y[:14]).bound_, rel=1e-3)


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([{"penalty": 0.5}, {"penalty": 4}, {"k": 7}]))
@pytest.mark.filterwarnings("ignore:Every training point")
def test_phi_gives_back_the_bound(seed, parameter):
    X, y = make_outliers(30, 3, sigma=0.4, random_state=seed)
    weight = np.random.default_rng(seed).integers(0, 4, len(y))
    fitted = ConicSVC(**parameter, scale=False).fit(X, y, weight)
    assert fitted.shortfall_ == pytest.approx(1 - y * fitted.decision_function(X))
    losses = phi_loss(fitted.shortfall_, fitted.d_, fitted.penalty_)
    total = plane(fitted) @ plane(fitted) + weight @ losses - fitted.penalty_ * (fitted.k_ or 0)
    assert total == pytest.approx(fitted.bound_, rel=1e-4)
    points = np.c_[np.ones(len(y)), X]
    assert np.linalg.eigvalsh((points.T * weight * fitted.d_) @ points).max() <= 1 + 1e-8


@pytest.mark.parametrize("parameter", [{"k": 2}, {"k": 0.3}, {"penalty": 6.0}])
def test_exact_matches_enumeration(parameter):
    X = np.array([[-2.0], [-1.0], [-0.2], [0.1], [0.6], [1.5], [-3.0]])
    y = np.array([-1, -1, -1, 1, 1, 1, 1])
    w, kept = cp.Variable(2), cp.Parameter(7)
    margins = cp.multiply(kept, cp.multiply(y, w[0] + X[:, 0] * w[1]))
    problem, costs = cp.Problem(cp.Minimize(cp.sum_squares(w)), [margins >= kept]), []
    for pattern in itertools.product([0, 1], repeat=7):
        kept.value, missed = np.array(pattern), 7 - sum(pattern)
        if "penalty" in parameter or missed <= 2:
            costs.append(problem.solve(cp.CLARABEL) + parameter.get("penalty", 0) * missed)
    fitted = ConicSVC(**parameter, exact=True, scale=False).fit(X, y)
    assert fitted.results_[0].objective == pytest.approx(min(costs), rel=1e-4)
    assert fitted.outlier_score_.tolist() == (fitted.shortfall_ > 1e-5).tolist()


def test_a_share_and_a_count_agree():
    assert plane(ConicSVC(0.2).fit(X, y)) == pytest.approx(plane(ConicSVC(6).fit(X, y)))
    assert ConicSVC().fit(X, y).k_ == pytest.approx(0.1 * min(sum(y > 0), sum(y < 0)))


def test_units_and_constant_columns_change_nothing():
    raw = pd.DataFrame({"a": 1e6 * X[:, 0] - 5, "b": 1e-4 * X[:, 1] + 3, "c": 7.0})
    labels = np.where(y > 0, "yes", "no")
    fitted = ConicSVC(4).fit(raw, labels)
    expected = ConicSVC(4).fit(X, y).decision_function(X)
    assert fitted.decision_function(raw) == pytest.approx(expected, abs=1e-4)
    assert fitted.coef_[0, 2] == 0
    assert fitted.predict(raw).tolist() == np.where(expected > 0, "yes", "no").tolist()


def test_class_weights_are_sample_weights():
    balanced = len(y) / (2 * np.where(y > 0, sum(y > 0), sum(y < 0)))
    for class_weight, weight in (({1: 3}, np.where(y > 0, 3, 1)), ("balanced", balanced)):
        expected = plane(ConicSVC(4).fit(X, y, weight))
        assert plane(ConicSVC(4, class_weight=class_weight).fit(X, y)) == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 4)), min_size=1), st.integers(1, 3))
def test_weighted_quantiles_are_those_of_repeats(pairs, quarter):
    values, weight = np.array(pairs).T
    expected = np.quantile(values.repeat(weight), quarter / 4, method="averaged_inverted_cdf")
    assert quantiles(values, weight, quarter / 4) == expected


def test_outliers_score_highest():
    X, y, u = make_outliers(100, 3, random_state=0, return_direction=True)
    score, outlier = ConicSVC(0.2).fit(X, y).outlier_score_, X @ u < -3
    assert score[outlier].min() > np.quantile(score[~outlier], 0.9)


@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_defaults_classify_raw_data(load):
    assert cross_val_score(ConicSVC(), *load(return_X_y=True)).mean() >= 0.9


def test_small_classes_are_not_drowned_by_large_ones():
    centres = [[0, 0], [8, 0], [0, 8], [8, 8]]
    X, y = make_blobs([120, 40, 12, 12], centers=centres, random_state=0)
    fitted = ConicSVC().fit(X, y)
    assert all(fitted.score(X[y == label], y[y == label]) >= 0.9 for label in range(4))
    assert fitted.bound_.shape == (4,)
    assert fitted.d_.shape == fitted.shortfall_.shape == (len(y), 4)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k": 3, "penalty": 1}, "k or penalty, not both"),
        ({"k": -1}, "k must be"),
        ({"k": 30}, "miss all 30 points"),
        ({"penalty": 0}, "penalty=0"),
        ({"order": 0}, "order must be"),
        ({"solver": "cplex"}, "Unknown solver"),
        ({"scale": "standard"}, "scale must be True or False"),
        ({"class_weight": {1: 0, -1: 0}}, "No row has a positive weight"),
        ({"trim": "yes"}, "trim must be"),
        ({"kernel": "sigmoid"}, "kernel must be one of"),
        ({"kernel": "rbf", "gamma": 0}, "gamma must be"),
        ({"kernel": "precomputed"}, "square matrix"),
        ({"k": 0}, "infeasible.*Raise k"),
        ({"k": 1, "exact": True}, "infeasible.*Raise k"),
    ],
)
def test_errors_name_the_cause_and_leave_no_plane(parameters, message):
    model = ConicSVC().fit(X, y).set_params(**parameters)
    with pytest.raises(sc.ModelError, match=message):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_running_out_of_time_is_an_error():
    with pytest.raises(sc.SolverError, match="Raise time_limit"):
        ConicSVC(time_limit=0).fit(X, y)


def test_a_constant_classifier_is_reported():
    with pytest.warns(sc.ModelWarning, match="Every training point is predicted as '1'"):
        ConicSVC(scale=False).fit(*load_breast_cancer(return_X_y=True))


def test_import_star_has_the_estimators():
    names = {}
    exec("from pyomo_stepcvx.svm import *", names)
    assert (names["ConicSVC"], names["ConicSVCCV"]) == (ConicSVC, ConicSVCCV)


def test_the_default_exact_budget_is_feasible_on_overlapping_classes():
    y = np.arange(24) % 2
    X = np.random.default_rng(0).normal(size=(24, 2)) + 0.8 * y[:, None]
    fitted = ConicSVC(exact=True).fit(X, y)
    assert 1 < (fitted.shortfall_ > 1e-5).sum() == fitted.outlier_mask_.sum() <= fitted.k_ < 12


@pytest.mark.parametrize("distance", [2.5, 4])
def test_a_rare_class_is_found_at_least_half_as_often_as_by_logistic_regression(distance):
    y = (np.arange(4000) % 50 == 0).astype(int)
    X = np.random.default_rng(0).normal(size=(4000, 3)) + distance / 3**0.5 * y[:, None]
    ours, theirs = (m.fit(X[:1000], y[:1000]) for m in (ConicSVC(), LogisticRegression()))
    rare = X[1000:][y[1000:] == 1]
    assert ours.predict(rare).sum() >= 0.5 * theirs.predict(rare).sum() > 5
    assert ours.outlier_mask_[y[:1000] == 1].mean() < 0.2


@pytest.mark.parametrize("parameters", [{}, {"k": 0.2}, {"kernel": "rbf", "n_components": 30}])
@pytest.mark.parametrize("classes", [2, 3])
def test_flipped_labels_are_marked_in_training_rows_and_in_new_ones(parameters, classes):
    X, true = make_blobs(300, centers=[[0, 0], [7, 0], [3, 7]][:classes], random_state=0)
    y = flip_labels(true, 0.08, random_state=0)
    fitted, flipped = ConicSVC(**parameters).fit(X[:150], y[:150]), y != true
    assert fitted.outlier_mask_[flipped[:150]].mean() >= 0.8
    assert fitted.outlier_mask_[~flipped[:150]].mean() <= 0.02
    scores = fitted.outlier_scores(X[150:], y[150:])
    assert np.median(scores[flipped[150:]]) > 0.8 > 0.2 > np.median(scores[~flipped[150:]])
    with pytest.raises(sc.ModelError, match="label '9'"):
        fitted.outlier_scores(X[:1], [9])


def test_trimming_undoes_a_far_cluster_and_keeps_the_relaxations_figures():
    X, y, u = make_outliers(200, 10, sigma=0.4, random_state=0, return_direction=True)
    outlier = X @ u < -3
    trimmed, relaxed = ConicSVC().fit(X, y), ConicSVC(trim=False).fit(X, y)
    test = make_outliers(5000, 10, sigma=0.4, outliers="none", direction=u, random_state=1)
    told = LogisticRegression().fit(X[~outlier], y[~outlier])
    assert trimmed.outlier_mask_[outlier].all()
    assert trimmed.score(*test) >= max(told.score(*test) - 0.015, relaxed.score(*test))
    assert (trimmed.bound_, trimmed.k_) == (relaxed.bound_, relaxed.k_)
    assert trimmed.shortfall_ == pytest.approx(1 - y * relaxed.decision_function(X))


def test_the_logistic_fit_matches_scikit_learn():
    weight, spread = 1.0 + np.arange(len(y)) % 3, np.array([0.5, 3])
    w = logistic_plane(Points(X, y, weight), 0.7, spread)
    expected = LogisticRegression(C=0.7, tol=1e-9).fit(X / spread, y, weight)
    assert w * np.r_[1, spread] == pytest.approx(plane(expected), abs=1e-4)


def test_many_scores_are_calibrated_as_their_distinct_values_are():
    w, weight = np.array([0.1, 1, -1]), np.ones(len(y))
    many = Points(X.repeat(1000, axis=0), y.repeat(1000), weight.repeat(1000))
    assert calibration(many, w) == pytest.approx(
        calibration(Points(X, y, 1000 * weight), w), abs=5e-3
    )


@pytest.mark.parametrize("parameters", [{}, {"k": 6}, {"k": 6, "scale": False}, {"kernel": "rbf"}])
def test_sparse_data_give_the_dense_answer_and_are_left_as_they_were(parameters):
    dense, y = make_classification(40, 6, random_state=0)
    dense[np.random.default_rng(0).random(dense.shape) < [0, 0.3, 0.6, 0.8, 0.9, 1]] = 0
    dense[:, 0] += 5
    dense[1], y[1] = dense[0], y[0]
    given, sparse = dense.copy(), sp.csr_matrix(dense)
    expected = ConicSVC(**parameters).fit(given, y).decision_function(given)
    found = ConicSVC(**parameters).fit(sparse, y).decision_function(sparse)
    assert found == pytest.approx(expected, abs=5e-3)
    assert (given == dense).all() and (sparse.toarray() == dense).all()


def test_the_models_take_sparse_features():
    dense = np.where(X > 0, X, 0)
    bounds = [sc.relax(penalized_model(rows, y, 1)).bound for rows in (dense, sp.coo_matrix(dense))]
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-5)
    dense[4, 1] = np.inf
    for rows in (dense, sp.csc_array(dense)):
        with pytest.raises(sc.ModelError, match="row 4, column 1"):
            penalized_model(rows, y, 1)


def test_a_kernel_is_a_plane_in_its_features():
    linear = ConicSVC(4, scale=False).fit(X, y)
    for kernel, rows in (("precomputed", X @ X.T), ("poly", X)):
        fitted = ConicSVC(4, scale=False, kernel=kernel, gamma=1, degree=1, coef0=0).fit(rows, y)
        assert fitted.bound_ == pytest.approx(linear.bound_, rel=1e-4)
        assert fitted.decision_function(rows) == pytest.approx(
            linear.decision_function(X), abs=1e-3
        )
    gram = rbf_kernel(X, gamma=2)
    fitted = ConicSVC(4, scale=False, kernel="rbf", gamma=2).fit(X, y)
    assert fitted.bound_ == pytest.approx(
        ConicSVC(4, kernel="precomputed").fit(gram, y).bound_, rel=1e-4
    )
    assert fitted.decision_function(X) == pytest.approx(
        gram[:, fitted.landmarks_] @ fitted.dual_coef_[0] + fitted.intercept_
    )
    with pytest.warns(sc.ModelWarning, match="not positive semidefinite"):
        ConicSVC(4, kernel="precomputed").fit(gram - 0.1 * np.eye(len(y)), y)


@pytest.mark.parametrize(("kernel", "landmarks"), [("rbf", 80), ("rbf", 15), ("poly", 15)])
def test_kernels_separate_rings_despite_flipped_labels(kernel, landmarks):
    X, y = make_circles(400, noise=0.08, factor=0.4, random_state=0)
    noisy = flip_labels(y[:80], 0.1, random_state=0)
    fitted = ConicSVC(kernel=kernel, n_components=landmarks).fit(X[:80], noisy)
    assert fitted.dual_coef_.shape == (1, landmarks) and not hasattr(fitted, "coef_")
    assert fitted.score(X[80:], y[80:]) > 0.95


def test_scikit_learn_is_needed_only_for_the_estimators():
    code = """
import sys
sys.modules["sklearn"] = None
from pyomo_stepcvx.svm import *
assert make_outliers and not {"joblib", "tqdm"} & set(sys.modules)
from pyomo_stepcvx.svm import ConicSVC
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install scikit-learn tqdm" in error.splitlines()[-1]
