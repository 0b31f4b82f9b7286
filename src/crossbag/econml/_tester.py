"""``DRTester``, which tests a CATE model against doubly robust outcomes."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import econml.validate
import joblib
import numpy as np

from crossbag._results import Scores, by_treatment
from crossbag._settings import CrossBag, asks_for_effects, has_own_targets, has_tolerance
from crossbag._types import Floats, Predictions
from crossbag._warnings import StabilityWarning, warn
from crossbag.econml._base import WithReport
from crossbag.econml._help import SPLITS_WITHOUT_GROUPS, TESTER_HELP
from crossbag.econml._host import Inside
from crossbag.econml._tester_samples import TRAINING, Sample, Samples
from crossbag.engine._callables import call_target
from crossbag.engine._loop import solve
from crossbag.engine._problem import Host, Problem
from crossbag.engine._provenance import described_model
from crossbag.learners._global_state import isolated
from crossbag.patching._drop_in import Refusal, drop_in, warn_left_on_folds
from crossbag.stability._statistic import Statistic, statistic_seed

_NOT_COVERED = (
    "The promise covers {}. It does not cover the standard errors and p-values, the calibration "
    "test, QINI, AUTOC, their curves and bands, or single rows' doubly robust outcomes."
)
_TO_COVER_A_SLOPE = "To cover it, fit with targets=lambda tester: tester.evaluate_blp(Xval)."
_WHOLE_SAMPLE = (
    "As in EconML, the validation rows are predicted by learners fitted on the whole training "
    "sample, here once for each bag with fresh seeds. The bags themselves serve dr_train_."
)
# What the host keeps from the samples of an earlier fit, and would go on to use with the new ones.
_CACHED = "cate_preds_val_", "cate_preds_train_", "dr_train_"
# Effects that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 1e-9


class _Replay:
    """Runs the host's ``fit_nuisance`` on copies of a tester, with given predictions."""

    def __init__(self, tester: Any, samples: Samples) -> None:
        self.inside, self.samples = Inside(tester), samples

    def fitted(self, validation: Any, training: Any = None) -> Any:
        """Each argument is a sample's predicted outcomes and propensities."""
        samples, tester = self.samples, self.inside.working_copy(stability_=None).est
        for name in _CACHED if hasattr(tester, "dr_val_") else ():
            vars(tester).pop(name, None)
        tester.fit_nuisance_cv = lambda *_, **__: training if samples.training else validation
        tester.fit_nuisance_train = lambda *_, **__: validation
        self.inside.host.fit_nuisance(tester, *samples.validation, *(samples.training or ()))
        del tester.fit_nuisance_cv, tester.fit_nuisance_train
        return tester

    def on(self, pooled: Predictions) -> Any:
        parts = ("", TRAINING) if self.samples.training else ("",)
        return self.fitted(*(self.samples.predictions(pooled, each) for each in parts))

    def on_constants(self) -> Any:
        """A trial, in which the host checks the data before any learner is trained."""

        def constants(sample: Sample) -> Floats:
            return np.ones((2, len(sample.y), len(self.samples.levels)))

        given = filter(None, (self.samples.validation, self.samples.training))
        return self.fitted(*map(constants, given))


def _average_effects(tester: Any) -> Scores:
    return Scores(tester.ate_val, tester.dr_val_.std(axis=0) / np.sqrt(len(tester.dr_val_)))


class _DefaultTargets:
    """The validation sample's average effects, and the BLP slopes if ``cate`` has any at ``X``."""

    def __init__(self, trial: Any, X: Any) -> None:
        kinds, self.effects = ["average effect"], None
        try:
            trial.get_cate_preds(X)
            effects = trial.cate_preds_val_
            if (np.ptp(effects, axis=0) <= _ROUNDING * np.abs(effects).max(axis=0)).any():
                raise ValueError("its effects are constant")
            trial.evaluate_blp()
        except Exception as error:  # cate may need other features, or be given only later
            self.notes = [
                _NOT_COVERED.format("ate_val"),
                f"Nor does it cover a BLP slope, since cate gives none at this Xval ({error}).",
            ]
        else:
            kinds, self.effects = [*kinds, "BLP slope"], effects
            self.notes = [_NOT_COVERED.format("ate_val and the BLP slope of cate at this Xval")]
        self.names = by_treatment(trial, *kinds)

    def scores(self, tester: Any) -> Scores:
        averages = _average_effects(tester)
        if self.effects is None:
            return averages
        tester.cate_preds_val_ = self.effects
        slopes = tester.evaluate_blp()
        return Scores(np.r_[averages.estimate, slopes.params], np.r_[averages.se, slopes.errs])


class _ChosenTargets:
    """The values of the user's callable. It runs hundreds of times, and ``cate`` only once."""

    names, notes = None, ()

    def __init__(self, chosen: Any, usual: Callable[[], _DefaultTargets]) -> None:
        words = chosen.values() if isinstance(chosen, Mapping) else ()
        self.chosen = chosen
        self.usual: Any = usual() if any(isinstance(word, str) for word in words) else None
        self.known: dict[tuple[int, str], tuple[Any, dict[str, Any]]] = {}

    def scores(self, tester: Any) -> Scores:
        predict = tester.get_cate_preds

        def get_cate_preds(Xval: Any, Xtrain: Any = None) -> None:
            if (key := (id(tester.cate), joblib.hash((Xval, Xtrain)))) not in self.known:
                predict(Xval, Xtrain)
                names = ("cate_preds_val_", "cate_preds_train_")[: 1 if Xtrain is None else 2]
                # The model is kept, so that no other can take its id.
                self.known[key] = tester.cate, {name: getattr(tester, name) for name in names}
            vars(tester).update(self.known[key][1])

        # First, and on a copy, since the tester keeps the effects that it was last asked about.
        usual = self.usual and self.usual.scores(copy.copy(tester))._replace(names=self.usual.names)
        tester.get_cate_preds = get_cate_preds
        return call_target(self.chosen, tester, lambda _: usual)


