"""The paper's Theorem 1 as scikit-learn estimators."""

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
from crossbag.learners._global_state import (
    global_state_restored,
    repeated_after_imports,
    seed_global_state,
    seeding_lock,
)
from crossbag.learners._interrupts import noticing_interrupts
from crossbag.learners._learner import Learner

#: As a share of the predictions' range. It is the tolerance of the paper's first experiment.
_DEFAULT_EPS = 0.1
#: Bags go to a worker in batches, since sending the data can take longer than one small fit.
_BAGS_PER_TASK = 32


@repeated_after_imports
def _fit_one(learner: Learner, X: Any, y: Array, seed: int, global_seed: int) -> Any:
    seed_global_state(global_seed)
    model = learner.fresh(seed)
    with noticing_interrupts():
        model.fit(X, y)
    return model


def _fit_bags(
    learner: Learner, X: Any, y: Array, sizes: list[tuple[Indices, int]], seeds: Array
) -> list[Any]:
    """Fit one bag per seed. ``sizes`` pairs each stratum's rows with how many of them to draw."""
    models = []
    with seeding_lock(), global_state_restored():
        for seed in seeds.tolist():
            rng = np.random.default_rng(seed)
            rows = rng.permutation(
                np.hstack([rng.choice(of, size, replace=False) for of, size in sizes])
            )
            if learner.ordered_by:
                rows = np.sort(rows)
            global_seed = int(rng.integers(MAX_SEED))
            models.append(_fit_one(learner, take_rows(X, rows), y[rows], seed, global_seed))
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
        """The tolerance, and Theorem 1's bags for ``n_values`` per point in a range of ``span``."""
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
    """Average a regressor over enough random subsamples ("bags") to make it stable over seeds.

    The predictions under two seeds differ by ``eps`` or more, at any of ``n_points`` given points,
    with probability at most ``delta``. This holds for any learner and any number of rows.

    Parameters
    ----------
    estimator : regressor
        The learner, which is copied and reseeded for each bag. It sees the outcome in its own
        units.
    eps : float, optional
        The tolerance in the outcome's units. The default is a tenth of the outcome's range.
    delta : float, default 0.01
        The greatest acceptable probability of a difference of ``eps`` or more.
    n_points : int, default 1
        The number of test points that the promise covers jointly.
    rho : float, default 0.5
        The share of the rows in a bag.
    max_bags : int, default 20,000
        A tolerance that needs more bags than this is refused before any fitting.
    random_state : int, Generator or RandomState, optional
        The seed of the bags and of their learners. None draws one from NumPy's global generator.
    n_jobs : int, optional
        The number of workers for ``fit``, as in joblib; -1 uses all cores.

    Attributes
    ----------
    estimators_ : list
        The fitted learner of each bag.
    n_bags_ : int
        The number of bags.
    eps_ : float
        The tolerance that was used.
    y_min_ : float
        The smallest outcome in the training data.
    y_max_ : float
        The largest outcome in the training data.

    Notes
    -----
    Each bag's prediction is clipped to the range of the outcome. The number of bags is that of the
    paper's Theorem 1, at the largest variance that such a prediction can have::

        e = eps / (y_max - y_min)
        n_bags = ceil(log(2 * n_points / delta) / e^2 * (1 + 2 * e / 3))

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from crossbag import SubbaggedRegressor
    >>> from crossbag.datasets import make_prediction_data
    >>> frame = make_prediction_data(100, random_state=0)
    >>> X, y = frame.filter(like="W").to_numpy(), frame.Y
    >>> model = SubbaggedRegressor(DecisionTreeRegressor(), eps=0.25, delta=0.1, random_state=0)
    >>> model.fit(X, y).n_bags_
    56
    >>> model.predict(X[:3]).shape
    (3,)
    """

    __module__ = "crossbag"

    #: True only in models stored by 0.1 and 0.2, whose learners saw the outcome scaled to [0, 1].
    _is_scaled = True

    def fit(self, X: Any, y: Any) -> "SubbaggedRegressor":
        """Fit a copy of the learner on each bag.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n_rows, n_features)
            The features.
        y : array of shape (n_rows,)
            The outcome.

        Returns
        -------
        SubbaggedRegressor
            This estimator, fitted.
        """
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
        """Average the bags' predictions.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n_rows, n_features)
            The features.

        Returns
        -------
        array of shape (n_rows,)
            Predictions that lie between ``y_min_`` and ``y_max_``.
        """
        check_is_fitted(self)
        low, high = self.y_min_, self.y_max_
        values = low + (high - low) * self._mean(X) if self._is_scaled else self._mean(X, low, high)
        return np.clip(values, low, high)  # rounding can carry a mean just past the range


class SubbaggedClassifier(ClassifierMixin, _Subbagged):
    """Average a classifier over enough random subsamples ("bags") to make it stable over seeds.

    The probabilities under two seeds differ by ``eps`` or more, for any class at any of
    ``n_points`` given points, with probability at most ``delta``. A predicted label near a tie can
    still change. Bags are drawn within each class, so every bag holds every class.

    Parameters
    ----------
    estimator : classifier
        The learner, which is copied and reseeded for each bag. If it has no ``predict_proba``,
        the probabilities are the shares of the bags' votes.
    eps : float, optional
        The tolerance on the scale of probabilities. The default is 0.1.
    delta : float, default 0.01
        The greatest acceptable probability of a difference of ``eps`` or more.
    n_points : int, default 1
        The number of test points that the promise covers jointly.
    rho : float, default 0.5
        The share of the rows in a bag.
    max_bags : int, default 20,000
        A tolerance that needs more bags than this is refused before any fitting.
    random_state : int, Generator or RandomState, optional
        The seed of the bags and of their learners. None draws one from NumPy's global generator.
    n_jobs : int, optional
        The number of workers for ``fit``, as in joblib; -1 uses all cores.

    Attributes
    ----------
    estimators_ : list
        The fitted learner of each bag.
    n_bags_ : int
        The number of bags.
    eps_ : float
        The tolerance that was used.
    classes_ : array
        The sorted class labels.

    Notes
    -----
    The number of bags is that of the paper's Theorem 1, at the largest variance that a probability
    can have. Here k is ``n_points``, times the number of classes if there are more than two::

        n_bags = ceil(log(2 * k / delta) / eps^2 * (1 + 2 * eps / 3))

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeClassifier
    >>> from crossbag import SubbaggedClassifier
    >>> from crossbag.datasets import make_prediction_data
    >>> frame = make_prediction_data(100, random_state=0)
    >>> X, y = frame.filter(like="W").to_numpy(), frame.Y
    >>> model = SubbaggedClassifier(DecisionTreeClassifier(), eps=0.25, delta=0.1, random_state=0)
    >>> model.fit(X, y).n_bags_
    56
    >>> model.predict_proba(X[:3]).shape, model.predict(X[:3]).shape
    ((3, 2), (3,))
    """

    __module__ = "crossbag"

    def fit(self, X: Any, y: Any) -> "SubbaggedClassifier":
        """Fit a copy of the learner on each bag.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n_rows, n_features)
            The features.
        y : array of shape (n_rows,)
            The class labels.

        Returns
        -------
        SubbaggedClassifier
            This estimator, fitted.
        """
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
        """Average the bags' class probabilities.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n_rows, n_features)
            The features.

        Returns
        -------
        array of shape (n_rows, n_classes)
            The probabilities, in the order of ``classes_``.
        """
        return self._mean(X)

    def predict(self, X: Any) -> Array:
        """Predict the class with the highest average probability.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n_rows, n_features)
            The features.

        Returns
        -------
        array of shape (n_rows,)
            The labels.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
