"""Grow a forest's trees with scikit-learn's tree builder, skipping the per-tree overhead.

This is the only module that uses private scikit-learn names. It draws the same random numbers as
the forest class, so the two give the same trees; ``_quick`` checks that before relying on it.
"""

import threading
from typing import Any

import numpy as np

from crossbag._types import Array, Floats
from crossbag.fast.kernel._sizes import features_per_split, is_count, least_rows

_MAX_INT = np.iinfo(np.int32).max
_local = threading.local()


def _generator() -> np.random.RandomState:
    # Making a RandomState costs more than growing a small tree; reseeding one does not.
    if not hasattr(_local, "generator"):
        _local.generator = np.random.RandomState()
    return _local.generator


def _n_draws(setting: Any, n_rows: int) -> int:
    if setting is None:
        return n_rows
    if is_count(setting):
        return int(setting)
    from sklearn.ensemble._forest import _get_n_samples_bootstrap as size

    # Releases differ in how they round a fraction, and in whether they take weights.
    return int(size(*(n_rows, setting, None)[: size.__code__.co_argcount]))


def grow_trees(
    forest: Any, X: Array, y: Floats, *, n_classes: int, n_trees: int, seed: int, has_nan: bool
) -> list[Any]:
    """Grow ``forest``'s trees on float32 ``X``; ``y`` holds class codes if ``n_classes`` > 0."""
    from sklearn.tree import _classes as private

    n_rows, n_features = X.shape
    target = np.ascontiguousarray(y.reshape(-1, 1), dtype=np.float64)
    widths = np.array([max(n_classes, 1)], dtype=np.intp)
    missing = np.isnan(X).any(axis=0) if has_nan else None
    leaf, split = least_rows(forest, n_rows)
    features = features_per_split(forest.max_features, n_features)
    depth = _MAX_INT if forest.max_depth is None else forest.max_depth
    n_draws = _n_draws(forest.max_samples, n_rows)
    leaf_weight = forest.min_weight_fraction_leaf * n_draws
    if n_classes:
        criterion = private.CRITERIA_CLF[forest.criterion](1, widths)
    else:
        criterion = private.CRITERIA_REG[forest.criterion](1, n_rows)
    splitter_class = private.DENSE_SPLITTERS[forest.estimator.splitter]

    generator = _generator()
    generator.seed(seed)
    trees = []
    for tree_seed in generator.randint(_MAX_INT, size=n_trees).tolist():
        weights = None
        if forest.bootstrap:
            generator.seed(tree_seed)
            draws = generator.randint(0, n_rows, n_draws)
            weights = np.bincount(draws, minlength=n_rows).astype(np.float64)
        generator.seed(tree_seed)
        splitter = splitter_class(criterion, features, leaf, leaf_weight, generator, None)
        limits = (splitter, split, leaf, leaf_weight, depth)
        if forest.max_leaf_nodes is None:
            builder = private.DepthFirstTreeBuilder(*limits, forest.min_impurity_decrease)
        else:
            builder = private.BestFirstTreeBuilder(
                *limits, forest.max_leaf_nodes, forest.min_impurity_decrease
            )
        tree = private.Tree(n_features, widths, 1)
        builder.build(tree, X, target, weights, missing)
        trees.append(tree)
    return trees


def average_trees(trees: list[Any], X: Array) -> Floats:
    """The mean leaf value for float32 ``X``: one column, or one per class."""
    total = trees[0].predict(X)
    for tree in trees[1:]:
        total += tree.predict(X)
    return total.reshape(len(X), -1) / len(trees)
