"""What an adapter needs of a run before it can state its problem: a seed, a clock and a bar.

The clock can end a run, but never makes or moves a claim.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from crossbag._checks import draw_seed
from crossbag._settings import CrossBag
from crossbag.checkpoints._checkpoint import saved_seeding
from crossbag.engine._callables import refuse_a_run_inside_a_target
from crossbag.reporting._progress import RunProgress
from crossbag.stability._statistic import statistic_seed

# A bag takes a millisecond at least, so this many take over a day.
_ENDLESS = 100_000_000


class OutOfTime(BaseException):
    """Ends a measurement. It is no ``Exception``, so that no statistic can swallow it."""


def time_limit(deadline: float) -> Callable[[], None]:
    """A function that raises ``OutOfTime`` once the monotonic clock has passed ``deadline``."""

    def enforce() -> None:
        if time.monotonic() >= deadline:
            raise OutOfTime

    return enforce


class Launch(NamedTuple):
    seed: int
    #: Whether that seed also replaces the user's in a featurizer of the treatment.
    seeds_featurizer: bool
    #: That of a checkpoint's bags; 0 if the run is free to choose.
    round_size: int
    #: Whether model selection may use fast paths. A saved run keeps to the way that it chose by.
    scores_quickly: bool
    #: On the monotonic clock.
    deadline: float
    progress: RunProgress
    #: Whether the time budget has cut short the choice of the learners, which rules out a claim.
    has_hurried: bool = False

    @property
    def final_seed(self) -> int:
        """The seed for whatever the real fit draws outside the bags."""
        return statistic_seed(self.seed, 0)


def launch(settings: CrossBag) -> Launch:
    """Check the checkpoint's path, settle the run's seed, and start its clock."""
    refuse_a_run_inside_a_target()
    if (settings.n_bags or 0) >= _ENDLESS and not settings.max_seconds:
        raise ValueError(
            f"n_bags={settings.n_bags:,} would take days at least. Leave n_bags unset, so that the "
            "run takes the bags that its tolerance needs, or give max_seconds."
        )
    saved = saved_seeding(settings)
    # Drawn even on resuming, so that the user's generator ends up where it would have.
    drawn = draw_seed(settings.random_state), True, 0, True
    deadline = time.monotonic() + (settings.max_seconds or math.inf)
    return Launch(*(saved or drawn), deadline, RunProgress(settings.progress))
