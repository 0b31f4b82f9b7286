"""Problems with a known truth, and lean learners that are right for the awkward ones."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import norm
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

#: The standard deviation of log size.
SKEW = 1.2
MEAN_SIZE = np.exp(SKEW**2 / 2)


class LeastSquares(RegressorMixin, BaseEstimator):
    """scikit-learn's minimum-norm least squares, without the cost of its input checks."""

    def fit(self, X, y, sample_weight=None):
        self.centre_, self.level_ = X.mean(axis=0), y.mean(axis=0)
        self.coef_ = np.linalg.lstsq(X - self.centre_, y - self.level_, rcond=1e-11)[0]
        return self

    def predict(self, X):
        return self.level_ + (X - self.centre_) @ self.coef_


class LeastSquaresOn(LeastSquares):
    def __init__(self, columns):
        self.columns = columns

    def fit(self, X, y, sample_weight=None):
        return super().fit(X[:, list(self.columns)], y)

    def predict(self, X):
        return super().predict(X[:, list(self.columns)])


class LeastSquaresPerArm(RegressorMixin, BaseEstimator):
    """For the doubly robust learners, which append the treatment to the features."""

    def fit(self, X, y, sample_weight=None):
        arms = X[:, -1] == 0, X[:, -1] == 1
        self.fits_ = [LeastSquares().fit(X[arm, :-1], y[arm]) for arm in arms]
        return self

    def predict(self, X):
        control, treated = (fit.predict(X[:, :-1]) for fit in self.fits_)
        return np.where(X[:, -1] == 1, treated, control)


class Logit(ClassifierMixin, BaseEstimator):
    """Logistic regression on scaled features, with a unit ridge penalty against separation."""

    def __init__(self, log_first=False):
        self.log_first = log_first

    def _features(self, X):
        return np.column_stack([np.log(X[:, 0]), X[:, 1:]]) if self.log_first else X

    def _design(self, X):
        return np.column_stack([np.ones(len(X)), (self._features(X) - self.centre_) / self.scale_])

    def fit(self, X, y, sample_weight=None):
        features, self.classes_ = self._features(X), np.array([0, 1])
        self.centre_ = features.mean(axis=0)
        self.scale_ = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1)
        A, y = self._design(X), np.ravel(y)
        penalty, self.coef_ = np.diag([1e-3, *np.ones(X.shape[1])]), np.zeros(A.shape[1])
        for _ in range(25):
            p = expit(A @ self.coef_)
            gradient = A.T @ (y - p) - penalty @ self.coef_
            step = np.linalg.solve((A.T * (p * (1 - p))) @ A + penalty, gradient)
            self.coef_ += step
            if np.abs(step).max() < 0.01:
                break
        return self

    def predict_proba(self, X):
        p = expit(self._design(X) @ self.coef_)
        return np.column_stack([1 - p, p])

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)


