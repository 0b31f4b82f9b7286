"""The few rows that a learner cannot do without: rare levels, far-out values and rare classes.

A bag that lacks them comes too seldom for the seed error to see, and its learner then fails or
extrapolates wildly. So every bag is made to hold some of each set.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.calibration import CalibratedClassifierCV

from crossbag._types import Array, Floats, Indices, Mask
from crossbag.learners._seeds import parts_of

#: The most units of one set that a bag is made to hold. Ten classes serve ten inner folds.
ENOUGH_ROWS, ENOUGH_OF_A_CLASS, ENOUGH_OF_A_VALUE = 20, 10, 6

# A part of a bag borrows up to this many rows of a scarce class: enough for five inner folds.
_ENOUGH_IN_A_PART = 5

_FEW_VALUES = 12
_LIBRARIES_WITHOUT_LEVELS = ("sklearn", "lightgbm", "xgboost", "catboost", "econml", "builtins")
_TREE_MODULES = ("sklearn.tree", "sklearn.ensemble._forest", "sklearn.dummy")
_MOST_WORK_FOR_LEVERAGE = 2e9


Reading = Literal["dummies", "whole numbers", "any"]


class Scarce(NamedTuple):
    rows: Indices
    #: A bag holds its share ``rho`` of these rows' units, or this many if that is less.
    enough: int
    #: What the rows are, as in "the 7 rows with ...".
    label: str
    is_covariate: bool = False
    #: With fewer, the learner is sure to fail, so a bag holds these even beyond its share.
    at_least: int = 1


def is_bounded(learner: Any) -> bool:
    """Whether this is a plain tree model, which neither extrapolates nor minds a missing level."""
    return type(learner).__module__.startswith(_TREE_MODULES)


def reads_levels(learner: Any) -> Reading:
    """Which columns ``learner`` may take for categories."""
    parts = [type(part) for part, _ in parts_of(learner)]
    if any("Encoder" in part.__name__ for part in parts):
        return "any"
    libraries = {part.__module__.partition(".")[0] for part in parts}
    return "dummies" if libraries <= {*_LIBRARIES_WITHOUT_LEVELS} else "whole numbers"


def rows_per_class(learner: Any) -> int:
    """A calibrator refuses a class with fewer rows than it has folds."""
    calibrators = (
        part for part, _ in parts_of(learner) if isinstance(part, CalibratedClassifierCV)
    )
    folds = (
        5 if each.cv is None else getattr(each.cv, "n_splits", each.cv) for each in calibrators
    )
    return max((count for count in folds if isinstance(count, int)), default=1)


def columns_of(X: Any, names: Sequence[Any] | None) -> Iterator[tuple[str, Array]]:
    """Each column of a table, with a name for messages. Other containers have none."""
    if hasattr(X, "columns"):
        for position, name in enumerate(X.columns):
            column = X.iloc[:, position] if isinstance(X, pd.DataFrame) else X[name]
            yield repr(name), column.to_numpy()
    elif isinstance(X, np.ndarray) and X.ndim == 2:
        for position, column in enumerate(X.T):
            if column.dtype == object and isinstance(column[0], Real):
                with suppress(TypeError, ValueError):  # numbers, in a table that also has text
                    column = column.astype(np.float64)
            yield repr(names[position]) if names else f"column {position}", column


def in_covariates(
    X: Any, rows: Indices, names: Sequence[Any] | None, reading: Reading, largest: int
) -> Iterator[Scarce]:
    """The sets of at most ``largest`` among ``rows`` that have a rare or far-out value."""
    if sparse.issparse(X):
        by_column = X[rows].tocsc()
        for j in np.flatnonzero(np.diff(by_column.indptr) <= largest):
            held = by_column.indices[by_column.indptr[j] : by_column.indptr[j + 1]]
            yield Scarce(rows[held], ENOUGH_OF_A_VALUE, f"a value in column {j}", True)
        return
    numbers = []
    for name, column in columns_of(X, names):
        column = column[rows]
        found = list(_rare_levels(column, reading, largest))
        if column.dtype.kind in "biuf":
            numbers.append(column)
            found += _far_out(column.astype(np.float64), largest)
        for held, what in found:
            yield Scarce(rows[held], ENOUGH_OF_A_VALUE, f"{name} {what}", True)
    if len(numbers) > 1 and len(rows) * len(numbers) ** 2 < _MOST_WORK_FOR_LEVERAGE:
        for held in _own_directions(np.column_stack(numbers).astype(np.float64)):
            yield Scarce(rows[held], ENOUGH_OF_A_VALUE, "a rare combination of features", True)


def _rare_levels(column: Array, reading: Reading, largest: int) -> Iterator[tuple[Indices, str]]:
    numeric = column.dtype.kind in "biuf"
    if 0 < len(missing := np.flatnonzero(pd.isna(column))) <= largest:
        yield missing, "missing"
    head = column[:1000]
    if numeric and len(pd.unique(head)) > max(_FEW_VALUES, 0.5 * len(head)):
        return
    try:
        codes, levels = pd.factorize(column)
    except TypeError:  # cells that cannot be hashed, such as lists of words
        return
    counts = np.bincount(codes[codes >= 0], minlength=1)
    is_coded = numeric and len(levels) <= len(column) / 8 and (levels % 1 == 0).all()
    if len(levels) <= 2 or not numeric or reading == "any" or (reading != "dummies" and is_coded):
        order, ends = np.argsort(codes, kind="stable")[len(missing) :], np.cumsum(counts)
        for code in np.flatnonzero((counts <= largest) & (counts > 0)):
            yield order[ends[code] - counts[code] : ends[code]], f"= {shown(levels[code])}"
    if len(levels) > 2 and len(others := np.flatnonzero(codes != counts.argmax())) <= largest:
        yield others, f"other than {shown(levels[counts.argmax()])}"


def shown(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float | np.number) else repr(level)


def _far_out(column: Floats, largest: int) -> Iterator[tuple[Indices, str]]:
    """The rows beyond each doubling of a distance that normal data does not reach."""
    known = column[np.isfinite(column)]
    if not len(known):
        return
    low, middle, high = np.quantile(known, [0.25, 0.5, 0.75])
    spread, off_centre = (high - low) / 1.349, np.abs(known[known != middle] - middle)
    if not spread and len(off_centre):  # mostly one value, as in a dummy with a code of 99
        spread = np.quantile(off_centre, 0.25)
    for sign, word in ((1, "or more"), (-1, "or less")) if spread else ():
        distance = sign * (column - middle) / spread
        reach = max(4.5, 1 + math.sqrt(2 * math.log(len(known))))
        while len(held := np.flatnonzero(distance > reach)):
            nearest = held[distance[held].argmin()]
            if len(held) <= largest:
                yield held, f"at {column[nearest]:g} {word}"
            if not np.isfinite(distance[nearest]):
                break
            reach *= 2 ** math.floor(1 + math.log2(distance[nearest] / reach))


def far_out_rows(X: Any, n_rows: int) -> Mask | None:
    """Whether each row has a far-out value; None if none has."""
    found = np.zeros(n_rows, dtype=bool)
    for _, column in columns_of(X, None):
        if column.dtype.kind in "iuf":
            for rows, _ in _far_out(column.astype(np.float64), n_rows):
                found[rows] = True
    return found if found.any() else None


def _own_directions(X: Floats) -> Iterator[Indices]:
    """Small sets of rows that alone span a direction, such as the level that dummies leave out."""
    X = X[:, np.isfinite(X).all(axis=0) & (np.ptp(X, axis=0) > 0)]
    if not X.shape[1] or len(X) < 3 * X.shape[1]:
        return
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    values, vectors = np.linalg.eigh(X.T @ X)
    kept = values > 1e-9 * values.max()
    basis = X @ (vectors[:, kept] / np.sqrt(values[kept]))
    leverage = np.einsum("ij,ij->i", basis, basis)
    seen = leverage < 1 / (2 * ENOUGH_OF_A_VALUE + 3)
    candidates = np.flatnonzero(~seen)
    basis = basis[candidates]
    for position, row in enumerate(candidates):
        if not seen[row]:
            close = np.flatnonzero(basis @ basis[position] > 0.5 * leverage[row])
            total = basis[close].sum(axis=0)
            # The set's own indicator then lies all but wholly in the span of the features.
            if len(close) > 1 and total @ total > 0.9 * len(close) * (1 - len(close) / len(X)):
                seen[candidates[close]] = True
                yield candidates[close]


def with_scarce_rows(
    rows: Indices, within: Indices, sets: Sequence[Scarce], n_rows: int
) -> Indices:
    """``rows``, and as many others of ``within`` as each scarce set calls for."""
    place = np.full(n_rows, n_rows)
    place[within] = np.arange(len(within))
    place[rows] = -1
    for item in sets:
        enough = 1 if item.is_covariate else _ENOUGH_IN_A_PART
        best = item.rows[np.argsort(place[item.rows])[:enough]]
        if len(added := best[(place[best] >= 0) & (place[best] < n_rows)]):
            rows, place[added] = np.concatenate([rows, added]), -1
    return rows
