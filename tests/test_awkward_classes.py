"""Classes that are rare, of no weight, skewed, or described by sparse text."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.ensemble import BaggingClassifier
from sklearn.svm import LinearSVC

from pyomo_stepcvx import ModelWarning
from pyomo_stepcvx.svm import ConicSVC, ConicSVCCV


def blobs(*sizes):
    y = np.repeat(range(len(sizes)), sizes)
    return np.random.default_rng(0).normal(size=(len(y), 4)) + 5 * np.eye(4)[y], y


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("classes", [3, 4])
def test_a_class_of_no_weight_is_as_if_absent(classes, kernel):
    X, y = blobs(*[10] * classes)
    fitted = ConicSVC(kernel=kernel).fit(X, y, y != 1)
    expected = ConicSVC(kernel=kernel).fit(X[y != 1], y[y != 1])
    assert fitted.decision_function(X).shape == (len(y), classes)
    assert (fitted.predict(X) == expected.predict(X)).all()
    scores = fitted.outlier_scores(X, y)
    assert scores[y != 1] == pytest.approx(expected.outlier_scores(X[y != 1], y[y != 1]))
    assert fitted.outlier_mask_[y == 1].all()


@pytest.mark.parametrize(("sizes", "kept"), [((5, 5), 0), ((5, 5), 1), ((5, 5, 5), 1)])
def test_the_only_class_with_weight_is_predicted(sizes, kept):
    X, y = blobs(*sizes)
    with pytest.warns(ModelWarning, match="Only the class"):
        assert (ConicSVC().fit(X, y, y == kept).predict(X) == kept).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sizes", [(15, 1), (10, 10, 1)])
def test_a_class_with_one_row(sizes):
    X, y = blobs(*sizes)
    bagging = BaggingClassifier(ConicSVC(), 4, random_state=0)
    for model in (bagging, ConicSVCCV(budgets=1, penalties=2, cv=2)):
        assert model.fit(X, y).score(X, y) > 0.9


def test_small_classes_that_spread_far():
    rng, y = np.random.default_rng(0), np.tile([0, 0, 0, 0, 0, 1, 2], 1000)
    X = rng.normal(size=(len(y), 4))
    X[y == 1, :2] += rng.lognormal(1.6, 0.7, (1000, 2))
    X[y == 2, 2:] += rng.lognormal(2.3, 1.0, (1000, 2))
    ours, peer = (m.fit(X[:245], y[:245]).score(X, y) for m in (ConicSVC(), LinearSVC()))
    assert ours > peer - 0.01


def test_sparse_text_needs_no_semidefinite_program():
    rng, y = np.random.default_rng(0), np.arange(640) % 2
    words = np.c_[rng.integers(20, 900, (640, 8)), rng.integers(0, 10, (640, 3)) + 10 * y[:, None]]
    X = sp.csr_array((np.ones(words.size), (np.arange(640).repeat(11), words.ravel())))
    fitted = ConicSVC().fit(X[:320], y[:320])
    assert "hinge SVM stood in" in str(fitted.results_[0])
    assert fitted.score(X[320:], y[320:]) > 0.95
