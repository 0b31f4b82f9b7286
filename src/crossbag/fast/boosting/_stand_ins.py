"""Stand-ins for scikit-learn's gradient boosting.

Their models have the distribution of scikit-learn's, but not its random numbers. Rounding is where
the two part: features that split equally well win equally often here, while in scikit-learn the
last digits of their sums can decide. A quick fit can predict, but has no ``estimators_``, staged
predictions or feature importances.
"""

from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor
from sklearn.utils import check_random_state

from crossbag._types import Array, Floats, Indices
from crossbag.fast._features import Rows
from crossbag.fast._stand_in import ClassifierStandIn, RegressorStandIn, StandIn
from crossbag.fast.boosting._comparing import find_mismatch
from crossbag.fast.boosting._ensemble import Sample, fit_ensemble
from crossbag.fast.boosting._holding_out import count_held_out, training_rows_first
from crossbag.fast.boosting._layout import EXPONENTIAL, MULTINOMIAL
from crossbag.fast.boosting._refusal import KNOWN, why_not_boosted
from crossbag.fast.kernel import Ranks
from crossbag.fast.kernel._sizes import is_count


class _Boosting(StandIn):
    route, known, grows_trees = "boosting kernel", KNOWN, True
    random_state: Any

    def refusal(self, X: Rows, y: Array, weights: Floats | None) -> str:
        return why_not_boosted(self, X, y, weights)

    def fit_quickly(self, X: Rows, y: Array, weights: Floats | None) -> None:
        self.fit_in_order(X, y, weights, None)

    def fit_in_order(
        self, X: Rows, y: Array, weights: Floats | None, order: Indices | None
    ) -> None:
        """Early stopping holds out the last rows of ``order``, which is random unless given."""
        seed = self.random_state
        self.seed_ = int(
            seed if is_count(seed) else check_random_state(seed).randint(2**63, dtype=np.int64)
        )
        rows, n_train = X.indices, len(y) - count_held_out(self, len(y))
        weights = np.ones(len(y)) if weights is None else weights
        n_classes = len(self.classes_) if isinstance(self, ClassifierStandIn) else 0
        if n_train < len(y):
            if order is None:
                order = training_rows_first(y, n_train, n_classes > 0, self.seed_)
            rows, y, weights = rows[order], y[order], weights[order]
        sample = Sample(X.table.prepared(Ranks), rows, y.astype(np.float64), weights, n_train)
        self.ensemble_ = fit_ensemble(self, sample, n_classes, self.seed_)
        self.n_estimators_ = self.ensemble_.n_stages

    def for_comparison(self) -> dict[str, Any]:
        """One stage shows scikit-learn's errors and warnings. ``mismatch`` fits its own models."""
        return {"n_estimators": 1, "random_state": 0}

    def mismatch(self, theirs: Any, X: Rows, y: Array, weights: Floats | None) -> str:
        return find_mismatch(self, X, y, weights)


class QuickBoostingRegressor(_Boosting, RegressorStandIn, GradientBoostingRegressor):
    def predict_quickly(self, points: Array) -> Floats:
        return self.ensemble_.scores(points)[0]  # type: ignore[no-any-return]


class QuickBoostingClassifier(_Boosting, ClassifierStandIn, GradientBoostingClassifier):
    def predict_quickly(self, points: Array) -> Floats:
        scores, loss = self.ensemble_.scores(points), self.ensemble_.loss
        if loss == MULTINOMIAL:
            return softmax(scores.T.copy(), axis=1)  # type: ignore[no-any-return]
        probabilities = np.empty((len(points), 2))
        probabilities[:, 1] = expit(2 * scores[0] if loss == EXPONENTIAL else scores[0])
        probabilities[:, 0] = 1 - probabilities[:, 1]
        return probabilities

    def decision_function(self, X: Any) -> Any:
        return self.answer("decision_function", X, self._decisions)

    def _decisions(self, points: Array) -> Floats:
        scores = self.ensemble_.scores(points)
        return scores[0] if len(scores) == 1 else scores.T.copy()

    def labels_quickly(self, points: Array) -> Array:
        """From the scores, as one of exactly zero goes to the second class."""
        scores = self._decisions(points)
        codes = scores.argmax(axis=1) if scores.ndim == 2 else (scores >= 0).astype(np.intp)
        return self.classes_[codes]  # type: ignore[no-any-return]


_STAND_INS: dict[type, type] = {
    GradientBoostingRegressor: QuickBoostingRegressor,
    GradientBoostingClassifier: QuickBoostingClassifier,
}


def stand_in_for(cls: type) -> type | None:
    """The stand-in for exactly this class. A subclass may fit in another way, and has none."""
    return _STAND_INS.get(cls)
