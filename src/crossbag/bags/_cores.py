"""Whether the bags take over the cores that a learner asks for, and how many those are.

A learner's threads gain little on a small bag, and bags side by side gain nearly all there is.
"""

import io
import math
import multiprocessing
import os
import pickle
import sys
import threading
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from joblib import cpu_count
from joblib.parallel import get_active_backend
from scipy import sparse

from crossbag.bags._job import Job
from crossbag.learners._tables import shape_of
from crossbag.learners._threads import must_keep_its_threads, thread_pools, threads_asked

# About 80 MB of features. Beyond that each worker's copy is costly, and threads have enough to do.
_MOST_VALUES = 10_000_000
# No constant in these libraries changes what a learner predicts, so a new process fits alike.
_LIBRARIES = {
    *("catboost", "crossbag", "doubleml", "econml", "joblib", "lightgbm", "numba", "numpy"),
    *("pandas", "polars", "pyarrow", "scipy", "sklearn", "xgboost"),
    *sys.stdlib_module_names,
} - {"__main__"}


def cores_for_bags(job: Job) -> int:
    """How many bags to fit at once, each on one thread; 0 to leave the learners their threads.

    Threads can change a learner's last digits. So whether this is 0 depends on the program and its
    settings, and only the number depends on the machine.
    """
    learners = [each.template for step in job.steps for each in step.learners.values()]
    asked = threads_asked(learners)
    if not asked or _is_arranged_by_the_user() or must_keep_its_threads(learners):
        return 0
    if max(_n_values(fit.X) for fit in job.fits) > _MOST_VALUES or has_own_code(job):
        return 0
    cores, limit = cpu_count(), min(_limits(), default=math.inf)
    given = max((min(n, cores) if n > 0 else cores + 1 + n for n in asked if n), default=1)
    if given > limit:  # the bags may not have these cores, and the learner was told to use them
        return 0
    by_default = cpu_count(only_physical_cores=True) if None in asked else 1
    return int(max(given, min(by_default, limit)))


def _is_arranged_by_the_user() -> bool:
    """Whether joblib has a configuration, or this run is itself a task of some worker or thread."""
    backend, n_jobs = get_active_backend()
    is_chosen = backend is get_active_backend()[0]  # the default is made anew for each call
    is_default = type(backend).__name__ == "LokyBackend" and n_jobs is None and not is_chosen
    is_main = threading.current_thread() is threading.main_thread()
    is_main &= not multiprocessing.parent_process()
    # The executable of a frozen program would start that program again, and not a worker.
    return not (is_default and is_main) or hasattr(sys, "frozen")


def _limits() -> Iterator[int]:
    """Those of OpenMP's variables, ``threadpoolctl`` and XGBoost. LightGBM itself heeds none."""
    for name in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT"):
        stated = os.environ.get(name, "").partition(",")[0].strip()
        if stated.isdecimal() and int(stated):
            yield int(stated)
    if pools := thread_pools().select(user_api="openmp").info():
        yield max(pool["num_threads"] for pool in pools)
    if (
        "xgboost" in sys.modules
        and (count := sys.modules["xgboost"].get_config().get("nthread", 0)) > 0
    ):
        yield count


def _n_values(X: Any) -> int:
    return int(X.nnz) if sparse.issparse(X) else math.prod(shape_of(X))


class _OfLibrariesOnly(pickle.Pickler):
    """Fails on a class or function from elsewhere, or a learner's method that was replaced."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type | FunctionType):
            bases = item.__mro__ if isinstance(item, type) and hasattr(item, "fit") else ()
            methods = (v for base in bases for v in vars(base).values() if type(v) is FunctionType)
            homes = {item.__module__, *(each.__globals__.get("__name__", "") for each in methods)}
            if not {home.partition(".")[0] for home in homes} <= _LIBRARIES:
                raise pickle.PicklingError
        return NotImplemented


def has_own_code(job: Job) -> bool:
    """Whether a worker could fit something else, since it would import the user's code afresh."""
    try:
        _OfLibrariesOnly(io.BytesIO(), 5, buffer_callback=lambda buffer: False).dump(job)
    except Exception:
        return True
    return False
