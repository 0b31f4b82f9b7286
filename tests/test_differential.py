"""Where the stock class fits, the cross-bagged one fits, and its learners see the same features."""

import doubleml
import econml.dml
import econml.dr
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from doubleml_cases import X_COLS, frame
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import sparse
from sklearn import ensemble, linear_model, neighbors, svm, tree
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from xgboost import XGBClassifier, XGBRegressor

import crossbag.doubleml
import crossbag.econml
from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.fast._release import RELEASE
from tests import toys

pytestmark = pytest.mark.filterwarnings("ignore")  # the learners' and the hosts' own
DF = frame(160)
FEW = CrossBag(n_bags=4, rho=0.5, random_state=0)
# LightGBM ignores OMP_NUM_THREADS, and its threads would compete with the other tests.
BOOSTED = {"n_estimators": 2, "verbose": -1, "n_jobs": 1}

LEARNERS = [
    (linear_model.LinearRegression(), linear_model.LogisticRegression()),
    (linear_model.RidgeCV(), LinearDiscriminantAnalysis()),
    (linear_model.HuberRegressor(), GaussianNB()),
    (svm.SVR(), linear_model.SGDClassifier(loss="log_loss", alpha=1)),
    (neighbors.KNeighborsRegressor(9), neighbors.KNeighborsClassifier(25)),
    (tree.DecisionTreeRegressor(max_depth=2), tree.DecisionTreeClassifier(min_samples_leaf=20)),
    (ensemble.RandomForestRegressor(4), ensemble.ExtraTreesClassifier(4, min_samples_leaf=9)),
    (
        ensemble.HistGradientBoostingRegressor(max_iter=2, early_stopping=True),
        ensemble.GradientBoostingClassifier(n_estimators=2, n_iter_no_change=1),
    ),
    (MLPRegressor(hidden_layer_sizes=2, max_iter=3), MLPClassifier(2, max_iter=3)),
    (LGBMRegressor(**BOOSTED), LGBMClassifier(**BOOSTED)),
    (XGBRegressor(n_estimators=2), XGBClassifier(n_estimators=2)),
]


def by_kind(for_regressor, for_classifier):
    return lambda m: (for_classifier if is_classifier(m) else for_regressor)(m)


def encoded(model):
    encoder = OneHotEncoder(handle_unknown="ignore", max_categories=3)
    return make_pipeline(make_column_transformer((encoder, [2]), remainder="passthrough"), model)


WRAPPERS = [
    lambda m: m,
    lambda m: make_pipeline(SimpleImputer(), StandardScaler(), m),
    lambda m: make_pipeline(SplineTransformer(3), SelectKBest(f_regression, k=3), m),
    encoded,
    lambda m: GridSearchCV(m, {}, cv=2),
    by_kind(
        lambda m: ensemble.StackingRegressor([("m", m)], cv=2),
        lambda m: ensemble.StackingClassifier([("m", m)], cv=2),
    ),
    by_kind(
        lambda m: TransformedTargetRegressor(m, transformer=StandardScaler()),
        lambda m: CalibratedClassifierCV(m, cv=2),
    ),
    by_kind(
        lambda m: ensemble.BaggingRegressor(m, 2),
        lambda m: ensemble.VotingClassifier([("m", m)], voting="soft"),
    ),
]
FORMS = [
    DF,
    DF.astype(dict.fromkeys(X_COLS, np.float32)),
    DF.assign(**{name: np.round(3 * DF[name]).astype(int) for name in X_COLS}, d=DF.d.astype(int)),
    DF.assign(x2=DF.x2 > 0).set_axis([f"row {i % 7}" for i in range(160)]),
    DF.assign(x1=DF.x1.mask(DF.index % 9 == 0)),
]


def irm(module, r, c, df, **options):
    data = doubleml.DoubleMLData(df, "y", "d", X_COLS, force_all_x_finite="allow-nan")
    return module.DoubleMLIRM(data, r, c, **options).fit().coef


def dml(module, r, c, df, weights=None, **options):
    est = module.LinearDML(
        model_y=r, model_t=c, discrete_treatment=True, allow_missing=True, **options
    )
    return est.fit(df.y, df.d, W=df[X_COLS], sample_weight=weights).ate()


def weighted(*args, **options):
    return dml(*args, weights=1.0 + np.arange(160) % 3, **options)


