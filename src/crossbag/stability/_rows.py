"""A target that stands for many rows, such as their CATEs.

A promise for every row at once would cost too much. What is promised instead is the root mean
square, over the n rows, of the difference between two seeds. If S is the rows' seed covariance, the
seed error of such a target is sqrt(tr(S) / n). Its square is a weighted sum of chi-squares, with
Satterthwaite's tr(S)^2 / tr(S^2) degrees of freedom, which are called its dimensions here.
"""

from typing import NamedTuple

import numpy as np

from crossbag._results import Scores
from crossbag._types import Floats
from crossbag.stability._statistic import ESTIMATE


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
