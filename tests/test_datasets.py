import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx.svm._datasets import flip_labels, make_outliers

N = 100_000


def assert_share(events, probability):
    """Within four standard errors."""
    error = np.sqrt(probability * (1 - probability) / len(events))
    assert np.mean(events) == pytest.approx(probability, abs=4 * error)


def assert_gaussian(points, centre, sigma):
    standard = (points - centre) / sigma
    error = 1 / np.sqrt(len(points))
    assert standard.mean(axis=0) == pytest.approx(0, abs=4 * error)
    assert np.cov(standard.T) == pytest.approx(np.eye(len(centre)), abs=4 * np.sqrt(2) * error)


def draw(**options):
    return make_outliers(N, 3, random_state=0, return_direction=True, **options)


@pytest.mark.parametrize("sigma", [0.2, 0.5, 1.0])
def test_clean_classes_have_the_bayes_error(sigma):
    X, y, u = draw(outliers="none", sigma=sigma)
    assert np.linalg.norm(u) == pytest.approx(1)
    assert_share(np.sign(X @ u) != y, stats.norm.cdf(-0.5 / sigma))
    assert_share(y == 1, 0.5)
    for label in (-1, 1):
        assert_gaussian(X[y == label], label * u / 2, sigma)


@pytest.mark.parametrize("share", [0.05, 0.1])
def test_clustered_outliers_lie_far_on_the_wrong_side(share):
    X, y, u = draw(share=share)
    far = X @ u < -3
    assert_share(far, share)
    assert set(y[far]) == {1}
    assert_gaussian(X[far], -5 * u, 0.2 * np.sqrt(0.001))
    for label in (-1, 1):
        assert_share(~far & (y == label), (1 - share) / 2)
        assert_gaussian(X[~far & (y == label)], label * u / 2, 0.2)


def test_spread_outliers_keep_their_centre_and_label():
    X, y, u = draw(outliers="spread", share=1.0)
    assert_share(y == 1, 0.5)
    for label in (-1, 1):
        assert_gaussian(X[y == label], label * u / 2, 2.0)


def test_spread_points_are_a_mixture():
    X, y, u = draw(outliers="spread")
    squares = np.sum((X - np.outer(y / 2, u)) ** 2, axis=1) / 0.2**2
    chi2 = stats.chi2(3).cdf
    assert stats.kstest(squares, lambda t: 0.9 * chi2(t) + 0.1 * chi2(t / 100)).pvalue > 0.001


def test_flip_changes_labels_only():
    X, y, _ = draw()
    same, noisy, _ = draw(flip=0.3)
    assert np.array_equal(X, same)
    assert_share(noisy != y, 0.3)


def test_a_given_direction_is_scaled_to_unit_length():
    X, y, u = draw(outliers="none", sigma=0, direction=[3, 0, -4])
    assert u == pytest.approx([0.6, 0, -0.8])
    assert np.array_equal(X, np.outer(y / 2, u))


@pytest.mark.parametrize("seed", [int, np.int64, np.random.default_rng, np.random.RandomState])
def test_a_seed_fixes_the_draw(seed):
    first, again, other = (make_outliers(random_state=seed(s))[0] for s in (1, 1, 2))
    assert first.shape == (100, 2)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("state", [None, np.random.default_rng(0), np.random.RandomState(0)])
def test_a_generator_moves_on(state):
    first, second = (make_outliers(random_state=state)[0] for _ in range(2))
    assert not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_samples", 0),
        ("n_features", 2.5),
        ("outliers", "cluster"),
        ("sigma", -1),
        ("sigma", np.nan),
        ("share", 10),
        ("flip", "0.1"),
        ("direction", [1, 2, 3]),
        ("direction", [0, 0]),
        ("random_state", -1),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ModelError, match=name):
        make_outliers(**{name: value})


def test_flipped_labels_go_evenly_to_the_other_classes():
    y = pd.Series(["a", "b", "c"] * 20_000)
    flipped = flip_labels(y, 0.3, random_state=0)
    for old in "abc":
        for new in "abc":
            assert_share(flipped[y == old] == new, 0.7 if old == new else 0.15)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.integers(-2, 3)).filter(lambda labels: len(set(labels)) > 1))
def test_no_label_or_every_label_flips(labels):
    y = np.array(labels)
    assert flip_labels(y, 0, random_state=0).tolist() == labels
    flipped = flip_labels(y, 1, random_state=0)
    assert np.all(flipped != y)
    assert set(flipped) <= set(labels)
    assert y.tolist() == labels


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ([1, 1], "two or more"),
        ([[1, 2]], "shape"),
        ([1, np.nan], "missing"),
        (["a", None], "missing"),
    ],
)
def test_labels_that_cannot_flip_are_refused(y, cause):
    with pytest.raises(ModelError, match=cause):
        flip_labels(y, 0.1)
