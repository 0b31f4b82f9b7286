"""Recalibration against regressions fitted by other means, the hosts, and real reruns."""

import pickle
from dataclasses import replace

import awkward_data
import doubleml
import econml.dml
import econml_cases
import numpy as np
import pandas as pd
import pytest
from doubleml_cases import ALL_CASES
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit, logit, softmax
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from crossbag import CrossBag, Nuisance, SuperLearnerRegressor, cross_bag
from crossbag.doubleml import DoubleMLIRM, DoubleMLPLIV, DoubleMLPLR
from crossbag.econml import LinearDML
from tests import toys
from tests.toys import D, Line, LineClassifier, X, Y

# These learners shrink on purpose. tests/validity/ checks the warning.
pytestmark = pytest.mark.filterwarnings("ignore:Use CrossBag.recalibrate:crossbag.InferenceWarning")

OFF = CrossBag(n_bags=16, random_state=0)
ON = replace(OFF, recalibrate=True)
WEIGHTS = np.random.default_rng(1).integers(0, 4, len(Y))


def stretched(p, y, slope, train=True, weights=1, groups=None):
    """By hand: stretch around the other units' mean, and match the observed mean."""
    unit, w = np.arange(120) if groups is None else groups, np.ones(120) * train * weights
    others = (unit[:, None] != unit) * w
    result = p + (slope - 1) * (p - others @ y / others.sum(axis=1))
    return result + np.average(y - result, weights=w)


