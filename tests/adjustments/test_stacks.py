"""Candidates that get no weight, and the models that are kept of a stack."""

import doubleml
import numpy as np
import pytest
from awkward_data import LeastSquares
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.random_projection import GaussianRandomProjection

from crossbag import CrossBag, Nuisance, SuperLearnerRegressor, cross_bag
from crossbag.doubleml import DoubleMLPLR
from tests.toys import D, Line, X


def test_a_candidate_without_a_mean_does_not_cost_the_claim():
    """Least squares has as many coefficients as a bag has rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 29))
    y = 2 * x[:, 0] + rng.normal(size=60)
    stack = SuperLearnerRegressor([("ols", LeastSquares()), ("ridge", Line(10))])
    alone, stacked = (
        cross_bag(
            {"g": Nuisance(learner, x, y)},
            lambda p: np.mean(p["g"] * x[:, 0]),
            resampling=CrossBag(0.05, random_state=0, max_bags=1000),
        )
        for learner in (Line(10), stack)
    )
    assert stacked.stability.converged
    assert stacked.stability.learner_weights["g"] == {"ols": 0, "ridge": 1}
    assert stacked.estimate == pytest.approx(alone.estimate, abs=0.05)


def test_a_kept_pipeline_is_whole_and_its_candidates_share_its_random_features():
    y = X @ [1, 2, 3] + 0.01 * D
    stack = SuperLearnerRegressor([("flat", Line(1e4)), ("exact", LeastSquares())])
    learner = make_pipeline(GaussianRandomProjection(3), stack)
    data, settings = doubleml.DoubleMLData.from_arrays(X, y, D), CrossBag(n_bags=8, random_state=0)
    model = DoubleMLPLR(data, learner, Line(), resampling=settings).fit(store_models=True)
    for kept in model.models["ml_l"]["d"][0]:
        assert type(kept) is Pipeline
        assert kept.n_features_in_ == kept[-1].n_features_in_ == 3
        assert kept[-1].weights_ == model.stability.learner_weights["ml_l"]
        np.testing.assert_allclose(kept.predict(X), y, atol=0.02)
