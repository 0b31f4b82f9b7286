"""How many trees a forest grows in a bag. Nothing else decides that.

The counts change how soon the pool settles and not where, so poor ones cost time and leave the
promise alone. The first bags are a pilot, which shows each forest's part of the seed variance.
Later bags grow the counts that should reach the tolerance with the least work. A thin pool
overstates the noise of whatever is divided by, so a long run revises its plan once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from crossbag._types import Floats
from crossbag.fast.forests._recognition import find_forest
from crossbag.fast.kernel._sizes import features_per_split

PILOT_BAGS = 32
#: A plan is revised at this many times the bags of its pilot.
REVISION = 4
# Smaller forests are done too soon to repay the pilot, and each further forest makes it dearer.
_SMALLEST_FOREST, _MOST_FORESTS = 100, 12
_MOST_TREES = 48
# The variance that the draw of a bag adds, over that of one tree, for each share of rows left out.
# It is 0 to 0.4 for the forests of the NHEFS and 401(k) benchmarks.
_BAG_NOISE = 0.16
# In values looked at: an empty tree, and what one forest costs in a bag apart from its trees.
_WORK_PER_EMPTY_TREE, _WORK_PER_FIT, _WORK_PER_VALUE = 500, 40_000, 1

#: Takes a number of times out and a limit. Gives the bags that this takes, and the times reached.
BagsUntil = Callable[[int, int], tuple[int, int]]


@dataclass(frozen=True)
class TreeCounts:
    #: No forest grows fewer. None turns the forest path off, and 0 means that there is no forest.
    fewest: int | None
    #: By the name of a fit, once a pilot has settled them.
    plan: Mapping[str, int] | None = None
    #: False keeps to scikit-learn's trees, whose digits a checkpoint can be compared with.
    by_kernel: bool = True
    #: The bags that the plan rests on, while it is open to revision; otherwise 0.
    pilot: int = 0

    def in_a_bag(self, name: str, size: int, feeds: bool = False) -> int:
        """For a forest of ``size`` trees; 0 if the user's own class is to grow it whole."""
        if self.fewest is None or not size:
            return 0
        if feeds:  # the next fit would learn a thin forest's noise
            return size
        return min(self.plan[name] if self.plan else self.fewest, size)


WHOLE_FORESTS = TreeCounts(None)


@dataclass(frozen=True)
class Member:
    """What the counts depend on in one fit, whether or not it is a forest."""

    name: str
    learner: Any
    #: The trees of the user's forest; 0 for another learner.
    size: int
    is_pooled: bool
    #: Whether it is a step by itself, at a cost that can be told without a clock.
    is_plannable: bool
    n_rows: int
    n_train: float
    n_features: int


