"""Against scikit-learn, where the data determine the tree."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import is_classifier
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier, RandomForestRegressor

from crossbag.fast.kernel import Ranks, beyond_kernel, grow_and_predict

NAN_IS_SUPPORTED = not beyond_kernel(RandomForestRegressor(), has_nan=True)
SEEDS = st.integers(0, 2**32 - 1)
# The criterion, and the number of classes.
TASKS = st.sampled_from(
    [("squared_error", 0)] * 3 + [("gini", 2), ("gini", 5), ("entropy", 2), ("log_loss", 4)]
)
LIMITS = st.fixed_dictionaries(
    {},
    optional={
        "max_depth": st.integers(1, 6),
        "min_samples_leaf": st.integers(1, 6) | st.just(0.04),
        "min_samples_split": st.integers(2, 20) | st.just(0.15),
        "min_weight_fraction_leaf": st.sampled_from([0.01, 0.1]),
        "min_impurity_decrease": st.sampled_from([0.002, 0.02]),
        "max_leaf_nodes": st.integers(2, 30),
    },
)
KINDS = ["two", "few", "many", "distinct", "constant", "near ties"]


def column(rng, kind, n):
    if kind == "near ties":
        return rng.integers(40, size=n) * 1e-3 + rng.integers(4, size=n) * 6e-8
    if kind == "distinct":
        return rng.normal(size=n)
    return rng.integers({"two": 2, "few": 9, "many": 150, "constant": 1}[kind], size=n) - 0.5


def problem(seed, task, kinds, n, nan_share=0.0, **limits):
    """Continuous weights leave no two partitions of the rows with the same score."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([column(rng, kind, 2 * n) for kind in kinds])
    train = rng.permutation(2 * n)[:n]
    criterion, n_classes = task
    y = np.sin(2 * X[train]).sum(axis=1) + rng.normal(size=n)
    if n_classes:
        y = y.argsort().argsort() * n_classes // n
    X[rng.random(X.shape) < nan_share * NAN_IS_SUPPORTED] = np.nan
    weights = rng.uniform(0.2, 3, n) * (rng.random(n) > 0.1)
    kind = RandomForestClassifier if n_classes else RandomForestRegressor
    forest = kind(1, criterion=criterion, bootstrap=False, max_features=None, random_state=0)
    return forest.set_params(**limits), X, train, y, weights


def assert_same(forest, X, train, y, weights, points):
    classes, codes = np.unique(y, return_inverse=True) if is_classifier(forest) else ((), y)
    options = {"n_classes": len(classes), "sample_weight": weights, "classes": classes}
    got = grow_and_predict(forest, Ranks(X), train, codes, points, n_trees=2, seed=0, **options)
    forest.fit(X[train], y, sample_weight=weights)
    expected = forest.predict_proba(points) if len(classes) else forest.predict(points)[:, None]
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-10)


@settings(max_examples=200)
@given(
    SEEDS,
    TASKS,
    st.lists(st.sampled_from(KINDS), min_size=1, max_size=5),
    st.integers(20, 300),
    st.sampled_from([0, 0.2]),
    LIMITS,
)
def test_training_rows_get_the_same_leaves(seed, task, kinds, n, nan_share, limits):
    # Two features can part a small node's rows alike, and then differ only at other points.
    forest, X, train, y, weights = problem(seed, task, kinds, n, nan_share, **limits)
    assert_same(forest, X, train, y, weights, X[train[weights > 0]])


@settings(max_examples=150)
@given(SEEDS, TASKS, st.sampled_from(KINDS), st.sampled_from([0, 0.2]), LIMITS)
def test_one_feature_gives_the_same_tree_everywhere(seed, task, kind, nan_share, limits):
    forest, X, train, y, weights = problem(seed, task, [kind], 120, nan_share, **limits)
    between = (X[1:] + X[:-1]) / 2
    assert_same(forest, X, train, y, weights, np.vstack([X, between, [[np.nan], [-1e9], [1e9]]]))


