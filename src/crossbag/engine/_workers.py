"""Hand bags to joblib's workers in chunks, and yield the results in the order of the bags.

The clock decides how large a chunk is, and nothing else.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

from crossbag.engine._job import BagResult, Job, is_isolated

_SECONDS_ALONE, _SECONDS_IN_PARALLEL = 0.25, 2.0
_BYTES_PER_CHUNK = 2**25


def _run_chunk(job: Any, indices: range, plan: dict[str, int] | None) -> list[BagResult]:
    if not isinstance(job, Job):
        import ray

        job = ray.get(job[0])
    with threadpool_limits(1):
        return job.run(indices, plan, one_thread=True)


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
        self._count = 1 if is_isolated() else effective_n_jobs(n_jobs)
        self._parallel: Any = None
        self._chunk = 1

    def fit(self, start: int, stop: int, plan: dict[str, int] | None) -> Iterator[BagResult]:
        seconds = _SECONDS_ALONE if self._count == 1 else _SECONDS_IN_PARALLEL
        largest = max(1, _BYTES_PER_CHUNK // (8 * max(1, self._job.layout.n_cells)))
        while start < stop:
            size = min(self._chunk * self._count, stop - start)
            began = time.perf_counter()
            results = self._round(start, size, plan)
            pace = size / self._count / max(time.perf_counter() - began, 1e-6)
            self._chunk = max(1, min(int(pace * seconds), 16 * self._chunk, largest))
            start += size
            while results:
                yield results.pop(0)

    def _round(self, start: int, size: int, plan: dict[str, int] | None) -> list[BagResult]:
        if self._count == 1:
            return self._job.run(range(start, start + size), plan)
        if self._parallel is None:
            self._parallel = self.enter_context(Parallel(self._n_jobs, batch_size=1))
            self._sent = _send_once(self._job)
        edges = sorted({start + size * i // self._count for i in range(self._count + 1)})
        chunks = map(range, edges[:-1], edges[1:])
        done = self._parallel(delayed(_run_chunk)(self._sent, chunk, plan) for chunk in chunks)
        return [result for chunk in done for result in chunk]
