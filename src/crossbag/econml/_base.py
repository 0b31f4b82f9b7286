"""The cross-bagged fit of an EconML estimator."""

import copy
import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold

from crossbag._drop_in import warn_unused
from crossbag._warnings import StabilityWarning, warn
from crossbag.econml._final_stage import Final, final_forest, prepare, uses_bootstrap
from crossbag.econml._first_stage import FirstStage, with_mean_predictions
from crossbag.econml._inputs import Inputs
from crossbag.econml._selection import select
from crossbag.engine._job import isolated
from crossbag.engine._loop import Run, check_before_fitting, run
from crossbag.engine._problem import Problem
from crossbag.engine._report import StabilityReport
from crossbag.engine._seed_error import ESTIMATE, statistic_seed, tabulate
from crossbag.engine._settings import CrossBag, check_resampling
from crossbag.learners._seeds import reseed, seed_slots

_USE_RAY = (
    "use_ray=True sends folds to Ray. To send bags there, leave it False, call "
    "ray.util.joblib.register_ray() and fit inside joblib.parallel_config('ray', n_jobs=-1)."
)


@dataclass
class _Call:
    """One call to ``fit``, as it passes through the host to ``_fit_nuisances`` and back."""

    arguments: dict[str, Any]
    finished: Run | None = None
    final: Any = None
    nuisances: tuple[Any, ...] = ()


class CrossBagged:
    _host: Any
    #: The cross-bagging settings, or None for the host's own folds.
    resampling: CrossBag | None = None
    #: The report of the last fit, or None if that fit was not cross-bagged or no longer stands.
    stability_: StabilityReport | None = None
    #: The final stage's seed, the user's forest size and the size that it was grown to.
    _final_plan: tuple[int, int, int | None] | None = None

    def _refusal(self, arguments: dict[str, Any]) -> str:
        return _USE_RAY if arguments.get("use_ray") else ""

    def _construct(self, resampling: CrossBag | None, arguments: dict[str, Any]) -> None:
        self._host.__init__(self, **arguments)
        self.resampling = resampling

    def _settings(self: Any) -> CrossBag | None:
        given = self.cv if isinstance(self.cv, CrossBag) else self.resampling
        return None if given is None else check_resampling(given)

    def _default_folds(self) -> dict[str, Any]:
        defaults = inspect.signature(self._host.__init__).parameters
        return {name: defaults[name].default for name in ("cv", "mc_iters")}

    def _on_folds(self) -> Any:
        """A copy that behaves as the host class, at its default folds."""
        shadow = copy.copy(self)
        vars(shadow).update(self._default_folds(), resampling=None, _final_plan=None)
        return shadow

    def _fit(self: Any, arguments: dict[str, Any]) -> Any:
        settings = self._settings()
        if settings is None:
            self.stability_ = self._final_plan = None
            return self._host.fit(self, **arguments)
        settings = self._checked(settings, arguments)
        before, call = dict(vars(self)), _Call(arguments)
        vars(self).update(self._default_folds(), resampling=settings, stability_=None, _call=call)
        try:
            self._host.fit(self, **arguments)
            self.stability_ = _report(self, call)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise
        vars(self).update({name: before.get(name) for name in ("cv", "mc_iters", "resampling")})
        assert call.finished is not None
        call.finished.warn()
        return self

    def _checked(self: Any, settings: CrossBag, arguments: dict[str, Any]) -> CrossBag:
        if self.use_ray:
            raise NotImplementedError(_USE_RAY)
        inference = arguments.get("inference", "auto")
        if inference is None and settings.targets == "interval":
            raise ValueError("targets='interval' needs inference, and this fit has inference=None.")
        if uses_bootstrap(inference):
            if settings.targets == "interval":
                raise ValueError(
                    "targets='interval' cannot cover a bootstrap interval, which is random itself."
                )
            warn(
                "Bootstrap inference repeats the whole cross-bagged fit for every replicate, and "
                "its own random draws are outside the promise. inference='auto' costs no more."
            )
        # DynamicDML stores a number of folds as a splitter.
        cv = self.cv.n_splits if type(self.cv) is GroupKFold else self.cv
        given = {"cv": cv, "mc_iters": self.mc_iters}
        warn_unused(
            [
                f"{name}={given[name]}" if np.isscalar(given[name]) else name
                for name, default in self._default_folds().items()
                if not isinstance(given[name], CrossBag) and given[name] != default
            ]
        )
        if settings.random_state is None:
            return replace(settings, random_state=self.random_state)
        return settings

    def _fit_nuisances(
        self: Any, Y: Any, T: Any, X: Any = None, W: Any = None, Z: Any = None, **others: Any
    ) -> Any:
        settings = self.resampling
        if settings is None:
            return self._host._fit_nuisances(self, Y, T, X, W, Z, **others)
        call, shadow = vars(self).pop("_call"), self._on_folds()
        inputs = Inputs.encode(self, Y, T, Z, X=X, W=W, **others)
        sampler = inputs.sampler(settings.rho)
        final = Final(shadow, Y, inputs, call.arguments, settings.targets)
        check_before_fitting(settings, final.names())
        selection = select(shadow, inputs)
        with isolated():
            first = FirstStage(selection, inputs)
        trims = getattr(self, "trimming_threshold", None) is not None
        problem = Problem(
            steps=first.steps,
            sampler=sampler,
            statistic=lambda pooled, seed: final.statistic(first.nuisances(pooled), seed),
            names=final.names(),
            n_splits=final.n_splits,
            final_stage=final.stage,
            jump_cause="Trimming keeps or drops each row at a threshold" if trims else "",
        )
        call.finished, call.final = run(problem, settings), final
        call.nuisances, report = first.nuisances(call.finished.predictions), call.finished.report
        seed = statistic_seed(report.seed, 0)
        self._final_plan = (seed, final.stage.n_trees, report.final_stage_trees)
        # Bootstrap replicates are copied from here on, and the checkpoint is not theirs.
        self.resampling = replace(
            settings, checkpoint=None, progress=False, random_state=report.seed
        )
        return call.nuisances, selection.models, np.arange(len(Y)), selection.scores

    def _fit_final(self: Any, *args: Any, **kwargs: Any) -> None:
        if self._final_plan is None:
            return self._host._fit_final(self, *args, **kwargs)
        seed, given, grown = self._final_plan
        final = self._ortho_learner_model_final
        forest = final_forest(final)
        prepare(final, seed, grown if getattr(forest, "n_estimators", 0) == given else None)
        with isolated(seed, quiet=False):
            return self._host._fit_final(self, *args, **kwargs)

    def _refit_final(self: Any, arguments: dict[str, Any]) -> Any:
        report, self.stability_ = self.stability_, None
        if report is None or not self._cached_values:
            self.stability_ = report
            return self._host.refit_final(self, **arguments)
        before = self._final_fingerprint()
        self._host.refit_final(self, **arguments)
        if before == self._final_fingerprint():
            self.stability_ = report
        else:
            warn(
                "refit_final() changed the final stage, whose seed error was not measured, so "
                "stability_ is now None. Call fit() for a new report.",
                StabilityWarning,
            )
        return self

    def _final_fingerprint(self: Any) -> Any:
        """The fitted effects, to 10 digits, and the kind of inference."""
        with isolated():
            effects = self.const_marginal_effect(self._cached_values.X)
        scaled = np.round(effects / (np.abs(effects).max() or 1), 10).astype(np.float32)
        options = getattr(self._inference, "cov_type", None)
        return type(self._inference), options, f"{np.abs(effects).max():.10g}", scaled.tolist()

    @property
    def dowhy(self: Any) -> Any:
        """As in EconML; a cross-bagged estimator refuses."""
        if self._settings() is not None:
            raise NotImplementedError(
                "EconML's .dowhy wrapper would rebuild this estimator on folds. Call "
                "crossbag.patch(), and put resampling=CrossBag(...) in DoWhy's init_params."
            )
        stock = copy.copy(self)
        stock.__class__ = self._host
        return stock.dowhy


