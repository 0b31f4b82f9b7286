"""What an adapter needs of a run before it can state its problem: a seed, a clock and a bar."""

from collections.abc import Sequence
from typing import NamedTuple

from crossbag._checks import draw_seed
from crossbag._settings import CrossBag
from crossbag.checkpoints._checkpoint import Seeding, saved_seeding
from crossbag.engine._deadline import Deadline
from crossbag.reporting._progress import RunProgress
from crossbag.stability._final_stage import statistic_seed
from crossbag.stability._tolerance import check_eps_count


class Start(NamedTuple):
    seed: int
    #: Whether that seed also replaces the user's in a featurizer of the treatment.
    seeds_featurizer: bool
    deadline: Deadline
    progress: RunProgress

    @property
    def final_seed(self) -> int:
        """The seed for whatever the real fit draws outside the bags."""
        return statistic_seed(self.seed, 0)


def start(settings: CrossBag) -> Start:
    """Check the checkpoint's path, settle the run's seed, and start its clock."""
    saved = saved_seeding(settings)
    # Drawn even on resuming, so that the user's generator ends up where it would have.
    drawn = Seeding(draw_seed(settings.random_state))
    deadline = Deadline.after(settings.max_seconds)
    return Start(*(saved or drawn), deadline, RunProgress(settings.progress))


def check_targets(settings: CrossBag, names: Sequence[str] | None) -> None:
    if names is not None:
        check_eps_count(settings, len(names) * (3 if settings.targets == "interval" else 1))
