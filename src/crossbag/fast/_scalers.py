"""A forest behind scalers, without the cost of a Pipeline and a frame in each bag.

The scalers are scikit-learn's own, and are fitted on each bag. Trees do depend on them, since they
read their features in single precision.
"""

import copy
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from crossbag._types import Array, Floats, Indices
from crossbag.fast._features import Rows, Table

#: These take no seed, no target and no column's name.
_SCALERS = MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler


def has_only_scalers(learner: Any) -> bool:
    """Whether this is a Pipeline whose earlier steps are scalers, which give arrays.

    They must get no weights. An array of a frame's values then serves as well as the frame.
    """
    return (
        type(learner) is Pipeline
        and len(learner.steps) > 1
        and all(type(step) in _SCALERS for _, step in learner.steps[:-1])
        and not any(vars(step).get("_sklearn_output_config") for _, step in learner.steps[:-1])
        and get_config()["transform_output"] == "default"
        and not (learner.verbose or get_config()["enable_metadata_routing"])
    )


class BehindScalers:
    """An ``OnAnyBag`` for such a Pipeline, whose last step is a stand-in."""

    def __init__(
        self, pipeline: Pipeline, X: Array, y: Array, weights: Floats | None, classes: Array | None
    ) -> None:
        *self.scalers, self.last = (step for _, step in pipeline.steps)
        self.X, self.y, self.weights, self.classes = X, y, weights, classes

    def __call__(self, train: Indices, test: Indices, n_members: int, seed: int) -> Floats:
        values = self.X
        # Their parameters have passed in the comparisons on the first bags.
        with config_context(skip_parameter_validation=True):
            for scaler in map(copy.copy, self.scalers):
                values = np.asarray(scaler.fit(values[train]).transform(values.copy()))
        table = Table(values)
        if self.classes is not None and len(np.unique(self.y[train])) < len(self.classes):
            raise ValueError("The bag lacks a class.")
        forest = self.last.on_any_bag(Rows(table, train), self.y, self.weights, table, self.classes)
        return forest(train, test, n_members, seed)  # type: ignore[no-any-return]
