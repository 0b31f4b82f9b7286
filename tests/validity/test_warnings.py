"""Each sign of a doubtful interval warns, its remedy ends the warning, and a sound fit is quiet."""

import pickle
import re
from dataclasses import replace

import awkward_data
import doubleml
import numpy as np
import pytest
import statsmodels.api as sm
from awkward_data import LeastSquares, Logit
from hypothesis import given
from hypothesis import strategies as st
from lightgbm import LGBMRegressor
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, TimeSeriesSplit
from sklearn.preprocessing import scale

import crossbag
from crossbag import CrossBag, InferenceWarning, Nuisance, StabilityWarning, SuperLearnerRegressor
from crossbag._types import Output
from crossbag.doubleml import DoubleMLIIVM, DoubleMLIRM, DoubleMLPLIV, DoubleMLPLR
from crossbag.econml import DMLIV, CausalForestDML, LinearDML, OrthoIV
from crossbag.learners._steps import Fit
from crossbag.validity._instruments import InstrumentResiduals
from crossbag.validity._overlap import _PENALTIES, _ridge
from crossbag.validity._repeated_rows import repeated_rows
from tests import toys
from tests.toys import D, Line, X, Y

FEW = CrossBag(n_bags=24, random_state=0)
OLS = LeastSquares()


def drawn(make, **options):
    return make(np.random.default_rng(0), **options)


def as_data(sample, **options):
    return doubleml.DoubleMLData.from_arrays(*sample[:3], **options)


def test_shrinkage_warns_with_the_estimate_that_the_remedy_gives():
    data = as_data(drawn(awkward_data.linear_confounders))
    settings = CrossBag(eps_se=0.5, random_state=0)
    with pytest.warns(
        InferenceWarning, match=r"^Use CrossBag\(recalibrate=True.*Line, slope"
    ) as caught:
        model = DoubleMLPLR(data, Line(150), Line(150), resampling=settings).fit()
    assert not issubclass(InferenceWarning, StabilityWarning)
    assert caught[0].filename == __file__
    assert model.stability.converged
    assert abs(model.coef[0] - 1) > 4 * model.se[0]
    settings = CrossBag(n_bags=model.stability.n_bags, recalibrate=True, random_state=0)
    mended = DoubleMLPLR(data, Line(150), Line(150), resampling=settings).fit()
    assert f"to {mended.coef[0]:.4g}," in str(caught[0].message)
    assert f"from {model.se[0]:.3g} to {mended.se[0]:.3g}." in str(caught[0].message)
    assert abs(mended.coef[0] - 1) < 2 * mended.se[0]
    assert "are weak on these data" in " ".join(mended.stability.notes)


def test_several_doubts_give_one_warning_that_starts_with_the_first_remedy():
    data = as_data(drawn(awkward_data.dense_signal))
    first = r'^Use CrossBag\(recalibrate=True, rho="folds"\).*shrunk.*\nAlso: .*five folds'
    with pytest.warns(InferenceWarning, match=first) as caught:
        DoubleMLPLR(data, Line(100), Line(100), resampling=CrossBag(eps_se=1, random_state=0)).fit()
    assert len(caught) == 1


def test_a_move_within_its_own_noise_gives_no_warning():
    shifts = [
        DoubleMLPLR(
            as_data(awkward_data.strong_randomised_effect(np.random.default_rng(seed))),
            Line(),
            Line(),
            resampling=FEW,
        )
        .fit()
        .stability.recalibration_shift
        for seed in range(4)
    ]
    assert max(shifts) > 0.5


def test_balanced_class_weights_warn_and_are_mended():
    data = as_data(drawn(awkward_data.rare_treatment))
    learners = OLS, LogisticRegression(class_weight="balanced")
    with pytest.warns(InferenceWarning, match="recalibrate=True.*'ml_m'.* miss the mean"):
        assert DoubleMLPLR(data, *learners, resampling=FEW).fit().coef < 0.7
    model = DoubleMLPLR(data, *learners, resampling=replace(FEW, recalibrate=True)).fit()
    assert abs(model.coef - 1) < 2 * model.se


