"""Does the promise hold for CATEs and for named targets? Rerun each fit over many seeds.

r is the share of the other seeds that refute a converged run in any target, over delta. For
targets="effects" that is the average, and the root mean square difference over the rows. "ratio" is
the reported seed error over the real one, for the last target. The data have 300 rows, and the
learners are a ridge regression and a logit. The exit status is 1 if r is above 1 beyond chance.

With --cost, a default CausalForestDML on NHEFS is timed instead: on folds, and with each of the two
kinds of target. Times are processor time, as ratios within one run.
"""

import sys
import warnings
from functools import partial

import doubleml
import doubleml_cases
import numpy as np
import pandas as pd
from awkward_data import Logit
from joblib import Parallel, delayed
from scipy.special import expit
from sklearn.linear_model import Ridge
from workloads import command_line, header, nhefs, row, timed

from crossbag import CrossBag
from crossbag.doubleml import DoubleMLIRM
from crossbag.econml import CausalForestDML, ForestDRLearner, LinearDML, LinearDRLearner
from crossbag.studies._pairs import share_interval

_rng = np.random.default_rng(0)
W = _rng.normal(size=(300, 12))
X, D = W[:, :3], 1 * (_rng.random(300) < expit(0.6 * W[:, 0] + 0.4 * W[:, 3]))
Y = D * (1 + X[:, 0]) + W[:, :6].sum(axis=1) + _rng.normal(size=300)
GROUPS = pd.DataFrame({"third": pd.qcut(X[:, 0], 3, labels=["low", "middle", "high"]).astype(str)})


def econml_fit(cls, targets, **settings):
    """The report, and each row's effect if those are targets."""
    roles = (
        ("model_regression", "model_propensity") if "DR" in cls.__name__ else ("model_y", "model_t")
    )
    options = {} if "DR" in cls.__name__ else {"discrete_treatment": True}
    options |= {"n_jobs": 1} if "Forest" in cls.__name__ else {}
    learners = dict(zip(roles, (Ridge(), Logit()), strict=True))
    est = cls(**learners, **options, resampling=CrossBag(targets=targets, **settings))
    est.fit(Y, D, X=X, W=W[:, 3:])
    return est.stability_, est.effect(X) if targets == "effects" else None


def group_effects(**settings):
    settings = CrossBag(targets=lambda model: model.gate(GROUPS), **settings)
    data = doubleml.DoubleMLData.from_arrays(W, Y, D)
    return DoubleMLIRM(data, Ridge(), Logit(), resampling=settings).fit().stability, None


def event_study(**settings):
    settings = CrossBag(targets=lambda model: model.aggregate("eventstudy"), **settings)
    case = doubleml_cases.ALL_CASES["DIDMulti"]
    return case.build(
        learners={"r": Ridge(), "c": Logit()}, resampling=settings
    ).fit().stability, None


def at_three_rows(est):
    return est.effect_inference(X[:3])


FITS = {
    **{
        f"{cls.__name__}, effects": partial(econml_fit, cls, "effects")
        for cls in (LinearDML, LinearDRLearner, CausalForestDML, ForestDRLearner)
    },
    **{
        f"{cls.__name__}, effect_inference": partial(econml_fit, cls, at_three_rows)
        for cls in (LinearDML, LinearDRLearner, CausalForestDML)
    },
    "DoubleMLIRM, gate": group_effects,
    "DoubleMLDIDMulti, event study": event_study,
}


def rerun(name, **settings):
    warnings.simplefilter("ignore")
    return FITS[name](**settings)


def judged(runs):
    """The reported error over the real one, r, and the lower 95% limit of r."""
    reports, effects = zip(*runs, strict=True)
    estimates, eps, seed_se, converged = (
        np.array([getattr(report, name) for report in reports])
        for name in ("estimate", "eps", "seed_se", "converged")
    )
    gaps, n = np.abs(estimates[:, None] - estimates), len(runs)
    if effects[0] is not None:
        gaps[..., -1] = np.sqrt(np.mean((np.array(effects)[:, None] - effects) ** 2, axis=-1))
    real = np.sqrt((gaps[..., -1] ** 2).sum() / (2 * n * (n - 1)))
    far = (gaps >= eps[:, None]).any(axis=2) & converged[:, None]
    allowed = reports[0].delta * max(converged.mean(), 1 / n)
    lower = share_interval((far.sum(axis=0) + far.sum(axis=1)) / 2, 0.95)[0]
    return (
        np.sqrt(np.mean(seed_se[:, -1] ** 2)) / real,
        far.sum() / (n * (n - 1)) / allowed,
        lower / allowed,
    )


def cost(n_seeds):
    data = nhefs()

    def fit(seed, resampling=None):
        est = CausalForestDML(
            discrete_treatment=True, n_jobs=1, random_state=seed, resampling=resampling
        )
        return timed(est.fit, data.y, data.d, X=data.x)

    fit(0, CrossBag(max_seconds=1))  # loads the compiled code
    header("seed", "targets", "bags", "trees", "seconds", "in ordinary fits", "over the default")
    for seed in range(n_seeds):
        runs = {name: fit(seed, CrossBag(targets=name)) for name in ("estimate", "effects")}
        ordinary = np.mean([fit(seed + each)[1] for each in range(3)])
        for name, (est, seconds) in runs.items():
            ratios = seconds / ordinary, seconds / runs["estimate"][1]
            counts = est.stability_.n_bags, est.stability_.final_stage_trees
            row(seed, name, *counts, f"{seconds:.0f}", *(f"{ratio:.2f}" for ratio in ratios))


def main():
    options = {"seeds": (int, 40), "eps_se": (float, 0.2), "delta": (float, 0.1)}
    args = command_line(__doc__, **options, n_jobs=(int, None), cost=(bool, False))
    if args.cost:
        return cost(args.seeds)
    header("model and targets", "converged", "median bags", "median trees", "ratio", "r")
    fails = False
    for name in ["LinearDML, effects", "DoubleMLIRM, gate"] if args.quick else FITS:
        if not args.match.search(name):
            continue
        settings = {"n_bags": 8} if args.quick else {"eps_se": args.eps_se, "delta": args.delta}
        seeds = range(2 if args.quick else args.seeds)
        runs = Parallel(args.n_jobs)(
            delayed(rerun)(name, **settings, random_state=s) for s in seeds
        )
        ratio, r, lower = judged(runs)
        converged, bags, trees = np.transpose(
            [(each.converged, each.n_bags, each.final_stage_trees or 0) for each, _ in runs]
        )
        counts = f"{np.median(bags):.0f}", f"{np.median(trees):,.0f}" * bool(trees.any())
        row(name, f"{converged.sum()} of {len(runs)}", *counts, f"{ratio:.2f}", f"{r:.2f}")
        fails |= lower > 1
    if fails:
        sys.exit("Some claims fail.")


if __name__ == "__main__":
    main()
