"""What does a stable fit cost on large data, and do rounds of bags keep the promise?

The time is set against repeating the host's ordinary fit until its seed variance is what the stable
fit reports. That count comes from the spread of --folds ordinary fits, allowing for DoubleML's
median. With --reruns, fits on 20,000 rows are repeated over seeds instead, at delta=0.1, with
rounds and without.
"""

from functools import partial
from unittest import mock

import numpy as np
from awkward_data import LeastSquares, Logit
from doubleml import DoubleMLData
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from workloads import command_line, header, refuted, row, timed

from crossbag import CrossBag
from crossbag.bags import _sampler
from crossbag.doubleml import DoubleMLIRM, DoubleMLPLR
from crossbag.econml import LinearDML

SMALL = {
    "num_leaves": 8,
    "learning_rate": 0.08,
    "min_child_samples": 40,
    "verbose": -1,
    "n_jobs": 1,
}


def boosting(n_trees):
    return [cls(n_estimators=n_trees, **SMALL) for cls in (LGBMRegressor, LGBMClassifier)]


def simulated(n_rows, n_features):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n_rows, n_features))
    d = rng.binomial(1, expit(0.5 * Z[:, 0] + 0.4 * Z[:, 5] * Z[:, 6]))
    mean = np.sin(Z[:, 5]) + Z[:, 0] + 0.5 * Z[:, 5] * Z[:, 6]
    return Z, (0.4 + 0.3 * Z[:, 0]) * d + mean + 2 * rng.normal(size=n_rows), d


def fit(cls, learners, data, seed, resampling=None):
    """The estimate and the report."""
    (Z, y, d), (g, m) = data, learners
    np.random.seed(seed)
    if cls is LinearDML:
        est = cls(model_y=g, model_t=m, discrete_treatment=True, resampling=resampling)
        return est.fit(y, d, X=Z[:, :5], W=Z[:, 5:]).ate(Z[:, :5]), est.stability_
    model = cls(DoubleMLData.from_arrays(Z, y, d), g, m, resampling=resampling).fit()
    return model.coef[0], model.stability


def cost(args):
    header("model", "rows", "bags", "ordinary fits", "repetitions as stable", "time over theirs")
    for cls, n_rows in (
        (LinearDML, 80_000),
        (LinearDML, 30_000),
        (DoubleMLPLR, 30_000),
        (DoubleMLIRM, 30_000),
    ):
        if args.match.search(f"{cls.__name__} {n_rows}"):
            n_rows, learners = (
                (300, (LeastSquares(), Logit())) if args.quick else (n_rows, boosting(60))
            )
            run = partial(fit, cls, learners, simulated(n_rows, 20))
            found = [timed(run, seed) for seed in range(2 if args.quick else args.folds)]
            variance = np.var([result[0] for result, _ in found], ddof=1)
            variance *= 1 if cls is LinearDML else np.pi / 2
            (_, report), seconds = timed(run, 0, CrossBag(eps_se=1 if args.quick else 0.1))
            fits, count = (
                seconds / np.mean([each for _, each in found]),
                variance / report.seed_se[0] ** 2,
            )
            row(
                cls.__name__,
                f"{n_rows:,}",
                report.n_bags,
                f"{fits:.1f}",
                f"{count:.0f}",
                f"{fits / count:.2f}",
            )


def reruns(args):
    trees = [cls(8, max_depth=4) for cls in (RandomForestRegressor, RandomForestClassifier)]
    header("design", "rounds", "converged", "median bags", "reported / real seed error", "r")
    for name, (cls, learners, settings) in {
        "PLR, 5 boosted trees": (DoubleMLPLR, boosting(5), {"eps_se": 0.05}),
        "IRM, shallow forests": (DoubleMLIRM, trees, {"eps_se": 0.1}),
        "IRM, linear, rho=0.8": (
            DoubleMLIRM,
            (LeastSquares(), Logit()),
            {"eps_se": 0.005, "rho": 0.8},
        ),
    }.items():
        for has_rounds in (True, False) if args.match.search(name) else ():
            run = partial(fit, cls, learners, simulated(20_000, 7))
            with mock.patch.object(_sampler, "_UNITS_FOR_ROUNDS", 0 if has_rounds else np.inf):
                seeds = range(args.seeds if has_rounds else 4)
                reports = [run(seed, CrossBag(delta=0.1, **settings))[1] for seed in seeds]
            estimate, eps, claims, seed_se, bags = (
                np.array([getattr(each, field) for each in reports])
                for field in ("estimate", "eps", "converged", "seed_se", "n_bags")
            )
            ratios = (
                np.sqrt(np.mean(seed_se**2)) / estimate.std(ddof=1),
                refuted(estimate, eps, claims)[0] / 0.1,
            )
            counts = f"{claims.sum()} of {len(claims)}", f"{np.median(bags):.0f}"
            row(
                name,
                "yes" if has_rounds else "no",
                *counts,
                *(f"{r:.2f}" * has_rounds for r in ratios),
            )


if __name__ == "__main__":
    arguments = command_line(__doc__, folds=(int, 30), seeds=(int, 40), reruns=(bool, False))
    (reruns if arguments.reruns else cost)(arguments)
