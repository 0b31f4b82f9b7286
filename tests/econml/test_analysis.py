"""``CausalAnalysis``, against EconML's own and against one cross-bagged estimator per feature."""

import pickle
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from econml.solutions.causal_analysis import CausalAnalysis as Stock
from econml.solutions.causal_analysis import _causal_analysis as host
from matplotlib import pyplot as plt
from sklearn.base import clone
from sklearn.linear_model import Lasso, LassoCV
from sklearn.preprocessing import scale

import crossbag
from crossbag import CrossBag, StabilityWarning
from crossbag.econml import CausalAnalysis, CausalForestDML, _analysis, _final_forest
from crossbag.econml._inputs import order_by_content
from crossbag.patching import _fit_log

# The host gives its linear model an intercept beside an indicator of every level.
pytestmark = pytest.mark.filterwarnings("ignore:Co-variance matrix is underdetermined")

FEW = CrossBag(n_bags=12, random_state=0)
_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.normal(size=(120, 2)), columns=["age", "size"])
X["dose"], X["arm"] = X.age + _rng.normal(size=120), _rng.permutation(120) % 3
# The host itself fails on the Arrow strings in which pandas 3 keeps the names.
PLAIN = X.set_axis(X.columns.astype(object), axis=1)
Y = X.dose + X.age + (X.arm == 2) + _rng.normal(size=120)


def build(features=("dose",), cls=CausalAnalysis, **given):
    return cls(list(features), ["arm"], **({"heterogeneity_inds": ["age"], "n_jobs": 1} | given))


@pytest.fixture(scope="module")
def fitted():
    return build(["dose", "arm"], resampling=FEW).fit(X, Y)


def test_a_feature_has_the_effect_of_a_plain_loop(bags):
    analysis = build(heterogeneity_inds=[], resampling=FEW).fit(X, Y)
    dummies = pd.get_dummies(X.arm, drop_first=True, dtype=float)
    W = np.column_stack([dummies, scale(X[["age", "size"]])])
    everything = np.column_stack([dummies, scale(X[["age", "size", "dose"]])])
    residuals = []
    for target, chosen_on in ((Y.to_numpy(), everything), (X.dose.to_numpy(), W)):
        order = order_by_content([target, chosen_on])
        lasso = Lasso(LassoCV(cv=5).fit(chosen_on[order], target[order]).alpha_)
        out = np.array([bag.out_of_bag for bag in bags])
        predicted = np.array([lasso.fit(W[~rows], target[~rows]).predict(W) for rows in out])
        residuals.append(target - np.average(predicted, axis=0, weights=out))
    expected = residuals[0] @ residuals[1] / (residuals[1] @ residuals[1])
    assert analysis.global_causal_effect().point.item() == pytest.approx(expected, abs=1e-4)


def test_each_feature_has_a_report_on_its_global_effect(fitted):
    assert list(fitted.stability_) == ["dose", "arm"]
    reports = pd.concat([report.to_frame() for report in fitted.stability_.values()])
    effects = fitted.global_causal_effect()
    np.testing.assert_allclose(reports.estimate, effects.point)
    np.testing.assert_allclose(reports.standard_error, effects["stderr"])
    assert "Feature 'arm'" in str(fitted)
    assert [each["feature"] for each in _fit_log._entries(fitted, None, None)] == ["dose", "arm"]


def check_the_other_methods(analysis, feature):
    rows = X[:40]
    local = analysis.local_causal_effect(rows, keep_all_levels=True).point
    np.testing.assert_allclose(
        analysis.cohort_causal_effect(rows).point,
        local.groupby(["feature", "feature_value"], sort=False).mean(),
    )
    with np.errstate(divide="ignore"):  # no change has no standard error
        same = analysis.whatif(rows, rows[feature], feature, Y[:40])
    np.testing.assert_allclose(same.point_estimate, Y[:40], atol=1e-3)  # it rounds
    assert len(analysis.individualized_policy(rows, feature)) == 40
    assert analysis.typical_treatment_value(feature) > 0
    analysis.plot_policy_tree(rows, feature, max_depth=1)
    analysis.plot_heterogeneity_tree(rows, feature, max_depth=1)
    plt.close("all")


def test_the_other_methods_work_also_after_pickling(fitted):
    saved = pickle.dumps(fitted)
    assert b"crossbag.econml._" not in saved
    for feature, analysis in (("dose", pickle.loads(saved)), ("arm", clone(fitted, safe=False))):
        assert analysis.stability_ == fitted.stability_
        check_the_other_methods(analysis, feature)


