"""Undo the shrinkage of pooled predictions towards their mean.

A penalised or shallow learner shrinks, and more so on half of the rows. Noise in a nuisance mostly
averages out of a debiased score, but shrinkage does not. Pooled predictions are out of bag, so the
slope b of the target on them measures it. A slope below 1 is not applied: it would flatten noisy
predictions, which costs coverage.
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from crossbag._types import Floats, Indices, Output, Predictions
from crossbag.adjustments._adjustment import Adjustment
from crossbag.adjustments._logistic import logistic_slope, softmax, with_mean
from crossbag.adjustments._observed import table_as_observed
from crossbag.bags._sampler import BagSampler
from crossbag.learners._stacking import observed_values
from crossbag.learners._steps import Fit

# A slope from fewer rows than this is mostly noise.
_FEWEST_ROWS = 10
# Predictions that vary by less than this share of their size differ only by rounding.
_ROUNDING = 1e-10
# A forest gives probabilities of exactly 0. For the slope they count as this.
_LEAST_PROBABILITY = 1e-6


class Recalibration(Adjustment):
    """Its numbers are the slopes as measured, which are NaN where nothing varies."""

    def __init__(self, nuisance: Fit, rows: Indices, tables: Indices, unit_of_row: Indices) -> None:
        """``rows`` are the training rows, and ``tables`` says where each was predicted as it is."""
        self.nuisance, self.rows = nuisance, rows
        self._at = (rows, ..., tables) if isinstance(nuisance.predict_on, list) else (rows,)
        given = np.ones(len(nuisance.y)) if nuisance.weights is None else nuisance.weights
        weights = np.reshape(given, (len(nuisance.y), -1))[rows].mean(axis=1, dtype=np.float64)
        self._weights = weights / weights.sum()
        #: The training rows' positions among all rows, and what their predictions aim at.
        self.pooled_rows = rows if nuisance.rows is None else nuisance.rows[rows]
        self._observed = observed_values(nuisance.y[rows], nuisance.classes)
        #: Among n units, leaving one out moves its prediction by about -1/n of its own target. The
        #: slope multiplies that leak, so it is held to sqrt(n), which keeps the leak below the
        #: sampling error.
        self.steepest = math.sqrt(np.count_nonzero(np.bincount(unit_of_row[self.pooled_rows])))

    def on_training_rows(self, pooled: Predictions) -> Floats:
        """With one column for each outcome or class."""
        return pooled[self.nuisance.name][self._at].reshape(len(self.rows), -1)

    def residuals(self, pooled: Predictions) -> Floats:
        return self._observed - self.on_training_rows(pooled)

    def applied(self, pooled: Predictions, numbers: Floats) -> Floats:
        values, slopes = (
            pooled[self.nuisance.name],
            np.clip(np.nan_to_num(numbers), 1, self.steepest),
        )
        if (slopes == 1).all():
            return values
        seen = self.on_training_rows(pooled)
        by_table = np.moveaxis(values.reshape(len(values), seen.shape[1], -1), 1, 2)
        return np.moveaxis(self._stretched(by_table, seen, slopes), 2, 1).reshape(values.shape)

    @abstractmethod
    def _stretched(self, values: Floats, seen: Floats, slopes: Floats) -> Floats:
        """``values`` has axes for rows, tables and the columns of ``seen``."""


class LinearRecalibration(Recalibration):
    """For each outcome, with weighted moments over the training rows::

        b = cov(y, p) / var(p)
        recalibrated = p + (max(b, 1) - 1) * (p - mean(p))

    The last factor stops growing once p is further from the training rows' predictions than those
    are wide, since a steep slope from a narrow range says nothing so far away.
    """

    def _variance(self, values: Floats) -> Floats:
        return np.asarray(self._weights @ (values - self._weights @ values) ** 2)

    def squares(self, pooled: Predictions, noise: Predictions) -> Floats:
        return self._variance(self.on_training_rows(noise))

    def fitted(
        self, pooled: Predictions, squares: Any = 0, retired: Collection[Output] = ()
    ) -> Floats:
        p = self.on_training_rows(pooled)
        variance, rounding = self._variance(p), (_ROUNDING * np.abs(p).max(axis=0)) ** 2
        y = self._observed
        covariance = self._weights @ ((y - self._weights @ y) * (p - self._weights @ p))
        without_noise = np.maximum(variance - squares, rounding)
        return covariance / np.where(variance > rounding, without_noise, np.nan)

    def _stretched(self, values: Floats, seen: Floats, slopes: Floats) -> Floats:
        low, high = seen.min(axis=0), seen.max(axis=0)
        near = np.clip(values, 2 * low - high, 2 * high - low)
        stretched = values + (slopes - 1) * (near - self._weights @ seen)
        # A regression on zeros and ones may serve as a probability, and must remain one.
        in_range = np.clip(stretched, np.minimum(values, 0), np.maximum(values, 1))
        return np.where(
            ((self._observed == 0) | (self._observed == 1)).all(axis=0), in_range, stretched
        )


class LogisticRecalibration(Recalibration):
    """For probabilities, b is the slope of a logistic regression of the class on logit(p)::

        logit(recalibrated) = a + max(b, 1) * logit(p)

    where a keeps the mean probability of the training rows. With several classes, the regression
    is multinomial, on log(p), with one b for all classes and one a for each.
    """

    @staticmethod
    def _every_class(p: Floats) -> Floats:
        return np.concatenate([1 - p, p], axis=-1) if p.shape[-1] == 1 else p

    def _probabilities(self, pooled: Predictions) -> Floats:
        return np.maximum(self._every_class(self.on_training_rows(pooled)), _LEAST_PROBABILITY)

    def squares(self, pooled: Predictions, noise: Predictions) -> Floats:
        """The noise's variance in log(p), with the weights p of a logistic regression."""
        p, change = self._probabilities(pooled), self.on_training_rows(noise)
        change = np.hstack([-change, change]) if change.shape[1] == 1 else change
        # A change of a probability near 0 by more than its size is no longer linear in the log.
        return np.atleast_1d(
            self._weights @ (change**2 / np.maximum(p, np.abs(change))).sum(axis=1)
        )

    def fitted(
        self, pooled: Predictions, squares: Any = 0, retired: Collection[Output] = ()
    ) -> Floats:
        p, observed = self._probabilities(pooled), self._every_class(self._observed)
        occurs = observed.any(axis=0)
        if occurs.sum() < 2 or np.ptp(p[:, occurs], axis=0).max() <= _ROUNDING:
            return np.array([np.nan])
        slope, variance = logistic_slope(np.log(p[:, occurs]), observed[:, occurs], self._weights)
        return np.atleast_1d(
            slope * variance / np.maximum(variance - squares, _ROUNDING * variance)
        )

    def _stretched(self, values: Floats, seen: Floats, slopes: Floats) -> Floats:
        with np.errstate(divide="ignore"):  # a probability of 0 stays 0
            logs, seen_logs = (np.log(self._every_class(p).clip(0, 1)) for p in (values, seen))
        means = self._weights @ self._every_class(seen)
        stretched = softmax(slopes * logs + with_mean(slopes * seen_logs, means, self._weights))
        return stretched[..., -values.shape[-1] :]


def recalibrations(
    nuisances: Iterable[Fit], sampler: BagSampler
) -> tuple[list[Recalibration], dict[Output, str]]:
    """One for each nuisance whose slope can be measured; and for each of the others, why not."""
    found: list[Recalibration] = []
    reasons = {}
    for fit in nuisances:
        rows, tables = fit.training_rows, table_as_observed(fit)
        if len(seen := rows[tables[rows] >= 0]) < _FEWEST_ROWS:
            reasons[fit.name] = (
                f"fewer than {_FEWEST_ROWS} training rows"
                if len(rows) < _FEWEST_ROWS
                else "no predictions at the training rows' own features"
            )
            continue
        kind = LinearRecalibration if fit.classes is None else LogisticRecalibration
        found.append(kind(fit, seen, tables[seen], sampler.unit_of_row))
    return found, reasons
