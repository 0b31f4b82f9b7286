"""The bags take over the cores that a learner asks for, and the answer stays what it was."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from catboost import CatBoostRegressor
from hypothesis import given, settings
from hypothesis import strategies as st
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from threadpoolctl import threadpool_limits
from xgboost import XGBRegressor

from crossbag import Nuisance, StabilityWarning
from crossbag.bags import _cores, _memory, _spare_workers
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
    monkeypatch.setattr(_cores, "cpu_count", lambda: 8)
    monkeypatch.setattr(_cores, "psutil", SimpleNamespace(cpu_count=lambda logical: 4))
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
    steps = [Fit("g", Nuisance(learner, features, Y))]
    workers = Workers(Job(steps, BagSampler(120, 0.5), Layout(steps, 120), 0), n_jobs)
    return workers.count if workers._shared else 0


def in_a_grid(learner):
    return GridSearchCV(Pipeline([("last", Line())]), {"last": [learner]})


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
        (GridSearchCV(Line(), {}, n_jobs=99), 8),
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
    monkeypatch.setattr(_cores, "cpu_count", lambda: 2)
    assert cores(LGBMRegressor()) == cores(RandomForestRegressor(n_jobs=6)) == 2


def test_large_data_and_a_learner_that_cannot_be_pickled_keep_the_threads():
    class Locked(Threaded):
        lock = threading.Lock()

    assert cores(LGBMRegressor(), np.broadcast_to(0.0, (120, 100_000))) == 0
    assert (
        toys.regress(Locked(), **FEW).estimate == toys.regress(Locked(), n_jobs=1, **FEW).estimate
    )


class InThreads(ThreadPoolExecutor):
    """Stands for the workers, without their seconds of starting."""

    started = ()

    def __init__(self, count, **options):
        super().__init__(count)
        InThreads.started += (count,)

    def shutdown(self, kill_workers):
        super().shutdown()


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr(_spare_workers, "ProcessPoolExecutor", InThreads)
    monkeypatch.setattr(_spare_workers, "free_memory", lambda: 2**40)
    monkeypatch.setattr(InThreads, "started", ())


@pytest.fixture
def every_run_is_long(monkeypatch):
    monkeypatch.setattr(_spare_workers, "_SECONDS_TO_START", 0)
    monkeypatch.setattr(_spare_workers, "_SECONDS_TO_KNOW_THE_PACE", 0)


def test_a_short_run_starts_no_worker(threads, monkeypatch, bags):
    clock = SimpleNamespace(monotonic=time.monotonic, perf_counter=lambda: 0.05 * len(bags))
    monkeypatch.setattr(_spare_workers, "time", clock)
    toys.regress(Threaded(), **FEW)
    assert InThreads.started == ()
    toys.regress(Threaded(), eps=100, n_bags=100)
    assert InThreads.started == (7,)


@pytest.mark.usefixtures("threads", "every_run_is_long")
class TestWithWorkers:
    @settings(max_examples=8)
    @given(n_cores=st.integers(1, 8), seed=st.integers(0, 99))
    def test_the_answer_does_not_depend_on_the_cores(self, n_cores, seed):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_cores, "cpu_count", lambda: n_cores)
            report = toys.regress(Threaded(), eps=0.06, random_state=seed).stability
        alone = toys.regress(eps=0.06, random_state=seed).stability
        assert (report.n_bags, report.estimate) == (alone.n_bags, alone.estimate)

    @pytest.mark.parametrize(("gigabytes", "started"), [(1, ()), (5, (2,))])
    def test_workers_stay_within_memory(self, monkeypatch, gigabytes, started):
        monkeypatch.setattr(_spare_workers, "memory_in_use", lambda: 2**30)
        monkeypatch.setattr(_spare_workers, "free_memory", lambda: gigabytes * 2**30)
        assert toys.regress(Threaded(), **FEW).estimate == toys.regress(**FEW).estimate
        assert InThreads.started == started

    @pytest.mark.parametrize("first_bad", [0, 20])
    def test_after_trouble_in_a_worker_this_process_goes_on(self, monkeypatch, first_bad):
        run = _spare_workers._run_chunk

        def troubled(path, indices, *work):
            if indices.start >= first_bad:
                raise MemoryError
            return run(path, indices, *work)

        monkeypatch.setattr(_spare_workers, "_run_chunk", troubled)
        assert toys.regress(Threaded(), **FEW).estimate == toys.regress(**FEW).estimate

    def test_workers_that_disagree_are_not_used(self, monkeypatch):
        run = _spare_workers._run_chunk
        monkeypatch.setattr(
            _spare_workers,
            "_run_chunk",
            lambda *work: [each._replace(flat=1.001 * each.flat) for each in run(*work)],
        )
        assert toys.regress(Threaded(), **FEW).estimate == toys.regress(**FEW).estimate

    def test_a_time_budget_ends_the_run(self):
        with pytest.warns(StabilityWarning, match="max_seconds"):
            assert toys.regress(Threaded(), eps=1e-4, max_seconds=1e-9).stability.n_bags < 20


UNGUARDED = """
import multiprocessing, os, sys, tempfile
os.environ["OMP_NUM_THREADS"], tempfile.tempdir = "2", sys.argv[1]
from crossbag.bags import _cores, _spare_workers
from tests import toys
_cores.cpu_count = lambda: 2
_spare_workers._SECONDS_TO_START = _spare_workers._SECONDS_TO_KNOW_THE_PACE = 0
here = []

class Own(toys.Line):
    def __init__(self, n_jobs=2):
        self.n_jobs, self.penalty = n_jobs, 1.0

    def fit(self, X, y):
        here.append(None)
        return super().fit(X, y)

same = toys.regress(Own(), n_bags=40).estimate == toys.regress(n_bags=40).estimate
print(same, len(here) < 40, multiprocessing.active_children(), os.listdir(sys.argv[1]))
"""


def test_a_script_without_a_guard_uses_a_real_worker_and_leaves_nothing(tmp_path, capfd):
    (tmp_path / "script.py").write_text(UNGUARDED)
    (tmp_path / "temporary").mkdir()
    start = "import runpy, sys; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    done = toys.run_python(start, tmp_path / "script.py", tmp_path / "temporary")
    assert (done.stdout, capfd.readouterr().err) == ("True True [] []\n", "")


def test_a_bags_passing_memory_is_seen(monkeypatch):
    sizes, has_looked = iter([10, 50]), threading.Event()
    monkeypatch.setattr(_memory, "memory_in_use", lambda: next(sizes, 0) or has_looked.set() or 10)
    assert _memory.with_peak_memory(has_looked.wait) == (True, 40)


@pytest.mark.parametrize(
    ("line", "folder", "name", "stat"),
    [
        ("0::/job/step", "job", "memory.max", "anon 300\nfile 600"),
        ("4:memory:/docker/x", "memory", "memory.limit_in_bytes", "rss 1\ntotal_rss 300"),
    ],
)
def test_a_containers_memory_limit_is_read(tmp_path, line, folder, name, stat):
    files = {
        "proc/self/cgroup": line,
        f"sys/fs/cgroup/{folder}/{name}": "1000\n",
        f"sys/fs/cgroup/{folder}/memory.stat": stat,
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/memory.stat": stat,
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert list(_memory._left_under_limits(tmp_path)) == [700]
