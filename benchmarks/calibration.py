"""Is the reported seed error the real one? Rerun every model over many seeds, and compare.

"ratio" is the root mean square of the reported seed errors over the standard deviation of the
estimates, for the target furthest from 1. r is the share of the other seeds that lie eps or more
from a converged run in any target, over delta. A ratio above 1.25 is caution. A claim fails if r is
above 1, or the ratio below 1, by more than chance explains over this many models; the exit status
is then 1. --learners is "forests", "linear", "stacks" for super learners of those two, or "shrunk"
for linear ones with a heavy penalty, which suit --recalibrate.
--host is "doubleml", "econml", or "validation" for EconML's DRTester and CausalAnalysis.
"""

import sys
import warnings
from functools import partial

import doubleml_cases
import numpy as np
from joblib import Parallel, delayed
from scipy.stats import chi2
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from workloads import command_line, header, refuted, row, say

from crossbag import CrossBag, SuperLearnerClassifier, SuperLearnerRegressor


def doubleml_report(name, **options):
    return doubleml_cases.ALL_CASES[name].build(**options).fit().stability


def econml_report(name, **options):
    import econml_cases

    return econml_cases.ALL_CASES[name].fit(**options).stability_


def models(host):
    if host == "doubleml":
        return {name: partial(doubleml_report, name) for name in doubleml_cases.ALL_CASES}
    if host == "validation":
        import validation_cases

        return validation_cases.REPORTS
    import econml_cases

    return {name: partial(econml_report, name) for name in econml_cases.ALL_CASES}


def learners(kind, n_trees):
    forests = doubleml_cases.quick_learners(n_trees)
    linear = {"r": Lasso(0.05), "c": LogisticRegression()}
    stacks = {
        key: cls([("forest", forests[key]), ("linear", linear[key])])
        for key, cls in (("r", SuperLearnerRegressor), ("c", SuperLearnerClassifier))
    }
    shrunk = {"r": Ridge(100), "c": LogisticRegression(C=0.02)}
    return {"forests": forests, "linear": linear, "shrunk": shrunk, "stacks": stacks}[kind]


def rerun(fit, seed, args):
    warnings.simplefilter("ignore")
    given = {name: getattr(args, name) for name in ("eps_se", "delta", "max_bags", "recalibrate")}
    settings = CrossBag(**given, random_state=seed)
    return fit(learners=learners(args.learners, args.trees), resampling=settings)


def judged(reports, n_models):
    """One model's cells in the table, and its verdict."""
    estimates, eps, converged, bags, seed_se = (
        np.array([getattr(report, name) for report in reports])
        for name in ("estimate", "eps", "converged", "n_bags", "seed_se")
    )
    reported, real = np.sqrt(np.mean(seed_se**2, axis=0)), estimates.std(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        ratios = np.where(reported == real, 1, reported / real)
        worst = np.argmax(np.abs(np.log(ratios)))
    rate, lower = refuted(estimates, eps, converged, 1 - 0.05 / n_models)
    df, delta = len(reports) - 1, reports[0].delta
    least_by_chance = np.sqrt(df / chi2.isf(0.025 / n_models / len(ratios), df))
    verdict = "caution" if ratios[worst] > 1.25 else "holds"
    if not converged.any():
        verdict = "no claim"
    elif lower > delta or ratios.min() < least_by_chance:
        verdict = "FAILS"
    errors = (
        f"{reported[worst]:.4f}",
        f"{real[worst]:.4f}",
        f"{ratios[worst]:.2f}" if ratios[worst] < 1e3 else "no spread",
    )
    r = f"{rate / delta:.2f}" if converged.any() else ""
    return f"{converged.sum()} of {len(reports)}", f"{np.median(bags):.0f}", *errors, r, verdict


def main():
    options = {"host": (str, None), "seeds": (int, 100), "first": (int, 0), "n_jobs": (int, None)}
    options |= {"trees": (int, 16), "eps_se": (float, 0.2), "max_bags": (int, 512)}
    options |= {"learners": (str, "forests"), "delta": (float, 0.05), "recalibrate": (bool, False)}
    args = command_line(__doc__, **options)
    seeds = range(args.first, args.first + (3 if args.quick else args.seeds))
    chosen, verdicts = [], {}
    for host in [args.host] if args.host else ["doubleml", "econml"]:
        found = [item for item in models(host).items() if args.match.search(item[0])]
        chosen += found[:1] if args.quick else found
    header("model", "converged", "median bags", "reported", "real", "ratio", "r", "verdict")
    for name, fit in chosen:
        reports = Parallel(args.n_jobs)(delayed(rerun)(fit, seed, args) for seed in seeds)
        row(name, *(cells := judged(reports, len(chosen))))
        verdicts.setdefault(cells[-1], []).append(name)
    say(f"\nThe claims hold with a calibrated error for {len(verdicts.pop('holds', []))} models.")
    for verdict, names in verdicts.items():
        say(f"{verdict.capitalize()}: {', '.join(names)}.")
    if "FAILS" in verdicts and not args.quick:
        sys.exit("Some claims fail.")


if __name__ == "__main__":
    main()
