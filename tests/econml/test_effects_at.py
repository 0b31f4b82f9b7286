"""``effects_at``, and a final forest that is grown in steps or within a time budget."""

import copy
import pickle
import time
from itertools import combinations, count
from types import SimpleNamespace

import dowhy
import numpy as np
import pandas as pd
import pytest
import sklearn
from econml import grf
from econml.metalearners import TLearner
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import FunctionTransformer

import crossbag
from crossbag import CrossBag, StabilityWarning
from crossbag.doubleml import DoubleMLPLR
from crossbag.econml import (
    CausalAnalysis,
    CausalForestDML,
    DRLearner,
    DRPolicyTree,
    DRTester,
    ForestDRLearner,
    LinearDML,
    _effects,
    _final_forest,
    effects_at,
)
from crossbag.econml._host import earlier_forests
from crossbag.econml._kept_forests import restyle
from crossbag.engine import _deadline, _launch
from crossbag.reporting._progress import RunProgress
from tests.toys import DOUBTFUL, D, Line, LineClassifier, X, Y

pytestmark = [DOUBTFUL, pytest.mark.usefixtures("bags_only")]
LINES = {"model_y": Line(), "model_t": Line()}
ROBUST = {"model_regression": Line(), "model_propensity": LineClassifier()}
NEW = 1 + 2 * np.random.default_rng(1).normal(size=(500, 3))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def fit(targets, cls=LinearDML, arguments=LINES, features=X, **settings):
    settings = {"random_state": 0} | (settings or {"n_bags": 16})
    return cls(**arguments, resampling=CrossBag(targets=targets, **settings)).fit(Y, D, X=features)


def test_the_targets_are_the_hosts_own_figures_at_those_rows():
    est = fit(effects_at(NEW), eps_se=0.5)
    report, rows = est.stability_, est.effect_inference(NEW)
    assert report.converged and report.names == ("T0 on Y0", "T0 on Y0, by row")
    assert report.estimate == pytest.approx([est.ate(NEW), rms(rows.point_estimate)])
    assert report.eps == pytest.approx(
        [0.5 * est.ate_inference(NEW).stderr_mean, 0.5 * rms(rows.stderr)]
    )
    assert report.policy_change_share is None and "500 rows of effects_at" in report.notes[0]


@pytest.mark.parametrize("decision", [{"threshold": 1.0}, {"top_share": 0.2}])
def test_the_seed_error_and_the_changed_decisions_are_those_of_reruns(decision):
    fits = [fit(effects_at(NEW, **decision), n_bags=16, random_state=seed) for seed in range(12)]
    effects = np.array([est.effect(NEW) for est in fits])
    cutoffs = decision.get("threshold") or np.quantile(effects, 0.8, axis=1)[:, None]
    changed = np.mean([np.mean(a != b) for a, b in combinations(effects > cutoffs, 2)])
    real = changed / (1 if "threshold" in decision else 0.4)
    reports = [est.stability_ for est in fits]
    # Three slopes on 11 degrees of freedom give a relative error of about 1 / sqrt(2 * 33).
    assert 1 / 1.5 < np.mean([each.policy_change_share for each in reports]) / real < 1.5
    spread = np.sqrt(effects.var(axis=0, ddof=1).mean())
    assert rms([each.seed_se[1] for each in reports]) == pytest.approx(spread, rel=0.35)
    words = "of the 500 rows (" if "threshold" in decision else "of the 100 rows with the largest"
    assert words in " ".join(str(reports[0]).split()) and "recommendation" not in str(reports[0])


def test_a_sample_of_many_rows_keeps_the_few_that_carry_the_noise(monkeypatch):
    many = np.random.default_rng(2).normal(size=(20_000, 3))
    many[::7000, 1] = 400
    whole = fit(effects_at(many)).stability_
    monkeypatch.setattr(_effects, "MOST_EFFECTS", 500)
    sampled = fit(effects_at(many)).stability_
    assert sampled.seed_se[1] == pytest.approx(whole.seed_se[1], rel=0.03)
    assert sampled.eps[1] == pytest.approx(whole.eps[1], rel=0.03)
    assert "random sample of 500 rows" in sampled.notes[-1]


