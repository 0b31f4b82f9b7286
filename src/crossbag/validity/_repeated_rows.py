"""Rows that are copies of each other, as in imputed datasets that were stacked without their id.

A learner then sees a copy of each row that it predicts, and the standard error counts every copy.
Copies agree in most features, and in all that is predicted. Rows that only share their covariates
do not.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from crossbag._types import Indices
from crossbag.learners._steps import Fit
from crossbag.learners._tables import columns_of
from crossbag.validity._doubt import Doubt

# So many rows are matched with all others, on so many columns. Not tuned: they bound the cost.
_ROWS, _COLUMNS, _MOST_COMPARISONS = 200, 50, 100_000_000
# A row's best match counts if it shares this much of the information in the row's features.
_CLOSE = 0.5
# Copies are found if so many matches should differ in a target by chance, and this share do.
_EXPECTED, _DIFFERING = 15, 0.05
# Or if so many matches agree in a value that at most this share of the rows have.
_COINCIDENCES, _RARE = 20, 0.02


def repeated_rows(fits: Sequence[Fit], unit: Indices) -> Iterator[Doubt]:
    """Copies within one ``unit`` enter and leave a bag together, and do not count."""
    fits = [fit for fit in fits if fit.has_own_target and len(fit.y) == len(unit)]
    try:
        columns = (values for fit in fits[:1] for _, values in islice(columns_of(fit.X), _COLUMNS))
        features = [codes for codes in map(_codes, columns) if codes.any()]
    except TypeError:  # cells that cannot be hashed
        return
    if not features or all(codes.max() == len(unit) - 1 for codes in features):
        return
    targets = np.zeros(len(unit), dtype=np.intp)
    for column in (column for fit in fits for column in fit.y.reshape(len(unit), -1).T):
        targets = _codes(targets * len(unit) + _codes(column))
    rows, matches, n_tried = _close_matches(features, unit)
    chance = (np.bincount(targets)[targets[rows]] - 1) / (len(unit) - 1)
    agree, expected = targets[rows] == targets[matches], (1 - chance).sum()
    is_beyond_chance = agree[chance <= _RARE].sum() >= max(
        _COINCIDENCES, (chance <= _RARE).sum() / 3
    )
    if is_beyond_chance or (expected >= _EXPECTED and (~agree).sum() <= _DIFFERING * expected):
        first = int(agree.argmax())
        yield Doubt(
            "Keep the repeated rows together: pass their id as cluster_cols in DoubleML, and "
            "otherwise as groups. Or drop the copies.",
            f"The interval is too narrow: about {agree.sum() / n_tried:.0%} of the rows are "
            f"repeated, as row {rows[first]} is in row {matches[first]}. So the learners have seen "
            "copies of the rows that they predict, and the standard error counts each copy.",
        )


def _codes(column: np.ndarray) -> Indices:
    return pd.factorize(column, use_na_sentinel=False)[0]  # type: ignore[no-any-return]


def _close_matches(features: list[Indices], unit: Indices) -> tuple[Indices, Indices, int]:
    """Of some rows, those with a close match in another unit; those matches; and the rows tried.

    Agreeing in a value that a share f of the rows have gives the information -log f.
    """
    rng, n_rows = np.random.default_rng(0), len(unit)
    count = min(n_rows, _ROWS, max(2 * _COINCIDENCES, _MOST_COMPARISONS // n_rows // len(features)))
    rows, order = rng.choice(n_rows, count, replace=False), rng.permutation(n_rows)
    information = np.array([-np.log(np.bincount(each)[each[rows]] / n_rows) for each in features])
    table, pairs = np.array(features, dtype=np.int32), []
    shuffled = table[:, order]  # so that a tie goes to a random row, and not to a neighbour
    for row, worth in zip(rows, information.T.astype(np.float32), strict=True):
        shared = np.where(unit[order] == unit[row], 0, worth @ (shuffled == table[:, [row]]))
        if shared.max() > _CLOSE * worth.sum():
            pairs.append((row, order[shared.argmax()]))
    return *np.array(pairs, dtype=np.intp).reshape(-1, 2).T, count  # type: ignore[return-value]
