"""Rare levels, outliers and rare outcomes: a bag gets the rows that it needs, and loses none."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from doubleml import DoubleMLData
from doubleml_cases import CASES, X_COLS, frame, panel
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from crossbag import CrossBag, Nuisance, StabilityWarning, cross_bag, seed_audit
from crossbag.bags._rare_sets import in_covariates
from crossbag.doubleml import DoubleMLIRM, DoubleMLPLR
from crossbag.econml import LinearDML, LinearDRIV
from tests import toys
from tests.toys import Line, LineClassifier

DF = frame(400)
SEEDS = pytest.mark.parametrize("seed", range(3))


def found(X):
    sets = in_covariates(X, np.arange(len(X)), None, "dummies", 100)
    return [set(item.rows.tolist()) for item in sets]


@given(st.integers(0, 1000), st.integers(2, 12), st.sampled_from([99, -999, np.nan]), st.booleans())
def test_coded_rows_are_found(seed, count, code, is_dummy):
    rng = np.random.default_rng(seed)
    X, rows = rng.normal(size=(400, 2)), rng.choice(400, count, replace=False)
    X[:, 0] = X[:, 0] > 1 if is_dummy else X[:, 0]
    X[rows, 0] = code
    assert set(rows.tolist()) in found(X)


@given(st.integers(0, 1000), st.integers(50, 3000))
def test_normal_data_has_no_rare_sets(seed, n_rows):
    assert found(np.random.default_rng(seed).normal(size=(n_rows, 5))) == []


def test_the_level_that_dummies_leave_out_is_found():
    level = np.where(np.arange(400) < 5, 0, 1 + np.arange(400) % 3)
    assert set(range(5)) in found(np.column_stack([DF.x0, level[:, None] == [1, 2, 3]]))


def plr(df, learners, **settings):
    data = DoubleMLData(df, "y", "dose", X_COLS)
    options = {"score": "IV-type"} if len(learners) == 3 else {}
    return DoubleMLPLR(data, *learners, **options, resampling=CrossBag(**settings)).fit()


@pytest.mark.parametrize("count", [2, 7])
def test_claims_hold_with_a_missing_value_code(count):
    df = DF.assign(x0=np.where(DF.index < count, 99, DF.x0))
    reports = []

    def fit(seed):
        reports.append(plr(df, [Line(), Line()], eps=0.01, delta=0.05).stability)
        return reports[-1].estimate

    assert seed_audit(fit, 24).delta_hat_interval(0.01)[0] <= 0.05
    assert all(report.converged for report in reports)


def test_an_extreme_prediction_is_the_learners_own():
    features = np.where(np.arange(120)[:, None] == 0, 1e4, toys.X)
    nuisance = Nuisance(
        LinearRegression(), features, features @ [1, 2, 3], train=features[:, 0] < 9
    )
    result = cross_bag({"g": nuisance}, lambda p: p["g"][0], resampling=CrossBag(1))
    assert result.estimate == pytest.approx(6e4)
    assert result.stability.notes == ()


@SEEDS
@toys.DOUBTFUL
def test_one_coded_row_costs_the_claim_and_is_named(seed):
    df = DF.assign(x0=np.where(DF.index == 7, -999, DF.x0))
    with pytest.warns(StabilityWarning, match=r"rows \(at 7\)"):
        report = plr(df, [Line()] * 2, random_state=seed, max_bags=500).stability
    assert (report.converged, report.noisy_rows) == (False, (7,))


def drawn(nuisance, bags, **settings):
    bags.clear()
    resampling = CrossBag(n_bags=64, random_state=0, **settings)
    report = cross_bag({"g": nuisance}, lambda p: 0.0, resampling=resampling).stability
    return np.array([bag.in_bag for bag in bags]), report


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_bag_gains_one_row_of_each_level_that_it_lacks_and_no_other(size, bags):
    X = np.arange(120)[:, None] // size == np.arange(120 // size)
    nuisance = Nuisance(toys.Fixed(), X, toys.Y)
    (plain, _), (ours, report) = (drawn(nuisance, bags, top_up=on) for on in (False, True))
    assert (plain.sum(axis=1) == 60).all()
    assert (ours >= plain).all()
    np.testing.assert_array_equal(1 * ours @ X, np.maximum(1 * plain @ X, 1))
    assert ("topped up" in str(report)) == (size < 5)


class NeedsEvents(Line):
    def fit(self, X, y):
        if np.count_nonzero(y) < self.penalty:
            raise ValueError("too few events")
        return super().fit(X, y)


@pytest.mark.parametrize("need", [0, 1, 3])
def test_rare_outcomes_are_added_only_as_far_as_the_learner_needs(need, bags):
    y = np.where(np.arange(120) < 5, toys.Y, 0)
    plain = drawn(Nuisance(Line(), toys.X, y), bags, top_up=False)[0]
    ours = drawn(Nuisance(NeedsEvents(need), toys.X, y), bags)[0]
    np.testing.assert_array_equal(ours[:, 5:], plain[:, 5:])
    np.testing.assert_array_equal(ours[:, :5].sum(1), np.maximum(plain[:, :5].sum(1), need))


@SEEDS
@pytest.mark.parametrize("n_learners", [2, 3])
def test_a_poisson_regression_on_five_nonzero_outcomes(seed, n_learners):
    df = DF.assign(y=(1.0 + DF.index) * (DF.index < 5))
    learners = HistGradientBoostingRegressor(loss="poisson", max_iter=1), Line(), Line()
    model = plr(df, learners[:n_learners], n_bags=48, random_state=seed)
    expected = np.linalg.lstsq(df[["dose", *X_COLS]].assign(one=1), df.y)[0][0]
    assert model.coef[0] == pytest.approx(expected, abs=model.se[0])


def test_a_learner_gets_as_many_rows_as_it_has_neighbours(bags):
    toys.regress(make_pipeline(KNeighborsRegressor(63)), eps=1, n_bags=24)
    assert {bag.in_bag.sum() for bag in bags} == {63}


def test_a_time_series_split_sees_the_rows_in_their_order():
    class InOrder(Line):
        def __init__(self, cv):
            self.cv, self.penalty = cv, 1.0

        def fit(self, X, y):
            assert (np.diff(X[:, 0]) > 0).all()
            return super().fit(X, y)

    features = np.sort(toys.X, axis=0)
    report = toys.regress(make_pipeline(InOrder(TimeSeriesSplit())), features=features, eps=1)
    assert "that order counts as data" in " ".join(report.stability.notes)
    with pytest.raises(RuntimeError, match="AssertionError"):
        toys.regress(InOrder(KFold()), features=features, eps=1)


def test_an_extrapolation_that_was_asked_for_is_left_alone():
    nuisance = Nuisance(LinearRegression(), toys.X, toys.X[:, 0], predict_on=toys.X + 100)
    result = cross_bag({"g": nuisance}, lambda p: p["g"].mean(), resampling=CrossBag(1))
    assert result.estimate == pytest.approx(toys.X[:, 0].mean() + 100)


def encoded(last):
    encoder = make_column_transformer(
        (OneHotEncoder(sparse_output=False), [0]), remainder="passthrough"
    )
    return make_pipeline(encoder, last)


def with_level(count):
    return DF.assign(x0=np.where(DF.index < count, 9, DF.index % 3))


@SEEDS
@pytest.mark.parametrize("n_learners", [2, 3])
def test_a_level_on_four_rows_with_a_strict_encoder(seed, n_learners):
    model = plr(with_level(4), [encoded(Line())] * n_learners, n_bags=32, random_state=seed)
    assert model.coef[0] == pytest.approx(plr(with_level(0), [Line()] * 2).coef[0], abs=model.se[0])


@pytest.mark.parametrize("count", [2, 4])
def test_the_same_in_econml(count):
    df, learner, settings = with_level(count), encoded(Line()), CrossBag(n_bags=16, random_state=0)
    est = LinearDML(model_y=learner, model_t=learner, resampling=settings)
    assert np.isfinite(est.fit(df.y, df.dose, W=df[X_COLS]).ate())
    learners = dict.fromkeys(("model_y_xw", "model_t_xw", "model_z_xw", "model_tz_xw"), learner)
    est = LinearDRIV(**learners, resampling=settings)
    assert np.isfinite(est.fit(df.y, df.dose, Z=df.z1, W=df[X_COLS]).ate())


def test_a_level_that_no_bag_can_serve_is_named_before_any_fit():
    df, learner = with_level(1), encoded(toys.Untouchable())
    with pytest.raises(ValueError, match="Level 9 of 'x0' has 1 row"):
        plr(df, [learner] * 2)
    with pytest.raises(ValueError, match="Level 9 of column 0 has 1 row"):
        LinearDML(model_y=learner, resampling=CrossBag()).fit(df.y, df.dose, W=df[X_COLS])


class Logit(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.classes_, self.result_ = np.unique(y), sm.Logit(y, sm.add_constant(X)).fit(disp=0)
        return self

    def predict_proba(self, X):
        p = self.result_.predict(sm.add_constant(X))
        return np.column_stack([1 - p, p])


@SEEDS
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_dummy_on_six_rows_with_an_unpenalised_logit(seed, bags):
    data = DoubleMLData(DF.assign(x2=1.0 * (DF.index < 6)), "y", "d", X_COLS)
    DoubleMLIRM(data, Line(), Logit(), resampling=CrossBag(n_bags=64, random_state=seed)).fit()
    assert min(bag.in_bag[:6].sum() for bag in bags) >= 1


@pytest.mark.parametrize(("count", "folds"), [(10, 3), (7, 5)])
def test_a_few_events_with_inner_folds(bags, count, folds):
    events = np.flatnonzero(DF.d)[:count]
    df = DF.assign(y=1.0 * np.where(DF.d, DF.index.isin(events), DF.y > 0))
    learner = CalibratedClassifierCV(LineClassifier(), cv=folds)
    settings = CrossBag(n_bags=24, random_state=0)
    DoubleMLIRM(
        DoubleMLData(df, "y", "d", X_COLS), learner, LineClassifier(), resampling=settings
    ).fit()
    assert min(bag.in_bag[events].sum() for bag in bags) == folds


@SEEDS
@pytest.mark.filterwarnings("ignore:The proportion|Propensity|A bag is too small")
def test_a_small_cohort_that_misses_a_wave(seed):
    df = panel().data.copy()
    df["cohort"] = np.where(df.id < 6, 2, np.where(df.cohort == 2, np.inf, df.cohort))
    data = type(panel())(df[(df.id >= 3) | (df.t != 1)], "y", "cohort", "t", "id", x_cols=X_COLS)
    settings = CrossBag(n_bags=64, random_state=seed)
    model = CASES["DIDMulti"].build(None, toys.fast_learners(), data, resampling=settings)
    assert np.isfinite(model.fit().coef).all()


def test_hundreds_of_dummies(bags):
    rng = np.random.default_rng(0)
    X = np.hstack([rng.permutation(900)[:, None] % k == np.arange(k) for k in (300, 150)])
    nuisance = Nuisance(toys.Fixed(), X, rng.normal(size=900))
    cross_bag({"g": nuisance}, lambda p: p["g"].mean(), resampling=CrossBag(n_bags=32))
    assert all(X[bag.in_bag].any(axis=0).all() and bag.in_bag.sum() < 520 for bag in bags)


@pytest.mark.parametrize("strata", ["level", ["level"], DF.level, DF[["level"]], list(DF.level)])
def test_further_strata(strata, bags):
    plr(DF, [Line()] * 2, n_bags=16, strata=strata)
    assert {tuple(DF.level[bag.in_bag].value_counts(sort=False).sort_index()) for bag in bags} == {
        tuple(DF.level.value_counts().sort_index() // 2)
    }


@pytest.mark.parametrize(
    ("strata", "message"),
    [("nope", "no column 'nope'"), ([1, 2], "400 rows"), (DF.index == 3, "level True has 1 row")],
)
def test_bad_strata_are_named_before_any_fit(strata, message):
    with pytest.raises(ValueError, match=message):
        plr(DF, [toys.Untouchable()] * 2, strata=strata)


def test_a_panel_takes_one_label_per_row_of_its_frame(bags):
    data = panel()
    settings = CrossBag(n_bags=16, strata=data.data.id < 60)
    CASES["DIDMulti"].build(None, toys.fast_learners(), data, resampling=settings).fit()
    assert len({bag.in_bag[:60].sum() for bag in bags}) == 1


class NeedsRows(Line):
    def fit(self, X, y):
        if len(y) < self.penalty:
            raise ValueError("too few rows")
        return super().fit(X, y)


def test_a_failure_advises_a_larger_bag_only_where_that_can_help():
    with pytest.raises(RuntimeError, match=r"60 of its 120 training rows.*raise rho"):
        toys.regress(NeedsRows(70), eps=1)
    with pytest.raises(RuntimeError, match="fails on the whole data too") as caught:
        toys.regress(NeedsRows(200), eps=1)
    assert "rho" not in str(caught.value)


@toys.DOUBTFUL
def test_a_bag_that_is_too_small_is_named():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(400, 20))).add_prefix("x").assign(d=1.0 * (DF.index < 40))
    data, settings = DoubleMLData(df, "x0", "d"), CrossBag(n_bags=64, random_state=0)
    with pytest.warns(UserWarning, match="too small for learner 'ml_g1'.*Raise rho"):
        DoubleMLIRM(data, LinearRegression(), LineClassifier(), resampling=settings).fit()
