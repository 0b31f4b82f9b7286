"""Which of a learner's predictions were made at a row's own features, and so predict its target."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crossbag._types import Indices, Mask
from crossbag.learners._steps import Fit


def table_as_observed(fit: Fit) -> Indices:
    """For each row, the first table in ``predict_on`` that has its own features; -1 if none has."""
    tables = fit.features[1:] or [fit.X]
    matches = np.array([_same_rows(table, fit.X, len(fit.y)) for table in tables])
    return np.where(matches.any(axis=0), matches.argmax(axis=0), -1)


def _same_rows(table: Any, X: Any, n_rows: int) -> Mask:
    if table is X:
        return np.ones(n_rows, dtype=bool)
    try:
        if sparse.issparse(X):
            return np.asarray((table != X).sum(axis=1)).ravel() == 0
        ours, theirs = (pd.DataFrame(np.asarray(each).reshape(n_rows, -1)) for each in (X, table))
        return np.asarray(((ours == theirs) | (ours.isna() & theirs.isna())).all(axis=1))
    except (TypeError, ValueError):  # a container whose entries cannot be compared
        return np.zeros(n_rows, dtype=bool)
