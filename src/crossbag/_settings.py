"""``CrossBag``: the settings of a cross-bagged fit."""

import copy
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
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
    """A default that has to be told apart from the same number given by the user."""


DEFAULT_EPS_SE, _DEFAULT_RHO = _Unstated(0.1), _Unstated(0.5)


class _FrozenDict(Mapping[Any, Any]):
    """A read-only dict that can be hashed."""

    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


class AtRows:
    """The base of what ``crossbag.econml.effects_at`` returns, which needs EconML to import."""


@dataclass(frozen=True, repr=False, eq=False)
class CrossBag:
    """The settings of a cross-bagged fit, to pass to an estimator as ``resampling``.

    A bag is a random subsample of the rows. The learners are fitted on each bag, and each row's
    predictions are averaged over the bags that left it out. Bags are added until two runs with
    different seeds would differ by ``eps`` or more, in any target, with probability at most
    ``delta``. The settings are immutable, are checked when made, and can serve many estimators.

    Parameters
    ----------
    eps : float, sequence of float or dict, optional
        The tolerance in the estimate's units: one number, or one per target. A dict gives it for
        some targets, by their key in ``targets`` or their name, and the others keep ``eps_se``.
    delta : float, default 0.01
        The greatest acceptable probability of such a difference, jointly over all targets.
    eps_se : float, optional
        The tolerance as a fraction of each target's standard error. It is 0.1 unless given.
        Beside it, ``eps`` can only be a dict.
    targets : {"estimate", "interval", "effects"}, callable or dict, default "estimate"
        The quantities that must be stable. "interval" adds both 95% confidence limits to the
        estimate. In EconML, "effects" adds the CATEs at the training rows: the root mean square of
        their differences stays below ``eps``, and single rows are not promised.
        ``crossbag.econml.effects_at(X)`` does the same for other rows. A callable takes
        the fitted estimator, is called many times, and must not be random. If it returns the host's
        own result, as ``lambda model: model.gate(groups)`` does, that gives the names and standard
        errors. If it returns an array, a Series or a dict of numbers, it needs ``eps``. A dict
        holds several of these choices under your own keys, and one fit covers them all.
    rho : float or "folds", default 0.5
        The share of the rows, or of the clusters, in a bag. "folds" is the share that the
        estimator's own K folds train on, (K - 1) / K, or 0.8 where it has none. A larger share
        gives the learners more data, and needs more bags. Below 0.8, a run with a tolerance also
        fits some rounds of five folds, and warns if they move the estimate. In
        ``cross_val_predict`` and ``cross_bagged``, the default is the share of their ``cv``.
    min_bags : int, default 32
        The smallest number of bags, unless ``max_bags`` is below this default. Every row is also
        left out at least 5 times.
    max_bags : int, default 20,000
        The largest number of bags. A run that needs more ends with a ``StabilityWarning``.
    n_bags : int, optional
        A fixed number of bags, in place of the stopping rule. The report gives the tolerance that
        was reached, and the run warns of a miss only if you also gave ``eps`` or ``eps_se``.
    random_state : int, Generator or RandomState, optional
        The seed of the bags and of every learner in them. None takes an EconML estimator's own
        seed if that is set, and otherwise one draw from NumPy's global generator.
    n_jobs : int, optional
        The number of workers, as in joblib; -1 uses all cores. None honours
        ``joblib.parallel_config``, and otherwise gives the bags the cores that a learner such as
        LightGBM asks for. 1 leaves them to the learner.
    progress : "auto" or bool, default "auto"
        Whether to show a progress bar. "auto" shows one once a run has lasted 2 seconds in a
        terminal or notebook.
    checkpoint : str or path, optional
        A file that the run is saved to as it goes, and resumed from if it exists.
    forest_path : bool, default True
        Whether to grow only a few of a random forest's trees in each bag. Averaging over the bags
        then does the work of the other trees.
    strata : array, str or list of str, optional
        Further strata to draw the bags within, beside the estimator's own such as the treatment.
        Give one label per row or, in DoubleML, names of the data's columns.
    max_seconds : float, optional
        A time budget. A run that uses it up ends with a fitted model and ``converged=False``.
    top_up : bool, default True
        Whether to add a row of a rare level to a bag that has none, and the rows that a learner
        needs to run at all. False draws plain subsamples, as the paper does.
    fast_paths : bool, default True
        Whether to fit forests, gradient boosting and penalised models with crossbag's quicker
        code, which is checked against the learner itself in each run. False fits your own learners
        throughout.
    recalibrate : bool, default False
        Whether to undo the shrinkage of each nuisance's pooled predictions towards their mean. They
        are stretched by the slope of the target on them, if that exceeds 1, and moved to the
        target's observed mean. A probability is treated on the logit scale. Use it when an
        ``InferenceWarning`` asks for it.

    See Also
    --------
    StabilityReport : What a fit reached.
    cross_bag : Cross-bagging for a statistic of your own.

    Notes
    -----
    The aim is the paper's Definition 2. For the estimates under two independent seeds::

        P(|estimate - estimate'| >= eps) <= delta

    After V bags, the seed error ``seed_se`` is the Monte Carlo standard error of the estimate,
    sqrt(tau^2 / V) in the paper's Theorem 2. The paper's adaptive algorithm stops once::

        t * sqrt(2) * seed_se <= eps

    where t is the 1 - delta / 2 quantile of Student's distribution. crossbag shares ``delta``
    equally among the targets, and adds margins because ``seed_se`` is itself an estimate. The
    number of bags grows as 1 / eps^2, so half the tolerance takes four times the bags.

    The promise is asymptotic in the number of bags. It is about the seed alone, and says nothing
    of sampling error or bias.

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    The default tolerance is a tenth of a standard error:

    >>> from crossbag import CrossBag
    >>> CrossBag()
    CrossBag(delta=0.01, eps_se=0.1)

    This fit asks instead that the estimate hold to within 0.05, in its own units:

    >>> from doubleml import DoubleMLData
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag.datasets import make_treatment_data
    >>> from crossbag.doubleml import DoubleMLPLR
    >>> data = DoubleMLData(make_treatment_data(300, random_state=0), y_col="Y", d_cols="A")
    >>> settings = CrossBag(eps=0.05, delta=0.01, random_state=0)
    >>> model = DoubleMLPLR(data, LinearRegression(), LinearRegression(), resampling=settings)
    >>> model.fit().stability.converged
    True
    """

    __module__ = "crossbag"

    eps: float | Sequence[float] | Mapping[Any, Any] | None = None
    delta: float = 0.01
    _: KW_ONLY
    eps_se: float | None = None
    targets: str | AtRows | Callable[[Any], Any] | Mapping[Any, Any] = "estimate"
    rho: float | Literal["folds"] = _DEFAULT_RHO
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
    recalibrate: bool = False

    def __post_init__(self) -> None:
        checked = self._checked_tolerance() | {
            "targets": _checked_targets(self.targets),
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
        if self.max_bags < self.min_bags != CrossBag.min_bags:  # the default gives way
            raise ValueError(f"min_bags={self.min_bags} exceeds max_bags={self.max_bags}.")
        if self.n_jobs is not None and check_count("n_jobs", self.n_jobs, -sys.maxsize) == 0:
            raise ValueError("n_jobs must not be 0. Use 1 for one worker or -1 for all cores.")
        check_progress(self.progress)
        for name in ("forest_path", "top_up", "fast_paths", "recalibrate"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path or None, got {self.checkpoint!r}.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_tolerance(self) -> dict[str, Any]:
        eps = self.eps
        if eps is None or (isinstance(eps, Mapping) and eps):
            eps_se = DEFAULT_EPS_SE if self.eps_se is None else self.eps_se
            is_default = isinstance(eps_se, _Unstated)
            return {
                "eps": eps and _FrozenDict({key: _checked_eps(each) for key, each in eps.items()}),
                "eps_se": eps_se if is_default else check_positive("eps_se", eps_se),
            }
        if not isinstance(self.eps_se, _Unstated | None):
            raise ValueError(f"Give eps or eps_se, not both: eps={eps}, eps_se={self.eps_se}.")
        return {"eps": _checked_eps(eps), "eps_se": None}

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
            if item.name == "delta"
            or (states_rho(self) if item.name == "rho" else given[item.name] != item.default)
        ]
        return f"CrossBag({', '.join(shown)})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "CrossBag":
        return replace(self, random_state=copy.deepcopy(self.random_state, memo))

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if isinstance(self.eps_se, _Unstated):
            state["eps_se"] = None
        state |= {k: dict(v) for k, v in state.items() if isinstance(v, _FrozenDict)}
        if self.rho == _DEFAULT_RHO:
            state |= {"rho": 0.5} | ({"rho_is_stated": True} if states_rho(self) else {})
        try:
            pickle.dumps(state["targets"])
        except (pickle.PicklingError, AttributeError, TypeError):
            # A lambda must not keep the fitted model from being saved.
            state["targets"] = (sys.version_info[:2], _pickle_by_value(state["targets"]))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.eps, dict | None) and self.eps_se is None:
            vars(self)["eps_se"] = DEFAULT_EPS_SE
        if not vars(self).pop("rho_is_stated", False) and self.rho == _DEFAULT_RHO:
            vars(self)["rho"] = _DEFAULT_RHO
        if isinstance(state["targets"], tuple):
            python, code = state["targets"]
            usable = code is not None and python == sys.version_info[:2]
            vars(self)["targets"] = pickle.loads(code) if usable else _lost_targets
        vars(self).update({k: _FrozenDict(v) for k, v in vars(self).items() if type(v) is dict})


