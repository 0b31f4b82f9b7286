"""Does each constant that should save work do so on real learners? Rerun with it switched off.

``stopping_rule.py --constants`` does the same on Gaussian noise, with enough runs to measure r.
Here are the constants for what that lacks: forests, and noise that a small pool overstates.
Each change is against the same seeds with every constant in place.
"""

import math
from unittest.mock import patch

import numpy as np
import targets
from awkward_data import LeastSquares
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from stopping_rule import MORE_DF, NEAR, SHORTFALL, change, switched_off
from workloads import as_data, command_line, forests, header, irm, nhefs, paper100, row

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.econml import CausalForestDML
from crossbag.engine import _member_counts, _planner
from crossbag.fast.forests._on_any_bag import ForestOnAnyBag
from crossbag.stability import _schedule
from crossbag.stability._seed_error import Probe

_rng = np.random.default_rng(0)
X = _rng.normal(size=(120, 9))
Y, D = X[:, 0] + _rng.normal(size=120), 1 * (X[:, 0] + _rng.logistic(size=120) > 0)


def paper_forests(seed, **settings):
    learners = forests(100, min_samples_leaf=1)
    return irm(as_data(paper100()), learners, seed, CrossBag(0.03, random_state=seed, **settings))


def few_bags_allowed(seed):
    return paper_forests(seed, max_bags=600)


def nhefs_forests(seed):
    return irm(nhefs(), forests(), seed, CrossBag(random_state=seed))


def forest_beside_a_logit(seed):
    learners = forests()[0], LogisticRegression()
    return irm(as_data(paper100()), learners, seed, CrossBag(random_state=seed))


def huge_forests(seed):
    return irm(as_data(paper100()), forests(20_000), seed, CrossBag(random_state=seed))


def many_forests(seed):
    nuisances = {f"g{i}": Nuisance(forests(100)[0], X, Y + X[:, i % 9]) for i in range(24)}
    settings = CrossBag(0.01, random_state=seed)
    mean = cross_bag(nuisances, lambda p: np.mean(list(p.values())), resampling=settings)
    return mean.stability


def unreachable_tolerance(seed):
    settings = CrossBag(eps_se=0.002, max_bags=2000, random_state=seed)
    return irm(as_data(paper100()), forests(20), seed, settings)


def causal_forest_on_forests(seed):
    """With a callable target, for which each check refits the final forest."""
    model_y, model_t = forests(100)
    settings = CrossBag(0.03, targets=lambda est: est.ate(targets.X), random_state=seed)
    est = CausalForestDML(
        model_y=model_y, model_t=model_t, discrete_treatment=True, n_jobs=1, resampling=settings
    )
    return est.fit(targets.Y, targets.D, X=targets.X, W=targets.W[:, 3:]).stability_


def inverse_weights(seed):
    """Weights from a rough forest, whose noise a small pool overstates."""
    nuisances = {"m": Nuisance(RandomForestClassifier(1), X[:, :2], D)}
    settings = CrossBag(0.2, 0.05, max_bags=5000, random_state=seed)
    weighted = cross_bag(nuisances, lambda p: np.mean(D / p["m"].clip(0.001)), resampling=settings)
    return weighted.stability


def small_arm(seed):
    """Least squares on 12 rows a bag, whose predictions have no variance."""
    nuisances = {"g": Nuisance(LeastSquares(), X, Y, train=np.arange(120) < 24)}
    settings = CrossBag(1.0, 0.05, max_bags=3000, random_state=seed)
    return cross_bag(nuisances, lambda p: p["g"].mean(), resampling=settings).stability


#: For each design: where a constant is, its name, and the value that switches it off.
SWITCHES = {
    paper_forests: [
        (_member_counts, "_SMALLEST_ENSEMBLE", math.inf),
        (_member_counts, "_AT_FIRST", 16),
        (_member_counts, "_MOST_MEMBERS", 200),
        (_member_counts, "_BAG_NOISE", 0),
        (_member_counts, "_WORK_PER_FIT", 0),
    ],
    few_bags_allowed: [(_member_counts, "_SHARE_OF_THE_LIMIT", 1)],
    nhefs_forests: [(_planner, "_CAUTION", 1), (_planner, "_SPLITS_TO_REVISE", 31)],
    forest_beside_a_logit: [(_member_counts, "_AT_FIRST_BESIDE_OTHERS", 8)],
    huge_forests: [(_member_counts, "_MOST_TIMES_OUT", 10**9)],
    many_forests: [(_member_counts, "_MOST_ENSEMBLES", math.inf)],
    unreachable_tolerance: [(_schedule, "_LINEAR", 0.25)],
    causal_forest_on_forests: [(_schedule, "_FIRST_CHECK_IF_CHEAP", 128)],
    inverse_weights: [
        NEAR,
        (_schedule, "_LONGEST_STEP", 1000),
        SHORTFALL,
        MORE_DF,
        (_schedule, "_LINEAR_WITHOUT_SCALE", math.inf),
    ],
    small_arm: [(_schedule, "_BAGS_TO_PROJECT_ANYTHING", math.inf)],
}


def counted(design, seed):
    """Whether the run claims, and its bags, trees and evaluations of the statistic."""
    trees, evaluations = [], []
    grow, evaluate = ForestOnAnyBag.__call__, Probe._scores
    with (
        patch.object(ForestOnAnyBag, "__call__", lambda *a: trees.append(a[3]) or grow(*a)),
        patch.object(Probe, "_scores", lambda *a: evaluations.append(1) or evaluate(*a)),
    ):
        report = design(seed)
    return report.converged, report.n_bags, sum(trees), len(evaluations)


def main():
    args = command_line(__doc__, seeds=(int, 12))
    seeds = range(1 if args.quick else args.seeds)
    header("design", "switched off", "claims", "bags", "trees", "evaluations")
    for design in [unreachable_tolerance] if args.quick else SWITCHES:
        name = design.__name__.replace("_", " ")
        if not args.match.search(name):
            continue
        for switch in [[], *SWITCHES[design]]:
            with switched_off(switch) as without:
                claims, *costs = np.transpose([counted(design, seed) for seed in seeds])
            if not switch:
                usual, cells = costs, [f"{each.mean():.0f}" for each in costs]
            else:
                cells = list(map(change, costs, usual))
            cells[1] = cells[1] if usual[1].any() else ""
            row(name, without, f"{claims.mean():.0%}", *cells)


if __name__ == "__main__":
    main()
