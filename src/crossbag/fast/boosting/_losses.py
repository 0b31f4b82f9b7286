"""Each loss's residuals, leaf values and validation loss, on scikit-learn's scales."""

import math
from typing import Any

from crossbag.fast.boosting._layout import (
    BINOMIAL,
    EXPONENTIAL,
    MULTINOMIAL,
    SQUARED_ERROR,
    Settings,
    Work,
)
from crossbag.fast.kernel._layout import Buffer
from crossbag.fast.kernel._machine import compiled, inlined, tail

# A leaf whose mean curvature is below this takes no step, as in scikit-learn.
_LEAST_CURVATURE = 1e-150
# The exponential of a larger number may overflow.
_LARGEST_EXPONENT = 700.0


@inlined
def _top_score(work: Work, settings: Settings, row: int) -> float:
    top = -math.inf
    for label in range(settings.n_scores):
        top = max(top, work.scores[label * settings.n_rows + row])
    return top


@compiled
def update_residuals(work: Work, settings: Settings) -> None:
    """Each training row's negative gradient: y - F, y - P(y), or s exp(-s F) for s = 2y - 1."""
    y, scores, residuals = work.y, work.scores, work.residuals
    if settings.loss == SQUARED_ERROR:
        for row in range(settings.n_train):
            residuals[row] = y[row] - scores[row]
    elif settings.loss == BINOMIAL:
        for row in range(settings.n_train):
            residuals[row] = math.exp(min(-scores[row], _LARGEST_EXPONENT))
        for row in range(settings.n_train):
            odds_against = residuals[row]
            residuals[row] = (y[row] * odds_against - (1 - y[row])) / (1 + odds_against)
    elif settings.loss == EXPONENTIAL:
        for row in range(settings.n_train):
            sign = 2 * y[row] - 1
            residuals[row] = sign * math.exp(-sign * scores[row])
    else:
        for row in range(settings.n_train):
            top, total = _top_score(work, settings, row), 0.0
            for label in range(settings.n_scores):
                cell = label * settings.n_rows + row
                residuals[cell] = math.exp(scores[cell] - top)
                total += residuals[cell]
            for label in range(settings.n_scores):
                cell = label * settings.n_rows + row
                residuals[cell] = (y[row] == label) - residuals[cell] / total


@inlined
def leaf_step(work: Work, settings: Settings, node: Any, rows: Buffer, label: int) -> float:
    """One Newton step: the leaf's mean residual over its mean curvature.

    With K > 2 classes it is shortened by (K - 1) / K, as in Friedman (2001).
    """
    if settings.loss == SQUARED_ERROR:
        return node.total / node.weight
    residuals = tail(work.residuals, label * settings.n_rows)
    total = curvature = 0.0
    shortening, target = 1.0, 1.0
    if settings.loss == MULTINOMIAL:
        shortening, target = (settings.n_scores - 1) / settings.n_scores, float(label)
    for place in range(node.size):
        row = rows[place]
        probability = (work.y[row] == target) - residuals[row]
        own = probability * (1 - probability)
        if settings.loss == EXPONENTIAL:
            own = abs(residuals[row])
        total += work.weights[row] * residuals[row]
        curvature += work.weights[row] * own
    return 0.0 if curvature < _LEAST_CURVATURE * node.weight else shortening * total / curvature


@compiled
def validation_loss(work: Work, settings: Settings) -> float:
    """The weighted mean loss, in the units of ``tol``. For two classes log loss is doubled."""
    total = weight = 0.0
    for row in range(settings.n_train, settings.n_rows):
        y, score = work.y[row], work.scores[row]
        margin = (2 * y - 1) * score
        if settings.loss == SQUARED_ERROR:
            loss = (y - score) * (y - score)
        elif settings.loss == BINOMIAL:
            loss = 2 * (max(-margin, 0.0) + math.log1p(math.exp(-abs(margin))))
        elif settings.loss == EXPONENTIAL:
            loss = math.exp(-margin)
        else:
            top, odds = _top_score(work, settings, row), 0.0
            for label in range(settings.n_scores):
                odds += math.exp(work.scores[label * settings.n_rows + row] - top)
            loss = math.log(odds) + top - work.scores[int(y) * settings.n_rows + row]
        total += work.weights[row] * loss
        weight += work.weights[row]
    return total / weight
