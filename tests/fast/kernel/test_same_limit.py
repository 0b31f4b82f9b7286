"""Against scikit-learn and against theory, where the trees are random."""

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)

from crossbag.fast.kernel import Ranks, beyond_kernel, grow_and_predict

N_ROWS, N_THEIRS, N_OURS = 40, 1000, 2000
# In standard errors. A normal mean strays this far once in 1.7 million times, and the tests below
# compare some 2,000 means.
LIMIT = 5

# The forest, its number of classes, and what is special about the data.
CASES = {
    "bootstrap": (RandomForestRegressor(), 0, ""),
    "max_features": (RandomForestRegressor(max_features=2, bootstrap=False), 0, ""),
    "max_samples": (RandomForestRegressor(max_samples=0.6, max_features="log2"), 0, "weights"),
    "weights": (RandomForestRegressor(min_weight_fraction_leaf=0.06), 0, "weights"),
    "nan": (RandomForestRegressor(max_features=0.5), 0, "nan"),
    "max_leaf_nodes": (RandomForestRegressor(max_leaf_nodes=6, max_features=3), 0, ""),
    "two classes": (RandomForestClassifier(), 2, ""),
    "entropy": (RandomForestClassifier(criterion="entropy", max_samples=30), 3, "nan"),
    "balanced": (RandomForestClassifier(class_weight="balanced"), 3, "weights"),
    "subsample": (RandomForestClassifier(class_weight="balanced_subsample"), 3, "weights"),
    "dict": (RandomForestClassifier(class_weight={0: 1, 1: 4}), 2, ""),
    "extra": (ExtraTreesRegressor(), 0, "weights"),
    "extra, nan": (ExtraTreesRegressor(max_features=3, bootstrap=True), 0, "nan"),
    "extra, classes": (ExtraTreesClassifier(max_features=4), 3, "nan"),
}


def data(n_classes, special):
    rng = np.random.default_rng(0)
    n = 2 * N_ROWS
    coarse = rng.integers([2, 5, 1, 1], size=(n, 4))
    X = np.column_stack([rng.normal(size=(n, 2)), coarse])
    X[:, -1] = rng.integers(2, size=n) * 5e-8  # constant by the rule for near ties
    y = (X[:, 0] + X[:, 2] + rng.normal(size=n))[:N_ROWS]
    if n_classes:
        y = np.searchsorted(np.quantile(y, [0.6, 0.8][: n_classes - 1]), y)
    holes = rng.random(X.shape) < 0.15
    holes[:N_ROWS] &= special == "nan"
    weights = rng.choice([0, 0.5, 1, 3], N_ROWS, p=[0.1, 0.3, 0.3, 0.3])
    return np.where(holes, np.nan, X), y, weights if special == "weights" else None


def their_trees(forest, X, y, weights):
    forest = clone(forest).set_params(n_estimators=N_THEIRS, random_state=0)
    trees = forest.fit(X[:N_ROWS], y, sample_weight=weights).estimators_
    method = "predict_proba" if is_classifier(forest) else "predict"
    X = X.astype(np.float32)
    return np.array([getattr(tree, method)(X, check_input=False).ravel() for tree in trees])


def our_trees(forest, X, y, weights, n_classes):
    given = forest, Ranks(X), np.arange(N_ROWS), y, X
    options = {"n_classes": n_classes, "n_trees": 1, "sample_weight": weights}
    return np.array([grow_and_predict(*given, seed=s, **options).ravel() for s in range(N_OURS)])


def largest_gap(theirs, ours):
    """Between two means of independent trees, in standard errors from their pooled variance."""
    se = np.vstack([theirs, ours]).std(axis=0) * np.sqrt(1 / len(theirs) + 1 / len(ours))
    return np.max(np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) / (se + 1e-12))


@pytest.mark.parametrize("name", CASES)
def test_the_mean_of_many_trees(name):
    forest, n_classes, special = CASES[name]
    if reason := beyond_kernel(forest, has_nan=special == "nan"):
        pytest.skip(reason)
    X, y, weights = data(n_classes, special)
    theirs = their_trees(clone(forest).set_params(min_samples_leaf=3), X, y, weights)
    gaps = {}
    for leaf in (2, 3, 4):
        ours = our_trees(clone(forest).set_params(min_samples_leaf=leaf), X, y, weights, n_classes)
        gaps[leaf] = largest_gap(theirs, ours)
    assert gaps[3] < LIMIT
    assert min(gaps[2], gaps[4]) > LIMIT  # the test can tell a leaf size that is off by one


@pytest.mark.parametrize("max_features", [None, 2])
@pytest.mark.parametrize("n_rows", [2, 20, 200])
def test_features_that_tie_win_equally_often(n_rows, max_features):
    # Each feature parts the classes, by way of other bins and so of other rounding errors.
    rng = np.random.default_rng(0)
    y = np.arange(n_rows) % 2
    X = 2.0 * y[:, None] + np.column_stack(
        [0 * y, rng.integers(5, size=n_rows) / 5, rng.random(n_rows)]
    )
    forest = RandomForestClassifier(bootstrap=False, max_features=max_features)
    n_trees = 3000
    options = {"n_trees": n_trees, "seed": 0, "sample_weight": rng.uniform(1, 2, n_rows)}
    # Each point is in class 1 by one feature alone.
    got = grow_and_predict(
        forest, Ranks(X), np.arange(n_rows), y, 3 * np.eye(3), n_classes=2, **options
    )
    assert got[:, 1] == pytest.approx(1 / 3, abs=LIMIT * np.sqrt(2 / 9 / n_trees))


def test_constant_features_count_towards_max_features():
    # The weak feature is used if it comes before the strong one, and is not next to it in front:
    # in 1/2 - 1/20 of the orders of five features.
    y = np.array([0, 0, 0, 1, 1, 1])
    X = np.column_stack([y, [0, 0, 1, 1, 1, 1], np.zeros((6, 3))])
    forest = RandomForestRegressor(bootstrap=False, max_features=2, max_depth=1)
    n_trees = 20_000
    options = {"n_classes": 0, "n_trees": n_trees, "seed": 0}
    strong = grow_and_predict(forest, Ranks(X), np.arange(6), y, [[1, 0, 0, 0, 0]], **options)
    assert strong.item() == pytest.approx(0.55, abs=LIMIT * np.sqrt(0.55 * 0.45 / n_trees))
