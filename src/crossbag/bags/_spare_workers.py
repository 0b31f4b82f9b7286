"""Fit bags in this process and, once a run proves long, in workers beside it.

The user has not asked for these workers, so they must cost nothing and risk nothing:

1. This process keeps fitting while they start, and they end with the run.
2. They refit a bag that was fitted here, and count only if they agree. They may not, since a new
   process imports each module afresh and lacks whatever the program has changed in it.
3. After any trouble in a worker, this process fits the rest, and so raises any error itself.
"""

import math
import pickle
import signal
import sys
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from crossbag.bags._cores import pickled
from crossbag.bags._job import BagResult, Job
from crossbag.bags._memory import free_memory, memory_in_use, with_peak_memory

# A worker takes 2 to 3 seconds to import its libraries, so a shorter run has no use for one.
_SECONDS_TO_START = 4.0
# Until then the pace is mostly that of the first bag, which has to warm up.
_SECONDS_TO_KNOW_THE_PACE = 1.0
# Not tuned: a chunk is long beside the time to send it, and its results take at most 8 MB.
_SECONDS_PER_CHUNK, _BYTES_PER_CHUNK = 0.25, 2**23
# Finished chunks wait for earlier ones. Each core may have this many waiting or under way.
_MOST_CHUNKS = 4
# A worker's libraries take as much memory as this process does, and never more than this.
_BYTES_OF_LIBRARIES = 2**30
# Workers whose parent has been killed end after this long.
_SECONDS_IDLE = 300
# The last is what LightGBM and joblib take for the number of cores.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1"
)
# Windows cannot wait on many more processes at once.
_MOST_ON_WINDOWS = 60
# A worker's predictions may differ from this process's by this share of the largest.
_ROUNDING = 1e-12


@lru_cache(maxsize=1)
def _job_in(path: Path) -> Job:
    return pickle.loads(path.read_bytes())  # type: ignore[no-any-return]


def _run(job: Job, indices: range, *work: Any) -> list[BagResult]:
    members, retired = work
    return job.run(indices, members, retired, one_thread=True)


def _run_chunk(path: Path, indices: range, *work: Any) -> list[BagResult]:
    return _run(_job_in(path), indices, *work)


