"""``DRTester``, against EconML's own, a plain loop, and the spread over reruns."""

import copy
import inspect
import pickle
from dataclasses import replace

import econml.validate
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.model_selection import PredefinedSplit

import crossbag
from crossbag import CrossBag, InferenceWarning, StabilityWarning, SuperLearnerRegressor
from crossbag.econml import DRTester
from tests import toys

Stock = econml.validate.DRTester
FEW = CrossBag(n_bags=16, random_state=0)


class Cate:
    """A fitted CATE model that reads one column, and counts its calls."""

    def __init__(self, column=0):
        self.column, self.calls = column, 0

    def effect(self, X, T0, T1):
        self.calls += 1
        return T1 * np.asarray(X)[:, self.column]


def sample(n_rows, seed, n_levels=2):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 3))
    D = np.argsort(np.argsort(X[:, 1] + 3 * rng.normal(size=n_rows))) * n_levels // n_rows
    return X, D, D * X[:, 0] + X[:, 1] + rng.normal(size=n_rows)


VAL, TRAIN = sample(90, 0), sample(120, 1)


def build(cls=DRTester, **given):
    models = {"model_regression": toys.Line(), "model_propensity": toys.LineClassifier()}
    return cls(**(models | {"cate": Cate()} | given))


def by_a_plain_loop(X, D, y, in_bags):
    """The predicted outcomes and propensities, averaged over the bags that left each row out."""
    sums = 0
    for inside in in_bags:
        arms = (inside & (level == D) for level in np.unique(D))
        outcomes = np.column_stack([toys.Line().fit(X[a], y[a]).predict(X) for a in arms])
        chances = toys.LineClassifier().fit(X[inside], D[inside]).predict_proba(X)
        sums += np.array([outcomes, chances]) * ~inside[:, None]
    return sums / (~np.array(in_bags)).sum(axis=0)[:, None]


@pytest.mark.parametrize("n_levels", [2, 3])
def test_one_sample_gives_the_hosts_numbers_on_a_plain_loops_predictions(n_levels, bags):
    data = sample(90, 0, n_levels)
    ours, stock = build(resampling=FEW).fit_nuisance(*data), build(Stock)
    stock.fit_nuisance_cv = lambda *given: by_a_plain_loop(*given, [b.in_bag for b in bags])
    blp = stock.fit_nuisance(*data).evaluate_blp(data[0])
    np.testing.assert_allclose(ours.dr_val_, stock.dr_val_, atol=1e-9)
    np.testing.assert_allclose(ours.evaluate_blp(data[0]).params, blp.params)
    report = ours.stability_
    np.testing.assert_allclose(report.estimate, [*stock.ate_val, *blp.params])
    np.testing.assert_allclose(
        report.standard_error, [*stock.dr_val_.std(axis=0) / np.sqrt(90), *blp.errs]
    )
    assert report.names[-1] == f"BLP slope, treatment {n_levels - 1}"
    assert "does not cover" in report.notes[0]


@settings(max_examples=4)
@given(st.integers(60, 90), st.integers(30, 90), st.integers(2, 4), st.floats(0.4, 0.8))
def test_two_samples_give_the_hosts_own_results_if_no_learner_is_random(n_val, n_train, k, rho):
    val, train = sample(n_val, 2, k), sample(n_train, 3, k)
    ours = build(resampling=CrossBag(rho=rho, random_state=0)).fit_nuisance(*val, *train)
    np.testing.assert_allclose(ours.dr_val_, build(Stock).fit_nuisance(*val, *train).dr_val_)
    assert ours.stability_.converged


def test_the_training_sample_is_cross_bagged_by_itself(bags):
    ours, stock = build(resampling=FEW).fit_nuisance(*VAL, *TRAIN), build(Stock)
    assert not any(bag.in_bag[:90].any() for bag in bags)
    stock.fit_nuisance_cv = lambda *given: by_a_plain_loop(*given, [b.in_bag[90:] for b in bags])
    np.testing.assert_allclose(ours.dr_train_, stock.fit_nuisance(*VAL, *TRAIN).dr_train_)
    tables = (
        each.evaluate_all(VAL[0], TRAIN[0], n_bootstrap=5).summary() for each in (ours, stock)
    )
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("train", [(), TRAIN], ids=["one sample", "two samples"])
def test_no_held_out_outcome_reaches_a_bags_predictions(train, bags):
    X, D, y = VAL
    build(resampling=FEW).fit_nuisance(X, D, y, *train)
    build(resampling=FEW).fit_nuisance(X, D, y + 100 * bags[0].out_of_bag[:90], *train)
    first, again = (bag.predictions for bag in bags if bag.index == 0)
    np.testing.assert_equal(again, first)


