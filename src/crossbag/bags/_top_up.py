"""Which rows to add to a bag. No row is ever taken away, and no prediction altered.

A bag that lacks a rare covariate value altogether gets one row with it. Other rows are added only
to a bag on which a learner has failed, until it runs: first its rare rows, one at a time, and as a
last resort random ones.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from crossbag._types import Floats, Indices, Mask
from crossbag.learners._bag import RareSet

# No run has enough bags to meet a kind of bag that is rarer than this.
_NEGLIGIBLE = 1e-9
# The shares of the units outside a bag that are added in turn. Each step costs another fit.
_RANDOM_SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 15 / 16, 1)


def largest_at_risk(rho: float) -> int:
    """The most units that a set can have and still miss a bag: (1 - rho)^k is negligible beyond."""
    return math.ceil(math.log(_NEGLIGIBLE) / math.log1p(-rho))


class TopUp:
    """The sets of which every bag is to hold a row."""

    def __init__(self, sets: Sequence[RareSet] = ()) -> None:
        distinct = {item.rows.tobytes(): item for item in sets}
        # Smallest first, since a row that serves a small set also serves any set around it.
        self.sets = sorted(distinct.values(), key=lambda item: len(item.rows))
        self._rows = np.concatenate([np.empty(0, np.intp), *(item.rows for item in self.sets)])
        self._starts = np.cumsum([0, *(len(item.rows) for item in self.sets)])[:-1]

    def rows_for(self, in_bag: Mask, rng: np.random.Generator) -> list[int]:
        """One row of each set that the bag lacks."""
        if (
            not self.sets
            or (holds := np.logical_or.reduceat(in_bag[self._rows], self._starts)).all()
        ):
            return []
        # One order serves all sets, so its last row stays out however many sets it belongs to.
        order, in_bag, added = rng.random(len(in_bag)), in_bag.copy(), []
        for rows in (self.sets[position].rows for position in np.flatnonzero(~holds)):
            if not in_bag[rows].any():
                added.append(int(rows[order[rows].argmin()]))
                in_bag[added[-1]] = True
        return added


def remedies(
    sets: Sequence[RareSet], in_bag: Mask, unit: Indices, order: Floats
) -> Iterator[list[int]]:
    """Ever longer lists of rows that may let a failed learner run, one kind of set at a time.

    Each step adds the next row in ``order`` to the sets that have the fewest rows in the bag. One
    unit of each set always stays out, or its rows could never be predicted.
    """
    for kind in ("outcome", "training rows", "covariate"):
        inside, added = in_bag.copy(), []
        wanting = [item for item in sets if item.kind == kind]
        while wanting := [item for item in wanting if _can_take_more(item, inside, unit)]:
            counts = [inside[item.rows].sum() for item in wanting]
            for item, count in zip(wanting, counts, strict=True):
                if count == min(counts) == inside[item.rows].sum():
                    outside = item.rows[~inside[item.rows]]
                    added.append(int(outside[order[outside].argmin()]))
                    inside |= unit == unit[added[-1]]
            yield list(added)


def with_random_units(in_bag: Mask, unit: Indices, rng: np.random.Generator) -> Iterator[Mask]:
    """The bag with ever more of the other units, and at last with all but one.

    Each step holds the last one's. So a row that is still out has been in no fit, and its outcome
    has had no part in where the steps end.
    """
    outside = rng.permutation(np.unique(unit[~in_bag]))
    for share in _RANDOM_SHARES:
        count = min(math.ceil(share * len(outside)), len(outside) - 1)
        yield in_bag | np.isin(unit, outside[:count])


def _can_take_more(item: RareSet, inside: Mask, unit: Indices) -> bool:
    outside = item.rows[~inside[item.rows]]
    return len(item.rows) - len(outside) < item.enough and len(np.unique(unit[outside])) > 1
