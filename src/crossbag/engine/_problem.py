"""What an adapter hands to the engine."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from crossbag._types import Predictions
from crossbag.adjustments._adjustment import Combination
from crossbag.bags._sampler import BagSampler
from crossbag.learners._steps import Fit, Step, fits_in
from crossbag.stability._final_stage import FinalStage, Scores
from crossbag.validity._shift import Estimator

#: Takes pooled predictions and a seed, which only a random final stage uses.
Statistic = Callable[[Predictions, int], Scores]


def _no_doubts(pooled: Predictions) -> Iterable[str]:
    return ()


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
    combinations: Sequence[Combination] = ()
    #: Whether the learners in the steps were chosen from the data.
    chooses_learners: bool = False
    #: A sentence on each draw outside the steps that can be neither repeated nor measured.
    out_of_reach: Sequence[str] = ()
    #: The model's average effects, by which inference is checked where the targets may not serve:
    #: for a callable, and for a final forest. They may also be the first of the targets.
    averages: Estimator | None = None
    averages_are_targets: bool = False
    #: The host's own reasons to doubt the interval, given the final predictions.
    doubts: Callable[[Predictions], Iterable[str]] = _no_doubts

    @property
    def fits(self) -> list[Fit]:
        return fits_in(self.steps)

    @property
    def nuisances(self) -> list[Fit]:
        """The tasks whose predictions the score sees, apart from those of chains."""
        parts = {fit.name for each in self.combinations for fit in each.candidates.values()}
        plain = [step for step in self.steps if isinstance(step, Fit) and step.name not in parts]
        return plain + [each.nuisance for each in self.combinations]