class Planner:
    def __init__(self, members: Sequence[Member], bags_until: BagsUntil, limit: int) -> None:
        self.members, self.bags_until, self.limit = members, bags_until, limit
        self.forests = [each for each in members if each.is_pooled and each.size]
        self.largest = max((forest.size for forest in self.forests), default=0)

    def of_version_1(self, fewest: int | None) -> TreeCounts:
        """The counts behind a version-1 checkpoint with no plan, to refit one of its bags."""
        shares = {forest.name: _share_of_features(forest) for forest in self.forests}
        counts = {k: (fewest or 0) * min(3, max(shares.values()) / v) for k, v in shares.items()}
        return TreeCounts(fewest, {name: round(count) for name, count in counts.items()})

    def at_first(self, forest_path: bool) -> TreeCounts:
        """The dearer the rest of a bag is beside one tree, the more trees it pays to grow in it."""
        if not forest_path or not self.largest:
            return TreeCounts(0 if forest_path else None)
        if any(each.size and not each.is_pooled for each in self.members):
            trees = self.largest // 2
        else:
            trees = 8 if len(self.forests) == len(self.members) else 16
        # Very large forests would otherwise spend the allowance of bags on reaching their size.
        trees = max(trees, math.ceil(self.largest / 500))
        _, times_out = self.bags_until(math.ceil(self.largest / trees), self.limit)
        trees = min(self.largest, max(trees, math.ceil(self.largest / max(times_out, 1))))
        return TreeCounts(trees)

    def times_out(self, counts: TreeCounts) -> int:
        """How often a row must be left out for its prediction to average a whole forest."""
        return math.ceil(self.largest / counts.fewest) if counts.fewest else 0

    def wants_a_pilot(self, counts: TreeCounts) -> bool:
        return (
            bool(counts.fewest)
            and counts.plan is None
            and self.largest >= _SMALLEST_FOREST
            and len(self.members) <= _MOST_FORESTS
            and all(each.size and each.is_plannable for each in self.members)
        )

    def after_the_pilot(
        self, counts: TreeCounts, needs: Floats | None, share_out: float, n_units: int, floor: int
    ) -> TreeCounts:
        """``needs`` has, for each forest and target, the bags that its noise alone calls for."""
        fewest, unchanged = counts.fewest, TreeCounts(counts.fewest, counts.plan or {})
        if needs is None or not fewest:
            return unchanged
        first, so_far = (
            np.array([each.in_a_bag(forest.name, forest.size) for forest in self.forests])
            for each in (self.at_first(True) if counts.pilot else counts, counts)
        )
        tree_noise = (1 / first + (REVISION - 1) / so_far) / REVISION
        bag_noise = _BAG_NOISE * share_out
        per_tree = needs / (bag_noise + tree_noise[:, None])
        work = np.array([_work_per_tree(forest, share_out) for forest in self.forests])
        overhead = sum(
            _WORK_PER_FIT + _WORK_PER_VALUE * f.n_rows * f.n_features for f in self.forests
        )

        def bags(trees: Floats) -> float:
            for_size = _bags_to_be_out(self.largest / min(trees.min(), fewest), share_out, n_units)
            return float(max(((bag_noise + 1 / trees) @ per_tree).max(), for_size, floor))

        # Neyman allocation fixes the proportions, which leaves their scale and the smallest count.
        weights = np.sqrt(per_tree.max(axis=1) / work)
        # One tree in any bag doubles the fewest bags for good, so that is left to the revision.
        options = [
            np.clip(np.round(most * weights / weights.max()), least, None)
            for least in range(1 if counts.pilot else 2, fewest + 1)
            for most in range(least, _MOST_TREES + 1, 2)
        ]
        # The pilot is rough, and a plan must not be the reason that a run meets max_bags.
        options = [so_far, *(trees for trees in options if bags(trees) <= self.limit / 3)]
        best = min(options, key=lambda trees: bags(trees) * (trees @ work + overhead))
        times_out = math.ceil(self.largest / best.min())
        if self.bags_until(times_out, self.limit)[1] < times_out:
            return unchanged
        plan = {forest.name: int(count) for forest, count in zip(self.forests, best, strict=True)}
        return TreeCounts(min(fewest, *plan.values()), plan)


def _share_of_features(forest: Member) -> float:
    setting = getattr(find_forest(forest.learner), "max_features", None)
    try:
        return min(1.0, max(1, features_per_split(setting, forest.n_features)) / forest.n_features)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return 1.0  # an invalid setting is left for the forest itself to refuse


def _work_per_tree(member: Member, share_out: float) -> float:
    """Roughly what it takes to grow one tree and predict with it."""
    forest, n_train = member.learner, member.n_train
    leaf = forest.min_samples_leaf * (n_train if forest.min_samples_leaf < 1 else 1)
    leaves = min(n_train / leaf, forest.max_leaf_nodes or math.inf)
    depth = min(math.log2(max(leaves, 2)), forest.max_depth or math.inf)
    features = features_per_split(forest.max_features, member.n_features)
    return float(
        _WORK_PER_EMPTY_TREE + depth * (n_train * (features + 2) + share_out * member.n_rows / 2)
    )


def _bags_to_be_out(times: float, share_out: float, n_units: int) -> float:
    """About how many bags it takes until the least lucky unit has been left out so many times."""
    spread = -ndtri(1 / (n_units + 1)) * math.sqrt(times * (1 - share_out))
    return float(times + spread) / share_out
