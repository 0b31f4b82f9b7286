"""What every fast path has in common.

A fast path is a set of stand-ins. A stand-in is a subclass of one of scikit-learn's learners, with
the same parameters, so it can take that learner's place in a Pipeline, a search or a stack. It
answers three questions:

1. ``refusal``: do I serve these parameters and this data, and if not, why? Whatever it does not
   serve goes to scikit-learn's own ``fit``, which also gets to refuse bad input.
2. ``fit_quickly`` and ``predict_quickly``: what do I predict from these rows? What depends on the
   features alone is computed once per run, through ``Table.prepared``.
3. ``mismatch``: does the user's own learner agree? It is asked on the first bags of each run.
"""

import importlib.util
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import validate_data

from crossbag._types import Array, Floats, Indices
from crossbag.fast._features import Rows, Table, is_finite

#: Takes the rows to train on, the rows to predict, a count of members and a seed. Gives one column
#: for a regressor, and one for each class of a classifier. Of two classes it may omit the first.
OnAnyBag = Callable[[Indices, Indices, int, int], Floats]


@dataclass
class Record:
    """What the stand-ins inside one fit have to report."""

    #: Whether to compare them with the user's own learners.
    compares: bool = False
    #: Each route that ran, with its reason if that is scikit-learn's.
    routes: set[str] = field(default_factory=set)
    #: How often each set of parameters has been compared, and the first difference found.
    compared: Counter[str] = field(default_factory=Counter)
    mismatch: str = ""


_record: ContextVar[Record | None] = ContextVar("record", default=None)


@contextmanager
def recording(record: Record) -> Iterator[Record]:
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)


def own_route(reason: str) -> str:
    return f"scikit-learn ({reason})"


@cache
def why_not_compiled() -> str:
    if importlib.util.find_spec("numba") is None:
        return "Numba is not installed"
    return "" if os.environ.get("NUMBA_DISABLE_JIT", "0") == "0" else "NUMBA_DISABLE_JIT is set"


class StandIn:
    """The first base of a stand-in. Its last base is the class that it stands in for."""

    #: The path's name in reports.
    route: ClassVar[str]
    #: If the prediction is a mean of independent members, the parameter that counts them.
    members: ClassVar[str] = ""
    #: Whether the features may hold NaN.
    takes_nan: ClassVar[bool] = False
    #: How many of a run's fits are compared with scikit-learn's, for each set of parameters.
    comparisons: ClassVar[int] = 2

    @staticmethod
    def with_members(learner: Any, count: int) -> dict[str, Any]:
        """For a mean of members: the parameters that make ``learner`` a mean of ``count``."""
        raise NotImplementedError

    @staticmethod
    def work_per_member(learner: Any, n_train: float, n_test: float, n_features: int) -> float:
        """For a mean of members: the cost of one, in values looked at. Infinite if unknown."""
        raise NotImplementedError

    def refusal(self, X: Rows, y: Array, weights: Floats | None) -> str:
        """Why this fit is left to scikit-learn, or "". What is not recognised must be refused.

        Already checked: ``X`` is dense, numeric and finite; ``y`` is a finite vector, of at least
        two class labels for a classifier; the weights are finite, not negative and not all zero.
        """
        raise NotImplementedError

    def fit_quickly(self, X: Rows, y: Array, weights: Floats | None) -> None:
        """A classifier has its ``classes_`` by now, and ``y`` holds positions among them."""
        raise NotImplementedError

    def predict_quickly(self, points: Array) -> Floats:
        """A regressor's predictions, or a classifier's probabilities with one column per class."""
        raise NotImplementedError

    def mismatch(self, X: Rows, y: Array, weights: Floats | None) -> str:
        """After ``fit_quickly``: how ``original()`` differs on these rows, or "" if it agrees.

        Here ``y`` holds the labels as they were given.
        """
        raise NotImplementedError

    def on_any_bag(
        self, X: Rows, y: Array, weights: Floats | None, points: Table
    ) -> OnAnyBag | None:
        """Optional, for a mean of members: fit and predict for any subset of ``X``, in one call.

        It must give what ``fit`` and ``predict`` would. ``y`` and ``weights`` are for all rows.
        """
        return None

    def original(self, **changes: Any) -> Any:
        """An unfitted learner of the user's own class, with these parameters changed."""
        parameters = self.get_params(deep=False)  # type: ignore[attr-defined]
        return type(self).__bases__[-1](**(parameters | changes))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **others: Any) -> Any:
        rows, target, record = Rows.of(X), np.asarray(y), _record.get() or Record()
        if target.ndim == 2 and target.shape[1] == 1:
            target = target[:, 0]  # as each of these learners does
        weights = None if sample_weight is None else np.asarray(sample_weight)
        reason = f"fit takes {', '.join(others)}" if others else self.why_not(rows, target, weights)
        self.is_quick_ = not reason
        record.routes.add(own_route(reason) if reason else self.route)
        if reason:
            others |= {} if sample_weight is None else {"sample_weight": sample_weight}
            return self.fit_as_original(rows.given, y, **others)
        self.n_features_in_ = rows.table.values.shape[1]  # type: ignore[union-attr]
        if rows.table.names is not None:
            self.feature_names_in_ = rows.table.names
        weights = None if weights is None else weights.astype(np.float64, copy=False)
        self.fit_quickly(rows, self._encoded(target), weights)
        if record.compares:
            self._compare(record, rows, target, weights)
        return self

    def why_not(self, X: Rows, y: Array, weights: Array | None) -> str:
        """``refusal``, after the checks that all paths share."""
        return self._unusual(X, y, weights) or self.refusal(
            X, y, None if weights is None else weights.astype(np.float64, copy=False)
        )

    def reads(self, points: Rows, width: int, names: Array | None) -> bool:
        """Whether a model that was fitted on such features takes ``points`` as they are."""
        table = points.table
        return (
            table.values is not None
            and table.values.shape[1] == width
            and (table.names is names or np.array_equal(table.names, names))  # type: ignore[arg-type]
            and self._is_readable(points)
        )

    def fit_as_original(self, X: Any, y: Any, **others: Any) -> Any:
        return super().fit(X, y, **others)  # type: ignore[misc]

    def points(self, X: Any) -> Array:
        """The features to predict at, as an array. What scikit-learn would refuse is refused."""
        rows = Rows.of(X)
        if self.reads(rows, self.n_features_in_, getattr(self, "feature_names_in_", None)):
            return rows.values
        finite = "allow-nan" if self.takes_nan else True
        points = validate_data(
            self, rows.given, reset=False, accept_sparse=True, ensure_all_finite=finite
        )
        return np.asarray(points.toarray() if hasattr(points, "toarray") else points)

    def _is_readable(self, rows: Rows) -> bool:
        return rows.table.prepared(_has_no_infinity if self.takes_nan else is_finite)

    def _unusual(self, rows: Rows, y: Array, weights: Array | None) -> str:
        if rows.table.values is None:
            return "features that are sparse or not numeric"
        if not self._is_readable(rows):
            return "features that are not finite"
        if y.ndim != 1 or len(y) != len(rows.indices):
            return "several outputs"
        if weights is not None and not (
            weights.shape == y.shape
            and weights.dtype.kind in "biuf"
            and weights.min() >= 0
            and 0 < weights.max() < np.inf
        ):
            return "negative or unusual weights"
        return self._unusual_target(y) or why_not_compiled()

    def _unusual_target(self, y: Array) -> str:
        return (
            "" if y.dtype.kind in "biuf" and is_finite(y) else "a target that is no finite number"
        )

    def _encoded(self, y: Array) -> Array:
        return y

    def _compare(self, record: Record, rows: Rows, y: Array, weights: Floats | None) -> None:
        parameters = self.get_params(deep=False)  # type: ignore[attr-defined]
        seedless = {k: v for k, v in parameters.items() if k not in ("random_state", "cv")}
        key = f"{type(self).__name__} {seedless}"
        if record.compared[key] < self.comparisons and not record.mismatch:
            record.compared[key] += 1
            try:
                self._validate_params()  # type: ignore[attr-defined]
                record.mismatch = self.mismatch(rows, y, weights)
            except Exception as error:
                record.mismatch = f"it raised {type(error).__name__}"


