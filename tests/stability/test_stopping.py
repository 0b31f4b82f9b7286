import re

import numpy as np
import pytest
from margins import LeastSquares, Seldom
from scipy.stats import norm, t

from crossbag import CrossBag, Nuisance, StabilityWarning, cross_bag, seed_audit
from tests import toys
from tests.toys import X, Y


def test_the_promise_holds_over_reruns():
    def fit(seed):
        result = toys.regress(eps=0.025, delta=0.2, random_state=seed)
        assert result.stability.converged
        assert result.stability.n_bags > 48, "the rule must decide, not min_bags"
        return result

    lower, upper = seed_audit(fit, 100).delta_hat_interval(0.025)
    assert lower <= 0.2
    assert upper >= 0.05, "the rule wastes bags"


class StandardNormal:
    """Each fit predicts one N(0, 1) draw. So the mean prediction of V bags is N(0, 1 / V)."""

    def fit(self, X, y):
        self.draw_ = np.random.normal()
        return self

    def predict(self, X):
        return np.full(len(X), self.draw_)


def with_known_noise(n_seeds, **settings):
    return [
        toys.regress(StandardNormal(), lambda p: p["g"].mean(), random_state=seed, **settings)
        for seed in range(n_seeds)
    ]


def test_the_seed_error_against_a_known_variance():
    reported = [run.stability.seed_se[0] for run in with_known_noise(16, n_bags=128)]
    # Three standard errors on 16 * 127 degrees of freedom, which is 5%.
    three_errors = 3 / np.sqrt(2 * 16 * 127)
    assert np.sqrt(128 * np.mean(np.square(reported))) == pytest.approx(1, abs=three_errors)


def test_the_promise_against_a_known_variance():
    """Runs of V and W bags differ by N(0, 1 / V + 1 / W), so no rare event has to be counted."""
    eps = norm.isf(0.05 / 2) * np.sqrt(2 / 150)
    reports = [run.stability for run in with_known_noise(16, eps=eps, delta=0.05)]
    assert all(report.converged for report in reports)
    bags = np.array([report.n_bags for report in reports])
    assert np.mean(2 * norm.sf(eps / np.sqrt(1 / bags + 1 / bags[:, None]))) <= 0.05


def test_half_the_tolerance_takes_four_times_the_bags():
    loose, tight = (toys.regress(eps=eps).stability.n_bags for eps in (0.03, 0.015))
    # Each count has the relative error of a variance on 127 degrees of freedom.
    assert np.log(tight / loose) == pytest.approx(np.log(4), abs=3 * np.sqrt(4 / 127))


def test_eps_se_is_a_share_of_the_standard_error():
    result = toys.aipw(eps_se=0.15)
    assert result.stability.eps == pytest.approx(0.15 * result.standard_error)
    assert result.stability.achieved_eps <= result.stability.eps


def test_delta_is_shared_among_targets():
    one = toys.regress(eps=1, n_bags=64).stability
    ten = toys.regress(statistic=lambda p: [np.mean(p["g"] * Y)] * 10, eps=1, n_bags=64).stability
    assert ten.achieved_eps / one.achieved_eps == pytest.approx(t.isf(5e-4, 63) / t.isf(5e-3, 63))


def test_each_target_meets_its_own_tolerance():
    report = toys.regress(statistic=lambda p: p["g"] @ X / 120, eps=[1, 0.01, 1]).stability
    np.testing.assert_array_equal(report.eps, [1, 0.01, 1])
    assert 0.005 < report.achieved_eps[1] <= 0.01
    with pytest.raises(ValueError, match=r"2 entries.*3 targets"):
        toys.regress(statistic=lambda p: p["g"] @ X, eps=[1, 2])


def test_interval_adds_both_limits():
    result = toys.aipw(targets="interval")
    expected = result.estimate + np.array([0, -1.959964, 1.959964]) * result.standard_error
    np.testing.assert_allclose(result.stability.estimate, expected, rtol=1e-6)


