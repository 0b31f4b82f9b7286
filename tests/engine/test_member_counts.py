from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.bags._job import Job
from crossbag.bags._sampler import BagSampler
from crossbag.engine import _member_counts
from crossbag.fast.kernel._compiling import kernel
from crossbag.fast.kernel._layout import Settings
from tests import toys
from tests.checkpoints.test_checkpoint import interrupt_at
from tests.toys import X, Y

EPS = 0.02
WEIGHTS = np.random.default_rng(1).normal(size=len(Y))


def forest(depth, size=200):
    return RandomForestRegressor(size, max_depth=depth, max_features=1)


def lopsided(p):
    return np.mean(WEIGHTS * (p["loud"] + 0.01 * p["quiet"]))


def run(statistic=lopsided, quiet=None, eps=EPS, **settings):
    nuisances = {
        "loud": Nuisance(forest(5), X, Y),
        "quiet": Nuisance(forest(4) if quiet is None else quiet, X, Y),
    }
    resampling = CrossBag(eps, **({"random_state": 0} | settings))
    return cross_bag(nuisances, statistic, resampling=resampling).stability


@pytest.fixture
def grown(monkeypatch):
    """The size of each forest that is fitted for the pool, in order, by its depth."""
    sizes, fit, is_pooling = {4: [], 5: []}, Job._fit, []

    def recording(*args):
        if is_pooling:
            settings, n_trees = args[-4:-2]
            sizes[Settings(*settings).max_depth].append(n_trees)
        return kernel()(*args)

    def pooling(job, bag):
        is_pooling.append(True)
        try:
            return fit(job, bag)
        finally:
            is_pooling.clear()

    monkeypatch.setattr("crossbag.fast.kernel._forest.kernel", lambda: recording)
    monkeypatch.setattr(Job, "_fit", pooling)
    return sizes


def test_the_trees_go_to_the_forest_that_moves_the_estimate(grown):
    report = run(eps=EPS / 2)
    assert report.converged
    assert report.trees_per_bag <= 2
    assert Counter(grown[4]) == {8: 32, report.trees_per_bag: report.n_bags - 32}
    assert grown[5][-1] > 8


def test_a_plan_saves_trees_and_keeps_the_limit(grown, monkeypatch):
    def count(**settings):
        report = run(eps=EPS / 2, **settings)
        return report, sum(map(sum, grown.values()))

    planned, few = count()
    monkeypatch.setattr(_member_counts, "_SMALLEST_ENSEMBLE", 10**6)
    even, both = count(random_state=1)
    assert few < 0.9 * (both - few)
    assert abs(planned.estimate - even.estimate) < 4 * np.hypot(planned.seed_se, even.seed_se)


@pytest.mark.parametrize("eps", [EPS, 100])
@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_no_row_is_noisier_than_under_a_whole_forest(grown, bags, eps, rho):
    run(eps=eps, rho=rho)
    out = np.array([bag.out_of_bag for bag in bags])
    for sizes in grown.values():
        # Bags count equally, so a row's mean is as steady as this many trees.
        assert (out.sum(axis=0) ** 2 / (1 / np.array(sizes) @ out)).min() >= 200


def test_the_seed_error_is_the_spread_over_reruns(bags_only):
    reports = [run(random_state=seed) for seed in range(30)]
    assert min(report.trees_per_bag for report in reports) < 8
    reported = np.sqrt(np.mean([report.seed_se**2 for report in reports]))
    # The spread of 30 runs has a standard error of 13%.
    assert 0.7 < reported / np.std([report.estimate for report in reports], ddof=1) < 1.4


@pytest.mark.parametrize("index", [20, 32, 33, 60])
def test_an_interrupted_run_follows_the_same_plan(tmp_path, index):
    path = tmp_path / "run.npz"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, index)
        run(checkpoint=path)
    whole = run()
    assert whole.trees_per_bag < 8
    assert run(checkpoint=path) == whole


def steep(p):
    """Its noise is all from "quiet" in a pool of 32 bags, and all from "loud" in a larger one."""
    return np.mean(WEIGHTS * p["quiet" if steep.is_thin() else "loud"])


def test_a_long_run_revises_a_plan_that_a_small_pool_misled(grown):
    steep.is_thin = lambda: len(grown[4]) <= 32
    assert run(steep, eps=EPS / 3).converged
    assert grown[4][127] > 8 > grown[5][127]
    assert len(set(zip(grown[4][128:], grown[5][128:], strict=True))) == 1
    assert grown[5][128] > 8 > grown[4][128]


@pytest.mark.parametrize("index", [127, 128, 129])
def test_an_interrupted_run_revises_its_plan_once(tmp_path, index):
    path = tmp_path / "run.npz"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, index)
        run(eps=EPS / 2, checkpoint=path)
    assert run(eps=EPS / 2, checkpoint=path) == run(eps=EPS / 2)


def test_a_tighter_tolerance_keeps_the_saved_plan_until_its_revision(tmp_path, grown):
    path = tmp_path / "run.npz"
    first = run(checkpoint=path)
    second = run(eps=EPS / 2, checkpoint=path)
    assert second.converged
    sizes = grown[4]
    assert len(sizes) == second.n_bags > 128 > first.n_bags
    assert set(sizes[32:128]) == {first.trees_per_bag} != {8}
    assert set(sizes[128:]) == {second.trees_per_bag}


@pytest.mark.parametrize(
    "settings",
    [
        {"n_bags": 100},
        {"max_bags": 100, "eps": 0.1},
        {"quiet": make_pipeline(StandardScaler(), forest(4))},
    ],
    ids=["a fixed count", "little room", "a pipeline"],
)
def test_the_counts_stay_where_a_plan_could_do_harm(grown, settings):
    run(**({"eps": 0.05} | settings))
    assert set(grown[4]) == set(grown[5]) == {8}


def test_a_statistic_that_fails_on_the_pilot_is_not_blamed(bags):
    def fussy(p):
        return lopsided(p) if len(bags) > 32 else 1 / 0

    report = run(fussy)
    assert (report.converged, report.trees_per_bag) == (True, 8)
    with pytest.raises(ZeroDivisionError):
        run(lambda p: 1 / 0)


def test_there_is_no_plan_beside_a_learner_of_unknown_cost():
    assert run(quiet=toys.Line()).trees_per_bag == 16


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(1, 9), st.integers(1, 30)), max_size=6))
def test_bags_drawn_ahead_are_remembered_rightly(questions):
    sampler = BagSampler(20, 0.5)
    for seed, times_out, limit in questions:
        out = np.cumsum([sampler.draw(seed, v).out_of_bag for v in range(limit)], axis=0).min(
            axis=1
        )
        n_bags = min(int((out < times_out).sum()) + 1, limit)
        assert sampler.bags_until(seed, times_out, limit) == (n_bags, out[n_bags - 1])
