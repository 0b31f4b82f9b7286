import gc
import os
from importlib import import_module

# The tests already run one process per core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import crossbag  # noqa: E402
from crossbag.bags._job import Job  # noqa: E402
from crossbag.bags._sampler import FIRST_FOLD  # noqa: E402
from crossbag.engine import _inference  # noqa: E402
from crossbag.engine._more_rows import Comparison  # noqa: E402
from crossbag.fast._release import RELEASE  # noqa: E402
from tests import introspection  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")
# With both hosts and all learners imported, each full collection is slow.
gc.set_threshold(50_000, 20, 100)
introspection.remember_parameter_names()
introspection.know_that_an_array_is_no_table()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip what the oldest supported dependencies cannot do."""
    if item.path.name == "test_stored.py" and RELEASE < (1, 9):
        pytest.skip("The stored files hold learners of scikit-learn 1.9.")
    try:
        return (yield)
    except (AttributeError, TypeError) as error:
        needs_plpr = "DoubleMLPLPR" in str(error) or "static_panel" in str(error)
        if needs_plpr and not hasattr(import_module("doubleml"), "DoubleMLPLPR"):
            pytest.skip("This DoubleML has no DoubleMLPLPR.")
        raise


@pytest.fixture(autouse=True)
def _unpatched():
    yield
    crossbag.unpatch()


@pytest.fixture
def bags_only(monkeypatch):
    """No comparison with five folds. It follows the claim, and would slow a test of many reruns."""
    monkeypatch.setattr(_inference, "compare_with_folds", lambda run, estimator: Comparison())


@pytest.fixture(autouse=True)
def _bags_only_where_no_interval_is_tested(request):
    if {"stability", "fast", "learners"} & {*request.path.parts[-3:-1]}:
        request.getfixturevalue("bags_only")


@pytest.fixture
def bags(monkeypatch):
    """Every bag that is fitted in this process, in order, with its predictions attached."""
    seen, fit = [], Job._fit

    def recording(job, bag):
        result = fit(job, bag)
        bag.predictions = {str(k): v for k, v in job.layout.unpack(result.flat).items()}
        if bag.index < FIRST_FOLD:
            seen.append(bag)
        return result

    monkeypatch.setattr(Job, "_fit", recording)
    return seen
