import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

from crossbag import CrossBag, Nuisance, StabilityWarning, cross_bag
from tests import toys
from tests.toys import X, Y


def test_shares_against_a_known_split():
    """Two learners with the same independent noise, of which one counts double."""
    nuisances = {name: Nuisance(toys.Noisy(), X / 3, Y) for name in "ab"}
    reports = [
        cross_bag(nuisances, lambda p: np.mean(2 * p["a"] + p["b"]), resampling=settings).stability
        for settings in (CrossBag(n_bags=32, random_state=seed) for seed in range(10))
    ]
    # One share, from 15 splits, has a standard error of 0.08.
    assert np.mean([r.noise_shares["a"] for r in reports]) == pytest.approx(0.8, abs=0.08)
    assert sum(reports[0].noise_shares.values()) == pytest.approx(1)
    assert reports[0].noisy_rows == ()


def test_a_row_with_poor_overlap_is_named_in_the_advice():
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=400))
    d = 1 * (rng.random(400) < np.where(x < -0.5, 0, 0.6))
    d[[20, 30]] = 1
    nuisances = {"m": Nuisance(KNeighborsClassifier(40), x[:, None], d)}
    settings = CrossBag(1e-3, n_bags=64, random_state=0)
    with pytest.warns(StabilityWarning, match=r"poor overlap.*Clip the propensities"):
        result = cross_bag(nuisances, lambda p: np.mean(d / p["m"].clip(0.01)), resampling=settings)
    assert {*result.stability.noisy_rows} & {20, 30}
    assert len(result.stability.noisy_rows) <= 4


def test_a_far_out_row_is_named():
    features = X.copy()
    features[7, 2] = 20
    report = toys.regress(None, lambda p: p["g"] @ features[:, 2], features, n_bags=64).stability
    assert report.noisy_rows == (7,)
    assert "outlying features" in " ".join(report.notes)
