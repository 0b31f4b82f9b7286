"""Which learners are a plain mean of trees, so that a few of their trees serve in each bag."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.pipeline import Pipeline

from crossbag._types import Array

_FORESTS = (
    RandomForestRegressor,
    RandomForestClassifier,
    ExtraTreesRegressor,
    ExtraTreesClassifier,
)
# From this size on, a forest's own threads gain more than the builder saves.
ROWS_FOR_THREADS = 10_000


def _behaves_as(model: Any, base: type) -> bool:
    """Whether ``model`` is a ``base`` whose class overrides nothing but the constructor."""
    if not isinstance(model, base):
        return False
    added = (vars(cls) for cls in type(model).__mro__ if cls not in base.__mro__)
    return not any(
        name in ("fit", "predict", "predict_proba")
        or (name[0] == "_" != name[1] and callable(value))
        for names in added
        for name, value in names.items()
    )


def find_forest(learner: Any) -> Any | None:
    """The forest whose mean of trees is ``learner``'s prediction, if there is one."""
    while _behaves_as(learner, Pipeline):
        learner = learner.steps[-1][1]
    if not any(_behaves_as(learner, base) for base in _FORESTS):
        return None
    # An invalid count is left for the forest itself to refuse.
    valid = isinstance(learner.n_estimators, int | np.integer) and learner.n_estimators > 0
    return learner if valid else None


def is_plain(forest: Any) -> bool:
    """Whether the tree builder alone gives this forest's trees."""
    return (
        getattr(forest, "class_weight", None) is None
        and forest.monotonic_cst is None
        and forest.ccp_alpha == 0
        and forest.criterion != "poisson"
    )


def is_lightweight(learner: Any, X: Any, y: Array) -> bool:
    """Whether a fit costs little beyond its trees, and has no use for threads."""
    return (
        find_forest(learner) is learner
        and is_plain(learner)
        and not sparse.issparse(X)
        and y.size == len(y) < 2 * ROWS_FOR_THREADS
    )
