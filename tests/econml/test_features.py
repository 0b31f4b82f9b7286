"""What an EconML user passes in, and does after a fit."""

import pickle
from dataclasses import replace

import econml.dml
import numpy as np
import pytest
from doubleml_cases import frame, quick_learners
from econml import grf
from econml.inference import BootstrapInference
from econml_cases import CASES
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import ElasticNetCV, LassoCV, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures
from sklearn.tree import DecisionTreeRegressor

import crossbag.econml
from crossbag import CrossBag, StabilityWarning
from crossbag.econml import CausalForestDML, LinearDML, LinearDRLearner, _final_forest
from crossbag.econml._final_stage import _skip_redundant_work
from crossbag.econml._kept_forests import restyle
from tests import toys

DF = frame(300)
X, W = DF[["x0"]], DF[["x1", "x2"]]
LOOSE = CrossBag(1e3, random_state=0)
COUNTS = 1 + np.arange(300) % 3
LABELS = DF.level.map({0: "a", 1: "b", 2: "c"})
DISCRETE = {"discrete_treatment": True, "model_t": toys.FixedClassifier()}


def linear(cls=LinearDML, **options):
    defaults = {"model_y": toys.Line(), "model_t": toys.Line()}
    if "cv" not in options and cls.__module__.startswith("crossbag"):
        defaults["resampling"] = LOOSE
    return cls(**(defaults | options))


def fit(est, **arguments):
    return est.fit(**({"Y": DF.y, "T": DF.dose, "X": X, "W": W} | arguments))


INPUTS = {
    "weights": ({}, {"sample_weight": COUNTS}),
    "frequencies": ({}, {"freq_weight": COUNTS, "sample_var": 0.5 * (COUNTS > 1)}),
    "outcomes and treatments": ({}, {"Y": DF[["y", "z1"]], "T": DF[["dose", "dose2"]]}),
    "string levels": (DISCRETE | {"categories": ["c", "a", "b"]}, {"T": LABELS}),
    "discrete outcome": (
        {"discrete_outcome": True, "model_y": toys.FixedClassifier()},
        {"Y": DF.y > 0},
    ),
    "featurized": (
        {"treatment_featurizer": PolynomialFeatures(2, include_bias=False)},
        {"T": DF[["dose"]]},
    ),
    "groups": ({}, {"groups": DF.cluster}),
    "no X": ({}, {"X": None}),
    "odd index": ({}, {"Y": DF.y.set_axis(DF.index[::-1]), "X": (X > 0).set_axis(LABELS)}),
}


@pytest.mark.parametrize("name", INPUTS)
def test_each_input_gives_the_hosts_summary_on_the_same_predictions(name):
    options, arguments = INPUTS[name]
    options = {"model_y": toys.Fixed(), "model_t": toys.Fixed()} | options
    est, host = (fit(linear(c, **options), **arguments) for c in (LinearDML, econml.dml.LinearDML))
    assert str(est.summary()) == str(host.summary())
    at = arguments.get("X", X)
    np.testing.assert_allclose(
        est.const_marginal_effect_interval(at), host.const_marginal_effect_interval(at)
    )
    np.testing.assert_allclose(est.stability_.estimate, np.ravel(host.const_marginal_ate(at)))


def test_weights_reach_the_learners(bags):
    fit(linear(), sample_weight=COUNTS)
    rows, features = bags[0].in_bag, np.hstack([X, W])
    expected = toys.Line().fit(features[rows], DF.y[rows], COUNTS[rows]).predict(features)
    np.testing.assert_allclose(bags[0].predictions["model_y"].ravel(), ~rows * expected)


def out_of_bag_residuals(bags, values, predict):
    """``values`` less the mean of ``predict(in_bag)`` over the bags that leave a row out."""
    out = np.array([bag.out_of_bag for bag in bags])
    each = np.array([predict(bag.in_bag) * np.ones(len(values)) for bag in bags])
    return values - (out * each).sum(axis=0) / out.sum(axis=0)


