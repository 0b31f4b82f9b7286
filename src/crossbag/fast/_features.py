"""Features as fast paths take them: checked once, with whatever a path prepares from them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import validate_data

from crossbag._types import Array, Indices

Prepared = TypeVar("Prepared")


def take_rows(X: Any, rows: Indices) -> Any:
    """These rows of ``X``, in the same kind of container."""
    if isinstance(X, np.ndarray) and X.flags.c_contiguous:
        return X.take(rows, axis=0)  # several times quicker than indexing
    if type(X) is pd.DataFrame:
        return X.take(rows)
    return X[rows] if isinstance(X, np.ndarray) else _safe_indexing(X, rows)


def flattened(y: Array) -> Array:
    """A target with one column as a vector, which is how scikit-learn's learners take it."""
    return y.ravel() if y.size == len(y) else y


class Table:
    """The features of all rows."""

    def __init__(self, given: Any) -> None:
        self.given = given
        #: A dense numeric array, which may hold NaN. None if the features are anything else.
        self.values: Array | None = None
        #: The names that scikit-learn would remember.
        self.names: Array | None = None
        self._prepared: dict[Any, Any] = {}
        if type(given) in (np.ndarray, np.memmap) and given.dtype.kind in "biuf":
            self.values = given if given.ndim == 2 and given.size else None
        elif not sparse.issparse(given):
            reader = BaseEstimator()
            try:
                values = validate_data(reader, given, ensure_all_finite=False)
            except (TypeError, ValueError):  # left for the user's learner to refuse, or to read
                return
            self.values = values if values.dtype.kind in "biuf" else None
            self.names = getattr(reader, "feature_names_in_", None)

    def prepared(self, prepare: Callable[[Array], Prepared]) -> Prepared:
        """``prepare(self.values)``, computed once. It must be a module-level function or class."""
        if prepare not in self._prepared:
            assert self.values is not None
            self._prepared[prepare] = prepare(self.values)
        return self._prepared[prepare]  # type: ignore[no-any-return]


class Rows(NamedTuple):
    """Some rows of a table. A stand-in accepts this wherever scikit-learn accepts features."""

    table: Table
    #: None for all rows.
    positions: Indices | None = None

    @classmethod
    def of(cls, X: Any) -> "Rows":
        return X if isinstance(X, cls) else cls(Table(X))

    @property
    def values(self) -> Array:
        values = self.table.values
        assert values is not None
        return values if self.positions is None else take_rows(values, self.positions)  # type: ignore[no-any-return]

    @property
    def indices(self) -> Indices:
        return np.arange(len(self.values)) if self.positions is None else self.positions

    @property
    def given(self) -> Any:
        """The rows as the user's own learner would get them."""
        given = self.table.given
        return given if self.positions is None else take_rows(given, self.positions)


def is_finite(values: Array) -> bool:
    return bool(np.isfinite(values).all())
