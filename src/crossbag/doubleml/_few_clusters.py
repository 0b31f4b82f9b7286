"""The small-sample correction for two-way clusters (Cameron, Gelbach and Miller, 2011).

With H clusters in the direction that has fewer, the variance is multiplied by H / (H - 1), and
Student's t on H - 1 degrees of freedom replaces the normal distribution. DoubleML has no such
correction, but its folds inflate the standard error by about as much, and pooling does not.
"""

import math
from typing import Any

import numpy as np
from doubleml import DoubleMLFramework
from scipy.special import stdtr, stdtrit

from crossbag._types import Array


def degrees_of_freedom(clusters: Array) -> float:
    """H - 1 if ``clusters`` has two columns, and otherwise infinity, which corrects nothing."""
    if clusters.shape[1] < 2:
        return math.inf
    return min(len(np.unique(labels)) for labels in clusters.T) - 1


class _StudentFramework(DoubleMLFramework):  # type: ignore[misc]
    """DoubleML's container of results, whose standard errors are already corrected."""

    __module__ = "crossbag.doubleml"
    df: float

    @property
    def all_pvals(self) -> Any:
        return 2 * stdtr(self.df, -np.abs(self.all_t_stats))

    def confint(self, joint: bool = False, level: float = 0.95) -> Any:
        """As in DoubleML, with Student's t."""
        limits = super().confint(joint, level)
        reach = stdtrit(self.df, (1 + level) / 2) * self.ses
        limits.iloc[:] = np.column_stack([self.thetas - reach, self.thetas + reach])
        return limits

    def _calc_sensitivity_analysis(self, cf_y: float, cf_d: float, rho: float, level: float) -> Any:
        found = super()._calc_sensitivity_analysis(cf_y, cf_d, rho, level)
        for side, sign in (("lower", -1), ("upper", 1)):
            se = found["se"][side] = found["se"][side] * math.sqrt(1 + 1 / self.df)
            found["ci"][side] = found["theta"][side] + sign * stdtrit(self.df, level) * se
        return found


def with_students_t(framework: Any, df: float) -> Any:
    """``framework``, changed in place unless ``df`` is infinite."""
    if df < math.inf:
        framework.__class__, framework.df = _StudentFramework, df
    return framework
