"""A statistic that is random in itself, and one whose noise falls as it is grown."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from crossbag._types import Indices, Predictions


class Scores(NamedTuple):
    """A statistic's value, with one entry per target in each array."""

    estimate: Any
    #: The standard error that the user's intervals are built from, if there is one.
    se: Any = None
    #: The yardstick for ``eps_se``, where it is not ``se``.
    scale: Any = None


class FinalStage:
    """What turns pooled predictions into targets. This one has no seed, and cannot grow."""

    #: Whether the statistic's seed may matter, apart from the noise that growth removes.
    is_random = False
    can_grow = False
    #: The size that the user chose, and the largest that it may be grown to.
    size = cap = 1
    #: Where its own noise would drown the bags' in a half-sample difference, the bags' deviations
    #: are widened to those of this many bags, and the difference is scaled back.
    bags_of_a_step: float = math.inf
    #: What the user can do about noise that neither bags nor growth remove, and about the cap.
    advice = advice_at_cap = ""
    #: Whatever decides its noise, to tell whether a checkpoint's measurements still apply.
    settings: Any = None

    def other_draws(self) -> Sequence[Scores]:
        """The targets under other seeds of whatever is drawn before the bags."""
        return ()

    def size_for(self, wanted: float) -> int:
        """The least size that this stage can take of at least ``wanted``, up to the cap."""
        return self.size


class Growable(FinalStage, ABC):
    """An average of independent blocks of members."""

    can_grow = True
    #: The members in a block.
    block = 1
    #: The size at which the statistic is evaluated along the bags' noise.
    probe_size = least_probe_size = 1
    #: Whether the targets are known to be about linear in the members.
    is_average = True

    def size_for(self, wanted: float) -> int:
        if wanted <= self.size:
            return self.size
        return min(self.block * math.ceil(min(wanted, self.cap) / self.block), self.cap)

    @abstractmethod
    def describe(self, size: int) -> str:
        """A note that the stage was grown to ``size``."""

    @abstractmethod
    def from_blocks(
        self, pooled: Predictions, seed: int, size: int, subsets: Sequence[Indices]
    ) -> list[Scores]:
        """Grow the stage to ``size``, and give the targets from each subset of its blocks."""
