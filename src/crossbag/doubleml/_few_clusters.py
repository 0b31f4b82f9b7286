"""The small-sample correction for two-way clusters (Cameron, Gelbach and Miller, 2011).

With H clusters in the direction that has fewer, the variance is multiplied by H / (H - 1), and
Student's t on H - 1 degrees of freedom replaces the normal distribution. DoubleML has no such
correction, but its folds inflate the standard error by about as much, and pooling does not.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from doubleml import DoubleMLFramework
from scipy.stats import t as student

from crossbag._types import Array
from crossbag.patching._drop_in import with_globals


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
