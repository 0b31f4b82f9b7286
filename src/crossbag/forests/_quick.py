"""The forest path: a few of a forest's trees per bag, which has the same limit as all of them."""

import copy
import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.pipeline import Pipeline

from crossbag._types import Array
from crossbag.forests import _tree_builder
from crossbag.forests._recognition import ROWS_FOR_THREADS, is_plain

_builder_agrees: dict[tuple[Any, ...], bool] = {}


def with_quick_forest(learner: Any, n_trees: int) -> Any:
    """``learner`` with its forest swapped for a quick one of ``n_trees`` trees."""
    if isinstance(learner, Pipeline):
        learner = copy.copy(learner)
        name, last = learner.steps[-1]
        learner.steps = [*learner.steps[:-1], (name, with_quick_forest(last, n_trees))]
        return learner
    quick = QuickForestClassifier if is_classifier(learner) else QuickForestRegressor
    return quick(_Blueprint(learner), n_trees)


class _Blueprint:
    """A forest's settings, shared by all bags instead of being copied for each."""

    def __init__(self, forest: Any) -> None:
        self.forest = forest
        self.key = (type(forest), repr(forest.get_params() | {"random_state": None}))
        self.is_plain = is_plain(forest)

    def __deepcopy__(self, memo: Any) -> "_Blueprint":
        return self

    def public(self, n_trees: int, seed: int, n_jobs: int | None = None) -> Any:
        forest = copy.copy(self.forest)
        # An out-of-bag score changes no prediction, and a few trees cannot give one.
        vars(forest).update(n_estimators=n_trees, random_state=seed, n_jobs=n_jobs)
        vars(forest).update(oob_score=False, warm_start=False, verbose=0)
        return forest


def _dense(X: Any) -> Array | None:
    """``X`` as the builder wants it, or None where only the forest class can judge it."""
    if hasattr(X, "to_numpy"):
        X = X.to_numpy()
    if not isinstance(X, np.ndarray) or X.ndim != 2 or X.dtype.kind not in "biuf":
        return None
    return np.asarray(X, dtype=np.float32)


class QuickForest(BaseEstimator):
    """Predicts exactly as the user's forest would with ``n_trees`` trees and this seed."""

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
        n_jobs = self.blueprint.forest.n_jobs if len(y) >= ROWS_FOR_THREADS else None
        plain = self.blueprint.is_plain and sample_weight is None and n_jobs in (None, 1)
        self.forest_ = None
        if not (plain and y.ndim == 1 and self._try_builder(_dense(X), y)):
            forest = self.blueprint.public(self.n_trees, self.random_state, n_jobs)
            self.forest_ = forest.fit(X, y, sample_weight=sample_weight)
            # Threads would add the trees up in an order that depends on timing.
            forest.n_jobs = None
            self.classes_ = getattr(forest, "classes_", None)
        return self

    def _try_builder(self, X: Array | None, y: Array) -> bool:
        if X is None or y.dtype.kind not in "biuf" or not np.isfinite(y).all():
            return False
        has_nan = not np.isfinite(X).all()
        if has_nan and np.isinf(X).any():
            return False
        n_classes = 0
        if isinstance(self, QuickForestClassifier):
            self.classes_ = np.unique(y)
            y, n_classes = np.searchsorted(self.classes_, y), len(self.classes_)
        if not self._builder_is_right(X, y, n_classes, has_nan):
            return False
        self.trees_ = self._grow(X, y, n_classes, has_nan, self.n_trees)
        return True

    def _grow(self, X: Array, y: Array, n_classes: int, has_nan: bool, n_trees: int) -> list[Any]:
        return _tree_builder.grow_trees(
            self.blueprint.forest,
            X,
            y,
            n_classes=n_classes,
            n_trees=n_trees,
            seed=self.random_state,
            has_nan=has_nan,
        )

    def _builder_is_right(self, X: Array, y: Array, n_classes: int, has_nan: bool) -> bool:
        """Compare the builder with the forest class, once for each kind of forest and data."""
        key = (self.blueprint.key, X.shape[1], n_classes, has_nan)
        if key not in _builder_agrees:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                forest = self.blueprint.public(2, self.random_state).fit(X, y)
                expected = forest.predict_proba(X) if n_classes else forest.predict(X)[:, None]
                try:
                    got = _tree_builder.average_trees(self._grow(X, y, n_classes, has_nan, 2), X)
                    _builder_agrees[key] = np.array_equal(got, expected)
                except Exception:  # private names may change in any way
                    _builder_agrees[key] = False
        return _builder_agrees[key]

    def _average(self, X: Any) -> Array:
        dense = _dense(X)
        if dense is None or np.isinf(dense).any():
            raise ValueError("The features to predict on must be numeric and not infinite.")
        if dense.shape[1] != self.trees_[0].n_features:
            raise ValueError(f"Expected {self.trees_[0].n_features} features, got {X.shape[1]}.")
        return _tree_builder.average_trees(self.trees_, dense)


class QuickForestRegressor(RegressorMixin, QuickForest):
    def predict(self, X: Any) -> Array:
        return self._average(X)[:, 0] if self.forest_ is None else self.forest_.predict(X)


class QuickForestClassifier(ClassifierMixin, QuickForest):
    def predict_proba(self, X: Any) -> Array:
        return self._average(X) if self.forest_ is None else self.forest_.predict_proba(X)

    def predict(self, X: Any) -> Array:
        return np.asarray(self.classes_)[self.predict_proba(X).argmax(axis=1)]
