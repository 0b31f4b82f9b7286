"""Composite learners built at random, and what a user sees of a run with each.

``python -m tests.fast.composites FIRST LAST`` runs those seeds, every fourth under threads.
"""

import re
import sys
import threading
import warnings
from collections import Counter
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import doubleml
import joblib
import numpy as np
import pandas as pd
from scipy.stats import loguniform
from sklearn import ensemble, linear_model
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import crossbag
from crossbag import CrossBag, Nuisance, cross_bag
from crossbag._warnings import cause_of
from crossbag.doubleml import DoubleMLPLR
from crossbag.econml import LinearDML
from crossbag.fast import StandIn, TrialPhase
from crossbag.fast._agreement import TOLERANCE
from tests.fast.penalised.cases import penalty_options, pick

N_ROWS = 150
HUGE = 2**62
#: Settings that scikit-learn refuses, or warns of, or that are extreme.
ODD_TREES = [
    *({"criterion": name} for name in ("gini", "squared_error", "friedman_mse", "no such")),
    *({"max_features": value} for value in ("auto", 0, 50, HUGE)),
    *({"min_samples_leaf": value} for value in (0, 1.0, HUGE)),
    *({"max_depth": value} for value in (0, 1.5, HUGE)),
    *({"n_estimators": value} for value in (0, 2.0)),
    {"min_samples_split": 1},
    {"min_samples_split": HUGE},
    {"min_impurity_decrease": 1e308},
    {"ccp_alpha": 0.01},
    {"warm_start": True},
]
ODD_FORESTS = [
    *({"n_jobs": value} for value in (0, "all")),
    *({"oob_score": value, "bootstrap": True} for value in (True, "x")),
    *({"max_samples": value, "bootstrap": True} for value in (0.05, 0, 1)),
    {"max_samples": 0.5, "bootstrap": False},
    {"monotonic_cst": [1]},
    {"verbose": -1},
]
ODD_BOOSTING = [{"loss": "huber"}, {"subsample": 0}, {"init": "zero"}, {"learning_rate": -1}]
ODD_LASSOS = [{"max_iter": 1}, {"max_iter": 0}, {"tol": -1}, {"selection": "x"}, {"positive": True}]
ODD_LOGITS = [
    *({"class_weight": value} for value in ("balanced", "x", {0: 3}, {7: 1}, {0: -1})),
    *({"max_iter": value} for value in (0, 2, -1)),
    {"dual": True},
    {"n_jobs": 2},
    {"solver": "newton-cg"},
    {"solver": "x"},
    {"penalty": "l1"},
    {"penalty": None},
    {"tol": 0.1},
]


