"""Is the reported seed error the real one? Rerun every model over many seeds, and compare.

"ratio" is the root mean square of the reported seed errors over the standard deviation of the
estimates, for the target furthest from 1. It must lie within 0.8 to 1.25, unless the model claims
no convergence. r is the share of pairs of converged runs that differ by eps or more in any target,
over delta. The exit status is 1 if a model that claims convergence is outside the range.
"""

import argparse
import re
import sys
import warnings
from functools import partial

import doubleml_cases
import numpy as np
from joblib import Parallel, delayed

from crossbag import CrossBag

DELTA = 0.05


def doubleml_report(name, **options):
    return doubleml_cases.ALL_CASES[name].build(**options).fit().stability


def econml_report(name, **options):
    import econml_cases

    return econml_cases.ALL_CASES[name].fit(**options).stability_


def models(host):
    if host == "doubleml":
        return {name: partial(doubleml_report, name) for name in doubleml_cases.ALL_CASES}
    import econml_cases

    return {name: partial(econml_report, name) for name in econml_cases.ALL_CASES}


def rerun(fit, seed, planned, max_bags):
    warnings.simplefilter("ignore")
    if planned:
        resampling = CrossBag(eps_se=0.1, delta=DELTA, random_state=seed)
        return fit(learners=doubleml_cases.quick_learners(100), resampling=resampling)
    return fit(resampling=CrossBag(eps_se=0.2, delta=DELTA, max_bags=max_bags, random_state=seed))


def failure_rate(reports):
    """The share of pairs of runs that break the first one's promise."""
    estimates = np.array([report.estimate for report in reports])
    broken = [(np.abs(estimates - r.estimate) >= r.eps).any(axis=1).sum() for r in reports]
    return np.sum(broken) / (len(reports) * (len(reports) - 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--host", choices=["doubleml", "econml"])
    parser.add_argument("--match", default="", help="a regular expression for the models' names")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--planned", action="store_true", help="forests large enough for a plan")
    parser.add_argument("--max-bags", type=int, default=256, help="not used with --planned")
    parser.add_argument("--n-jobs", type=int)
    args = parser.parse_args()
    seeds = range(3 if args.quick else args.seeds)
    print("| model | converged | median bags | reported | real | ratio | r |\n" + "|---" * 7 + "|")
    missed = []
    for host in [args.host] if args.host else ["doubleml", "econml"]:
        chosen = [item for item in models(host).items() if re.search(args.match, item[0])]
        for name, fit in chosen[:1] if args.quick else chosen:
            reports = Parallel(args.n_jobs)(
                delayed(rerun)(fit, seed, args.planned, args.max_bags) for seed in seeds
            )
            reported = np.sqrt(np.mean([report.seed_se**2 for report in reports], axis=0))
            real = np.std([report.estimate for report in reports], axis=0, ddof=1)
            with np.errstate(all="ignore"):
                ratios = np.where(reported == real, 1, reported / real)
                worst = np.argmax(np.abs(np.log(ratios)))
            converged = [report for report in reports if report.converged]
            r = f"{failure_rate(converged) / DELTA:.2f}" if len(converged) > 1 else ""
            if converged and not 0.8 <= ratios[worst] <= 1.25:
                missed.append(name)
            print(
                f"| {name} | {len(converged)} | {np.median([x.n_bags for x in reports]):.0f} "
                f"| {reported[worst]:.4f} | {real[worst]:.4f} | {ratios[worst]:.2f} | {r} |",
                flush=True,
            )
    if missed and not args.quick:
        sys.exit(f"Outside 0.8 to 1.25: {', '.join(missed)}")


if __name__ == "__main__":
    main()