def test_a_forest_at_new_rows_alone_and_in_a_dict():
    targets = effects_at(NEW[:50], top_share=0.2)
    for given in targets, {"new": targets}:
        est = fit(given, CausalForestDML, LINES | {"n_estimators": 16})
        assert est.stability_.estimate == pytest.approx(
            [est.ate(NEW[:50]), rms(est.effect(NEW[:50]))]
        )
        assert 0 < est.stability_.policy_change_share < 1


def test_sets_of_rows_of_several_sizes_keep_the_figures_that_they_have_alone():
    targets = {"few": effects_at(NEW[:7]), "many": effects_at(NEW), "seen": "effects"}
    together = fit(targets).stability_.to_frame()
    for key, target in targets.items():
        alone = fit(target).stability_.to_frame()[["estimate", "seed_se"]]
        own = together.loc[[f"{key}: {name}" for name in alone.index], alone.columns]
        assert own.to_numpy() == pytest.approx(alone.to_numpy())


def test_a_boosted_final_stage_reaches_within_twice_what_reruns_show():
    arguments = ROBUST | {
        "model_final": LGBMRegressor(n_estimators=5, min_child_samples=5, verbose=-1, n_jobs=1)
    }
    fits = [
        fit(effects_at(NEW), DRLearner, arguments, n_bags=32, eps=9, delta=0.1, random_state=s)
        for s in range(4)
    ]
    largest = max(rms(a.effect(NEW) - b.effect(NEW)) for a, b in combinations(fits, 2))
    assert 1 < np.median([est.stability_.achieved_eps[1] for est in fits]) / largest < 2


def test_only_an_unfitted_estimators_pickle_keeps_the_rows():
    rows = NEW.copy()
    targets, rows[:] = effects_at(rows, threshold=0), 0
    est = LinearDML(**LINES, resampling=CrossBag(targets=targets, n_bags=16, random_state=0))
    expected = pickle.loads(pickle.dumps(est)).fit(Y, D, X=X).stability_
    stored = pickle.dumps(est.fit(Y, D, X=X))
    assert est.stability_ == expected and not expected.row_seed_se
    assert NEW[0].tobytes() not in stored and est.effect(NEW)[:1].tobytes() not in stored
    assert b"crossbag.econml._" not in stored
    assert copy.deepcopy(est).fit(Y, D, X=X).stability_ == est.fit(Y, D, X=X).stability_ == expected
    loaded = pickle.loads(stored)
    assert loaded.stability_ == expected and {loaded.resampling} == {est.resampling}
    with pytest.raises(ValueError, match="does not keep the rows"):
        loaded.fit(Y, D, X=X)


FRAME = pd.DataFrame(X, columns=list("abc"))


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: effects_at(NEW[0]), "n_rows, n_features"),
        (lambda: effects_at(NEW, threshold=0, top_share=0.1), "not both"),
        (lambda: effects_at(NEW, top_share=10), "between 0 and 1"),
        (lambda: effects_at(NEW, threshold=np.nan), "finite"),
        (lambda: fit(effects_at(NEW[:, :2])), "has 2 columns"),
        (lambda: fit(effects_at(NEW), features=None), "no X"),
        (lambda: fit(effects_at(NEW * np.nan)), "missing values"),
        (lambda: fit(effects_at(FRAME[["b", "a", "c"]]), features=FRAME), "same order"),
        (
            lambda: fit(
                effects_at(NEW, threshold=0),
                arguments=LINES | {"treatment_featurizer": FunctionTransformer(np.log1p)},
            ),
            "treatment_featurizer",
        ),
        (lambda: fit(effects_at(NEW), DRPolicyTree, ROBUST), r"no effect\(\)"),
        (
            lambda: fit(effects_at(NEW), DRLearner, ROBUST | {"model_final": Line()}, eps_se=1),
            "needs eps",
        ),
        (
            lambda: DoubleMLPLR(None, Line(), Line(), resampling=CrossBag(targets=effects_at(NEW))),
            "EconML",
        ),
    ],
)
def test_bad_input_is_refused_before_any_bag(bags, run, message):
    with pytest.raises(ValueError, match=message):
        run()
    assert not bags