class Builder:
    def __init__(self, rng, has_fixed_trees):
        self.rng, self.has_fixed_trees = rng, has_fixed_trees

    def pick(self, *options):
        return pick(self.rng, *options)

    def odd(self, model, options):
        changes = self.pick(*options) if self.rng.random() < 0.2 else {}
        return model.set_params(**{k: v for k, v in changes.items() if k in model.get_params()})

    def trees(self, kind):
        name = self.pick("RandomForest", "GradientBoosting", "ExtraTrees")
        name = "RandomForest" if self.has_fixed_trees and name == "ExtraTrees" else name
        model = getattr(ensemble, name + kind)(n_estimators=2, max_depth=self.pick(1, 2))
        if self.has_fixed_trees:
            return model if "Boosting" in name else model.set_params(bootstrap=False)
        return self.odd(model, ODD_TREES + (ODD_BOOSTING * 2 if "Boost" in name else ODD_FORESTS))

    def penalised(self, kind):
        if kind == "Regressor":
            alpha = self.pick(0.01, 0.01, 0.3, 0.3, 5, 0, -1)
            models = linear_model.Lasso(alpha), linear_model.ElasticNet(0.1)
            cross_validated = linear_model.LassoCV(alphas=[0.01, 0.3], cv=2)
            return self.odd(self.pick(*models, cross_validated), ODD_LASSOS)
        followed = [("lbfgs", 0), ("liblinear", 1)]
        others = [("liblinear", 0), ("newton-cholesky", 0), ("sag", 0), ("saga", 0.5), ("saga", 1)]
        solver, ratio = self.pick(*followed * 2, *others)
        if self.rng.random() < 0.2:
            options = penalty_options(ratio, cross_validated=True) | {"scoring": "neg_log_loss"}
            model = linear_model.LogisticRegressionCV(Cs=[0.5, 3], cv=2, solver=solver, **options)
        else:
            options = penalty_options(ratio) | {"C": self.pick(0.3, 1, 1, 30)}
            model = linear_model.LogisticRegression(solver=solver, **options)
        return self.odd(model, ODD_LOGITS)

    def plain(self, kind):
        if self.rng.random() < 0.1:
            cls = DecisionTreeRegressor if kind == "Regressor" else DecisionTreeClassifier
            return cls(max_depth=1)
        return self.pick(self.trees, self.penalised)(kind)

    def learner(self, kind, depth):
        if not depth:
            return self.plain(kind)
        build = self.pick(self.pipeline, self.search, self.search, self.stack, self.wrapped)
        return build(kind, lambda: self.learner(kind, self.pick(0, depth - 1)))

    def pipeline(self, kind, inner):
        first = self.pick(
            StandardScaler(),
            SelectFromModel(self.plain(kind), max_features=1, threshold=-np.inf),
            RFE(self.plain(kind), n_features_to_select=1, step=2),
        )
        return Pipeline([("first", first), ("last", inner())])

    def search(self, kind, inner):
        base = self.pipeline(kind, inner) if self.rng.random() < 0.6 else inner()
        grids = {
            "estimator": lambda: [self.plain(kind), self.plain(kind)],
            "last": lambda: [self.plain(kind), inner()],
            "min_samples_split": lambda: [self.pick(1, 2), 8],
            "n_estimators": lambda: [1, 3],
            "alpha": lambda: [self.pick(-1, 0.02), 0.5],
            "C": lambda: [self.pick(0, 0.2), 2],
        }
        keys = [key for key in base.get_params() if key.rpartition("__")[2] in grids]
        grid = {key: grids[key.rpartition("__")[2]]() for key in keys and [self.pick(*keys)]}
        smooth = "neg_mean_squared_error" if kind == "Regressor" else "neg_brier_score"
        options = {"cv": 2, "scoring": self.pick(*[smooth] * 5, by_attributes)}
        options["error_score"] = self.pick(np.nan, np.nan, np.nan, "raise")
        if self.rng.random() < 0.75:
            return GridSearchCV(base, grid, **options)
        grid = {k: loguniform(0.05, 2) if k.endswith("alpha") else v for k, v in grid.items()}
        return RandomizedSearchCV(base, grid, n_iter=2, **options)

    def stack(self, kind, inner):
        named = [("a", inner()), ("b", self.plain(kind))]
        soft = {} if kind == "Regressor" else {"voting": "soft"}
        return self.pick(
            getattr(ensemble, f"Stacking{kind}")(named, self.penalised(kind), cv=2),
            getattr(ensemble, f"Voting{kind}")(named, **soft),
            getattr(crossbag, f"SuperLearner{kind}")(named, cv=2),
        )

    def wrapped(self, kind, inner):
        model = inner()
        unknown = getattr(ensemble, f"Bagging{kind}")(model, 2, bootstrap=False)
        if kind == "Regressor":
            transformed = TransformedTargetRegressor(model, func=np.arcsinh, inverse_func=np.sinh)
            return self.pick(transformed, transformed, unknown)
        return self.pick(CalibratedClassifierCV(model, cv=2), OneVsRestClassifier(model), unknown)


def by_attributes(model, X, y):
    """A scorer that only scikit-learn's own classes can answer."""
    last = model[-1] if isinstance(model, Pipeline) else model
    return float(len(getattr(last, "estimators_", ())))


class Case(NamedTuple):
    learner: Any
    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    host: str
    #: On one feature and without bootstrap, chance has no part in a regression tree.
    has_fixed_trees: bool


def case(seed):
    rng = np.random.default_rng(seed)
    kind = pick(rng, "Regressor", "Classifier")
    has_fixed_trees = kind == "Regressor" and rng.random() < 0.35
    X = rng.normal(size=(N_ROWS, 1 if has_fixed_trees else 3))
    y = X[:, 0] + rng.normal(size=N_ROWS)
    host = pick(rng, *["cross_bag"] * 6, "doubleml", "econml")
    if kind == "Classifier":
        y = 1 * (y > 0)
        y = pick(rng, y, y, y, y + (X[:, 1] > 0.5) * (2 - y)) if host == "cross_bag" else y
    X = X * pick(rng, 1, 1, 1, 1, np.logspace(0, 3, X.shape[1]))
    learner = Builder(rng, has_fixed_trees).learner(kind, pick(rng, 0, 0, 1, 1, 1, 1, 2))
    if host == "cross_bag":
        holed = np.where(np.eye(*X.shape), np.nan, X)
        X = pick(rng, X, X, X, pd.DataFrame(X).add_prefix("x"), X if has_fixed_trees else holed)
        y = pick(rng, y, y, y, y, y[:, None])
    weights = rng.uniform(0.5, 1.5, N_ROWS) if host != "doubleml" and rng.random() < 0.15 else None
    return Case(learner, X, y, weights, host, has_fixed_trees)


