"""The one home of EconML's private names. ``tests/econml/test_host.py`` checks each of them."""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import joblib
import numpy as np
from econml._ortho_learner import _fit_fold, _OrthoLearner
from econml.dml.dml import _FirstStageSelector
from econml.grf import MultiOutputGRF
from econml.grf._base_grf import BaseGRF
from econml.iv.dr._dr import _BaseDRIV, _DummyCATE
from econml.sklearn_extensions.model_selection import (
    ListSelector,
    SingleModelSelector,
    SklearnCVSelector,
    _fit_with_groups,
)
from econml.solutions.causal_analysis._causal_analysis import (
    _first_stage_clf,
    _first_stage_reg,
    _process_feature,
)
from sklearn.model_selection import GridSearchCV

from crossbag._types import Array, Floats, Indices, Output
from crossbag._warnings import Notice
from crossbag.patching._drop_in import with_globals

OrthoLearner, DoublyRobustIV, GeneralizedForest = _OrthoLearner, _BaseDRIV, BaseGRF
NoEffect, fit_with_groups = _DummyCATE, _fit_with_groups

Nuisances = tuple[Any, ...]
#: Takes the unfitted final stage and the arguments of its fit, and may change either.
Prepare = Callable[[Any, dict[str, Any]], dict[str, Any]]

_FITTED = ("_models_nuisance", "_ortho_learner_model_nuisance", "_ortho_learner_model_final")


class FitCall(NamedTuple):
    """What a call to ``fit`` has become at the point where the host would cross-fit."""

    #: The arguments of the innermost ``fit``, which inference gets too.
    call: dict[str, Any]
    #: The checked arrays for the nuisances.
    arrays: dict[str, Any]


class _AboutToCrossFit(Exception):
    """Interrupts the host's ``fit`` once it has checked the data."""


