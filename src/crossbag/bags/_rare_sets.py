"""Find the few rows that a learner may need: rare levels, high leverage, rare outcomes.

A learner whose bag lacks such a set altogether may fail, or extrapolate without bound. If those
bags are rare, a run can end before it meets one, and so understate its seed error.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from crossbag._types import Array, Floats, Indices
from crossbag.learners._bag import RareSet
from crossbag.learners._seeds import parts_of
from crossbag.learners._steps import Fit
from crossbag.learners._tables import columns_of, shown

# A failing learner is offered up to this many rows of a set. Twenty serve ten inner folds, of
# which each has a split of its own. A rare level needs fewer, since no split is stratified on it.
_ENOUGH_ROWS, _ENOUGH_OF_A_LEVEL = 20, 6
# A numeric column is continuous if its first rows have more distinct values than this, and if more
# than half of them differ. Not tuned: 12 admits months and the usual rating scales.
_MOST_LEVELS, _FIRST_ROWS = 12, 1000
# Whole numbers may be codes of levels if each value has this many rows on average. Not tuned: a
# measured quantity seldom repeats so often.
_ROWS_PER_CODE = 8
# Normal data stays within this many standard deviations, up to some 300,000 values.
_NORMAL_REACH = 4.5
# Outliers form a set only if they lie this many times as far out as the next row. The tail of a
# skewed covariate has no such gap, and topping it up would change the estimate for nothing.
_WIDE_GAP = 4
# Rows times squared features: about a second of work.
_MOST_WORK_FOR_LEVERAGE = 2e9
# A row in a set of k rows that alone span a direction has a leverage of about 1 / k.
_HIGH_LEVERAGE = 1 / 15

_LIBRARIES_WITHOUT_LEVELS = ("sklearn", "lightgbm", "xgboost", "catboost", "econml", "builtins")
_TREE_MODULES = ("sklearn.tree", "sklearn.ensemble._forest", "sklearn.dummy")

#: Which columns a learner may take for categories.
Reading = Literal["dummies", "whole numbers", "any"]


def rare_sets(fit: Fit, largest: int, known: dict[Any, Any]) -> list[RareSet]:
    """The sets of 2 to ``largest`` of this fit's training rows. Fits share ``known``."""
    rows, learner = fit.training_rows, fit.learner.template
    neighbours = (settings.get("n_neighbors") for _, settings in parts_of(learner))
    enough = max([_ENOUGH_ROWS, *(count for count in neighbours if isinstance(count, int))])
    found = [RareSet(rows, f"training data for {fit.name!r}", "training rows", enough)]
    for held, label in _outcome_levels(fit, rows) if fit.has_own_target else ():
        found.append(RareSet(held, f"{label} for {fit.name!r}", "outcome", _ENOUGH_ROWS))
    if not is_bounded(learner) and not fit.is_pairwise:
        key = id(fit.X), rows.tobytes(), reads_levels(learner)
        if key not in known:
            known[key] = list(in_covariates(fit.X, rows, fit.feature_names, key[2], largest))
        found += known[key]
    return [item for item in found if 1 < len(item.rows) <= max(largest, 10 * item.enough)]


def _outcome_levels(fit: Fit, rows: Indices) -> Iterator[tuple[Indices, str]]:
    """A classifier's classes. For a regressor, the rows off an outcome that most rows share."""
    y = fit.y[rows]
    if fit.classes is not None:
        yield from ((rows[y == label], f"class {label}") for label in fit.classes)
    elif y.dtype.kind in "biuf":
        for column in y.reshape(len(y), -1).T.astype(np.float64):
            if 2 * (differs := column != (usual := np.median(column))).sum() < len(y):
                yield rows[differs], f"an outcome other than {usual:g}"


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


