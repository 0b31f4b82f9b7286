"""The super learner, as scikit-learn estimators."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MetaEstimatorMixin,
    RegressorMixin,
    clone,
    is_classifier,
)
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags, indexable
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from crossbag._types import Array, Floats
from crossbag.fast import flattened, take_rows
from crossbag.learners._learner import weight_argument
from crossbag.learners._stacking import (
    Stacking,
    convex_weights,
    error_products,
    for_outcomes,
    observed_values,
)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, RuntimeError) as error:
        kind = next(
            each for each in (ValueError, TypeError, RuntimeError) if isinstance(error, each)
        )
        raise kind(f"Candidate {name!r} failed: {error}") from error


class _SuperLearner(Stacking, MetaEstimatorMixin, BaseEstimator):
    _method: str

    def __init__(self, estimators: Sequence[tuple[str, Any]], *, cv: Any = 5) -> None:
        self.estimators = estimators
        self.cv = cv

    def _pairs(self) -> list[tuple[str, Any]]:
        """The candidates, as far as they are well formed. ``fit`` refuses the rest."""
        given = self.estimators if isinstance(self.estimators, list | tuple) else ()
        pairs = (each for each in given if isinstance(each, list | tuple) and len(each) == 2)
        return [(name, learner) for name, learner in pairs if isinstance(name, str)]

    def _parameters_of_candidates(self) -> dict[str, Any]:
        return {
            f"{name}__{key}": value
            for name, learner in self._pairs()
            if hasattr(learner, "get_params") and not isinstance(learner, type)
            for key, value in learner.get_params().items()
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """As in scikit-learn's stacks, ``name__parameter`` reaches into a candidate."""
        own: dict[str, Any] = super().get_params(deep=False)
        return own | dict(self._pairs()) | self._parameters_of_candidates() if deep else own

    def set_params(self, **parameters: Any) -> Any:
        """As in scikit-learn's stacks, a candidate's name replaces that candidate."""
        self.estimators = parameters.pop("estimators", self.estimators)
        if any(name in parameters for name, _ in self._pairs()):
            self.estimators = [(name, parameters.pop(name, each)) for name, each in self._pairs()]
        # A name may hold "__", as those of a Pipeline's grid do, so the longest goes first.
        for name, learner in sorted(self._pairs(), key=lambda pair: -len(pair[0])):
            keys = [key for key in parameters if key.startswith(f"{name}__")]
            if keys:
                learner.set_params(**{key[len(name) + 2 :]: parameters.pop(key) for key in keys})
        return super().set_params(**parameters)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tagged = [get_tags(each) for _, each in self._pairs() if hasattr(each, "__sklearn_tags__")]
        tags.input_tags.allow_nan = all(each.input_tags.allow_nan for each in tagged)
        tags.input_tags.sparse = all(each.input_tags.sparse for each in tagged)
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "weights_")

    def _candidates(self) -> dict[str, Any]:
        pairs = self._pairs()
        kept = {
            name: each for name, each in pairs if not (isinstance(each, str) and each == "drop")
        }
        if not kept or len(pairs) != len(self.estimators):
            raise ValueError(
                f"estimators must be a list of (name, learner) pairs, got {self.estimators!r}."
            )
        names = [name for name, _ in pairs]
        names += ["estimators", "cv", *self._parameters_of_candidates()]
        for name, learner in kept.items():
            if names.count(name) > 1:
                raise ValueError(
                    f"A candidate cannot be named {name!r}. Names must differ from each other, "
                    "from 'estimators' and 'cv', and from another's 'name__parameter'."
                )
            if isinstance(learner, type) or not hasattr(learner, "fit"):
                raise TypeError(
                    f"Candidate {name!r} must be an estimator instance, got {learner!r}."
                )
            if not (hasattr(learner, self._method) or _may_gain(learner, self._method)):
                raise TypeError(f"Candidate {name!r} has no {self._method}().")
            is_tagged = hasattr(learner, "__sklearn_tags__")
            if self._method == "predict" and is_tagged and is_classifier(learner):
                raise TypeError(f"Candidate {name!r} is a classifier. Use SuperLearnerClassifier.")
        return kept

    def _as_fitted(self, models: list[Any], weights: Floats, classes: Array | None) -> Any:
        fitted = clone(self)
        fitted._keep(models, weights, classes)
        return fitted

    def _keep(self, models: list[Any], weights: Floats, classes: Array | None) -> None:
        self.estimators_ = models
        self.weights_ = dict(zip(self._candidates(), weights.tolist(), strict=True))
        if classes is not None:
            self.classes_ = classes

    def _fit(self, X: Any, y: Array, sample_weight: Any, classes: Array | None) -> None:
        given = X
        X, y, weights = indexable(X, y, _checked_weights(sample_weight, len(y)))
        target = flattened(y)
        candidates = {k: for_outcomes(v, target) for k, v in self._candidates().items()}

        def fitted(name: str, rows: Array | None) -> Any:
            model = clone(candidates[name], safe=False)
            at = slice(None) if rows is None else rows
            extra = {} if weights is None else {weight_argument(model): weights[at]}
            with _naming(name):
                model.fit(X if rows is None else take_rows(X, rows), target[at], **extra)
            return model

        models = [fitted(name, None) for name in candidates]
        folds = list(check_cv(self.cv, target, classifier=classes is not None).split(X, target))
        held_out = np.concatenate([test for _, test in folds])
        predictions = np.array(
            [
                np.vstack([_ask(name, fitted(name, a), take_rows(X, b), classes) for a, b in folds])
                for name in candidates
            ]
        )
        observed = observed_values(target[held_out], classes)
        products = error_products(
            predictions[..., -observed.shape[1] :] - observed,
            observed,
            None if weights is None else weights[held_out],
            are_outcomes=classes is None,
        )
        validate_data(self, given, skip_check_array=True)
        self.losses_ = dict(zip(candidates, np.diag(products).tolist(), strict=True))
        self._keep(models, convex_weights(products), classes)

    def _mean(self, X: Any) -> Floats:
        check_is_fitted(self)
        classes, pairs = getattr(self, "classes_", None), self.weights_.items()
        weighted = zip(pairs, self.estimators_, strict=True)
        total = sum(w * _ask(name, model, X, classes) for (name, w), model in weighted if w)
        validate_data(self, X, reset=False, skip_check_array=True)
        return np.asarray(total)


