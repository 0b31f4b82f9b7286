"""Small problems and learners with known behaviour."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from crossbag import CrossBag, Nuisance, cross_bag

#: Workers outlive a test, and joblib replaces one that has idled, or has grown by its imports.
REPLACED_WORKER = "A worker stopped while some jobs"
# For tests of something else, whose few rows or crude learners earn a warning about the interval.
DOUBTFUL = pytest.mark.filterwarnings("ignore::crossbag.InferenceWarning")

_rng = np.random.default_rng(0)
X = _rng.normal(size=(120, 3))
D = 1 * (0.5 * X[:, 0] + _rng.normal(size=120) > 0)
Y = D + X[:, 0] + np.sin(X[:, 1]) + _rng.normal(size=120)


def scores(p):
    m = np.clip(p["m"], 0.01, 0.99)
    return p["g1"] - p["g0"] + D * (Y - p["g1"]) / m - (1 - D) * (Y - p["g0"]) / (1 - m)


def aipw(g=None, m=None, y=Y, **settings):
    g, m = Line() if g is None else g, LineClassifier() if m is None else m
    nuisances = {
        "g0": Nuisance(g, X, y, train=D == 0),
        "g1": Nuisance(g, X, y, train=D == 1),
        "m": Nuisance(m, X, D),
    }
    return cross_bag(
        nuisances,
        lambda p: scores(p).mean(),
        standard_error=lambda p: scores(p).std() / np.sqrt(len(Y)),
        strata=D,
        resampling=CrossBag(**({"random_state": 0} | settings)),
    )


def regress(learner=None, statistic=lambda p: np.mean(p["g"] * Y), features=X, **settings):
    nuisance = Nuisance(Line() if learner is None else learner, features, Y)
    resampling = CrossBag(**({"random_state": 0} | settings))
    return cross_bag({"g": nuisance}, statistic, resampling=resampling)


def plain_learners():
    """Learners without any randomness."""
    return {"r": LinearRegression(), "c": LogisticRegression(C=0.1, tol=1e-10)}


def fast_learners():
    return {"r": Line(), "c": LineClassifier()}


def run_python(code, *args, **options):
    """Run ``code`` in a new process that can import what the tests can."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", code, *map(str, args)]
    options = {"check": True} | options
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, **options)


class Line(RegressorMixin, BaseEstimator):
    """Ridge regression without scikit-learn's overhead."""

    def __init__(self, penalty=1.0):
        self.penalty = penalty

    def fit(self, X, y, sample_weight=None):
        X = np.column_stack([np.ones(len(X)), X])
        weighted = X.T if sample_weight is None else X.T * sample_weight
        self.coef_ = np.linalg.solve(weighted @ X + self.penalty * np.eye(X.shape[1]), weighted @ y)
        return self

    def predict(self, X):
        return self.coef_[0] + np.asarray(X) @ self.coef_[1:]


class LineClassifier(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.classes_ = np.unique(y)
        self.line_ = Line(5.0).fit(
            X, 1.0 * (np.reshape(y, (-1, 1)) == self.classes_), sample_weight
        )
        return self

    def predict_proba(self, X):
        weights = np.exp(2 * self.line_.predict(X))
        return weights / weights.sum(axis=1, keepdims=True)

    def predict(self, X):
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


class LinePerArm(RegressorMixin, BaseEstimator):
    """One line for each value of the last feature, as DoubleMLIRM fits one for each arm."""

    def fit(self, X, y):
        self.lines_ = [Line().fit(X[X[:, -1] == a, :-1], y[X[:, -1] == a]) for a in (0, 1)]
        return self

    def predict(self, X):
        return np.where(X[:, -1], *(line.predict(X[:, :-1]) for line in self.lines_[::-1]))


class Noisy(Line):
    """Adds noise from its own seed, or from NumPy's global state if it has none."""

    def __init__(self, random_state=None):
        self.random_state, self.penalty = random_state, 1.0

    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        self.coef_ += np.random.RandomState(self.random_state).normal(size=self.coef_.shape)
        return self


class Seedless(Line):
    def fit(self, X, y):
        super().fit(X, y)
        self.coef_ += np.random.normal(size=self.coef_.shape)
        return self


class Untouchable(Line):
    """Fails the test if it is fitted."""

    def fit(self, X, y, sample_weight=None):
        raise SystemExit("a learner was fitted")


class Mortal(Line):
    """Kills its worker once the checkpoint exists, for as long as the trigger file does."""

    def __init__(self, folder=None):
        self.folder, self.penalty = folder, 1.0

    def fit(self, X, y):
        if {"trigger", "run.crossbag"} <= set(os.listdir(self.folder)):
            os._exit(1)
        return super().fit(X, y)


class Fixed(RegressorMixin, BaseEstimator):
    """Ignores its training data, so that folds and bags give the same predictions."""

    def fit(self, X, y, sample_weight=None):
        self.shape_ = np.shape(y)[1:]
        return self

    def predict(self, X):
        return np.multiply.outer(0.3 * np.sin(np.sum(X, axis=1)), np.ones(self.shape_))


class FixedClassifier(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.classes_ = np.union1d(y, [0, 1])
        return self

    def predict_proba(self, X):
        odds = expit(np.outer(np.cos(np.sum(X, axis=1)), np.arange(len(self.classes_))))
        return odds / odds.sum(axis=1, keepdims=True)

    def predict(self, X):
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def memoriser():
    """Returns a row's own outcome if it was trained on that row."""
    return DecisionTreeRegressor()
