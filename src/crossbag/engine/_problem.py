"""What an adapter hands to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from crossbag._types import Predictions
from crossbag.bags._sampler import BagSampler
from crossbag.bags._stacks import Stack
from crossbag.learners._steps import Fit, Step, fits_in
from crossbag.stability._final_stage import FinalStage, Scores

#: Takes pooled predictions and a seed, which only a random final stage uses.
Statistic = Callable[[Predictions, int], Scores]


@dataclass(frozen=True)
class Problem:
    steps: Sequence[Step]
    sampler: BagSampler
    statistic: Statistic
    #: Target names; numbered if None.
    names: Sequence[str] | None = None
    #: How many half-sample splits a check can afford.
    n_splits: int = 127
    final_stage: FinalStage = field(default_factory=FinalStage)
    #: Why the statistic jumps, if it is known to.
    jump_cause: str = ""
    #: Whether those jumps keep their size, however many bags there are.
    has_fixed_steps: bool = False
    #: For the report: the module of the host, and notes.
    host: str = ""
    notes: Sequence[str] = ()
    #: The nuisances whose candidates are among the steps.
    stacks: Sequence[Stack] = ()
    #: Whether the learners in the steps were chosen from the data.
    chooses_learners: bool = False
    #: A sentence on each draw outside the steps that can be neither repeated nor measured.
    out_of_reach: Sequence[str] = ()

    @property
    def fits(self) -> list[Fit]:
        return fits_in(self.steps)
