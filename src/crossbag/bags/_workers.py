"""Hand bags to joblib's workers in chunks, and yield the results in the order of the bags.

The clock decides how large a round and its chunks are, and nothing else.
"""

import math
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from crossbag.bags._cores import cores_for_bags
from crossbag.bags._job import BagResult, Job
from crossbag.bags._spare_workers import SharedCores
from crossbag.learners._global_state import is_isolated
from crossbag.learners._members import MemberCounts

# The length of a round of bags. Not tuned: short enough for the progress bar, and in parallel long
# beside the wait for the last worker.
_SECONDS_ALONE, _SECONDS_IN_PARALLEL = 0.25, 4.0
# A worker's results of one round take at most 32 MB.
_BYTES_PER_WORKER = 2**25
# A worker's share of a round is cut no finer than this, since each chunk has to be sent.
_MOST_PIECES = 16


def _run_chunk(job: Any, indices: range, *work: Any) -> list[BagResult]:
    if not isinstance(job, Job):
        import ray

        job = ray.get(job[0])
    return job.run(indices, *work, one_thread=True)


def _run_in_thread(job: Job, indices: range, *work: Any) -> list[BagResult] | Exception:
    """An error waits for the other threads, which hold this process's generators and filters."""
    try:
        return _run_chunk(job, indices, *work)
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


class Workers(ExitStack):
    def __init__(self, job: Job, n_jobs: int | None) -> None:
        super().__init__()
        self._job, self._n_jobs = job, n_jobs
        # Threads started from inside a bag would wait for ever for that bag to finish.
        self.count = 1 if is_isolated() else effective_n_jobs(n_jobs)
        self._shared: SharedCores | None = None
        if n_jobs is None and not is_isolated() and (cores := cores_for_bags(job)):
            self.count, self._shared = cores, self.enter_context(SharedCores(job, cores))
        self._parallel: Any = None
        #: The bags for each worker in a round.
        self._share = 1

    def fit(
        self, bags: range, members: MemberCounts, retired: Collection[str], deadline: float
    ) -> Iterator[BagResult]:
        """Stops after the round in which the monotonic clock passes ``deadline``."""
        if self._shared:
            yield from self._shared.fit(bags, deadline, members, retired)
            return
        start, stop = bags.start, bags.stop
        usual = _SECONDS_ALONE if self.count == 1 else _SECONDS_IN_PARALLEL
        largest = max(1, _BYTES_PER_WORKER // (8 * max(1, self._job.layout.n_predictions)))
        while start < stop and (left := deadline - time.monotonic()) > 0:
            share = math.ceil(self._share * min(1, left / usual))
            size = min(share * self.count, stop - start)
            began = time.perf_counter()
            results = self._round(start, size, members, retired)
            pace = size / self.count / max(time.perf_counter() - began, 1e-6)
            self._share = max(1, min(int(pace * usual), 16 * self._share, largest))
            start += size
            while results:
                yield results.pop(0)

    def _round(self, start: int, size: int, *work: Any) -> list[BagResult]:
        if self.count == 1:
            return self._job.run(range(start, start + size), *work)
        if self._parallel is None:
            self._parallel = self.enter_context(Parallel(self._n_jobs, batch_size=1))
            self._sent = _send_once(self._job)
        chunks = _chunks(start, start + size, self.count, math.ceil(self._share / _MOST_PIECES))
        run = _run_in_thread if getattr(get_active_backend()[0], "uses_threads", 0) else _run_chunk
        done = self._parallel(delayed(run)(self._sent, chunk, *work) for chunk in chunks)
        for chunk in done:
            if isinstance(chunk, Exception):
                raise chunk
        return [result for chunk in done for result in chunk]
