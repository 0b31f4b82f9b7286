"""What an adapter hands to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from crossbag._types import Predictions
from crossbag.engine._bags import BagSampler
from crossbag.learners._steps import Step


class Scores(NamedTuple):
    """A statistic's value, with one entry per target in each array."""

    estimate: Any
    #: The standard error that the user's intervals are built from, if there is one.
    se: Any = None
    #: The yardstick for ``eps_se``, where it is not ``se``.
    scale: Any = None


#: Takes pooled predictions and a seed, which only a random final stage uses.
Statistic = Callable[[Predictions, int], Scores]


@dataclass(frozen=True)
class FinalStage:
    """A statistic that may be random in itself."""

    #: What the user can raise to calm it.
    advice: str
    #: For a forest: the user's size, the size that the statistic uses, the cap and the step.
    n_trees: int = 0
    probe_trees: int = 0
    max_trees: int = 0
    multiple: int = 1


@dataclass(frozen=True)
class Problem:
    steps: Sequence[Step]
    sampler: BagSampler
    statistic: Statistic
    #: Target names; numbered if None.
    names: Sequence[str] | None = None
    #: How many half-sample splits a check can afford.
    n_splits: int = 127
    final_stage: FinalStage | None = None
    #: Why the statistic jumps, if it is known to.
    jump_cause: str = ""