@pytest.mark.parametrize("options", [{}, {"inference": False}])
@pytest.mark.parametrize("sizes", [(8, 20), (20, 12), (12, 12)])
def test_a_forest_that_takes_over_earlier_trees_is_econmls_own(options, sizes):
    grown = []
    for size in sizes:
        restyle(forest := grf.CausalForest(size, random_state=3, n_jobs=1, **options), "Large")
        token = earlier_forests.set((iter(grown[:]), grown))
        forest.fit(X, D, Y)
        earlier_forests.reset(token)
    stock = grf.CausalForest(size, random_state=3, n_jobs=1, **options).fit(X, D, Y)
    np.testing.assert_array_equal(forest.predict(NEW), stock.predict(NEW))
    np.testing.assert_array_equal(forest.oob_predict(X), stock.oob_predict(X))
    assert forest.estimators_[0] is grown[0].estimators_[0]


@pytest.mark.parametrize(("cls", "learners"), [(CausalForestDML, LINES), (ForestDRLearner, ROBUST)])
def test_a_forest_grown_in_steps_is_the_one_that_a_refit_gives(cls, learners):
    settings = CrossBag(targets="effects", eps_se=0.5, random_state=0)
    est = cls(**learners, n_jobs=1, resampling=settings).fit(Y, D, X=X, cache_values=True)
    effects, report = est.effect(NEW), est.stability_
    assert report.converged and report.n_bags < 128 and report.final_stage_trees > 100
    np.testing.assert_allclose(est.refit_final().effect(NEW), effects)


def test_a_time_budget_goes_to_the_trees(monkeypatch):
    """On a clock by which a tree takes a second, and all else no time."""
    trees, fit_tree = [], grf._base_grftree.GRFTree.fit
    clock = SimpleNamespace(monotonic=lambda: start + len(trees))
    monkeypatch.setattr(
        grf._base_grftree.GRFTree, "fit", lambda *a, **k: trees.append(1) or fit_tree(*a, **k)
    )
    for module in _deadline, _final_forest:
        monkeypatch.setattr(module, "time", clock)
    start = time.monotonic()
    with pytest.warns(StabilityWarning, match="max_seconds"):
        report = fit("effects", CausalForestDML, LINES | {"n_jobs": 1}, max_seconds=600).stability_
    assert 450 < len(trees) <= 600 and report.final_stage_trees > 300
    assert np.isfinite(report.achieved_eps).all() and not report.converged


def test_a_budget_ends_the_bootstrap_of_an_interval_and_keeps_the_trees(monkeypatch):
    """On a clock by which reading the forest takes a second, and all else no time."""
    reads, read = [], _final_forest.FinalForest._read
    clock = SimpleNamespace(monotonic=lambda: start + len(reads))
    monkeypatch.setattr(
        _final_forest.FinalForest, "_read", lambda *a, **k: reads.append(1) or read(*a, **k)
    )
    monkeypatch.setattr(_launch, "time", clock)
    start, settings = time.monotonic(), {"eps_se": 0.7, "max_seconds": 140}
    with pytest.warns(StabilityWarning, match="max_seconds.*may be too low"):
        report = fit("interval", CausalForestDML, LINES | {"n_jobs": 1}, **settings).stability_
    assert len(reads) <= 141 and report.final_stage_trees >= 512 and not report.converged


