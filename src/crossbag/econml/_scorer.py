"""``RScorer``, which scores CATE models against the residuals of a ``LinearDML``."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import LinearDML

from crossbag._results import Scores
from crossbag._settings import CrossBag
from crossbag._types import Floats
from crossbag.econml._base import WithReport
from crossbag.econml._fit import fit_on_bags
from crossbag.econml._host import Inside, Nuisances
from crossbag.econml._targets import Targets, chosen_targets, regression

_SHARED = ("model_y", "model_t", "discrete_treatment", "discrete_outcome", "categories")
#: Each indicator is one more target, so a text column gets at most this many.
_MOST_INDICATORS = 10


def _numeric_features(X: Any) -> Iterator[tuple[str, Floats]]:
    """The columns of ``X`` by name. Text gives indicators of its levels, except the commonest."""
    table = np.asarray(X)
    names = getattr(X, "columns", [f"X{i}" for i in range(table.shape[1])])
    for name, column in zip(names, table.T, strict=True):
        try:
            yield str(name), column.astype(np.float64)
        except (TypeError, ValueError):
            labels = column.astype(str)
            counts = pd.Series(labels).value_counts().sort_index()
            common = counts[counts > 1].sort_values(ascending=False, kind="stable")
            for level in common.index[1 : 1 + _MOST_INDICATORS]:
                yield f"{name}={level}", 1.0 * (labels == level)


class LinearEffect(Targets):
    """The average effect and its slope along each standardised feature, from the residuals.

    These are the coefficients b of the regression Y_res = T_res * (b_0 + sum_j b_j x_j). The models
    to score are not known yet. But the score of any linear CATE model depends on the residuals only
    through b and their mean squares, and the score of any other model does so in large part.
    """

    def __init__(self, X: Any, with_limits: bool) -> None:
        super().__init__(with_limits)
        varying = [(name, values) for name, values in _numeric_features(X) if np.ptp(values) > 0]
        self.slopes = [f"slope in {name}" for name, _ in varying]
        standardised = ((values - values.mean()) / values.std() for _, values in varying)
        self.basis = np.column_stack([np.ones(len(X)), *standardised])

    def names(self, inside: Inside, data: dict[str, Any]) -> list[str]:
        effects = super().names(inside, data) or []
        return [name for e in effects for name in (e, *(f"{e}, {slope}" for slope in self.slopes))]

    def scores(
        self, inside: Inside, data: dict[str, Any], nuisances: Nuisances, with_scale: bool = True
    ) -> Scores:
        outcome, treatment = nuisances
        regressors = treatment.reshape(len(outcome), -1, 1) * self.basis[:, None]
        return Scores(*regression(outcome, regressors, data.get("sample_weight")))


class Scorer(WithReport):
    """The base of the drop-in ``RScorer``, which cross-bags the ``LinearDML`` inside."""

    lineardml_: Any

    def _with_learner(self, learner: Any, n_features: int) -> Any:
        scorer = copy.copy(self)
        vars(scorer).update(lineardml_=learner, base_score_=learner.score_, dx_=n_features)
        return scorer

    def _fit_on_bags(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        X, W, chosen = arguments.get("X"), arguments.get("W"), settings.targets
        if X is None:
            raise ValueError("X cannot be None for the RScorer!")
        n_features, covariates = X.shape[1], np.hstack([X] if W is None else [X, W])
        given = {name: arguments.get(name) for name in ("T", "sample_weight", "groups")}
        given |= {"Y": arguments["y"], "W": covariates, "cache_values": True}
        targets = chosen_targets(
            chosen,
            lambda word: LinearEffect(X, word == "interval"),
            lambda learner: self._with_learner(learner, n_features),
        )
        learner = LinearDML(**{name: getattr(self, name) for name in _SHARED})
        result = fit_on_bags(learner, settings, given, targets)
        Inside(learner).adopt(result.fitted)
        vars(self).update(vars(self._with_learner(learner, n_features)))
        self.stability_ = result.finished.report
        result.finished.warn()
