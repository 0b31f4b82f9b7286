"""Hand bags to joblib's workers in chunks, and yield the results in the order of the bags.

The clock decides how large a round and its chunks are, and nothing else.
"""

import math
import multiprocessing
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, nullcontext
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.externals.loky import get_reusable_executor
from joblib.parallel import get_active_backend

from crossbag._types import Output
from crossbag.bags._cores import cores_for_bags, has_own_code
from crossbag.bags._job import BagResult, Job
from crossbag.learners._global_state import is_isolated
from crossbag.learners._members import MemberCounts
from crossbag.patching._patch import carried

# The length of a round of bags. Not tuned: short enough for the progress bar, and in parallel long
# beside the wait for the last worker.
_SECONDS_ALONE, _SECONDS_IN_PARALLEL = 0.25, 4.0
# A worker's results of one round take at most 32 MB.
_BYTES_PER_WORKER = 2**25
# A worker's share of a round is cut no finer than this, since each chunk has to be sent.
_MOST_PIECES = 16
# A worker takes 2 to 3 seconds to import its libraries, so a shorter run has no use for one. Before
# the second number, the pace is mostly that of the first bag, which has to warm up.
_SECONDS_TO_START, _SECONDS_TO_KNOW_THE_PACE = 6.0, 0.5


def _run_chunk(job: Any, patched: Any, indices: range, *work: Any) -> list[BagResult]:
    if not isinstance(job, Job):
        import ray

        job = ray.get(job[0])
    with patched():
        return job.run(indices, *work, one_thread=True)


def _run_in_thread(*arguments: Any) -> list[BagResult] | Exception:
    """An error waits for the other threads, which hold this process's generators and filters."""
    try:
        return _run_chunk(*arguments)
    except Exception as error:
        return error


def _chunks(start: int, stop: int, n_workers: int, smallest: int) -> Iterator[range]:
    """Ever smaller chunks, so that workers of unequal speed finish together."""
    smallest = min(smallest, math.ceil((stop - start) / n_workers))
    while start < stop:
        end = min(stop, start + max(smallest, (stop - start) // (2 * n_workers)))
        yield range(start, end)
        start = end


def _send_once(job: Job) -> Any:
    """What to pass for ``job`` so that a cluster's workers get its data only once.

    On one machine, joblib already shares large arrays through memory maps.
    """
    backend = get_active_backend()[0]
    if type(backend).__name__ == "DaskDistributedBackend":
        return backend.client.scatter(job, broadcast=True, hash=False)
    if type(backend).__name__ == "RayBackend":
        import ray

        return [ray.put(job)]
    return job


def _stop_workers(older_threads: Collection[threading.Thread]) -> None:
    """Also waits for the daemon thread that fed them, which gives back their semaphores.

    If the script ended in the middle of that, loky would warn of a leak.
    """
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    for thread in threading.enumerate():
        if thread.name == "QueueFeederThread" and thread not in older_threads:
            thread.join(timeout=2)


class Workers(ExitStack):
    def __init__(self, job: Job, n_jobs: int | None) -> None:
        super().__init__()
        self._job, self._n_jobs = job, n_jobs
        # Threads started from inside a bag would wait for ever for that bag to finish.
        self.count = 1 if is_isolated() else effective_n_jobs(n_jobs)
        #: The cores that the bags take from the learners, unasked.
        self.taken = 0 if n_jobs is not None or is_isolated() else cores_for_bags(job)
        self.count = self.taken or self.count
        self._parallel: Any = None
        #: The bags for each worker in a round, and the seconds spent on bags so far.
        self._share, self._seconds = 1, 0.0

    def fit(
        self, bags: range, members: MemberCounts, retired: Collection[Output], deadline: float
    ) -> Iterator[BagResult]:
        """Stops after the round in which the monotonic clock passes ``deadline``."""
        largest = max(1, _BYTES_PER_WORKER // (8 * max(1, self._job.layout.n_predictions)))
        while bags and (left := deadline - time.monotonic()) > 0:
            count = self._count_for(len(bags), left)
            usual = _SECONDS_ALONE if count == 1 else _SECONDS_IN_PARALLEL
            size = min(math.ceil(self._share * min(1, left / usual)) * count, len(bags))
            began = time.perf_counter()
            results = self._round(bags[:size], count, members, retired)
            seconds = max(time.perf_counter() - began, 1e-6)
            self._seconds, self._pace = self._seconds + seconds, size / count / seconds
            self._share = max(1, min(int(self._pace * usual), 16 * self._share, largest))
            bags = bags[size:]
            while results:
                yield results.pop(0)

    def _count_for(self, n_bags: int, seconds_left: float) -> int:
        """Workers that nobody asked for start only once the run has proved long."""
        if not self.taken or self._parallel is not None:
            return self.count
        if self._seconds < _SECONDS_TO_KNOW_THE_PACE or seconds_left < _SECONDS_TO_START:
            return 1
        return self.count if self._seconds + n_bags / self._pace > _SECONDS_TO_START else 1

    def _round(self, bags: range, count: int, *work: Any) -> list[BagResult]:
        if count > 1:
            try:
                return self._in_parallel(bags, *work)
            except Exception:
                if not self.taken:
                    raise
                self.count = 1  # this process fits the rest, and so raises any error itself
        return self._job.run(bags, *work, one_thread=bool(self.taken))  # type: ignore[misc]

    def _in_parallel(self, bags: range, *work: Any) -> list[BagResult]:
        if self._parallel is None:
            if self.taken and not multiprocessing.active_children():
                self.callback(_stop_workers, threading.enumerate())
            self._parallel = self.enter_context(Parallel(self.taken or self._n_jobs, batch_size=1))
            self._sent = _send_once(self._job)
            # Only the user's own code would build estimators in a bag, and a patch is slow to make.
            self._patch = carried()
            if self._patch is not nullcontext and not has_own_code(self._job):
                self._patch = nullcontext
        chunks = _chunks(bags.start, bags.stop, self.count, math.ceil(self._share / _MOST_PIECES))
        run = _run_in_thread if getattr(get_active_backend()[0], "uses_threads", 0) else _run_chunk
        done = self._parallel(delayed(run)(self._sent, self._patch, each, *work) for each in chunks)
        for chunk in done:
            if isinstance(chunk, Exception):
                raise chunk
        return [result for chunk in done for result in chunk]
