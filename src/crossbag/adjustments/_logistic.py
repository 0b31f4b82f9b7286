"""The small likelihood problems of recalibrating probabilities and counts, by Newton's method.

Each is solved hundreds of times in a check of the stopping rule. scikit-learn's solvers cannot
share one slope between classes, and their overhead would exceed the rest of the statistic.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from crossbag._types import Floats

_MOST_STEPS, _MOST_HALVINGS = 50, 40
# The search ends once a step gains less log-likelihood than this. Newton's error is then squared.
_LEAST_GAIN = 1e-12


def softmax(scores: Floats) -> Floats:
    odds = np.exp(scores - _largest(scores))
    return np.asarray(odds / (odds @ np.ones(odds.shape[-1]))[..., None])


def _largest(scores: Floats) -> Floats:
    """The maximum over the last axis. NumPy's own is slow over so short an axis."""
    return np.asarray(np.maximum.reduce(list(np.moveaxis(scores, -1, 0)))[..., None])


def _log_sum(scores: Floats) -> Floats:
    largest = _largest(scores)
    return np.asarray(np.log(np.exp(scores - largest) @ np.ones(scores.shape[1])) + largest[:, 0])


def _minimum(
    loss: Callable[[Floats], float],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
) -> Floats:
    """Of a convex function. Where there is none, as under separation, a point far out."""
    at, value = start, loss(start)
    for _ in range(_MOST_STEPS):
        gradient, hessian = derivatives(at)
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
        if not step @ gradient > _LEAST_GAIN:
            return at - step
        for _ in range(_MOST_HALVINGS):
            if (lower := loss(at - step)) < value:
                break
            step = step / 2
        else:
            break
        at, value = at - step, lower
    return at


def logistic_slope(logs: Floats, observed: Floats, weights: Floats) -> tuple[float, float]:
    """The b that maximises the likelihood of P(class k) = softmax(a_k + b * logs_k).

    ``observed`` has an indicator for each class, and the rows' ``weights`` add up to 1. Also
    returns the mean variance of the centred ``logs`` under the fitted probabilities.
    """
    x = logs - weights @ logs
    scale = np.sqrt(weights @ (x**2).sum(axis=1))
    x, shares = x / scale, weights @ observed
    totals, ones = np.append(shares, weights @ (observed * x).sum(axis=1)), np.ones(x.shape[1])

    def loss(at: Floats) -> float:
        return float(weights @ _log_sum(at[:-1] + at[-1] * x) - at @ totals)

    def derivatives(at: Floats) -> tuple[Floats, Floats]:
        p = softmax(at[:-1] + at[-1] * x)
        px = p * x
        means = np.column_stack([p, px @ ones])
        gradient = weights @ means
        products = np.diag(gradient)
        products[-1, :-1] = products[:-1, -1] = weights @ px
        products[-1, -1] = weights @ (px * x) @ ones
        return gradient - totals, products - (means.T * weights) @ means

    best = _minimum(loss, derivatives, np.append(np.log(shares), scale))
    return float(best[-1] / scale), float(derivatives(best)[1][-1, -1] * scale**2)


def poisson_slope(logs: Floats, observed: Floats, weights: Floats) -> float:
    """The b that maximises the Poisson likelihood of E[y] = exp(a + b * logs)."""
    x = logs - (weights * observed) @ logs / (weights @ observed)

    def derivatives(at: Floats) -> tuple[Floats, Floats]:
        shares = softmax(np.log(weights) + at * x)
        return np.array([shares @ x]), np.array([[shares @ x**2 - (shares @ x) ** 2]])

    return float(_minimum(lambda at: logsumexp(at * x, b=weights), derivatives, np.ones(1))[0])


def with_mean(scores: Floats, means: Floats, weights: Floats) -> Floats:
    """The intercepts a for which softmax(scores + a) has these weighted ``means`` over the rows."""

    def loss(at: Floats) -> float:
        return float(weights @ _log_sum(scores + at) - at @ means)

    def derivatives(at: Floats) -> tuple[Floats, Floats]:
        p = softmax(scores + at)
        found = weights @ p
        return found - means, np.diag(found) - (p.T * weights) @ p

    # Start where each class's odds have the right mean, which is exact for constant scores.
    tiny = np.finfo(np.float64).tiny
    start = np.log(np.maximum(means, tiny) / np.maximum(weights @ softmax(scores), tiny))
    return _minimum(loss, derivatives, start)
