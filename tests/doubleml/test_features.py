"""What a DoubleML user does before and after a fit."""

import copy
import pickle

import doubleml
import numpy as np
import pandas as pd
import pytest
from doubleml.utils import PSProcessorConfig
from doubleml_cases import CASES, X_COLS, frame, quick_learners
from sklearn.model_selection import cross_val_score

from crossbag import CrossBag, StabilityWarning
from crossbag.doubleml import DoubleMLIRM
from crossbag.learners._learner import are_alike
from tests import toys

DF = frame()
BASIS = pd.DataFrame({"one": 1.0, "x0": DF.x0})
GROUPS = pd.DataFrame({"low": DF.x0 < 0, "high": DF.x0 >= 0})


def build(name="IRM", learners=None, data=None, options=None, **settings):
    resampling = CrossBag(**({"random_state": 0} | settings))
    learners = learners or toys.fast_learners()
    return CASES[name].build(None, learners, data, resampling=resampling, **(options or {}))


def host_given(name, model, **options):
    """The host, handed the model's pooled predictions."""
    host = CASES[name].build(type(model)._host, toys.fast_learners(), **options)
    external = {
        treatment: {key: values[:, :, i] for key, values in model.predictions.items()}
        for i, treatment in enumerate(model._dml_data.d_cols)
    }
    return host.fit(external_predictions=external)


FEATURES = {
    "confint": lambda m: m.confint(level=0.9),
    "joint confint": lambda m: m.bootstrap(n_rep_boot=50).confint(joint=True),
    "p_adjust": lambda m: m.bootstrap(n_rep_boot=50).p_adjust(),
    "cate": lambda m: m.cate(BASIS).summary,
    "gate": lambda m: m.gate(GROUPS).summary,
    "policy_tree": lambda m: m.policy_tree(DF[X_COLS]).predict(DF[X_COLS].copy()),
    "sensitivity": lambda m: m.sensitivity_analysis().sensitivity_params["ci"]["lower"],
}


@pytest.mark.parametrize(
    ("name", "feature"),
    [
        *(("IRM", feature) for feature in FEATURES),
        *(("PLR", feature) for feature in ("cate", "gate", "sensitivity")),
        *(("PLR two treatments", feature) for feature in ("joint confint", "p_adjust")),
        *((name, "sensitivity") for name in ("APO", "DID", "DIDCS", "DIDBinary", "DIDCSBinary")),
    ],
)
def test_features_equal_the_hosts_on_the_same_predictions(name, feature):
    model, results = build(name, eps=1).fit(), []
    for fitted in (model, host_given(name, model)):
        np.random.seed(0)
        results.append(FEATURES[feature](fitted))
    np.testing.assert_allclose(*results, rtol=1e-9)


def test_losses_by_hand():
    model = build().fit()
    g1, m = (model.predictions[key].ravel() for key in ("ml_g1", "ml_m"))
    rmse = np.sqrt(np.mean((DF.y - g1)[DF.d == 1] ** 2))
    assert model.nuisance_loss["ml_g1"].item() == pytest.approx(rmse)
    assert model.evaluate_learners()["ml_g1"].item() == pytest.approx(rmse)
    log_loss = -np.mean(np.log(np.where(DF.d, m, 1 - m)))
    assert model.nuisance_loss["ml_m"].item() == pytest.approx(log_loss)


def test_clipping_comes_after_pooling(bags):
    config = PSProcessorConfig(clipping_threshold=0.45)
    model = build(options={"ps_processor_config": config}).fit()
    total = np.sum([bag.predictions["ml_m"] for bag in bags], axis=0)
    mean = total / np.sum([bag.out_of_bag for bag in bags], axis=0)
    np.testing.assert_allclose(model.predictions["ml_m"].ravel(), np.clip(mean, 0.45, 0.55))


@pytest.mark.parametrize("name", ["IRM", "PLR", "APOS", "DIDMulti"])
def test_the_benchmarks_short_model_is_cross_bagged(name, bags, tmp_path):
    model = build(name, eps=1, n_bags=32, checkpoint=tmp_path / "run").fit()
    report = model.stability
    delta = model.sensitivity_benchmark(["x0"]).delta_theta
    assert len(bags) == 64
    data = CASES[name].data()
    data.x_cols = ["x1", "x2"]
    short = build(name, data=data, eps=1, n_bags=32).fit()
    np.testing.assert_allclose(delta, short.coef - model.coef, atol=1e-12)
    assert model.stability is report


