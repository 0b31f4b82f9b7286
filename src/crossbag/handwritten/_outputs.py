"""What is pooled for each ``method`` of ``cross_val_predict``, and the way back to its output."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from crossbag._types import Array, Floats, Indices, Output
from crossbag.learners._bag import Bag, LearnerError
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit

METHODS = "predict", "predict_proba", "predict_log_proba", "decision_function"
# Where only a fit shows an output's shape, it gets this many rows, and this many of each class.
_TRIAL_ROWS, _OF_EACH_CLASS = 100, 10

#: Turns pooled predictions into a new array, or list of arrays, in scikit-learn's shape.
Decoder = Callable[[Floats], Any]


def gives_labels(estimator: Any) -> bool:
    try:
        return bool(is_classifier(estimator))
    except AttributeError:  # it has no tags
        return hasattr(estimator, "predict_proba")


def fit_for(name: Output, estimator: Any, X: Any, y: Array, method: str, **options: Any) -> Any:
    """The ``Fit`` and its ``Decoder``. ``options`` are those of ``Nuisance``."""
    if method == "predict_log_proba":  # a mean of logarithms is -inf once any bag says 0
        fit, decode = fit_for(name, estimator, X, y, "predict_proba", **options)
        return fit, lambda values: _logarithm(decode(values))
    if method == "predict_proba" and y.size == len(y):
        fit = Fit(name, Nuisance(estimator, X, y, method=method, **options))
        places = 1.0 * (np.asarray(fit.classes)[:, None] == _classes(y.ravel()))
        return fit, lambda p: (p if fit.width else np.column_stack([1 - p, p])) @ places
    nuisance = Nuisance(estimator, X, y, method="predict", **options)
    if method != "predict" or gives_labels(estimator):
        return (coded := CodedFit(name, nuisance, method)), coded.decoded
    fit = Fit(name, nuisance)
    # For a target in one column, some regressors give a column and others a vector.
    width = np.shape(_on_trial(fit, method))[1:] if fit.width == (1,) else fit.width
    return fit, lambda values: values.reshape(len(values), *width).copy()


def _logarithm(values: Any) -> Any:
    with np.errstate(divide="ignore"):
        return [*map(np.log, values)] if isinstance(values, list) else np.log(values)


def _classes(labels: Array) -> Array:
    return np.unique(labels[~pd.isna(labels)])


def _indicators(labels: Any, classes: Array) -> Floats:
    """A missing label has a row of zeros."""
    return 1.0 * (pd.Index(classes).get_indexer(labels)[:, None] == np.arange(len(classes)))


class CodedFit(Fit):
    """A classifier's labels, its decision function, or its probabilities for several targets.

    A label is pooled as a vote: 1 in the column of its class, and 0 in the others. ``y`` has the
    targets in the same columns, and ``labels`` has what the learner is given. Nothing here is
    recalibrated.
    """

    nuisances = ()  # type: ignore[assignment]

    def __init__(self, name: Output, nuisance: Nuisance, method: str) -> None:
        super().__init__(name, nuisance)
        if method != "predict" and self.y.size > len(self.y):  # as scikit-learn numbers them
            self.y = np.column_stack([_indicators(c, _classes(c)).argmax(axis=1) for c in self.y.T])
        self.method, self.labels, self.settings = method, self.y, (method, self.y)
        columns = self.y.reshape(len(self.y), -1).T
        self._classes = [*map(_classes, columns)]
        is_usual = method == "predict" and self.y.ndim == 1
        example = self.y if is_usual else _on_trial(self, method, [*columns])
        self._is_list = isinstance(example, list)
        #: The shape of a row in each array of the output.
        self._shapes = [each.shape[1:] for each in (example if self._is_list else [example])]
        if method == "decision_function":
            n_columns = sum(map(math.prod, self._shapes))
            self.y = np.random.default_rng(0).normal(size=(len(self.y), n_columns))
            self.has_own_target = False
        elif method == "predict_proba" and not self._is_list:  # one column for each target
            self.y = self.y.astype(np.float64)
        else:
            self.y = self._votes(self.y)
        self.width = self.shapes[name] = self.y.shape[1:]
        if not is_usual:
            self.learner.refusal = f"no fast path for this {method}"

    def _fit(self, model: Any, X: Any, y: Array, weights: Any, rows: Indices) -> None:
        super()._fit(model, X, self.labels[rows], weights, rows)

    def _votes(self, labels: Any) -> Floats:
        labels = labels.toarray() if hasattr(labels, "toarray") else np.asarray(labels)
        pairs = zip(labels.reshape(len(labels), -1).T, self._classes, strict=True)
        return np.hstack([_indicators(column, classes) for column, classes in pairs])

    def _output(self, model: Any, features: Any, n_rows: int) -> Any:
        output = getattr(model, self.method)(features)
        if self.method == "predict":
            if (votes := self._votes(output)).sum() != n_rows * len(self._classes):
                raise ValueError("it predicts labels that are not in y")
            return votes
        if self.method == "decision_function":
            seen = getattr(model, "classes_", self._classes[0])
            if len(self._classes) == 1 and len(seen) < len(self._classes[0]):
                raise ValueError("it has no decision function for a class that its rows lack")
            return np.column_stack(output) if self._is_list else output
        if not self._is_list:
            return output
        # A class that the bag lacks has the probability 0.
        triples = zip(output, model.classes_, self._classes, strict=True)
        return np.hstack([p @ _indicators(seen, every) for p, seen, every in triples])

    def decoded(self, values: Floats) -> Any:
        is_by_class = self.method == "predict" or (self._is_list and self.has_own_target)
        shapes = [each.shape for each in self._classes] if is_by_class else self._shapes
        blocks = np.split(values.copy(), np.cumsum([*map(math.prod, shapes)])[:-1], axis=1)
        if self.method == "predict":
            pairs = zip(self._classes, blocks, strict=True)
            labels = np.column_stack([classes[votes.argmax(axis=1)] for classes, votes in pairs])
            return labels.reshape(-1, *self._shapes[0])
        blocks = [each.reshape(-1, *shape) for each, shape in zip(blocks, shapes, strict=True)]
        return blocks if self._is_list else blocks[0]


def _on_trial(fit: Fit, method: str, label_columns: Any = ()) -> Any:
    """What ``method`` gives after one fit, which has few rows if the learner can do with those."""
    every = np.random.default_rng(0).permutation(fit.training_rows)
    few = np.arange(len(every)) < _TRIAL_ROWS
    for column in label_columns:
        few |= pd.Series(every).groupby(column[every]).cumcount().to_numpy() < _OF_EACH_CLASS

    def output(rows: Indices) -> Any:
        in_bag = np.isin(np.arange(len(fit.y)), rows)
        bag = Bag(0, in_bag, ~in_bag, np.random.default_rng(0))
        model = fit.train(bag, rows)
        return getattr(model, method)(fit._rows_of(fit.X, rows[:2], model, bag))

    with isolated(), without_logs():
        with suppress(LearnerError):
            return output(every[few])
        return output(every)
