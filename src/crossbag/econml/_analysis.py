"""``CausalAnalysis``, which fits one DML estimator for each feature.

The host's own ``fit`` runs, with cross-bagged estimators in place of the ones that it builds.
"""

import warnings
from collections.abc import Callable
from contextvars import Context
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import econml.solutions.causal_analysis
import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from crossbag._checks import draw_seed
from crossbag._results import Scores
from crossbag._settings import CrossBag, has_own_targets
from crossbag._warnings import Notice, cause_of, warn
from crossbag.checkpoints._checkpoint import saved_seeding
from crossbag.econml._base import WithReport
from crossbag.econml._effects import Effects
from crossbag.econml._fit import fit_on_bags
from crossbag.econml._help import ANALYSIS_HELP, SPLITS_WITHOUT_GROUPS
from crossbag.econml._host import Inside, InsideAnalysis, Nuisances, process_feature
from crossbag.econml._inputs import order_by_content
from crossbag.econml._models import CausalForestDML, LinearDML
from crossbag.econml._targets import CallableTargets, Targets
from crossbag.fast import take_rows
from crossbag.learners._global_state import isolated, seeding_lock
from crossbag.patching._drop_in import drop_in


class _DoublyRobustAverage(CallableTargets):
    """A causal forest's ``ate_``. Like a callable, it needs the forest's whole fit."""

    def __init__(self, with_limits: bool) -> None:
        Targets.__init__(self, with_limits)

    def names(self, inside: Inside, data: dict[str, Any]) -> Any:
        return Targets.names(self, inside, data)

    def scores(
        self, inside: Inside, data: dict[str, Any], nuisances: Nuisances, with_scale: bool = True
    ) -> Scores:
        return Scores(inside.est.ate_, inside.est.ate_stderr_)


class _ForestOfACategory(CausalForestDML):
    """For a categorical feature, the host's global effect is ``ate_`` and not the mean effect."""

    def _fit_on_bags(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        self.__class__ = CausalForestDML  # type: ignore[assignment]
        targets: Targets = _DoublyRobustAverage(settings.targets == "interval")
        note = 'The promise covers the global effect. For local effects, use targets="effects".'
        if settings.targets == "effects":
            targets = Effects()
            note = (
                "The promise covers the local effects and their mean. It does not cover this "
                "feature's global effect, a doubly robust estimate that the default targets cover."
            )
        result = fit_on_bags(self, settings, arguments, targets)
        Inside(self).adopt(result.fitted)
        report, self._final_plan = result.finished.report, result.plan
        self.stability_ = replace(report, notes=(*report.notes, note))
        result.finished.warn()


def _estimator(cls: Any, settings: CrossBag, *, cv: Any, mc_iters: Any, **arguments: Any) -> Any:
    is_named = not has_own_targets(settings)
    if cls is CausalForestDML and arguments["discrete_treatment"] and is_named:
        cls = _ForestOfACategory
    return cls(**arguments, resampling=settings)


def _chosen_without_a_seed(choose: Callable[..., Any], X: Any, y: Any, **options: Any) -> Any:
    """The host's choice of a learner, which neither a seed nor the order of the rows can move."""
    y = np.asarray(y)
    order = order_by_content([y, np.asarray(X)])
    with isolated():
        return choose(take_rows(X, order), y[order], **(options | {"random_state": 0}))


def _settings_of_feature(settings: CrossBag, seed: int, column: int) -> CrossBag:
    """Each feature has a checkpoint of its own, whose seed stands unless the user gave one."""
    if settings.checkpoint is not None:
        path = Path(settings.checkpoint)
        settings = replace(settings, checkpoint=path.with_stem(f"{path.stem}-{column}"))
    saved = None if isinstance(settings.random_state, int) else saved_seeding(settings)
    return replace(settings, random_state=saved[0] if saved else seed)


def _fit_feature(
    settings: CrossBag, seed: int, name: Any, column: int, *others: Any
) -> tuple[Any, list[Notice]]:
    """The host's work on one feature, and its warnings, which a worker could not show."""
    own = _settings_of_feature(settings, seed, column)
    process = process_feature(
        partial(_estimator, LinearDML, own),
        partial(_estimator, CausalForestDML, own),
        _chosen_without_a_seed,
    )
    with seeding_lock(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = Context().run(process, name, column, *others)  # its doubts are given later
    distinct = {cause_of(str(each.message)): each for each in caught}.values()
    return result, [
        Notice(str(each.message), each.category, f"feature {name!r}") for each in distinct
    ]


class Analysis(WithReport):
    """The base of the drop-in ``CausalAnalysis``."""

    _help, _own_splits = ANALYSIS_HELP, SPLITS_WITHOUT_GROUPS
    n_jobs: int | None
    feature_names: Any
    #: The report of each fitted feature, by its name.
    stability_: Any = None
    #: The settings of the results that a warm start would keep.
    _fitted_with: CrossBag | None = None

    def _without_stale_start(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """A warm start would mix results from folds and from bags, or from two tolerances."""
        is_warm = arguments.get("warm_start") and hasattr(self, "trained_feature_indices_")
        if not is_warm or self._fitted_with == self._settings():
            return arguments
        warn("warm_start will be ignored since resampling has changed since the last call to fit.")
        return arguments | {"warm_start": False}

    def _fit_on_folds(self, arguments: dict[str, Any]) -> Any:
        self._host.fit(self, **self._without_stale_start(arguments))
        vars(self).pop("_fitted_with", None)
        return self

    def _fit_on_bags(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        arguments = self._without_stale_start(arguments)
        saved_seeding(settings)  # fails now if the folder cannot be written
        if settings.progress == "auto" and effective_n_jobs(self.n_jobs) > 1:
            settings = replace(settings, progress=False)  # the workers' bars would collide
        working = InsideAnalysis(Inside(self).working_copy().est)
        if self.feature_names is None and isinstance(arguments["X"], pd.DataFrame):
            # The host fails on the Arrow strings in which pandas 3 keeps the names.
            working.est.feature_names = arguments["X"].columns.astype(object)
        fit_feature = partial(_fit_feature, settings, draw_seed(settings.random_state))
        notices = working.fit(arguments, fit_feature, _chosen_without_a_seed)
        if not working.estimators:
            skipped = working.est.untrained_feature_indices_
            raise next(why for _, why in skipped if isinstance(why, Exception))
        Inside(self).adopt(working)
        self.stability_ = {name: est.stability_ for name, est in working.estimators.items()}
        self._fitted_with = self._settings()
        for notice in notices:
            notice.give()

    def __str__(self) -> str:
        reports = (f"\nFeature {k!r}: {v}" for k, v in (self.stability_ or {}).items())
        return "\n".join([self._host.__str__(self), *reports])


@drop_in
class CausalAnalysis(Analysis, econml.solutions.causal_analysis.CausalAnalysis):
    """The default targets of a feature are its point estimates in ``global_causal_effect``. They do
    not cover cohort and local effects, ``whatif``, the trees or the policies.
    ``targets="effects"`` covers the local effects at the training rows, and their mean. That mean
    is the global effect, except for a forest and a categorical feature. A callable in ``targets``
    gets each feature's own ``LinearDML`` or ``CausalForestDML``.

    The nuisance models are chosen, and a forest is tuned, with fixed seeds and on rows in an order
    that their contents decide. So neither a seed nor the order of the rows moves those choices.
    """
