"""One bag's fits. A step trains on the bag and predicts for the rows left out of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from crossbag._types import Array, Floats, Indices, Mask, Predictions
from crossbag.fast.forests._quick import QuickForest, RankedRows, ranks_of, route_of
from crossbag.fast.forests._recognition import find_forest
from crossbag.fast.kernel import Ranks
from crossbag.learners import _scarce
from crossbag.learners._bag import Bag, Tally
from crossbag.learners._learner import Learner, weight_argument
from crossbag.learners._limits import Limits, asks_beyond, held, limits_of
from crossbag.learners._nuisance import Nuisance, take_rows
from crossbag.learners._scarce import Scarce, with_scarce_rows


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
    #: What this step computed otherwise in the release that wrote version-1 checkpoints.
    corrected = ""
    #: Whether the order of its training rows could matter.
    minds_order = True

    @abstractmethod
    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        """Learn from the ``train`` rows and predict for the ``test`` rows."""


class Fitted(NamedTuple):
    model: Any
    rows: Indices
    limits: Limits | None


class Fit(Step):
    """The plain step: one learner, whose predictions are pooled directly."""

    #: Names for the columns of ``X`` in messages, where it has none of its own.
    feature_names: Sequence[Any] | None = None
    #: False where ``y`` only stands in for a target that each bag makes for itself.
    has_own_target = True
    #: The keyword for weights, where a host has its own; otherwise it suits the learner.
    weight_name = ""

    def __init__(self, name: str, nuisance: Nuisance, rows: Indices | None = None) -> None:
        self.name, self.rows = name, rows
        self.learner = Learner(nuisance.learner)
        self.X, self.y, self.mask = nuisance.X, nuisance.y, nuisance.train
        self.predict_on, self.weights = nuisance.predict_on, nuisance.sample_weight
        self.classes: Array | None = None
        self.width: tuple[int, ...] = self.y.shape[1:]
        if nuisance.method == "predict_proba":
            self.y, self.classes = _labels(name, self.y)
            self.width = () if len(self.classes) == 2 else (len(self.classes),)
        elif self.learner.n_trees and is_classifier(nuisance.learner):
            self.learner.n_trees = 0  # a majority vote is not a mean of trees
        several = (len(self.predict_on),) if isinstance(self.predict_on, list) else ()
        self.shapes = {name: self.width + several}
        self.is_held = not (
            self.classes is not None
            or _scarce.is_bounded(self.learner.template)
            or asks_beyond(self.X, self.predict_on)
        )
        self.minds_order = find_forest(self.learner.template) is not self.learner.template
        self.limits = limits_of(self.y) if self.is_held else None
        #: The scarce sets among this fit's rows, once the sampler has asked for them.
        self.scarce: list[Scarce] = []
        #: The rows with a far-out feature, if their predictions are held.
        self.is_far_out: Mask | None = None
        #: ``X`` as the kernel wants it, once it has been asked for.
        self.ranks: Ranks | None = None

    @property
    def parts(self) -> list["Fit"]:  # type: ignore[override]
        return [self]

    pooled = parts  # type: ignore[assignment]

    @property
    def inputs(self) -> tuple[Any, ...]:
        """All that decides this fit's predictions on a bag."""
        data = self.y, self.mask, self.rows, self.weights, self.X, self.predict_on
        return self.learner.template, self.classes, *data

    @property
    def training_rows(self) -> Indices:
        usable = np.ones(len(self.y), dtype=bool) if self.mask is None else self.mask
        if self.weights is not None:
            usable = usable & (np.reshape(self.weights, (len(usable), -1)) != 0).any(axis=1)
        return np.flatnonzero(usable)

    def find_scarce(self, largest: int, known: dict[Any, Any]) -> list[Scarce]:
        """The sets of rows that every bag needs some of. ``known`` is shared among the fits."""
        rows, learner = self.training_rows, self.learner.template
        found = list(self._scarce_targets(rows))
        if not _scarce.is_bounded(learner):
            key = id(self.X), rows.tobytes(), _scarce.reads_levels(learner)
            if key not in known:
                sets = _scarce.in_covariates(self.X, rows, self.feature_names, key[2], largest)
                known[key] = [item for item in sets if len(item.rows) > 1]
            found += known[key]
        if self.is_held:
            if ("far out", id(self.X)) not in known:
                known["far out", id(self.X)] = _scarce.far_out_rows(self.X, len(self.y))
            self.is_far_out = known["far out", id(self.X)]
        self.scarce = [item for item in found if len(item.rows) <= largest]
        return found

    def rank_features(self, known: dict[Any, Any]) -> None:
        """Code a forest's features once for all bags. ``known`` is shared among the fits."""
        if self.learner.n_trees and find_forest(self.learner.template) is self.learner.template:
            if ("ranks", id(self.X)) not in known:
                known["ranks", id(self.X)] = ranks_of(self.X)
            self.ranks = known["ranks", id(self.X)]

    def _rows_of(self, X: Any, rows: Indices, model: Any) -> Any:
        if self.ranks is not None and X is self.X and isinstance(model, QuickForest):
            return RankedRows(self.ranks, rows)
        return take_rows(X, rows)

    def _scarce_targets(self, rows: Indices) -> Iterator[Scarce]:
        neighbours = getattr(self.learner.template, "n_neighbors", None) or 0
        enough = max(_scarce.ENOUGH_ROWS, neighbours)
        yield Scarce(rows, enough, f"training data for {self.name!r}")
        least = _scarce.rows_per_class(self.learner.template)
        for label in self.classes if self.classes is not None and self.has_own_target else ():
            members = rows[self.y[rows] == label]
            # Of two events, one would be in the bag just when the other is out, and so tell on it.
            if len(members) > (1 if self.width else 2):
                yield Scarce(
                    members,
                    _scarce.ENOUGH_OF_A_CLASS,
                    f"class {label} for {self.name!r}",
                    at_least=least,
                )

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        return {self.name: self.predict(bag, self.train(bag, train), test)}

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
    ) -> Fitted:
        """Fit on ``rows``. ``X``, ``y`` and ``weights``, for all rows, replace the nuisance's own.

        Pass ``feeds=True`` if the predictions feed another fit: a forest then keeps its size.
        If ``rows`` are a part of the rows ``within``, they borrow the scarce ones that they lack.
        """
        if within is not None and self.scarce:
            rows = with_scarce_rows(rows, within, self.scarce, len(self.y))
        if self.mask is not None:
            rows = rows[self.mask[rows]]
        target = (self.y if y is None else y)[rows]
        weights = self.weights if weights is None else weights
        seed = bag.seed()
        with bag.blaming(self.name, self.learner.template, lambda: self._difference(rows)):
            if not len(rows):
                raise ValueError("none of its training rows is in the bag")
            if self.classes is not None and (target == target[0]).all():
                bag.tally[Tally.ONE_CLASS] = 1
                model = _one_class_model(target)
            else:
                n_trees = bag.trees.in_a_bag(self.name, self.learner.n_trees, feeds)
                model = self.learner.fresh(seed, n_trees, bag.one_thread, bag.trees.by_kernel)
                features = self._rows_of(self.X if X is None else X, rows, model)
                self._fit(model, features, target, None if weights is None else weights[rows], rows)
                if n_trees:
                    bag.tally[Tally.ROUTE + route_of(model)] = 1
        if bag.models is not None:
            # A nuisance's own fit comes before any preliminary fit of the same learner.
            bag.models.setdefault(self.name, model)
        return Fitted(model, rows, limits_of(y) if self.is_held and y is not None else self.limits)

    def _fit(self, model: Any, X: Any, y: Array, weights: Any, rows: Indices) -> None:
        name = self.weight_name or weight_argument(model)
        model.fit(X, y, **({} if weights is None else {name: weights}))

    def predict(self, bag: Bag, fitted: Fitted, rows: Indices, *, X: Any = None) -> Floats:
        if X is not None or not isinstance(self.predict_on, list):
            X = next(each for each in (X, self.predict_on, self.X) if each is not None)
            return self._predict(bag, fitted, self._rows_of(X, rows, fitted.model), rows)
        tables = self.predict_on
        if self.learner.n_trees and tables[1:] and all(isinstance(X, np.ndarray) for X in tables):
            # The kernel grows its trees anew for each call.
            stacked = np.vstack([table[rows] for table in tables])
            values = self._predict(bag, fitted, stacked, np.tile(rows, len(tables)))
            return np.stack(np.split(values, len(tables)), axis=-1)
        return np.stack([self.predict(bag, fitted, rows, X=table) for table in tables], axis=-1)

    def _predict(self, bag: Bag, fitted: Fitted, features: Any, rows: Indices) -> Floats:
        if not len(rows):
            return np.empty((0, *self.width))
        with bag.blaming(self.name, self.learner.template, lambda: self._difference(fitted.rows)):
            if self.classes is None:
                values = fitted.model.predict(features)
            else:
                values = _probabilities(fitted.model, features, self.classes)
            values = finite(np.asarray(values, dtype=np.float64).reshape(len(rows), *self.width))
        if fitted.limits is None:
            return values
        low, high = fitted.limits
        if self.is_far_out is not None:
            # A far-out row has no use for the margin: it is there that learners run wild.
            margin = np.multiply.outer(
                self.is_far_out[rows], np.nan_to_num(high - low, posinf=0) / 3
            )
            low, high = low + margin, high - margin
        return held(bag, self.name, values, (low, high))

    def _difference(self, rows: Indices) -> str:
        """How the rows of a failed fit differ from the whole data, and what to do."""
        everyone = self.training_rows
        facts = [f"It had {len(rows):,} of its {len(everyone):,} training rows"]
        for label in self.classes if self.classes is not None and self.has_own_target else ():
            have, exist = ((self.y[part] == label).sum() for part in (rows, everyone))
            facts.append(f"{have:,} of {exist:,} with class {label}")
        sets = _scarce.in_covariates(self.X, everyone, self.feature_names, "any", len(everyone))
        lacked = [item for item in sets if not np.isin(item.rows, rows).any()]
        facts += [f"0 of {len(item.rows)} with {item.label}" for item in lacked[:3]]
        return (
            f"{', '.join(facts)}. If the learner fits on the whole data, raise rho so that a bag "
            "holds more, merge rare levels, or keep a variable balanced with CrossBag(strata=...)."
        )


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
