"""Awkward problems with a known truth, and learners that are right for them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import norm
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import (
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LassoCV, LogisticRegressionCV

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


@dataclass(frozen=True)
class Design:
    model: str
    make: Callable[[np.random.Generator], Sample]
    regressor: Any = field(default_factory=LeastSquares)
    classifier: Any = field(default_factory=Logit)
    #: Whether its learners are scikit-learn's own, for which crossbag has a fast path.
    is_costly: bool = False
    #: A multiple of the usual number of datasets, where a fault would show in only some of them.
    effort: int = 1


def _designs(problem, make, *models, **options):
    per_arm = {"regressor": LeastSquaresPerArm()}
    return {
        f"{model}, {problem}": Design(model, make, **(per_arm if "DR" in model else {}), **options)
        for model in models
    }


_IV, _LOGGED = {"instrumented": True}, {"classifier": Logit(log_first=True)}
_SMALL_ARM = partial(binary, n_rows=300, log_odds=-2.9)
_FOREST = {"n_estimators": 10, "min_samples_leaf": 5, "max_features": None, "max_depth": 3}

DESIGNS = {
    **_designs("doubled outcome", doubled_outcome, "IRM ATE", effort=3),
    **_designs("doubled outcome", doubled_outcome, "LinearDRLearner"),
    **_designs("halved outcome", halved_outcome, "IRM ATTE", **_LOGGED),
    **_designs(
        "halved outcome", partial(halved_outcome, slope=True), "LinearDRLearner slope", **_LOGGED
    ),
    **_designs("doubled outcome", partial(encouraged, log_odds=-1.2, proportional=True), "IIVM"),
    **_designs("proportional effect", proportional_dose, "LinearDML slope"),
    **_designs("skewed control", skewed_control, "PLR"),
    **_designs("skewed control", partial(skewed_control, **_IV), "PLIV", "OrthoIV"),
    **_designs("groups of 2", partial(fixed_effects, sizes=[2]), "PLR", "LinearDML"),
    **_designs("groups of 2", partial(fixed_effects, sizes=[2], **_IV), "PLIV"),
    **_designs("groups of 3", partial(fixed_effects, sizes=[3]), "PLR"),
    **_designs("groups of 5", partial(fixed_effects, sizes=[5]), "PLR"),
    **_designs("groups of 2 to 5", partial(fixed_effects, sizes=[2, 3, 4, 5], **_IV), "OrthoIV"),
    **_designs("rare dummies", rare_confounders, "PLR"),
    **_designs("rare dummies", rare_predictors, "IRM ATE"),
    **_designs("zero-inflated outcome", zero_inflated, "IRM ATE", "PLR"),
    **_designs("small arm", _SMALL_ARM, "IRM ATTE", "LinearDRLearner"),
    **_designs("small arm", partial(encouraged, log_odds=-2.0, proportional=False), "IIVM"),
    **_designs("odd units", partial(in_odd_units, make=binary), "IRM ATE"),
    **_designs("odd units", partial(in_odd_units, make=continuous), "LinearDML"),
    "PLR, random forest": Design(
        "PLR", partial(steps, is_binary=False), RandomForestRegressor(**_FOREST), is_costly=True
    ),
    "IRM ATE, random forest propensity": Design(
        "IRM ATE",
        partial(steps, is_binary=True),
        classifier=RandomForestClassifier(**_FOREST | {"min_samples_leaf": 15}),
        is_costly=True,
    ),
    "PLR, LassoCV": Design(
        "PLR", partial(continuous, n_features=10), LassoCV(alphas=10, cv=3), is_costly=True
    ),
    "IRM ATE, LogisticRegressionCV": Design(
        "IRM ATE",
        partial(binary, n_features=5),
        classifier=LogisticRegressionCV(Cs=[0.03, 0.3, 3], cv=3, scoring="neg_log_loss"),
        is_costly=True,
    ),
    "PLR, gradient boosting": Design(
        "PLR",
        partial(steps, is_binary=False),
        GradientBoostingRegressor(n_estimators=10, learning_rate=0.3, max_depth=1),
        is_costly=True,
    ),
}
