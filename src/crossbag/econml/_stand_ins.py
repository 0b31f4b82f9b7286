"""Objects that take a learner's place inside the host's nuisance model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import KFold


class Placeholder:
    """Takes a learner's place, and learns nothing.

    At first it notes the data that the host trains it on and predicts at. Once ``predictions`` is
    set, it returns those, one for each call in turn.
    """

    def __init__(self) -> None:
        self.predicted_at: list[Any] = []
        self.predictions: Iterator[Any] | None = None

    @property
    def best_model(self) -> "Placeholder":
        return self

    def train(
        self, selecting: bool, folds: Any, X: Any, y: Any, groups: Any = None, **weights: Any
    ) -> None:
        self.X, self.y, self.groups = _with_a_column(X), y, groups
        self.sample_weight, self.predicted_at = weights.get("sample_weight"), []

    def predict(self, X: Any) -> Any:
        if self.predictions is not None:
            return next(self.predictions)
        self.predicted_at.append(_with_a_column(X))
        return np.zeros((X.shape[0], *self.y.shape[1:]))


class ClassifierPlaceholder(Placeholder):
    """A ``Placeholder`` for a learner that the host asks for probabilities."""

    def predict_proba(self, X: Any) -> Any:
        if self.predictions is not None:
            values = next(self.predictions)
            return np.column_stack((1 - values, values)) if values.ndim == 1 else values
        self.predicted_at.append(_with_a_column(X))
        n_classes = max(2, len(np.unique(self.y)))
        return np.full((X.shape[0], n_classes), 1 / n_classes)


def _with_a_column(X: Any) -> Any:
    """With no covariates, the host's learners see a column of ones."""
    return X if X.shape[1] else np.ones((X.shape[0], 1))


class SelectorAsLearner:
    """A user's own ``ModelSelector``, which makes its choice afresh in every fit."""

    # Fitted estimators keep a few, so it needs a name that does not depend on this file's.
    __module__ = "crossbag.econml"
    __qualname__ = "_SelectorAsLearner"

    def __init__(self, selector: Any) -> None:
        self.selector = selector

    def fit(self, X: Any, y: Any, **weights: Any) -> "SelectorAsLearner":
        folds = list(KFold(2, shuffle=True).split(X))
        self.selector.train(True, folds, X, y, groups=None, **weights)
        self.selector.train(False, None, X, y, groups=None, **weights)
        return self

    def predict(self, X: Any) -> Any:
        return self.selector.predict(X)

    @property
    def predict_proba(self) -> Any:
        return self.selector.predict_proba

    def score(self, X: Any, y: Any, **weights: Any) -> Any:
        return self.selector.score(X, y, **weights)