def _fit(given, settings):
    """The learner's pooled predictions, and the report."""
    learner, X, y, weights, host, _ = given
    if host == "cross_bag":
        nuisances = {"g": Nuisance(learner, X, y, sample_weight=weights)}
        result = cross_bag(nuisances, lambda p: 0.0, resampling=settings)
        return result.predictions["g"], result.stability
    outcome, other = np.cos(np.arange(N_ROWS)), linear_model.LinearRegression()
    if host == "doubleml":
        data = doubleml.DoubleMLData.from_arrays(X, outcome, y)
        model = DoubleMLPLR(data, other, learner, resampling=settings).fit()
        return model.predictions["ml_m"].ravel(), model.stability
    options = {"discrete_treatment": y.dtype.kind == "i", "resampling": settings}
    est = LinearDML(model_y=other, model_t=learner, **options)
    est.fit(outcome, y, W=X, sample_weight=weights, cache_values=True)
    return y - est.residuals_[1].ravel(), est.stability_


def _with_scikit_learns_trees(stack):
    """Let tree stand-ins answer with the trees that the run without fast paths grows.

    Everything else about them stays, and the kernel's own tests judge its random trees.
    """
    attempt = StandIn._try

    def answered(self, *args):
        reason = attempt(self, *args)
        if not reason and self.grows_trees and self.permit.phase is TrialPhase.IN_USE:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._answering = self._fitted_original()
        return reason

    stack.enter_context(mock.patch.object(StandIn, "_try", answered))
    for name in ("_on_any_bag", "_behind_scalers"):
        stack.enter_context(mock.patch(f"crossbag.engine._routes.{name}", lambda fit: None))


class Seen(NamedTuple):
    predictions: np.ndarray | None
    routes: dict
    error: str
    warnings: list


def seen(given, fast_paths, threads=False):
    settings = CrossBag(1e9, n_bags=2, rho=0.2, fast_paths=fast_paths, random_state=0)
    predictions, routes, error = None, {}, ""
    with ExitStack() as stack:
        if threads:
            stack.enter_context(joblib.parallel_config("threading", n_jobs=2))
        if not given.has_fixed_trees:
            _with_scikit_learns_trees(stack)
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", crossbag.StabilityWarning)
        before = set(threading.enumerate())
        try:
            predictions, report = _fit(given, settings)
            routes = dict(report.fast_paths)
        except Exception as raised:
            error = f"{type(raised).__name__}: {raised}"
        for thread in set(threading.enumerate()) - before:  # after an error, one may be at work
            if thread.name.startswith("Thread-") and "worker" in thread.name:
                thread.join()
    return Seen(predictions, routes, error, [(each.category, str(each.message)) for each in caught])


def _gist(message):
    """Without tracebacks, addresses, numbers or counts of bags."""
    return cause_of(re.sub(r"0x\w+|\[learner .*|Traceback.*", "", message, flags=re.S))


def check(seed, threads=False):
    """Assert that the fast paths change nothing that the user sees. Gives their outcome."""
    given = case(seed)
    ours, theirs = seen(given, True, threads), seen(given, False, threads)
    told = [
        Counter((category, _gist(message)) for category, message in each.warnings)
        for each in (ours, theirs)
    ]
    # Threads race to be the first to fail, and two bags may fail for different reasons.
    errors = [each.error.partition(":")[0] if threads else each.error for each in (ours, theirs)]
    assert _gist(errors[0]) == _gist(errors[1]), errors
    assert told[0] == told[1], (told[0] - told[1], told[1] - told[0])
    assert "Quick" not in f"{ours.error} {ours.warnings} {ours.routes}"
    if ours.error:
        return "error"
    gap = np.sqrt(np.mean((ours.predictions - theirs.predictions) ** 2))
    assert gap <= TOLERANCE * theirs.predictions.std() + 1e-9, (gap, ours.routes)
    is_quick = re.search(r"(^|, )(kernel|boosting|penalised)", ", ".join(ours.routes.values()))
    return "fast path" if is_quick else "own learner"


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcomes[check(seed, threads=seed % 4 == 3)] += 1
        except AssertionError as failure:
            outcomes["different"] += 1
            print(seed, case(seed).host, case(seed).learner, failure, sep="\n", flush=True)
    print(dict(outcomes))
    sys.exit(outcomes["different"] > 0)
