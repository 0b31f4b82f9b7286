"""Is an interval ever silently worse than on folds? All methods fit the same datasets.

Coverage is in percent. "Folds" are the host's own, at its default number unless the design has
clusters. "Default" is CrossBag(), with the bags that the row gives: "default tolerance" has
max_bags=512. "Recalibrated" has the same bags. "As advised" follows the first remedy of a dataset's
warning, and then of the next one, for up to three fits. It is the default where none is given.
"Asks for rows" is the share of datasets whose warning names rho. The plain loop has 24 bags and
none of crossbag's code, and runs where the learners are cheap. RMSE is over that of folds.

A design holds unless one of these is true beyond chance, by a one-sided paired test at 1%:

- worse as advised: following the warnings covers 3 points less than folds;
- the remedy harms: following the warnings covers less than the default, and less than 95%;
- recalibration harms: it covers less than the default, and less than 95%;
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
from crossbag.engine import _loop
from crossbag.stability._statistic import tabulate

METHODS = "folds", "plain loop", "default", "recalibrated", "as advised"
_PLAIN_BAGS, _MOST_BAGS = 24, 512
_LEVEL, _MOST_SHORTFALL, _MOST_FALSE_ALARMS = 0.01, 0.03, 0.05
_MOST_FITS = 3
#: These get at least 300 datasets, so that chance cannot hide a loss of 10 points.
_CLOSE_CALLS = (
    "PLIV, DoubleML's design, LightGBM",
    "IRM, DoubleML's design, forests",
    "LinearDRLearner, poor overlap, forests",
)
_NOTHING = Fitted(np.nan, np.nan, np.nan)


def on_bags(design, sample, settings):
    """The fit, its inference warning, and a function that gives it with recalibration.

    That is the run's own statistic on its own pool, which spares a second run.
    """
    with (
        mock.patch.object(_loop, "finish", wraps=_loop.finish) as finished,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", InferenceWarning)
        fitted = host_fit(design, sample, settings)
    warning = "".join(str(each.message) for each in caught if each.category is InferenceWarning)

    def recalibrated():
        if design.model.endswith("slope"):  # which is not among the run's targets
            return host_fit(design, sample, replace(settings, recalibrate=True))
        run = finished.call_args.args[0]
        pool, problem = run.record.pool, run.problem
        adjustments = Adjustments(pool, problem.combinations, problem.recalibrations()[0])
        scores = problem.statistic.scores(adjustments.nuisances(pool.mean()), 0)
        estimate, se, _, upper = tabulate(scores, False)[0][:, 0]
        return Fitted(estimate, se, upper - estimate)

    return fitted, warning, recalibrated


def as_advised(design, sample, settings, on_folds, result):
    """Follow each warning's first remedy. ``result`` is what ``on_bags`` gave."""
    for _ in range(_MOST_FITS):
        fitted, warning, recalibrated = result
        remedy = warning.partition(". The interval")[0]
        if "resampling=None" in remedy:
            return on_folds
        if "Anderson-Rubin" in remedy:  # a set, so only its coverage counts
            accepts = anderson_rubin_accepts(fitted.model, sample.truth)
            return fitted._replace(reach=np.inf if accepts else -1)
        if remedy.startswith("Multiply"):
            return fitted._replace(reach=float(remedy.split()[-1]) * fitted.reach)
        if "rho=" in remedy:
            settings = replace(
                settings, rho=0.8, recalibrate=settings.recalibrate or "recalibrate" in remedy
            )
        elif "recalibrate=True" in remedy:
            return recalibrated()
        elif "SuperLearnerRegressor" in remedy:
            design = replace(design, **stacked_with_linear(design))
        elif remedy.startswith("Trim") and design.model.startswith("IRM"):
            low, high = map(float, re.search(r"outside (\S+) to (\S+),", remedy).groups())
            kept = ((m := fitted.model.predictions["ml_m"].ravel()) > low) & (m < high)
            sample = sample._replace(x=sample.x[kept], y=sample.y[kept], d=sample.d[kept])
        elif remedy.startswith("Keep the repeated rows"):
            ids = np.unique(sample.y, return_inverse=True)[1][:, None]
            design = replace(design, model=f"{design.model} one-way clusters")
            sample = sample._replace(z=ids)
        else:
            break
        result = on_bags(design, sample, settings)
    return result[0]


def one_dataset(name, seed):
    """Each method's error and half width, and the folds' standard error; and the warning."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    # With fixed bags, only a stated tolerance has the effect of rho measured.
    settings = CrossBag(eps_se=0.1, n_bags=design.n_bags, max_bags=_MOST_BAGS, random_state=seed)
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
        fits["default"], warning, recalibrated = result = on_bags(design, sample, settings)
        fits["recalibrated"] = recalibrated()
        fits["as advised"] = as_advised(design, sample, settings, fits["folds"], result)
    figures = [(fits[m].estimate - sample.truth, fits[m].reach, fits[m].se) for m in METHODS]
    return np.array(figures), warning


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
    asks_for_rows: np.ndarray
    is_sound: bool

    def shortfall(self, method, baseline="folds"):
        return 1.0 * self.covers[baseline] - self.covers[method]

    def rmse(self, method):
        return np.sqrt(np.mean(self.errors[method] ** 2) / np.mean(self.errors["folds"] ** 2))

    @property
    def verdict(self):
        def harms(method):
            return _exceeds(self.shortfall(method, "default")) and self.covers[method].mean() < 0.95

        warned = self.warned
        faults = {
            "worse as advised": _exceeds(self.shortfall("as advised"), _MOST_SHORTFALL),
            "the remedy harms": harms("as advised"),
            "recalibration harms": harms("recalibrated"),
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
        np.array([bool(warning) for _, warning in found]),
        np.array(["rho=" in warning for _, warning in found]),
        DESIGNS[name].is_sound,
    )


def main():
    options = {"datasets": (int, 50), "cheap": (int, 200), "n_jobs": (int, None)}
    args = command_line(__doc__, **options, cache=(str, None))
    names = [name for name in DESIGNS if args.match.search(name)]
    if not names or min(args.datasets, args.cheap) < 2:
        sys.exit("--match must fit a design's name, and each design needs at least 2 datasets.")
    header(
        *("design", "sound", "datasets", "bags", *METHODS, "warns", "asks for rows"),
        *("as advised less folds (SE)", "RMSE, default", "RMSE, recalibrated", "verdict"),
    )
    failed = []
    for name in ["PLR, least squares", "PLR, groups of 2"] if args.quick else names:
        design = DESIGNS[name]
        count = 2 if args.quick else args.cheap if design.is_cheap else args.datasets
        count = max(count, 300) if name in _CLOSE_CALLS else count
        result = study(name, count, args.n_jobs, args.cache)
        failed += [name] * (result.verdict != "holds")
        gap = -100 * result.shortfall("as advised")
        row(
            *(name, "yes" * design.is_sound, count, design.n_bags or "default tolerance"),
            *(
                "" if np.isnan(result.errors[m]).all() else f"{100 * result.covers[m].mean():.0f}"
                for m in METHODS
            ),
            f"{result.warned.mean():.0%}",
            f"{result.asks_for_rows.mean():.0%}",
            f"{gap.mean():+.1f} ({gap.std() / np.sqrt(count):.1f})",
            *(f"{result.rmse(method):.2f}" for method in ("default", "recalibrated")),
            result.verdict,
        )
    if failed:
        sys.exit(f"These designs do not hold: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
