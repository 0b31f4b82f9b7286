import gc
import os

# The tests already run one process per core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import crossbag  # noqa: E402
from crossbag.bags._job import Job  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")
# With both hosts and all learners imported, each full collection is slow.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True)
def _unpatched():
    yield
    crossbag.unpatch()


@pytest.fixture
def bags(monkeypatch):
    """Every bag that is fitted in this process, in order, with its predictions attached."""
    seen, fit = [], Job._fit

    def recording(job, bag):
        result = fit(job, bag)
        bag.predictions = job.layout.unpack(result.flat)
        seen.append(bag)
        return result

    monkeypatch.setattr(Job, "_fit", recording)
    return seen
