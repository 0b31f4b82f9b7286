"""Refuse, before any fitting, a level that is too rare for a learner's encoder."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder

from crossbag._types import Array, Indices
from crossbag.learners._tables import column_names, columns_of, shown


def strictly_encoded(learner: Any, X: Any) -> list[int]:
    """The positions of the columns in which an unseen level is sure to make ``learner`` fail."""
    while isinstance(learner, Pipeline):
        learner = learner.steps[0][1]
    if len(getattr(X, "shape", ())) != 2:
        return []
    positions = pd.Series(range(X.shape[1]), index=column_names(X))
    if isinstance(learner, OneHotEncoder | OrdinalEncoder):
        strict = learner.handle_unknown == "error" and isinstance(learner.categories, str)
        return positions.tolist() if strict else []
    found = []
    for _, part, chosen in learner.transformers if isinstance(learner, ColumnTransformer) else ():
        if isinstance(chosen, list | slice) and strictly_encoded(part, np.empty((0, 1))):
            ends = chosen if isinstance(chosen, list) else [chosen.start, chosen.stop]
            by_name = any(isinstance(name, str) for name in ends)
            try:
                found += (positions.loc if by_name else positions.iloc)[chosen].tolist()
            except (KeyError, IndexError):  # left for the learner itself to refuse
                continue
    return found


def check_levels(
    name: str, learner: Any, X: Any, rows: Indices, units: Array, names: Sequence[Any] | None
) -> None:
    """Refuse a level that a strict encoder could not both learn and be asked about."""
    strict = strictly_encoded(learner, X)
    for position, (column_name, column) in enumerate(columns_of(X, names) if strict else ()):
        if position in strict:
            codes, levels = pd.factorize(column, use_na_sentinel=False)
            pairs = np.unique(np.column_stack((codes, units))[rows], axis=0)
            counts = np.bincount(pairs[:, 0], minlength=len(levels))
            if (count := counts.min()) < 2:
                noun = "row" if len(np.unique(units)) == len(units) else "group"
                raise ValueError(
                    f"Level {shown(levels[counts.argmin()])} of {column_name} has {count} "
                    f"{noun}{'' if count == 1 else 's'} that learner {name!r} trains on, and its "
                    "encoder fails on a level that it has not seen. Merge or drop that level, or "
                    "set handle_unknown='ignore'."
                )