def test_set_parameters_reach_every_bag():
    model = build("PLR").set_ml_nuisance_params("ml_l", "dose", {"penalty": 1e12}).fit()
    assert np.abs(model.predictions["ml_l"]).max() < 1e-6
    with pytest.raises(ValueError, match="differ from fold to fold"):
        model.set_ml_nuisance_params("ml_l", "dose", [[{"penalty": 1}, {"penalty": 2}]])


@pytest.mark.parametrize("tuner", ["tune", "tune_ml_models"])
@toys.DOUBTFUL
def test_tuned_parameters_reach_every_bag(tuner):
    model = build("PLR")
    if not hasattr(doubleml.DoubleMLPLR, tuner):
        pytest.skip(f"This DoubleML has no {tuner}.")
    if tuner == "tune":
        model.tune({key: {"penalty": [300.0]} for key in ("ml_l", "ml_m")})
    else:
        space = dict.fromkeys(
            ("ml_l", "ml_m"), lambda trial: {"penalty": trial.suggest_float("penalty", 300, 300)}
        )
        model.tune_ml_models(space, optuna_settings={"n_trials": 1})
    assert model.fit().coef == build("PLR", {"r": toys.Line(300.0)}).fit().coef


@pytest.mark.parametrize(
    ("name", "key"), [("IRM", "ml_m"), ("PLR IV-type", "ml_m"), ("PQ", "ml_m"), ("IIVM", "ml_g0")]
)
def test_external_predictions_for_some_nuisances(name, key, bags):
    model = build(name, eps=10)
    known = np.linspace(0.4, 0.6, 240)[:, None]
    model.fit(external_predictions={model._dml_data.d_cols[0]: {key: known}})
    np.testing.assert_array_equal(model.predictions[key][:, :, 0], known)
    assert key not in bags[0].predictions
    assert all(np.isfinite(values).all() for values in model.predictions.values())


def test_external_predictions_for_all_nuisances():
    first = build().fit()
    given = {"d": {key: values[:, :, 0] for key, values in first.predictions.items()}}
    again = build().fit(external_predictions=given)
    assert again.coef == pytest.approx(first.coef)
    assert again.stability.seed_se == 0


def test_external_predictions_for_one_part_of_a_composite():
    known = np.full((240, 1), 1 / 3)
    model = build("APOS").fit(external_predictions={1: {"ml_m": known}})
    spreads = [np.ptp(child.predictions["ml_m"]) for child in model.modellist]
    assert spreads[1] == 0 < min(spreads[0], spreads[2])


def test_store_models_keeps_the_first_five_bags(bags):
    models = build().fit(store_models=True).models["ml_g1"]["d"][0]
    assert len(models) == 5
    out = bags[4].out_of_bag
    np.testing.assert_allclose(
        models[4].predict(DF[X_COLS][out]), bags[4].predictions["ml_g1"][out]
    )


@pytest.mark.parametrize("name", ["IRM", "PLIV partial XZ", "APOS", "QTE", "DIDMulti"])
def test_copies_and_pickles_keep_results_and_refit(name):
    model = build(name, eps=10).fit()
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other.stability == model.stability
        assert other.summary.equals(model.summary)
        assert other.fit().summary.equals(model.summary)


def test_interval_targets_are_the_confidence_limits():
    model = build("PLR two treatments", targets="interval").fit()
    expected = np.hstack([model.coef, *model.confint().to_numpy().T])
    np.testing.assert_allclose(model.stability.estimate, expected)


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("IRM", lambda m: m.gate(GROUPS).summary["coef"]),
        ("APOS", lambda m: m.causal_contrast(reference_levels=0).thetas),
        ("DIDMulti", lambda m: m.aggregate("eventstudy").aggregated_frameworks.thetas),
    ],
)
def test_callable_targets(name, targets):
    model = build(name, eps=0.1, targets=targets).fit()
    other = build(name, eps=0.1, n_bags=400, random_state=1).fit()
    report = model.stability
    np.testing.assert_allclose(report.estimate, targets(model))
    assert report.converged
    assert (np.abs(report.estimate - targets(other)) < 4 * report.seed_se).all()


@pytest.mark.parametrize("name", ["APOS", "QTE CVaR", "DIDMulti", "PLR IV-type"])
def test_checkpoints_and_workers(name, tmp_path, bags):
    whole = build(name, eps=10, n_bags=40).fit()
    build(name, eps=10, n_bags=32, n_jobs=2, checkpoint=tmp_path / "run").fit()
    resumed = build(name, eps=10, n_bags=40, checkpoint=tmp_path / "run").fit()
    assert len(bags) == 48
    np.testing.assert_allclose(resumed.coef, whole.coef, atol=1e-12)


