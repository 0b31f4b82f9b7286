"""Stand-ins for EconML's weighted lassos. This module is imported only once EconML is in use."""

from typing import Any, ClassVar

import numpy as np
from econml.sklearn_extensions import linear_model
from econml.sklearn_extensions.linear_model import WeightedLasso, WeightedLassoCV
from econml.sklearn_extensions.model_selection import WeightedKFold

from crossbag._types import Array, Floats
from crossbag.fast._features import Rows
from crossbag.fast._stand_in import StandIn
from crossbag.fast.penalised._folds import fold_count, users_folds
from crossbag.fast.penalised._least_squares import LeastSquares, LeastSquaresCV
from crossbag.fast.penalised._moments import moments_of_folds


class QuickWeightedLasso(LeastSquares, WeightedLasso):
    pass


class QuickWeightedLassoCV(LeastSquaresCV, WeightedLassoCV):
    """With weights, EconML centres all rows at once and multiplies each by the root of its weight.

    It then cross-validates without weights or an intercept, on folds of about equal weight.
    """

    def refusal(self, X: Rows, y: Array, weights: Floats | None) -> str:
        if fold_count(self.cv) is None and type(self.cv) is not WeightedKFold:
            return "a cv other than a number or WeightedKFold"
        return super().refusal(X, y, weights)

    def solve(self, X: Array, y: Array, weights: Floats | None) -> None:
        if weights is None:
            return super().solve(X, y, None)
        count = fold_count(self.cv)
        cv = self.cv if count is None else WeightedKFold(count, random_state=self.random_state)
        self._drawn = users_folds(cv, X, y, sample_weight=weights)
        z = np.column_stack([X, y]).astype(np.float64, copy=False)
        centre = weights @ z / weights.sum() if self.fit_intercept else np.zeros(z.shape[1])
        z -= centre
        z *= np.sqrt(weights / weights.mean())[:, None]
        trains, tests = moments_of_folds(z[:, :-1], z[:, -1], None, self._drawn)
        self._cross_validate(trains, tests, np.zeros_like(trains.means))
        self._centre, self.intercept_ = centre, centre[-1] - centre[:-1] @ self.coef_


class _QuickWrapper(StandIn):
    """A wrapper builds a new lasso for each fit. That one refuses, fits and is compared."""

    route = LeastSquares.route
    lasso: ClassVar[type]
    model: Any

    def _SingleEst(self, *args: Any, **parameters: Any) -> Any:
        model = self.lasso(*args, **parameters)
        model.permit = self.permit
        return model

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:  # type: ignore[override]
        if isinstance(X, Rows) and np.shape(y)[1:] not in ((), (1,)):
            X = X.given
        super(StandIn, self).fit(X, y, sample_weight)  # type: ignore[misc]
        self.is_quick_ = getattr(self.model, "is_quick_", False)
        return self

    def predict(self, X: Any) -> Any:
        points = X.given if isinstance(X, Rows) and not self.is_quick_ else X
        return super().predict(points)  # type: ignore[misc]


class QuickWeightedLassoCVWrapper(_QuickWrapper, linear_model.WeightedLassoCVWrapper):
    lasso = QuickWeightedLassoCV


STAND_INS: list[type] = [QuickWeightedLasso, QuickWeightedLassoCV, QuickWeightedLassoCVWrapper]

# What EconML's model selection leaves of a cross-validated lasso, in the releases that have it.
if hasattr(linear_model, "WeightedLassoWrapper"):

    class QuickWeightedLassoWrapper(_QuickWrapper, linear_model.WeightedLassoWrapper):
        lasso = QuickWeightedLasso

    STAND_INS.append(QuickWeightedLassoWrapper)
