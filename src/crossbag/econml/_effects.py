"""``targets="effects"``: the CATEs at many rows, beside their average."""

from typing import Any

import numpy as np
from scipy import sparse

from crossbag._results import Scores
from crossbag._types import Array, Floats, Indices
from crossbag.econml._host import Inside, Nuisances
from crossbag.econml._inputs import order_by_content
from crossbag.econml._kept_forests import fitted_forests
from crossbag.econml._targets import (
    Targets,
    constant_effect,
    final_regression,
    has_linear_inference,
)

#: A check keeps a few hundred copies of the effects. Of more, it takes a fixed random sample.
MOST_EFFECTS = 20_000


class Effects(Targets):
    """The average effects, and for each of them one target that stands for all its rows.

    The value of that target is the root mean square of the rows' effects. Its yardstick for
    ``eps_se`` is the root mean square of their standard errors.
    """

    #: The features of the rows whose effects are measured, and weights with a mean of 1.
    points: Array
    weights: Floats
    #: How many rows they stand for.
    n_rows: int

    def names(self, inside: Inside, data: dict[str, Any]) -> list[str]:
        averages = super().names(inside, data) or []
        self.choose_points(inside, data, MOST_EFFECTS // len(averages))
        return [*averages, *(f"{name}, by row" for name in averages)]

    def choose_points(self, inside: Inside, data: dict[str, Any], most: int) -> None:
        self.points, self.n_rows = data["X"], len(data["X"])
        if self.n_rows > most:
            rows = np.sort(order_by_content([data[name] for name in "YTX"])[:most])
            self.points = self.points[rows]
        self.weights = np.ones(len(self.points))

    def scores(
        self, inside: Inside, data: dict[str, Any], nuisances: Nuisances, with_scale: bool = True
    ) -> Scores:
        effects = inside.est.const_marginal_effect(self.points)
        errors = self._errors(inside) if with_scale and inside.inference else None
        return self.beside(
            self.average(inside, data, nuisances, effects, with_scale), effects, errors
        )

    def yardsticks(self, inside: Inside, data: dict[str, Any], nuisances: Nuisances) -> Scores:
        """Scores with only their ``scale``, which spares a forest the effects themselves."""
        scale = constant_effect(inside, data, nuisances).se
        zeros, errors = (
            np.zeros((len(self.points), len(scale))),
            inside.inference and self._errors(inside),
        )
        return self.beside(Scores(zeros[0], None, scale), zeros, errors)

    def _errors(self, inside: Inside) -> Floats | None:
        errors = inside.est.const_marginal_effect_inference(self.points).pred_stderr
        if errors is None:
            return None
        squares = errors.reshape(len(errors), -1) ** 2
        return np.asarray(np.sqrt(np.average(squares, axis=0, weights=self.weights)))

    def average(
        self, inside: Inside, data: Any, nuisances: Nuisances, effects: Floats, with_scale: bool
    ) -> Scores:
        if len(effects) < self.n_rows or has_linear_inference(inside):
            return super().scores(inside, data, nuisances, with_scale)
        scale = constant_effect(inside, data, nuisances).se if with_scale else None
        return Scores(effects.mean(axis=0), None, scale)

    def beside(self, average: Scores, effects: Floats, errors: Floats | None) -> Scores:
        rows = np.reshape(effects, (len(self.points), -1)) * np.sqrt(self.weights)[:, None]
        estimate = np.append(average.estimate, _root_mean_square(rows))
        if errors is None:
            return Scores(estimate, rows=rows)
        se = None if average.se is None else np.append(average.se, np.nan * errors)
        scale = np.append(average.se if average.scale is None else average.scale, errors)
        return Scores(estimate, se, scale, rows=rows)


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

    def __init__(self, leaves: Indices, at_points: Indices | None = None) -> None:
        """Each argument has a leaf for each row and tree: of the training rows, and of others."""
        n_rows, n_trees = leaves.shape
        both = leaves if at_points is None else np.vstack([leaves, at_points])
        codes = np.unique(both * n_trees + np.arange(n_trees), return_inverse=True)[1].ravel()
        starts = np.arange(0, codes.size + 1, n_trees)
        self._in_leaf = sparse.csr_array((np.ones(codes.size), codes, starts))
        self._trained, self._n_rows = self._in_leaf[:n_rows].T, n_rows
        self._sizes = np.maximum(self._trained.sum(axis=1), 1)[:, None]

    @classmethod
    def of(cls, fitted: Inside, X: Any, points: Any = None) -> "FixedSplits":
        """Those of a fitted final stage's first forest, at the features that it gets for ``X``."""
        forest, seen = next(fitted_forests(fitted.final)), []
        predict = forest.predict

        def noting(features: Any, *args: Any, **kwargs: Any) -> Any:
            seen.append(features)
            return predict(features, *args, **kwargs)

        def leaves(rows: Any) -> Indices:
            seen.clear()
            fitted.est.const_marginal_effect(rows)
            return forest.apply(seen[0]).astype(np.intp)  # type: ignore[no-any-return]

        forest.predict = noting
        try:
            return cls(leaves(X), None if points is None or points is X else leaves(points))
        finally:
            del forest.predict

    def effects(self, inside: Inside, data: Any, nuisances: Nuisances) -> tuple[Floats, Floats]:
        """At the training rows, and at the points."""
        outcome, regressors, weights = final_regression(inside, data, nuisances)
        y, r = (np.reshape(each, (len(weights), -1)) for each in (outcome, regressors))
        products = (weights[:, None] * r)[:, :, None] * np.hstack([r, y])[:, None]
        in_leaves = self._trained @ products.reshape(len(r), -1) / self._sizes
        local = (self._in_leaf @ in_leaves).reshape(-1, *products.shape[1:])
        squares, sums = local[..., : r.shape[1]], local[..., r.shape[1] :]
        if r.shape[1] == 1:  # a division is far quicker
            effects = sums / np.where(squares > 0, squares, np.inf)
        else:
            effects = np.linalg.pinv(squares, hermitian=True) @ sums
        effects = np.swapaxes(effects, 1, 2).reshape(len(local), -1)
        return effects[: self._n_rows], effects[self._n_rows * (len(effects) > self._n_rows) :]
