"""The main job over seeds, with 5 folds and cross-bagged, and the README's picture of it.

r is at the runs' mean tolerance, and "reported" the root mean square of their seed errors.
"""

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from workloads import command_line, forests, header, irm, nhefs, quick, row, say

from crossbag import CrossBag, SeedAudit


def stock(n_trees, seed):
    return irm(nhefs(), [quick(forest, seed) for forest in forests(n_trees)], seed)


def cross_bagged(n_trees, eps_se, seed):
    return irm(nhefs(), forests(n_trees), seed, CrossBag(eps_se=eps_se, rho="folds"))


def draw(methods, n_shown, path):
    figure = Figure(figsize=(7, 2), layout="constrained")
    ax = figure.subplots()
    for position, values in enumerate(methods.values()):
        heights = position + np.linspace(-0.25, 0.25, n_shown)
        ax.plot(values[:n_shown], heights, "o", alpha=0.7, markersize=5)
    ax.set_yticks([0, 1], list(methods))
    ax.set(ylim=(1.5, -0.5), xlabel="effect of quitting smoking on weight (kg), one dot per seed")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    args = command_line(__doc__, n_jobs=(int, None), plot=(str, None))
    few, many, n_trees, eps_se = (2, 2, 5, 2.0) if args.quick else (20, 40, 500, 0.1)
    parallel = Parallel(args.n_jobs)
    reports = parallel(delayed(cross_bagged)(n_trees, eps_se, seed) for seed in range(many))
    methods = {
        "5 folds": np.array(parallel(delayed(stock)(n_trees, seed) for seed in range(few))),
        'CrossBag(rho="folds")': np.array([report.estimate[0] for report in reports]),
    }
    eps, delta = np.mean([report.eps for report in reports]), reports[0].delta
    header("method", "seeds", "mean", "seed SD", "r", "95% interval")
    for name, values in methods.items():
        audit = SeedAudit(np.arange(len(values)), values, None, np.zeros(len(values)))
        lower, upper = np.divide(audit.delta_hat_interval(eps), delta)
        r = f"{audit.r(eps, delta):.2f}", f"{lower:.2f} to {upper:.2f}"
        row(name, len(values), f"{values.mean():.3f}", f"{values.std(ddof=1):.4f}", *r)
    reported = np.sqrt(np.mean([report.seed_se**2 for report in reports]))
    converged = sum(report.converged for report in reports)
    say(f"\n{converged} converged, at eps {eps:.4f}; reported seed error {reported:.4f}")
    if args.plot:
        draw(methods, few, args.plot)


if __name__ == "__main__":
    main()
