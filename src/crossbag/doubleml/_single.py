"""DoubleML models with nuisances of their own."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from doubleml.utils._estimation import _set_external_predictions

from crossbag._types import Predictions
from crossbag.doubleml._base import CrossBagged, FoldsRefused
from crossbag.doubleml._recipe import Recipe


class Single(FoldsRefused, CrossBagged):
    _recipe: type[Recipe]
    #: While the host fits on pooled predictions: gives the result for a treatment's index.
    _replay: Callable[[int], Any] | None = None

    def _use_one_fold(self: Any) -> None:
        """Cluster variances and callable scores read the folds, so leave one, of all rows."""
        rows = np.arange(self._n_obs_sample_splitting)
        self._smpls, self._n_folds, self._i_rep = [[(rows, rows)]], 1, 0
        if self._is_cluster_data:
            clusters = [np.unique(labels) for labels in self._dml_data.cluster_vars.T]
            self._smpls_cluster, self._n_folds_per_cluster = [[(clusters, clusters)]], 1

    def _recipes(self: Any, arguments: dict[str, Any], prefix: str = "") -> list[Recipe]:
        external = arguments.get("external_predictions")
        self._check_fit(
            arguments.get("n_jobs_cv"),
            arguments.get("store_predictions", True),
            external,
            arguments.get("store_models", False),
        )
        data, recipes = self._dml_data, []
        current = data._d.name
        try:
            for treatment in data.d_cols:
                label = prefix
                if data.n_treat > 1:
                    data.set_x_d(treatment)
                    label = f"{prefix}{treatment}: "
                given = {treatment: (external or {}).get(treatment, {})}
                given = _set_external_predictions(given, self.params_names, treatment, 0)
                given = {name: values for name, values in given.items() if values is not None}
                recipes.append(self._recipe(self, treatment, given, label))
        finally:
            if data.n_treat > 1:
                data.set_x_d(current)
        return recipes

    def _target_names(self) -> list[str]:
        return list(self._dml_data.d_cols)

    def _armed(self: Any, recipes: list[Recipe], pooled: Predictions, models: Any) -> Any:
        """A copy whose next fit takes the pooled predictions instead of learning."""
        model = copy.copy(self)
        model._initialize_arrays()
        model._replay = lambda index: recipes[index].replay(model, pooled, models)
        return model

    def _replayed(self, recipes: list[Recipe], pooled: Predictions, models: Any, **fit: Any) -> Any:
        return self._armed(recipes, pooled, models).fit(**fit)

    def _fit(self, arguments: dict[str, Any]) -> Any:
        if self._replay is None:
            return super()._fit(arguments)
        self._host.fit(self, **arguments)
        del self._replay
        return self

    def _nuisance_est(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._resampling is None:
            return self._host._nuisance_est(self, *args, **kwargs)
        if self._replay is None:
            raise RuntimeError("A cross-bagged model must be fitted through its own fit().")
        return self._replay(self._i_treat)

    def _format_resampling_info_str(self) -> str:
        if self._resampling is None:
            return self._host._format_resampling_info_str(self)
        return self._describe_bags()

    def set_ml_nuisance_params(self, learner: str, treat_var: str, params: Any) -> Any:
        """As in DoubleML. Under cross-bagging, all bags share one set of parameters."""
        if self._resampling is not None and isinstance(params, list | tuple):
            settings = [setting for repetition in params for setting in repetition]
            if not settings or any(setting != settings[0] for setting in settings):
                raise ValueError(
                    f"The parameters of {learner} differ from fold to fold, and a cross-bagged "
                    "model has no folds. Pass one dict."
                )
            params = settings[0]
        return self._host.set_ml_nuisance_params(self, learner, treat_var, params)

    def tune(self, param_grids: Any, tune_on_folds: bool = False, *args: Any, **kwargs: Any) -> Any:
        """As in DoubleML. The promise of stability takes the tuned values as given."""
        if self._resampling is not None and tune_on_folds:
            raise ValueError("tune_on_folds=True needs folds, and a cross-bagged model has none.")
        return self._host.tune(self, param_grids, tune_on_folds, *args, **kwargs)
