"""The README's picture: the main job's estimate over seeds, with 5 folds and cross-bagged."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from performance import irm
from workloads import command_line, forests, header, nhefs, quick, row

from crossbag import CrossBag, seed_audit


def stock(n_trees, seed):
    return irm(nhefs(), [quick(forest, seed) for forest in forests(n_trees)], seed)


def cross_bagged(n_trees, eps_se, seed):
    return irm(nhefs(), forests(n_trees), seed, CrossBag(eps_se=eps_se)).estimate


def main():
    args = command_line(__doc__, n_jobs=(int, None), plot=(str, None))
    n_seeds, n_trees, eps_se = (2, 5, 2.0) if args.quick else (20, 500, 0.1)
    methods = {
        "5 folds": partial(stock, n_trees),
        "CrossBag()": partial(cross_bagged, n_trees, eps_se),
    }
    figure = Figure(figsize=(7, 2), layout="constrained")
    ax = figure.subplots()
    header("method", "mean", "seed SD", "range")
    for position, (name, fit) in enumerate(methods.items()):
        values = seed_audit(fit, n_seeds, n_jobs=args.n_jobs).estimates
        row(name, f"{values.mean():.3f}", f"{values.std(ddof=1):.3f}", f"{np.ptp(values):.3f}")
        ax.plot(values, position + np.linspace(-0.25, 0.25, n_seeds), "o", alpha=0.7, markersize=5)
    ax.set_yticks([0, 1], list(methods))
    ax.set(ylim=(1.5, -0.5), xlabel="effect of quitting smoking on weight (kg), one dot per seed")
    ax.spines[["top", "right"]].set_visible(False)
    if args.plot:
        figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