def test_a_resumed_run_divides_its_budget_too(tmp_path, monkeypatch):
    """Its first check comes from the file, so it has not grown a tree yet."""
    ten_seconds = property(lambda self: 10.0, lambda self, measured: None)
    monkeypatch.setattr(RunProgress, "seconds_per_bag", ten_seconds, raising=False)
    monkeypatch.setattr(_final_forest, "time", SimpleNamespace(monotonic=count(step=99).__next__))
    settings = {"eps_se": 0.02, "max_seconds": 600, "checkpoint": tmp_path / "run"}
    bags = []
    for _ in range(2):
        with pytest.warns(StabilityWarning, match="max_seconds.*time for its final forest"):
            est = fit("estimate", CausalForestDML, LINES | {"n_jobs": 1}, **settings)
        bags.append(est.stability_.n_bags)
    assert bags[0] < bags[1]


def test_a_budget_that_is_gone_at_once_still_gives_a_tolerance():
    with pytest.warns(StabilityWarning, match="max_seconds"):
        report = fit("effects", CausalForestDML, LINES | {"n_jobs": 1}, max_seconds=1e-6).stability_
    assert np.isfinite(report.achieved_eps).all() and report.final_stage_trees == 100


def test_a_forest_is_scored_on_its_fast_path_and_chosen_as_by_scikit_learn(monkeypatch):
    y, whole, fit_forest = 3 * np.sign(X[:, 0] * X[:, 1]) + Y, [], RandomForestRegressor.fit
    monkeypatch.setattr(
        RandomForestRegressor,
        "fit",
        lambda m, *a, **k: whole.append(m.n_estimators) or fit_forest(m, *a, **k),
    )
    settings = CrossBag(n_bags=8, random_state=0)
    est = LinearDML(model_y=[Line(), "forest"], model_t=Line(), resampling=settings).fit(y, D, W=X)
    assert 100 not in whole
    assert type(est.models_y[0][0]) is RandomForestRegressor


def test_a_tester_that_is_fitted_again_forgets_the_first_sample():
    cate = TLearner(models=LinearRegression()).fit(Y, D, X=X)
    settings, first, second = CrossBag(n_bags=8, random_state=0), slice(60), slice(60, 120)
    fresh, reused = (DRTester(**ROBUST, cate=cate, resampling=settings) for _ in range(2))
    reused.fit_nuisance(X[first], D[first], Y[first]).evaluate_blp(X[first])
    slopes = [
        tester.fit_nuisance(X[second], D[second], Y[second]).evaluate_blp(X[second]).params
        for tester in (fresh, reused)
    ]
    assert slopes[0] == slopes[1]


@pytest.mark.filterwarnings("ignore:When `set_output` is configured")  # as on folds
def test_causal_analysis_under_pandas_output():
    def effect():
        settings = CrossBag(n_bags=4, random_state=0)
        analysis = CausalAnalysis(
            ["a"], [], feature_names=list("abc"), n_jobs=1, resampling=settings
        )
        return analysis.fit(FRAME, Y).global_causal_effect().point.to_numpy()

    expected = effect()
    with sklearn.config_context(transform_output="pandas"):
        assert effect() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_manuals_recipe_covers_the_number_that_dowhy_returns():
    data = FRAME.assign(y=Y, d=1.0 * D)
    model = dowhy.CausalModel(data, "d", "y", common_causes=["a", "c"], effect_modifiers=["b"])
    estimand = model.identify_effect(proceed_when_unidentifiable=True)
    settings = CrossBag(n_bags=8, targets=effects_at(data.loc[data.b > 0, ["b"]]))
    options = {"init_params": LINES | {"resampling": settings}, "fit_params": {}}
    with crossbag.patch():
        estimate = model.estimate_effect(
            estimand,
            method_name="backdoor.econml.dml.LinearDML",
            target_units=lambda frame: frame.b > 0,
            method_params=options,
        )
        refuted = model.refute_estimate(
            estimand, estimate, "data_subset_refuter", num_simulations=2
        )
    assert estimate.estimator.estimator.stability_.estimate[0] == pytest.approx(estimate.value)
    assert np.isfinite(refuted.new_effect)