def test_where_overlap_fails_the_advice_is_to_trim_or_to_take_the_treated():
    x, y, d, *_ = sample = drawn(awkward_data.controls_without_counterparts)
    with pytest.warns(InferenceWarning, match=r"^Trim .* on the treated.* \d\d% of the rows"):
        model = DoubleMLIRM(as_data(sample), OLS, Logit(), resampling=FEW).fit()
    kept = np.abs(model.predictions["ml_m"].ravel() - 0.5) < 0.4
    trimmed = DoubleMLIRM(as_data([x[kept], y[kept], d[kept]]), OLS, Logit(), resampling=FEW).fit()
    assert abs(trimmed.coef - 1) < 2 * trimmed.se < abs(model.coef - 1)
    forest = RandomForestRegressor(min_samples_leaf=5)
    DoubleMLIRM(as_data(sample), forest, Logit(), score="ATTE", resampling=FEW).fit()


def test_a_row_that_carries_the_variance_is_named():
    x, y, d, *_ = drawn(awkward_data.confounded, strength=1)
    x[7, 0], d[7], y[7] = -4.5, 1, -1
    with pytest.warns(InferenceWarning, match="^Trim .* row 7 carries"):
        model = DoubleMLIRM(as_data([x, y, d]), OLS, Logit(), resampling=FEW).fit()
    share = float(re.search(r"carries (\d+)%", " ".join(model.stability.notes))[1]) / 100
    assert share == pytest.approx((model.psi[7] ** 2 / (model.psi**2).sum()).item(), abs=0.02)


@pytest.mark.parametrize("binary", [False, True])
def test_stacked_copies_are_named_and_not_called_shrinkage(binary):
    x, y, d, *_ = drawn(awkward_data.stacked_imputations)
    sample, ids = [x, 1.0 * (y > 0) if binary else y, d], np.arange(600) % 200
    learners = OLS, RandomForestClassifier(30, min_samples_leaf=3)
    with pytest.warns(InferenceWarning, match="^Keep the repeated rows.*cluster_cols") as caught:
        DoubleMLIRM(as_data(sample), *learners, resampling=FEW).fit()
    assert "recalibrate" not in str(caught[0].message)
    DoubleMLIRM(as_data(sample, cluster_vars=ids), OLS, Logit(), resampling=FEW).fit()


@given(st.integers(0, 99), st.integers(1, 4), st.sampled_from([0.02, 0.5, None]))
def test_rows_that_only_share_their_covariates_are_no_copies(seed, n_levels, share):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(50 * n_levels, 3))[rng.integers(50 * n_levels, size=400)]
    y = x[:, 0] + rng.normal(size=400) if share is None else 1.0 * (rng.random(400) < share)
    assert not list(repeated_rows([Fit(Output("g"), Nuisance(OLS, x, y))], np.arange(400)))


def test_predictions_that_fall_as_their_own_outcome_rises_get_a_note():
    def notes(learner):
        return " ".join(toys.regress(learner, n_bags=200).stability.notes)

    assert "do not group or rank rows" in notes(DummyRegressor())
    assert "do not group" not in notes(Line())


def test_shrinkage_warns_whatever_the_targets_and_the_final_stage():
    x, y, d, *_ = sample = drawn(awkward_data.linear_confounders)
    settings = replace(FEW, eps=1, n_bags=32, targets=lambda model: model.coef)
    with pytest.warns(InferenceWarning, match="shrunk"):
        model = DoubleMLPLR(as_data(sample), Line(150), Line(150), resampling=settings).fit()
    assert np.isnan(model.stability.recalibration_shift).all()
    forest = CausalForestDML(model_y=Line(150), model_t=Line(150), n_estimators=8, resampling=FEW)
    with pytest.warns(InferenceWarning, match="shrunk"):
        forest.fit(y, d, X=x[:, :1], W=x[:, 1:])
    assert forest.stability_.recalibration_shift[0] > 2
    forest.model_y = forest.model_t = OLS
    assert forest.fit(y, d, X=x[:, :1], W=x[:, 1:]).stability_.recalibration_shift[0] < 0.2


