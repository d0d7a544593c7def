"""ConicSVCCV: its candidates, its choice, and its workers."""

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GroupKFold, PredefinedSplit, cross_val_score

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import ConicSVC, ConicSVCCV, make_outliers
from pyomo_stepcvx.svm._selection import ranking, validation_errors

X, y = make_outliers(60, 2, sigma=0.3, random_state=1)
SPLIT = [(np.arange(30), np.arange(30, 60))]


def test_the_hinge_svm_is_problem_8():
    X, y = make_outliers(60, 2, outliers="none", sigma=0.5, random_state=1)
    weight = 1 + np.arange(60) % 3
    w = cp.Variable(3)
    loss = weight @ cp.pos(1 - cp.multiply(y, w[0] + X @ w[1:]))
    expected = cp.Problem(cp.Minimize(cp.sum_squares(w) + 0.7 * loss)).solve(cp.SCS, eps=1e-8)
    fitted = ConicSVCCV(budgets=0, penalties=[0.7], cv=2, scale=False).fit(X, y, weight)
    assert fitted.bound_ == pytest.approx(expected, rel=1e-5)
    assert np.r_[fitted.intercept_, fitted.coef_[0]] == pytest.approx(w.value, abs=1e-4)
    assert fitted.best_params_ == {"method": "hinge", "penalty": 0.7}


def test_the_table_has_the_papers_grids_and_true_errors():
    fitted = ConicSVCCV(budgets=4, penalties=3, cv=3).fit(X, y)
    table = fitted.cv_results_
    assert table["method"].tolist() == ["hinge"] * 3 + ["conic1"] * 4
    assert table["penalty"].dropna().tolist() == pytest.approx([1 / 3, 1, 3])
    assert table["k"].dropna().tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert table["error"][4] == pytest.approx(1 - cross_val_score(ConicSVC(0.2), X, y, cv=3).mean())
    assert table["error"][fitted.best_index_] == pytest.approx(table["error"].min())
    assert fitted.coef_ == pytest.approx(ConicSVC(fitted.best_params_["k"]).fit(X, y).coef_)


@pytest.mark.parametrize("cv", [SPLIT, PredefinedSplit([-1] * 30 + [0] * 30)])
def test_a_fixed_split_can_keep_the_plane_of_its_training_rows(cv):
    fitted = ConicSVCCV(budgets=3, penalties=0, cv=cv, refit=False).fit(X, y)
    alone = ConicSVC(fitted.best_params_["k"]).fit(X[:30], y[:30])
    assert fitted.coef_ == pytest.approx(alone.coef_)
    assert fitted.outlier_score_[:30] == pytest.approx(alone.outlier_score_)
    assert fitted.cv_results_["error"].min() == pytest.approx(1 - alone.score(X[30:], y[30:]))


@pytest.mark.parametrize("scoring", [None, "roc_auc", "balanced_accuracy"])
def test_the_best_score_is_that_of_scikit_learns_own_validation(scoring):
    fitted = ConicSVCCV(budgets=[0.1, 0.3], penalties=0, cv=3, scoring=scoring).fit(X, y)
    expected = [
        cross_val_score(ConicSVC(k), X, y, cv=3, scoring=scoring).mean() for k in (0.1, 0.3)
    ]
    assert fitted.cv_results_["score"].tolist() == pytest.approx(expected)
    assert fitted.best_score_ == pytest.approx(max(expected))


def test_a_precomputed_kernel_is_validated_without_its_test_rows():
    gram = (1 + X @ X.T) ** 2
    fitted = ConicSVCCV(budgets=[0.2], penalties=0, cv=3, kernel="precomputed").fit(gram, y)
    alone = ConicSVC(0.2, kernel="precomputed")
    assert fitted.best_score_ == pytest.approx(cross_val_score(alone, gram, y, cv=3).mean())


