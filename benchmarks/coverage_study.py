"""Is inference still valid? Cross-bagging beside stock 5-fold, on the paper's second process.

The true effect is 0. The forests have 50 trees and min_samples_leaf=5, and eps_se is 0.25, at which
the seed adds about 0.5% to the variance. "Difference" is in coverage, with its standard error.
"""

import warnings

import doubleml
import numpy as np
from joblib import Parallel, delayed
from workloads import as_data, command_line, forests, header, quick, row

import crossbag.doubleml
from crossbag import CrossBag
from crossbag.datasets import make_treatment_data


def one_fit(name, n_rows, rho, seed):
    """The estimate and its standard error; stock 5-fold if ``rho`` is None."""
    warnings.simplefilter("ignore")
    data, learners = as_data(make_treatment_data(n_rows, random_state=seed)), forests(50)
    np.random.seed(seed)
    try:
        if rho is None:
            model = getattr(doubleml, name)(data, *(quick(forest, seed) for forest in learners))
        else:
            resampling = CrossBag(eps_se=0.25, rho=rho)
            model = getattr(crossbag.doubleml, name)(data, *learners, resampling=resampling)
        model.fit()
    except (ValueError, RuntimeError):
        return np.nan, np.nan
    if rho is not None and not model.stability.converged:
        return np.nan, np.nan
    return model.coef[0], model.se[0]


def main():
    args = command_line(__doc__, datasets=(int, 500), n_jobs=(int, None))
    seeds = range(2 if args.quick else args.datasets)
    header("model", "method", "failed", "bias", "RMSE", "mean SE", "coverage", "difference")
    for n_rows, rhos in [(100, (0.5, 0.8)), (1000, (0.5,))]:
        for name in ("IRM", "PLR"):
            label, stock = f"{name}, n = {n_rows}", None
            for rho in (None, *rhos) if args.match.search(label) else ():
                fits = (delayed(one_fit)(f"DoubleML{name}", n_rows, rho, seed) for seed in seeds)
                estimate, se = np.transpose(Parallel(args.n_jobs)(fits))
                covered, gap = 1.0 * (np.abs(estimate) <= 1.96 * se), ""
                if stock is None:
                    stock = covered
                else:
                    points = 100 * (covered - stock)
                    gap = f"{points.mean():+.1f} ({points.std() / np.sqrt(len(points)):.1f})"
                row(
                    label,
                    "stock 5-fold" if rho is None else f"rho {rho}",
                    np.isnan(estimate).sum(),
                    f"{np.nanmean(estimate):+.4f}",
                    f"{np.sqrt(np.nanmean(estimate**2)):.4f}",
                    f"{np.nanmean(se):.4f}",
                    f"{covered.mean():.1%}",
                    gap,
                )


if __name__ == "__main__":
    main()
