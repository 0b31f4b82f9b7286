"""Convex weights for candidate learners: the super learner of van der Laan, Polley and Hubbard."""

from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.base import is_classifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from crossbag._types import Array, Floats

# Relative to the candidates' mean squared error. It gives identical candidates equal weights, and
# is far too small to move any others.
_RIDGE = 1e-10


class Stacking:
    """The base of the super learners, by which the engine knows them."""

    estimators: Any

    def _candidates(self) -> dict[str, Any]:
        """The candidates by name, checked."""
        raise NotImplementedError

    def _as_fitted(self, models: list[Any], weights: Floats, classes: Array | None) -> Any:
        """A copy that predicts with these fitted candidates and weights."""
        raise NotImplementedError


def for_outcomes(candidate: Any, y: Array) -> Any:
    """``candidate``, or one copy of it for each outcome if it cannot learn several."""
    if y.ndim == 1 or is_classifier(candidate) or not hasattr(candidate, "__sklearn_tags__"):
        return candidate
    last = candidate.steps[-1][1] if hasattr(candidate, "steps") else candidate
    takes_several = not hasattr(last, "__sklearn_tags__") or get_tags(last).target_tags.multi_output
    return candidate if takes_several else MultiOutputRegressor(candidate)


def observed_values(y: Array, classes: Array | None) -> Floats:
    """What predictions are compared with, in columns: the outcomes, or indicators of classes."""
    if classes is None:
        return np.asarray(y, dtype=np.float64).reshape(len(y), -1)
    return 1.0 * (y[:, None] == (classes[1:] if len(classes) == 2 else classes))


def error_products(
    errors: Floats, observed: Floats, row_weights: Floats | None, are_outcomes: bool
) -> Floats:
    """G[k, l]: the weighted mean over rows of candidate k's error times candidate l's.

    ``errors`` has axes for candidates, rows and columns. The diagonal holds the mean squared
    errors, or Brier scores. Several outcomes each count in units of their own variance.
    """
    if are_outcomes and observed.shape[1] > 1:
        centre = np.average(observed, axis=0, weights=row_weights)
        spread = np.sqrt(np.average((observed - centre) ** 2, axis=0, weights=row_weights))
        errors = errors / np.where(spread > 0, spread, 1)
    if row_weights is not None:
        errors = errors * np.sqrt(row_weights / row_weights.mean())[:, None]
    errors = errors.reshape(len(errors), -1)
    return np.asarray(errors @ errors.T / len(observed))


def convex_weights(products: Floats) -> Floats:
    """The w >= 0 with sum 1 that minimises w'Gw, the mean squared error of the weighted mean.

    With G = R'R, it is u / sum(u) for the u >= 0 that minimises |Ru|^2 + (sum(u) - 1)^2. Each u_k
    is scaled by its candidate's error first, so that a very poor one costs the others no digits.
    """
    sizes = np.sqrt(np.abs(np.diag(products)))
    if not np.isfinite(sizes).all():
        return np.full(len(sizes), np.nan)
    if (is_perfect := sizes == 0).any():
        return np.asarray(is_perfect / is_perfect.sum())
    # A G from which noise has been subtracted may have negative eigenvalues.
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    scale = sizes.min() / sizes
    system = np.vstack([(vectors * np.sqrt(np.maximum(values, 0) + _RIDGE)).T, scale])
    solution = scale * nnls(system, np.eye(len(system))[-1], maxiter=100 * len(sizes))[0]
    return np.asarray(solution / solution.sum())