def test_the_reported_seed_error_is_the_spread_over_reruns(bags_only):
    def fit(seed):
        resampling = CrossBag(n_bags=16, random_state=seed)
        tester = build(model_regression=toys.Noisy(random_state=1), resampling=resampling)
        return tester.fit_nuisance(*VAL, *TRAIN).stability_

    reports = [fit(seed) for seed in range(25)]
    real = np.std([each.estimate for each in reports], axis=0, ddof=1)
    reported = np.sqrt(np.mean([each.seed_se**2 for each in reports], axis=0))
    # The log of a standard deviation of 25 values has a standard error of 1 / sqrt(48).
    assert np.abs(np.log(reported / real)).max() < 3 / np.sqrt(48)


def test_the_bootstrap_is_seeded_by_the_run_and_leaves_the_global_generator_alone():
    def band(seed, global_seed):
        np.random.seed(global_seed)
        tester = build(resampling=CrossBag(n_bags=16, random_state=seed))
        result = tester.fit_nuisance(*VAL, *TRAIN).evaluate_all(VAL[0], TRAIN[0], n_bootstrap=20)
        assert np.random.random() == np.random.RandomState(global_seed).random()
        return result.qini.curves[1].uniform_critical_value[0]

    assert band(0, 1) == band(0, 2) != pytest.approx(band(1, 1))


def test_without_resampling_it_is_the_host():
    def curve(cls):
        np.random.seed(0)
        tester = build(cls).fit_nuisance(*VAL, *TRAIN)
        return tester.dr_train_, tester.evaluate_uplift(VAL[0], TRAIN[0]).curves[1].to_numpy()

    np.testing.assert_equal(curve(DRTester), curve(Stock))
    for name in ("fit_nuisance", "fit_nuisance_cv", "evaluate_blp", "evaluate_uplift"):
        assert str(inspect.signature(getattr(DRTester, name))) == str(
            inspect.signature(getattr(Stock, name))
        )


def test_a_slope_that_was_no_target_is_not_passed_off_as_stable():
    tester = build(resampling=CrossBag(eps_se=1, random_state=0)).fit_nuisance(*VAL)
    with pytest.warns(StabilityWarning, match="does not cover this BLP slope"):
        other = tester.evaluate_blp(VAL[0][:, ::-1])
    assert other.params[0] != pytest.approx(tester.stability_.estimate[1])


@pytest.mark.parametrize("cate", [None, Cate(column=3)], ids=["given later", "other features"])
def test_a_cate_that_cannot_predict_at_xval_leaves_the_average_effect(cate):
    tester = build(cate=cate, resampling=CrossBag(eps_se=1, random_state=0)).fit_nuisance(*VAL)
    assert tester.stability_.names == ("average effect, treatment 1",)
    assert "Nor does it cover a BLP slope" in tester.stability_.notes[1]
    tester.cate = Cate()
    with pytest.warns(StabilityWarning, match="does not cover this BLP slope"):
        tester.evaluate_blp(VAL[0])


def test_a_callable_gets_the_tester_and_the_cate_model_predicts_once():
    def qini(tester):
        return tester.evaluate_uplift(VAL[0], TRAIN[0], np.array([25, 50, 75]), "qini", 2)

    tester = build(
        model_regression=toys.Noisy(), resampling=CrossBag(eps_se=2, targets=qini, random_state=0)
    )
    tester.fit_nuisance(*VAL, *TRAIN)
    assert tester.cate.calls == 2
    np.testing.assert_allclose(tester.stability_.estimate, qini(tester).params)
    np.testing.assert_allclose(tester.stability_.standard_error, qini(tester).errs)
    assert tester.stability_.names == ("uplift, treatment 1",)


@pytest.mark.parametrize(
    ("targets", "message"), [("effects", "fits no effects"), (lambda t: t.ate_val, "needs eps")]
)
def test_targets_that_cannot_be_met_are_refused_before_any_bag(targets, message, bags):
    with pytest.raises(ValueError, match=message):
        build(resampling=CrossBag(targets=targets)).fit_nuisance(*VAL)
    assert not bags


def test_forests_super_learners_and_frames():
    stack = SuperLearnerRegressor([("a", toys.Line()), ("b", toys.Line(50))])
    forest = RandomForestRegressor(16, min_samples_leaf=5)
    frames = [(pd.DataFrame if v.ndim == 2 else pd.Series)(v) for v in (*VAL, *TRAIN)]
    for learner in (stack, forest):
        models = {"model_regression": learner, "model_propensity": RandomForestClassifier(16)}
        ours = build(**models, resampling=FEW).fit_nuisance(*frames)
        # Any sound learners give nearly the same doubly robust outcomes on these data.
        stock = build(Stock).fit_nuisance(*VAL, *TRAIN)
        assert np.corrcoef(ours.dr_val_.T, stock.dr_val_.T)[0, 1] > 0.7
        assert not hasattr(learner, "n_features_in_")


