"""Is inference still valid? Stock folds against cross-bagging, paired on DoubleML's own designs.

The methods are stock folds, rho=0.5, rho="folds", and a super learner at rho=0.5. That stacks a
tree learner with the lasso or logit; under selection, those with the unpenalised models.
Each dataset has 500 rows and 20 covariates, unless its design says otherwise. A run has
8 / (1 - rho) bags, or twice that with forests. Bias is in stock standard errors, and RMSE is over
stock's. "Gain" is coverage less stock's, in points. Standard errors are in brackets. Stock forests
grow their trees through the same kernel. --folds 2 gives the stock learners half of the rows.
"""

import warnings
from functools import partial

import doubleml
import doubleml.did
import econml.iv.dr
import numpy as np
from doubleml.did.datasets import make_did_CS2021
from doubleml.irm.datasets import make_iivm_data, make_irm_data, make_ssm_data
from doubleml.plm.datasets import (
    make_pliv_CHS2015,
    make_pliv_multiway_cluster_CKMS2021,
    make_plr_CCDDHNR2018,
)
from joblib import Parallel, delayed
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.stats import norm
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from threadpoolctl import threadpool_limits
from workloads import command_line, forests, header, quick, row

import crossbag.doubleml
import crossbag.econml
from crossbag import CrossBag, SuperLearnerClassifier, SuperLearnerRegressor

_BOOSTED = {"n_estimators": 50, "num_leaves": 8, "verbose": -1, "n_jobs": 1}
LEARNERS = {
    "lasso": (Lasso(0.05), LogisticRegression(C=0.3, solver="newton-cholesky")),
    "unpenalised": (LinearRegression(), LogisticRegression(C=100, solver="newton-cholesky")),
    "forests": forests(200, max_depth=5, min_samples_leaf=2),
    "forests on all features": forests(200, max_depth=5, min_samples_leaf=2, max_features=None),
    "LightGBM": (LGBMRegressor(**_BOOSTED), LGBMClassifier(**_BOOSTED)),
}
METHODS = "stock", "rho=0.5", 'rho="folds"', "super learner"
SIZE = {"n_obs": 500, "dim_x": 20}


def staggered():
    """The first cohort's effect in its first period, on 500 ids with 4 covariates."""
    df = make_did_CS2021(500, dgp_type=1, time_type="float")
    cohort = df.d.min()
    truth = (df.y1 - df.y0)[(df.d == cohort) & (df.t == cohort)].mean()
    data = doubleml.data.DoubleMLPanelData(df, "y", "d", "t", "id", x_cols=["Z1", "Z2", "Z3", "Z4"])
    return data, truth, {"gt_combinations": [(cohort, cohort - 1, cohort)]}


def instrumented(alpha_x):
    """DoubleML's study has a strength of 1. The generator's default, 0.2, is a weak instrument."""
    return make_iivm_data(**SIZE, theta=0.5, alpha_x=alpha_x), 0.5, {}


def selected(n_obs):
    return make_ssm_data(n_obs, 20, theta=1, mar=False), 1, {"score": "nonignorable"}


def cvar():
    """The treated outcome is normal, with mean 0.5 and variance 2."""
    truth = 0.5 + np.sqrt(2) * norm.pdf(norm.ppf(0.8)) / 0.2
    return make_irm_data(**SIZE, theta=0.5), truth, {"quantile": 0.8}


#: The class, its learners (r for a regressor, c for a classifier), and the data, truth and options.
DESIGNS = {
    "PLR": ("DoubleMLPLR", "rr", lambda: (make_plr_CCDDHNR2018(**SIZE, alpha=0.5), 0.5, {})),
    "PLIV": (
        "DoubleMLPLIV",
        "rrr",
        lambda: (make_pliv_CHS2015(**SIZE, alpha=0.5, dim_z=1), 0.5, {}),
    ),
    "IRM": ("DoubleMLIRM", "rc", lambda: (make_irm_data(**SIZE, theta=0.5), 0.5, {})),
    "IIVM": ("DoubleMLIIVM", "rcc", partial(instrumented, 0.2)),
    "IIVM, alpha_x=1": ("DoubleMLIIVM", "rcc", partial(instrumented, 1.0)),
    "SSM nonignorable": ("DoubleMLSSM", "rcc", partial(selected, 500)),
    "DIDMulti": ("DoubleMLDIDMulti", "rc", staggered),
    "CVaR": ("DoubleMLCVAR", "rc", cvar),
    "DRIV": ("LinearDRIV", "rc", partial(instrumented, 0.2)),
    "DRIV, alpha_x=1": ("LinearDRIV", "rc", partial(instrumented, 1.0)),
    "PLIV, 25 x 25 clusters": (
        "DoubleMLPLIV",
        "rrr",
        lambda: (make_pliv_multiway_cluster_CKMS2021(25, 25, 20), 1, {"n_folds": 3}),
    ),
}
PUBLISHED = ("PLR", "PLIV", "IRM", "IIVM, alpha_x=1")
LARGER = "SSM nonignorable, 4,000 rows"
ROWS = {
    "lasso": [*DESIGNS],
    "unpenalised": [LARGER],
    "forests": PUBLISHED,
    "forests on all features": ["IRM"],
    "LightGBM": PUBLISHED,
}
DESIGNS[LARGER] = ("DoubleMLSSM", "rcc", partial(selected, 4000))


