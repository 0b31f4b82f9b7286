"""Do the promise for new rows, and the count of changed decisions, hold over reruns?

Each estimator is fitted on the 300 rows of targets.py, at eps_se=0.2 and delta=0.1, with effects_at
on 2,000 new rows. "Shifted" ones are twice as spread, around another mean. "Ratio" is the rows'
reported seed error over the real one. "Reached" is their achieved_eps over the real gap that a
share delta of the pairs exceed. The last two columns are the reported and the real share of
decisions that change. The exit status is 1 if r is above 1 beyond chance.

With --cost and --sipp FILE, a causal forest on the 401(k) data is timed against the host's own
settings instead. The host's variance a / n_estimators + b / mc_iters and its time are fitted to
reruns, and give its least time for the variance that crossbag's reruns show.
"""

import sys
from itertools import combinations

import numpy as np
import pandas as pd
from awkward_data import Logit
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import Ridge
from targets import D, W, X, Y
from workloads import command_line, header, refuted, row, timed

from crossbag import CrossBag
from crossbag.econml import (
    CausalForestDML,
    DRLearner,
    DRPolicyTree,
    ForestDRLearner,
    LinearDML,
    LinearDRLearner,
    effects_at,
)

DELTA = 0.1
_rng = np.random.default_rng(1)
NEW, MANY = _rng.normal(size=(2000, 3)), _rng.standard_t(3, size=(200_000, 3))
RESIDUALS = {"model_y": Ridge(), "model_t": Logit(), "discrete_treatment": True}
ROBUST = {"model_regression": Ridge(), "model_propensity": Logit()}
SMALL = {
    "num_leaves": 8,
    "learning_rate": 0.08,
    "min_child_samples": 40,
    "verbose": -1,
    "n_jobs": 1,
}
TOP, ABOVE = {"top_share": 0.1}, {"threshold": 1.0}
#: The class, its arguments, the new rows, the decision, and further settings.
CASES = {
    "LinearDML, top tenth": (LinearDML, RESIDUALS, NEW, TOP, {}),
    "LinearDML, shifted, threshold": (LinearDML, RESIDUALS, 2 * NEW + 1, ABOVE, {}),
    "LinearDML, 200,000 rows with heavy tails": (LinearDML, RESIDUALS, MANY, TOP, {}),
    "LinearDRLearner, shifted, top tenth": (LinearDRLearner, ROBUST, 2 * NEW + 1, TOP, {}),
    "CausalForestDML, top tenth": (CausalForestDML, RESIDUALS | {"n_jobs": 1}, NEW, TOP, {}),
    "CausalForestDML, shifted, threshold": (
        CausalForestDML,
        RESIDUALS | {"n_jobs": 1},
        2 * NEW + 1,
        ABOVE,
        {},
    ),
    "ForestDRLearner, threshold": (ForestDRLearner, ROBUST | {"n_jobs": 1}, NEW, ABOVE, {}),
    "a boosted final stage, 100 bags": (
        DRLearner,
        ROBUST | {"model_final": LGBMRegressor(n_estimators=30, **SMALL)},
        NEW,
        TOP,
        {"eps_se": None, "eps": 10, "n_bags": 100},
    ),
    "DRPolicyTree, 100 bags": (DRPolicyTree, ROBUST | {"honest": False}, None, {}, {"n_bags": 100}),
}


def rerun(name, seed):
    cls, arguments, rows, decision, settings = CASES[name]
    targets = "estimate" if rows is None else effects_at(rows, **decision)
    settings = {"eps_se": 0.2, "delta": DELTA, "targets": targets, "random_state": seed} | settings
    est = cls(**arguments, resampling=CrossBag(**settings)).fit(Y, D, X=X, W=W[:, 3:])
    if rows is None:
        return est.stability_, np.zeros(1), est.predict(X)
    effects = est.effect(rows)
    cutoff = decision.get("threshold") or np.quantile(effects, 0.9)
    return est.stability_, effects, effects > cutoff


