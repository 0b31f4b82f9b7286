"""Would a cross-bagged standard error cover under two-way clustering?

The design is that of Chiang, Kato, Ma and Sasaki as DoubleML ships it: a partially linear IV model
with a true effect of 1. A bag holds half of the clusters in each direction. It trains on the rows
whose clusters are both in, and predicts the rows whose clusters are both out. The standard error
is DoubleML's two-way formula with all rows as one fold.
"""

import argparse
import warnings

import numpy as np
from doubleml import DoubleMLPLIV
from doubleml.plm.datasets import make_pliv_multiway_cluster_CKMS2021
from sklearn.linear_model import Lasso


def cross_bagged(data, rng, n_bags=60):
    x, clusters = data.x, data.cluster_vars
    targets = np.column_stack([data.y, data.z, data.d])
    sums, counts = np.zeros_like(targets), np.zeros(len(x))
    bags = 0
    while bags < n_bags or not counts.all():
        inside = np.column_stack(
            [
                np.isin(c, rng.permutation(np.unique(c))[: len(np.unique(c)) // 2])
                for c in clusters.T
            ]
        )
        train, test = inside.all(axis=1), ~inside.any(axis=1)
        sums[test] += Lasso(0.05).fit(x[train], targets[train]).predict(x[test])
        counts[test] += 1
        bags += 1
    u, v, w = (targets - sums / counts[:, None]).T
    estimate = (v @ u) / (v @ w)
    psi = v * (u - estimate * w)
    squares = sum(
        np.sum(np.bincount(np.unique(c, return_inverse=True)[1], psi) ** 2) for c in clusters.T
    )
    return estimate, np.sqrt(squares) / abs(v @ w)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    n_datasets = 3 if parser.parse_args().quick else 500
    warnings.simplefilter("ignore")
    print("| clusters | method | bias | SD | mean SE | 95% coverage |\n|---|---|---|---|---|---|")
    for size in (10, 25):
        results = {"stock, 3 x 3 folds": [], "cross-bagged": []}
        for seed in range(n_datasets):
            np.random.seed(seed)
            data = make_pliv_multiway_cluster_CKMS2021(N=size, M=size, dim_X=20)
            stock = DoubleMLPLIV(data, Lasso(0.05), Lasso(0.05), Lasso(0.05), n_folds=3).fit()
            results["stock, 3 x 3 folds"].append((stock.coef[0], stock.se[0]))
            results["cross-bagged"].append(cross_bagged(data, np.random.default_rng(seed)))
        for name, rows in results.items():
            estimate, se = np.transpose(rows)
            coverage = np.mean(np.abs(estimate - 1) <= 1.96 * se)
            print(
                f"| {size} x {size} | {name} | {estimate.mean() - 1:+.3f} | {estimate.std():.3f} "
                f"| {se.mean():.3f} | {coverage:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