def estimate(name, data, learners, options):
    if name != "LinearDRIV":
        module = doubleml.did if "DID" in name else doubleml
        cls = getattr(crossbag.doubleml if "resampling" in options else module, name)
        model = cls(data, *learners, **options).fit()
        return model.coef[0], model.se[0]
    r, c = learners
    cls = (crossbag.econml if "resampling" in options else econml.iv.dr).LinearDRIV
    models = {"model_y_xw": r, "model_t_xw": c, "model_z_xw": c, "model_tz_xw": r}
    est = cls(**models, discrete_treatment=True, discrete_instrument=True, **options)
    result = est.fit(data.y, data.d, Z=data.z, W=data.x).ate_inference()
    return result.mean_point.item(), result.stderr_mean.item()


def stacked(learner, kind):
    other = "unpenalised" if learner == "lasso" else "lasso"
    cls = {"r": SuperLearnerRegressor, "c": SuperLearnerClassifier}[kind]
    return cls([(name, LEARNERS[name]["rc".index(kind)]) for name in (learner, other)], cv=3)


def one_dataset(design, learner, seed, n_folds):
    """For each method: the error and the standard error."""
    warnings.simplefilter("ignore")
    name, kinds, make = DESIGNS[design]
    np.random.seed(seed)
    data, truth, options = make()
    ours = [LEARNERS[learner]["rc".index(kind)] for kind in kinds]
    stock = [quick(each, seed) for each in ours] if "forests" in learner else ours
    times_out = 16 if "forests" in learner else 8
    keyword, usual = ("cv", 2) if name == "LinearDRIV" else ("n_folds", options.get("n_folds", 5))
    half = CrossBag(n_bags=2 * times_out)
    runs = [(ours, half), (ours, CrossBag(n_bags=usual * times_out, rho="folds"))]
    if learner not in ("lasso", "unpenalised") or design == "SSM nonignorable":
        runs.append(([stacked(learner, kind) for kind in kinds], half))
    with threadpool_limits(1):
        results = [estimate(name, data, stock, options | {keyword: n_folds or usual})]
        results += [
            estimate(name, data, each, options | {"resampling": bags}) for each, bags in runs
        ]
    return np.subtract(results, [truth, 0])


def with_error(values, digits):
    return f"{values.mean():+.{digits}f} ({values.std() / np.sqrt(len(values)):.{digits}f})"


def main():
    args = command_line(__doc__, datasets=(int, 100), folds=(int, None), n_jobs=(int, None))
    header(
        "design", "learners", "datasets", "method", "bias", "RMSE", "SE / SD", "coverage", "gain"
    )
    for learner in ["lasso"] if args.quick else LEARNERS:
        for design in ["PLR", "SSM nonignorable", "DRIV"] if args.quick else ROWS[learner]:
            if not args.match.search(f"{design}, {learner}"):
                continue
            count = 2 if args.quick else args.datasets
            tasks = (delayed(one_dataset)(design, learner, s, args.folds) for s in range(count))
            errors, ses = np.transpose(Parallel(args.n_jobs)(tasks))
            covered = 100.0 * (np.abs(errors) <= 1.96 * ses)
            for i, method in enumerate(METHODS[: len(errors)]):
                rmse = np.sqrt(np.mean(errors[i] ** 2) / np.mean(errors[0] ** 2))
                row(
                    *((design, learner, count) if not i else ("",) * 3),
                    method,
                    with_error(errors[i] / np.median(ses[0]), 2),
                    f"{rmse:.2f}",
                    f"{np.sqrt(np.mean(ses[i] ** 2)) / errors[i].std():.2f}",
                    with_error(covered[i], 1)[1:],
                    with_error(covered[i] - covered[0], 1) if i else "",
                )


if __name__ == "__main__":
    main()