class Inside:
    """Access to the private parts of an EconML estimator, under names and types of our own."""

    def __init__(self, est: Any) -> None:
        self.est = est
        self.host: Any = getattr(type(est), "_host", type(est))

    def default_folds(self) -> dict[str, Any]:
        """The host's defaults for the arguments that control cross-fitting."""
        defaults = inspect.signature(self.host.__init__).parameters
        return {name: defaults[name].default for name in ("cv", "mc_iters") if name in defaults}

    def working_copy(self, **changes: Any) -> "Inside":
        """A copy that can be fitted without a trace on this one, and behaves as the host class."""
        est = copy.copy(self.est)
        vars(est).update(self.default_folds() | {"resampling": None} | changes)
        if "_input_names" in vars(est):
            est._input_names = dict(est._input_names)  # the host rewrites them after each fit
        return Inside(est)

    def adopt(self, working: "Inside") -> None:
        """Take over the results of a fitted working copy, but keep the user's settings."""
        settings = {*inspect.signature(self.host.__init__).parameters, "resampling"}
        settings.discard("treatment_featurizer")  # the host fits it in place
        vars(self.est).update({k: v for k, v in vars(working.est).items() if k not in settings})
        if getattr(self.inference, "_est", None) is working.est:
            self.inference._est = self.est

    # The host's fit, before and after its cross-fitting

    def check_data(self, arguments: dict[str, Any]) -> FitCall:
        """Let the host check and encode the data, and stop it before it trains anything."""
        est, checked = self.est, FitCall({}, {})
        prefit = est._prefit

        def note(Y: Any, T: Any, **others: Any) -> None:
            checked.call.update(Y=Y, T=T, **others)
            prefit(Y, T, **others)

        def stop(Y: Any, T: Any, X: Any, W: Any, Z: Any, **others: Any) -> None:
            checked.arrays.update(Y=Y, T=T, X=X, W=W, Z=Z, **others)
            raise _AboutToCrossFit

        vars(est).update(_prefit=note, _fit_nuisances=stop)
        try:
            self.host.fit(est, **arguments)
        except _AboutToCrossFit:
            return checked
        finally:
            del est._prefit, est._fit_nuisances
        raise RuntimeError("EconML did not cross-fit. This version of it is not supported.")

    def fit_on_nuisances(
        self, arguments: dict[str, Any], nuisances: Nuisances, kept: Any, prepare: Prepare
    ) -> None:
        """Run the host's whole fit, with these nuisances in place of its cross-fitting.

        ``kept`` holds the first-stage models and scores that the fitted estimator is to show.
        """
        cross_fitted = nuisances, kept.models, np.arange(len(nuisances[0])), kept.scores
        self.est._fit_nuisances = lambda *args, **kwargs: cross_fitted
        try:
            self._with_final_prepared(prepare, lambda: self.host.fit(self.est, **arguments))
        finally:
            del self.est._fit_nuisances

    def refit_final(self, arguments: dict[str, Any], prepare: Prepare) -> None:
        self._with_final_prepared(prepare, lambda: self.host.refit_final(self.est, **arguments))

    def _with_final_prepared(self, prepare: Prepare, call: Callable[[], Any]) -> None:
        """Run ``call``, and apply ``prepare`` just before it fits the final stage."""
        fit_final = self.est._fit_final
        self.est._fit_final = lambda **data: fit_final(**prepare(self.final, data))
        try:
            call()
        finally:
            del self.est._fit_final

    def fit_final_only(
        self, data: dict[str, Any], nuisances: Nuisances, inference: Any, prepare: Prepare
    ) -> None:
        """After ``check_data``, fit only what effects and inference need."""
        est = self.est
        final = est._ortho_learner_model_final = self.new_final()
        inference = est._inference = est._get_inference(inference)
        if inference is not None:
            inference.prefit(est, **data)
        final.fit(**prepare(final, data | {"nuisances": nuisances}))
        est._postfit(data["Y"], data["T"])
        if inference is not None:
            inference.fit(est, **data)

    def add_inference(self, inference: Any, checked: FitCall) -> None:
        """Fit an inference method to an estimator that was fitted without one."""
        inference, call = self.est._get_inference(inference), dict(checked.call)
        Y, T = call.pop("Y"), call.pop("T")
        inference.prefit(self.est, Y, T, **call)
        inference.fit(self.est, Y, T, **call)
        self.est._inference = inference

    # Its parts

    @property
    def inference(self) -> Any:
        return getattr(self.est, "_inference", None)

    @property
    def has_auto_inference(self) -> bool:
        return "auto" in self.est._get_inference_options()

    @property
    def cached(self) -> Any:
        return getattr(self.est, "_cached_values", None)

    @property
    def final(self) -> Any:
        return self.est._ortho_learner_model_final

    def new_final(self) -> Any:
        return self.est._gen_ortho_learner_model_final()

    def new_stages(self) -> Any:
        """The nuisance model, or the list of two that are trained in turn."""
        return self.est._gen_ortho_learner_model_nuisance()

    @property
    def trained_stages(self) -> Any:
        return self.est._ortho_learner_model_nuisance

    def unfitted(self) -> Any:
        """A copy without the fitted models."""
        est = copy.copy(self.est)
        for name in (*_FITTED, "_inference"):
            delattr(est, name)
        return est

    def effect_names(self, Y: Any, T: Any) -> tuple[Any, Any, int]:
        """The names of the outcomes and treatments, and the number of effects."""
        est = self.working_copy().est
        est._postfit(Y, T)
        return (
            est.cate_output_names(),
            est.cate_treatment_names(),
            int(np.prod(est._d_y + est._d_t)),
        )

    def untrimmed(self, nuisances: Nuisances) -> Array:
        """A mask of the rows that a doubly robust learner keeps when it trims propensities."""
        return np.asarray(self.final._compute_trim_mask(nuisances[2]))

    def iv_pseudo_outcome(self, nuisances: Nuisances) -> tuple[Floats, Floats]:
        """DRIV's pseudo-outcome, and the clipped covariance that it was divided by."""
        return self.final._effect_estimate(nuisances)[:2]  # type: ignore[no-any-return]


