"""Undo the shrinkage of pooled predictions towards their mean, and give them the observed mean.

A penalised or shallow learner shrinks, and more so on half of the rows. Noise in a nuisance mostly
averages out of a debiased score, but shrinkage does not. Pooled predictions are out of bag, so the
slope b of the target on them measures it. A slope below 1 is not applied: it would flatten noisy
predictions, which costs coverage.
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from crossbag._types import Floats, Indices, Output, Predictions
from crossbag.adjustments._adjustment import Adjustment
from crossbag.adjustments._logistic import logistic_slope, poisson_slope, softmax, with_mean
from crossbag.adjustments._observed import table_as_observed
from crossbag.bags._mean_seen import mean_seen
from crossbag.bags._sampler import BagSampler
from crossbag.learners._stacking import observed_values
from crossbag.learners._steps import Fit

# A slope from fewer rows than this is mostly noise.
_FEWEST_ROWS = 10
# Predictions that vary by less than this share of their size differ only by rounding.
_ROUNDING = 1e-10
# A forest gives probabilities of exactly 0. For the slope they count as this.
_LEAST_PROBABILITY = 1e-6
# A prediction is moved freely until this share of its distance from a bound is left.
_NEAR_A_BOUND = 0.1
# Positive predictions are stretched on the log scale if a line would put this share of their total
# below zero, and partly so if it is less.
_DEFICIT = 0.005
# Where a bound holds some rows back, the others are moved further, in this many steps.
_STEPS_TO_THE_MEAN = 8


class Recalibration(Adjustment):
    """Its numbers are the slopes as measured, which are NaN where nothing varies."""

    def __init__(self, nuisance: Fit, rows: Indices, tables: Indices, sampler: BagSampler) -> None:
        """``rows`` are the training rows, and ``tables`` says where each was predicted as it is."""
        self.nuisance, self.rows, self._sampler = nuisance, rows, sampler
        self.as_observed = (rows, ..., tables) if isinstance(nuisance.predict_on, list) else (rows,)
        given = np.ones(len(nuisance.y)) if nuisance.weights is None else nuisance.weights
        self._all_weights = np.reshape(given, (len(given), -1)).mean(axis=1, dtype=np.float64)
        self._weights = self._all_weights[rows] / self._all_weights[rows].sum()
        #: The training rows' positions among all rows, and what their predictions aim at.
        self.pooled_rows = rows if nuisance.rows is None else nuisance.rows[rows]
        self.observed = observed_values(nuisance.y[rows], nuisance.classes)
        #: Among n units, a learner's own coefficients leak about 1/n of a row's target into its
        #: prediction. The slope is held to sqrt(n), which keeps that below the sampling error.
        self.steepest = math.sqrt(len(np.unique(sampler.unit_of_row[self.pooled_rows])))

    @cached_property
    def centres(self) -> Floats:
        """For each row, the mean target in the bags that leave it out."""
        fit, n_rows = self.nuisance, self._sampler.n_rows
        own, trained = np.arange(n_rows) if fit.rows is None else fit.rows, fit.training_rows
        values, weights = np.zeros((n_rows, self.observed.shape[1])), np.zeros(n_rows)
        values[own[trained]] = observed_values(fit.y[trained], fit.classes)
        weights[own[trained]] = self._all_weights[trained]
        return mean_seen(self._sampler, values, weights)[own]

    def on_training_rows(self, pooled: Predictions) -> Floats:
        """With one column for each outcome or class."""
        return pooled[self.nuisance.name][self.as_observed].reshape(len(self.rows), -1)

    def residuals(self, pooled: Predictions) -> Floats:
        return self.observed - self.on_training_rows(pooled)

    def applied(self, pooled: Predictions, numbers: Floats) -> Floats:
        values, slopes = (
            pooled[self.nuisance.name],
            np.clip(np.nan_to_num(numbers), 1, self.steepest),
        )
        seen = self.on_training_rows(pooled)
        by_table = np.moveaxis(values.reshape(len(values), seen.shape[1], -1), 1, 2)
        return np.moveaxis(self._stretched(by_table, seen, slopes), 2, 1).reshape(values.shape)

    @abstractmethod
    def _stretched(self, values: Floats, seen: Floats, slopes: Floats) -> Floats:
        """``values`` has axes for rows, tables and the columns of ``seen``."""


class LinearRecalibration(Recalibration):
    """For each outcome, with weighted moments over the training rows::

        b = cov(y, p) / var(p)
        recalibrated_i = a + p_i + (max(b, 1) - 1) * (p_i - m_i)

    m_i is the mean target in the bags that leave row i out, and a gives the training rows the mean
    of y. The last factor stops growing once p is further from the training rows' predictions than
    those are wide, since a steep slope from a narrow range says nothing so far away.

    Counts that a line would take below zero are stretched on the log scale instead.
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
        y = self.observed
        covariance = self._weights @ ((y - self._weights @ y) * (p - self._weights @ p))
        without_noise = np.maximum(variance - squares, rounding)
        return covariance / np.where(variance > rounding, without_noise, np.nan)

    def _stretched(self, values: Floats, seen: Floats, slopes: Floats) -> Floats:
        low, high = seen.min(axis=0), seen.max(axis=0)
        near = np.clip(values, 2 * low - high, 2 * high - low)
        stretched, y = values + (slopes - 1) * (near - self.centres[:, None]), self.observed
        own = seen + (slopes - 1) * (seen - self.centres[self.rows])
        level = self._weights @ (y - own)
        # How far the line falls below zero, which shows that the target is not on a linear scale.
        deficit = self._weights @ np.maximum(0, -(own + level))
        for _ in range(_STEPS_TO_THE_MEAN):
            bounded = self._in_range(seen, own + level)
            if np.array_equal(bounded, own + level):
                break
            level += self._weights @ (y - bounded)
        result, (is_positive, is_share) = self._in_range(values, stretched + level), self._bounds
        for k in np.flatnonzero(is_positive & ~is_share & (deficit > 0) & (values.min((0, 1)) > 0)):
            weight = min(1, deficit[k] / (_DEFICIT * self._weights @ y[:, k]))
            result[..., k] += weight * (self._on_the_log_scale(values, seen, k) - result[..., k])
        return result

    def _on_the_log_scale(self, values: Floats, seen: Floats, k: Any) -> Floats:
        """a p_i (p_i / m_i)^(b - 1) for outcome k, with the b of a Poisson regression on log p."""
        y, weights, centres = self.observed[:, k], self._weights, self.centres[:, k]
        slope = np.clip(poisson_slope(np.log(seen[:, k]), y, weights), 1, self.steepest)
        centres = np.maximum(centres, _LEAST_PROBABILITY * weights @ y)
        own = seen[:, k] * (seen[:, k] / centres[self.rows]) ** (slope - 1)
        near = np.minimum(values[..., k], 2 * seen[:, k].max())
        stretched = values[..., k] * (near / centres[:, None]) ** (slope - 1)
        return np.asarray(stretched * (weights @ y) / (weights @ own))

    def _in_range(self, before: Floats, after: Floats) -> Floats:
        """Counts stay positive, and a regression on zeros and ones stays a probability."""
        is_positive, is_share = self._bounds
        if is_positive.any():
            after = np.where(is_positive, _above_zero(before, after), after)
        if is_share.any():
            below_one = 1 - _above_zero(1 - before, 1 - after)
            after = np.where(
                is_share & (1 - after < _NEAR_A_BOUND * (1 - before)), below_one, after
            )
        return after

    @cached_property
    def _bounds(self) -> tuple[Any, Any]:
        return (self.observed >= 0).all(axis=0), np.isin(self.observed, (0, 1)).all(axis=0)


