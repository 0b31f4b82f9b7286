import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from crossbag import SubbaggedClassifier, SubbaggedRegressor, seed_audit
from tests import toys
from tests.toys import D, Line, Noisy, X, Y

SPAN = np.ptp(Y)


@parametrize_with_checks(
    [
        SubbaggedRegressor(DecisionTreeRegressor(), delta=0.9),
        SubbaggedClassifier(DecisionTreeClassifier(), 0.5, 0.5),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_bag_count_is_theorem_1s():
    assert SubbaggedRegressor(Line(), 0.1 * SPAN, 0.1).fit(X, Y).n_bags_ == 320
    assert SubbaggedRegressor(Line(), delta=0.1, n_points=10).fit(X, Y).n_bags_ == 566
    learner = toys.LineClassifier()
    assert SubbaggedClassifier(learner, 0.1, 0.1).fit(X, D).n_bags_ == 320
    assert SubbaggedClassifier(learner, 0.1, 0.1).fit(X, np.arange(120) % 3).n_bags_ == 437


def test_an_unstable_learner_becomes_stable():
    def prediction(model):
        return lambda seed: model.set_params(random_state=seed).fit(X, Y).predict(X[:1])

    eps = 0.2 * SPAN
    assert seed_audit(prediction(Noisy()), 30).r(eps / 4, 0.1) > 1
    assert seed_audit(prediction(SubbaggedRegressor(Noisy(3), eps, 0.1)), 30).r(eps, 0.1) <= 1


def test_predictions_keep_the_outcomes_units_and_range():
    y = 1000 + 50 * X[:, 0]
    model = make_pipeline(StandardScaler(), SubbaggedRegressor(LinearRegression(), 100)).fit(X, y)
    np.testing.assert_allclose(model.predict(X), y)
    np.testing.assert_allclose(model.predict([[99, 0, 0], [-99, 0, 0]]), [y.max(), y.min()])


def test_a_constant_outcome():
    assert (SubbaggedRegressor(Line(), 0.1).fit(X, np.full(120, 7)).predict(X) == 7).all()


def test_votes_and_string_labels():
    labels = pd.Series(np.where(X[:, 0] > 0, "yes", "no"))
    model = SubbaggedClassifier(LinearSVC(), 0.5, random_state=0).fit(X, labels)
    assert model.score(X, labels) > 0.95
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)


def test_workers_and_global_state_change_nothing():
    first, second = (
        SubbaggedRegressor(toys.Seedless(), 2, random_state=0, n_jobs=n).fit(X, Y).predict(X)
        for n in (1, 2)
    )
    np.testing.assert_array_equal(first, second)


def test_an_absurd_bag_count_is_refused_before_fitting():
    with pytest.raises(ValueError, match=r"needs [\d,]{9,} bags for eps=0.001"):
        SubbaggedRegressor(toys.Untouchable(), 0.001).fit(X, Y)


def test_a_penalty_acts_in_the_outcomes_own_units():
    y = 10 * X[:, 0]
    model = SubbaggedRegressor(Lasso(0.2), 0.3 * np.ptp(y), random_state=0).fit(X, y)
    # A lasso shrinks a slope by alpha over the feature's variance, which is about 1 in each bag.
    assert [bag.coef_[0] for bag in model.estimators_] == pytest.approx([9.8] * model.n_bags_, 0.02)
    each = [np.clip(bag.predict(X), y.min(), y.max()) for bag in model.estimators_]
    np.testing.assert_allclose(model.predict(X), np.mean(each, axis=0))
    assert model.score(X, y) > 0.99


class KeepsItsRows(Line):
    def __init__(self, cv=None):
        self.cv = cv

    def fit(self, X, y):
        self.y_ = y
        return self


@pytest.mark.parametrize(("cv", "in_order"), [(TimeSeriesSplit(2), True), (KFold(2), False)])
def test_only_a_learner_that_splits_in_time_sees_its_rows_in_order(cv, in_order):
    model = SubbaggedRegressor(KeepsItsRows(cv), 60, random_state=0).fit(X, np.arange(120))
    assert {bool((np.diff(bag.y_) > 0).all()) for bag in model.estimators_} == {in_order}
