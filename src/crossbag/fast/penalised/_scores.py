"""scikit-learn's scores of a classifier, for all the models on a path at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax
from scipy.stats import rankdata

from crossbag._types import Array, Floats, Indices

#: scikit-learn's log loss keeps probabilities this far from 0 and 1.
_CLIP = np.finfo(np.float64).eps


class Test(NamedTuple):
    """The test rows of a fold, which hold every class."""

    #: Linear predictors, by model, class and row. Two classes share one predictor.
    decisions: Floats
    #: Each row's position among ``classes``.
    y: Indices
    weights: Floats
    classes: Array

    def mean(self, values: Array) -> Floats:
        # Summed as scikit-learn sums, so that ties in accuracy break alike.
        return (values * self.weights).sum(axis=-1) / self.weights.sum()  # type: ignore[no-any-return]

    @property
    def is_binary(self) -> bool:
        return len(self.classes) == 2

    @property
    def predicted(self) -> Indices:
        if self.is_binary:
            return (self.decisions[:, 0] > 0).astype(np.intp)
        return self.decisions.argmax(axis=1)  # type: ignore[no-any-return]

    @property
    def errors(self) -> Floats:
        """A regression metric scores the predicted labels, not the probabilities."""
        labels = self.classes.astype(np.float64)
        return labels[self.predicted] - labels[self.y]


def _accuracy(test: Test) -> Floats:
    return test.mean(test.predicted == test.y)


def _balanced_accuracy(test: Test) -> Floats:
    hits = (test.predicted == test.y) * test.weights
    totals = np.bincount(test.y, test.weights)
    recalls = [hits[:, test.y == code].sum(axis=1) / total for code, total in enumerate(totals)]
    return np.mean(recalls, axis=0)  # type: ignore[no-any-return]


def _neg_log_loss(test: Test) -> Floats:
    if test.is_binary:
        positive = 1 / (1 + np.exp(-test.decisions[:, 0]))
        likelihoods = np.where(test.y, positive, 1 - positive)
    else:
        likelihoods = softmax(test.decisions, axis=1)[:, test.y, np.arange(len(test.y))]
    return test.mean(np.log(likelihoods.clip(_CLIP, 1 - _CLIP)))


def _neg_brier_score(test: Test) -> Floats:
    if test.is_binary:
        return -test.mean((expit(test.decisions[:, 0]) - test.y) ** 2)
    indicators = test.y == np.arange(len(test.classes))[:, None]
    return -test.mean(((softmax(test.decisions, axis=1) - indicators) ** 2).sum(axis=1))


def _roc_auc(test: Test) -> Floats:
    """The weighted share of (positive, negative) pairs that are in order. A tie counts half."""
    positive, negative = test.weights * test.y, test.weights * (1 - test.y)
    areas = []
    for ranks in rankdata(test.decisions[:, 0], method="dense", axis=1).astype(np.intp):
        tied = np.bincount(ranks, negative)
        areas.append(np.bincount(ranks, positive) @ (tied.cumsum() - tied / 2))
    return np.array(areas) / (positive.sum() * negative.sum())  # type: ignore[no-any-return]


def _r2(test: Test) -> Floats:
    labels = test.classes.astype(np.float64)[test.y]
    return 1 - test.mean(test.errors**2) / test.mean((labels - test.mean(labels)) ** 2)


#: These need numeric labels.
REGRESSION_SCORES: dict[str, Callable[[Test], Floats]] = {
    "neg_mean_squared_error": lambda test: -test.mean(test.errors**2),
    "neg_root_mean_squared_error": lambda test: -np.sqrt(test.mean(test.errors**2)),
    "neg_mean_absolute_error": lambda test: -test.mean(np.abs(test.errors)),
    "r2": _r2,
}
SCORES = REGRESSION_SCORES | {
    "accuracy": _accuracy,
    "balanced_accuracy": _balanced_accuracy,
    "neg_log_loss": _neg_log_loss,
    "neg_brier_score": _neg_brier_score,
    "roc_auc": _roc_auc,
}
