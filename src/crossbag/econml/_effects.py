"""``targets="effects"``: the CATEs at the training rows, beside their average."""

from typing import Any

import numpy as np
from scipy import sparse

from crossbag._results import Scores
from crossbag._types import Floats, Indices
from crossbag.econml._host import Inside, Nuisances
from crossbag.econml._inputs import order_by_content
from crossbag.econml._kept_forests import fitted_forests
from crossbag.econml._targets import Targets, final_regression

#: A check keeps a few hundred copies of the effects. Of more, it takes a fixed random sample.
MOST_EFFECTS = 20_000


class Effects(Targets):
    """The average effects, and for each of them one target that stands for all its rows.

    The value of that target is the root mean square of the rows' effects. Its yardstick for
    ``eps_se`` is the root mean square of their standard errors.
    """

    #: The training rows whose effects are measured.
    rows: Indices

    def names(self, inside: Inside, data: dict[str, Any]) -> list[str]:
        averages = super().names(inside, data) or []
        most, self.rows = MOST_EFFECTS // len(averages), np.arange(len(data["X"]))
        if len(self.rows) > most:
            self.rows = np.sort(order_by_content([data[name] for name in "YTX"])[:most])
        return [*averages, *(f"{name}, by row" for name in averages)]

    def scores(
        self, inside: Inside, data: dict[str, Any], nuisances: Nuisances, with_scale: bool = True
    ) -> Scores:
        X, errors = data["X"][self.rows], None
        result = with_scale and inside.inference and inside.est.const_marginal_effect_inference(X)
        if result and result.pred_stderr is not None:
            errors = _root_mean_square(result.pred_stderr.reshape(len(X), -1))
        effects = result.point_estimate if result else inside.est.const_marginal_effect(X)
        return self.beside(super().scores(inside, data, nuisances, with_scale), effects, errors)

    def beside(self, average: Scores, effects: Floats, errors: Floats | None) -> Scores:
        effects = np.reshape(effects, (len(self.rows), -1))
        estimate = np.append(average.estimate, _root_mean_square(effects))
        if errors is None:
            return Scores(estimate, rows=effects)
        se = None if average.se is None else np.append(average.se, np.nan * errors)
        scale = np.append(average.se if average.scale is None else average.scale, errors)
        return Scores(estimate, se, scale, rows=effects)


def _root_mean_square(columns: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(columns**2, axis=0)))


class FixedSplits:
    """A forest's effects as a smooth function of the nuisances, with the splits held fixed.

    In a small forest that is grown anew, the trees' own noise at a row hides that of the bags. With
    a_i(x) the weight of row i at x, which is the mean over trees of 1 / (the size of their common
    leaf), the effect of the regressors r on the outcome y is instead taken to be::

        (sum_i a_i(x) w_i r_i r_i')^-1 sum_i a_i(x) w_i r_i y_i

    That omits how the splits follow the nuisances. But a few trees give rougher weights than a
    large forest does, which overstates the bags' noise.
    """

    def __init__(self, leaves: Indices) -> None:
        """``leaves`` has each training row's leaf in each tree."""
        n_trees = leaves.shape[1]
        codes = np.unique(leaves * n_trees + np.arange(n_trees), return_inverse=True)[1].ravel()
        starts = np.arange(0, codes.size + 1, n_trees)
        self._in_leaf = sparse.csr_array((np.ones(codes.size), codes, starts))
        self._sizes = np.bincount(codes)[:, None]

    @classmethod
    def of(cls, fitted: Inside, X: Any) -> "FixedSplits":
        """Those of a fitted final stage's first forest, at the features that it gets for ``X``."""
        forest, seen = next(fitted_forests(fitted.final)), []
        predict = forest.predict

        def noting(features: Any, *args: Any, **kwargs: Any) -> Any:
            seen.append(features)
            return predict(features, *args, **kwargs)

        forest.predict = noting
        fitted.est.const_marginal_effect(X)
        return cls(forest.apply(seen[0]).astype(np.intp))

    def effects(self, inside: Inside, data: dict[str, Any], nuisances: Nuisances) -> Floats:
        outcome, regressors, weights = final_regression(inside, data, nuisances)
        y, r = (np.reshape(each, (len(weights), -1)) for each in (outcome, regressors))
        products = (weights[:, None] * r)[:, :, None] * np.hstack([r, y])[:, None]
        in_leaves = self._in_leaf.T @ products.reshape(len(r), -1) / self._sizes
        local = (self._in_leaf @ in_leaves).reshape(products.shape)
        effects = (
            np.linalg.pinv(local[..., : r.shape[1]], hermitian=True) @ local[..., r.shape[1] :]
        )
        return np.swapaxes(effects, 1, 2).reshape(len(r), -1)
