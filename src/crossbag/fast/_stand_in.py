"""What every fast path has in common.

A fast path is a set of stand-ins. A stand-in is a subclass of one of scikit-learn's learners, with
the same name and parameters, so it can take that learner's place in a Pipeline, a search or a
stack. ``StandIn.fit`` is the only way to compiled code, and takes it only if all of these hold:

1. scikit-learn's own validation accepts the parameters, and the stand-in knows each of them.
2. ``refusal`` finds nothing in their values, or in the data, that the path does not serve.
3. Settings of these kinds have passed a comparison in this run, which the ``Permit`` records.

Otherwise, and after any exception, the fit is scikit-learn's own, with its errors and warnings.
"""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from sklearn.base import clone

from crossbag._types import Array, Floats, Indices
from crossbag.fast import _settings
from crossbag.fast._features import Rows, Table, flattened, is_finite
from crossbag.fast._permit import Heard, Permit, TrialPhase, describe, listening, note_route, repeat

#: Takes the rows to train on, the rows to predict, a count of members and a seed. Gives one column
#: for a regressor, and one for each class of a classifier. Of two classes it may omit the first.
OnAnyBag = Callable[[Indices, Indices, int, int], Floats]

DISAGREES = "the fast path does not agree: {}"


class Unserved(Exception):
    """A refusal that shows only once a fit is under way. The message says why."""


class Unsolved(Exception):
    """A solver has failed. During the comparisons, that counts as a mismatch."""


