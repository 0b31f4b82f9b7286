import tracemalloc

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag._results import Scores
from crossbag._types import Output
from crossbag.adjustments._adjustment import Adjustments
from crossbag.bags._pool import Layout, Pool
from crossbag.learners._steps import Fit
from crossbag.stability._seed_error import Probe
from crossbag.stability._statistic import Statistic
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


def pool_of(bags):
    """One prediction per row in each bag, or NaN where the row is in it."""
    steps = [
        Fit(Output("g"), Nuisance(toys.Line(), toys.X[: len(bags[0])], toys.Y[: len(bags[0])]))
    ]
    pool = Pool(steps, Layout(steps, len(bags[0])))
    for values in np.array(bags, dtype=float):
        pool.add(~np.isnan(values), np.nan_to_num(values))
    return pool


def test_a_row_that_one_half_never_left_out_keeps_its_overall_prediction():
    pool = pool_of([[1, 10], [3, np.nan]])
    ((first, second, share),) = pool.halves(range(1), pool.mean())
    assert (first.tolist(), second.tolist(), share) == ([1, 10], [3, 10], 0.5)


def test_all_splits_of_a_mean_give_the_textbook_standard_error():
    values = np.random.default_rng(0).normal(size=(32, 1))
    pool = pool_of(values)
    gaps = [(a - b) / 2 for a, b, _ in pool.halves(range(31), pool.mean())]
    assert np.mean(np.square(gaps)) == pytest.approx(values.var(ddof=1) / 32)


def noise_of(pool):
    statistic = Statistic(lambda p, seed: Scores(p[Output("g")].mean()))
    return Probe(Adjustments(pool), statistic, 0, False).measure(127)


def test_unequal_halves_are_weighted_by_their_share_of_the_bags():
    """Three bags split two against one, and the variance of their mean is 1/3."""
    samples = np.random.default_rng(0).normal(size=(1500, 3, 1))
    variances = [noise_of(pool_of(bags)).bag_se[0, 0] ** 2 for bags in samples]
    # On 2 degrees of freedom, a variance is as large as its own standard deviation.
    assert np.mean(variances) == pytest.approx(1 / 3, rel=3 / np.sqrt(1500))


def test_twenty_bags_have_nineteen_degrees_of_freedom_and_their_error_falls_as_a_root():
    noise = noise_of(pool_of(np.random.default_rng(0).normal(size=(20, 1))))
    assert noise.df == 19
    assert noise.carried_to(80).bag_se[0] == pytest.approx(noise.bag_se[0] / 2)