def has_tolerance(settings: CrossBag) -> bool:
    """False if ``n_bags`` is fixed and no tolerance is given, so that none can be missed."""
    is_stated = settings.eps is not None or not isinstance(settings.eps_se, _Unstated)
    return settings.n_bags is None or is_stated


def states_rho(settings: CrossBag) -> bool:
    return not isinstance(settings.rho, _Unstated)


def has_own_targets(settings: CrossBag) -> bool:
    """Whether ``targets`` is a callable or a dict, whose names only their evaluation shows."""
    return not isinstance(settings.targets, str | AtRows)


def asks_for_effects(settings: CrossBag) -> bool:
    targets = settings.targets
    given = targets.values() if isinstance(targets, Mapping) else [targets]
    return any(each == "effects" or isinstance(each, AtRows) for each in given)


def on_folds(settings: CrossBag, n_folds: int) -> CrossBag:
    """``settings`` for an estimator with ``n_folds`` folds, where ``rho`` is a number."""
    return replace(settings, rho=(n_folds - 1) / n_folds) if settings.rho == "folds" else settings


def share_in_bag(settings: CrossBag) -> float:
    """``rho`` as a number. An estimator with K folds has resolved "folds", and others get five."""
    return 0.8 if isinstance(settings.rho, str) else float(settings.rho)


