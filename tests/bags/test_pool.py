import tracemalloc

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

from crossbag import CrossBag, Nuisance, cross_bag
from tests import toys


def test_memory_does_not_grow_with_the_bags(monkeypatch):
    # Rounds then reach their largest size at once, however slow the machine is.
    monkeypatch.setattr("crossbag.bags._workers._SECONDS_ALONE", 1e6)
    y = np.random.default_rng(0).normal(size=30_000)
    nuisances = {"g": Nuisance(DummyRegressor(), y[:, None], y)}

    def peak(n_bags):
        tracemalloc.start()
        cross_bag(nuisances, lambda p: p["g"].mean(), resampling=CrossBag(1, n_bags=n_bags))
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    assert peak(2000) < 1.05 * peak(200)


def test_too_many_predictions_are_refused_before_fitting():
    wide = np.broadcast_to(np.float32(0), (100_000, 301))
    nuisances = {"g": Nuisance(toys.Untouchable(), wide[:, :1], wide)}
    with pytest.raises(ValueError, match=r"30,100,000 predictions.*limit is 30,000,000"):
        cross_bag(nuisances, np.mean, resampling=CrossBag(1))
