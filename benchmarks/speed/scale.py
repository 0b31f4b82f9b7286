"""Time and memory at 10,000 to 1,000,000 rows, for DoubleMLIRM with its three nuisances.

The learners are linear, since cheap learners make crossbag's own share the largest. Each fit has
its own process. "Added memory" is the rise of its peak over the fit, the learners' included.
The two-way clusters are 50 states by 5 years, and that row includes the sensitivity analysis.
"""

import resource
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from doubleml import DoubleMLData
from joblib.externals.loky import ProcessPoolExecutor
from sklearn.linear_model import LinearRegression, LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.speed.performance import Clocked
from benchmarks.workloads import command_line, header, row, timed
from crossbag import CrossBag
from crossbag.doubleml import DoubleMLIRM


class Regressor(Clocked, LinearRegression):
    def predict(self, X):
        return self._clocked(super().predict, X)


class Classifier(Clocked, LogisticRegression):
    def predict_proba(self, X):
        return self._clocked(super().predict_proba, X)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(n_rows, n_bags, two_way=False):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 10))
    d = 1.0 * (0.5 * X[:, 0] + rng.normal(size=n_rows) > 0)
    clusters = rng.integers(0, [50, 5], (n_rows, 2)) if two_way else None
    y = d + X[:, 0] + rng.normal(size=n_rows)
    data = DoubleMLData.from_arrays(X, y, d, cluster_vars=clusters)
    resampling = CrossBag(n_bags=n_bags, random_state=0)
    before = peak_megabytes()
    with threadpool_limits(1):
        model, seconds = timed(
            DoubleMLIRM(data, Regressor(), Classifier(), resampling=resampling).fit
        )
        if two_way:
            seconds += timed(model.sensitivity_analysis)[1]
    return seconds, Clocked.seconds, peak_megabytes() - before


def main():
    runs = [(10**4, 128), (10**5, 128), (10**6, 128), (30_000, 200), (30_000, 2000)]
    runs = [(*run, False) for run in runs] + [(10**6, 32, True)]
    args = command_line(__doc__)
    quick = args.quick
    header("rows", "bags", "seconds", "of them in learners", "ratio", "added memory (MB)")
    for n_rows, n_bags, two_way in [(500, 32, False), (1000, 32, True)] if quick else runs:
        name = f"{n_rows:,}" + ", two-way clusters" * two_way
        if not args.match.search(name):
            continue
        with (ThreadPoolExecutor if quick else ProcessPoolExecutor)(1) as process:
            seconds, learning, memory = process.submit(measure, n_rows, n_bags, two_way).result()
        times = f"{seconds:.1f}", f"{learning:.1f}", f"{seconds / learning:.2f}"
        row(name, n_bags, *times, f"{memory:.0f}")


if __name__ == "__main__":
    main()