def test_a_forest_is_held_to_the_doubly_robust_effect_that_the_host_shows(monkeypatch):
    def small(*args, **arguments):
        return estimator(*args, **(arguments | {"n_estimators": 64, "n_jobs": 1}))

    estimator, tune = _analysis._estimator, CausalForestDML.tune
    monkeypatch.setattr(_analysis, "_estimator", small)
    monkeypatch.setattr(_final_forest, "PROBE_TREES", 8)
    monkeypatch.setattr(
        CausalForestDML, "tune", lambda *a, **k: tune(*a, **k, params={"max_depth": [2]})
    )
    analysis = build(["arm"], heterogeneity_model="forest", resampling=FEW).fit(X, Y)
    report, effects = analysis.stability_["arm"], analysis.global_causal_effect()
    np.testing.assert_allclose(report.estimate, effects.point)
    assert not np.allclose(report.estimate, analysis.cohort_causal_effect(X).point, 1e-3)
    assert (report.final_stage_seed_se > 0).all()
    assert b"crossbag.econml._" not in pickle.dumps(analysis)
    check_the_other_methods(analysis, "arm")

    analysis.resampling = replace(FEW, targets="effects")
    report = analysis.fit(X, Y).stability_["arm"]
    np.testing.assert_allclose(report.estimate[:2], analysis.cohort_causal_effect(X).point)
    assert "does not cover this feature's global effect" in report.notes[-1]


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_change_no_result_and_lose_no_warning(backend, fitted):
    strict = replace(FEW, eps_se=1e-6)
    with joblib.parallel_config(backend), pytest.warns(StabilityWarning) as caught:
        analysis = build(["dose", "arm"], n_jobs=2, resampling=strict).fit(X, Y)
    pd.testing.assert_frame_equal(analysis.global_causal_effect(), fitted.global_causal_effect())
    missed = [each for each in caught if each.category is StabilityWarning]
    assert [str(each.message).split("[")[-1] for each in missed] == [
        "feature 'dose']",
        "feature 'arm']",
    ]
    assert missed[0].filename == __file__


def test_a_warm_start_keeps_only_results_with_the_same_settings(fitted, bags):
    analysis = build(resampling=FEW).fit(X, Y)
    kept, n_bags = analysis.stability_["dose"], len(bags)
    analysis.feature_inds = ["dose", "arm"]
    assert analysis.fit(X, Y, warm_start=True).stability_ == fitted.stability_
    assert analysis.stability_["dose"] is kept
    assert len(bags) == 2 * n_bags

    analysis.feature_inds, analysis.resampling, analysis.random_state = ["dose"], None, 0
    with pytest.warns(UserWarning, match="resampling has changed"):
        analysis.fit(PLAIN, Y, warm_start=True)
    stock = build(cls=Stock, random_state=0).fit(PLAIN, Y)
    pd.testing.assert_frame_equal(analysis.global_causal_effect(), stock.global_causal_effect())
    assert analysis.stability_ is None
    analysis.resampling = FEW
    with pytest.warns(UserWarning, match="resampling has changed"):
        assert analysis.fit(X, Y, warm_start=True).stability_ == {"dose": kept}


def test_a_feature_that_is_skipped_or_fails_has_no_report():
    two_targets = replace(FEW, eps=[9, 9], n_bags=28)
    with pytest.warns(UserWarning, match="more than 2 values"):
        skips = build(["arm", "dose"], upper_bound_on_cat_expansion=2, resampling=FEW).fit(X, Y)
    with pytest.warns(UserWarning, match="Exception caught when training model for feature dose"):
        fails = build(["arm", "dose"], resampling=two_targets).fit(X, Y)
    assert (list(skips.stability_), list(fails.stability_)) == (["dose"], ["arm"])
    assert [each.untrained_feature_indices_[0][0] for each in (skips, fails)] == [3, 2]


def test_a_failed_fit_leaves_the_analysis_as_it_was(fitted):
    analysis = clone(fitted, safe=False)
    analysis.resampling = replace(FEW, eps=[1, 2, 3, 4])
    before = pickle.dumps(analysis)
    with pytest.raises(ValueError, match="eps"):
        analysis.fit(X, Y)
    assert pickle.dumps(analysis) == before


def test_no_seed_and_no_row_order_moves_the_choice_of_learners(monkeypatch):
    """The host's search is cut down to its forests, whose scores depend on their seed."""
    searches, search = [], host.GridSearchCVList

    def small(models, param_grid_list, **options):
        forest = models[1].set_params(n_estimators=3)
        searches.append(search([forest], [{"max_depth": [1, 2]}], **options))
        return searches[-1]

    monkeypatch.setattr(host, "GridSearchCVList", small)
    for seed, rows in enumerate([X.index, X.index[::-1]]):
        analysis = build(nuisance_models="automl", random_state=seed, resampling=CrossBag(n_bags=4))
        assert analysis.fit(X.loc[rows], Y[rows]).stability_["dose"].seed == seed
    scores = [each.best_score_ for each in searches]
    assert scores[:2] == pytest.approx(scores[2:])


@pytest.mark.filterwarnings("ignore:A column-vector y was passed")  # as in the host
def test_a_binary_outcome_in_an_array_under_the_patch(tmp_path, bags):
    def fit(n_bags):
        with crossbag.patch(CrossBag(n_bags=n_bags, rho="folds", checkpoint=tmp_path / "a.npz")):
            analysis = Stock([0, 2], [3], [], classification=True, n_jobs=1, cv=2)
            return analysis.fit(X.to_numpy(), np.where(Y > 0, "yes", "no"))

    np.random.seed(0)
    first, second = fit(16), fit(20)
    assert type(second) is CausalAnalysis
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-0.npz", "a-2.npz"]
    assert second.stability_["x2"].seed == first.stability_["x0"].seed
    assert len(bags) == 2 * 20
    assert (second.global_causal_effect().ci_lower > 0).all()


def test_unused_fold_settings_warn_once():
    with pytest.warns(UserWarning) as caught:
        build(cv=3, mc_iters=1, resampling=CrossBag(n_bags=4)).fit(X, Y)
    unused = [str(each.message) for each in caught if "not used" in str(each.message)]
    assert unused == ["cv=3 and mc_iters=1 are not used: cross-bagging replaces the folds."]
