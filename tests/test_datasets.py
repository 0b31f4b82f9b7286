import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from crossbag.datasets import make_prediction_data, make_treatment_data

N = 100_000


def test_a_logistic_fit_recovers_the_treatment_process():
    df = make_treatment_data(N, random_state=0)
    terms = np.column_stack([df.W1, df.W2 * df.W3, df.W4, df.A])
    treatment = LogisticRegression(C=1e9, tol=1e-8).fit(terms[:, :3], df.A)
    outcome = LogisticRegression(C=1e9, tol=1e-8).fit(terms, df.Y)
    # No coefficient has a standard error above 0.03.
    np.testing.assert_allclose(
        [*treatment.intercept_, *treatment.coef_[0]], [0, 1, 1, -2], atol=0.1
    )
    np.testing.assert_allclose([*outcome.intercept_, *outcome.coef_[0]], [-3, 1, 1, 0, 0], atol=0.1)


def test_the_prediction_features_have_the_stated_moments():
    df = make_prediction_data(N, random_state=0)
    means = [0] * 5 + [1] * 5 + [0] * 5 + [2, 4 * (2 / 7 - 1), 0, 0, 0]
    variances = np.array([1] * 10 + [2.25] * 5 + [2, 160 / 392, 4, 5 / 3, 4 / 3])
    features = df.filter(like="W")
    assert (np.abs(features.mean() - means) < 4 * np.sqrt(variances / N)).all()
    # The t distribution has the heaviest tails, with a kurtosis of 9.
    np.testing.assert_allclose(features.var(), variances, rtol=4 * np.sqrt(8 / N))
    pairs = [df.W1.corr(df.W5), df.W6.corr(df.W7), df.W1.corr(df.W6), df.Y.mean()]
    np.testing.assert_allclose(pairs, [0.3, 0.2, 0, df.probability.mean()], atol=4 / np.sqrt(N))


@pytest.mark.parametrize("make", [make_prediction_data, make_treatment_data])
def test_seeded(make):
    assert make(5, random_state=1).equals(make(5, random_state=1))
    assert not make(5, random_state=1).equals(make(5, random_state=2))
