"""Bags in rounds that leave each row out once, against plain bags and reruns."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor

from crossbag import CrossBag, Nuisance, StabilityWarning, cross_bag
from crossbag.bags import _sampler
from crossbag.bags._sampler import BagSampler
from tests.toys import D, Line, X, Y, aipw, regress


@pytest.fixture
def rounds(monkeypatch):
    """As if the small data of the tests were large."""
    monkeypatch.setattr(_sampler, "_UNITS_FOR_ROUNDS", 100)


@given(st.sampled_from([2, 3, 5, 10]), st.lists(st.integers(2, 23), min_size=3, max_size=5))
def test_a_round_leaves_every_row_out_with_bags_of_the_plain_sizes(size, counts):
    strata = np.repeat(range(len(counts)), counts)
    sampler = BagSampler(len(strata), 1 - 1 / size, {"s": strata})
    plain, sampler.round_size = sampler.draw(0, 0).in_bag, size
    masks = np.array([sampler.draw(0, size + place).in_bag for place in range(size)])
    assert not masks.all(axis=0).any()
    for mask in masks:
        np.testing.assert_array_equal(np.bincount(strata, mask), np.bincount(strata, plain))
    divisible = np.array(counts)[strata] % size == 0
    assert ((~masks).sum(axis=0)[divisible] == 1).all()


def test_each_bag_of_a_round_is_a_uniform_subsample():
    sampler = BagSampler(5, 0.5)
    sampler.round_size = 2
    drawn = [sampler.draw(0, 2 * round_ + 1).in_bag @ 2 ** np.arange(5) for round_ in range(2000)]
    counts = np.unique(drawn, return_counts=True)[1]
    assert len(counts) == 10 and np.abs(counts - 200).max() < 3.5 * np.sqrt(180)


@pytest.mark.parametrize(
    ("n_rows", "rho", "size"),
    [(20_000, 0.5, 2), (20_000, 0.8, 5), (20_000, 0.7, 1), (19_999, 0.5, 1)],
)
def test_when_rounds_are_used(n_rows, rho, size):
    assert BagSampler(n_rows, rho).best_round_size == size


def test_rounds_cancel_the_noise_of_a_learner_that_underfits(monkeypatch):
    def run():
        nuisances = {"g": Nuisance(DummyRegressor(), X, Y)}
        settings = CrossBag(eps=1, random_state=0)
        return cross_bag(nuisances, lambda p: p["g"].mean(), resampling=settings).stability

    plain = run()
    monkeypatch.setattr(_sampler, "_UNITS_FOR_ROUNDS", 100)
    # Two complementary halves have means that average to that of all rows.
    assert run().estimate == pytest.approx(Y.mean()) and run().seed_se < 1e-12 < plain.seed_se


@pytest.mark.parametrize("rho", [0.5, 0.75])
def test_the_limit_is_the_same_and_the_seed_error_is_that_of_reruns(monkeypatch, bags_only, rho):
    limit = regress(n_bags=2000, rho=rho).stability
    monkeypatch.setattr(_sampler, "_UNITS_FOR_ROUNDS", 100)
    reports = [regress(eps=9, rho=rho, random_state=seed).stability for seed in range(40)]
    estimates, errors = np.array([(each.estimate[0], each.seed_se[0]) for each in reports]).T
    assert {each.n_bags for each in reports} == {16 / (1 - rho)}
    spread = estimates.std(ddof=1)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(spread, rel=3 / np.sqrt(2 * 39))
    assert abs(estimates.mean() - limit.estimate) < 3 * np.hypot(spread / 40**0.5, limit.seed_se)


def test_a_checkpoint_keeps_its_own_design(tmp_path, monkeypatch):
    def started(name):
        with pytest.warns(StabilityWarning):
            aipw(eps=1e-9, max_bags=32, checkpoint=tmp_path / name)
        with np.load(tmp_path / name) as file:
            return json.loads(file["crossbag-checkpoint"].tobytes())["version"]

    versions, plain = [started("plain")], aipw(n_bags=60).estimate
    monkeypatch.setattr(_sampler, "_UNITS_FOR_ROUNDS", 100)
    assert [*versions, started("rounds")] == [3, 4]
    in_rounds = aipw(eps=9, min_bags=60).estimate
    for name, expected in ("plain", plain), ("rounds", in_rounds):
        assert aipw(eps=9, min_bags=60, checkpoint=tmp_path / name).estimate == expected
    assert plain != in_rounds


def test_a_time_budget_ends_after_whole_predictions(rounds):
    with pytest.warns(StabilityWarning, match="max_seconds"):
        result = regress(Line(), eps=1e-3, max_seconds=1e-6)
    assert result.stability.n_bags == 4 and np.isfinite(result.predictions["g"]).all()


def test_strata_and_the_effect_of_rho_work_with_rounds(rounds, bags):
    report = aipw(eps_se=0.3).stability
    assert report.converged and report.rho_shift is not None and not report.n_bags % 2
    assert {D[bag.in_bag].sum() for bag in bags} == {D.sum() // 2}
