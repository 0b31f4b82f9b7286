"""Against scikit-learn and against formulas, where the model is random."""

import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.model_selection import train_test_split

from crossbag.fast._features import Rows, Table
from crossbag.fast.boosting._holding_out import training_rows_first
from tests.fast.boosting.problems import TASKS, problem, quick, scores

# In standard errors. Of a few hundred normal deviates, one is beyond this about once in 500 times.
LIMIT = 4.5
ONE_STEP = {"n_estimators": 1, "learning_rate": 1}


def over_seeds(model, X, y, points, n_seeds, weights=None):
    fits = (model.set_params(random_state=seed).fit(X, y, weights) for seed in range(n_seeds))
    return np.array([scores(fit, points).ravel() for fit in fits])


def assert_share(events, expected):
    error = np.sqrt(expected * (1 - expected) / len(events))
    assert np.all(np.abs(np.mean(events, axis=0) - expected) <= LIMIT * error)


@pytest.mark.parametrize(
    ("task", "parameters"),
    [
        (TASKS[0], {"subsample": 0.4, "min_samples_leaf": 0.1}),
        (TASKS[0], {"max_features": 1, "max_depth": 2}),
        (TASKS[0], {"n_iter_no_change": 1, "validation_fraction": 0.3, "n_estimators": 9}),
        (TASKS[1], {"subsample": 0.6, "max_features": "sqrt", "min_weight_fraction_leaf": 0.1}),
        (TASKS[2], {"subsample": 0.5, "n_estimators": 2, "max_depth": 1}),
    ],
)
def test_means_and_spreads_over_seeds_agree(task, parameters):
    parameters = {"n_estimators": 3, "learning_rate": 0.4} | parameters
    model, X, y = problem(7, task, ["few", "distinct", "constant", "two"], 120, **parameters)
    weights = np.random.default_rng(7).uniform(0.5, 2, 120) * (np.arange(120) % 20 > 0)
    stand_in = quick(model)
    ours = over_seeds(stand_in, Rows.of(X), y, X[:8], 400, weights)
    theirs = over_seeds(model, X, y, X[:8], 60, weights)
    assert stand_in.is_quick_
    centre = np.vstack([ours, theirs]).mean(axis=0)
    for moment in (lambda s: s, lambda s: np.abs(s - centre)):
        a, b = moment(ours), moment(theirs)
        error = np.vstack([a, b]).std(axis=0) * np.sqrt(1 / len(a) + 1 / len(b))
        assert np.all(np.abs(a.mean(axis=0) - b.mean(axis=0)) <= LIMIT * error)


def test_a_subsample_has_a_fixed_size_and_favours_no_row():
    """A full tree gives back the outcomes of just the rows that it drew."""
    X, y = np.arange(10.0)[:, None], np.arange(10.0)
    model = quick(GradientBoostingRegressor(subsample=0.39, max_depth=None, **ONE_STEP))
    is_drawn = over_seeds(model, Rows.of(X), y, X, 400) == y
    assert (is_drawn.sum(axis=1) == 3).all()
    assert_share(is_drawn, 0.3)


def test_features_that_make_the_same_partition_win_equally_often():
    """One is binned, one sorted and one reversed, so their sums round differently."""
    rng = np.random.default_rng(8)
    group = np.arange(200) % 2
    X = np.column_stack([group, group + 0.1 * rng.random(200), 1 - group])
    table = Table(np.vstack([X, np.column_stack([np.zeros(900), rng.random(900), np.ones(900)])]))
    y = 10 * group + rng.normal(size=200)
    model = quick(GradientBoostingRegressor(max_depth=1, **ONE_STEP))
    points = np.array([[1, 0, 1], [0, 1, 1], [0, 0, 0]])
    assert_share(over_seeds(model, Rows(table, np.arange(200)), y, points, 400) > 5, 1 / 3)


def test_constant_features_use_up_draws_until_one_varies():
    """Two draws from (best, worse, constant, constant) hold the best with probability 1/2. With
    probability 1/6 both are constant, and then the best comes first half of the time."""
    best, worse = np.tile([0, 0, 1, 1], 5), np.tile([0, 1, 0, 1], 5)
    X = np.column_stack([best, worse, np.zeros((20, 2))])
    model = quick(GradientBoostingRegressor(max_depth=1, max_features=2, **ONE_STEP))
    predictions = over_seeds(model, Rows.of(X), 4 * best + worse, X[:1], 1000)
    assert set(predictions.ravel()) == {0.5, 2}
    assert_share(predictions == 0.5, 7 / 12)


@pytest.mark.parametrize("counts", [(13, 4, 6), (5, 5, 5), (40, 3), (9, 9, 2, 7)])
def test_validation_rows_are_stratified_as_in_scikit_learn(counts):
    y = np.random.default_rng(9).permutation(np.repeat(np.arange(len(counts)), counts))
    theirs = [train_test_split(y, test_size=0.3, stratify=y, random_state=s)[0] for s in range(25)]
    n_train = len(theirs[0])
    orders = np.array([training_rows_first(y, n_train, True, seed) for seed in range(300)])
    assert (np.sort(orders) == np.arange(len(y))).all()
    ours = y[orders[:, :n_train]]
    assert {tuple(np.bincount(t)) for t in ours} == {tuple(np.bincount(t)) for t in theirs}
    share_by_class = np.bincount(ours.ravel()) / len(ours) / counts
    assert_share(orders.argsort() < n_train, share_by_class[y])
