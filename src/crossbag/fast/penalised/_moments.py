"""All that least squares needs of the rows: their weighted means and cross-products."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast._stand_in import Unsolved
from crossbag.fast.penalised._folds import Folds

#: Numbers that are copied at a time: 8 MB, so that a large sample is never copied whole.
_BLOCK = 2**20


class Moments(NamedTuple):
    """Of z = (x, y), in several sets of rows. The first axis of each field runs over the sets."""

    #: The sum of the weights.
    totals: Floats
    means: Floats
    #: The weighted mean of (z - mean)(z - mean)'.
    covariances: Floats

    def merged(self, membership: Array) -> "Moments":
        """The moments of unions: ``membership[u, s]`` says whether union u holds set s.

        Covariances within and between sets are added. Subtracting a fold from the whole would
        lose the other folds' digits to one far-out row.
        """
        weights = membership * self.totals
        totals = weights.sum(axis=1)
        shares = weights / totals[:, None]
        means = self.means[0] + shares @ (self.means - self.means[0])
        offsets = self.means - means[:, None]
        covariances = (offsets * shares[:, :, None]).transpose(0, 2, 1) @ offsets
        within = shares @ self.covariances.reshape(len(self.totals), -1)
        covariances += within.reshape(covariances.shape)
        return Moments(totals, means, covariances)

    def about(self, centres: Floats) -> Floats:
        """The weighted mean of (z - centre)(z - centre)' in each set."""
        offsets = self.means - centres
        return self.covariances + offsets[:, :, None] * offsets[:, None, :]  # type: ignore[no-any-return]


def moments_of(
    X: Array, y: Array, weights: Floats | None, sets: Sequence[slice | Indices]
) -> Moments:
    width = X.shape[1] + 1
    count = len(sets)
    result = Moments(np.empty(count), np.empty((count, width)), np.empty((count, width, width)))
    for index, rows in enumerate(sets):
        found = _of_rows(X[rows], y[rows], None if weights is None else weights[rows])
        result.totals[index], result.means[index], result.covariances[index] = found
    if not result.totals.all():
        raise Unsolved("a fold without weight")
    return result


def _of_rows(X: Array, y: Array, weights: Floats | None) -> tuple[float, Floats, Floats]:
    width = X.shape[1] + 1
    step = max(_BLOCK // width, 1)
    if len(y) > step:
        blocks = [slice(start, start + step) for start in range(0, len(y), step)]
        blocks = [rows for rows in blocks if weights is None or weights[rows].any()] or blocks
        whole = moments_of(X, y, weights, blocks).merged(np.ones((1, len(blocks))))
        return whole.totals[0], whole.means[0], whole.covariances[0]
    z = np.empty((len(y), width))
    z[:, :-1], z[:, -1] = X, y
    # Measured from one of the rows, a constant column is exactly zero.
    origin = z[0 if weights is None else weights.argmax()].copy()
    z -= origin
    total = len(y) if weights is None else weights.sum()
    mean = (np.ones(len(y)) if weights is None else weights) @ z / total
    z -= mean
    if weights is not None:
        z *= np.sqrt(weights)[:, None]
    return total, origin + mean, z.T @ z / total


def moments_of_folds(
    X: Array, y: Array, weights: Floats | None, folds: Folds | list[slice]
) -> tuple[Moments, Moments]:
    """Of each fold's training rows and then of all rows; and of each fold's test rows.

    A slice is a fold's test rows. Where those partition the rows, each row is read once.
    """
    tests = moments_of(X, y, weights, [f if isinstance(f, slice) else f[1] for f in folds])
    pairs = [fold for fold in folds if not isinstance(fold, slice)]
    if not pairs or _is_partition(pairs, len(y)):
        return tests.merged(1 - np.eye(len(folds) + 1, len(folds))), tests
    return moments_of(X, y, weights, [*(train for train, _ in pairs), slice(None)]), tests


def _is_partition(folds: Folds, n_rows: int) -> bool:
    covers = [[test for _, test in folds], *folds]
    return all((np.bincount(np.concatenate(sets), minlength=n_rows) == 1).all() for sets in covers)
