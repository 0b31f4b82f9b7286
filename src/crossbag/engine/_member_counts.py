"""Choose how many members each ensemble fits in a bag.

Poor counts cost time, and leave the promise alone. The first bags are a pilot, which shows each
ensemble's part of the seed variance. Later bags fit the counts that should reach the tolerance with
the least work. A small pool overstates the noise of whatever is divided by, so a long run revises
its plan once.

On NHEFS with scikit-learn's default forests, a fit takes 35% less time with the pilot than without,
and 27% less with the revision than with the pilot alone (4 seeds). The figures beside the
constants are from ``benchmarks/tuned_constants.py``, on "paper forests" unless a design is named.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from crossbag._types import Floats
from crossbag.learners._members import MemberCounts

#: Not tuned: it is the fewest bags that allow 31 splits.
PILOT_BAGS = 32
#: A plan is revised at this many times the bags of its pilot. The figure above measures it.
REVISION = 4
# Before any plan: so many members cost about as much as the rest of a bag, if that has only
# ensembles, and if it has other learners too. With 16 in place of 8, a run grows half as many trees
# again. With 8 in place of 16, "forest beside a logit" takes more bags, and so more logits.
_AT_FIRST, _AT_FIRST_BESIDE_OTHERS = 8, 16
# A very large ensemble fits more at a time, so that this many times out of bag make it whole. At
# rho = 0.5 that is about 1,000 bags. Without it, "huge forests" takes nearly 5 times as many.
_MOST_TIMES_OUT = 500
# Smaller ensembles are done too soon to repay the pilot, and each further one adds to its cost.
# At 100 trees, a run without a pilot takes two thirds more bags. With a pilot, the 24 of "many
# forests" take 59% more trees, and three times the evaluations.
_SMALLEST_ENSEMBLE, _MOST_ENSEMBLES = 100, 12
# Not tuned: it only bounds the search for a plan, and 200 changes nothing. Beyond this count the
# draw of the bag is most of the noise.
_MOST_MEMBERS = 48
# The variance that the draw of a bag adds, over that of one member, per share of rows left out. It
# is 0 to 0.4 for the forests of the NHEFS and 401(k) benchmarks. At 0, a run grows 53% more trees.
_BAG_NOISE = 0.16
# In values looked at: what one fit costs apart from its members and its features. It is a rough
# figure. At 0, a run takes 2.6 times the bags, with half the trees.
_WORK_PER_FIT = 40_000
# The pilot is rough, so a plan may call for only this share of the bags that are allowed. Without
# it, "few bags allowed" grows about a third more trees for the same miss.
_SHARE_OF_THE_LIMIT = 1 / 3

#: Takes a number of times out and a limit. Gives the bags that this takes, and the times reached.
BagsUntil = Callable[[int, int], tuple[int, int]]


@dataclass(frozen=True)
class FitCost:
    """The size and cost of one fit in a bag, whether or not its learner is an ensemble."""

    name: str
    #: The members of the user's ensemble; 0 for another learner.
    size: int
    #: Whether its predictions are pooled as they are, or feed another fit.
    is_pooled: bool
    #: In values looked at: its features, and one member. Infinite if no formula tells.
    n_values: int
    work_per_member: float


class Allocation:
    """The arithmetic of the counts. ``Planner`` applies it to a run."""

    def __init__(self, fits: Sequence[FitCost], bags_until: BagsUntil, limit: int) -> None:
        self.fits, self.bags_until, self.limit = fits, bags_until, limit
        self.ensembles = [fit for fit in fits if fit.is_pooled and fit.size]
        self.largest = max((fit.size for fit in self.ensembles), default=0)
        self.knows_all_costs = all(fit.size and fit.work_per_member < math.inf for fit in fits)

    def at_first(self) -> MemberCounts:
        """The more the rest of a bag costs, the more members it pays to fit in it."""
        if not self.largest:
            return MemberCounts(0)
        if any(fit.size and not fit.is_pooled for fit in self.fits):
            count = self.largest // 2
        else:
            count = _AT_FIRST if len(self.ensembles) == len(self.fits) else _AT_FIRST_BESIDE_OTHERS
        count = max(count, math.ceil(self.largest / _MOST_TIMES_OUT))
        _, times_out = self.bags_until(math.ceil(self.largest / count), self.limit)
        count = max(count, math.ceil(self.largest / max(times_out, 1)))
        return MemberCounts(min(self.largest, count))

    def times_out(self, counts: MemberCounts) -> int:
        """How often a row must be left out for its prediction to average a whole ensemble."""
        return math.ceil(self.largest / counts.fewest) if counts.fewest else 0

    def wants_a_pilot(self, counts: MemberCounts) -> bool:
        return (
            counts.plan is None
            and self.knows_all_costs
            and self.largest >= _SMALLEST_ENSEMBLE
            and len(self.fits) <= _MOST_ENSEMBLES
        )

    def after_the_pilot(
        self, counts: MemberCounts, needs: Floats | None, share_out: float, n_units: int, floor: int
    ) -> MemberCounts:
        """The counts k_l with the least work, V * (sum_l k_l c_l + c_0).

        ``needs`` has, for each ensemble l and target, the bags that its noise alone calls for at
        the present counts. With k members, one bag's variance is proportional to b + 1 / k, where
        b is the noise of the bag itself. That gives the bags V for any other counts.
        """
        fewest, unchanged = counts.fewest, MemberCounts(counts.fewest, counts.plan or {})
        if needs is None or not fewest or not self.knows_all_costs:
            return unchanged
        first, so_far = (
            np.array([each.in_a_bag(fit.name, fit.size) for fit in self.ensembles])
            for each in (self.at_first() if counts.pilot else counts, counts)
        )
        member_noise = (1 / first + (REVISION - 1) / so_far) / REVISION
        bag_noise = _BAG_NOISE * share_out
        per_member = needs / (bag_noise + member_noise[:, None])
        work = np.array([fit.work_per_member for fit in self.ensembles])
        overhead = sum(_WORK_PER_FIT + fit.n_values for fit in self.ensembles)

        # Neyman allocation fixes the proportions, which leaves their scale and the smallest count.
        weights = np.sqrt(per_member.max(axis=1) / work)
        scaled = np.round(np.outer(range(_MOST_MEMBERS + 1), weights / weights.max()))
        # A count of 1 doubles the bags that make an ensemble whole, so it waits for the revision.
        leasts = range(1 if counts.pilot else 2, fewest + 1)
        options = np.vstack([so_far, *(np.maximum(scaled[least::2], least) for least in leasts)])
        times = self.largest / np.minimum(options.min(axis=1), fewest)
        bags = ((bag_noise + 1 / options) @ per_member).max(axis=1)
        bags = np.maximum(bags, np.maximum(_bags_to_be_out(times, share_out, n_units), floor))
        is_allowed = bags <= _SHARE_OF_THE_LIMIT * self.limit
        is_allowed[0] = True
        best = options[np.where(is_allowed, bags * (options @ work + overhead), np.inf).argmin()]
        times_out = math.ceil(self.largest / best.min())
        if self.bags_until(times_out, self.limit)[1] < times_out:
            return unchanged
        plan = {fit.name: int(count) for fit, count in zip(self.ensembles, best, strict=True)}
        return MemberCounts(min(fewest, *plan.values()), plan)


def _bags_to_be_out(times: Floats, share_out: float, n_units: int) -> Floats:
    """About how many bags it takes until the least lucky unit has been left out so many times.

    Each unit's count is binomial, and the least of n lies about z(1 / n) deviations below its mean.
    """
    spread = -ndtri(1 / (n_units + 1)) * np.sqrt(times * (1 - share_out))
    return np.asarray((times + spread) / share_out)
