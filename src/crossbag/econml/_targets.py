"""The targets of an EconML fit: the quantities whose seed stability is promised."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from econml.dr import DRLearner
from econml.inference import LinearModelFinalInference, LinearModelFinalInferenceDiscrete

from crossbag._results import Scores, numbered
from crossbag._types import Floats
from crossbag.econml._host import DoublyRobustIV, Inside, Nuisances
from crossbag.engine._callables import call_target


class Targets:
    """The average effect for each outcome and treatment. ``data`` is what the final stage gets."""

    #: Whether each target is an average over the trees of a final forest.
    is_average = True

    def __init__(self, with_limits: bool = False) -> None:
        self.with_limits = with_limits
        self.is_average = self.is_average and not with_limits

    def names(self, inside: Inside, data: dict[str, Any]) -> list[str] | None:
        outcomes, treatments, count = inside.effect_names(data["Y"], data["T"])
        if outcomes is None or treatments is None or len(outcomes) * len(treatments) != count:
            return [f"effect {i}" for i in range(count)]
        # A level of an unnamed Series is called None_1.
        named = (
            re.sub("^None(?=_|$)", "T0", t) for t in numbered(treatments, len(treatments), "T")
        )
        treatments = [name.replace("$", "") for name in named]
        return [f"{t} on {y}" for y in numbered(outcomes, len(outcomes), "Y") for t in treatments]

    def scores(
        self, inside: Inside, data: dict[str, Any], nuisances: Nuisances, with_scale: bool = True
    ) -> Scores:
        """The average effects of a fitted estimator, with the standard errors for ``eps_se``.

        A linear final stage gives those itself. For any other, ``with_scale`` adds the standard
        error of a constant effect, since the host has none or only a wide bound.
        """
        est, X, se = inside.est, data.get("X"), None
        if has_linear_inference(inside):
            result = est.const_marginal_effect_inference(X)
            if result.mean_pred_stderr is not None:
                return Scores(result.point_estimate.mean(axis=0), result.mean_pred_stderr)
        if self.with_limits:
            result = inside.inference and est.const_marginal_effect_inference(X)
            if result is None or result.pred_stderr is None:
                raise ValueError(
                    f"targets='interval' needs an interval, and this {type(est).__name__}'s final "
                    "model gives none. Use targets='estimate'."
                )
            se = result.population_summary().stderr_mean
        scale = constant_effect(inside, data, nuisances).se if with_scale else None
        return Scores(est.const_marginal_ate(X), se, scale)


def has_linear_inference(inside: Inside) -> bool:
    return isinstance(
        inside.inference, LinearModelFinalInference | LinearModelFinalInferenceDiscrete
    )


class CallableTargets(Targets):
    """The values of a callable or a dict in ``CrossBag(targets=...)``. See ``chosen_targets``."""

    is_average = False

    def __init__(
        self, chosen: Any, usual: Callable[[Any], Targets], shown: Callable[[Any], Any]
    ) -> None:
        super().__init__()
        self._chosen, self._shown = chosen, shown
        words = chosen.values() if isinstance(chosen, Mapping) else ()
        self.usual = {word: usual(word) for word in words if not callable(word)}
        self._names: dict[Any, Any] = {}

    def names(self, inside: Inside, data: dict[str, Any]) -> None:
        self._names = {word: each.names(inside, data) for word, each in self.usual.items()}

    def scores(
        self, inside: Inside, data: dict[str, Any], nuisances: Nuisances, with_scale: bool = True
    ) -> Scores:
        def usual(word: Any) -> Scores:
            scores = self.usual[word].scores(inside, data, nuisances)
            return scores._replace(names=self._names[word])

        return call_target(self._chosen, self._shown(inside.est), usual)


def chosen_targets(
    chosen: Any, usual: Callable[[Any], Targets], shown: Callable[[Any], Any] = lambda est: est
) -> Targets:
    """``usual`` gives the targets that a word stands for, and ``shown`` what a callable gets."""
    is_own = callable(chosen) or isinstance(chosen, Mapping)
    return CallableTargets(chosen, usual, shown) if is_own else usual(chosen)


def regression(
    outcome: Any, regressors: Any, weights: Any = None, counts: Any = None
) -> tuple[Floats, Floats]:
    """Weighted least squares, with heteroskedasticity-robust (HC0) standard errors.

    For regressors x_i, weights w_i, frequency weights c_i and residuals e_i::

        h_i = (sum_j c_j w_j x_j x_j')^-1 w_i x_i
        coefficients = sum_i c_i h_i y_i
        variances = sum_i c_i h_i^2 e_i^2

    Both results are flat, by outcome and then by regressor.
    """
    n_rows = len(outcome)
    outcome, regressors = outcome.reshape(n_rows, -1), regressors.reshape(n_rows, -1)
    weights, counts = (np.ones(n_rows) if v is None else np.ravel(v) for v in (weights, counts))
    weighted = regressors * weights[:, None]
    influence = weighted @ np.linalg.pinv((weighted.T * counts) @ regressors)
    effects = (influence.T * counts) @ outcome
    residuals = outcome - regressors @ effects
    return effects.T.ravel(), np.sqrt(((residuals**2).T * counts) @ influence**2).ravel()


def constant_effect(inside: Inside, data: dict[str, Any], nuisances: Nuisances) -> Scores:
    """A constant effect. Its standard error serves for ``eps_se`` where the host gives none."""
    return Scores(*regression(*final_regression(inside, data, nuisances), data.get("freq_weight")))


def final_regression(
    inside: Inside, data: dict[str, Any], nuisances: Nuisances
) -> tuple[Floats, Floats, Floats]:
    """The outcome, the regressors and the weights from which a final stage learns its effects.

    The doubly robust classes average a pseudo-outcome. The others regress the outcome's residual on
    the treatment's.
    """
    est, regressors = inside.est, np.ones(len(nuisances[0]))
    weights = np.ravel(data.get("sample_weight", regressors))
    if isinstance(est, DRLearner):
        outcome = nuisances[0][..., 1:] - nuisances[0][..., :1]
        if getattr(est, "trimming_threshold", None) is not None:
            weights = weights * inside.untrimmed(nuisances)
    elif isinstance(est, DoublyRobustIV):
        outcome, covariance = inside.iv_pseudo_outcome(nuisances)
        if est.opt_reweighted:
            weights = weights * covariance**2
    else:
        outcome, regressors = nuisances[:2]
    return outcome, regressors, weights
