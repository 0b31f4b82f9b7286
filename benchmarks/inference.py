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
--checkpoints FOLDER keeps each design's fits in a CSV file, from which a later run goes on.
"""

import re
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import plain_loop
from awkward_data import LeastSquares, LeastSquaresPerArm, Logit
from inference_designs import DESIGNS, stacked_with_linear
from inference_fits import Fitted, anderson_rubin_accepts, host_fit
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from threadpoolctl import threadpool_limits
from workloads import command_line, header, quick, row

from crossbag import CrossBag, InferenceWarning, simulation_study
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


class LocalCache(dict):
    """Reaches a worker empty, since a finished run cannot be pickled."""

    def __reduce__(self):
        return dict, ()


_LAST_RUN = LocalCache()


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
    settings = replace(settings, n_bags=design.n_bags_as_advised or settings.n_bags)
    for _ in range(_MOST_FITS):
        fitted, warning, recalibrated = result
        remedy = warning.partition(". The interval")[0]
        if "resampling=None" in remedy:
            return on_folds()
        if "Anderson-Rubin" in remedy:  # a set, so only its coverage counts
            accepts = anderson_rubin_accepts(fitted.model, sample.truth)
            return fitted._replace(reach=1e9 if accepts else 0)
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


class Dataset(NamedTuple):
    """A sample with its own seed and generators, from which every method starts."""

    name: str
    seed: int
    sample: Any
    rng: Any
    global_state: Any


def make_data(name, rng):
    sample = DESIGNS[name].make(rng)
    return Dataset(name, rng.bit_generator.seed_seq.entropy, sample, rng, np.random.get_state())


def on_folds(data):
    design = DESIGNS[data.name]
    learners = {"regressor": design.regressor, "classifier": design.classifier}
    trees = RandomForestRegressor | RandomForestClassifier
    stock = {k: quick(v, data.seed) for k, v in learners.items() if isinstance(v, trees)}
    np.random.set_state(data.global_state)
    return host_fit(replace(design, **stock), data.sample)


def in_a_plain_loop(data):
    design = DESIGNS[data.name]
    bags = plain_loop.draw_bags(data.rng, plain_loop.strata_of(design, data.sample), _PLAIN_BAGS)
    estimate, se = plain_loop.plain_loop(design, data.sample, bags)
    return Fitted(estimate, se, 1.96 * se)


def fitted(method, data, seed):
    """The estimate, and the standard error that gives its interval. Three methods share a run."""
    design, key = DESIGNS[data.name], (data.name, data.seed)
    # With fixed bags, only a stated tolerance has the effect of rho measured.
    settings = CrossBag(
        eps_se=0.1, n_bags=design.n_bags, max_bags=_MOST_BAGS, random_state=data.seed
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method in METHODS[2:] and key not in _LAST_RUN:
            _LAST_RUN.clear()
            _LAST_RUN[key] = on_bags(design, data.sample, settings)
        result = {
            "folds": partial(on_folds, data),
            "plain loop": partial(in_a_plain_loop, data),
            "default": lambda: _LAST_RUN[key][0],
            "recalibrated": lambda: _LAST_RUN[key][2](),
            "as advised": lambda: as_advised(
                design, data.sample, settings, partial(on_folds, data), _LAST_RUN[key]
            ),
        }[method]()
    if method == "default" and (warning := _LAST_RUN[key][1]):
        warnings.warn(warning, InferenceWarning, stacklevel=1)
    return result.estimate, result.reach / stats.norm.isf(0.025)


def _exceeds(differences, margin=0.0):
    """Whether the mean of paired differences is above ``margin`` beyond chance."""
    n = len(differences)
    # One more dataset with each extreme value keeps the spread of rare events above zero.
    spread = np.append(differences, np.abs(differences).max() * np.array([-1, 1])).std(ddof=1)
    return not differences.mean() - stats.t.isf(_LEVEL, n + 1) * spread / np.sqrt(n) <= margin


def verdict(fits, is_sound):
    """``fits`` is a study's ``to_frame``."""
    fits = fits.assign(covers=1.0 * fits.truth.between(fits.lower, fits.upper))
    covers = fits.pivot(index="dataset", columns="method", values="covers")
    warned = fits.warned[fits.method == "default"]

    def shortfall(method, baseline):
        return (covers[baseline] - covers[method]).to_numpy()

    def harms(method):
        return _exceeds(shortfall(method, "default")) and covers[method].mean() < 0.95

    faults = {
        "fits fail": fits.failed.any(),
        "worse as advised": _exceeds(shortfall("as advised", "folds"), _MOST_SHORTFALL),
        "the remedy harms": harms("as advised"),
        "recalibration harms": harms("recalibrated"),
        "false alarms": is_sound
        and stats.binom.sf(warned.sum() - 1, len(warned), _MOST_FALSE_ALARMS) < _LEVEL,
    }
    return ", ".join(name for name, found in faults.items() if found) or "holds"


def study(name, n_datasets, **options):
    design, lean = DESIGNS[name], LeastSquares | LeastSquaresPerArm | Logit
    is_lean = isinstance(design.regressor, lean) and isinstance(design.classifier, lean)
    has_loop = is_lean and design.model.startswith(plain_loop.MODELS) and not design.options
    methods = {m: partial(fitted, m) for m in METHODS if has_loop or m != "plain loop"}
    with threadpool_limits(1):
        return simulation_study(
            partial(make_data, name),
            methods,
            lambda data: data.sample.truth,
            n_datasets=n_datasets,
            **options,
        )


def main():
    options = {"datasets": (int, 50), "cheap": (int, 200), "n_jobs": (int, None)}
    args = command_line(__doc__, **options, checkpoints=(Path, None))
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
        path = args.checkpoints and args.checkpoints / (re.sub(r"\W+", "-", name) + ".csv")
        result = study(name, count, n_jobs=args.n_jobs, checkpoint=path)
        fits, table = result.to_frame(), result.summary().set_index("method")
        gap = result.compare("folds").set_index("method").loc["as advised"]
        failed += [name] * ((found := verdict(fits, design.is_sound)) != "holds")
        row(
            *(name, "yes" * design.is_sound, count, design.n_bags or "default tolerance"),
            *(f"{100 * table.coverage[m]:.0f}" if m in table.index else "" for m in METHODS),
            f"{table.warned['default']:.0%}",
            f"{fits.warning.str.contains('rho=').sum() / count:.0%}",
            f"{100 * gap.coverage:+.1f} ({100 * gap.coverage_mcse:.1f})",
            *(f"{table.rmse[m] / table.rmse['folds']:.2f}" for m in ("default", "recalibrated")),
            found,
        )
    if failed:
        sys.exit(f"These designs do not hold: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
