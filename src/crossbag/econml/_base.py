"""What the drop-in classes add to EconML's: the settings, the report, and bags for folds.

Here and in the rest of this package, the "host" is EconML or its own class. ``drop_in`` sends a
call of ``fit`` to ``WithReport._fit``, which chooses between the host's folds and bags. A fit on
bags continues in ``_fit.fit_on_bags``.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from econml.utilities import check_input_arrays
from sklearn.model_selection import GroupKFold

from crossbag._settings import CrossBag, check_resampling, on_folds
from crossbag._warnings import InferenceWarning, StabilityWarning, warn
from crossbag.econml._dowhy import CrossBaggedDoWhy
from crossbag.econml._effects import Effects
from crossbag.econml._effects_at import EffectsAt, NewRows, new_rows_in, without_rows_in_pickles
from crossbag.econml._final_stage import Draw, final_forest, uses_bootstrap
from crossbag.econml._fit import fit_on_bags
from crossbag.econml._folds import OWN_SPLITS, fold_count, has_own_splits
from crossbag.econml._help import AVERAGE_EFFECT, HELP
from crossbag.econml._host import Inside
from crossbag.econml._inputs import order_by_content
from crossbag.econml._kept_forests import size_for_refit, style_for_refit
from crossbag.econml._targets import Targets, chosen_targets
from crossbag.learners._global_state import isolated
from crossbag.learners._seeds import reseeded
from crossbag.patching._drop_in import DropIn, Refusal, warn_left_on_folds, warn_unused
from crossbag.reporting._report import StabilityReport

_USE_RAY = (
    "use_ray=True sends folds to Ray. To send bags there, leave it False, call "
    "ray.util.joblib.register_ray() and fit inside joblib.parallel_config('ray', n_jobs=-1)."
)


class WithReport(DropIn):
    """The base of every drop-in class: it holds the settings and the report."""

    _help = HELP
    #: What to say where ``cv`` holds splits that bags would cut through.
    _own_splits = OWN_SPLITS
    cv: Any
    mc_iters: Any
    random_state: Any
    #: The cross-bagging settings, or None for the host's own folds.
    resampling: CrossBag | None = None
    #: The report of the last fit, or None if that fit was not cross-bagged or no longer stands.
    stability_: StabilityReport | None = None
    #: The settings, if they came from ``patch`` and not from the user. A fit that cannot be
    #: cross-bagged then falls back on folds with a warning, where otherwise it is an error.
    _unasked: CrossBag | None = None

    def _construct(
        self, resampling: CrossBag | None, arguments: dict[str, Any], asked: bool
    ) -> None:
        self._host.__init__(self, **arguments)
        self.resampling, self._unasked = resampling, None if asked else resampling

    def _settings(self) -> CrossBag | None:
        """The settings in force, given as ``cv`` or as ``resampling``; None means folds."""
        given = self.cv if isinstance(self.cv, CrossBag) else self.resampling
        return None if given is None else check_resampling(given)

    def _fit(self, arguments: dict[str, Any]) -> Any:
        """The estimator's ``fit``, with its arguments by name."""
        if (settings := self._settings()) is not None:
            try:
                if has_own_splits(self.cv) and arguments.get("groups") is None:
                    self._fit_without_own_splits(settings, arguments)
                else:
                    self._fit_on_bags(self._checked(settings), arguments)
            except Refusal as refusal:
                if settings != self._unasked:
                    raise
                self.resampling = None
                warn_left_on_folds(self, str(refusal))
            else:
                return self
        self.stability_ = None
        return self._fit_on_folds(arguments)

    def _fit_without_own_splits(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        """The user's splits may keep groups together, so say before the run that bags will not."""
        if settings == self._unasked:
            raise Refusal(self._own_splits)
        checked = self._checked(settings, drops_splits=True)
        warn(self._own_splits, InferenceWarning)
        self._fit_on_bags(checked, arguments)
        if isinstance(report := self.stability_, StabilityReport):
            self.stability_ = replace(report, notes=(*report.notes, self._own_splits))

    def _fit_on_bags(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        raise NotImplementedError

    def _fit_on_folds(self, arguments: dict[str, Any]) -> Any:
        return self._host.fit(self, **arguments)

    def _with_numeric_rho(self, settings: CrossBag) -> CrossBag:
        """Resolve ``rho="folds"`` to (K - 1) / K, for the K folds in ``cv``."""
        if settings.rho != "folds":
            return settings
        cv = Inside(self).default_folds()["cv"] if isinstance(self.cv, CrossBag) else self.cv
        return on_folds(settings, fold_count(cv))

    def _checked(self, settings: CrossBag, drops_splits: bool = False) -> CrossBag:
        """The settings with ``rho`` and the seed filled in. Warns of fold settings left unused."""
        if new_rows_in(settings) and not isinstance(self, CrossBagged):
            if settings == self._unasked:
                raise Refusal("It has no effect() for effects_at to cover.")
            raise ValueError(f"A {type(self).__name__} has no effect() for effects_at to cover.")
        used = {"cv"} if settings.rho == "folds" or drops_splits else set()
        settings = self._with_numeric_rho(settings)
        # DynamicDML stores a number of folds as a splitter.
        cv = self.cv.n_splits if type(self.cv) is GroupKFold else self.cv
        given = {"cv": cv, "mc_iters": self.mc_iters}
        warn_unused(
            [
                f"{name}={given[name]}" if np.isscalar(given[name]) else name
                for name, default in Inside(self).default_folds().items()
                if name not in used
                and not isinstance(given[name], CrossBag)
                and given[name] != default
            ]
        )
        if settings.random_state is None:
            return replace(settings, random_state=self.random_state)
        return settings

    def __getstate__(self) -> dict[str, Any]:
        is_fitted = self.stability_ is not None
        return {k: without_rows_in_pickles(v) if is_fitted else v for k, v in vars(self).items()}

    def __str__(self) -> str:
        text = str(self._host.__str__(self))
        return text if self.stability_ is None else f"{text}\n{self.stability_}"


class CrossBagged(WithReport):
    """An estimator that cross-fits by itself, unlike a policy or scorer, which holds one."""

    _help_on_targets = AVERAGE_EFFECT
    use_ray: bool
    #: What ``refit_final`` needs to repeat the final stage: its seed, the number of trees that the
    #: user asked for, and the number that it was grown to.
    _final_plan: tuple[int, int, int | None] | None = None

    def _refusal(self, arguments: dict[str, Any]) -> str:
        return _USE_RAY if arguments.get("use_ray") else ""

    def _fit_on_bags(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        if self.use_ray:
            raise Refusal(_USE_RAY)
        _check_inference(arguments.get("inference", "auto"), settings)

        def usual(word: Any) -> Targets:
            if isinstance(word, NewRows):
                return EffectsAt(word, arguments.get("X"))
            # Without X, the effects are all alike.
            has_effects = word == "effects" and arguments.get("X") is not None
            return Effects() if has_effects else Targets(word == "interval")

        result = fit_on_bags(self, settings, arguments, chosen_targets(settings.targets, usual))
        # Only now is the estimator touched, so a failed or interrupted fit leaves it as it was.
        Inside(self).adopt(result.fitted)
        self.stability_, self._final_plan = result.finished.report, result.plan
        result.finished.warn()

    def _fit_on_folds(self, arguments: dict[str, Any]) -> Any:
        self._final_plan = None
        return super()._fit_on_folds(arguments)

    def _fit_nuisances(self, *args: Any, **kwargs: Any) -> Any:
        """The host's cross-fitting, which must never run while the user expects bags."""
        if self._settings() is not None:
            raise RuntimeError("A cross-bagged estimator must be fitted through its own fit().")
        return self._host._fit_nuisances(self, *args, **kwargs)

    def _refit_final(self, arguments: dict[str, Any]) -> Any:
        """Refit with the same seed and forest size. The report stays only if nothing changes."""
        inside = Inside(self)
        if self._final_plan is None or not inside.cached:
            return self._host.refit_final(self, **arguments)
        seed, given, grown = self._final_plan
        working = inside.working_copy()
        with isolated(seed, silent=False):
            forest = final_forest(working.new_final())
            size, style = (
                size_for_refit(forest, given, grown),
                style_for_refit(forest, inside.final),
            )
            working.refit_final(arguments, Draw(seed, size, style=style))
        has_changed = _fingerprint(working) != _fingerprint(inside)
        inside.adopt(working)
        if has_changed and self.stability_ is not None:
            self.stability_ = None
            warn(
                "refit_final() changed the final stage, whose seed error was not measured, so "
                "stability_ is now None. Call fit() for a new report.",
                StabilityWarning,
            )
        return self

    def _refitted_estimate(self) -> Any:
        cached = Inside(self).cached
        if self._final_plan is None or self.stability_ is not None or not cached:
            return None
        with isolated():
            return self._host.const_marginal_ate(self, cached.X)

    @property
    def dowhy(self) -> Any:
        """As in EconML, with this estimator's resampling."""
        settings = self._settings()
        try:
            return CrossBaggedDoWhy(self, settings and self._with_numeric_rho(settings))
        except Refusal as refusal:
            if settings != self._unasked:
                raise
            warn_left_on_folds(self, str(refusal))
            return CrossBaggedDoWhy(self, None)


def _check_inference(inference: Any, settings: CrossBag) -> None:
    """Refuse or warn of an ``inference`` argument that the stability promise cannot cover."""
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


def _fingerprint(inside: Inside) -> Any:
    """What shows that a refit has changed: the effects, to 10 digits, and the kind of inference."""
    with isolated():
        effects = inside.est.const_marginal_effect(inside.cached.X)
    scaled = np.round(effects / (np.abs(effects).max() or 1), 10).astype(np.float32)
    options = getattr(inside.inference, "cov_type", None)
    return type(inside.inference), options, f"{np.abs(effects).max():.10g}", scaled.tolist()


class Tunable(CrossBagged):
    """An estimator with a ``tune`` method, whose result must not depend on a seed either."""

    tunable_params: list[str]

    def _tune(self, arguments: dict[str, Any]) -> Any:
        """Tune with fixed seeds, on rows sorted by their values, so that row order is no seed."""
        if self._settings() is None:
            return self._host.tune(self, **arguments)
        names = ("Y", "T", "X", "W", "sample_weight", "groups")
        arrays = check_input_arrays(*map(arguments.get, names), force_all_finite=False)
        given = dict(zip(names, arrays, strict=True))
        order = order_by_content(list(arrays), given["groups"])
        ordered = {name: values[order] for name, values in given.items() if values is not None}
        with isolated(silent=False):
            parts = ("model_y", "model_t", "featurizer", "treatment_featurizer")
            fixed = {name: reseeded(getattr(self, name), 0) for name in parts}
            working = Inside(self).working_copy(**fixed, random_state=0).est
            self._host.tune(working, **(arguments | ordered))
        vars(self).update({name: getattr(working, name) for name in self.tunable_params})
        return self
