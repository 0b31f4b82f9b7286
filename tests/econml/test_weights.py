"""Sample weights reach the targets and their standard errors."""

import numpy as np
import pytest
from econml_cases import ALL_CASES
from sklearn.linear_model import LinearRegression

from crossbag import CrossBag
from tests import toys

WEIGHTS = 1.0 + 4 * (np.arange(300) % 3)


def fitted(name, options=None, **arguments):
    case, settings = ALL_CASES[name], CrossBag(eps_se=50, n_bags=32, random_state=0)
    est = case.build(None, toys.fast_learners(), resampling=settings, **(options or {}))
    return est.fit(**case.data(), sample_weight=WEIGHTS, **arguments), case.data()["X"]


def test_a_scorers_targets_are_weighted_least_squares():
    scorer, X = fitted("RScorer")
    y_res, t_res = scorer.lineardml_.residuals_[:2]
    z = ((X - X.mean()) / X.std(ddof=0)).to_numpy().ravel()
    line = LinearRegression(fit_intercept=False).fit(np.c_[t_res, t_res * z], y_res, WEIGHTS)
    np.testing.assert_allclose(scorer.stability_.estimate, line.coef_)


def test_a_policys_value_is_a_weighted_mean():
    policy, X = fitted("DRPolicyTree")
    values = policy.predict(X) * policy.predict_value(X).ravel()
    assert policy.stability_.estimate == pytest.approx([np.average(values, weights=WEIGHTS)])
    assert np.average(values, weights=WEIGHTS) != pytest.approx(values.mean())


def test_without_inference_the_tolerance_comes_from_a_weighted_sandwich():
    est, _ = fitted("NonParamDML", {"model_final": LinearRegression()}, cache_values=True)
    y_res, t_res = est.residuals_[:2]
    weighted = WEIGHTS * t_res
    theta = weighted @ y_res / (weighted @ t_res)
    se = np.linalg.norm(weighted * (y_res - theta * t_res)) / (weighted @ t_res)
    assert est.stability_.eps == pytest.approx([50 * se])