def test_fold_settings():
    assert build(cv=FEW).resampling is FEW
    folds = CrossBag(n_bags=16, rho="folds")
    assert build(cv=4, resampling=folds).fit_nuisance(*VAL).stability_.rho == 0.75
    with pytest.warns(UserWarning, match="cv=4 is not used"):
        tester = build(cv=4, resampling=FEW).fit_nuisance(*VAL)
    with pytest.warns(UserWarning, match="not fit_nuisance_cv"):
        tester.fit_nuisance_cv(*VAL)


def test_the_users_own_splits_are_not_dropped_silently():
    splits = PredefinedSplit(np.arange(90) % 3)
    with pytest.warns(InferenceWarning, match="takes no groups"):
        build(cv=splits, resampling=FEW).fit_nuisance(*VAL)
    with crossbag.patch(FEW), pytest.warns(UserWarning, match="DRTester is not cross-bagged"):
        tester = build(Stock, cv=splits).fit_nuisance(*VAL)
    np.testing.assert_array_equal(
        tester.dr_val_, build(Stock, cv=splits).fit_nuisance(*VAL).dr_val_
    )


def test_recalibration_reaches_only_the_sample_that_is_bagged():
    def fits(*samples):
        for each in (FEW, replace(FEW, recalibrate=True)):
            yield build(model_regression=toys.Line(200), resampling=each).fit_nuisance(*samples)

    plain, recalibrated = fits(*VAL)
    moved = np.abs(recalibrated.stability_.estimate - plain.stability_.estimate)
    assert moved.all()
    np.testing.assert_allclose(
        plain.stability_.recalibration_shift, moved / plain.stability_.standard_error
    )
    plain, recalibrated = fits(*VAL, *TRAIN)
    np.testing.assert_array_equal(plain.dr_val_, recalibrated.dr_val_)
    assert not np.allclose(plain.dr_train_, recalibrated.dr_train_)


def test_further_strata_label_the_sample_that_is_bagged(bags):
    labels = np.arange(120) < 12
    resampling = CrossBag(n_bags=16, strata=labels, random_state=0)
    build(resampling=resampling).fit_nuisance(*VAL, *TRAIN)
    assert len({bag.in_bag[90:][labels].sum() for bag in bags}) == 1


def test_a_checkpoint_resumes_only_on_the_same_validation_rows(tmp_path):
    def fit(n_bags, X=VAL[0], **others):
        resampling = CrossBag(n_bags=n_bags, random_state=0, **others)
        tester = build(model_regression=toys.Noisy(), resampling=resampling)
        return tester.fit_nuisance(X, *VAL[1:], *TRAIN).dr_val_

    fit(16, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(fit(20, checkpoint=tmp_path / "run"), fit(20))
    with pytest.raises(ValueError, match="made with other"):
        fit(20, VAL[0] + 1, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((VAL[0], 2 * VAL[1] - 1, VAL[2]), r"Dval has \[-1, 1\]"),
        ((VAL[0], 1.0 * VAL[1], VAL[2]), "needs the integers"),
        ((*VAL[:2], VAL[2][:, None]), "yval vectors"),
        ((*VAL, *sample(60, 0, 3)), "training sample has 3 and 3"),
        ((*VAL[:2], np.full(90, np.nan)), "NaN|missing"),
    ],
)
def test_bad_input_is_named_and_leaves_the_tester_as_it_was(arguments, message):
    tester = build(resampling=FEW).fit_nuisance(*VAL)
    before = dict(vars(tester))
    with pytest.raises(ValueError, match=message):
        tester.fit_nuisance(*arguments)
    assert vars(tester).keys() == before.keys()
    assert all(vars(tester)[name] is value for name, value in before.items())


def test_a_subclass_with_its_own_cross_fitting_is_refused():
    class Mine(DRTester):
        def fit_nuisance_cv(self, X, D, y):
            return np.ones((2, len(y), 2))

    with pytest.raises(NotImplementedError, match="own fit_nuisance_cv"):
        build(Mine, resampling=FEW).fit_nuisance(*VAL)


def test_the_patch_copies_and_pickles():
    with crossbag.patch(replace(FEW, targets="effects")):  # as for a script's CATE model
        tester = build(Stock).fit_nuisance(*VAL, *TRAIN)
    assert tester.stability_.names == ("average effect, treatment 1", "BLP slope, treatment 1")
    assert type(tester) is DRTester
    saved = pickle.dumps(tester)
    assert b"crossbag.econml._" not in saved
    for other in (pickle.loads(saved), copy.copy(tester), clone(tester, safe=False)):
        assert other.stability_ == tester.stability_
        np.testing.assert_array_equal(other.fit_nuisance(*VAL, *TRAIN).dr_train_, tester.dr_train_)
