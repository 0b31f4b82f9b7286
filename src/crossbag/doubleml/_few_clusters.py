"""Inference with clusters. Two-way ones get the correction of Cameron, Gelbach and Miller (2011).

With H clusters in the direction that has fewer, the variance is multiplied by H / (H - 1), and
Student's t on H - 1 degrees of freedom replaces the normal distribution. DoubleML has no such
correction, but its folds inflate the standard error by about as much, and pooling does not.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from doubleml import DoubleMLFramework
from scipy.stats import norm
from scipy.stats import t as student

from crossbag._types import Array
from crossbag.patching._drop_in import with_globals
from crossbag.validity._doubt import Doubt

# An interval that is this many times too narrow covers 91%. Equal clusters reach it at 13.
_TOO_NARROW = 1.15
# No cluster counts as more than nine tenths of the derivative, which keeps the factor finite.
_LEAST_LEFT = 0.1


def degrees_of_freedom(clusters: Array) -> float:
    """H - 1 if ``clusters`` has two columns, and otherwise infinity, which corrects nothing."""
    if clusters.shape[1] < 2:
        return math.inf
    return min(len(np.unique(labels)) for labels in clusters.T) - 1


def cluster_variance(psi: Array, psi_deriv: Array, cluster_vars: Array, **folds: Any) -> Any:
    """DoubleML's variance on one fold of all rows, and its number of clusters.

    It is sum_g (sum_(i in g) psi_i)^2 / (sum_i psi'_i)^2, over the clusters g of each direction.
    DoubleML's own code forms every product within a cluster, in memory that grows as its square.
    """
    totals = [np.bincount(pd.factorize(labels)[0], np.ravel(psi)) for labels in cluster_vars.T]
    return sum(each @ each for each in totals) / psi_deriv.sum() ** 2, min(map(len, totals))


def few_clusters(influence: Array, slopes: Array, labels: Any) -> Iterator[Doubt]:
    """For one-way clusters: compare DoubleML's interval with that of the cluster jackknife.

    Let cluster g have the influence h_g, and the share s_g of the score's derivative. Leaving it
    out moves the estimate by h_g / (1 - s_g). For G clusters, the jackknife's variance is (G - 1) /
    G times the sum of those squares, and goes with Student's t on G - 1 degrees of freedom.
    """
    codes = pd.factorize(labels)[0]
    totals, shares = (np.bincount(codes, np.resize(v, len(codes))) for v in (influence, slopes))
    moves, df = totals / np.maximum(1 - shares / shares.sum(), _LEAST_LEFT), len(totals) - 1
    ratio = np.sqrt(df / (df + 1) * (moves @ moves) / (totals @ totals))
    if (factor := ratio * student.ppf(0.975, df) / norm.ppf(0.975)) > _TOO_NARROW:
        yield Doubt(
            f"Multiply the standard error by {factor:.2f}.",
            f"The interval is too narrow: DoubleML's formula needs many clusters of like size, and "
            f"there are {df + 1}. That factor gives the 95% interval of the cluster jackknife.",
        )


class _StudentFramework(DoubleMLFramework):  # type: ignore[misc]
    """DoubleML's container of results with clusters. Its standard errors are already corrected."""

    __module__ = "crossbag.doubleml"
    df: float

    @property
    def all_pvals(self) -> Any:
        return 2 * student.sf(np.abs(self.all_t_stats), self.df)

    def confint(self, joint: bool = False, level: float = 0.95) -> Any:
        """As in DoubleML, with Student's t."""
        limits = super().confint(joint, level)
        if self.df == math.inf:
            return limits
        reach = student.ppf((1 + level) / 2, self.df) * self.ses
        limits.iloc[:] = np.column_stack([self.thetas - reach, self.thetas + reach])
        return limits

    def __add__(self, other: Any) -> Any:
        return self._with_clusters(super().__add__(other))

    def __sub__(self, other: Any) -> Any:
        return self._with_clusters(super().__sub__(other))

    def __mul__(self, other: Any) -> Any:
        return self._with_clusters(super().__mul__(other))

    def _with_clusters(self, result: Any) -> Any:
        """DoubleML's arithmetic takes the rows to be independent, and builds a plain container."""
        design = getattr(self, "cluster_dict", None) or self._cluster_dict  # private in 0.11.0
        ones, clusters = np.ones(len(result.scaled_psi)), design["cluster_vars"]
        variances = [
            cluster_variance(psi, ones, clusters)[0] for psi in result.scaled_psi[:, :, 0].T
        ]
        result.ses[:] = result.all_ses[:, 0] = np.sqrt(np.multiply(variances, 1 + 1 / self.df))
        return with_students_t(result, self.df)

    def _calc_sensitivity_analysis(self, cf_y: float, cf_d: float, rho: float, level: float) -> Any:
        lean = with_globals(super()._calc_sensitivity_analysis.__func__, _var_est=cluster_variance)
        found = lean(self, cf_y, cf_d, rho, level)
        for side, sign in (("lower", -1), ("upper", 1)):
            se = found["se"][side] = found["se"][side] * math.sqrt(1 + 1 / self.df)
            found["ci"][side] = found["theta"][side] + sign * student.ppf(level, self.df) * se
        return found


def with_students_t(framework: Any, df: float) -> Any:
    """``framework``, changed in place."""
    framework.__class__, framework.df = _StudentFramework, df
    return framework
