"""``max_seconds``: the clock can end a run, but never makes or moves a claim."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

# After the deadline, measuring what was reached may take as long as this many bags, which is about
# one ordinary fit, or this many seconds if that is longer.
_BAGS_OF_GRACE, _SECONDS_OF_GRACE = 5, 0.25


class OutOfTime(BaseException):
    """Ends a measurement. It is no ``Exception``, so that no statistic can swallow it."""


@dataclass(frozen=True)
class Deadline:
    #: On the monotonic clock.
    at: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls(time.monotonic() + (seconds or math.inf))

    @property
    def seconds_left(self) -> float:
        return self.at - time.monotonic()

    def enforce(self) -> None:
        if self.seconds_left <= 0:
            raise OutOfTime


def grace(seconds_per_bag: float) -> Callable[[], None]:
    """A function that raises ``OutOfTime`` once the time for a last measurement is over."""
    return Deadline.after(max(_SECONDS_OF_GRACE, _BAGS_OF_GRACE * seconds_per_bag)).enforce
