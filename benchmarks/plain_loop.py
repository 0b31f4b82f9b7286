"""The paper's estimator with the textbook scores, and none of crossbag's code."""

import numpy as np
from sklearn.base import clone, is_classifier

MODELS = ("PLR", "PLIV", "IRM", "IIVM", "LinearDML", "LinearDRLearner", "OrthoIV")
# The hosts' default limits on a propensity.
_DOUBLEML_CLIP, _ECONML_CLIP = 0.01, 1e-6


def draw_bags(rng, strata, n_bags):
    """Half of each stratum, ``n_bags`` times and until every row has been left out."""
    bags, members = [], [np.flatnonzero(strata == level) for level in np.unique(strata)]
    while len(bags) < n_bags or np.all(bags, axis=0).any():
        bags.append(np.zeros(len(strata), dtype=bool))
        for rows in members:
            bags[-1][rng.permutation(rows)[: len(rows) // 2]] = True
    return bags


def out_of_bag(bags, learner, x, y, train=True, at=None):
    """Each row's mean prediction over the bags that left it out."""
    total, at, model = np.zeros(len(y)), x if at is None else at, clone(learner)
    for bag in bags:
        target = y[bag & train]
        if not is_classifier(model):
            total[~bag] += model.fit(x[bag & train], target).predict(at[~bag])
        elif np.ptp(target):
            total[~bag] += model.fit(x[bag & train], target).predict_proba(at[~bag])[:, 1]
        else:
            total[~bag] += target[0]
    return total / np.sum(np.logical_not(bags), axis=0)


def solve(outcome, regressors, instruments, corrected=False):
    """The last element of b = (Z'X)^-1 Z'y, and its sandwich standard error (HC0, or HC1)."""
    X, Z = np.column_stack(regressors), np.column_stack(instruments)
    bread = np.linalg.inv(Z.T @ X)
    b = bread @ (Z.T @ outcome)
    influence = (Z @ bread[-1]) * (outcome - X @ b)
    return b[-1], np.sqrt(influence @ influence * len(X) / (len(X) - corrected * len(b)))


def strata_of(design, sample):
    """As the host stratifies its folds."""
    if design.model == "IIVM":
        return sample.d + 2 * sample.z
    return sample.d if design.model.startswith(("IRM", "LinearDR")) else np.zeros(len(sample.d))


def plain_loop(design, sample, bags):
    """The estimate and its standard error, from the textbook scores."""
    model, (x, y, d, z, _) = design.model, sample
    ones, in_econml = np.ones(len(y)), model.startswith("Linear")
    basis = [ones, x[:, 0]] if model.endswith("slope") else [ones]

    if model.startswith(("PL", "LinearDML", "OrthoIV")):
        u, v = (t - out_of_bag(bags, design.regressor, x, t) for t in (y, d))
        w = v if z is None else z - out_of_bag(bags, design.regressor, x, z)
        return solve(u, [v * f for f in basis], [w * f for f in basis], in_econml)

    arm, clip = d if z is None else z, _ECONML_CLIP if in_econml else _DOUBLEML_CLIP
    m = np.clip(out_of_bag(bags, design.classifier, x, arm), clip, 1 - clip)

    def by_arm(learner, target):
        if in_econml:
            seen, asked = (
                np.column_stack([x, arm]),
                (np.column_stack([x, a * ones]) for a in (0, 1)),
            )
            return [out_of_bag(bags, learner, seen, target, at=at) for at in asked]
        return [out_of_bag(bags, learner, x, target, arm == a) for a in (0, 1)]

    def contrast(target, g0, g1):
        return g1 - g0 + arm * (target - g1) / m - (1 - arm) * (target - g0) / (1 - m)

    g0, g1 = by_arm(design.regressor, y)
    if model == "IRM ATTE":
        return solve((d - (1 - d) * m / (1 - m)) * (y - g0), [d], [ones])
    if model == "IIVM":
        return solve(contrast(y, g0, g1), [contrast(d, *by_arm(design.classifier, d))], [ones])
    return solve(contrast(y, g0, g1), basis, basis, in_econml)