def _above_zero(before: Floats, after: Floats) -> Floats:
    """``after``, but below t = ``before`` / 10 it is t^2 / (2 t - after), which joins on smoothly.

    What was not positive before falls no further.
    """
    turn = _NEAR_A_BOUND * before
    with np.errstate(divide="ignore", invalid="ignore"):
        bent = np.where(after < turn, turn**2 / (2 * turn - after), after)
    return np.where(before > 0, bent, np.maximum(before, after))


class LogisticRecalibration(Recalibration):
    """For probabilities, b is the slope of a logistic regression of the class on logit(p)::

        logit(recalibrated_i) = a + logit(p_i) + (max(b, 1) - 1) * (logit(p_i) - logit(m_i))

    m_i is the class's share in the bags that leave row i out, and a gives the training rows their
    observed share. With several classes, the regression is multinomial, on log(p), with one b for
    all classes and one a for each.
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
        p, observed = self._probabilities(pooled), self._every_class(self.observed)
        occurs = observed.any(axis=0)
        if occurs.sum() < 2 or np.ptp(p[:, occurs], axis=0).max() <= _ROUNDING:
            return np.array([np.nan])
        slope, variance = logistic_slope(np.log(p[:, occurs]), observed[:, occurs], self._weights)
        return np.atleast_1d(
            slope * variance / np.maximum(variance - squares, _ROUNDING * variance)
        )

    def _stretched(self, values: Floats, seen: Floats, slopes: Floats) -> Floats:
        means = self._weights @ self._every_class(self.observed)
        if np.count_nonzero(means) < 2:
            return values
        with np.errstate(divide="ignore"):  # a probability of 0 stays 0
            logs, seen_logs = (np.log(self._every_class(p).clip(0, 1)) for p in (values, seen))
        shares = np.maximum(self._every_class(self.centres), _LEAST_PROBABILITY)
        offsets = (1 - slopes) * np.log(shares)
        level = with_mean(slopes * seen_logs + offsets[self.rows], means, self._weights)
        stretched = softmax(slopes * logs + offsets[:, None] + level)
        return stretched[..., -values.shape[-1] :]


def recalibrations(
    nuisances: Iterable[Fit], sampler: BagSampler, left_alone: Mapping[Output, str]
) -> tuple[list[Recalibration], dict[Output, str]]:
    """One for each nuisance whose slope can be measured; and for each of the others, why not."""
    found: list[Recalibration] = []
    reasons = dict(left_alone)
    for fit in (fit for fit in nuisances if fit.name not in left_alone):
        rows, tables = fit.training_rows, table_as_observed(fit)
        if len(seen := rows[tables[rows] >= 0]) < _FEWEST_ROWS:
            reasons[fit.name] = (
                f"fewer than {_FEWEST_ROWS} training rows"
                if len(rows) < _FEWEST_ROWS
                else "no predictions at the training rows' own features"
            )
            continue
        kind = LinearRecalibration if fit.classes is None else LogisticRecalibration
        found.append(kind(fit, seen, tables[seen], sampler))
    return found, reasons
