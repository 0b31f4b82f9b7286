"""The cross-bagged fit of a DoubleML model, whether single or composite."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crossbag._drop_in import warn_unused
from crossbag._types import Floats, Predictions
from crossbag.doubleml._recipe import Recipe
from crossbag.engine._bags import BagSampler, TwoWaySampler
from crossbag.engine._fingerprint import digest
from crossbag.engine._loop import run
from crossbag.engine._problem import Problem, Scores
from crossbag.engine._report import StabilityReport
from crossbag.engine._settings import CrossBag
from crossbag.learners._steps import Fit, Step

#: With ``store_models=True``, the learners of this many bags are kept.
KEPT_BAGS = 5
_SPLITS_FOR_A_CALLABLE = 63


class CrossBagged:
    _host: Any
    _dml_data: Any
    _resampling: CrossBag | None = None
    _stability: StabilityReport | None = None
    #: The folds that a quantile model uses inside each bag; 0 for the other models.
    _inner_folds = 0

    @property
    def resampling(self) -> CrossBag | None:
        """The cross-bagging settings, or None if the model uses folds."""
        return self._resampling

    @property
    def stability(self) -> StabilityReport | None:
        """The report of the last cross-bagged fit, or None if there was none."""
        return self._stability

    def _recipes(self, arguments: dict[str, Any]) -> list[Recipe]:
        """Check the arguments of ``fit``, and say what to learn."""
        raise NotImplementedError

    def _target_names(self) -> list[str]:
        raise NotImplementedError

    def _combine(self, solved: list[tuple[float, Floats]]) -> list[tuple[float, Floats]]:
        """Turn each recipe's estimate and influence into each target's."""
        return solved

    def _replayed(self, recipes: list[Recipe], pooled: Predictions, models: Any, **fit: Any) -> Any:
        """A copy of this model, fitted by the host on the pooled predictions."""
        raise NotImplementedError

    def _use_one_fold(self) -> None:
        raise NotImplementedError

    def _refusal(self, arguments: dict[str, Any]) -> str:
        if getattr(arguments.get("ps_processor_config"), "cv_calibration", False):
            return "cv_calibration=True calibrates fold by fold. Set it to False."
        return ""

    def _construct(self, resampling: CrossBag | None, arguments: dict[str, Any]) -> None:
        if resampling is None:
            self._host.__init__(self, **arguments)
            return
        defaults = inspect.signature(self._host.__init__).parameters
        folds = {name: arguments.get(name, defaults[name].default) for name in ("n_folds", "n_rep")}
        if self._inner_folds:
            self._inner_folds = folds.pop("n_folds")
            if not isinstance(self._inner_folds, int) or self._inner_folds < 2:
                raise ValueError(f"n_folds must be an int of at least 2, got {self._inner_folds}.")
        no_folds = {"n_folds": 2, "n_rep": 1, "draw_sample_splitting": False}
        self._host.__init__(self, **(arguments | no_folds))
        self._resampling = resampling
        self._use_one_fold()
        warn_unused([f"{k}={v}" for k, v in folds.items() if v != defaults[k].default])

    def _fit(self, arguments: dict[str, Any]) -> Any:
        if self._resampling is None:
            return self._host.fit(self, **arguments)
        recipes = self._recipes(arguments)
        n_jobs = self._resampling.n_jobs or arguments.get("n_jobs_cv")
        settings = replace(self._resampling, n_jobs=n_jobs or arguments.get("n_jobs_models"))
        finished = run(self._problem(recipes, settings), settings)
        keep = min(KEPT_BAGS, finished.report.n_bags) if arguments.get("store_models") else 0
        stores = {name: value for name, value in arguments.items() if name.startswith("store_")}
        fitted = self._replayed(
            recipes, finished.predictions, finished.job.fitted_models(keep), **stores
        )
        if not callable(settings.targets):
            _check_host_agrees(fitted, finished.report)
        # Only now is the model touched, so a failed or interrupted fit leaves it as it was.
        vars(self).update(vars(fitted), _stability=finished.report)
        finished.warn()
        return self

    def _problem(self, recipes: list[Recipe], settings: CrossBag) -> Problem:
        first = recipes[0]
        ways = [np.unique(labels, return_inverse=True)[1] for labels in first.clusters.T]
        targets = settings.targets

        def statistic(pooled: Predictions, seed: int) -> Scores:
            if callable(targets):
                return Scores(targets(self._replayed(recipes, pooled, None)))
            estimates, rows = zip(*self._combine([r.solve(pooled) for r in recipes]), strict=True)
            totals = rows
            if ways:
                totals = tuple(np.hstack([np.bincount(way, row) for way in ways]) for row in rows)
            return Scores(estimates, [np.sqrt(total @ total) for total in totals])

        if len(ways) > 1:
            sampler: BagSampler = TwoWaySampler(
                first.n_rows, settings.rho, first.strata(), first.clusters
            )
        else:
            sampler = BagSampler(first.n_rows, settings.rho, first.strata(), first.groups())
        n_splits = min(recipe.n_splits for recipe in recipes)
        return Problem(
            steps=_distinct_steps(recipes),
            sampler=sampler,
            statistic=statistic,
            names=None if callable(targets) else self._target_names(),
            n_splits=min(n_splits, _SPLITS_FOR_A_CALLABLE) if callable(targets) else n_splits,
            jump_cause=first.jump_cause,
        )

    def sensitivity_benchmark(self, benchmarking_set: Any, fit_args: Any = None) -> Any:
        """As in DoubleML. The short model is cross-bagged on the same bags."""
        model = self
        if self._resampling is not None and self._stability is not None:
            model = copy.copy(self)
            # The checkpoint belongs to the long model.
            model._resampling = replace(
                self._resampling, checkpoint=None, random_state=self._stability.seed
            )
        return self._host.sensitivity_benchmark(model, benchmarking_set, fit_args)

    def _describe_bags(self) -> str:
        described = f"Cross-bagging: {self._resampling!r}"
        return described if self._stability is None else f"{described}\n{self._stability}"


class FoldsRefused:
    """For the host classes that let their folds be set."""

    _host: Any
    _resampling: CrossBag | None

    def draw_sample_splitting(self) -> Any:
        """As in DoubleML; a cross-bagged model has no folds to draw."""
        if self._resampling is None:
            return self._host.draw_sample_splitting(self)
        warn_unused(["draw_sample_splitting()"])
        return self

    def set_sample_splitting(self, all_smpls: Any, all_smpls_cluster: Any = None) -> Any:
        """As in DoubleML; a cross-bagged model refuses."""
        if self._resampling is not None:
            raise ValueError(
                "set_sample_splitting() sets folds, and a cross-bagged model has none. To keep "
                "rows together, name them in cluster_cols; to use your folds, pass resampling=None."
            )
        return self._host.set_sample_splitting(self, all_smpls, all_smpls_cluster)


def _distinct_steps(recipes: Sequence[Recipe]) -> list[Step]:
    """Every recipe's steps. A fit that several of them share, such as a propensity, runs once."""
    steps = []
    seen: dict[str, str] = {}
    for recipe in recipes:
        for step in recipe.steps:
            if len(recipes) > 1 and isinstance(step, Fit):
                name = step.name.removeprefix(recipe.prefix)
                key = digest([name, step.learner.template, step.X, step.y, step.mask, step.rows])
                if key in seen:
                    recipe.columns[name] = seen[key]
                    continue
                seen[key] = step.name
            steps.append(step)
    return steps


def _check_host_agrees(fitted: Any, report: StabilityReport) -> None:
    """The promise was measured on a quick copy of the score, so it must be the host's score."""
    count = len(fitted.coef)
    estimate, se = report.estimate[:count], report.standard_error[:count]
    slack = 1e-4 * np.nan_to_num(se) + 1e-9 * np.abs(estimate) + 1e-12
    if (np.abs([fitted.coef - estimate, fitted.se - se]) > slack).any():
        raise RuntimeError(
            f"DoubleML scores the pooled predictions as {fitted.coef} (SE {fitted.se}), but "
            f"crossbag stabilised {estimate} (SE {se}). A callable score must not be random; "
            "otherwise this version of DoubleML is not supported."
        )
