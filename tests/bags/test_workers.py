import time
from functools import partial

import joblib
import numpy as np
import pytest
import sklearn
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from crossbag import simulation_study
from crossbag.bags._job import Job
from crossbag.bags._workers import _chunks
from tests import toys

# Two large forests make a plan for their trees, which the workers must follow.
LEARNERS = [
    (RandomForestRegressor(10, max_depth=3),),
    (RandomForestRegressor(100, max_depth=3), RandomForestClassifier(100, max_depth=3)),
    (toys.Seedless(),),
]


def assert_same(first, second):
    assert first.stability.n_bags == second.stability.n_bags > 40
    assert first.estimate == pytest.approx(second.estimate, abs=1e-12)
    np.testing.assert_allclose(first.predictions["g1"], second.predictions["g1"], atol=1e-12)


@given(st.integers(0, 50), st.integers(1, 500), st.integers(2, 9), st.integers(1, 40))
def test_chunks_hold_each_bag_once_and_shrink(start, size, n_workers, smallest):
    chunks = list(_chunks(start, start + size, n_workers, smallest))
    assert [index for chunk in chunks for index in chunk] == list(range(start, start + size))
    sizes = [len(chunk) for chunk in chunks]
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] < size / n_workers + 1


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_local_back_ends_agree_with_one_worker(backend):
    for learners in LEARNERS:
        with joblib.parallel_config(backend):
            assert_same(toys.aipw(*learners, eps=0.04, n_jobs=2), toys.aipw(*learners, eps=0.04))


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_scikit_learns_configuration_reaches_the_workers(backend):
    by_name = make_column_transformer(("passthrough", ["x0"]))
    learner = make_pipeline(StandardScaler(), by_name, toys.Line())
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config(backend):
        assert (
            toys.regress(learner, eps=9, n_jobs=2).estimate == toys.regress(learner, eps=9).estimate
        )


def test_a_dask_cluster_agrees_and_gets_the_data_once(monkeypatch, bags):
    expected = [toys.aipw(*learners, eps=0.04) for learners in LEARNERS]
    bags.clear()
    sent = []
    monkeypatch.setattr(Job, "__getstate__", lambda job: sent.append(1) or vars(job), raising=False)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        for learners, alone in zip(LEARNERS, expected, strict=True):
            sent.clear()
            with joblib.parallel_config("dask", n_jobs=-1):
                assert_same(toys.aipw(*learners, eps=0.04), alone)
            assert 1 <= len(sent) <= 2
        # A study shares this cluster, which takes seconds to start.
        methods = {"noisy": lambda x, seed: x + np.random.normal()}
        study = partial(simulation_study, lambda rng: rng.normal(), methods, 0, n_datasets=9)
        with joblib.parallel_config("dask", n_jobs=-1):
            on_dask = study().to_frame().estimate.tolist()
    assert on_dask == study().to_frame().estimate.tolist()
    assert not bags, "the bags must be fitted on the workers"


def test_after_an_error_no_thread_is_left_at_work():
    fits = []

    class Failing(toys.Line):
        def fit(self, X, y):
            time.sleep(0.005)
            fits.append(None)
            raise ValueError("no luck")

    with joblib.parallel_config("threading"), pytest.raises(RuntimeError, match="bag 0"):
        toys.regress(Failing(), eps=1, n_jobs=2)
    count = len(fits)
    time.sleep(0.03)
    assert len(fits) == count
