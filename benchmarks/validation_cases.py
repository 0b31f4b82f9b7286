"""``DRTester`` and ``CausalAnalysis`` on small data. Each case gives a report."""

from functools import partial

from doubleml_cases import X_COLS, frame
from econml.metalearners import TLearner
from sklearn.linear_model import LinearRegression

from crossbag.econml import CausalAnalysis, DRTester


def tester(treatment, has_training_sample, learners, resampling):
    val, train = (
        (df[X_COLS].to_numpy(), df[treatment].to_numpy(int), df.y.to_numpy())
        for df in (frame(seed=0), frame(seed=1))
    )
    cate = TLearner(models=LinearRegression()).fit(train[2], train[1], X=train[0])
    models = {"model_regression": learners["r"], "model_propensity": learners["c"]}
    samples = val + train if has_training_sample else val
    return DRTester(**models, cate=cate, resampling=resampling).fit_nuisance(*samples).stability_


def analysis(feature, learners, resampling, **options):
    """It chooses its own learners."""
    df = frame()
    est = CausalAnalysis([feature], ["d"], ["x0"], n_jobs=1, resampling=resampling, **options)
    return est.fit(df[[*X_COLS, "d", "dose"]], df.y).stability_[feature]


REPORTS = {
    "DRTester": partial(tester, "d", False),
    "DRTester, two samples": partial(tester, "d", True),
    "DRTester, three levels": partial(tester, "level", False),
    "CausalAnalysis, continuous": partial(analysis, "dose"),
    "CausalAnalysis, categorical forest": partial(analysis, "d", heterogeneity_model="forest"),
}
