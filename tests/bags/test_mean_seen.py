"""The formula for the mean that a row's bags saw, against a simulation of the sampler."""

import numpy as np
import pytest

from crossbag.bags._mean_seen import mean_seen
from crossbag.bags._sampler import FIRST_FOLD, BagSampler, TwoWaySampler
from crossbag.learners._bag import RareSet

N, ROWS = 36, np.arange(36)
RNG = np.random.default_rng(0)
ARM, WEIGHTS = 1 * (ROWS % 3 == 0), RNG.uniform(0.5, 2, N)
Y = RNG.normal(size=N) + 2 * ARM


def topped_up(size):
    sampler = BagSampler(N, 0.5)
    sampler.always_hold([RareSet(rows, "", "covariate", 6) for rows in ROWS[:24].reshape(-1, size)])
    return sampler


SAMPLERS = {
    "rows": lambda: BagSampler(N, 0.8),
    "strata": lambda: BagSampler(N, 0.5, {"arm": ARM}),
    "clusters in strata": lambda: BagSampler(N, 0.5, {"arm": ARM}, ROWS % 18),
    "two-way": lambda: TwoWaySampler(N, 0.5, {}, np.column_stack(np.divmod(ROWS, 6))),
    "pairs topped up": lambda: topped_up(2),
    "triples topped up": lambda: topped_up(3),
}


@pytest.mark.parametrize(
    "weights", [np.ones(N), WEIGHTS * (ROWS % 7 > 0)], ids=["plain", "weights"]
)
@pytest.mark.parametrize("name", SAMPLERS)
def test_against_the_samplers_own_bags(name, weights):
    sampler = SAMPLERS[name]()
    bags = [sampler.draw(0, index) for index in range(3000)]
    inside, out = np.array([(bag.in_bag, bag.out_of_bag) for bag in bags]).transpose(1, 0, 2)
    means = inside @ (weights * Y) / (inside @ weights)
    simulated = means @ out / out.sum(axis=0)
    found = mean_seen(sampler, Y[:, None], weights)[:, 0]
    # What matters is how it differs from row to row. Its level goes into the intercept.
    error = means.std() / np.sqrt(out.sum(axis=0).mean())
    assert np.std(found - simulated) < 1.5 * error
    assert np.std(simulated) > 2.5 * error


def test_without_strata_it_is_the_mean_of_the_other_rows():
    found = mean_seen(BagSampler(N, 0.5), Y[:, None], np.ones(N))[:, 0]
    np.testing.assert_allclose(found, (Y.sum() - Y) / (N - 1))


@pytest.mark.parametrize("name", ["strata", "clusters in strata", "two-way"])
def test_a_round_of_folds_leaves_each_row_out_once(name):
    sampler = SAMPLERS[name]()
    size = 5 ** len(sampler.directions)
    for start in (FIRST_FOLD, FIRST_FOLD + size):
        folds = [sampler.draw(0, index) for index in range(start, start + size)]
        assert (sum(1 * each.out_of_bag for each in folds) == 1).all()
        assert np.mean([each.in_bag for each in folds]) == pytest.approx(
            0.8 ** len(sampler.directions)
        )
        units = sampler.unit_of_row
        assert not any(set(units[each.in_bag]) & set(units[each.out_of_bag]) for each in folds)