def test_poor_overlap_leads_to_a_stack():
    forests = RandomForestRegressor(min_samples_leaf=5), RandomForestClassifier(min_samples_leaf=5)
    data = as_data(drawn(awkward_data.confounded, strength=2))
    with pytest.warns(InferenceWarning, match="^Stack.*SuperLearnerRegressor.*overlap is poor"):
        DoubleMLIRM(data, *forests, resampling=FEW).fit()
    stack = SuperLearnerRegressor([("forest", forests[0]), ("linear", OLS)])
    DoubleMLIRM(data, stack, Logit(), resampling=FEW).fit()
    DoubleMLIRM(
        as_data(drawn(awkward_data.confounded, strength=0.5)), *forests, resampling=FEW
    ).fit()


def test_the_ridge_leaves_each_row_out_as_scikit_learns_does():
    found = _ridge(X, [X], np.arange(120), Y)[:, 0]
    ridge = RidgeCV(120 * _PENALTIES, store_cv_results=True).fit(scale(X), Y)
    np.testing.assert_allclose((Y - found) ** 2, min(ridge.cv_results_.T, key=sum))


@pytest.mark.parametrize("groups", [None, np.arange(120) // 4])
def test_the_first_stage_f_against_statsmodels(groups):
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    fit = sm.OLS(Y, sm.add_constant(X)).fit(**({"cov_type": "HC0"} if groups is None else robust))
    assert InstrumentResiduals(Y, X, groups=groups).f_statistic() == pytest.approx(fit.fvalue)


def instrumented(name, x, y, d, z):
    data, binary = (
        doubleml.DoubleMLData.from_arrays(x, y, *pair)
        for pair in ((d, z), (1 * (d > 0), 1 * (z[:, 0] > 0)))
    )
    models = {"model_y_xw": OLS, "model_t_xw": OLS, "resampling": FEW}
    return {
        "PLIV": lambda: DoubleMLPLIV(data, OLS, OLS, OLS, resampling=FEW).fit(),
        "partial Z": lambda: DoubleMLPLIV._partialZ(data, OLS, resampling=FEW).fit(),
        "partial XZ": lambda: DoubleMLPLIV._partialXZ(data, OLS, OLS, OLS, resampling=FEW).fit(),
        "IIVM": lambda: DoubleMLIIVM(binary, OLS, Logit(), Logit(), resampling=FEW).fit(),
        "OrthoIV": lambda: OrthoIV(**models, model_z_xw=OLS).fit(y, d, Z=z[:, 0], W=x),
        "DMLIV": lambda: DMLIV(**models, model_t_xwz=OLS).fit(y, d, Z=z, W=x),
    }[name]()


@pytest.mark.parametrize("name", ["PLIV", "partial Z", "partial XZ", "IIVM", "OrthoIV", "DMLIV"])
def test_useless_instruments_warn_and_strong_ones_do_not(name):
    x, y, d, z, _ = drawn(awkward_data.useless_instruments)
    with pytest.warns(InferenceWarning, match="instruments hardly predict .* out of bag"):
        instrumented(name, x, y, d, z[:, :5])
    instrumented(name, x, y + z[:, 0], d + z[:, 0], z[:, :5])


def test_a_learner_that_is_constant_on_half_an_arm():
    data = as_data(drawn(awkward_data.small_arm_with_a_step))
    learners = LGBMRegressor(n_estimators=10, learning_rate=0.5, verbose=-1, n_jobs=1), Logit()
    few = CrossBag(eps_se=3, min_bags=16, random_state=0)
    with pytest.warns(InferenceWarning, match='^Use CrossBag.rho="folds"'):
        narrow = DoubleMLIRM(data, *learners, resampling=few).fit()
    more = DoubleMLIRM(data, *learners, resampling=replace(FEW, n_bags=8, rho="folds")).fit()
    assert more.se < narrow.se / 2
    # That score does not use the treated arm's model.
    DoubleMLIRM(data, *learners, score="ATTE", resampling=few).fit()


def test_a_dummy_for_each_pair_doubles_the_variance():
    data = as_data(drawn(awkward_data.fixed_effects, sizes=[2]))
    with pytest.warns(InferenceWarning, match=r"^Multiply .* by 1\.(3[5-9]|4[01])\. "):
        DoubleMLPLR(data, OLS, OLS, resampling=FEW).fit()
    DoubleMLPLR(
        as_data(drawn(awkward_data.fixed_effects, sizes=[10])), OLS, OLS, resampling=FEW
    ).fit()


def test_two_way_clusters_have_the_small_sample_correction():
    sample = drawn(awkward_data.firms_and_years)
    model = DoubleMLPLR(as_data(sample, cluster_vars=sample.z), OLS, OLS, resampling=FEW).fit()
    psi, slope = model.psi.ravel(), model.psi_deriv.sum()
    se = np.sqrt(sum((np.bincount(way, psi) ** 2).sum() for way in sample.z.T) * 8 / 7) / -slope
    for fitted in (model.fit(), pickle.loads(pickle.dumps(model))):
        coef, p_value = fitted.coef[0], 2 * stats.t.sf(abs(fitted.coef[0]) / se, 7)
        limits = stats.t.interval(0.95, 7, coef, se)
        for summary in (fitted.summary, fitted.construct_framework().summary):
            np.testing.assert_allclose(summary.iloc[0], [coef, se, coef / se, p_value, *limits])
        np.testing.assert_allclose(
            fitted.confint(level=0.9).iloc[0], stats.t.interval(0.9, 7, coef, se)
        )
        assert fitted.p_adjust("bonferroni").pval.item() == pytest.approx(p_value)
        assert fitted.stability.standard_error[0] == pytest.approx(se)
        bounds = fitted.sensitivity_analysis(cf_y=0.0, cf_d=0.0, level=0.975).sensitivity_params[
            "ci"
        ]
        np.testing.assert_allclose(np.ravel([bounds["lower"], bounds["upper"]]), limits)


GROUPS = np.arange(120) // 4


@pytest.mark.parametrize("rho", [0.5, "folds"])
@pytest.mark.parametrize(
    "cv", [list(GroupKFold(5).split(X, groups=GROUPS)), PredefinedSplit(GROUPS % 5)]
)
def test_splits_that_may_hold_groups_are_not_dropped_silently(cv, rho):
    settings, options = replace(FEW, rho=rho), {"model_y": OLS, "model_t": OLS, "cv": cv}
    with pytest.warns(InferenceWarning, match="groups.*splits in cv are not used"):
        est = LinearDML(**options, resampling=settings).fit(Y, D, W=X)
    assert "groups" in est.stability_.notes[-1]
    on_folds = LinearDML(**options).fit(Y, D, W=X).ate()
    crossbag.patch(settings)
    with pytest.warns(UserWarning, match="not cross-bagged.* groups"):
        est = LinearDML(**options).fit(Y, D, W=X)
    assert (est.ate(), est.stability_) == (on_folds, None)


def test_random_splits_and_named_groups_give_no_such_warning():
    options = {"model_y": OLS, "model_t": OLS, "resampling": replace(FEW, rho="folds")}
    assert LinearDML(**options, cv=KFold(3)).fit(Y, D, W=X).stability_
    assert (
        LinearDML(**options, cv=PredefinedSplit(GROUPS % 3))
        .fit(Y, D, W=X, groups=GROUPS)
        .stability_
    )
    with pytest.warns(InferenceWarning, match="groups"):
        LinearDML(**options | {"resampling": FEW}, cv=TimeSeriesSplit()).fit(Y, D, W=X)
