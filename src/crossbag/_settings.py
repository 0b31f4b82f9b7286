"""``CrossBag``: the settings of a cross-bagged fit."""

import copy
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Literal, NoReturn

import numpy as np

from crossbag._checks import (
    check_count,
    check_fraction,
    check_positive,
    check_progress,
    check_random_state,
)
from crossbag._types import RandomStateLike


class _Unstated(float):
    """The default tolerance, told apart from the same number given by the user."""


DEFAULT_EPS_SE = _Unstated(0.1)


@dataclass(frozen=True, repr=False, eq=False)
class CrossBag:
    """Settings for cross-bagging: immutable, checked when made, reusable across estimators.

    Bags are added until two runs with different seeds would differ by ``eps`` or more, in any
    target, with probability at most ``delta``. The promise is asymptotic in the number of bags
    and is about the seed alone, not about sampling error.

    Parameters
    ----------
    eps : float or sequence of float, optional
        The tolerance in the estimate's units: one number, or one per target.
    delta : float, default 0.01
        The chance of a larger difference, jointly over all targets.
    eps_se : float, optional
        The tolerance as a fraction of each target's standard error; 0.1 if ``eps`` is not given.
    targets : "estimate", "interval" or callable
        "interval" adds both 95% confidence limits. A callable takes the fitted estimator and
        returns an array; it needs ``eps``.
    rho : float or "folds", default 0.5
        The share of units in a bag. "folds" is the share that the estimator's own K folds train
        on, (K - 1) / K.
    min_bags, max_bags : int, default 32 and 20,000
        Limits on the number of bags. Every row is also left out at least 5 times.
    n_bags : int, optional
        A fixed number of bags, with no stopping rule. Without a tolerance, nothing can be missed.
    random_state : int, Generator or RandomState, optional
        None takes an EconML estimator's own seed if set, else one draw from NumPy's global state.
    n_jobs : int, optional
        Workers, as in joblib. None honours ``joblib.parallel_config``.
    progress : "auto" or bool
        "auto" shows a bar once a run lasts 2 seconds in a terminal or notebook.
    checkpoint : path, optional
        A file to resume from and to save to.
    forest_path : bool, default True
        Grow a few of a random forest's trees in each bag instead of all of them.
    strata : array, or str or list of str, optional
        Further strata for the bags: one label per row or, in DoubleML, names of the data's columns.
    max_seconds : float, optional
        A time budget. A run that meets it ends with a fitted model and ``converged=False``.
    top_up : bool, default True
        Add a row of a rare level to a bag that has none, and the rows that a learner needs to run
        at all. False draws the paper's plain subsamples.
    fast_paths : bool, default True
        Fit forests, gradient boosting and penalised models with crossbag's quicker code, which is
        checked against the learner itself in each run. False fits your own learners throughout.
    """

    __module__ = "crossbag"

    eps: float | Sequence[float] | None = None
    delta: float = 0.01
    _: KW_ONLY
    eps_se: float | None = None
    targets: str | Callable[[Any], Any] = "estimate"
    rho: float | Literal["folds"] = 0.5
    min_bags: int = 32
    max_bags: int = 20_000
    n_bags: int | None = None
    random_state: RandomStateLike = None
    n_jobs: int | None = None
    progress: bool | str = "auto"
    checkpoint: str | os.PathLike[str] | None = None
    forest_path: bool = True
    strata: Any = None
    max_seconds: float | None = None
    top_up: bool = True
    fast_paths: bool = True

    def __post_init__(self) -> None:
        checked = self._checked_tolerance() | {
            "delta": check_fraction("delta", self.delta),
            "rho": _checked_rho(self.rho),
            "min_bags": check_count("min_bags", self.min_bags, 2),
            "max_bags": check_count("max_bags", self.max_bags, 2),
            "n_bags": None if self.n_bags is None else check_count("n_bags", self.n_bags, 2),
            "random_state": check_random_state(self.random_state),
            "strata": _checked_strata(self.strata),
        }
        if self.max_seconds is not None:
            checked["max_seconds"] = check_positive("max_seconds", self.max_seconds)
        if self.min_bags > self.max_bags:
            raise ValueError(f"min_bags={self.min_bags} exceeds max_bags={self.max_bags}.")
        if self.n_jobs is not None and check_count("n_jobs", self.n_jobs, -sys.maxsize) == 0:
            raise ValueError("n_jobs must not be 0. Use 1 for one worker or -1 for all cores.")
        check_progress(self.progress)
        for name in ("forest_path", "top_up", "fast_paths"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path or None, got {self.checkpoint!r}.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_tolerance(self) -> dict[str, Any]:
        named = isinstance(self.targets, str) and self.targets in ("estimate", "interval")
        if not named and not callable(self.targets):
            raise ValueError(
                f"targets must be 'estimate', 'interval' or a callable, got {self.targets!r}."
            )
        if self.eps is None:
            if callable(self.targets):
                raise ValueError("A callable in targets has no standard error, so it needs eps.")
            eps_se = DEFAULT_EPS_SE if self.eps_se is None else self.eps_se
            is_default = isinstance(eps_se, _Unstated)
            return {"eps_se": eps_se if is_default else check_positive("eps_se", eps_se)}
        if not isinstance(self.eps_se, _Unstated | None):
            raise ValueError(f"Give eps or eps_se, not both: eps={self.eps}, eps_se={self.eps_se}.")
        values = np.asarray(self.eps, dtype=object)
        if not values.size:
            raise ValueError(f"eps must hold at least one number, got {self.eps!r}.")
        eps = tuple(check_positive("eps", value) for value in values.ravel())
        return {"eps": eps if values.ndim else eps[0], "eps_se": None}

    def _as_given(self) -> dict[str, Any]:
        """The settings, without a default tolerance that does not apply."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return values if has_tolerance(self) else values | {"eps_se": None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CrossBag) and self._as_given() == other._as_given()

    def __hash__(self) -> int:
        return hash(tuple(self._as_given().values()))

    def __repr__(self) -> str:
        given = self._as_given()
        shown = [
            f"{item.name}={_shown(given[item.name])}"
            for item in fields(self)
            if item.name == "delta" or given[item.name] != item.default
        ]
        return f"CrossBag({', '.join(shown)})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "CrossBag":
        return replace(self, random_state=copy.deepcopy(self.random_state, memo))

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if isinstance(self.eps_se, _Unstated):
            state["eps_se"] = None
        try:
            pickle.dumps(self.targets)
        except (pickle.PicklingError, AttributeError, TypeError):
            # A lambda must not keep the fitted model from being saved.
            state["targets"] = (sys.version_info[:2], _pickle_by_value(self.targets))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.eps is None and self.eps_se is None:
            vars(self)["eps_se"] = DEFAULT_EPS_SE
        if isinstance(state["targets"], tuple):
            python, code = state["targets"]
            usable = code is not None and python == sys.version_info[:2]
            vars(self)["targets"] = pickle.loads(code) if usable else _lost_targets


def has_tolerance(settings: CrossBag) -> bool:
    """False for a fixed number of bags with no tolerance given, which is a choice and no miss."""
    return settings.n_bags is None or not isinstance(settings.eps_se, _Unstated)


def on_folds(settings: CrossBag, n_folds: int) -> CrossBag:
    """``settings`` for an estimator with ``n_folds`` folds, where ``rho`` is a number."""
    return replace(settings, rho=(n_folds - 1) / n_folds) if settings.rho == "folds" else settings


def share_in_bag(settings: CrossBag) -> float:
    if isinstance(settings.rho, str):
        raise ValueError(
            "rho='folds' takes the share of rows from an estimator's folds, and there are none "
            "here. Give a number, such as rho=0.8 for what 5 folds train on."
        )
    return settings.rho


def thins_forests(settings: CrossBag) -> bool:
    return settings.forest_path and settings.fast_paths


def _checked_rho(rho: Any) -> Any:
    if isinstance(rho, str) and rho != "folds":
        raise TypeError(f"rho must be a number or 'folds', got {rho!r}.")
    return rho if isinstance(rho, str) else check_fraction("rho", rho)


def _checked_strata(strata: Any) -> Any:
    """A name as it is; labels as a tuple, so that the settings stay immutable and comparable."""
    if strata is None or isinstance(strata, str):
        return strata
    labels = np.asarray(strata, dtype=object)
    if labels.ndim not in (1, 2) or not labels.size:
        raise TypeError(f"strata must be one label per row, or column names, got {strata!r}.")
    return tuple(labels.tolist() if labels.ndim == 1 else map(tuple, labels.tolist()))


def _shown(value: Any) -> str:
    return (
        f"<{len(value):,} values>" if isinstance(value, tuple) and len(value) > 8 else repr(value)
    )


def _pickle_by_value(function: Any) -> bytes | None:
    try:
        import cloudpickle
    except ImportError:  # older releases of joblib bundle it
        from joblib.externals import cloudpickle  # type: ignore[no-redef]
    try:
        return bytes(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError):
        return None


def _lost_targets(estimator: Any) -> NoReturn:
    raise RuntimeError(
        "The callable in targets did not survive pickling, or was saved under another version of "
        "Python. The saved results are whole; to fit again, build a new estimator."
    )


# Stored models refer to it, so it needs a name that does not depend on this file's.
_lost_targets.__module__ = "crossbag"


def check_resampling(value: Any) -> CrossBag:
    if not isinstance(value, CrossBag):
        raise TypeError(f"resampling must be a CrossBag, such as CrossBag(), got {value!r}.")
    return value
