"""Ways to spoil a training set, for the accuracy benchmark. Labels are 0 and 1.

Distances are in standard deviations of each feature, so a clean row lies about 1 from the mean,
as a root mean square over its features.
"""

from functools import partial

import numpy as np

SHARE = 0.1


def clean(X, y, rng):
    return X, y


def flipped_at_random(X, y, rng):
    return X, np.where(rng.random(len(y)) < 2 * SHARE, 1 - y, y)


def flipped_far_from_the_boundary(X, y, rng):
    """The clearest cases of the larger class get the other label."""
    larger = np.bincount(y).argmax()
    spread = np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    towards = (X[y == larger].mean(axis=0) - X[y != larger].mean(axis=0)) / spread**2
    clearest = np.argsort(np.where(y == larger, -X @ towards, np.inf))[: round(SHARE * len(y))]
    y = y.copy()
    y[clearest] = 1 - larger
    return X, y


def noisy_features(distance, X, y, rng):
    rows = rng.choice(len(y), round(SHARE * len(y)), replace=False)
    spoiled = X.copy()
    spoiled[rows] += distance * X.std(axis=0) * rng.standard_normal(X[rows].shape)
    return spoiled, y


def mislabelled_and_moved(distance, X, y, rng):
    """Rows move further out on their own class's side, and get the other label."""
    rows = rng.choice(len(y), round(SHARE * len(y)), replace=False)
    spread = np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    between = X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0)
    step = distance * between / np.sqrt(np.mean(np.square(between / spread)))
    X, y = X.copy(), y.copy()
    X[rows] += np.outer(2 * y[rows] - 1, step)
    y[rows] = 1 - y[rows]
    return X, y


CONTAMINATIONS = {
    "clean": clean,
    "labels, random": flipped_at_random,
    "labels, far": flipped_far_from_the_boundary,
    "features, near": partial(noisy_features, 2),
    "features, far": partial(noisy_features, 10),
    "both, near": partial(mislabelled_and_moved, 1),
    "both, far": partial(mislabelled_and_moved, 5),
}
