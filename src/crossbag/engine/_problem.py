"""What an adapter hands to the engine."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from crossbag._types import Predictions
from crossbag.adjustments._adjustment import Combination
from crossbag.bags._sampler import BagSampler
from crossbag.learners._steps import Fit, Step, fits_in
from crossbag.stability._statistic import Statistic


class Host(NamedTuple):
    """What a host adds to the report, and to the checks of the interval."""

    module: str = ""
    notes: Sequence[str] = ()
    #: The model's average effects, by which the interval is checked where the targets may not
    #: serve: for a callable, and for a final forest. They may also be the first of the targets.
    averages: Statistic | None = None
    averages_are_targets: bool = False
    #: Its own reasons to doubt the interval, given the final predictions.
    doubts: Callable[[Predictions], Iterable[str]] = lambda pooled: ()


@dataclass(frozen=True)
class Problem:
    steps: Sequence[Step]
    sampler: BagSampler
    statistic: Statistic
    host: Host = Host()  # noqa: RUF009
    #: The nuisances whose candidates are among the steps.
    combinations: Sequence[Combination] = ()
    #: Whether the learners in the steps were chosen from the data.
    chooses_learners: bool = False

    @property
    def fits(self) -> list[Fit]:
        return fits_in(self.steps)

    @property
    def nuisances(self) -> list[Fit]:
        """The tasks whose predictions the score sees, apart from those of chains."""
        parts = {fit.name for each in self.combinations for fit in each.candidates.values()}
        plain = [step for step in self.steps if isinstance(step, Fit) and step.name not in parts]
        return plain + [each.nuisance for each in self.combinations]
