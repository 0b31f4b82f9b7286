"""A TMLE of the average effect on a binary outcome. The targeting step runs after pooling."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.ensemble import RandomForestClassifier

from crossbag import Nuisance, cross_bag
from crossbag.datasets import make_treatment_data

frame = make_treatment_data(500, random_state=0)
W, A, Y = frame.filter(like="W"), frame.A.to_numpy(), frame.Y.to_numpy()
forest = RandomForestClassifier(500, min_samples_leaf=10)
nuisances = {
    "outcome": Nuisance(forest, W.assign(A=A), Y, predict_on=[W.assign(A=0), W.assign(A=1)]),
    "propensity": Nuisance(forest, W, A),
}


def targeted(predictions):
    """Each row's effect after the targeting step, and its weighted residual."""
    m = np.clip(predictions["propensity"], 0.01, 0.99)
    offset = logit(np.clip(predictions["outcome"], 0.001, 0.999))
    clever = np.column_stack([-1 / (1 - m), 1 / m])
    observed = np.arange(len(A)), A

    def residuals(step):
        return (clever * (Y[:, None] - expit(offset + step * clever)))[observed]

    step = brentq(lambda step: residuals(step).mean(), -10, 10)
    control, treated = expit(offset + step * clever).T
    return treated - control, residuals(step)


result = cross_bag(
    nuisances,
    lambda predictions: targeted(predictions)[0].mean(),
    standard_error=lambda predictions: sum(targeted(predictions)).std() / np.sqrt(len(Y)),
    strata=A,
)
print(f"TMLE: {result.estimate:.4f} (SE {result.standard_error:.4f}); the true effect is 0\n")
print(result.stability)
