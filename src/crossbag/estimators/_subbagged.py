"""Theorem 1 as scikit-learn estimators."""

import math
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, RegressorMixin
from sklearn.utils import get_tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from crossbag._checks import MAX_SEED, check_count, check_fraction, check_positive, draw_seed
from crossbag._types import Array, Floats, Indices, RandomStateLike
from crossbag.bounds import bags_for_predictions
from crossbag.fast import take_rows
from crossbag.learners._global_state import global_state_restored, seed_global_state, seeding_lock
from crossbag.learners._learner import Learner

_DEFAULT_EPS = 0.1
_BAGS_PER_TASK = 32


def _fit_bags(
    learner: Learner, X: Any, y: Array, sizes: list[tuple[Indices, int]], seeds: Array
) -> list[Any]:
    models = []
    with seeding_lock(), global_state_restored():
        for seed in seeds.tolist():
            rng = np.random.default_rng(seed)
            rows = rng.permutation(
                np.hstack([rng.choice(of, size, replace=False) for of, size in sizes])
            )
            if learner.ordered_by:
                rows = np.sort(rows)
            seed_global_state(int(rng.integers(MAX_SEED)))
            model = learner.fresh(seed)
            model.fit(take_rows(X, rows), y[rows])
            models.append(model)
    return models


class _Subbagged(MetaEstimatorMixin, BaseEstimator):
    def __init__(
        self,
        estimator: Any,
        eps: float | None = None,
        delta: float = 0.01,
        *,
        n_points: int = 1,
        rho: float = 0.5,
        max_bags: int = 20_000,
        random_state: RandomStateLike = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.eps = eps
        self.delta = delta
        self.n_points = n_points
        self.rho = rho
        self.max_bags = max_bags
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = get_tags(self.estimator).input_tags
            tags.input_tags.allow_nan, tags.input_tags.sparse = inner.allow_nan, inner.sparse
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimators_")

    def _features(self, X: Any) -> Any:
        """A DataFrame stays one, since the learner may pick its columns by name."""
        if isinstance(X, pd.DataFrame):
            return X
        return check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)

    def _inputs(self, X: Any, y: Any, dtype: Any) -> tuple[Any, Array]:
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        X = self._features(X)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)
        check_consistent_length(X, y)
        return X, y

    def _bag_count(self, span: float, n_values: int) -> tuple[float, int]:
        eps = _DEFAULT_EPS * span if self.eps is None else check_positive("eps", self.eps)
        n_points = check_count("n_points", self.n_points)
        n_bags = bags_for_predictions(eps / span, self.delta, n_points * n_values)
        if n_bags > check_count("max_bags", self.max_bags):
            raise ValueError(
                f"Theorem 1 needs {n_bags:,} bags for eps={eps:g} on a range of {span:g}, at "
                f"delta={self.delta} and n_points={n_points}, and max_bags is {self.max_bags:,}. "
                "Raise eps, which is in the units of the predictions, or raise max_bags."
            )
        return eps, n_bags

    def _fit(self, X: Any, y: Array, strata: list[Indices], span: float, n_values: int) -> None:
        eps, n_bags = self._bag_count(span, n_values)
        rho = check_fraction("rho", self.rho)
        sizes = [(rows, max(1, math.floor(rho * len(rows) + 1e-9))) for rows in strata]
        seeds = np.random.default_rng(draw_seed(self.random_state)).integers(MAX_SEED, size=n_bags)
        learner = Learner(self.estimator)
        done = Parallel(self.n_jobs)(
            delayed(_fit_bags)(learner, X, y, sizes, seeds[start : start + _BAGS_PER_TASK])
            for start in range(0, n_bags, _BAGS_PER_TASK)
        )
        validate_data(self, X, skip_check_array=True)
        self.estimators_ = [model for models in done for model in models]
        self.eps_, self.n_bags_ = eps, n_bags

    def _predict_one(self, model: Any, X: Any) -> Array:
        raise NotImplementedError

    def _mean(self, X: Any, low: float = 0.0, high: float = 1.0) -> Floats:
        """The mean over bags of predictions that are each held to [low, high]."""
        check_is_fitted(self)
        X = validate_data(self, self._features(X), reset=False, skip_check_array=True)
        total: Any = 0.0
        for index, model in enumerate(self.estimators_):
            values = np.asarray(self._predict_one(model, X), dtype=np.float64)
            if not np.isfinite(values).all():
                raise ValueError(f"The learner of bag {index} predicted NaN or infinity.")
            # Theorem 1 bounds each bag's prediction, so clip before averaging.
            total = total + np.clip(values, low, high)
        return total / self.n_bags_


