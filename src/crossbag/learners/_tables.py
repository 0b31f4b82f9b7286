"""The shape and the columns of whatever holds a learner's features."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from crossbag._types import Array


def shape_of(X: Any) -> tuple[int, ...]:
    return tuple(X.shape) if hasattr(X, "shape") else (len(X),)


def n_features(X: Any) -> int:
    """The columns of a table; 0 for texts, images and the like."""
    return shape[1] if len(shape := shape_of(X)) == 2 else 0


def column_names(X: Any) -> Any:
    """Those of a pandas, Polars or Arrow table; None for anything else."""
    is_arrow = type(X).__module__.startswith("pyarrow")
    return getattr(X, "column_names" if is_arrow else "columns", None)


def columns_of(X: Any, names: Sequence[Any] | None = None) -> Iterator[tuple[str, Array]]:
    """Each column of a table, with a name for messages. Other containers have none."""
    if (own_names := column_names(X)) is not None:
        for position, name in enumerate(own_names):
            column = X.iloc[:, position] if isinstance(X, pd.DataFrame) else X[name]
            yield repr(name), np.asarray(column)
    elif isinstance(X, np.ndarray) and X.ndim == 2:
        for position, column in enumerate(X.T):
            if column.dtype == object and isinstance(column[0], Real):
                with suppress(TypeError, ValueError):  # numbers, in a table that also has text
                    column = column.astype(np.float64)
            yield repr(names[position]) if names else f"column {position}", column


def shown(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float | np.number) else repr(level)
