"""One bag's fits. A step trains on the bag and predicts for the rows left out of it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing

from crossbag._types import Array, Floats, Indices, Mask, Output, Predictions
from crossbag.fast import OnAnyBag, Rows, StandIn, Table, recording, take_rows
from crossbag.learners._bag import ONE_CLASS, Bag, LearnerError, RareSet, borrowed
from crossbag.learners._learner import Learner, weight_argument
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._tables import shape_of

# A part of a bag borrows at most this many rows of a rare set: enough for five inner folds.
_MOST_BORROWED = 5


class Step(ABC):
    """Some fits that give one or more columns of the pool."""

    #: The shape of one row's prediction, for each output.
    shapes: dict[Output, tuple[int, ...]]
    #: The pool's rows that this step's own rows stand for; None for all of them.
    rows: Indices | None = None
    #: Every fit involved, and those among them whose predictions are pooled as they are.
    parts: Sequence["Fit"]
    pooled: Sequence["Fit"]
    #: Those whose pooled predictions are of their own ``y``, and so can be recalibrated.
    nuisances: Sequence["Fit"] = ()
    #: Whatever else decides the predictions, to tell a foreign checkpoint.
    settings: Any = None
    #: Whether the order of its training rows could matter.
    minds_order = True
    #: For outputs that none of its fits describes, or not fully: the range of what they predict,
    #: and those that may be probabilities. The stopping rule's margins need both.
    ranges: Mapping[Output, float] = MappingProxyType({})
    probabilities: Sequence[Output] = ()
    #: A fast path's one call to train and predict, once it has passed its comparison.
    on_any_bag: OnAnyBag | None = None

    @property
    def learners(self) -> dict[Output, Learner]:
        return {fit.name: fit.learner for fit in self.parts}

    def described(self) -> dict[Output, Any]:
        """What the report's record names as the learners."""
        return {name: learner.template for name, learner in self.learners.items()}

    @abstractmethod
    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        """Learn from the ``train`` rows and predict for the ``test`` rows."""


def fits_in(steps: Sequence[Step]) -> list["Fit"]:
    """Every fit in the steps, once."""
    return list({id(fit): fit for step in steps for fit in step.parts}.values())