def _report(est: Any, call: _Call) -> StabilityReport:
    """The run's report, with the estimate of the real final stage in it."""
    assert call.finished is not None
    report, final = call.finished.report, call.final
    with isolated():
        scores = final.scores(est, call.nuisances)
    estimate = tabulate(scores, final.targets == "interval")[0][ESTIMATE]
    if not final.stage.n_trees and (np.abs(estimate - report.estimate) > 1e-3 * report.eps).any():
        raise RuntimeError(
            f"EconML's final stage gives {estimate}, but crossbag stabilised {report.estimate}. A "
            "callable in targets must not be random or read a bootstrap; otherwise this version "
            "of EconML is not supported."
        )
    return replace(report, estimate=estimate)


class DoublyRobust(CrossBagged):
    def _score(self: Any, arguments: dict[str, Any]) -> Any:
        scored = self
        if self._final_plan is not None:
            # The host would average pseudo-outcomes, which one small propensity can ruin.
            scored = copy.copy(self)
            scored._models_nuisance = [[with_mean_predictions(self._models_nuisance[0])]]
        return self._host.score(scored, **arguments)


class Tunable(CrossBagged):
    def _tune(self: Any, arguments: dict[str, Any]) -> Any:
        """Tune on fixed folds with fixed seeds, so that the choice adds no seed noise."""
        if self._settings() is None:
            return self._host.tune(self, **arguments)
        shadow = self._on_folds()
        shadow.model_y, shadow.model_t = copy.deepcopy((self.model_y, self.model_t))
        shadow.featurizer, shadow.random_state = copy.deepcopy(self.featurizer), 0
        reseed(seed_slots([shadow.model_y, shadow.model_t, shadow.featurizer]), 0)
        with isolated(quiet=False):
            self._host.tune(shadow, **arguments)
        vars(self).update({name: getattr(shadow, name) for name in self.tunable_params})
        return self