def test_every_row_is_left_out_five_times(bags):
    toys.regress(eps=100, rho=0.9, min_bags=2)
    assert np.sum([bag.out_of_bag for bag in bags], axis=0).min() == 5


def test_a_hopeless_tolerance_stops_early_with_one_in_reach():
    def dollars(p):
        return 1e4 * np.mean(p["g"] * Y)

    with pytest.warns(StabilityWarning, match=r"would take about [\d,]+ bags") as caught:
        report = toys.regress(statistic=dollars, eps=0.01, max_bags=2000).stability
    assert report.n_bags < 100
    offered = float(re.search(r"eps=(\S+) is in reach", str(caught[0].message))[1])
    assert toys.regress(statistic=dollars, eps=offered, max_bags=2000).stability.converged


@pytest.mark.filterwarnings("ignore::crossbag.StabilityWarning")
@pytest.mark.parametrize("limit", ["max_bags", "n_bags"])
def test_a_tolerance_just_beyond_the_limit_is_not_claimed_by_luck(limit):
    """Two seeds differ by this tolerance with probability 1.5 delta."""
    seed_se = toys.regress(eps=1, n_bags=4096).stability.seed_se[0] * np.sqrt(4096 / 64)
    settings = {"eps": norm.isf(0.075 / 2) * np.sqrt(2) * seed_se, "delta": 0.05, limit: 64}
    claims = [toys.regress(random_state=s, **settings).stability.converged for s in range(100)]
    assert sum(claims) <= 2  # the plain rule claims one run in five


@pytest.mark.parametrize("seed", range(4))
def test_predictions_without_a_variance_cost_the_claim_and_are_named(seed):
    """Least squares with about as many rows as coefficients has Cauchy's tails."""
    features = np.random.default_rng(0).normal(size=(120, 9))
    nuisance = Nuisance(LeastSquares(), features, Y, train=np.arange(120) < 24)
    settings = CrossBag(1, max_bags=500, random_state=seed)
    with pytest.warns(StabilityWarning, match=r"rows \((the worst )?at \d+"):
        report = cross_bag({"g": nuisance}, lambda p: p["g"].mean(), resampling=settings).stability
    assert not report.converged
    assert report.noisy_rows


def test_a_fixed_count_without_a_tolerance_is_no_miss():
    report = toys.aipw(n_bags=32).stability  # any warning fails a test
    assert not report.has_tolerance
    assert report.achieved_eps > report.eps
    assert f"tolerance reached is {report.achieved_eps[0]:.3g}" in str(report)
    assert "NOT" not in str(report)
    with pytest.warns(StabilityWarning):
        toys.aipw(n_bags=32, eps_se=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_bags_are_added_until_every_row_has_a_prediction(seed):
    result = toys.aipw(n_bags=3, random_state=seed)
    assert np.isfinite(result.predictions["m"]).all()
    assert f"{result.stability.n_bags - 3} bags were added" in str(result.stability)


def test_too_few_bags_claim_nothing():
    with pytest.warns(StabilityWarning, match="too few"):
        assert not toys.regress(eps=100, n_bags=12).stability.converged


@pytest.mark.parametrize("clip", [0.001, 0.009, 0.01, 0.011, 0.03])
def test_a_probability_that_is_zero_in_every_bag_so_far_blocks_the_claim(clip):
    """No bag has shown any noise, but one that gave the first row a chance would move the mean."""

    class Never(Seldom):
        def predict_proba(self, X):
            return np.where(X == 0, [1, 0], 0.5)

    d = 1 - np.arange(40) % 2
    nuisances = {"m": Nuisance(Never(), np.arange(40.0)[:, None], d)}
    settings = CrossBag(0.1, n_bags=32, random_state=0)
    with pytest.warns(StabilityWarning):
        result = cross_bag(nuisances, lambda p: np.mean(d / p["m"].clip(clip)), resampling=settings)
    assert result.stability.seed_se == 0
    assert not result.stability.converged
