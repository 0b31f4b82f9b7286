"""DoubleML models with nuisances of their own."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from crossbag._checks import MAX_SEED, draw_seed
from crossbag.doubleml._base import WithFolds
from crossbag.doubleml._few_clusters import with_students_t
from crossbag.doubleml._fit import FitPlan
from crossbag.doubleml._host import TRAINING_METHOD, FoldsPerCluster, Inside
from crossbag.doubleml._recipe import Recipe
from crossbag.learners._global_state import isolated
from crossbag.learners._seeds import reseeded
from crossbag.patching._drop_in import Refusal


class Single(WithFolds, FoldsPerCluster):
    _recipe: type[Recipe]
    _routed_methods = ("fit", "tune_ml_models")

    def _fit_plan(self, arguments: dict[str, Any]) -> FitPlan:
        return FitPlan([self._recipes(arguments)], list(Inside(self).data.d_cols))

    def _recipes(self, arguments: dict[str, Any], part: str = "") -> list[Recipe]:
        inside, external = Inside(self), arguments.get("external_predictions")
        if getattr(type(self), TRAINING_METHOD) is not getattr(Single, TRAINING_METHOD):
            raise Refusal(
                f"{type(self).__name__} trains its learners in its own {TRAINING_METHOD}, where "
                "they cannot be bagged. State its nuisances with crossbag.cross_bag instead."
            )
        inside.check_fit(arguments)
        treatments = inside.data.d_cols
        several = len(treatments) > 1
        return [
            self._recipe(inside, name, external, ": ".join(filter(None, [part, name * several])))
            for name in treatments
        ]

    def _nuisance_est(self, *args: Any, **kwargs: Any) -> Any:
        if self._resampling is not None:
            raise RuntimeError("A cross-bagged model must be fitted through its own fit().")
        return self._host._nuisance_est(self, *args, **kwargs)

    def _format_resampling_info_str(self) -> str:
        if self._resampling is None:
            return str(self._host._format_resampling_info_str(self))
        return self._describe_bags()

    @property
    def smpls_cluster(self) -> Any:
        """As in DoubleML; a cross-bagged model gives the clusters of the folds in ``smpls``."""
        folds = self._host.smpls_cluster.fget(self)
        return self._folds_to_show()[1] if self._resampling and folds else folds

    def construct_framework(self) -> Any:
        """As in DoubleML."""
        with self._as_host():
            framework = self._host.construct_framework(self)
        df = Inside(self).degrees_of_freedom
        return framework if df is None else with_students_t(framework, df)

    @property
    def pval(self) -> Any:
        """As in DoubleML; from Student's t in a cross-bagged model with two-way clusters."""
        is_normal = Inside(self).degrees_of_freedom in (None, math.inf)
        return self._host.pval.fget(self) if is_normal else self.framework.pvals  # type: ignore[attr-defined]

    def set_ml_nuisance_params(self, learner: str, treat_var: str, params: Any) -> Any:
        """As in DoubleML. Under cross-bagging, all bags share one set of parameters."""
        if self._resampling is not None and isinstance(params, list | tuple):
            settings = [setting for repetition in params for setting in repetition]
            if settings and all(setting == settings[0] for setting in settings):
                params = settings[0]
            else:
                self._return_to_folds(
                    ValueError(
                        f"The parameters of {learner} differ from fold to fold, and a cross-bagged "
                        "model has no folds. Pass one dict."
                    )
                )
        return self._host.set_ml_nuisance_params(self, learner, treat_var, params)

    def tune(self, param_grids: Any, tune_on_folds: bool = False, *args: Any, **kwargs: Any) -> Any:
        """As in DoubleML, from the seed in ``resampling``. The result is taken as given."""
        if self._resampling is not None and tune_on_folds:
            self._return_to_folds(
                ValueError("tune_on_folds=True needs folds, and a cross-bagged model has none.")
            )
        with self._tuning_from_the_seed():
            return self._host.tune(self, param_grids, tune_on_folds, *args, **kwargs)

    def _tune_ml_models(self, arguments: dict[str, Any]) -> Any:
        with self._tuning_from_the_seed() as seed:
            given = arguments.get("optuna_settings") or {}
            if seed is not None and isinstance(given, dict):
                from optuna.samplers import TPESampler

                # A sampler of the user's, wherever it is given, comes before this one.
                study = {"sampler": TPESampler(seed=seed), **given.get("study_kwargs", {})}
                arguments = arguments | {"optuna_settings": given | {"study_kwargs": study}}
            return self._host.tune_ml_models(self, **arguments)

    @contextmanager
    def _tuning_from_the_seed(self) -> Iterator[int | None]:
        """Seed the folds, and the learners too, since a worker has its own global generator."""
        if self._resampling is None or self._resampling.random_state is None:
            yield None
            return
        seed = draw_seed(copy.deepcopy(self._resampling.random_state)) % MAX_SEED
        with isolated(seed, silent=False), Inside(self).with_learners(partial(reseeded, seed=seed)):
            yield seed
