"""Calls of ``cross_val_predict``: what each learns, and the bags that replace its ``cv``."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import type_of_target

from crossbag._settings import CrossBag, on_folds, share_in_bag, states_rho
from crossbag._types import Array, Indices, Output
from crossbag.bags._sampler import N_FOLDS, BagSampler, labelled_strata
from crossbag.handwritten._outputs import METHODS, fit_for, gives_labels

#: The splitters that bags stand in for: whether each stratifies, and whether it needs groups.
_SPLITTERS = {
    KFold: (False, False),
    StratifiedKFold: (True, False),
    GroupKFold: (False, True),
    StratifiedGroupKFold: (True, True),
}


class Arguments(NamedTuple):
    """Those of ``cross_val_predict`` that decide its result."""

    estimator: Any
    X: Any
    y: Any
    groups: Any
    cv: Any
    params: Any
    method: str
    train: Any


class Call:
    def __init__(self, name: str, given: Arguments) -> None:
        estimator, X, y, groups, cv, params, method, train = given
        _check(estimator, y, method)
        if isinstance(y, pd.Series) and isinstance(y.name, str):
            name = f"{name} ({y.name})"
        y = y.toarray() if sparse.issparse(y) else np.asarray(y)
        self.n_folds, stratifies, needs_groups = _read(cv, estimator)
        if params and get_config()["enable_metadata_routing"]:
            groups, params = _routed(estimator, cv, groups, params)
        self.fit, self.decoded = fit_for(
            Output(name), estimator, X, y, method, train=train, params=params
        )
        if needs_groups and groups is None:
            raise ValueError(f"cv={type(cv).__name__}() needs groups, with one label for each row.")
        self.n_rows, self.random_state = len(y), getattr(cv, "random_state", None)
        self.groups = None if groups is None else _groups(groups, len(y))
        self.strata = None
        known = np.ones(len(y), dtype=bool) if train is None else np.asarray(train)
        if stratifies and _is_one_label(y[known]):
            self.strata = np.where(known, pd.factorize(y.ravel())[0], -1)
        elif stratifies and not isinstance(cv, Integral | None):
            raise ValueError(f"cv={type(cv).__name__}() needs one class label for each row in y.")


def _check(estimator: Any, y: Any, method: Any) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}.")
    if y is None:
        raise ValueError(
            "cross_val_predict needs a target y. Without one, as in clustering, the bags' outputs "
            "need not mean the same, and cannot be averaged."
        )
    # A stack gains its methods only once it is fitted, so look at its class too.
    if hasattr(estimator, "fit") and not any(
        hasattr(e, method) for e in (estimator, type(estimator))
    ):
        raise TypeError(f"{estimator!r} has no {method}(). Choose another learner or method.")


def _read(cv: Any, estimator: Any) -> tuple[int, bool, bool]:
    """The number of folds, whether they are stratified, and whether they need groups."""
    if cv is None or (isinstance(cv, Integral) and int(cv) > 1):
        return int(cv or N_FOLDS), gives_labels(estimator), False
    if type(cv) in _SPLITTERS:
        return cv.n_splits, *_SPLITTERS[type(cv)]
    if isinstance(cv, CrossBag):
        raise TypeError("Give the CrossBag as resampling, or to cross_bagged, and not as cv.")
    shown = repr(cv) if np.isscalar(cv) else f"a {type(cv).__name__}"
    raise ValueError(
        f"Random bags cannot stand in for cv, which is {shown}. It must be a number of folds from "
        "2, or a KFold, StratifiedKFold, GroupKFold or StratifiedGroupKFold. To keep rows "
        "together, give groups. For splits that follow time or are fixed by design, use "
        "scikit-learn's cross_val_predict."
    )


def _routed(estimator: Any, cv: Any, groups: Any, params: Any) -> tuple[Any, Any]:
    """Under metadata routing, ``params`` holds the splitter's groups and the learner's own."""
    router = MetadataRouter(owner="cross_val_predict")
    router.add(splitter=cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
    router.add(estimator=estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
    routed = process_routing(router, "fit", **params)
    return routed.splitter.split.get("groups", groups), dict(routed.estimator.fit)


def _is_one_label(y: Array) -> bool:
    return y.size == len(y) and (y.dtype == object or type_of_target(y) in ("binary", "multiclass"))


def _groups(labels: Any, n_rows: int) -> Indices:
    labels = np.asarray(labels)
    if labels.size != n_rows or pd.isna(labels).any():
        raise ValueError(
            f"groups needs one label, and no missing one, for each of {n_rows} rows. It has shape "
            f"{labels.shape}."
        )
    return pd.factorize(labels.ravel())[0]  # type: ignore[no-any-return]


def with_share_of_folds(settings: CrossBag, calls: Sequence[Call]) -> CrossBag:
    """Unless ``rho`` is a number of the user's, it is the largest share that a call trains on."""
    settings = settings if states_rho(settings) else replace(settings, rho="folds")
    return on_folds(settings, max(call.n_folds for call in calls))


def sampler_for(calls: Sequence[Call], settings: CrossBag) -> BagSampler:
    """One sampler for all calls.

    Calls with the same number of rows share their bags, with all of their strata and groups. Those
    with another number, such as a subgroup's, get rows of their own in the pool.
    """
    sizes = list(dict.fromkeys(call.n_rows for call in calls))
    block = np.repeat(np.arange(len(sizes)), sizes)
    unit, strata = np.arange(len(block)), {"A sample": block} if sizes[1:] else {}
    for index, size in enumerate(sizes):
        rows, own = np.flatnonzero(block == index), [c for c in calls if c.n_rows == size]
        groups = [call.groups for call in own if call.groups is not None]
        if any(not np.array_equal(each, groups[0]) for each in groups):
            raise ValueError(
                "Calls of cross_val_predict on the same rows have different groups, and share "
                "their bags. Give them all the coarsest groups."
            )
        unit[rows] = rows[0] + groups[0] if groups else rows
        given = labelled_strata(settings, size) if size == max(sizes) else {}
        found = {
            str(c.fit.name): _merged(c.strata, unit[rows]) for c in own if c.strata is not None
        }
        for name, labels in (found | given).items():
            strata[name] = np.asarray(labels)
            if sizes[1:]:
                strata[name] = np.full(len(block), -2)
                strata[name][rows] = pd.factorize(np.ravel(labels), use_na_sentinel=False)[0]
        for call in own:
            call.fit.rows = rows if sizes[1:] else None
    has_groups = any(call.groups is not None for call in calls)
    return BagSampler(len(block), share_in_bag(settings), strata, unit if has_groups else None)


def _merged(labels: Array, unit: Indices) -> Array:
    """A class within one unit cannot be both in and out, so it is drawn with the commonest."""
    n_units = pd.Series(unit).groupby(labels).transform("nunique").to_numpy()
    return np.where(n_units > 1, labels, labels[n_units.argmax()])
