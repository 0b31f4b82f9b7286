"""The final stage as a statistic of the nuisances, with its seed under our control."""

import copy
from typing import Any

import numpy as np
from econml.dml import KernelDML
from econml.grf import MultiOutputGRF
from econml.grf._base_grf import BaseGRF
from econml.inference import (
    BootstrapInference,
    LinearModelFinalInference,
    LinearModelFinalInferenceDiscrete,
)
from econml.sklearn_extensions.linear_model import StatsModels2SLS, StatsModelsLinearRegression
from econml.utilities import check_input_arrays, filter_none_kwargs

from crossbag.econml._inputs import Inputs
from crossbag.econml._scale import constant_effect_se
from crossbag.engine._problem import FinalStage, Scores
from crossbag.learners._forest import find_forest
from crossbag.learners._seeds import reseed, seed_global_state, seed_slots, use_one_thread

#: A final forest is grown to at most this many trees, and its noise is measured on fewer.
MAX_TREES, PROBE_TREES = 50_000, 100
#: A tree's memory grows with the rows, so on large data the cap is this number over the rows.
MAX_TREES_TIMES_ROWS = 200_000_000
_SPLITS_IF_LINEAR, _SPLITS_OTHERWISE = 63, 31


def _innermost(final: Any) -> Any:
    """The model inside the host's wrappers."""
    while names := [name for name in ("_model_final", "_model") if name in vars(final)]:
        if not type(final).__module__.startswith("econml"):
            break
        final = vars(final)[names[0]]
    return final.estimator if isinstance(final, MultiOutputGRF) else final


def final_forest(final: Any) -> Any | None:
    model = _innermost(final)
    return model if isinstance(model, BaseGRF) else find_forest(model)


def prepare(final: Any, seed: int, n_trees: int | None) -> None:
    """Reseed an unfitted final stage and size its forest. In place, since inference holds it."""
    reseed(seed_slots(final), seed)
    if n_trees and (forest := final_forest(final)) is not None:
        forest.n_estimators = n_trees


def uses_bootstrap(inference: Any) -> bool:
    return inference == "bootstrap" or isinstance(inference, BootstrapInference)


class Final:
    """Fits the final stage on copies of ``est``, which is in the middle of its own fit."""

    def __init__(
        self, est: Any, Y: Any, inputs: Inputs, arguments: dict[str, Any], targets: Any
    ) -> None:
        self.est, self.Y, self.T, self.X, self.targets = est, Y, inputs.T, inputs.X, targets
        names = ("sample_weight", "freq_weight", "sample_var")
        given = check_input_arrays(*(arguments.get(name) for name in names))
        self.weights = dict(zip(names, given, strict=True))
        self.keywords = filter_none_kwargs(**(inputs.keywords() | self.weights))
        if "Z" in arguments:
            self.keywords["Z"] = check_input_arrays(arguments["Z"])[0]
        self.inference = arguments.get("inference", "auto")
        options = est._get_inference_options()
        if self.inference in (None, "auto") or uses_bootstrap(self.inference):
            self.inference = "auto" if "auto" in options else None

        final = est._gen_ortho_learner_model_final()
        linear = isinstance(_innermost(final), StatsModelsLinearRegression | StatsModels2SLS)
        self.n_splits = _SPLITS_IF_LINEAR if linear else _SPLITS_OTHERWISE
        self.stage = self._describe(final_forest(final))

    def _describe(self, forest: Any) -> FinalStage:
        if forest is None:
            if isinstance(self.est, KernelDML):
                return FinalStage("Raise dim, the number of random features")
            return FinalStage("Choose a model_final and featurizer that average more, or draw less")
        size, step = int(forest.n_estimators), getattr(forest, "subforest_size", 1)
        probe = min(size, step * max(2, PROBE_TREES // step))
        cap = min(MAX_TREES, MAX_TREES_TIMES_ROWS // len(self.Y))
        cap = max(size, cap - cap % step)
        return FinalStage(f"Raise n_estimators above {cap:,}", size, probe, cap, step)

    def _copy(self) -> Any:
        est = copy.copy(self.est)
        est._input_names = dict(est._input_names)  # the host rewrites them after each fit
        return est

    def statistic(self, nuisances: tuple[Any, ...], seed: int) -> Scores:
        est = self._copy()
        if not callable(self.targets) and getattr(est, "drate", False):
            est.drate = False  # a second estimate, which is no target and costs as much again
        final = est._ortho_learner_model_final = est._gen_ortho_learner_model_final()
        prepare(final, seed, self.stage.probe_trees)
        use_one_thread(final)
        inference = est._inference = est._get_inference(self.inference)
        if inference is not None:
            inference.prefit(est, self.Y, self.T, **self.keywords)
        seed_global_state(seed)
        final.fit(self.Y, self.T, nuisances=nuisances, **self.keywords)
        est._postfit(self.Y, self.T)
        if inference is not None:
            inference.fit(est, self.Y, self.T, **self.keywords)
        return self.scores(est, nuisances)

    def scores(self, est: Any, nuisances: tuple[Any, ...]) -> Scores:
        """The targets of a fitted estimator."""
        if callable(self.targets):
            return Scores(self.targets(est))
        se, linear = None, LinearModelFinalInference | LinearModelFinalInferenceDiscrete
        if isinstance(est._inference, linear):
            result = est.const_marginal_effect_inference(self.X)
            if result.mean_pred_stderr is not None:
                return Scores(result.point_estimate.mean(axis=0), result.mean_pred_stderr)
        if self.targets == "interval":
            result = est._inference and est.const_marginal_effect_inference(self.X)
            if result is None or result.pred_stderr is None:
                raise ValueError(
                    f"targets='interval' needs an interval, and this {type(est).__name__}'s final "
                    "model gives none. Use targets='estimate'."
                )
            se = result.population_summary().stderr_mean
        weights, counts = self.weights["sample_weight"], self.weights["freq_weight"]
        scale = constant_effect_se(est, nuisances, weights, counts)
        return Scores(est.const_marginal_ate(self.X), se, scale)

    def names(self) -> list[str] | None:
        if callable(self.targets):
            return None
        est = self._copy()
        est._postfit(self.Y, self.T)
        outcomes, treatments = est.cate_output_names(), est.cate_treatment_names()
        count = np.prod(est._d_y + est._d_t)
        if outcomes is None or treatments is None or len(outcomes) * len(treatments) != count:
            return [f"effect {i}" for i in range(int(count))]
        treatments = [str(name).replace("$", "") for name in treatments]
        return [f"{t} on {y}" for y in outcomes for t in treatments]
