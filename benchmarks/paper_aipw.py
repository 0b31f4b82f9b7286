"""The paper's second experiment: AIPW on its 100 rows at (0.01, 0.01), with 500-tree forests.

Costly baselines are cut down in two ways. Repetitions on redrawn folds are independent, so their
averages are formed by resampling a stock of real single repetitions, and their time is
extrapolated. Averages on fixed folds are really run, with 25 trees in each of the 80 forests.
Every method grows its trees through the same kernel, so the times compare like with like.
"""

from functools import partial

import numpy as np
from scipy.stats import t
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import KFold
from workloads import W, command_line, paper100, quick, show_comparison

from crossbag import CrossBag, Nuisance, SeedAudit, cross_bag, seed_audit

EPS = DELTA = 0.01
FRAME = paper100()
X, A, Y = FRAME[W].to_numpy(), FRAME.A.to_numpy(), FRAME.Y.to_numpy()
XA, *ARMS = (np.column_stack([X, a]) for a in (A, np.zeros(100), np.ones(100)))


def forest(n_trees=500):
    """Close to ranger's probability forest, which the paper uses."""
    return RandomForestClassifier(n_trees, max_features=2, min_samples_split=9)


def aipw(p):
    (control, treated), m = p["outcome"].T, np.clip(p["propensity"], 0.01, 0.99)
    return np.mean(treated - control + A * (Y - treated) / m - (1 - A) * (Y - control) / (1 - m))


def cross_bagged(seed):
    nuisances = {
        "outcome": Nuisance(forest(), XA, Y, predict_on=ARMS),
        "propensity": Nuisance(forest(), X, A),
    }
    settings = CrossBag(EPS, DELTA, random_state=seed)
    return cross_bag(nuisances, aipw, strata=A, resampling=settings).estimate


def cross_fitted(n_folds, n_trees, n_averaged, seed):
    rng, estimates = np.random.default_rng(seed), []
    folds = list(KFold(n_folds, shuffle=True, random_state=seed).split(X))
    learner = quick(forest(n_trees), 0)

    def chance(features, labels, train, *points):
        learner.random_state = int(rng.integers(2**31 - 1))
        learner.fit(features[train], labels[train])
        values = learner.predict_proba(np.vstack(points)) @ learner.classes_
        return values.reshape(len(points), -1).T

    for _ in range(n_averaged):
        p = {"outcome": np.empty((100, 2)), "propensity": np.empty(100)}
        for train, test in folds:
            p["outcome"][test] = chance(XA, Y, train, *(arm[test] for arm in ARMS))
            p["propensity"][test] = chance(X, A, train, X[test])[:, 0]
        estimates.append(aipw(p))
    return np.mean(estimates)


def repeated(singles, n_seeds, stop):
    """Averages of resampled single repetitions, each as long as ``stop`` says."""
    rng, runs = np.random.default_rng(0), []
    for _ in range(n_seeds):
        draws = rng.choice(singles.estimates, 20_000)
        count = stop(draws)
        runs.append((draws[:count].mean(), count * singles.seconds.mean()))
    estimates, seconds = np.transpose(runs)
    return SeedAudit(np.arange(n_seeds), estimates, None, seconds)


COUNTS = np.arange(1, 20_001)
QUANTILES = t.isf(DELTA / 2, COUNTS - 1)


def at_the_tolerance(draws):
    """The first count from 10 on at which the paper's t rule holds for the mean."""
    mean, square = np.cumsum(draws) / COUNTS, np.cumsum(draws**2) / COUNTS
    variance = np.maximum(square - mean**2, 0) / np.maximum(COUNTS - 1, 1)
    return COUNTS[(COUNTS >= 10) & (QUANTILES * np.sqrt(2 * variance) <= EPS)][0]


def main():
    args = command_line(__doc__, n_jobs=(int, None), plot=(str, None))
    size = 5 if args.quick else 500

    def audit(fit, n_seeds):
        return seed_audit(fit, 2 if args.quick else n_seeds, n_jobs=args.n_jobs)

    audits, many = {"cross-bagging": audit(cross_bagged, 500)}, 2 if args.quick else 1000
    for name, n_folds, n_seeds in [("2-fold", 2, 500), ("10-fold", 10, 200), ("LOO", 100, 20)]:
        audits[name] = singles = audit(partial(cross_fitted, n_folds, size, 1), n_seeds)
        if name == "LOO":
            audits["LOO x 80"] = repeated(singles, many, lambda draws: 80)
            continue
        fixed = partial(cross_fitted, n_folds, max(1, size // 20), 2 if args.quick else 80)
        audits[f"{name} x 80, fixed folds"] = audit(fixed, 20)
        audits[f"{name} x 80, redrawn"] = repeated(singles, many, lambda draws: 80)
        audits[f"{name}, to the tolerance"] = repeated(singles, many, at_the_tolerance)
    show_comparison(audits, EPS, DELTA, args.plot)


if __name__ == "__main__":
    main()
