"""Logistic regression along a path of penalties, by whichever solver the user chose.

Each solver minimises, with a coefficient vector b for two classes and one per class for more,

    C * sum_i w_i * logloss_i + ratio * |b|_1 + (1 - ratio) * |b|_2^2 / 2.

Only liblinear counts the intercept in b.
"""

from dataclasses import dataclass

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast._features import is_finite
from crossbag.fast.penalised._base import Unsolved
from crossbag.fast.penalised.solvers import compiled

#: Short rows fill a vector register badly, so narrow features that fit in the cache are stored by
#: column. Others are read where they lie.
_NARROW, _CACHED = 32, 2**17
_SEED_LIMIT = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Solver:
    name: str
    #: The value of the feature whose coefficient is the intercept, or 0 without one.
    constant: float
    tol: float
    max_iter: int
    #: One seed for each penalty of a path.
    seeds: Indices
    #: For sag and saga, the largest squared length of a row in any fold.
    longest: float

    def path(
        self, X: Floats, y: Indices, weights: Floats, Cs: Floats, ratio: float, start: Floats
    ) -> tuple[Floats, Array]:
        """The coefficients at each C, with the intercept last, and the numbers of iterations."""
        method, by_row = self.name, X.shape[1] >= _NARROW or X.size > _CACHED
        if method == "liblinear":
            method = "proximal_newton" if ratio else "trust_region"
            if not weights.all():
                X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        if method == "proximal_newton":
            features, by_row = np.full((X.shape[1] + 1, len(X)), self.constant), False
            features[:-1] = X.T
        else:
            by_row = by_row or method in ("sag", "saga", "newton-cholesky")
            features = np.ascontiguousarray(X if by_row else X.T)
        coefs, n_iter = np.empty((len(Cs), *start.shape)), np.zeros(len(Cs), dtype=np.int32)
        coefs[0] = start
        data = features, by_row, y, np.ascontiguousarray(weights), self.constant
        extra = (method == "saga", self.longest) if method in ("sag", "saga") else ()
        solve = compiled({"sag": "saga", "newton-cholesky": "newton"}.get(method, method))
        solved = solve(data, Cs, ratio, self.tol, self.max_iter, self.seeds, coefs, n_iter, *extra)
        if not solved or not is_finite(coefs):
            raise Unsolved(f"{self.name} ran into numerical trouble")
        coefs[:, :, -1] *= self.constant
        return coefs, n_iter


def is_random(solver: str, ratio: float) -> bool:
    return solver in ("sag", "saga") or (solver == "liblinear" and ratio > 0)


def seeds_from(seed: int, solver: str, count: int) -> Indices:
    """The seeds that scikit-learn hands its solver along a path, given ``random_state=seed``."""
    least = 0 if solver == "liblinear" else 1
    return np.random.RandomState(seed).randint(least, _SEED_LIMIT, size=count).astype(np.intp)