class Fit(Step):
    """The plain step: one learner, whose predictions are pooled directly."""

    #: Names for the columns of ``X`` in messages, where it has none of its own.
    feature_names: Sequence[Any] | None = None
    #: False where ``y`` only stands in for a target that each bag makes for itself.
    has_own_target = True
    #: The keyword for weights, where a host has its own; otherwise it suits the learner.
    weight_name = ""

    def __init__(self, name: Output, nuisance: Nuisance, rows: Indices | None = None) -> None:
        self.name, self.rows = name, rows
        self.X, self.y, self.mask = nuisance.X, nuisance.y, nuisance.train
        self.predict_on, self.weights = nuisance.predict_on, nuisance.sample_weight
        #: The other arguments of the learner's ``fit``.
        self.params = dict(nuisance.params or {})
        weights = (
            self.params.get(keyword := weight_argument(nuisance.learner)) if self.params else 0
        )
        if _has_rows(weights, len(self.y)):
            self.weights = np.asarray(self.params.pop(keyword))
        self.classes: Array | None = None
        self.width: tuple[int, ...] = self.y.shape[1:]
        if nuisance.method == "predict_proba":
            self.y, self.classes = _labels(name, self.y, self.mask)
            self.width = () if len(self.classes) == 2 else (len(self.classes),)
        self._take(nuisance.learner)
        #: The rare sets among this fit's rows, if bags are topped up.
        self.rare_sets: list[RareSet] = []
        #: ``features`` as a stand-in takes them, checked once for all bags.
        self.tables: list[Table] = []

    def _take(self, learner: Any) -> None:
        self.learner = Learner(learner, gives_labels=self.classes is None)
        self.learner.refusal = "params for its fit" if self.params else ""
        several = (len(self.predict_on),) if isinstance(self.predict_on, list) else ()
        self.shapes = {self.name: self.width + several}
        self.minds_order = self.learner.minds_order

    def with_learner(self, name: Output, learner: Any, y: Array, predict_on: Any) -> "Fit":
        """The same task for another learner."""
        fit = copy.copy(self)
        fit.name, fit.y, fit.predict_on, fit.weight_name = name, y, predict_on, ""
        fit._take(learner)
        return fit

    @property
    def parts(self) -> list["Fit"]:  # type: ignore[override]
        return [self]

    pooled = nuisances = parts  # type: ignore[assignment]

    @property
    def inputs(self) -> tuple[Any, ...]:
        """All that decides this fit's predictions on a bag."""
        data = self.y, self.mask, self.rows, self.weights, self.X, self.predict_on, self.params
        return self.learner.template, self.classes, *data

    @property
    def training_rows(self) -> Indices:
        usable = np.ones(len(self.y), dtype=bool) if self.mask is None else self.mask
        if self.weights is not None:
            usable = usable & (np.reshape(self.weights, (len(usable), -1)) != 0).any(axis=1)
        return np.flatnonzero(usable)

    def in_pooled_rows(self, sets: Sequence[RareSet]) -> list[RareSet]:
        """Sets of this fit's own rows, as positions among all rows."""
        return [
            item if self.rows is None else item._replace(rows=self.rows[item.rows]) for item in sets
        ]

    @property
    def features(self) -> list[Any]:
        """``X``, and then whatever is predicted on instead."""
        given = self.predict_on
        return [self.X, *(given if isinstance(given, list) else [] if given is None else [given])]

    @property
    def is_pairwise(self) -> bool:
        return self.learner.is_pairwise and shape_of(self.X) == (len(self.y),) * 2

    def _rows_of(self, X: Any, rows: Indices, model: Any, bag: Bag) -> Any:
        if self.is_pairwise:  # a precomputed kernel keeps the columns of the training rows
            return _safe_indexing(take_rows(X, rows), bag.shared["columns", id(model)], axis=1)
        if isinstance(model, StandIn) or (bag.quick and type(model) is Pipeline):
            for table in (table for table in self.tables if table.given is X):
                if isinstance(model, StandIn):
                    return Rows(table, rows)
                X = X if table.values is None else table.values  # behind scalers
        return take_rows(X, rows)

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        if self.on_any_bag and bag.quick and len(test):
            rows = self._usable(train)
            if len(rows) and not self._has_one_class(self.y[rows]):
                count = self.learner.members_in(bag, self.name) or self.learner.n_members
                # The longer way, below, leaves a failure to scikit-learn.
                with suppress(Exception), bag.blaming(self.name, self.learner.template):
                    values = self.on_any_bag(rows, test, count, bag.seed())
                    return {self.name: values if self.width else values[:, -1]}
        return {self.name: self.predict(bag, self.train(bag, train), test)}

    def _usable(self, rows: Indices) -> Indices:
        return rows if self.mask is None else rows.compress(self.mask.take(rows))

    def _has_one_class(self, target: Array) -> bool:
        return self.classes is not None and bool((target == target[0]).all())

    def train(
        self,
        bag: Bag,
        rows: Indices,
        *,
        X: Any = None,
        y: Any = None,
        weights: Any = None,
        feeds: bool = False,
        within: Indices | None = None,
    ) -> Any:
        """The learner, fitted on ``rows``.

        ``X``, ``y`` and ``weights``, for all rows, replace the nuisance's own. Pass ``feeds=True``
        if the predictions feed another fit: an ensemble then keeps its size. If ``rows`` are a part
        of the rows ``within``, they are topped up from those as a bag is from the data.
        """
        if within is None or not self.rare_sets:
            return self._train(bag, rows, X, y, weights, feeds)
        for count in range(_MOST_BORROWED):
            with suppress(LearnerError):
                part = borrowed(rows, within, self.rare_sets, count)
                return self._train(bag, part, X, y, weights, feeds)
        part = borrowed(rows, within, self.rare_sets, _MOST_BORROWED)
        return self._train(bag, part, X, y, weights, feeds)

    def _train(self, bag: Bag, rows: Indices, X: Any, y: Any, weights: Any, feeds: bool) -> Any:
        rows = self._usable(np.sort(rows) if self.learner.ordered_by else rows)
        target = (self.y if y is None else y)[rows]
        weights = self.weights if weights is None else weights
        seed = bag.seed()
        with bag.blaming(self.name, self.learner.template), recording(bag.records[self.name]):
            if not len(rows):
                raise ValueError("none of its training rows is in the bag")
            if has_one_class := self._has_one_class(target):
                bag.tally[ONE_CLASS] = 1
                model = _one_class_model(target)
            else:
                count = self.learner.members_in(bag, self.name, feeds)
                model = self.learner.fresh(seed, count, bag.one_thread, bag.quick)
            bag.shared["columns", id(model)] = rows
            if not has_one_class:
                features = self._rows_of(self.X if X is None else X, rows, model, bag)
                self._fit(model, features, target, None if weights is None else weights[rows], rows)
        if bag.keeps_models:
            # A nuisance's own fit comes before any preliminary fit of the same learner.
            bag.models.setdefault(self.name, model)
        return model

    def _fit(self, model: Any, X: Any, y: Array, weights: Any, rows: Indices) -> None:
        name = self.weight_name or weight_argument(model)
        params = {
            key: take_rows(value.tocsr() if sparse.issparse(value) else value, rows)
            if _has_rows(value, len(self.y))
            else value
            for key, value in self.params.items()
        }
        model.fit(X, y, **params, **({} if weights is None else {name: weights}))

    def predict(self, bag: Bag, model: Any, rows: Indices, *, X: Any = None) -> Floats:
        if X is not None or not isinstance(self.predict_on, list):
            X = next(each for each in (X, self.predict_on, self.X) if each is not None)
            return self._predict(bag, model, self._rows_of(X, rows, model, bag), rows)
        tables = self.predict_on
        are_arrays = all(isinstance(X, np.ndarray) for X in tables) and not self.is_pairwise
        if self.learner.n_members and tables[1:] and are_arrays:
            # A stand-in may fit its members anew for each call.
            stacked = np.vstack([table[rows] for table in tables])
            values = self._predict(bag, model, stacked, np.tile(rows, len(tables)))
            return np.stack(np.split(values, len(tables)), axis=-1)
        return np.stack([self.predict(bag, model, rows, X=table) for table in tables], axis=-1)

    def _predict(self, bag: Bag, model: Any, features: Any, rows: Indices) -> Floats:
        if not len(rows):
            return np.empty((0, *self.width))
        with bag.blaming(self.name, self.learner.template), recording(bag.records[self.name]):
            values = np.asarray(self._output(model, features, len(rows)), dtype=np.float64)
            return finite(values.reshape(len(rows), *self.width))

    def _output(self, model: Any, features: Any, n_rows: int) -> Any:
        if self.classes is None:
            return model.predict(features)
        return _probabilities(model, features, self.classes, n_rows)


