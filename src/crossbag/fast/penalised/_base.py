"""What penalised stand-ins share: checking parameters, giving up a fit, and comparing."""

import copy
from functools import cache
from typing import Any, ClassVar

import numpy as np
import sklearn

from crossbag._types import Array, Floats
from crossbag.fast._features import Rows, take_rows
from crossbag.fast._stand_in import StandIn

RELEASE = tuple(int(part) for part in sklearn.__version__.split(".")[:2])

#: The largest root mean squared gap between two models' predictions, over their SD. On NHEFS and
#: the 401(k) data a solver's ordinary tolerance is up to 0.007, and stopping early gives 0.04.
TOLERANCE = 0.015
#: Predictions may be constant, so their SD counts as at least this share of the target's.
LEAST_SPREAD = 0.01
#: The most rows to compare predictions at. This estimates a gap to within a few percent.
_COMPARED_ROWS = 2000

_PLAIN = (str, bool, int, float, type(None), np.generic)
_accepted: set[tuple[Any, ...]] = set()
#: A random search never repeats its parameters.
_MOST_REMEMBERED = 1000


class Unsolved(Exception):
    """A fit turned out to need scikit-learn. The message says why."""


class PenalisedStandIn(StandIn):
    route = "penalised solver"
    #: The parameters whose meaning is known. A later release of scikit-learn may have others.
    known: ClassVar[frozenset[str]]

    def solve(self, X: Array, y: Array, weights: Floats | None) -> None:
        """Set the fitted attributes, or raise ``Unsolved``. ``X`` may be the user's own array."""
        raise NotImplementedError

    def difference(self, X: Rows, y: Array, weights: Floats | None) -> str:
        """``mismatch``, for a fit that was solved here."""
        raise NotImplementedError

    def refusal(self: Any, X: Rows, y: Array, weights: Floats | None) -> str:
        if unknown := _parameter_names(self.__class__) - self.known:
            return f"the parameter {min(unknown)}"
        if not _has_valid_parameters(self):
            return "invalid parameters"
        if getattr(self, "verbose", 0) or hasattr(self, "_skl_callbacks"):
            return "verbose output or callbacks"
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            return "a warm start"
        return "metadata routing" if sklearn.get_config()["enable_metadata_routing"] else ""

    def fit_quickly(self, X: Rows, y: Array, weights: Floats | None) -> None:
        try:
            with np.errstate(all="ignore"):  # a result that is not finite raises Unsolved
                self.solve(X.values, y, weights)
            return
        except Unsolved as reason:
            self.is_quick_, self._unsolved = False, str(reason)
        labels = self.classes_[y] if hasattr(self, "classes_") else y
        self.fit_as_original(X.given, labels, sample_weight=weights)

    def mismatch(self, X: Rows, y: Array, weights: Floats | None) -> str:
        # A fit that was given up has shown nothing about the fits to come.
        return self.difference(X, y, weights) if self.is_quick_ else self._unsolved

    def fitted_original(self, X: Rows, y: Array, weights: Floats | None, **changes: Any) -> Any:
        # A lasso may centre or weight its input in place, even with copy_X=True.
        features, y, weights = copy.deepcopy((X.given, y, weights))
        return self.original(**changes).fit(features, y, sample_weight=weights)


@cache
def _parameter_names(cls: Any) -> frozenset[str]:
    return frozenset(cls._get_param_names())


def _has_valid_parameters(model: Any) -> bool:
    """scikit-learn's own check, remembered, since it takes as long as a small fit."""
    key: list[Any] = [type(model)]
    for name in _parameter_names(model.__class__):
        value = getattr(model, name)
        key.append(type(value))
        if name == "random_state" and isinstance(value, int | np.integer):
            key.append(0 <= value < 2**32)
        elif isinstance(value, _PLAIN):  # of anything else, scikit-learn checks the type alone
            key.append(value)
    if tuple(key) not in _accepted:
        try:
            model._validate_params()
        except (TypeError, ValueError):
            return False
        if len(_accepted) >= _MOST_REMEMBERED:
            _accepted.clear()
        _accepted.add(tuple(key))
    return True


def as_numbers(values: Any) -> Floats | None:
    """A parameter that lists numbers, as a vector. None if it is anything else, or empty."""
    if type(values) is np.ndarray:
        is_listed = values.ndim == 1 and (values.dtype.kind in "iu" or values.dtype == np.float64)
    else:
        is_listed = isinstance(values, list | tuple) and all(
            isinstance(value, int | float | np.integer) for value in values
        )
    return np.array(values, dtype=np.float64) if is_listed and len(values) else None


def compared_points(X: Rows) -> Floats:
    """Evenly spaced rows of the whole table, so that rows outside the bag count too."""
    values = X.table.values
    assert values is not None
    rows = np.linspace(0, len(values) - 1, min(len(values), _COMPARED_ROWS)).astype(np.intp)
    return np.asarray(take_rows(values, rows), dtype=np.float64)


def gap_in(
    what: str, ours: Floats, theirs: Floats, target_sd: float, tolerance: float = TOLERANCE
) -> str:
    """How far apart two sets of predictions are, or "" if within the tolerance.

    The last axis runs over rows. The other axes may run over a path, whose largest root mean
    squared gap is then set against its largest SD.
    """
    gap = np.sqrt(np.mean((ours - theirs) ** 2, axis=-1)).max()
    rounding = 1e-9 * np.abs(theirs).max() + np.finfo(np.float64).tiny
    spread = max(theirs.std(axis=-1).max(), LEAST_SPREAD * target_sd, rounding)
    return "" if gap <= tolerance * spread else f"{what} differ by {gap / spread:.2g} of their SD"