class Tester(WithReport):
    """The base of the drop-in ``DRTester``, whose fit is called ``fit_nuisance``."""

    _help, _own_splits = TESTER_HELP, SPLITS_WITHOUT_GROUPS
    _routed_methods = ("fit_nuisance", "fit_nuisance_cv", "evaluate_blp", "evaluate_uplift")
    mc_iters = random_state = None
    model_regression: Any
    model_propensity: Any
    #: The BLP slopes that the default targets cover; None if nothing was promised of them.
    _covered_slopes: Floats | None = None

    def _fit_nuisance(self, arguments: dict[str, Any]) -> Any:
        return self._fit(arguments)

    def _fit_on_folds(self, arguments: dict[str, Any]) -> Any:
        self._covered_slopes = None
        return self._host.fit_nuisance(self, **arguments)

    def _fit_on_bags(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        is_own = has_own_targets(settings)
        if asks_for_effects(settings):
            if self._settings() != self._unasked:
                raise ValueError(
                    "A DRTester fits no effects for targets='effects' to cover. Give that setting "
                    "to the CATE model, and leave the tester its default targets or a callable."
                )
            # The patch's settings are meant for the script's CATE models.
            settings, is_own = replace(settings, targets="estimate"), False
        for name in ("fit_nuisance_cv", "fit_nuisance_train"):
            if getattr(type(self), name) is not getattr(DRTester, name):
                raise Refusal(f"Bags would bypass this class's own {name}.")
        with isolated():
            samples = Samples(arguments)
            replay = _Replay(self, samples)
            trial = replay.on_constants()
            usual = partial(_DefaultTargets, trial, arguments["Xval"])
            targets: Any = _ChosenTargets(settings.targets, usual) if is_own else usual()
        statistic = Statistic(
            lambda pooled, _: targets.scores(replay.on(pooled)), targets.names, 63
        )
        averages = Statistic(
            lambda pooled, _: _average_effects(replay.on(pooled)),
            by_treatment(trial, "average effect"),
        )
        notes = [*targets.notes, *[_WHOLE_SAMPLE] * bool(samples.training)]
        host = Host("econml", notes, averages if is_own else None, model=described_model(self))
        steps = samples.steps(self.model_regression, self.model_propensity)
        finished = solve(Problem(steps, samples.sampler(settings), statistic, host), settings)
        fitted = replay.on(finished.predictions)
        for name in (name for name in _CACHED if not hasattr(fitted, name)):
            vars(self).pop(name, None)
        Inside(self).adopt(Inside(fitted))
        self.stability_, self._covered_slopes = finished.report, None
        if not is_own and has_tolerance(settings):
            self._covered_slopes = finished.report.estimate[trial.n_treat : len(targets.names)]
        finished.warn()

    def _fit_nuisance_cv(self, arguments: dict[str, Any]) -> Any:
        if self._settings() is not None:
            warn_left_on_folds(self, "Bags replace the folds in fit_nuisance, not fit_nuisance_cv.")
        return self._host.fit_nuisance_cv(self, **arguments)

    def _evaluate_blp(self, arguments: dict[str, Any]) -> Any:
        result, covered = self._host.evaluate_blp(self, **arguments), self._covered_slopes
        if covered is not None and not (
            len(covered) and np.allclose(covered, result.params, 0, 1e-3 * np.min(result.errs))
        ):
            warn(
                "The stability report does not cover this BLP slope: its effects are not those "
                f"that cate gave at the Xval of fit_nuisance. {_TO_COVER_A_SLOPE}",
                StabilityWarning,
            )
        return result

    def _evaluate_uplift(self, arguments: dict[str, Any]) -> Any:
        """The host draws its bootstrap from the global generator."""
        if self.stability_ is None:
            return self._host.evaluate_uplift(self, **arguments)
        with isolated(statistic_seed(self.stability_.seed, 0), silent=False):
            return self._host.evaluate_uplift(self, **arguments)


@drop_in
class DRTester(Tester, econml.validate.DRTester):
    """The default targets are, for each treatment level, the validation sample's average effect
    ``ate_val`` and the slope of the best linear predictor (BLP) test. The slope is that of ``cate``
    at the ``Xval`` of ``fit_nuisance``, and ``evaluate_blp`` warns if it is asked for another.

    The promise does not cover the standard errors and p-values, the calibration test, QINI, AUTOC,
    their curves and bands, or single rows of ``dr_val_`` and ``dr_train_``. They come from the same
    pooled predictions. To cover one, return it from a callable, as in
    ``targets=lambda tester: tester.evaluate_uplift(Xval, Xtrain)``. The promise takes the
    fitted ``cate`` and the split into two samples as given.

    The bootstrap of the uplift bands is seeded by the run, and leaves NumPy's global generator
    alone. Its own noise falls with ``n_bootstrap``, and is outside the promise.
    """
