"""The paper's AIPW estimator on its own 100 rows, with no host: one outcome model for both arms."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

from crossbag import CrossBag, Nuisance, cross_bag

frame = pd.read_csv(Path(__file__).parents[1] / "benchmarks" / "paper100.csv")
W, A, Y = frame.filter(like="W"), frame.A.to_numpy(), frame.Y.to_numpy()
forest = RandomForestClassifier(500, max_features=2, min_samples_split=9)
nuisances = {
    "outcome": Nuisance(forest, W.assign(A=A), Y, predict_on=[W.assign(A=0), W.assign(A=1)]),
    "propensity": Nuisance(forest, W, A),
}


def scores(predictions):
    control, treated = predictions["outcome"].T
    m = np.clip(predictions["propensity"], 0.01, 0.99)
    return treated - control + A * (Y - treated) / m - (1 - A) * (Y - control) / (1 - m)


result = cross_bag(
    nuisances,
    lambda predictions: scores(predictions).mean(),
    standard_error=lambda predictions: scores(predictions).std() / np.sqrt(len(Y)),
    strata=A,
    resampling=CrossBag(0.01, 0.01, rho=0.632),
)
print(f"AIPW: {result.estimate:.4f} (SE {result.standard_error:.4f})\n\n{result.stability}")
