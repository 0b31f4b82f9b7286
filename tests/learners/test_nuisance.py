import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

from crossbag import CrossBag, Nuisance, cross_bag
from tests.toys import D, Line, X, Y


def pooled(nuisance):
    resampling = CrossBag(100, random_state=0)
    return cross_bag({"g": nuisance}, lambda p: 0.0, resampling=resampling).predictions["g"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": Line}, "estimator instance"),
        ({"X": Y}, r"\(120,\)"),
        ({"y": Y[:5]}, "120 rows"),
        ({"y": np.where(D, np.nan, Y)}, f"{D.sum()} missing"),
        ({"train": D}, "boolean mask"),
        ({"train": np.flatnonzero(D)}, "boolean mask"),
        ({"predict_on": X[:, :2]}, "shape of X"),
        ({"method": "predict_proba"}, "no predict_proba"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Nuisance(**({"learner": Line(), "X": X, "y": Y} | options))


def test_a_data_frame_keeps_its_names_and_ignores_its_index():
    frame = pd.DataFrame(X, columns=list("abc"), index=np.arange(120)[::-1]).assign(text="t")
    learner = make_pipeline(make_column_transformer(("passthrough", ["b"])), LinearRegression())
    expected = pooled(Nuisance(LinearRegression(), X[:, [1]], Y))
    np.testing.assert_allclose(pooled(Nuisance(learner, frame, Y)), expected)


def test_sparse_features():
    stump = DecisionTreeRegressor(max_depth=1)
    dense, coo = (pooled(Nuisance(stump, features, Y)) for features in (X, sparse.coo_array(X)))
    np.testing.assert_allclose(coo, dense)


def test_weights_reach_the_end_of_a_pipeline():
    nuisance = Nuisance(make_pipeline(DummyRegressor()), X, 1.0 * D, sample_weight=D)
    np.testing.assert_allclose(pooled(nuisance), 1)


def test_a_class_that_a_bag_lacks_gets_probability_zero():
    labels = np.array(["b"] + ["a", "c", "c"] * 39 + ["a", "c"])
    values = pooled(Nuisance(DummyClassifier(), X, labels))
    assert values[0, 1] == 0
    np.testing.assert_allclose(values.sum(axis=1), 1)
    assert (values[:, 2] > values[:, 0]).all()
