"""The forest path: a few of a forest's trees per bag, which has the same limit as all of them.

The trees come from the first route that can grow them: our kernel, scikit-learn's tree builder, or
the forest's own class.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.pipeline import Pipeline

from crossbag._types import Array, Indices
from crossbag.fast.forests._recognition import ROWS_FOR_THREADS
from crossbag.fast.kernel import Ranks, grow_and_predict, unsupported

KERNEL = "kernel"


class RankedRows(NamedTuple):
    """Some rows of features that were coded once for all bags."""

    ranks: Ranks
    rows: Indices


def ranks_of(X: Any) -> Ranks | None:
    """None for features that only the forest's class can judge."""
    dense = _dense(X)
    return None if dense is None or not dense.size or np.isinf(dense).any() else Ranks(dense)


def with_quick_forest(learner: Any, n_trees: int, by_kernel: bool = True) -> Any:
    """``learner`` with its forest swapped for a quick one of ``n_trees`` trees."""
    if isinstance(learner, Pipeline):
        learner = copy.copy(learner)
        name, last = learner.steps[-1]
        learner.steps = [*learner.steps[:-1], (name, with_quick_forest(last, n_trees, by_kernel))]
        return learner
    quick = QuickForestClassifier if is_classifier(learner) else QuickForestRegressor
    return quick(_Blueprint(learner, by_kernel), n_trees)


def route_of(model: Any) -> str:
    """How the trees of a fitted ``with_quick_forest`` were grown."""
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    return str(model.route_)


class _Blueprint:
    """A forest's settings, shared by all bags instead of being copied for each."""

    def __init__(self, forest: Any, by_kernel: bool) -> None:
        self.forest = forest
        #: Why the kernel cannot grow it, without missing values and with them.
        self.reasons = [
            unsupported(forest, has_nan=has_nan) if by_kernel else "as asked"
            for has_nan in (False, True)
        ]

    def __deepcopy__(self, memo: Any) -> "_Blueprint":
        return self

    def public(self, n_trees: int, seed: int, n_jobs: int | None = None) -> Any:
        forest = copy.copy(self.forest)
        # An out-of-bag score changes no prediction, and a few trees cannot give one.
        vars(forest).update(n_estimators=n_trees, random_state=seed, n_jobs=n_jobs)
        vars(forest).update(oob_score=False, warm_start=False, verbose=0)
        return forest


def _dense(X: Any) -> Array | None:
    """``X`` as the trees want it, or None where only the forest class can judge it."""
    if hasattr(X, "to_numpy"):
        X = X.to_numpy()
    if not isinstance(X, np.ndarray) or X.ndim != 2 or X.dtype.kind not in "biufO":
        return None
    try:
        with np.errstate(over="ignore"):
            return np.asarray(X, dtype=np.float32)
    except (TypeError, ValueError):
        return None


class QuickForest(BaseEstimator):
    """``n_trees`` trees with the distribution of the user's forest."""

    def __init__(self, blueprint: _Blueprint, n_trees: int, random_state: int = 0) -> None:
        self.blueprint = blueprint
        self.n_trees = n_trees
        self.random_state = random_state

    def get_metadata_routing(self) -> Any:
        """A Pipeline is to route weights here as it would to the user's forest."""
        return self.blueprint.forest.get_metadata_routing()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "QuickForest":
        y = np.asarray(y)
        if y.ndim == 2 and y.shape[1] == 1:
            y = y[:, 0]
        self.forest_: Any = None
        self.classes_: Any = None
        self._last: tuple[Array, Array] | None = None
        reason = self._try_kernel(X, y, sample_weight)
        self.route_ = f"scikit-learn ({reason})" if reason else KERNEL
        if not reason:
            return self
        X = X.ranks.X[X.rows] if isinstance(X, RankedRows) else X
        n_jobs = self.blueprint.forest.n_jobs if len(y) >= ROWS_FOR_THREADS else None
        forest = self.blueprint.public(self.n_trees, self.random_state, n_jobs)
        self.forest_ = forest.fit(X, y, sample_weight=sample_weight)
        forest.n_jobs = None  # threads would add the trees up in an order that depends on timing
        self.classes_ = getattr(forest, "classes_", None)
        return self

    def _codes(self, y: Array) -> tuple[Array, int]:
        """The target as the trees want it, and the number of classes."""
        if not isinstance(self, QuickForestClassifier):
            return y, 0
        if y.dtype.kind == "i" and len(y) and (y.min(), y.max()) == (0, 1):
            self.classes_ = np.arange(2, dtype=y.dtype)
            return y, 2
        self.classes_ = np.unique(y)
        return np.searchsorted(self.classes_, y), len(self.classes_)

    def _try_kernel(self, X: Any, y: Array, weights: Any) -> str:
        """Note the training data, since the kernel grows trees as it predicts; or say why not."""
        if reason := self.blueprint.reasons[0]:
            return reason
        if y.ndim > 1:
            return "several outputs"
        if y.dtype.kind == "f" and not np.isfinite(y).all():
            return "a target that is not finite"
        if weights is not None and (np.ndim(weights) != 1 or not np.min(weights) >= 0):
            return "negative or unusual weights"
        if not isinstance(X, RankedRows):
            if (ranks := ranks_of(X)) is None:
                return "features that are sparse, or no finite numbers"
            X = RankedRows(ranks, np.arange(len(y)))
        self._training = (X, *self._codes(y), weights)
        return self.blueprint.reasons[X.ranks.has_nan]

    def _average(self, X: Any) -> Array:
        if isinstance(X, RankedRows):
            return self._at(X.ranks.X.take(X.rows, axis=0))
        dense = _dense(X.toarray() if hasattr(X, "toarray") else X)
        if dense is None or np.isinf(dense).any():
            raise ValueError("The features to predict on must be numeric and not infinite.")
        # EconML asks twice, to predict and to score, and the kernel would grow its trees twice.
        if self._last is None or not np.array_equal(dense, self._last[0]):
            self._last = dense.copy(), self._at(dense)
        return self._last[1].copy()

    def _at(self, points: Array) -> Array:
        (ranks, rows), y, n_classes, weights = self._training
        return grow_and_predict(
            self.blueprint.forest,
            ranks,
            rows,
            y,
            points,
            n_classes=n_classes,
            n_trees=self.n_trees,
            seed=self.random_state,
            sample_weight=weights,
            classes=self.classes_,
        )

    def _by_class(self, method: str, X: Any) -> Array:
        X = X.ranks.X[X.rows] if isinstance(X, RankedRows) else X
        return np.asarray(getattr(self.forest_, method)(X))


class QuickForestRegressor(RegressorMixin, QuickForest):
    def predict(self, X: Any) -> Array:
        return self._average(X)[:, 0] if self.forest_ is None else self._by_class("predict", X)


class QuickForestClassifier(ClassifierMixin, QuickForest):
    def predict_proba(self, X: Any) -> Array:
        return self._average(X) if self.forest_ is None else self._by_class("predict_proba", X)

    def predict(self, X: Any) -> Array:
        return np.asarray(self.classes_)[self.predict_proba(X).argmax(axis=1)]
