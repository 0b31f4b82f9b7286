"""Time per tree of the kernel and of scikit-learn's forest.

Each forest is trained on half of the rows and predicts the other half, on one core.
"""

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier, RandomForestRegressor

from benchmarks.workloads import command_line, header, row, timed
from crossbag.fast.kernel import Ranks, grow_and_predict

LEAVES_OF_20 = RandomForestRegressor(min_samples_leaf=20)
# The name, the forest, and the numbers of rows, features and classes.
WORK = [
    *(("leaves of 20", LEAVES_OF_20, n, 10, 0) for n in (1000, 10_000, 30_000, 10**5, 10**6)),
    ("fully grown", RandomForestRegressor(), 10_000, 10, 0),
    ("wide, leaves of 20", LEAVES_OF_20, 2000, 500, 0),
    ("2 classes", RandomForestClassifier(), 10_000, 10, 2),
    ("10 classes", RandomForestClassifier(), 10_000, 10, 10),
    ("extra trees", ExtraTreesRegressor(), 10_000, 10, 0),
]


def gaussian(n_rows, n_features, n_classes):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, n_features), dtype=np.float32)
    y = X[:, 0] + np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + rng.normal(size=n_rows)
    return X, y.argsort().argsort() * n_classes // n_rows if n_classes else y


def race(forest, X, y, n_classes, n_trees, rounds):
    """Seconds to rank the features, and the median seconds per tree of each."""
    ranks, ranking = timed(Ranks, X)
    train = np.arange(0, len(X), 2)
    X_train, y_train, X_test = X[train], y[train], X[1::2].copy()

    def own(n_classes, n_trees, seed):
        model = clone(forest).set_params(n_estimators=n_trees, random_state=seed)
        return model.fit(X_train, y_train).predict(X_test)

    def kernel(**options):
        return grow_and_predict(forest, ranks, train, y_train, X_test, **options)

    kernel(n_classes=n_classes, n_trees=1, seed=0)  # loads the compiled code
    seconds = [
        [timed(f, n_classes=n_classes, n_trees=n_trees, seed=seed)[1] for f in (own, kernel)]
        for seed in range(rounds)
    ]
    return ranking, *np.median(seconds, axis=0) / n_trees


def main():
    args = command_line(__doc__, rounds=(int, 3))
    header("forest", "rows", "features", "ranking, ms", "own, ms", "kernel, ms", "times faster")
    for name, forest, n_rows, n_features, n_classes in WORK[: 2 if args.quick else None]:
        if args.match.search(f"{name} {n_rows}"):
            n_trees = 2 if args.quick else int(np.clip(10**6 // (n_rows * n_features), 1, 24))
            X, y = gaussian(n_rows, n_features, n_classes)
            seconds = race(forest, X, y, n_classes, n_trees, 1 if args.quick else args.rounds)
            cells = (f"{1000 * s:,.2f}" for s in seconds)
            row(name, f"{n_rows:,}", n_features, *cells, f"{seconds[1] / seconds[2]:.1f}")


if __name__ == "__main__":
    main()