class StandIn:
    """The first base of a stand-in. Its last base is the class that it stands in for."""

    #: The path's name in reports.
    route: ClassVar[str]
    #: The parameters whose meaning is known. A later release of scikit-learn may have others.
    known: ClassVar[frozenset[str]]
    #: If the prediction is a mean of independent members, the parameter that counts them.
    members: ClassVar[str] = ""
    #: Whether it is an ensemble of trees, whose random numbers are not scikit-learn's.
    grows_trees: ClassVar[bool] = False
    #: Whether the features may hold NaN.
    takes_nan: ClassVar[bool] = False
    #: How many of a run's fits are compared with scikit-learn's, for each set of parameters.
    comparisons: ClassVar[int] = 2

    permit: Permit | None = None
    is_quick_ = False
    #: Set by ``fit_quickly`` if the solver reached ``max_iter``, of which scikit-learn warns.
    stops_short = False
    _answering: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        if not issubclass(original := cls.__bases__[-1], StandIn):
            cls.__name__ = original.__name__  # for messages; pickle goes by __qualname__
        super().__init_subclass__(**options)

    def __sklearn_clone__(self) -> Any:
        plain = copy.copy(self)
        plain.__class__ = type(self).__bases__[-1]
        fresh = clone(plain)
        fresh.__class__, fresh.permit = type(self), self.permit
        return fresh

    # What a path provides

    def refusal(self, X: Rows, y: Array, weights: Floats | None) -> str:
        """Why this fit is left to scikit-learn, or "". What is not recognised must be refused.

        Already checked: the parameters are valid and known; ``X`` is dense, numeric and finite;
        ``y`` is a finite vector, of at least two class labels for a classifier; the weights are
        finite, not negative and not all zero.
        """
        raise NotImplementedError

    def fit_quickly(self, X: Rows, y: Array, weights: Floats | None) -> None:
        """A classifier has its ``classes_`` by now, and ``y`` holds positions among them."""
        raise NotImplementedError

    def predict_quickly(self, points: Array) -> Floats:
        """A regressor's predictions, or a classifier's probabilities with one column per class."""
        raise NotImplementedError

    def for_comparison(self) -> dict[str, Any]:
        """After ``fit_quickly``: the changes with which the original repeats or shortens it."""
        raise NotImplementedError

    def mismatch(self, theirs: Any, X: Rows, y: Array, weights: Floats | None) -> str:
        """How ``theirs``, the original after those changes and the same fit, differs; or "".

        Here ``y`` holds the labels as they were given.
        """
        raise NotImplementedError

    # What a mean of members provides too

    @staticmethod
    def with_members(learner: Any, count: int) -> dict[str, Any]:
        """The parameters that make ``learner`` a mean of ``count``."""
        raise NotImplementedError

    @staticmethod
    def members_to_compare(learner: Any) -> int:
        """The fewest with which scikit-learn still gives all its errors and warnings."""
        raise NotImplementedError

    @staticmethod
    def work_per_member(learner: Any, n_train: float, n_test: float, n_features: int) -> float:
        """The cost of one, in values looked at. Infinite if unknown."""
        raise NotImplementedError

    def on_any_bag(
        self, X: Rows, y: Array, weights: Floats | None, points: Table, classes: Array | None
    ) -> OnAnyBag | None:
        """Optional: fit and predict for any subset of ``X``, in one call.

        It must give what ``fit`` and ``predict`` would. ``y`` and ``weights`` are for all rows.
        ``classes`` are those of ``X``'s rows, or None for a regressor.
        """
        return None

    # The way in

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **others: Any) -> Any:
        weighted = {} if sample_weight is None else {"sample_weight": sample_weight}
        self._given = Rows.of(X), y, others | weighted
        self.is_quick_, self.stops_short, self._answering = False, False, None
        try:
            reason = f"fit takes {', '.join(others)}" if others else self._try(y, sample_weight)
            heard = [] if reason else self._warnings()
        except Exception as error:
            reason = self._give_up(error)
        note_route(f"scikit-learn ({reason})" if reason else self.route)
        if not reason:
            repeat(heard)
            return self
        if self.permit is not None and self.permit.phase is TrialPhase.PARTS:
            self.permit.refusals.add(reason)
        return self._fit_as_original()

    def why_not(self, X: Rows, y: Array, weights: Array | None) -> str:
        """``refusal``, between the checks that all paths share."""
        permit, settings = self.permit, _settings.read(self)
        if permit is None or permit.fault:
            return "no comparison has passed"
        if not settings.is_valid:
            permit.withdraw("scikit-learn refuses one of its settings")
            return "an invalid parameter"
        if settings.unknown:
            return f"the unknown parameter {settings.unknown}"
        if hasattr(self, "_skl_callbacks"):
            return "callbacks"
        if reason := self._unusual(X, y, weights) or self.refusal(X, y, _as_floats(weights)):
            return reason
        if permit.phase is not TrialPhase.PARTS and not permit.passed >= settings.kinds:
            return "settings that were not compared on the first bags"
        return ""

    def _try(self, y: Any, sample_weight: Any) -> str:
        """Fit quickly, and compare if that is due. Gives any reason not to use the fit."""
        rows, target = self._given[0], flattened(np.asarray(y))
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if reason := self.why_not(rows, target, weights):
            return reason
        permit, weights = self.permit, _as_floats(weights)
        assert permit is not None and rows.table.values is not None
        if permit.phase is TrialPhase.WHOLE and self.grows_trees:
            # Other trees would hide a fault in chance. So the composite sees a stand-in, and is
            # answered by scikit-learn's trees.
            self._answering = self._fitted_original()
        self.is_quick_, self.n_features_in_ = True, rows.table.values.shape[1]
        if rows.table.names is not None:
            self.feature_names_in_ = rows.table.names
        self.fit_quickly(rows, self._encoded(target), weights)
        if permit.phase is TrialPhase.PARTS:
            self._compare(permit, rows, target, weights)
        return permit.fault

    def _compare(self, permit: Permit, rows: Rows, y: Array, weights: Floats | None) -> None:
        parameters = self.get_params(deep=False)  # type: ignore[attr-defined]
        seedless = {k: v for k, v in parameters.items() if k not in ("random_state", "cv")}
        key = f"{type(self).__name__} {seedless}"
        if permit.compared[key] >= self.comparisons:
            return
        with listening() as heard:
            theirs = self._fitted_original(**self.for_comparison())
        with listening():
            difference = self.mismatch(theirs, rows, y, weights)
        if difference := permit.note_warnings(type(self), heard, self.stops_short) or difference:
            permit.withdraw(DISAGREES.format(difference))
        else:
            permit.compared[key] += 1
            permit.passed |= _settings.read(self).kinds

    def _warnings(self) -> list[Heard]:
        """What scikit-learn would have said of this fit, in the words that it used before."""
        permit, cls = self.permit, type(self)
        assert permit is not None
        if not self.stops_short:
            return permit.standing.get(cls, [])
        if cls not in permit.unconverged:
            with listening() as heard:
                self._fitted_original(**self.for_comparison())
            permit.note_warnings(cls, heard, stops_short=True)
            return heard
        return permit.standing.get(cls, []) + permit.unconverged[cls]

    def _give_up(self, error: Exception) -> str:
        is_ours = isinstance(error, Unserved | Unsolved)
        reason = str(error) if is_ours else f"the fast path failed with {describe(error)}"
        if self.permit is not None and not isinstance(error, Unserved):
            self.permit.withdraw(DISAGREES.format(reason) if is_ours else reason)
        return reason

    def original(self, **changes: Any) -> Any:
        """An unfitted learner of the user's own class, with these parameters changed."""
        parameters = self.get_params(deep=False)  # type: ignore[attr-defined]
        return type(self).__bases__[-1](**(parameters | changes))

    def _fitted_original(self, **changes: Any) -> Any:
        # A lasso may centre or weight its input in place, and a generator would move on.
        rows, y, others = self._given
        model, X, y, others = copy.deepcopy((self.original(**changes), rows.given, y, others))
        return model.fit(X, y, **others)

    def _fit_as_original(self) -> Any:
        if self.is_quick_:  # or a warm start would begin at what the quick fit left
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
        (rows, y, others), self._answering = vars(self).pop("_given"), None
        return super().fit(rows.given, y, **others)  # type: ignore[misc]

    def answer(self, method: str, X: Any, quickly: Callable[[Array], Array]) -> Any:
        """What scikit-learn's ``method`` gives at ``X``. Unusual points are left to that."""
        rows = Rows.of(X)
        if self._answering is not None:
            return getattr(self._answering, method)(rows.given)
        if self.is_quick_:
            try:
                if self.reads(rows, self.n_features_in_, getattr(self, "feature_names_in_", None)):
                    return quickly(rows.values)
            except Exception as error:
                note_route(f"scikit-learn ({self._give_up(error)})")
            self._fit_as_original()
        return getattr(super(), method)(rows.given)

    # The data that all paths take

    def reads(self, points: Rows, width: int, names: Array | None) -> bool:
        """Whether a model that was fitted on such features takes ``points`` as they are."""
        table = points.table
        return (
            table.values is not None
            and table.values.shape[1] == width
            and (table.names is names or np.array_equal(table.names, names))  # type: ignore[arg-type]
            and self._is_readable(points)
        )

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
        return self._unusual_target(y)

    def _unusual_target(self, y: Array) -> str:
        return (
            "" if y.dtype.kind in "biuf" and is_finite(y) else "a target that is no finite number"
        )

    def _encoded(self, y: Array) -> Array:
        return y


def _as_floats(weights: Array | None) -> Floats | None:
    return None if weights is None else weights.astype(np.float64, copy=False)


def _has_no_infinity(values: Array) -> bool:
    """Trees read their features in single precision, where a large number is infinite too."""
    return not (np.abs(values, dtype=np.float64) > np.finfo(np.float32).max).any()


class RegressorStandIn(StandIn):
    def predict(self, X: Any) -> Any:
        return self.answer("predict", X, self.predict_quickly)


class ClassifierStandIn(StandIn):
    classes_: Array

    def predict_proba(self, X: Any) -> Any:
        return self.answer("predict_proba", X, self.predict_quickly)

    def predict(self, X: Any) -> Any:
        return self.answer("predict", X, self.labels_quickly)

    def labels_quickly(self, points: Array) -> Array:
        return self.classes_[self.predict_quickly(points).argmax(axis=1)]  # type: ignore[no-any-return]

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