class SubbaggedRegressor(RegressorMixin, _Subbagged):
    """Average a regressor over as many subsamples as Theorem 1 needs for seed stability.

    Each bag's prediction is held between the outcome's minimum and maximum. Two seeds then differ
    by ``eps`` or more, at any of ``n_points`` given points, with probability at most ``delta``.

    Parameters
    ----------
    estimator : regressor
        Copied and reseeded for each bag. It sees the outcome in its own units.
    eps : float, optional
        The tolerance in the outcome's units; a tenth of the outcome's range if not given.
    delta : float, default 0.01
    n_points : int, default 1
        The number of test points that the promise covers jointly.
    rho : float, default 0.5
        The share of rows in a bag.
    max_bags : int, default 20,000
        A tolerance that needs more bags is refused before any fitting.
    random_state : int, Generator or RandomState, optional
    n_jobs : int, optional

    Attributes
    ----------
    estimators_ : list
    n_bags_ : int
    eps_ : float
    y_min_, y_max_ : float
    """

    __module__ = "crossbag"

    #: True only in models stored by 0.1 and 0.2, whose learners saw the outcome scaled to [0, 1].
    _is_scaled = True

    def fit(self, X: Any, y: Any) -> "SubbaggedRegressor":
        X, y = self._inputs(X, y, np.float64)
        low, high = float(y.min()), float(y.max())
        # A constant outcome has no range, and any bag count serves it.
        span = high - low or 10 * check_positive("eps", 1.0 if self.eps is None else self.eps)
        self._fit(X, y, [np.arange(len(y))], span, n_values=1)
        self.y_min_, self.y_max_, self._is_scaled = low, high, False
        return self

    def _predict_one(self, model: Any, X: Any) -> Array:
        return np.ravel(model.predict(X))

    def predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        low, high = self.y_min_, self.y_max_
        values = low + (high - low) * self._mean(X) if self._is_scaled else self._mean(X, low, high)
        return np.clip(values, low, high)  # rounding can carry a mean just past the range


class SubbaggedClassifier(ClassifierMixin, _Subbagged):
    """Average a classifier over as many subsamples as Theorem 1 needs for seed stability.

    The promise is about ``predict_proba``, jointly over all classes; a label near a tie can still
    flip. Every bag holds every class. A classifier without probabilities casts votes.

    The parameters are those of ``SubbaggedRegressor``, with ``eps`` on the scale of probabilities
    and 0.1 if not given.

    Attributes
    ----------
    estimators_ : list
    n_bags_ : int
    eps_ : float
    classes_ : array
    """

    __module__ = "crossbag"

    def fit(self, X: Any, y: Any) -> "SubbaggedClassifier":
        X, y = self._inputs(X, y, None)
        check_classification_targets(y)
        classes = np.unique(y)
        strata = [np.flatnonzero(y == label) for label in classes]
        self._fit(X, y, strata, span=1.0, n_values=len(classes) if len(classes) > 2 else 1)
        self.classes_ = classes
        return self

    def _predict_one(self, model: Any, X: Any) -> Array:
        if hasattr(model, "predict_proba"):
            return model.predict_proba(X)
        return np.reshape(model.predict(X), (-1, 1)) == self.classes_

    def predict_proba(self, X: Any) -> Floats:
        return self._mean(X)

    def predict(self, X: Any) -> Array:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
