"""A stand-in can take the place of scikit-learn's class, and refuses what that refuses."""

import copy
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from crossbag.fast import Record, recording
from crossbag.fast.boosting import stand_in_for
from tests.fast.boosting.problems import KINDS, TASKS, problem, quick, scores

REGRESSION, BINARY, SEVERAL, _ = TASKS


def small(task, **parameters):
    return problem(0, task, ["few", "distinct"], 40, **({"n_estimators": 3} | parameters))


def test_only_the_exact_classes_have_stand_ins():
    class Own(GradientBoostingRegressor):
        pass

    for cls in (GradientBoostingRegressor, GradientBoostingClassifier):
        assert type(stand_in_for(cls)().original()) is cls
    assert stand_in_for(Own) is stand_in_for(LinearRegression) is None


def test_importing_does_not_load_numba():
    code = "import sys, crossbag.fast.boosting; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("task", TASKS)
def test_copies_predict_alike_and_the_data_is_untouched(task, tmp_path):
    model, X, y = small(task, subsample=0.8)
    weights = np.linspace(1, 2, len(y))
    for array in (X, y, weights):
        array.flags.writeable = False
    model = quick(model)
    expected = scores(model.fit(X, y, weights), X)
    joblib.dump(model, tmp_path / "model")
    copies = [
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        joblib.load(tmp_path / "model", mmap_mode="r"),
        clone(model).fit(X, y, weights),
    ]
    for other in [model, *copies]:
        assert other.is_quick_
        np.testing.assert_array_equal(scores(other, X), expected)


def test_the_seed_comes_from_random_state():
    model, X, y = problem(0, REGRESSION, KINDS, 60, n_estimators=3, subsample=0.5)

    def fit(random_state):
        return tuple(quick(model, random_state=random_state).fit(X, y).predict(X))

    assert fit(1) == fit(np.uint32(1)) != fit(2)
    state = np.random.RandomState(1)
    first, second = fit(state), fit(state)
    np.random.seed(1)
    assert fit(None) == first != second == fit(None)


def test_labels_and_frames_are_handled_as_in_scikit_learn():
    model, X, y = small(SEVERAL)
    frame, labels = pd.DataFrame(X, columns=["a", "b"]), np.array(list("dcba"))[y]
    weights = np.linspace(1, 2, len(y)) ** 0.5
    ours, theirs = quick(model).fit(frame, labels, weights), model.fit(frame, labels, weights)
    np.testing.assert_array_equal(ours.predict(frame), theirs.predict(frame))
    np.testing.assert_allclose(ours.predict_log_proba(frame), theirs.predict_log_proba(frame))
    with pytest.raises(ValueError, match="feature names"):
        ours.decision_function(frame[["b", "a"]])


def test_even_odds_go_to_the_second_class():
    X, y, model = np.zeros((4, 1)), [0, 1, 0, 1], GradientBoostingClassifier(n_estimators=1)
    assert quick(model).fit(X, y).predict(X).tolist() == model.fit(X, y).predict(X).tolist()


def test_a_calibrator_gets_the_same_scores():
    model, X, y = problem(0, BINARY, ["few"], 200, n_estimators=4)
    ours, theirs = (CalibratedClassifierCV(m, cv=2).fit(X, y) for m in (quick(model), model))
    # The sigmoid is fitted to a gradient of 1e-6.
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("task", "parameters", "weights", "reason"),
    [
        (REGRESSION, {"loss": "huber"}, None, "loss='huber'"),
        (REGRESSION, {"init": LinearRegression()}, None, "init"),
        (REGRESSION, {"learning_rate": 3}, None, "learning_rate"),
        (REGRESSION, {"warm_start": True}, None, "warm_start"),
        (REGRESSION, {"max_features": 3}, None, "max_features"),
        (REGRESSION, {"subsample": 0.03}, None, "subsample"),
        (REGRESSION, {}, np.logspace(-20, 0, 40), "weights"),
        (BINARY, {"ccp_alpha": 0.01}, None, "ccp_alpha"),
        (SEVERAL, {"verbose": 1}, None, "verbose"),
    ],
)
def test_what_is_not_served_is_fitted_by_scikit_learn(task, parameters, weights, reason):
    model, X, y = small(task, **parameters)
    with recording(Record()) as record:
        ours = quick(model).fit(X, y, weights)
    (route,) = record.routes
    assert route.startswith("scikit-learn") and reason in route
    np.testing.assert_array_equal(scores(ours, X), scores(model.fit(X, y, weights), X))
    np.testing.assert_array_equal(ours.predict(X), model.predict(X))


@pytest.mark.parametrize(("init", "offset"), [("zero", 1e6), (None, 1e120)])
def test_outcomes_far_from_zero_are_left_to_scikit_learn(init, offset):
    model, X, y = small(REGRESSION, init=init)
    assert not quick(model).fit(X, y + offset).is_quick_


def assert_same_error(model, X, y, weights=None):
    with pytest.raises((ValueError, ZeroDivisionError)) as theirs:
        model.fit(X, y, weights)
    ours = quick(model)
    with pytest.raises(theirs.type) as error:
        ours.fit(X, y, weights)
    assert not ours.is_quick_
    assert str(error.value) == str(theirs.value)


@pytest.mark.parametrize(
    "parameters",
    [
        {"learning_rate": -1},
        {"learning_rate": np.nan},
        {"n_estimators": 3.0},
        {"max_depth": [3]},
        {"min_samples_leaf": 1.0},
        {"subsample": 0},
        {"init": "mean"},
        {"loss": "log_loss"},
        {"random_state": -1},
        {"random_state": np.random.default_rng(0)},
        {"n_iter_no_change": 1, "validation_fraction": 0.99},
    ],
    ids=" ".join,
)
def test_invalid_parameters_raise_scikit_learns_error(parameters):
    model, X, y = small(REGRESSION)
    assert quick(model).fit(X, y).is_quick_  # a verdict on equal numbers of another type is cached
    assert_same_error(model.set_params(**parameters), X, y)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e39])
def test_features_that_are_not_finite_in_float32_raise(value):
    model, X, y = small(BINARY)
    fitted = quick(model).fit(X, y)
    X[3, 1] = value
    assert_same_error(model, X, y)
    for method in (fitted.predict, fitted.predict_proba, fitted.decision_function):
        with pytest.raises(ValueError, match="Input X contains"):
            method(X)


def test_unusable_classes_and_weights_raise():
    model, X, y = small(BINARY)
    assert_same_error(model, X, y, y)
    assert_same_error(clone(model).set_params(loss="exponential"), X, np.arange(40) % 3)
    model.set_params(n_iter_no_change=2)
    assert_same_error(model, X, np.arange(40) == 0)
    assert_same_error(model, X, np.arange(40) % 5)
    assert_same_error(model.set_params(validation_fraction=0.9), X, np.arange(40) < 2)
    regressor = GradientBoostingRegressor(subsample=0.5, random_state=0)
    assert_same_error(regressor, X, y, np.arange(40) == 0)
