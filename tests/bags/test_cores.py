"""The bags take over the cores that a learner asks for, and the answer stays what it was."""

import functools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import joblib
import numpy as np
import pytest
import xgboost
from catboost import CatBoost, CatBoostRegressor
from hypothesis import given, settings
from hypothesis import strategies as st
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_limits
from xgboost import XGBRegressor

from crossbag import Nuisance, StabilityWarning
from crossbag._types import Output
from crossbag.bags import _cores, _workers
from crossbag.bags._job import Job
from crossbag.bags._pool import Layout
from crossbag.bags._sampler import BagSampler
from crossbag.bags._workers import Workers
from crossbag.learners._learner import Learner
from crossbag.learners._steps import Fit
from tests import toys
from tests.toys import Line, X, Y

FEW = {"eps": 100, "n_bags": 40}


@pytest.fixture(autouse=True)
def _eight_cores_of_which_four_are_physical(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(
        _cores, "cpu_count", lambda only_physical_cores=False: 4 if only_physical_cores else 8
    )
    with threadpool_limits(8, "openmp"):
        yield


class Threaded(Line):
    """Its number of threads shows in its predictions."""

    def __init__(self, n_jobs=-1, extra=None):
        self.n_jobs, self.extra, self.penalty = n_jobs, extra, 1.0

    def fit(self, X, y):
        return super().fit(X, y + (self.n_jobs - 1))


def cores(learner, features=X, n_jobs=None):
    """0 if the learner keeps its threads."""
    steps = [Fit(Output("g"), Nuisance(learner, features, Y))]
    workers = Workers(Job(steps, BagSampler(120, 0.5), Layout(steps, 120), 0), n_jobs)
    return workers.taken


def in_a_grid(learner):
    return GridSearchCV(Pipeline([("last", LinearRegression())]), {"last": [learner]})


@pytest.mark.parametrize(
    ("learner", "expected"),
    [
        (LGBMRegressor(), 4),
        (XGBRegressor(), 4),
        (CatBoostRegressor(), 4),
        (HistGradientBoostingRegressor(), 4),
        (in_a_grid(LGBMRegressor()), 4),
        (LGBMRegressor(n_jobs=-1), 8),
        (LGBMRegressor(num_threads=3), 3),
        (RandomForestRegressor(n_jobs=-2), 7),
        (GridSearchCV(LinearRegression(), {}, n_jobs=99), 8),
        (LGBMRegressor(n_jobs=1), 0),
        (RandomForestRegressor(), 0),
        (XGBRegressor(device="cuda"), 0),
        (LGBMRegressor(time_budget=60), 0),
    ],
)
def test_the_bags_get_the_cores_that_the_learner_asks_for(learner, expected):
    assert cores(learner) == expected


def test_one_thread_reaches_into_grids_and_hides_no_invalid_count():
    assert Learner(in_a_grid(XGBRegressor())).fresh(0, 0, True).param_grid["last"][0].n_jobs == 1
    assert Learner(RandomForestRegressor(n_jobs=0)).fresh(0, 0, True).n_jobs == 0


@pytest.mark.parametrize("config", [{"n_jobs": 1}, {"backend": "loky"}, {"prefer": "threads"}])
def test_the_users_own_arrangement_wins(config):
    assert cores(LGBMRegressor(), n_jobs=1) == cores(LGBMRegressor(), n_jobs=2) == 0
    with joblib.parallel_config(**config):
        assert cores(LGBMRegressor()) == 0
    assert joblib.Parallel(2, "threading")([joblib.delayed(cores)(LGBMRegressor())]) == [0]


def test_limits_on_threads_and_cores_win(monkeypatch):
    with threadpool_limits(1):
        assert cores(LGBMRegressor()) == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert cores(LGBMRegressor()) == 3
    assert cores(RandomForestRegressor(n_jobs=6)) == 0
    monkeypatch.setattr(_cores, "cpu_count", lambda **_: 2)
    assert cores(LGBMRegressor()) == cores(RandomForestRegressor(n_jobs=6)) == 2


def test_large_data_and_a_learner_that_cannot_be_pickled_keep_the_threads():
    class Locked(Threaded):
        lock = threading.Lock()

    assert cores(LGBMRegressor(), np.broadcast_to(0.0, (120, 100_000))) == 0
    assert (
        toys.regress(Locked(), **FEW).estimate == toys.regress(Locked(), n_jobs=1, **FEW).estimate
    )


def test_further_limits_win(monkeypatch):
    with monkeypatch.context() as patch:  # XGBoost cannot take that setting back
        patch.setattr(xgboost, "get_config", lambda: {"nthread": 1})
        assert cores(XGBRegressor()) == 1
    for alias in ("nthread", "nthreads", "num_thread", "num_threads"):
        assert cores(LGBMRegressor(n_jobs=-1, **{alias: 1})) == 0
        assert Learner(LGBMRegressor(**{alias: 4})).fresh(0, 0, True).get_params()[alias] == 1
    with ThreadPoolExecutor(1) as own:
        assert own.submit(cores, LGBMRegressor()).result() == 0
    monkeypatch.setenv("OMP_THREAD_LIMIT", "1")
    assert cores(LGBMRegressor()) == 1


def test_catboost_predicts_on_the_threads_that_it_was_given(monkeypatch):
    counts, predict = [], CatBoost._base_predict

    def noting(model, pool, kind, start, end, thread_count, *rest):
        counts.append(thread_count)
        return predict(model, pool, kind, start, end, thread_count, *rest)

    monkeypatch.setattr(CatBoost, "_base_predict", noting)
    learner = CatBoostRegressor(2, thread_count=1, verbose=0, allow_writing_files=False)
    toys.regress(Pipeline([("last", learner)]), n_bags=2, rho=0.1)
    assert set(counts) == {1}


class Capped(LGBMRegressor):
    """A new process would import its module afresh, without what the script has set there."""


def test_no_worker_starts_unasked_for_the_users_own_code(monkeypatch):
    assert cores(Capped()) == cores(LGBMRegressor(objective=cores)) == 0
    assert cores(Pipeline([("f", FunctionTransformer(lambda X: X)), ("m", LGBMRegressor())])) == 0
    assert cores(Pipeline([("f", FunctionTransformer(np.tanh)), ("m", LGBMRegressor())])) == 4
    fit = LGBMRegressor.fit
    monkeypatch.setattr(LGBMRegressor, "fit", functools.wraps(fit)(lambda *given: fit(*given)))
    assert cores(LGBMRegressor()) == 0


def threaded(n_jobs=-1):
    return LinearRegression(n_jobs=n_jobs)


@pytest.fixture
def started(monkeypatch):
    """The number of workers of each start. Threads stand for them, which start at once."""
    counts = []

    def in_threads(n_jobs, **options):
        counts.append(n_jobs)
        return joblib.Parallel(n_jobs, "threading", **options)

    monkeypatch.setattr(_workers, "Parallel", in_threads)
    monkeypatch.setattr(_workers, "get_reusable_executor", mock.Mock())
    return counts


def test_a_short_run_starts_no_worker(started, monkeypatch, bags):
    clock = SimpleNamespace(monotonic=time.monotonic, perf_counter=lambda: 0.1 * len(bags))
    monkeypatch.setattr(_workers, "time", clock)
    toys.regress(threaded(), **FEW)
    assert started == []
    toys.regress(threaded(), eps=100, n_bags=100)
    assert started == [8]


class TestWithWorkers:
    @pytest.fixture(autouse=True)
    def _every_run_is_long(self, monkeypatch, started):
        monkeypatch.setattr(_workers, "_SECONDS_TO_START", 0)
        monkeypatch.setattr(_workers, "_SECONDS_TO_KNOW_THE_PACE", 1e-9)

    @settings(max_examples=4)
    @given(n_cores=st.integers(1, 8), seed=st.integers(0, 99))
    def test_the_answer_does_not_depend_on_the_cores(self, n_cores, seed):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_cores, "cpu_count", lambda **_: n_cores)
            report = toys.regress(threaded(), eps=0.1, random_state=seed).stability
        alone = toys.regress(threaded(1), eps=0.1, random_state=seed).stability
        assert (report.n_bags, report.estimate) == (alone.n_bags, alone.estimate)

    def test_after_trouble_in_a_worker_this_process_goes_on(self, monkeypatch, started):
        monkeypatch.setattr(_workers, "_run_chunk", mock.Mock(side_effect=MemoryError))
        assert toys.regress(threaded(), **FEW).estimate == toys.regress(threaded(1), **FEW).estimate
        assert started == [8]

    def test_a_time_budget_ends_the_run(self):
        with pytest.warns(StabilityWarning, match="max_seconds"):
            assert toys.regress(threaded(), eps=1e-4, max_seconds=1e-9).stability.n_bags < 20


