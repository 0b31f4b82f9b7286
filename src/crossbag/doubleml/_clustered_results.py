"""Results for which DoubleML ignores clusters. A cross-bagged model does not."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm
from scipy.stats import t as student

from crossbag._warnings import InferenceWarning, warn
from crossbag.doubleml._few_clusters import degrees_of_freedom
from crossbag.doubleml._host import Inside, where_not_positive
from crossbag.doubleml._single import Single

# With fewer degrees of freedom, Student's interval is over 4% wider than the normal one.
_FEW_DF = 30


def _clusters(model: Single) -> list[Any]:
    """The codes of each direction, if the model is cross-bagged."""
    labels = Inside(model).clusters.T if model.resampling else ()
    return [pd.factorize(each)[0] for each in labels]


def _clustered(model: Single, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a best linear predictor's regression, unless the user chose its errors."""
    if not (ways := _clusters(model)) or "cov_type" in options:
        return options
    if (df := degrees_of_freedom(Inside(model).clusters)) < _FEW_DF:
        warn(
            f"Multiply the standard errors by {student.ppf(0.975, df) / norm.ppf(0.975):.2f}. "
            "These intervals are too narrow: they use the normal distribution, and one direction "
            f"has only {df + 1:.0f} clusters.",
            InferenceWarning,
        )
    settings = {
        "groups": np.column_stack(ways) if ways[1:] else ways[0],
        "use_correction": bool(ways[1:]),
    }
    return options | {"cov_type": "cluster", "cov_kwds": settings}


class WithCates(Single):
    def cate(self, basis: Any, is_gate: bool = False, **kwargs: Any) -> Any:
        """As in DoubleML. A cross-bagged model's clusters enter the errors, in ``gate`` too."""
        return self._host.cate(self, basis, is_gate, **_clustered(self, kwargs))


class WithCapos(Single):
    def capo(self, basis: Any, is_gate: bool = False, **kwargs: Any) -> Any:
        """As in DoubleML. A cross-bagged model's clusters enter the errors, in ``gapo`` too."""
        return self._host.capo(self, basis, is_gate, **_clustered(self, kwargs))


class WithRobustSet(Single):
    psi_elements: Any

    def robust_confset(self, level: float = 0.95) -> Any:
        """As in DoubleML. With clusters g, a cross-bagged model gives the theta for which::

            (sum_i psi_i(theta))^2 <= t^2 * sum_g (sum_(i in g) psi_i(theta))^2

        Two-way clusters have their small-sample correction, and Student's t. That needs psi less
        its mean on the right, or else the set would be unbounded whenever there are few clusters.
        """
        found = self._host.robust_confset(self, level)  # which checks the call
        if not (ways := _clusters(self)):
            return found
        rows = [np.ravel(self.psi_elements[name]) for name in ("psi_a", "psi_b")]
        centred = [each - each.mean() * bool(ways[1:]) for each in rows]
        a, b = (np.hstack([np.bincount(way, each) for way in ways]) for each in centred)
        df, (total_a, total_b) = degrees_of_freedom(Inside(self).clusters), np.sum(rows, axis=1)
        bound = student.ppf((1 + level) / 2, df) ** 2 * (1 if df == math.inf else 1 + 1 / df)
        return where_not_positive(
            total_a**2 - bound * a @ a,
            2 * (total_a * total_b - bound * a @ b),
            total_b**2 - bound * b @ b,
        )
