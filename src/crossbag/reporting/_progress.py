"""The progress bar."""

import sys
import time
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from joblib import cpu_count
from tqdm import tqdm

#: A run that is projected to take longer gets advice, since a restart may then be worth it.
LONG_SECONDS = 60


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def progress_bar(progress: bool | str, label: str, unit: str, total: int) -> Any:
    """A bar that under "auto" appears after 2 seconds, and only where a person is watching."""
    automatic = progress == "auto"
    watched = _in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return tqdm(
        desc=label,
        unit=unit,
        total=total,
        disable=not (watched if automatic else progress),
        delay=2 if automatic else 0,
        smoothing=0,
        leave=not automatic,
    )


class RunProgress(ExitStack):
    """The bar of one run. It projects the run's time, and says once how to shorten a long one."""

    def __init__(self, progress: bool | str) -> None:
        super().__init__()
        self._progress, self._has_advised, self.seconds_per_bag = progress, False, 0.0

    @cached_property
    def bar(self) -> Any:
        return self.enter_context(progress_bar(self._progress, "cross-bagging", "bag", 0))

    def say(self, doing: str, at_once: bool = True) -> None:
        """Name some work other than the bags. If it is known to be long, the bar shows at once."""
        if at_once:
            self.bar.delay = 0
        self.bar.set_postfix_str(doing, refresh=at_once)
        self.bar.update(0)

    def compiling(self, name: str) -> None:
        self.say(f"compiling {name}, once for this installation")

    def begin(self, total: int, done: int, n_workers: int) -> None:
        self.bar.total, self.bar.n, self.bar.initial = total, done, done
        self.bar.set_postfix_str("", refresh=False)
        self._began, self._n_added, self._n_workers = time.monotonic(), 0, n_workers

    def add_bag(self) -> None:
        self.bar.update()
        self._n_added += 1
        self.seconds_per_bag = (time.monotonic() - self._began) / self._n_added

    def project(self, total: int, reached: float, wanted: float) -> None:
        """Show a check's result, and the time that ``total`` bags will take at this pace."""
        bar = self.bar
        if bar.disable:
            return
        bar.total, elapsed = total, time.monotonic() - self._began
        text = f"eps reached {reached:.3g}, wanted {wanted:.3g}"
        if self._n_added:
            left = (total - bar.n) * elapsed / self._n_added
            text += f", about {duration(elapsed + left)} in all"
            if elapsed + left > LONG_SECONDS and not self._has_advised:
                self._advise(left, elapsed, total)
        bar.set_postfix_str(text, refresh=False)

    def _advise(self, left: float, elapsed: float, total: int) -> None:
        if (cores := cpu_count()) > self._n_workers:
            self._has_advised = True
            # Twice the tolerance needs a quarter of the bags.
            looser = left * max(0, total / 4 - self.bar.n) / max(1, total - self.bar.n)
            on_all_cores = elapsed + left * self._n_workers / cores
            self.bar.write(
                f"crossbag: this fit will take about {duration(elapsed + left)}. With n_jobs=-1 "
                f"({cores} cores) it could take {duration(on_all_cores)}, and with twice the "
                f"tolerance {duration(elapsed + looser)}.",
                file=sys.stderr,
            )


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
