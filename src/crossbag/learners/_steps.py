"""One bag's fits. A step trains on the bag and predicts for the rows left out of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from crossbag._checks import MAX_SEED
from crossbag._types import Array, Floats, Indices, Mask, Predictions
from crossbag.learners._learner import Learner, weight_argument
from crossbag.learners._nuisance import Nuisance, in_row_order, take_rows


class LearnerError(RuntimeError):
    """A learner failed on a bag."""


@dataclass
class Bag:
    """One subsample, the source of its seeds, and what its fits have to tell."""

    index: int
    in_bag: Mask
    #: The rows to predict: all others, except those that share a cluster with the bag.
    out_of_bag: Mask
    rng: np.random.Generator
    #: Trees for each forest that is pooled directly; None turns the forest path off.
    trees: int | None = None
    #: Counts that replace ``trees``, by the name of the fit.
    plan: Mapping[str, int] | None = None
    one_thread: bool = False
    saw_one_class: bool = False
    #: If not None, the fitted learners are stored here by name.
    models: dict[str, Any] | None = None
    #: Results that several steps need.
    shared: dict[Any, Any] = field(default_factory=dict)
    #: The learner at work, to attribute warnings to.
    working: str = ""

    def seed(self) -> int:
        return int(self.rng.random() * MAX_SEED)

    @contextmanager
    def blaming(self, name: str, learner: Any) -> Iterator[None]:
        self.working = name
        try:
            yield
        except (LearnerError, MemoryError):
            raise
        except Exception as error:
            raise LearnerError(
                f"Learner {name!r} ({type(learner).__name__}) failed on bag {self.index}: "
                f"{type(error).__name__}: {error}"
            ) from error


class Step(ABC):
    """Some fits that give one or more columns of the pool."""

    #: The shape of one row's prediction, for each output.
    shapes: dict[str, tuple[int, ...]]
    #: The pool's rows that this step's own rows stand for; None for all of them.
    rows: Indices | None = None
    #: Every fit involved, and those among them whose predictions are pooled as they are.
    parts: Sequence["Fit"]
    pooled: Sequence["Fit"]
    #: Whatever else decides the predictions, to tell a foreign checkpoint.
    settings: Any = None

    @abstractmethod
    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        """Learn from the ``train`` rows alone and predict for the ``test`` rows."""


class Fit(Step):
    """The plain step: one learner, whose predictions are pooled directly."""

    def __init__(self, name: str, nuisance: Nuisance, rows: Indices | None = None) -> None:
        self.name, self.rows = name, rows
        self.learner = Learner(nuisance.learner)
        self.X, self.y, self.mask = nuisance.X, nuisance.y, nuisance.train
        if self.learner.n_trees:
            self.X = in_row_order(self.X)
        self.predict_on, self.weights = nuisance.predict_on, nuisance.sample_weight
        self.classes: Array | None = None
        #: A pooled forest grows this many times the bag's count of trees.
        self.tree_factor = 1.0
        self.width: tuple[int, ...] = self.y.shape[1:]
        if nuisance.method == "predict_proba":
            self.y, self.classes = _labels(name, self.y)
            self.width = () if len(self.classes) == 2 else (len(self.classes),)
        elif self.learner.n_trees and is_classifier(nuisance.learner):
            self.learner.n_trees = 0  # a majority vote is not a mean of trees
        several = (len(self.predict_on),) if isinstance(self.predict_on, list) else ()
        self.shapes = {name: self.width + several}

    @property
    def parts(self) -> list["Fit"]:  # type: ignore[override]
        return [self]

    pooled = parts  # type: ignore[assignment]

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        return {self.name: self.predict(bag, self.train(bag, train), test)}

    def train(
        self, bag: Bag, rows: Indices, *, X: Any = None, y: Any = None, feeds: bool = False
    ) -> Any:
        """Fit on ``rows``. ``X`` and ``y``, for all rows, stand in for the nuisance's own.

        Pass ``feeds=True`` if the predictions feed another fit: a forest then keeps its size.
        """
        if self.mask is not None:
            rows = rows[self.mask[rows]]
        target = (self.y if y is None else y)[rows]
        seed = bag.seed()
        with bag.blaming(self.name, self.learner.template):
            if not len(rows):
                raise ValueError("none of its training rows is in the bag")
            if self.classes is not None and (target == target[0]).all():
                bag.saw_one_class = True
                model = _one_class_model(target)
            else:
                model = self.learner.fresh(seed, self._n_trees(bag, feeds), bag.one_thread)
                self._fit(model, take_rows(self.X if X is None else X, rows), target, rows)
        if bag.models is not None:
            # A nuisance's own fit comes before any preliminary fit of the same learner.
            bag.models.setdefault(self.name, model)
        return model

    def _n_trees(self, bag: Bag, feeds: bool) -> int:
        if bag.trees is None:
            return 0
        if feeds:
            return self.learner.n_trees
        return (
            min(bag.plan[self.name], self.learner.n_trees) if bag.plan else self.share_of(bag.trees)
        )

    def share_of(self, trees: int) -> int:
        """This forest's trees in a bag whose count is ``trees``."""
        return min(round(trees * self.tree_factor), self.learner.n_trees)

    def _fit(self, model: Any, X: Any, y: Array, rows: Indices) -> None:
        if self.weights is None:
            model.fit(X, y)
        else:
            model.fit(X, y, **{weight_argument(model): self.weights[rows]})

    def predict(self, bag: Bag, model: Any, rows: Indices, *, X: Any = None) -> Floats:
        if X is None:
            X = self.X if self.predict_on is None else self.predict_on
        if isinstance(X, list):
            return np.stack([self.predict(bag, model, rows, X=item) for item in X], axis=-1)
        if not len(rows):
            return np.empty((0, *self.width))
        with bag.blaming(self.name, self.learner.template):
            features = take_rows(X, rows)
            if self.classes is None:
                values = model.predict(features)
            else:
                values = _probabilities(model, features, self.classes)
            return finite(np.asarray(values, dtype=np.float64).reshape(len(rows), *self.width))


def finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ValueError(f"{(~np.isfinite(values)).sum()} of its predictions are not finite")
    return values


def _labels(name: str, y: Array) -> tuple[Array, Array]:
    """``y`` as a vector, with 0/1 labels as integers, and its sorted classes."""
    if y.size != len(y):
        raise ValueError(f"The classifier {name!r} needs one label per row, got shape {y.shape}.")
    y = y.ravel()
    known = ~pd.isna(y)
    classes = np.unique(y[known])
    if set(classes.tolist()) <= {0, 1}:
        return np.where(known, y, 0).astype(np.int64), np.array([0, 1])
    if len(classes) < 2:
        raise ValueError(f"The classifier {name!r} has only the label {classes[0]} to learn.")
    return y, classes


def _one_class_model(labels: Array) -> Any:
    from sklearn.dummy import DummyClassifier

    return DummyClassifier().fit(np.zeros((len(labels), 1)), labels)


def _probabilities(model: Any, X: Any, classes: Array) -> Array:
    values = np.asarray(model.predict_proba(X))
    if values.shape[1] != len(classes):
        # The bag lacked a class, which therefore gets probability 0.
        seen, values = values, np.zeros((len(values), len(classes)))
        values[:, np.searchsorted(classes, model.classes_)] = seen
    return values[:, 1] if len(classes) == 2 else values


def cross_fit_within(
    bag: Bag, fits: Sequence[Fit], train: Indices, units: Array | None, strata: Array | None = None
) -> list[Floats]:
    """Two-fold predictions for the bag's own rows, so that no row outside it plays a part."""
    labels = train if units is None else units[train]
    _, first_row, unit = np.unique(labels, return_index=True, return_inverse=True)
    stratum = np.zeros(len(first_row)) if strata is None else strata[train][first_row]
    side = np.empty(len(first_row), dtype=bool)
    side[np.lexsort((bag.rng.random(len(side)), stratum))] = np.arange(len(side)) % 2 == 0
    results = []
    for fit in fits:
        values = np.empty((len(train), *fit.shapes[fit.name]))
        for half in (side[unit], ~side[unit]):
            model = fit.train(bag, train[~half], feeds=True)
            values[half] = fit.predict(bag, model, train[half])
        results.append(values)
    return results
