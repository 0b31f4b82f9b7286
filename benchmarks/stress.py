"""Try to break the promise, on awkward problems from a seeded generator.

Each problem has some flaws, one kind of learner and one host model. It is fitted under many seeds,
each with the rows in another order. r is the share of the other seeds, converged or not, that lie
eps or more from a converged run, over delta. Its lower limit allows for the number of problems.
From problem 100 on, the model has a random final stage or a callable as its target.
The exit status is 1 if the pooled r or any lower limit is above 1, or under 90% of runs converge.
"""

import sys
import warnings
from dataclasses import replace

import doubleml
import numpy as np
import pandas as pd
from econml.sklearn_extensions.linear_model import DebiasedLasso
from joblib import Parallel, delayed
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from threadpoolctl import threadpool_limits
from workloads import command_line, header, refuted, row, say

import crossbag.doubleml
import crossbag.econml
from crossbag import CrossBag

DELTA, EPS_SE, MAX_BAGS = 0.05, 0.3, 2000
FLAWS = (
    "skewed",
    "coded",
    "outliers",
    "rare level",
    "poor overlap",
    "heavy tails",
    "clusters",
    "sorted",
)
MODELS = ("PLR", "LinearDML", "IRM", "LinearDRLearner", "PLIV", "OrthoIV", "PLR IV-type")
FURTHER = ("PLR gate", "LinearDML at a row", "NonParamDML debiased lasso", "DRLearner forest")
COLUMNS = ["x0", "x1", "x2", "x3"]


def learners():
    logit = LogisticRegression(solver="newton-cholesky")
    forest = {"n_estimators": 50, "min_samples_leaf": 5}
    boosted = {
        "n_estimators": 10,
        "learning_rate": 0.3,
        "num_leaves": 4,
        "n_jobs": 1,
        "verbose": -1,
    }
    return {
        "linear": (LinearRegression(), logit),
        "forest": (RandomForestRegressor(**forest), RandomForestClassifier(**forest)),
        "polynomial": (make_pipeline(PolynomialFeatures(2), LinearRegression()), logit),
        "boosted": (LGBMRegressor(**boosted), LGBMClassifier(**boosted)),
        "network": (MLPRegressor(hidden_layer_sizes=5, solver="lbfgs", max_iter=15), logit),
        "neighbours": (KNeighborsRegressor(15), KNeighborsClassifier(25)),
    }