def both(nuisance, **options):
    """The pooled predictions, the recalibrated ones, and the report of the latter."""
    off, on = (
        cross_bag({"g": nuisance}, lambda p: p["g"].mean(), resampling=settings, **options)
        for settings in (OFF, ON)
    )
    assert off.stability.calibration_slopes.keys() == on.stability.calibration_slopes.keys()
    return off.predictions["g"], on.predictions["g"], on.stability


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("groups", [None, np.arange(120) // 3])
def test_a_regression_by_hand(weights, groups):
    train = D == 1
    nuisance = Nuisance(Line(30), X, Y, train=train, sample_weight=weights)
    p, found, report = both(nuisance, groups=groups)
    w = np.ones(train.sum()) if weights is None else weights[train]
    slope = np.polyfit(p[train], Y[train], 1, w=np.sqrt(w))[0]
    assert slope > 1.2
    assert report.calibration_slopes["g"] == pytest.approx(slope)
    expected = stretched(p, Y, slope, train, 1 if weights is None else weights, groups)
    np.testing.assert_allclose(found, expected)


def test_each_outcome_has_its_slope_and_none_falls_below_1():
    y = np.column_stack([Y, np.random.default_rng(0).normal(size=120)])
    p, found, report = both(Nuisance(Line(30), X, y))
    slopes = [np.polyfit(p[:, j], y[:, j], 1)[0] for j in (0, 1)]
    assert slopes[1] < 1 < slopes[0]
    assert report.calibration_slopes["g"] == pytest.approx(slopes)
    np.testing.assert_allclose(found[:, 1], stretched(p[:, 1], y[:, 1], 1))
    np.testing.assert_allclose(found[:, 0], stretched(p[:, 0], Y, slopes[0]))


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_a_probability_against_scikit_learns_logit(weights):
    p, found, report = both(Nuisance(LogisticRegression(C=0.03), X, D, sample_weight=weights))
    oracle = LogisticRegression(C=1e12, tol=1e-10).fit(logit(p)[:, None], D, weights)
    slope = oracle.coef_.item()
    assert slope > 1.2
    assert report.calibration_slopes["g"] == pytest.approx(slope, rel=1e-4)
    others = (1 - np.eye(120)) * (1 if weights is None else weights)
    slope, centres = report.calibration_slopes["g"], logit(others @ D / others.sum(axis=1))
    assert np.ptp(logit(found) - slope * logit(p) + (slope - 1) * centres) < 1e-9
    assert np.average(found, weights=weights) == pytest.approx(np.average(D, weights=weights))


def test_several_classes_against_a_general_optimiser():
    labels = np.array(["a", "b", "c"])[codes := np.digitize(Y, [0, 1.2])]
    p, found, report = both(Nuisance(LogisticRegression(C=0.03), X, labels), strata=codes)

    def loss(at):
        return -np.log(softmax(at[0] * np.log(p) + [0, *at[1:]], axis=1)[range(120), codes]).sum()

    slope = minimize(loss, [1, 0, 0]).x[0]
    assert report.calibration_slopes["g"] == pytest.approx(slope, rel=1e-4)
    np.testing.assert_allclose(found.mean(axis=0), np.bincount(codes) / 120)
    odds = np.log(found[:, 1:] / found[:, :1]) - slope * np.log(p[:, 1:] / p[:, :1])
    assert np.ptp(odds, axis=0).max() < 1e-3


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_counterfactual_tables_use_each_rows_own(container):
    seen, *tables = (container(np.column_stack([X, d])) for d in (D, 0 * D, 0 * D + 1))
    p, found, _ = both(Nuisance(Line(40), seen, Y, predict_on=tables))
    own = p[range(120), D]
    slope = np.polyfit(own, Y, 1)[0]
    np.testing.assert_allclose(
        found, stretched(own, Y, slope)[:, None] + slope * (p - own[:, None])
    )


def test_a_stack_is_recalibrated_after_it_is_combined():
    stack = SuperLearnerRegressor([("a", Line(40)), ("b", Line(400))])
    p, found, report = both(Nuisance(stack, X, Y))
    assert list(report.calibration_slopes) == ["g"]
    np.testing.assert_allclose(found, stretched(p, Y, np.polyfit(p, Y, 1)[0]))


def test_what_cannot_be_measured_is_left_alone_with_a_note():
    p, found, report = both(Nuisance(Line(40), X, Y, predict_on=X + 1))
    np.testing.assert_array_equal(found, p)
    assert "Not recalibrated: 'g' (no predictions at" in " ".join(report.notes)
    model = ALL_CASES["PLR IV-type"].build(learners=toys.fast_learners(), resampling=ON).fit()
    assert "'ml_g' (part of a chain" in " ".join(model.stability.notes)
    assert set(model.stability.calibration_slopes) == {"ml_l", "ml_m"}


@pytest.mark.parametrize(("learner", "y"), [(DummyRegressor(), Y), (DummyClassifier(), D)])
def test_a_constant_stays_a_constant(learner, y):
    p, found, _ = both(Nuisance(learner, X, y), strata=D)
    assert np.ptp(found - p) < 1e-12


def test_a_steep_slope_is_held_and_not_carried_far():
    x = X.copy()
    x[0, 0], train = 1e6, np.arange(120) > 0
    p, found, report = both(Nuisance(Line(1500), x, 9 * X[:, 0], train=train))
    assert report.calibration_slopes["g"] > np.sqrt(119)
    expected = stretched(p, 9 * X[:, 0], np.sqrt(119), train)
    np.testing.assert_allclose(found[train], expected[train])
    assert abs(found[0] - p[0]) < 2 * np.ptp(9 * X[:, 0])
    assert "nearly constant" in " ".join(report.notes)


@given(st.integers(0, 99), st.floats(0.05, 0.5), st.floats(0, 30), st.booleans())
def test_probabilities_stay_probabilities_with_the_observed_mean(seed, share, strength, regresses):
    rng = np.random.default_rng(seed)
    y = 1 * (rng.random(120) < expit(logit(share) + strength * X[:, 0]))
    learner = Line(200) if regresses else LineClassifier()
    p, found, _ = both(Nuisance(learner, X, y))
    assert ((np.minimum(p, 0) <= found) & (found <= np.maximum(p, 1))).all()
    assert found.mean() == pytest.approx(y.mean(), abs=0.01)


@toys.DOUBTFUL
def test_doubleml_stores_and_scores_the_recalibrated_predictions():
    data, learners = (
        doubleml.DoubleMLData.from_arrays(X, Y, D),
        (Line(30), LogisticRegression(C=0.03)),
    )
    off, on = (DoubleMLIRM(data, *learners, resampling=each).fit() for each in (OFF, ON))
    shift = abs(on.coef - off.coef) / off.se
    assert shift > 0.3
    for model in (off, on):
        assert model.stability.recalibration_shift == pytest.approx(shift)
    given = {"d": {name: values[:, :, 0] for name, values in on.predictions.items()}}
    host = doubleml.DoubleMLIRM(data, *learners).fit(external_predictions=given)
    np.testing.assert_allclose([on.coef, on.se], [host.coef, host.se])
    bounds = (model.sensitivity_analysis().sensitivity_params["theta"] for model in (on, host))
    assert next(bounds)["lower"] == pytest.approx(next(bounds)["lower"])
    assert pickle.loads(pickle.dumps(on)).stability == on.stability
    assert "recalibrated" in str(on.stability)


def test_econml_fits_its_effects_to_the_recalibrated_residuals():
    t = X[:, 0] + D
    off, on = (
        LinearDML(model_y=Line(40), model_t=Line(40), resampling=settings).fit(
            Y, t, X=X, cache_values=True
        )
        for settings in (OFF, ON)
    )
    expected = []
    for target, residual in zip((Y, t), off.residuals_[:2], strict=True):
        p = target - residual
        expected.append(target - stretched(p, target, np.polyfit(p, target, 1)[0]))
    np.testing.assert_allclose(on.residuals_[:2], expected)
    zero = DummyRegressor(strategy="constant", constant=0)
    host = econml.dml.LinearDML(model_y=zero, model_t=zero).fit(*expected, X=X)
    np.testing.assert_allclose(on.effect(X), host.effect(X))


@pytest.mark.parametrize("name", ["PLIV", "IIVM", "APOS", "DIDMulti", "PQ", "SSM", "LPLR"])
def test_doubleml_agrees_with_the_quick_score(name):
    """The fit itself raises if they differ."""
    learners = {"r": Line(60), "c": LineClassifier()}
    model = ALL_CASES[name].build(learners=learners, resampling=ON).fit()
    np.testing.assert_allclose(model.stability.estimate, model.coef, atol=1e-4)
    assert np.isfinite(model.stability.recalibration_shift).all()


@pytest.mark.parametrize("name", ["LinearDRLearner", "OrthoIV", "CausalForestDML", "DynamicDML"])
def test_econml_reports_slopes_and_shifts(name):
    learners = {"r": Line(60), "c": LineClassifier()}
    report = econml_cases.ALL_CASES[name].fit(learners=learners, resampling=ON).stability_
    assert np.nanmax(np.hstack(list(report.calibration_slopes.values()))) > 1
    assert (report.recalibration_shift > 0).all()


def test_a_checkpoint_serves_with_the_option_on_or_off(tmp_path, bags):
    data, path = doubleml.DoubleMLData.from_arrays(X, Y, D), tmp_path / "run.crossbag"
    fresh = [DoubleMLPLR(data, Line(40), Line(40), resampling=each).fit() for each in (OFF, ON)]
    bags.clear()
    for expected in (*fresh, fresh[0]):
        settings = replace(expected.resampling, checkpoint=path)
        found = DoubleMLPLR(data, Line(40), Line(40), resampling=settings).fit()
        assert (found.coef, found.stability.seed_se) == (expected.coef, expected.stability.seed_se)
    assert len(bags) == 16


def test_the_seed_error_with_the_slopes_noise_is_the_spread_over_reruns(bags_only):
    nuisances = {"g": Nuisance(Line(60), X, Y)}
    runs = [
        cross_bag(nuisances, lambda p: np.mean(p["g"] * X[:, 0]), resampling=settings)
        for settings in (replace(ON, n_bags=32, random_state=seed) for seed in range(60))
    ]
    reported = np.sqrt(np.mean([run.stability.seed_se**2 for run in runs]))
    # The standard deviation of 60 runs has a relative error of 1 / sqrt(2 * 59).
    assert reported / np.std([run.estimate for run in runs], ddof=1) == pytest.approx(1, abs=0.28)


def test_a_strong_randomised_effect_is_not_inflated():
    """Stretching around the overall mean would add theta (b - 1) / n, here a standard error."""
    errors = []
    for seed in range(12):
        x, y, d, _, truth = awkward_data.strong_randomised_effect(np.random.default_rng(seed))
        data = doubleml.DoubleMLData.from_arrays(x, y, d)
        model = DoubleMLPLR(data, Line(), Line(), resampling=replace(ON, n_bags=32)).fit()
        errors.append((model.coef[0] - truth) / model.se[0])
    assert abs(np.mean(errors)) < 2 / np.sqrt(12)


def test_counts_stay_positive_and_come_closer_to_their_true_means():
    mean = np.exp(X[:, 0])
    y = 1.0 * np.random.default_rng(0).poisson(mean)
    p, found, _ = both(Nuisance(PoissonRegressor(), X, y))
    assert stretched(p, y, np.polyfit(p, y, 1)[0]).min() < 0 < found.min()
    assert found.mean() == pytest.approx(y.mean(), rel=1e-3)
    assert np.std(np.log(found / mean)) < 0.6 * np.std(np.log(p / mean))


def test_a_known_propensity_is_used_as_given():
    p, found, report = both(Nuisance(toys.FixedClassifier(), X, D))
    np.testing.assert_array_equal(found, p)
    assert "'g' (the same in every bag)" in " ".join(report.notes)


def test_nuisances_that_the_score_pairs_are_treated_alike():
    x, y, d, z, truth = awkward_data.instrument_and_control(np.random.default_rng(0))
    data, learners = doubleml.DoubleMLData.from_arrays(x, y, d, z), [Line(300)] * 3
    model = DoubleMLPLIV._partialXZ(data, *learners, resampling=ON).fit()
    assert set(model.stability.calibration_slopes) == {"ml_l", "ml_m", "ml_r"}
    assert abs(model.coef[0] - truth) < 2 * model.se[0]
    given = {"d": {"ml_m": 0.3 * X[:, :1]}}
    on, off = (
        DoubleMLPLR(
            doubleml.DoubleMLData.from_arrays(X, Y, D), Line(90), Line(), resampling=each
        ).fit(external_predictions=given)
        for each in (ON, OFF)
    )
    assert on.coef == off.coef
    assert "pairs it with the external ml_m" in " ".join(on.stability.notes)
