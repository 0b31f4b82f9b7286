import numpy as np
import pytest
from doubleml_cases import CASES
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.fast.forests import _quick
from crossbag.fast.forests._recognition import find_forest
from tests import toys
from tests.toys import D, X, Y

HOLES = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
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


def predictions(model, features):
    return model.predict_proba(features) if is_classifier(model) else model.predict(features)


@pytest.mark.parametrize("features", [X, HOLES], ids=["whole", "NaN"])
@pytest.mark.parametrize("forest", FORESTS, ids=repr)
def test_the_trees_are_scikit_learns_own(forest, features):
    quick = _quick.with_quick_forest(forest, 7, by_kernel=False).set_params(random_state=3)
    real = clone(forest).set_params(n_estimators=7, random_state=3)
    got, expected = (
        predictions(model.fit(features[:80], outcome(forest)[:80]), features)
        for model in (quick, real)
    )
    np.testing.assert_array_equal(got, expected)


@pytest.mark.parametrize(
    ("forest", "features"),
    [(FORESTS[1], X), (FORESTS[2], HOLES), (FORESTS[6], HOLES), (FORESTS[7], X)],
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
    assert find_forest(learner) is None


def test_the_report_says_why_the_kernel_was_not_used():
    report = toys.regress(RandomForestRegressor(8, ccp_alpha=0.1), eps=100).stability
    assert report.forest_route == "scikit-learn (ccp_alpha=0.1)"
    assert report.forest_route in str(report)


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
