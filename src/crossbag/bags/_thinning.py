"""Fit a quiet nuisance in only some of the bags.

A bag that skips it adds the predictions of the first bags instead, and a bag that fits it adds its
own difference from those, as many times over as it stands for. So the pool keeps its limit and its
counts, and the extra noise shows between its groups like any other.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from crossbag._types import Floats

_PERIODS = (1, 2, 4)
#: Beyond this many candidates, trying every choice of periods is too dear.
MOST_CANDIDATES = 6
# The shares are rough, so a small gain on paper is not worth having.
_LEAST_GAIN = 0.93


@dataclass(frozen=True)
class Thinning:
    #: By the name of a fit: it runs in one bag of this many.
    periods: Mapping[str, int] = field(default_factory=dict)

    def skipped(self, index: int) -> set[str]:
        # The shift lets the turns pass through every group of the pool.
        turn = index + index // 128
        return {name for name, period in self.periods.items() if turn % period}


def best_periods(shares: Floats, costs: Floats) -> tuple[int, ...]:
    """The periods with the least variance times cost.

    ``shares`` has each candidate's part of each target's variance, and ``costs`` its part of a bag.
    """

    def work(periods: tuple[int, ...]) -> float:
        every = np.array(periods)
        return float((1 + (every - 1) @ shares).max() * (1 - (1 - 1 / every) @ costs))

    best = min(itertools.product(_PERIODS, repeat=len(costs)), key=work)
    return best if work(best) < _LEAST_GAIN else (1,) * len(costs)