def problem(index):
    """Models and learners cycle with periods 7 and 6, so every 42 problems cross them all."""
    rng = np.random.default_rng(index)
    model, learner = MODELS[index % len(MODELS)], list(learners())[index % 6]
    if index >= 100:
        model = FURTHER[index % len(FURTHER)]
    flaws = [str(flaw) for flaw in rng.choice(FLAWS, rng.integers(1, 4), replace=False)]
    if "IV" in model and "type" not in model and rng.random() < 0.5:
        flaws.append("weak instrument")
    n = int(rng.choice([200, 300, 500]))
    X, (z, u, v, e) = rng.normal(size=(n, 4)), rng.normal(size=(4, n))
    cluster = np.sort(rng.integers(n // 4, size=n))
    if "skewed" in flaws:
        X[:, 1] = np.exp(X[:, 1])
    if "rare level" in flaws:
        X[:, 3] = rng.permutation(n) < rng.integers(2, 13)
    if "heavy tails" in flaws:
        e = rng.standard_t(2, n)
    if "clusters" in flaws:
        e = e + rng.normal(size=n)[cluster]
    index_ = (2.0 if "poor overlap" in flaws else 0.5) * X[:, 0] + 0.2 * X[:, 1] + v
    if model in ("IRM", "LinearDRLearner", "DRLearner forest", "PLR gate"):
        d = 1.0 * (index_ + rng.logistic(size=n) > 0)
    else:
        d = index_ + ("IV" in model) * ((0.25 if "weak instrument" in flaws else 1) * z + 0.5 * u)
    y = d + X[:, 0] + np.sin(X[:, 1]) + 0.5 * X[:, 2] + 3 * X[:, 3] + 0.5 * u + e
    if "coded" in flaws:
        X[rng.choice(n, rng.integers(2, 13), replace=False), 0] = rng.choice([99, -999])
    if "outliers" in flaws:
        rows = rng.choice(n, rng.integers(2, 13), replace=False)
        X[rows, 2] = rng.choice([-1, 1], len(rows)) * rng.uniform(5, 40, len(rows))
    frame = pd.DataFrame(X, columns=COLUMNS).assign(y=y, d=d, z=z, cluster=cluster)
    return frame, model, learner, flaws


def further_fit(model, df, r, c, settings, grouped):
    if model == "PLR gate":
        data = doubleml.DoubleMLData(
            df, "y", "d", COLUMNS, cluster_cols="cluster" if grouped else None
        )
        groups = pd.DataFrame({"high": df.x1 > 0.5, "low": df.x1 <= 0.5}).reset_index(drop=True)
        settings = replace(settings, targets=lambda fitted: fitted.gate(groups))
        return crossbag.doubleml.DoubleMLPLR(data, r, c, resampling=settings).fit().stability
    if model == "LinearDML at a row":
        settings = replace(settings, targets=lambda est: est.effect_inference(np.ones((1, 1))))
    final = DebiasedLasso(n_alphas=10, n_alphas_cov=3)
    forest = RandomForestRegressor(max_depth=3, min_samples_leaf=20)
    given = {
        "LinearDML": {"model_y": r, "model_t": r},
        "NonParamDML": {"model_y": r, "model_t": r, "model_final": final},
        "DRLearner": {
            "model_regression": r,
            "model_propensity": c,
            "model_final": forest,
            "min_propensity": 0.01,
        },
    }[name := model.split()[0]]
    est = getattr(crossbag.econml, name)(**given, resampling=settings)
    data = {"X": df[["x1"]].to_numpy(), "W": df[["x0", "x2", "x3"]].to_numpy()}
    return est.fit(df.y, df.d, **data, groups=df.cluster if grouped else None).stability_


def fit(index, seed, max_bags=MAX_BAGS):
    """The estimate, its tolerance, whether it converged, and its bags."""
    warnings.simplefilter("ignore")
    df, model, learner, flaws = problem(index)
    if "sorted" in flaws:
        df = df.sort_values(["y", "d", *COLUMNS][seed % 6])
    else:
        df = df.sample(frac=1, random_state=seed)
    (r, c), grouped = learners()[learner], "clusters" in flaws
    settings = CrossBag(eps_se=EPS_SE, delta=DELTA, max_bags=max_bags, random_state=seed)
    with threadpool_limits(1):
        if model in FURTHER:
            report = further_fit(model, df, r, c, settings, grouped)
        elif model in ("LinearDML", "LinearDRLearner", "OrthoIV"):
            given = {
                "LinearDML": {"model_y": r, "model_t": r},
                "LinearDRLearner": {
                    "model_regression": r,
                    "model_propensity": c,
                    "min_propensity": 0.01,
                },
                "OrthoIV": {"model_y_xw": r, "model_t_xw": r, "model_z_xw": r},
            }[model]
            data = {"W": df[COLUMNS], "groups": df.cluster if grouped else None}
            data |= {"Z": df.z} if model == "OrthoIV" else {}
            est = getattr(crossbag.econml, model)(**given, resampling=settings)
            report = est.fit(df.y, df.d, **data).stability_
        else:
            roles = {"z_cols": "z"} if model == "PLIV" else {}
            roles |= {"cluster_cols": "cluster"} if grouped else {}
            data = doubleml.DoubleMLData(df, "y", "d", COLUMNS, **roles)
            given = {"PLR": (r, r), "IRM": (r, c)}.get(model, (r, r, r))
            options = {"score": "IV-type"} if "type" in model else {}
            cls = getattr(crossbag.doubleml, f"DoubleML{model.split()[0]}")
            report = cls(data, *given, **options, resampling=settings).fit().stability
    return report.estimate[0], report.eps[0], report.converged, report.n_bags


def study(index, n_seeds):
    return np.transpose([fit(index, seed) for seed in range(n_seeds)])


def main():
    options = {"problems": (int, 112), "first": (int, 0), "seeds": (int, 20), "n_jobs": (int, None)}
    args = command_line(__doc__, **options)
    count, n_seeds = (2, 2) if args.quick else (args.problems, args.seeds)
    indices = range(args.first, args.first + count)
    header("problem", "model", "learner", "flaws", "converged", "median bags", "r", "lower limit")
    results = Parallel(args.n_jobs, return_as="generator")(
        delayed(study)(i, n_seeds) for i in indices
    )
    rates, claims, broken = [], [], []
    for index, (estimates, eps, converged, bags) in zip(indices, results, strict=True):
        _, model, learner, flaws = problem(index)
        rate, lower = refuted(estimates[:, None], eps[:, None], converged > 0, 1 - 0.05 / count)
        rates.append(rate)
        claims.append(int(converged.sum()))
        broken += [index] if lower > DELTA else []
        figures = (
            claims[-1],
            f"{np.median(bags):.0f}",
            f"{rate / DELTA:.2f}",
            f"{lower / DELTA:.2f}",
        )
        row(index, model, learner, ", ".join(flaws), *figures)
    pooled, share = np.average(rates, weights=claims) / DELTA, sum(claims) / (count * n_seeds)
    say(
        f"\nOver {count} problems and {n_seeds} seeds each: pooled r {pooled:.2f}, {share:.1%} of "
        f"runs converged, and {len(broken)} problems are above 1 beyond their uncertainty."
    )
    if not args.quick and (pooled > 1 or broken or share < 0.9):
        sys.exit(f"The promise fails, or too few runs converge. Broken: {broken}")


if __name__ == "__main__":
    main()
