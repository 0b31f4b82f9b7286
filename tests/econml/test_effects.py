"""``targets="effects"``, and callables that return EconML's own results."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestRegressor

from crossbag import CrossBag
from crossbag.econml import (
    CausalForestDML,
    DRLearner,
    ForestDRLearner,
    LinearDML,
    LinearDRLearner,
    NonParamDML,
    _effects,
)
from crossbag.stability._rows import RowTargets
from crossbag.stability._stopping import factor
from tests.toys import D, Line, LineClassifier, X, Y

EFFECTS = CrossBag(targets="effects", n_bags=16, random_state=0)
LINES = {"model_y": Line(), "model_t": Line()}
ROBUST = {"model_regression": Line(), "model_propensity": LineClassifier()}


def root_mean_square(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


@pytest.mark.parametrize("spectrum", [[1], [1] * 40, [8] + [1] * 80, 1 / np.arange(1, 99)])
def test_the_quantile_of_a_mean_square_is_safe_for_any_spectrum(spectrum):
    draws = np.random.default_rng(0).normal(size=(20_000, len(spectrum))) * np.sqrt(spectrum)
    dimensions = np.sum(spectrum) ** 2 / np.sum(np.square(spectrum))
    found = RowTargets(1, 1).dimensions(np.column_stack([np.zeros(400), draws[:400]]))
    assert found == pytest.approx(dimensions, rel=0.25)
    beyond = 2 * (draws**2).sum(axis=1) > factor(1e9, 0.01, 1, 0, dimensions) * np.sum(spectrum)
    assert beyond.sum() <= stats.binom.isf(0.001, 20_000, 0.01)


def test_the_rows_seed_errors_are_their_spread_over_reruns(bags_only):
    fits = [
        LinearDML(**LINES, resampling=replace(EFFECTS, random_state=seed)).fit(Y, D, X=X)
        for seed in range(16)
    ]
    real = np.std([est.effect(X) for est in fits], axis=0, ddof=1)
    reported = root_mean_square([est.stability_.row_seed_se["T0 on Y0, by row"] for est in fits], 0)
    # Four coefficients on 15 degrees of freedom give a relative error of about 1 / sqrt(2 * 60).
    assert root_mean_square(reported) / root_mean_square(real) == pytest.approx(1, abs=0.25)
    assert np.corrcoef(reported, real)[0, 1] > 0.8
    report, rows = fits[0].stability_, fits[0].effect_inference(X)
    assert report.names == ("T0 on Y0", "T0 on Y0, by row")
    assert report.eps[1] == pytest.approx(0.1 * root_mean_square(rows.stderr))
    assert report.seed_se[1] == pytest.approx(root_mean_square(*report.row_seed_se.values()))
    assert pickle.loads(pickle.dumps(report)) == report
    worst = report.row_seed_se["T0 on Y0, by row"].max()
    text = " ".join(str(report).split())
    assert f"Single rows are not promised: the worst row's seed error is {worst:.4g}" in text
    assert report.plot().figure.axes[-1].get_xlabel() == "seed error of a row's effect"


@pytest.mark.parametrize(("cls", "learners"), [(CausalForestDML, LINES), (ForestDRLearner, ROBUST)])
def test_a_forest_grows_to_meet_it(cls, learners):
    settings = CrossBag(targets="effects", eps_se=0.4, delta=0.05)
    one, other = (
        cls(**learners, n_estimators=8, n_jobs=1, random_state=seed, resampling=settings).fit(
            Y, D, X=X
        )
        for seed in (0, 1)
    )
    report = one.stability_
    assert report.converged
    assert report.final_stage_trees > 8
    assert report.eps[1] == pytest.approx(0.4 * root_mean_square(one.effect_inference(X).stderr))
    difference = root_mean_square(one.effect(X) - other.effect(X))
    assert report.seed_se[1] / 2 < difference < report.eps[1]


def test_several_outcomes_and_a_sample_of_many_rows(monkeypatch):
    monkeypatch.setattr(_effects, "MOST_EFFECTS", 100)
    est = LinearDML(**LINES, resampling=EFFECTS).fit(np.column_stack([Y, 100 * Y]), D, X=X)
    first, second = est.stability_.row_seed_se.values()
    np.testing.assert_allclose(second, 100 * first)
    assert "random sample of 50 rows" in " ".join(est.stability_.notes)


def test_the_default_says_that_it_does_not_cover_cates():
    est = LinearDRLearner(**ROBUST, resampling=replace(EFFECTS, targets="estimate"))
    assert 'targets="effects"' in str(est.fit(Y, D, X=X).stability_)
    assert "CATE" not in str(est.fit(Y, D, W=X).stability_)


@pytest.mark.parametrize("targets", ["effects", lambda est: est.effect(X[:2])])
def test_targets_without_standard_errors_need_eps(targets, bags):
    settings = replace(EFFECTS, targets=targets)
    with pytest.raises(ValueError, match="needs eps"):
        DRLearner(**ROBUST, model_final=Line(), resampling=settings).fit(Y, D, X=X)
    assert not bags
    forest = RandomForestRegressor(4, min_samples_leaf=20)
    est = NonParamDML(**LINES, model_final=forest, resampling=CrossBag(9, targets=targets))
    assert est.fit(Y, D, X=X).stability_.converged


@pytest.mark.parametrize(
    "result",
    [
        lambda est: est.effect_inference(X[:3], T0=np.zeros((3, 2)), T1=np.ones((3, 2))),
        lambda est: est.const_marginal_effect_inference(X[:3]),
        lambda est: est.coef__inference(),
        lambda est: est.intercept__inference(),
    ],
)
def test_an_inference_result_gives_names_and_standard_errors(result):
    y, t = pd.DataFrame({"a": Y, "b": Y**2}), pd.DataFrame({"s": D, "t": X[:, 0] ** 2})
    est = LinearDML(**LINES, resampling=replace(EFFECTS, targets=result))
    report = est.fit(y, t, X=pd.DataFrame(X, columns=[*"uvw"])).stability_
    table = result(est).summary_frame(decimals=12)
    keys = [{str(part).removeprefix("cate_") for part in key} for key in table.index]
    order = [keys.index(set(name.removeprefix("row ").split(", "))) for name in report.names]
    np.testing.assert_allclose(report.estimate, table.point_estimate.iloc[order])
    np.testing.assert_allclose(report.eps, 0.1 * table.stderr.iloc[order])


def test_a_forests_tolerance_refers_to_the_forest_that_is_kept():
    settings = CrossBag(targets=lambda est: est.ate_inference(X[:5]), eps_se=0.7, delta=0.1)
    est = CausalForestDML(**LINES, n_estimators=8, n_jobs=1, random_state=0, resampling=settings)
    report = est.fit(Y, D, X=X).stability_
    assert report.converged
    assert report.eps == pytest.approx(0.7 * est.ate_inference(X[:5]).stderr_mean)


def test_a_run_resumes_with_its_rows_seed_errors(tmp_path):
    settings = CrossBag(targets="effects", eps_se=0.08, random_state=0, checkpoint=tmp_path / "run")
    first, again = (LinearDML(**LINES, resampling=settings).fit(Y, D, X=X) for _ in range(2))
    assert len(first.stability_.history) > 1
    assert again.stability_ == first.stability_
