"""Inputs of the kinds that users report, and the classes that give no effects of their own."""

import pickle
import warnings
from itertools import combinations

import econml.dr
import numpy as np
import pandas as pd
import pytest
from doubleml_cases import frame
from econml.inference import BootstrapInference
from econml_cases import ALL_CASES, CASES, OTHER_CASES
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from workloads import forests, nhefs

import crossbag.econml
from crossbag import CrossBag
from crossbag.econml import LinearDML, LinearDRLearner
from crossbag.econml._inputs import Inputs
from crossbag.econml._selection import _repeated_folds
from tests import toys

DF = frame(300)
X, W = DF[["x0"]], DF[["x1", "x2"]]
FAST, FEW = toys.fast_learners(), CrossBag(n_bags=32, random_state=0)


def test_the_effect_of_quitting_smoking_against_the_published_estimate():
    data, (regressor, classifier) = nhefs(), forests(100)
    settings = CrossBag(eps_se=0.3, rho="folds", random_state=0)
    est = LinearDML(
        model_y=regressor, model_t=classifier, discrete_treatment=True, resampling=settings
    )
    assert est.fit(data.y, data.d, W=data.x).stability_.converged
    assert 2.41 < est.ate() < 4.47  # Hernan and Robins's interval


def test_selection_trains_on_as_many_rows_as_a_bag():
    def fit(rho):
        learner, settings = KNeighborsRegressor(70), CrossBag(rho=rho, n_bags=32)
        est = LinearDML(model_y=learner, model_t=learner, resampling=settings)
        return est.fit(DF.y[:120], DF.dose[:120], W=W[:120])

    assert np.isfinite(fit(0.8).ate())
    with pytest.raises(RuntimeError, match=r"(?s)all 120 rows.*60.*Raise rho"):
        fit(0.5)


@pytest.mark.filterwarnings("ignore:Bootstrap inference")
@pytest.mark.parametrize("inference", [None, BootstrapInference(2, n_jobs=1)])
def test_a_panel_without_its_own_inference(inference):
    case = CASES["DynamicDML"]
    est = case.build(learners=FAST, resampling=FEW).fit(**case.data(), inference=inference)
    assert est.stability_ == case.fit(learners=FAST, resampling=FEW).stability_


def test_text_columns_reach_an_encoder(bags):
    text = W.assign(kind=np.where(DF.index < 3, "rare", np.where(DF.d, "a", "b")))
    learner = make_pipeline(
        make_column_transformer((OneHotEncoder(), [2]), remainder="passthrough"), LinearRegression()
    )
    est = LinearDML(model_y=[learner, learner], model_t=learner, resampling=FEW)
    est.fit(DF.y, DF.dose, W=text)
    assert all((text.kind[bag.in_bag] == "rare").any() for bag in bags)


def test_the_hosts_warnings_are_shown_once():
    est = LinearDML(model_y=LassoCV(cv=3), model_t=LassoCV(cv=4), resampling=FEW)
    with pytest.warns(UserWarning, match="cv attribute, which will be ignored") as caught:
        est.fit(DF.y, DF.dose, W=W)
    assert len(caught) == 1


def test_a_doubly_robust_score_is_the_hosts_formula():
    est = CASES["LinearDRLearner"].fit(resampling=FEW)
    data = CASES["LinearDRLearner"].data()
    assert est.score(**data) == econml.dr.LinearDRLearner.score(est, **data)


def test_print_shows_a_miss_when_warnings_are_silenced():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        est = CASES["LinearDML"].fit(learners=FAST, resampling=CrossBag(1e-6))
    assert "NOT seed-stable" in str(est)


def test_a_propensity_of_zero_in_an_early_pool_neither_ends_a_run_nor_passes_for_stable():
    df = frame(150)

    def report(seed):
        learners = {"model_propensity": DecisionTreeClassifier(), "model_regression": toys.Line()}
        est = LinearDRLearner(**learners, resampling=CrossBag(eps_se=0.4, random_state=seed))
        return est.fit(df.y, df.d, W=df[["x0", "x1", "x2"]]).stability_

    reports = [report(seed) for seed in range(3)]
    assert all(each.converged for each in reports)
    assert np.ptp([each.estimate for each in reports]) < min(each.eps for each in reports) < 1
    assert all("folds predict too noisily" in " ".join(each.notes) for each in reports)


