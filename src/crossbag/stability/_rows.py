"""A target that stands for many rows, such as their CATEs.

A promise for every row at once would cost too much. What is promised instead is the root mean
square, over the n rows, of the difference between two seeds. If S is the rows' seed covariance, the
seed error of such a target is sqrt(tr(S) / n). Its square is a weighted sum of chi-squares, with
Satterthwaite's tr(S)^2 / tr(S^2) degrees of freedom, which are called its dimensions here.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crossbag._results import Scores
from crossbag._types import Floats
from crossbag.stability._statistic import ESTIMATE

# The sums in a sketch, for all sets together and for each. They keep a mean square to 2% and 4%.
_MOST_SUMS, _FEWEST_SUMS = 4096, 1024


class RowTargets(NamedTuple):
    """The columns of a wide table: the targets, then the rows of each of the last ``n_sets``."""

    n_targets: int
    n_sets: int = 0

    @classmethod
    def of(cls, scores: Scores, table: Floats) -> "RowTargets":
        return cls(table.shape[1], 0 if scores.rows is None else scores.rows.shape[1])

    def by_row(self, wide: Floats) -> Floats:
        """The rows' part of ``wide``, whose last axis becomes two: the sets, and their rows."""
        rows = wide[..., self.n_targets :]
        return rows.reshape(*rows.shape[:-1], self.n_sets, rows.shape[-1] // (self.n_sets or 1))

    def by_target(self, spread: Floats) -> Floats:
        """One column for each target. A set of rows gets the root mean square of theirs."""
        if not self.n_sets:
            return spread
        of_sets = np.sqrt(np.mean(self.by_row(spread) ** 2, axis=-1))
        return np.concatenate([spread[..., : self.n_targets - self.n_sets], of_sets], axis=-1)

    def dimensions(self, deviations: Floats) -> Floats:
        """For each target, from uncorrelated draws of the seed noise, one in each row.

        For two draws a and b, a'a estimates tr(S), and (a'b)^2 estimates tr(S^2).
        """
        found = np.ones(self.n_targets)
        for target, draws in enumerate(np.moveaxis(self.by_row(deviations), 1, 0), -self.n_sets):
            products = draws @ draws.T
            others = products[np.triu_indices(len(products), 1)]
            if others.any() and np.isfinite(products).all():
                ratio = np.diag(products).mean() ** 2 / np.mean(others**2)
                found[target] = np.clip(ratio, 1, draws.shape[1])
        return found


def widened(table: Floats, scores: Scores) -> Floats:
    """``table``, with a further column for each row of each set."""
    if scores.rows is None:
        return table
    rows = np.full((len(table), scores.rows.size), np.nan)
    rows[ESTIMATE] = scores.rows.T.ravel()
    return np.hstack([table, rows])


class Sketch:
    """Stands for many rows by m sums of them with random signs: the count sketch of Charikar et al.

    The mean square of any difference is kept, with a relative error of sqrt(2 / m) at most. Unlike
    a sample of the rows, it misses none that carries much of the noise.
    """

    def __init__(self, n_rows: int, n_sets: int = 1) -> None:
        size, rng = max(_FEWEST_SUMS, _MOST_SUMS // n_sets), np.random.default_rng(0)
        self._matrix = None
        if n_rows > size:
            weights = rng.choice([-1.0, 1.0], n_rows) * math.sqrt(size / n_rows)
            sums = rng.permutation(n_rows) % size
            self._matrix = sparse.csc_array((weights, sums, np.arange(n_rows + 1)), (size, n_rows))

    def __call__(self, rows: Floats) -> Floats:
        return rows if self._matrix is None else np.asarray(self._matrix @ rows)
