"""Candidates for one nuisance, each pooled by itself and then combined."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from crossbag._types import Floats, Output, Predictions
from crossbag.adjustments._adjustment import Combination
from crossbag.learners._stacking import convex_weights, error_products

# A candidate is retired if it trails by this many seed errors. On 15 splits, the chance that it has
# weight in the limit is then 1 in 80,000, by Student's t.
_SEED_ERRORS_TO_RETIRE = 6
# The gap of a candidate with weight is 0 up to this share of the least error.
_ROUNDING = 1e-6
# A candidate is dropped if the seed noise of its pooled predictions alone is this many times the
# best candidate's whole error. It would take a hundred times the bags to make that negligible.
_SWAMPED = 4
#: In a ``Blend``, a candidate that trails another by this many standard errors gets no weight.
_DECISIVE = 2.0


class Stack(Combination):
    """Combines by the convex weights with the least squared error on the training rows."""

    def _squares(self, errors: Floats) -> Floats:
        are_outcomes = self.nuisance.classes is None
        return error_products(errors, self._observed, self._row_weights, are_outcomes)

    def losses(self, pooled: Predictions) -> Floats:
        return np.diag(self._errors(pooled))

    def fitted(
        self, pooled: Predictions, squares: Any = 0, retired: Collection[Output] = ()
    ) -> Floats:
        kept = np.array([fit.name not in retired for fit in self.candidates.values()])
        weights = np.zeros(len(kept))
        weights[kept] = convex_weights((self._errors(pooled) - squares)[np.ix_(kept, kept)])
        return weights

    def gaps(self, pooled: Predictions) -> Floats:
        """(Gw)_k - w'Gw at the best weights w, where G holds the mean products of the errors.

        If that is positive, a little of candidate k would raise the error.
        """
        products = self._errors(pooled)
        slopes = products @ (weights := convex_weights(products))
        return np.asarray((slopes - weights @ slopes) / np.diag(products).min() - _ROUNDING)

    def out_of_the_running(self, mean: Predictions, halves: Sequence[Any]) -> Iterator[Output]:
        """The gap must be many times its own seed error, and hold in each half of the pool."""
        first, second = np.moveaxis(np.array(halves), 1, 0)
        seed_se = np.sqrt(np.mean((first - second) ** 2, axis=0)) / 2
        is_out = self.gaps(mean) > _SEED_ERRORS_TO_RETIRE * seed_se
        is_out &= (np.minimum(first, second) > 0).all(axis=0)
        return (fit.name for fit, out in zip(self.candidates.values(), is_out, strict=True) if out)

    def too_noisy(self, pooled: Predictions, squares: Floats) -> Iterator[Output]:
        """Least squares on as many features as rows has no mean, so no number of bags settles it.

        Its weight would stay tiny and random, and cost the whole stack its claim.
        """
        is_out = np.diag(squares) > _SWAMPED * self.losses(pooled).min()
        is_out[self.losses(pooled).argmin()] = False
        return (fit.name for fit, out in zip(self.candidates.values(), is_out, strict=True) if out)


class Blend(Combination):
    """For a choice of one learner that is too close to call, which would flip with the seed.

    Candidate k has the weight prod_l clip(1 - z_kl / 2, 0, 2), normalised, where z_kl is the
    t statistic by which its squared errors exceed candidate l's.
    """

    def _squares(self, errors: Floats) -> Floats:
        return np.asarray((errors**2).sum(axis=2))

    def losses(self, pooled: Predictions) -> Floats:
        return np.asarray(np.average(self._errors(pooled), axis=1, weights=self._row_weights))

    def fitted(
        self, pooled: Predictions, squares: Any = 0, retired: Collection[Output] = ()
    ) -> Floats:
        errors = self._errors(pooled) - squares
        gaps = (errors[:, None] - errors) * (1 if self._row_weights is None else self._row_weights)
        spread = gaps.std(axis=2) / math.sqrt(gaps.shape[2])
        behind = gaps.mean(axis=2) / np.maximum(spread, 1e-300)
        weights = np.clip(1 - behind / _DECISIVE, 0, 2).prod(axis=1)
        return np.asarray(weights / weights.sum())
