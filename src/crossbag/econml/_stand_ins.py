"""Objects that take a learner's place inside the host's nuisance model."""

from collections.abc import Iterator
from typing import Any

import numpy as np


class Recorder:
    """First notes what the host trains and predicts on; later hands it pooled predictions."""

    def __init__(self) -> None:
        self.asked: list[Any] = []
        self.answers: Iterator[Any] | None = None

    @property
    def best_model(self) -> "Recorder":
        return self

    def train(
        self, selecting: bool, folds: Any, X: Any, y: Any, groups: Any = None, **weights: Any
    ) -> None:
        self.X, self.y, self.groups = _with_a_column(X), y, groups
        self.sample_weight = weights.get("sample_weight")

    def predict(self, X: Any) -> Any:
        if self.answers is not None:
            return next(self.answers)
        self.asked.append(_with_a_column(X))
        return np.zeros(self.y.shape)


class ProbabilityRecorder(Recorder):
    def predict_proba(self, X: Any) -> Any:
        if self.answers is not None:
            values = next(self.answers)
            return np.column_stack((1 - values, values)) if values.ndim == 1 else values
        self.asked.append(_with_a_column(X))
        n_classes = max(2, len(np.unique(self.y)))
        return np.full((len(self.y), n_classes), 1 / n_classes)


def _with_a_column(X: Any) -> Any:
    """With no covariates, the host's learners see a column of ones."""
    return X if X.shape[1] else np.ones((X.shape[0], 1))


class Average:
    """The mean raw prediction of several fitted learners."""

    def __init__(self, models: list[Any]) -> None:
        self._models = models

    def __getattr__(self, name: str) -> Any:
        if name not in ("predict", "predict_proba"):
            raise AttributeError(name)
        methods = [getattr(model, name) for model in self._models]
        return lambda X: np.mean([method(X) for method in methods], axis=0)