def policy_learner(policy: Any) -> Any:
    return policy._gen_drpolicy_learner()


# CausalAnalysis


def _choosers(choose: Callable[..., Any]) -> dict[str, Any]:
    """The host's two functions that choose a learner, each as the first argument of ``choose``."""
    return {each.__name__: partial(choose, each) for each in (_first_stage_reg, _first_stage_clf)}


def process_feature(linear: Any, forest: Any, choose: Callable[..., Any]) -> Callable[..., Any]:
    """The host's fit of one feature, with other constructors for its two estimators."""
    builders = {"LinearDML": linear, "CausalForestDML": forest}
    return with_globals(_process_feature, **builders, **_choosers(choose))


class InsideAnalysis(Inside):
    def fit(
        self, arguments: dict[str, Any], fit_feature: Callable[..., Any], choose: Callable[..., Any]
    ) -> list[Notice]:
        """Run the host's fit. ``fit_feature`` gives a feature's result, and warnings to return."""
        notices: list[Notice] = []

        def parallel(tasks: Any, **options: Any) -> list[Any]:
            done = joblib.Parallel(**options)(tasks)
            notices.extend(notice for _, given in done for notice in given)
            return [result for result, _ in done]

        workers = SimpleNamespace(
            Parallel=lambda **options: partial(parallel, **options), delayed=joblib.delayed
        )
        names = {"joblib": workers, _process_feature.__name__: fit_feature, **_choosers(choose)}
        self.est._cache = dict(getattr(self.est, "_cache", {}))  # a warm start adds to it in place
        with_globals(self.host.fit, **names)(self.est, **arguments)
        return notices

    @property
    def estimators(self) -> dict[Any, Any]:
        """The fitted estimator of each feature, by its name."""
        return {result.feature_name: result.estimator for result in self.est._results}


# The nuisance models


def as_list(stages: Any) -> list[Any]:
    return stages if isinstance(stages, list) else [stages]


def leaves(stages: Any) -> Iterator[tuple[Output, Any]]:
    """Each of the host's selectors, which chooses and holds one learner, with its name."""
    for stage in as_list(stages):
        found = {Output(name.removeprefix("_")): value for name, value in vars(stage).items()}
        if "_model_y_trained" in vars(stage):
            treatments = {f"model_t {j}": each for j, each in stage._model_t_trained.items()}
            found = {
                Output(name, case=f"period {t}"): selector
                for name, by_period in {"model_y": stage._model_y_trained, **treatments}.items()
                for t, selector in by_period.items()
            }
        for name, value in found.items():
            if isinstance(value, SingleModelSelector):
                leaf = value._model if isinstance(value, _FirstStageSelector) else value
                yield name, leaf


def plain_searches(stages: Any) -> Iterator[Any]:
    """The selectors that only score one learner, as those for "forest" and "auto" do."""
    selectors = [leaf for _, leaf in leaves(stages)]
    for each in selectors:
        selectors += getattr(each, "models", []) if type(each) is ListSelector else []
        search: Any = each.searcher if type(each) is SklearnCVSelector else None
        if type(search) is GridSearchCV and search.param_grid == {} and search.scoring is None:
            yield each


def set_choice(selector: Any, model: Any, score: float) -> None:
    selector._best_model, selector._best_score = model, score


def fit_fold(
    stage: Any, train: Indices, test: Indices, args: Sequence[Any], keywords: dict[str, Any]
) -> tuple[Nuisances, Any, Any]:
    """The nuisances for ``test``, the trained copy of ``stage``, and its scores."""
    return _fit_fold(stage, train, test, hasattr(stage, "score"), args, keywords)  # type: ignore[no-any-return]


def preliminary_estimator(stages: Any) -> Any:
    """The estimator that a DRIV class fits first; None for the other classes."""
    return getattr(as_list(stages)[0], "_prel_model_effect", None)


