"""Whatever is drawn once for all bags is measured, has no effect, or blocks the claim."""

import econml.dml
import numpy as np
import pytest
from doubleml_cases import frame
from econml.sklearn_extensions.linear_model import DebiasedLasso
from econml.sklearn_extensions.model_selection import ModelSelector
from econml_cases import CASES
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import GaussianRandomProjection
from sklearn.tree import DecisionTreeRegressor

import crossbag.econml
from crossbag import CrossBag, StabilityWarning
from crossbag.econml import DML, CausalForestDML, DynamicDML, LinearDML, LinearDRLearner, _fit
from tests import toys

DF = frame(300)
X, W = DF[["x0"]], DF[["x1", "x2"]]
LINES = {"model_y": toys.Line(), "model_t": toys.Line()}


def test_a_random_treatment_featurizer_follows_the_seed_and_is_measured():
    def report(seed, global_seed):
        np.random.seed(global_seed)
        settings = CrossBag(
            0.002, targets=lambda e: e.effect(T0=0, T1=1), random_state=seed, n_bags=32
        )
        est = LinearDML(**LINES, treatment_featurizer=Nystroem(n_components=4), resampling=settings)
        with pytest.warns(StabilityWarning, match="treatment_featurizer"):
            return est.fit(DF.y, DF[["dose"]], W=W).stability_

    assert report(0, 1) == report(0, 2)
    reports = [report(seed, 0) for seed in range(12)]
    real = np.std([each.estimate for each in reports], ddof=1)
    assert np.log(reports[0].seed_se / real) == pytest.approx(0, abs=3 * np.sqrt(1 / 22 + 1 / 46))


def forest(**options):
    return CausalForestDML(**LINES, max_depth=2, min_samples_leaf=10, n_jobs=1, **options)


def test_more_trees_do_not_calm_a_random_featurizer():
    settings = CrossBag(0.1, targets=lambda est: est.effect([[1.5, 0, 0]]), random_state=0)
    est = forest(n_estimators=24, featurizer=GaussianRandomProjection(1), resampling=settings)
    with pytest.warns(StabilityWarning, match="random featurizer"):
        est.fit(DF.y + 2 * DF.dose * DF.x0, DF.dose, X=DF[["x0", "x1", "x2"]])
    assert est.stability_.final_stage_seed_se > 0.5
    assert len(est) < 1000


def test_the_periods_of_a_panel_share_their_features():
    featurizer = RBFSampler(n_components=3, random_state=0)
    est = DynamicDML(**LINES, featurizer=featurizer, resampling=CrossBag(n_bags=16, random_state=0))
    est.fit(**CASES["DynamicDML"].data())
    assert np.mean(est.ate_interval(X)) == pytest.approx(est.ate(X))


def fitted_in_orders(build):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(500, 2))
    g = W[:, 0] + 0.35 * W[:, 1] ** 2
    T = g + rng.normal(size=500)
    Y = T + g + rng.normal(size=500)
    orders = [np.arange(500), np.argsort(T), np.argsort(W[:, 1])]
    return [build(seed, Y[rows], T[rows], W[rows]) for seed, rows in enumerate(orders)]


def test_a_close_choice_does_not_follow_the_order_of_the_rows():
    def build(seed, Y, T, W):
        est = LinearDML(model_y=toys.Line(), resampling=CrossBag(0.02, random_state=seed))
        return est.fit(Y, T, W=W).stability_

    reports = fitted_in_orders(build)
    assert all(report.converged for report in reports)
    assert np.ptp([report.estimate for report in reports]) < 0.02


def test_unshuffled_folds_in_a_final_model_do_not_either():
    def build(seed, Y, T, W):
        lasso = LassoCV(alphas=[0.001, 0.1, 0.3], cv=2, fit_intercept=False)
        est = DML(**LINES, model_final=lasso, resampling=CrossBag(n_bags=16, random_state=seed))
        return est.fit(Y, T, X=W).stability_

    reports = fitted_in_orders(build)
    assert np.ptp([each.estimate for each in reports]) < min(each.achieved_eps for each in reports)


