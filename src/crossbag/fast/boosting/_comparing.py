"""Compare the kernel with the installed scikit-learn, on a bag's own rows.

Two fits of one model differ by chance, through the rows and features drawn and through tied splits.
So both sides fit a shorter model in which chance has no part, and must then agree up to rounding:

1. Nothing is drawn, and random weights leave no two partitions of the rows with the same merit.
2. Two features can still make the same partition. That shows only at other points, so on several
   features the fits are compared at the training rows. This tests splits, limits and leaf values.
3. On a single feature they are compared between the rows too, and they stop early on the same
   validation rows. This tests the thresholds and the stopping rule.
"""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import train_test_split

from crossbag._types import Array, Floats
from crossbag.fast._features import Rows
from crossbag.fast.kernel import Ranks
from crossbag.fast.kernel._sizes import features_per_split

# A share of the predictions' range. It is far above rounding, and far below any effect of a split.
_TOLERANCE = 1e-6
# A share of the predictions' size, for the rounding of those that hardly vary.
_ROUNDING = 1e-12
# A near tie can still fall either way. It does not recur under other weights, and a fault does.
_ATTEMPTS = 3
# Lighter rows are raised to this share of the heaviest, as either side of a split suits them.
_LEAST_WEIGHT_SHARE = 1e-4
# Each comparison fits a quarter of the model's stages, within these limits.
_STAGES = (3, 25)


def find_mismatch(model: Any, X: Rows, y: Array, weights: Floats | None) -> str:
    """How scikit-learn differs from the fitted stand-in ``model``, or ""."""
    values, rng = X.values, np.random.default_rng(model.seed_)
    weights = np.ones(len(y)) if weights is None else weights
    weights = np.where(weights > 0, np.maximum(weights, _LEAST_WEIGHT_SHARE * weights.max()), 0)
    for compare in (_on_several_features, _on_one_feature):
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
    theirs = _without_chance(model, rng, n_iter_no_change=None).fit(X, y, weights)
    ours = type(model)(**theirs.get_params(deep=False))
    ours.fit_quickly(Rows.of(X), ours._encoded(y), weights)
    return _difference(ours, theirs, X[weights > 0])


def _on_one_feature(model: Any, X: Array, y: Array, weights: Floats, rng: Any) -> str:
    X = X[:, [np.diff(Ranks(X).starts).argmax()]]
    stops_early = model.n_iter_no_change is not None
    changes = {"n_estimators": model.n_estimators_} if stops_early else {}
    theirs = _without_chance(model, rng, **changes).fit(X, y, weights)
    ours = type(model)(**theirs.get_params(deep=False))
    codes, order = ours._encoded(y), None
    if stops_early:
        order = np.concatenate(
            train_test_split(
                np.arange(len(y)),
                test_size=model.validation_fraction,
                random_state=theirs.random_state,
                stratify=codes if is_classifier(model) else None,
            )
        )
    ours.fit_in_order(Rows.of(X), codes, weights, order)
    distinct = np.unique(X).astype(np.float64)
    between = distinct[:-1] + rng.random(len(distinct) - 1) * np.diff(distinct)
    return _difference(ours, theirs, np.concatenate([distinct, between])[:, None])


def _without_chance(model: Any, rng: Any, **changes: Any) -> Any:
    n_stages = min(model.n_estimators, int(np.clip(model.n_estimators_ // 4, *_STAGES)))
    fixed = {"subsample": 1.0, "max_features": None, "random_state": int(rng.integers(2**32))}
    return model.original(**({"n_estimators": n_stages} | fixed | changes))


def _difference(ours: Any, theirs: Any, points: Array) -> str:
    expected = theirs.predict_proba(points) if is_classifier(theirs) else theirs.predict(points)
    gap = np.abs(ours.predict_quickly(points) - expected).max()
    if gap <= _TOLERANCE * np.ptp(expected, axis=0).max() + _ROUNDING * np.abs(expected).max():
        return ""
    return f"its predictions differ by {gap:.2g} after {theirs.n_estimators_} stages"