class CovarianceStage:
    """The second nuisance model of a DRIV class, without its learner."""

    def __init__(self, stage: Any) -> None:
        self._stage = copy.copy(stage)
        self._stage._model_tz_xw = None
        self.projects, self.is_direct = bool(stage._projection), bool(stage._fit_cov_directly)

    def target(self, T_res: Floats, Z_res: Floats, T: Array, Z: Array) -> Floats:
        return np.ravel(self._stage._get_target(T_res, Z_res, T, Z))


# The final stage


def innermost(final: Any) -> Any:
    """The model inside the host's wrappers."""
    while names := [name for name in ("_model_final", "_model") if name in vars(final)]:
        if not type(final).__module__.startswith("econml"):
            break
        final = vars(final)[names[0]]
    return final.estimator if isinstance(final, MultiOutputGRF) else final


#: The attribute from which a forest draws its subsamples.
SUBSAMPLE_SEED = "subsample_random_seed_"
#: The size of the largest array of a batch of predictions, which is then 32 MB.
_VALUES_AT_A_TIME = 4_000_000


#: Forests that were grown on the same data from the same seed, and a list for the new ones.
earlier_forests: ContextVar[tuple[Iterator[Any], list[Any]]] = ContextVar("earlier_forests")
_BY_TREE = "estimators_", "n_samples_", "n_samples_subsample_"
_BY_SUBFOREST = "slices_", "slices_n_samples_", "slices_n_samples_subsample_"


class BatchedForest:
    """Gives the numbers of EconML's forest, with less time and memory.

    It predicts in batches, since a variance needs an array over the points for each subforest. And
    it takes its first trees from ``earlier_forests``, by the host's own warm start.
    """

    slices_: list[Any]
    n_outputs_: int
    n_estimators: int
    warm_start: bool

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        earlier, fitted = earlier_forests.get((iter(()), []))
        fitted.append(self)
        given, donor = self.warm_start, next(earlier, None)
        if donor is not None:
            block = len(donor.slices_[0]) if donor.slices_ else 1
            count = min(len(donor.estimators_), self.n_estimators - block)  # the host must add some
            vars(self).update({name: getattr(donor, name)[:count] for name in _BY_TREE})
            vars(self).update({k: getattr(donor, k)[: count // block] for k in _BY_SUBFOREST})
            self.warm_start = True
        try:
            return super().fit(*args, **kwargs)  # type: ignore[misc]
        finally:
            self.warm_start = self.warm_start_ = given
            vars(self).pop("_blank_tree", None)

    def _make_estimator(self, append: bool = True, random_state: Any = None) -> Any:
        """The host clones a tree and reads its signature each time, which is a sixth of a fit."""
        make = super()._make_estimator  # type: ignore[misc]
        if append or random_state is None:
            return make(append, random_state)
        if "_blank_tree" not in vars(self):
            self._blank_tree = make(False)
        tree = copy.copy(self._blank_tree)
        tree.random_state = random_state.randint(np.iinfo(np.int32).max)
        return tree

    def _predict_point_and_var(self, X: Any, **options: Any) -> Any:
        predict = super()._predict_point_and_var  # type: ignore[misc]
        size = max(1, _VALUES_AT_A_TIME // (max(1, len(self.slices_)) * self.n_outputs_**2))
        if not options.get("var") or np.shape(X)[0] <= size:
            return predict(X, **options)
        results, projector = [], options.pop("projector", None)
        for start in range(0, np.shape(X)[0], size):
            rows = slice(start, start + size)
            along = None if projector is None else projector[rows]
            results.append(predict(X[rows], projector=along, **options))
        if isinstance(results[0], tuple):
            return tuple(map(np.concatenate, zip(*results, strict=True)))
        return np.concatenate(results)


def periods(final: Any) -> list[Any]:
    """A panel's final stage for each period; otherwise the final stage itself."""
    return list(getattr(final, "_model_final_trained", {0: final}).values())
