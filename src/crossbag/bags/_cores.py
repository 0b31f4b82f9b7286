"""Whether the bags take over the cores that a learner asks for, and how many those are.

A learner's threads gain little on a small bag, and bags side by side gain nearly all there is.
"""

import math
import multiprocessing
import os
import sys
from typing import Any

import psutil
from joblib import cpu_count
from joblib.parallel import get_active_backend
from scipy import sparse

from crossbag.bags._job import Job
from crossbag.learners._tables import shape_of
from crossbag.learners._threads import must_keep_its_threads, thread_pools, threads_asked

# About 80 MB of features. Beyond that each worker's copy is costly, and threads have enough to do.
_MOST_VALUES = 10_000_000


def cores_for_bags(job: Job) -> int:
    """How many bags to fit at once, each on one thread; 0 to leave the learners their threads.

    Threads can change a learner's last digits. So whether this is 0 depends on the program and its
    settings, and only the number depends on the machine.
    """
    learners = [each.template for step in job.steps for each in step.learners.values()]
    asked = threads_asked(learners)
    if not asked or _is_arranged_by_the_user() or must_keep_its_threads(learners):
        return 0
    if max(_n_values(fit.X) for fit in job.fits) > _MOST_VALUES or not _can_be_pickled(learners):
        return 0
    cores, limit = cpu_count(), _openmp_limit()
    given = max((min(n, cores) if n > 0 else cores + 1 + n for n in asked if n), default=1)
    if given > limit:  # the bags may not have these cores, and the learner was told to use them
        return 0
    by_default = min(cores, psutil.cpu_count(logical=False) or cores) if None in asked else 1
    return int(max(given, min(by_default, limit)))


def _is_arranged_by_the_user() -> bool:
    """Whether joblib has a configuration, or this run is itself a task of some worker."""
    backend, n_jobs = get_active_backend()
    is_chosen = backend is get_active_backend()[0]  # the default is made anew for each call
    is_default = type(backend).__name__ == "LokyBackend" and n_jobs is None and not is_chosen
    # The executable of a frozen program would start that program again, and not a worker.
    return not is_default or bool(multiprocessing.parent_process()) or hasattr(sys, "frozen")


def _openmp_limit() -> float:
    """From ``OMP_NUM_THREADS`` and ``threadpoolctl``. LightGBM itself heeds neither."""
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    pools = thread_pools().select(user_api="openmp").info()
    in_force = max((pool["num_threads"] for pool in pools), default=math.inf)
    return min(in_force, int(stated) or math.inf) if stated.isdecimal() else in_force


def _n_values(X: Any) -> int:
    return int(X.nnz) if sparse.issparse(X) else math.prod(shape_of(X))


def pickled(item: Any) -> bytes:
    """As joblib sends it: the classes of a script or a notebook go by value."""
    try:
        import cloudpickle
    except ImportError:  # older releases of joblib bundle it
        from joblib.externals import cloudpickle  # type: ignore[no-redef]
    return bytes(cloudpickle.dumps(item))


def _can_be_pickled(learners: list[Any]) -> bool:
    try:
        return bool(pickled(learners))
    except Exception:
        return False