class Sample(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    d: np.ndarray
    z: np.ndarray | None
    truth: float


def coin(rng, chance):
    return 1.0 * (rng.random(len(chance)) < chance)


def partially_linear(rng, x, in_d, in_y, instrumented=False):
    """A continuous treatment with an effect of 1. ``in_d`` and ``in_y`` are functions of ``x``."""
    u, v, w = rng.normal(size=(3, len(x)))
    if not instrumented:
        return Sample(x, (in_d + v) + in_y + u, in_d + v, None, 1)
    z = 0.5 * in_d + w
    d = in_d + 1.5 * z + 0.5 * u + v
    return Sample(x, d + in_y + u, d, z, 1)


def skewed_control(rng, instrumented=False):
    """One row is often far beyond the others, so its sound prediction is an extrapolation."""
    x = np.column_stack([rng.lognormal(0, 2, 100), rng.normal(size=100)])
    return partially_linear(rng, x, 0.3 * x[:, 0], x.sum(axis=1), instrumented)


def fixed_effects(rng, sizes, instrumented=False):
    """A dummy for each small group, and a confounder that is a rate with an SD of 0.05."""
    counts = np.resize(sizes, round(100 / np.mean(sizes)))
    group = np.repeat(np.arange(len(counts)), counts)
    confounder = rng.normal(size=len(group))
    x = np.column_stack([0.05 * confounder, np.eye(len(counts))[group]])
    in_y = 2 * confounder + rng.normal(size=len(counts))[group]
    return partially_linear(rng, x, confounder, in_y, instrumented)


def _rare_dummies(rng, n_rows):
    """A normal covariate, and eight dummies of 2 to 5 rows each."""
    dummies = [rng.permutation(n_rows) < count for count in (2, 3, 4, 5) * 2]
    return np.column_stack([rng.normal(size=n_rows), *dummies])


def rare_confounders(rng, instrumented=False):
    x = _rare_dummies(rng, 200)
    index = x[:, 0] + 2 * x[:, 1:].sum(axis=1)
    return partially_linear(rng, x, index, index, instrumented)


def rare_predictors(rng):
    x = _rare_dummies(rng, 200)
    d = coin(rng, expit(0.5 * x[:, 0]))
    return Sample(x, d + x[:, 0] + 3 * x[:, 1:].sum(axis=1) + rng.normal(size=200), d, None, 1)


def doubled_outcome(rng, n_rows=300):
    """Treatment doubles an outcome that is proportional to size. A fifth of rows are treated."""
    x = np.column_stack([rng.lognormal(0, SKEW, n_rows), rng.normal(size=n_rows)])
    d = coin(rng, expit(0.5 * x[:, 1] - 1.5))
    return Sample(x, x[:, 0] * (1 + d) + x[:, 1] + rng.normal(size=n_rows), d, None, MEAN_SIZE)


@cache
def _mean_treated_size():
    size = np.exp(SKEW * norm.ppf((np.arange(10**6) + 0.5) / 10**6))
    return np.average(size, weights=expit(0.7 * np.log(size)))


def halved_outcome(rng, slope=False):
    """Treatment halves the outcome, and goes to the large. The truth is the ATTE or the slope."""
    size = rng.lognormal(0, SKEW, 500)
    d = rng.binomial(1, expit(0.7 * np.log(size))).astype(float)
    y = size * (1 - 0.5 * d) + 0.1 * rng.normal(size=500)
    return Sample(size[:, None], y, d, None, -0.5 if slope else -0.5 * _mean_treated_size())


def proportional_dose(rng):
    """A dose's effect is proportional to size, with a slope of 1."""
    size, w = rng.lognormal(0, SKEW / 2, 300), rng.normal(size=300)
    d = w + rng.normal(size=300)
    return Sample(np.column_stack([size, w, size * w]), size * d + rng.normal(size=300), d, None, 1)


def encouraged(rng, log_odds, proportional):
    """Four rows in five comply, whatever their covariates. The rest never or always take it."""
    x = np.column_stack([rng.lognormal(0, SKEW, 300), rng.normal(size=300)])
    z = coin(rng, expit(0.5 * x[:, 1] + log_odds))
    kind = rng.choice([-1, 0, 1], 300, p=[0.1, 0.8, 0.1])
    d = np.clip(z + kind, 0, 1)
    y = d * (x[:, 0] if proportional else 1) + x.sum(axis=1) + kind + rng.normal(size=300)
    return Sample(x, y, d, z, MEAN_SIZE if proportional else 1)


def zero_inflated(rng):
    """Nine outcomes in ten are zero, and the rest are skewed. The mean is 1 + x + d."""
    x = rng.uniform(size=(300, 2))
    d = coin(rng, expit(2 * x[:, 0] - 1))
    factor = 10 * coin(rng, np.full(300, 0.1)) * rng.lognormal(-0.125, 0.5, 300)
    return Sample(x, (1 + x[:, 0] + d) * factor, d, None, 1)


def binary(rng, n_rows=200, n_features=2, log_odds=0.0):
    x = rng.normal(size=(n_rows, n_features))
    d = coin(rng, expit(0.5 * x[:, 0] + log_odds))
    return Sample(x, d + x[:, 0] + 0.5 * x[:, 1] + rng.normal(size=n_rows), d, None, 1)


def continuous(rng, n_features=2, instrumented=False):
    x = rng.normal(size=(200, n_features))
    return partially_linear(rng, x, 0.5 * x[:, 0], x[:, 0] + 0.5 * x[:, 1], instrumented)


def steps(rng, is_binary):
    """Step functions of a few whole numbers, which shallow trees can learn."""
    x = rng.integers(5, size=(200, 3)).astype(float)
    first, second = 1.0 * (x[:, :2] > 1).T
    if not is_binary:
        return partially_linear(rng, x, first, first + second)
    d = coin(rng, 0.35 + 0.3 * first)
    return Sample(x, d + first + second + rng.normal(size=200), d, None, 1)


def in_odd_units(rng, make):
    """A rate beside a large count, and a tiny outcome that is far from zero for its spread."""
    sample = make(rng)
    x, y = sample.x * [1e-3, 1e4] + [0.05, 1e6], 1e-6 * sample.y + 1
    return sample._replace(x=x, y=y, truth=1e-6 * sample.truth)


# Where a learner shrinks, or cannot extrapolate


def many_features(rng, is_binary=False):
    """Ten of 200 features matter, on 200 rows, or on 400 for a binary treatment."""
    x = rng.normal(size=(400 if is_binary else 200, 200))
    signal, (u, v) = 0.5 * x[:, :10].sum(axis=1), rng.normal(size=(2, len(x)))
    d = coin(rng, expit(0.8 * signal)) if is_binary else signal + v
    return Sample(x, 0.5 * d + signal + u, d, None, 0.5)


def dense_signal(rng):
    """A hundred features with small coefficients, most of which a penalty misses."""
    x = rng.normal(size=(200, 100))
    signal = 0.15 * x.sum(axis=1)
    return partially_linear(rng, x, signal, signal)


def linear_confounders(rng, instrumented=False):
    """Ten covariates in a linear index, which a forest learns only in part."""
    x = rng.normal(size=(400, 10))
    index = 0.5 * x.sum(axis=1)
    return partially_linear(rng, x, index, index, instrumented)


def confounded(rng, strength, n_rows=500, log_odds=0.0, noise="normal", is_skewed=False):
    """The true propensity is expit(strength * x + log_odds)."""
    x = rng.normal(size=(n_rows, 4))
    d = coin(rng, expit(strength * x[:, 0] + log_odds))
    y = d + x[:, 0] + (rng.normal(size=n_rows) if noise == "normal" else rng.standard_t(3, n_rows))
    return Sample(np.exp(x) if is_skewed else x, y, d, None, 1)


def small_arm_with_a_step(rng):
    """LightGBM needs 40 rows to split, and half of this arm is 34."""
    x, d = rng.normal(size=(500, 3)), 1.0 * (np.arange(500) < 69)
    return Sample(x, d + 6 * (x[:, 0] > 0) + rng.normal(size=500), d, None, 1)


def useless_instruments(rng):
    x, z, u = rng.normal(size=(300, 2)), rng.normal(size=(300, 20)), rng.normal(size=300)
    d = 0.8 * u + 0.6 * rng.normal(size=300)
    return Sample(x, d + u, d, z, 1)


def firms_and_years(rng, n_firms=30, n_years=8):
    """Shocks for each firm and, if they are fewer, for each year. ``z`` holds the two labels."""
    firm, year = np.divmod(np.arange(n_firms * n_years), n_years)
    x1, x2, v, u = (
        0.6 * rng.normal(size=(4, n_firms))[:, firm]
        + 0.6 * rng.normal(size=(4, n_years))[:, year] * (n_firms > n_years)
        + 0.5 * rng.normal(size=(4, len(firm)))
    )
    d = 0.5 * x1 + v
    return Sample(np.column_stack([x1, x2]), d + x1 - x2 + u, d, np.column_stack([firm, year]), 1)


def strong_randomised_effect(rng, n_clusters=0):
    """The features are on the scale of rates, so a ridge shrinks them to nearly nothing."""
    x, (d, u) = rng.normal(size=(200, 3)), rng.normal(size=(2, 200))
    labels = np.arange(200)[:, None] % n_clusters if n_clusters else None
    if n_clusters:
        d = 0.7 * d + 0.7 * rng.normal(size=n_clusters)[labels[:, 0]]
    return Sample(0.03 * x, 5 * d + 3 * x[:, 0] + u, d, labels, 5)


def rare_treatment(rng):
    x = rng.normal(size=(2000, 3))
    d = coin(rng, expit(x[:, 0] - 2))
    return Sample(x, x[:, 0] + d + rng.normal(size=2000), d, None, 1)


def selection_on_noise(rng):
    """What decides the treatment does not bear on the outcome."""
    x = rng.normal(size=(400, 5))
    d = coin(rng, expit(2 * x[:, 0]))
    return Sample(x, d + x[:, 1] + rng.normal(size=400), d, None, 1)


def counts(rng):
    x = rng.normal(size=(600, 3))
    d = coin(rng, expit(0.5 * x[:, 0]))
    return Sample(x, 1.0 * rng.poisson(np.exp(x[:, 0] - 0.5 + 0.4 * d)), d, None, np.exp(0.4) - 1)


def controls_without_counterparts(rng):
    """Half of the rows are controls from another population, where the outcome is not linear."""
    x = rng.normal(size=(800, 3))
    x[400:, 0] += 5
    d, bend = coin(rng, expit(-1.5 * x[:, 0])), 0.3 * np.maximum(x[:, 0] - 2, 0) ** 2
    return Sample(x, d + x[:, 0] + bend + rng.normal(size=800), d, None, 1)


def instrument_and_control(rng):
    x, (u, e, z, v) = rng.normal(size=(2000, 3)), rng.normal(size=(4, 2000))
    d = 2 * x[:, 0] + z + u + v
    return Sample(x, d + 2 * x[:, 0] + u + e, d, x[:, 0] + z, 1)


def stacked_imputations(rng):
    """Three copies of each row, each with its own guess at one covariate."""
    x, y, d, _, truth = confounded(rng, strength=0.5, n_rows=200)
    x = np.tile(x, (3, 1))
    x[:, 3] = rng.normal(size=600)
    return Sample(x, np.tile(y, 3), np.tile(d, 3), None, truth)


def countries(rng):
    """Ninety rows with 60 correlated controls, as in a growth regression."""
    factors = rng.normal(size=(90, 3))
    x = factors @ rng.normal(size=(3, 60)) + 0.5 * rng.normal(size=(90, 60))
    return partially_linear(rng, x, 2 * factors[:, 0], 2 * factors[:, 0] + factors[:, 1])


def clustered_confounders(rng):
    x, y, d, _, truth = linear_confounders(rng)
    labels = np.arange(400) % 80
    shock = rng.normal(size=(2, 80))[:, labels]
    return Sample(x, y + shock.sum(axis=0), d + shock[0], labels[:, None], truth)