class _Spares(ExitStack):
    """The workers. ``count`` is 0 if there is no memory for any, or once they are dismissed."""

    def __init__(self, job: Job, most: int, bytes_per_bag: int, example: tuple[Any, ...]) -> None:
        """``example`` has a fitted bag's predictions, and then the arguments that gave them."""
        super().__init__()
        self._expected, *arguments = example
        self._has_agreed = False
        try:
            sent = pickled(job)
            results = _MOST_CHUNKS * max(_BYTES_PER_CHUNK, self._expected.nbytes)
            libraries = min(memory_in_use(), _BYTES_OF_LIBRARIES)
            each = libraries + 2 * len(sent) + bytes_per_bag + results
            # Half is left for this process's pool and checks, and for other programs.
            self.count = max(0, min(most, free_memory() // 2 // each))
            if self.count:
                self._launch(sent)
                self._trial = self.submit(*arguments)
        except Exception:  # such as data that cannot be pickled, or a full disk
            self.dismiss()

    def _launch(self, sent: bytes) -> None:
        self._path = Path(self.enter_context(TemporaryDirectory(prefix="crossbag-"))) / "job"
        self._path.write_bytes(sent)
        self.count = min(self.count, _MOST_ON_WINDOWS) if sys.platform == "win32" else self.count
        self._executor = ProcessPoolExecutor(
            self.count,
            timeout=_SECONDS_IDLE,
            initializer=signal.signal,  # Ctrl-C is for this process, which then ends them
            initargs=(signal.SIGINT, signal.SIG_IGN),
            env=_ONE_THREAD,
        )
        self.callback(self._executor.shutdown, kill_workers=True)

    def dismiss(self) -> None:
        self.count = 0
        self.close()

    @property
    def have_started(self) -> bool:
        return bool(self.count) and self._trial.done() and self._agree()

    def _agree(self) -> bool:
        if self.count and not self._has_agreed:
            if self._trial.exception() is None:
                gaps = np.abs(self._trial.result()[0].flat - self._expected)
                self._has_agreed = gaps.max() <= _ROUNDING * np.abs(self._expected).max()
            if not self._has_agreed:
                self.dismiss()
        return self._has_agreed

    def submit(self, indices: range, *work: Any) -> Future[list[BagResult]]:
        try:
            return self._executor.submit(_run_chunk, self._path, indices, *work)  # type: ignore[no-any-return]
        except Exception as error:  # a worker has died
            failed: Future[list[BagResult]] = Future()
            failed.set_exception(error)
            return failed

    def results(self, future: Future[list[BagResult]]) -> list[BagResult] | None:
        """Waits for them. None if the workers cannot give them."""
        if self.count and self._agree() and future.exception() is None:
            return future.result()
        self.dismiss()
        return None


class SharedCores(ExitStack):
    """Fits up to ``cores`` bags at once. Every bag gets one thread, wherever it is fitted."""

    def __init__(self, job: Job, cores: int) -> None:
        super().__init__()
        self._job, self._cores = job, cores
        self._spares: _Spares | None = None
        self._seconds, self._seconds_per_bag, self._bytes_per_bag = 0.0, math.inf, 0

    def fit(self, bags: range, deadline: float, *work: Any) -> Iterator[BagResult]:
        """The bags in order. None is begun after the monotonic clock passes ``deadline``."""
        # Each chunk with its results, or with a worker's promise of them.
        chunks: deque[tuple[range, Any]] = deque()
        while (bags := bags if time.monotonic() < deadline else range(0)) or chunks:
            has_room = bags and len(chunks) < _MOST_CHUNKS * self._cores
            size = self._chunk_size(len(bags))
            if has_room and self._spares and self._wants_work(self._spares, chunks, len(bags)):
                chunks.append((bags[:size], self._spares.submit(bags[:size], *work)))
                bags = bags[size:]
            elif chunks and not (has_room and _is_under_way(chunks[0][1])):
                indices, results = chunks.popleft()
                if self._spares and isinstance(results, Future):
                    results = self._spares.results(results)
                yield from results or self._fit_here(indices, 0, work)
            else:
                chunks.append((bags[:size], self._fit_here(bags[:size], len(bags) - size, work)))
                bags = bags[size:]

    def _chunk_size(self, n_left: int) -> int:
        """Chunks shrink towards the end, so that all cores finish together."""
        by_memory = _BYTES_PER_CHUNK // (8 * max(1, self._job.layout.n_predictions))
        by_time = int(_SECONDS_PER_CHUNK / self._seconds_per_bag)
        return max(1, min(by_memory, by_time, n_left // (2 * self._cores)))

    def _wants_work(self, spares: _Spares, chunks: deque[tuple[range, Any]], n_left: int) -> bool:
        """Each worker has a chunk in reserve, for while this process is busy with its own."""
        if not spares.have_started and self._seconds_per_bag < _SECONDS_TO_START:
            return False
        each = 2 if n_left > self._cores else 1
        return sum(_is_under_way(results) for _, results in chunks) < each * spares.count

    def _fit_here(self, indices: range, n_left: int, work: tuple[Any, ...]) -> list[BagResult]:
        run = partial(_run, self._job, indices, *work)
        may_start, began = self._spares is None and self._cores > 1, time.perf_counter()
        results, growth = with_peak_memory(run) if may_start else (run(), 0)
        seconds = max(time.perf_counter() - began, 1e-6)
        self._seconds, self._seconds_per_bag = self._seconds + seconds, seconds / len(indices)
        self._bytes_per_bag = max(self._bytes_per_bag, growth)
        is_long = self._seconds + n_left * self._seconds_per_bag > _SECONDS_TO_START
        if may_start and is_long and self._seconds > _SECONDS_TO_KNOW_THE_PACE:
            example = results[-1].flat.copy(), indices[-1:], *work
            self._spares = _Spares(self._job, self._cores - 1, self._bytes_per_bag, example)
            self.push(self._spares)
        return results


def _is_under_way(results: Any) -> bool:
    return isinstance(results, Future) and not results.done()