def test_only_the_defaults_depart_from_the_papers_method():
    def tried(**parameters):
        return ConicSVCCV(cv=SPLIT, **parameters).fit(X, y).cv_results_["method"].value_counts()

    assert tried().to_dict() == {"hinge": 10, "conic1": 10, "trimmed": 9}
    assert tried(budgets=1).to_dict() == {"hinge": 50, "conic1": 1}


def test_trimmed_candidates_find_a_rare_class():
    y = (np.arange(600) % 50 == 0).astype(int)
    X = np.random.default_rng(0).normal(size=(600, 2)) + 3 * y[:, None]
    fitted = ConicSVCCV(budgets=[0.2], penalties=0, cv=2, trim=True).fit(X, y)
    assert fitted.best_params_["method"] == "trimmed"
    assert fitted.predict(X[y == 1]).mean() > 0.7


def test_groups_reach_the_splitter_and_progress_is_shown(capsys):
    model = ConicSVCCV(budgets=1, penalties=2, cv=GroupKFold(2), progress=True)
    assert "split1_error" in model.fit(X, y, groups=np.arange(60) % 4).cv_results_
    assert "6/6" in capsys.readouterr().err


def test_ties_go_to_the_plane_that_points_keep_clear_of_whatever_its_scale():
    codes, weight = np.array([0, 0, 1, 1]), np.ones(4)
    grazing, clear = np.array([[-2, -0.01, 2, 2.0]]).T, 1e-3 * np.array([[-2, -1, 1, 2.0]]).T
    errors = [(np.nan, np.nan), *(validation_errors(s, codes, weight) for s in (grazing, clear))]
    assert ranking(*np.transpose(errors)).tolist() == [2, 1, 0]


def test_failed_candidates_are_reported():
    with pytest.warns(FitFailedWarning, match="1 of 2 candidates"):
        fitted = ConicSVCCV(budgets=[0, 0.2], penalties=0, cv=SPLIT).fit(X, y)
    assert fitted.best_params_ == {"method": "conic1", "k": 0.2}
    with pytest.raises(sc.SolverError, match="No candidate"):
        ConicSVCCV(budgets=[0], penalties=0, cv=SPLIT).fit(X, y)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"budgets": 0, "penalties": 0}, "both empty"),
        ({"budgets": 0.1}, "number of values, or a list"),
        ({"penalties": [1, -1]}, "Each of penalties"),
        ({"scoring": "auc"}, "scoring must be"),
        ({"refit": False}, "exactly one"),
        ({"cv": [(np.flatnonzero(y > 0), np.flatnonzero(y < 0))]}, "class '-1' has no training"),
    ],
)
def test_errors_name_the_cause(parameters, message):
    with pytest.raises(sc.ModelError, match=message):
        ConicSVCCV(**parameters).fit(X, y)


def test_a_dask_cluster_does_the_work_and_gives_the_same_answer():
    model = ConicSVCCV(budgets=2, penalties=2, cv=2)
    expected = model.fit(X, y).cv_results_.drop(columns="seconds")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        model.set_params(n_jobs=-1).fit(X, y)
        assert cluster.scheduler.n_tasks > 0
    pd.testing.assert_frame_equal(
        model.cv_results_.drop(columns="seconds"), expected, check_exact=True
    )


@pytest.mark.filterwarnings("ignore:Every training point")
def test_it_resists_clustered_outliers_and_loses_little_without_them():
    def mean_errors(outliers):
        errors = []
        for seed, p in enumerate((3, 5, 10, 30)):
            X, y, u = make_outliers(
                100, p, outliers=outliers, random_state=seed, return_direction=True
            )
            test = make_outliers(20_000, p, outliers="none", direction=u, random_state=99)
            ours = ConicSVCCV(budgets=4, penalties=4, cv=3)
            hinge = ConicSVCCV(budgets=0, penalties=8, cv=3, scale=False)
            errors.append([1 - model.fit(X, y).score(*test) for model in (ours, hinge)])
        return np.mean(errors, axis=0)

    ours, hinge = mean_errors("clustered")
    assert ours <= hinge / 3
    ours, hinge = mean_errors("none")
    assert ours <= hinge + 0.01
