"""A yardstick for ``eps_se`` where the host has no standard error for the average effect.

It is the robust standard error of a constant effect, fitted to the same nuisances.
"""

from typing import Any

import numpy as np
from econml.dr import DRLearner
from econml.iv.dr._dr import _BaseDRIV

from crossbag._types import Floats


def constant_effect_se(est: Any, nuisances: tuple[Any, ...], weights: Any, counts: Any) -> Floats:
    n_rows, final = len(nuisances[0]), est._ortho_learner_model_final
    weights = np.ones(n_rows) if weights is None else np.ravel(weights)
    counts = np.ones(n_rows) if counts is None else np.ravel(counts)
    regressors: Floats = np.ones(n_rows)
    if isinstance(est, DRLearner):
        outcome = nuisances[0][..., 1:] - nuisances[0][..., :1]
        if getattr(est, "trimming_threshold", None) is not None:
            weights = weights * final._compute_trim_mask(nuisances[2])
    elif isinstance(est, _BaseDRIV):
        outcome, covariance, _ = final._effect_estimate(nuisances)
        if est.opt_reweighted:
            weights = weights * covariance**2
    else:
        outcome, regressors = nuisances[:2]
    outcome, regressors = outcome.reshape(n_rows, -1), regressors.reshape(n_rows, -1)
    weighted = regressors * weights[:, None]
    influence = weighted @ np.linalg.pinv((weighted.T * counts) @ regressors)
    residuals = outcome - regressors @ ((influence.T * counts) @ outcome)
    return np.sqrt(((residuals**2).T * counts) @ influence**2).ravel()