def _has_rows(value: Any, n_rows: int) -> bool:
    is_sequence = hasattr(value, "shape") or isinstance(value, list | tuple | range)
    return is_sequence and shape_of(value)[:1] == (n_rows,)


def finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ValueError(f"{(~np.isfinite(values)).sum()} of its predictions are not finite")
    return values


def _labels(name: Output, y: Array, train: Mask | None) -> tuple[Array, Array]:
    """``y`` as a vector, with 0/1 labels as integers, and the classes of its training rows."""
    if y.size != len(y):
        raise ValueError(f"The classifier {name!r} needs one label per row, got shape {y.shape}.")
    y = y.ravel()
    known = ~pd.isna(y)
    classes = np.unique(y[known if train is None else train])
    if len(classes) < 2:  # the other rows then tell which of its probabilities is wanted
        classes = np.unique(y[known])
    if set(classes.tolist()) <= {0, 1}:
        return (np.where(known, y, 0) == 1).astype(np.int64), np.array([0, 1])
    if len(classes) < 2:
        raise ValueError(f"The classifier {name!r} has only the label {classes[0]} to learn.")
    return y, classes


def _one_class_model(labels: Array) -> Any:
    from sklearn.dummy import DummyClassifier

    return DummyClassifier().fit(np.zeros((len(labels), 1)), labels)


def _probabilities(model: Any, X: Any, classes: Array, n_rows: int) -> Array:
    values = np.asarray(model.predict_proba(X))
    if len(values) == 1:  # a known propensity, which EconML lets stand for all rows
        values = np.repeat(values, n_rows, axis=0)
    if values.shape[1] != len(classes):
        # The bag lacked a class, which therefore gets probability 0.
        seen, values = values, np.zeros((len(values), len(classes)))
        values[:, np.searchsorted(classes, model.classes_)] = seen
    return values[:, 1] if len(classes) == 2 else values
