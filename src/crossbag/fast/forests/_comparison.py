"""Compare the kernel with the user's own forest, whose random numbers it does not share."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

from crossbag._types import Array, Floats

# A whole tree would give each training row its own outcome, whatever its splits.
_DEPTH = 6
# Two exact trees differ by rounding alone, here in standard deviations of their predictions.
_ROUNDING = 1e-6
# Each stage: scikit-learn's trees, and the largest mean square over its expectation that passes.
# Stumps that split two ways make that ratio chi-squared on one degree of freedom, which passes 16
# in all but 1 of 15,000 runs. The first stage spares most runs the second.
FIRST_TREES = 4
_STAGES = ((FIRST_TREES, 3.0), (96, 16.0))
# Not tuned: with 4 times as many trees the kernel adds a quarter to the variance of the gap, and
# 500 points keep the comparison cheap on large data.
_KERNEL_TREES_PER_TREE, _POINTS = 4, 500


def mismatch(quick: Any, own: Any, X: Array, y: Array, weights: Floats | None, seed: int) -> str:
    """``own`` is scikit-learn's forest on the same rows, of any size."""
    has_best_splits = not isinstance(quick, ExtraTreesRegressor | ExtraTreesClassifier)
    if has_best_splits and not _same_tree(quick, X, y, weights, seed):
        return "its tree differs with the randomness switched off"
    for size, most in _STAGES:
        if own.n_estimators != size:
            own = quick.original(**quick.with_members(quick, size), random_state=seed)
            own.fit(X, y, sample_weight=weights)
        if _squared_gap(quick, own, X, weights) <= most:
            return ""
    return "its trees have another mean"


def _predictions(model: Any, points: Array) -> Floats:
    values = model.predict_proba(points) if is_classifier(model) else model.predict(points)
    return np.reshape(values, (len(points), -1))


def _same_tree(quick: Any, X: Array, y: Array, weights: Floats | None, seed: int) -> bool:
    """One tree on all rows and features. Slightly unequal weights leave no two splits tied."""
    weights = np.random.default_rng(seed).uniform(0.9, 1.1, len(y)) * (
        1 if weights is None else weights
    )
    fixed = {"bootstrap": False, "max_samples": None, "oob_score": False, "max_features": None}
    fixed |= {"n_estimators": 1, "max_depth": min(quick.max_depth or _DEPTH, _DEPTH)}  # type: ignore[dict-item]
    own = quick.original(**fixed, random_state=seed, n_jobs=None, verbose=0)
    found = quick.grow(own, weights, X)
    expected = _predictions(own.fit(X, y, sample_weight=weights), X)
    gaps = np.abs(found - expected)[weights > 0]
    return bool(gaps.max() <= _ROUNDING * expected.std() + 1e-12 * np.abs(expected).max())


def _squared_gap(quick: Any, own: Any, X: Array, weights: Floats | None) -> float:
    """The mean squared gap between two forests, over the v / a + v / b that chance would give.

    Here a and b are their numbers of trees, and v is the variance between trees.
    """
    points, size = X[:: 1 + len(X) // _POINTS], own.n_estimators
    expected, ours = _predictions(own, points), _KERNEL_TREES_PER_TREE * size
    trees = [_predictions(tree, points) for tree in own.estimators_]
    found = quick.grow(quick.original(n_estimators=ours), weights, points)
    # A way to split that none of the trees took could still have one tree's share.
    variance = np.var(trees, axis=0, ddof=1).mean() + expected.var(axis=0).mean() / size
    rounding = (1e-12 * np.abs(expected).max()) ** 2 + 1e-300
    return float(np.mean((found - expected) ** 2) / (variance * (1 / size + 1 / ours) + rounding))