@toys.DOUBTFUL
def test_the_learned_covariance_matches_the_pooled_residuals():
    case = CASES["SparseLinearDRIV"]
    data = case.data() | {"Z": 0.2 * DF.z1 + np.random.default_rng(0).normal(size=300)}
    est = case.build(learners=FAST, resampling=FEW).fit(**data, cache_values=True)
    *_, Z_res, covariance = est._cached_values.nuisances
    assert covariance.mean() == pytest.approx(np.mean(Z_res**2), rel=0.1)


@pytest.mark.parametrize("name", ["LinearDRIV", "SparseLinearDRIV", "LinearIntentToTreatDRIV"])
def test_chains_against_the_hosts_median_over_splits(name):
    case = CASES[name]
    report = case.fit(learners=FAST, resampling=FEW).stability_
    hosts = [
        case.fit(cls=case.drop_in._host, learners=FAST, random_state=s).ate(X) for s in range(15)
    ]
    noise = np.hypot(report.seed_se, 1.25 * np.std(hosts) / np.sqrt(15))
    assert abs(report.estimate - np.median(hosts)) < report.standard_error / 4 + 3 * noise


def policy_value(policy):
    values = np.column_stack([np.zeros(300), policy.predict_value(X)])
    return values[np.arange(300), policy.predict(X)].mean()


@pytest.mark.parametrize("name", ["DRPolicyTree", "DRPolicyForest"])
def test_a_policy_against_reruns_and_the_host(name):
    case = OTHER_CASES[name]
    data = case.data() | {"Y": DF.y + DF.d * (2 * DF.x0 - 1)}
    runs = [
        case.build(None, FAST, resampling=CrossBag(n_bags=32, random_state=seed)).fit(**data)
        for seed in range(3)
    ]
    hosts = [case.build(case.drop_in._host, FAST, random_state=s).fit(**data) for s in range(15)]
    report, values = runs[0].stability_, [policy_value(host) for host in hosts]
    assert report.estimate[0] == pytest.approx(policy_value(runs[0]))
    noise = np.hypot(report.seed_se, 1.25 * np.std(values) / np.sqrt(15))
    assert abs(report.estimate - np.median(values)) < report.standard_error / 4 + 3 * noise
    changed = np.mean([runs[0].predict(X) != other.predict(X) for other in runs[1:]])
    assert report.policy_change_share == pytest.approx(changed, abs=0.05)
    assert "would change the recommendation" in str(runs[0])


def test_a_large_policy_forest_tells_its_share_of_changes_from_small_ones():
    case = OTHER_CASES["DRPolicyForest"]
    data = case.data() | {"Y": DF.y - DF.d + 0.3 * DF.d * DF.x0}
    options = {"n_estimators": 256, "min_samples_leaf": 5}
    runs = [
        case.build(None, FAST, resampling=CrossBag(n_bags=64, random_state=seed), **options)
        for seed in range(4)
    ]
    chosen = [run.fit(**data).predict(X) for run in runs]
    real = np.mean([first != second for first, second in combinations(chosen, 2)])
    reported = np.mean([run.stability_.policy_change_share for run in runs])
    assert real > 0.02
    assert 2 / 3 < reported / real < 1.5  # the small forests stray twice as far as another seed


