"""Folds, repeated folds and cross-bagging over many seeds, on the NHEFS data."""

import matplotlib.pyplot as plt
from causaldata import nhefs_complete
from doubleml import DoubleMLData
from sklearn.linear_model import LinearRegression, LogisticRegression

from crossbag import CrossBag, compare_methods
from crossbag.doubleml import DoubleMLIRM

controls = "sex race age education smokeintensity smokeyrs exercise active wt71"
frame = nhefs_complete.load_pandas().data[["wt82_71", "qsmk", *controls.split()]].astype(float)
data = DoubleMLData(frame, y_col="wt82_71", d_cols="qsmk")
learners = LinearRegression(), LogisticRegression(solver="newton-cholesky")
eps, delta = 0.05, 0.05  # a twentieth of a kilogram, missed by one pair of seeds in twenty


def method(**options):
    # The audit seeds NumPy's global generator, from which both folds and bags are drawn.
    return lambda seed: DoubleMLIRM(data, *learners, **options).fit()


methods = {
    "5 folds": method(),
    "5 folds, n_rep=5": method(n_rep=5),
    "cross-bagging": method(resampling=CrossBag(eps, delta, rho="folds")),
}

if __name__ == "__main__":
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    table = compare_methods(methods, eps=eps, delta=delta, n_seeds=40, ax=ax)
    print(table[["method", "mean", "seed_se", "r", "r_lower", "r_upper"]].round(3))
    figure.savefig("comparison.png", dpi=110)
