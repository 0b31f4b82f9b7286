"""Is the estimate that of the user's learners? Crossbag, a plain loop and folds on awkward data.

The plain loop is the paper's estimator, with none of crossbag's code. It and crossbag draw 24 bags
of half the rows. Folds are the host's default. All three fit the same datasets: --datasets of
them, or --costly where the learners are scikit-learn's own and crossbag may take a fast path.

Bias is in median standard errors: the plain loop's or the folds', whichever is smaller. "Excess" is
how far crossbag's absolute bias lies above the worse of the other two, and "shortfall" how far its
coverage lies below the worse, in points. In brackets is each one's lower confidence limit, from the
paired differences. A design fails if that exceeds 0.15 or 3, and the exit status is then 1. The
limits hold jointly over all designs, with 95% confidence.
"""

import sys
import warnings
from typing import NamedTuple

import doubleml
import econml.dml
import econml.dr
import econml.iv.dml
import numpy as np
from fidelity_designs import DESIGNS
from joblib import Parallel, delayed
from scipy import stats
from sklearn.base import clone, is_classifier
from workloads import command_line, header, row, say

import crossbag.doubleml
import crossbag.econml
from crossbag import CrossBag

N_BAGS = 24
MOST_EXCESS, MOST_SHORTFALL = 0.15, 3.0
# Each design has three chances of a false alarm: a bias in either direction, and the coverage.
_LEVEL = 0.05 / (3 * len(DESIGNS))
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


def host_fit(design, sample, resampling=None):
    """The estimate and its standard error: on bags, or from the host's own class on its folds."""
    name, _, target = design.model.partition(" ")
    (x, y, d, z, _), r, c = sample, design.regressor, design.classifier
    options = {"resampling": resampling} if resampling else {}
    learners = {"PLR": (r, r), "PLIV": (r, r, r), "IRM": (r, c), "IIVM": (r, c, c)}
    if name in learners:
        cls = getattr(crossbag.doubleml if resampling else doubleml, f"DoubleML{name}")
        data = doubleml.DoubleMLData.from_arrays(x, y, d, z)
        model = cls(data, *learners[name], **options, **({"score": target} if target else {})).fit()
        return model.coef[0], model.se[0]

    module, models = {
        "LinearDML": (econml.dml, {"model_y": r, "model_t": r}),
        "LinearDRLearner": (econml.dr, {"model_regression": r, "model_propensity": c}),
        "OrthoIV": (econml.iv.dml, {"model_y_xw": r, "model_t_xw": r, "model_z_xw": r}),
    }[name]
    est = getattr(crossbag.econml if resampling else module, name)(**models, **options)
    features = {"X": x[:, :1], "W": x[:, 1:] if x.shape[1] > 1 else None} if target else {"W": x}
    est.fit(y, d, **features, **({} if z is None else {"Z": z}))
    inference = est.coef__inference if target else est.intercept__inference
    result = inference(T=1) if name == "LinearDRLearner" else inference()
    return np.ravel(result.point_estimate)[0], np.ravel(result.stderr)[0]


def one_dataset(name, seed):
    """For crossbag, the plain loop and folds: the error and the standard error."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    sample = design.make(rng)
    np.random.seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = [
            host_fit(design, sample, CrossBag(n_bags=N_BAGS, random_state=seed, progress=False)),
            plain_loop(design, sample, draw_bags(rng, strata_of(design, sample), N_BAGS)),
            host_fit(design, sample),
        ]
    return np.subtract(results, [sample.truth, 0])


class Comparison(NamedTuple):
    #: For crossbag, the plain loop and folds.
    bias: np.ndarray
    coverage: np.ndarray
    #: Each with its lower confidence limit.
    excess: tuple[float, float]
    shortfall: tuple[float, float]

    @property
    def passes(self):
        return self.excess[1] <= MOST_EXCESS and self.shortfall[1] <= MOST_SHORTFALL


def compare(errors, ses):
    """Crossbag (row 0) against the other methods, with one column for each dataset.

    To be worse than the worse is to be worse than both, so a limit is the lower of two. The SE of a
    gap in coverage adds half a dataset to each cell of the paired table, so that it is never zero.
    An estimate that is not finite fails the design.
    """
    n = errors.shape[1]
    reach = stats.t.isf(_LEVEL, n - 1)
    scaled, covered = errors / np.median(ses[1:], axis=1).min(), np.abs(errors) <= 1.96 * ses
    bias, coverage = scaled.mean(axis=1), 100 * covered.mean(axis=1)
    excess, shortfall = abs(bias[0]) - abs(bias[1:]), coverage[1:] - coverage[0]
    excess_se = (scaled[1:] - scaled[0]).std(axis=1, ddof=1) / np.sqrt(n)
    discordant = (covered[1:] != covered[0]).sum(axis=1) + 1
    shortfall_se = 100 * np.sqrt(discordant - (n * shortfall / 100) ** 2 / (n + 2)) / (n + 2)
    return Comparison(
        bias,
        coverage,
        (excess.min(), (excess - reach * excess_se).min()),
        (shortfall.min(), (shortfall - reach * shortfall_se).min()),
    )


def study(name, n_datasets, n_jobs=None):
    tasks = (delayed(one_dataset)(name, seed) for seed in range(n_datasets))
    return compare(*np.transpose(Parallel(n_jobs)(tasks)))


def main():
    args = command_line(__doc__, datasets=(int, 100), costly=(int, 20), n_jobs=(int, None))
    names = [name for name in DESIGNS if args.match.search(name)]
    if not names or min(args.datasets, args.costly) < 2:
        sys.exit("--match must fit a design's name, and each design needs at least 2 datasets.")
    say("Bias and coverage are those of crossbag / a plain loop / folds.\n")
    header("design", "datasets", "bias", "excess", "coverage", "shortfall", "verdict")
    failed = 0
    for name in names[:2] if args.quick else names:
        usual = args.costly if DESIGNS[name].is_costly else args.datasets
        count = 2 if args.quick else usual * DESIGNS[name].effort
        result = study(name, count, args.n_jobs)
        failed += not result.passes
        row(
            name,
            count,
            " / ".join(f"{bias:+.2f}" for bias in result.bias),
            "{:+.2f} ({:+.2f})".format(*result.excess),
            " / ".join(f"{coverage:.0f}" for coverage in result.coverage),
            "{:+.0f} ({:+.1f})".format(*result.shortfall),
            "passes" if result.passes else "fails",
        )
    if failed:
        sys.exit(f"Crossbag is worse than both other methods in {failed} of the designs.")


if __name__ == "__main__":
    main()
