"""Does the promise hold where it is hardest to keep? DoubleMLIRM and PLR, at delta = 0.05.

Each tolerance is 0.2 standard errors of a pilot run (0.5 under poor overlap, which takes the most
bags), and then stays fixed. r counts the runs that claim convergence, and comes with its 95%
interval. The exit status is 1 if that lies above 1.
"""

import sys
import warnings

import causaldata
import numpy as np
import pandas as pd
from doubleml import DoubleMLData
from joblib import Parallel, delayed
from workloads import command_line, forests, header, row

from crossbag import CrossBag, SeedAudit
from crossbag.doubleml import DoubleMLIRM, DoubleMLPLR

DELTA = 0.05
REGRESSOR, CLASSIFIER = forests(50)


def job_training():
    """The 185 treated men against a sample of 1,500 of the survey's 15,992 controls."""
    treated = causaldata.nsw_mixtape.load_pandas().data.query("treat == 1")
    controls = causaldata.cps_mixtape.load_pandas().data.sample(1500, random_state=0)
    frame = pd.concat([treated, controls], ignore_index=True).drop(columns="data_id")
    return DoubleMLData(frame.astype(float), "re78", "treat")


def simulated(outcome, treatments="d", **roles):
    rng, n = np.random.default_rng(0), 400
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x0", "x1", "x2"])
    frame["cluster"] = np.sort(rng.choice(25, n, p=np.arange(1, 26) / 325))
    shared = rng.normal(size=(2, 25))[:, frame.cluster]
    frame["d"] = 1.0 * (0.5 * frame.x0 + 0.5 * shared[0] + rng.normal(size=n) > 0)
    for i in range(4):
        frame[f"dose{i}"] = 0.5 * frame.x0 + rng.normal(size=n)
    frame["rare"] = 1.0 * (0.5 * frame.x0 + rng.normal(size=n) > 2.2)
    frame["heavy"] = frame.d + frame.x0 + rng.standard_t(1.5, size=n)
    frame["y"] = frame.d + frame.x0 + shared[1] + rng.normal(size=n)
    return DoubleMLData(frame, outcome, treatments, ["x0", "x1", "x2"], **roles)


def cases():
    both, doses = (REGRESSOR, CLASSIFIER), [f"dose{i}" for i in range(4)]
    return {
        "poor overlap, ATE": (DoubleMLIRM, job_training(), both, {}),
        "poor overlap, ATTE": (DoubleMLIRM, job_training(), both, {"score": "ATTE"}),
        "rare outcome": (DoubleMLIRM, simulated("rare"), (CLASSIFIER, CLASSIFIER), {}),
        "heavy tails": (DoubleMLIRM, simulated("heavy"), both, {}),
        "25 unequal clusters": (DoubleMLIRM, simulated("y", cluster_cols="cluster"), both, {}),
        "four targets": (DoubleMLPLR, simulated("y", doses), (REGRESSOR, REGRESSOR), {}),
    }


def report(case, **settings):
    warnings.simplefilter("ignore")
    model, data, learners, options = case
    resampling = CrossBag(delta=DELTA, **settings)
    return model(data, *learners, **options, resampling=resampling).fit().stability


def main():
    args = command_line(__doc__, seeds=(int, 200), n_jobs=(int, None))
    seeds = range(2 if args.quick else args.seeds)
    header("case", "converged", "median bags", "reported / real seed error", "r", "95% interval")
    broken = []
    for name, case in cases().items():
        if not args.match.search(name):
            continue
        eps_se = 2.0 if args.quick else 0.5 if "overlap" in name else 0.2
        eps = report(case, eps_se=eps_se, random_state=len(seeds)).eps
        runs = Parallel(args.n_jobs)(delayed(report)(case, eps=eps, random_state=s) for s in seeds)
        runs = [run for run in runs if run.converged]
        estimates = np.array([run.estimate for run in runs])
        audit = SeedAudit(np.arange(len(runs)), estimates, None, np.zeros(len(runs)))
        lower, upper = np.divide(audit.delta_hat_interval(eps), DELTA)
        reported = np.sqrt(np.mean([run.seed_se**2 for run in runs], axis=0))
        ratios = ", ".join(f"{ratio:.2f}" for ratio in reported / estimates.std(axis=0, ddof=1))
        bags = f"{np.median([run.n_bags for run in runs]):.0f}"
        r = f"{audit.r(eps, DELTA):.2f}"
        row(name, f"{len(runs)} of {len(seeds)}", bags, ratios, r, f"{lower:.2f} to {upper:.2f}")
        if lower > 1:
            broken.append(name)
    if broken:
        sys.exit(f"The promise fails for: {', '.join(broken)}")


if __name__ == "__main__":
    main()
