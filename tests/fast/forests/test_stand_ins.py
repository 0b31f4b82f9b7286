import numpy as np
import pandas as pd
import polars as pl
import pytest
from doubleml_cases import CASES
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
    StackingRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.engine import _routes
from crossbag.fast import n_members
from crossbag.fast._release import EXACT_WITH_NAN, RELEASE
from crossbag.fast.forests._on_any_bag import ForestOnAnyBag
from tests import toys
from tests.fast.permits import compared, quick
from tests.toys import D, X, Y

HOLES = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
NEEDS_NAN = pytest.mark.skipif(not EXACT_WITH_NAN, reason="NaN is left to this scikit-learn")
FORESTS = [
    RandomForestRegressor(),
    RandomForestRegressor(max_depth=2, max_features=1, min_impurity_decrease=0.01),
    RandomForestRegressor(max_samples=0.4, min_samples_leaf=0.05),
    RandomForestRegressor(max_leaf_nodes=5, min_weight_fraction_leaf=0.1, bootstrap=False),
    RandomForestRegressor(ccp_alpha=0.05),
    RandomForestClassifier(criterion="entropy", min_samples_split=9),
    RandomForestClassifier(max_samples=30, max_depth=3),
    RandomForestClassifier(class_weight={0: 1, 1: 9}, max_depth=2),
    RandomForestClassifier(class_weight="balanced_subsample", min_samples_leaf=5),
    ExtraTreesRegressor(min_samples_leaf=3),
    ExtraTreesClassifier(max_depth=3, bootstrap=True),
]


def outcome(forest):
    return D if is_classifier(forest) else Y


@pytest.mark.parametrize(
    "features", [X, pytest.param(HOLES, marks=NEEDS_NAN), X.round()], ids=["whole", "NaN", "ties"]
)
@pytest.mark.parametrize("forest", FORESTS, ids=repr)
def test_a_sound_kernel_passes_the_comparison(forest, features):
    for weights in (None, np.arange(120) % 3):
        ours = quick(forest).set_params(n_estimators=4, random_state=3)
        found = compared(ours, features, outcome(forest), weights)
        assert found.mismatch == ""
        assert found.n_passed or forest.ccp_alpha


@pytest.mark.parametrize(
    ("forest", "fault"),
    [
        (RandomForestRegressor(16, min_samples_leaf=5), {"min_samples_leaf": 4}),
        (RandomForestRegressor(16, max_depth=2), {"max_depth": 3}),
        (ExtraTreesRegressor(16, max_depth=1), {"max_depth": 5}),
    ],
    ids=repr,
)
def test_a_release_that_reads_a_parameter_otherwise_gets_its_way(forest, fault, monkeypatch):
    fit = type(forest).fit

    def changed(model, X, y, sample_weight=None):
        return fit(model.set_params(**fault), X, y, sample_weight)

    expected = toys.regress(clone(forest).set_params(**fault), n_bags=4, fast_paths=False)
    monkeypatch.setattr(type(forest), "fit", changed)
    result = toys.regress(forest, n_bags=4)
    assert "does not agree" in result.stability.fast_paths["g"]
    assert result.estimate == expected.estimate


