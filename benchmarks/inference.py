"""Is an interval ever silently worse than on folds? All methods fit the same datasets.

Coverage is in percent. "Folds" are the host's own, at its default number unless the design has
clusters. "Default" is CrossBag(), with the bags that the row gives: "default tolerance" has
max_bags=512. "Recalibrated" has the same bags. "As advised" follows the remedy that a dataset's
first warning names, and is the default where there is none. The plain loop has 24 bags and none of
crossbag's code, and runs where the learners are cheap. RMSE is over that of folds.

A design holds unless one of these is true beyond chance, by a one-sided paired test at 1%:

- silently worse: the default covers 3 points less than folds, and warns on under 80% of datasets;
- the remedy fails: where it warns, following the advice covers less than folds;
- recalibration harms: it covers less than the default, or has an RMSE that is 2% higher;
- false alarms: a sound design warns on over 5% of datasets.

Stock forests grow their trees through crossbag's kernel, which is compared with them as it runs.
"""

import re
import sys
import warnings
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import plain_loop
from awkward_data import LeastSquares, LeastSquaresPerArm, Logit
from inference_designs import DESIGNS, stacked_with_linear
from inference_fits import Fitted, anderson_rubin_accepts, host_fit
from joblib import Memory, Parallel, delayed
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from threadpoolctl import threadpool_limits
from workloads import command_line, header, quick, row

from crossbag import CrossBag, InferenceWarning
from crossbag.adjustments._adjustment import Adjustments
from crossbag.adjustments._recalibration import recalibrations
from crossbag.engine import _loop
from crossbag.stability._statistic import tabulate

METHODS = "folds", "plain loop", "default", "recalibrated", "as advised"
_PLAIN_BAGS, _MOST_BAGS = 24, 512
_LEVEL, _MOST_SHORTFALL, _MOST_RMSE = 0.01, 0.03, 1.02
_LEAST_WARNED, _MOST_FALSE_ALARMS = 0.8, 0.05
_NOTHING = Fitted(np.nan, np.nan, np.nan)


