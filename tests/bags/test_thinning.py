import numpy as np
import pytest

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.bags._thinning import best_periods
from tests.checkpoints.test_checkpoint import interrupt_at
from tests.toys import Line, X, Y

NUISANCES = {"loud": Nuisance(Line(), X, Y), "quiet": Nuisance(Line(), X, Y**2)}


def run(eps=0.03, **settings):
    def statistic(p):
        return np.mean(Y * p["loud"] + 0.05 * p["quiet"])

    return cross_bag(NUISANCES, statistic, resampling=CrossBag(eps, **settings))


def test_periods_by_hand():
    costs = np.array([0.4, 0.4])
    assert best_periods(np.array([[0.99], [0.01]]), costs) == (1, 4)
    assert best_periods(np.array([[0.5], [0.5]]), costs) == (1, 1)


def test_a_quiet_learner_is_fitted_less_often_and_keeps_its_limit(bags):
    thinned = run(random_state=0)
    assert "'quiet' in one bag of 4" in " ".join(thinned.stability.notes)
    assert np.mean([not bag.skipped for bag in bags[32:]]) == pytest.approx(0.25, abs=0.01)
    first, second = (run(1, random_state=s, n_bags=thinned.stability.n_bags) for s in (1, 2))
    gap, usual = (
        np.std(r.predictions["quiet"] - first.predictions["quiet"]) for r in (thinned, second)
    )
    assert gap < 3 * usual  # the noise should be sqrt(5 / 2) times as large
    assert thinned.estimate == pytest.approx(first.estimate, abs=0.03)


def test_the_seed_error_is_the_spread_over_reruns():
    reports = [run(random_state=seed, delta=0.05).stability for seed in range(30)]
    assert sum("Quiet learners" in " ".join(r.notes) for r in reports) > 15
    reported = np.sqrt(np.mean([report.seed_se**2 for report in reports]))
    # The spread of 30 runs has a standard error of 13%.
    assert 0.7 < reported / np.std([report.estimate for report in reports], ddof=1) < 1.4


@pytest.mark.parametrize("index", [32, 200])
def test_an_interrupted_run_and_two_workers_give_the_same(tmp_path, index):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, index)
        run(random_state=0, checkpoint=tmp_path / "run")
    assert run(checkpoint=tmp_path / "run", n_jobs=2).stability == run(random_state=0).stability
