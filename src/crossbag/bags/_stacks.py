"""Candidates for one nuisance, each pooled by itself and then combined.

Pooled predictions are out of bag already, so the weights need no folds of their own. They are a
function of the pool, so the data decides their limit, and their noise is in the seed error.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from crossbag._types import Floats, Indices, Predictions
from crossbag.learners._stacking import convex_weights, error_products, observed_values
from crossbag.learners._steps import Fit

#: In a ``Blend``, a candidate that trails another by this many standard errors gets no weight.
_DECISIVE = 2.0


class Stack:
    """Combines by the convex weights with the least squared error on the training rows."""

    #: Whether a candidate with no weight can be left out without changing the others' weights.
    can_retire = True

    def __init__(
        self, nuisance: Fit, candidates: Mapping[str, Fit], as_observed: Indices | None = None
    ) -> None:
        """Where the candidates predict at several tables, ``as_observed`` has each row's own."""
        self.nuisance, self.candidates = nuisance, dict(candidates)
        self._rows = rows = nuisance.training_rows
        self._as_observed = None if as_observed is None else as_observed[rows]
        self._observed = observed_values(nuisance.y[rows], nuisance.classes)
        given = nuisance.weights
        self._row_weights = None if given is None else np.ravel(given)[rows].astype(np.float64)

    def _on_training_rows(self, pooled: Predictions) -> Floats:
        at = (self._rows,) if self._as_observed is None else (self._rows, ..., self._as_observed)
        values = [pooled[fit.name][at] for fit in self.candidates.values()]
        return np.reshape(values, (len(values), *self._observed.shape))

    def errors(self, pooled: Predictions) -> Floats:
        """What the weights are a function of: ``squares`` of the candidates' errors."""
        return self._squares(self._on_training_rows(pooled) - self._observed)

    def squares(self, noise: Predictions) -> Floats:
        """What noise of this size adds to ``errors``, apart from a term that is linear in it."""
        return self._squares(self._on_training_rows(noise))

    def _squares(self, errors: Floats) -> Floats:
        are_outcomes = self.nuisance.classes is None
        return error_products(errors, self._observed, self._row_weights, are_outcomes)

    def losses(self, errors: Floats) -> Floats:
        """Each candidate's mean squared error, or Brier score."""
        return np.diag(errors)

    def weights(self, errors: Floats, retired: Collection[str] = ()) -> Floats:
        kept = np.array([fit.name not in retired for fit in self.candidates.values()])
        weights = np.zeros(len(kept))
        weights[kept] = convex_weights(errors[np.ix_(kept, kept)])
        return weights

    def combined(self, pooled: Predictions, weights: Floats) -> Floats:
        """The nuisance's predictions, without any table that was added for the weights' sake."""
        pairs = zip(weights, self.candidates.values(), strict=True)
        values = np.asarray(sum(weight * pooled[fit.name] for weight, fit in pairs if weight))
        shape = (len(values), *self.nuisance.shapes[self.nuisance.name])
        if self._as_observed is not None:
            n_tables = max(1, len(self.nuisance.features) - 1)
            values = values[..., :n_tables]
        # Rounding must not carry a probability past 1.
        return (
            values.reshape(shape)
            if self.nuisance.classes is None
            else np.minimum(values, 1).reshape(shape)
        )


class Blend(Stack):
    """For a choice of one learner that is too close to call, which would flip with the seed.

    Candidate k has the weight prod_l clip(1 - z_kl / 2, 0, 2), normalised, where z_kl is the
    t statistic by which its squared errors exceed candidate l's.
    """

    can_retire = False

    def _squares(self, errors: Floats) -> Floats:
        return np.asarray((errors**2).sum(axis=2))

    def losses(self, errors: Floats) -> Floats:
        return np.asarray(np.average(errors, axis=1, weights=self._row_weights))

    def weights(self, errors: Floats, retired: Collection[str] = ()) -> Floats:
        gaps = (errors[:, None] - errors) * (1 if self._row_weights is None else self._row_weights)
        spread = gaps.std(axis=2) / math.sqrt(gaps.shape[2])
        behind = gaps.mean(axis=2) / np.maximum(spread, 1e-300)
        weights = np.clip(1 - behind / _DECISIVE, 0, 2).prod(axis=1)
        return np.asarray(weights / weights.sum())
