"""Dicts in ``targets`` and ``eps``, and what a report records for a replication package."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData
from econml.dml import LinearDML as StockLinearDML
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor

from crossbag import CrossBag, StabilityWarning
from crossbag.doubleml import DoubleMLIRM, DoubleMLPLR
from crossbag.econml import CausalForestDML, DRPolicyTree, DRTester, LinearDML, RScorer
from tests.toys import DOUBTFUL, D, Line, LineClassifier, X, Y, regress

pytestmark = [DOUBTFUL, pytest.mark.usefixtures("bags_only")]
DATA = DoubleMLData.from_arrays(X, Y, D)
GROUPS = pd.DataFrame({"g": np.where(X[:, 1] > 0, "a", "b")})


def gates(model):
    return model.gate(GROUPS)


def robustness(model):
    return model.sensitivity_analysis().sensitivity_params["rv"][0]


def irm(**settings):
    resampling = CrossBag(**({"random_state": 0} | settings))
    return DoubleMLIRM(DATA, Line(), LineClassifier(), resampling=resampling).fit()


def test_one_fit_covers_an_effect_group_effects_and_a_robustness_value():
    targets = {"ate": "estimate", "groups": gates, ("rv", 1): robustness}
    model = irm(targets=targets, eps={("rv", 1): 0.08, "groups: Group_b": 0.4}, eps_se=0.8)
    report, result = model.stability, gates(model).summary
    assert report.names == ("ate", "groups: Group_a", "groups: Group_b", "rv, 1")
    assert report.estimate == pytest.approx([*model.coef, *result["coef"], robustness(model)])
    assert report.eps == pytest.approx(
        [0.8 * model.se[0], 0.8 * result["std err"].iloc[0], 0.4, 0.08]
    )
    assert report.converged and "Joint confidence bands" in report.notes[-1]


def test_eps_names_the_keys_of_a_statistic_and_a_hosts_own_targets():
    def two(p):
        return {"mean": p["g"].mean(), "ends": p["g"][:2]}

    assert regress(statistic=two, eps={"mean": 1, "ends": [2, 3]}).stability.eps.tolist() == [
        1,
        2,
        3,
    ]
    assert irm(eps={"d": 0.5}, targets="interval").stability.eps.tolist() == [0.5] * 3
    with pytest.warns(StabilityWarning):  # such a dict is a tolerance, also for fixed bags
        irm(eps={"d": 1e-9}, n_bags=20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"targets": {"ate": "estimate", "rv": robustness}}, r"eps=\{'rv': ...\}"),
        ({"targets": {"g": gates}, "eps": {"h": 1}}, "'h', which is no target.*'g'"),
        ({"eps": {"D": 1}}, "no target.*'d'"),
        ({"targets": {"g": gates}, "eps": {"g": [1, 2, 3]}}, "3 entries, for 2 targets"),
        ({"targets": {"a": "estimate", "b": lambda m: m.nothing}}, r"targets\['b'\] failed"),
        ({"targets": {"a": "estimate", "b": lambda m: 0.5}, "eps": 1}, r"\['b'\] gives the same"),
        ({"targets": lambda m: gates(m).confint(joint=True), "eps": 1}, "is random"),
        ({"targets": {"a": "effects"}}, "for EconML"),
        ({"targets": {"a": "mean"}}, "or a dict of those, got 'mean'"),
        ({"targets": {}}, "targets must be"),
        ({"eps": {}}, "at least one number"),
        ({"eps": {"d": -1}}, "positive"),
    ],
)
def test_a_bad_target_is_refused_before_any_bag(bags, settings, message):
    with pytest.raises(ValueError, match=message):
        irm(**settings)
    assert not bags


@pytest.mark.parametrize("cls", [LinearDML, CausalForestDML])
def test_a_dict_in_econml_gives_each_targets_own_figures(cls):
    def fit(targets):
        settings = CrossBag(n_bags=16, targets=targets, random_state=0)
        trees = {"n_estimators": 16} if cls is CausalForestDML else {}
        return cls(model_y=Line(), model_t=Line(), resampling=settings, **trees).fit(Y, D, X=X)

    est = fit(
        {"cate": "effects", "ate": "interval", "one": lambda est: est.effect_inference(X[:1])}
    )
    report, effects = est.stability_, est.effect(X)
    assert report.names[-2:] == ("one", "cate: T0 on Y0, by row")
    expected = [
        est.ate(X),
        est.ate(X),
        *est.ate_interval(X),
        effects[0],
        np.sqrt(np.mean(effects**2)),
    ]
    assert report.estimate == pytest.approx(np.ravel(expected))
    if cls is LinearDML:
        assert report.seed_se[[0, -1]] == pytest.approx(fit("effects").stability_.seed_se)


@pytest.mark.parametrize("kind", ["policy", "scorer", "tester"])
def test_estimate_in_a_dict_is_each_classs_default_target(kind):
    def report(targets):
        settings = CrossBag(n_bags=4, targets=targets, random_state=0)
        if kind == "scorer":
            return (
                RScorer(model_y=Line(), model_t=Line(), resampling=settings)
                .fit(Y, D, X=X)
                .stability_
            )
        given = {"model_regression": Line(), "model_propensity": LineClassifier()}
        if kind == "policy":
            return DRPolicyTree(**given, resampling=settings).fit(Y, D, X=X).stability_
        cate = StockLinearDML(model_y=Line(), model_t=Line(), random_state=0).fit(Y, D, X=X)
        return DRTester(**given, cate=cate, resampling=settings).fit_nuisance(X, D, Y).stability_

    assert report({"usual": "estimate"}).estimate == pytest.approx(report("estimate").estimate)


def test_settings_with_dicts_are_immutable_hashable_and_survive_a_pickle():
    targets, eps = {"a": "estimate", 2: gates}, {2: [1, 2]}
    settings = CrossBag(eps, targets=targets, rho=0.5)
    targets.clear(), eps[2].clear()
    assert settings.eps == {2: (1, 2)} and list(settings.targets) == ["a", 2]
    with pytest.raises(TypeError):
        settings.eps[2] = 3
    for other in (copy.deepcopy(settings), pickle.loads(stored := pickle.dumps(settings))):
        assert other == settings and hash(other) == hash(settings) and repr(other) == repr(settings)
    assert b"crossbag._" not in stored and "rho=0.5" in repr(settings)
    assert "rho" not in repr(pickle.loads(pickle.dumps(CrossBag())))
    with_lambda = pickle.loads(pickle.dumps(CrossBag(targets={"a": lambda model: 7})))
    assert with_lambda.targets["a"](None) == 7 and isinstance(hash(with_lambda), int)


def test_a_checkpoint_serves_other_dicts(tmp_path):
    irm(targets={"a": "estimate"}, eps={"a": 0.5}, checkpoint=tmp_path / "run")
    again = irm(targets={"a": "estimate"}, eps={"a": 0.05}, checkpoint=tmp_path / "run").stability
    assert again.converged and again.achieved_eps <= 0.05


def test_the_report_says_what_is_outside_the_promise():
    model = DoubleMLPLR(DATA, Line(), Line(), resampling=CrossBag(eps_se=1, random_state=0))
    assert not model.fit().stability.notes
    assert "interval contains 0" in str(model.stability)
    assert "Joint confidence bands" in model.bootstrap().stability.notes[-1]
    model.fit(external_predictions={"d": {"ml_m": np.full((120, 1), 0.5)}})
    assert "external predictions of ml_m are taken as given" in model.stability.notes[0]


def test_reports_concatenate_and_their_records_tell_fits_apart():
    with pytest.warns(StabilityWarning):
        reports = [irm(eps_se=1).stability, irm(eps=1e-9, max_bags=32, random_state=4).stability]
    table = pd.concat([report.to_frame() for report in reports])
    assert table[["converged", "seed"]].to_numpy().tolist() == [[True, 0], [False, 4]]
    assert table.n_bags.iloc[1] == 32

    def record(y=Y, **options):
        learner = LGBMRegressor(n_estimators=2, min_child_samples=7, verbose=-1)
        settings = CrossBag(n_bags=2, top_up=False)
        model = DoubleMLIRM(
            DoubleMLData.from_arrays(X, y, D),
            learner,
            LineClassifier(),
            **options,
            resampling=settings,
        )
        return json.loads(json.dumps(model.fit().stability.to_dict()))

    first, other = record(score="ATTE"), record(Y[::-1].copy())
    assert first["learners"]["ml_g0"] == "LGBMRegressor(min_child_samples=7, n_estimators=2)"
    assert "lightgbm" in first["versions"] and first["model"]["options"]["score"] == "ATTE"
    assert (first["model"]["outcome"], first["model"]["treatments"]) == ("y", ["d"])
    assert first["model"]["data_digest"] != other["model"]["data_digest"]
    rerun = CrossBag(**first["settings"])
    assert rerun == CrossBag(n_bags=2, top_up=False, random_state=first["seed"])


@pytest.mark.parametrize("method", ["tune", "tune_ml_models"])
def test_tuning_follows_the_seed_and_not_the_global_generator(method):
    if not hasattr(DoubleMLPLR, method):
        pytest.skip(f"This DoubleML has no {method}.")

    def tuned(seed, global_seed):
        np.random.seed(global_seed)
        forest = RandomForestRegressor(2)
        model = DoubleMLPLR(DATA, forest, forest, resampling=CrossBag(random_state=seed))
        if method == "tune":
            grid = {"min_samples_leaf": range(1, 40)}
            options = {"search_mode": "randomized_search", "n_iter_randomized_search": 2}
            model.tune({"ml_l": grid, "ml_m": grid}, n_folds_tune=2, **options)
        else:

            def space(trial):
                return {"min_samples_leaf": trial.suggest_int("min_samples_leaf", 1, 40)}

            settings = {"n_trials": 2, "verbosity": 40}
            model.tune_ml_models({"ml_l": space, "ml_m": space}, cv=2, optuna_settings=settings)
        assert model.learner["ml_l"].random_state is None
        return model.params

    assert tuned(1, 0) == tuned(1, 1) != tuned(2, 0)
