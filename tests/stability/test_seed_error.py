import numpy as np
import pytest

from crossbag import StabilityWarning
from tests import toys
from tests.toys import D, Y


def test_against_theorem_2(bags):
    result = toys.aipw(eps=1, n_bags=128)
    p = result.predictions
    gradient = {
        "g1": 1 - D / p["m"],
        "g0": (1 - D) / (1 - p["m"]) - 1,
        "m": -D * (Y - p["g1"]) / p["m"] ** 2 - (1 - D) * (Y - p["g0"]) / (1 - p["m"]) ** 2,
    }
    terms = [
        sum(np.mean(gradient[k] * bag.out_of_bag * (bag.predictions[k] - p[k])) for k in p)
        for bag in bags
    ]
    tau = np.sqrt(np.mean(np.square(terms))) / bags[0].out_of_bag.mean()
    # The theorem divides by the expected count of bags, whose relative error is 1 / sqrt(128).
    assert result.stability.seed_se[0] == pytest.approx(tau / np.sqrt(128), rel=1 / np.sqrt(128))


@pytest.mark.parametrize("learner", [toys.Line(), toys.Noisy(random_state=7)], ids=repr)
def test_against_the_spread_over_reruns(learner):
    """Also for a learner with a fixed seed of its own, which must not hide its noise."""
    runs = [toys.aipw(learner, eps=100, n_bags=48, random_state=seed) for seed in range(100)]
    three_errors = 3 / np.sqrt(2 * 99)
    for field, values in [
        ("seed_se", [run.estimate for run in runs]),
        ("standard_error_seed_se", [run.standard_error for run in runs]),
        ("lower_seed_se", [run.estimate - 1.96 * run.standard_error for run in runs]),
    ]:
        reported = np.sqrt(np.mean([getattr(run.stability, field) ** 2 for run in runs]))
        assert reported == pytest.approx(np.std(values, ddof=1), rel=three_errors)


def test_a_step_at_the_limit_is_never_called_stable():
    """Half of all seeds fall on each side of the step, however many bags there are."""
    limit = toys.regress(eps=1, n_bags=20_000, random_state=1000).estimate

    def step(p):
        return 1.0 * (np.mean(p["g"] * Y) > limit)

    with pytest.warns(StabilityWarning):
        runs = [toys.regress(None, step, eps=0.5, max_bags=128, random_state=s) for s in range(40)]
    assert 8 <= sum(run.estimate for run in runs) <= 32
    assert not any(run.stability.converged for run in runs)


@pytest.mark.filterwarnings("ignore::crossbag.StabilityWarning")
def test_claims_about_a_weighted_median_survive_reruns():
    order = np.argsort(Y)

    def median(p):
        weights = np.exp(p["g"] / 4)[order]
        return Y[order][np.searchsorted(np.cumsum(weights), weights.sum() / 2)]

    settings = {"delta": 0.05, "n_bags": 64, "eps": 1}
    runs = [toys.regress(toys.Noisy(), median, random_state=s, **settings) for s in range(40)]
    estimates = np.array([run.estimate for run in runs])
    # Each run claims every tolerance from the one that it reached, so test it at that one.
    reached = np.array([run.stability.achieved_eps[0] for run in runs])
    gaps = np.abs(estimates - estimates[:, None])
    assert sum(run.stability.converged for run in runs) >= 30
    assert np.median(reached) < 2 * np.ptp(estimates)
    assert np.mean(gaps > reached[:, None]) <= 0.05


def test_only_a_true_step_is_blamed():
    limit = toys.regress(eps=1, n_bags=64).estimate

    def miss(bend):
        with pytest.warns(StabilityWarning) as caught:
            toys.regress(None, lambda p: bend(np.mean(p["g"] * Y) - limit), eps=1e-3, n_bags=64)
        return str(caught[0].message)

    assert "jumps" in miss(lambda x: x + (x > 0.03))
    assert "Raise n_bags" in miss(lambda x: x + 100 * max(x - 0.03, 0))


class Erratic(toys.Line):
    def predict(self, X):
        return super().predict(X) + 5 * (np.random.random() < 0.02)


def test_a_few_outlying_bags_cost_degrees_of_freedom():
    def factor(learner):
        report = toys.regress(learner, lambda p: p["g"].mean(), eps=10, min_bags=128).stability
        return report.achieved_eps / report.seed_se

    assert factor(Erratic()) > 1.2 * factor(toys.Line())


def test_a_constant_has_no_seed_error():
    report = toys.regress(statistic=lambda p: 3.0, eps=1e-9).stability
    assert report.converged
    assert report.seed_se == 0