def thins_forests(settings: CrossBag) -> bool:
    """Whether a bag may grow only a few of a forest's trees."""
    return settings.forest_path and settings.fast_paths


def _checked_targets(targets: Any) -> Any:
    is_dict = isinstance(targets, Mapping) and len(targets) > 0
    for each in targets.values() if is_dict else [targets]:
        is_word = isinstance(each, str) and each in ("estimate", "interval", "effects")
        if not (is_word or callable(each) or isinstance(each, AtRows)):
            raise ValueError(
                "targets must be 'estimate', 'interval', 'effects' or a callable, or a dict of "
                f"those, got {each!r}."
            )
    return _FrozenDict(targets) if is_dict else targets


def _checked_eps(given: Any) -> float | tuple[float, ...]:
    values = np.asarray(given, dtype=object)
    if not values.size or (isinstance(given, Mapping) and not given):
        raise ValueError(f"eps must hold at least one number, got {given!r}.")
    eps = tuple(check_positive("eps", value) for value in values.ravel())
    return eps if values.ndim else eps[0]


def _checked_rho(rho: Any) -> Any:
    if isinstance(rho, str) and rho != "folds":
        raise TypeError(f"rho must be a number or 'folds', got {rho!r}.")
    return rho if isinstance(rho, str | _Unstated) else check_fraction("rho", rho)


def _checked_strata(strata: Any) -> Any:
    """Keep a column's name as it is, and make labels a tuple, which is immutable and comparable."""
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
    """Takes the place of a callable in ``targets`` that could not be unpickled."""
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
