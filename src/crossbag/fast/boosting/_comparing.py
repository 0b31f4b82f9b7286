"""Compare the kernel with the installed scikit-learn.

Two fits of one model differ by chance, through the rows and features drawn and through tied splits.
So both sides fit shorter models in which chance has no part, and must then agree up to rounding.
Nothing is drawn, and random weights leave no two partitions of the rows with the same merit.

1. Two features can still make the same partition. That shows only at other points, so on several
   features the fits are compared at the training rows. This tests splits, limits and leaf values.
2. On a single feature they are compared between the rows too. This tests the thresholds.
3. On real data the validation loss is noisy, and a wrong stopping rule often stops at the right
   stage. So early stopping is compared on made-up data, where that loss falls steadily.
"""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import train_test_split

from crossbag._types import Array, Floats, Indices
from crossbag.fast._features import Rows
from crossbag.fast.kernel._sizes import features_per_split

# A share of the predictions' range. It is far above rounding, and far below any effect of a split.
_TOLERANCE = 1e-6
# A share of the predictions' size, for the rounding of those that hardly vary.
_ROUNDING = 1e-12
# A near tie can still fall either way. It does not recur under other weights, and a fault does.
_ATTEMPTS = 3
# Lighter rows are raised to this share of the heaviest, as either side of a split suits them.
_LEAST_WEIGHT_SHARE = 1e-4
# The fewest and most stages of a comparison. Between them it does a quarter of the fit's work.
_STAGES = (3, 25)
# Where to predict between two neighbouring values, as shares of their distance.
_BESIDE_MIDPOINT = (0.49, 0.51)
# At this rate the loss on the made-up data falls by a quarter to a half at each stage. It stops
# within about ten stages of the patience, and at another stage if tol is off by a factor of two.
_STOPPING = {"learning_rate": 0.3, "tol": 0.05, "n_estimators": 40, "validation_fraction": 0.25}
# A longer ``n_iter_no_change`` might never act within the stages that are compared.
_MOST_PATIENCE = 5


def find_mismatch(model: Any, X: Rows, y: Array, weights: Floats | None) -> str:
    """How scikit-learn differs from the fitted stand-in ``model``, or ""."""
    values, rng = X.values, np.random.default_rng(model.seed_)
    weights = np.ones(len(y)) if weights is None else weights
    weights = np.where(weights > 0, np.maximum(weights, _LEAST_WEIGHT_SHARE * weights.max()), 0)
    for compare in (_on_several_features, _on_one_feature, _on_stopping):
        for _ in range(_ATTEMPTS):
            difference = compare(model, values, y, weights * rng.uniform(0.5, 1.5, len(y)), rng)
            if not difference:
                break
        else:
            return difference
    return ""


def _on_several_features(model: Any, X: Array, y: Array, weights: Floats, rng: Any) -> str:
    # As many features as a split of the user's model searches, which keeps the cost in proportion.
    n_features = max(2, features_per_split(model.max_features, X.shape[1]))
    X = X[:, np.sort(rng.permutation(X.shape[1])[:n_features])]
    return _difference(type(model), _without_chance(model, rng), X, y, weights, X[weights > 0])


def _on_one_feature(model: Any, X: Array, y: Array, weights: Floats, rng: Any) -> str:
    X = X[:, model.ensemble_.parts[0].feature[:1]]  # that of the first split, so it varies
    distinct = np.unique(X).astype(np.float64)
    between = distinct[:-1] + np.outer(_BESIDE_MIDPOINT, np.diff(distinct))
    points = np.append(distinct, between)[:, None]
    return _difference(type(model), _without_chance(model, rng), X, y, weights, points)


def _on_stopping(model: Any, X: Array, y: Array, weights: Floats, rng: Any) -> str:
    if model.n_iter_no_change is None:
        return ""
    n_groups = min(len(model.classes_), 3) if is_classifier(model) else 3
    groups = np.arange(60) % n_groups
    theirs = type(model.original())(
        loss=model.loss,
        n_iter_no_change=min(model.n_iter_no_change, _MOST_PATIENCE),
        random_state=int(rng.integers(2**32)),
        **_STOPPING,
    )
    parts = train_test_split(
        np.arange(len(groups)),
        test_size=theirs.validation_fraction,
        random_state=theirs.random_state,
        stratify=groups if is_classifier(model) else None,
    )
    X, weights = groups[:, None], rng.uniform(0.5, 1.5, len(groups))
    return _difference(type(model), theirs, X, groups, weights, X, np.concatenate(parts))


def _without_chance(model: Any, rng: Any) -> Any:
    n_stages = model.subsample * model.n_estimators_ / 4
    return model.original(
        n_estimators=min(model.n_estimators, int(np.clip(n_stages, *_STAGES))),
        subsample=1.0,
        max_features=None,
        n_iter_no_change=None,
        random_state=int(rng.integers(2**32)),
    )


def _difference(
    stand_in: type,
    theirs: Any,
    X: Array,
    y: Array,
    weights: Floats,
    points: Array,
    order: Indices | None = None,
) -> str:
    """Fit ``theirs`` and a stand-in like it, and say how they differ at ``points``, or ""."""
    ours = stand_in(**theirs.get_params(deep=False))
    if order is None:
        ours.fit_quickly(Rows.of(X), ours._encoded(y), weights)
    else:
        ours.fit_in_order(Rows.of(X), ours._encoded(y), weights, order)
    theirs.fit(X, y, weights)
    expected = theirs.predict_proba(points) if is_classifier(theirs) else theirs.predict(points)
    gap = np.abs(ours.predict_quickly(points) - expected).max()
    if gap <= _TOLERANCE * np.ptp(expected, axis=0).max() + _ROUNDING * np.abs(expected).max():
        return ""
    return f"its predictions differ by {gap:.2g} after {theirs.n_estimators_} stages"