def test_no_covariates_at_all(bags):
    est = fit(linear(model_y=LinearRegression(), model_t=LinearRegression()), X=None, W=None)
    y_res, t_res = (
        out_of_bag_residuals(bags, values, lambda rows, values=values: values[rows].mean())
        for values in (DF.y, DF.dose)
    )
    assert est.ate() == pytest.approx(t_res @ y_res / (t_res @ t_res), rel=1e-9)


def test_missing_values_where_allowed():
    """Stumps on one feature draw nothing, so scikit-learn's own trees give the exact answer."""
    forest = RandomForestRegressor(8, max_depth=1, bootstrap=False)
    holes = DF[["x0"]].mask(DF.z1 > 1)
    settings = CrossBag(1e3, n_bags=24, random_state=0)

    def fitted(learner):
        est = linear(model_y=learner, model_t=learner, allow_missing=True, resampling=settings)
        return fit(est, X=None, W=holes, cache_values=True)

    est, trees = fitted(forest), fitted(DecisionTreeRegressor(max_depth=1))
    assert est.stability_.trees_per_bag
    np.testing.assert_allclose(est.residuals_[:2], trees.residuals_[:2], atol=1e-6)
    assert est.ate() == pytest.approx(trees.ate(), rel=1e-6)


def test_groups_stay_whole_with_lasso_cv(bags):
    lasso = LassoCV(alphas=[0.01, 1])
    fit(linear(model_y=lasso, model_t=lasso), groups=np.arange(300) // 10)
    assert all(np.ptp(1 * bag.in_bag.reshape(30, 10), axis=1).max() == 0 for bag in bags)


@toys.DOUBTFUL
def test_a_level_seen_three_times_fits_and_once_is_named():
    def rare(count):
        est = LinearDRLearner(
            model_regression=toys.Line(), model_propensity=toys.LineClassifier(), resampling=LOOSE
        )
        return fit(est, T=np.where(DF.index < count, "c", np.where(DF.d, "b", "a")), X=None)

    assert rare(3).stability_.names == ("T0_b on y", "T0_c on y")
    with pytest.raises(ValueError, match="level 'c' has 1 row"):
        rare(1)


def test_cv_means_the_same_and_a_stock_class_fails_loudly():
    assert fit(linear(cv=LOOSE)).stability_ == fit(linear()).stability_
    with pytest.raises(ValueError, match="CrossBag"):
        fit(linear(econml.dml.LinearDML, cv=LOOSE))


def test_an_old_mc_iters_gives_one_warning_and_one_fit():
    with pytest.warns(UserWarning, match="mc_iters=5 is not used") as caught:
        est = fit(linear(mc_iters=5))
    assert sum(warning.category is UserWarning for warning in caught) == 1
    assert est.stability_ == fit(linear()).stability_
    assert est.mc_iters == 5


def test_model_selection_does_not_move_with_the_seed():
    """The two candidates are so close that random folds choose either."""

    def chosen(cls, seed, **options):
        est = linear(cls, model_y=[toys.Line(1.0), toys.Line(3.0)], random_state=seed, **options)
        return fit(est).models_y[0][0].penalty

    assert len({chosen(econml.dml.LinearDML, seed) for seed in range(12)}) == 2
    assert len({chosen(LinearDML, seed, resampling=CrossBag(1e3)) for seed in range(5)}) == 1


def test_cates_and_intervals_as_targets():
    points = np.array([[-1.0], [0.0], [2.0]])
    settings = CrossBag(0.01, targets=lambda est: est.effect(points), random_state=0)
    est = fit(linear(resampling=settings))
    np.testing.assert_allclose(est.stability_.estimate, est.effect(points))
    assert est.stability_.converged
    other = fit(linear(resampling=CrossBag(1, n_bags=1000, random_state=1))).effect(points)
    assert (np.abs(other - est.effect(points)) < 4 * est.stability_.seed_se).all()
    est = fit(linear(resampling=CrossBag(targets="interval", random_state=0)))
    np.testing.assert_allclose(est.stability_.estimate, [est.ate(X), *est.ate_interval(X)])


def test_refit_final_leaves_no_stale_report():
    est = fit(linear(), cache_values=True)
    report = est.stability_
    assert est.refit_final().stability_ == report
    est.featurizer = PolynomialFeatures(2, include_bias=False)
    with pytest.warns(StabilityWarning, match="refit_final"):
        assert est.refit_final().stability_ is None
    assert est.coef_.shape == (2,)


@pytest.mark.parametrize(
    "changes",
    [
        {"inference": False, "max_samples": 0.9},
        {"inference": False, "max_samples": 1.0},
        {"max_samples": 0.2},
        {"subforest_size": 7},
    ],
)
@pytest.mark.filterwarnings("ignore:refit_final.. changed the final stage")
def test_refit_final_follows_changes_to_the_forests_sampling(changes):
    est = fit(causal_forest(n_estimators=28, resampling=CrossBag(n_bags=16)), cache_values=True)
    est._final_plan = (*est._final_plan[:2], 40)  # as if the tolerance had needed 40 trees
    host = fit(linear(econml.dml.CausalForestDML, n_estimators=28, n_jobs=1), cache_values=True)
    sizes = []
    for each in (est, host):
        vars(each).update(changes)
        subsamples = each.refit_final().model_cate.estimators_[0].get_subsample_inds()
        sizes.append({len(set(rows)) for rows in subsamples})
    assert sizes[0] == sizes[1] == {int(300 * changes.get("max_samples", 0.45))}
    assert len(est) == (42 if "subforest_size" in changes else 40)
    est.inference, est.max_samples, est.subforest_size = True, 0.4, 5
    with pytest.raises(ValueError, match="must be divisible"):
        est.refit_final()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_dowhys_refuters_leave_the_checkpoint_and_the_strata_behind(tmp_path, bags):
    settings = CrossBag(n_bags=16, checkpoint=tmp_path / "run", strata=DF.x0 > 0)
    est = linear(resampling=settings, random_state=0)
    wrapper = fit(est.dowhy)
    assert {bag.in_bag[DF.x0 > 0].sum() for bag in bags} == {(DF.x0 > 0).sum() // 2}
    saved = (tmp_path / "run").read_bytes()
    bags.clear()
    wrapper.refute_estimate(method_name="data_subset_refuter", num_simulations=2)
    assert [len(bag.in_bag) for bag in bags] == [240] * 32
    assert ((tmp_path / "run").read_bytes(), est.resampling) == (saved, settings)


def test_a_scorer_takes_a_text_column_that_its_learners_encode():
    encode = make_column_transformer((OneHotEncoder(), [1]), remainder="passthrough")
    learner, features = make_pipeline(encode, LinearRegression()), X.assign(label=LABELS)
    dummies = X.assign(**{level: 1.0 * (level == LABELS) for level in "bc"})
    scorer, by_hand = (
        linear(crossbag.econml.RScorer, model_y=model, model_t=model).fit(DF.y, DF.dose, X=table)
        for model, table in ((learner, features), (LinearRegression(), dummies))
    )
    assert scorer.base_score_ == pytest.approx(by_hand.base_score_)
    assert scorer.stability_.estimate[:2] == pytest.approx(by_hand.stability_.estimate[:2])
    assert sum("slope in label=" in name for name in scorer.stability_.names) == 2


def test_diagnostics_work_with_two_kept_models():
    est = fit(linear(model_y=LinearRegression(), model_t=LinearRegression()), cache_values=True)
    y_res, t_res = est.residuals_[:2]
    assert est.score_ == pytest.approx(np.mean((y_res - est.effect(X) * t_res) ** 2))
    assert np.shape(est.models_y) == np.shape(est.nuisance_scores_y) == (1, 2)
    # With no confounding, the interval is the sandwich interval of a constant effect.
    theta = t_res @ y_res / (t_res @ t_res)
    se = np.linalg.norm(t_res * (y_res - theta * t_res)) / (t_res @ t_res)
    interval = est.sensitivity_interval(c_y=0, c_t=0)
    np.testing.assert_allclose(interval, theta + 1.959964 * se * np.array([-1, 1]), atol=se / 100)
    # At the robustness value, the bound on the bias is the estimate.
    ratio = theta**2 * (t_res @ t_res) / np.sum((y_res - theta * t_res) ** 2)
    value = est.robustness_value(interval_type="theta")
    assert value**2 / (1 - value) == pytest.approx(ratio, rel=0.01)
    values = est.shap_values(X[:20])["y"]["dose"]
    np.testing.assert_allclose(values.base_values + values.values.sum(axis=1), est.effect(X[:20]))


def test_kept_forests_are_the_users_own_class_also_after_pickling():
    forest = quick_learners()["r"]
    est = fit(linear(model_y=forest, model_t=forest))
    stored = pickle.dumps(est)
    assert b"crossbag.econml._" not in stored
    ours, again = (each.models_y[0][1] for each in (est, pickle.loads(stored)))
    assert type(ours) is type(forest)
    np.testing.assert_array_equal(ours.feature_importances_, again.feature_importances_)


def test_bootstrap_warns_and_cross_bags_each_replicate(bags):
    with pytest.warns(UserWarning, match="repeats the whole cross-bagged fit"):
        est = fit(linear(), inference=BootstrapInference(3, n_jobs=1))
    assert len(bags) >= 4 * 32
    lower, upper = est.effect_interval([[0.0]])
    replicates = est._inference._est._instances
    assert [each.stability_.n_bags >= 32 for each in replicates] == [True] * 3
    effects = [each.effect([[0.0]]) for each in replicates]
    assert upper - lower == pytest.approx(np.ptp(np.percentile(effects, [2.5, 97.5])))
    assert est.ate(X) == fit(linear()).ate(X)


def test_what_is_refused_says_what_to_do():
    with pytest.raises(NotImplementedError, match="register_ray"):
        linear(use_ray=True)


def test_a_failed_fit_leaves_the_last_result():
    est = fit(linear())
    before = est.ate(X), est.stability_
    est.model_y = toys.Line("bad")
    with pytest.raises(TypeError):
        fit(est)
    assert (est.ate(X), est.stability_) == before


def test_the_import_says_what_to_install():
    code = """
import sys
sys.modules["econml"] = None
try:
    import crossbag.econml
except ImportError as error:
    print(error)
"""
    assert "pip install" in toys.run_python(code).stdout


def causal_forest(**options):
    return linear(CausalForestDML, **({"n_estimators": 8, "max_depth": 2, "n_jobs": 1} | options))


def test_a_final_forest_is_measured_and_grown():
    est = fit(causal_forest(resampling=CrossBag(0.06, random_state=0)), cache_values=True)
    report = est.stability_
    assert report.converged
    assert len(est) == report.final_stage_trees > est.n_estimators == 8
    assert f"grown from 8 to {len(est)}" in str(report)
    assert report.seed_se == np.hypot(report.bag_seed_se, report.final_stage_seed_se)
    y_res, t_res = est.residuals_[:2]
    forests = (est.model_final_.estimator.set_params(random_state=seed) for seed in range(30))
    real = np.std([forest.fit(X, t_res, y_res).predict(X).mean() for forest in forests], ddof=1)
    # The log of a standard deviation has the variance 1 / (2 df), and here df is 29 and 63.
    se = np.sqrt(1 / 58 + 1 / 126)
    assert np.log(report.final_stage_seed_se / real) == pytest.approx(0, abs=3 * se)


@pytest.mark.parametrize(
    ("learner", "n_bags"), [(toys.Line(), 128), (RandomForestRegressor(8, max_depth=2), 512)]
)
def test_only_a_forest_that_is_refitted_in_a_check_waits_for_many_bags(learner, n_bags):
    est = CausalForestDML(model_y=learner, model_t=learner, n_estimators=8, resampling=LOOSE)
    assert fit(est).stability_.n_bags == 32
    est.resampling = replace(LOOSE, targets=lambda est: est.effect(np.zeros((1, est._d_x[0]))))
    assert fit(est).stability_.n_bags == n_bags


def test_a_fixed_count_without_a_tolerance_grows_no_forest():
    assert len(fit(causal_forest(resampling=CrossBag(n_bags=16)))) == 8


def test_subforests_come_in_complementary_pairs_and_still_give_the_hosts_inference(monkeypatch):
    est = fit(causal_forest(n_estimators=16, resampling=CrossBag(n_bags=16)))
    forest = est.model_final_.estimators_[0]
    rows = [np.unique(each) for each in np.reshape(forest.get_subsample_inds(), (4, -1))]
    assert [len(np.intersect1d(rows[0], other)) > 0 for other in rows[1:]] == [False, True, True]
    whole = est.effect_interval(X), est.const_marginal_effect_interval(X)
    monkeypatch.setattr(crossbag.econml._host, "_VALUES_AT_A_TIME", 1000)
    stored = pickle.loads(pickle.dumps(est))
    np.testing.assert_allclose(stored.effect_interval(X), whole[0])
    np.testing.assert_allclose(stored.const_marginal_effect_interval(X), whole[1])


@pytest.mark.parametrize("host", [grf.CausalForest, grf.RegressionForest])
def test_a_kept_forest_has_the_trees_of_the_hosts_class(host):
    data = (X, DF.y) if host is grf.RegressionForest else (X, DF.dose, DF.y)
    ours, theirs = (host(n_estimators=8, max_depth=3, random_state=0) for _ in range(2))
    restyle(ours, "Large")
    for depth in (3, 1):
        fits = [each.set_params(max_depth=depth).fit(*data) for each in (ours, theirs)]
        assert type(ours) is not host
        assert vars(ours).keys() == vars(theirs).keys()
        np.testing.assert_allclose(*(each.predict(X, interval=True) for each in fits), 1e-12)


@pytest.mark.parametrize(
    ("name", "options", "data"),
    [
        ("NonParamDML", {}, {"sample_weight": COUNTS}),
        ("NonParamDML", {}, {"Y": DF[["y", "x2"]]}),
        ("DML", {}, {}),
        ("DRLearner", {}, {"T": DF.level}),
        ("DRLearner", {"multitask_model_final": True}, {"T": DF.level}),
        ("DRIV", {"featurizer": PolynomialFeatures(2)}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The final model has a nonzero", "ignore:Co-variance matrix")
def test_probes_from_the_kernel_measure_the_users_forest_and_leave_it_alone(name, options, data):
    def fitted(forest_path):
        settings = CrossBag(n_bags=8, forest_path=forest_path, random_state=0)
        est = case.build(None, toys.fast_learners(), resampling=settings, **options)
        return est.fit(**(case.data() | data)).stability_

    case = CASES[name]
    given = RandomForestRegressor(4, max_depth=2, min_samples_leaf=30, bootstrap=False)
    before, options = dict(vars(given)), options | {"model_final": given}
    quick, slow = fitted(True), fitted(False)
    assert vars(given) == before
    np.testing.assert_array_equal(quick.estimate, slow.estimate)
    # The trees draw nothing, so both routes grow the same ones on the same half samples.
    np.testing.assert_allclose(quick.bag_seed_se, slow.bag_seed_se, rtol=1e-6)


class Shaky(LinearRegression):
    #: The number of fits so far, and the error that each of their seeds added to the effect.
    fits, errors = 0, None

    def __init__(self, noise=1.0, random_state=None):
        super().__init__(fit_intercept=False)
        self.noise, self.random_state = noise, random_state

    def fit(self, X, y, sample_weight=None):
        Shaky.fits += 1
        super().fit(X, y, sample_weight)
        error = self.noise * np.random.default_rng(self.random_state).normal()
        Shaky.errors[self.random_state] = error
        self.coef_ += error
        return self


def test_a_final_stage_far_beyond_the_tolerance_is_measured_once(tmp_path):
    def report(noise):
        settings = CrossBag(0.003, random_state=0, checkpoint=tmp_path / "run.npz")
        est = linear(crossbag.econml.DML, model_final=Shaky(noise), resampling=settings)
        return fit(est, X=None).stability_

    Shaky.fits, Shaky.errors = 0, {}
    with pytest.warns(StabilityWarning, match="final stage"):
        missed = report(0.001)
    assert not missed.converged
    assert missed.n_bags > 32
    assert Shaky.fits < 2 * 46  # a check refits it 46 times
    # The errors that were really drawn leave no sampling error to allow for.
    assert len(Shaky.errors) == 16
    assert missed.final_stage_seed_se == pytest.approx(np.std([*Shaky.errors.values()], ddof=1))
    calmer = report(0)
    assert (calmer.converged, calmer.final_stage_seed_se) == (True, 0)


def test_a_forests_limits_are_measured_at_its_own_size():
    def limits(est):
        return np.ravel(est.effect_interval([[0.0]]))

    settings = CrossBag(10, targets=limits, n_bags=32, random_state=0)
    est = fit(causal_forest(n_estimators=256, resampling=settings), cache_values=True)
    y_res, t_res = est.residuals_[:2]
    forests = (est.model_final_.estimator.set_params(random_state=seed) for seed in range(16))
    real = [f.fit(X, t_res, y_res).predict([[0.0]], interval=True)[1:] for f in forests]
    ratio = est.stability_.final_stage_seed_se / np.std(real, axis=0, ddof=1).ravel()
    assert np.log(ratio) == pytest.approx(0, abs=3 * np.sqrt(1 / 30 + 1 / 126))


def test_a_final_stage_that_blocks_the_tolerance_says_what_to_raise(monkeypatch):
    monkeypatch.setattr(_final_forest, "MAX_TREES", 16)
    with pytest.warns(StabilityWarning, match="Raise n_estimators above 16"):
        assert len(fit(causal_forest(resampling=CrossBag(0.02, random_state=0)))) == 16
    with pytest.warns(StabilityWarning, match="Raise dim"):
        est = CASES["KernelDML"].fit(resampling=CrossBag(0.01, max_bags=32, random_state=0))
    assert not est.stability_.converged


@pytest.mark.parametrize("cls", [ElasticNetCV, LassoCV])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, np.float32, sparse.csr_matrix])
@pytest.mark.parametrize("shape", [(40, 3), (10, 12)])
def test_a_probe_of_a_penalised_final_model_gives_its_own_numbers(cls, form, shape):
    rng = np.random.default_rng(0)
    features = rng.normal(size=shape)
    y, weights = features[:, 0] + rng.normal(size=shape[0]), rng.integers(1, 4, shape[0])
    for sample_weight in (None, weights):
        own = cls(cv=2, eps=0.1, fit_intercept=sample_weight is None)
        _skip_redundant_work(light := clone(own))
        for model in (own, light):
            model.fit(form(features), y, sample_weight=sample_weight)
        np.testing.assert_array_equal(light.mse_path_, own.mse_path_)
        np.testing.assert_array_equal(light.coef_, own.coef_)
        with pytest.raises(ValueError, match="NaN"):
            light.fit(form(features * np.nan), y)


def test_tune_does_not_move_with_the_seed():
    def tuned(seed):
        est = causal_forest(resampling=CrossBag(1), random_state=seed)
        est.tune(DF.y, DF.dose, X=X, W=W, params={"min_samples_leaf": [9, 10, 11, 12]})
        assert est.resampling == CrossBag(1)
        return est.min_samples_leaf

    assert {tuned(seed) for seed in range(3)} in [{9}, {10}, {11}, {12}]