def on_bags(design, sample, settings):
    """The fit, the same with recalibration, and the inference warnings.

    The second is the run's own statistic on its own pool, which spares a second run.
    """
    with (
        mock.patch.object(_loop, "finish", wraps=_loop.finish) as finished,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", InferenceWarning)
        default = host_fit(design, sample, settings)
    doubts = [str(each.message) for each in caught if each.category is InferenceWarning]
    if design.model.endswith("slope"):  # which is not among the run's targets
        return default, host_fit(design, sample, replace(settings, recalibrate=True)), doubts
    run = finished.call_args.args[0]
    pool, problem = run.record.pool, run.problem
    adjustments = Adjustments(
        pool, problem.combinations, recalibrations(problem.nuisances, problem.sampler)[0]
    )
    table = tabulate(problem.statistic.scores(adjustments.nuisances(pool.mean()), 0), False)[0][
        :, 0
    ]
    return default, Fitted(table[0], table[1], table[3] - table[0]), doubts


def as_advised(warning, design, sample, settings, fits):
    default = fits["default"]
    if "recalibrate=True, rho=0.8" in warning:
        return host_fit(design, sample, replace(settings, recalibrate=True, rho=0.8))
    if "recalibrate=True" in warning:
        return fits["recalibrated"]
    if "resampling=None" in warning:
        return fits["folds"]
    if "SuperLearnerRegressor" in warning:
        return host_fit(replace(design, **stacked_with_linear(design)), sample, settings)
    if 'rho="folds"' in warning:
        return host_fit(design, sample, replace(settings, rho=0.8))
    if "Anderson-Rubin" in warning:  # a set, so only its coverage counts
        accepts = anderson_rubin_accepts(default.model, sample.truth)
        return default._replace(reach=np.inf if accepts else -1)
    factor = float(re.search(r"about ([\d.]+) times", warning)[1])
    return default._replace(reach=factor * default.reach)


def one_dataset(name, seed):
    """Each method's error and half width, and the folds' standard error; and whether it warned."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    settings = CrossBag(n_bags=design.n_bags, max_bags=_MOST_BAGS, random_state=seed)
    learners = {"regressor": design.regressor, "classifier": design.classifier}
    trees = RandomForestRegressor | RandomForestClassifier
    stock = {k: quick(v, seed) for k, v in learners.items() if isinstance(v, trees)}
    is_lean = all(
        isinstance(v, LeastSquares | LeastSquaresPerArm | Logit) for v in learners.values()
    )
    np.random.seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sample = design.make(rng)
        fits = {"folds": host_fit(replace(design, **stock), sample), "plain loop": _NOTHING}
        if is_lean and design.model.startswith(plain_loop.MODELS) and not design.options:
            bags = plain_loop.draw_bags(rng, plain_loop.strata_of(design, sample), _PLAIN_BAGS)
            estimate, se = plain_loop.plain_loop(design, sample, bags)
            fits["plain loop"] = Fitted(estimate, se, 1.96 * se)
        fits["default"], fits["recalibrated"], doubts = on_bags(design, sample, settings)
        fits["as advised"] = (
            as_advised(doubts[0], design, sample, settings, fits) if doubts else fits["default"]
        )
    figures = [(fits[m].estimate - sample.truth, fits[m].reach, fits[m].se) for m in METHODS]
    return np.array(figures), doubts


def _exceeds(differences, margin=0.0):
    """Whether the mean of paired differences is above ``margin`` beyond chance."""
    n = len(differences)
    # One more dataset with each extreme value keeps the spread of rare events above zero.
    spread = np.append(differences, np.abs(differences).max() * np.array([-1, 1])).std(ddof=1)
    return not differences.mean() - stats.t.isf(_LEVEL, n + 1) * spread / np.sqrt(n) <= margin


class Result(NamedTuple):
    #: By method, with one entry for each dataset.
    errors: dict[str, np.ndarray]
    covers: dict[str, np.ndarray]
    #: The median standard error on folds.
    se: float
    warned: np.ndarray
    is_sound: bool

    def shortfall(self, method, baseline="folds"):
        return 1.0 * self.covers[baseline] - self.covers[method]

    def rmse(self, method):
        return np.sqrt(np.mean(self.errors[method] ** 2) / np.mean(self.errors["folds"] ** 2))

    @property
    def verdict(self):
        errors, warned = self.errors, self.warned
        excess = errors["recalibrated"] ** 2 - (_MOST_RMSE * errors["default"]) ** 2
        faults = {
            "silently worse": _exceeds(self.shortfall("default"), _MOST_SHORTFALL)
            and warned.mean() < _LEAST_WARNED,
            "the remedy fails": warned.any() and _exceeds(self.shortfall("as advised")[warned]),
            "recalibration harms": _exceeds(self.shortfall("recalibrated", "default"))
            or _exceeds(np.nan_to_num(excess)),
            "false alarms": self.is_sound
            and stats.binom.sf(warned.sum() - 1, len(warned), _MOST_FALSE_ALARMS) < _LEVEL,
        }
        return ", ".join(name for name, found in faults.items() if found) or "holds"


def study(name, n_datasets, n_jobs=None, cache=None):
    fit = Memory(cache, verbose=0).cache(one_dataset)
    with threadpool_limits(1):
        found = Parallel(n_jobs)(delayed(fit)(name, seed) for seed in range(n_datasets))
    errors, reaches, ses = np.transpose([figures for figures, _ in found])
    return Result(
        dict(zip(METHODS, errors, strict=True)),
        dict(zip(METHODS, np.abs(errors) <= reaches, strict=True)),
        np.median(ses[0]),
        np.array([bool(doubts) for _, doubts in found]),
        DESIGNS[name].is_sound,
    )


def main():
    options = {"datasets": (int, 100), "cheap": (int, 400), "n_jobs": (int, None)}
    args = command_line(__doc__, **options, cache=(str, None))
    names = [name for name in DESIGNS if args.match.search(name)]
    if not names or min(args.datasets, args.cheap) < 2:
        sys.exit("--match must fit a design's name, and each design needs at least 2 datasets.")
    header(
        *("design", "sound", "datasets", "bags", *METHODS, "warns"),
        *("default less folds (SE)", "RMSE, default", "RMSE, recalibrated", "verdict"),
    )
    failed = []
    for name in ["PLR, least squares", "PLR, groups of 2"] if args.quick else names:
        design = DESIGNS[name]
        count = 2 if args.quick else args.cheap if design.is_cheap else args.datasets
        result = study(name, count, args.n_jobs, args.cache)
        failed += [name] * (result.verdict != "holds")
        gap = -100 * result.shortfall("default")
        row(
            *(name, "yes" * design.is_sound, count, design.n_bags or "default tolerance"),
            *(
                "" if np.isnan(result.errors[m]).all() else f"{100 * result.covers[m].mean():.0f}"
                for m in METHODS
            ),
            f"{result.warned.mean():.0%}",
            f"{gap.mean():+.1f} ({gap.std() / np.sqrt(count):.1f})",
            *(f"{result.rmse(method):.2f}" for method in ("default", "recalibrated")),
            result.verdict,
        )
    if failed:
        sys.exit(f"These designs do not hold: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