def in_covariates(
    X: Any, rows: Indices, names: Sequence[Any] | None, reading: Reading, largest: int
) -> Iterator[RareSet]:
    """The sets of at most ``largest`` among ``rows`` that have a rare or outlying value."""
    if sparse.issparse(X):
        by_column = X[rows].tocsc()
        for j in np.flatnonzero(np.diff(by_column.indptr) <= largest):
            held = by_column.indices[by_column.indptr[j] : by_column.indptr[j + 1]]
            yield RareSet(rows[held], f"a value in column {j}", "covariate", _ENOUGH_OF_A_LEVEL)
        return
    numbers = []
    for name, column in columns_of(X, names):
        column = column[rows]
        found = list(_rare_levels(column, reading, largest))
        if column.dtype.kind in "biuf":
            numbers.append(column)
            found += _outlying(column.astype(np.float64), largest)
        for held, what in found:
            yield RareSet(rows[held], f"{name} {what}", "covariate", _ENOUGH_OF_A_LEVEL)
    if len(numbers) > 1 and len(rows) * len(numbers) ** 2 < _MOST_WORK_FOR_LEVERAGE:
        for held in _own_directions(np.column_stack(numbers).astype(np.float64)):
            yield RareSet(
                rows[held], "a rare combination of features", "covariate", _ENOUGH_OF_A_LEVEL
            )


def _rare_levels(column: Array, reading: Reading, largest: int) -> Iterator[tuple[Indices, str]]:
    numeric = column.dtype.kind in "biuf"
    if 0 < len(missing := np.flatnonzero(pd.isna(column))) <= largest:
        yield missing, "missing"
    head = column[:_FIRST_ROWS]
    if numeric and len(pd.unique(head)) > max(_MOST_LEVELS, 0.5 * len(head)):
        return
    try:
        codes, levels = pd.factorize(column)
    except TypeError:  # cells that cannot be hashed, such as lists of words
        return
    counts = np.bincount(codes[codes >= 0], minlength=1)
    is_coded = numeric and len(levels) <= len(column) / _ROWS_PER_CODE and (levels % 1 == 0).all()
    if len(levels) <= 2 or not numeric or reading == "any" or (reading != "dummies" and is_coded):
        order, ends = np.argsort(codes, kind="stable")[len(missing) :], np.cumsum(counts)
        for code in np.flatnonzero((counts <= largest) & (counts > 0)):
            yield order[ends[code] - counts[code] : ends[code]], f"= {shown(levels[code])}"
    if len(levels) > 2 and len(others := np.flatnonzero(codes != counts.argmax())) <= largest:
        yield others, f"other than {shown(levels[counts.argmax()])}"


def _robust_scores(column: Floats) -> Floats:
    """Distances from the median, in standard deviations estimated from the quartiles."""
    known = column[np.isfinite(column)]
    if not len(known):
        return np.zeros(len(column))
    low, middle, high = np.quantile(known, [0.25, 0.5, 0.75])
    spread, off_centre = (high - low) / 1.349, np.abs(known[known != middle] - middle)
    if not spread and len(off_centre):  # mostly one value, as in a dummy with a code of 99
        spread = np.quantile(off_centre, 0.25)
    return np.nan_to_num((column - middle) / (spread or np.inf), posinf=1e300, neginf=-1e300)


def _normal_reach(n_rows: int) -> float:
    return max(_NORMAL_REACH, 1 + math.sqrt(2 * math.log(n_rows)))


def _outlying(column: Floats, largest: int) -> Iterator[tuple[Indices, str]]:
    """The rows beyond each wide gap in the tails, such as those with a missing-value code."""
    scores = _robust_scores(column)
    for sign, word in ((1, "or more"), (-1, "or less")):
        distance = sign * scores
        is_far = distance > _normal_reach(len(column))
        far = np.flatnonzero(is_far)[np.argsort(-distance[is_far], kind="stable")]
        next_in = np.append(distance[far[1:]], distance[~is_far].max(initial=1))
        for last in np.flatnonzero(distance[far] > _WIDE_GAP * next_in[: len(far)]):
            if last < largest:
                yield np.sort(far[: last + 1]), f"at {column[far[last]]:g} {word}"


def has_outlying_value(fit: Fit, row: int) -> bool:
    """Whether any of this fit's features is outlying in ``row``, a position among all rows."""
    own = [row] if fit.rows is None else np.flatnonzero(fit.rows == row)
    numbers = (c.astype(np.float64) for _, c in columns_of(fit.X) if c.dtype.kind in "iuf")
    return any((np.abs(_robust_scores(c)[own]) > _normal_reach(len(c))).any() for c in numbers)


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
    seen = leverage < _HIGH_LEVERAGE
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
