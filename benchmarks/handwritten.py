"""Does hand-written code keep the promise, and what does it cost beside DoubleML?

The reruns have delta=0.05. Their eps_se is 0.2 for an estimate, and the default for predictions.
The comparison with DoubleML is at the default tolerance, on NHEFS, with rho="folds".
"""

import re
import runpy
from functools import partial
from pathlib import Path

import numpy as np
from awkward_data import LeastSquares, Logit
from doubleml import DoubleMLData
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from workloads import command_line, forests, header, nhefs, refuted, row, say, timed

from crossbag import CrossBag, cross_bag, cross_bagged, cross_val_predict
from crossbag.doubleml import DoubleMLIRM, DoubleMLPLIV, DoubleMLPLR

DELTA = 0.05
#: The seeds of the costly rows.
_FEWER = {"the accuracy of a tree's labels": 12, "imputations (m for bags)": 20}


def partialling_out(regressor, classifier, X, d, y, z=None):
    """With ``z``, the instrumental-variable estimate."""
    u, v = (each - cross_val_predict(regressor, X, each) for each in (y, d))
    w = v if z is None else z - cross_val_predict(regressor, X, z)
    effect = u @ w / (v @ w)
    return effect, np.sqrt((u - effect * v) ** 2 @ w**2) / abs(v @ w)


def aipw(regressor, classifier, X, d, y):
    g0, g1 = (cross_val_predict(regressor, X, y, train=d == arm) for arm in (0, 1))
    m = cross_val_predict(classifier, X, d, method="predict_proba")[:, 1].clip(0.01, 0.99)
    scores = g1 - g0 + d * (y - g1) / m - (1 - d) * (y - g0) / (1 - m)
    return scores.mean(), scores.std() / np.sqrt(len(y))


def accuracy(X, d):
    hits = cross_val_predict(DecisionTreeClassifier(max_depth=3), X, d, cv=2) == d
    return hits.mean(), hits.std() / np.sqrt(len(d))


def simulated(n_rows=400, selection=0.7):
    """Skewed covariates, and rows that are sorted by the treatment."""
    rng = np.random.default_rng(0)
    X, z = np.c_[rng.normal(size=(n_rows, 3)), rng.lognormal(size=n_rows)], rng.normal(size=n_rows)
    d = 1.0 * (selection * X[:, 0] + z + rng.normal(size=n_rows) > 0)
    y = d + X[:, 0] + np.sin(2 * X[:, 1]) + np.log(X[:, 3]) + rng.standard_t(4, n_rows)
    return [each[np.argsort(d)] for each in (X, d, y, z)]


def two_periods(settings):
    """The mean outcome under two treatments, by sequential regression."""
    X, a1, between, _ = simulated()
    rng, history = np.random.default_rng(1), np.c_[X, between]
    a2 = 1.0 * (0.3 * between + rng.normal(size=len(X)) > 0)
    y = a2 + between + rng.normal(size=len(X))

    def fit_predict(train, test, seed):
        started = train[a1[train] == 1]
        stayed = started[a2[started] == 1]
        later = LeastSquares().fit(history[stayed], y[stayed])
        earlier = LeastSquares().fit(X[started], later.predict(history[started]))
        return {
            "q1": earlier.predict(X[test]),
            "q2": later.predict(history[test]),
            "g1": Logit().fit(X[train], a1[train]).predict_proba(X[test])[:, 1],
            "g2": Logit().fit(history[started], a2[started]).predict_proba(history[test])[:, 1],
        }

    def scores(p):
        weight = a1 / p["g1"].clip(0.01)
        return p["q1"] + weight * (p["q2"] - p["q1"] + a2 * (y - p["q2"]) / p["g2"].clip(0.01))

    observed = {"q1": None, "q2": np.where(a1 * a2, y, np.nan), "g1": a1}
    return cross_bag(
        fit_predict,
        lambda p: scores(p).mean(),
        standard_error=lambda p: scores(p).std() / np.sqrt(len(y)),
        observed=observed | {"g2": np.where(a1, a2, np.nan)},
        resampling=settings,
    )


def estimates():
    """For each row, a function of a seed that gives the estimate, eps, the claim and more."""
    (X, d, y, z), trees, lines = simulated(), forests(50), (LeastSquares(), Logit())

    def reported(run, seed):
        report = run(CrossBag(eps_se=0.2, delta=DELTA, random_state=seed)).stability
        return report.estimate[0], report.eps[0], report.converged, report.seed_se[0], report.n_bags

    def decorated(function, *args):
        return partial(reported, lambda given: cross_bagged(function, resampling=given).run(*args))

    def imputed(seed):
        recipe = runpy.run_path(Path(__file__).parents[1] / "examples" / "imputation.py")
        pooled = recipe["pooled_over_imputations"](recipe["one_imputation"], 0.2, DELTA, seed)
        return pooled[0], 0.2 * pooled[1], True, *pooled[2:]

    return {
        "partially linear, forests": decorated(partialling_out, *trees, X, d, y),
        "AIPW, forests": decorated(aipw, *trees, X, d, y),
        "AIPW, least squares, poor overlap": decorated(aipw, *lines, *simulated(selection=2)[:3]),
        "IV, forests": decorated(partialling_out, *trees, X, d, y, z),
        "the accuracy of a tree's labels": decorated(accuracy, X, d),
        "a loop's body, two periods": partial(reported, two_periods),
        "imputations (m for bags)": imputed,
    }