def test_tune_does_not_either():
    def build(seed, Y, T, W):
        est = forest(resampling=CrossBag(), random_state=seed)
        return est.tune(Y, T, X=W, params={"min_samples_leaf": [9, 10, 11, 12]}).min_samples_leaf

    assert len(set(fitted_in_orders(build))) == 1


class Memorising(ModelSelector):
    def train(self, is_selecting, folds, X, y, groups=None):
        self.tree = DecisionTreeRegressor().fit(X, y)

    def predict(self, X):
        return self.tree.predict(X)

    def score(self, X, y):
        return self.tree.score(X, y)


def test_a_users_own_selector_is_bagged():
    def se(learner):
        options = {"model_propensity": toys.LineClassifier(), "resampling": CrossBag(n_bags=64)}
        est = LinearDRLearner(model_regression=learner, **options, random_state=0)
        return est.fit(DF.y, DF.d, X=X, W=W).stability_.standard_error

    assert se(Memorising()) == pytest.approx(se(DecisionTreeRegressor()), rel=0.05)


def test_a_nuisance_model_that_learns_by_itself_is_refused():
    class Centring(econml.dml._rlearner._ModelNuisance):
        def train(self, is_selecting, folds, Y, *args, **kwargs):
            self.centre = Y.mean()
            return super().train(is_selecting, folds, Y, *args, **kwargs)

        def predict(self, Y, *args, **kwargs):
            return super().predict(Y - self.centre, *args, **kwargs)

    class Mine(LinearDML):
        def _gen_ortho_learner_model_nuisance(self):
            return Centring(self._gen_model_y(), self._gen_model_t())

    with pytest.raises(NotImplementedError, match="Centring learns from the data"):
        Mine(**LINES, resampling=CrossBag()).fit(DF.y, DF.dose, W=W)


class GloballyRandom(BaseEstimator):
    """Nothing in its arguments shows that it is random."""

    def fit(self, X, y=None):
        self.scales_ = np.random.uniform(-1, 1, (X.shape[1], 1))
        return self

    def transform(self, X):
        return X @ self.scales_


@pytest.mark.filterwarnings("ignore:The KFold algorithm failed")
@pytest.mark.parametrize(
    "final",
    [
        DebiasedLasso(n_alphas=20, n_alphas_cov=2),  # the host's weights make its folds random
        LinearRegression(),
    ],
    ids=lambda final: type(final).__name__,
)
def test_a_final_stages_noise_is_observed(final):
    X = toys.X[:, :1] + 0.5 * np.random.default_rng(0).normal(size=(120, 4))
    settings = CrossBag(
        9, n_bags=12, rho=0.3, random_state=0, targets=lambda est: est.effect(X[:1])
    )
    est = crossbag.econml.NonParamDML(
        model_y=toys.Line(), model_t=toys.Line(), model_final=final, resampling=settings
    )
    with pytest.warns(StabilityWarning, match="too few"):
        report = est.fit(toys.Y, toys.D, X=X).stability_
    assert (report.final_stage_seed_se[0] > 1e-4) == isinstance(final, DebiasedLasso)


@pytest.mark.parametrize(
    "step", [GloballyRandom(), PCA(1, random_state=0)], ids=["random", "fixed"]
)
def test_noise_before_a_final_forest_is_observed(step, monkeypatch):
    found = []
    monkeypatch.setattr(_fit, "solve", lambda problem, *_: found.append(problem) or 1 / 0)
    est = crossbag.econml.DRLearner(
        model_regression=toys.Line(),
        model_propensity=toys.LineClassifier(),
        model_final=make_pipeline(step, RandomForestRegressor(8)),
        resampling=CrossBag(),
    )
    with pytest.raises(ZeroDivisionError):
        est.fit(toys.Y, toys.D, X=toys.X)
    assert found[0].statistic.stage.is_reseeded == isinstance(step, GloballyRandom)