def _has_no_infinity(values: Array) -> bool:
    """Trees read their features in single precision, where a large number is infinite too."""
    return not (np.abs(values, dtype=np.float64) > np.finfo(np.float32).max).any()


class RegressorStandIn(StandIn):
    def predict(self, X: Any) -> Array:
        if not self.is_quick_:
            return super().predict(Rows.of(X).given)  # type: ignore[misc, no-any-return]
        return self.predict_quickly(self.points(X))


class ClassifierStandIn(StandIn):
    classes_: Array

    def predict_proba(self, X: Any) -> Array:
        if not self.is_quick_:
            return super().predict_proba(Rows.of(X).given)  # type: ignore[misc, no-any-return]
        return self.predict_quickly(self.points(X))

    def predict(self, X: Any) -> Array:
        if not self.is_quick_:
            return super().predict(Rows.of(X).given)  # type: ignore[misc, no-any-return]
        return self.classes_[self.predict_proba(X).argmax(axis=1)]  # type: ignore[no-any-return]

    def _unusual_target(self, y: Array) -> str:
        is_whole = y.dtype.kind == "f" and is_finite(y) and not (y % 1).any()
        is_text = y.dtype.kind == "O" and all(isinstance(label, str) for label in y)
        if not (y.dtype.kind in "biuU" or is_whole or is_text):
            return "a target that is no class label"
        if (y == y[0]).all():
            return "a single class"
        weighted = getattr(self, "class_weight", None)
        # scikit-learn has rules of its own for keys that are not the labels themselves.
        if isinstance(weighted, dict) and (y.dtype.kind in "UO" or set(weighted) - set(y.tolist())):
            return "class_weight with keys other than numeric labels"
        return ""

    def _encoded(self, y: Array) -> Array:
        if y.dtype.kind == "i" and y.min() == 0 and y.max() == 1:  # spares a sort
            self.classes_ = np.arange(2, dtype=y.dtype)
            return y
        self.classes_, codes = np.unique(y, return_inverse=True)
        return codes
