"""Logistic regression along a path of penalties, with one solver for each penalty.

The objective, with a coefficient vector b for two classes and one per class for more, is

    C * sum_i w_i * logloss_i + ratio * |b|_1 + (1 - ratio) * |b|_2^2 / 2.

Only liblinear counts the intercept in b. L-BFGS solves it where ratio is 0, and proximal Newton
steps do otherwise.
"""

from dataclasses import dataclass, replace

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast._features import is_finite
from crossbag.fast._stand_in import Unsolved
from crossbag.fast.penalised.solvers import compiled

#: Short rows fill a vector register badly, so narrow features that fit in the cache are stored by
#: column. Others are read where they lie.
_NARROW, _CACHED = 32, 2**17
_SEED_LIMIT = np.iinfo(np.int32).max
#: In place of another solver: a hundredth of scikit-learn's tolerance, and ten times its steps.
_TOL, _MAX_ITER = 1e-6, 1000


@dataclass(frozen=True)
class Solver:
    #: The solver that the user chose, with its settings.
    name: str
    #: The value of the feature whose coefficient is the intercept, or 0 without one.
    constant: float
    tol: float
    max_iter: int
    #: One seed for each penalty of a path.
    seeds: Indices

    def path(
        self, X: Floats, y: Indices, weights: Floats, Cs: Floats, ratio: float, start: Floats
    ) -> tuple[Floats, Array]:
        """The coefficients at each C, with the intercept last, and the numbers of iterations."""
        if is_followed(self.name, ratio):
            return self.steps(X, y, weights, Cs, ratio, start)
        coefs, n_iter = self.converging(_TOL).steps(X, y, weights, Cs, ratio, start)
        if n_iter.max() >= _MAX_ITER:
            raise Unsolved("the problem is badly conditioned")
        return coefs, n_iter

    def converging(self, tol: float) -> "Solver":
        return replace(self, tol=tol, max_iter=_MAX_ITER)

    def steps(
        self, X: Floats, y: Indices, weights: Floats, Cs: Floats, ratio: float, start: Floats
    ) -> tuple[Floats, Array]:
        """``path``, up to this ``tol`` and ``max_iter`` whoever the user's solver is."""
        _check(X, y, weights, start, ratio)
        constant, is_liblinear = self.constant, self.name == "liblinear"
        by_row = X.shape[1] >= _NARROW or X.size > _CACHED
        if is_liblinear and not weights.all():
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        if ratio or is_liblinear:
            features, by_row = np.full((X.shape[1] + 1, len(X)), constant), False
            features[:-1] = X.T
        else:
            features = np.ascontiguousarray(X if by_row else X.T)
        if is_liblinear and not ratio:  # L-BFGS penalises the constant as one more feature
            constant, start = 0.0, np.zeros((1, len(features) + 1))
        coefs, n_iter = np.empty((len(Cs), *start.shape)), np.zeros(len(Cs), dtype=np.int32)
        coefs[0] = start
        data = features, by_row, y, np.ascontiguousarray(weights), constant
        given = data, Cs, ratio, self.tol, self.max_iter, self.seeds, coefs, n_iter
        if ratio:
            solved = compiled("proximal_newton")(*given, not is_liblinear)
        else:
            solved = compiled("lbfgs")(*given)
        if not solved or not is_finite(coefs):
            raise Unsolved(f"{self.name} ran into numerical trouble")
        coefs = coefs[:, :, : X.shape[1] + 1]
        coefs[:, :, -1] *= self.constant
        return coefs, n_iter


def _check(X: Floats, y: Indices, weights: Floats, start: Floats, ratio: float) -> None:
    """The solvers would read and write outside their arrays."""
    n_predictors, width = start.shape
    if not len(X) == len(y) == len(weights) or width != X.shape[1] + 1:
        raise ValueError("The features, the labels and the weights do not match.")
    if y.view(np.uintp).max() >= max(n_predictors, 2) or (ratio and n_predictors > 1):
        raise ValueError("y must hold the codes of classes that the solver takes.")


def is_followed(solver: str, ratio: float) -> bool:
    """Whether the compiled solver takes the very steps of the one that the user chose."""
    return solver == ("liblinear" if ratio else "lbfgs")


def seeds_from(seed: int, count: int) -> Indices:
    """The seeds that scikit-learn hands liblinear along a path, given ``random_state=seed``."""
    return np.random.RandomState(seed).randint(_SEED_LIMIT, size=count).astype(np.intp)
