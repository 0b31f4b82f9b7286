import tracemalloc
from itertools import combinations

import doubleml
import econml.dml
import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from crossbag import SeedAudit, seed_audit
from tests.toys import D, Line, LineClassifier, X, Y


def audit_of(estimates):
    return SeedAudit(np.arange(len(estimates)), np.array(estimates), None, np.zeros(len(estimates)))


@given(st.integers(2, 25), st.integers(1, 3), st.sampled_from([0.1, 0.2, 0.35]), st.integers(0, 99))
def test_delta_hat_against_every_pair(n_seeds, n_targets, eps, seed):
    values = np.random.default_rng(seed).integers(8, size=(n_seeds, n_targets)) / 10
    audit = seed_audit(lambda seed: values[seed], n_seeds)
    expected = np.mean([(np.abs(a - b) > eps).any() for a, b in combinations(values, 2)])
    assert audit.delta_hat(eps) == pytest.approx(expected)
    assert audit.r(eps, 0.05) == pytest.approx(20 * expected)
    lower, upper = audit.delta_hat_interval(eps)
    assert 0 <= lower <= expected <= upper <= 1
    assert lower < upper


def test_the_interval_covers_the_true_rate():
    rng, eps = np.random.default_rng(0), np.sqrt(2) * norm.isf(0.05)
    limits = np.array([audit_of(rng.normal(size=100)).delta_hat_interval(eps) for _ in range(400)])
    covered = (limits[:, 0] <= 0.1) & (limits[:, 1] >= 0.1)
    assert covered.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 400))


def test_no_matrix_of_pairs_is_built():
    audit = audit_of(np.random.default_rng(0).normal(size=50_000))
    tracemalloc.start()
    rate = audit.delta_hat(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 50_000
    assert rate == pytest.approx(2 * norm.sf(1 / np.sqrt(2)), abs=0.01)


def test_flip_rate_by_hand():
    audit = seed_audit(lambda seed: ([3.0, 3.0, 1.0, -3.0][seed], 1.0), 4)
    assert audit.flip_rate == pytest.approx(5 / 6)
    assert seed_audit(float, 4).flip_rate is None
    assert "flip_rate" in repr(audit)


def test_stock_doubleml_is_seeded_through_the_global_state():
    data = doubleml.DoubleMLData.from_arrays(X, Y, D)

    def fit(seed):
        return doubleml.DoubleMLIRM(data, Line(), LineClassifier()).fit()

    audit = seed_audit(fit, 3)
    np.random.seed(2)
    model = fit(None)
    assert (audit.estimates[2], audit.standard_errors[2]) == (model.coef[0], model.se[0])
    assert len(set(audit.estimates)) == 3


def test_stock_econml():
    def fit(seed):
        est = econml.dml.LinearDML(model_y=Line(), model_t=Line(), random_state=seed)
        return est.fit(Y, D, X=X).ate_inference(X)

    audit = seed_audit(fit, 3)
    assert (audit.estimates[1], audit.standard_errors[1]) == (fit(1).mean_point, fit(1).stderr_mean)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_change_nothing(backend):
    def fit(seed):
        return sum(np.random.random() for _ in range(20_000))

    with joblib.parallel_config(backend):
        parallel = seed_audit(fit, 8, random_state=1, n_jobs=2)
    np.testing.assert_array_equal(parallel.estimates, seed_audit(fit, 8, random_state=1).estimates)


def test_progress(capsys):
    seed_audit(float, 7, progress=True)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda seed: 1 / (seed - 2), r"fit\(2\) failed: ZeroDivisionError"),
        (lambda seed: np.nan, "finite"),
        (lambda seed: None, "returned a NoneType"),
        (lambda seed: Line(), "returned a Line"),
        (lambda seed: (1, -1), "as a list"),
        (lambda seed: [0] * (seed + 1), "1 estimates for seed 0, but 2"),
    ],
)
def test_a_bad_fit_is_named(fit, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        seed_audit(fit, 4)
