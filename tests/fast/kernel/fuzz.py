"""Grow forests with odd settings on odd data, and print a digest of their predictions.

Usage: NUMBA_BOUNDSCHECK=1 python fuzz.py N_CASES
"""

import hashlib
import sys

import numpy as np
from sklearn import ensemble

from crossbag.fast.kernel import Ranks, grow_and_predict


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def features(rng, n_rows, n_features):
    n_ranks = rng.choice([1, 2, 3, 63, 64, 65, 128, 10**6], n_features)
    X = rng.integers(n_ranks, size=(n_rows, n_features)) * rng.choice([1, -6e-8, 1e30], n_features)
    X[rng.random(X.shape) < rng.choice([0, 0, 0, 0.3, 1], n_features)] = np.nan
    return X


def forest(rng, n_classes):
    family = one_of(rng, "RandomForest", "RandomForest", "ExtraTrees")
    bootstrap = one_of(rng, True, False)
    model = getattr(ensemble, family + ("Classifier" if n_classes else "Regressor"))(
        bootstrap=bootstrap,
        max_samples=one_of(rng, None, None, 1, 0.5) if bootstrap else None,
        max_features=one_of(rng, None, 1, "sqrt", 0.7, 1000),
        max_depth=one_of(rng, None, None, 1, 4),
        max_leaf_nodes=one_of(rng, None, None, 2, 7, 10**9),
        min_samples_leaf=one_of(rng, 1, 1, 3, 0.4),
        min_weight_fraction_leaf=one_of(rng, 0, 0, 0, 0.1, 0.5),
        min_impurity_decrease=one_of(rng, 0, 0, 0.01),
    )
    if n_classes:
        model.criterion = one_of(rng, "gini", "entropy")
        model.class_weight = one_of(rng, None, "balanced", "balanced_subsample", {0: 5})
    return model


def case(seed):
    rng = np.random.default_rng(seed)
    n_rows = one_of(rng, 1, 2, 3, 32, 33, 64, 65, 200, 200, 5000)
    n_features = one_of(rng, 1, 2, 5, 70 if n_rows < 1000 else 3)
    n_train = one_of(rng, n_rows, rng.integers(n_rows) + 1, min(n_rows, 40))
    n_classes = one_of(rng, 0, 0, 0, 1, 2, 3, 40)
    X = features(rng, n_rows, n_features)
    y = rng.integers(n_classes or 3, size=n_train)
    if not n_classes:
        y = one_of(rng, y, rng.normal(size=n_train), np.exp(rng.normal(0, 100, n_train)))
    model = forest(rng, n_classes)
    weights = one_of(rng, None, rng.random(n_train), 10.0 ** rng.uniform(-200, 0, n_train))
    if weights is not None and not model.bootstrap:
        weights[1:] *= rng.random(n_train - 1) < 0.7
    points = one_of(rng, X, X[:0], X[:1], features(rng, 90, n_features))
    train = rng.permutation(n_rows)[:n_train]
    options = {"n_classes": n_classes, "n_trees": 3, "seed": seed, "sample_weight": weights}
    got = grow_and_predict(model, Ranks(X), train, y, points, **options)
    low, high = (0, 1) if n_classes else (y.min(), y.max())
    slack = 1e-9 * max(abs(low), abs(high))
    assert ((low - slack <= got) & (got <= high + slack)).all(), seed
    assert not n_classes or np.allclose(got.sum(axis=1), 1), seed
    return got


def digest(n_cases):
    return hashlib.sha256(b"".join(case(seed).tobytes() for seed in range(n_cases))).hexdigest()


if __name__ == "__main__":
    print(digest(int(sys.argv[1])))