@pytest.mark.parametrize("n_values", [2, 3, 4, 5, 6, 62, 63, 64, 65])
@pytest.mark.parametrize("n_rows", [7, 8, 9, 16, 301])
def test_each_way_to_search_at_the_edges_of_its_range(n_values, n_rows):
    """The training rows may lack some of the values, and the points have them all."""
    rng = np.random.default_rng([n_values, n_rows])
    X = np.r_[rng.integers(n_values, size=n_rows), np.arange(n_values)][:, None] ** 2.0
    y, weights = rng.normal(size=n_rows), rng.uniform(0.2, 3, n_rows)
    for depth in (1, 2, None):
        forest = RandomForestRegressor(1, bootstrap=False, max_depth=depth)
        assert_same(forest, X, np.arange(n_rows), y, weights, np.vstack([X, X + 0.7]))


@settings(max_examples=10)
@given(SEEDS, TASKS, st.sampled_from([0, 0.1]))
def test_large_leaves_give_the_same_tree_everywhere(seed, task, nan_share):
    forest, X, train, y, weights = problem(seed, task, KINDS, 5000, nan_share, min_samples_leaf=40)
    points = np.where(np.random.default_rng(seed).random(X.shape) < 0.1, np.nan, X)
    assert_same(forest, X, train, y, weights, points)


@pytest.mark.parametrize(
    "class_weight", ["balanced", "balanced_subsample", {"a": 3, "c": 0.4}, {"a": 0, "b": 2, "c": 1}]
)
def test_class_weights(class_weight):
    limits = {"class_weight": class_weight, "min_samples_leaf": 8}
    forest, X, train, y, weights = problem(0, ("gini", 3), ["distinct"], 200, **limits)
    assert_same(forest, X, train, np.array(list("abc"))[y], weights, X)


@pytest.mark.filterwarnings("ignore:.*friedman_mse:FutureWarning")
def test_friedman_mse():
    forest, X, train, y, weights = problem(0, ("squared_error", 0), KINDS, 200, max_depth=4)
    forest = RandomForestRegressor(**forest.get_params() | {"criterion": "friedman_mse"})
    assert not beyond_kernel(forest)
    assert_same(forest, X, train, y, weights, X[train[weights > 0]])


def test_without_weights():
    forest, X, train, y, _ = problem(0, ("squared_error", 0), KINDS, 500, min_samples_leaf=2)
    assert_same(forest, X, train, y, None, X[train])


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_a_tie_within_a_feature_goes_to_the_lower_threshold(n_classes):
    kind = RandomForestClassifier if n_classes else RandomForestRegressor
    X, y = np.arange(6.0)[:, None], np.array([0, 0, 1, 1, 0, 0] if n_classes < 3 else [0, 1, 2] * 2)
    assert_same(kind(1, bootstrap=False, max_depth=1), X, np.arange(6), y, None, X)


@pytest.mark.parametrize("kind", [RandomForestRegressor, ExtraTreesRegressor])
@pytest.mark.parametrize(("offset", "scale"), [(2.0**40, 1), (0, 1e-200), (0, 1e200), (1, 2**-40)])
def test_the_trees_do_not_depend_on_the_outcomes_units(kind, offset, scale):
    _, X, train, y, _ = problem(0, ("squared_error", 0), KINDS, 300)
    y = np.round(y * 64) / 64  # so that adding the offset rounds nothing

    def predict(y):
        return grow_and_predict(kind(), Ranks(X), train, y, X, n_classes=0, n_trees=20, seed=0)

    rounding = 1e-12 + np.spacing(float(offset)) / scale
    moved = (predict(offset + scale * y) - offset) / scale
    np.testing.assert_allclose(moved, predict(y), rtol=0, atol=rounding)


def test_a_far_outlier_costs_the_other_rows_no_precision():
    forest, X, train, y, _ = problem(0, ("squared_error", 0), ["distinct"], 100)
    y[0] = 1e30
    got = grow_and_predict(forest, Ranks(X), train, y, X[train], n_classes=0, n_trees=1, seed=0)
    np.testing.assert_allclose(got[:, 0], y, rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_trees_do_not_depend_on_the_weights_units(scale):
    forest, X, train, y, weights = problem(0, ("squared_error", 0), KINDS, 200, max_depth=4)
    options = {"n_classes": 0, "n_trees": 1, "seed": 0}
    plain, scaled = (
        grow_and_predict(forest, Ranks(X), train, y, X, sample_weight=w, **options)
        for w in (weights, weights * scale)
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-12)
