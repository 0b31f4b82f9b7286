"""Cross-fitting inside a bag, for a learner that trains on another one's output."""

from typing import Any

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.learners._bag import Bag
from crossbag.learners._steps import Fit

_NO_ROWS = np.empty(0, dtype=np.intp)


def deal(
    rng: np.random.Generator, rows: Indices, units: Array | None, strata: Array | None, n_folds: int
) -> Array:
    """A random fold for each of ``rows``, with whole units and balanced strata."""
    labels = rows if units is None else units[rows]
    _, first_row, unit = np.unique(labels, return_index=True, return_inverse=True)
    stratum = np.zeros(len(first_row)) if strata is None else strata[rows][first_row]
    fold = np.empty(len(first_row), dtype=np.intp)
    fold[np.lexsort((rng.random(len(fold)), stratum))] = np.arange(len(fold)) % n_folds
    return fold[unit]


def cross_fit(
    bag: Bag, fit: Fit, rows: Indices, folds: Array, others: Indices = _NO_ROWS, **changes: Any
) -> tuple[Floats, Floats]:
    """Predictions for ``rows``, each from the other folds, for another fit to train on.

    Also returns each fold's predictions for the rows ``others``.
    """
    values, elsewhere = np.empty((len(rows), *fit.shapes[fit.name])), []
    for fold in np.unique(folds):
        held_out = rows[folds == fold]
        fitted = fit.train(bag, rows[folds != fold], feeds=True, within=rows, **changes)
        both = fit.predict(bag, fitted, np.concatenate([held_out, others]))
        values[folds == fold] = both[: len(held_out)]
        elsewhere.append(both[len(held_out) :])
    return values, np.array(elsewhere)
