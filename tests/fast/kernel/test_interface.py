"""What callers rely on, and what the kernel refuses."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)

from crossbag.fast.kernel import Ranks, beyond_kernel, grow_and_predict
from crossbag.fast.kernel._compiling import kernel

X = np.random.default_rng(0).normal(size=(300, 6)).round(2)
TRAIN = np.arange(0, 300, 2)
Y = np.digitize(X[TRAIN, 0] + X[TRAIN - 1, 1], [-0.5, 0.5])


def predict(**changes):
    given = {"forest": RandomForestRegressor(max_features=2), "ranks": Ranks(X), "train": TRAIN}
    given |= {"y": Y, "X_test": X, "n_classes": 0, "n_trees": 5, "seed": 0}
    return grow_and_predict(**given | changes)


@pytest.mark.parametrize(
    ("forest", "n_classes"),
    [
        (RandomForestRegressor(), 0),
        (RandomForestRegressor(max_features=2, max_leaf_nodes=20), 0),
        (RandomForestClassifier(), 3),
        (ExtraTreesRegressor(), 0),
        (ExtraTreesClassifier(), 3),
    ],
)
def test_the_trees_do_not_depend_on_the_test_points(forest, n_classes):
    points = np.where(np.random.default_rng(1).random(X.shape) < 0.05, np.nan, X + 0.003)
    whole = predict(forest=forest, n_classes=n_classes, X_test=points)
    for part in (slice(0), slice(1), slice(7, 9), slice(None, None, -3)):
        got = predict(forest=forest, n_classes=n_classes, X_test=points[part])
        np.testing.assert_array_equal(got, whole[part])


def test_the_seed_alone_decides_also_among_threads():
    seeds = [0, 1, 2, 2**32, 2**64 - 2, -1]
    before = pickle.dumps(np.random.get_state())
    alone = [predict(seed=seed, n_trees=100) for seed in seeds]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda seed: predict(seed=seed, n_trees=100), seeds))
    np.testing.assert_array_equal(together, alone)
    assert len({result.tobytes() for result in alone}) == len(seeds)
    assert pickle.dumps(np.random.get_state()) == before


def test_rows_outside_train_change_nothing():
    own = predict(ranks=Ranks(X[TRAIN]), train=np.arange(len(TRAIN)))
    np.testing.assert_array_equal(own, predict())


def test_read_only_maps_and_other_layouts_need_no_second_signature(tmp_path):
    joblib.dump(Ranks(X), tmp_path / "ranks")
    mapped = joblib.load(tmp_path / "ranks", mmap_mode="r")
    assert not mapped.codes.flags.writeable
    others = {"X_test": np.asfortranarray(X), "train": TRAIN.astype(np.uint16)}
    got = predict(ranks=mapped, y=np.repeat(Y, 2).astype(float)[::2], **others)
    np.testing.assert_array_equal(got, predict())
    assert len(kernel().signatures) == 1


@pytest.mark.parametrize("class_weight", [None, "balanced", "balanced_subsample", {0: 2, 1: 3}])
@pytest.mark.parametrize(("n_classes", "present"), [(1, [0]), (2, [0]), (2, [1]), (5, [0, 2, 3])])
def test_absent_classes_get_no_probability(n_classes, present, class_weight):
    forest, y = RandomForestClassifier(class_weight=class_weight), np.take(present, Y, mode="clip")
    got = predict(forest=forest, y=y, n_classes=n_classes)
    assert got.shape == (len(X), n_classes)
    assert np.flatnonzero(got.any(axis=0)).tolist() == present
    np.testing.assert_allclose(got.sum(axis=1), 1)


def test_ranks_decode_to_float32():
    given = np.array([[1 + 1e-12, np.nan], [1, -2], [0.1, np.nan]])
    ranks = Ranks(given)
    assert ranks.has_nan
    assert ranks.codes.tolist() == [[1, 1, 0], [1, 0, 1]]
    np.testing.assert_array_equal(
        ranks.values[ranks.starts[:-1] + ranks.codes.T], np.float32(given)
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([[0, -np.inf]], "Feature 1 holds infinity"),
        ([[1e39]], "too large for float32"),
        ([1, 2], "2-D numeric"),
        ([["a"]], "2-D numeric"),
        (np.empty((0, 2)), "at least one row"),
    ],
)
def test_ranks_refuse(given, message):
    with pytest.raises(ValueError, match=message):
        Ranks(given)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train": TRAIN + 2}, "not a row"),
        ({"train": TRAIN - 1}, "not a row"),
        ({"train": TRAIN > 0}, "row indices"),
        ({"train": TRAIN[:0], "y": Y[:0]}, "row indices"),
        ({"y": Y[1:]}, "y of shape"),
        ({"y": Y * np.nan}, "NaN or infinity"),
        ({"X_test": X[:, 1:]}, "Expected 6 features"),
        ({"X_test": X + np.inf}, "X_test holds infinity"),
        ({"n_trees": 0}, "at least 1"),
        ({"n_classes": 3}, "Pass 0 for a regressor"),
        ({"sample_weight": Y[1:]}, "sample_weight of shape"),
        ({"sample_weight": Y - 1}, "not negative"),
        ({"sample_weight": Y * 0}, "not all zero"),
        ({"sample_weight": Y * np.nan}, "finite"),
        ({"forest": RandomForestRegressor(ccp_alpha=0.1)}, "ccp_alpha=0.1"),
        ({"forest": RandomForestClassifier(), "n_classes": 2}, "class codes"),
        ({"forest": RandomForestClassifier(class_weight={7: 2}), "n_classes": 3}, "not in class_w"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        predict(**changes)


@pytest.mark.parametrize(
    ("forest", "reason"),
    [
        (RandomForestRegressor(max_leaf_nodes=4, oob_score=True), ""),
        (RandomForestRegressor(max_samples=0.5), ""),
        (ExtraTreesClassifier(criterion="log_loss", class_weight="balanced"), ""),
        (RandomForestRegressor(criterion="absolute_error"), "criterion='absolute_error'"),
        (ExtraTreesRegressor(criterion="poisson"), "criterion='poisson'"),
        (RandomForestClassifier(ccp_alpha=0.1), "ccp_alpha=0.1"),
        (RandomForestRegressor(monotonic_cst=[1, 0]), "monotonic_cst"),
        (ExtraTreesRegressor(max_samples=5), "max_samples or oob_score without bootstrap"),
        (
            GradientBoostingRegressor(),
            "GradientBoostingRegressor is not a random forest or extra trees",
        ),
    ],
)
def test_unsupported(forest, reason):
    assert beyond_kernel(forest) == reason
