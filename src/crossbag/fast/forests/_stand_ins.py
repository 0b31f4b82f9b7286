"""Forests whose trees the kernel grows. It keeps no tree, and so grows them as it predicts."""

import math
from typing import Any

import numpy as np
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)

from crossbag._checks import draw_seed
from crossbag._types import Array, Floats
from crossbag.fast._features import Rows, Table
from crossbag.fast._stand_in import ClassifierStandIn, OnAnyBag, RegressorStandIn, StandIn
from crossbag.fast.forests._comparison import FIRST_TREES, mismatch
from crossbag.fast.forests._on_any_bag import ForestOnAnyBag
from crossbag.fast.kernel import Ranks, beyond_kernel, grow_and_predict
from crossbag.fast.kernel._sizes import features_per_split

# What an empty tree costs, in values looked at. It is a rough figure, which matters only for trees
# on a few dozen rows.
_WORK_PER_EMPTY_TREE = 500
# scikit-learn warns of rows without an out-of-bag score. With this many trees, 1 in 1e10 has none.
_ENOUGH_FOR_OOB = 50


class _QuickForest(StandIn):
    route, members, grows_trees, takes_nan, comparisons = "kernel", "n_estimators", True, True, 1
    known = frozenset(
        {"n_estimators", "criterion", "max_depth", "max_features", "max_leaf_nodes", "ccp_alpha"}
        | {"min_samples_leaf", "min_samples_split", "min_weight_fraction_leaf", "monotonic_cst"}
        | {"min_impurity_decrease", "bootstrap", "max_samples", "class_weight", "oob_score"}
        | {"random_state", "n_jobs", "verbose", "warm_start"}
    )
    n_estimators: int
    n_jobs: int | None
    random_state: Any

    @staticmethod
    def with_members(learner: Any, count: int) -> dict[str, Any]:
        # A few trees cannot give an out-of-bag score, and are not worth the threads.
        plain = {"n_estimators": count, "n_jobs": None, "verbose": 0}
        return plain | ({"oob_score": False} if learner.bootstrap else {})

    @staticmethod
    def members_to_compare(learner: Any) -> int:
        return min(learner.n_estimators, _ENOUGH_FOR_OOB) if learner.oob_score else FIRST_TREES

    @staticmethod
    def work_per_member(learner: Any, n_train: float, n_test: float, n_features: int) -> float:
        """Each level of a tree reads its training rows once per feature, and moves all rows."""
        if beyond_kernel(learner):
            return math.inf
        leaf = learner.min_samples_leaf * (n_train if learner.min_samples_leaf < 1 else 1)
        leaves = min(n_train / leaf, learner.max_leaf_nodes or math.inf)
        depth = min(math.log2(max(leaves, 2)), learner.max_depth or math.inf)
        features = features_per_split(learner.max_features, n_features)
        return float(_WORK_PER_EMPTY_TREE + depth * (n_train * (features + 2) + n_test / 2))

    def refusal(self, X: Rows, y: Array, weights: Floats | None) -> str:
        if self.n_jobs == 0:
            return "n_jobs=0"
        return beyond_kernel(self, has_nan=X.table.prepared(Ranks).has_nan)

    def fit_quickly(self, X: Rows, y: Array, weights: Floats | None) -> None:
        self._training, self._seed = (X, y, weights), draw_seed(self.random_state)
        self._last: tuple[Array, Floats] | None = None

    def grow(self, forest: Any, weights: Floats | None, points: Array) -> Floats:
        """The mean at ``points`` of trees with the parameters of ``forest``, on the fitted rows."""
        (X, y, _), classes = self._training, getattr(self, "classes_", None)
        return grow_and_predict(
            forest,
            X.table.prepared(Ranks),
            X.indices,
            y,
            points,
            n_classes=0 if classes is None else len(classes),
            n_trees=forest.n_estimators,
            seed=self._seed,
            sample_weight=weights,
            classes=classes,
        )

    def predict_quickly(self, points: Array) -> Floats:
        # EconML asks twice, to predict and to score.
        if self._last is None or not np.array_equal(points, self._last[0]):
            self._last = points.copy(), self.grow(self, self._training[2], points)
        values = self._last[1].copy()
        return values if hasattr(self, "classes_") else values[:, 0]

    def on_any_bag(
        self, X: Rows, y: Array, weights: Floats | None, points: Table, classes: Array | None
    ) -> OnAnyBag | None:
        classes = np.empty(0) if classes is None else classes
        if (
            self.why_not(X, y[X.indices], None if weights is None else weights[X.indices])
            or isinstance(getattr(self, "class_weight", None), dict)
            or not self.reads(Rows(points), X.table.prepared(Ranks).shape[1], X.table.names)
        ):
            return None
        codes = np.zeros(len(y))
        codes[X.indices] = np.searchsorted(classes, y[X.indices]) if len(classes) else y[X.indices]
        weights = None if weights is None else weights.astype(np.float64)
        return ForestOnAnyBag(self, X.table, codes, weights, points, len(classes))

    def for_comparison(self) -> dict[str, Any]:
        size = self.members_to_compare(self)
        return {"n_estimators": size, "random_state": self._seed, "verbose": 0}

    def mismatch(self, theirs: Any, X: Rows, y: Array, weights: Floats | None) -> str:
        return mismatch(self, theirs, X.values, y, weights, self._seed)


class QuickRandomForestRegressor(_QuickForest, RegressorStandIn, RandomForestRegressor):
    pass


class QuickRandomForestClassifier(_QuickForest, ClassifierStandIn, RandomForestClassifier):
    pass


class QuickExtraTreesRegressor(_QuickForest, RegressorStandIn, ExtraTreesRegressor):
    pass


class QuickExtraTreesClassifier(_QuickForest, ClassifierStandIn, ExtraTreesClassifier):
    pass


STAND_INS = {cls.__bases__[-1]: cls for cls in _QuickForest.__subclasses__()}
