import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crossbag.bags._sampler import BagSampler, TwoWaySampler

SEEDS = st.integers(0, 2**31 - 1)


@given(st.lists(st.integers(2, 30), min_size=2, max_size=5), st.floats(0.5, 0.95), SEEDS)
def test_every_level_is_in_and_out(counts, rho, seed):
    labels = np.repeat(np.arange(len(counts)), counts)
    bag = BagSampler(len(labels), rho, {"Level": labels}).draw(seed, 3)
    expected = np.clip(np.floor(rho * np.array(counts) + 1e-9), 1, np.array(counts) - 1)
    np.testing.assert_array_equal(np.bincount(labels, bag.in_bag), expected)
    np.testing.assert_array_equal(bag.out_of_bag, ~bag.in_bag)


@given(st.lists(st.integers(2, 6), min_size=4, max_size=20), SEEDS)
def test_groups_stay_whole(sizes, seed):
    groups = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(sizes)), sizes))
    in_bag = BagSampler(len(groups), 0.5, groups=groups).draw(seed, 0).in_bag
    assert not set(groups[in_bag]) & set(groups[~in_bag])
    assert len(set(groups[in_bag])) == len(sizes) // 2


@given(SEEDS, st.integers(0, 10**6))
def test_a_bag_depends_on_seed_and_index_alone(seed, index):
    first, second = BagSampler(200, 0.5), BagSampler(200, 0.5)
    first.draw(seed + 1, 0)
    np.testing.assert_array_equal(first.draw(seed, index).in_bag, second.draw(seed, index).in_bag)
    assert (first.draw(seed, index).in_bag != first.draw(seed, index + 1).in_bag).any()


def test_rows_are_drawn_uniformly():
    sampler = BagSampler(40, 0.25, {"Level": np.arange(40) < 8})
    shares = np.mean([sampler.draw(0, index).in_bag for index in range(2000)], axis=0)
    assert np.abs(shares - 0.25).max() < 4 * np.sqrt(0.25 * 0.75 / 2000)


def test_two_way_rows_share_no_cluster_with_the_bag():
    groups = np.column_stack(np.divmod(np.arange(80), 8))
    bag = TwoWaySampler(80, 0.5, {}, groups).draw(0, 0)
    assert bag.in_bag.sum() == bag.out_of_bag.sum() == 20
    for way in groups.T:
        assert not set(way[bag.in_bag]) & set(way[bag.out_of_bag])


def test_a_lone_level_is_named():
    with pytest.raises(ValueError, match="Treatment level 'c' has 1 row"):
        BagSampler(7, 0.5, {"Treatment": list("aaabbbc")})


def test_too_few_rows():
    with pytest.raises(ValueError, match="Too few rows: 3"):
        BagSampler(3, 0.5)