def predictions():
    (X, d, y, _), large, (regressor, classifier) = simulated(), simulated(10_000), forests(50)
    coded = large[0].copy()
    coded[::2500, 1] = 99  # a few rows then carry most of the noise
    return {
        "predictions, forest": (regressor, X, y, "predict"),
        "probabilities, forest": (classifier, X, d, "predict_proba"),
        "predictions, least squares": (LeastSquares(), X, y, "predict"),
        "predictions, 10,000 rows with 4 outliers": (LeastSquares(), coded, large[2], "predict"),
    }


def reruns(args, seeds):
    header("target", "converged", "median bags", "reported / real seed error", "r", "r is at least")
    for name, run in (item for item in estimates().items() if args.match.search(item[0])):
        found = np.array([run(seed) for seed in seeds[: _FEWER.get(name)]]).T
        share, lower = refuted(found[0, :, None], found[1, :, None], found[2] > 0)
        ratio = np.sqrt(np.mean(found[3] ** 2)) / found[0].std(ddof=1)
        claims, bags = f"{found[2].sum():.0f} of {found.shape[1]}", f"{np.median(found[4]):.0f}"
        row(name, claims, bags, f"{ratio:.2f}", f"{share / DELTA:.2f}", f"{lower / DELTA:.2f}")
    for name, (*given, method) in (e for e in predictions().items() if args.match.search(e[0])):
        options = {"method": method, "resampling": CrossBag(delta=DELTA), "return_stability": True}
        folds = (KFold(shuffle=True, random_state=seed) for seed in seeds[:60])
        values, reports = zip(
            *(cross_val_predict(*given, cv=cv, **options) for cv in folds), strict=True
        )
        values = np.reshape(values, (len(reports), -1))
        gaps = np.array([np.sqrt(np.mean((values - each) ** 2, axis=1)) for each in values])
        claims, eps = np.array([(each.converged, each.eps[0]) for each in reports]).T
        share = (claims @ (gaps >= eps[:, None]).sum(axis=1)) / claims.sum() / (len(eps) - 1)
        ratio = np.sqrt(
            np.mean([e.seed_se**2 for e in reports]) / values.var(axis=0, ddof=1).mean()
        )
        bags = f"{np.median([each.n_bags for each in reports]):.0f}"
        row(
            name,
            f"{claims.sum():.0f} of {len(eps)}",
            bags,
            f"{ratio:.2f}",
            f"{share / DELTA:.2f}",
            "",
        )


def beside_doubleml(args, seeds):
    frame = nhefs().data
    frame["z"] = frame.qsmk + np.random.default_rng(0).normal(size=len(frame))  # a made-up one
    X, d, y, z = frame[nhefs().x_cols], frame.qsmk, frame.wt82_71, frame.z
    data, with_z = (DoubleMLData(frame, y.name, d.name, [*X], name) for name in (None, "z"))
    lasso, logit = (make_pipeline(StandardScaler(), m) for m in (LassoCV(), LogisticRegressionCV()))
    boosting = [
        cls(n_estimators=20, num_leaves=4, n_jobs=1, verbose=-1)
        for cls in (LGBMRegressor, LGBMClassifier)
    ]
    header("model", "learners", "time over DoubleML's", "largest gap over eps")
    for kind, (g, m) in {
        "forests": forests(),
        "lasso": (lasso, logit),
        "LightGBM": boosting,
    }.items():
        for name, (model, function, given) in {
            "PLR": (partial(DoubleMLPLR, data, g, g), partialling_out, ()),
            "IRM": (partial(DoubleMLIRM, data, g, m), aipw, ()),
            "PLIV": (partial(DoubleMLPLIV, with_z, g, g, g), partialling_out, (z,)),
        }.items():
            if not args.match.search(f"DoubleML {name} {kind}"):
                continue
            found = []
            for seed in seeds:
                settings = CrossBag(rho="folds", random_state=seed)
                host, theirs = timed(model(resampling=settings).fit)
                result, ours = timed(
                    cross_bagged(function, resampling=settings), g, m, X, d, y, *given
                )
                found.append((ours, theirs, abs(result[0] - host.coef[0]) / host.stability.eps[0]))
            ours, theirs, gaps = np.transpose(found)  # the first seed warms up
            row(name, kind, f"{ours[1:].sum() / theirs[1:].sum():.2f}", f"{gaps.max():.2f}")


def main():
    args = command_line(__doc__, seeds=(int, 150))
    if args.quick:
        args.match = re.compile("loop|^predictions, least|PLR lasso")
    reruns(args, range(2 if args.quick else args.seeds))
    say("")
    beside_doubleml(args, range(2 if args.quick else 6))


if __name__ == "__main__":
    main()