def reruns(name, seeds):
    reports, effects, treated = zip(*(rerun(name, seed) for seed in seeds), strict=True)
    effects, decision = np.array(effects), CASES[name][3]
    eps, claims, reached, seed_se, shares = (
        np.array([getattr(report, field) for report in reports])
        for field in ("eps", "converged", "achieved_eps", "seed_se", "policy_change_share")
    )
    gaps = np.array([np.sqrt(np.mean((effects - each) ** 2, axis=1)) for each in effects])
    means = effects.mean(axis=1)
    far = (gaps >= eps[:, -1:]) | (np.abs(means[:, None] - means) >= eps[:, :1])
    share, lower = refuted(None, None, claims, far=far)
    gaps, changed = (
        gaps[np.triu_indices(len(gaps), 1)],
        [np.mean(a != b) for a, b in combinations(treated, 2)],
    )
    ratios = (
        np.sqrt(np.mean(seed_se[:, -1] ** 2) / np.mean(gaps**2 / 2)),
        np.median(reached[:, -1]) / np.quantile(gaps, 1 - DELTA),
        share / DELTA,
    )
    row(
        *(
            name,
            f"{claims.sum()} of {len(claims)}",
            f"{np.median([r.n_bags for r in reports]):.0f}",
        ),
        *(f"{ratio:.2f}" * bool(decision) for ratio in ratios),
        f"{np.median(shares):.2%} ({shares.min():.2%} to {shares.max():.2%})",
        f"{np.mean(changed) / (0.2 if decision == TOP else 1):.2%}",
    )
    return lower / DELTA


def cost(path, seeds):
    frame = pd.read_stata(path).astype(float).sample(frac=1, random_state=0)
    features = frame[["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]]
    seen, new = features[:6000], features[6000:]
    learners = {
        "model_y": LGBMRegressor(n_estimators=60, **SMALL),
        "model_t": LGBMClassifier(n_estimators=60, **SMALL),
    }

    def measured(**options):
        est = CausalForestDML(**learners, discrete_treatment=True, n_jobs=1, **options)
        found = []
        for est.random_state in seeds:
            seconds = timed(est.fit, frame.net_tfa[:6000], frame.e401[:6000], X=seen)[1]
            found.append((est.effect(new), seconds))
        effects, seconds = zip(*found, strict=True)
        return np.var(effects, axis=0, ddof=1).mean(), np.mean(seconds)

    header("method", "seed SD of the CATEs", "seconds", "over the host's least time for that SD")
    grid = np.array([(400, 1), (100, 8), (400, 8)])
    variances, seconds = np.transpose(
        [measured(n_estimators=m, mc_iters=k) for m, k in grid.tolist()]
    )
    parts, costs = np.linalg.lstsq(1 / grid, variances)[0], np.linalg.lstsq(grid, seconds)[0]
    for (trees, rounds), variance, time in zip(grid, variances, seconds, strict=True):
        row(f"n_estimators={trees}, mc_iters={rounds}", f"{variance**0.5:.0f}", f"{time:.1f}", "")
    variance, time = measured(resampling=CrossBag(eps_se=0.3, targets=effects_at(new)))
    least = np.sqrt(parts.clip(0) * costs).sum() ** 2 / variance
    row("effects_at, eps_se=0.3", f"{variance**0.5:.0f}", f"{time:.1f}", f"{time / least:.2f}")


def main():
    args = command_line(__doc__, seeds=(int, 30), cost=(bool, False), sipp=(str, None))
    seeds = range(2 if args.quick else args.seeds)
    if args.cost:
        return cost(args.sipp, seeds)
    header("case", "converged", "median bags", "ratio", "reached", "r", "reported", "real")
    names = [*CASES][:2] if args.quick else filter(args.match.search, CASES)
    if max([reruns(name, seeds) for name in names]) > 1:
        sys.exit("Some claims fail.")


if __name__ == "__main__":
    main()