UNGUARDED = """
import multiprocessing, os, sys, tempfile, threading, time
os.environ["OMP_NUM_THREADS"], tempfile.tempdir = "2", sys.argv[1]
from joblib.externals.loky.backend.queues import Queue
from sklearn.linear_model import LinearRegression
from crossbag.bags import _cores, _job, _workers
from tests import toys
_cores.cpu_count = lambda **_: 2
_workers._SECONDS_TO_START, _workers._SECONDS_TO_KNOW_THE_PACE = 0, 1e-9
# As on a busy machine, the thread that feeds the workers is slow to end.
Queue._feed = staticmethod(lambda *given, feed=Queue._feed: feed(*given) or time.sleep(0.3))
here, fit = [], _job.Job._fit
alone = toys.regress(LinearRegression(), n_bags=40).estimate
_job.Job._fit = lambda *given: here.append(None) or fit(*given)
same = toys.regress(LinearRegression(n_jobs=2), n_bags=40).estimate == alone
left = multiprocessing.active_children() + [t for t in threading.enumerate() if "Feed" in t.name]
print(same, len(here) < 40, left, os.listdir(sys.argv[1]))
"""


def test_a_script_without_a_guard_uses_real_workers_and_leaves_nothing(tmp_path, capfd):
    (tmp_path / "script.py").write_text(UNGUARDED)
    (tmp_path / "temporary").mkdir()
    start = "import runpy, sys; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    done = toys.run_python(start, tmp_path / "script.py", tmp_path / "temporary")
    assert (done.stdout, capfd.readouterr().err) == ("True True [] []\n", "")