@pytest.mark.parametrize(
    ("forest", "features"),
    [
        (FORESTS[1], X),
        pytest.param(FORESTS[2], HOLES, marks=NEEDS_NAN),
        pytest.param(FORESTS[6], HOLES, marks=NEEDS_NAN),
        (FORESTS[7], X),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_the_limit_is_that_of_full_forests(forest, features):
    forest, y = clone(forest).set_params(n_estimators=16), outcome(forest)
    thin, full = (
        cross_bag(
            {"g": Nuisance(forest, features, y)},
            lambda p: p["g"] @ np.column_stack([np.ones(120), y, X]),
            resampling=CrossBag(1e9, n_bags=n_bags, forest_path=on, random_state=int(on)),
        ).stability
        for on, n_bags in [(True, 200), (False, 64)]
    )
    assert (thin.trees_per_bag, full.trees_per_bag) == (8, None)
    assert (thin.forest_route, full.forest_route) == ("kernel", None)
    assert (np.abs(thin.estimate - full.estimate) < 4 * np.hypot(thin.seed_se, full.seed_se)).all()


@pytest.mark.parametrize("n_bags", [None, 40])
def test_every_row_averages_a_whole_forest(bags, n_bags):
    learner = make_pipeline(StandardScaler(), RandomForestRegressor(150, max_depth=1))
    trees = toys.regress(learner, eps=100, n_bags=n_bags).stability.trees_per_bag
    assert trees < 150 <= trees * np.sum([bag.out_of_bag for bag in bags], axis=0).min()


class Squared(RandomForestRegressor):
    def predict(self, X):
        return super().predict(X) ** 2


@pytest.mark.parametrize(
    "learner",
    [
        Squared(),
        GridSearchCV(RandomForestRegressor(), {}),
        CalibratedClassifierCV(RandomForestClassifier()),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_only_a_plain_mean_of_trees_is_thinned(learner):
    assert n_members(learner) == 0


def test_the_report_says_why_the_kernel_was_not_used():
    report = toys.regress(RandomForestRegressor(8, ccp_alpha=0.1), eps=100).stability
    assert report.forest_route == "scikit-learn (ccp_alpha=0.1)"
    assert report.forest_route in str(report).replace("\n", " ")


def test_the_kernel_serves_pipelines_and_chains():
    learners = {"r": make_pipeline(StandardScaler(), RandomForestRegressor(4, max_depth=2))}
    model = CASES["PLR IV-type"].build(None, learners, resampling=CrossBag(n_bags=8))
    assert model.fit().stability.forest_route == "kernel"


def test_several_sets_of_points_ask_one_forest():
    nuisance = Nuisance(RandomForestRegressor(4), X, Y, predict_on=[X, X[::-1], X.copy()])
    result = cross_bag({"g": nuisance}, lambda p: 0.0, resampling=CrossBag(n_bags=8))
    first, turned, again = result.predictions["g"].T
    assert (first == again).all()
    assert np.corrcoef(first, Y)[0, 1] > 0.5 > np.corrcoef(turned, Y)[0, 1]


class RandomSplits(RandomForestRegressor):
    def __init__(self, n_estimators=4, random_state=None):
        super().__init__(n_estimators, max_depth=1, random_state=random_state)
        self.estimator = DecisionTreeRegressor(splitter="random")


def test_a_subclass_is_fitted_itself():
    ours, own = (toys.regress(RandomSplits(), n_bags=8, fast_paths=on) for on in (True, False))
    assert ours.estimate == own.estimate
    assert ours.stability.fast_paths == {"g": "own learner (no fast path for this RandomSplits)"}


def pooled(nuisance, **settings):
    settings = CrossBag(n_bags=8, random_state=0, **settings)
    return cross_bag({"g": nuisance}, lambda p: 0.0, resampling=settings)


FRAME = pd.DataFrame(X, columns=list("abc"))


@pytest.mark.parametrize(
    ("nuisance", "message"),
    [
        (Nuisance(RandomForestRegressor(4), FRAME, Y, predict_on=FRAME[list("cba")]), "same order"),
        (Nuisance(RandomForestClassifier(4), X, Y), "Unknown label type"),
        (Nuisance(RandomForestRegressor(4, max_depth=0), X, Y), "max_depth"),
        (Nuisance(RandomForestRegressor(4), X, Y, predict_on=1e39 * X), "too large"),
    ],
)
def test_what_scikit_learn_refuses_is_refused(nuisance, message):
    with pytest.raises(RuntimeError, match=message):
        pooled(nuisance)


@pytest.mark.skipif(RELEASE < (1, 9), reason="scikit-learn refuses them")
def test_class_weights_for_labels_that_are_text():
    forest = RandomForestClassifier(4, class_weight={1: 9, 2: 1}, max_depth=1)
    nuisance = Nuisance(forest, X, np.where(D, "1", "2"))
    ours, own = (pooled(nuisance, fast_paths=on).predictions["g"] for on in (True, False))
    np.testing.assert_array_equal(ours, own)


@NEEDS_NAN
def test_a_nullable_column_is_read_as_with_nan():
    holes = FRAME.assign(c=pd.array([pd.NA, *range(119)], dtype="Int64"))
    tables = holes, holes.astype(float), pl.DataFrame(holes.astype(float).to_dict("list"))
    first, *others = (pooled(Nuisance(RandomForestRegressor(4), X, Y)) for X in tables)
    assert first.stability.forest_route == "kernel"
    for other in others:
        np.testing.assert_array_equal(first.predictions["g"], other.predictions["g"])


SMALL = {"n_estimators": 6, "max_depth": 2}


@pytest.mark.parametrize(
    "learner",
    [
        GridSearchCV(RandomForestRegressor(**SMALL), {"max_depth": [1, 3]}, cv=2),
        GridSearchCV(Pipeline([("m", toys.Line())]), {"m": [ExtraTreesRegressor(**SMALL)]}, cv=2),
        CalibratedClassifierCV(
            make_pipeline(StandardScaler(), RandomForestClassifier(**SMALL)), cv=2
        ),
        StackingRegressor([("a", RandomForestRegressor(**SMALL)), ("b", toys.Line())], cv=2),
    ],
    ids=["search", "grid of learners", "calibrator", "stack"],
)
def test_the_kernel_serves_at_any_depth(learner):
    y = outcome(learner)
    ours, own = (
        cross_bag(
            {"g": Nuisance(learner, X, y)},
            lambda p: p["g"] @ np.column_stack([np.ones(120), y]),
            resampling=CrossBag(n_bags=24, fast_paths=on, random_state=int(on)),
        ).stability
        for on in (True, False)
    )
    assert (ours.fast_paths, own.fast_paths) == (
        {"g": "kernel"},
        {"g": "own learner (fast_paths=False)"},
    )
    assert (np.abs(ours.estimate - own.estimate) < 4 * np.hypot(ours.seed_se, own.seed_se)).all()


def test_a_scorer_that_looks_inside_gets_the_real_forest():
    def by_importance(model, X, y):
        return model.feature_importances_[0]

    search = GridSearchCV(RandomForestRegressor(2), {}, scoring=by_importance, cv=2)
    assert "own learner" in pooled(Nuisance(search, X, Y)).stability.fast_paths["g"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"train": toys.D == 1, "predict_on": toys.X + 1},
        {"sample_weight": np.arange(120) % 4},
    ],
    ids=" ".join,
)
@pytest.mark.parametrize(
    ("forest", "y"),
    [
        (RandomForestRegressor(9, max_samples=0.7, min_samples_leaf=0.05), toys.Y),
        (RandomForestRegressor(9), toys.Y[:, None]),
        (RandomForestClassifier(9, class_weight="balanced"), toys.Y > 0),
        (RandomForestClassifier(9), np.array(["z", "a", "m"])[np.digitize(toys.Y, [0, 1.5])]),
    ],
    ids=["shares", "column", "balanced", "three labels"],
)
@pytest.mark.filterwarnings("ignore:A column-vector y")
def test_one_call_for_a_bag_gives_what_fit_and_predict_do(forest, y, options, monkeypatch):
    def pooled():
        nuisances = {"g": Nuisance(forest, toys.X, y, **options)}
        settings = CrossBag(n_bags=12, random_state=0)
        return cross_bag(nuisances, lambda p: p["g"].mean(), resampling=settings).predictions["g"]

    with monkeypatch.context() as patch:
        patch.setattr(_routes, "_on_any_bag", lambda fit: None)
        expected = pooled()
    used, call = [], ForestOnAnyBag.__call__
    monkeypatch.setattr(ForestOnAnyBag, "__call__", lambda *a: used.append(a) or call(*a))
    np.testing.assert_array_equal(pooled(), expected)
    assert len(used) >= 12
