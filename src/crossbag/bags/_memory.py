"""The memory that a bag takes, and the memory that is free for workers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import psutil

Result = TypeVar("Result")

# Not tuned: short beside a fit that is large enough for its memory to matter.
_SECONDS_BETWEEN_LOOKS = 0.02
# For both versions of Linux's control groups: the controller's name, which is also its folder, the
# file with the limit, and the entry of memory.stat that leaves out files in the cache.
_CONTROL_GROUPS = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def memory_in_use() -> int:
    return int(psutil.Process().memory_info().rss)


def with_peak_memory(work: Callable[[], Result]) -> tuple[Result, int]:
    """``work()``, and the most bytes by which this process was seen to grow meanwhile."""
    before = peak = memory_in_use()
    is_over = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not is_over.wait(_SECONDS_BETWEEN_LOOKS):
            peak = max(peak, memory_in_use())

    threading.Thread(target=watch, daemon=True).start()
    try:
        return work(), max(peak, memory_in_use()) - before
    finally:
        is_over.set()


def free_memory() -> int:
    """The bytes left on the machine, and under the limits of a container or a batch job."""
    return min([psutil.virtual_memory().available, *_left_under_limits(Path("/"))])


def _left_under_limits(root: Path) -> Iterator[int]:
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # not Linux
        return
    groups = {name: path for _, name, path in (line.split(":", 2) for line in lines)}
    for name, limit, entry in _CONTROL_GROUPS:
        own = Path(groups.get(name, "").lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / name / group
            with suppress(OSError, ValueError):  # no such group, or "max" for no limit
                words = (folder / "memory.stat").read_text().split()
                yield int((folder / limit).read_text()) - int(words[words.index(entry) + 1])