def _may_gain(learner: Any, method: str) -> bool:
    """scikit-learn's stacks show a method only once they are fitted."""
    return hasattr(type(learner), method) and hasattr(learner, "final_estimator")


def _target(y: Any, dtype: Any) -> Array:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return np.asarray(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"))


def _checked_weights(sample_weight: Any, n_rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,) or weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight needs one number for each of {n_rows} rows, got shape {weights.shape}. "
            "No weight may be negative, and not all may be zero."
        )
    return np.asarray(weights)


def _ask(name: str, model: Any, X: Any, classes: Array | None) -> Floats:
    """One column for each outcome or class. A class that the model never saw gets 0."""
    with _naming(name):
        values = np.asarray(model.predict(X) if classes is None else model.predict_proba(X), float)
        if not np.isfinite(values).all():
            raise ValueError("some of its predictions are not finite.")
    if classes is None or values.shape[1] == len(classes):
        return values.reshape(len(values), -1)
    return values @ (np.asarray(model.classes_)[:, None] == classes)


class SuperLearnerRegressor(RegressorMixin, _SuperLearner):
    """The weighted mean of several regressors that best predicts held-out rows.

    As the learner of a cross-bagged fit, each candidate is cross-bagged by itself and the weights
    come from the pooled out-of-bag predictions. There are then no inner folds, the noise of the
    weights counts in the seed error, and the report gives them as ``learner_weights``. Anywhere
    else, ``fit`` finds the weights by cross-validation.

    Parameters
    ----------
    estimators : list of (str, regressor)
        The candidates, with their names. They are copied, never fitted or changed.
    cv : int, splitter or iterable of splits, default 5
        The folds that ``fit`` uses, as in scikit-learn's ``StackingRegressor``.

    Attributes
    ----------
    weights_ : dict
        Each candidate's weight, by name.
    losses_ : dict
        Each candidate's cross-validated mean squared error, by name.
    estimators_ : list
        The candidates, fitted on all rows.

    Notes
    -----
    With f_ik the held-out prediction of candidate k for row i, the weights w solve::

        minimise    sum_i (y_i - sum_k w_k * f_ik)^2
        subject to  w_k >= 0 and sum_k w_k = 1

    ``sample_weight`` in ``fit`` weights the rows both in that sum and in the candidates' fits.
    Several outcomes share one set of weights, and each counts in units of its own variance.

    References
    ----------
    M. J. van der Laan, E. C. Polley and A. E. Hubbard, "Super learner", Statistical Applications
    in Genetics and Molecular Biology 6, 2007.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.dummy import DummyRegressor
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import SuperLearnerRegressor
    >>> X = np.arange(20.0).reshape(-1, 1)
    >>> model = SuperLearnerRegressor([("line", LinearRegression()), ("mean", DummyRegressor())])
    >>> round(model.fit(X, 2 * X[:, 0]).weights_["line"], 3)
    1.0
    >>> model.predict([[30.0]]).round(1).tolist()
    [60.0]
    """

    __module__ = "crossbag"
    _method = "predict"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "SuperLearnerRegressor":
        """Find the weights by cross-validation, and fit each candidate on all rows."""
        self._fit(X, _target(y, np.float64), sample_weight, None)
        return self

    def predict(self, X: Any) -> Floats:
        """The weighted mean of the candidates' predictions."""
        values = self._mean(X)
        return values[:, 0] if values.shape[1] == 1 else values