def test_a_scorer_ranks_as_the_host_does_on_average_and_holds_still():
    case, data = OTHER_CASES["RScorer"], OTHER_CASES["RScorer"].data()
    models = [
        CASES["LinearDML"].build(learners=FAST).fit(k * DF.y, DF.dose, X=X, W=W) for k in (1, 2)
    ]

    def scores(scorer):
        return [scorer.score(model) for model in models]

    ours = case.build(None, FAST, resampling=CrossBag(random_state=0)).fit(**data)
    hosts = [
        scores(case.fit(cls=case.drop_in._host, learners=FAST, random_state=s)) for s in range(30)
    ]
    assert ours.stability_.converged
    assert ours.stability_.names == ("dose on y", "dose on y, slope in x0")
    assert (np.abs(scores(ours) - np.median(hosts, axis=0)) < np.std(hosts, axis=0)).all()
    assert ours.best_model(models)[0] is models[0]
    named = case.build(None, FAST, resampling=CrossBag(0.003, targets=scores, random_state=1))
    np.testing.assert_allclose(named.fit(**data).stability_.estimate, scores(named))
    np.testing.assert_allclose(scores(named), scores(ours), atol=0.003)


@pytest.mark.parametrize("name", OTHER_CASES)
def test_they_pickle(name):
    est = ALL_CASES[name].fit(learners=FAST, resampling=FEW)
    assert pickle.loads(pickle.dumps(est)).stability_ == est.stability_


@pytest.mark.filterwarnings("ignore")  # DoWhy's own
def test_dowhy_fits_on_bags():
    learners = {"model_y": LinearRegression(), "model_t": LinearRegression()}
    wrapper = LinearDML(**learners, resampling=FEW).dowhy.fit(DF.y, DF.dose, X=X, W=W)
    # DoWhy counts X among the confounders too, which changes no linear fit.
    plain = LinearDML(**learners, resampling=FEW).fit(DF.y, DF.dose, X=X, W=W)
    assert wrapper.stability_.n_bags == 32
    assert wrapper.estimate_.value == pytest.approx(plain.ate(X))
    placebo = wrapper.refute_estimate(
        method_name="placebo_treatment_refuter", placebo_type="permute", num_simulations=2
    )
    assert abs(placebo.new_effect) < plain.ate(X)


@pytest.mark.parametrize("rows_per_dummy", [10, 20])
def test_model_selection_keeps_groups_with_dummies_on_one_side(rows_per_dummy):
    rng = np.random.default_rng(0)
    groups, T = np.arange(300) // 10, rng.normal(size=300)
    dummies = np.eye(300 // rows_per_dummy)[np.arange(300) // rows_per_dummy]
    W, Y = np.column_stack([rng.normal(size=(300, 3)), dummies]), T + 2 * rng.normal(size=300)
    for folds in _repeated_folds(Inputs(Y, T, None, W, None, None, groups, {}), 0.5, []):
        assert sorted(np.concatenate([test for _, test in folds])) == list(range(300))
        for train, test in folds:
            assert not set(groups[train]) & set(groups[test])
            assert rows_per_dummy == 10 or dummies[train].any(axis=0).all()
    search = GridSearchCV(DecisionTreeRegressor(), {"max_depth": [1, None]})
    est = crossbag.econml.LinearDML(model_y=search, model_t=search, resampling=CrossBag(n_bags=8))
    assert est.fit(Y, T, W=W, groups=groups).models_y[0][0].max_depth == 1


def test_a_known_propensity_may_be_one_row():
    class Known:
        def fit(self, X, y):
            return self

        def predict_proba(self, X):
            return np.array([[0.4, 0.6]])

    learners = {"model_regression": toys.Fixed(), "model_propensity": Known()}
    ours = crossbag.econml.LinearDRLearner(**learners, resampling=CrossBag(n_bags=8))
    stock = crossbag.econml.LinearDRLearner(**learners)
    assert ours.fit(toys.Y, toys.D, W=toys.X).ate() == pytest.approx(
        stock.fit(toys.Y, toys.D, W=toys.X).ate()
    )


@pytest.mark.parametrize(("discrete", "name"), [(False, "T0 on Y0"), (True, "T0_1 on Y0")])
def test_unnamed_series_get_plain_names(discrete, name):
    model_t = toys.LineClassifier() if discrete else toys.Line()
    est = crossbag.econml.LinearDML(
        model_y=toys.Line(), model_t=model_t, discrete_treatment=discrete, cv=CrossBag(n_bags=8)
    )
    assert est.fit(pd.Series(toys.Y), pd.Series(toys.D), W=toys.X).stability_.names == (name,)
