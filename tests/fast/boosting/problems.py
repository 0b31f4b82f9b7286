"""Generated data for boosting, and the stand-in for a model."""

import numpy as np
from sklearn.base import is_classifier
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor

from tests.fast import permits

KINDS = ["two", "few", "many", "distinct", "constant", "near ties"]
# The loss, and the number of classes.
TASKS = [("squared_error", 0), ("log_loss", 2), ("log_loss", 4), ("exponential", 2)]


def column(rng, kind, n):
    if kind == "near ties":
        return rng.integers(40, size=n) * 1e-3 + rng.integers(4, size=n) * 6e-8
    if kind == "distinct":
        return rng.normal(size=n)
    return rng.integers({"two": 2, "few": 7, "many": 60, "constant": 1}[kind], size=n) - 0.5


def problem(seed, task, kinds, n, **parameters):
    """A model, features and a target whose classes are of about equal size."""
    rng = np.random.default_rng(seed)
    loss, n_classes = task
    X = np.column_stack([column(rng, kind, n) for kind in kinds])
    y = np.sin(2 * X).sum(axis=1) + rng.normal(size=n)
    if n_classes:
        y = y.argsort().argsort() * n_classes // n
    cls = GradientBoostingClassifier if n_classes else GradientBoostingRegressor
    return cls(**({"loss": loss, "random_state": seed} | parameters)), X, y


def quick(model, **changes):
    return permits.quick(type(model)()).set_params(**(model.get_params(deep=False) | changes))


def scores(model, X):
    return model.decision_function(X) if is_classifier(model) else model.predict(X)