@pytest.mark.parametrize(("name", "cause"), [("PQ", "quantile"), ("IRM isotonic", "Isotonic")])
def test_a_jump_that_blocks_the_tolerance_is_named(name, cause):
    with pytest.warns(StabilityWarning, match=f"{cause}.*jumps by about"):
        assert not build(name, eps=1e-4, max_bags=32).fit().stability.converged


def test_settings_for_folds_are_refused():
    model, rows = build(), np.arange(240)
    with pytest.raises(ValueError, match="set_sample_splitting"):
        model.set_sample_splitting([(rows[:120], rows[120:]), (rows[120:], rows[:120])])
    with pytest.raises(ValueError, match="tune_on_folds"):
        model.tune({}, tune_on_folds=True)
    with pytest.warns(UserWarning, match="draw_sample_splitting.. is not used"):
        model.draw_sample_splitting()
    config = PSProcessorConfig(calibration_method="isotonic", cv_calibration=True)
    with pytest.raises(NotImplementedError, match="cv_calibration"):
        build(options={"ps_processor_config": config})


def test_resampling_must_be_settings():
    data, learner = CASES["IRM"].data(), toys.Untouchable()
    with pytest.raises(TypeError, match=r"must be a CrossBag.*got 5"):
        DoubleMLIRM(data, learner, toys.LineClassifier(), resampling=5)


@pytest.mark.parametrize("name", ["PLR", "PLR clusters", "APOS"])
def test_smpls_are_held_out_splits(name):
    with pytest.warns(UserWarning, match="has no folds"):
        folds = build(name).fit().smpls[0]
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(240))
    assert cross_val_score(toys.memoriser(), DF[X_COLS], DF.y, cv=folds).max() < 0.6


def test_a_learner_that_the_host_would_train_itself_is_refused(monkeypatch):
    original = doubleml.DoubleMLPLR._nuisance_est

    def ignoring(self, *args, external_predictions, **kwargs):
        given = external_predictions | {"ml_l": None}
        return original(self, *args, external_predictions=given, **kwargs)

    monkeypatch.setattr(doubleml.DoubleMLPLR, "_nuisance_est", ignoring)
    with pytest.raises(NotImplementedError, match="train 'ml_l' outside the bags"):
        build("PLR").fit()


def test_a_subclass_that_trains_its_own_learners_is_refused():
    class Mine(DoubleMLIRM):
        def _nuisance_est(self, *args, **kwargs):
            return doubleml.DoubleMLIRM._nuisance_est(self, *args, **kwargs)

    with pytest.raises(NotImplementedError, match="Mine trains its learners"):
        CASES["IRM"].build(Mine, resampling=CrossBag()).fit()


def test_parts_share_a_fit_only_if_their_learners_are_the_same():
    model = build("APOS", quick_learners(), eps=10)
    for child, setting in zip(model.modellist, (1, 1.0, 1), strict=True):
        child.set_ml_nuisance_params("ml_g_d_lvl0", "level", {"max_features": setting})
    first, second, third = (child._recipes({})[0].steps[0] for child in model.modellist)
    assert are_alike(first.learner.template, third.learner.template)
    assert not are_alike(first.learner.template, second.learner.template)


def test_two_treatments_fitted_twice_give_one_answer():
    data = doubleml.DoubleMLSSMData(DF, "y", ["d", "t"], x_cols=X_COLS, s_col="s")
    model = build("SSM", data=data, eps=10)
    assert model.fit().summary.equals(model.fit().summary)


def test_a_failed_fit_leaves_the_last_result():
    model = build("PLR").fit()
    before, report = model.summary, model.stability
    with pytest.raises(RuntimeError, match="ml_m"):
        model.set_ml_nuisance_params("ml_m", "dose", {"penalty": "bad"}).fit()
    assert model.summary.equals(before)
    assert model.stability is report


def test_a_host_that_scores_otherwise_is_caught(monkeypatch):
    original = doubleml.DoubleMLIRM._nuisance_est

    def changed(self, *args, **kwargs):
        elements, rest = original(self, *args, **kwargs)
        return elements | {"psi_b": elements["psi_b"] + 0.01}, rest

    monkeypatch.setattr(doubleml.DoubleMLIRM, "_nuisance_est", changed)
    with pytest.raises(RuntimeError, match="version of DoubleML is not supported"):
        build().fit()


def test_external_predictions_are_matched_to_the_ids_of_a_comparison():
    first = build("DIDBinary", eps=10).fit()
    assert len(first.id_positions) < first.n_obs
    given = {"cohort": {"ml_g0": first.predictions["ml_g0"][:, :, 0]}}
    again = build("DIDBinary", eps=10).fit(external_predictions=given)
    assert again.coef == pytest.approx(first.coef)