def robust(module, r, c, df, **options):
    est = module.LinearDRLearner(
        model_regression=r, model_propensity=c, allow_missing=True, **options
    )
    return est.fit(df.y, df.d, W=df[X_COLS], groups=np.arange(160) // 2).ate()


HOSTS = [
    (irm, doubleml, crossbag.doubleml),
    (dml, econml.dml, crossbag.econml),
    (weighted, econml.dml, crossbag.econml),
    (robust, econml.dr, crossbag.econml),
]


@pytest.mark.parametrize("index", range(len(LEARNERS) * len(WRAPPERS)))
@toys.DOUBTFUL
def test_what_fits_on_folds_fits_on_bags(index):
    pair, wrap = LEARNERS[index % len(LEARNERS)], WRAPPERS[index // len(LEARNERS)]
    rng = np.random.default_rng(index)
    np.random.seed(index)
    for choice in rng.permutation(len(HOSTS) * len(FORMS)):
        (fit, stock, ours), df = HOSTS[choice % len(HOSTS)], FORMS[choice // len(HOSTS)]
        learners = [wrap(clone(each)) for each in pair]
        try:
            fit(stock, *learners, df)
        except (ValueError, TypeError, AttributeError):
            continue
        assert np.isfinite(fit(ours, *learners, df, resampling=FEW)).all()
        return
    pytest.fail("The host fits none of the inputs, so this row of the table tests nothing.")


class Spy(DummyRegressor):
    seen: list

    def fit(self, X, y, sample_weight=None):
        self.note(X)
        return super().fit(X, y)

    def predict(self, X):
        self.note(X)
        return super().predict(X)

    def note(self, X):
        Spy.seen.add((type(X), str(getattr(X, "dtypes", getattr(X, "dtype", None)))))


def seen_by(fit):
    Spy.seen = set()
    fit()
    return Spy.seen


@pytest.mark.parametrize("df", FORMS, ids=range(len(FORMS)))
@pytest.mark.parametrize("host", [0, 1, 3])
def test_a_learner_sees_what_the_host_would_show_it(host, df):
    fit, stock, ours = HOSTS[host]
    learners = Spy(), tree.DecisionTreeClassifier(min_samples_leaf=30)
    expected = seen_by(lambda: fit(stock, *learners, df))
    assert seen_by(lambda: fit(ours, *learners, df, resampling=FEW)) == expected


@pytest.mark.parametrize(
    "X",
    [
        DF[X_COLS].assign(kind=pd.Categorical(DF.level), text="a", count=pd.array(DF.d, "Int8")),
        pl.DataFrame({"x": DF.x0.to_numpy(), "text": ["a", "b"] * 80}),
        pytest.param(
            pa.table({"x": DF.x0, "text": ["a", "b"] * 80}),
            marks=pytest.mark.skipif(RELEASE < (1, 7), reason="scikit-learn cannot split it"),
        ),
        sparse.csc_matrix(DF[X_COLS].to_numpy(np.float32)),
        [f"word {i}" for i in range(160)],
        pd.Series([f"word {i}" for i in range(160)]),
        [{"x": value} for value in DF.x0],
        np.zeros((160, 2, 2), dtype=np.uint8),
    ],
    ids=lambda X: type(X).__name__,
)
def test_a_learner_sees_what_scikit_learn_would_show_it(X, tmp_path):
    expected = seen_by(lambda: cross_val_predict(Spy(), X, DF.y))
    learner, settings = make_pipeline(Spy()), CrossBag(n_bags=4, checkpoint=tmp_path / "run")
    nuisances = {"g": Nuisance(learner, X, DF.y)}
    assert seen_by(lambda: cross_bag(nuisances, lambda p: 0.0, resampling=settings)) == expected


class Weighted(Pipeline):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, **{f"{self.steps[-1][0]}__sample_weight": sample_weight})


@pytest.mark.parametrize("routing", [True, False])
@pytest.mark.parametrize(
    "last", [linear_model.Ridge(), ensemble.RandomForestRegressor(4)], ids=repr
)
def test_weights_reach_a_pipeline_as_the_host_sends_them(routing, last):
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            asks = clone(last).set_fit_request(sample_weight=True)
            learner = Pipeline([("last", asks.set_score_request(sample_weight=True))])
        else:
            learner = Weighted([("last", last)])
        est = crossbag.econml.LinearDML(model_y=learner, model_t=toys.Line(), resampling=FEW)
        est.fit(DF.d, DF.dose, W=DF[X_COLS], sample_weight=DF.d, cache_values=True)
        nuisance = Nuisance(learner, toys.X, 1.0 * toys.D, sample_weight=toys.D)
        pooled = cross_bag({"g": nuisance}, lambda p: p["g"].min(), resampling=FEW)
    np.testing.assert_allclose(DF.d - est.residuals_[0], 1)  # only the ones have weight
    assert pooled.estimate == pytest.approx(1)