class SuperLearnerClassifier(ClassifierMixin, _SuperLearner):
    """The weighted mean of several classifiers' probabilities that best predicts held-out rows.

    It is ``SuperLearnerRegressor`` for class labels. In a cross-bagged fit the weights come from
    the pooled out-of-bag predictions, and anywhere else ``fit`` finds them by cross-validation.

    Parameters
    ----------
    estimators : list of (str, classifier)
        The candidates, with their names. Each needs ``predict_proba``.
    cv : int, splitter or iterable of splits, default 5
        The folds that ``fit`` uses. An int gives stratified folds.

    Attributes
    ----------
    weights_ : dict
        Each candidate's weight, by name.
    losses_ : dict
        Each candidate's cross-validated Brier score, by name.
    estimators_ : list
        The candidates, fitted on all rows.
    classes_ : array
        The sorted class labels.

    Notes
    -----
    The weights w minimise the Brier score. With p_ikc the held-out probability that candidate k
    gives to class c in row i, they solve::

        minimise    sum_i sum_c (1[y_i = c] - sum_k w_k * p_ikc)^2
        subject to  w_k >= 0 and sum_k w_k = 1

    With two classes, only the second is counted.

    References
    ----------
    M. J. van der Laan, E. C. Polley and A. E. Hubbard, "Super learner", Statistical Applications
    in Genetics and Molecular Biology 6, 2007.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.dummy import DummyClassifier
    >>> from sklearn.linear_model import LogisticRegression
    >>> from crossbag import SuperLearnerClassifier
    >>> X = np.arange(20.0).reshape(-1, 1)
    >>> candidates = [("logit", LogisticRegression()), ("share", DummyClassifier())]
    >>> model = SuperLearnerClassifier(candidates).fit(X, X[:, 0] > 9)
    >>> model.predict([[0], [19]]).tolist()
    [False, True]
    >>> model.predict_proba([[0], [19]]).shape
    (2, 2)
    """

    __module__ = "crossbag"
    _method = "predict_proba"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "SuperLearnerClassifier":
        """Find the weights by cross-validation, and fit each candidate on all rows."""
        y = column_or_1d(_target(y, None), warn=True)
        check_classification_targets(y)
        self._fit(X, y, sample_weight, np.unique(y))
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The weighted mean of the candidates' probabilities, with one column per class."""
        return np.minimum(self._mean(X), 1)

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])
